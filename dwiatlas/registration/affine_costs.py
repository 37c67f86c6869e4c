"""Costs of an affine map y = L x + t over the fixed brain, with their gradients."""

from abc import ABC, abstractmethod

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.interpolation import inside, sample
from dwiatlas.registration.channels import Channels
from dwiatlas.registration.mismatch import COST, FORCE, Mismatch

_BINS = 24


class AffineCost(ABC):
    def __init__(self, moving: Channels, fixed: Channels) -> None:
        self.moving, self.region = moving, fixed.region(1.5)
        points = fixed.grid.positions_of(self.region)
        self.count = len(points)
        self.points = np.zeros((4, self.count + -self.count % 8), np.float32)
        self.points[:3, : self.count], self.points[3] = points.T, 1
        self.weights = np.zeros(self.points.shape[1], np.float32)

    def overlap(self, affine: Array) -> None:
        """From now on compare the points that this map takes to known data.

        The set is held while optimising, so that nothing is gained by leaving the field of view.
        """
        landed = (dense(affine[:3]) @ self.points).T
        self.weights[:] = inside(self.moving.grid, landed)
        self.weights *= sample(self.moving.known, self.moving.grid, landed) > 0.5
        self.weights[self.count :] = 0

    @abstractmethod
    def __call__(self, affine: Array) -> tuple[float, Array]:
        """The cost, and its gradient by the top three rows of the matrix, (3, 4)."""

    def _voxels(self, affine: Array) -> Array:
        return dense((self.moving.grid.to_voxels @ affine)[:3]) @ self.points

    def _gradient(self, forces: Array) -> Array:
        """From the derivatives by each point's position in moving voxels, (3, N)."""
        return self.moving.grid.to_voxels[:3, :3].T @ (forces @ self.points.T)


class SquaredDifference(AffineCost):
    """Of all channels, with the SH reoriented, as a share of the fixed image's energy."""

    def __init__(self, moving: Channels, fixed: Channels) -> None:
        super().__init__(moving, fixed)
        self._mismatch = Mismatch(moving, fixed, self.region, large_strain=True)
        self._energies = np.square(self._mismatch.fixed).sum(axis=1).ravel()

    def __call__(self, affine: Array) -> tuple[float, Array]:
        energy = float(self._energies @ self.weights)
        if energy < 0.05 * self._energies.sum():
            return np.inf, np.zeros((3, 4))
        # The rotation ignores scale, and Newton's iteration is quickest without any.
        scale = abs(np.linalg.det(affine)) ** (1 / 3)
        jacobians = np.repeat(affine[:3, :3].reshape(9, 1) / scale, 8, axis=1)
        mismatch = self._mismatch
        mismatch.evaluate(self._voxels(affine), jacobians, self.weights)
        gradient = self._gradient(mismatch.terms[FORCE])
        gradient[:, :3] += mismatch.stress.sum(axis=1).reshape(3, 3) / scale
        return float(mismatch.terms[COST].sum(dtype=float)) / energy, gradient / energy


class Hellinger(AffineCost):
    """Of the first channels: the affinity of their joint histogram to that of unrelated images.

    That is one minus the squared Hellinger distance, sum of sqrt(p(f, m) p(f) p(m)).
    """

    def __init__(self, moving: Channels, fixed: Channels) -> None:
        super().__init__(moving, fixed)
        values = fixed.data[self.region][:, 0]
        scaled = np.clip(values / max(np.quantile(values, 0.995), 1e-30), 0, 1)
        self._rows = np.zeros(len(self.weights), np.intp)
        self._rows[: self.count] = np.rint(scaled * (_BINS - 1)) * (_BINS + 2)
        # Against a fixed image of -1, the kernel's terms give the moving value and its slopes.
        data = np.zeros_like(moving.data[..., :8])
        top = max(np.quantile(moving.data[moving.mask][:, 0], 0.995), 1e-30)
        data[..., 0] = np.clip(moving.data[..., 0] / top, 0, 1)
        level = np.zeros_like(fixed.data[..., :8])
        level[..., 0] = -1
        self._probe = Mismatch(
            Channels(moving.grid, dense(data), 0, 0, moving.brain, moving.known),
            Channels(fixed.grid, level, 0, 0, fixed.brain, fixed.known),
            self.region,
        )

    def __call__(self, affine: Array) -> tuple[float, Array]:
        if self.weights.sum() < 0.05 * self.count:
            return np.inf, np.zeros((3, 4))
        identity = np.repeat(np.eye(3).reshape(9, 1), 8, axis=1)
        self._probe.evaluate(self._voxels(affine), identity, np.ones_like(self.weights))
        residual = np.sqrt(2 * self._probe.terms[COST], dtype=float)
        position = np.clip(residual - 1, 0, 1) * (_BINS - 1)
        nearest = np.rint(position)
        cells, offset = self._rows + nearest.astype(np.intp), position - nearest
        # Quadratic B-spline windows make the histogram differentiable.
        windows = 0.5 * (0.5 - offset) ** 2, 0.75 - offset**2, 0.5 * (0.5 + offset) ** 2
        window_slopes = offset - 0.5, -2 * offset, offset + 0.5
        mass = self.weights / self.weights.sum(dtype=float)
        counts = [np.bincount(cells + n, mass * windows[n], _BINS * (_BINS + 2)) for n in range(3)]
        joint = np.sum(counts, axis=0).reshape(_BINS, -1) + 1e-9
        marginal = joint.sum(axis=0)
        root = np.sqrt(joint * joint.sum(axis=1, keepdims=True) * marginal)
        by_cell = (0.5 * root / joint + 0.5 * root.sum(axis=0) / marginal).ravel()
        by_value = sum(by_cell[cells + n] * window_slopes[n] for n in range(3)) * mass * (_BINS - 1)
        return float(root.sum()), self._gradient(self._probe.terms[FORCE] * (by_value / residual))
