"""Telling a skull-stripped brain from a whole head whose background was set to zero."""

import numpy as np
from scipy import ndimage

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.morphology import closed, filled
from dwiatlas.fields.volume import Volume

HAS_SKULL = "it seems to have its skull, since a dark layer lies over its brain"
"""What an error says of an image for which `has_dark_shell` holds."""

HEAD_OVER_BRAIN = 1.6
"""A head has over twice its brain's volume. MNI152's brain has 1.5 times a usual adult's."""

_VOXELS_PER_RADIUS = 45
_CLOSING = 0.1  # In radii. A threshold that blanks the air also blanks the skull.
_DEPTHS = np.linspace(0, 0.3, 13)  # In radii of the mask. The brain begins at about 0.2.
# A layer is dark below this fraction of the layers on both sides. Real T1 heads give 0.4 to 0.7,
# and brains of any contrast over 0.9.
_DARK = 0.8
# In a b=0 image the scalp is dark too: real heads give under 0.4 of their cortex.
_DARK_SCALP, _SCALP_LAYERS, _CORTEX_LAYERS = 0.45, (1, 2, 3, 4), (7, 8)
_HIGHEST_FA = 1.25  # A tensor with a negative eigenvalue gives up to the root of 1.5.


def has_dark_shell(values: Array, mask: Array, grid: Grid) -> bool:
    """Tell whether a dark layer lies between the mask's surface and the brain, as the skull does.

    Parameters
    ----------
    values : (X, Y, Z) array
    mask : (X, Y, Z) boolean array
        The head or the brain.
    """
    radius = grid.radius_of(mask)
    steps = np.maximum(radius / _VOXELS_PER_RADIUS / grid.spacing, 1)
    coarse = grid.boxed(mask, 2 * int(steps.max()) + 1).coarsened(steps)
    sampled, within = (
        Volume(grid, dense(each)).at(coarse.positions(), coarse.voxel_size)
        for each in (values, mask)
    )
    whole = filled(closed(within > 0.5, coarse, _CLOSING * radius))
    if not whole.any():
        return False
    depths = ndimage.distance_transform_edt(whole, coarse.spacing) / coarse.radius_of(whole)
    layers = np.digitize(depths, _DEPTHS, right=True)
    medians = {n: np.median(sampled[layers == n]) for n in np.unique(layers).tolist() if n}
    profile = np.array(list(medians.values()))
    if profile.min() < 0:  # In z-scores, say, nothing is dark by a ratio.
        profile -= np.quantile(sampled[whole], 0.005)
    above, below = np.maximum.accumulate(profile), np.maximum.accumulate(profile[::-1])[::-1]
    if (profile < _DARK * np.minimum(above, below)).any():
        return True
    scalp, cortex = (profile[np.isin(list(medians), n)] for n in (_SCALP_LAYERS, _CORTEX_LAYERS))
    # One layer alone is dark in any brain of coarse voxels, from partial volume.
    if scalp.size < 2 or not cortex.size or min(medians.values()) < 0 or may_be_fa(values):
        return False
    return bool(scalp.max() < _DARK_SCALP * cortex.min() and cortex.min() > _DARK * profile[-1])


def may_be_fa(values: Array) -> bool:
    """Tell whether an image has the range of FA, in which a bright rim can pass for a scalp."""
    return bool(values.min() >= 0 and values.max() <= _HIGHEST_FA)
