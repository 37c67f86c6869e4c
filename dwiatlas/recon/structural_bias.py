"""The bias field of a T1 or T2 image, which has one value a voxel to find it from.

The logarithm of the brain is modelled as three tissues of one brightness each, plus a polynomial.
Expectation maximisation fits them together (Van Leemput et al. 1999).
"""

from dataclasses import replace

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.image import Image
from dwiatlas.recon.polynomial import monomials, weighted_fit

_DEGREE = 2  # A higher one begins to follow the anatomy.
_FITTED_VOXELS, _ITERATIONS, _AT_ONCE = 20_000, 40, 200_000
_LEAST_VARIANCE = 0.02**2


def without_bias(image: Image) -> Image:
    """Divide a scalar image by its bias field. Its median in the brain stays as it is."""
    values, points = image.oriented[image.mask, 0], image.grid.positions_of(image.mask)
    fitted = np.flatnonzero(values > 0)
    fitted = fitted[:: 1 + len(fitted) // _FITTED_VOXELS]
    some = points[fitted]
    coefficients = _log_field(np.log(values[fitted], dtype=float), monomials(some, some, _DEGREE))
    parts = np.array_split(points, 1 + len(points) // _AT_ONCE)
    even = values / np.exp(np.hstack([monomials(p, some, _DEGREE) @ coefficients for p in parts]))
    oriented = image.oriented.copy()
    oriented[image.mask, 0] = even * np.median(values[fitted]) / np.median(even[fitted])
    return replace(image, oriented=dense(oriented))


def _log_field(logarithms: Array, design: Array) -> Array:
    """Return the polynomial's coefficients, for the logarithms, (N,), of some voxels."""
    even, coefficients = logarithms, np.zeros(design.shape[1])
    ranks = np.searchsorted(np.quantile(even, [0.2, 0.6]), even)
    shares = (ranks == np.arange(3)[:, None]).astype(float)  # Of each tissue in each voxel.
    for _ in range(_ITERATIONS):
        sizes = shares.sum(axis=1, keepdims=True) + 1e-9
        means = shares @ even[:, None] / sizes
        variances = (shares * (even - means) ** 2).sum(axis=1, keepdims=True) / sizes
        variances += _LEAST_VARIANCE
        shares = sizes * np.exp(-0.5 * (even - means) ** 2 / variances) / np.sqrt(variances) + 1e-30
        shares /= shares.sum(axis=0)
        weights = (shares / variances).sum(axis=0)
        expected = (shares * means / variances).sum(axis=0) / weights
        coefficients = weighted_fit(design, logarithms - expected, weights)
        even = logarithms - design @ coefficients
    return coefficients
