"""Ready SH images, in other tools' bases."""

from pathlib import Path

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.io.nifti import read_image
from dwiatlas.sphere.harmonics import order_of, orders, size_of


def require_harmonics(path: Path, extra_axes: tuple[int, ...]) -> None:
    if (
        len(extra_axes) != 1
        or extra_axes[0] < 6
        or size_of(order_of(extra_axes[0])) != extra_axes[0]
    ):
        raise InputError(
            f"{path}: an SH image has 6, 15, 28, 45, ... volumes, "
            f"and this has {np.prod(extra_axes):g}"
        )


def read_harmonics(path: Path, basis: str, order: int) -> tuple[Array, Grid]:
    """Coefficients up to `order` in our basis. The file's frame must be the scanner's axes."""
    data, grid = read_image(path)
    require_harmonics(path, data.shape[3:])
    return dense(from_basis(data[..., : size_of(order)], basis)), grid


def from_basis(coefficients: Array, basis: str) -> Array:
    if basis == "mrtrix":
        return coefficients
    degree = orders(order_of(coefficients.shape[-1]))
    index = np.arange(len(degree))
    m = index - degree * (degree + 1) // 2
    if basis == "tournier07-legacy":
        return coefficients * dense(np.where(m == 0, 1, np.sqrt(0.5)))
    swapped = coefficients[..., index - 2 * m]
    if basis == "descoteaux07-legacy":
        return swapped
    return swapped * dense(np.where((m > 0) & (m % 2 == 1), -1, 1))
