"""Masks grown and shrunk by a ball of so many millimetres."""

import numpy as np
from scipy import ndimage

from dwiatlas.compute.arrays import Array
from dwiatlas.fields.grid import Grid


def dilated(mask: Array, grid: Grid, radius: float) -> Array:
    # A separable distance transform that looks no further than the radius, in 1/1000 of radius^2.
    squared = np.where(mask, np.int16(0), np.int16(1001))
    for axis, spacing in enumerate(grid.spacing):
        source = np.moveaxis(squared, axis, 0)
        squared = squared.copy()
        nearest = np.moveaxis(squared, axis, 0)
        for shift in range(1, int(radius / spacing) + 1):
            further = source + np.int16(1000 * (shift * spacing / radius) ** 2)
            np.minimum(nearest[shift:], further[:-shift], out=nearest[shift:])
            np.minimum(nearest[:-shift], further[shift:], out=nearest[:-shift])
    return squared <= 1000


def eroded(mask: Array, grid: Grid, radius: float) -> Array:
    """The edge of the grid does not erode: what lies beyond it is unknown."""
    return ~dilated(~mask, grid, radius)


def closed(mask: Array, grid: Grid, radius: float) -> Array:
    pad = int(np.ceil(radius / grid.spacing.min())) + 1
    result = eroded(dilated(np.pad(mask, pad), grid, radius), grid, radius)
    return result[pad:-pad, pad:-pad, pad:-pad]


def fill_from_nearest(data: Array, missing: Array, spacing: Array | None = None) -> None:
    """Give each missing voxel the value of the nearest other one, in place."""
    nearest = ndimage.distance_transform_edt(
        missing, spacing, return_distances=False, return_indices=True
    )
    data[missing] = data[tuple(nearest[:, missing])]


def largest_part(mask: Array) -> Array:
    labels, count = ndimage.label(mask)
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax() if count else mask


def filled(mask: Array) -> Array:
    """Without holes, also those that the edge of the field of view has cut open."""
    capped = np.pad(mask, 1)
    for axis in range(3):
        faces = np.moveaxis(capped, axis, 0)
        for end in (1, -2):
            faces[end] = ndimage.binary_fill_holes(faces[end])
    labels, _ = ndimage.label(~capped)
    return (labels != labels[0, 0, 0])[1:-1, 1:-1, 1:-1]
