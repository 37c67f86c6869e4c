"""Warps in other tools' formats."""

from pathlib import Path

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid
from dwiatlas.io.nifti import write_image


def write_mrtrix_warp(path: Path, positions: Array, grid: Grid) -> None:
    """A deformation field: at each voxel of the output, the scanner position to read from."""
    write_image(path, positions, grid)


def write_itk_warp(path: Path, positions: Array, grid: Grid) -> None:
    """A displacement field in LPS. Its intent is "vector": ITK reads "displacement" as RAS."""
    displacement = (positions - grid.positions()) * dense([-1, -1, 1])
    write_image(path, displacement[:, :, :, None], grid, intent="vector")
