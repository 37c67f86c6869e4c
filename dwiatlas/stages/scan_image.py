"""Gathering all that the atlas will hold of a scan in one compact image, on the scan's own grid."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError, blaming
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image, known_voxels
from dwiatlas.io import compact
from dwiatlas.io.harmonics import require_harmonics
from dwiatlas.io.images import read_on_grid
from dwiatlas.io.records import ScanRecord
from dwiatlas.methods import method_for
from dwiatlas.prepare import contrasts
from dwiatlas.prepare.inspection import READS, inspected_harmonics
from dwiatlas.prepare.scalar import inspected_scalar
from dwiatlas.recon.models import scalar_maps
from dwiatlas.recon.structural_bias import without_bias
from dwiatlas.registration.scalar_level import ScalarSettings
from dwiatlas.sphere.harmonics import size_of
from dwiatlas.stages.prepare import scan_record
from dwiatlas.stages.step import Outputs, step
from dwiatlas.template.rounds import typical_amplitude

_HARMONICS = "recon.order", "recon.sh_basis", "recon.sh_frame"


@step("image", "warnings", reads=("recon.order", *contrasts.READS))
def collect_maps(
    folder: Path,
    settings: Settings,
    scan: Scan,
    signal: str,
    sh_file: str,
    tissue_files: Sequence[str] = (),
    foreign: bool = False,
) -> Outputs:
    """Put the results of the stage "reconstruct" together with the scan's b=0 and tensor maps.

    `foreign` says that another tool fitted them, on a scale of its own.
    """
    loaded, record = compact.load_signal(signal), compact.load_record(signal, ScanRecord)
    harmonics = _volume(sh_file, loaded.grid, scan)
    require_harmonics(Path(sh_file), harmonics.shape[3:])
    harmonics = harmonics[..., : size_of(settings.recon.order)]
    # Some tools write NaN outside their mask, where the scan itself does have data.
    known = loaded.known & (known_voxels(harmonics) | ~loaded.mask)
    if not (harmonics[..., 0][loaded.mask] > 0).any():
        raise InputError(f"{sh_file}: its first coefficient is nowhere positive inside the mask")
    maps = scalar_maps(loaded) | _tissues(tissue_files, loaded.grid, scan)
    image = Image(loaded.grid, harmonics, maps, dense(loaded.mask & known), dense(known))
    if foreign:
        record = replace(record, amplitude=typical_amplitude(image))
    return _saved(folder, settings, scan, image, record)


@step("image", "warnings", reads=contrasts.READS, uses=("reconstruct",))
def represent_signal(
    folder: Path, settings: Settings, scan: Scan, signal: str, responses: str | None = None
) -> Outputs:
    """Convert a scan's signal for a method that registers no SH, as to fibre basis functions."""
    response = compact.load_responses(responses)[str(scan)] if responses else None
    with blaming(scan.image):
        image = method_for(settings).reconstruct(compact.load_signal(signal), response)
    return _saved(folder, settings, scan, image, compact.load_record(signal, ScanRecord))


@step("image", "warnings", reads=(*READS, *_HARMONICS, *contrasts.READS, "scalar.remove_bias"))
def import_image(folder: Path, settings: Settings, scan: Scan) -> Outputs:
    """Read and mask a scan that is no DWI series.

    Precomputed SH keep their amplitudes. A scalar image is scaled to a median of 1 in the brain.
    """
    if not scan.is_scalar:
        image, found = inspected_harmonics(scan, settings)
        record = scan_record(scan, found, image.mask, image.grid)
        record = replace(record, amplitude=typical_amplitude(image))
        return _saved(folder, settings, scan, image, record)
    image, found = inspected_scalar(scan)
    # An image of a pair may be any map, whose broad trends are real.
    if scan.modality != "scalar" and settings.section(ScalarSettings).remove_bias:
        image = without_bias(image)
    image = replace(image, scalars=contrasts.contrasts_of(scan, image.grid, image.mask))
    record = replace(scan_record(scan, found, image.mask, image.grid), gain=found.measures["gain"])
    return {
        "image": compact.save_image(folder / "image", image, record),
        "warnings": found.warnings,
    }


def _saved(
    folder: Path, settings: Settings, scan: Scan, image: Image, record: ScanRecord
) -> Outputs:
    """Add the scan's further contrasts, such as its T1, and write the image."""
    image, warnings = contrasts.with_contrasts(scan, image, settings)
    record = replace(record, warnings=record.warnings + warnings)
    saved = compact.save_image(folder / "image", image, record)
    return {"image": saved, "warnings": record.warnings}


def _volume(file: str, grid: Grid, scan: Scan) -> Array:
    if compact.is_compact(file):
        return compact.load_masked(file)
    return read_on_grid(Path(file), grid, scan.image)


def _tissues(files: Sequence[str], grid: Grid, scan: Scan) -> dict[str, Array]:
    volumes = [_volume(file, grid, scan) for file in files]
    if len(volumes) > 2 or any(volume.ndim > 3 for volume in volumes):
        raise InputError(f"{files[0]}: give the 3-D map of CSF, or those of GM and CSF")
    names = ("gm", "csf") if len(volumes) == 2 else ("csf",)
    return dict(zip(names, map(np.nan_to_num, volumes), strict=False))
