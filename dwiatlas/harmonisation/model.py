"""The batches' effects on one measure, at each voxel or fixel: fitting them, and removing them.

A map gets a location and a scale, as in ComBat:

    y' = m + (y - m - shift) / scale,

where m is what the kept covariates predict at the middle of the batches. The amplitude of an SH
order gets a factor instead, as in RISH, so that no fibre is turned.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.harmonisation.design import BatchDesign
from dwiatlas.harmonisation.shrinkage import WIDTHS, Places, shrunk

Scans = Callable[[], Iterable[Array]]
"""Yields each scan's values, (N,) with NaN where it has none, in the order of a design's rows."""

_NULLS, _CLASSES = 8, 5
_LEAST_SPREAD = 0.1  # Of the usual one. A voxel that is the same in all scans has none.
_PRIOR_PEOPLE = 5  # A batch's scale is drawn to 1 as if by so many people more.
_MOST_SCALE, _MOST_FACTOR = 1.5, 2.0


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Weighted sums of the scans at N places. A missing value counts as that place's mean.

    Attributes
    ----------
    mean : (N,) array
    coefficients : (N, P) array
        Those of the design, with the `mean` taken out of the batches' levels.
    effects : (N, B) array
        Each batch's distance from the middle of all.
    nulls : (N, K) array
        Contrasts with no effect in them, and the variance of one person.
    counted : (N,) bool array
        Where every batch has data in most of its scans.
    """

    mean: Array
    coefficients: Array
    effects: Array
    nulls: Array
    counted: Array

    @classmethod
    def of(cls, scans: Scans, design: BatchDesign) -> Self:
        """Accumulate them in two passes over the scans."""
        count, total, present = len(design.batches), np.zeros(()), np.zeros(())
        members = design.matrix[:, :count] * design.shares[:, None]
        for values, own in zip(scans(), members, strict=True):
            total = total + own.sum() * np.nan_to_num(values)
            present = present + np.outer(np.isfinite(values), own)
        mean = dense(total / present.sum(axis=1).clip(1e-30))
        weights = dense(np.vstack([design.estimator, design.null_contrasts(_NULLS)]).T)
        sums = np.zeros((weights.shape[1], len(mean)), np.float32)
        for values, own in zip(scans(), weights, strict=True):
            sums += np.outer(own, np.nan_to_num(values - mean))
        shares = present / members.sum(axis=0)
        coefficients, nulls = np.split(sums.T, [len(design.estimator)], axis=1)
        # Scans without data have diluted the differences.
        levels = coefficients[:, :count] / dense(shares.mean(axis=1, keepdims=True).clip(0.5))
        effects = levels - levels.mean(axis=1, keepdims=True)
        return cls(mean, coefficients, effects, nulls, (shares > 0.5).all(axis=1))


@dataclass(frozen=True, eq=False)
class Effects:
    """What B batches do to one measure at N places.

    Attributes
    ----------
    middle : (N,) array
        The measure at the middle of the batches, and at the means of the kept covariates.
    slopes : (K, N) array
        What each kept column of the design adds to that.
    shifts, scales : (B, N) arrays
        What each batch adds to it, and the factor on the spread between its people.
    """

    middle: Array
    slopes: Array
    shifts: Array
    scales: Array

    @classmethod
    def fit(cls, scans: Scans, design: BatchDesign, places: Places, tissues: Array) -> Self:
        """Estimate them, with one scan in memory at a time.

        `tissues`, (N, T), are maps of the template that tell the kinds of tissue apart.
        """
        found, count = Contrasts.of(scans, design), len(design.batches)
        counted, squares = found.counted, np.zeros((count, len(found.mean)), np.float32)
        if not counted.any():  # A batch lacks this measure, so nothing can be compared.
            return cls(found.mean, 0 * found.coefficients[:, count:].T, squares, squares + 1)
        for values, row, share in zip(scans(), dense(design.matrix), design.shares, strict=True):
            residuals = np.nan_to_num(values - found.mean - found.coefficients @ row)
            squares[row[:count].argmax()] += share * residuals**2
        freedoms = design.batch_freedoms()
        variance = squares.sum(axis=0) / np.float32(freedoms.sum())
        spread = _steady_spread(variance, counted, places)[:, None]

        middle = found.mean + found.coefficients[:, :count].mean(axis=1)
        # Not from the middle: with batches of unlike size, that holds the noise of the effects.
        features = _features(found.mean, tissues, counted, places) / spread
        effects, nulls = found.effects / spread, found.nulls / spread
        shifts = spread * shrunk(effects, design.effect_errors, nulls, features, counted, places)

        variances = (squares + _PRIOR_PEOPLE * variance).T / (freedoms + _PRIOR_PEOPLE)
        relative = np.column_stack([variances, variance]) / spread**2
        relative = places.local_means(relative, counted, WIDTHS[1]) + 1e-6
        scales = np.sqrt(relative[:, :-1] / relative[:, -1:])
        scales = scales.clip(1 / _MOST_SCALE, _MOST_SCALE)
        return cls(*map(dense, (middle, found.coefficients[:, count:].T, shifts.T, scales.T)))

    def removed(self, values: Array, batch: int, kept: Array) -> Array:
        """Take a batch's effect out of a scan's `values`. `kept` is its row of the kept columns."""
        expected = self.middle + dense(kept) @ self.slopes
        return np.asarray(expected + (values - expected - self.shifts[batch]) / self.scales[batch])

    def factors(self, batch: int) -> Array:
        """Return what to multiply a batch's values by, if the measure is an amplitude."""
        # Where the amplitude is next to nothing, the ratio would be wild.
        middle = self.middle.clip(0) + 0.02 * np.quantile(self.middle, 0.9) + 1e-30
        own = np.maximum(middle + self.shifts[batch], middle / _MOST_FACTOR)
        return np.asarray(np.maximum(middle / own, 1 / _MOST_FACTOR))


def _steady_spread(variance: Array, counted: Array, places: Places) -> Array:
    """Estimate the s.d. between people at each place, with the help of its neighbours."""
    nearby = places.local_means(variance[:, None], counted, WIDTHS[-1])[:, 0]
    usual = variance[counted & (variance > 0)]
    floor = _LEAST_SPREAD**2 * np.median(usual) if len(usual) else 1.0
    return np.asarray(np.sqrt((variance + nearby) / 2 + floor))


def _features(mean: Array, tissues: Array, counted: Array, places: Places) -> Array:
    """Make the maps that a scanner's effect on a measure is likely to follow.

    Another b-value, echo time or noise acts on each tissue in its own way, so each class of the
    first of the `tissues` has an offset and a gain. Coarser voxels blur each map, and the
    gradients' errors grow across the head.
    """
    bounds = np.quantile(tissues[counted, 0], np.arange(1, _CLASSES) / _CLASSES)
    classes = np.eye(_CLASSES, dtype=np.float32)[np.searchsorted(bounds, tissues[:, 0])]
    maps, own = np.column_stack([mean, tissues]), mean[:, None]
    detail = maps - places.local_means(maps, counted, places.grid.voxel_size / places.radius)
    return np.hstack([classes, own * classes, detail, tissues, own * maps, own * places.offsets])
