"""One resolution of the demons on scalar images, and their settings."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import Positive, Schedule, Width
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import sample
from dwiatlas.fields.jacobian import determinants
from dwiatlas.fields.morphology import dilated
from dwiatlas.fields.smoothing import smoothed
from dwiatlas.fields.warp import Warp
from dwiatlas.registration.correlation import VARIANCE_FLOOR, correlation_cost
from dwiatlas.registration.pyramid import in_voxels, iterate
from dwiatlas.registration.scalar_force import accelerate, forces, pulled_back
from dwiatlas.registration.shape_penalty import add_shape_force

_MARGIN_VOXELS = 2.0  # Compared around the fixed brain, to see where the other one sticks out.
# A broader Gaussian joins the narrow one, so that a whole gyrus can move while its edges settle.
_BROAD_WIDTH, _BROAD_WEIGHT = 2.0, np.float32(2)
_LEAST_VOLUME = np.float32(0.05)  # Keeps the logarithm of the Jacobian finite in a fold.
# What a doubt of 1 adds: a penalty on shape, smoothing, and a higher floor under faint contrast.
_MOST_SHAPE_WEIGHT, _MOST_EXTRA_SIGMA, _MOST_EXTRA_FLOOR = 0.6, 0.4, 5.0
_MOST_EXTRA_WINDOW = 0.5  # A wider one averages more of the noise away.
_MOST_SPARED = 0.5  # The share of the iterations that the stiffest warp does not need.


class ScalarSettings(Schedule):
    """Demons on scalar images, for the method `scalar`.

    The fields without a description are as in `DemonsSettings`.
    """

    iterations: tuple[Annotated[int, Field(ge=0)], ...] = (60, 40, 15)
    metric: Literal["auto", "correlation", "mapped"] = "auto"
    """Local correlation of the images, or once one is mapped to the other's contrast."""
    adaptive: bool = True
    """Let the images decide how stiff the warp is, and whether their outlines count."""
    remove_bias: bool = True
    """Divide each scan of a structural template by its bias field."""
    window: Annotated[float, Field(ge=0.5, le=20)] = 1.8
    """The s.d. of local correlation's Gaussian window."""
    update_sigma: Width = 1.2
    coarse_breadth: Annotated[float, Field(ge=1, le=5)] = 2.0
    """The factor on `update_sigma` below full resolution, where whole structures must move."""
    field_sigma: Width = 0.4
    rigidity: Annotated[float, Field(ge=0, le=0.5)] = 0.07
    """The penalty on change of volume: this times half the squared log-Jacobian."""
    gain: Positive = 1.2
    """The factor from the smoothed force to a step."""
    max_step: Annotated[float, Field(gt=0, le=1)] = 0.5
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.7


@dataclass(frozen=True, eq=False)
class Level:
    """Two images at one resolution, as `pulled_back` and `correlation_cost` take them."""

    moving: Array
    moving_grid: Grid
    fixed: Array
    region: Array

    @classmethod
    def of(cls, moving: Image, fixed: Image, warp: Warp, sigma_mm: float) -> "Level":
        """Smooth both by `sigma_mm` in the fixed image's space, and put that on the warp's grid."""
        grid, scale = warp.grid, abs(np.linalg.det(warp.affine)) ** (1 / 3)
        target = sample(*_blurred(fixed, sigma_mm), grid.positions())
        values, known, brain = np.moveaxis(target, -1, 0)
        region = dilated(brain > 0.25, grid, _MARGIN_VOXELS * grid.voxel_size) & (known > 0.75)
        region = np.pad(region[1:-1, 1:-1, 1:-1], 1)
        return cls(*_blurred(moving, sigma_mm * scale), dense(values), dense(region))

    def warped(self, warp: Warp) -> tuple[Array, Array]:
        """Return the moving image on the fixed grid, and the weights of the voxels to compare."""
        return pulled_back(self.moving, self.moving_grid, warp, self.region)


def refined(
    level: Level,
    start: Warp,
    settings: ScalarSettings,
    iterations: int,
    doubt: float = 0,
    breadth: float = 1,
) -> Array:
    """Run one level, and return the displacement field.

    `doubt`, from 0 to 1, stiffens it. `breadth` is a factor on `settings.update_sigma`.
    """
    grid, size = start.grid, start.grid.voxel_size
    window = in_voxels(settings.window * (1 + _MOST_EXTRA_WINDOW * doubt), grid)
    sigma = in_voxels(breadth * settings.update_sigma, grid)
    floor = VARIANCE_FLOOR * (1 + _MOST_EXTRA_FLOOR * doubt)
    shape_weight = _MOST_SHAPE_WEIGHT * doubt**2
    gain = settings.gain * size / (1 + shape_weight)  # A stiffer warp would oscillate otherwise.

    def step(field: Array, velocity: Array) -> tuple[float, Array]:
        warped, weights = level.warped(Warp(grid, start.affine, field))
        cost, slopes = correlation_cost(level.fixed, warped, weights, window, floor)
        pressure = np.log(np.maximum(determinants(field, grid), _LEAST_VOLUME))
        pressure *= np.float32(settings.rigidity)
        force = forces(level.fixed, warped, slopes, pressure, grid)
        if shape_weight:
            add_shape_force(force, field, grid, shape_weight)
        force = smoothed(force, sigma)
        force += _BROAD_WEIGHT * smoothed(force, _BROAD_WIDTH * sigma)
        accelerate(velocity, force, gain, settings.momentum, settings.max_step * size)
        return cost, velocity

    iterations = math.ceil(iterations * (1 - _MOST_SPARED * doubt))
    return iterate(step, start, iterations, settings.field_sigma + _MOST_EXTRA_SIGMA * doubt)


def _blurred(image: Image, sigma_mm: float) -> tuple[Array, Grid]:
    """Smooth an image by a Gaussian of `sigma_mm`, and return the result with its grid.

    The result is (X, Y, Z, 3): the values, scaled to run from 0 to about 1, the fraction of each
    voxel that has data, and the fraction that is brain. The grid gets a rim of missing data, which
    marks the end of the field of view.
    """
    values, known = image.oriented[..., 0], image.known
    brightest = np.float32(max(np.quantile(values[image.mask], 0.995), 1e-30))
    stack = np.stack([values * known / brightest, known, image.brain], -1)
    stack, spacing = np.pad(stack, [(1, 1)] * 3 + [(0, 0)]), image.grid.spacing
    # Missing voxels take the mean of the data nearby, or the gradient would see an edge at them.
    nearby = smoothed(stack[..., :2], (1.5 * image.grid.voxel_size + sigma_mm) / spacing)
    stack = smoothed(stack, sigma_mm / spacing)
    stack[..., 0] += (1 - stack[..., 1]) * nearby[..., 0] / np.maximum(nearby[..., 1], 1e-6)
    return stack, image.grid.padded(1)
