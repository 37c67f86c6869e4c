"""A penalty on change of shape, in the spirit of Lange et al. (2020).

A penalty on volume alone lets a warp follow noise by shearing, which turns fibres at random. This
one is W = log(t^3 / j^2) / 4 at each voxel, where t = trace(J'J) / 3 and j = det(J). It is 0 for
any rotation and any uniform scaling.
"""

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.compute.jit import kernel
from dwiatlas.compute.threads import parallel_for
from dwiatlas.compute.vectors import dot, rows_of, transposed
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.jacobian import jacobian_at

_GRAIN = 4  # Planes.


def add_shape_force(force: Array, field: Array, grid: Grid, weight: float) -> None:
    """Add the direction in which a small displacement, composed with the warp, lowers the penalty.

    `force` is as `forces` returns it, and `field` is the displacement, (X, Y, Z, 3) in mm.
    """
    stress = np.empty((*grid.shape, 3, 3), np.float32)
    parallel_for(_stress, len(field), dense(field), dense(grid.to_voxels), stress, grain=_GRAIN)
    per_voxel = dense(weight * grid.to_voxels * grid.voxel_size)
    parallel_for(_add_divergence, len(field), stress, per_voxel, force, grain=_GRAIN)


@kernel
def _stress(start: int, stop: int, field: Array, to_voxels: Array, out: Array) -> None:
    """Write J' dW/dJ = (J'J / t - I) / 2 to `out`, (X, Y, Z, 3, 3)."""
    half = np.float32(0.5)
    for i in range(start, stop):
        for j in range(out.shape[1]):
            for k in range(out.shape[2]):
                a, b, c = transposed(jacobian_at(field, rows_of(to_voxels), i, j, k))
                scale = np.float32(1.5) / (dot(a, a) + dot(b, b) + dot(c, c))
                out[i, j, k, 0, 0] = scale * dot(a, a) - half
                out[i, j, k, 1, 1] = scale * dot(b, b) - half
                out[i, j, k, 2, 2] = scale * dot(c, c) - half
                out[i, j, k, 0, 1] = out[i, j, k, 1, 0] = scale * dot(a, b)
                out[i, j, k, 0, 2] = out[i, j, k, 2, 0] = scale * dot(a, c)
                out[i, j, k, 1, 2] = out[i, j, k, 2, 1] = scale * dot(b, c)


@kernel
def _add_divergence(start: int, stop: int, stress: Array, to_voxels: Array, out: Array) -> None:
    """Add the stress's divergence to `out`, (X, Y, Z, 3), by central differences off the faces."""
    nx, ny, nz, _ = out.shape
    for i in range(max(start, 1), min(stop, nx - 1)):
        for j in range(1, ny - 1):
            for k in range(1, nz - 1):
                for row in range(3):
                    total = np.float32(0)
                    for n in range(3):
                        along = (
                            stress[i + 1, j, k, row, n] - stress[i - 1, j, k, row, n],
                            stress[i, j + 1, k, row, n] - stress[i, j - 1, k, row, n],
                            stress[i, j, k + 1, row, n] - stress[i, j, k - 1, row, n],
                        )
                        total += dot(along, (to_voxels[0, n], to_voxels[1, n], to_voxels[2, n]))
                    out[i, j, k, row] += np.float32(0.5) * total
