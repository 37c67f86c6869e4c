"""Images of labels, such as a parcellation."""

from contextlib import suppress
from math import prod
from pathlib import Path

import nibabel as nib
import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.io.images import NIFTI, read_header, read_image

MOST_LABELS = 50_000
"""The limit on the number of regions. The finest parcellations in use have a few thousand."""

_MOST_MIRRORED_VOXELS = 2**26  # MNI space at 0.5 mm has fewer.


def whole_numbers(data: Array) -> Array | None:
    """Return the values as int32, with 0 for NaN; or None if they are not whole, or too large."""
    data = np.nan_to_num(data)
    labels = np.rint(data.clip(-(2**31), 2**31 - 1)).astype(np.int32)
    with np.errstate(over="ignore"):
        return labels if np.abs(data - labels).max() <= 0.01 else None


def read_labels(path: Path) -> tuple[Array, Grid, Grid | None]:
    """Read one volume of whole numbers from 0 up, or raise `InputError`.

    Returns
    -------
    values : ndarray of int32, shape (X, Y, Z)
        The labels, with 0 for the background.
    grid : Grid
        The grid of the image.
    rival : Grid or None
        The grid of the qform, if that is a mirror image of the sform, which gives `grid`.
    """
    rival = None
    try:
        if extra := read_header(path)[1]:
            raise InputError(
                f"{path}: labels have one volume, and this has {np.prod(extra)}; of a "
                "probabilistic atlas, give the image of the most likely label"
            )
        data, grid = read_image(path, np.float64)
    except InputError:
        if not (mirrored := _with_mirrored_forms(path)):
            raise
        data, grid, rival = mirrored
    values = whole_numbers(data)
    if values is None or values.min() < 0:
        raise InputError(
            f"{path}: labels are whole numbers from 0 up, and these are not; if they were "
            "resampled, do that by the nearest voxel"
        )
    if not values.any():
        raise InputError(f"{path}: it has no label; every voxel is 0")
    return values, grid, rival


def _with_mirrored_forms(path: Path) -> tuple[Array, Grid, Grid] | None:
    """Return the values, the sform's grid and the qform's, if those two are mirror images.

    `read_image` refuses such a file. But MRIcron's atlases have a sound sform and a stray qform.
    """
    if path.name.endswith(NIFTI):
        with suppress(Exception):  # For any other fault, the caller raises `read_image`'s error.
            image = nib.Nifti1Image.from_filename(path)
            (sform, has_sform), (qform, has_qform) = image.get_sform(True), image.get_qform(True)
            # NiBabel makes room for all that a header claims, before it reads any of it.
            is_usual = image.ndim == 3 and prod(image.shape) <= _MOST_MIRRORED_VOXELS
            if has_sform and has_qform and np.linalg.det(sform @ qform) < 0 and is_usual:
                data = np.ascontiguousarray(image.get_fdata())
                return data, Grid(image.shape, sform), Grid(image.shape, qform)
    return None
