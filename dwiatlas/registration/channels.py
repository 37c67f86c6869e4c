"""The channels that a registration compares, packed for the kernels, at any resolution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import sample
from dwiatlas.fields.morphology import dilated, fill_from_nearest
from dwiatlas.fields.smoothing import smoothed
from dwiatlas.sphere.harmonics import band, size_of
from dwiatlas.sphere.shear import shear_rates

_MOSTLY_KNOWN = 0.8
# Taking all of the local mean away would lose the smooth changes that also place a tissue.
_MEAN_SHARE, _QUIET = 0.5, 0.2


@dataclass(frozen=True, eq=False)
class Channels:
    grid: Grid
    data: Array
    """(X, Y, Z, C): SH coefficients up to `order`, then scalars, then zeros to a multiple of 8."""
    order: int
    scalars: int
    brain: Array
    known: Array
    factors: Array | None = None
    """By which each channel was scaled."""

    @classmethod
    def of(cls, image: Image, order: int, scalars: Sequence[Array]) -> "Channels":
        """With order 0, the first oriented channel is one more scalar."""
        parts = [image.oriented[..., : size_of(order)], *(volume[..., None] for volume in scalars)]
        return replace(cls.plain(image, parts), order=order, scalars=len(scalars))

    @classmethod
    def plain(cls, image: Image, parts: Sequence[Array]) -> "Channels":
        """Channels that do not turn, from (X, Y, Z, C) arrays on the image's grid."""
        count = sum(part.shape[3] for part in parts)
        spare = np.zeros((*image.grid.shape, -count % 8), np.float32)
        data = dense(np.concatenate([*parts, spare], axis=-1))
        return cls(image.grid, data, 0, count - 1, image.brain, image.known)._mended()

    @property
    def mask(self) -> Array:
        return self.brain > 0.5

    def groups(self) -> list[slice]:
        """The channels of each SH order, then each scalar: what can be scaled on its own."""
        first = size_of(self.order)
        bands = [band(order) for order in range(0, self.order + 1, 2)]
        return bands + [
            slice(channel, channel + 1) for channel in range(first, first + self.scalars)
        ]

    def strengths(self) -> Array:
        """The RMS of each group over the brain."""
        energy = np.square(self.data[self.mask]).mean(axis=0, dtype=float)
        return np.sqrt([energy[group].sum() for group in self.groups()])

    def scaled(self, gains: Array) -> "Channels":
        factors = np.zeros(self.data.shape[3], np.float32)
        for group, gain in zip(self.groups(), gains, strict=True):
            factors[group] = gain
        return replace(self, data=self.data * factors, factors=factors)

    def shear(self, *, isotropic: bool) -> Array:
        """`shear_rates` for the scaled channels. Unless `isotropic`, order 0 holds no fibres."""
        size = size_of(self.order)
        factors = np.ones(size) if self.factors is None else self.factors[:size]
        inverse = np.divide(1, factors, out=np.zeros(size), where=factors > 0)
        inverse[0] *= isotropic
        return factors[:, None] * shear_rates(self.order) * inverse

    def locally_normalised(self, sigma_mm: float) -> "Channels":
        """Less a share of the local mean, and over the local RMS: the squared difference of two
        such images is close to their local correlation."""
        if not self.mask.any():
            return self
        sigma, is_whole = sigma_mm / self.grid.spacing, self.known.all()
        near, data = smoothed(self.brain, sigma), self.data
        data = data if is_whole else data * self.known[..., None]
        contrast = smoothed(data, sigma)
        contrast *= (-_MEAN_SHARE * self.brain / np.maximum(near, 0.05))[..., None]
        contrast += data
        energy = smoothed(squared_lengths(contrast), sigma) / np.maximum(near, 0.2)
        usual = energy[self.mask].mean() + np.float32(1e-30)
        contrast *= np.sqrt(usual / (energy + _QUIET * usual))[..., None]
        return replace(self, data=contrast)._mended()

    def _mended(self) -> "Channels":
        """In place. Missing data as zeros would look like an edge; the nearest value does not."""
        missing, spacing = self.known < 0.5, self.grid.spacing
        if missing.any() and (missing & dilated(self.mask, self.grid, 1.01 * spacing.max())).any():
            fill_from_nearest(self.data, missing, spacing)
        return self

    def on(self, grid: Grid, sigma_mm: float = 0.0) -> "Channels":
        """Smoothed and sampled on another grid. What missing data blur into is missing too."""
        if not sigma_mm and grid.matches(self.grid):
            return self
        sigma, points = sigma_mm / self.grid.spacing, grid.positions()
        data, brain = (
            sample(smoothed(v, sigma), self.grid, points) for v in (self.data, self.brain)
        )
        padded = self.grid.padded(1)
        known = sample(smoothed(np.pad(self.known, 1), sigma), padded, points) > _MOSTLY_KNOWN
        return replace(self, grid=grid, data=data, brain=brain, known=dense(known))

    def at_spacing(self, spacing_mm: float, sigma_mm: float) -> "Channels":
        """On a grid about as coarse as `spacing_mm`, or on its own if that gains little."""
        steps = spacing_mm / self.grid.spacing
        return self.on(self.grid.coarsened(np.where(steps > 1.5, steps, 1)), sigma_mm)

    def region(self, margin_voxels: float) -> Array:
        """The voxels to compare: the brain, and a margin in which another's brain stands out."""
        near = dilated(self.brain > 0.25, self.grid, margin_voxels * self.grid.voxel_size)
        return near & (self.known > 0.5)
