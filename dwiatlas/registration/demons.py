"""Diffeomorphic demons on SH coefficients (Geng 2011), from coarse to fine."""

from collections.abc import Iterable

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.compute.jit import kernel
from dwiatlas.compute.threads import share
from dwiatlas.configs.settings import DemonsSettings
from dwiatlas.fields.displacement import composed, squared_lengths
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.jacobian import unfolded
from dwiatlas.fields.smoothing import smoothed
from dwiatlas.fields.warp import Warp
from dwiatlas.registration.channels import Channels
from dwiatlas.registration.field_cost import FieldCost

_WINDOW = 5
_FLAT = 0.1


def demons(
    moving: Channels, fixed: Channels, start: Warp, settings: DemonsSettings, levels: Iterable[int]
) -> Warp:
    """Refine `start` at these entries of `settings.levels`. The result lies on the same grid.

    The moving coefficients must already be reoriented by `start.affine`.
    """
    warp = start
    scale = float(abs(np.linalg.det(start.affine)) ** (1 / 3))
    for level in levels:
        factor = settings.levels[level]
        grid = start.grid.coarsened(factor)
        sigma = 0.5 * grid.voxel_size if factor > 1 else 0.0
        # The moving image stays finer, lest interpolation blur it more than the fixed one.
        cost = FieldCost.of_channels(
            moving.at_spacing(sigma * scale, sigma * scale) if sigma else moving,
            fixed.on(grid, sigma),
            start.affine,
            reorient=settings.reorient,
            reorientation_term=settings.reorientation_term,
        )
        if cost.region.any():
            field = _descend(
                cost, warp.on(grid).displacement(), settings, settings.iterations[level]
            )
            warp = Warp(grid, start.affine, unfolded(field, grid, settings.min_jacobian))
    field = warp.on(start.grid).displacement()
    return Warp(start.grid, start.affine, unfolded(field, start.grid, settings.min_jacobian))


def _descend(cost: FieldCost, field: Array, settings: DemonsSettings, iterations: int) -> Array:
    grid = cost.grid
    per_axis = grid.voxel_size / grid.spacing
    velocity = np.zeros_like(field)
    history: list[float] = []
    # Geng's rho / sigma: it keeps the step of any one voxel under max_step.
    damping = (2 * settings.max_step * grid.voxel_size) ** -2 if settings.step == "geng" else 0.0
    for _ in range(iterations):
        energy, terms = cost(field, damping=damping)
        history.append(energy)
        if _converged(history, settings.tolerance):
            break
        if settings.step == "geng":
            step = smoothed(_geng_step(terms, grid, settings), settings.update_sigma * per_axis)
            velocity = step + np.float32(settings.momentum) * velocity
        else:
            terms = smoothed(terms, settings.update_sigma * per_axis)
            if len(history) == 1:
                flat = _FLAT * float(terms[..., 3][cost.region].mean()) + 1e-30
            share(
                _accelerate, len(field), terms, np.float32(settings.gain), np.float32(flat),
                np.float32(settings.momentum),
                np.float32(settings.max_step * grid.voxel_size), velocity,
                grain=1 + 30_000 // field[0].size,
            )  # fmt: skip
        field = smoothed(composed(field, velocity, grid), settings.field_sigma * per_axis)
    return field


def _converged(history: list[float], tolerance: float) -> bool:
    """Whether the cost has stayed within a share `tolerance` over the last few iterations."""
    recent = history[-_WINDOW:]
    return len(recent) == _WINDOW and max(recent) - min(recent) < tolerance * _WINDOW * recent[-1]


def _geng_step(terms: Array, grid: Grid, settings: DemonsSettings) -> Array:
    """Geng's equation 12 at each voxel, scaled so that the longest step is `max_step`."""
    step = -terms[..., :3] / np.maximum(terms[..., 3:], 1e-30)
    longest = np.sqrt(squared_lengths(step).max())
    # Below this the images match to rounding, and scaling up would only amplify that.
    if longest < 1e-3 * grid.voxel_size:
        return step
    return step * np.float32(settings.max_step * grid.voxel_size / longest)


@kernel
def _accelerate(
    start: int,
    stop: int,
    terms: Array,
    gain: float,
    flat: float,
    momentum: float,
    cap: float,
    velocity: Array,
) -> None:
    """v <- momentum v - gain gradient / (steepness + flat), no longer than `cap` mm."""
    for i in range(start, stop):
        for j in range(velocity.shape[1]):
            for k in range(velocity.shape[2]):
                rate = gain / (terms[i, j, k, 3] + flat)
                x = momentum * velocity[i, j, k, 0] - rate * terms[i, j, k, 0]
                y = momentum * velocity[i, j, k, 1] - rate * terms[i, j, k, 1]
                z = momentum * velocity[i, j, k, 2] - rate * terms[i, j, k, 2]
                scale = cap / max(np.sqrt(x * x + y * y + z * z), cap)
                velocity[i, j, k, 0], velocity[i, j, k, 1] = x * scale, y * scale
                velocity[i, j, k, 2] = z * scale
