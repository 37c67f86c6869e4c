"""A brain-like head, defined at any point: cortex, ventricles, crossing tracts, scalp, eyes."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial import KDTree

from dwiatlas.compute.arrays import Array
from dwiatlas.sphere.directions import unit


@dataclass(frozen=True, eq=False)
class Tissues:
    """Volume fractions at N points."""

    fibres: Array
    """(N, tracts, 3): each tract's direction, with its fraction as the length."""
    grey: Array
    fluid: Array
    scalp: Array
    brain: Array


def tissues_at(points: Array) -> Tissues:
    """At (N, 3) RAS+ millimetres from the middle of the brain."""
    x, y, z = points.T
    mirrored = np.column_stack([np.abs(x), y, z])
    cerebrum = np.minimum(_depth(points, (0, 0, 12), (62, 80, 54)), z + 26 + 0.1 * (y < 0) * y)
    cerebrum = np.maximum(cerebrum, _depth(mirrored, (38, 2, -20), (20, 42, 20)))
    hindbrain = np.maximum(
        _depth(points, (0, -44, -34), (42, 26, 20)), _depth(points, (0, -14, -32), (15, 15, 32))
    )
    depth = np.maximum(cerebrum, hindbrain)
    brain = _step(depth)
    folds = np.sin(x / 6 + 2 * np.sin(y / 17)) * np.sin(y / 6.5 + 1) + np.sin(z / 5.5 + x / 19)
    ventricles = _depth(mirrored + np.outer(y**2 / 110, [-0.6, 0, 1]), (9, -2, 11), (6, 36, 7))
    fissure = np.minimum(2 - np.abs(x), z - 36 + y**2 / 110)
    fluid = _step(np.max([2.5 + 1.8 * folds - depth, ventricles, fissure], axis=0))
    nuclei = _depth(mirrored, (10, -8, -4), (8, 14, 8))
    grey = _step(np.max([8 + 3.5 * folds - depth, nuclei, fissure + 3], axis=0)) * (1 - fluid)

    fibres = np.zeros((len(points), len(_tracts()) + 1, 3))
    for index, (tree, tangents, radius) in enumerate(_tracts()):
        distance, nearest = tree.query(mirrored, distance_upper_bound=radius + 4)
        near = np.isfinite(distance)
        fibres[near, index] = tangents[nearest[near]] * _step(radius - distance[near])[:, None]
    fibres[x < 0, :, 0] *= -1
    amount = np.linalg.norm(fibres, axis=-1).sum(axis=1)
    fibres /= np.maximum(amount, 1)[:, None, None]
    spare = 1 - np.minimum(amount, 1)
    # Between the named tracts, looser fibres run out to the cortex.
    fibres[:, -1] = unit(points) * 0.5 * spare[:, None]
    white = brain * (1 - fluid - grey)
    eyes = _step(_depth(mirrored, (30, 78, -36), (11, 11, 11)))
    return Tissues(
        fibres=fibres * white[:, None, None],
        grey=brain * grey + 0.5 * spare * white,
        fluid=brain * fluid + eyes,
        scalp=_step(3 - np.abs(depth + 11)) * (1 - eyes),
        brain=brain,
    )


@cache
def _tracts() -> list[tuple[KDTree, Array, float]]:
    """The right half of each tract, as points along its curves with their tangents."""
    arch = [(y, 23 - y**2 / 110) for y in range(-42, 43, 4)]
    callosum = [
        [(0, y, z), (12, y, z + 0.5), (30, 1.15 * y, z + 5), (52, 1.2 * y, z + 14)] for y, z in arch
    ]
    corticospinal = [
        [
            (5, -14, -62),
            (8, -14, -30),
            (23, -10 + y / 3, 2),
            (25, y - 10, 30),
            (22, 1.3 * y - 10, 62),
        ]
        for y in range(-20, 21, 4)
    ]
    cingulum = [[(9, -52, 8), (9, -30, 27), (9, 0, 34), (9, 30, 27), (9, 52, 8)]]
    longitudinal = [
        [(30, -60, 18), (36, -25, 27), (36, 10, 27), (28, 52, 18)],
        [(26, -66, 0), (37, -35, -8), (40, 0, -16), (38, 32, -22)],
    ]
    peduncle = [[(0, -5, -34), (9, -8, -34), (17, -25, -34), (26, -50, -35)]]
    tracts = []
    for curves, radius in (
        (callosum, 5.0),
        (corticospinal, 6.0),
        (cingulum, 5.0),
        (longitudinal, 8.0),
        (peduncle, 6.0),
    ):
        splines = [make_interp_spline(np.linspace(0, 1, len(c)), np.array(c), k=2) for c in curves]
        along = np.linspace(0, 1, 100)
        points, tangents = (np.vstack([s(along, nu) for s in splines]) for nu in (0, 1))
        tracts.append((KDTree(points), unit(tangents), radius))
    return tracts


def _depth(points: Array, centre: tuple[int, ...], radii: tuple[int, ...]) -> Array:
    """About how many millimetres inside an ellipsoid."""
    scaled = (points - centre) / radii
    reach = np.linalg.norm(scaled, axis=1) + 1e-9
    return (1 - reach) * reach / (np.linalg.norm(scaled / radii, axis=1) + 1e-9 / min(radii))


def _step(depth: Array) -> Array:
    return np.clip(0.5 + depth / 4, 0, 1)
