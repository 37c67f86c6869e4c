"""Dividing FODs into lobes, by a watershed on a mesh of axes. Each lobe is a fixel."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.spatial import ConvexHull

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.compute.jit import helper, kernel
from dwiatlas.compute.lanes import fill32, load32, store
from dwiatlas.compute.threads import parallel_for
from dwiatlas.compute.vectors import Vector, dot
from dwiatlas.sphere.directions import spiral_axes, unit
from dwiatlas.sphere.harmonics import basis, order_of

_AXES = 1024  # About 4.5 degrees apart. A power of 2, and a multiple of the 32 lanes.
_NEIGHBOURS = 7  # The most that an axis of the mesh has.
_MOST_LOBES = 12  # In a voxel. Only noise has more, and then the smallest are dropped.
# A mesh breaks a smooth ridge into several peaks, with slight dips between them.
_SAME_LOBE = 0.993


@dataclass(frozen=True, eq=False)
class Fixels:
    """The fixels of some voxels: voxel after voxel in C order, and the densest of each first.

    Attributes
    ----------
    counts : int array
        How many each voxel has. It is a volume, or a list of voxels.
    directions : (F, 3) array
        Unit vectors in world axes.
    densities : (F,) array
        The integral of the FOD over each lobe and its antipode.
    """

    counts: Array
    directions: Array
    densities: Array

    @property
    def starts(self) -> Array:
        """The index of each voxel's first fixel, in the shape of `counts`."""
        return self.counts.cumsum().reshape(self.counts.shape) - self.counts

    @property
    def voxels(self) -> Array:
        """The flat index of each fixel's voxel, (F,)."""
        return self.each(np.arange(self.counts.size).reshape(self.counts.shape))

    def each(self, values: Array) -> Array:
        """Repeat the voxels' values, (*counts.shape, ...), for each of their fixels: (F, ...)."""
        flat = values.reshape(self.counts.size, *values.shape[self.counts.ndim :])
        return np.repeat(flat, self.counts.ravel(), axis=0)

    def within(self, mask: Array) -> "Fixels":
        """Return the fixels of a mask's N voxels. Their `counts` are then (N,)."""
        kept = self.each(mask)
        return Fixels(self.counts[mask], self.directions[kept], self.densities[kept])


def segment(fods: Array, mask: Array, threshold: float) -> Fixels:
    """Find the lobes of FODs.

    A lobe holds the axes of positive amplitude f from which the way uphill leads to one peak. Its
    density is the integral of f over them, and its direction is their mean, weighted by f.

    Parameters
    ----------
    fods : (..., C) array
        SH coefficients.
    mask : (...) bool array
        The voxels to segment. The others get no fixels.
    threshold : float
        The least amplitude of a lobe's peak.

    Examples
    --------
    >>> from dwiatlas.sphere.harmonics import orders
    >>> fibre = basis(np.array([[0.6, 0.8, 0]]), 8) * np.exp(-0.04 * orders(8) ** 2)
    >>> found = segment(fibre, np.array([True]), 0.1)
    >>> found.counts.tolist(), np.abs(found.directions[0], dtype=float).round(2).tolist()
    ([1], [0.6, 0.8, 0.0])
    """
    values = dense(fods[mask])
    lobes = np.empty((len(values), _MOST_LOBES, 4), np.float32)
    found = np.empty(len(values), np.int64)
    sampling = _sampling(order_of(fods.shape[-1]))
    parallel_for(
        _segment, len(values), values, sampling, *_mesh(), float(threshold), lobes, found, grain=256
    )
    lobes = lobes[np.arange(_MOST_LOBES) < found[:, None]]
    counts = np.zeros(mask.shape, np.int64)
    counts[mask] = found
    return Fixels(counts, dense(unit(lobes[:, :3])), dense(lobes[:, 3]))


@cache
def _mesh() -> tuple[Array, Array, Array]:
    """Return the mesh's axes (M, 3), the solid angle of each (M,), and their neighbours (M, K).

    An axis with fewer neighbours than K is its own neighbour too.
    """
    # Not `hemisphere`, whose evening out would take longer than segmenting a small brain.
    axes = spiral_axes(_AXES)
    points = np.vstack([axes, -axes])
    triangles = ConvexHull(points).simplices
    a, b, c = points[triangles.T]
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1)
    triangles = triangles % _AXES
    angles = np.bincount(triangles.ravel(), np.repeat(areas, 3))
    adjacent = np.zeros((_AXES, _AXES), bool)
    adjacent[triangles, np.roll(triangles, 1, axis=1)] = True
    adjacent |= adjacent.T
    neighbours = np.repeat(np.arange(_AXES, dtype=np.uint16)[:, None], _NEIGHBOURS, axis=1)
    for own, row in zip(neighbours, adjacent, strict=True):
        own[: row.sum()] = np.flatnonzero(row)
    return dense(axes), dense(4 * np.pi * angles / angles.sum()), neighbours


@cache
def _sampling(order: int) -> Array:
    """Evaluate the SH basis on the mesh, in blocks of 32 axes: (M / 32, C, 32)."""
    values = basis(_mesh()[0], order)
    return dense(values.reshape(-1, 32, values.shape[1]).transpose(0, 2, 1))


@helper
def row(array: Array, index: int) -> Vector:
    """Read the first three entries of an array's row as a vector."""
    return array[index, 0], array[index, 1], array[index, 2]


@helper
def _sample(fod: Array, sampling: Array, amplitudes: Array) -> None:
    """Evaluate one FOD on the mesh."""
    blocks, size, _ = sampling.shape
    for block in range(blocks):
        sums = fill32(0)
        for c in range(size):
            sums += load32(sampling, (block * size + c) * 32) * fod[c]
        store(amplitudes, block * 32, sums)


@helper
def _peak_of(uphill: Array, axis: int) -> int:
    """Follow `uphill` to its end, and remember that as the way from `axis`."""
    peak = uphill[uphill[uphill[axis]]]  # Most ways end here, which spares the loop's guesswork.
    while uphill[peak] != peak:
        peak = uphill[peak]
    uphill[axis] = peak
    return peak


@helper
def _climb(ranks: Array, neighbours: Array, positive: Array, uphill: Array) -> None:
    """Point each of the `positive` axes to its highest neighbour, or to itself at a peak."""
    for axis in positive:
        highest = ranks[axis]
        for k in range(_NEIGHBOURS):
            highest = max(highest, ranks[neighbours[axis, k]])
        uphill[axis] = highest & (_AXES - 1)


@helper
def _join_ridges(
    amplitudes: Array, ranks: Array, neighbours: Array, positive: Array, uphill: Array
) -> None:
    """Point a peak to a higher one, if the way there hardly dips."""
    for axis in positive:
        peak = _peak_of(uphill, axis)
        level = np.float32(_SAME_LOBE) * amplitudes[peak]
        if amplitudes[axis] < level:
            continue
        for k in range(_NEIGHBOURS):
            other = neighbours[axis, k]
            if amplitudes[other] >= level:
                higher = _peak_of(uphill, other)
                if ranks[higher] > ranks[peak]:
                    uphill[peak] = higher
                    break


@helper
def _insert(lobes: Array, count: int, lobe: Array) -> int:
    """Put a lobe among the first `count`, which are sorted by density. Returns the new count."""
    place = count
    while place > 0 and lobes[place - 1, 3] < lobe[3]:
        place -= 1
    if place == _MOST_LOBES:
        return count
    for k in range(4):
        for later in range(min(count, _MOST_LOBES - 1), place, -1):
            lobes[later, k] = lobes[later - 1, k]
        lobes[place, k] = lobe[k]
    return min(count + 1, _MOST_LOBES)


@kernel
def _segment(
    start: int,
    stop: int,
    fods: Array,
    sampling: Array,
    axes: Array,
    angles: Array,
    neighbours: Array,
    threshold: float,
    lobes: Array,
    counts: Array,
) -> None:
    """Write each voxel's lobes to `lobes`, (N, K, 4), and their number to `counts`, (N,).

    A lobe's row holds the integrals over it of f(u) u and of f(u), where f is the FOD of `fods`,
    (N, C). `sampling` comes from `_sampling`, and the next three arrays from `_mesh`.
    """
    amplitudes, sums = np.empty(_AXES, np.float32), np.empty((_AXES, 4), np.float32)
    listed, uphill = np.empty(_AXES, np.uint16), np.empty(_AXES, np.uint16)
    peaks, ranks = np.empty(_AXES, np.uint16), np.empty(_AXES, np.int32)
    bits, guides = amplitudes.view(np.int32), np.empty((_AXES, 3), np.float32)
    for voxel in range(start, stop):
        _sample(fods[voxel], sampling, amplitudes)
        # Positive floats sort as their bits do. With its index in the lowest bits, no two axes tie.
        for axis in range(_AXES):
            ranks[axis] = (bits[axis] & -_AXES) | axis
        size = 0
        for axis in range(_AXES):
            listed[size] = axis
            size += ranks[axis] >= _AXES
        positive = listed[:size]
        _climb(ranks, neighbours, positive, uphill)
        _join_ridges(amplitudes, ranks, neighbours, positive, uphill)
        size = 0
        for axis in positive:
            if uphill[axis] == axis and amplitudes[axis] >= threshold:
                peaks[size] = axis
                size += 1
                sums[axis, 0], sums[axis, 1], sums[axis, 2] = row(axes, axis)
        # A broad lobe's peak may lie far from its middle, so a rough mean is the guide to its ends.
        for step in (4, 1):
            for peak in peaks[:size]:
                for k in range(3):  # The rough mean can miss a tiny lobe altogether.
                    guides[peak, k] = sums[peak, k] + np.float32(1e-6) * axes[peak, k]
                sums[peak, 0] = sums[peak, 1] = sums[peak, 2] = sums[peak, 3] = 0
            for index in range(0, len(positive), step):
                axis = positive[index]
                peak = _peak_of(uphill, axis)
                if amplitudes[peak] >= threshold:
                    mass, along = amplitudes[axis] * angles[axis], row(axes, axis)
                    sums[peak, 3] += mass
                    # The lobe may hold this axis's other end.
                    mass = np.copysign(mass, dot(along, row(guides, peak)))
                    for k in range(3):
                        sums[peak, k] += mass * along[k]
        count = 0
        for peak in peaks[:size]:
            count = _insert(lobes[voxel], count, sums[peak])
        counts[voxel] = count
