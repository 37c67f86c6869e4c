"""Mending the signal of a scan's brain: missing measurements, faulty volumes and changes of gain.

A sound scan passes through unchanged, bit for bit.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError, first_few
from dwiatlas.metrics import raw
from dwiatlas.metrics.flags import GAIN, LOST, WORST_VOLUME, Flag, mend
from dwiatlas.metrics.slices import Slices
from dwiatlas.recon import screening
from dwiatlas.recon.imputation import impute, predictable
from dwiatlas.recon.normalise import run_gains
from dwiatlas.recon.signal import Signal

_ODD_GAIN = 1.25  # A volume this much darker or brighter than its shell has failed as a whole.
_MOST_ODD_VOLUMES = 0.2  # If more volumes than this share are odd, it is unclear which are sound.


@dataclass(eq=False)
class Mending:
    """A scan's signal, and what has been done to it.

    Attributes
    ----------
    signal : Signal
        It holds no NaN.
    factors : ndarray, shape (volumes as given,)
        What each volume was multiplied by; 0 if it was dropped.
    mended : list of Flag
        What was done.
    measures : dict
        The measures of quality that mending needed, by their column in `qc.tsv`.
    """

    signal: Signal
    factors: Array
    mended: list[Flag] = field(default_factory=list)
    measures: dict[str, Any] = field(default_factory=dict)


def mended_signal(signal: Signal, numbers: Array) -> Mending:
    """Mend all that can be recovered. The values of `signal` may be changed.

    Parameters
    ----------
    signal : Signal
        With NaN for each value that is known to be missing.
    numbers : ndarray of int, shape (volumes,)
        Each volume's number in the file, for the messages.
    """
    mending, values = Mending(signal, np.ones(len(numbers), np.float32)), signal.values
    saturated = screening.saturated_values(values)
    for name, what, missing in (
        ("nan", "are NaN or impossible", np.isnan(values)),
        ("zeros", "are exactly zero", screening.false_zeros(values)),
        ("saturation", "are saturated", saturated),
    ):
        if count := np.count_nonzero(missing):
            mending.mended.append(mend(name, f"{count} of its brain's values {what}."))
            values[missing] = np.nan
    mending.measures["saturated_percent"] = 100 * float(saturated.any(axis=1).mean())
    missing = np.isnan(values)
    impute(values, signal.table)

    slices = Slices.of(signal)
    if slices.dropped.any():
        predicted = np.where(missing | slices.dropped[slices.of_voxel], np.nan, values)
        impute(predicted, signal.table)
        slices = slices.confirmed(signal, predicted)
        del predicted
    mending.measures["dropout_percent"] = percent = slices.dropout_percent
    if percent:
        volumes = first_few(numbers[slices.dropped.any(axis=0)])
        text = f"{percent:.2g}% of its slices have lost signal, in volume {volumes}."
        mending.mended.append(mend("dropout", text))
        missing |= slices.dropped[slices.of_voxel]
        values[missing] = np.nan
        impute(values, signal.table)
        slices = Slices.of(signal)
    _drop_lost_voxels(mending, missing)
    _drop_odd_volumes(mending, _match_runs(mending, slices), numbers)
    return mending


def _drop_lost_voxels(mending: Mending, missing: Array) -> None:
    """Count the voxels that have too few measurements left as missing, and say what was done."""
    signal, lost = mending.signal, np.zeros(len(missing), bool)
    gaps = missing.any(axis=1)
    counts = [missing[gaps][:, signal.table.weighted == kind].sum(axis=1) for kind in (False, True)]
    lost[gaps] = ~predictable(counts[0], counts[1], signal.table)
    measures = {"replaced_percent": 100 * missing.mean(), "lost_percent": 100 * lost.mean()}
    mending.measures |= {column: float(value) for column, value in measures.items()}
    outcome = "The other measurements predict them"
    if lost.any() and not LOST.exceeded(mending.measures, LOST.always):
        outcome += f"; {lost.sum()} voxels with too few of those count as missing"
        gone = np.zeros_like(signal.mask)
        gone[signal.mask] = lost
        mending.signal = replace(
            signal,
            mask=signal.mask & ~gone,
            known=signal.known & ~gone,
            values=signal.values[~lost],
        )
    if mending.mended:
        last = mending.mended[-1]
        mending.mended[-1] = replace(last, text=f"{last.text} {outcome}.")


def _match_runs(mending: Mending, slices: Slices) -> Slices:
    """Undo a change of receiver gain within the series, if scaling by the b=0 volumes removes it.

    Returns the `Slices` of the signal as it then is.
    """
    mending.measures["gain_step"] = step = slices.gain_step
    if step <= GAIN.always:
        return slices
    gains = run_gains(mending.signal)
    matched = replace(mending.signal, values=mending.signal.values / gains)
    after = Slices.of(matched)
    if after.gain_step > min(GAIN.always, step**0.5):
        return slices
    mending.signal, mending.factors = matched, 1 / gains
    text = f"its brightness changes {step:.3g}-fold within the series, as when runs are joined."
    mending.mended.append(mend("gain", f"{text} They were matched by their b=0 volumes."))
    return after


def _drop_odd_volumes(mending: Mending, slices: Slices, numbers: Array) -> None:
    """Drop the few weighted volumes that fit no others, as from an artefact or a wrong gradient."""
    signal, table = mending.signal, mending.signal.table
    snr, misfits = raw.residuals(signal)
    strays = slices.stray_gains(table) / np.log(_ODD_GAIN)
    misfits = np.maximum(misfits, WORST_VOLUME.always * strays)
    odd = table.weighted & (misfits > WORST_VOLUME.always)
    if odd.any() and slices.gain_step <= GAIN.always and _can_spare(signal, odd):
        text = f"volume {first_few(numbers[odd])} fits no others, as from an artefact."
        mending.mended.append(mend("volume", f"{text} It was dropped."))
        values = np.compress(~odd, signal.values, axis=1)
        mending.signal = signal = replace(signal, table=table.chosen(~odd), values=values)
        mending.factors[odd] = 0
        snr, misfits = raw.residuals(signal)
    worst = float(misfits[signal.table.weighted].max())
    mending.measures |= {"snr": snr, "worst_volume": worst}


def _can_spare(signal: Signal, volumes: Array) -> bool:
    table, rest = signal.table, signal.table.chosen(~volumes)
    try:
        rest.require_weighting()
    except InputError:
        return False
    is_few = volumes.sum() <= _MOST_ODD_VOLUMES * table.weighted.sum()
    return is_few and (len(rest.shells()) == len(table.shells()) or not table.has_shells())
