"""Which voxels of a scan are brain, and which are missing data.

Outside its brain a scan counts as zero, which is what aligns the brain's edge. So brain that was
not acquired, or that a mask leaves out, must be marked as missing, or it would count as zero too.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull, QhullError

from dwiatlas.compute.arrays import Array
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.morphology import dilated, eroded, filled

_LEAST_CUT = 0.1  # The area of a cut, over that of a section through the middle of the brain.
# The outermost layer of a rounded surface has a third of the area of the third; a cut has more.
_FLATNESS = 0.55
_TRIED_FACETS = 12
_MASK_SLACK = 0.06  # How far a sound mask may reach beyond the estimated one, in brain radii.
_MOST_EXCESS = 0.04  # The dark volume allowed beyond that slack, as a fraction of the brain's.
_DARK = 0.5  # What is dimmer than this fraction of the brain is not brain.
_THICK = 0.08  # In brain radii. A gap thinner than twice this is only a difference at the edge.


def beyond_cuts(blank: Array, brain: Array, grid: Grid) -> Array:
    """Find where a brain ends flat against zeros, as when a small field of view was padded.

    Parameters
    ----------
    blank : ndarray of bool, shape (X, Y, Z)
        The voxels that are zero in every volume. They may include a skull-stripped background.
    brain : ndarray of bool, shape (X, Y, Z)
        The brain that has signal.
    grid : Grid

    Returns
    -------
    ndarray of bool, shape (X, Y, Z)
        The blank voxels beyond any such plane, at whatever angle it lies.
    """
    missing = np.zeros_like(blank)
    if not blank.any():
        return missing
    touching = ndimage.binary_dilation(blank)[brain]
    least_area = _LEAST_CUT * np.pi * grid.radius_of(brain) ** 2
    if touching.sum() * grid.spacing.max() ** 2 < least_area:
        return missing
    points = grid.positions_of(brain)
    for normal, offset in _largest_facets(
        grid.positions_of(brain & ~ndimage.binary_erosion(brain))
    ):
        layer_mm = np.abs(normal @ grid.affine[:3, :3]).max()
        layers = np.floor(0.01 - (points @ normal + offset) / layer_mm)
        face, third = np.count_nonzero(touching & (layers <= 0)), np.count_nonzero(layers == 2)
        if face > _FLATNESS * third and face * grid.voxel_size**3 / layer_mm > least_area:
            missing[blank] |= grid.positions_of(blank) @ normal + offset > 0.01 * layer_mm
    return missing


def lost_slices(present: Array) -> Array:
    """Mask the empty slices of a mask, along any axis, that lie between two large ones."""
    lost = np.zeros_like(present)
    for axis in range(3):
        areas = np.moveaxis(present, axis, 0).sum(axis=(1, 2))
        large = np.flatnonzero(areas >= _LEAST_CUT * areas.max())
        np.moveaxis(lost, axis, 0)[large[0] + np.flatnonzero(areas[large[0] : large[-1]] == 0)] = (
            True
        )
    return lost


def gaps_within(blank: Array, mask: Array) -> Array:
    """Mask the blank voxels inside a brain, but not those that are only its skull-stripped rim."""
    if not (gaps := blank & mask).any():
        return gaps
    deep = gaps & ndimage.binary_erosion(mask, iterations=2, border_value=1)
    return gaps & ndimage.binary_dilation(deep, iterations=3)


def is_too_wide(given: Array, found: Array, brightness: Array, grid: Grid) -> bool:
    """Tell whether a mask holds much that is clearly not brain.

    Parameters
    ----------
    given, found : ndarray of bool, shape (X, Y, Z)
        The user's mask, and the estimated one. Where the user's reaches further over bright tissue,
        it is the estimate that is wrong.
    brightness : ndarray, shape (X, Y, Z)
        An image in which only the brain is bright.
    grid : Grid
    """
    if not (both := given & found).any():
        return False
    slack = max(_MASK_SLACK * grid.radius_of(found), 1.01 * grid.voxel_size)
    excess = brightness[given & ~dilated(found, grid, slack)]
    dark = np.count_nonzero(excess < _DARK * np.median(brightness[both]))
    return bool(dark > _MOST_EXCESS * found.sum() and dark > len(excess) / 2)


def left_out_by(given: Array, found: Array | None, grid: Grid) -> Array:
    """Mask the brain that a user's mask leaves out: its holes, and any thick part of `found`."""
    holes = filled(given) & ~given
    if found is None:
        return holes
    omitted = found & ~given
    radius = max(_THICK * grid.radius_of(found), 1.01 * grid.voxel_size)
    thick = dilated(eroded(omitted, grid, radius), grid, radius + 2 * grid.voxel_size)
    return holes | (thick & omitted)


def _largest_facets(points: Array) -> list[tuple[Array, float]]:
    """Return the convex hull's largest faces, as the outward n and the d of n.x + d = 0."""
    try:
        hull = ConvexHull(points)
    except QhullError:  # The points lie in one plane.
        return []
    first, second, third = points[hull.simplices].transpose(1, 0, 2)
    areas = np.linalg.norm(np.cross(second - first, third - first), axis=1)
    largest = hull.equations[np.argsort(-areas, kind="stable")[:_TRIED_FACETS]]
    return [(plane[:3], float(plane[3])) for plane in largest]
