"""Measures of fibre orientations and of signals."""

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.sphere.directions import unit


def orientational_discrepancy(first: Array, second: Array) -> Array:
    """Degrees from each peak to the other set's nearest, averaged both ways (Yap and Shen 2012).

    Both are (N, peaks, 3), with zero rows for none. It is NaN where either set is empty.
    """
    cosines = np.abs(np.einsum("nai,nbi->nab", unit(first), unit(second)))
    angles, sides = np.degrees(np.arccos(np.minimum(cosines, 1))), []
    for peaks, axis in ((first, 2), (second, 1)):
        present = np.asarray(peaks.any(axis=-1))
        count = present.sum(axis=1)
        total = (angles.min(axis=axis) * present).sum(axis=1)
        sides.append(np.where(count > 0, total / np.maximum(count, 1), np.nan))
    return (sides[0] + sides[1]) / 2


def rms_error(first: Array, second: Array) -> Array:
    """Of two signals on one table, (..., volumes)."""
    return np.sqrt(np.square(first - second).mean(axis=-1))
