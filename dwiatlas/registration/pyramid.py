"""The resolutions of a non-linear registration, and the loops that all demons share."""

from collections.abc import Callable, Iterable

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.configs.settings import Schedule
from dwiatlas.fields.displacement import composed, exponential, squared_lengths
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.jacobian import unfolded
from dwiatlas.fields.smoothing import smoothed
from dwiatlas.fields.warp import Warp

_WINDOW = 5  # The number of iterations over which convergence is judged.
# A quadratic fit needs this much wider a window to take out as much fine detail as a Gaussian.
_BENDING_WIDTH = 2.0

Step = Callable[[Array, Array], tuple[float, Array]]
"""(displacement, last velocity) -> (cost, next velocity). It may overwrite the last velocity."""

Refine = Callable[[Warp, Grid, float, int], Array | None]
"""Runs one level: (warp so far, level's grid, smoothing in mm, iterations) -> displacement field.

The field is (X, Y, Z, 3) in mm, on the level's grid. None skips the level.
"""


def level_grid(grid: Grid, factor: int) -> tuple[Grid, float]:
    """Return the grid of a level whose voxels are `factor` times as large, and its smoothing.

    The smoothing is the width in mm of the Gaussian that the images need before they are resampled
    onto that grid. It is half a voxel, or 0 at full resolution.
    """
    coarse = grid.coarsened(factor)
    return coarse, 0.5 * coarse.voxel_size if factor > 1 else 0.0


def in_voxels(sigma: float, grid: Grid) -> Array:
    """Convert a width from units of `grid.voxel_size` to voxels along each axis."""
    return sigma * (grid.voxel_size / grid.spacing)


def coarse_to_fine(
    refine: Refine, start: Warp, schedule: Schedule, levels: Iterable[int], min_jacobian: float
) -> Warp:
    """Refine a warp's displacement field at each level in turn, and remove its folds after each.

    Parameters
    ----------
    refine : callable
        Runs one level. See `Refine`.
    start : Warp
        The initial map. Its affine is kept.
    schedule : Schedule
        The voxel size and the number of iterations of every level.
    levels : iterable of int
        The levels to run, as indices into `schedule.levels`.
    min_jacobian : float
        The field's Jacobian determinant is kept between this and its reciprocal.

    Returns
    -------
    Warp
        On the grid of `start`.
    """
    warp = start
    for level in levels:
        grid, sigma_mm = level_grid(start.grid, schedule.levels[level])
        field = refine(warp, grid, sigma_mm, schedule.iterations[level])
        if field is not None:
            warp = Warp(grid, start.affine, unfolded(field, grid, min_jacobian))
    field = warp.on(start.grid).displacement()
    return Warp(start.grid, start.affine, unfolded(field, start.grid, min_jacobian))


def iterate(
    step: Step,
    start: Warp,
    iterations: int,
    field_sigma: float,
    tolerance: float = 0.0,
    *,
    long_steps: bool = False,
    bending: bool = False,
) -> Array:
    """Run one level: compose the field with each step and smooth it, until the cost has settled.

    `field_sigma`, `tolerance` and `bending` are as in `DemonsSettings`. With `long_steps`, a step
    may exceed half a voxel, and is exponentiated to stay invertible. Returns the displacements.
    """
    grid, field = start.grid, start.displacement()
    velocity = np.zeros_like(field)
    sigma = in_voxels(field_sigma * (_BENDING_WIDTH if bending else 1), grid)
    history: list[float] = []
    for _ in range(iterations):
        energy, velocity = step(field, velocity)
        history.append(energy)
        if _converged(history, tolerance):
            break
        update = velocity
        if long_steps:
            longest = float(np.sqrt(squared_lengths(velocity).max())) / grid.spacing.min()
            update = exponential(velocity, grid, int(np.ceil(np.log2(max(2 * longest, 1)))))
        field = smoothed(composed(field, update, grid), sigma, quadratic=bending)
    return field


def _converged(history: list[float], tolerance: float) -> bool:
    """Return whether the cost now changes by less than the fraction `tolerance` an iteration."""
    recent = history[-_WINDOW:]
    return len(recent) == _WINDOW and max(recent) - min(recent) < tolerance * _WINDOW * recent[-1]
