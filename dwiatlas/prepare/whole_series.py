"""Reading all of a DWI series, the head around the brain too, so that it can be resampled."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.arrays import Array
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.metrics.flags import Flag, flags_alone
from dwiatlas.prepare.inspection import inspected_signal
from dwiatlas.prepare.series import listed_gradients, read_series
from dwiatlas.sphere.qspace import GradientTable


@dataclass(frozen=True, eq=False)
class WholeSeries:
    """A mended DWI series in its own units.

    Attributes
    ----------
    values : ndarray, shape (X, Y, Z, volumes)
        With 0 where there are no data.
    known : ndarray of bool, shape (X, Y, Z)
        Where there are.
    grid : Grid
    table : GradientTable
    flags : list of Flag
        What was mended, and the faults that it still has.
    """

    values: Array
    known: Array
    grid: Grid
    table: GradientTable
    flags: list[Flag]


def read_whole_series(scan: Scan, settings: Settings) -> WholeSeries:
    """Read a series, and mend it as `build` would: reorienting it mixes its volumes for good.

    Raises
    ------
    InputError
        If its gradient axes are wrong, so that it would be reoriented wrongly.
    """
    listed, signal = listed_gradients(scan), None
    with suppress(InputError):  # It may show no brain. Any other cause comes up again below.
        signal, found = inspected_signal(scan, listed, scan.mask, settings)
    series = read_series(scan, listed, settings.inputs.unweighted_b)
    values = series.whole()
    if signal is None or found.factors is None:
        return WholeSeries(values, series.known, series.grid, series.table, series.mended)
    flags = [flag for flag in flags_alone(found.measures) if flag.name not in ("mask", "cut")]
    for flag in flags:
        if (flag.name, flag.kind) == ("axes", "fault") and not settings.inputs.keep_flagged:
            raise InputError(f"{scan.image}: {flag.text}")
    if (found.factors != 1).any():
        values = np.compress(found.factors > 0, values * found.factors, axis=-1)
    values[signal.mask] = signal.values
    return WholeSeries(values, series.known, series.grid, signal.table, flags)
