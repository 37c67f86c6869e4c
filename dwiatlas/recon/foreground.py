"""Separating a scalar image's foreground from its background."""

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.morphology import closed, filled, largest_part
from dwiatlas.fields.smoothing import smoothed

# An image that fills less of its grid than this has been masked. Even a box cut tight around a
# brain is under 60% brain.
_MOST_OF_THE_VIEW = 0.7
_NOISE_LEVEL = 0.12  # As a fraction of the range from the darkest voxels to the brightest.
_CLOSING_RADIUS = 0.1  # Bridges the skull and the sinuses; in head radii.


def foreground(values: Array, known: Array, grid: Grid) -> tuple[Array, bool]:
    """Find the part of a 3-D image that is not background. This strips no skull.

    Parameters
    ----------
    values : (X, Y, Z) array
        With 0 where there are no data.
    known : (X, Y, Z) boolean array
        Where there are data.

    Returns
    -------
    mask : (X, Y, Z) boolean array
        The voxels that are not 0, if the background is; otherwise the head. Holes are filled.
    was_masked : bool
        Whether the background was 0.

    Raises
    ------
    InputError
        If the image is blank or uniform.
    """
    if not known.any() or not np.ptp(values[known]):
        raise InputError("the image is blank or uniform")
    present = filled(values != 0)
    if present.mean() < _MOST_OF_THE_VIEW:
        return present, True
    darkest, brightest = np.quantile(values[known], [0.02, 0.99])
    blurred = smoothed(np.where(known, values - darkest, 0), grid.voxel_size / grid.spacing)
    head = blurred > _NOISE_LEVEL * (brightest - darkest)
    if not head.any():
        raise InputError("nothing stands out from the image's background; give a mask")
    return filled(largest_part(closed(head, grid, _CLOSING_RADIUS * grid.radius_of(head)))), False
