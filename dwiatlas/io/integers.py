"""Undoing the wrap of unsigned integers that were stored as signed ones."""

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.io.storage import Storage


def unwrap(values: Array, storage: Storage) -> int:
    """Restore, in place, the brightest values of a magnitude image if they wrapped to negative.

    A scanner's unsigned 16 bits become negative from 32768 on if a converter calls them signed.
    Such an image reaches both ends of the signed range, and unlike an image that is truly signed,
    most of its negative values lie far from zero.

    Parameters
    ----------
    values : ndarray of float
        Some or all of the image's values, with the header's scaling applied.
    storage : Storage
        The image's header. Wrapped integers that were later stored as floats are known too.

    Returns
    -------
    int
        How many values were restored.
    """
    half = storage.slope * (2**7 if storage.dtype == np.int8 else 2**15)
    if storage.intercept or not -half <= np.fmin.reduce(values, axis=None) < -0.75 * half:
        return 0
    negative = values[is_negative := values < 0]
    stored = negative / storage.slope
    if (
        not 0.75 * half < np.fmax.reduce(values, axis=None) < half
        or np.abs(stored - np.rint(stored)).max() > 0.01
        or (negative == -half).all()  # The lowest integer often stands for "no data".
        or np.quantile(negative, 0.25) > -0.5 * half
    ):
        return 0
    values[is_negative] += 2 * half
    return len(negative)
