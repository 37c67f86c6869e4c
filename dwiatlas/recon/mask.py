"""A brain mask from the DWI alone.

Diffusion weighting darkens the eyes and the CSF, and muscle and scalp are dark at b=0: only brain
is bright in both. A single threshold fails under a strong bias field, so each image is divided
by the local brightness of brain. All lengths are shares of the brain's radius.
"""

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.interpolation import regridded
from dwiatlas.fields.morphology import closed, dilated, eroded, filled, largest_part
from dwiatlas.fields.smoothing import smoothed
from dwiatlas.sphere.qspace import GradientTable

_TISSUE_SHARE = 0.55
_BRIDGE = 0.085
_SULCUS = 0.1


def brain_mask(weighted: Array, unweighted: Array, grid: Grid) -> Array:
    """The brain with its CSF, from the mean weighted and the mean b=0 image (X, Y, Z)."""
    both = smoothed(np.stack([weighted, unweighted], axis=-1), 0.4 * grid.voxel_size / grid.spacing)
    weighted, unweighted = np.moveaxis(np.maximum(both, 0), -1, 0)
    product = np.sqrt(weighted * unweighted)
    tissue = largest_part(product > _otsu(product))
    noise = float(np.quantile(weighted[~tissue], 0.25)) if not tissue.all() else 0.0
    weighted = np.sqrt(np.maximum(weighted**2 - noise**2, 0))
    tissue = _without_outgrowths(filled(tissue), grid, _BRIDGE * grid.radius_of(tissue)) & tissue
    for _ in range(3):
        radius = grid.radius_of(tissue)
        restricted = weighted / _local_mean(weighted, tissue, grid, radius / 5)
        wet = unweighted / _local_mean(unweighted, tissue, grid, radius / 5)
        bright = (restricted * np.minimum(wet, 1.5) > _TISSUE_SHARE**2) & (wet > 0.4)
        tissue = _without_outgrowths(filled(bright), grid, _BRIDGE * radius) & bright
    body = filled(closed(tissue, grid, _SULCUS * radius))
    # Fluid on the surface is dark once weighted, but bright at b=0.
    rim = dilated(body, grid, max(0.04 * radius, 1.01 * grid.voxel_size))
    return filled(largest_part(body | (rim & (wet > 0.7))))


def dwi_mask(dwi: Array, table: GradientTable, grid: Grid) -> Array:
    """`brain_mask` of a whole series, with each shell counting alike."""
    means = table.shell_means(dwi)
    return brain_mask(means[..., 1:].mean(axis=-1), means[..., 0], grid)


def harmonics_mask(coefficients: Array, known: Array, grid: Grid) -> Array:
    """The voxels that a ready SH image fills; if it fills all, the brain found in its order 0."""
    present = np.asarray(coefficients.any(axis=-1))
    if not present.any():
        raise InputError("the image is blank")
    if present[known].mean() < 0.95 or known.mean() < 0.6:
        return filled(present)
    return brain_mask(coefficients[..., 0], coefficients[..., 0], grid)


def _otsu(image: Array) -> float:
    """Otsu's threshold on square roots, which keeps a coil's bright spot from being a class."""
    roots = np.sqrt(image[image > 0])
    if not roots.size or not np.ptp(roots):
        raise InputError("the image is blank or uniform, so no brain can be found")
    counts, edges = np.histogram(np.sqrt(np.maximum(image, 0)), 128, (0, np.quantile(roots, 0.995)))
    below, mass = np.cumsum(counts), np.cumsum(counts * edges[1:])
    between = (mass[-1] * below / below[-1] - mass) ** 2 / np.maximum(
        below * (below[-1] - below), 1
    )
    return float(edges[1 + between.argmax()] ** 2)


def _local_mean(image: Array, mask: Array, grid: Grid, sigma_mm: float) -> Array:
    """The mean over the nearby mask; far from the mask, that over all of it."""
    coarse = grid.coarsened(np.maximum(sigma_mm / 2 / grid.spacing, 1))
    pair = smoothed(np.stack([image * mask, mask], axis=-1), sigma_mm / 3 / grid.spacing)
    pair = smoothed(regridded(pair, grid, coarse), sigma_mm / coarse.spacing)
    mean = (pair[..., 0] + 1e-3 * image[mask].mean()) / (pair[..., 1] + 1e-3)
    return regridded(mean, coarse, grid)


def _without_outgrowths(mask: Array, grid: Grid, radius: float) -> Array:
    """The largest body that a ball of this radius can roll through, with its surface."""
    radius = max(radius, 1.01 * grid.voxel_size)
    core = largest_part(eroded(mask, grid, radius))
    if not core.any():
        raise InputError("no brain can be found in the image; give a mask")
    return largest_part(mask & dilated(core, grid, radius + 0.75 * grid.voxel_size))
