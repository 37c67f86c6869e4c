"""A lattice of voxels, placed in RAS+ world millimetres."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np

from dwiatlas.compute.arrays import Array, dense


def moved(matrix: Array, points: Array) -> Array:
    """Apply a 4x4 affine matrix to points of shape (..., 3). The result is float32."""
    flat = dense(points).reshape(-1, 3) @ dense(matrix[:3, :3].T)
    for axis, shift in enumerate(dense(matrix[:3, 3])):  # NumPy is slow along a short last axis.
        flat[:, axis] += shift
    return flat.reshape(np.shape(points))


def affine_through(linear: Array, source: Array, target: Array) -> Array:
    """Build the 4x4 affine with a given 3x3 linear part that maps the point `source` to `target`.

    Examples
    --------
    >>> doubling = affine_through(2 * np.eye(3), np.ones(3), np.ones(3))
    >>> moved(doubling, np.array([1, 2, 3])).tolist()
    [1.0, 3.0, 5.0]
    """
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = linear, target - linear @ source
    return matrix


def rescaled(matrix: Array, before: float, after: float) -> Array:
    """Compose a scaling by `before`, a 4x4 affine `matrix`, and a scaling by `after`."""
    return np.diag([after, after, after, 1]) @ matrix @ np.diag([before, before, before, 1])


@dataclass(frozen=True, eq=False)
class Grid:
    """The voxels of an image and their place in the world.

    Attributes
    ----------
    shape : tuple of int
        The number of voxels along each axis, (X, Y, Z).
    affine : (4, 4) array
        Maps voxel indices to the RAS+ world positions of voxel centres, in mm.
    unit : float
        The unit of length in the header of its files, in mm: 0.001 for microns. It changes nothing
        here, but lets a result be written so that every tool overlays it on its source.

    Examples
    --------
    >>> grid = Grid((9, 9, 5), np.diag([2.0, 2.0, 4.0, 1.0]))
    >>> grid.spacing.tolist()
    [2.0, 2.0, 4.0]
    >>> grid.coarsened(2).shape
    (5, 5, 3)
    """

    shape: tuple[int, ...]
    affine: Array
    unit: float = 1.0

    @classmethod
    def around(cls, points: Array, voxel_size: float, margin: float) -> Self:
        """Build an isotropic RAS+ grid centred on the bounding box of some points.

        Parameters
        ----------
        points : (N, 3) array
            World positions, in mm.
        voxel_size : float
            In mm.
        margin : float
            The least distance from the points to the outermost voxel centres, in mm.
        """
        low, high = points.min(axis=0).astype(float), points.max(axis=0).astype(float)
        shape = np.ceil((high - low + 2 * margin) / voxel_size).astype(int) + 1
        affine = affine_through(np.eye(3) * voxel_size, (shape - 1) / 2, (low + high) / 2)
        return cls(tuple(shape.tolist()), affine)

    @property
    def spacing(self) -> Array:
        """The distance between voxel centres along each axis, in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_size(self) -> float:
        """The edge of a cube with the volume of one voxel, in mm."""
        return float(abs(np.linalg.det(self.affine[:3, :3])) ** (1 / 3))

    @property
    def header_affine(self) -> Array:
        """`affine` in the grid's `unit`, as a file's header holds it."""
        return rescaled(self.affine, 1, 1 / self.unit)

    @cached_property
    def to_voxels(self) -> Array:
        """The 4x4 matrix from world positions to voxel indices."""
        return np.linalg.inv(self.affine)

    def positions(self) -> Array:
        """Compute the world position of every voxel, (X, Y, Z, 3), in mm."""
        x, y, z = (dense(np.outer(np.arange(self.shape[a]), self.affine[:3, a])) for a in range(3))
        # As whole rows, since NumPy is slow along a short last axis.
        starts = np.tile(x[:, None] + y, self.shape[2])
        starts += (z + dense(self.affine[:3, 3])).ravel()
        return starts.reshape(*self.shape, 3)

    def positions_of(self, mask: Array) -> Array:
        """Compute the world positions of a mask's voxels, (N, 3), ordered as ``data[mask]``."""
        return moved(self.affine, np.argwhere(mask))

    def radius_of(self, mask: Array) -> float:
        """Compute the radius of a ball with the mask's volume, in mm.

        Lengths that should scale with the brain are given as fractions of this radius.
        """
        return float((np.count_nonzero(mask) * 3 / (4 * np.pi)) ** (1 / 3) * self.voxel_size)

    def coarsened(self, factor: float | Array) -> Self:
        """Build a grid with larger voxels, the same centre and at least the same extent.

        `factor` multiplies the spacing. It is one number, or one for each axis.
        """
        steps = np.broadcast_to(np.asarray(factor, float), 3)
        last = np.array(self.shape) - 1
        new_last = np.ceil(last / steps - 1e-6).astype(int)
        inner = affine_through(np.diag(steps), new_last / 2, last / 2)
        return replace(self, shape=tuple((new_last + 1).tolist()), affine=self.affine @ inner)

    def boxed(self, mask: Array, margin: int) -> Self:
        """Crop or extend the grid to a mask's bounding box, plus `margin` voxels on every side."""
        voxels = np.argwhere(mask)
        low, high = voxels.min(axis=0) - margin, voxels.max(axis=0) + margin
        return self.window(low, high - low + 1)

    def padded(self, voxels: int) -> Self:
        """Extend the grid by `voxels` voxels on every side."""
        return self.window(np.full(3, -voxels), np.array(self.shape) + 2 * voxels)

    def window(self, first: Array, shape: Array) -> Self:
        """Select a box of `shape` voxels, from the index `first`. It may exceed the grid."""
        shift = affine_through(np.eye(3), np.zeros(3), first)
        return replace(self, shape=tuple(shape.tolist()), affine=self.affine @ shift)

    def matches(self, other: "Grid") -> bool:
        """Tell whether two grids have the same shape, and affines that agree to 0.002 voxels."""
        close = np.allclose(self.affine, other.affine, rtol=0, atol=2e-3 * self.voxel_size)
        return self.shape == other.shape and close


def same_voxels(first: Grid | None, second: Grid | None) -> bool:
    """Tell whether two grids coincide, whatever the order and direction of their axes."""
    if first is None or second is None or sorted(first.shape) != sorted(second.shape):
        return False
    ours, theirs = (
        moved(grid.affine, np.array(list(product(*((0, size - 1) for size in grid.shape)))))
        for grid in (first, second)
    )
    apart = np.linalg.norm(ours[:, None] - theirs, axis=-1).min(axis=1)
    return bool(apart.max() < 0.01 * first.voxel_size)
