"""A scan's signal inside its mask."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dwiatlas.compute.arrays import Array
from dwiatlas.fields.grid import Grid
from dwiatlas.sphere.qspace import GradientTable


@dataclass(frozen=True, eq=False)
class Signal:
    grid: Grid
    table: GradientTable
    mask: Array
    """The brain voxels that hold data."""
    known: Array
    """False where the scan held NaN."""
    values: Array
    """(mask voxels, volumes), float32."""

    def interior(self) -> Array:
        """Which of the mask's voxels lie clear of its rim, where the signal is least reliable."""
        depth = max(1, round(0.08 * self.grid.radius_of(self.mask) / self.grid.voxel_size))
        inner = ndimage.binary_erosion(self.mask, iterations=depth)[self.mask]
        return inner if inner.mean() > 0.1 else np.ones_like(inner)

    def sound_values(self) -> Array:
        """The interior voxels that have signal in every shell: those to estimate a tissue from."""
        values = self.values[self.interior()]
        return values[(self.table.shell_means(values) > 0).all(axis=1)]
