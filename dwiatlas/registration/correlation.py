"""The local correlation of two scalar images on one grid, and its derivatives."""

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.compute.jit import kernel
from dwiatlas.compute.threads import parallel_for
from dwiatlas.fields.smoothing import smoothed

VARIANCE_FLOOR = 1e-3
"""Added to each local variance, so that a window of noise alone counts for little."""

_GRAIN = 4  # Planes.


def correlation_cost(
    fixed: Array, moving: Array, weights: Array, sigma: Array, floor: float = VARIANCE_FLOOR
) -> tuple[float, Array]:
    """Compute the cost -sum(w r) and its derivatives, where r is the local correlation.

    At each voxel, w is its weight, and r is Pearson's correlation in a Gaussian window around it.
    The cost ignores the images' gains, offsets and bias fields. The derivatives are exact: they
    count every window that a voxel lies in, and not only its own.

    Parameters
    ----------
    fixed, moving : (X, Y, Z) float32 arrays
        Scaled to run from about 0 to about 1.
    weights : (X, Y, Z) float32 array
        Each voxel's weight, in its own term and in every window. It must be 0 on the grid's faces.
    sigma : (3,) array
        The width of the Gaussian window along each axis, in voxels.
    floor : float
        As `VARIANCE_FLOOR`.

    Returns
    -------
    cost : float
    slopes : (X, Y, Z, 2) array
        Its derivatives by each voxel of `fixed` and of `moving`.
    """
    images, planes = (fixed, moving, weights), len(fixed)
    terms = np.empty((*fixed.shape, 6), np.float32)
    parallel_for(_products, planes, *images, terms, grain=_GRAIN)
    moments, costs = smoothed(terms, sigma), np.empty_like(fixed)
    terms = terms.reshape(-1)[: 5 * fixed.size].reshape(*fixed.shape, 5)
    parallel_for(
        _correlate, planes, moments, weights, np.float32(floor), terms, costs, grain=_GRAIN
    )
    del moments
    # With nothing on the faces, the window is its own adjoint.
    slopes = np.empty((*fixed.shape, 2), np.float32)
    parallel_for(_collect, planes, *images, smoothed(terms, sigma), slopes, grain=_GRAIN)
    return float(costs.sum(dtype=float)), slopes


@kernel
def _products(
    start: int, stop: int, fixed: Array, moving: Array, weights: Array, out: Array
) -> None:
    """Write w (1, f, m, f^2, m^2, f m) to `out`, (X, Y, Z, 6)."""
    for i in range(start, stop):
        for j in range(out.shape[1]):
            for k in range(out.shape[2]):
                f, m, w = fixed[i, j, k], moving[i, j, k], weights[i, j, k]
                out[i, j, k, 0], out[i, j, k, 1], out[i, j, k, 2] = w, w * f, w * m
                out[i, j, k, 3], out[i, j, k, 4], out[i, j, k, 5] = w * f * f, w * m * m, w * f * m


@kernel
def _correlate(
    start: int, stop: int, moments: Array, weights: Array, floor: float, out: Array, costs: Array
) -> None:
    """Write each voxel's cost -w r and its derivatives, given the smoothed `_products`.

    r = cov(f, m) / sqrt((var f + floor) (var m + floor)). `out`, (X, Y, Z, 5), gets a, b, c, d, e:
    a window's cost changes by a m + b f + d with a voxel's f, and by a f + c m + e with its m,
    times that voxel's weight in the window.
    """
    zero = np.float32(0)
    for i in range(start, stop):
        for j in range(out.shape[1]):
            for k in range(out.shape[2]):
                weight = weights[i, j, k]
                cost = a = b = c = d = e = zero
                if weight > 0:
                    per = np.float32(1) / moments[i, j, k, 0]
                    f, m = moments[i, j, k, 1] * per, moments[i, j, k, 2] * per
                    var_f = max(moments[i, j, k, 3] * per - f * f, zero) + floor
                    var_m = max(moments[i, j, k, 4] * per - m * m, zero) + floor
                    scale = -weight / np.sqrt(var_f * var_m)
                    cost = scale * (moments[i, j, k, 5] * per - f * m)
                    a, b, c = scale * per, -cost * per / var_f, -cost * per / var_m
                    d, e = -a * m - b * f, -a * f - c * m
                costs[i, j, k], out[i, j, k, 0], out[i, j, k, 1] = cost, a, b
                out[i, j, k, 2], out[i, j, k, 3], out[i, j, k, 4] = c, d, e


@kernel
def _collect(
    start: int, stop: int, fixed: Array, moving: Array, weights: Array, sums: Array, out: Array
) -> None:
    """Write dE/df = w (a m + b f + d) and dE/dm = w (a f + c m + e) to `out`, (X, Y, Z, 2).

    `sums`, (X, Y, Z, 5), holds the a, b, c, d and e of `_correlate`, smoothed by the window.
    """
    for i in range(start, stop):
        for j in range(out.shape[1]):
            for k in range(out.shape[2]):
                f, m, w, a = fixed[i, j, k], moving[i, j, k], weights[i, j, k], sums[i, j, k, 0]
                out[i, j, k, 0] = w * (a * m + sums[i, j, k, 1] * f + sums[i, j, k, 3])
                out[i, j, k, 1] = w * (a * f + sums[i, j, k, 2] * m + sums[i, j, k, 4])
