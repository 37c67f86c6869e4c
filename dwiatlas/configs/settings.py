"""Every setting, with its default. `docs/settings.md` explains them."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from dwiatlas.errors import InputError

Order = Literal[2, 4, 6, 8]
Positive = Annotated[float, Field(gt=0)]
Width = Annotated[float, Field(ge=0, le=20)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class InputSettings(Section):
    correct_axes: bool = False


class NormaliseSettings(Section):
    bias_order: Annotated[int, Field(ge=0, le=6)] = 3


class ReconSettings(Section):
    model: Literal["csd", "qball", "csa"] = "csd"
    order: Order = 8
    response: Literal["auto", "fa"] = "auto"
    smoothness: Annotated[float, Field(ge=0)] = 0.006
    sh_basis: Literal["mrtrix", "tournier07-legacy", "descoteaux07", "descoteaux07-legacy"] = (
        "mrtrix"
    )
    sh_frame: Literal["scanner", "bvec", "voxel"] = "scanner"


class AffineSettings(Section):
    metric: Literal["sh", "hellinger"] = "sh"
    start: Literal["typical", "centred"] = "typical"
    search: bool | Literal["wide"] = True
    rounds: Annotated[int, Field(ge=1, le=10)] = 2


class FeatureSettings(Section):
    order: Order = 4
    weights: tuple[Width, Width, Width, Width, Width] = (1.0, 1.0, 0.5, 0.5, 0.5)
    tissue_weight: Width = 1.5
    match_gain: bool = True

    @model_validator(mode="after")
    def _something_to_register(self) -> Self:
        if not any(self.weights[: self.order // 2 + 1]):
            raise ValueError("at least one order needs a weight above 0")
        return self


class Schedule(Section):
    levels: tuple[Annotated[int, Field(ge=1, le=16)], ...] = (4, 2, 1)
    iterations: tuple[Annotated[int, Field(ge=0)], ...] = (40, 40, 30)

    @model_validator(mode="after")
    def _one_count_a_level(self) -> Self:
        if not self.levels or len(self.levels) != len(self.iterations):
            raise ValueError("levels and iterations need the same number of entries, at least one")
        if any(finer > coarser for coarser, finer in pairwise(self.levels)):
            raise ValueError("levels run from coarse to fine, such as [4, 2, 1]")
        return self


class DemonsSettings(Schedule):
    iterations: tuple[Annotated[int, Field(ge=0)], ...] = (20, 20, 20)
    update_sigma: Width = 2.0
    field_sigma: Width = 0.7
    rigidity: Width = 1.4
    local_width: Annotated[float, Field(ge=0, le=1)] = 0.15
    spline: bool = True
    step: Literal["smoothed", "geng"] = "smoothed"
    gain: Positive = 2.0
    max_step: Annotated[float, Field(gt=0, le=1)] = 0.4
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.7
    reorient: bool = True
    reorientation_term: bool = True
    shear: Annotated[float, Field(ge=0, le=1)] = 0.7
    tolerance: Annotated[float, Field(ge=0)] = 1e-4
    min_jacobian: Annotated[float, Field(gt=0, le=0.5)] = 0.15


class EnergySettings(Schedule):
    iterations: tuple[Annotated[int, Field(ge=0)], ...] = (30, 30, 20)
    root: bool = True
    update_sigma: Width = 2.0
    field_sigma: Width = 0.7
    max_step: Annotated[float, Field(gt=0, le=4)] = 0.4
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.7
    tolerance: Annotated[float, Field(ge=0)] = 1e-4


class FibreSettings(Section):
    directions: Annotated[int, Field(ge=20, le=2000)] = 321
    penalty: Annotated[float, Field(ge=0, le=1)] = 0.03
    compared_directions: Annotated[int, Field(ge=15, le=300)] = 24
    b0_weight: Width = 0.25
    table: tuple[tuple[float, float, float, Annotated[float, Field(ge=0)]], ...] = ()

    @model_validator(mode="after")
    def _unit_vectors(self) -> Self:
        if any(b > 50 and abs(x * x + y * y + z * z - 1) > 0.01 for x, y, z, b in self.table):
            raise ValueError("each weighted row of the table needs a unit vector")
        return self


class ShootingSettings(Schedule):
    iterations: tuple[Annotated[int, Field(ge=0)], ...] = (20, 20, 20)
    cost: Literal["full", "staged", "vector", "scalar"] = "full"
    widths: tuple[Annotated[float, Field(gt=0, le=1)], ...] = (0.09, 0.18, 0.36)
    weights: tuple[Positive, ...] = (1.0, 3.0, 10.0)
    data_weight: Positive = 0.2
    time_steps: Annotated[int, Field(ge=1, le=100)] = 6
    flow_spacing: Annotated[float, Field(gt=0, le=0.5)] = 0.06
    tolerance: Annotated[float, Field(ge=0)] = 1e-4

    @model_validator(mode="after")
    def _one_weight_a_width(self) -> Self:
        if not self.widths or len(self.widths) != len(self.weights):
            raise ValueError("widths and weights need the same number of entries, at least one")
        return self


class SpectrumSettings(Schedule):
    iterations: tuple[Annotated[int, Field(ge=0)], ...] = (20, 20, 20)
    mode: Literal["tied", "free"] = "tied"
    alpha: Positive = 0.01
    gamma: Positive = 1.0
    time_steps: Annotated[int, Field(ge=1, le=100)] = 10
    data_weight: Positive = 0.12
    q_freedom: Positive = 3.0
    stiffness: Annotated[float, Field(ge=0)] = 300.0
    flow_spacing: Annotated[float, Field(gt=0, le=0.25)] = 0.022
    radial_trend: bool = True
    tolerance: Annotated[float, Field(ge=0)] = 1e-4


class ResampleSettings(Section):
    reorientation: Literal["jacobian", "finite-strain"] = "jacobian"
    interpolation: Literal["linear", "cubic"] = "linear"


class TemplateSettings(Section):
    voxel_size: Positive | Literal["auto"] = "auto"
    rounds: Annotated[int, Field(ge=0, le=30)] = 7
    tolerance: Annotated[float, Field(ge=0)] = 0.1
    average: Literal["mean", "median"] = "mean"
    leave_one_out_below: Annotated[int, Field(ge=0)] = 16
    nonlinear_sessions: bool = True
    subset_size: Annotated[int, Field(ge=0)] = 0
    skip_failed: bool = False


class OutputSettings(Section):
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9]+$")] = "group"
    warped: bool = True
    unoriented: bool = False
    native: bool = False
    itk: bool = True
    jacobian: bool = True
    export: tuple[Literal["dipy", "mif", "templateflow"], ...] = ()


class Settings(Section):
    method: Literal["auto", "sh", "features", "fbf", "dsi"] = "auto"
    inputs: InputSettings = InputSettings()
    normalise: NormaliseSettings = NormaliseSettings()
    recon: ReconSettings = ReconSettings()
    features: FeatureSettings = FeatureSettings()
    affine: AffineSettings = AffineSettings()
    demons: DemonsSettings = DemonsSettings()
    energy: EnergySettings = EnergySettings()
    fbf: FibreSettings = FibreSettings()
    shooting: ShootingSettings = ShootingSettings()
    dsi: SpectrumSettings = SpectrumSettings()
    resample: ResampleSettings = ResampleSettings()
    template: TemplateSettings = TemplateSettings()
    outputs: OutputSettings = OutputSettings()

    @model_validator(mode="after")
    def _a_series_has_one_way_to_resample(self) -> Self:
        if self.method in ("fbf", "dsi") and self.resample != ResampleSettings():
            raise ValueError(
                f"the method {self.method} always resamples linearly, with the whole Jacobian"
            )
        return self

    @property
    def model(self) -> str:
        """What the atlas's SH image was fitted by."""
        return "dsi" if self.method == "dsi" else self.recon.model

    @property
    def reorientation(self) -> str:
        if self.method == "dsi" and self.dsi.mode == "free":
            return "q-space map"
        return "finite-strain" if self.method == "features" else self.resample.reorientation

    def changed(self, values: Mapping[str, object]) -> "Settings":
        """With these `{"section.key": value}` in place of their own."""
        nested = self.model_dump()
        for name, value in values.items():
            section, _, key = name.rpartition(".")
            (nested[section] if section else nested)[key] = value
        try:
            return Settings.model_validate(nested)
        except ValidationError as error:
            raise InputError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None

    def with_table(self, rows: Sequence[Sequence[float]]) -> "Settings":
        return self.changed({"fbf.table": rows})

    def only(self, *names: str) -> "Settings":
        """These settings with all else at its default, so that a cache ignores the rest."""
        chosen: dict[str, dict[str, object] | object] = {}
        for name in sorted(names, reverse=True):  # A whole section comes after its keys.
            section, _, key = name.partition(".")
            value = getattr(self, section)
            if key:
                so_far = chosen.get(section, type(value)())
                assert isinstance(so_far, Section)
                value = so_far.model_copy(update={key: getattr(value, key)})
            chosen[section] = value
        return Settings.model_validate(chosen)
