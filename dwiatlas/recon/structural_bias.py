"""The bias field of a T1 or T2 image, which has one value a voxel to find it from.

The logarithm of the brain is modelled as three tissues of one brightness each, plus a polynomial.
Expectation maximisation fits them together.
"""

from dataclasses import replace

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.image import Image
from dwiatlas.fields.smoothing import smoothed
from dwiatlas.recon.polynomial import monomials, weighted_fit

_DEGREE = 2
_FITTED_VOXELS, _ITERATIONS, _AT_ONCE = 20_000, 40, 200_000
_FLATTEST = 0.25  # The share of the brain that is fitted.
_WINDOW = 0.02  # In which flatness is judged, in brain radii.
_DARKEST = 0.01  # Of the median, which is 1.
_LEAST_VARIANCE = 0.02**2


def without_bias(image: Image) -> Image:
    """Divide a scalar image by its bias field. Its mean in the brain stays as it is."""
    values, points = image.oriented[image.mask, 0], image.grid.positions_of(image.mask)
    # Partial volumes are commoner in some parts of the brain, and would pass for a bias.
    logarithms = np.log(np.maximum(image.oriented[..., 0], _DARKEST))
    sigma = (_WINDOW * image.radius() / image.grid.spacing).clip(0.7)
    roughness = smoothed(np.abs(logarithms - smoothed(logarithms, sigma)), sigma)[image.mask]
    fitted = np.flatnonzero(roughness <= np.quantile(roughness, _FLATTEST))
    fitted = fitted[:: 1 + len(fitted) // _FITTED_VOXELS]
    some = points[fitted]
    coefficients = _log_field(
        logarithms[image.mask][fitted].astype(float), monomials(some, some, _DEGREE)
    )
    parts = np.array_split(points, 1 + len(points) // _AT_ONCE)
    even = values / np.exp(np.hstack([monomials(p, some, _DEGREE) @ coefficients for p in parts]))
    oriented = image.oriented.copy()
    oriented[image.mask, 0] = even * (np.abs(values).mean() / np.abs(even).mean())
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
