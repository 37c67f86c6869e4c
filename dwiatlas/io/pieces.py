"""Reading a series a piece at a time, since it may be too large to hold in memory."""

from collections.abc import Iterator
from math import prod
from pathlib import Path

import numpy as np
from scipy import sparse

from dwiatlas.compute.arrays import Array
from dwiatlas.io.images import read_header, read_slabs, storage_of
from dwiatlas.io.integers import unwrap

HELD_VALUES = 2**27
"""A series of up to so many values is read once and held. A larger one is read at each use."""

Box = tuple[slice, ...]
"""The part of each spatial axis that a piece covers."""


class Pieces:
    """A series, (X, Y, Z, volumes), that yields its pieces in the order of its file.

    A piece is a `Box`, a slice of the volumes, and their float32 values. Most files are cut into
    runs of volumes, but a .mif may be cut along any axis. Wrapped integers are restored.

    Attributes
    ----------
    grid : Grid
        The grid of the image.
    kept : ndarray of bool, shape (volumes of the file,)
        Which volumes are used. Setting one to False takes it out of the series.
    unwrapped : int
        How many values had wrapped, once the series has been read.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self.grid, (volumes,) = read_header(path)
        self.kept = np.ones(volumes, bool)
        fits = prod(self.grid.shape) * volumes <= HELD_VALUES
        self._held = list(self._read(HELD_VALUES)) if fits else []

    def _read(self, most_values: int) -> Iterator[tuple[Box, Array]]:
        self.unwrapped, storage = 0, storage_of(self._path)
        for where, values in read_slabs(self._path, most_values):
            self.unwrapped += unwrap(values, storage)
            yield where, values

    def __iter__(self) -> Iterator[tuple[Box, slice, Array]]:
        for where, values in self._held or self._read(HELD_VALUES // 2):
            kept, first = self.kept[where[3]], int(self.kept[: where[3].start].sum())
            if kept.any():
                values = values if kept.all() else np.compress(kept, values, axis=-1)
                yield where[:3], slice(first, first + values.shape[3]), values

    def at(self, mask: Array) -> Array:
        """Return the values, (N, volumes), of a mask's N voxels in C order."""
        rows = np.cumsum(mask).reshape(mask.shape) - 1
        found = np.empty((np.count_nonzero(mask), self.kept.sum()), np.float32)
        for box, volumes, values in self:
            # A plane at a time, to avoid a temporary array as large as the result.
            for plane, chosen, own_rows in zip(values, mask[box], rows[box], strict=True):
                found[own_rows[chosen], volumes] = plane[chosen]
        return found

    def summed(self, weights: sparse.csr_array) -> Array:
        """Return weighted sums of voxels, (K, volumes), given a row of weights for each sum."""
        columns = np.arange(weights.shape[1]).reshape(self.grid.shape)
        sums = np.zeros((weights.shape[0], self.kept.sum()), np.float32)
        for box, volumes, values in self:
            own = columns[box].ravel()
            sums[:, volumes] += weights[:, own] @ values.reshape(len(own), -1)
        return sums
