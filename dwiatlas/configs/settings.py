"""Every setting, with its default. `docs/settings.md` explains each to users.

Unless a unit is given, a length is in voxels of the level that is being registered.
"""

from collections.abc import Mapping, Sequence
from itertools import chain, pairwise
from typing import TYPE_CHECKING, Annotated, Any, Literal, NoReturn, Self, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
    field_validator,
    model_validator,
)

from dwiatlas.configs.map_names import require_map_name
from dwiatlas.configs.registry import REGISTRY, method_names, registered_method
from dwiatlas.errors import InputError

Order = Literal[2, 4, 6, 8]
Positive = Annotated[float, Field(gt=0)]
Width = Annotated[float, Field(ge=0, le=20)]

USER_SETTINGS = frozenset({
    "method", "recon.model", "recon.order", "fbf.table",
    "inputs.correct_axes", "inputs.keep_flagged", "inputs.unweighted_b", "inputs.trim_masks",
    "normalise.bias_order", "recon.sh_basis", "recon.sh_frame",
    "template.voxel_size", "template.rounds", "template.average", "template.symmetric",
    "template.sharpen", "template.subset_size", "template.skip_failed",
    "affine.rigid", "affine.search", "features.anatomy_weight",
    "resample.reorientation", "resample.interpolation",
    "outputs.name", "outputs.warped", "outputs.unoriented", "outputs.native", "outputs.jacobian",
    "outputs.maps", "outputs.itk", "outputs.subject_templates", "outputs.further_maps",
    "outputs.export", "outputs.fixels", "fixels.threshold", "fixels.columns",
    "fixels.session_order", "covariates.keep",
})  # fmt: skip
"""The settings that users choose. All others tune a fit or an optimiser, and are listed apart."""


class UndeclaredSettingError(RuntimeError):
    """Code read a setting that `Settings.restricted_to` had left out. That is a bug in the code.

    It is no `AttributeError`, which `hasattr` and templates would swallow.
    """


class Section(BaseModel):
    """One table of `config.toml`. It is immutable, and refuses unknown keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return self  # Nipype copies each node's inputs, for every scan.

    if not TYPE_CHECKING:  # Or mypy would accept any attribute.

        def __getattr__(self, name: str) -> Any:
            # Python calls this only for a missing attribute, as a restricted copy has.
            if name in type(self).model_fields:
                _refuse_undeclared(type(self), name)
            return super().__getattr__(name)


class InputSettings(Section):
    """How the scans are read."""

    correct_axes: bool = False
    """Mend gradient axes that fibre coherence shows to be mirrored or swapped."""
    keep_flagged: bool = False
    """Use every scan, even one with a fault that makes its results wrong."""
    unweighted_b: Annotated[float, Field(ge=50)] | Literal["auto"] = "auto"
    """The b-value up to which a volume counts as b=0. With "auto" the signal decides."""
    trim_masks: bool = True
    """Cut a given mask down to the brain, if it holds much that is clearly not brain."""


class NormaliseSettings(Section):
    """The removal of each scan's gain and bias field."""

    bias_order: Annotated[int, Field(ge=0, le=6)] = 3
    """Degree of the log bias field's polynomial; 0 removes only the gain."""


class ReconSettings(Section):
    """The model that is fitted to each scan, and the conventions of precomputed SH images."""

    model: Literal["csd", "qball", "csa"] = "csd"
    """Multi-tissue CSD, q-ball, or the constant-solid-angle ODF."""
    order: Order = 8
    """The highest SH order. A scan with few directions gets less."""
    response: Literal["auto", "fa"] = "auto"
    """Single-fibre voxels: the most prolate 0.5%, or all with FA above 0.7."""
    smoothness: Annotated[float, Field(ge=0)] = 0.006
    """The Laplace-Beltrami weight of q-ball and CSA."""
    sh_basis: Literal["mrtrix", "tournier07-legacy", "descoteaux07", "descoteaux07-legacy"] = (
        "mrtrix"
    )
    """The basis of precomputed SH images."""
    sh_frame: Literal["scanner", "bvec", "voxel"] = "scanner"
    """The axes that their coefficients refer to."""


class AffineSettings(Section):
    """Affine alignment."""

    metric: Literal["sh", "hellinger"] = "sh"
    """Squared differences of SH coefficients, or the Hellinger metric on b=0."""
    start: Literal["typical", "centred"] = "typical"
    """The first target: a scan of median size, or the mean of the centred scans."""
    search: bool | Literal["wide"] = True
    """Try rotations from all over the sphere first; "wide" tries more, and shifts too."""
    rounds: Annotated[int, Field(ge=1, le=10)] = 2
    """Affine rounds of the template."""
    rigid: bool = False
    """Keep to rotations and shifts. With `template.rounds=0` the template is then only rigid."""


class FeatureSettings(Section):
    """Which channels of an SH image are compared. This is not the method `features`."""

    order: Order = 4
    """The highest SH order that is compared."""
    weights: tuple[Width, Width, Width, Width, Width] = (1.0, 1.0, 0.5, 0.5, 0.5)
    """Factors on the orders 0, 2, 4, 6 and 8."""
    tissue_weight: Width = 1.1
    """The factor on CSF and grey matter; 0 leaves them out."""
    anatomy_weight: Width = 0.0
    """The factor on the scans' T1 and T2 images; with 0 they do not guide the registration."""
    match_gain: bool = True
    """Scale each order and tissue of a scan to the target's RMS."""

    @model_validator(mode="after")
    def _something_to_register(self) -> Self:
        if not any(self.weights[: self.order // 2 + 1]):
            raise ValueError("at least one order needs a weight above 0")
        return self


class Schedule(Section):
    """The resolutions of a non-linear registration, from coarse to fine."""

    levels: tuple[Annotated[int, Field(ge=1, le=16)], ...] = (4, 2, 1)
    """Each level's voxel size, as a multiple of the template's."""
    iterations: tuple[Annotated[int, Field(ge=0)], ...] = (40, 40, 30)
    """The greatest number of iterations at each level."""

    @model_validator(mode="after")
    def _one_count_a_level(self) -> Self:
        if not self.levels or len(self.levels) != len(self.iterations):
            raise ValueError("levels and iterations need the same number of entries, at least one")
        if any(finer > coarser for coarser, finer in pairwise(self.levels)):
            raise ValueError("levels run from coarse to fine, such as [4, 2, 1]")
        return self


class DemonsSettings(Schedule):
    """Demons on SH coefficients, for the method `sh`."""

    iterations: tuple[Annotated[int, Field(ge=0)], ...] = (20, 20, 12)
    update_sigma: Width = 1.6
    """Gaussian smoothing of each update."""
    field_sigma: Width = 0.75
    """Smoothing of the displacement field."""
    bending: bool = True
    """Smooth only the field's bends, which spares a broad change of volume; or use a Gaussian."""
    rigidity: Width = 0.57
    """The penalty on change of volume, relative to the mean squared residual."""
    focus: Annotated[float, Field(ge=0, le=10)] = 8.0
    """The power of the local mismatch by which that penalty is weighted; 0 for evenly."""
    local_width: Annotated[float, Field(ge=0, le=1)] = 0.15
    """The window in which contrast is normalised, in brain radii; 0 for none."""
    local_mean: Annotated[float, Field(ge=0, le=1)] = 0.3
    """The share of that window's mean that is subtracted. The rest holds the tissues' contrast."""
    spline: bool = True
    """At full resolution, interpolate the moving image by a quadratic B-spline."""
    step: Literal["smoothed", "geng"] = "smoothed"
    """Divide the force by the smoothed squared gradient, or follow Geng et al. (2011)."""
    gain: Positive = 3.0
    """The factor on a "smoothed" step. Above 2 (1 + `momentum`), it oscillates at sharp edges."""
    step_floor: Positive = 0.3
    """The share of the mean squared gradient that is added to its denominator."""
    max_step: Annotated[float, Field(gt=0, le=1)] = 0.4
    """The longest step."""
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.7
    """The fraction of the last step that is added to the next."""
    reorient: bool = True
    """Rotate the coefficients at every iteration."""
    reorientation_term: bool = True
    """Include that rotation's derivative in the force."""
    shear: Annotated[float, Field(ge=0, le=1)] = 0.63
    """The fraction of the local strain that also reorients the fibres."""
    tolerance: Annotated[float, Field(ge=0)] = 1e-4
    """A level ends once an iteration changes the cost by less than this fraction."""
    min_jacobian: Annotated[float, Field(gt=0, le=0.5)] = 0.15
    """For every method: the non-linear part's determinant stays between this and its inverse."""


class EnergySettings(Schedule):
    """Demons on the energy of each SH order, for the method `features`.

    The fields without a description are as in `DemonsSettings`. A "solved" step takes no `rigidity`
    or `local_width`.
    """

    iterations: tuple[Annotated[int, Field(ge=0)], ...] = (30, 30, 20)
    root: bool = True
    """Compare the energies' square roots, so that bright voxels do not dominate."""
    step: Literal["smoothed", "solved"] = "smoothed"
    """Step as the method `sh` does, or solve a 3 x 3 system a voxel as Bloy and Verma (2010) do."""
    update_sigma: Width = 1.5
    field_sigma: Width = 1.7
    rigidity: Width = 0.2
    local_width: Annotated[float, Field(ge=0, le=1)] = 0.08
    finite_strain: bool = False
    """In the end only rotate the fibres, whatever `resample.reorientation` says."""
    max_step: Annotated[float, Field(gt=0, le=4)] = 0.4
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.7
    tolerance: Annotated[float, Field(ge=0)] = 1e-4


class FibreSettings(Section):
    """The decomposition into fibre basis functions, for the method `fbf`."""

    directions: Annotated[int, Field(ge=20, le=2000)] = 321
    """The number of axes in the basis."""
    penalty: Annotated[float, Field(ge=0, le=1)] = 0.03
    """The L1 weight, for a signal and basis functions of unit length."""
    compared_directions: Annotated[int, Field(ge=15, le=300)] = 24
    """Directions on each shell at which registration compares the signals."""
    b0_weight: Width = 0.25
    """The weight of b=0 in the cost, relative to all weighted volumes together."""
    table: tuple[tuple[float, float, float, Annotated[float, Field(ge=0)]], ...] = ()
    """The output's gradient table, for any method that writes DWI: rows of x, y, z, b.

    If it is empty, the method chooses one to suit the cohort.
    """

    @model_validator(mode="after")
    def _unit_vectors(self) -> Self:
        if any(b > 50 and abs(x * x + y * y + z * z - 1) > 0.01 for x, y, z, b in self.table):
            raise ValueError("each weighted row of the table needs a unit vector")
        return self


class ShootingSettings(Schedule):
    """Geodesic shooting, for the method `fbf`."""

    iterations: tuple[Annotated[int, Field(ge=0)], ...] = (20, 20, 15)
    cost: Literal["matched", "full", "staged", "vector", "scalar"] = "matched"
    """Compare channels that do not depend on b; or the signal itself, or a baseline of that."""
    widths: tuple[Annotated[float, Field(gt=0, le=1)], ...] = (0.06, 0.15, 0.36)
    """The widths of the kernel's Gaussians, in brain radii."""
    weights: tuple[Positive, ...] = (1.0, 3.0, 10.0)
    """The weights of those Gaussians."""
    data_weight: Positive = 0.15
    """The weight of the mismatch against smoothness."""
    time_steps: Annotated[int, Field(ge=1, le=100)] = 6
    """Euler steps along the geodesic."""
    flow_spacing: Annotated[float, Field(gt=0, le=0.5)] = 0.05
    """The spacing of the velocity's grid, in brain radii."""
    tolerance: Annotated[float, Field(ge=0)] = 1e-4
    """A level ends once a step lowers the energy by less than this times `data_weight`."""

    @model_validator(mode="after")
    def _one_weight_a_width(self) -> Self:
        if not self.widths or len(self.widths) != len(self.weights):
            raise ValueError("widths and weights need the same number of entries, at least one")
        return self


class SpectrumSettings(Schedule):
    """LDDMM over image space and q-space, for the method `dsi`.

    The velocity is regularised by L = gamma - alpha * Laplacian, with the image's longest side as
    the unit of length.
    """

    iterations: tuple[Annotated[int, Field(ge=0)], ...] = (20, 20, 20)
    mode: Literal["tied", "free"] = "tied"
    """Whether q follows the spatial Jacobian, or has a velocity of its own."""
    cost: Literal["matched", "full"] = "matched"
    """In the mode "tied": as in `ShootingSettings`. The mode "free" always compares the signal."""
    alpha: Positive = 0.01
    """The Laplacian's factor in L."""
    gamma: Positive = 1.0
    """The identity's factor in L."""
    time_steps: Annotated[int, Field(ge=1, le=100)] = 10
    """Euler steps of the flow."""
    data_weight: Positive = 0.12
    """The weight of the mismatch against smoothness."""
    q_freedom: Positive = 3.0
    """In the mode "free", how much cheaper motion is in q than in space."""
    stiffness: Annotated[float, Field(ge=0)] = 300.0
    """Preconditions the descent, to even out coarse and fine motion; 0 is Beg's gradient."""
    flow_spacing: Annotated[float, Field(gt=0, le=0.25)] = 0.022
    """The spacing of the velocity's grid, in L's unit of length."""
    radial_trend: bool = True
    """Fit the signal's decay with b, and interpolate only the remainder."""
    tolerance: Annotated[float, Field(ge=0)] = 1e-4
    """As in `ShootingSettings`."""


class ResampleSettings(Section):
    """How SH images are carried through a warp."""

    reorientation: Literal["jacobian", "finite-strain"] = "jacobian"
    """By the whole Jacobian, or only by its rotation."""
    interpolation: Literal["linear", "cubic"] = "linear"
    """Cubic is sharper, but can overshoot."""


class TemplateSettings(Section):
    """The rounds that build the template."""

    voxel_size: Positive | Literal["auto"] = "auto"
    """In mm. "auto" is the finest scan's, but at least 2/3 of the cohort's median."""
    rounds: Annotated[int, Field(ge=0, le=30)] = 7
    """The greatest number of non-linear rounds; 0 gives an affine template."""
    tolerance: Annotated[float, Field(ge=0)] = 0.1
    """Stop once a round at the finest level moves the warps by fewer voxels (RMS)."""
    average: Literal["mean", "median"] = "mean"
    """The median is the geometric median of each voxel's channels."""
    symmetric: bool = False
    """Make the template equal to its mirror image, and give each scan a mirrored warp too."""
    sharpen: Annotated[int, Field(ge=0, le=20)] = 0
    """Steps of back-projection for a sharp template beside the mean; 0 writes none."""
    leave_one_out_below: Annotated[int, Field(ge=0)] = 16
    """With fewer subjects than this, each is registered to the average of the others."""
    deblur: bool = True
    """Register each scan to the template with the blur of its interpolation undone."""
    nonlinear_sessions: bool = True
    """Register a subject's scans to each other non-linearly, not only affinely."""
    lighter_sessions: bool = True
    """Give those scans one more round, and their warps less smoothing, since they truly match."""
    subset_size: Annotated[int, Field(ge=0)] = 0
    """Average this many subjects, then register the rest to the result; 0 averages all."""
    skip_failed: bool = False
    """Leave out a scan that fails, and go on."""


class FixelSettings(Section):
    """How `outputs.fixels` finds fixels and makes its designs.

    It is a section of its own, so that changing it does not resample the scans again.
    """

    threshold: Positive = 0.1
    """The least amplitude at the peak of an FOD's lobe that makes it a fixel."""
    columns: tuple[str, ...] = ()
    """The covariates to test in the designs. By default, the group, the age and the sex."""
    session_order: tuple[str, ...] = ()
    """The sessions' labels in the order of time, where no date or age shows it."""


class CovariateSettings(Section):
    """Which of a study's covariates are copied into the outputs."""

    keep: tuple[str, ...] = ()
    """The columns to copy although they can identify a person, such as a date of birth."""


class OutputSettings(Section):
    """Which files are written."""

    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9]+$")] = "group"
    """The template's label in file names."""
    warped: bool = True
    """Each scan in the template's space."""
    unoriented: bool = False
    """The same without reorientation."""
    native: bool = False
    """Each reconstructed scan on the grid that it was acquired on."""
    itk: bool = True
    """The warps in ANTs' format, as well as in MRtrix3's."""
    jacobian: bool = True
    """Each scan's log-Jacobian maps."""
    maps: bool = True
    """Each scan's FA, MD, AD, RD and tissue fractions in the template's space."""
    subject_templates: bool = True
    """The template of each subject that has several scans, with its warps."""
    further_maps: tuple[str, ...] = ()
    """Other tools' maps to carry along, each as NAME=PATTERN."""
    fixels: bool = False
    """Each scan's fibre density and cross-section at the template's fixels, with designs."""
    export: tuple[Literal["dipy", "mif", "templateflow", "fsl", "dtitk"], ...] = ()
    """Further copies, in other tools' conventions."""

    @field_validator("further_maps")
    @classmethod
    def _named_patterns(cls, texts: tuple[str, ...]) -> tuple[str, ...]:
        names = [text.partition("=")[0] for text in texts]
        if not all(text.partition("=")[2] for text in texts) or len(set(names)) < len(names):
            raise ValueError("give each map once, as NAME=PATTERN, such as ndi=*_ndi.nii.gz")
        try:
            for name in names:
                require_map_name(name)
        except InputError as error:
            raise ValueError(str(error)) from None
        return texts


AnySection = TypeVar("AnySection", bound=Section)


class Settings(Section):
    """All the settings of a run, by section. `load_settings` makes one from presets and files.

    A method may add a section under its name (see `Method.section`). That section is held, and
    written to `config.toml`, only if the chosen method reads it or a value is not its default.

    Examples
    --------
    >>> settings = Settings().changed({"demons.field_sigma": 1.0, "recon.order": 4})
    >>> settings.demons.field_sigma
    1.0
    """

    model_config = ConfigDict(extra="allow")  # `_validate_added_sections` checks the extras.

    method: str = "auto"
    """One of `dwiatlas.methods.method_names()`, or "auto" for the best for the data."""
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
    fixels: FixelSettings = FixelSettings()
    covariates: CovariateSettings = CovariateSettings()

    @field_validator("method", mode="before")
    @classmethod
    def _require_known_method(cls, name: object) -> object:
        names = ["auto", *method_names()]
        if name not in names:
            raise ValueError(f"Input should be {', '.join(map(repr, names[:-1]))} or {names[-1]!r}")
        return name

    @model_validator(mode="before")
    @classmethod
    def _validate_added_sections(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        values = {name: value for name, value in given.items() if name in cls.model_fields}
        added = added_sections()
        if unknown := sorted(given.keys() - values.keys() - added.keys()):
            raise ValueError(f"unknown setting {unknown[0]!r}")
        method = REGISTRY.get(str(given.get("method")))
        used = {given.get("method"), *chain(*method.reads.values())} if method else set()
        for name, default in added.items():
            section = _validated(name, default, given[name]) if name in given else default
            if name in used or section != default:
                values[name] = section
        return values

    @model_validator(mode="after")
    def _let_the_method_check(self) -> Self:
        registered_method(self.method)(self).check_settings()
        return self

    @property
    def model(self) -> str:
        """The model that gives the atlas's SH image under the chosen method, such as "csd"."""
        return registered_method(self.method)(self).model

    @property
    def reorientation(self) -> str:
        """How the chosen method reorients a warped scan, such as "jacobian"."""
        return registered_method(self.method)(self).reorientation_name

    def section(self, kind: type[AnySection]) -> AnySection:
        """Return the values of a section that a method has added, given its class."""
        added = self.model_extra or {}
        return next((found for found in added.values() if type(found) is kind), kind())

    def changed(self, values: Mapping[str, object]) -> "Settings":
        """Return a copy with new values, given as `{"section.key": value}`.

        Raises
        ------
        InputError
            If a name or a value is invalid.
        """
        nested = self.model_dump()
        for name, value in values.items():
            section, _, key = name.rpartition(".")
            (nested.setdefault(section, {}) if section else nested)[key] = value
        try:
            return Settings.model_validate(nested)
        except ValidationError as error:
            raise InputError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None

    def with_table(self, rows: Sequence[Sequence[float]]) -> "Settings":
        """Return a copy whose gradient table for the output has these rows of x, y, z, b."""
        return self.changed({"fbf.table": rows})

    def restricted_to(self, *names: str) -> "Settings":
        """Return a copy that holds only the named settings. Reading any other raises an error.

        A stage gets such a copy, and its `repr` is part of the cache's key. So a change of another
        setting does not rerun the stage, and cannot have changed its result.

        Parameters
        ----------
        *names : str
            "method", whole sections such as "demons", or single settings such as "recon.order".

        Raises
        ------
        KeyError
            If no setting has one of these names.
        UndeclaredSettingError
            If these settings are already restricted, and lack one of them.

        Examples
        --------
        >>> seen = Settings().restricted_to("recon.order", "method")
        >>> seen
        RestrictedSettings(method='auto', recon=ReconSettings(order=8))
        >>> seen.changed({"template.rounds": 2}).template.rounds
        2
        """
        known = {name: field.default for name, field in Settings.model_fields.items()}
        known |= added_sections()
        keys: dict[str, set[str]] = {}
        for name in names:
            section, _, key = name.partition(".")
            fields = getattr(type(known.get(section)), "model_fields", {})
            if section not in known or (key and key not in fields):
                raise KeyError(f"no setting {name!r}")
            keys.setdefault(section, set()).update([key] if key else fields)
        kept: dict[str, Any] = {}
        if "method" in keys:
            kept["method"] = self.method
            if self.method in added_sections():
                # Even if it is empty: unpickling it imports the module that defines the method.
                keys.setdefault(self.method, set())
        for name in sorted(keys.keys() - {"method"}):
            kind = type(known[name])
            values = getattr(self, name) if name in Settings.model_fields else self.section(kind)
            kept[name] = _holding(kind, {key: getattr(values, key) for key in keys[name]})
        return _holding(RestrictedSettings, kept)


class RestrictedSettings(Settings):
    """Some of the settings, as `Settings.restricted_to` returns them."""

    def section(self, kind: type[AnySection]) -> AnySection:
        """Return the declared values of a section that a method has added, given its class."""
        found = (values for values in (self.model_extra or {}).values() if type(values) is kind)
        return next(found, _holding(kind, {}))

    def changed(self, values: Mapping[str, object]) -> Settings:
        """Return a copy with new values, which can be read even if they were not declared."""
        held: dict[str, Any] = {}
        for name, value in self:
            is_section = isinstance(value, Section)
            held |= {f"{name}.{key}": item for key, item in value} if is_section else {name: value}
        # The defaults stand in for what is not held, so only the changed sections can be validated.
        sections = {"method", *(name.partition(".")[0] for name in values)}
        beside = {name: value for name, value in held.items() if name.partition(".")[0] in sections}
        valid = Settings().changed({**beside, **values}).restricted_to(*beside, *values)
        merged = _holding(RestrictedSettings, dict(self) | dict(valid))
        return merged.restricted_to(*held, *values)


def added_sections() -> dict[str, Section]:
    """Return the defaults of the sections that methods add, by the method's name."""
    # A method that only inherits a section shares it with its parent.
    declared = {name: vars(registered_method(name)).get("section") for name in method_names()}
    return {name: section() for name, section in declared.items() if section}


def _validated(name: str, default: Section, values: object) -> Section:
    """Validate a section as a field called `name`, so that an error's location starts with it."""
    field: dict[str, Any] = {name: (type(default), ...)}
    return getattr(create_model("Settings", **field).model_validate({name: values}), name)


def _holding(kind: type[AnySection], values: Mapping[str, Any]) -> AnySection:
    """Return a section that has these values, unvalidated, and no default for any other field."""
    section = kind.model_construct(**values)
    for name in kind.model_fields.keys() - values.keys():
        del vars(section)[name]
    return section


def _refuse_undeclared(kind: type[Section], key: str) -> NoReturn:
    sections = {name: field.default for name, field in Settings.model_fields.items()}
    names = (name for name, found in (sections | added_sections()).items() if type(found) is kind)
    name = ".".join([*names, key])
    raise UndeclaredSettingError(
        f"the setting {name!r} was read but not declared; add it to the `reads` of the stage or "
        "the method that needs it"
    )
