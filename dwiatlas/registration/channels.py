"""The channels that a registration compares, packed for the kernels, at any resolution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import sample
from dwiatlas.fields.morphology import dilated, fill_from_nearest
from dwiatlas.fields.smoothing import smoothed
from dwiatlas.sphere.harmonics import band, size_of

_MOSTLY_KNOWN = 0.8


@dataclass(frozen=True, eq=False)
class Channels:
    grid: Grid
    data: Array
    """(X, Y, Z, C): SH coefficients up to `order`, then scalars, then zeros to a multiple of 8."""
    order: int
    scalars: int
    brain: Array
    known: Array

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
        missing = image.known < 0.5
        if (
            missing.any()
            and (missing & dilated(image.mask, image.grid, 1.01 * image.grid.spacing.max())).any()
        ):
            # Zeros would look like an edge of the brain; the nearest value does not.
            fill_from_nearest(data, missing, image.grid.spacing)
        return cls(image.grid, data, 0, count - 1, image.brain, image.known)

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
        return replace(self, data=self.data * factors)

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
