"""Histograms of the measures of quality over the cohort, for the report to draw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dwiatlas.metrics.aligned_flags import ALIGNED_LIMITS
from dwiatlas.metrics.flags import RAW_LIMITS

TITLES = {
    "correlation": "Correlation with the template",
    "fibre_rotation_deg": "Rotation against the template, degrees",
    "gradient_rotation_deg": "Rotation of the gradients, degrees",
    "session_agreement": "Agreement of a subject's scans",
    "snr": "SNR at b=0",
    "motion_mm": "Motion, mm",
    "dropout_percent": "Slices that dropped out, %",
    "worst_volume": "Worst volume's residual, over the median",
    "gain_step": "Change of gain within the series",
    "b0_mismatch": "Mismatch of the b=0 volumes",
    "white_fa": "FA of white matter",
    "white_fd": "Fibre density of white matter",
    "white_md": "MD of white matter, mm²/s",
    "brain_ml": "Brain volume, ml",
    "coverage": "Coverage of the template",
    "distortion": "Distortion: s.d. of the log-Jacobian",
    "consistency": "Directional consistency",
}
"""The title of each histogram, by its column of ``qc.tsv``."""

_FLAGS = {limit.column: limit.flag for limit in (*RAW_LIMITS, *ALIGNED_LIMITS)}
_FLAGS |= {"correlation": "outlier", "white_md": "b_value", "brain_ml": "size"}
_FLAGS |= {"dropout_percent": "dropout"}
_LIMITS = {limit.column: limit for limit in (*RAW_LIMITS, *ALIGNED_LIMITS)}
BINS = 25
_MOST_DOTS = 60


@dataclass(frozen=True)
class Distribution:
    """The histogram of one measure. Its positions and heights run from 0 to 1.

    Attributes
    ----------
    title, low, high : str
        The measure, and the values at the two ends of the axis.
    bars : list of (float, float, float, int)
        For each batch in each bin: the bin's position, the bar's foot and top, and the batch.
    dots : list of (float, str, bool, int)
        A scan's position, its name and value, whether this measure flags it, and its batch. A
        large cohort shows only the flagged scans.
    limit : (float, str) or None
        The position and the value of the limit beyond which a scan is left out.
    """

    title: str
    low: str
    high: str
    bars: list[tuple[float, float, float, int]]
    dots: list[tuple[float, str, bool, int]]
    limit: tuple[float, str] | None


def distributions(qc: Sequence[Mapping[str, Any]], batches: Sequence[str]) -> list[Distribution]:
    """Return a histogram of each measure that some row of ``qc.tsv`` has, by these `batches`."""
    charts, numbers = [], {name: number for number, name in enumerate(batches)}
    for column, title in TITLES.items():
        if not (rows := [row for row in qc if row.get(column) is not None]):
            continue
        values, ends = np.array([row[column] for row in rows]), []
        if limit := _LIMITS.get(column):
            ends.append(limit.always * float(np.median(list(map(limit.unit, rows)))))
        low, high = min([values.min(), *ends]), max([values.max(), *ends])
        spots = np.append(values, ends)
        spots = (spots - low) / (high - low) if high > low else np.full(len(spots), 0.5)
        positions, own = spots[: len(rows)].round(3), [numbers[row["batch"]] for row in rows]
        dots = []
        for row, position, batch in zip(rows, positions.tolist(), own, strict=True):
            flagged = _FLAGS.get(column) in (row["flags"] or "").split(",")
            if flagged or len(rows) <= _MOST_DOTS:
                dots.append((position, f"{row['scan']}: {row[column]:.3g}", flagged, batch))
        dots.sort(key=lambda dot: dot[2])
        line = (float(spots[-1]), f"{ends[0]:.3g}") if ends else None
        bars = _bars(positions, own, len(batches))
        charts.append(Distribution(title, f"{low:.4g}", f"{high:.4g}", bars, dots, line))
    return charts


def _bars(
    positions: np.ndarray, batches: Sequence[int], count: int
) -> list[tuple[float, float, float, int]]:
    """Stack the batches in each bin."""
    counts = np.histogram2d(positions, batches, (BINS, count), ((0, 1), (0, count)))[0]
    totals = counts.sum(axis=1, keepdims=True)
    # Heights are square roots, so that a bin of one scan still shows beside one of a thousand.
    heights = np.sqrt(totals / totals.max()) * counts / totals.clip(1)
    tops = heights.cumsum(axis=1)
    return [
        (place / BINS, tops[place, batch] - heights[place, batch], tops[place, batch], batch)
        for place, batch in np.argwhere(counts).tolist()
    ]
