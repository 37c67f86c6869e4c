"""What is usual in a cohort's measures of quality, which its own and later scans are held to."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from dwiatlas.metrics.flags import Row

_FEWEST_FOR_SPREAD = 8  # Fewer scans of a protocol say too little about its spread.
_COMPARED = "correlation", "best_correlation", "brain_ml", "white_md", "fluid_md", "tensor_b"


@dataclass(frozen=True)
class Usual:
    """A summary of an atlas's `qc.tsv`. It is rounded, so that it holds no one scan's value.

    Attributes
    ----------
    medians : dict of float
        By column.
    spreads : dict
        By column and then by protocol, a median and a robust s.d.
    """

    medians: dict[str, float] = field(default_factory=dict)
    spreads: dict[str, dict[str, Sequence[float]]] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: Sequence[Row], spread_columns: Iterable[str]) -> Self:
        """Summarise the rows of an atlas's scans."""
        present = {c: [row[c] for row in rows if row.get(c) is not None] for c in _COMPARED}
        medians = {column: _rounded(np.median(own)) for column, own in present.items() if own}
        found = {column: _spreads(rows, column) for column in spread_columns}
        return cls(
            medians,
            {
                c: {p: list(map(_rounded, pair)) for p, pair in own.items()}
                for c, own in found.items()
            },
        )


def spreads(rows: Sequence[Row], usual: Usual | None, column: str) -> dict[str, Sequence[float]]:
    """Return a measure's median and robust s.d. for each protocol that has enough scans.

    Those of an atlas that the scans are added to prevail.
    """
    return _spreads(rows, column) | (usual.spreads.get(column, {}) if usual else {})


def _spreads(rows: Sequence[Row], column: str) -> dict[str, Sequence[float]]:
    by_protocol = defaultdict(list)
    for row in rows:
        if row.get(column) is not None and "protocol" in row:
            by_protocol[row["protocol"]].append(row[column])
    found: dict[str, Sequence[float]] = {}
    for protocol, values in by_protocol.items():
        if len(values) >= _FEWEST_FOR_SPREAD:
            usual = float(np.median(values))
            # Without a floor, scans that are nearly alike would make any difference stand out.
            deviation = max(1.4826 * np.median(np.abs(np.subtract(values, usual))), 0.04 * usual)
            found[protocol] = usual, float(deviation)
    return found


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
