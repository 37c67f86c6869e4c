"""The template whose warped and sampled copies best explain the scans, by back-projection.

Scan i sees the template T as A_i T / A_i b, where A_i holds its voxels' `footprints` and b is the
template's fraction of brain. Starting from the mean, each step adds what the scans s_i leave over:

    T += b S(sum_i A_i' w_i (s_i - A_i T / A_i b)) / S(sum_i A_i' w_i)

S is a slight smoothing, and w_i is the scan's weight times each voxel's volume. Broad detail is
restored first and noise last, so the number of steps is the regularisation. Dividing by b keeps the
edge of the masks from passing for anatomy, which would draw a bright rim around the brain.
At the end, `overshoot` limits the whole change.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.image import TISSUES, Image, Reorient, scattered
from dwiatlas.fields.smoothing import smoothed
from dwiatlas.sphere.rotation import finite_strain
from dwiatlas.template.footprints import footprints, voxel_edges
from dwiatlas.template.overshoot import without_halo, without_negative_lobes
from dwiatlas.template.scan_maps import TENSOR_MAPS
from dwiatlas.template.symmetry import lateral_axis, mirror_of, symmetric_image

SHARPENED_MAPS = (*TISSUES, "b0", *TENSOR_MAPS)
"""The scalar maps that are sharpened with the template: those on the scans' own voxels."""

# The sigma of S, in scan voxels. Without it, the second step already adds more noise than detail.
_SMOOTHING = 0.35
_LEAST_BRAIN = 0.05  # A voxel that sees less of the template's brain than this is not used.
_CHANNELS_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class View:
    """The values of N voxels of one scan, and the part of the template that each voxel covers.

    Attributes
    ----------
    footprints : (N, M) sparse array
        Their weights on the M voxels of the template that hold any brain.
    volumes : (N,) array
        Their volumes, in template voxels.
    values : (N, C) array
        Their channels, reoriented into the template, and their scalar maps.
    channels : (C,) int array
        The place of each of those among the template's, since a scan may lack some.
    """

    footprints: sparse.csr_array
    volumes: Array
    values: Array
    channels: Array


Views = Callable[[], Iterable[tuple[View, float]]]
"""Yields each scan's view with its weight, in the same order on every call."""


def view_of(scan: Image, positions: Array, mean: Image, reorient: Reorient | None) -> View:
    """Place a scan's voxels in a template, without interpolating their values.

    Only its brain counts, less any lesion and missing data.

    Parameters
    ----------
    scan : Image
        On its own grid, and on the template's scale of intensity.
    positions : (X, Y, Z, 3) array
        The template's world position of each of its voxels, in mm.
    mean : Image
        The average that is to be sharpened, of which the scan is a part.
    reorient : callable or None
        The rule by which the scan was reoriented for that average; None for a scalar image.
    """
    scan, filled = scan.without_lesion(), mean.brain > 0
    used = scan.mask & (scan.known > 0)
    edges, axes = voxel_edges(positions, used), dense(scan.grid.affine[:3, :3])
    seen = footprints(positions[used], edges, mean.grid)[:, np.flatnonzero(filled)]
    volumes = np.linalg.det(edges) * np.sign(np.linalg.det(axes)) / mean.grid.voxel_size**3
    kept = (seen @ mean.brain[filled] > _LEAST_BRAIN) & (volumes > 0)
    used[used] = kept
    oriented = scan.oriented[used]
    if reorient is not None:
        oriented = reorient(oriented, axes @ np.linalg.inv(edges[kept]))
    places = {name: mean.oriented.shape[3] + n for n, name in enumerate(_map_names(mean))}
    names = [name for name in places if name in scan.scalars]
    size = min(oriented.shape[1], mean.oriented.shape[3])
    values = np.column_stack([oriented[:, :size], *(scan.scalars[name][used] for name in names)])
    channels = np.array([*range(size), *map(places.get, names)])
    return View(seen[kept], dense(volumes[kept]), dense(values), channels)


def sharpened(mean: Image, views: Views, steps: int, *, symmetric: bool = False) -> Image:
    """Restore the detail that the scans' voxels and their interpolation took from a mean.

    Parameters
    ----------
    mean : Image
        The weighted mean of the warped scans, as SH or as a scalar image.
    views : callable
        Yields (view, weight) pairs. It is called once a step, and once before them.
    steps : int
        The number of steps of back-projection.
    symmetric : bool
        Whether each scan also counts through its mirrored warp, as it then did in the mean.

    Returns
    -------
    Image
        With the mean's grid and brain, and those of its scalars that are `SHARPENED_MAPS`. No
        amplitude or map is negative, and FA is at most 1.
    """
    filled, names, size = mean.brain > 0, _map_names(mean), mean.oriented.shape[3]
    brain, scan_voxel = mean.brain[filled], _typical_voxel(views)
    start = np.column_stack([mean.oriented[filled], *(mean.scalars[n][filled] for n in names)])
    values, per_brain = start.copy(), 1 / np.maximum(brain, _LEAST_BRAIN)[:, None]
    for _ in range(steps):
        sums, weights = _back_projected(values, brain, views)
        if symmetric:
            sums, weights = _with_mirror_images(sums, weights, mean)
        values += brain[:, None] * _local_means(sums, weights, filled, _SMOOTHING * scan_voxel)
    # Order 0 is limited on its own, or a halo in fibre density could hide in the other orders.
    runs = np.unique([0, 1, *range(size, size + len(names) + 1)])[:-1]
    change, reach = (values - start) * per_brain, max(1, round(scan_voxel))
    values = start + without_halo(change, start * per_brain, filled, reach, runs) / per_brain
    scalars = {
        name: scattered(column.clip(0, brain if name == "fa" else None), filled)
        for name, column in zip(names, values[:, size:].T, strict=True)
    }
    oriented = scattered(without_negative_lobes(values[:, :size]), filled)
    sharp = replace(mean, oriented=oriented, scalars=scalars)
    # The axes along which amplitudes are constrained are not symmetric.
    return symmetric_image(sharp) if symmetric else sharp


def _map_names(mean: Image) -> list[str]:
    return [name for name in SHARPENED_MAPS if name in mean.scalars]


def _typical_voxel(views: Views) -> float:
    """Return the weighted mean of the scans' voxel sizes, in template voxels."""
    found = [(np.median(view.volumes), weight) for view, weight in views() if len(view.volumes)]
    volumes, weights = np.transpose(found)
    return float(np.average(np.cbrt(volumes), weights=weights))


def _back_projected(values: Array, brain: Array, views: Views) -> tuple[Array, Array]:
    """Sum the scans' weighted residuals in the template, and their weights: each (M, C)."""
    sums, weights = np.zeros_like(values), np.zeros_like(values)
    for view, weight in views():
        seen, voxel_weights = view.footprints, view.volumes * np.float32(weight)
        residuals = np.zeros((len(view.values), values.shape[1]), np.float32)
        predicted = (seen @ values)[:, view.channels] / (seen @ brain)[:, None]
        residuals[:, view.channels] = (view.values - predicted) * voxel_weights[:, None]
        sums += seen.T @ residuals
        has_channel = np.isin(np.arange(values.shape[1]), view.channels)
        np.add(weights, (seen.T @ voxel_weights)[:, None], out=weights, where=has_channel)
    return sums, weights


def _with_mirror_images(sums: Array, weights: Array, mean: Image) -> tuple[Array, Array]:
    """Add the mirrored scans' sums. In a symmetric template these are the sums' mirror images."""
    filled, size = mean.brain > 0, mean.oriented.shape[3]
    rows = np.cumsum(filled).reshape(filled.shape) - 1
    opposite = np.flip(rows, lateral_axis(mean.grid))[filled]
    mirrored = sums[opposite]
    if size > 1:
        half_turn = np.broadcast_to(dense(-mirror_of(mean.grid)[:3, :3]), (size, 3, 3))
        mirrored[:, :size] = mirrored[:, :size] @ finite_strain(dense(np.eye(size)), half_turn)
    return sums + mirrored, weights + weights[opposite]


def _local_means(sums: Array, weights: Array, filled: Array, sigma: float) -> Array:
    """Smooth both, and divide. The result is 0 where no scan has a voxel near."""
    means = np.zeros_like(sums)
    # A few channels at a time, since the grid's box is several times the brain.
    for first in range(0, sums.shape[1], _CHANNELS_AT_ONCE):
        part = slice(first, first + _CHANNELS_AT_ONCE)
        above, below = (smoothed(scattered(x[:, part], filled), sigma) for x in (sums, weights))
        np.divide(above[filled], below[filled], out=means[:, part], where=below[filled] > 0)
    return means
