"""Removing the bias field and the gain of a T1 or T2, using the DWI to find white matter."""

import numpy as np

from dwiatlas.errors import InputError
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.image import Image, scattered
from dwiatlas.fields.interpolation import inside, regridded, sample
from dwiatlas.fields.morphology import dilated, eroded
from dwiatlas.fields.volume import Volume
from dwiatlas.recon.normalise import bias_field
from dwiatlas.sphere.harmonics import band

_WHITE = 0.3  # The most anisotropic fraction of the brain, which is taken for white matter.
_BRIGHTEST = 0.995  # Fat and vessels at the brain's edge are cut down to this quantile of it.


def normalised_anatomy(anatomy: Volume, scan: Image, bias_order: int) -> Volume:
    """Divide an anatomical image by the polynomial field that makes its white matter 1.

    Parameters
    ----------
    anatomy : Volume
        Aligned to the scan.
    scan : Image
        An SH image of the same head. Its lesion has no part in the fit.
    bias_order : int
        The degree of the logarithm of the field; with 0 only the gain is removed.

    Returns
    -------
    Volume
        The image's own voxels, in a box around the brain. They are not masked.
    """
    grid, reach = scan.grid, 2.01 * scan.grid.spacing.max()
    near = dilated(scan.mask, grid, reach)
    points = grid.positions_of(near)
    values = anatomy.at(points, grid.voxel_size)
    inner = eroded(scan.without_lesion().mask, grid, reach / 2)[near]
    usable = inner & inside(anatomy.grid, points) & (values > 0)
    if usable.sum() <= 0.5 * inner.sum():
        raise InputError("it is blank in most of the brain")
    anisotropy = squared_lengths(scan.oriented[..., band(2)][near])
    white = usable & (anisotropy >= np.quantile(anisotropy[usable], 1 - _WHITE))
    field = bias_field(values[:, None], points, white, bias_order)
    field *= np.median((values / field)[white])
    everywhere = np.where(near, scattered(field, near), np.median(field))

    voxels = np.rint(anatomy.grid.to_voxels[:3] @ np.vstack([points.T, np.ones(len(points))]))
    last = np.array(anatomy.grid.shape) - 1
    low, high = (bound.clip(0, last).astype(int) for bound in (voxels.min(1), voxels.max(1)))
    box = anatomy.grid.window(low, high - low + 1)
    flat = anatomy.values[tuple(map(slice, low, high + 1))] / regridded(everywhere, grid, box)
    ceiling = np.quantile(sample(flat, box, points[usable]), _BRIGHTEST)
    return Volume(box, flat.clip(0, ceiling))
