"""Local linear regression on one covariate, such as age: its weights, its width and its sums."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.displacement import squared_lengths

_NEGLIGIBLE = 1e-4  # A scan gets no weight below this fraction of the kernel at the nearest scan.
_MOST_HELD_OUT = 300
# Where some scans lack data, the line through the others is followed for this many of their s.d.
_FARTHEST_REACH = 2.0
_LEAST_VARIANCE = (
    1e-3  # With less variance of the offsets (1 at full coverage), no slope is fitted.
)


@dataclass(frozen=True, eq=False)
class LocalLine:
    """A weighted straight line through the scans, and the place at which it is read.

    Attributes
    ----------
    kernel : (scans,) array
        The weights of the least-squares fit. They sum to 1, and none is negative.
    offsets : (scans,) array
        The covariate, with mean 0 and variance 1 under `kernel`; or all 0, for a plain mean.
    target : float
        The value at which the line is read, on the scale of `offsets`.

    Examples
    --------
    >>> ages = np.array([20.0, 40.0, 60.0])
    >>> line = LocalLine.at(20, ages, np.ones(3), width=1e4)
    >>> line.weights.round(2).tolist()
    [0.83, 0.33, -0.17]
    """

    kernel: Array
    offsets: Array
    target: float

    @classmethod
    def level(cls, priors: Array) -> Self:
        """Make the line that gives the weighted mean."""
        return cls(priors / priors.sum(), np.zeros(len(priors)), 0.0)

    @classmethod
    def at(cls, value: float, values: Array, priors: Array, width: float) -> Self:
        """Weight the scans' `priors` by a Gaussian about `value`, whose s.d. is `width`.

        If the scans within its reach all have one value, the result is their mean.
        """
        exponents = np.where(priors > 0, -0.5 * np.square((values - value) / width), -np.inf)
        nearness = np.exp(exponents - exponents.max())
        level = cls.level(priors * nearness * (nearness > _NEGLIGIBLE))
        if not np.ptp(values[level.kernel > 0]):
            return level
        mean = level.kernel @ values
        spread = np.sqrt(level.kernel @ np.square(values - mean))
        return cls(level.kernel, (values - mean) / spread, float((value - mean) / spread))

    @property
    def weights(self) -> Array:
        """Each scan's factor in the result. They sum to 1, and some may be negative."""
        return self.kernel * (1 + self.offsets * self.target)


def candidate_widths(values: Array) -> Array:
    """List widths in rising order, up to one so wide that it fits one line to the whole range."""
    return np.asarray(np.ptp(values) * 2 ** np.arange(-6, 1.25, 0.5))


def cross_validated_width(values: Array, priors: Array, subjects: Array, features: Array) -> float:
    """Choose the width with which the other subjects best predict each scan.

    Parameters
    ----------
    values, priors, subjects : (scans,) arrays
        Each scan's covariate, its weight, and a label that the scans of one subject share. A
        subject is left out whole, or its other visits would favour a width that follows it.
    features : (scans, F) array
        What is to be predicted.
    """
    widths = candidate_widths(values)
    if len(set(subjects)) < 4:  # A line through the other two is the same at any width.
        return float(widths[-1])
    ranks = np.linspace(0, len(values) - 1, min(len(values), _MOST_HELD_OUT)).round().astype(int)
    held = np.argsort(values, kind="stable")[ranks]

    def error(width: float) -> float:
        lines = (
            LocalLine.at(values[n], values, priors * (subjects != subjects[n]), width) for n in held
        )
        predicted = dense(np.array([line.weights for line in lines])) @ features
        return float(priors[held] @ squared_lengths(predicted - features[held]))

    return float(min(widths[::-1], key=error))


class LineSums:
    """Running sums, from which a line is fitted at each of N voxels to the scans with data there.

    `LocalLine.weights` would do if every scan had data everywhere. Without some scans, the rest of
    those weights can sum to nothing.

    Parameters
    ----------
    voxels, channels : int
        The shape, (N, C), of each scan's values.
    """

    def __init__(self, voxels: int, channels: int) -> None:
        self._moments = np.zeros((3, voxels))
        self._squares = np.zeros(voxels)
        self._total, self._tilted = np.zeros((2, voxels, channels), np.float32)

    @property
    def has_data(self) -> Array:
        """Whether any scan had data at each voxel, (N,)."""
        return np.asarray(self._moments[0] > 0)

    def add(self, values: Array, weights: Array, offset: float) -> None:
        """Add a scan's values, (N, C), with its kernel weight at each voxel and its offset."""
        weighted = values * dense(weights)[:, None]
        self._moments += np.outer([1, offset, offset**2], weights)
        self._squares += weights * squared_lengths(values)
        self._total += weighted
        weighted *= np.float32(offset)
        self._tilted += weighted

    def fitted(self, target: float) -> tuple[Array, Array]:
        """Read each voxel's line at an offset.

        Returns
        -------
        values : (N, C) array
            0 where no scan had data.
        scatter : (N,) array
            The scans' mean squared distance from the line.
        """
        reciprocal = 1 / np.where(self.has_data, self._moments[0], np.inf)
        centre = self._moments[1] * reciprocal
        variance = (self._moments[2] * reciprocal - centre**2).clip(0)
        mean = self._total * dense(reciprocal)[:, None]
        slope = self._tilted * dense(reciprocal)[:, None] - mean * dense(centre)[:, None]
        slope /= dense(np.where(variance > _LEAST_VARIANCE, variance, np.inf))[:, None]
        reach = max(_FARTHEST_REACH, abs(target)) * np.sqrt(variance)
        explained = squared_lengths(mean) + variance * squared_lengths(slope)
        values = mean + slope * dense(np.clip(target - centre, -reach, reach))[:, None]
        return values, dense(self._squares * reciprocal - explained).clip(0)
