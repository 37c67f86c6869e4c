"""Reading and writing ``qc.tsv``, which has a row for each scan of an atlas."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.errors import InputError, blaming
from dwiatlas.io.tables import MISSING, is_missing, read_table, write_table

_TEXT = {
    "scan", "subject", "session", "given_subject", "given_session", "protocol", "wrong_axes",
    "suspect_at", "flags", "mended", "left_out", "scanner", "batch", "contrasts",
}  # fmt: skip
_COUNTS = {"directions", "sh_order", "folded_voxels", "retried", "outlier"}
# Later commands compute with these, so they are stored in full.
_EXACT = "weight", "gain", "rescaled_by"
_MEASURES = {
    "brain_ml", "lesion_ml", "white_md", "dropout_percent", "gain_step", "motion_mm", "b0_mismatch",
    "worst_volume", "snr", "gradient_rotation_deg", "rotation_deg", "jacobian_min", "jacobian_max",
    "distortion", "displacement_mm", "inverse_error_mm", "coverage", "correlation", "suspect_ml",
    "l2_error", "consistency", "discrepancy_deg", "rms_error", "fibre_rotation_deg",
    "session_agreement", "fluid_md", "tensor_b", "replaced_percent", "lost_percent",
    "direction_spread", "stretch", "best_correlation", "white_fa", "white_fd", *_EXACT,
}  # fmt: skip
_STRUCTURAL = (
    "scan", "subject", "session", "given_subject", "given_session", "protocol", "gain", "brain_ml",
    "lesion_ml", "session_agreement", "rotation_deg", "jacobian_min", "jacobian_max", "distortion",
    "folded_voxels", "displacement_mm", "inverse_error_mm", "coverage", "correlation", "outlier",
    "flags", "weight", "retried", "stretch", "best_correlation", "mended", "left_out",
    "scanner", "batch", "contrasts",
)  # fmt: skip
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf)", re.A | re.I)


def read_cells(path: Path) -> list[dict[str, str]]:
    """Read the rows of a ``qc.tsv`` as text, but for those of the scans that were left out."""
    rows: dict[str, dict[str, str]] = {}
    for line, cells in read_table(path, "scan").records(any_case=["scan"]).items():
        if not is_missing(cells.get("left_out", "")):
            continue
        with blaming(f"{path}, line {line}"):
            ScanId.parse(name := cells["scan"])
            if rows.setdefault(name, cells) is not cells:
                raise InputError(f"{name} has a row above, too")
    return list(rows.values())


def read_left_out(path: Path) -> dict[str, str]:
    """Read from a ``qc.tsv`` why each scan that is not in the atlas was left out."""
    rows = read_table(path, "scan").records(any_case=["scan"]).values()
    return {row["scan"]: row["left_out"] for row in rows if not is_missing(row.get("left_out", ""))}


def typed_row(cells: Mapping[str, str]) -> dict[str, Any]:
    """Convert a row's text to values.

    Measures become floats, counts ints, "shells" a tuple of b-values, and missing values None. In a
    column that dwiatlas does not write, such as a user's rating, numbers become floats.

    Examples
    --------
    >>> typed_row({"scan": "sub-01", "shells": "1000,2000", "sh_order": "8", "snr": "n/a"})
    {'scan': 'sub-01', 'shells': (1000.0, 2000.0), 'sh_order': 8, 'snr': None}
    """

    def number(column: str, text: str) -> float:
        value = number_in(text)
        if value is None or (column in (*_EXACT, *_COUNTS) and not np.isfinite(value)):
            raise InputError(f"the {column} of {cells['scan']} is {text!r}, which is not a number")
        return value

    row: dict[str, Any] = {}
    for column, text in cells.items():
        if column in _TEXT:  # "NA" may well be a subject's id.
            row[column] = None if text in ("", MISSING) else text
        elif is_missing(text):
            row[column] = None
        elif column == "shells":
            row[column] = tuple(number(column, part) for part in text.split(","))
        elif column in _COUNTS:
            row[column] = round(number(column, text))
        elif column in _MEASURES or number_in(text) is not None:
            row[column] = number(column, text)
        else:
            row[column] = text
    return row


def number_in(text: str) -> float | None:
    """Return the number that a cell holds, or None. Unlike `float`, it does not take "1_2"."""
    return float(text) if _NUMBER.fullmatch(text) else None


def write_qc(path: Path, rows: Sequence[Mapping[str, Any]], *, structural: bool) -> None:
    """Write a ``qc.tsv``. That of a `structural` atlas omits the columns about diffusion."""

    def cell(column: str, value: Any) -> Any:
        is_exact = column in _EXACT and isinstance(value, float | np.floating)
        return np.format_float_positional(float(value), trim="-") if is_exact else value

    fullest = max(rows, key=len)  # A scan that is left out lacks most columns.
    columns = _STRUCTURAL if structural else list(fullest)
    write_table(path, ([cell(name, row.get(name)) for name in columns] for row in rows), columns)
