"""Quadratic B-spline values and slopes, for images that an optimiser slides over.

Trilinear values are less noisy between voxels than on them, which draws a map to half-voxel
positions, and their slopes jump at every voxel. A B-spline has almost none of either.
"""

from typing import Any

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.compute.jit import helper
from dwiatlas.compute.lanes import Lanes, load8
from dwiatlas.fields.smoothing import smoothed

Taps = Any
"""Along one axis: the nearest voxel's offset, those from it to its neighbours, and the distance."""

# At voxel centres the spline weighs neighbours 1 : 6 : 1, as this Gaussian does.
_SPLINE_SIGMA = float(np.sqrt(0.5 / np.log(6)))


def spline_coefficients(data: Array) -> Array:
    """Sharpened as much as the spline blurs. An exact inverse would ring, and amplify noise."""
    sharp = smoothed(data, _SPLINE_SIGMA)
    np.subtract(data, sharp, out=sharp)
    sharp += data
    return sharp


def as_splined(data: Array) -> Array:
    """What the spline reads at the voxel centres. An image matches that of itself exactly."""
    return smoothed(spline_coefficients(data), _SPLINE_SIGMA)


@helper
def _taps(position: Any, size: int, stride: int) -> Taps:
    held = min(position, np.float32(size - 1)) if position > 0 else np.float32(0)  # NaN gives 0.
    nearest = int(held + np.float32(0.5))
    before, after = -stride * (nearest > 0), stride * (nearest < size - 1)
    return nearest * stride, before, after, held - np.float32(nearest)


@helper
def spline_taps(shape: tuple[int, ...], x: float, y: float, z: float) -> tuple[Taps, Taps, Taps]:
    """Around a voxel position of an (X, Y, Z, C) array. Always within the array."""
    row = shape[2] * shape[3]
    return _taps(x, shape[0], shape[1] * row), _taps(y, shape[1], row), _taps(z, shape[2], shape[3])


@helper
def _curve(a: Lanes, b: Lanes, c: Lanes, t: Any) -> tuple[Lanes, Lanes]:
    slope, bend = (c - a) * 0.5, a + c - b - b
    return b + slope * t + bend * (np.float32(0.125) + np.float32(0.5) * t * t), slope + bend * t


@helper
def _line(data: Array, at: int, z: Taps) -> tuple[Lanes, Lanes]:
    return _curve(load8(data, at + z[1]), load8(data, at), load8(data, at + z[2]), z[3])


@helper
def _plane(data: Array, at: int, y: Taps, z: Taps) -> tuple[Lanes, Lanes, Lanes]:
    a, b, c = _line(data, at + y[1], z), _line(data, at, z), _line(data, at + y[2], z)
    value, dy = _curve(a[0], b[0], c[0], y[3])
    return value, dy, _curve(a[1], b[1], c[1], y[3])[0]


@helper
def spline8(data: Array, taps: Any, channel: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The value and three slopes of eight channels."""
    x, y, z = taps
    at = x[0] + y[0] + z[0] + channel
    a, b, c = _plane(data, at + x[1], y, z), _plane(data, at, y, z), _plane(data, at + x[2], y, z)
    value, dx = _curve(a[0], b[0], c[0], x[3])
    return value, dx, _curve(a[1], b[1], c[1], x[3])[0], _curve(a[2], b[2], c[2], x[3])[0]
