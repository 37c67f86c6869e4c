"""The kernels of one iteration of the scalar demons: resampling, the force and the step."""

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.compute.jit import helper, kernel
from dwiatlas.compute.lanes import lane
from dwiatlas.compute.threads import parallel_for
from dwiatlas.compute.vectors import Vector, blend, dot, rows_of, times, transposed
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.interpolation import gather3, locate
from dwiatlas.fields.warp import Warp

_GRAIN = 4  # Planes.


def pulled_back(moving: Array, grid: Grid, warp: Warp, region: Array) -> tuple[Array, Array]:
    """Resample a moving image trilinearly through a warp.

    Parameters
    ----------
    moving : (I, J, K, 3) float32 array
        On `grid`: the values, 1 where they are data, and a channel that only pads the vector.
    region : (X, Y, Z) float32 array
        The weights of the fixed voxels, on the warp's grid.

    Returns
    -------
    values, weights : (X, Y, Z) arrays
        The weights are those of `region`, and fade to 0 towards the moving image's missing data.
    """
    to_moving = grid.to_voxels @ warp.affine
    frames = dense([to_moving, to_moving @ warp.grid.affine])
    values, weights = np.empty_like(region), np.empty_like(region)
    arguments = moving, dense(warp.displacement()), frames, region, values, weights
    parallel_for(_pull, len(region), *arguments, grain=_GRAIN)
    return values, weights


def forces(fixed: Array, moving: Array, slopes: Array, pressure: Array, grid: Grid) -> Array:
    """Compute the direction in which a small displacement, composed with the warp, lowers the cost.

    Moving one image forward is moving the other back, so the force is the mean of the two:
    (dE/df grad f - dE/dm grad m) / 2 + grad(pressure). Either alone would also shrink the regions
    that match badly.

    Parameters
    ----------
    fixed, moving, pressure : (X, Y, Z) float32 arrays
        The two images on `grid`, and a penalty's derivative by the logarithm of the Jacobian.
    slopes : (X, Y, Z, 2) array
        dE/df and dE/dm, from `correlation_cost`.

    Returns
    -------
    (X, Y, Z, 3) array
        Along the world axes, per `grid.voxel_size`; 0 on the grid's faces.
    """
    out = np.zeros((*grid.shape, 3), np.float32)
    to_voxels = dense(grid.to_voxels * grid.voxel_size)
    parallel_for(_force, len(out), fixed, moving, slopes, pressure, to_voxels, out, grain=_GRAIN)
    return out


def accelerate(velocity: Array, force: Array, gain: float, momentum: float, longest: float) -> None:
    """Update v <- momentum v + gain force in place, and shorten each vector to `longest`."""
    constants = dense([gain, momentum, longest])
    parallel_for(_accelerate, len(force), force, *constants, velocity, grain=_GRAIN)


@kernel
def _pull(
    start: int,
    stop: int,
    moving: Array,
    field: Array,
    frames: Array,
    region: Array,
    values: Array,
    weights: Array,
) -> None:
    """Write m(p) to `values`, and region (2 known(p) - 1) or 0 to `weights`, both (X, Y, Z).

    p is the warped position of each fixed voxel, for `field`, (X, Y, Z, 3) in mm. `frames`, (2, 4,
    4), holds the matrices to moving voxels from the fixed world and from fixed voxels.
    `pulled_back` describes `moving` and `region`.
    """
    from_shift, from_index = rows_of(frames[0]), rows_of(frames[1])
    for i in range(start, stop):
        for j in range(region.shape[1]):
            for k in range(region.shape[2]):
                base = times(from_index, (np.float32(i), np.float32(j), np.float32(k)))
                shift = times(from_shift, (field[i, j, k, 0], field[i, j, k, 1], field[i, j, k, 2]))
                x = base[0] + shift[0] + frames[1, 0, 3]
                y = base[1] + shift[1] + frames[1, 1, 3]
                z = base[2] + shift[2] + frames[1, 2, 3]
                found = gather3(moving, locate(moving.shape, x, y, z), 0)[0]
                values[i, j, k] = lane(found, 0)
                known = np.float32(2) * lane(found, 1) - np.float32(1)
                weights[i, j, k] = region[i, j, k] * known if known > 1e-3 else 0


@helper
def _differences(volume: Array, i: int, j: int, k: int) -> Vector:
    """Compute twice the central differences along the three axes."""
    return (
        volume[i + 1, j, k] - volume[i - 1, j, k],
        volume[i, j + 1, k] - volume[i, j - 1, k],
        volume[i, j, k + 1] - volume[i, j, k - 1],
    )


@kernel
def _force(
    start: int,
    stop: int,
    fixed: Array,
    moving: Array,
    slopes: Array,
    pressure: Array,
    to_voxels: Array,
    out: Array,
) -> None:
    """Write (dE/df grad f - dE/dm grad m) / 2 + grad(pressure) to `out`, (X, Y, Z, 3).

    The gradients are central differences, so the grid's faces are left as they are. `to_voxels` is
    the grid's matrix times its voxel size, which gives the force in world axes, per voxel size.
    `forces` describes the other arguments.
    """
    chain, (nx, ny, nz) = transposed(rows_of(to_voxels)), fixed.shape
    quarter = np.float32(0.25)
    for i in range(max(start, 1), min(stop, nx - 1)):
        for j in range(1, ny - 1):
            for k in range(1, nz - 1):
                force = blend(
                    _differences(fixed, i, j, k), quarter * slopes[i, j, k, 0],
                    _differences(moving, i, j, k), -quarter * slopes[i, j, k, 1],
                )  # fmt: skip
                force = blend(
                    force, np.float32(1), _differences(pressure, i, j, k), np.float32(0.5)
                )
                out[i, j, k, 0], out[i, j, k, 1], out[i, j, k, 2] = times(chain, force)


@kernel
def _accelerate(
    start: int, stop: int, force: Array, gain: float, momentum: float, longest: float, out: Array
) -> None:
    """Update v <- momentum v + gain force, and shorten each vector to at most `longest` mm.

    v is `out`, in mm. It and `force` are (X, Y, Z, 3).
    """
    for i in range(start, stop):
        for j in range(out.shape[1]):
            for k in range(out.shape[2]):
                last = out[i, j, k, 0], out[i, j, k, 1], out[i, j, k, 2]
                push = force[i, j, k, 0], force[i, j, k, 1], force[i, j, k, 2]
                step = blend(last, momentum, push, gain)
                scale = longest / max(np.sqrt(dot(step, step)), longest)
                out[i, j, k, 0], out[i, j, k, 1] = step[0] * scale, step[1] * scale
                out[i, j, k, 2] = step[2] * scale
