"""The base class of all methods: how a scan is represented, registered, warped and averaged."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple, get_args

from dwiatlas.compute.arrays import Array
from dwiatlas.configs.registry import REGISTRY
from dwiatlas.configs.settings import Section, Settings
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image, Reorient
from dwiatlas.fields.warp import Warp
from dwiatlas.recon.response import Response
from dwiatlas.recon.signal import Signal
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.sphere.sampling import SHELLS
from dwiatlas.template.average import Average, WeightedImages, average

Operation = Literal[
    "reconstruct", "features", "align", "register", "warp", "average", "series", "harmonics",
    "modelled",
]  # fmt: skip
OPERATIONS: tuple[Operation, ...] = get_args(Operation)

Reads = Mapping[Operation, tuple[str, ...]]

_MARGIN = 0.25  # Kept around the brain for registration, in brain radii.
# Each flag lets a caller skip the operation, so it must not outlive the code that it describes.
_FLAGS_OF_OPERATIONS = {"reconstruct": "takes_harmonics", "series": "series_is_channels"}


class Rates(NamedTuple):
    """A method's speed, in microseconds per brain voxel on one core.

    The figures are for the machine of `docs/performance.md`.
    """

    reconstruct: float
    """Fitting the model, per voxel of the scan. The others are per voxel of the template."""
    register: float
    """One round at the finest level."""
    warp: float
    """Warping a scan's features."""
    resample: float
    """Warping the whole scan, and writing its files."""


@dataclass(frozen=True)
class Method(ABC):
    """One way to reconstruct, register, warp and average scans.

    A subclass that sets `name` is registered under it, and `--method` then takes that name.

    Attributes
    ----------
    settings : Settings
        The settings of the run.
    name : str
        The value of the setting `method` that chooses this class.
    section : subclass of Section, optional
        Settings that the method adds to `Settings`, as a section called `name`.
    samplings : tuple of str
        The kinds of data that it takes, from `dwiatlas.sphere.sampling`.
    preference : int
        Of the methods that take a cohort's data, "auto" picks the one with the lowest.
    writes_series : bool
        Whether the warped scans and the template are DWI series, and not SH images.
    is_scalar : bool
        Whether the scans and the template are 3-D scalar images, such as T1w.
    can_sharpen : bool
        Whether `template.sharpen` serves it. That needs `warp` to do no more than interpolate the
        channels and apply `reorientation()`.
    deblurs_template : bool
        Whether `template.deblur` serves it: `register` then gets the template's features without
        the blur of trilinear resampling. That suits squared differences, but local correlation is
        the worse for sharpened noise.
    takes_harmonics : bool
        Whether `reconstruct` is a plain SH fit, so that any tool's SH image can stand for it.
        A class that defines `reconstruct` does not inherit True.
    series_is_channels : bool
        Whether `series` returns an image's channels as they are, so that a stored series can be
        used without reconstructing it. A class that defines `series` does not inherit True.
    reads : mapping
        For each of `OPERATIONS`, the sections and single settings that it reads. A stage is given
        only these, and reading any other raises `UndeclaredSettingError`.
        "reconstruct" also covers `needs_response`, and "register" covers `levels`. "series" covers
        all that describes the written files: `table`, `model`, `reorientation_name` and
        `has_q_map`. "warp" covers `reorientation`.
    rates : Rates
        Its speed, for forecasts and for sizing jobs.
    references : mapping
        Each work that its text cites, by citation ("Author et al. 2011"), as one plain string:
        "Authors. Title. Venue volume, pages. doi:10.1000/xyz". Leave out any part that is not
        known, and end without a full stop.
    """

    settings: Settings

    name: ClassVar[str]
    section: ClassVar[type[Section] | None] = None
    samplings: ClassVar[tuple[str, ...]]
    preference: ClassVar[int] = 100
    writes_series: ClassVar[bool] = False
    is_scalar: ClassVar[bool] = False
    can_sharpen: ClassVar[bool] = False
    deblurs_template: ClassVar[bool] = False
    takes_harmonics: ClassVar[bool] = False
    series_is_channels: ClassVar[bool] = True
    reads: ClassVar[Reads] = {"average": ("template.average",)}
    rates: ClassVar[Rates]
    references: ClassVar[Mapping[str, str]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for operation, flag in _FLAGS_OF_OPERATIONS.items():
            if operation in vars(cls) and flag not in vars(cls):
                setattr(cls, flag, False)
        if "name" not in vars(cls):
            return
        if cls.name == "auto" or cls.name in REGISTRY:
            raise TypeError(f"the method name {cls.name!r} is taken")
        if "section" in vars(cls) and hasattr(Settings.model_construct(), cls.name):
            raise TypeError(f"the method {cls.name} cannot add a section: Settings has that name")
        if missing := [operation for operation in OPERATIONS if operation not in cls.reads]:
            raise TypeError(f"{cls.__name__}.reads lacks {', '.join(missing)}")
        if "preference" not in vars(cls):
            # A variant of a method does not inherit its place as the default.
            cls.preference = Method.preference
        REGISTRY[cls.name] = cls

    # Settings

    @classmethod
    def takes_shells(cls) -> bool:
        """Return whether the method takes DWI series on shells, as "auto" presumes at first."""
        return SHELLS in cls.samplings

    def check_settings(self) -> None:  # noqa: B027
        """Raise `ValueError` for settings that the method cannot honour. `Settings` calls this."""

    @abstractmethod
    def settings_for(
        self, tables: Sequence[GradientTable | None], weights: Sequence[float]
    ) -> Settings:
        """Return the settings, with whatever depends on the cohort filled in.

        Parameters
        ----------
        tables : sequence of GradientTable or None
            Each scan's gradient table, or None for a precomputed SH image.
        weights : sequence of float
            Each scan's weight in the template.
        """

    @property
    @abstractmethod
    def levels(self) -> int:
        """How many resolutions `register` has."""

    @property
    def needs_response(self) -> bool:
        """Whether `reconstruct` needs tissue responses."""
        return False

    @property
    def has_q_map(self) -> bool:
        """Whether the warps that `register` finds also deform q-space."""
        return False

    @property
    def table(self) -> GradientTable | None:
        """The gradient table of the warped scans and the template, or None if they are SH."""
        return None

    @property
    def model(self) -> str:
        """The model that gives the atlas's SH image, as file names spell it."""
        return self.settings.recon.model

    @property
    def reorientation_name(self) -> str:
        """How `warp` reorients, as the sidecars spell it."""
        return self.settings.resample.reorientation

    # Operations

    @abstractmethod
    def reconstruct(self, signal: Signal, response: Response | None) -> Image:
        """Fit a scan's normalised signal. The result is all of the scan that the atlas holds."""

    @abstractmethod
    def features(self, image: Image) -> Image:
        """Return the part of a reconstructed scan that the rounds register, warp and average."""

    @abstractmethod
    def align(
        self, moving: Image, fixed: Image, start: Array | None, *, rigid: bool = False
    ) -> Array:
        """Register two images of features affinely.

        Parameters
        ----------
        moving, fixed : Image
            A scan's features, and those of its target.
        start : (4, 4) array or None
            An earlier result to refine.
        rigid : bool
            Whether to keep to rotations and shifts.

        Returns
        -------
        (4, 4) array
            The map from fixed to moving world coordinates, in mm.
        """

    @abstractmethod
    def register(self, moving: Image, fixed: Image, start: Warp, levels: Sequence[int]) -> Warp:
        """Register two images of features non-linearly.

        Parameters
        ----------
        moving, fixed : Image
            A scan's features, and those of its target.
        start : Warp
            The warp to refine, from fixed to moving points.
        levels : sequence of int
            The resolutions to run, in order; 0 is the coarsest.

        Returns
        -------
        Warp
            `start` with a better displacement field. Its grid and its affine are unchanged.
        """

    @abstractmethod
    def warp(self, image: Image, warp: Warp, *, reorient: bool = True) -> Image:
        """Resample a reconstructed scan, or its features, onto the warp's grid."""

    def reorientation(self) -> Reorient | None:
        """Return the function by which `warp` reorients each voxel of a whole scan.

        It is None if there is no such function: a scalar image needs none, and a DWI series is
        reoriented while it is resampled.
        """
        return None

    def average(self, images: WeightedImages, grid: Grid) -> Average:
        """Take the weighted mean or median of warped images.

        Parameters
        ----------
        images : callable
            Yields each image with its weight. A median calls it more than once.
        grid : Grid
            The grid of all the images.
        """
        return average(images, grid, median=self.settings.template.average == "median")

    def series(self, image: Image) -> Array:
        """Return the volumes to write for a warped scan or the template, one per row of `table`."""
        return image.oriented

    @abstractmethod
    def harmonics(self, image: Image) -> Image:
        """Make a quick SH version of a warped scan or the template, for pictures and measures."""

    @abstractmethod
    def modelled(self, template: Image) -> tuple[Image, dict[str, Array]]:
        """Return the atlas's SH image, and any further maps, each named "model-parameter"."""

    # Forecast and methods text

    def reconstruction_effort(self, channels: float) -> float:
        """Return the factor on `rates.reconstruct` for a result with this many channels."""
        return 1.0

    def describe_reconstruction(self, order: int) -> str | None:
        """Return a sentence on the fitted model, if any. `order` is the scans' highest SH order."""
        return None

    @abstractmethod
    def describe_registration(self, order: int) -> str:
        """Complete the sentence "Scans were aligned affinely, and then by ...".

        `order` is the scans' highest SH order.
        """

    def describe_reorientation(self) -> str:
        """Complete the sentence "Each scan was reoriented ..."."""
        return "by the warp's Jacobian"

    def _cropped(self, image: Image, scalars: Sequence[str] = ()) -> Image:
        """Crop an image to its brain, and keep only these scalar maps and those `align` needs."""
        names = [*scalars, "b0"] if self.settings.affine.metric == "hellinger" else scalars
        kept = {name: image.scalars[name] for name in names if name in image.scalars}
        return replace(image, scalars=kept).cropped(_MARGIN * image.radius())


def as_scan(method: Method, average: Image) -> Image:
    """Turn an average of warped scans into what `method.reconstruct` would give for a scan.

    That lets a subject's template be registered like a scan. It runs the operations "series" and
    "reconstruct".
    """
    if method.table is None:
        return average
    mask, series = average.mask, method.series(average)
    signal = Signal(average.grid, method.table, mask, average.known > 0, series[mask])
    return method.reconstruct(signal, None)
