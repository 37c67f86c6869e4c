"""A lattice of voxels, placed in RAS+ world millimetres."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dwiatlas.compute.arrays import Array, dense


def moved(matrix: Array, points: Array) -> Array:
    """Points (..., 3) under a 4x4 affine map, as float32."""
    flat = dense(points).reshape(-1, 3) @ dense(matrix[:3, :3].T)
    flat += dense(matrix[:3, 3])
    return flat.reshape(np.shape(points))


def affine_through(linear: Array, source: Array, target: Array) -> Array:
    """The 4x4 map with this linear part that takes the point `source` to `target`."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = linear, target - linear @ source
    return matrix


@dataclass(frozen=True, eq=False)
class Grid:
    shape: tuple[int, ...]
    affine: Array
    """Voxel indices to world positions."""

    @classmethod
    def around(cls, points: Array, voxel_size: float, margin: float) -> Self:
        """The isotropic RAS+ grid centred on `points` that clears them by `margin` mm."""
        low, high = points.min(axis=0).astype(float), points.max(axis=0).astype(float)
        shape = np.ceil((high - low + 2 * margin) / voxel_size).astype(int) + 1
        affine = affine_through(np.eye(3) * voxel_size, (shape - 1) / 2, (low + high) / 2)
        return cls(tuple(shape.tolist()), affine)

    @property
    def spacing(self) -> Array:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_size(self) -> float:
        """The edge of a cube of one voxel's volume."""
        return float(abs(np.linalg.det(self.affine[:3, :3])) ** (1 / 3))

    @property
    def to_voxels(self) -> Array:
        return np.linalg.inv(self.affine)

    def positions(self) -> Array:
        """The world position of every voxel, (X, Y, Z, 3)."""
        x, y, z = (dense(np.outer(np.arange(self.shape[a]), self.affine[:3, a])) for a in range(3))
        return (x[:, None, None] + y[None, :, None]) + (z + dense(self.affine[:3, 3]))

    def positions_of(self, mask: Array) -> Array:
        return moved(self.affine, np.argwhere(mask))

    def radius_of(self, mask: Array) -> float:
        """The radius in mm of a ball of the mask's volume: the yardstick for other lengths."""
        return float((np.count_nonzero(mask) * 3 / (4 * np.pi)) ** (1 / 3) * self.voxel_size)

    def coarsened(self, factor: float | Array) -> Self:
        """A grid with the same centre and at least the same extent, with larger voxels."""
        steps = np.broadcast_to(np.asarray(factor, float), 3)
        last = np.array(self.shape) - 1
        new_last = np.ceil(last / steps - 1e-6).astype(int)
        inner = affine_through(np.diag(steps), new_last / 2, last / 2)
        return type(self)(tuple((new_last + 1).tolist()), self.affine @ inner)

    def boxed(self, mask: Array, margin: int) -> Self:
        """The same lattice, cut or extended to `margin` voxels around the mask."""
        voxels = np.argwhere(mask)
        low, high = voxels.min(axis=0) - margin, voxels.max(axis=0) + margin
        return self.window(low, high - low + 1)

    def padded(self, voxels: int) -> Self:
        return self.window(np.full(3, -voxels), np.array(self.shape) + 2 * voxels)

    def window(self, first: Array, shape: Array) -> Self:
        """So many voxels of the same lattice, from the voxel `first`, which may lie outside."""
        shift = affine_through(np.eye(3), np.zeros(3), first)
        return type(self)(tuple(shape.tolist()), self.affine @ shift)

    def matches(self, other: "Grid") -> bool:
        close = np.allclose(self.affine, other.affine, rtol=0, atol=2e-3 * self.voxel_size)
        return self.shape == other.shape and close
