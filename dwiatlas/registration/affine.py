"""Rigid, then affine alignment, from a search over all rotations."""

from collections.abc import Sequence
from copy import deepcopy

import numpy as np
from scipy.optimize import minimize

from dwiatlas.compute.arrays import Array
from dwiatlas.compute.threads import parallel_for
from dwiatlas.fields.grid import affine_through
from dwiatlas.registration.affine_costs import AffineCost
from dwiatlas.registration.channels import Channels
from dwiatlas.sphere.directions import spread_rotations

_STEPS_PER_RADIUS = (7, 13, 22)  # Voxels per brain radius at each resolution.
_SEARCHED_ROTATIONS = 600  # Every rotation lies within 25 degrees of one of them.
_CANDIDATES = 6
_WIDE_FACTOR = 3
_SHIFTS = 0.3 * np.vstack([np.eye(3), -np.eye(3)])  # In brain radii.
# For each axis e, the matrix of v -> e x v, which generates rotations about it.
_CROSS_MATRICES = np.array([np.cross(axis, np.eye(3)).T for axis in np.eye(3)])


def align(
    moving: Channels,
    fixed: Channels,
    metric: type[AffineCost],
    *,
    start: Array | None = None,
    search: bool | str = True,
    rigid: bool = False,
) -> Array:
    """Register two images affinely, from coarse to fine.

    Candidate poses match the brains' centroids and volumes. The best are refined rigidly, and the
    best of those is refined with all 12 parameters.

    Parameters
    ----------
    moving, fixed : Channels
    metric : type
        The cost to minimise: `SquaredDifference` or `Hellinger`.
    start : (4, 4) array, optional
        The first candidate. The default is the pose with no rotation.
    search : bool or "wide"
        Whether to add candidates from a search over all rotations. "wide" tries more rotations,
        and also shifts, in case the centroids do not correspond.
    rigid : bool
        Whether to keep to rotations and shifts throughout.

    Returns
    -------
    (4, 4) array
        The map from the fixed image's world to the moving image's, in mm.
    """
    fixed_centre = fixed.grid.positions_of(fixed.mask).mean(axis=0, dtype=float)
    moving_centre = moving.grid.positions_of(moving.mask).mean(axis=0, dtype=float)
    radius = fixed.grid.radius_of(fixed.mask)
    scale = 1.0 if rigid else moving.grid.radius_of(moving.mask) / radius
    costs = _pyramid(moving, fixed, metric, radius, scale)

    def pose_of(rotation: Array) -> Array:
        return affine_through(scale * rotation, fixed_centre, moving_centre)

    def best_of(affines: Sequence[Array], count: int) -> list[Array]:
        return [affines[n] for n in np.argsort(_scores(costs[0], affines), kind="stable")[:count]]

    candidates = [pose_of(np.eye(3)) if start is None else start]
    if search:
        breadth = _WIDE_FACTOR if search == "wide" else 1
        poses = [pose_of(turn) for turn in spread_rotations(breadth * _SEARCHED_ROTATIONS)]
        candidates += best_of(poses, breadth * _CANDIDATES)
    if search == "wide":
        shifts = [affine_through(np.eye(3), np.zeros(3), radius * shift) for shift in _SHIFTS]
        candidates += best_of(
            [pose @ shift for pose in candidates for shift in shifts], _CANDIDATES
        )
    # Refine every candidate cheaply, then choose among them one resolution finer.
    posed = [_refine(costs[0], affine, fixed_centre, radius, rigid=True) for affine in candidates]
    best = min(posed, key=lambda affine: _score(costs[min(1, len(costs) - 1)], affine))
    for cost in costs:
        best = _refine(cost, best, fixed_centre, radius, rigid=rigid)
    return best


def polished(
    moving: Channels, fixed: Channels, metric: type[AffineCost], affine: Array, *, rigid: bool
) -> Array:
    """Refine an affine that is nearly right, at the two finest resolutions of `align`."""
    centre = fixed.grid.positions_of(fixed.mask).mean(axis=0, dtype=float)
    radius, scale = fixed.grid.radius_of(fixed.mask), abs(np.linalg.det(affine)) ** (1 / 3)
    for cost in _pyramid(moving, fixed, metric, radius, scale)[-2:]:
        affine = _refine(cost, affine, centre, radius, rigid=rigid)
    return affine


def perturbed(
    affine: Array, parameters: Array, centre: Array, radius: float
) -> tuple[Array, Array]:
    """Compose an affine with a small map, applied first, and differentiate by its parameters.

    Parameters
    ----------
    affine : (4, 4) array
    parameters : (6,) or (12,) array
        Three translations, in units of half the radius. Then either three Cayley parameters of a
        rotation, which are about radians when small, or nine entries to add to the identity.
    centre : (3,) array
        The world position about which the small map acts, in mm.
    radius : float
        The brain's radius, in mm.

    Returns
    -------
    matrix : (4, 4) array
    derivatives : (P, 3, 4) array
        Of the matrix's top three rows, by each of the P parameters.
    """
    identity = np.eye(3)
    if len(parameters) == 6:
        inverse = np.linalg.inv(identity - 0.5 * np.tensordot(parameters[3:], _CROSS_MATRICES, 1))
        linear = 2 * inverse - identity
        linear_derivatives = inverse @ _CROSS_MATRICES @ inverse
    else:
        linear = identity + parameters[3:].reshape(3, 3)
        linear_derivatives = np.eye(9).reshape(9, 3, 3)
    derivatives = np.zeros((len(parameters), 3, 4))
    derivatives[:3, :, 3] = 0.5 * radius * identity
    derivatives[3:, :, :3], derivatives[3:, :, 3] = linear_derivatives, -linear_derivatives @ centre
    inner = affine_through(linear, centre, centre + 0.5 * radius * parameters[:3])
    return affine @ inner, affine[:3, :3] @ derivatives


def _pyramid(
    moving: Channels, fixed: Channels, metric: type[AffineCost], radius: float, scale: float
) -> list[AffineCost]:
    """Build the cost at each resolution, coarsest first. Each is smoothed from the next finer."""
    costs, sigma_so_far = [], 0.0
    finest = fixed.grid.voxel_size
    for spacing in sorted({max(radius / steps, finest) for steps in _STEPS_PER_RADIUS}):
        extra_sigma = np.sqrt((0.5 * spacing) ** 2 - sigma_so_far**2)
        fixed, moving = (
            fixed.at_spacing(spacing, extra_sigma),
            moving.at_spacing(spacing * scale, extra_sigma * scale),
        )
        costs.append(metric(moving, fixed))
        sigma_so_far = 0.5 * spacing
    return costs[::-1]


def _score(cost: AffineCost, affine: Array) -> float:
    """Evaluate the cost over the overlap that this affine itself gives."""
    cost.overlap(affine)
    return cost(affine)[0]


def _scores(cost: AffineCost, affines: Sequence[Array]) -> Array:
    """Compute the `_score` of many affines in parallel.

    One coarse cost is too small to split between threads, so each thread takes whole affines.
    """
    scores = np.empty(len(affines))

    def score(start: int, stop: int) -> None:
        own = deepcopy(cost)  # A cost writes to its own arrays.
        scores[start:stop] = [_score(own, affine) for affine in affines[start:stop]]

    parallel_for(score, len(affines), grain=150)
    return scores


def _refine(cost: AffineCost, affine: Array, centre: Array, radius: float, *, rigid: bool) -> Array:
    """Improve an affine by L-BFGS. One with too little overlap is returned unchanged."""
    if not np.isfinite(_score(cost, affine)):
        return affine
    # L-BFGS's first step has length 1; in these units that is a small part of the brain.
    unit = 0.05

    def objective(parameters: Array) -> tuple[float, Array]:
        matrix, derivatives = perturbed(affine, unit * parameters, centre, radius)
        value, gradient = cost(matrix)
        return value, unit * (derivatives * gradient).sum(axis=(1, 2))

    # The bounds keep the strain from mirroring or flattening the brain.
    bounds = [(-1 / unit, 1 / unit)] * 6 if rigid else [(-0.3 / unit, 0.3 / unit)] * 12
    options = {"maxfun": 40, "ftol": 1e-6, "gtol": 1e-6}
    result = minimize(
        objective,
        np.zeros(len(bounds)),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options=options,
    )
    return perturbed(affine, unit * result.x, centre, radius)[0]
