"""Evenly spread directions and rotations."""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from dwiatlas.compute.arrays import Array


def unit(vectors: Array) -> Array:
    """Scale vectors to unit length along the last axis. Zero vectors stay zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-20)


def spiral_axes(count: int) -> Array:
    """Return unit axes, (count, 3), on a golden spiral over the upper hemisphere."""
    height = (np.arange(count) + 0.5) / count
    azimuth = np.arange(count) * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), height])


@cache
def hemisphere(count: int) -> Array:
    """Return evenly spread unit axes, (count, 3), with one direction of each antipodal pair.

    They start on a golden spiral, and repel each other to even out the seam at the equator.
    """
    axes = spiral_axes(count)
    spacing = np.sqrt(2 * np.pi / count)
    for _ in range(30):
        cosine = axes @ axes.T
        np.fill_diagonal(cosine, 0)
        repulsion = -(cosine / (1 - cosine**2) ** 2) @ axes
        repulsion -= axes * (repulsion * axes).sum(axis=1, keepdims=True)
        axes = unit(axes + 0.05 * spacing**4 * repulsion)
    axes.flags.writeable = False  # Every caller gets this same cached array.
    return axes


def distinct_axes(directions: Array, degrees: float = 3.0) -> int:
    """Count the axes that unit directions (N, 3) sample.

    Repeats and opposites, to within `degrees`, count once.
    """
    alike = np.abs(directions @ directions.T) > np.cos(np.radians(degrees))
    # A direction counts unless an earlier one is like it.
    return int(np.count_nonzero(~np.tril(alike, -1).any(axis=1)))


@cache
def spread_rotations(count: int) -> Array:
    """Return evenly spread rotations, (count, 3, 3), on a super-Fibonacci spiral (Alexa 2022)."""
    index = np.arange(count) + 0.5
    inner, outer = np.sqrt(index / len(index)), np.sqrt(1 - index / len(index))
    first, second = 2 * np.pi * index / np.sqrt(2), 2 * np.pi * index / 1.533751168755204
    parts = (
        inner * np.sin(first),
        inner * np.cos(first),
        outer * np.sin(second),
        outer * np.cos(second),
    )
    return Rotation.from_quat(np.column_stack(parts)).as_matrix()
