"""The report of a harmonised atlas, which compares its batches before and after."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dwiatlas import __version__
from dwiatlas.atlas.names import BUILD_REPORT, JACOBIAN
from dwiatlas.cohort.covariates import Covariates
from dwiatlas.configs.settings import Settings
from dwiatlas.fields.image import Image
from dwiatlas.fixels.model import Observation
from dwiatlas.harmonisation.design import BatchDesign
from dwiatlas.harmonisation.model import Contrasts
from dwiatlas.harmonisation.shrinkage import Places
from dwiatlas.report.batches import Batches
from dwiatlas.report.figures import Planes
from dwiatlas.report.page import page_template

SHOWN = {"fa": "FA", "md": "MD", "order-0": "Amplitude", f"{JACOBIAN}_nonlinear": "Volume"}
"""The measures that the page compares, with their titles."""

_REGION_WIDTH = 0.08  # In brain radii.
_PIXELS, _MOST_PICTURED, _FULL_COLOUR = 160, 8, 3.0


def comparison(
    measure: str,
    before: Contrasts,
    after: Contrasts,
    design: BatchDesign,
    places: Places,
    template: Image,
) -> list[dict[str, Any]]:
    """Describe each batch's effect on a measure, over small regions.

    Returns
    -------
    list of dict
        For each batch its "name"; the RMS effect by "chance" alone; and for "before" and "after",
        its mean in percent, its RMS in standard deviations between people, and its picture.
    """
    counted = before.counted & template.mask.ravel()[places.voxels]
    nulls = places.local_means(before.nulls, counted, _REGION_WIDTH)
    spread = np.sqrt(places.local_means(np.square(nulls), counted, _REGION_WIDTH).mean(axis=1))
    level = 1.0 if measure.startswith(JACOBIAN) else before.mean[counted].mean()
    planes = Planes(template.grid, template.mask, _PIXELS)
    rows: list[dict[str, Any]] = [
        {"name": name, "chance": error}
        for name, error in zip(design.batches, design.effect_errors, strict=True)
    ]
    for when, found in (("before", before), ("after", after)):
        effects = places.local_means(found.effects, counted, _REGION_WIDTH).T / (spread + 1e-30)
        for number, (row, sizes) in enumerate(zip(rows, effects, strict=True)):
            volume = np.zeros(template.grid.shape, np.float32)
            volume.reshape(-1)[places.voxels] = sizes * counted
            is_pictured = number < _MOST_PICTURED
            row[when] = {
                "percent": 100 * found.effects[counted, number].mean() / level,
                "rms": np.sqrt(np.square(sizes[counted]).mean()),
                "picture": is_pictured and planes.signed(volume, template.brain, _FULL_COLOUR),
            }
    return rows


def render_harmonised(
    scans: Sequence[Observation],
    covariates: Covariates,
    design: BatchDesign,
    comparisons: Mapping[str, Sequence[Mapping[str, Any]]],
    designs: Sequence[Mapping[str, Any]],
    warnings: Sequence[str],
    settings: Settings,
) -> str:
    """Render the page from ``harmonised.html``. `comparisons` holds a `comparison` by measure."""
    rows = [{"scan": scan.scan, "batch": scan.batch} for scan in scans]
    return page_template("harmonised.html").render(
        batches=sorted(Batches.of(rows, covariates).batches, key=lambda batch: batch.name),
        kept=list(dict.fromkeys(each.column for each in design.kept)),
        comparisons={SHOWN[name]: rows for name, rows in comparisons.items()},
        designs=designs,
        warnings=warnings,
        name=settings.outputs.name,
        build_report=BUILD_REPORT,
        limit=_FULL_COLOUR,
        version=__version__,
    )
