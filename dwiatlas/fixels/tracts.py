"""The voxels and fixels that a bundle of streamlines passes, as a whole and along its length."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, Self

import numpy as np
from dipy.tracking.streamlinespeed import length, set_number_of_points
from scipy import sparse

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid, moved
from dwiatlas.fields.interpolation import sample
from dwiatlas.fixels.segmentation import Fixels
from dwiatlas.metrics.regions import Rows
from dwiatlas.sphere.directions import unit
from dwiatlas.sphere.harmonics import band, basis

NODES = 100
"""The number of points in a profile. They divide each streamline into equal parts."""

_FOLLOWING_COSINE = float(np.cos(np.radians(45)))  # As in MRtrix3's tck2fixel.
_STEPS_PER_VOXEL = 10  # Fine enough to find most voxels whose corner a streamline clips.
_MOST_STEPS = 20_000
_POINTS_AT_ONCE = 1_000_000
_SAMPLED = 500  # So many streamlines show a bundle's course.


@dataclass(frozen=True, eq=False)
class Bundle:
    """A bundle's part in each of a template's V voxels and F fixels.

    Attributes
    ----------
    whole : Rows
        One row. Each streamline counts alike in its samples, and once in each fixel that it
        follows.
    nodes : Rows
        A row for each of the `NODES`. They share the whole's volume.
    course : (NODES, 3) array
        The mean position of each node, in mm.
    """

    whole: Rows
    nodes: Rows
    course: Array

    @classmethod
    def of(cls, streamlines: Any, grid: Grid, fixels: Fixels | None) -> Self:
        """Map NiBabel's ``ArraySequence`` of streamlines, each of some length, onto a template."""
        course, size = mean_course(streamlines), prod(grid.shape)
        count = len(fixels.densities) if fixels else 0
        samples, at_nodes = sparse.csr_array((NODES, size)), sparse.csr_array((NODES, count))
        visited, followed = np.zeros(size, bool), np.zeros(count)
        for part, steps in _parts(streamlines, grid.spacing.min() / _STEPS_PER_VOXEL):
            nodes, points = _resampled(part, NODES), _resampled(part, steps)
            backwards = _runs_backwards(nodes, course)
            nodes[backwards], points[backwards] = nodes[backwards, ::-1], points[backwards, ::-1]
            samples += _trilinear(nodes, grid)
            voxels, directions, passage_of = _passages(points, grid)
            visited[voxels[voxels >= 0]] = True
            if fixels:
                found = _followed(voxels, directions, fixels)
                followed += np.bincount(found[found >= 0], minlength=count)
                found = found[passage_of[:, np.linspace(0, steps - 1, NODES).round().astype(int)]]
                hits = np.nonzero(found >= 0)[1], found[found >= 0]
                at_nodes += sparse.csr_array((np.ones(len(hits[0])), hits), at_nodes.shape)
        # Each end stands for half as much of a streamline as any other node.
        lengths = sparse.csr_array(np.r_[0.5, np.ones(NODES - 2), 0.5][None])
        shares = samples.multiply(visited / np.maximum(samples.sum(axis=0), 1e-30))
        whole = (sparse.csr_array(row[None].astype(float)) for row in (visited, followed))
        return cls(
            Rows(next(whole), lengths @ samples, next(whole)),
            Rows(sparse.csr_array(shares), samples, at_nodes),
            course,
        )


def mean_course(streamlines: Any) -> Array:
    """Find a bundle's mean streamline, (NODES, 3).

    It runs to the right, forwards or upwards, along the axis on which its ends lie furthest apart.
    So it does not depend on the way in which any streamline is stored.
    """
    nodes = _resampled(_sampled(streamlines), NODES)
    course = nodes[np.argsort(length(_sampled(streamlines)))[3 * len(nodes) // 4]]
    for _ in range(3):
        backwards = _runs_backwards(nodes, course)[:, None, None]
        course = np.where(backwards, nodes[:, ::-1], nodes).mean(axis=0)
    span = course[-1] - course[0]
    return np.asarray(course if span[np.abs(span).argmax()] > 0 else course[::-1])


def fibre_agreement(streamlines: Any, harmonics: Array, grid: Grid) -> float:
    """Measure how well streamlines follow an SH image's fibres: 1 at best, and 0 by chance.

    It is the sum of order 2 along their tangents, over the most that those coefficients can give.
    """
    nodes = _resampled(_sampled(streamlines), NODES)
    tangents = unit(np.gradient(nodes, axis=1).reshape(-1, 3))
    coefficients = sample(dense(harmonics[..., band(2)]), grid, nodes.reshape(-1, 3))
    along = (coefficients * basis(tangents, 2)[:, band(2)]).sum()
    most = np.sqrt(5 / (4 * np.pi)) * np.linalg.norm(coefficients, axis=1).sum()
    return float(along / max(most, 1e-30))


def _sampled(streamlines: Any) -> Any:
    return streamlines[:: 1 + len(streamlines) // _SAMPLED]


def _resampled(streamlines: Any, points: int) -> Array:
    """Return so many evenly spaced points of each streamline, (S, points, 3)."""
    return dense(set_number_of_points(streamlines, nb_points=points).get_data()).reshape(
        -1, points, 3
    )


def _parts(streamlines: Any, step: float) -> Iterator[tuple[Any, int]]:
    """Yield streamlines of like lengths, and the number of points that are at most `step` apart."""
    lengths = length(streamlines)
    order, first = np.argsort(-lengths, kind="stable"), 0
    while first < len(order):
        steps = int(np.clip(lengths[order[first]] / step + 2, NODES, _MOST_STEPS))
        yield streamlines[order[first : first + _POINTS_AT_ONCE // steps]], steps
        first += _POINTS_AT_ONCE // steps


def _runs_backwards(nodes: Array, course: Array) -> Array:
    """Flag the streamlines, (S, NODES, 3), that lie nearer to a course if they are reversed."""
    return np.asarray(np.einsum("snk,nk->s", nodes, course - course[::-1]) < 0)


def _flat(voxels: Array, grid: Grid) -> Array:
    """Return the flat index of whole voxel coordinates, (..., 3), or -1 beyond the grid."""
    index = np.ravel_multi_index(np.moveaxis(voxels, -1, 0), grid.shape, "clip")
    return np.where(((voxels >= 0) & (voxels < grid.shape)).all(axis=-1), index, -1)


def _trilinear(nodes: Array, grid: Grid) -> sparse.csr_array:
    """Sum the interpolation weights of each node over the streamlines: (NODES, V)."""
    places = moved(grid.to_voxels, nodes)
    corner, total = np.floor(places).astype(int), sparse.csr_array((NODES, prod(grid.shape)))
    for offset in product((0, 1), repeat=3):
        weights = (1 - np.abs(places - corner - offset)).prod(axis=-1)
        used = ((voxels := _flat(corner + offset, grid)) >= 0) & (weights > 0)
        hits = np.nonzero(used)[1], voxels[used]
        total += sparse.csr_array((weights[used], hits), total.shape)
    return total


def _passages(points: Array, grid: Grid) -> tuple[Array, Array, Array]:
    """Cut streamlines, (S, N, 3), into P passages through one voxel each.

    Returns each passage's voxel, (P,), and its direction, (P, 3); and each point's passage, (S, N).
    """
    voxels = _flat(np.floor(moved(grid.to_voxels, points) + 0.5).astype(int), grid)
    is_first = (np.diff(voxels, axis=1, prepend=-2) != 0).ravel()
    starts = np.flatnonzero(is_first)
    directions = np.add.reduceat(np.gradient(points, axis=1).reshape(-1, 3), starts)
    return voxels.ravel()[starts], unit(directions), is_first.cumsum().reshape(voxels.shape) - 1


def _followed(voxels: Array, directions: Array, fixels: Fixels) -> Array:
    """Find the fixel that each passage follows most closely, or -1 if it only crosses any."""
    counts = np.where(voxels >= 0, fixels.counts.ravel()[voxels], 0)
    starts, found = fixels.starts.ravel()[voxels], np.full(len(voxels), -1)
    best = np.full(len(voxels), _FOLLOWING_COSINE)
    for rank in range(counts.max()):
        own = np.flatnonzero(counts > rank)
        cosines = np.abs((fixels.directions[starts[own] + rank] * directions[own]).sum(axis=1))
        own, cosines = own[nearer := cosines > best[own]], cosines[nearer]
        found[own], best[own] = starts[own] + rank, cosines
    return found
