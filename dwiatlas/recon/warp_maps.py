"""Warping SH, tensor, scalar and label images."""

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid, moved
from dwiatlas.fields.image import Image, Reorient, known_voxels
from dwiatlas.fields.interpolation import inside, sample
from dwiatlas.fields.warp import Warp
from dwiatlas.recon.tensor import ENTRIES, reoriented_tensors

TENSOR_ENTRIES = {
    "mrtrix": ENTRIES,
    "fsl": ((0, 0, 0, 1, 1, 2), (0, 1, 2, 1, 2, 2)),
}
"""For each tool's layout of a tensor image, the matrix row and column of its six volumes."""


def warped_values(
    data: Array, grid: Grid, warp: Warp, reorient: Reorient | None, interpolation: str
) -> Array:
    """Resample an image through a warp, and reorient its values.

    Parameters
    ----------
    data : ndarray, shape (X, Y, Z, C)
        The image. Voxels with NaN count as missing, and are set to zero in place.
    grid : Grid
        The image's grid.
    warp : Warp
        Maps the output grid into the image.
    reorient : callable or None
        Takes values (N, C) and Jacobians (N, 3, 3) to reoriented values; None for scalars.
    interpolation : {"linear", "cubic"}

    Returns
    -------
    ndarray
        The C channels on the warp's grid, with NaN where `keep_missing` puts it.
    """
    known = known_voxels(data)
    filled = known if interpolation == "cubic" else data.any(axis=-1)
    image = Image(grid, data, {}, dense(filled), dense(known))
    warped = image.warped(warp, reorient, interpolation).oriented
    keep_missing(warped, known, grid, warp)
    return warped


def keep_missing(warped: Array, known: Array, grid: Grid, warp: Warp) -> None:
    """Put NaN in a resampled image where it has no data, if its source marks missing data so.

    A 0 there would pass for a value. A source without NaN gives none, and 0 beyond its view.

    Parameters
    ----------
    warped : ndarray, shape (X, Y, Z, C)
        On the warp's grid. It is changed in place.
    known : ndarray of bool
        The source's voxels that hold numbers, on its `grid`.
    """
    if not known.all():
        points = warp.positions()
        warped[~inside(grid, points) | (sample(dense(known), grid, points) <= 0.5)] = np.nan


def warped_labels(labels: Array, grid: Grid, warp: Warp) -> Array:
    """Resample labels onto the warp's grid by nearest neighbour; 0 outside the field of view."""
    points = warp.positions()
    in_view = inside(grid, points)
    nearest = np.floor(moved(grid.to_voxels, points[in_view]) + 0.5).astype(int)
    warped = np.zeros(warp.grid.shape + labels.shape[3:], labels.dtype)
    warped[in_view] = labels[tuple(np.minimum(nearest, np.array(grid.shape) - 1).T)]
    return warped


def tensor_rule(layout: str, source_axes: Array, target_axes: Array, *, reorient: bool) -> Reorient:
    """Make the function that reorients tensors for `warped_values`.

    It uses preservation of principal direction (Alexander et al. 2001).

    Parameters
    ----------
    layout : {"mrtrix", "fsl"}
        The order of the six volumes.
    source_axes, target_axes : ndarray, shape (3, 3)
        Their columns are the axes, in world space, in which the input and output are written.
    reorient : bool
        If false, the tensors only change from one set of axes to the other.

    Returns
    -------
    callable
        Takes tensors (N, 6) and Jacobians (N, 3, 3) to tensors (N, 6).
    """
    (rows, columns), to_target = TENSOR_ENTRIES[layout], np.linalg.inv(target_axes)

    def rule(values: Array, jacobians: Array) -> Array:
        matrices = np.empty((len(values), 3, 3))
        matrices[:, rows, columns] = matrices[:, columns, rows] = values
        matrices = source_axes @ matrices @ source_axes.T
        if reorient:
            matrices = reoriented_tensors(matrices, jacobians)
        return (to_target @ matrices @ to_target.T)[:, rows, columns]

    return rule
