"""Keeping a loose, tight or cut brain mask from steering the registration of scalar images."""

from dataclasses import replace

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import moved
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import sample
from dwiatlas.fields.morphology import eroded, filled
from dwiatlas.fields.warp import Warp
from dwiatlas.registration.affine import polished
from dwiatlas.registration.affine_costs import LocalCorrelation
from dwiatlas.registration.channels import Channels
from dwiatlas.registration.contrast import is_one_contrast, matched_contrasts

_RIM = 0.04  # The depth that is left out, in brain radii.
_UNLIKE = 0.16  # Two people's brains that were stripped alike differ in 10 to 15% of the volume.
_EVERY = 7  # So few of the voxels give that share well enough.


def aligned_inside(moving: Image, fixed: Image, affine: Array, *, rigid: bool) -> Array:
    """Refine an affine by the local correlation within both brains."""
    if not is_one_contrast(moving, fixed, warp := Warp(fixed.grid, affine)):
        moving, fixed = matched_contrasts(moving, fixed, warp)
    return polished(_core(moving), _core(fixed), LocalCorrelation, affine, rigid=rigid)


def without_unlike_outlines(moving: Image, fixed: Image, affine: Array) -> tuple[Image, Image]:
    """Mark both backgrounds as missing, if the masks disagree under an affine of the insides.

    Outlines that agree are kept, since they are the best guide to the cortex.
    """
    shares = _uncovered(fixed, moving, affine), _uncovered(moving, fixed, np.linalg.inv(affine))
    if sum(shares) < _UNLIKE:
        return moving, fixed
    source, target = (replace(i, known=dense(i.known * i.mask)) for i in (moving, fixed))
    return source, target


def _uncovered(own: Image, other: Image, affine: Array) -> float:
    """Return the share of a brain that lies in the other's background. Missing data is not that."""
    points = moved(affine, own.grid.positions_of(own.mask)[::_EVERY])
    known, brain = (
        sample(volume, other.grid, points) > 0.5 for volume in (other.known, other.brain)
    )
    return float(np.mean(known & ~brain))


def _core(image: Image) -> Channels:
    deep = eroded(filled(image.mask), image.grid, _RIM * image.radius())
    return replace(Channels.of(image, 0, []), known=dense(image.known * deep))
