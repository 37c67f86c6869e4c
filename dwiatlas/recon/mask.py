"""A brain mask from the DWI alone.

Diffusion weighting darkens the eyes and the CSF, and muscle and scalp are dark at b=0: only brain
is bright in both. A single threshold fails under a strong bias field, so each image is divided
by the local brightness of brain. Lengths scale with the brain's radius, to suit any size of head.

A fixed brain may lie in fluid so bright that it survives the weighting. There the fluid's share of
the weighted image is subtracted first, and no fluid on the surface is taken for CSF.
"""

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.interpolation import regridded
from dwiatlas.fields.morphology import closed, dilated, eroded, filled, largest_part
from dwiatlas.fields.smoothing import smoothed
from dwiatlas.sphere.qspace import GradientTable

_TISSUE_BRIGHTNESS = 0.55  # The least brightness of tissue, relative to the brain nearby.
_OPENING_RADIUS = 0.085  # Thinner links to the eyes and scalp are cut; in brain radii.
_CLOSING_RADIUS = 0.1  # Narrower clefts are closed; in brain radii.
_BATH_DISTANCE = 0.1  # Fluid further than this from the tissue is hardly CSF; in brain radii.
_LEAST_BATH = 0.2  # A bath's least volume, over the brain's. The eyes and cisterns hold far less.
# A voxel is pure fluid if its S/S0 is under this multiple of that of the brightest fluid.
_PURE_FLUID = 1.6
_FLUID_SURVIVAL = 0.25  # The largest S/S0 of fluid, as a fraction of that of tissue.


def brain_mask(weighted: Array, unweighted: Array, grid: Grid, *, with_csf: bool = True) -> Array:
    """Find the brain, with its CSF.

    Parameters
    ----------
    weighted, unweighted : ndarray, shape (X, Y, Z)
        The mean diffusion-weighted image and the mean b=0 image.
    grid : Grid
        Their grid.
    with_csf : bool
        Whether to add the fluid on the brain's surface.

    Returns
    -------
    ndarray of bool, shape (X, Y, Z)

    Raises
    ------
    InputError
        If the images are blank or show no brain.
    """
    both = smoothed(np.stack([weighted, unweighted], axis=-1), 0.4 * grid.voxel_size / grid.spacing)
    weighted, unweighted = np.moveaxis(np.maximum(both, 0), -1, 0)
    geometric_mean = np.sqrt(weighted * unweighted)
    tissue = largest_part(geometric_mean > _otsu(geometric_mean))
    # Magnitude noise adds to the signal in squares, so its floor is removed in squares.
    noise = float(np.quantile(weighted[~tissue], 0.25)) if not tissue.all() else 0.0
    weighted = np.sqrt(np.maximum(weighted**2 - noise**2, 0))
    tissue = (
        _without_outgrowths(filled(tissue), grid, _OPENING_RADIUS * grid.radius_of(tissue)) & tissue
    )
    for _ in range(3):
        radius = grid.radius_of(tissue)
        relative_dwi = weighted / _local_mean(weighted, tissue, grid, radius / 5)
        relative_b0 = unweighted / _local_mean(unweighted, tissue, grid, radius / 5)
        bright = (relative_dwi * np.minimum(relative_b0, 1.5) > _TISSUE_BRIGHTNESS**2) & (
            relative_b0 > 0.4
        )
        tissue = _without_outgrowths(filled(bright), grid, _OPENING_RADIUS * radius) & bright
    body = filled(closed(tissue, grid, _CLOSING_RADIUS * radius))
    if not with_csf:
        return body
    # Fluid on the surface is dark once weighted, but bright at b=0.
    rim = dilated(body, grid, max(0.04 * radius, 1.01 * grid.voxel_size))
    return filled(largest_part(body | (rim & (relative_b0 > 0.7))))


def dwi_mask(dwi: Array, table: GradientTable, grid: Grid) -> Array:
    """Find the `shell_mask` of a series, (X, Y, Z, volumes)."""
    return shell_mask(table.shell_means(dwi), grid)


def shell_mask(means: Array, grid: Grid) -> Array:
    """Find the `brain_mask` from each shell's mean, (X, Y, Z, shells), with b=0 first."""
    means = means.copy()
    # A lost slice would cut the brain in two, so it takes the values of the nearest one.
    for axis, shell in np.ndindex(3, means.shape[3]):
        slices = np.moveaxis(means[..., shell], axis, 0)
        present = np.flatnonzero(slices.any(axis=(1, 2)))
        for lost in np.setdiff1d(np.arange(*present[[0, -1]]), present) if len(present) else ():
            slices[lost] = slices[present[np.abs(present - lost).argmin()]]
    weighted, unweighted = means[..., 1:].mean(axis=-1), means[..., 0]
    immersed = _immersed_brain(weighted, unweighted, grid)
    return brain_mask(weighted, unweighted, grid) if immersed is None else immersed


def harmonics_mask(coefficients: Array, known: Array, grid: Grid) -> Array:
    """Find the brain in an SH image fitted by other software.

    Parameters
    ----------
    coefficients : ndarray, shape (X, Y, Z, C)
        SH coefficients, with zeros in place of NaN.
    known : ndarray of bool, shape (X, Y, Z)
        False where the image held NaN.
    grid : Grid
        The image's grid.

    Returns
    -------
    ndarray of bool, shape (X, Y, Z)
        If the image is masked already, its non-zero voxels with holes filled. Otherwise the
        `brain_mask` of its order 0.
    """
    present = np.asarray(coefficients.any(axis=-1))
    if not present.any():
        raise InputError("the image is blank")
    # Enough zeros or NaN show that the image has been masked already.
    if present[known].mean() < 0.95 or known.mean() < 0.6:
        return filled(present)
    return brain_mask(coefficients[..., 0], coefficients[..., 0], grid)


def _immersed_brain(weighted: Array, unweighted: Array, grid: Grid) -> Array | None:
    """Find a brain that lies in a bath of fluid; None if it lies in none."""
    both = smoothed(np.stack([weighted, unweighted], axis=-1), 0.4 * grid.voxel_size / grid.spacing)
    smooth, b0 = np.moveaxis(np.maximum(both, 0), -1, 0)
    if not (bright := b0 > _otsu(b0)).any():
        return None
    # The fraction of the signal that survives the weighting is free of any bias field.
    surviving = smooth / np.maximum(b0, 1e-30)
    in_fluid = float(np.median(surviving[b0 >= np.quantile(b0[bright], 0.9)]))
    # A bath is a large part of what is bright. This quick test saves making the mask below.
    if np.mean(surviving[bright] < _PURE_FLUID * in_fluid) < _LEAST_BATH:
        return None
    noise = np.quantile(smooth, 0.25)
    dry = np.maximum(weighted - np.maximum(in_fluid * unweighted, noise), 0)
    try:
        body = brain_mask(dry, dry, grid, with_csf=False)
    except InputError:
        return None
    # Under a strong bias field, or with no fluid at all, the brightest voxels are grey matter.
    if in_fluid > _FLUID_SURVIVAL * np.median(surviving[body]):
        return None
    near = dilated(body, grid, max(_BATH_DISTANCE * grid.radius_of(body), 1.01 * grid.voxel_size))
    bath = bright & ~near & (surviving < _PURE_FLUID * in_fluid)
    return body if bath.sum() > _LEAST_BATH * body.sum() else None


def _otsu(image: Array) -> float:
    """Find Otsu's threshold on square roots, so that a coil's bright spot does not form a class."""
    roots = np.sqrt(image[image > 0])
    if not roots.size or not np.ptp(roots):
        raise InputError("the image is blank or uniform, so no brain can be found")
    counts, edges = np.histogram(np.sqrt(np.maximum(image, 0)), 128, (0, np.quantile(roots, 0.995)))
    below, mass = np.cumsum(counts), np.cumsum(counts * edges[1:])
    class_sizes = np.maximum(below * (below[-1] - below), 1)
    between_variance = (mass[-1] * below / below[-1] - mass) ** 2 / class_sizes
    return float(edges[1 + between_variance.argmax()] ** 2)


def _local_mean(image: Array, mask: Array, grid: Grid, sigma_mm: float) -> Array:
    """Average the image over the nearby part of the mask, or over all of it if none is near."""
    coarse = grid.coarsened(np.maximum(sigma_mm / 2 / grid.spacing, 1))
    pair = smoothed(np.stack([image * mask, mask], axis=-1), sigma_mm / 3 / grid.spacing)
    pair = smoothed(regridded(pair, grid, coarse), sigma_mm / coarse.spacing)
    mean = (pair[..., 0] + 1e-3 * image[mask].mean()) / (pair[..., 1] + 1e-3)
    return regridded(mean, coarse, grid)


def _without_outgrowths(mask: Array, grid: Grid, radius: float) -> Array:
    """Open the mask with a ball of `radius` mm, keeping the largest part and its surface detail."""
    radius = max(radius, 1.01 * grid.voxel_size)
    core = largest_part(eroded(mask, grid, radius))
    if not core.any():
        raise InputError("no brain can be found in the image; give a mask")
    return largest_part(mask & dilated(core, grid, radius + 0.75 * grid.voxel_size))
