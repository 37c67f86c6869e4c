"""A subject's own template: its scans as one image, which stands for it in the cohort's rounds."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from dwiatlas.atlas.derivatives import Derivatives
from dwiatlas.atlas.publish import STAGING
from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.settings import Settings
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.fields.warp import Warp
from dwiatlas.io import compact
from dwiatlas.io.records import ScanRecord
from dwiatlas.methods import as_scan, method_for
from dwiatlas.stages.average import plain_mean
from dwiatlas.stages.step import Outputs, staged_files, step
from dwiatlas.template.deblur import deblurred, sharpest_grid
from dwiatlas.template.tensors import without_tensors


@step("image", "sharp", uses=("warp", "average", "series", "reconstruct"))
def subject_template(
    folder: Path,
    settings: Settings,
    name: str,
    images: Sequence[str],
    warps: Sequence[str],
    weights: Sequence[float],
) -> Outputs:
    """Resample a subject's whole scans by their warps into its own space, and take their mean.

    `image` is that mean. `sharp` is the one to register, which is as sharp as a lone scan.
    """
    method, loaded = method_for(settings), list(map(compact.load_warp, warps))

    def mean_on(grid: Grid) -> Image:
        def warped() -> Iterator[tuple[Image, float]]:
            for file, warp, weight in zip(images, loaded, weights, strict=True):
                if weight:
                    image = without_tensors(compact.load_image(file))
                    yield method.warp(image, warp.on(grid)), weight

        return plain_mean(settings, warped, grid).image()

    mean, scans = mean_on(loaded[0].grid), list(map(compact.load_grid, images))
    grid, variance = sharpest_grid(scans, loaded, weights, mean.mask)
    sharp = deblurred(mean if grid.matches(mean.grid) else mean_on(grid), variance)
    return {
        kind: compact.save_image(folder / kind, as_scan(method, image), ScanRecord(name))
        for kind, image in (("image", mean), ("sharp", sharp))
    }


@step("files", reads=("outputs.name", "outputs.itk", "outputs.export"), uses=("warp", "series"))
def write_subject(folder: Path, settings: Settings, scan: Scan, image: str, warp: str) -> Outputs:
    """Write a subject's own template, and its warps into the cohort's. `scan` is any of its own."""
    template = compact.load_image(image)
    out = Derivatives(folder / STAGING, settings, scan.modality)
    if out.table:
        template = method_for(settings).warp(template, Warp(template.grid, np.eye(4)))
    out.subject_template(scan, template, compact.load_warp(warp))
    return {"files": staged_files(folder)}
