"""Deciding which voxels of a scan are brain, which are lesion, and which have no data.

A mask that the user gives is compared with the one that dwiatlas finds in the image.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError, blaming
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import LESION, Image, known_voxels
from dwiatlas.io.images import read_mask
from dwiatlas.metrics.flags import Flag, mend
from dwiatlas.prepare.lesions import read_lesion, require_in_brain
from dwiatlas.prepare.series import Series
from dwiatlas.recon import extent
from dwiatlas.recon.imputation import impute_from_neighbours
from dwiatlas.recon.mask import harmonics_mask, shell_mask
from dwiatlas.recon.signal import Signal

_BLANK = 1e-3  # Of the brain's signal. Resampling leaves such small values in place of zeros.
_PARTIAL = 0.2  # A mask that lacks this fraction of the brain is of a region.
_NOTABLE = 0.01  # The fraction of a brain from which missing data are worth a warning.

BLANK_SLICES = mend("dropout", "it has blank slices, which count as missing data.")
CUT_OFF = mend(
    "cut",
    "its brain is cut off flat against zeros, which count as missing data, not as background.",
)


def masked_signal(
    scan: Scan, series: Series, mask_file: Path | None, settings: Settings, mask_is_ours: bool
) -> tuple[Signal, Signal, list[Flag]]:
    """Return the signal of the brain's voxels that have data.

    The arguments are as in `inspected_signal`.

    Returns
    -------
    signal : Signal
        With NaN for each impossible value.
    judged : Signal
        What to mend and to judge the scan by, as `_judged` says. It is usually `signal` itself.
    flags : list of Flag
        What has been mended so far, and the warnings.
    """
    grid, table = series.grid, series.table
    given = read_mask(mask_file, grid, scan.image) if mask_file else None
    with blaming(scan.image):
        if mask_is_ours:
            found, given = given, None
        else:
            found = _found(lambda: shell_mask(series.means, grid), required=given is None)
    given, found, lesion = _with_lesion(scan, given, found, grid, series.means)
    with blaming(scan.image):
        means = np.abs(series.means)
        brightness = np.sqrt(means[..., 0] * means[..., 1:].mean(axis=-1))
        brain = given if found is None else found
        blank = series.known & (means.max(axis=-1) <= _BLANK * np.quantile(brightness[brain], 0.9))
        mask, known, flags = _extent(given, found, brightness, blank, series.known, grid, settings)
        # Unlike an FOD, a measured signal is never exactly zero in the brain.
        known &= ~extent.gaps_within(blank, mask)
        if not (mask & known & ~blank).any():
            raise InputError("every voxel of the mask is blank or holds NaN")
    mask &= known
    signal = Signal(grid, table, mask, known, series.at(mask), lesion)
    judged = signal
    if (whole := _judged(mask, found, series.known & ~blank)) is not mask:
        judged = Signal(grid, table, whole, known | whole, series.at(whole), lesion)
    return signal, judged, [*series.mended, *flags]


def masked_harmonics(
    scan: Scan, data: Array, grid: Grid, settings: Settings
) -> tuple[Image, Array, list[Flag]]:
    """Find the brain and the missing data of a precomputed SH image, as `masked_signal` does.

    Return the image, the mask of the voxels to judge it by, and the flags. The image holds `data`
    itself, with zeros for NaN, and is not yet zeroed outside the brain.
    """
    replaced = impute_from_neighbours(data)
    known, head = known_voxels(data), data[..., 0]
    given = read_mask(scan.mask, grid, scan.image) if scan.mask else None
    with blaming(scan.image):
        found = _found(lambda: harmonics_mask(data, known, grid), required=given is None)
    given, found, lesion = _with_lesion(scan, given, found, grid, data[..., :1])
    with blaming(scan.image):
        blank = known & ~data.any(axis=-1)
        mask, known, flags = _extent(given, found, head, blank, known, grid, settings)
        if (lost := extent.lost_slices(mask & ~blank) & blank).any():
            mask, known, flags = mask & ~lost, known & ~lost, [*flags, BLANK_SLICES]
        if not (head[mask] > 0).any():
            raise InputError("the first SH coefficient is nowhere positive inside the mask")
    scalars = {} if lesion is None else {LESION: dense(lesion & mask)}
    image = Image(grid, data, scalars, dense(mask), dense(known))
    if replaced:
        flags.append(
            mend("nan", f"{replaced} of its values are NaN. Their neighbours predict them.")
        )
    return image, _judged(mask, found, ~blank), flags


def _judged(mask: Array, found: Array | None, has_data: Array) -> Array:
    """Return the mask, or the whole brain if the mask covers only a part of it.

    In a region alone, the edge passes for motion and one tract for a wrong gradient table.
    """
    if found is None or (found & has_data & ~mask).sum() < _PARTIAL * found.sum():
        return mask
    return mask | (found & has_data)


def _with_lesion(
    scan: Scan, given: Array | None, found: Array | None, grid: Grid, views: Array
) -> tuple[Array | None, Array | None, Array | None]:
    """Add the lesion to both brain masks, since either may miss a cavity. Return all three."""
    brain = found if given is None else given
    lesion = read_lesion(scan, grid, views, brain)
    if lesion is None or brain is None:
        return given, found, None
    require_in_brain(scan, lesion, brain, grid)
    given, found = (None if mask is None else mask | lesion for mask in (given, found))
    return given, found, lesion


def _found(find: Callable[[], Array], *, required: bool) -> Array | None:
    """Find the brain with `find`. If that fails and the mask is not `required`, return None."""
    try:
        return find()
    except InputError:
        if required:
            raise
        return None


def _extent(
    given: Array | None,
    found: Array | None,
    brightness: Array,
    blank: Array,
    known: Array,
    grid: Grid,
    settings: Settings,
) -> tuple[Array, Array, list[Flag]]:
    """Combine the given mask and the found one, either of which may be None.

    Return the mask to use, the voxels that have data, and the flags.
    """
    brain, flags = given if found is None else found, []
    assert brain is not None
    unacquired = extent.beyond_cuts(blank, brain & ~blank, grid)
    if unacquired.any():
        flags.append(CUT_OFF)
    known = known & ~unacquired
    if given is None:
        return brain & known, known, flags
    if found is not None and extent.is_too_wide(given & known, found, brightness, grid):
        trim, ratio = settings.inputs.trim_masks, (given & known).sum() / found.sum()
        text = f"its mask is too wide, at {ratio:.2g} times its brain's volume."
        flags.append(
            mend("mask", f"{text} It was cut down to the brain (see inputs.trim_masks).")
            if trim
            else Flag("mask", f"{text} That can distort its amplitudes and the template.")
        )
        given = given & found if trim else given
    omitted = extent.left_out_by(given, found, grid)
    if (fraction := (omitted & known).sum() / brain.sum()) > _NOTABLE:
        text = f"its mask leaves out {fraction:.0%} of its brain, which counts as missing."
        flags.append(Flag("mask", text))
    return given & known, known & ~omitted, flags
