"""Keeping a loose, tight or cut brain mask from steering the affine of two scalar images."""

from dataclasses import replace

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.image import Image
from dwiatlas.fields.morphology import eroded, filled
from dwiatlas.fields.warp import Warp
from dwiatlas.registration.affine import polished
from dwiatlas.registration.affine_costs import LocalCorrelation
from dwiatlas.registration.channels import Channels
from dwiatlas.registration.contrast import is_one_contrast
from dwiatlas.registration.scalar_trial import Trial

_RIM = 0.04  # The depth that is left out, in brain radii.


def aligned_inside(moving: Image, fixed: Image, affine: Array, *, rigid: bool) -> Array:
    """Refine an affine by the local correlation within both brains, if their outlines are in doubt.

    Otherwise it stays as it is. Sound outlines give the size of a brain better than its inside
    does, where atrophy would mislead.
    """
    if not is_one_contrast(moving, fixed, Warp(fixed.grid, affine)):
        return affine
    inner = polished(_core(moving), _core(fixed), LocalCorrelation, affine, rigid=rigid)
    trial = Trial(moving, fixed, Warp(fixed.grid, inner))
    return inner if trial.doubt > 0.5 or trial.outlines_mislead else affine


def _core(image: Image) -> Channels:
    deep = eroded(filled(image.mask), image.grid, _RIM * image.radius())
    return replace(Channels.of(image, 0, []), known=dense(image.known * deep))
