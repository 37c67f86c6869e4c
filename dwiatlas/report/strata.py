"""The page that shows strata side by side. It works offline, and has no script."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dwiatlas import __version__
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import sample
from dwiatlas.fields.warp import Warp
from dwiatlas.report.figures import Planes
from dwiatlas.report.page import page_template
from dwiatlas.template.strata import Stratum

_PIXELS = 280
_FEW_SUBJECTS = 2.5  # A stratum with a lower effective number of subjects gets a warning.
_VOLUME_LIMIT = 1.5  # The ratio of volumes that is drawn in full colour.


def stratum_warnings(stratum: Stratum) -> list[str]:
    """Return a warning if a stratum extrapolates, or rests on very few subjects."""
    if stratum.extrapolates:
        return [
            f"{stratum.name} lies far from the scans that it rests on, so their noise is amplified."
        ]
    if stratum.effective_subjects < _FEW_SUBJECTS:
        return [
            f"{stratum.name} is only as precise as a mean of {stratum.effective_subjects:.1f} "
            "subjects, so it shows their own anatomy as much as the stratum's."
        ]
    return []


def stratum_pictures(template: Image, inward: Warp, whole: Image) -> dict[str, str]:
    """Draw a stratum's template, and return the pictures by their captions.

    The slices have the place and scale of the `whole` atlas's template, so that strata can be
    compared. `inward` maps the stratum's points to the atlas's.
    """
    grid = template.grid
    place = sample(whole.brain, whole.grid, grid.positions()) > 0.5
    planes = Planes(grid, place, _PIXELS, shown=template.mask)
    first = template.oriented[..., 0]
    if template.oriented.shape[3] == 1:
        pictures = {"Template": planes.grey(first)}
    else:
        pictures = {"Fibres": planes.colour(template.oriented)}
        if "csf" in template.scalars:
            pictures["Fluid"] = planes.grey(template.scalars["csf"])
        else:
            pictures["Order 0"] = planes.grey(first)
    growth = -np.log(inward.determinants().clip(1e-3))
    return pictures | {"Volume": planes.signed(growth, template.brain, np.log(_VOLUME_LIMIT))}


def render_strata(strata: Sequence[Mapping[str, Any]], warnings: Sequence[str]) -> str:
    """Render the page from the Jinja template ``strata.html``.

    Parameters
    ----------
    strata : sequence of mappings
        Each stratum's row of ``strata.tsv``, with its "pictures".
    warnings : sequence of str
        The warnings to show at the top.

    Returns
    -------
    str
        The HTML.
    """
    return page_template("strata.html").render(
        strata=strata, warnings=warnings, limit=_VOLUME_LIMIT, version=__version__
    )
