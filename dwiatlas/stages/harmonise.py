"""The steps of `harmonise`: measure each scan, fit the model, apply it, and average again."""

import shutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from dwiatlas.atlas.derivatives import Derivatives
from dwiatlas.atlas.design import observations, write_design, write_map_designs
from dwiatlas.atlas.fixels import stored_fixels
from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.harmonisation import REGION, Model, Placing, write_effects
from dwiatlas.atlas.names import BUILD_REPORT, DESIGNS, FIXELS, HARMONISATION, QC, REPORT
from dwiatlas.atlas.provenance import recorded_checksums
from dwiatlas.atlas.publish import STAGING
from dwiatlas.atlas.warped import (
    extent_of,
    further_map_names,
    read_mean,
    read_scan_warp,
)
from dwiatlas.cohort.covariates import Covariates, write_covariates
from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import Settings
from dwiatlas.fields.image import TISSUES, Image
from dwiatlas.fields.volume import Volume
from dwiatlas.fixels.design import designs
from dwiatlas.fixels.model import Observation
from dwiatlas.harmonisation.model import Contrasts, Effects
from dwiatlas.harmonisation.shrinkage import Places
from dwiatlas.io import compact
from dwiatlas.io.images import read_image, write_image
from dwiatlas.io.records import ScanRecord
from dwiatlas.io.tables import read_table
from dwiatlas.methods import method_for
from dwiatlas.report.fixels import design_summary
from dwiatlas.report.harmonised import SHOWN, comparison, render_harmonised
from dwiatlas.stages.analysis_files import AtlasFiles
from dwiatlas.stages.average import weighted_images
from dwiatlas.stages.harmonise_inputs import Plan
from dwiatlas.stages.harmonised_scan import (
    AT_FIXELS,
    ScanFiles,
    StoredScan,
    copy_others,
    write_harmonised,
)
from dwiatlas.stages.step import Outputs, staged_files, step
from dwiatlas.stages.template import write_template
from dwiatlas.template.scan_maps import as_summands
from dwiatlas.template.symmetry import symmetric_image

FIT_PARTS = 2
"""The measures are fitted in so many steps, which can run side by side."""

_MARGIN = 2  # In voxels. A scan's brain reaches a little beyond the template's.


@step("template", "files")
def start_model(folder: Path, atlas: AtlasFiles, model: Model) -> Outputs:
    """Write the model's description and its region. Also give the template's order 0 and maps."""
    mean = read_mean(atlas.opened())
    write_image(folder / STAGING / HARMONISATION / REGION, _region(mean), mean.grid)
    model.write(folder / STAGING)
    light = compact.save_image(folder / "template", replace(mean, oriented=mean.oriented[..., :1]))
    return {"template": light, "files": staged_files(folder)}


@step("measures", reads=None)
def read_measures(
    folder: Path, settings: Settings, files: ScanFiles, template: str, modality: str | None = None
) -> Outputs:
    """Gather a scan's measures: its maps, the amplitude of each SH order, and its fixels."""
    found = StoredScan.read(files, settings, modality).measures(
        _region(compact.load_image(template))
    )
    return {"measures": compact.save_arrays(folder / "measures", found)}


@step("files")
def fit_model(
    folder: Path, atlas: AtlasFiles, template: str, plan: Plan, measures: Sequence[str], part: int
) -> Outputs:
    """Fit the batches' effects on one of `FIT_PARTS` parts of the measures, and write them."""
    design, mean = plan.design(), compact.load_image(template)
    kinds = [mean.oriented[..., 0], *(mean.scalars[k] for k in ("fa", "md") if k in mean.scalars)]
    tissues = np.stack(kinds, axis=-1).reshape(-1, len(kinds))
    at_voxels, at_fixels = _places(atlas.opened(), mean)
    for name in _names(measures)[part::FIT_PARTS]:
        places = at_fixels if at_fixels and name in AT_FIXELS else at_voxels
        scans = partial(_values, measures, name, len(places.voxels))
        effects = Effects.fit(scans, design, places, tissues[places.voxels])
        write_effects(folder / STAGING, name, effects)
    return {"files": staged_files(folder)}


@step("files", "warped", "measures", reads=None)
def harmonise_scan(
    folder: Path,
    settings: Settings,
    atlas: AtlasFiles,
    files: ScanFiles,
    placing: Placing,
    template: str,
    model: Model,
    model_files: Sequence[str],
) -> Outputs:
    """Write a scan's harmonised files. Also give the image to average, and the `SHOWN` measures."""
    opened = atlas.opened()
    model, mean = replace(model, files=list(map(Path, model_files))), compact.load_image(template)
    out, scan = Derivatives(folder / STAGING, settings, opened.modality), opened.scan(files.name)
    stored = StoredScan.read(files, opened.settings, opened.modality)
    oriented, maps = write_harmonised(out, stored, model, placing)

    brain, known = extent_of(scan, read_scan_warp(scan), mean)
    # A scan's maps lack the rim that it gave to the template's, so only their change is averaged.
    changes = {name: np.nan_to_num(maps[name] - stored.maps[name]) * brain for name in maps}
    tissues = [name for name in TISSUES if f"{name}_fraction" in changes and name in mean.scalars]
    total = mean.oriented[..., 0] + np.sum([mean.scalars[name] for name in tissues], axis=0)
    changes |= {name: total * changes[f"{name}_fraction"] for name in tissues}
    scalars = {name: mean.scalars[name] + changes[name] for name in changes if name in mean.scalars}
    further = {n: scalars.pop(n) for n in further_map_names(opened) if n in scalars}
    scalars |= as_summands(further, known)
    image = Image(mean.grid, oriented, scalars, brain, dense(known))
    places = {name: path.as_posix() for name, path in stored.map_places.items()}
    record = ScanRecord(files.name, measures={"modality": opened.modality}, maps=places)

    region, shown = model.region(), maps | {"order-0": np.abs(oriented[..., 0])}
    after = {n: np.where(stored.valid, shown[n], np.nan)[region] for n in SHOWN if n in shown}
    return {
        "files": staged_files(folder),
        "warped": compact.save_image(folder / "warped", image, record),
        "measures": compact.save_arrays(folder / "after", after | {"valid": stored.valid}, record),
    }


@step("files", reads=None)
def average_again(
    folder: Path,
    settings: Settings,
    template: str,
    shared: ScanFiles,
    warped: Sequence[str],
    weights: Sequence[float],
) -> Outputs:
    """Average the harmonised scans, and write the template. Its shape and its fixels stay.

    The `shared` files that are not made anew are copied, but for the sharp template and the mean
    tensor, which would need the scans' own series.
    """
    before, gains = compact.load_image(template), [1.0] * len(warped)
    images = partial(weighted_images, warped, weights, gains)
    mean = method_for(settings).average(images, before.grid).image()
    mean = symmetric_image(mean) if settings.template.symmetric else mean
    brain = np.where(before.mask, np.maximum(mean.brain, 0.51), np.minimum(mean.brain, 0.49))
    average = compact.save_image(folder / "average", replace(mean, brain=dense(brain)))
    write_template(folder, settings, average, warped, weights, gains)
    stale = "desc-sharp", "param-tensor", "tensorTensor"
    wanted = {k: v for k, v in shared.by_place.items() if not any(word in k for word in stale)}
    copy_others(folder / STAGING, wanted)
    return {"files": staged_files(folder)}


@step("files", "warnings", reads=None)
def write_records(
    folder: Path,
    settings: Settings,
    atlas: AtlasFiles,
    template: str,
    plan: Plan,
    covariates: Covariates,
    before: Sequence[str],
    after: Sequence[str],
    input_warnings: Sequence[str],
) -> Outputs:
    """Write the tables, the designs and the report, which compares the batches before and after."""
    opened, design = atlas.opened(), plan.design()
    out, mean = (
        Derivatives(folder / STAGING, settings, opened.modality),
        compact.load_image(template),
    )
    places, comparisons = _places(opened, mean)[0], {}
    present = _names(after)
    for name in (name for name in SHOWN if name in present):
        scans = (partial(_values, files, name, len(places.voxels)) for files in (before, after))
        first, second = (Contrasts.of(each, design) for each in scans)
        comparisons[name] = comparison(name, first, second, design, places, mean)
    batches = {scan.scan: scan.batch for scan in plan.scans}
    summaries = _write_designs(out, opened, observations(list(batches), covariates, batches), after)
    page = render_harmonised(
        plan.scans, covariates, design, comparisons, summaries, input_warnings, settings
    )

    rows = read_table(opened.folder / QC, "scan").records(any_case=["scan"]).values()
    out.study([row | {"batch": batches.get(row["scan"])} for row in rows], page)
    write_covariates(out.root, covariates)
    out.provenance(recorded_checksums(opened.folder), opened.left_out)
    if (opened.folder / REPORT).is_file():
        shutil.copyfile(opened.folder / REPORT, out.root / BUILD_REPORT)
    return {"files": staged_files(folder), "warnings": []}


def _write_designs(
    out: Derivatives, atlas: Atlas, scans: Sequence[Observation], after: Sequence[str]
) -> list[dict[str, Any]]:
    """Write the designs again, with the batches of the model in them. Return their summaries."""
    chosen, summaries = out.settings.fixels, []
    found, complete = designs(scans, chosen.columns, chosen.session_order), np.array(True)
    maps = {r.name: r.maps for r in (compact.load_record(file, ScanRecord) for file in after)}
    for file in after:
        complete = complete & compact.load_array(file, "valid")
    if any(maps.values()):
        write_map_designs(out.root, found, maps, Volume(read_image(atlas.mask)[1], complete))
        summaries = [design_summary(name, design, DESIGNS) for name, design in found.made.items()]
    measured = [s for s in scans if (atlas.folder / FIXELS / "fd" / f"{s.scan}.mif").is_file()]
    for name, design in designs(measured, chosen.columns, chosen.session_order).made.items():
        write_design(out.root / FIXELS / name, design)
    return summaries


def _region(mean: Image) -> Array:
    return np.asarray(ndimage.binary_dilation(mean.mask, iterations=_MARGIN))


def _places(atlas: Atlas, mean: Image) -> tuple[Places, Places | None]:
    """Return the voxels of the `_region`, and the fixels if there are any."""
    at_voxels = Places(mean.grid, np.flatnonzero(_region(mean)), mean.radius())
    if not (fixels := stored_fixels(atlas)):
        return at_voxels, None
    return at_voxels, replace(at_voxels, voxels=fixels.voxels)


def _names(measures: Sequence[str]) -> list[str]:
    """List the measures that any scan has."""
    names = set()
    for path in measures:
        with np.load(path) as file:
            names.update(file)
    return sorted(names)


def _values(measures: Sequence[str], name: str, size: int) -> Iterator[Array]:
    for path in measures:
        with np.load(path) as file:
            yield file[name] if name in file else np.full(size, np.nan, np.float32)
