"""Tensor images, in the layouts of MRtrix3, FSL and DTI-TK."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.fields.grid import Grid
from dwiatlas.io.gradients import fsl_axes
from dwiatlas.io.images import write_image
from dwiatlas.recon.tensor import entries_of
from dwiatlas.recon.warp_maps import TENSOR_ENTRIES

_DTITK_UNIT = 1e-3  # mm^2/s
_LOWER_TRIANGLE = (0, 1, 1, 2, 2, 2), (0, 0, 1, 0, 1, 2)  # Its rows and its columns.


def write_fsl_tensors(path: Path, tensors: Array, grid: Grid) -> None:
    """Write tensors as `dtifit --save_tensor` does: the upper triangle, in the axes of a .bvec.

    `tensors` is (X, Y, Z, 3, 3), in mm^2/s and world axes.
    """
    write_image(path, entries_of(_in_fsl_axes(tensors, grid), TENSOR_ENTRIES["fsl"]), grid)


def write_dtitk_tensors(path: Path, tensors: Array, grid: Grid) -> None:
    """Write tensors as NIfTI's symmetric matrices, in DTI-TK's unit.

    `tensors` is as in `write_fsl_tensors`. DTI-TK takes tensors along the voxel axes, and its own
    converter copies them from FSL's axes. The two agree only for voxels in radiological order, so
    that is how they are stored.
    """
    if np.linalg.det(grid.affine) > 0:
        reversal = np.diag([-1.0, 1, 1, 1])
        reversal[0, 3] = grid.shape[0] - 1
        tensors, grid = tensors[::-1], replace(grid, affine=grid.affine @ reversal)
    entries = entries_of(_in_fsl_axes(tensors, grid), _LOWER_TRIANGLE) / _DTITK_UNIT
    write_image(path, entries[:, :, :, None], grid, "symmetric matrix")


def _in_fsl_axes(tensors: Array, grid: Grid) -> Array:
    to_axes = np.linalg.inv(fsl_axes(grid)).astype(tensors.dtype)
    return to_axes @ tensors @ to_axes.T
