"""The template's fixels, each scan's measures at them, and the designs for their statistics."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dwiatlas.atlas.derivatives import write_json
from dwiatlas.atlas.design import observations, write_design
from dwiatlas.atlas.fixels import COMPLETE, METHOD, TEMPLATE
from dwiatlas.atlas.kept import KeptScans
from dwiatlas.atlas.names import FIXELS
from dwiatlas.atlas.publish import STAGING
from dwiatlas.cohort.covariates import Covariates
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.fields.image import LESION, known_voxels
from dwiatlas.fixels.design import Designs, designs
from dwiatlas.fixels.measures import MEASURES, measured
from dwiatlas.fixels.segmentation import Fixels, segment
from dwiatlas.io import compact
from dwiatlas.io.fixels import FIXEL_FILES, STRUCTURE, read_fixels, write_fixel_data, write_fixels
from dwiatlas.io.images import read_image, read_mask
from dwiatlas.io.records import ScanRecord
from dwiatlas.io.transforms import read_warp
from dwiatlas.metrics.batches import batches_of, origins_of
from dwiatlas.metrics.protocols import protocols_of
from dwiatlas.report.fixels import design_summary, design_warnings, scale_warnings, unlike_scales
from dwiatlas.stages.step import Outputs, staged_files, step

_SEGMENTED = "counts", "directions", "densities"


@step("fixels", "files", reads=("fixels.threshold",))
def segment_template(
    folder: Path,
    settings: Settings,
    template_file: str,
    mask_file: str,
    stored: Sequence[Path] = (),
) -> Outputs:
    """Find the template's fixels, or copy an atlas's `stored` ones, and start the directories."""
    template, root = Path(template_file), folder / STAGING / FIXELS
    if stored:
        fixels = read_fixels(stored[0].parent, template)
        _copy(FIXEL_FILES, stored[0].parent, root / TEMPLATE)
    else:
        # From the published files, so that `add` finds in them what `build` would have.
        (fods, grid), threshold = read_image(template), settings.fixels.threshold
        mask = read_mask(Path(mask_file), grid, template) & known_voxels(fods)
        fixels = segment(fods, mask, threshold)
        if not len(fixels.densities):
            raise InputError(
                f"no FOD of the template has a peak of {threshold:g}, so it has no fixels; lower "
                "fixels.threshold"
            )
        write_fixels(root / TEMPLATE, fixels, grid)
    for measure in MEASURES:
        _copy(STRUCTURE, root / TEMPLATE, root / measure)
    write_json(root / METHOD, {"LobeOfSeveralFixels": "shared by their densities in the template"})
    saved = compact.save_arrays(folder / "fixels", vars(fixels))
    return {"fixels": saved, "files": staged_files(folder)}


@step("coverage", "files", reads=("fixels.threshold", "resample.interpolation"))
def measure_fixels(
    folder: Path, settings: Settings, image: str, forward_warp: str, fixels: str
) -> Outputs:
    """Write a scan's fibre density, log cross-section and their product at each fixel.

    `coverage` holds the fixels at which the scan has data.
    """
    fods, record = compact.load_image(image), compact.load_record(image, ScanRecord)
    warp, _ = read_warp(Path(forward_warp), unit=fods.grid.unit)
    template = Fixels(*(compact.load_array(fixels, name) for name in _SEGMENTED))
    lesion = {name: data for name, data in fods.scalars.items() if name == LESION}
    fods = replace(fods, scalars=lesion, anatomy={})
    unoriented = fods.warped(warp, None, settings.resample.interpolation)
    measures = measured(unoriented, warp, template, settings.fixels.threshold)
    for name, values in measures.items():
        directory = folder / STAGING / FIXELS / name
        write_fixel_data(directory / f"{record.name}.mif", values)
    coverage = {"has_data": np.isfinite(measures["fd"])}
    saved = compact.save_arrays(folder / "coverage", coverage, record)
    return {"coverage": saved, "files": staged_files(folder)}


@step("files", "warnings", "designs", reads=("fixels.columns", "fixels.session_order"))
def write_designs(
    folder: Path,
    settings: Settings,
    coverages: Sequence[str],
    scores: Sequence[str],
    failed: Mapping[str, str],
    covariates: Covariates,
    earlier: Mapping[str, Mapping[str, Any]] = {},
    earlier_files: Sequence[Path] = (),
    remarks: Sequence[str] = (),
    kept: KeptScans | None = None,
    site_columns: Sequence[str] = (),
) -> Outputs:
    """Write the file lists, design matrices, contrasts and mask that `fixelcfestats` takes.

    Parameters
    ----------
    coverages, scores
        From `measure_fixels` and `score_scan`.
    failed
        Why each scan that has scores but no coverage could not be measured.
    covariates
        Of every scan, the earlier ones too.
    earlier
        The `MeasuredScans.rows` of the scans that were measured before, such as the atlas's.
    earlier_files
        Their measures, which are copied since MRtrix3 takes one folder, and their `COMPLETE` masks.
    remarks
        Warnings about the earlier scans.
    kept
        The scans of an earlier `add`, whose measures are in the output folder already.
    site_columns
        As in `Study`.
    """
    root, chosen = folder / STAGING / FIXELS, settings.fixels
    records = [compact.load_record(file, ScanRecord) for file in scores]
    kept = kept or KeptScans()
    densities = kept.densities
    records += [own.record for name, own in kept.summaries().items() if name in densities]
    records.sort(key=lambda record: record.name)
    described = protocols_of([{**record.measures, "scan": record.name} for record in records])
    records = [record for record in records if record.name not in failed]
    rows = [{**r.measures, "scan": r.name, "protocol": described[r.name]} for r in records]
    batches = batches_of(origins_of([*earlier.values(), *rows], covariates, site_columns))
    gains = {record.name: float(record.qc["gain"]) for record in records if record.amplitude}
    complete = np.array(True)
    for file in coverages:
        complete = complete & compact.load_array(file, "has_data")
    for path in densities.values():
        complete = complete & np.isfinite(read_image(path)[0].ravel())
    for path in earlier_files:
        if path.name == COMPLETE:
            complete = complete & (read_image(path)[0].ravel() > 0)
        else:
            _copy((path.name,), path.parent, root / path.parent.name)
    write_fixel_data(root / TEMPLATE / COMPLETE, complete)
    scans = observations(list(batches), covariates, batches)
    found = designs(scans, chosen.columns, chosen.session_order)
    if cause := unlike_scales(gains):
        found = Designs(lacking=dict.fromkeys([*found.made, *found.lacking], cause))
    for name, design in found.made.items():
        write_design(root / name, design)
    warnings = [f"{scan} was left out of fixels/: {cause}" for scan, cause in failed.items()]
    warnings += [*remarks, *scale_warnings(gains), *design_warnings(found)]
    summaries = [design_summary(name, design) for name, design in found.made.items()]
    return {"files": staged_files(folder), "warnings": warnings, "designs": summaries}


def _copy(names: tuple[str, ...], source: Path, target: Path) -> None:
    target.mkdir(parents=True, exist_ok=True)
    for name in names:
        shutil.copyfile(source / name, target / name)
