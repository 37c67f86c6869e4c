"""What an image file's header says, in any format."""

from dataclasses import dataclass
from math import prod

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.compute.threads import parallel_for

VOLUMES_AT_ONCE = 16
"""How many volumes are reordered together. A voxel's 16 floats fill a 64-byte cache line."""


@dataclass(frozen=True, eq=False)
class Storage:
    """Where an image lies in the world, and how its values lie in the file.

    Attributes
    ----------
    shape : tuple of int
        The three spatial axes, then any others.
    affine : ndarray, shape (4, 4)
        From voxel indices to RAS+ millimetres.
    unit : float
        The header's own unit of length, in mm.
    dtype : numpy.dtype
        The stored type, with its byte order. `bool` stands for MRtrix3's one bit per value.
    offset : int
        Bytes before the first value, in the uncompressed file.
    axes : tuple of int
        The axes in the file's order, starting with the one that varies fastest.
    slope, intercept : float
        A voxel's value is ``stored * slope + intercept``.
    backwards : tuple of int
        Non-spatial axes that are stored last to first. A reversed spatial axis is in `affine`.
    description : str
        NIfTI's ``descrip``, or a .mif's first comment.
    intent : int
        NIfTI's intent code.
    gradients : ndarray, shape (volumes, 4), or None
        A .mif's table: x, y, z in world axes, and b in s/mm^2.
    doubt : str
        A warning about the header to show the user, or "" if there is none.
    """

    shape: tuple[int, ...]
    affine: Array
    dtype: np.dtype
    offset: int
    axes: tuple[int, ...]
    unit: float = 1.0
    slope: float = 1.0
    intercept: float = 0.0
    backwards: tuple[int, ...] = ()
    description: str = ""
    intent: int = 0
    gradients: Array | None = None
    doubt: str = ""

    @property
    def length(self) -> int:
        """The size in bytes that the uncompressed file must have."""
        bits = 1 if self.dtype == bool else 8 * self.dtype.itemsize
        return self.offset + (prod(self.shape) * bits + 7) // 8


def reorder(source: Array, target: Array) -> None:
    """Copy some volumes between a file's order and ours. Both views have the axes of the file."""

    def copy(start: int, stop: int) -> None:
        # One slice of all the volumes at a time, so that the reordering stays in the CPU's cache.
        for index in range(start, stop):
            target[..., index, :] = source[..., index, :].astype(target.dtype)

    parallel_for(copy, source.shape[-2], grain=8)
