"""Finding the faulty volumes and values of a DWI series: mislabelled, blank or impossible."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError
from dwiatlas.sphere.qspace import UNWEIGHTED_B, GradientTable

NEARLY_UNWEIGHTED_B = 90.0
"""Up to this b-value in s/mm^2 the imaging gradients alone can give a b=0 volume, as at 7 T."""

_SAMPLED_VOXELS = 20_000
_MOST_ATTENUATION = 0.1  # The fraction of its signal that a volume may lose and still be b=0.
_BLANK_LEVEL = 0.2  # A volume is blank below this fraction of its shell's usual brightness.
_MOST_NAN = 0.4  # The fraction of the head that one volume may lack, and still be used.
# No voxel is brighter than these multiples of the brightest fluid at b=0: weighted, and at b=0.
_HOT_WEIGHTED, _HOT_UNWEIGHTED = 2.0, 6.0
_MOST_NEGATIVE = 0.25  # Of that fluid's signal. Interpolation and real-valued noise give less.
_FEWEST_ON_A_SHELL, _MOST_STRAYS = 3, 0.1
_LEAST_LIKENESS = 0.5  # Two b=0 volumes correlate better than this, even if the head has moved.
_FEWEST_SATURATED = 5
_FEWEST_ZEROS = 2e-4  # Of all values. So few scattered zeros move white matter's FA by 0.2%.


@dataclass(frozen=True, eq=False)
class Brightness:
    """How bright each volume of a series is, from a sample of the head's voxels.

    Attributes
    ----------
    levels : ndarray, shape (volumes,)
        The mean signal, in which NaN counts as zero. All are zero if the series shows no head.
    nan_fractions : ndarray, shape (volumes,)
        The fraction of the head that is not a finite number.
    ceiling : float
        A value that only a few voxels exceed, in any volume.
    head : ndarray, shape (N, volumes)
        The sample's values in the head, within the `ceiling`.
    """

    levels: Array
    nan_fractions: Array
    ceiling: float
    head: Array

    @classmethod
    def of(cls, voxels: Array) -> Self:
        """Measure the `sampled_voxels`, (N, volumes), so that a few wild values have no effect."""
        finite = np.isfinite(voxels)
        voxels = np.where(finite, voxels, 0)
        strength = np.median(voxels, axis=1)
        head = strength > np.minimum(strength, np.quantile(strength, 0.999)).mean()
        if not head.any():
            return cls(np.zeros(voxels.shape[1]), np.zeros(voxels.shape[1]), np.inf, voxels[head])
        peaks = voxels.max(axis=1)
        ceiling = float(max(np.quantile(peaks, 0.999), np.quantile(peaks[head], 0.99)))
        values = voxels[head].clip(-ceiling, ceiling)
        return cls(values.mean(axis=0, dtype=float), 1 - finite[head].mean(axis=0), ceiling, values)


def sampled_voxels(shape: tuple[int, ...]) -> Array:
    """Mask a few voxels, spread evenly over an image of this shape."""
    chosen = np.zeros(shape, bool)
    chosen.reshape(-1)[:: (chosen.size // _SAMPLED_VOXELS) | 1] = True
    return chosen


def maybe_unweighted(table: GradientTable) -> Array:
    """Flag the volumes above b=50 that may stand for b=0, as far as the table alone shows.

    They are those up to `NEARLY_UNWEIGHTED_B`; or, where nothing is that low, a shell far below the
    next one, as in fixed tissue.
    """
    low = table.weighted & (table.bvals <= NEARLY_UNWEIGHTED_B)
    if low.any() or not table.weighted.all():
        return low
    _, lowest, *higher = table.shells()
    if higher and table.bvals[lowest].max() < 0.3 * table.bvals[higher[0]].min():
        low[lowest] = True
    return low


def as_unweighted(table: GradientTable, volumes: Array) -> GradientTable:
    """Return the table with the flagged volumes at b=0."""
    directions = np.where(volumes[:, None], 0.0, table.directions)
    return replace(table, directions=directions, bvals=np.where(volumes, 0.0, table.bvals))


def truly_unweighted(table: GradientTable, levels: Array) -> Array:
    """Flag those of the `maybe_unweighted` volumes that have lost next to no signal.

    Parameters
    ----------
    table : GradientTable
    levels : ndarray, shape (volumes,)
        Each volume's brightness; NaN for one that is not to be judged by.

    Raises
    ------
    InputError
        If they are the only candidates for b=0, and are clearly attenuated.
    """
    doubtful, usable = maybe_unweighted(table), np.isfinite(levels) & (levels > 0)
    certain, weighted = ~table.weighted & usable, table.weighted & ~doubtful & usable
    if not (doubtful & usable).any() or not weighted.any():
        return doubtful
    level = np.median(levels[doubtful & usable])
    if certain.any():
        return doubtful & (level > (1 - _MOST_ATTENUATION) * levels[certain].max())
    # With no b=0 to compare with, the decay towards the next shell shows what has been lost.
    b = table.bvals[doubtful].mean()
    nearest = weighted & (table.bvals < 1.1 * table.bvals[weighted].min())
    rate = np.log(level / np.median(levels[nearest])) / (table.bvals[nearest].mean() - b)
    if b > NEARLY_UNWEIGHTED_B and (lost := 1 - np.exp(-rate * b)) > _MOST_ATTENUATION:
        raise InputError(
            f"there is no b=0 volume: the lowest, at b={b:.0f}, have lost about {lost:.0%} of "
            f"their signal; to use them anyway, set inputs.unweighted_b={b + UNWEIGHTED_B:.0f}"
        )
    return doubtful


def blank_volumes(table: GradientTable, brightness: Brightness) -> Array:
    """Flag the volumes that hold next to no signal, or NaN in much of the head."""
    levels = brightness.levels
    if not levels.any():
        return np.zeros(len(levels), bool)  # A blank image, which masking will report.
    usual = np.zeros(len(levels))
    for shell in table.shells()[1:]:
        usual[shell] = np.median(levels[shell])
    usual[~table.weighted] = np.median(levels)  # A trace image is told apart by `false_b0`.
    return (levels <= _BLANK_LEVEL * usual) | (brightness.nan_fractions > _MOST_NAN)


def stray_volumes(table: GradientTable) -> Array:
    """Flag the few weighted volumes that belong to no shell, if all the others do."""
    measured = np.flatnonzero(~table.directionless)
    stray, rest = np.zeros(len(table.bvals), bool), table.chosen(measured)
    for shell in rest.shells()[1:]:
        stray[measured[shell]] = len(shell) < _FEWEST_ON_A_SHELL
    kept = table.chosen(~stray & ~table.directionless)
    is_few = 0 < stray.sum() <= max(2, _MOST_STRAYS * table.weighted.sum())
    return stray & (is_few and kept.weighted.any() and kept.has_shells())


def derived_maps(table: GradientTable, head: Array, usable: Array) -> Array:
    """Flag the volumes that are listed as b=0, but are maps that the scanner has computed.

    An ADC map looks like a b=0 volume, but follows from the other volumes. Any other map, such as
    FA, looks nothing like one. Of two that differ so, the first is kept, since maps are appended.

    Parameters
    ----------
    table : GradientTable
    head : ndarray, shape (N, volumes)
        As in `Brightness`.
    usable : ndarray of bool, shape (volumes,)
        The volumes to judge, and to judge by.
    """
    derived = np.zeros_like(usable)
    listed, weighted = np.flatnonzero(~table.weighted & usable), table.weighted & usable
    head = head[(head[:, listed] != 0).all(axis=1)].astype(float)
    if len(listed) < 2 or len(head) < 100 or not weighted.any():
        return derived
    mean = head[:, weighted].mean(axis=1).clip(1e-30)

    def likeness(first: Array, second: Array) -> float:
        with np.errstate(invalid="ignore", divide="ignore"):
            return float(np.corrcoef(first, second)[0, 1])

    as_adc, as_b0 = {}, {}
    for volume in listed:
        others = np.median(head[:, listed[listed != volume]], axis=1)
        as_b0[volume] = likeness(head[:, volume], others)
        as_adc[volume] = likeness(head[:, volume], np.log(np.maximum(others / mean, 1)))
    best = max(listed, key=as_adc.__getitem__)
    derived[best] = 1 - as_adc[best] < 0.5 * (1 - as_b0[best])
    original = listed[~derived[listed]][0]
    for volume in listed[listed > original]:
        unlike = max(as_b0[volume], likeness(head[:, volume], head[:, original])) < _LEAST_LIKENESS
        derived[volume] |= unlike
    return derived


def false_b0(table: GradientTable, levels: Array) -> Array:
    """Flag the volumes that are listed as b=0 but are nearly as dark as the weighted ones.

    MRtrix3 lists a trace image as b=0, so only its brightness gives it away. `levels` is as in
    `truly_unweighted`.
    """
    usable = np.isfinite(levels) & (levels > 0)
    listed, measured = ~table.weighted & usable, table.weighted & ~table.directionless & usable
    if not listed.any() or not measured.any():
        return np.zeros(len(levels), bool)
    brightest, weighted = levels[listed].max(), np.median(levels[measured])
    if brightest < 1.05 * weighted:
        raise InputError(
            "its b=0 volumes are no brighter than the weighted ones; is the gradient table that of "
            "another series, or in another order?"
        )
    # The second limit spares the b=0 volumes of a joined run that is merely dimmer.
    return listed & (levels < min(weighted + 0.4 * (brightest - weighted), 2 * weighted))


def impossible_values(data: Array, weighted: Array, ceiling: float) -> Array | None:
    """Flag the values of `data`, (..., volumes), that no tissue could give; None if there are none.

    They are NaN, far too bright, or far below zero. `weighted` flags the weighted volumes.
    """
    least, most = -_MOST_NEGATIVE * ceiling, _HOT_WEIGHTED * ceiling
    if not data.size or (least <= data.min() and data.max() <= most):  # Quicker to see.
        return None
    limits = np.where(weighted, most, _HOT_UNWEIGHTED * ceiling).astype(data.dtype)
    return ~((data >= least) & (data <= limits) & np.isfinite(data))


def false_zeros(values: Array) -> Array:
    """Flag the zeros of the brain's signal, (N, volumes), that stand for no measurement.

    Motion correction leaves them where a volume lacks a slice that the others have. A signal that
    was rounded to integers has true zeros too, but not far more of them than it has ones.
    """
    if not (zeros := values == 0).any():
        return zeros
    zeros[zeros.all(axis=1)] = False  # A blank voxel lies outside a skull-stripped brain.
    sample = np.nan_to_num(values[:: 1 + len(values) // 1000])
    levels = np.unique(sample)
    if not 1 < len(levels) < 0.9 * sample.size:  # Floats hardly ever repeat.
        return zeros
    # A true zero lies where the signal is lost in the noise, so the voxel beside it is dark too.
    voxels, volumes = np.nonzero(zeros)
    beside = values[voxels - 1, volumes] > 0.6 * np.median(sample, axis=0)[volumes]
    if beside.sum() > max(len(beside) / 2, _FEWEST_ZEROS * values.size):
        return zeros
    ones = np.count_nonzero((values > 0) & (values < 1.5 * np.median(np.diff(levels))), axis=0)
    return zeros & (zeros.sum(axis=0) > 10 * np.maximum(ones, ones.mean()) + 5)


def saturated_values(values: Array) -> Array:
    """Flag the values of the brain's signal, (N, volumes), that were cut off at a maximum."""
    top = np.fmax.reduce(values, axis=None)
    at_top = values == top
    if (count := np.count_nonzero(at_top)) < _FEWEST_SATURATED:
        return at_top & False
    just_below = np.count_nonzero(values > 0.99 * top) - count
    # Voxels that are all alike are those of a phantom without noise.
    voxels = values[at_top.any(axis=1)][:1000]
    return at_top & (count > just_below and len(np.unique(voxels, axis=0)) > len(voxels) / 2)
