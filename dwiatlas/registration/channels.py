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

# A resampled voxel is valid if more than this fraction of its weight falls on valid data.
_MOSTLY_KNOWN = 0.8
# This fraction of the mean energy is added to the local one, so that flat regions stay faint.
_ENERGY_FLOOR = 0.2


@dataclass(frozen=True, eq=False)
class Channels:
    """One image of a registration, with all that is compared in a single array.

    Attributes
    ----------
    grid : Grid
    data : (X, Y, Z, C) float32 array
        SH coefficients up to `order`, then scalars, then zeros to make C a multiple of 8.
    order : int
        The highest SH order. At 0, the first channel is in effect one more scalar.
    scalars : int
        The number of channels after the SH coefficients, without the padding.
    brain, known : (X, Y, Z) arrays
        The brain fraction and the valid voxels, as in `Image`.
    factors : (C,) array or None
        The factor that `scaled` applied to each channel, or None if it has not been called.
    """

    grid: Grid
    data: Array
    order: int
    scalars: int
    brain: Array
    known: Array
    factors: Array | None = None

    @classmethod
    def of(cls, image: Image, order: int, scalars: Sequence[Array]) -> "Channels":
        """Pack an image's SH coefficients up to `order`, and (X, Y, Z) scalar maps on its grid."""
        parts = [image.oriented[..., : size_of(order)], *(volume[..., None] for volume in scalars)]
        return replace(cls.plain(image, parts), order=order, scalars=len(scalars))

    @classmethod
    def plain(cls, image: Image, parts: Sequence[Array]) -> "Channels":
        """Pack (X, Y, Z, C) arrays on an image's grid as channels that need no reorientation."""
        count = sum(part.shape[3] for part in parts)
        padding = np.zeros((*image.grid.shape, -count % 8), np.float32)
        data = dense(np.concatenate([*parts, padding], axis=-1))
        return cls(image.grid, data, 0, count - 1, image.brain, image.known)._fill_missing()

    @property
    def mask(self) -> Array:
        """The boolean brain mask: the voxels that are more than half brain."""
        return self.brain > 0.5

    def groups(self) -> list[slice]:
        """List the channels of each SH order, then of each scalar.

        Reorientation by a rotation mixes channels only within a group, so each can have a weight.
        """
        first = size_of(self.order)
        bands = [band(order) for order in range(0, self.order + 1, 2)]
        return bands + [
            slice(channel, channel + 1) for channel in range(first, first + self.scalars)
        ]

    def strengths(self) -> Array:
        """Compute the RMS over the brain of each group's norm, in the order of `groups`."""
        energy = np.square(self.data[self.mask]).mean(axis=0, dtype=float)
        return np.sqrt([energy[group].sum() for group in self.groups()])

    def scaled(self, gains: Array) -> "Channels":
        """Multiply each of the `groups` by its gain."""
        factors = np.zeros(self.data.shape[3], np.float32)
        for group, gain in zip(self.groups(), gains, strict=True):
            factors[group] = gain
        return replace(self, data=self.data * factors, factors=factors)

    def shear(self, *, isotropic: bool) -> Array:
        """Compute `shear_rates` for these channels, allowing for how they were scaled.

        Parameters
        ----------
        isotropic : bool
            Whether shear acts on the order-0 coefficient too. It should for FODs, where that
            stands for fibres, but not for diffusion ODFs, where it is mostly isotropic diffusion.

        Returns
        -------
        (5, S, S) array
            The derivatives of the S SH coefficients by each component of strain, as matrices.
        """
        size = size_of(self.order)
        factors = np.ones(size) if self.factors is None else self.factors[:size]
        inverse = np.divide(1, factors, out=np.zeros(size), where=factors > 0)
        if not isotropic:
            inverse[0] = 0
        return factors[:, None] * shear_rates(self.order) * inverse

    def locally_normalised(self, sigma_mm: float, mean_share: float = 0.5) -> "Channels":
        """Subtract part of the local mean, and divide by the local RMS relative to its mean.

        The squared difference of two such images behaves much like their local correlation, and so
        tolerates a smooth change of gain. `sigma_mm` is the width of the Gaussian window. A
        `mean_share` of 1 would lose smooth contrast, which also helps to align tissues.
        """
        if not (measured := self.mask & (self.known > 0.5)).any():
            return self
        sigma = sigma_mm / self.grid.spacing
        brain = self.brain * self.known  # Resampling carries it on past the field of view.
        local_brain = smoothed(brain, sigma)
        data = self.data if self.known.all() else self.data * self.known[..., None]
        contrast = smoothed(data, sigma)
        contrast *= (-mean_share * brain / np.maximum(local_brain, 0.05))[..., None]
        contrast += data
        energy = smoothed(squared_lengths(contrast), sigma) / np.maximum(local_brain, 0.2)
        mean_energy = energy[measured].mean() + np.float32(1e-30)
        contrast *= np.sqrt(mean_energy / (energy + _ENERGY_FLOOR * mean_energy))[..., None]
        return replace(self, data=contrast)._fill_missing()

    def _fill_missing(self) -> "Channels":
        """Fill missing voxels from the nearest valid ones, in place, if any touch the brain.

        Left as zeros, they would look like an edge to the registration.
        """
        missing, spacing = self.known < 0.5, self.grid.spacing
        if missing.any() and (missing & dilated(self.mask, self.grid, 1.01 * spacing.max())).any():
            fill_from_nearest(self.data, missing, spacing)
        return self

    def on(self, grid: Grid, sigma_mm: float = 0.0) -> "Channels":
        """Smooth by a Gaussian of `sigma_mm`, and resample onto another grid.

        Voxels that take much of their value from missing data are marked as missing too.
        """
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
        """Smooth by a Gaussian of `sigma_mm`, and downsample to voxels of `spacing_mm`.

        An axis keeps its spacing unless that would grow by a factor of more than 1.5.
        """
        steps = spacing_mm / self.grid.spacing
        return self.on(self.grid.coarsened(np.where(steps > 1.5, steps, 1)), sigma_mm)

    def region(self, margin_voxels: float) -> Array:
        """Mask the voxels to compare: those with data, in the brain or a margin around it.

        The margin lets the cost see where the other image's brain extends beyond this one.
        """
        near = dilated(self.brain > 0.25, self.grid, margin_voxels * self.grid.voxel_size)
        return near & (self.known > 0.5)
