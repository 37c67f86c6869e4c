"""The stage "average": the weighted mean or median of images that lie on one grid."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image, known_voxels
from dwiatlas.io.compact import load_any_record, load_grid, load_with_mirror_image, save_average
from dwiatlas.io.gradients import write_dwi
from dwiatlas.io.harmonics import read_harmonics
from dwiatlas.io.images import read_header, read_mask, read_on_grid, reordered_onto, write_image
from dwiatlas.io.records import TemplateRecord
from dwiatlas.methods import method_for
from dwiatlas.prepare.series import listed_gradients
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.stages.inputs import (
    gradient_outputs,
    image_type_of,
    require_dwi,
    scan_of,
    tables_agree,
)
from dwiatlas.stages.step import Outputs
from dwiatlas.template.average import Average


def average_images(
    folder: Path,
    settings: Settings,
    files: Sequence[str],
    *,
    masks: Sequence[str] = (),
    weights: Sequence[float] = (),
    gains: Sequence[float] = (),
    image_type: str | None = None,
    compact: bool = False,
) -> Outputs:
    """Average images, and return the outputs of `AverageImages`.

    That interface describes the arguments. The files are written in `folder`.
    """
    weights = normalised_weights(_one_for_each(files, "weights", weights, 1.0))
    gains, method = _one_for_each(files, "gains", gains, 1.0), method_for(settings)
    if compact:
        sums = method.average(partial(weighted_images, files, weights, gains), load_grid(files[0]))
        records: list[Any] = list(map(load_any_record, files))
        shares = {record.name: weight for record, weight in zip(records, weights, strict=True)}
        record = TemplateRecord(records[0].whole, shares)
        return {"out_file": save_average(folder / "average", sums, record)}

    paths, mask_files = list(map(Path, files)), _one_for_each(files, "mask_files", masks, None)
    image_type = image_type or image_type_of(scan_of(paths[0]))
    table = _common_table(paths) if image_type == "dwi" else None
    grid, volumes = read_header(paths[0])
    for path in paths:
        if image_type != "sh" and (own := read_header(path)[1]) != volumes:
            raise InputError(f"{path}: it has the volumes {own}, and {paths[0]} has {volumes}")

    def images() -> Iterator[tuple[Image, float]]:
        for path, mask, weight, gain in zip(paths, mask_files, weights, gains, strict=True):
            if weight:
                values = _values(path, image_type, settings, grid, paths[0])
                yield _image(path, values.reshape(*grid.shape, -1), mask, grid).times(gain), weight

    mean, out = method.average(images, grid).image().oriented, folder / "average.nii.gz"
    if table:
        write_dwi(out, mean, grid, table)
    else:
        write_image(out, mean if image_type == "sh" else mean.reshape(grid.shape + volumes), grid)
    return gradient_outputs(out) | {"out_file": str(out)}


def plain_mean(
    settings: Settings, images: Callable[[], Iterable[tuple[Image, float]]], grid: Grid
) -> Average:
    """Take the method's weighted mean of images, even where the template is to be a median."""
    return method_for(settings.changed({"template.average": "mean"})).average(images, grid)


def normalised_weights(weights: Sequence[float]) -> list[float]:
    """Scale weights to a sum of 1, or raise `InputError` if they cannot be."""
    total = sum(weights)
    if not (np.isfinite(total) and min(weights) >= 0 and total):
        raise InputError(f"the weights must be 0 or more, and not all 0: {list(weights)}")
    return [weight / total for weight in weights]


def weighted_images(
    files: Sequence[str], weights: Sequence[float], gains: Sequence[float]
) -> Iterator[tuple[Image, float]]:
    """Load each compact image that has weight, times its gain.

    One that was saved with its mirror image gives half of its weight to that.
    """
    for file, weight, gain in zip(files, weights, gains, strict=True):
        if weight:
            for image in (sides := load_with_mirror_image(file)):
                yield image.times(gain), weight / len(sides)


def _one_for_each(files: Sequence[str], name: str, values: Sequence, default: object) -> list:
    if values and len(values) != len(files):
        raise InputError(f"there are {len(values)} {name} for {len(files)} in_files")
    return list(values) or [default] * len(files)


def _values(path: Path, image_type: str, settings: Settings, grid: Grid, first: Path) -> Array:
    if image_type != "sh":
        return read_on_grid(path, grid, first)
    values, own_grid = read_harmonics(path, settings.recon.sh_basis, None, settings.recon.sh_frame)
    return reordered_onto(values, own_grid, grid, f"{path}: it is not on the grid of {first}")


def _image(path: Path, values: Array, mask: str | None, grid: Grid) -> Image:
    """Make an image that has data only where its values are finite and within its mask."""
    counts = known_voxels(values)
    if mask:
        counts &= read_mask(Path(mask), grid, path)
    if not counts.any():
        raise InputError(f"{path}: it holds no numbers to average")
    return Image(grid, values, {}, dense(counts), dense(counts))


def _common_table(paths: list[Path]) -> GradientTable:
    first, *others = (listed_gradients(require_dwi(scan_of(path))) for path in paths)
    for path, table in zip(paths[1:], others, strict=True):
        if not tables_agree(first, table):
            raise InputError(
                f"{path}: its gradient table is not that of {paths[0]}; resample both onto one "
                "table first, as WarpDwi does with output_table"
            )
    return first
