"""Reading a scan's voxels, measuring their quality and checking the gradient axes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.arrays import Array
from dwiatlas.configs.settings import Settings
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.io.gradients import fsl_axes
from dwiatlas.io.harmonics import read_harmonics, turned
from dwiatlas.io.images import storage_of
from dwiatlas.metrics import raw
from dwiatlas.metrics.flags import Flag, fault, flags_alone, has_fault, mend
from dwiatlas.metrics.harmonics import second_moments
from dwiatlas.prepare.masking import masked_harmonics, masked_signal
from dwiatlas.prepare.mending import Mending, mended_signal
from dwiatlas.prepare.series import Series, read_gradients, read_series
from dwiatlas.recon.coherence import AxisError, Coherence, frame_errors, spacing_error
from dwiatlas.recon.signal import Signal
from dwiatlas.recon.tensor import fit_tensors, tensor_volumes
from dwiatlas.sphere.directions import unit
from dwiatlas.sphere.qspace import GradientTable

READS = "inputs.correct_axes", "inputs.unweighted_b", "inputs.trim_masks"
"""The settings that inspecting a scan reads."""

_FEWEST_VOXELS = 1000  # Fewer are a patch of tissue, with no outline and no tracts to judge by.
_WRONG_SPACING = 1.35  # Sound brains seem stretched by up to 1.2.
_SHUFFLED = fault(
    "gradients",
    "its volumes' contrast does not follow their gradient directions. Unless it has another "
    "fault, check that its gradient table is its own, and in the order of its volumes.",
)


@dataclass(frozen=True, eq=False)
class Findings:
    """The warnings and quality measures that come from reading one scan.

    Attributes
    ----------
    warnings : list of str
        Of what may well be right. What was mended, and any fault, is among the `measures`.
    wrong_axes : AxisError or None
        How the gradient or SH axes seem to be mirrored or swapped, if they do.
    head : ndarray, shape (X, Y, Z)
        One unmasked volume, on which the report draws the mask.
    measures : dict
        The scan's name, its acquisition and the quality measures of its raw data, from which
        `metrics.flags` finds its faults.
    listed : GradientTable or None
        For DWI, a row for each volume of the file, after any correction.
    lesion : ndarray of bool, shape (X, Y, Z), or None
        The voxels of the lesion, if there is one.
    factors : ndarray or None
        For DWI, as in `Mending`.
    """

    warnings: list[str]
    wrong_axes: AxisError | None
    head: Array
    measures: dict[str, Any]
    listed: GradientTable | None = None
    lesion: Array | None = None
    factors: Array | None = None


def inspected_signal(
    scan: Scan,
    table: GradientTable,
    mask_file: Path | None,
    settings: Settings,
    *,
    mask_is_ours: bool = False,
) -> tuple[Signal, Findings]:
    """Read and mend the signal in a DWI series' brain, and measure its faults.

    Parameters
    ----------
    scan : Scan
        A DWI series.
    table : GradientTable
        A row for each volume of its file.
    mask_file : Path or None
        The brain mask. With None, the brain is found in the image.
    settings : Settings
        Only those of `READS` are read.
    mask_is_ours : bool
        Whether `shell_mask` made `mask_file`. Any other mask is compared with that function's.

    Returns
    -------
    signal : Signal
        The values in the brain, and their gradient table.
    findings : Findings
        The warnings and the quality measures.
    """
    series = read_series(scan, table, settings.inputs.unweighted_b)
    wanted, signal, flags = masked_signal(scan, series, mask_file, settings, mask_is_ours)
    grid, listed, head = signal.grid, series.listed, series.first_b0
    measures = _general_measures(scan, series.totals, wanted.mask, wanted.lesion, grid)
    region = None if wanted is signal else (wanted.mask, wanted.known)
    mending = _mended(series, signal)
    signal, table = mending.signal, mending.signal.table
    flags, measures = flags + mending.mended, measures | mending.measures
    del series, wanted

    inner = signal.mask.copy()
    inner[signal.mask] = interior = signal.interior()
    tensors = fit_tensors(signal.values, table).chosen(interior)
    measures |= raw.diffusivities(signal, tensors, measures["snr"]) | {
        "direction_spread": raw.direction_spread(table),
        "tensor_b": float(table.bvals[tensor_volumes(table) & table.weighted].mean()),
        "bvals": table.shell_bvals(),
        "volumes": int(read_gradients(scan).weighted.sum()),
    }
    if not raw.follows_gradients(signal):
        flags.append(_SHUFFLED)
    coherence = Coherence(tensors.anisotropy, inner, grid)
    frame = np.eye(3) if scan.grad else fsl_axes(grid)
    found = _with_geometry(
        scan, Findings([], None, head, measures), flags, coherence, frame, signal.known, settings
    )
    if found.wrong_axes and settings.inputs.correct_axes:
        table, listed = (
            replace(each, directions=unit(each.directions @ found.wrong_axes.correction.T))
            for each in (table, listed)
        )
    signal = signal.within(*region) if region else signal
    return replace(signal, table=table), replace(
        found, listed=listed, lesion=signal.lesion, factors=mending.factors
    )


def inspected_harmonics(scan: Scan, settings: Settings) -> tuple[Image, Findings]:
    """Read and mask a precomputed SH image, and check its axes as `inspected_signal` does."""
    recon = settings.recon
    data, grid = read_harmonics(scan.image, recon.sh_basis, recon.order, recon.sh_frame)
    image, judged, flags = masked_harmonics(scan, data, grid, settings)
    mask, head, lesion = image.mask, data[..., 0].copy(), image.lesion
    totals = np.sum([np.abs(plane).sum(axis=(0, 1), dtype=float) for plane in data], axis=0)
    measures = _general_measures(scan, totals, mask, lesion, grid) | {"volumes": data.shape[3]}
    sound = judged if lesion is None else judged & ~lesion
    coherence = Coherence(second_moments(data[..., :6][sound]), sound, grid)
    data[~mask] = 0
    found, known = Findings([], None, head, measures, lesion=lesion), (image.known > 0) | judged
    found = _with_geometry(scan, found, flags, coherence, np.eye(3), known, settings)
    if found.wrong_axes and settings.inputs.correct_axes:
        data = turned(data, found.wrong_axes.correction)
    return replace(image, oriented=data), found


def with_flags(scan: Scan, found: Findings, flags: Sequence[Flag]) -> Findings:
    """Add the flags of a scan's reading to its findings, and any doubt about its header."""
    doubt = storage_of(scan.image).doubt
    texts = [f"{doubt}."] if doubt else []
    texts += [flag.text for flag in flags if flag.kind == "warning"]
    return replace(
        found,
        warnings=[*found.warnings, *(f"{scan.image}: {text}" for text in texts)],
        measures=found.measures | {"found": [vars(f) for f in flags if f.kind != "warning"]},
    )


def _mended(series: Series, signal: Signal) -> Mending:
    """Mend the brain's signal, and then measure its motion, which takes the whole series."""
    mending = mended_signal(signal, np.flatnonzero(series.voxels.kept) + 1)

    def summed(weights: sparse.csr_array) -> Array:
        return (series.voxels.summed(weights) * mending.factors)[:, mending.factors > 0]

    if signal.mask.sum() >= _FEWEST_VOXELS:
        mending.measures |= raw.alignment_measures(summed, series.intact, mending.signal)
    return mending


def _with_geometry(
    scan: Scan,
    found: Findings,
    flags: Sequence[Flag],
    coherence: Coherence,
    frame: Array,
    known: Array,
    settings: Settings,
) -> Findings:
    """Complete the findings with `flags`, and with whether the fibres follow their own tracts."""
    if coherence.voxels < _FEWEST_VOXELS / 2:  # It has only the interior.
        return with_flags(scan, found, flags)
    is_doubtful = has_fault([*flags, *flags_alone(found.measures)])
    wrong, degrees = frame_errors(coherence, frame, doubtful=is_doubtful)
    flags = [*flags, _axes_flag(scan, wrong, settings)] if wrong else list(flags)
    stretch = None if is_doubtful else spacing_error(coherence, known, wrong)
    if stretch and max(stretch[1], 1 / stretch[1]) > _WRONG_SPACING:
        axis, factor = stretch
        size = coherence.grid.spacing[axis]
        text = (
            f"its header gives {size:.3g} mm for the voxels' axis {axis + 1}, but its fibres "
            f"follow their tracts only with about {size / factor:.2g} mm. Correct the header."
        )
        flags.append(fault("spacing", text))
    measures = found.measures | {"gradient_rotation_deg": degrees}
    return with_flags(scan, replace(found, wrong_axes=wrong, measures=measures), flags)


def _axes_flag(scan: Scan, wrong: AxisError, settings: Settings) -> Flag:
    text = (
        f"its {'gradient' if scan.is_dwi else 'SH'} axes look mirrored or swapped: read as "
        f"{wrong.name}, its fibres are {wrong.gain - 1:.0%} more coherent."
    )
    if settings.inputs.correct_axes:
        return mend("axes", f"{text} They were corrected.")
    remedy = "Mend its gradient table" if scan.is_dwi else "Check recon.sh_basis and recon.sh_frame"
    return fault(
        "axes", f"{text} {remedy}; or if the image itself is not mirrored, pass --correct-axes."
    )


def _general_measures(
    scan: Scan, totals: Array, mask: Array, lesion: Array | None, grid: Grid
) -> dict[str, Any]:
    """Return the measures that DWI series and precomputed SH images have in common."""
    lesion_voxels = 0 if lesion is None else int(lesion[mask].sum())
    return {
        "scan": str(scan),
        "spacing": grid.spacing.tolist(),
        "echo_time": scan.echo_time,
        "scanner": scan.scanner,
        "brain_ml": int(mask.sum()) * grid.voxel_size**3 / 1000,
        "lesion_ml": lesion_voxels * grid.voxel_size**3 / 1000 if scan.lesion else None,
        "signature": raw.signature(totals),
    }
