"""ODFs of one shell by the Funk-Radon transform."""

import numpy as np
from scipy.special import eval_legendre

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.sphere.directions import distinct_axes
from dwiatlas.sphere.harmonics import basis, order_of, orders
from dwiatlas.sphere.qspace import GradientTable


def qball_order(table: GradientTable, limit: int) -> int:
    """A linear fit needs a direction for each coefficient."""
    return min(limit, order_of(distinct_axes(table.directions[table.fullest_shell()])))


def fit_qball(values: Array, table: GradientTable, order: int, smoothness: float) -> Array:
    """The integral of S/S0 over the great circle about each direction, not scaled to unit mass."""
    return funk_radon(np.clip(_attenuation(values, table), 0, 1), table, order, smoothness)


def funk_radon(samples: Array, table: GradientTable, order: int, smoothness: float) -> Array:
    """The SH coefficients of the great-circle integrals of samples on the fullest shell."""
    gains = 2 * np.pi * eval_legendre(orders(order), 0)
    return samples @ dense(_fit(table, order, smoothness).T * gains)


def fit_csa(values: Array, table: GradientTable, order: int, smoothness: float) -> Array:
    """The constant-solid-angle ODF (Aganj 2010), of unit mass."""
    degree = orders(order)
    gains = -degree * (degree + 1) * eval_legendre(degree, 0) / (8 * np.pi)
    double_log = np.log(-np.log(np.clip(_attenuation(values, table), 0.001, 0.999)))
    odfs = double_log @ dense(_fit(table, order, smoothness).T * gains)
    odfs[:, 0] = 1 / np.sqrt(4 * np.pi)
    return odfs


def _attenuation(values: Array, table: GradientTable) -> Array:
    unweighted = values[:, ~table.weighted].mean(axis=1, keepdims=True)
    return dense(values[:, table.fullest_shell()] / np.maximum(unweighted, 1e-12))


def _fit(table: GradientTable, order: int, smoothness: float) -> Array:
    """From samples to SH coefficients, under a Laplace-Beltrami penalty (Descoteaux 2007)."""
    design, degree = basis(table.directions[table.fullest_shell()], order), orders(order)
    penalty = np.diag(np.sqrt(smoothness) * degree * (degree + 1))
    return np.linalg.pinv(np.vstack([design, penalty]))[:, : len(design)]
