"""The part of a template that each voxel of a scan averages: its footprint.

A voxel is a box, which the warp carries into the template as a parallelepiped. The template's own
voxels are boxes too, and reading it trilinearly already averages over one of them. So an edge of
length H, in template voxels, is shortened to sqrt(H^2 - 1). A scan on the template's own grid then
sees each voxel alone, and a coarser scan sees the template with the blur that it lacks.
"""

from itertools import product

import numpy as np
from scipy import sparse

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid, moved

_ENTRIES_AT_ONCE = 2_000_000
_CORNERS = np.array(list(product((0, 1), repeat=3)))


def voxel_edges(positions: Array, mask: Array) -> Array:
    """Find the edges of a scan's voxels in the template, by central differences.

    Parameters
    ----------
    positions : (X, Y, Z, 3) array
        The template's world position of each voxel of the scan, in mm.
    mask : (X, Y, Z) bool array
        The N voxels that are wanted.

    Returns
    -------
    (N, 3, 3) array
        Entry [n, i, a] is the world component i of the edge along the scan's axis a, in mm.
    """
    return dense(np.stack([np.gradient(positions, axis=axis)[mask] for axis in range(3)], -1))


def footprints(centres: Array, edges: Array, grid: Grid) -> sparse.csr_array:
    """Build the matrix that takes a template's voxels to those of a scan.

    Parameters
    ----------
    centres : (N, 3) array
        The centres of the scan's voxels in the template, in world mm.
    edges : (N, 3, 3) array
        From `voxel_edges`.
    grid : Grid
        The template's grid.

    Returns
    -------
    (N, voxels of `grid`) sparse array
        No weight is negative. A row sums to 1, less the part of its box that is off the grid.

    Examples
    --------
    A voxel that is three times as long as the template's, along x:

    >>> grid = Grid((5, 1, 1), np.eye(4))
    >>> row = footprints(np.array([[2, 0, 0]]), np.diag([3, 1, 1])[None], grid).toarray()
    >>> row.astype(float).round(2).tolist()
    [[0.03, 0.25, 0.44, 0.25, 0.03]]
    """
    centres, edges = moved(grid.to_voxels, centres), dense(grid.to_voxels[:3, :3] @ edges)
    lengths = np.linalg.norm(edges, axis=1)
    shortened = np.sqrt(np.maximum(lengths**2 - 1, 0))
    edges *= (shortened / np.maximum(lengths, 1))[:, None]
    offsets, weights = _quadrature(np.quantile(shortened, 0.9, axis=0))
    step = max(1, _ENTRIES_AT_ONCE // (len(weights) * len(_CORNERS)))
    parts = [
        _trilinear_rows(
            centres[at : at + step, :, None] + edges[at : at + step] @ offsets, weights, grid
        )
        for at in range(0, len(centres), step)
    ]
    return sparse.vstack(parts, format="csr")


def _quadrature(lengths: Array) -> tuple[Array, Array]:
    """Return Gauss-Legendre points, (3, S), in the unit box, and their weights, (S,).

    `lengths` is the box's edges in template voxels. The points lie about one such voxel apart.
    """
    counts = [max(2, round(length)) if length > 0.1 else 1 for length in lengths]
    points, weights = zip(*map(np.polynomial.legendre.leggauss, counts), strict=True)
    return dense(list(product(*points))).T / 2, dense(list(product(*weights))).prod(axis=1) / 8


def _trilinear_rows(points: Array, weights: Array, grid: Grid) -> sparse.csr_array:
    """Build a matrix whose rows average a volume over S points each, (N, 3, S) in voxels.

    Each point is interpolated trilinearly, and counts by its entry of `weights`, (S,).
    """
    below = np.floor(points)
    fractions = points - below
    values, columns = weights[None, None], np.zeros((1, 1, 1), np.int32)
    for axis, size in enumerate(grid.shape):
        index = below[:, None, axis].astype(np.int32) + _CORNERS[:, axis, None].astype(np.int32)
        fraction = fractions[:, None, axis]
        values = values * np.where(_CORNERS[:, axis, None], fraction, 1 - fraction)
        values *= (index >= 0) & (index < size)
        columns = columns * size + index.clip(0, size - 1)
    starts = np.arange(len(points) + 1, dtype=np.int32) * values[0].size
    rows = sparse.csr_array(
        (values.ravel(), columns.ravel(), starts), shape=(len(points), np.prod(grid.shape))
    )
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows
