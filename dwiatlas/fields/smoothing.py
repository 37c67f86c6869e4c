"""Separable Gaussian smoothing. Beyond the grid the edge value is repeated."""

from functools import lru_cache

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.compute.jit import helper, kernel
from dwiatlas.compute.lanes import fill32, load32, store
from dwiatlas.compute.threads import parallel_for

TRUNCATE = 3.0
"""The radius at which the Gaussian is cut off, in standard deviations."""


def smoothed(data: Array, sigma: float | Array, *, quadratic: bool = False) -> Array:
    """Smooth each channel of a volume with a Gaussian.

    Parameters
    ----------
    data : (X, Y, Z) or (X, Y, Z, C) array
    sigma : float or (3,) array
        The standard deviation in voxels, for all axes or for each.
    quadratic : bool
        Fit a parabola along each axis in that Gaussian window, in place of a constant. That leaves
        any cubic as it is, so broad peaks keep their height.

    Returns
    -------
    float32 array
        Of the same shape. If `sigma` is zero, this can be `data` itself rather than a copy.
    """
    if not np.any(sigma) or not data.size:
        return dense(data)
    source = dense(data).reshape(*data.shape[:3], -1)
    out = np.empty_like(source)
    taps = [_taps(float(width), quadratic) for width in np.broadcast_to(sigma, 3)]
    parallel_for(_convolve, len(source), source, *taps, out, grain=1 + 100_000 // source[0].size)
    return out.reshape(data.shape)


@lru_cache(maxsize=64)
def _taps(sigma: float, quadratic: bool) -> Array:
    """Sample a Gaussian at whole voxels, and normalise it to sum to 1."""
    radius = int(TRUNCATE * sigma + 0.5001)  # At a width of 1.5, rounding must not decide it.
    squares = np.arange(-radius, radius + 1) ** 2
    weights = np.exp(-0.5 * squares / max(sigma, 1e-6) ** 2)
    if quadratic:
        # This makes their variance zero. A parabola passes through any three points.
        weights *= (
            weights @ squares**2 - (weights @ squares) * squares if radius > 1 else squares == 0
        )
    return dense(weights / weights.sum())


@helper
def _weighted_sum(
    source: Array, offsets: Array, taps: Array, out: Array, at: int, length: int
) -> None:
    """out[at + n] = sum over t of taps[t] * source[offsets[t] + n], by flat index."""
    if length < 32:
        for n in range(length):
            value = np.float32(0)
            for t in range(len(taps)):
                value += taps[t] * source.flat[offsets[t] + n]
            out.flat[at + n] = value
        return
    for first in range(0, length, 32):
        n = min(first, length - 32)  # The last vector overlaps the one before, to stay in bounds.
        values = fill32(0)
        for t in range(len(taps)):
            values += load32(source, offsets[t] + n) * taps[t]
        store(out, at + n, values)


@kernel
def _convolve(
    start: int, stop: int, data: Array, taps_x: Array, taps_y: Array, taps_z: Array, out: Array
) -> None:
    """Convolve planes `start` to `stop` of `data`, (X, Y, Z, C), along x, y and z, into `out`.

    Each plane gets all three passes at once, so that intermediate values stay in the CPU's cache.
    """
    nx, ny, nz, channels = data.shape
    row, pad = nz * channels, len(taps_z) // 2 * channels
    plane, line = np.empty(ny * row, np.float32), np.empty(row + 2 * pad, np.float32)
    offsets = np.empty(len(taps_x) + len(taps_y) + len(taps_z), np.intp)
    for i in range(start, stop):
        for t in range(len(taps_x)):
            offsets[t] = min(max(i + t - len(taps_x) // 2, 0), nx - 1) * ny * row
        _weighted_sum(data, offsets, taps_x, plane, 0, ny * row)
        for j in range(ny):
            for t in range(len(taps_y)):
                offsets[t] = min(max(j + t - len(taps_y) // 2, 0), ny - 1) * row
            _weighted_sum(plane, offsets, taps_y, line, pad, row)
            for n in range(pad):
                line[pad - 1 - n] = line[pad - 1 - n + channels]
                line[pad + row + n] = line[pad + row + n - channels]
            for t in range(len(taps_z)):
                offsets[t] = t * channels
            _weighted_sum(line, offsets, taps_z, out, (i * ny + j) * row, row)
