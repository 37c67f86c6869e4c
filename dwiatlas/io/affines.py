"""Affine maps of ANTs, MRtrix3 and FLIRT. Once read, they map fixed to moving positions."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatReadError
from scipy.spatial.transform import Rotation

from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError, blaming
from dwiatlas.fields.grid import Grid, affine_through, rescaled
from dwiatlas.io.text import read_numbers, read_small_text

MATRIX_FORMATS = "mrtrix", "flirt"
"""The conventions that a bare matrix can be declared to follow."""

_LPS = np.diag([-1.0, -1, 1, 1])
_MATRIX_KINDS = "AffineTransform", "MatrixOffsetTransformBase"
_DISASSEMBLE = (
    "take it apart with CompositeTransformUtil --disassemble, and give an image the parts in the "
    "order of their numbers"
)
_OUR_COMMENT = "dwiatlas affine, from fixed to moving scanner positions, for mrtransform -linear"
_SIGNED = re.compile(r"^\W*#\s*(command_history:|dwiatlas affine)", re.M)
_OUR_NAME = re.compile(r"_from-(dwi|T1w|T2w)_to-[A-Za-z0-9]+_mode-image_desc-affine_xfm\.txt$")
_MOST_BYTES = 1 << 20


def read_any_affine(
    path: Path,
    fixed_unit: float = 1.0,
    moving_unit: float = 1.0,
    matrix_format: str | None = None,
    grids: tuple[Grid, Grid] | None = None,
) -> Array:
    """Read ITK's .mat or text file, or a matrix of MRtrix3 or FLIRT.

    Parameters
    ----------
    path : Path
        The file.
    fixed_unit, moving_unit : float
        The unit of length of each image's header, in mm. MRtrix3's matrix is in those units,
        whereas ITK's is always in mm.
    matrix_format : {"mrtrix", "flirt"}, optional
        The convention of a bare matrix, one whose file does not show what wrote it. The two look
        alike, so without this such a file is refused.
    grids : tuple of Grid, optional
        Those of the fixed and the moving image, without which FLIRT's matrix means nothing.

    Returns
    -------
    (4, 4) array
        From fixed to moving positions, in RAS+ millimetres.
    """
    if path.suffix in (".h5", ".hdf5"):
        raise InputError(f"{path}: this is a composite transform; {_DISASSEMBLE}")
    text = read_small_text(path, _MOST_BYTES, "an affine").replace("\r", "\n")
    if "\0" in text or re.search(r"^Transform:", text, re.M):
        with blaming(path):
            return _LPS @ _itk_matrix(*(_binary(path) if "\0" in text else _written(text))) @ _LPS
    matrix = _matrix(path)
    if matrix_format == "mrtrix" or _SIGNED.search(text) or is_atlas_affine(path):
        return rescaled(matrix, 1 / fixed_unit, moving_unit)
    convert = "convert FLIRT's with `transformconvert MATRIX IN REF flirt_import OUT`"
    if matrix_format != "flirt":
        raise InputError(
            f"{path}: a bare matrix does not show which coordinates it is in. Declare it with "
            "--matrix-format: mrtrix, if it takes fixed to moving scanner positions as for "
            f"mrtransform -linear, or flirt; or {convert}"
        )
    if not grids:
        raise InputError(
            f"{path}: FLIRT's matrix is read only on its own, between an image and --reference, "
            f"since it depends on the headers of both; {convert}"
        )
    fixed, moving = map(_flirt_coordinates, grids)
    return np.linalg.solve(matrix @ moving, fixed)


def is_atlas_affine(path: Path) -> bool:
    """Tell by its name and its digits whether a matrix is a scan's affine from an atlas folder.

    Up to format 3 those had no comment. Other tools round their numbers otherwise.
    """
    if not _OUR_NAME.search(path.name):
        return False
    words = re.sub("#.*", "", read_small_text(path, _MOST_BYTES, "an affine")).split()
    with suppress(ValueError):
        return all(word == f"{float(word):.17g}" for word in words)
    return False


def write_affine(path: Path, affine: Array) -> Path:
    """Write a 4x4 map in MRtrix3's format, under a comment that says so, and return the path."""
    np.savetxt(path, affine, fmt="%.17g", header=_OUR_COMMENT)
    return path


def _matrix(path: Path) -> Array:
    """Read three or four rows of four numbers as a 4x4 affine map."""
    rows = read_numbers(path)
    if rows.shape not in ((3, 4), (4, 4)) or not np.isfinite(rows).all():
        raise InputError(f"{path}: an affine map has three or four rows of four numbers")
    if len(rows) == 4 and not np.allclose(rows[3], [0, 0, 0, 1], atol=1e-6):
        raise InputError(f"{path}: the last row of an affine map is 0 0 0 1; is it transposed?")
    if np.linalg.det(rows[:3, :3]) <= 0:
        raise InputError(f"{path}: this affine map would mirror or flatten the brain")
    return np.vstack([rows[:3], [0, 0, 0, 1]])


def _flirt_coordinates(grid: Grid) -> Array:
    """Return the map from world positions to FSL's, which are voxel indices times voxel sizes.

    FSL counts the first axis backwards if the header's matrix has a positive determinant.
    """
    scaled = np.diag([*grid.spacing / grid.unit, 1])
    if np.linalg.det(grid.affine) > 0:
        scaled[0] = scaled[0, 0] * np.array([-1, 0, 0, grid.shape[0] - 1])
    return scaled @ grid.to_voxels


def _binary(path: Path) -> tuple[str, Array, Array]:
    """Return the kind, the parameters and the fixed parameters of ITK's binary .mat file."""
    try:
        stored = {k: v for k, v in loadmat(path).items() if not k.startswith("__")}
        fixed, (kind,) = stored.pop("fixed"), stored
        return kind, stored[kind].astype(float).ravel(), fixed.astype(float).ravel()
    except (MatReadError, ValueError, KeyError, TypeError, IndexError, OSError, MemoryError):
        raise InputError(
            "not a warp (NIfTI or .mif), an affine of ANTs (.mat) or one of MRtrix3 (text)"
        ) from None


def _written(text: str) -> tuple[str, Array, Array]:
    """Return the kind, the parameters and the fixed parameters of ITK's text file."""
    kinds, free, fixed = (
        re.findall(rf"^{key}:(.*)", text, re.M)
        for key in ("Transform", "Parameters", "FixedParameters")
    )
    kinds = [kind.strip() for kind in kinds if "CompositeTransform" not in kind]
    if len(kinds) > 1:
        raise InputError(f"it holds {len(kinds)} transforms; {_DISASSEMBLE}")
    try:
        return kinds[0], np.array(free[0].split(), float), np.array(fixed[0].split(), float)
    except (IndexError, ValueError):
        raise InputError("this ITK transform is damaged or cut short") from None


def _itk_matrix(kind: str, parameters: Array, fixed: Array) -> Array:
    """Return the matrix of x -> L (x - centre) + centre + shift, in LPS. `fixed` has the centre."""
    name, sizes = kind.partition("_")[0], (len(parameters), len(fixed))
    if not np.isfinite([*parameters, *fixed]).all():
        raise InputError("this ITK transform holds NaN")
    if name in _MATRIX_KINDS and sizes == (12, 3):
        linear = parameters[:9].reshape(3, 3)
    elif name == "Euler3DTransform" and sizes in ((6, 3), (6, 4)):
        order = "xyz" if fixed[3:].any() else "yxz"
        angles = [parameters["xyz".index(axis)] for axis in order]
        linear = Rotation.from_euler(order, angles).as_matrix()
    else:
        raise InputError(
            f"an ITK {kind} of {sizes[0]} parameters is not read; make a 3-D affine of it with "
            "antsApplyTransforms -o Linear[affine.mat]"
        )
    if np.linalg.det(linear) <= 0:
        raise InputError("this affine map would mirror or flatten the brain")
    return affine_through(linear, fixed[:3], fixed[:3] + parameters[-3:])
