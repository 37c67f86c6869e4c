"""A brain-like head, defined at any point: cortex, ventricles, crossing tracts, scalp, eyes."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial import KDTree

from dwiatlas.compute.arrays import Array
from dwiatlas.sphere.directions import unit

TRACTS = "callosum", "corticospinal", "cingulum", "longitudinal", "peduncle"
"""The names of the first entries of `Tissues.fibres`."""

_POINTS_PER_CURVE = 100


@dataclass(frozen=True, eq=False)
class Tissues:
    """Volume fractions at N points.

    Attributes
    ----------
    fibres : ndarray, shape (N, tracts, 3)
        Each tract's direction, with its volume fraction as the length.
    grey, fluid, scalp : ndarray, shape (N,)
        The isotropic tissues. Fluid is the CSF and the eyes.
    brain : ndarray, shape (N,)
        The fraction inside the brain's surface, whatever the tissue.
    """

    fibres: Array
    grey: Array
    fluid: Array
    scalp: Array
    brain: Array


def tissues_at(points: Array) -> Tissues:
    """Return the head's tissues at points (N, 3), in RAS+ mm from the middle of the brain."""
    x, y, z = points.T
    mirrored = np.column_stack([np.abs(x), y, z])
    # Each shape is a depth in mm, positive inside: a maximum is a union, a minimum an intersection.
    above_base = z + 26 + 0.1 * np.minimum(y, 0)
    cerebrum = np.minimum(_depth(points, (0, 0, 12), (62, 80, 54)), above_base)
    cerebrum = np.maximum(cerebrum, _depth(mirrored, (38, 2, -20), (20, 42, 20)))
    hindbrain = np.maximum(
        _depth(points, (0, -44, -34), (42, 26, 20)), _depth(points, (0, -14, -32), (15, 15, 32))
    )
    depth = np.maximum(cerebrum, hindbrain)
    brain = _soft_edge(depth)
    folds = np.sin(x / 6 + 2 * np.sin(y / 17)) * np.sin(y / 6.5 + 1) + np.sin(z / 5.5 + x / 19)
    ventricles = _depth(mirrored + np.outer(y**2 / 110, [-0.6, 0, 1]), (9, -2, 11), (6, 36, 7))
    fissure = np.minimum(2 - np.abs(x), z - 36 + y**2 / 110)
    fluid = _soft_edge(np.max([2.5 + 1.8 * folds - depth, ventricles, fissure], axis=0))
    nuclei = _depth(mirrored, (10, -8, -4), (8, 14, 8))
    grey = _soft_edge(np.max([8 + 3.5 * folds - depth, nuclei, fissure + 3], axis=0)) * (1 - fluid)

    fibres = np.zeros((len(points), len(_tracts()) + 1, 3))
    for index, (tree, tangents, radius) in enumerate(_tracts()):
        distance, nearest = tree.query(mirrored, distance_upper_bound=radius + 4)
        near = np.isfinite(distance)
        fibres[near, index] = tangents[nearest[near]] * _soft_edge(radius - distance[near])[:, None]
    fibres[x < 0, :, 0] *= -1
    in_tracts = np.linalg.norm(fibres, axis=-1).sum(axis=1)
    # Where tracts cross, their fractions must not add up to more than 1.
    fibres /= np.maximum(in_tracts, 1)[:, None, None]
    outside_tracts = 1 - np.minimum(in_tracts, 1)
    # Between the named tracts, looser fibres run out to the cortex.
    fibres[:, -1] = unit(points) * 0.5 * outside_tracts[:, None]
    white = brain * (1 - fluid - grey)
    eyes = _soft_edge(_depth(mirrored, (30, 78, -36), (11, 11, 11)))
    return Tissues(
        fibres=fibres * white[:, None, None],
        grey=brain * grey + 0.5 * outside_tracts * white,
        fluid=brain * fluid + eyes,
        scalp=_soft_edge(3 - np.abs(depth + 11)) * (1 - eyes),
        brain=brain,
    )


def tract_axes(name: str) -> Array:
    """Return the curves that one of the `TRACTS` follows on the right: (curves, points, 3) mm."""
    return np.array(_tracts()[TRACTS.index(name)][0].data).reshape(-1, _POINTS_PER_CURVE, 3)


@cache
def _tracts() -> list[tuple[KDTree, Array, float]]:
    """Return the right half of each tract: points along it, their tangents and its radius in mm."""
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
        along = np.linspace(0, 1, _POINTS_PER_CURVE)
        points = np.vstack([spline(along) for spline in splines])
        tangents = np.vstack([spline(along, nu=1) for spline in splines])
        tracts.append((KDTree(points), unit(tangents), radius))
    return tracts


def _depth(points: Array, centre: tuple[int, ...], radii: tuple[int, ...]) -> Array:
    """Return roughly how many mm each point lies inside an ellipsoid; negative outside it."""
    scaled = (points - centre) / radii
    relative_radius = np.linalg.norm(scaled, axis=1) + 1e-9
    return (
        (1 - relative_radius)
        * relative_radius
        / (np.linalg.norm(scaled / radii, axis=1) + 1e-9 / min(radii))
    )


def _soft_edge(depth: Array) -> Array:
    """Convert a depth in mm to a volume fraction, which rises from 0 to 1 over 4 mm."""
    return np.clip(0.5 + depth / 4, 0, 1)
