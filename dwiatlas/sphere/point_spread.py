"""Reorientation by the full Jacobian, with apodised point-spread functions (Raffelt et al. 2012).

A function is written as a sum of point-spread functions on fixed axes; each axis follows the warp,
and the sum is formed again. The integral over the sphere is kept.
"""

from functools import cache

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.compute.jit import helper, kernel
from dwiatlas.compute.lanes import Lanes, away_from_zero, fill8, load8, sqrt, store
from dwiatlas.compute.threads import parallel_for
from dwiatlas.compute.vectors import Matrix, Vector, cofactors, dot, times, transposed
from dwiatlas.sphere.blocks import from_blocks, matrix_at, to_blocks
from dwiatlas.sphere.directions import hemisphere
from dwiatlas.sphere.harmonics import basis, order_of, orders

# The gain of each even order in MRtrix3's apodised point-spread function, by the highest order.
_APODISATION = {
    2: (1.0, 0.41939279),
    4: (1.0, 0.63608543, 0.18487087),
    6: (1.0, 0.75490341, 0.37126442, 0.09614699),
    8: (1.0, 0.82384816, 0.51261696, 0.22440563, 0.05593079),
    10: (1.0, 0.86725945, 0.61519436, 0.34570667, 0.14300355, 0.03548062),
    12: (1.0, 0.89737759, 0.69278503, 0.45249879, 0.24169922, 0.09826171, 0.02502481),
}
# The number of point-spread functions, by the highest order. `_moments` takes them in pairs.
_AXES = {2: 100, 4: 150, 6: 300, 8: 300, 10: 400, 12: 500}
HIGHEST_ORDER = max(_AXES)


def reorient_fods(coefficients: Array, jacobians: Array, *, modulate: bool = False) -> Array:
    """Reorient FODs, so that a fibre along d comes to lie along inv(J) d.

    Parameters
    ----------
    coefficients : ndarray, shape (N, C)
        SH coefficients, of an order from 2 to `HIGHEST_ORDER`.
    jacobians : ndarray, shape (N, 3, 3)
        The pull-back's Jacobian J at each voxel.
    modulate : bool
        Also scale each fibre by the change of its cross-section, det(J) |inv(J) d|.

    Returns
    -------
    ndarray, shape (N, C)
    """
    count, size = coefficients.shape
    if count > size and not jacobians.strides[0]:
        # One Jacobian, broadcast: the rule is linear, so a matrix does it.
        return dense(coefficients) @ reorient_fods(
            np.eye(size), jacobians[:size], modulate=modulate
        )
    order = order_of(size)
    axes, to_weights, from_moments = _matrices(order)
    blocks = to_blocks(coefficients)
    parallel_for(
        _moments,
        len(blocks),
        blocks,
        to_blocks(jacobians),
        order,
        axes,
        to_weights,
        modulate,
        grain=64,
    )
    return from_blocks(blocks, len(coefficients)) @ from_moments


def reorient_odfs(coefficients: Array, jacobians: Array) -> Array:
    """Reorient diffusion ODFs (N, C) as `reorient_fods` does, but for their isotropic part.

    An ODF's minimum is isotropic diffusion, which must stay isotropic under shear.
    """
    on_sphere = dense(basis(hemisphere(300), order_of(coefficients.shape[1])).T)
    chunks = np.array_split(coefficients, 1 + len(coefficients) // 4096)
    minima = np.concatenate([(chunk @ on_sphere).min(axis=1) for chunk in chunks])
    isotropic = np.zeros_like(coefficients)
    isotropic[:, 0] = np.maximum(minima, 0) * np.sqrt(4 * np.pi)
    return reorient_fods(coefficients - isotropic, jacobians) + isotropic


@cache
def _matrices(order: int) -> tuple[Array, Array, Array]:
    """Return the matrices that `reorient_fods` needs at one order.

    They are the axes (axes, 3), the map from coefficients to the axes' weights (axes, C), and the
    map from moments back to coefficients (C, C).
    """
    axes = hemisphere(_AXES[order])
    point_spreads = basis(axes, order) * np.array(_APODISATION[order])[orders(order) // 2]
    # On the sphere, monomials of degree `order` span the same functions, and are cheaper to form.
    powers = [(i, j, order - i - j) for i in range(order + 1) for j in range(order + 1 - i)]
    monomials = np.prod(axes[:, None] ** np.array(powers), axis=-1)
    return (
        dense(axes),
        dense(np.linalg.pinv(point_spreads.T)),
        dense(np.linalg.pinv(monomials) @ point_spreads),
    )


@helper
def _followed(adjugate: Matrix, axes: Array, axis: int) -> tuple[Vector, Lanes]:
    """Return adj(J) axes[axis] at unit length, and the factor that brought it there."""
    turned = times(adjugate, (axes[axis, 0], axes[axis, 1], axes[axis, 2]))
    scale = 1 / away_from_zero(sqrt(dot(turned, turned)), 1e-15)
    return (turned[0] * scale, turned[1] * scale, turned[2] * scale), scale


@kernel
def _moments(
    start: int,
    stop: int,
    blocks: Array,
    jacobians: Array,
    order: int,
    axes: Array,
    to_weights: Array,
    modulate: bool,
) -> None:
    """Replace each voxel's coefficients f by the moments of its reoriented axes.

    The moments are sum_a w_a x_a^i y_a^j z_a^k for i + j + k = order, where w = to_weights f and
    (x_a, y_a, z_a) is inv(J) axes[a] at unit length. `blocks` is (blocks, C, 8) and `jacobians` is
    (blocks, 9, 8).
    """
    size = blocks.shape[1]
    sums, powers = np.empty((size, 8), np.float32), np.empty((order + 1, 16), np.float32)
    for block in range(start, stop):
        at = block * size * 8
        adjugate = transposed(cofactors(matrix_at(jacobians, block * 72)))
        for row in range(size):
            store(sums, 8 * row, fill8(0))
        # Two axes, a and b, at once: neither waits for the other, and they share each load.
        for axis in range(0, len(axes), 2):
            weight_a = weight_b = fill8(0)
            for row in range(size):
                weight_a += load8(blocks, at + 8 * row) * to_weights[axis, row]
                weight_b += load8(blocks, at + 8 * row) * to_weights[axis + 1, row]
            a, scale_a = _followed(adjugate, axes, axis)
            b, scale_b = _followed(adjugate, axes, axis + 1)
            if modulate:
                # |adj(J) d| is det(J) |inv(J) d|, the change of cross-section.
                weight_a, weight_b = weight_a / scale_a, weight_b / scale_b
            power_a = power_b = fill8(1)
            for k in range(order + 1):
                store(powers, 16 * k, power_a)
                store(powers, 16 * k + 8, power_b)
                power_a, power_b = power_a * a[2], power_b * b[2]
            row = 0
            for i in range(order + 1):
                term_a, term_b = weight_a, weight_b
                for k in range(order - i, -1, -1):
                    moment = load8(sums, 8 * row) + term_a * load8(powers, 16 * k)
                    store(sums, 8 * row, moment + term_b * load8(powers, 16 * k + 8))
                    term_a, term_b = term_a * a[1], term_b * b[1]
                    row += 1
                weight_a, weight_b = weight_a * a[0], weight_b * b[0]
        for row in range(size):
            store(blocks, at + 8 * row, load8(sums, 8 * row))
