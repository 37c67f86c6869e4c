"""The report's pictures of the template, and of the rounds that led to it."""

from typing import Any

import numpy as np

from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.image import Image
from dwiatlas.report.figures import FIGURE_PIXELS, THUMBNAIL_PIXELS, Planes
from dwiatlas.report.glyphs import crossing, glyph_picture


def is_scalar(image: Image) -> bool:
    """Tell whether an image is one volume, such as a T1, and not SH."""
    return image.oriented.shape[3] == 1


def picture_of(image: Image, planes: Planes) -> str:
    """Draw a scalar image in grey, or SH in the colours of their fibres' direction."""
    return (
        planes.grey(image.oriented[..., 0]) if is_scalar(image) else planes.colour(image.oriented)
    )


def round_picture(features: Image) -> str:
    """Draw a round's template. Past the first channel, features are bright where fibres are."""
    channels = features.oriented if is_scalar(features) else features.oriented[..., 1:]
    strength = np.sqrt(squared_lengths(channels))
    return Planes(features.grid, features.mask, FIGURE_PIXELS // 3).grey(strength)


def template_summary(template: Image, mean: Image) -> dict[str, Any]:
    """Give the page the template's size and pictures.

    `template` is its SH or scalar image with the maps "coverage" and, if that is known,
    "variability". `mean` is the image that the scans were compared with.
    """
    planes = Planes(template.grid, template.mask, FIGURE_PIXELS)
    pictures = {
        "thumbnail": picture_of(mean, Planes(mean.grid, mean.mask, THUMBNAIL_PIXELS)),
        "colour": picture_of(template, planes),
        "coverage": planes.grey(template.scalars["coverage"], template.brain),
    }
    if "variability" in template.scalars:
        pictures["variability"] = planes.grey(template.scalars["variability"])
    grid, place = template.grid, {}
    if not is_scalar(template):
        pictures["glyphs"] = glyph_picture(template, centre := crossing(template))
        place["crossing"] = [f"{position:.3g}" for position in centre]
    return {"shape": grid.shape, "voxel_size": grid.voxel_size, "pictures": pictures} | place
