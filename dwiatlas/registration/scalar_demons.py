"""Diffeomorphic registration of two scalar images, from coarse to fine."""

from collections.abc import Iterable

from dwiatlas.compute.arrays import Array
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.fields.warp import Warp
from dwiatlas.registration.contrast import is_one_contrast, matched_contrasts
from dwiatlas.registration.pyramid import coarse_to_fine
from dwiatlas.registration.scalar_level import Level, ScalarSettings, refined
from dwiatlas.registration.scalar_trial import Trial, inside

_MAPPED_SMOOTHING = 1.5  # On `field_sigma`, since a predicted image is the less trustworthy.


def scalar_demons(
    moving: Image,
    fixed: Image,
    start: Warp,
    settings: ScalarSettings,
    min_jacobian: float,
    levels: Iterable[int],
) -> Warp:
    """Refine a warp's displacement field, to match two scalar images.

    Each iteration smooths the force, adds momentum, composes the warp with that step, and smooths
    the field. Where either image has no data, only the smoothing and the penalties act.
    The worse the images can be matched, the stiffer the warp is, since it would then follow noise.

    Parameters
    ----------
    moving, fixed : Image
        Their first channels are compared. They must not be negative in the brain.
    start : Warp
        The initial map. Its affine is kept.
    settings : ScalarSettings
    min_jacobian : float
        The field's Jacobian determinant is kept between this and its reciprocal.
    levels : iterable of int
        The resolutions to run, as indices into `settings.levels`.

    Returns
    -------
    Warp
        On the grid of `start`.
    """
    metric = settings.metric
    if metric == "auto":
        metric = "correlation" if is_one_contrast(moving, fixed, start) else "mapped"
    if metric == "mapped":
        wider = _MAPPED_SMOOTHING * settings.field_sigma
        settings = settings.model_copy(update={"field_sigma": wider})

    doubt = 0.0
    # Across contrasts a poor match is the mapping's fault, and says little about the images.
    if settings.adaptive and metric != "mapped":
        trial = Trial(moving, fixed, Warp(start.grid, start.affine))
        doubt = trial.doubt
        if trial.outlines_mislead:
            moving, fixed = inside(moving), inside(fixed)
        del trial

    def refine(warp: Warp, grid: Grid, sigma_mm: float, iterations: int) -> Array:
        pair = moving, fixed
        if metric == "mapped":
            pair = matched_contrasts(*pair, warp.on(start.grid))
        warp, breadth = warp.on(grid), settings.coarse_breadth if sigma_mm else 1
        return refined(Level.of(*pair, warp, sigma_mm), warp, settings, iterations, doubt, breadth)

    return coarse_to_fine(refine, start, settings, levels, min_jacobian)
