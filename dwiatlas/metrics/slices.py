"""Comparing each slice's total signal from volume to volume: dropouts, and changes of gain."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from dwiatlas.compute.arrays import Array
from dwiatlas.metrics.raw import angular_design, decay_design, residual_maker
from dwiatlas.recon.signal import Signal
from dwiatlas.sphere.qspace import GradientTable

# A slice has dropped out below this fraction of the signal that it should have. If any has, the
# head moved or a gradient failed, and a milder loss in the same volume is no chance either.
_DROPPED, _WEAKENED = 0.75, 0.88
_DEVIATIONS, _COMMON = 5, 0.03
_LEAST_SLICE = 0.3  # Smaller slices, relative to the largest, say little and move with the head.
_DARK_SLICE = 0.6  # A slice is this much darker at b=0 than both of its neighbours only by a fault.


@dataclass(frozen=True, eq=False)
class Slices:
    """How bright a series' slices are, against a robust fit over its directions.

    Attributes
    ----------
    of_voxel : ndarray of int, shape (N,)
        The slice of each voxel of the brain.
    dropped : ndarray of bool, shape (slices, volumes)
        Which slices have lost signal, in which volumes.
    ratios : ndarray, shape (slices, volumes)
        The logarithm of each slice's signal over that which it should have.
    gains : ndarray, shape (volumes,)
        The logarithm of each volume's brightness, relative to its shell's.
    gain_step : float
        The largest ratio of brightness between the earlier and the later weighted volumes, or
        between two b=0 volumes.
    """

    of_voxel: Array
    dropped: Array
    ratios: Array
    gains: Array
    gain_step: float

    @classmethod
    def of(cls, signal: Signal) -> Self:
        """Measure a series. A header seldom says how the slices lie, so every axis is tried."""
        by_axis = [cls._along(slices, signal) for slices in np.nonzero(signal.mask)]
        return max(by_axis, key=lambda found: found.dropout_percent)

    @property
    def dropout_percent(self) -> float:
        """The part of the brain's measurements that lie in the dropped slices."""
        return float(100 * (np.bincount(self.of_voxel) @ self.dropped).mean() / len(self.of_voxel))

    def stray_gains(self, table: GradientTable) -> Array:
        """Return how far each weighted volume's gain lies from its shell's, and 0 for the others.

        Only so much counts as the other directions do not predict.
        """
        gains, strays = self.gains.copy(), np.zeros(len(self.gains))
        for shell in table.shells() if table.has_shells() else [table.weighted]:
            gains[shell] -= np.median(gains[shell])
        gains, leaves = gains[table.weighted], residual_maker(table, 4)
        unpredicted = leaves @ gains / np.maximum(leaves.diagonal(), 1e-6)
        strays[table.weighted] = np.minimum(np.abs(gains), np.abs(unpredicted))
        return strays

    def confirmed(self, signal: Signal, predicted: Array) -> Self:
        """Judge the dropped slices again, by what is `predicted` for their voxels, (N, volumes).

        At a high b-value, a large tract is too dark along its axis for the fit to a slice's mean. A
        prediction for each voxel follows that, but costs too much to make for every slice.
        """
        measured, expected = (_means(self.of_voxel, each) for each in (signal.values, predicted))
        judged, ratios = self.dropped & signal.table.weighted, self.ratios.copy()
        ratios[judged] = np.log(np.maximum(measured[judged] / expected[judged].clip(1e-30), 0.01))
        still = _dropped(ratios, _large(self.of_voxel), signal.table)
        return replace(self, dropped=self.dropped & (still | ~judged), ratios=ratios)

    @classmethod
    def _along(cls, slices: Array, signal: Signal) -> Self:
        table, means, large = signal.table, _means(slices, signal.values), _large(slices)
        logs = np.log(np.maximum(means, 0.01 * np.median(means[large]) + 1e-30))

        gains, ratios = np.zeros(logs.shape[1]), np.zeros_like(logs)
        for volumes, compare in ((table.weighted, _weighted), (~table.weighted, _unweighted)):
            gains[volumes], ratios[:, volumes] = compare(logs[:, volumes], large, table)
        dropped = _dropped(ratios, large, table)
        # A slice that is dark in every b=0 volume, or in the only one, shows beside its neighbours.
        level = np.pad(logs[:, ~table.weighted].max(axis=1), 1, constant_values=-np.inf)
        is_dark = large & (level[1:-1] < np.minimum(level[:-2], level[2:]) + np.log(_DARK_SLICE))
        dropped[np.ix_(is_dark, ~table.weighted)] = True

        step = float(np.exp(max(np.ptp(gains[~table.weighted]), _step(gains, table))))
        return cls(slices, dropped, ratios, gains, step)


def _means(slices: Array, values: Array) -> Array:
    """Average the voxels' values, (N, volumes), by their slice, (N,)."""
    ones = np.ones(len(slices), np.float32)
    sums = sparse.csr_array((ones, (slices, np.arange(len(slices))))) @ values
    return np.asarray(sums / np.maximum(np.bincount(slices), 1)[:, None])


def _large(slices: Array) -> Array:
    sizes = np.bincount(slices)
    return np.asarray(sizes >= _LEAST_SLICE * sizes.max())


def _dropped(ratios: Array, large: Array, table: GradientTable) -> Array:
    """Flag the slices whose `ratios`, as in `Slices`, are too low for chance."""
    dropped = (ratios < np.log(_DROPPED)) & large[:, None]
    # A mild loss does harm only if it is common, and is then no chance either.
    chance = _DEVIATIONS * 1.4826 * np.median(np.abs(ratios[large][:, table.weighted]))
    weakened = (ratios < min(np.log(_WEAKENED), -chance)) & large[:, None]
    dropped |= weakened & (weakened[large].mean() > _COMMON)
    limits = np.log(np.where(large, _WEAKENED, _DROPPED))
    return np.asarray(dropped | (ratios < limits[:, None]) & dropped.any(axis=0))


def _step(gains: Array, table: GradientTable) -> float:
    """Return the largest step in the weighted volumes' `gains` that their directions leave over.

    In a table that runs from pole to equator, the fibres alone make the later volumes differ.
    """
    gain, leaves = gains[table.weighted], residual_maker(table, 2)
    fewest = max(3, len(gain) // 10)
    splits = np.arange(fewest, len(gain) - fewest + 1)
    steps, rest = leaves @ (np.arange(len(gain))[:, None] >= splits), leaves @ gain
    norms = np.square(steps).sum(axis=0) + 1e-9
    sizes = rest @ steps / norms
    variances = np.square(rest[:, None] - sizes * steps).sum(axis=0) / max(leaves.trace() - 1, 1)
    # A few odd volumes can sway least squares, but not the medians.
    plain = [abs(np.median(gain[:split]) - np.median(gain[split:])) for split in splits]
    return float(np.minimum(plain, np.abs(sizes) - 2 * np.sqrt(variances / norms)).max(initial=0))


def _weighted(logs: Array, large: Array, table: GradientTable) -> tuple[Array, Array]:
    """Return each weighted volume's gain, and each slice's ratio to its prediction, as logs."""
    # The brighter slices stand for their volume, since half of them may have dropped out.
    gains = np.quantile(_robust_residuals(logs[large], decay_design(table)), 0.75, axis=0)
    ratios = _robust_residuals(logs - gains, angular_design(table, 2))
    return gains, ratios - np.quantile(ratios[large], 0.75, axis=0)


def _unweighted(logs: Array, large: Array, _table: GradientTable) -> tuple[Array, Array]:
    """Do as `_weighted` does for the b=0 volumes, which all predict each other."""
    gains = np.quantile((logs - logs.max(axis=1, keepdims=True))[large], 0.75, axis=0)
    ratios = logs - gains
    return gains, ratios - np.quantile(ratios, 0.75, axis=1, keepdims=True, method="higher")


def _robust_residuals(rows: Array, design: Array) -> Array:
    """Fit the design, (volumes, terms), to each row, ignoring dark values. Return the residuals."""
    weights = np.ones_like(rows)
    ridge = 1e-6 * np.eye(design.shape[1])
    for _ in range(6):
        weighted = design.T * weights[:, None]
        fit = np.linalg.solve(weighted @ design + ridge, weighted @ rows[..., None])[..., 0]
        residuals = rows - fit @ design.T
        weights = 1 / (1 + (np.minimum(residuals, 0) / 0.1) ** 4)
    return residuals
