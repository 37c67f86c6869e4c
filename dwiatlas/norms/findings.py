"""Clusters of unusual z scores, and the chance that a healthy person has any as large.

Each control is scored against the others, and its largest cluster is noted, over all measures and
both signs. A new scan's cluster is ranked among those. That assumes nothing about the shape of the
measures' distributions, or about how they are correlated.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from dwiatlas.compute.arrays import Array
from dwiatlas.fields.grid import Grid

LEVEL = 0.05
"""A healthy person's chance of any finding."""
FEWEST_FOR_P = 19
"""Among fewer controls, no rank is as rare as `LEVEL`."""

SIGNS = {"+": 1, "-": -1}
_THRESHOLD = 2.5
_LEAST_SPREAD = 0.5  # Or one cluster would be a marvel in a measure where the others have none.


@dataclass(frozen=True, eq=False)
class Clusters:
    """The connected regions in which one measure is high, or low.

    Attributes
    ----------
    labels : (X, Y, Z) int array
        From 1, and 0 outside all.
    masses : (K,) array
        Each one's sum over its voxels of the score's excess over the threshold.
    heights : (X, Y, Z) array
        The score times its sign; among a voxel's fixels the highest. It is 0 where there is none.
    """

    labels: Array
    masses: Array
    heights: Array

    @classmethod
    def of(cls, z: Array, sign: int, voxels: Array, grid: Grid) -> Self:
        """Find them in the scores `z`, (V,), of places that lie in these flat `voxels`, (V,)."""
        heights = np.zeros(grid.shape, np.float32)
        np.maximum.at(heights.ravel(), voxels, np.nan_to_num(sign * z))
        labels, count = ndimage.label(above := heights > _THRESHOLD)
        masses = np.bincount(labels[above] - 1, heights[above] - _THRESHOLD, count)
        return cls(labels, masses, heights)


@dataclass(frozen=True)
class Calibration:
    """How large the controls' clusters are, each scored against the others.

    Attributes
    ----------
    usual : dict
        By measure and sign, as in "fa-": the mean and the s.d. of the logarithm of their largest
        masses. These put the measures on one scale.
    largest : list of float
        Each control's largest cluster of all on that scale, sorted.
    """

    usual: dict[str, list[float]]
    largest: list[float]

    @classmethod
    def of(cls, masses: Mapping[str, Sequence[float]]) -> Self:
        """Calibrate on each control's largest mass, by measure and sign."""
        logarithms = np.log1p(list(masses.values()))
        largest = []
        for control, own in enumerate(logarithms.T):
            # A new scan has no part in the scale, so a control must have none in its own.
            centres, spreads = _scales(np.delete(logarithms, control, axis=1))
            largest.append(float(((own - centres) / spreads).max()))
        usual = dict(zip(masses, np.transpose(_scales(logarithms)).tolist(), strict=True))
        return cls(usual, sorted(largest))

    def p(self, kind: str, masses: Array) -> Array:
        """Give the chance that a healthy person has any cluster as unusual as each of these."""
        centre, spread = self.usual[kind]
        smaller = np.searchsorted(self.largest, (np.log1p(masses) - centre) / spread)
        return (1 + len(self.largest) - smaller) / (1 + len(self.largest))


def _scales(logarithms: Array) -> tuple[Array, Array]:
    """Return each measure's centre and spread, from its controls' values, (measures, N)."""
    return logarithms.mean(axis=1), logarithms.std(axis=1, ddof=1).clip(_LEAST_SPREAD)
