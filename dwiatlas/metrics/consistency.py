"""Directional consistency (Geng et al. 2011), and the search for the rotation that it needs.

A single fibre fits equally well after any rotation about its axis, so a small penalty on the angle
picks the smallest of the best rotations. A damped Newton search starts from the identity and from
the best few of a coarse grid of rotations.
"""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.sphere.directions import spread_rotations, unit
from dwiatlas.sphere.harmonics import band, order_of, size_of
from dwiatlas.sphere.rotation import finite_strain, wigner

_GRID_ROTATIONS = 1500
_STARTS = 3
_NEWTON_STEPS = 12
_LONGEST_STEP = 0.5  # In radians. A longer one can leap to an equal fit, half a turn away.
_ANGLE_PENALTY = 1e-3
"""Cost per squared radian, added to the squared distance between two functions of unit norm."""
_VOXELS_AT_ONCE = 4000


def directional_consistency(first: Array, second: Array) -> Array:
    """Measure how closely two SH functions agree in orientation (Geng et al. 2011).

    This is the absolute cosine of the angle of the rotation that best aligns `first` with `second`.
    Scale and the isotropic part are ignored. Of equally good rotations, the smallest is taken.

    Parameters
    ----------
    first, second : ndarray, shape (N, C)
        SH coefficients of N voxels, of order 2 or more. If the orders differ, the lower is used.

    Returns
    -------
    ndarray, shape (N,)
        From 0 (a right angle apart) to 1 (aligned). It is 1 where either function is isotropic.

    Examples
    --------
    A fibre along z, against itself and against a fibre 60 degrees away:

    >>> along_z = [1, 0, 0, 1, 0, 0]
    >>> tilted = [1, 0, 0, -0.125, -0.75, 0.65]
    >>> found = directional_consistency(np.array([along_z, along_z]), np.array([along_z, tilted]))
    >>> found.round(2).tolist()
    [1.0, 0.5]
    """
    size = size_of(order_of(min(first.shape[1], second.shape[1])))
    chunks = np.array_split(np.arange(len(first)), 1 + len(first) // _VOXELS_AT_ONCE)
    # Order 0 is the same under any rotation, so it is zeroed before normalising.
    anisotropic = [dense(unit(part[:, :size] * (np.arange(size) > 0))) for part in (first, second)]
    angles = [_aligning_angles(anisotropic[0][rows], anisotropic[1][rows]) for rows in chunks]
    return np.abs(np.cos(np.concatenate(angles)))


def _aligning_angles(first: Array, second: Array) -> Array:
    """Return the angle in radians, (N,), that best aligns functions (N, C) of unit norm."""
    order = order_of(first.shape[1])
    grid, matrices, generators = _search_tables(order)
    bands = [band(n) for n in range(2, order + 1, 2)]
    # |D f - g|^2 is a constant less 2 g'D f, so one matrix product scores the whole grid.
    outer = [
        (second[:, columns, None] * first[:, None, columns]).reshape(len(first), -1)
        for columns in bands
    ]
    costs = dense(_ANGLE_PENALTY * grid.magnitude() ** 2) - 2 * np.hstack(outer) @ matrices.T
    best = grid[np.argpartition(costs, _STARTS)[:, :_STARTS].T.ravel()]
    rotations = Rotation.concatenate([Rotation.identity(len(first)), best])
    first, second = (np.tile(part, (1 + _STARTS, 1)) for part in (first, second))

    def rotate_and_score(rotations: Rotation) -> tuple[Array, Array]:
        rotated = finite_strain(first, dense(rotations.inv().as_matrix()))
        return rotated, squared_lengths(
            rotated - second
        ) + _ANGLE_PENALTY * rotations.magnitude() ** 2

    rotated, cost = rotate_and_score(rotations)
    damping = np.full(len(first), 0.01)
    for _ in range(_NEWTON_STEPS):
        slopes, targets = (
            (part @ generators).reshape(len(first), 3, -1) for part in (rotated, second)
        )
        # The exact Hessian with its eigenvalues made positive: Gauss-Newton's is poor in noise.
        hessian = slopes @ targets.transpose(0, 2, 1)
        values, vectors = np.linalg.eigh((hessian + hessian.transpose(0, 2, 1)) / 2)
        gradient = (
            np.einsum("nkc,nc->nk", slopes, rotated - second)
            + _ANGLE_PENALTY * rotations.as_rotvec()
        )
        along = np.einsum("nki,nk->ni", vectors, gradient)
        step = np.einsum(
            "nki,ni->nk", vectors, along / (np.abs(values) + _ANGLE_PENALTY + damping[:, None])
        )
        step /= np.maximum(np.linalg.norm(step, axis=1, keepdims=True) / _LONGEST_STEP, 1)
        trial = Rotation.from_rotvec(-step) * rotations
        new_rotated, new_cost = rotate_and_score(trial)
        better = new_cost < cost
        rotations = Rotation.from_quat(
            np.where(better[:, None], trial.as_quat(), rotations.as_quat())
        )
        rotated[better], cost[better] = new_rotated[better], new_cost[better]
        damping *= np.where(better, 0.3, 8)
    winners = cost.reshape(1 + _STARTS, -1).argmin(axis=0)
    return np.take_along_axis(rotations.magnitude().reshape(1 + _STARTS, -1), winners[None], 0)[0]


@cache
def _search_tables(order: int) -> tuple[Rotation, Array, Array]:
    """Return the grid of rotations, their Wigner matrices and the generators of rotation.

    Each Wigner matrix is one row, which holds its diagonal blocks of order 2 and up. The generators
    about x, y and z are transposed and stand side by side, (C, 3 C).
    """
    grid, size = Rotation.from_matrix(spread_rotations(_GRID_ROTATIONS)), size_of(order)
    inverses = dense(np.repeat(grid.inv().as_matrix(), size, axis=0))
    columns = finite_strain(dense(np.tile(np.eye(size), (_GRID_ROTATIONS, 1))), inverses)
    whole = columns.reshape(_GRID_ROTATIONS, size, size).transpose(0, 2, 1)
    blocks = [
        whole[:, band(n), band(n)].reshape(_GRID_ROTATIONS, -1) for n in range(2, order + 1, 2)
    ]
    small_rotations = [
        wigner(rotation, order) for rotation in Rotation.from_rotvec(1e-4 * np.eye(3)).as_matrix()
    ]
    return (
        grid,
        dense(np.hstack(blocks)),
        dense(np.hstack([(d.T - d) / 2e-4 for d in small_rotations])),
    )
