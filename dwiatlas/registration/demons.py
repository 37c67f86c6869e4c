"""Diffeomorphic demons on SH coefficients (Geng 2011) or on their energies, from coarse to fine."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.compute.jit import kernel
from dwiatlas.compute.threads import parallel_for
from dwiatlas.configs.settings import DemonsSettings, EnergySettings
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.smoothing import smoothed
from dwiatlas.fields.spline import as_splined
from dwiatlas.fields.warp import Warp
from dwiatlas.registration.channels import Channels
from dwiatlas.registration.field_cost import FieldCost, compared_region
from dwiatlas.registration.pyramid import Step, coarse_to_fine, in_voxels, iterate
from dwiatlas.registration.solved_step import SolvedStep

_PENALTY_CURVATURE = 0.25  # About the volume penalty's greatest curvature along a smoothed step.


def demons(
    moving: Channels,
    fixed: Channels,
    start: Warp,
    settings: DemonsSettings | EnergySettings,
    min_jacobian: float,
    levels: Iterable[int],
    *,
    fods: bool = True,
) -> Warp:
    """Refine a warp's displacement field by diffeomorphic demons.

    Parameters
    ----------
    moving, fixed : Channels
        The moving SH coefficients must already be reoriented by `start.affine`.
    start : Warp
        The initial map. Its affine is kept.
    settings : DemonsSettings or EnergySettings
        The first compares SH coefficients, and the second rotation-invariant channels.
    min_jacobian : float
        The field's Jacobian determinant is kept between this and its reciprocal.
    levels : iterable of int
        The resolutions to run, as indices into `settings.levels`.
    fods : bool
        Whether the coefficients are FODs. If not, their isotropic part is not sheared.

    Returns
    -------
    Warp
        On the grid of `start`.
    """
    scale = float(abs(np.linalg.det(start.affine)) ** (1 / 3))

    def refine(warp: Warp, grid: Grid, sigma: float, iterations: int) -> Array | None:
        # The moving image stays finer, or interpolation would blur it more than the fixed one.
        source = moving.at_spacing(sigma * scale, sigma * scale) if sigma else moving
        target = fixed.on(grid, sigma)
        if not compared_region(target).any():
            return None
        if isinstance(settings, EnergySettings):
            step = _solved_steps(source, target, start.affine, settings)
        else:
            if width := settings.local_width * fixed.grid.radius_of(fixed.mask):
                source = source.locally_normalised(width * scale, settings.local_mean)
                target = target.locally_normalised(width, settings.local_mean)
            shear = settings.shear * target.shear(isotropic=fods) if settings.shear else None
            spline = settings.spline and not sigma
            if spline:
                target = replace(target, data=as_splined(target.data))
            step = _gradient_steps(
                source, target, warp.on(grid), settings, shear=shear, spline=spline
            )
        del source, target
        return iterate(
            step, warp.on(grid), iterations, settings.field_sigma, settings.tolerance,
            long_steps=isinstance(settings, EnergySettings),
            bending=isinstance(settings, DemonsSettings) and settings.bending,
        )  # fmt: skip

    return coarse_to_fine(refine, start, settings, levels, min_jacobian)


def _solved_steps(
    moving: Channels, fixed: Channels, affine: Array, settings: EnergySettings
) -> Step:
    """Make the `Step` for rotation-invariant channels: `SolvedStep`, smoothed, with momentum."""
    solved = SolvedStep(moving, fixed, affine, settings.max_step * fixed.grid.voxel_size)

    def step(field: Array, velocity: Array) -> tuple[float, Array]:
        energy, steps = solved(field)
        velocity *= np.float32(settings.momentum)
        velocity += smoothed(steps, in_voxels(settings.update_sigma, fixed.grid))
        return energy, velocity

    return step


def _gradient_steps(
    moving: Channels, fixed: Channels, start: Warp, settings: DemonsSettings, **options: object
) -> Step:
    """Make the `Step` for SH coefficients. `options` are passed to `Mismatch`.

    "geng" divides the gradient by the demons' denominator at each voxel, and smooths the result.
    The default smooths both before it divides.
    """
    options |= {"reorient": settings.reorient, "reorientation_term": settings.reorientation_term}
    cost, grid = FieldCost.of_channels(moving, fixed, start.affine, **options), fixed.grid
    if settings.rigidity and settings.focus:
        cost.focus_penalty(start.displacement(), squared_lengths(fixed.data), settings.focus)
    sigma = in_voxels(settings.update_sigma, grid)
    max_step_mm = settings.max_step * grid.voxel_size
    floor = None

    def geng(field: Array, velocity: Array) -> tuple[float, Array]:
        # Geng's rho / sigma: it keeps the step of any one voxel under max_step.
        energy, terms = cost(field, damping=(2 * max_step_mm) ** -2, rigidity=settings.rigidity)
        step = smoothed(_geng_step(terms, grid, settings), sigma)
        return energy, step + np.float32(settings.momentum) * velocity

    def accelerated(field: Array, velocity: Array) -> tuple[float, Array]:
        nonlocal floor
        energy, terms = cost(field, rigidity=settings.rigidity)
        terms = smoothed(terms, sigma)
        # The floor is set in the first iteration, and then held.
        floor = floor or settings.step_floor * float(terms[..., 3][cost.region].mean()) + 1e-30
        mean_square = cost.mean_square(energy)
        stiffness = _PENALTY_CURVATURE * settings.rigidity * mean_square / grid.voxel_size**2
        constants = dense([settings.gain, floor + stiffness, settings.momentum, max_step_mm])
        parallel_for(
            _accelerate, len(field), terms, *constants, velocity, grain=1 + 30_000 // field[0].size
        )
        return energy, velocity

    return geng if settings.step == "geng" else accelerated


def _geng_step(terms: Array, grid: Grid, settings: DemonsSettings) -> Array:
    """Apply Geng's equation 12 at each voxel, scaled so that the longest step is `max_step`."""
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
    floor: float,
    momentum: float,
    max_step_mm: float,
    velocity: Array,
) -> None:
    """Update v <- momentum v - gain gradient / (denominator + floor), capped at `max_step_mm`.

    `terms`, (X, Y, Z, 4), holds the gradient and the denominator, as from `FieldCost`. `velocity`
    is (X, Y, Z, 3), in mm.
    """
    for i in range(start, stop):
        for j in range(velocity.shape[1]):
            for k in range(velocity.shape[2]):
                rate = gain / (terms[i, j, k, 3] + floor)
                x = momentum * velocity[i, j, k, 0] - rate * terms[i, j, k, 0]
                y = momentum * velocity[i, j, k, 1] - rate * terms[i, j, k, 1]
                z = momentum * velocity[i, j, k, 2] - rate * terms[i, j, k, 2]
                scale = max_step_mm / max(np.sqrt(x * x + y * y + z * z), max_step_mm)
                velocity[i, j, k, 0], velocity[i, j, k, 1] = x * scale, y * scale
                velocity[i, j, k, 2] = z * scale
