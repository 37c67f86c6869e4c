"""The small facts that are stored with the arrays of a compact file."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class ScanRecord:
    """What is known of one scan. Each step fills in its part and passes the rest on.

    Attributes
    ----------
    name : str
        Such as "sub-01_ses-2"; for a subject's own template, the subject's.
    source : str
        The path of its image.
    is_dwi : bool
        Whether that is a DWI series, and not a precomputed SH image or a scalar image.
    warnings : list of str
        Those that reading it gave.
    measures : dict
        How it was acquired and the quality of its raw data, for `metrics.flags`.
    wrong_axes, correction : str and 3 x 3 list, or None
        How its axes seem to be mirrored or swapped, and the matrix that mends them.
    unprocessed : bool
        Whether it looks straight from the scanner.
    gain : float or None
        What its values were divided by.
    shells, directions : list of float and int
        For DWI: its b-values above 0, and its number of weighted volumes.
    amplitude : float or None
        The typical amplitude of SH that another tool fitted, and so are on a scale of their own.
    pictures : dict of str
        Its thumbnails for the report, by kind.
    qc : dict
        Its row of `qc.tsv` so far.
    maps : dict of str
        Its 3-D maps in the template's space by name, as paths within the atlas folder.
    anisotropy : list of float or None
        Its FA at fixed landmarks, if its subject has other scans to compare that with.
    comparison : dict
        From `compare`: the digest of the "norms", its "findings", and its "pictures".
    """

    name: str
    source: str = ""
    is_dwi: bool = False
    warnings: list[str] = field(default_factory=list)
    measures: dict[str, Any] = field(default_factory=dict)
    wrong_axes: str | None = None
    correction: list[list[float]] | None = None
    unprocessed: bool = False
    gain: float | None = None
    shells: list[float] = field(default_factory=list)
    directions: int | None = None
    amplitude: float | None = None
    pictures: dict[str, str] = field(default_factory=dict)
    qc: dict[str, Any] = field(default_factory=dict)
    maps: dict[str, str] = field(default_factory=dict)
    anisotropy: list[float] | None = None
    comparison: dict[str, Any] = field(default_factory=dict)

    @property
    def modality(self) -> str | None:
        """The contrast of a scalar image, such as "T1w"; None for diffusion data."""
        return self.measures.get("modality")

    @property
    def whole(self) -> bool:
        """Always true: a scan's file holds all of it. See `FeatureRecord`."""
        return True


@dataclass(frozen=True)
class FeatureRecord:
    """Describes a scan or a subject as the rounds register it.

    Attributes
    ----------
    name : str
        As in `ScanRecord`.
    whole : bool
        Whether the file holds the whole image, and not only the features that drive registration.
    centre, radius, outline : list of float, float and list of points
        Where its brain lies in its own space, and how far it reaches, in mm.
    voxel_size : float
        Of its own grid, in mm.
    """

    name: str
    whole: bool
    centre: list[float]
    radius: float
    outline: list[list[float]]
    voxel_size: float


@dataclass(frozen=True)
class TemplateRecord:
    """Describes an average of images.

    Attributes
    ----------
    whole : bool
        As in `FeatureRecord`.
    weights : dict of float
        By name, the share of each image that can be subtracted from the average again.
    gains : dict of float
        By name, the factor that each image was multiplied by, if any was.
    amplitude : float or None
        Its typical amplitude, which an added SH image is scaled to.
    """

    whole: bool
    weights: dict[str, float] = field(default_factory=dict)
    gains: dict[str, float] = field(default_factory=dict)
    amplitude: float | None = None


Record = ScanRecord | FeatureRecord | TemplateRecord
