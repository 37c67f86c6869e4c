"""The steps of a template's rounds, around the stages that register and average.

A round registers each image to the template, removes the mean of the warps from each of them (the
shape update), resamples each image, and averages. The images are the features of a cohort's
subjects, or those of one subject's scans.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.configs.settings import Settings
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.grid import Grid, affine_through
from dwiatlas.fields.image import Image
from dwiatlas.fields.warp import Warp
from dwiatlas.io import compact
from dwiatlas.io.records import FeatureRecord, ScanRecord, TemplateRecord
from dwiatlas.methods import method_for
from dwiatlas.stages.average import normalised_weights, plain_mean
from dwiatlas.stages.step import Outputs, step
from dwiatlas.template import shape
from dwiatlas.template.average import average
from dwiatlas.template.rounds import likeness, suspects, typical_amplitude, typical_scan
from dwiatlas.template.symmetry import mirrored, symmetric_field
from dwiatlas.template.tensors import without_tensors


@step("features", "measures", uses=("features",))
def extract_features(folder: Path, settings: Settings, image: str, whole: bool = False) -> Outputs:
    """Keep the channels that the method registers, and record where the brain lies.

    With `whole`, all channels are kept. A replaced stage needs that, since it takes ordinary SH or
    DWI, which a method's features need not be. The `measures` are those of the image's record.
    """
    loaded, scan = compact.load_image(image), compact.load_record(image, ScanRecord)
    # Here too, so that a method from outside the package need not know of lesions.
    features = method_for(settings).features(loaded.without_lesion())
    record = FeatureRecord(
        name=scan.name,
        whole=whole,
        centre=features.centre().tolist(),
        radius=features.radius(),
        outline=shape.outline(features).tolist(),
        voxel_size=features.grid.voxel_size,
    )
    if whole:
        features = whole_image(settings, loaded)
    saved = compact.save_image(folder / "features", features, record)
    return {"features": saved, "measures": scan.measures}


@step("template", reads=("affine.start", "template.voxel_size"), uses=("warp", "average"))
def start_template(
    folder: Path, settings: Settings, features: Sequence[str], weights: Sequence[float]
) -> Outputs:
    """Make the first target: a typical scan, or the mean of the centred scans."""
    records, method = feature_records(features), method_for(settings)
    shares = {r.name: w for r, w in zip(records, normalised_weights(weights), strict=True)}
    if settings.affine.start == "typical":
        shares = {typical_scan({record.name: record.radius for record in records}, shares): 1.0}
    used = [(f, r) for f, r in zip(features, records, strict=True) if r.name in shares]
    shifts = [affine_through(np.eye(3), np.zeros(3), np.array(r.centre)) for _, r in used]
    outlines = [np.array(record.outline) for _, record in used]
    grid = shape.enclosing_grid(shifts, outlines, _voxel_size(settings, records))

    def centred() -> Iterator[tuple[Image, float]]:
        for (file, record), shift in zip(used, shifts, strict=True):
            yield method.warp(compact.load_image(file), Warp(grid, shift)), shares[record.name]

    mean, record = plain_mean(settings, centred, grid), TemplateRecord(records[0].whole)
    return {"template": compact.save_average(folder / "template", mean, record)}


@step("update", reads=("template.voxel_size", "template.symmetric"))
def update_shape(
    folder: Path,
    settings: Settings,
    warps: Sequence[str],
    features: Sequence[str],
    weights: Sequence[float],
) -> Outputs:
    """Find the change of the template's space after which the warps' logarithms average to zero."""
    weights, first = normalised_weights(weights), compact.load_warp(warps[0])
    if first.field is None:
        records, affines = feature_records(features), np.array(affines_of(warps))
        centres = np.array([record.centre for record in records])
        change = shape.unbiasing_affine(affines, centres, np.array(weights))
        grid = grid_around(affines @ change, records, _voxel_size(settings, records))
        update = Warp(grid, change)
    else:
        velocities = (compact.load_array(file, "logarithm") for file in warps)
        if settings.template.symmetric:
            velocities = (symmetric_field(velocity, first.grid) for velocity in velocities)
        field = shape.unbiasing_field(zip(velocities, weights, strict=True), first.grid)
        update = Warp(first.grid, np.eye(4), field)
    return {"update": compact.save_warp(folder / "update", update)}


@step("warp", reads=("demons.min_jacobian",))
def update_warp(folder: Path, settings: Settings, found: str, update: str) -> Outputs:
    """Compose the warp that was `found` for one image with the change of the template's space."""
    least = settings.demons.min_jacobian
    warp = shape.updated(compact.load_warp(found), compact.load_warp(update), least)
    return {"warp": compact.save_warp(folder / "warp", warp)}


@step("warped", "change", uses=("warp",))
def resample_features(
    folder: Path,
    settings: Settings,
    features: str,
    warp: str,
    previous: str | None = None,
    symmetric: bool = False,
) -> Outputs:
    """Resample one image's features into the template, with reorientation.

    With `symmetric`, they are averaged with their mirror image. Given the `previous` round's warp,
    `change` is how far the warp has moved since, in voxels (RMS).
    """
    method, image, loaded = (
        method_for(settings),
        compact.load_image(features),
        compact.load_warp(warp),
    )
    warped, change = method.warp(image, loaded), None
    if symmetric:
        halves = [(warped, 0.5), (method.warp(image, mirrored(loaded)), 0.5)]
        warped = average(lambda: halves, loaded.grid).image()
    if previous:
        moved = (loaded.displacement() - compact.load_warp(previous).displacement())[warped.mask]
        change = float(np.sqrt(squared_lengths(moved).mean()) / loaded.grid.voxel_size)
    record = compact.load_record(features, FeatureRecord)
    return {"warped": compact.save_image(folder / "warped", warped, record), "change": change}


@step("suspects")
def find_suspects(template: str, warped: Sequence[str], names: Sequence[str]) -> Outputs:
    """Name the images that are so unlike the affine template that they may be misaligned."""
    mean = compact.load_image(template)
    likenesses = (likeness(compact.load_image(file), mean) for file in warped)
    return {"suspects": suspects(dict(zip(names, likenesses, strict=True)))}


def whole_image(settings: Settings, image: Image) -> Image:
    """Return a scan as the rounds carry it for a replaced stage, with its gain matched."""
    is_scaled = method_for(settings).takes_harmonics and settings.features.match_gain
    return without_tensors(image).times(1 / typical_amplitude(image) if is_scaled else 1)


def feature_records(files: Sequence[str]) -> list[FeatureRecord]:
    """Read the records of files from `extract_features`."""
    return [compact.load_record(file, FeatureRecord) for file in files]


def affines_of(warps: Sequence[str]) -> list[Array]:
    """Read only the affine part of each compact warp."""
    return [compact.load_array(file, "affine") for file in warps]


def grid_around(
    affines: Sequence[Array] | Array, records: Sequence[FeatureRecord], voxel_size: float
) -> Grid:
    """Make a grid that holds every brain, given each one's affine from the template."""
    return shape.enclosing_grid(affines, [np.array(r.outline) for r in records], voxel_size)


def _voxel_size(settings: Settings, records: Sequence[FeatureRecord]) -> float:
    if isinstance(size := settings.template.voxel_size, str):
        return shape.default_voxel_size([record.voxel_size for record in records])
    return size
