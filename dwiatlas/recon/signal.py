"""A scan's signal inside its mask."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from dwiatlas.compute.arrays import Array
from dwiatlas.fields.grid import Grid
from dwiatlas.sphere.qspace import GradientTable


@dataclass(frozen=True, eq=False)
class Signal:
    """A DWI series, stored for the N voxels of its brain mask only.

    Attributes
    ----------
    grid : Grid
        The voxel grid.
    table : GradientTable
        The gradient table.
    mask : ndarray of bool, shape (X, Y, Z)
        The brain voxels that hold data.
    known : ndarray of bool, shape (X, Y, Z)
        False where the scan held NaN.
    values : ndarray of float32, shape (N, volumes)
        The signal of the mask's voxels, in C order.
    lesion : ndarray of bool, shape (X, Y, Z), optional
        Voxels that are fitted like any others, but from which nothing is estimated.
    """

    grid: Grid
    table: GradientTable
    mask: Array
    known: Array
    values: Array
    lesion: Array | None = None

    def interior(self) -> Array:
        """Flag the voxels, (N,), that lie clear of the mask's rim, where the signal is unreliable.

        If the mask is so thin that few would be left, the rim is flagged too. A lesion never is.
        """
        depth = max(1, round(0.08 * self.grid.radius_of(self.mask) / self.grid.voxel_size))
        inner = ndimage.binary_erosion(self.mask, iterations=depth)[self.mask]
        sound = np.ones_like(inner) if self.lesion is None else ~self.lesion[self.mask]
        return inner & sound if (inner & sound).mean() > 0.1 else sound

    def within(self, mask: Array, known: Array) -> Self:
        """Return the part that lies in `mask`, and has data where `known` says so too."""
        values = self.values[mask[self.mask]]
        return replace(self, mask=self.mask & mask, known=self.known & known, values=values)

    def reliable_values(self) -> Array:
        """Return the rows of `values` fit for estimating a response: interior, and with signal.

        A voxel has signal if its mean on every shell is positive.
        """
        return self.values[self.interior() & (self.table.shell_means(self.values) > 0).all(axis=1)]
