"""The report of a reference: its template and its norms, and nothing of any one scan."""

from collections.abc import Mapping

import numpy as np

from dwiatlas import __version__
from dwiatlas.atlas.reference import Reference, as_volume
from dwiatlas.compute.arrays import Array
from dwiatlas.configs.loading import to_toml
from dwiatlas.configs.settings import Settings
from dwiatlas.fields.image import Image
from dwiatlas.norms.findings import FEWEST_FOR_P
from dwiatlas.norms.model import Norm
from dwiatlas.report.figures import FIGURE_PIXELS, Planes
from dwiatlas.report.page import page_template
from dwiatlas.report.template import template_summary


def render_reference(
    template: Image, mask: Array, reference: Reference, maps: Mapping[str, Norm], settings: Settings
) -> str:
    """Render the page. `maps` holds the norm of each map, at the voxels of the `mask`."""
    planes = Planes(template.grid, mask, FIGURE_PIXELS // 3)
    spreads = {
        name: (planes.grey(np.nan_to_num(as_volume(norm.sd, mask))), np.nanmedian(norm.sd))
        for name, norm in maps.items()
        if np.isfinite(norm.sd).any()
    }
    return page_template("reference.html").render(
        template_summary(template, template),
        name=settings.outputs.name, subjects=reference.subjects, norms=reference.norms,
        spreads=spreads, fewest_for_p=FEWEST_FOR_P, toml=to_toml(settings), version=__version__,
    )  # fmt: skip
