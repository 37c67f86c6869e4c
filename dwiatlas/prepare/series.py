"""Reading a DWI series and its gradients, without the volumes that are no measurements."""

from dataclasses import dataclass

import numpy as np

from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError, blaming
from dwiatlas.fields.grid import Grid
from dwiatlas.io.gradients import read_fsl, read_mrtrix
from dwiatlas.io.images import read_header, storage_of
from dwiatlas.io.pieces import Pieces
from dwiatlas.metrics.flags import Flag, mend
from dwiatlas.recon import screening
from dwiatlas.recon.imputation import impute, predictable
from dwiatlas.sphere.qspace import GradientTable


@dataclass(frozen=True, eq=False)
class Series:
    """The usable volumes of one DWI series, with their gradients.

    Attributes
    ----------
    voxels : Pieces
        The values, in the scan's own units. Only those of `intact` voxels are all possible.
    means : ndarray of float32, shape (X, Y, Z, shells)
        The mean of each shell, b=0 first; 0 where there are no data.
    first_b0 : ndarray of float32, shape (X, Y, Z)
        The first b=0 volume.
    totals : ndarray, shape (volumes,)
        Each volume's sum, without its impossible values.
    known, intact : ndarray of bool, shape (X, Y, Z)
        The voxels that have enough values to predict any others, and those that lack none. NaN and
        impossible values are lacking.
    grid : Grid
        The grid of the image.
    table : GradientTable
        A row for each volume of `voxels`, in world axes.
    mended : list of Flag
        The volumes that were dropped, and the values that were unwrapped.
    listed : GradientTable
        A row for each volume of the file, with b=0 for all that count as unweighted.
    ceiling : float
        As in `screening.Brightness`.
    """

    voxels: Pieces
    means: Array
    first_b0: Array
    totals: Array
    known: Array
    intact: Array
    grid: Grid
    table: GradientTable
    mended: list[Flag]
    listed: GradientTable
    ceiling: float

    def at(self, mask: Array) -> Array:
        """Return the values, (N, volumes), of a mask's voxels, with NaN for any impossible one."""
        values = self.voxels.at(mask)
        if not self.intact[mask].all():
            values[screening.impossible_values(values, self.table.weighted, self.ceiling)] = np.nan
        return values

    def whole(self) -> Array:
        """Return all the values, (X, Y, Z, volumes), with 0 where there are no data."""
        values = self.at(np.ones_like(self.known))
        values[~self.known.ravel()] = 0
        impute(values, self.table)
        return values.reshape(*self.grid.shape, -1)


def listed_gradients(scan: Scan) -> GradientTable:
    """Read a scan's gradient table into world axes, and check it against the image's header.

    The table has a row for every volume in the file, trace images included.
    """
    grid, extra = read_header(scan.image)
    if len(extra) != 1:
        shape = grid.shape + extra
        raise InputError(f"{scan.image}: a DWI series has four axes, not shape {shape}")
    if scan.grad:
        table = read_mrtrix(scan.grad, derived=True)
    elif scan.bval and scan.bvec:
        table = read_fsl(scan.bval, scan.bvec, grid, derived=True)
    else:
        raise InputError(f"{scan.image}: no gradient files were given")
    with blaming(scan.grad or scan.bval):
        if len(table.bvals) != extra[0]:
            raise InputError(f"{len(table.bvals)} entries, but {scan.image} has {extra[0]} volumes")
        _as_presumed(table).require_weighting()
    return table


def read_gradients(scan: Scan) -> GradientTable:
    """Return the table that `read_series` is likely to give, without reading the voxels.

    Weighted volumes with no direction or no shell are dropped, and those of a very low b count as
    b=0.
    """
    return _as_presumed(listed_gradients(scan))


def read_series(scan: Scan, table: GradientTable, unweighted_b: float | str = "auto") -> Series:
    """Read a scan's voxels, and drop trace images, derived maps, and blank and stray volumes.

    Parameters
    ----------
    scan : Scan
        A DWI series.
    table : GradientTable
        A row for every volume in the file, as from `listed_gradients`.
    unweighted_b : float or "auto"
        The setting `inputs.unweighted_b`.
    """
    voxels = Pieces(scan.image)
    brightness = screening.Brightness.of(voxels.at(screening.sampled_voxels(voxels.grid.shape)))
    blank = screening.blank_volumes(table, brightness)
    levels = np.where(blank, np.nan, brightness.levels)
    with blaming(scan.image):
        if isinstance(unweighted_b, str):
            unweighted = screening.truly_unweighted(table, levels)
        else:
            unweighted = table.weighted & (table.bvals <= unweighted_b)
        table = listed = screening.as_unweighted(table, unweighted)
        derived = screening.derived_maps(table, brightness.head, ~blank & ~table.directionless)
        false_b0 = screening.false_b0(table, np.where(derived, np.nan, levels))
    trace = "so it is taken for a trace image"
    causes = {
        "is blank or full of NaN": blank,
        f"has a b above 0 but no direction, {trace}": table.directionless & ~blank,
        f"is listed as b=0 but is unlike the others, {trace} or a map such as ADC": derived,
        f"is listed as b=0 but is as dark as the weighted ones, {trace}": false_b0,
        "has a b-value that belongs to no shell": screening.stray_volumes(table) & ~blank,
    }
    mended = [
        mend("volume", f"volume {volume + 1} {cause}. It was dropped.")
        for cause, volumes in causes.items()
        for volume in np.flatnonzero(volumes)
    ]
    if mended:
        voxels.kept = ~np.any(list(causes.values()), axis=0)
        table = table.chosen(voxels.kept)
    without = f", without its {blank.sum()} blank volumes" if blank.any() else ""
    with blaming(f"{scan.image}{without}"):
        table.require_weighting()
    surveyed = _surveyed(voxels, table, brightness.ceiling)
    return Series(
        voxels, *surveyed, voxels.grid, table, unwrapping(voxels.unwrapped) + mended, listed,
        brightness.ceiling,
    )  # fmt: skip


def unwrapping(count: int) -> list[Flag]:
    """Say that so many values were unwrapped, if any were."""
    text = f"{count} of its values were negative, as unsigned integers that were stored as signed."
    return [mend("wrapped", f"{text} They were restored.")] if count else []


def looks_unprocessed(scan: Scan) -> bool:
    """Guess whether a DWI series is straight from the scanner.

    Scanners store integers, and the tools that correct a series store floats.
    """
    return (
        scan.is_dwi
        and storage_of(scan.image).dtype.kind in "iu"
        and "preproc" not in scan.image.name
    )


def _surveyed(
    voxels: Pieces, table: GradientTable, ceiling: float
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the `means`, `first_b0`, `totals`, `known` and `intact` of a `Series`.

    All come from one pass, since a large series is read from its file at each pass.
    """
    shape, count, b0 = voxels.grid.shape, len(table.bvals), table.shells()[0][0]
    averaging = table.shell_means(np.eye(count, dtype=np.float32))
    means = np.zeros((*shape, averaging.shape[1]), np.float32)
    first_b0, totals = np.zeros(shape, np.float32), np.zeros(count)
    lacking = np.zeros_like(means)  # The share of each shell's values.
    for box, volumes, values in voxels:
        impossible = screening.impossible_values(values, table.weighted[volumes], ceiling)
        if impossible is not None:
            for plane, own in zip(lacking[box], impossible, strict=True):
                plane += own @ averaging[volumes]
            values = np.where(impossible, 0, values)
        rows = values.reshape(-1, values.shape[3])
        means[box] += (rows @ averaging[volumes]).reshape(*values.shape[:3], -1)
        totals[volumes] += rows.sum(axis=0, dtype=float)
        if volumes.start <= b0 < volumes.stop:
            first_b0[box] = values[..., b0 - volumes.start]
    known, gaps = np.ones(shape, bool), lacking.any(axis=-1)
    means[gaps] /= np.maximum(1 - lacking[gaps], 1e-3)
    counts = np.rint(lacking[gaps] * [len(shell) for shell in table.shells()])
    known[gaps] = predictable(counts[:, 0], counts[:, 1:].sum(axis=1), table)
    means[~known], first_b0[~known] = 0, 0
    return means, first_b0, totals, known, np.asarray(~gaps)


def _as_presumed(table: GradientTable) -> GradientTable:
    """Count very low b-values as b=0, and drop weighted volumes with no direction or no shell."""
    table = screening.as_unweighted(table, screening.maybe_unweighted(table))
    return table.chosen(~table.directionless & ~screening.stray_volumes(table))
