"""Maps and measures of SH images."""

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.image import Image
from dwiatlas.sphere.directions import hemisphere
from dwiatlas.sphere.harmonics import band, basis, size_of


def gfa(coefficients: Array) -> Array:
    """Generalised fractional anisotropy: s.d. over the sphere, divided by the RMS."""
    anisotropic = squared_lengths(coefficients[..., 1:])
    return np.sqrt(anisotropic / np.maximum(anisotropic + coefficients[..., 0] ** 2, 1e-30))


def main_axes(coefficients: Array) -> Array:
    """The axis along which the part of order 2 is largest, (N, 3)."""
    axes = hemisphere(30)
    outer = (axes[:, :, None] * axes[:, None]).reshape(-1, 9)
    to_matrix = np.linalg.pinv(outer) @ basis(axes, 2)[:, band(2)]
    return np.linalg.eigh((coefficients[:, band(2)] @ to_matrix.T).reshape(-1, 3, 3))[1][..., -1]


def colour(coefficients: Array) -> Array:
    """Red for left-right, green for front-back, blue for up-down; as bright as order 2 is large."""
    strength = np.sqrt(squared_lengths(coefficients[..., band(2)]))
    present = strength > 0
    rgb = np.zeros((*strength.shape, 3), np.float32)
    rgb[present] = np.abs(main_axes(coefficients[present])) * strength[present][:, None]
    return rgb


def anisotropic_correlation(first: Image, second: Image) -> float:
    """The correlation of orders 2 and 4, over the voxels that are brain in both."""
    both = first.mask & second.mask
    size = min(first.oriented.shape[3], second.oriented.shape[3], size_of(4))
    a, b = (image.oriented[..., 1:size][both].ravel().astype(float) for image in (first, second))
    return float(a @ b / max(np.sqrt((a @ a) * (b @ b)), 1e-300))


def squared_error(image: Image, reference: Image) -> Array:
    """The squared L2 distance on the sphere at each voxel, over the orders that both have."""
    size = min(image.oriented.shape[3], reference.oriented.shape[3])
    return dense(squared_lengths(image.oriented[..., :size] - reference.oriented[..., :size]))
