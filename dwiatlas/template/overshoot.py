"""Limits on a sharpened template, against halos and negative amplitudes.

Any linear sharpening rings beside an edge. The limit here takes that out, and still lets a thin
structure, which blur has dimmed, rise above the mean.
"""

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.compute.nonnegative import nonnegative_residuals
from dwiatlas.recon.csd import CONSTRAINED_AXES
from dwiatlas.sphere.directions import hemisphere
from dwiatlas.sphere.harmonics import basis, order_of

_VOXELS_AT_ONCE = 20_000


def without_halo(change: Array, values: Array, mask: Array, reach: int, starts: Array) -> Array:
    """Shorten a change of an image wherever it would make a new extreme.

    A voxel may move as far as the furthest of its six neighbours lies in that direction. If it
    stands out from both neighbours along an axis, it may move further by as much as it stands out.
    So beside a step it stays between the two sides, and a ridge can double in height. A second
    pass, against the nearest neighbours, lets a ridge's flanks follow its crest.

    Parameters
    ----------
    change, values : (N, C) array
        The wanted change, and the image, at the voxels of `mask`.
    mask : (X, Y, Z) bool array
        A neighbour outside it counts as equal to the voxel.
    reach : int
        The distance to the neighbours in the first pass, in voxels: about the width of the blur.
    starts : int array
        The first channel of each run of channels that moves as one vector. Only dot products are
        taken within a run, so the limit on SH coefficients commutes with their rotation.

    Returns
    -------
    (N, C) array

    Examples
    --------
    The ripple beside this step goes, and the step's own change stays:

    >>> values, change = np.array([[0, 0, 1, 3, 4, 4.0]]).T, np.array([[0, -1, -1, 1, 1, 0.0]]).T
    >>> (values + without_halo(change, values, np.ones((6, 1, 1), bool), 1, [0])).ravel().tolist()
    [0.0, 0.0, 0.0, 4.0, 4.0, 4.0]
    """
    first = _limited(change, values, mask, reach, starts)
    return first + _limited(change - first, values + first, mask, 1, starts)


def _limited(change: Array, values: Array, mask: Array, reach: int, starts: Array) -> Array:
    """Run one pass of `without_halo`."""
    rows = np.full(mask.shape, -1, np.int32)
    rows[mask] = np.arange(len(values))
    rows, voxels = np.pad(rows, reach, constant_values=-1), np.argwhere(mask) + reach
    out, sizes = np.empty_like(change), np.diff([*starts, change.shape[1]])
    for first in range(0, len(values), _VOXELS_AT_ONCE):
        part = slice(first, first + _VOXELS_AT_ONCE)
        # Each neighbour's lead over the voxel along the change, times the change's length.
        leads = np.empty((3, 2, len(out[part]), len(starts)), change.dtype)
        for axis, side in np.ndindex(3, 2):
            offset = np.eye(3, dtype=int)[axis] * (reach if side else -reach)
            others = rows[tuple((voxels[part] + offset).T)]
            products = (values[others] - values[part]) * change[part]
            leads[axis, side] = np.add.reduceat(products, starts, axis=1) * (others >= 0)[:, None]
        by_axis = leads.max(axis=1)
        room = by_axis.max(axis=0).clip(min=0) - by_axis.min(axis=0).clip(max=0)
        wanted = np.add.reduceat(np.square(change[part]), starts, axis=1)
        fractions = np.divide(room, wanted, out=np.ones_like(room), where=wanted > room)
        out[part] = change[part] * np.repeat(fractions, sizes, axis=1)
    return out


def without_negative_lobes(coefficients: Array) -> Array:
    """Find the nearest non-negative functions on the sphere, and give each its former integral.

    Parameters
    ----------
    coefficients : (N, C) array
        SH coefficients of any even order. Those of order 0 are a scalar image's values.

    Returns
    -------
    (N, C) array
        Not negative along the axes that CSD constrains; zero where the integral was negative.

    Examples
    --------
    >>> without_negative_lobes(np.array([[2.0], [-1.0]])).tolist()
    [[2.0], [0.0]]
    """
    if coefficients.shape[1] == 1:
        return coefficients.clip(min=0)
    normals = -basis(hemisphere(CONSTRAINED_AXES), order_of(coefficients.shape[1]))
    out = np.empty(coefficients.shape, np.float32)
    for first in range(0, len(out), _VOXELS_AT_ONCE):
        part = slice(first, first + _VOXELS_AT_ONCE)
        nearest = nonnegative_residuals(normals, coefficients[part])
        # Filling the negative lobes adds to the integral, which would pass for fibre density.
        wanted, found = coefficients[part, :1].clip(min=0), nearest[:, :1]
        out[part] = nearest * np.divide(wanted, found, out=np.zeros_like(found), where=found > 0)
    return out
