"""Registering a template to a standard brain, whose contrast need not be known.

The template's maps are combined into the image that best predicts the standard. That has the
standard's contrast, be it T1, T2 or FA, so the two can be matched by local correlation.
"""

from dataclasses import dataclass, replace

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image, scattered
from dwiatlas.fields.interpolation import sample
from dwiatlas.fields.jacobian import unfolded
from dwiatlas.fields.morphology import eroded
from dwiatlas.fields.volume import Volume
from dwiatlas.fields.warp import Warp
from dwiatlas.registration.affine import align
from dwiatlas.registration.affine_costs import Hellinger
from dwiatlas.registration.channels import Channels
from dwiatlas.registration.scalar_demons import scalar_demons
from dwiatlas.registration.scalar_level import ScalarSettings

DEFAULTS = {
    "affine.search": "wide",
    "scalar.adaptive": False,
    "scalar.field_sigma": 0.8,
    "scalar.rigidity": 0.1,
    "scalar.window": 1.3,
    "scalar.update_sigma": 1.3,
    "scalar.coarse_breadth": 1.0,
    "scalar.iterations": (40, 40, 25),
}
"""The settings whose defaults differ from those of a build.

The search is wider since a cohort may lack part of the brain, and the warp is stiffer since a
predicted image is less reliable than a measured one. A poor match is then the prediction's fault,
and no reason to stiffen the warp further.
"""

_VOXELS_PER_RADIUS = 18, 48  # The range of resolutions at which the template is registered.
_MARGIN_VOXELS = 5
_RIDGE = (
    0.03  # With less, the prediction adapts to the misalignment, which is then never corrected.
)
# The extra weight of the template's first map in the prediction.
# More agrees better with ANTs on real FA, but less with the truth in simulation.
_FIRST_WEIGHT = 0.5
_RIM = 0.08  # The depth of the brain's rim that is left out of the fit, in brain radii.
_LEAST_OVERLAP = 0.1


@dataclass(frozen=True, eq=False)
class Match:
    """A standard brain, registered to a template.

    Attributes
    ----------
    warp : Warp
        On the template's grid, from its points to the standard's.
    likeness : Volume
        The template in the standard's contrast.
    correlation : float
        The correlation of `likeness` with the warped standard, within the brain.
    """

    warp: Warp
    likeness: Volume
    correlation: float


def match_standard(template: Image, standard: Image, settings: Settings) -> Match:
    """Register a standard brain to a template, from any pose, affinely and then by demons.

    Parameters
    ----------
    template : Image
        Its first channel guides the search for the pose. That and its scalar maps predict the
        standard, and are fitted anew whenever the alignment has improved.
    standard : Image
        One channel, without its skull.
    settings : Settings
        Only `affine.search`, `demons.min_jacobian` and `scalar` are read. The metric is always
        local correlation.
    """
    radius, (fewest, most) = template.radius(), _VOXELS_PER_RADIUS
    size = float(np.clip(template.grid.voxel_size, radius / most, radius / fewest))
    grid, template = template.grid, _resampled(template, size)
    standard = _resampled(standard, size * standard.radius() / radius)
    source = Channels.of(standard, 0, [])
    affine = align(source, Channels.of(template, 0, []), Hellinger, search=settings.affine.search)
    likeness, _ = _predicted(template, standard, Warp(template.grid, affine))
    affine = align(source, Channels.of(likeness, 0, []), Hellinger, start=affine, search=False)
    warp = Warp(template.grid, affine)
    chosen = settings.section(ScalarSettings).model_copy(update={"metric": "correlation"})
    min_jacobian = settings.demons.min_jacobian
    for level in range(len(chosen.levels)):
        likeness, _ = _predicted(template, standard, warp)
        warp = scalar_demons(standard, likeness, warp, chosen, min_jacobian, [level])
    likeness, correlation = _predicted(template, standard, warp)
    field = unfolded(warp.on(grid).displacement(), grid, min_jacobian)
    predicted = Volume(warp.grid, likeness.oriented[..., 0])
    return Match(Warp(grid, affine, field), predicted, correlation)


def _resampled(image: Image, voxel_size: float) -> Image:
    """Resample an image onto an isotropic grid around its brain, without aliasing."""
    brain = image.grid.positions_of(image.mask)
    grid = Grid.around(brain, voxel_size, _MARGIN_VOXELS * voxel_size)
    points, padded = grid.positions(), image.grid.padded(1)

    def regridded(values: Array) -> Array:
        return Volume(padded, np.pad(dense(values), 1)).at(points, voxel_size)

    scalars = {name: regridded(values) for name, values in image.scalars.items()}
    first = regridded(image.oriented[..., 0])[..., None]
    # What lies beyond the field of view is background, unless the brain is cut off there.
    known = sample(np.where(_cut_off(image), 0, np.pad(image.known, 1, "edge")), padded, points)
    return Image(grid, first, scalars, regridded(image.brain), dense(known > 0.5))


def _cut_off(image: Image) -> Array:
    """Mask where the field of view cuts the brain off, on the grid padded by one voxel."""
    return np.pad(image.mask, 1, "edge") & ~np.pad(image.mask, 1)


def _predicted(template: Image, standard: Image, warp: Warp) -> tuple[Image, float]:
    """Fit the warped standard by a parabola in each of the template's maps.

    Returns the fit, and its correlation with the standard. Both leave out the rim of the brains:
    it is dark in any contrast, so would make even a T2 look like the map of white matter.
    """
    points, within = warp.positions(), template.brain > 0
    both = template.mask & (sample(standard.brain, standard.grid, points) > 0.5)
    inner = eroded(both, template.grid, _RIM * template.radius())
    if np.count_nonzero(inner) < _LEAST_OVERLAP * np.count_nonzero(template.mask):
        raise InputError("no pose lays this image on the template; is it a whole brain?")
    wanted = sample(standard.oriented[..., 0], standard.grid, points[inner]).astype(float)
    terms = []
    for values in (template.oriented[..., 0], *template.scalars.values()):
        low, high = np.quantile(values[inner], [0.005, 0.995])
        clipped = values[within].astype(float).clip(low, high) - low
        terms += [clipped, clipped**2]
    rows = inner[within]
    design = _standardised(np.stack(terms, -1), rows)
    (whole, correlation), (first, its_own) = (
        _fit(d, rows, wanted) for d in (design, design[:, :2])
    )
    # Least squares favours CSF, whose contrast is the largest, over the edges of white matter that
    # FA shows. So the first map counts again, as far as it is like the standard.
    fit = whole + _FIRST_WEIGHT * its_own * (first - whole)
    # A fit to a misaligned image is faint, so it is scaled up to the standard's s.d.
    values = scattered((wanted.mean() + wanted.std() * fit).clip(0), within) * template.brain
    return replace(template, oriented=values[..., None], scalars={}), correlation


def _fit(design: Array, rows: Array, wanted: Array) -> tuple[Array, float]:
    """Fit `wanted` by ridge regression on some rows of the design.

    Returns the standardised prediction for all rows, and its correlation with `wanted` on the
    fitted ones.
    """
    used = design[rows]
    normal = used.T @ used / len(used) + _RIDGE * np.eye(used.shape[1])
    fit = _standardised(design @ np.linalg.solve(normal, used.T @ wanted), rows)
    return fit, float(fit[rows] @ _standardised(wanted, slice(None)) / len(wanted))


def _standardised(values: Array, rows: Array | slice) -> Array:
    """Scale each column to a mean of 0 and an s.d. of 1 over some rows; a constant one to 0."""
    return (values - values[rows].mean(axis=0)) / np.maximum(values[rows].std(axis=0), 1e-100)
