"""Smooth fields as polynomials in space."""

import numpy as np

from dwiatlas.compute.arrays import Array


def monomials(points: Array, within: Array, degree: int) -> Array:
    """All monomials up to `degree` at points (N, 3), scaled to the cloud `within`; 1 is first."""
    centre = within.mean(axis=0, dtype=float)
    scaled = (points - centre) / np.sqrt(((within - centre) ** 2).sum(axis=1).mean())
    x, y, z = (np.vander(axis, degree + 1, increasing=True).T.copy() for axis in scaled.T)
    terms = [
        x[i] * y[j] * z[k]
        for i in range(degree + 1)
        for j in range(degree + 1 - i)
        for k in range(degree + 1 - i - j)
    ]
    return np.array(terms).T


def robust_weights(residuals: Array) -> Array:
    """Cauchy weights, at the residuals' own robust scale."""
    scale = 1.4826 * np.median(np.abs(residuals)) + 1e-6
    return 1 / (1 + (residuals / (2 * scale)) ** 2)


def weighted_fit(design: Array, values: Array, weights: Array) -> Array:
    weighted = design.T * weights
    return np.linalg.lstsq(weighted @ design, weighted @ values, rcond=1e-12)[0]
