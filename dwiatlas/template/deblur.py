"""Giving a resampled image the sharpness of a scan that was never resampled.

A registration takes a blurred tract for a wider one. A subject's own template has been through
one more interpolation than a lone scan, so its white matter would come out larger: by 2% at 4 mm.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid, affine_through, moved
from dwiatlas.fields.image import Image
from dwiatlas.fields.warp import Warp

# Undoing the variance once restores only broad detail, and a scan has much near the size of its
# voxels. This factor leaves no bias in simulated scans.
_STRENGTH = 2.1
_SHIFTS = np.arange(-8, 8) / 16  # In voxels.
_WORTH_A_SHIFT = 0.01  # Of the variance, which is 1/6 on average and 1/4 at most.
_POINTS = 5000


def sharpest_grid(
    scans: Sequence[Grid], warps: Sequence[Warp], weights: Sequence[float], mask: Array
) -> tuple[Grid, Array]:
    """Shift the warps' grid by under a voxel, to where trilinear interpolation blurs the least.

    That matters for scans of one pose. If every voxel fell halfway between two of theirs, their
    finest detail would be lost beyond repair.

    Parameters
    ----------
    scans, warps, weights : sequences
        Each scan's own grid, the map from the common grid to it, and its weight in the mean.
    mask : (X, Y, Z) bool array
        The brain, on the common grid.

    Returns
    -------
    grid : Grid
        The warps' own grid, if no other is better.
    variance : (3,) array
        The blur that is left along each of its axes, for `deblurred`.
    """
    each = [_variances(scan, warp, mask) for scan, warp in zip(scans, warps, strict=True)]
    variances, grid = np.average(each, axis=0, weights=weights), warps[0].grid
    unshifted = variances[_SHIFTS == 0][0]
    if (unshifted - variances.min(axis=0)).max() < _WORTH_A_SHIFT:
        return grid, unshifted
    shift = affine_through(np.eye(3), np.zeros(3), _SHIFTS[variances.argmin(axis=0)])
    return replace(grid, affine=grid.affine @ shift), variances.min(axis=0)


def _variances(scan: Grid, warp: Warp, mask: Array) -> Array:
    """Compute the interpolation's mean variance along each axis for each shift, (shifts, 3).

    A point at the fraction t between two voxels takes them with a variance of t (1 - t), in voxels
    squared. Where the scan's voxels are the larger it is not scaled up to their size, since a
    registration would blur a lone scan by that much too.
    """
    points = moved(scan.to_voxels, warp.positions()[mask][:: 1 + mask.sum() // _POINTS])
    steps = (scan.to_voxels @ warp.affine @ warp.grid.affine)[:3, :3]
    fractions = (points + np.outer(_SHIFTS, steps.sum(axis=1))[:, None]) % 1
    shares = np.square(steps) / np.square(steps).sum(axis=0)
    return np.asarray((fractions * (1 - fractions)).mean(axis=1) @ shares)


def mean_variance(scan: Grid, template: Grid) -> Array:
    """Give the blur of resampling scans of any pose, for `deblurred`. See `_variances`."""
    return np.asarray(np.minimum(scan.voxel_size / template.spacing, 1) ** 2 / 6)


def deblurred(image: Image, variance: Array) -> Image:
    """Undo a slight blur, of this `variance` along each axis in voxels squared.

    Along each axis in turn, x becomes x - c x'', with c in proportion to the variance. Missing
    data are not taken for an edge, and nothing is put outside the brain.
    """
    known, filled = image.known > 0, image.brain > 0

    def sharp(values: Array) -> Array:
        values = values.reshape(*known.shape, -1).copy()
        for axis, weight in enumerate(_STRENGTH * variance / 2):
            along, has_data = np.moveaxis(values, axis, 0), np.moveaxis(known, axis, 0)
            flow = np.diff(along, axis=0)
            flow *= np.float32(weight) * (has_data[1:] & has_data[:-1])[..., None]
            along[1:] += flow
            along[:-1] -= flow
        values *= filled[..., None]
        return dense(values)

    scalars = {name: sharp(values)[..., 0] for name, values in image.scalars.items()}
    return replace(image, oriented=sharp(image.oriented), scalars=scalars)
