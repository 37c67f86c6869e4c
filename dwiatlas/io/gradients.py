"""Gradient files of FSL and MRtrix3. This is the one place where directions change frame.

A `GradientTable` holds unit vectors in RAS+ world axes, and b-values in s/mm^2.
"""

from pathlib import Path

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.io.images import MIF, SUFFIXES, stem_of, storage_of, write_image
from dwiatlas.io.text import read_numbers
from dwiatlas.recon.screening import NEARLY_UNWEIGHTED_B
from dwiatlas.sphere.directions import unit
from dwiatlas.sphere.qspace import UNWEIGHTED_B, GradientTable

_MOST_DERIVED = 0.25  # The fraction of the weighted volumes that may be trace images.


def read_fsl(bval: Path, bvec: Path, grid: Grid, *, derived: bool = False) -> GradientTable:
    """Read a .bval and a .bvec, and rotate the directions into world axes.

    Parameters
    ----------
    bval, bvec : Path
        N b-values and 3 x N components, as rows or as columns.
    grid : Grid
        The grid of their image, which fixes the vectors' frame; see `fsl_axes`.
    derived : bool
        Let up to a quarter of the weighted volumes have no direction, as the trace images that a
        scanner derives do. Their directions come back as zero.
    """
    bvals, vectors = read_numbers(bval), read_numbers(bvec)
    if 1 not in bvals.shape:
        raise InputError(f"{bval}: expected one row of b-values, found shape {bvals.shape}")
    if 3 not in vectors.shape:
        raise InputError(f"{bvec}: expected three rows of components, found shape {vectors.shape}")
    vectors = vectors.T if len(vectors) == 3 else vectors
    if len(vectors) != bvals.size:
        raise InputError(f"{bvec}: {len(vectors)} vectors, but {bval} has {bvals.size} b-values")
    table = _table(vectors, bvals.ravel(), bvec, bval, derived)
    return GradientTable(unit(table.directions @ fsl_axes(grid).T), table.bvals)


def read_mrtrix(path: Path, *, derived: bool = False) -> GradientTable:
    """Read rows of x, y, z, b in world axes, from a .b file or a .mif's header.

    `derived` is as in `read_fsl`.
    """
    rows = storage_of(path).gradients if path.name.endswith(SUFFIXES) else read_numbers(path)
    if rows is None:
        raise InputError(f"{path}: its header holds no gradient table")
    if rows.shape[1] != 4:
        raise InputError(f"{path}: expected rows of 'x y z b', found {rows.shape[1]} columns")
    return _table(rows[:, :3], rows[:, 3], path, path, derived)


def write_fsl(bval: Path, bvec: Path, table: GradientTable, grid: Grid) -> None:
    """Write a .bval of one row and a .bvec of three, for an image on `grid`."""
    np.savetxt(bval, table.bvals[None], fmt="%.10g")
    np.savetxt(bvec, unit(table.directions @ np.linalg.inv(fsl_axes(grid)).T).T, fmt="%.8f")


def write_mrtrix(path: Path, table: GradientTable) -> Path:
    """Write a .b file, with x, y, z, b in world axes for each volume, and return its path."""
    np.savetxt(path, np.column_stack([table.directions, table.bvals]), fmt="%.10g")
    return path


def gradient_files(image: Path) -> tuple[Path, Path, Path]:
    """Return the paths of the .bval, .bvec and .b beside an image, whether or not they exist."""
    bval, bvec, grad = (image.with_name(stem_of(image) + end) for end in (".bval", ".bvec", ".b"))
    return bval, bvec, grad


def write_dwi(path: Path, data: Array, grid: Grid, table: GradientTable) -> tuple[Path, ...]:
    """Write a series of shape (X, Y, Z, volumes) with its gradients.

    Returns
    -------
    tuple of Path
        The NIfTI image, its .bval, .bvec and .b; or just the .mif, which holds its own table.
    """
    if path.name.endswith(MIF):
        return (write_image(path, data, grid, gradients=np.array(table.rows())),)
    bval, bvec, grad = gradient_files(write_image(path, data, grid))
    write_fsl(bval, bvec, table, grid)
    return path, bval, bvec, write_mrtrix(grad, table)


def fsl_axes(grid: Grid) -> Array:
    """Return the (3, 3) matrix that takes a .bvec's vector into world axes.

    FSL and BIDS give vectors along the voxel axes, with x negated if the affine's determinant is
    positive.
    """
    axes = grid.affine[:3, :3] / grid.spacing
    return axes * [-1, 1, 1] if np.linalg.det(axes) > 0 else axes


def _table(
    vectors: Array, bvals: Array, vector_file: Path, bval_file: Path, derived: bool
) -> GradientTable:
    """Check and normalise vectors (N, 3) and b-values (N,). The files are named in errors."""
    if not np.isfinite(bvals).all() or (bvals < 0).any():
        raise InputError(f"{bval_file}: a b-value is negative or not a number")
    lengths = np.linalg.norm(vectors, axis=1)
    weighted = bvals > UNWEIGHTED_B
    directed = weighted & np.isfinite(lengths) & (lengths > 1e-3)
    undirected = (bvals > NEARLY_UNWEIGHTED_B) & ~directed
    allowed = _MOST_DERIVED * weighted.sum() if derived else 0
    if undirected.sum() > allowed:
        first = undirected.argmax()
        raise InputError(
            f"{vector_file}: volume {first + 1} has b={bvals[first]:g} but no direction, as do "
            f"{undirected.sum()} of {weighted.sum()}; is this a series of trace or ADC images?"
        )
    # Some scanners encode a lower shell as a shorter vector at the nominal b. A length within 2%
    # of 1 is put down to rounding.
    if (np.abs(lengths[directed] - 1) > 0.02).any():
        bvals = np.where(directed, bvals * lengths**2, bvals)
    directions = unit(np.where((directed & (bvals > UNWEIGHTED_B))[:, None], vectors, 0.0))
    return GradientTable(directions, bvals)
