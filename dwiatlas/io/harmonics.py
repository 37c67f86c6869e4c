"""SH images that other tools made, and the changes of basis to and from ours.

Ours is MRtrix3's: real and orthonormal, with even orders l, sorted by l and then by m.
"""

from pathlib import Path

import numpy as np
from scipy.linalg import polar

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.io.gradients import fsl_axes
from dwiatlas.io.images import read_header, read_image
from dwiatlas.sphere.harmonics import order_of, orders, size_of
from dwiatlas.sphere.rotation import wigner


def require_harmonics(path: Path, extra_axes: tuple[int, ...]) -> None:
    """Refuse an image whose `extra_axes`, from `read_header`, are not a count of even SH."""
    if (
        len(extra_axes) != 1
        or extra_axes[0] < 6
        or size_of(order_of(extra_axes[0])) != extra_axes[0]
    ):
        raise InputError(
            f"{path}: an SH image has 6, 15, 28, 45, ... volumes, "
            f"and this has {np.prod(extra_axes):g}"
        )


def read_harmonics(
    path: Path, basis: str, order: int | None, frame: str = "scanner"
) -> tuple[Array, Grid]:
    """Read an SH image into MRtrix3's basis and world axes.

    Parameters
    ----------
    path : Path
        An image with a volume for each coefficient.
    basis : str
        The file's basis; see `from_basis`.
    order : int or None
        The highest order to keep, or None for all.
    frame : {"scanner", "bvec", "voxel"}
        The axes that the file's coefficients refer to: the world's, a .bvec's, or the voxels'.

    Returns
    -------
    coefficients : ndarray of float32, shape (X, Y, Z, C)
        The SH coefficients of each voxel.
    grid : Grid
        The grid of the image.
    """
    require_harmonics(path, read_header(path)[1])
    data, grid = read_image(path)
    if order:
        data = data[..., : size_of(order)]
    data = dense(from_basis(data, basis))
    if frame != "scanner":
        axes = fsl_axes(grid) if frame == "bvec" else grid.affine[:3, :3] / grid.spacing
        data = turned(data, axes)
    return data, grid


def turned(coefficients: Array, axes: Array) -> Array:
    """Rotate SH coefficients (..., C) from another frame into world axes.

    The columns of `axes`, (3, 3), are that frame's axes in the world. They may include a
    reflection; any shear is ignored.
    """
    return coefficients @ dense(wigner(polar(axes)[0], order_of(coefficients.shape[-1])).T)


def to_dipy(coefficients: Array) -> Array:
    """Convert coefficients (..., C) from MRtrix3's basis to that of DIPY's models.

    The conversion swaps m with -m, so it is its own inverse.
    """
    return from_basis(coefficients, "descoteaux07-legacy")


def from_basis(coefficients: Array, basis: str) -> Array:
    """Convert coefficients (..., C) to MRtrix3's basis.

    `basis` is "mrtrix", or one of DIPY's: "tournier07-legacy", "descoteaux07" or
    "descoteaux07-legacy".
    """
    if basis == "mrtrix":
        return coefficients
    degree = orders(order_of(coefficients.shape[-1]))
    index = np.arange(len(degree))
    m = index - degree * (degree + 1) // 2
    if basis == "tournier07-legacy":
        return coefficients * dense(np.where(m == 0, 1, np.sqrt(0.5)))
    # Descoteaux's bases have the cosine terms at negative m, where ours has the sine terms.
    swapped = coefficients[..., index - 2 * m]
    if basis == "descoteaux07-legacy":
        return swapped
    return swapped * dense(np.where((m > 0) & (m % 2 == 1), -1, 1))
