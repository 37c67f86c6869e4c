"""A coarse trial registration, which shows how far two scalar images can be trusted."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import sample
from dwiatlas.fields.warp import Warp
from dwiatlas.registration.correlation import correlation_cost
from dwiatlas.registration.pyramid import in_voxels
from dwiatlas.registration.scalar_level import Level, ScalarSettings, refined

# The thresholds below hold only for these.
_SETTINGS = ScalarSettings(update_sigma=1.3, field_sigma=1.0, window=1.3, rigidity=0.1)
_ITERATIONS = 20
_STEPS = 10, 20  # Voxels per brain radius at each level.
# After the trial, two people's T1 images leave a mismatch of about 0.18, and their FA 0.3 to 0.4.
_GOOD_MATCH, _POOR_MATCH = 0.21, 0.29
_FLATNESS_ALLOWANCE = 3.0
# Outlines that were stripped alike cost the insides up to 0.03 of their correlation.
_MOST_COST_OF_OUTLINES = 0.034


class Trial:
    """Two images, registered coarsely and smoothly from `start`.

    Its voxels are a share of the brain's radius, and its settings are fixed. So the results hardly
    depend on the images' own voxels, or on the species.
    """

    def __init__(self, moving: Image, fixed: Image, start: Warp) -> None:
        self._moving, self._fixed, self._start = moving, fixed, start
        self._level, self._warp = _coarsely(moving, fixed, start)

    @cached_property
    def doubt(self) -> float:
        """From 0 if they then match well by local correlation in the brain, to 1 if poorly."""
        target, grid = self._level.fixed, self._warp.grid
        warped, weights = self._level.warped(self._warp)
        weights *= sample(self._fixed.brain, self._fixed.grid, grid.positions()) > 0.5
        match, *with_itself = (
            _mean_correlation(*pair, weights, grid)
            for pair in ((target, warped), (target, target), (warped, warped))
        )
        # A flat region has no correlation even with itself. It counts only if it has noise.
        disagreement = 1 - match / max(float(np.prod(with_itself)), 1e-12) ** 0.5
        mismatch = min(1 - match, _FLATNESS_ALLOWANCE * disagreement)
        return float(np.interp(mismatch, (_GOOD_MATCH, _POOR_MATCH), (0, 1)))

    @cached_property
    def outlines_mislead(self) -> bool:
        """Whether the insides match clearly better without them, as when a mask is tight or cut."""
        inner, own = _coarsely(inside(self._moving), inside(self._fixed), self._start)
        guided, free = (
            _mean_correlation(inner.fixed, *inner.warped(warp), own.grid)
            for warp in (self._warp, own)
        )
        return free - guided > _MOST_COST_OF_OUTLINES


def inside(image: Image) -> Image:
    """Mark the background as missing, so that the outline exerts no force."""
    return replace(image, known=dense(image.known * image.mask))


def _coarsely(moving: Image, fixed: Image, start: Warp) -> tuple[Level, Warp]:
    warp = start
    for steps in _STEPS:
        grid = start.grid.coarsened(max(fixed.radius() / steps / start.grid.voxel_size, 1))
        level = Level.of(moving, fixed, warp := warp.on(grid), 0.5 * grid.voxel_size)
        warp = Warp(grid, start.affine, refined(level, warp, _SETTINGS, _ITERATIONS))
    return level, warp


def _mean_correlation(fixed: Array, moving: Array, weights: Array, grid: Grid) -> float:
    cost, _ = correlation_cost(fixed, moving, weights, in_voxels(_SETTINGS.window, grid))
    return -cost / max(float(weights.sum()), 1)
