"""Costs of an affine map y = L x + t over the fixed brain, with their gradients."""

from abc import ABC, abstractmethod

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.compute.jit import kernel
from dwiatlas.fields.image import scattered
from dwiatlas.fields.interpolation import gather1, locate
from dwiatlas.registration.channels import Channels
from dwiatlas.registration.correlation import correlation_cost
from dwiatlas.registration.mismatch import COST, FORCE, Mismatch

_BINS = 24  # The moving image's axis of the histogram has two more, for its windows' tails.
_WINDOW_VOXELS = 1.8


class AffineCost(ABC):
    """A cost of an affine map, over the fixed brain and a margin. Call `overlap` before using it.

    Attributes
    ----------
    region : (X, Y, Z) boolean array
        The fixed voxels to compare. There are `count` of them.
    points : (4, N) array
        Their homogeneous world positions, padded so that N is a multiple of 8.
    weights : (N,) array
        1 for the points in the overlap, and 0 for the others.
    """

    def __init__(self, moving: Channels, fixed: Channels) -> None:
        self.moving, self.region = moving, fixed.region(1.5)
        points = fixed.grid.positions_of(self.region)
        self.count = len(points)
        self.points = np.zeros((4, self.count + -self.count % 8), np.float32)
        self.points[:3, : self.count], self.points[3] = points.T, 1
        self.weights = np.zeros(self.points.shape[1], np.float32)

    def overlap(self, affine: Array) -> None:
        """Restrict the cost to the points that this affine maps to valid moving data.

        The set stays fixed until the next call, so that an optimiser cannot lower the cost by
        moving points out of the field of view.
        """
        _mark_known(
            dense(self.moving.known)[..., None], self._voxels(affine), self.weights[: self.count]
        )

    @abstractmethod
    def __call__(self, affine: Array) -> tuple[float, Array]:
        """Evaluate the cost of a 4x4 map from the fixed world to the moving one.

        Returns
        -------
        cost : float
            Infinite if the overlap holds less than 5% of the fixed image.
        gradient : (3, 4) array
            By the top three rows of the matrix.
        """

    def _voxels(self, affine: Array) -> Array:
        """Map the points to positions in moving voxels, (3, N)."""
        return dense((self.moving.grid.to_voxels @ affine)[:3]) @ self.points

    def _gradient(self, forces: Array) -> Array:
        """Convert derivatives by those positions, (3, N), to the gradient by the matrix, (3, 4)."""
        return self.moving.grid.to_voxels[:3, :3].T @ (forces @ self.points.T)


class SquaredDifference(AffineCost):
    """Half the squared difference of all channels, with the SH reoriented.

    It is divided by the fixed image's sum of squares over the overlap.
    """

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


class _ScalarCost(AffineCost):
    """A cost of the images' first channels alone."""

    def __init__(self, moving: Channels, fixed: Channels) -> None:
        super().__init__(moving, fixed)
        # `Mismatch` serves as the interpolator. Against a constant -1 its residual is m + 1, which
        # is positive, so m and its gradient can be recovered from the cost and the force.
        data = np.zeros_like(moving.data[..., :8])
        brightest = max(np.quantile(moving.data[moving.mask][:, 0], 0.995), 1e-30)
        data[..., 0] = np.clip(moving.data[..., 0] / brightest, 0, 1)
        constant = np.zeros_like(fixed.data[..., :8])
        constant[..., 0] = -1
        self._sampler = Mismatch(
            Channels(moving.grid, dense(data), 0, 0, moving.brain, moving.known),
            Channels(fixed.grid, constant, 0, 0, fixed.brain, fixed.known),
            self.region,
        )

    def __call__(self, affine: Array) -> tuple[float, Array]:
        if self.weights.sum() < 0.05 * self.count:
            return np.inf, np.zeros((3, 4))
        identity = np.repeat(np.eye(3).reshape(9, 1), 8, axis=1)
        self._sampler.evaluate(self._voxels(affine), identity, np.ones_like(self.weights))
        residual = np.sqrt(2 * self._sampler.terms[COST], dtype=float)
        cost, slopes = self._of_values(np.clip(residual - 1, 0, 1))
        return cost, self._gradient(self._sampler.terms[FORCE] * (slopes / residual))

    @abstractmethod
    def _of_values(self, values: Array) -> tuple[float, Array]:
        """Return the cost of the moving values at the points, from 0 to 1, and its slopes."""


class LocalCorrelation(_ScalarCost):
    """Minus the mean local correlation of two images of one contrast."""

    def __init__(self, moving: Channels, fixed: Channels) -> None:
        super().__init__(moving, fixed)
        values = fixed.data[..., 0]
        self._fixed = dense(values / max(np.quantile(values[fixed.mask], 0.995), 1e-30))
        self._sigma = _WINDOW_VOXELS * fixed.grid.voxel_size / fixed.grid.spacing

    def _of_values(self, values: Array) -> tuple[float, Array]:
        moving, weights = (scattered(v[: self.count], self.region) for v in (values, self.weights))
        weights = np.pad(weights[1:-1, 1:-1, 1:-1], 1)
        cost, slopes = correlation_cost(self._fixed, moving, weights, self._sigma)
        total, padding = max(float(weights.sum()), 1), (0, len(values) - self.count)
        return cost / total, np.pad(slopes[self.region, 1], padding) / total


class Hellinger(_ScalarCost):
    """A cost for images of different contrast, from the joint histogram of their first channels.

    The cost is the sum of sqrt(p(f, m) p(f) p(m)) over fixed and moving intensities f and m. That
    is one minus the squared Hellinger distance from the histogram of independent images, so it
    falls as one image predicts the other better.
    """

    def __init__(self, moving: Channels, fixed: Channels) -> None:
        super().__init__(moving, fixed)
        values = fixed.data[self.region][:, 0]
        scaled = np.clip(values / max(np.quantile(values, 0.995), 1e-30), 0, 1)
        self._row_offsets = np.zeros(len(self.weights), np.intp)
        self._row_offsets[: self.count] = np.rint(scaled * (_BINS - 1)) * (_BINS + 2)

    def _of_values(self, values: Array) -> tuple[float, Array]:
        position = values * (_BINS - 1)
        nearest = np.rint(position)
        cells, offset = self._row_offsets + nearest.astype(np.intp), position - nearest
        # Quadratic B-spline windows make the histogram differentiable.
        windows = 0.5 * (0.5 - offset) ** 2, 0.75 - offset**2, 0.5 * (0.5 + offset) ** 2
        window_slopes = offset - 0.5, -2 * offset, offset + 0.5
        probability = self.weights / self.weights.sum(dtype=float)
        counts = [
            np.bincount(cells + n, probability * windows[n], _BINS * (_BINS + 2)) for n in range(3)
        ]
        joint = np.sum(counts, axis=0).reshape(_BINS, -1) + 1e-9
        marginal = joint.sum(axis=0)
        root = np.sqrt(joint * joint.sum(axis=1, keepdims=True) * marginal)
        cost_by_cell = (0.5 * root / joint + 0.5 * root.sum(axis=0) / marginal).ravel()
        cost_by_position = sum(cost_by_cell[cells + n] * window_slopes[n] for n in range(3))
        return float(root.sum()), cost_by_position * probability * (_BINS - 1)


@kernel
def _mark_known(known: Array, voxels: Array, out: Array) -> None:
    """Write 1 for the positions, (3, N) in voxels, that have data in `known`, (X, Y, Z, 1)."""
    for n in range(len(out)):
        x, y, z = voxels[0, n], voxels[1, n], voxels[2, n]
        in_view = -0.5 < x < known.shape[0] - 0.5 and -0.5 < y < known.shape[1] - 0.5
        in_view = in_view and -0.5 < z < known.shape[2] - 0.5
        out[n] = in_view and gather1(known, locate(known.shape, x, y, z), 0)[0] > 0.5
