"""The faults that a scan shows by itself, and the limits on its measures of quality.

`docs/quality.md` gives the harm that each limit stands for, as `benchmarks/harm.py` measures it.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

Row = Mapping[str, Any]
"""A scan's measures, by their column in `qc.tsv`. Under "found" are the flags of its reading."""


@dataclass(frozen=True)
class Flag:
    """Something that is amiss in a scan.

    Attributes
    ----------
    name : str
        Its name in the column "flags" of `qc.tsv`.
    text : str
        What was seen, and what was or can be done about it.
    kind : {"warning", "mended", "fault"}
        A warning is of what may well be right. A fault would make the scan's results wrong, so the
        scan is left out.
    """

    name: str
    text: str
    kind: Literal["warning", "mended", "fault"] = "warning"


def mend(name: str, text: str) -> Flag:
    """Make the flag of something that was mended."""
    return Flag(name, text, "mended")


def fault(name: str, text: str) -> Flag:
    """Make the flag of something for which a scan is left out."""
    return Flag(name, text, "fault")


def described(flags: Iterable[Flag], kind: str) -> str | None:
    """Put the flags of one kind in the words that every message and table uses; None if none is."""
    return " ".join(f"[{flag.name}] {flag.text}" for flag in flags if flag.kind == kind) or None


@dataclass(frozen=True)
class Limit:
    """The thresholds beyond which one measure of quality flags a scan.

    Attributes
    ----------
    column, flag : str
        The measure, and the flag that it raises.
    always : float
        Beyond this it is a fault.
    notable : float
        Beyond this it draws a warning if it also stands out from its protocol's scans. Whether this
        lies below or above `always` says which way is worse.
    text : str
        What was seen and its likely cause, with a field for the value.
    follows : tuple of str
        The flags of faults that raise this measure too, and so make its own flag misleading.
    unit : callable
        Gives, for a scan, the unit that the two limits are in.
    mended_by : str or None
        The flag of the mending after which the measure only tells how the scan was.
    """

    column: str
    flag: str
    always: float
    notable: float
    text: str
    follows: tuple[str, ...] = ()
    unit: Callable[[Row], float] = lambda _: 1.0
    mended_by: str | None = None

    @property
    def sign(self) -> float:
        """1 if more is worse, and otherwise -1."""
        return float(np.sign(self.always - self.notable))

    def exceeded(self, row: Row, limit: float) -> bool:
        """Tell whether the scan has this measure, and it is worse than `limit`."""
        value = row.get(self.column)
        if value is None or any(flag["name"] == self.mended_by for flag in row.get("found", ())):
            return False
        return bool(self.sign * (value - limit * self.unit(row)) > 0)

    def explained(self, row: Row) -> bool:
        """Tell whether another fault of the scan accounts for this measure."""
        names = [flag.name for flag in _found(row) if flag.kind == "fault"]
        names += [each.flag for each in RAW_LIMITS if each.exceeded(row, each.always)]
        return any(name in self.follows for name in names)

    def raised(self, row: Row) -> Flag:
        """Make the fault of a scan that is beyond the limit `always`."""
        return fault(self.flag, self.text.format(row[self.column]))


def _motion_unit(row: Row) -> float:
    """Return the unit of the limits on motion, in mm: the brain's radius.

    With very coarse voxels it is larger, since less motion could not be measured.
    """
    radius = np.cbrt(1000 * row["brain_ml"] * 3 / (4 * np.pi))
    return float(max(radius, 14 * np.cbrt(np.prod(row["spacing"]))))


GAIN = Limit(
    "gain_step", "gain", 1.08, 1.05,
    "its brightness changes {:.3g}-fold within the series, as when runs of different gain are "
    "joined. Match them before they are joined, as dwicat does.",
    follows=("dropout", "missing"),
    mended_by="gain",
)  # fmt: skip
LOST = Limit(
    "lost_percent", "missing", 20.0, 5.0,
    "{:.2g}% of its brain's voxels have too few measurements left, from dropouts, NaN or "
    "saturation.",
    follows=("dropout",),
)  # fmt: skip
WORST_VOLUME = Limit(
    "worst_volume", "volume", 2.5, 1.8,
    "some volumes fit their neighbours in q-space {:.2g} times worse than most do, from artefacts "
    "or wrong rows of the gradient table.",
    follows=("dropout", "missing", "gain", "motion"),
)  # fmt: skip

RAW_LIMITS = (
    Limit(
        "replaced_percent", "dropout", 12.0, 8.0,
        "{:.2g}% of its brain's measurements are missing, from slices that lost signal, NaN, zeros "
        "or saturation.",
    ),
    LOST,
    GAIN,
    Limit(
        "direction_spread", "directions", 0.55, 0.7,
        "its gradient directions cover only a part of the sphere (spread {:.2f}, where 1 is even), "
        "as when a scan was stopped early.",
    ),
    Limit(
        "motion_mm", "motion", 0.014, 0.007,
        "its volumes lie {:.2g} mm (RMS) off each other, from head motion or eddy currents. "
        "Correct them, as with eddy.",
        follows=("noise", "dropout", "missing"),
        unit=_motion_unit,
    ),
    Limit(
        "b0_mismatch", "b0", 0.06, 0.03,
        "its b=0 volumes differ by {:.0%}, from motion, or from a series of the opposite phase "
        "encoding that was joined to it.",
        follows=("motion", "dropout", "missing"),
    ),
    WORST_VOLUME,
    Limit(
        "snr", "noise", 5.0, 25.0,
        "its SNR at b=0 is only {:.2g}, from noise or artefacts.",
        follows=("dropout", "gain", "gradients"),
    ),
    Limit(
        "gradient_rotation_deg", "rotation", 8.0, 4.0,
        "its fibres lie {:.0f} degrees off its own tracts. Its gradients may not have been rotated "
        "with the image, or for its oblique slices.",
        follows=("dropout", "gain", "noise", "directions", "spacing", "gradients"),
    ),
)  # fmt: skip
"""The limits on the measures of a series itself."""


def flags_alone(row: Row) -> list[Flag]:
    """Return what was mended in a scan, and the faults that it shows beside no other scan."""
    exceeded = [limit for limit in RAW_LIMITS if limit.exceeded(row, limit.always)]
    return _found(row) + [limit.raised(row) for limit in exceeded if not limit.explained(row)]


def has_fault(flags: Iterable[Flag]) -> bool:
    """Tell whether any of a scan's flags leaves it out."""
    return any(flag.kind == "fault" for flag in flags)


def _found(row: Row) -> list[Flag]:
    return [Flag(**fields) for fields in row.get("found", ())]
