"""Diffeomorphic registration of two scalar images, from coarse to fine."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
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
from dwiatlas.registration.contrast import is_one_contrast, matched_contrasts
from dwiatlas.registration.correlation import correlation_cost
from dwiatlas.registration.pyramid import coarse_to_fine, in_voxels, iterate
from dwiatlas.registration.scalar_force import accelerate, forces, pulled_back
from dwiatlas.registration.shape_penalty import add_shape_force

_MARGIN_VOXELS = 2.0  # Compared around the fixed brain, to see where the other one sticks out.
# A broader Gaussian joins the narrow one, so that a whole gyrus can move while its edges settle.
_BROAD_WIDTH, _BROAD_WEIGHT = 2.0, np.float32(2)
_LEAST_VOLUME = np.float32(0.05)  # Keeps the logarithm of the Jacobian finite in a fold.
_MAPPED_SMOOTHING = 1.5  # On `field_sigma`, since a predicted image is the less trustworthy.
_TRIAL_STEPS = 10, 20  # Voxels per brain radius at each level of the trial registration.
# After that trial, two people's T1 images leave a mismatch of about 0.18, and their FA 0.3 to 0.4.
_GOOD_MATCH, _POOR_MATCH = 0.21, 0.29
_FLATNESS_ALLOWANCE = 3.0
# Outlines that were stripped alike cost the insides up to 0.03 of their correlation.
_MOST_COST_OF_OUTLINES = 0.034
_MOST_SHAPE_WEIGHT, _MOST_EXTRA_SIGMA = 1.5, 0.4


class ScalarSettings(Schedule):
    """Demons on scalar images, for the method `scalar`.

    The fields without a description are as in `DemonsSettings`.
    """

    iterations: tuple[Annotated[int, Field(ge=0)], ...] = (40, 40, 25)
    metric: Literal["auto", "correlation", "mapped"] = "auto"
    """Local correlation of the images, or once one is mapped to the other's contrast."""
    adaptive: bool = True
    """Let the images decide how stiff the warp is, and whether their outlines count."""
    remove_bias: bool = True
    """Divide each scan of a structural template by its bias field."""
    window: Annotated[float, Field(ge=0.5, le=20)] = 1.3
    """The s.d. of local correlation's Gaussian window."""
    update_sigma: Width = 1.3
    field_sigma: Width = 0.4
    rigidity: Annotated[float, Field(ge=0, le=0.5)] = 0.1
    """The penalty on change of volume: this times half the squared log-Jacobian."""
    gain: Positive = 1.2
    """The factor from the smoothed force to a step."""
    max_step: Annotated[float, Field(gt=0, le=1)] = 0.5
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.7


_TRIAL = ScalarSettings(field_sigma=1.0)


@dataclass(frozen=True, eq=False)
class _Level:
    """Two images at one resolution, as `pulled_back` and `correlation_cost` take them."""

    moving: Array
    moving_grid: Grid
    fixed: Array
    region: Array

    @classmethod
    def of(cls, moving: Image, fixed: Image, warp: Warp, sigma_mm: float) -> "_Level":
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


def scalar_demons(
    moving: Image,
    fixed: Image,
    start: Warp,
    settings: ScalarSettings,
    min_jacobian: float,
    levels: Iterable[int],
) -> Warp:
    """Refine a warp's displacement field, to match two scalar images.

    Each iteration smooths the force, adds momentum, composes the warp with that step, and smooths
    the field. Where either image has no data, only the smoothing and the penalties act.
    The worse the images can be matched, the stiffer the warp is, since it would then follow noise.

    Parameters
    ----------
    moving, fixed : Image
        Their first channels are compared. They must not be negative in the brain.
    start : Warp
        The initial map. Its affine is kept.
    settings : ScalarSettings
    min_jacobian : float
        The field's Jacobian determinant is kept between this and its reciprocal.
    levels : iterable of int
        The resolutions to run, as indices into `settings.levels`.

    Returns
    -------
    Warp
        On the grid of `start`.
    """
    metric = settings.metric
    if metric == "auto":
        metric = "correlation" if is_one_contrast(moving, fixed, start) else "mapped"
    if metric == "mapped":
        wider = _MAPPED_SMOOTHING * settings.field_sigma
        settings = settings.model_copy(update={"field_sigma": wider})

    doubt = 0.0
    # Across contrasts a poor match is the mapping's fault, and says little about the images.
    if settings.adaptive and metric != "mapped":
        doubt, outlines_mislead = trial(moving, fixed, Warp(start.grid, start.affine))
        if outlines_mislead:
            moving, fixed = _inside(moving), _inside(fixed)

    def refine(warp: Warp, grid: Grid, sigma_mm: float, iterations: int) -> Array:
        pair = moving, fixed
        if metric == "mapped":
            pair = matched_contrasts(*pair, warp.on(start.grid))
        warp = warp.on(grid)
        return _refined(_Level.of(*pair, warp, sigma_mm), warp, settings, iterations, doubt)

    return coarse_to_fine(refine, start, settings, levels, min_jacobian)


def trial(moving: Image, fixed: Image, start: Warp) -> tuple[float, bool]:
    """Register two images coarsely and smoothly, once with their outlines and once without.

    The trial's voxels are a share of the brain's radius, and its settings are fixed. So the results
    hardly depend on the images' own voxels, or on the species.

    Returns
    -------
    doubt : float
        From 0 if they then match well by local correlation in the brain, to 1 if poorly.
    outlines_mislead : bool
        Whether the insides match clearly better without them, as when one mask is tight or cut.
    """
    level, warp = _coarsely(moving, fixed, start)
    warped, weights = level.warped(warp)
    weights *= sample(fixed.brain, fixed.grid, warp.grid.positions()) > 0.5
    match, *with_itself = (
        _mean_correlation(*pair, weights, warp.grid)
        for pair in ((level.fixed, warped), (level.fixed, level.fixed), (warped, warped))
    )
    # A flat region has no correlation even with itself. It counts only if there is noise to follow.
    disagreement = 1 - match / max(float(np.prod(with_itself)), 1e-12) ** 0.5
    inner, inner_warp = _coarsely(_inside(moving), _inside(fixed), start)
    guided, free = (
        _mean_correlation(inner.fixed, *inner.warped(each), warp.grid)
        for each in (warp, inner_warp)
    )
    mismatch = min(1 - match, _FLATNESS_ALLOWANCE * disagreement)
    doubt = float(np.interp(mismatch, (_GOOD_MATCH, _POOR_MATCH), (0, 1)))
    return doubt, free - guided > _MOST_COST_OF_OUTLINES


def _coarsely(moving: Image, fixed: Image, start: Warp) -> tuple[_Level, Warp]:
    warp = start
    for steps in _TRIAL_STEPS:
        grid = start.grid.coarsened(max(fixed.radius() / steps / start.grid.voxel_size, 1))
        level = _Level.of(moving, fixed, warp := warp.on(grid), 0.5 * grid.voxel_size)
        warp = Warp(grid, start.affine, _refined(level, warp, _TRIAL, 20, 0))
    return level, warp


def _mean_correlation(fixed: Array, moving: Array, weights: Array, grid: Grid) -> float:
    cost, _ = correlation_cost(fixed, moving, weights, in_voxels(_TRIAL.window, grid))
    return -cost / max(float(weights.sum()), 1)


def _inside(image: Image) -> Image:
    """Mark the background as missing, so that the outline exerts no force."""
    return replace(image, known=dense(image.known * image.mask))


def _refined(
    level: _Level, start: Warp, settings: ScalarSettings, iterations: int, doubt: float
) -> Array:
    """Run one level, and return the displacement field. `doubt`, from 0 to 1, stiffens it."""
    grid, size = start.grid, start.grid.voxel_size
    window, sigma = in_voxels(settings.window, grid), in_voxels(settings.update_sigma, grid)
    shape_weight = _MOST_SHAPE_WEIGHT * doubt**2
    gain = settings.gain * size / (1 + shape_weight)  # A stiffer warp would oscillate otherwise.

    def step(field: Array, velocity: Array) -> tuple[float, Array]:
        warped, weights = level.warped(Warp(grid, start.affine, field))
        cost, slopes = correlation_cost(level.fixed, warped, weights, window)
        pressure = np.log(np.maximum(determinants(field, grid), _LEAST_VOLUME))
        pressure *= np.float32(settings.rigidity)
        force = forces(level.fixed, warped, slopes, pressure, grid)
        if shape_weight:
            add_shape_force(force, field, grid, shape_weight)
        force = smoothed(force, sigma)
        force += _BROAD_WEIGHT * smoothed(force, _BROAD_WIDTH * sigma)
        accelerate(velocity, force, gain, settings.momentum, settings.max_step * size)
        return cost, velocity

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
