"""The cost "matched": two DWI signals compared in a way that hardly depends on b or on the gain.

A q-ball ODF's coefficients are those of the FOD times one factor for each order, which is all that
b changes in them. So with each order at a set RMS, signals of any b can be compared as the method
`sh` compares FODs: with their local contrast normalised, and reoriented inside the cost.
"""

from dataclasses import replace

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image, scattered
from dwiatlas.fields.spline import as_splined
from dwiatlas.registration.channels import Channels
from dwiatlas.registration.field_cost import FieldCost
from dwiatlas.sphere.harmonics import band
from dwiatlas.sphere.point_spread import reorient_fods

ORDER = 4
"""The SH order of the ODFs that are compared."""

_FOD_SIZES = {2: 1.0, 4: 0.8}  # The relative RMS of these orders in a usual brain's FODs.
_TISSUE_PART = 0.7  # The fraction of the median voxel's b=0 that is tissue. The rest is fluid.
_WEIGHTS = np.array([0.3, 1.0, 0.5, 0.6, 0.7])  # Orders 0, 2 and 4; the mean signal; the fluid.
_LOCAL_WIDTH, _SHEAR = 0.15, 0.7  # See `demons.local_width` and `demons.shear`.


def as_compared(image: Image, odfs: Array, b0: Array) -> Image:
    """Replace a signal by its q-ball ODFs of `ORDER`, (X, Y, Z, 15), and its b=0 image."""
    return Image(image.grid, odfs, {"b0": b0}, image.brain, image.known)


def matched_cost(
    moving: Image, fixed: Image, affine: Array, grid: Grid, sigma_mm: float
) -> tuple[FieldCost, float]:
    """Build the cost of displacement fields on `grid`.

    Parameters
    ----------
    moving, fixed : Image
        From `as_compared`.
    affine : (4, 4) array
        From the fixed world to the moving one.
    grid : Grid
    sigma_mm : float
        The smoothing of a coarse level; 0 at full resolution.

    Returns
    -------
    cost : FieldCost
    sum_of_squares : float
        That of the fixed image's channels, as a scale for the cost.
    """
    scale, width = float(abs(np.linalg.det(affine)) ** (1 / 3)), _LOCAL_WIDTH * fixed.radius()
    source = fibre_channels(moving, affine[:3, :3])
    source = source.at_spacing(sigma_mm * scale, sigma_mm * scale) if sigma_mm else source
    source = source.locally_normalised(width * scale)
    target = fibre_channels(fixed).on(grid, sigma_mm).locally_normalised(width)
    if spline := not sigma_mm:
        target = replace(target, data=as_splined(target.data))
    shear = _SHEAR * target.shear(isotropic=True)
    cost = FieldCost.of_channels(source, target, affine, shear=shear, spline=spline)
    return cost, float(np.square(target.data[cost.region]).sum(dtype=float))


def fibre_channels(image: Image, linear: Array | None = None) -> Channels:
    """Turn an image from `as_compared` into FOD-like coefficients, its mean signal and its fluid.

    The fibres are reoriented by `linear`, (3, 3), the Jacobian of an affine map, if it is given.
    """
    filled = image.brain > 0
    fods, b0, brain = image.oriented[filled], image.scalars["b0"][filled], image.mask[filled]
    mean = fods[:, 0].copy()
    for order, size in _FOD_SIZES.items():
        rms = np.sqrt(squared_lengths(fods[brain, band(order)]).mean())
        fods[:, band(order)] *= size / max(rms, 1e-20)
    # An ODF's own order 0 is mostly isotropic tissue, which a shear must not turn into fibres.
    fods[:, 0] = np.sqrt(squared_lengths(fods[:, band(2)]))
    if linear is not None:
        fods = reorient_fods(fods, np.broadcast_to(dense(linear), (len(fods), 3, 3)))
    tissue = _TISSUE_PART * np.median(b0[brain]) / max(np.median(mean[brain]), 1e-20) * mean
    scalars = [scattered(values, filled) for values in (mean, np.maximum(b0 - tissue, 0))]
    channels = Channels.of(replace(image, oriented=scattered(fods, filled)), ORDER, scalars)
    return channels.scaled(_WEIGHTS / np.maximum(channels.strengths(), 1e-20))
