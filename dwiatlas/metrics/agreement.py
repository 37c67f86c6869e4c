"""How a scan in the template's space agrees with the template, and with its subject's scans."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import inside, sample
from dwiatlas.fields.morphology import dilated, eroded, largest_part
from dwiatlas.fields.smoothing import smoothed
from dwiatlas.metrics.harmonics import cosine_similarity, second_moments
from dwiatlas.sphere.directions import spread_rotations
from dwiatlas.sphere.harmonics import band, size_of

_COMMON_BLUR = 0.05  # In brain radii: 3 mm in an adult, which is more than any scan's own blur.
_SAMPLED_VOXELS = 4000
_SURFACE = 0.1  # The depth of the surface layer that is not searched for lesions, in brain radii.
_WHITE_QUANTILE = 0.3  # Deep voxels under this quantile of anisotropy are grey matter or fluid.
_LOST_FIBRES = 0.5  # Fibres count as lost below this fraction of the expected anisotropy.


def correlations(image: Image, template: Image) -> dict[str, float]:
    """Correlate order 2 of two SH images on one grid, at a resolution that any scan has.

    A template is blurred, so at full resolution a scan would be marked down for its own detail.
    The higher orders are left out for the same reason.

    Returns
    -------
    dict
        The "correlation" over the brain, and the `best_correlation`.
    """
    both = image.mask & template.mask
    sigma = _COMMON_BLUR * template.radius() / template.grid.spacing
    first, second = (
        smoothed(each.oriented[..., band(2)] * both[..., None], sigma)[both].astype(float)
        for each in (image, template)
    )
    return {
        "correlation": cosine_similarity(first.ravel(), second.ravel()),
        "best_correlation": best_correlation(first, second, both),
    }


def best_correlation(first: Array, second: Array, mask: Array) -> float:
    """Correlate two images in each eighth of the brain, and return the highest value.

    A lesion lowers the correlation where it lies, and a failed registration everywhere. The images
    are given at the N voxels of `mask`, as (N, C).
    """
    step = 1 + len(first) // (10 * _SAMPLED_VOXELS)
    if not len(voxels := np.argwhere(mask)[::step]):
        return 0.0
    eighths = (voxels > np.median(voxels, axis=0)) @ [1, 2, 4]
    parts = (
        [each[::step][eighths == eighth] for each in (first, second)] for eighth in set(eighths)
    )
    return max(cosine_similarity(*((v - v.mean(axis=0)).ravel() for v in part)) for part in parts)


def missing_fibres(image: Image, template: Image) -> Array:
    """Find the largest solid region where a scan lacks the template's white matter.

    A cavity, an infarct or a tumour loses its anisotropy. So does the rim of a ventricle that
    registration has not quite matched, but that is thin, and borders on the template's own fluid.

    Parameters
    ----------
    image, template : Image
        SH images on one grid. Only the size of order 2 is used.

    Returns
    -------
    ndarray of bool, shape (X, Y, Z)
    """
    grid, radius = template.grid, template.radius()
    both = image.mask & template.mask
    sizes = [np.sqrt(squared_lengths(each.oriented[..., band(2)])) for each in (image, template)]
    sigma = 0.5 * _COMMON_BLUR * radius / grid.spacing
    own, usual = (smoothed(size * both, sigma) for size in sizes)
    # Near the surface, scans differ in their folds and in their distortion.
    deep = both & eroded(template.mask, grid, _SURFACE * radius)
    if not deep.any():
        return deep
    white = deep & (usual > np.quantile(usual[deep], _WHITE_QUANTILE))
    if not white.any():
        return white
    ratio = own / np.maximum(usual, 1e-30)
    lost = white & (ratio < _LOST_FIBRES * np.median(ratio[white]))
    thickness = max(_COMMON_BLUR * radius, 1.01 * grid.voxel_size)
    core = largest_part(eroded(lost, grid, thickness))
    return lost & dilated(core, grid, 2 * thickness)


def fibre_rotation(first: Array, second: Array) -> Array:
    """Find the one rotation that best turns every voxel's fibres from `first` into `second`.

    Parameters
    ----------
    first, second : ndarray, shape (N, C)
        SH coefficients of the same voxels. Only order 2 is used.

    Returns
    -------
    ndarray, shape (3,)
        A rotation vector, in degrees.
    """
    source, target = (second_moments(each[:, : size_of(2)]) for each in (first, second))
    products = np.einsum("nij,nkl->ijkl", target, source)
    products /= np.abs(products).max() + 1e-30

    def misfit(vector: Array) -> float:
        """Return minus the sum over voxels of tr(target R source R')."""
        matrix = Rotation.from_rotvec(vector).as_matrix()
        return -float(np.einsum("ijkl,ik,jl->", products, matrix, matrix))

    starts = [np.zeros(3), *Rotation.from_matrix(spread_rotations(60)).as_rotvec()]
    best = minimize(misfit, min(starts, key=misfit), method="BFGS").x
    return Rotation.from_rotvec(best).as_rotvec(degrees=True)


def landmarks(grid: Grid) -> Array:
    """Return world points, (N, 3), that are spread evenly over a template's grid."""
    step = max(1, round(np.cbrt(np.prod(grid.shape) / (3 * _SAMPLED_VOXELS))))
    return grid.positions()[::step, ::step, ::step].reshape(-1, 3)


def anisotropy_at(image: Image, points: Array) -> Array:
    """Sample a scan's FA, or else the size of its order 2, at world points; NaN outside its brain.

    Its pattern is as personal as the folds of the cortex, whatever the protocol.
    """
    values = image.scalars.get("fa")
    if values is None:
        values = np.sqrt(squared_lengths(image.oriented[..., band(2)]))
    sigma = 0.5 * _COMMON_BLUR * image.radius() / image.grid.spacing
    sampled = sample(smoothed(np.stack([values, image.brain], -1), sigma), image.grid, points)
    in_brain = inside(image.grid, points) & (sampled[:, 1] > 0.98)
    return dense(np.where(in_brain, sampled[:, 0], np.nan))


def session_agreements(samples: Sequence[Array]) -> list[float | None]:
    """Correlate each of a subject's scans with the most similar of the others.

    `samples` holds each scan's `anisotropy_at` the same points of the subject. A scan that overlaps
    no other gets None.
    """
    agreements: list[float | None] = []
    for index, own in enumerate(samples):
        found = []
        for other in (*samples[:index], *samples[index + 1 :]):
            both = np.isfinite(own) & np.isfinite(other)
            if np.count_nonzero(both) >= 100:
                found.append(cosine_similarity(*(v[both] - v[both].mean() for v in (own, other))))
        agreements.append(max(found, default=None))
    return agreements
