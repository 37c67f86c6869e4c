"""Registering scalar images that still have their skulls.

A head's outline does not match a brain's, and the scalp is bright in one contrast and dark in
another. So only the inside of the smaller image is compared.
"""

from dataclasses import replace

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.image import Image
from dwiatlas.fields.morphology import closed, eroded, filled
from dwiatlas.fields.smoothing import smoothed
from dwiatlas.registration.affine import align
from dwiatlas.registration.affine_costs import Hellinger
from dwiatlas.registration.channels import Channels

_SCALP = 0.16  # The depth of scalp and skull, in radii of the mask.
_DARK = 0.6  # What is dimmer than this fraction of the median value is bone or air.
_CLOSING = 0.04  # The radius that closes the sulci, in radii of the mask.
_BIAS_WIDTH = 0.25  # Trends broader than this may be a bias field; in radii of the mask.


def is_whole_head(image: Image) -> bool:
    """Tell whether an image is a whole head, and not a masked brain.

    A whole head has no data beyond its mask, whereas a masked brain has zeros there.
    """
    return not image.known[image.brain == 0].any()


def align_heads(
    moving: Image, fixed: Image, *, start: Array | None, search: bool | str, rigid: bool
) -> Array:
    """Align two images of which one or both are whole heads. The arguments are as in `align`."""
    # Sizes and centres need not correspond, so the headers' pose is tried too, at its own scale.
    pose = np.eye(4) if start is None else start
    if swapped := moving.radius() < fixed.radius():
        moving, fixed, pose = fixed, moving, np.linalg.inv(pose)
    width = _BIAS_WIDTH * fixed.radius()
    # Air counts as data here, or a pose could gain by leaving the head.
    moving = replace(moving, known=np.maximum(moving.known, ~filled(moving.mask)))
    source, whole, core = (
        Channels.of(_flattened(image, width), 0, [])
        for image in (moving, fixed, _inside(fixed, _SCALP))
    )
    # The outline helps to find which way is up, but would bias the fit.
    pose = align(source, whole, Hellinger, start=pose, search=search and "wide", rigid=True)
    pose = align(source, core, Hellinger, start=pose, search=False, rigid=True)
    if not rigid:
        pose = align(source, core, Hellinger, start=pose, search=False)
    return np.linalg.inv(pose) if swapped else pose


def without_outline(moving: Image, fixed: Image, affine: Array) -> tuple[Image, Image]:
    """Mark all but the inside of the smaller image as missing, once `affine` has aligned them."""
    moving_is_smaller = moving.radius() < fixed.radius() * abs(np.linalg.det(affine)) ** (1 / 3)
    smaller = moving if moving_is_smaller else fixed
    smaller = _inside(smaller, _SCALP if is_whole_head(smaller) else 0)
    return (smaller, fixed) if moving_is_smaller else (moving, smaller)


def _inside(image: Image, depth: float) -> Image:
    """Mark as missing all that lies less than `depth` radii inside the mask."""
    core = image.mask
    if depth:
        values, grid, radius = image.oriented[..., 0], image.grid, image.radius()
        # Bone and sinuses are dark in every contrast, which would make any two look alike.
        soft = closed(values > _DARK * np.median(values[core]), grid, _CLOSING * radius)
        deep = core & filled(soft) & eroded(filled(core), grid, depth * radius)
        core = deep if deep.any() else core
    return replace(image, brain=dense(core), known=dense(core))


def _flattened(image: Image, sigma_mm: float) -> Image:
    """Divide an image by its local mean, since a bias field would blur a joint histogram."""
    pair = np.stack([image.oriented[..., 0] * image.brain, image.brain], -1)
    sums = smoothed(pair, sigma_mm / image.grid.spacing)
    usual = np.abs(image.oriented[image.mask]).mean()
    gain = (sums[..., 1] + 1e-3) / (np.abs(sums[..., 0]) + 1e-3 * usual)
    return replace(image, oriented=dense(image.oriented * gain[..., None]))
