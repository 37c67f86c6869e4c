"""Morphology of boolean (X, Y, Z) masks. Radii are in millimetres, whatever the voxels' shape."""

import numpy as np
from scipy import ndimage

from dwiatlas.compute.arrays import Array
from dwiatlas.fields.grid import Grid


def dilated(mask: Array, grid: Grid, radius: float) -> Array:
    """Dilate a mask by a ball of `radius` mm.

    Examples
    --------
    >>> row = np.array([False, False, True, False, False]).reshape(5, 1, 1)
    >>> dilated(row, Grid(row.shape, np.diag([2.0, 2.0, 2.0, 1.0])), 3.0).ravel().tolist()
    [False, True, True, True, False]
    """
    # A separable distance transform that looks no further than the radius. Squared distances are
    # in thousandths of radius^2, so that they fit in int16.
    squared = np.where(mask, np.int16(0), np.int16(1001))
    for axis, spacing in enumerate(grid.spacing):
        source = np.moveaxis(squared, axis, 0)
        squared = squared.copy()
        nearest = np.moveaxis(squared, axis, 0)
        # A radius of whole voxels must reach them, however it was rounded.
        for shift in range(1, int(radius / spacing + 1e-4) + 1):
            further = source + np.int16(1000 * (shift * spacing / radius) ** 2)
            np.minimum(nearest[shift:], further[:-shift], out=nearest[shift:])
            np.minimum(nearest[:-shift], further[shift:], out=nearest[:-shift])
    return squared <= 1000


def eroded(mask: Array, grid: Grid, radius: float) -> Array:
    """Erode a mask by a ball of `radius` mm. The edge of the grid does not count as background."""
    return ~dilated(~mask, grid, radius)


def closed(mask: Array, grid: Grid, radius: float) -> Array:
    """Close a mask's gaps: dilate, then erode, by a ball of `radius` mm."""
    pad = int(np.ceil(radius / grid.spacing.min())) + 1
    result = eroded(dilated(np.pad(mask, pad), grid, radius), grid, radius)
    return result[pad:-pad, pad:-pad, pad:-pad]


def fill_from_nearest(data: Array, missing: Array, spacing: Array | None = None) -> None:
    """Give each missing voxel the value of the nearest voxel that is not missing, in place.

    Parameters
    ----------
    data : (X, Y, Z) or (X, Y, Z, C) array
    missing : (X, Y, Z) boolean array
    spacing : (3,) array, optional
        The voxel spacing by which to measure distances. The default is isotropic.
    """
    nearest = ndimage.distance_transform_edt(
        missing, spacing, return_distances=False, return_indices=True
    )
    data[missing] = data[tuple(nearest[:, missing])]


def largest_part(mask: Array) -> Array:
    """Keep the largest face-connected component of a mask. An empty mask stays empty."""
    labels, count = ndimage.label(mask)
    if not count:
        return mask
    sizes = np.bincount(labels.ravel())[1:]  # Label 0 is the background.
    return labels == 1 + sizes.argmax()


def filled(mask: Array) -> Array:
    """Fill a mask's holes, including those that the edge of the field of view has cut open."""
    # Filling each face of the grid in 2-D caps the open holes. The padding joins up the outside.
    capped = np.pad(mask, 1)
    for axis in range(3):
        faces = np.moveaxis(capped, axis, 0)
        for end in (1, -2):
            faces[end] = ndimage.binary_fill_holes(faces[end])
    labels, _ = ndimage.label(~capped)
    return (labels != labels[0, 0, 0])[1:-1, 1:-1, 1:-1]
