"""The one SH basis: real, even, orthonormal, index l(l+1)/2 + m, as in MRtrix3."""

import numpy as np

from dwiatlas.compute.arrays import Array

MAX_ORDER = 8


def size_of(order: int) -> int:
    return (order + 1) * (order + 2) // 2


def order_of(size: int) -> int:
    """The highest even order whose coefficients number at most `size`."""
    order = 0
    while size_of(order + 2) <= size:
        order += 2
    return order


def band(order: int) -> slice:
    """The coefficients of exactly this order."""
    return slice(size_of(order) - 2 * order - 1, size_of(order))


def orders(order: int) -> Array:
    """The order l of each coefficient."""
    even = np.arange(0, order + 1, 2)
    return np.repeat(even, 2 * even + 1)


def basis(directions: Array, order: int) -> Array:
    """Each basis function at each unit vector, (N, size), by the Legendre recurrence."""
    x, y, z = np.asarray(directions, float).T
    values = np.empty((len(z), size_of(order)))
    diagonal = np.sqrt(1 / (4 * np.pi))
    for m in range(order + 1):
        if m:
            diagonal *= -np.sqrt(1 + 1 / (2 * m))
        around = (x + 1j * y) ** m * (np.sqrt(2) if m else 1)
        before, legendre = np.zeros_like(z), np.full_like(z, diagonal)
        for n in range(m, order + 1):
            if n % 2 == 0:
                centre = n * (n + 1) // 2
                values[:, centre - m] = legendre * around.imag
                values[:, centre + m] = legendre * around.real
            rise = np.sqrt((4 * (n + 1) ** 2 - 1) / ((n + 1) ** 2 - m**2))
            fall = np.sqrt((n**2 - m**2) / abs(4 * n**2 - 1))
            before, legendre = legendre, rise * (z * legendre - fall * before)
    return values


def zonal_basis(cosines: Array, order: int) -> Array:
    """The m = 0 functions at these cosines of the polar angle, (N, order / 2 + 1)."""
    scale = np.sqrt((2 * np.arange(0, order + 1, 2) + 1) / (4 * np.pi))
    return np.polynomial.legendre.legvander(cosines, order)[:, ::2] * scale
