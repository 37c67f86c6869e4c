"""From a DWI series' files to its normalised signal: the work that no other scan affects."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.arrays import Array
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError, blaming
from dwiatlas.fields.grid import Grid
from dwiatlas.io.compact import load_record, save_signal
from dwiatlas.io.digests import sha256_of
from dwiatlas.io.gradients import gradient_files, read_mrtrix, write_fsl, write_mrtrix
from dwiatlas.io.images import read_header, write_masked
from dwiatlas.io.records import ScanRecord
from dwiatlas.metrics.flags import described, flags_alone, has_fault
from dwiatlas.prepare.checks import check_scans
from dwiatlas.prepare.inspection import READS, Findings, inspected_signal
from dwiatlas.prepare.series import listed_gradients, looks_unprocessed
from dwiatlas.recon.normalise import normalised
from dwiatlas.report.figures import mask_thumbnail
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.stages.inputs import GRADIENT_FIELDS, require_dwi
from dwiatlas.stages.step import Outputs, step

# The flags of the mendings that change a series' values or volumes.
_OF_VALUES = "wrapped", "volume", "nan", "zeros", "saturation", "dropout", "gain"


@step("checksums")
def checksum_files(files: Sequence[str | Path]) -> Outputs:
    """Give each input file's SHA-256 by its name, for `provenance.json`."""
    return {"checksums": {path.name: sha256_of(path) for path in map(Path, files)}}


@step(*GRADIENT_FIELDS)
def read_scan(folder: Path, scan: Scan) -> Outputs:
    """Check a scan's files against each other, and write its gradient table in both formats."""
    check_scans([require_dwi(scan)])
    return _write_gradients(folder, listed_gradients(scan), scan)


@step("signal", "in_file", "mask_file", *GRADIENT_FIELDS, "warnings", reads=("normalise", *READS))
def normalise_scan(
    folder: Path,
    settings: Settings,
    scan: Scan,
    grad_file: str,
    found_mask: str | None = None,
    mask_is_ours: bool = True,
    for_another_tool: bool = False,
) -> Outputs:
    """Mend and screen a series, check its mask and axes, and remove its bias field and gain.

    Parameters
    ----------
    grad_file
        From `read_scan`.
    found_mask
        From the stage "mask", for a scan without its own. With neither, the brain is found here.
    mask_is_ours
        Whether `found_mask` is from `BrainMask`, and so needs no check against that.
    for_another_tool
        Whether another tool will fit `in_file`, which must then hold what was mended.

    Returns
    -------
    dict
        `signal` is the brain's, with white matter at 1 for b=0. `in_file` is the series as it is
        stored, or else its brain as it was mended. The gradient files are for that, with the axes
        corrected if `inputs.correct_axes` asks for it.
    """
    table = read_mrtrix(Path(grad_file), derived=True)
    mask = scan.mask or (Path(found_mask) if found_mask else None)
    is_ours = mask_is_ours and bool(found_mask) and not scan.mask
    signal, found = inspected_signal(scan, table, mask, settings, mask_is_ours=is_ours)
    assert found.listed
    in_file, listed = scan.image, found.listed
    if for_another_tool and any(f.name in _OF_VALUES for f in flags_alone(found.measures)):
        in_file = write_masked(folder / "mended.nii.gz", signal.values, signal.mask, signal.grid)
        listed = signal.table
    with blaming(scan.image):
        signal, gain = normalised(signal, settings.normalise.bias_order)
    record = replace(
        scan_record(scan, found, signal.mask, signal.grid),
        gain=gain,
        shells=list(signal.table.shell_bvals()[1:]),
        directions=int(signal.table.weighted.sum()),
    )
    return _write_gradients(folder, listed, scan) | {
        "in_file": str(in_file),
        "signal": save_signal(folder / "signal", signal, record),
        "mask_file": mask and str(mask),
        "warnings": record.warnings,
    }


def prepare_scan(folder: Path, settings: Settings, scan: Scan) -> Outputs:
    """Read, mask and normalise a series outside a graph, and return `normalise_scan`'s outputs.

    A faulty scan is refused, since there is no cohort to leave it out of.
    """
    outputs = normalise_scan(folder, settings, scan, read_scan(folder, scan)["grad_file"])
    record = load_record(outputs["signal"], ScanRecord)
    return outputs | {"warnings": vetted_alone(record, settings)}


def vetted_alone(record: ScanRecord, settings: Settings) -> list[str]:
    """Refuse a faulty scan that is part of no cohort, unless `inputs.keep_flagged` is set.

    Returns its warnings, and what was mended in it or was let pass.
    """
    flags = flags_alone(record.measures)
    if has_fault(flags) and not settings.inputs.keep_flagged:
        raise InputError(
            f"{record.source}: {described(flags, 'fault')} To use it all the same, pass "
            "--keep-flagged, or set inputs.keep_flagged=true"
        )
    return [*record.warnings, *(f"{record.source}: {flag.text}" for flag in flags)]


def scan_record(scan: Scan, found: Findings, mask: Array, grid: Grid) -> ScanRecord:
    """Start a scan's record with what reading it showed, and a picture of its mask."""
    wrong = found.wrong_axes
    return ScanRecord(
        name=str(scan),
        source=str(scan.image),
        is_dwi=scan.is_dwi,
        warnings=found.warnings,
        measures=found.measures,
        wrong_axes=wrong.name if wrong else None,
        correction=wrong.correction.tolist() if wrong else None,
        unprocessed=looks_unprocessed(scan),
        pictures={"mask": mask_thumbnail(found.head, mask, grid, found.lesion)},
    )


def _write_gradients(folder: Path, table: GradientTable, scan: Scan) -> Outputs:
    bval, bvec, grad = files = gradient_files(folder / "gradients")
    write_fsl(bval, bvec, table, read_header(scan.image)[0])
    write_mrtrix(grad, table)
    return dict(zip(GRADIENT_FIELDS, map(str, files), strict=True))
