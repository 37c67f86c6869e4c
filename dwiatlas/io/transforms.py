"""Warps in the formats of MRtrix3 and of ITK, which ANTs uses.

A warp lies on the grid of the output image, and says where each voxel reads the input image.
MRtrix3 stores that position, in RAS+ millimetres. ITK stores the displacement to it, in LPS.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid, moved
from dwiatlas.fields.image import known_voxels
from dwiatlas.fields.morphology import fill_from_nearest
from dwiatlas.fields.q_map import NODES, QMap
from dwiatlas.fields.warp import Warp
from dwiatlas.io.images import SUFFIXES, read_header, read_image, stem_of, storage_of, write_image

_LEAST_SCALE = 0.2  # A field that shrinks space more is taken for displacements, not positions.
_RAS_INTENT = 1006  # NIfTI's "displacement vector", which ITK reads as RAS and not as LPS.
_FSL_INTENTS = range(2006, 2019)  # FSL's own kinds of field, which we refuse.
# FSL's fields are in its own coordinates, which warpconvert would take for the scanner's. Warping
# an image of positions leaves the conventions to FSL itself.
_FROM_FSL = (
    "make a deformation of FSL's field with `warpinit MOVING positions.nii` and `applywarp "
    "--in=positions.nii --ref=FIXED --warp=FIELD --out=deformation.nii.gz`"
)
_HAS_Q_MAP = "dwiatlas warp with a q-space part, to b="
_OPPOSITES = {"warp": "inverse", "inverse": "warp"}

SPACES = re.compile(r"(?<![A-Za-z0-9])from-([A-Za-z0-9]+)_to-([A-Za-z0-9]+)(?=_mode-image)")
"""In a BIDS name: the space that a warp takes images from, and the space of its grid."""


def read_warp(
    path: Path, onto: Grid | None = None, *, inverse: bool = False, unit: float = 1.0
) -> tuple[Warp, Array]:
    """Read an MRtrix3 deformation field or an ITK displacement field.

    Parameters
    ----------
    path : Path
        An image of shape (X, Y, Z, 3) for MRtrix3, or (X, Y, Z, 1, 3) for ITK.
    onto : Grid, optional
        The grid to resample the warp onto; by default the file's own.
    inverse : bool
        Invert the warp. This needs `onto`, a grid in the space that the file's warp reads from.
    unit : float
        The unit of length, in mm, of the image that the file's warp reads from. MRtrix3's
        positions are in that unit.

    Returns
    -------
    warp : Warp
        The warp, with its q-space part if the free DSI mode wrote one.
    defined : ndarray of bool, shape (X, Y, Z)
        The voxels of the warp's grid that the file covers. Elsewhere the warp is extrapolated.
    """
    positions, grid, defined = _positions(path, unit)
    warp = fitted_warp(path, positions, grid, defined, partial(_require_usual, path, grid, unit))
    return regridded_warp(path, replace(warp, q_map=_read_q_map(path)), defined, onto, inverse)


def regridded_warp(
    path: Path, warp: Warp, defined: Array, onto: Grid | None, inverse: bool
) -> tuple[Warp, Array]:
    """Resample or invert a warp that was read on its own grid. All else is as in `read_warp`."""
    if inverse and onto is None:
        raise InputError(f"{path}: its inverse needs a reference image, on the grid of the output")
    if onto is None:
        return warp, defined
    points = onto.positions()
    if not inverse:
        return warp.on(onto), warp.covers(defined, points)
    positions = warp.inverse_positions(points)
    defined = warp.covers(defined, positions)
    back = fitted_warp(path, positions, onto, defined)
    return replace(back, q_map=warp.inverse_q_map(onto)), defined


def spaces_of(path: Path) -> tuple[str, str] | None:
    """Return the spaces that a transform takes images from and to, by its header or its name."""
    found = SPACES.search(_description(path)) or SPACES.search(path.name)
    return (found[1], found[2]) if found else None


def is_our_warp(path: Path) -> bool:
    """Tell by its header, or by an older one's name, whether dwiatlas wrote a warp."""
    is_named = re.search(r"_mode-image_desc-(mrtrix|itk)_xfm\.nii", path.name)
    return bool(is_named) or _description(path).startswith("dwiatlas warp")


def _description(path: Path) -> str:
    return storage_of(path).description if path.name.endswith(SUFFIXES) else ""


def opposite_file(path: Path) -> Path | None:
    """Return the warp of the opposite direction, if one lies beside this one.

    The two may be named as dwiatlas, BIDS or ANTs names them.
    """
    stem = stem_of(path)
    if SPACES.search(stem):
        other = SPACES.sub(r"from-\2_to-\1", stem)
    elif found := re.fullmatch(r"(.*?)(Inverse)?Warp", stem):
        other = f"{found[1]}{'' if found[2] else 'Inverse'}Warp"
    else:
        other = _OPPOSITES.get(stem, stem)
    opposite = path.with_name(other + path.name.removeprefix(stem))
    return opposite if opposite != path and opposite.is_file() else None


def opposite_grid(path: Path) -> Grid | None:
    """Return the grid of `opposite_file`, or None if there is no such file that can be read."""
    with suppress(InputError):
        if opposite := opposite_file(path):
            return read_header(opposite)[0]
    return None


def _direction_note(path: Path) -> str:
    """Return the direction in a warp's name as text for its header, which survives a renaming."""
    found = SPACES.search(path.name)
    return f"dwiatlas warp {found[0]}_mode-image"[:79] if found else ""


def _positions(path: Path, unit: float) -> tuple[Array, Grid, Array]:
    """Return the RAS+ positions (X, Y, Z, 3), their grid, and a mask of the defined ones."""
    storage = storage_of(path)
    if storage.intent in _FSL_INTENTS:
        raise InputError(f"{path}: this is a field of FSL's, which is not read; {_FROM_FSL}")
    if storage.shape[3:] not in ((3,), (1, 3)):
        raise InputError(
            f"{path}: not an MRtrix3 deformation, of shape (X, Y, Z, 3), or an ANTs displacement, "
            "of shape (X, Y, Z, 1, 3); convert mrregister's full warp with warpconvert"
        )
    values, grid = read_image(path)
    defined = known_voxels(values)
    if len(storage.shape) == 5:
        to_ras = [1, 1, 1] if storage.intent == _RAS_INTENT else [-1, -1, 1]
        return grid.positions() + values * dense(to_ras), grid, defined
    # MRtrix3 marks undefined voxels with NaN or with zeros. One voxel may truly read the origin.
    zeros = ~values.any(axis=-1)
    if np.count_nonzero(zeros) > 1:
        defined = defined & ~zeros
    return values * unit, grid, defined


def _require_usual(path: Path, grid: Grid, unit: float, affine: Array) -> None:
    """Refuse a warp whose overall `affine` shows that it follows another tool's convention."""
    # MRtrix3 labels a grid in microns as millimetres, so its warp seems to shrink space.
    if np.linalg.svd(affine[:3, :3], compute_uv=False).min() < _LEAST_SCALE * min(unit, 1):
        if len(storage_of(path).shape) == 5:
            raise InputError(
                f"{path}: it has the shape of ANTs' displacements, but would flatten the image. If "
                "it holds positions, as SPM's do, convert it with mrconvert -axes 0,1,2,4"
            )
        raise InputError(
            f"{path}: its values barely change across the image, so they look like displacements, "
            f"not positions. If it is FSL's, {_FROM_FSL}. Only if it is MRtrix3's, convert it with "
            "warpconvert displacement2deformation"
        )
    # FSL's coordinates are left-handed, and start in a corner of the image.
    middle = moved(affine @ grid.affine, (np.array(grid.shape) - 1) / 2)
    is_in_octant = middle.min() > 0.15 * (grid.spacing * grid.shape).min()
    if np.linalg.det(affine) < 0 and is_in_octant and not spaces_of(path):
        raise InputError(
            f"{path}: it mirrors the image, and its positions are far from the origin, as those of "
            f"an absolute field of FSL's are; {_FROM_FSL}"
        )


def fitted_warp(
    path: Path,
    positions: Array,
    grid: Grid,
    defined: Array,
    check: Callable[[Array], None] | None = None,
) -> Warp:
    """Split positions into their least-squares affine map and the displacement that remains.

    Only the `defined` voxels count. `check` may refuse the affine map, before it is inverted.
    `path` is the file to name in an error.
    """
    if min(grid.shape) < 2 or np.count_nonzero(defined) < 8:
        raise InputError(f"{path}: the warp is empty")
    points = grid.positions()
    step = 1 + np.count_nonzero(defined) // 50_000
    design = np.pad(points[defined][::step].astype(float), ((0, 0), (0, 1)), constant_values=1)
    affine = np.eye(4)
    affine[:3] = np.linalg.lstsq(design, positions[defined][::step].astype(float))[0].T
    if check:
        check(affine)
    field = moved(np.linalg.inv(affine), positions) - points
    if not defined.all():
        # Without a jump at the edge of the defined part, the Jacobians there stay valid.
        fill_from_nearest(field, ~defined)
    return Warp(grid, affine, field)


def _read_q_map(warp: Path) -> QMap | None:
    """Read the q-space part beside a warp, if the warp's header says that it has one."""
    found = re.fullmatch(rf"{_HAS_Q_MAP}([0-9.]+)", storage_of(warp).description)
    if not found:
        return None
    if not (path := q_map_file(warp)).is_file():
        raise InputError(
            f"{warp}: this free DSI warp needs its q-space part beside it, {path.name}"
        )
    sources, grid = read_image(path)
    if sources.shape[3:] != (NODES.size,) or not np.isfinite(sources).all():
        raise InputError(f"{path}: not the q-space part of a warp, of {NODES.size} volumes")
    return QMap(grid, float(found[1]) ** 0.5, sources)


def q_map_file(warp: Path) -> Path:
    """Return the path of a warp's q-space part, whether or not it exists."""
    stem = stem_of(warp)
    if "_desc-mrtrix_" in stem:
        name = stem.replace("_desc-mrtrix_", "_desc-qspace_")
    else:
        name = f"{stem}_qspace"
    return warp.with_name(f"{name}.nii.gz")


def write_mrtrix_warp(path: Path, positions: Array, grid: Grid, q_map: QMap | None = None) -> None:
    """Write a deformation field, as ``mrtransform -warp`` takes it.

    Parameters
    ----------
    path : Path
        A NIfTI or .mif file.
    positions : ndarray, shape (X, Y, Z, 3)
        For each voxel of `grid`, the position to read from, in RAS+ millimetres.
    grid : Grid
        The grid of the output image.
    q_map : QMap, optional
        The q-space part of a free DSI warp. It goes in a second file, which the warp's header
        announces, so that `read_warp` notices if it is lost.
    """
    description = f"{_HAS_Q_MAP}{q_map.reach**2:.3f}" if q_map else _direction_note(path)
    write_image(path, positions, grid, description=description)
    if q_map:
        write_image(q_map_file(path), q_map.sources, q_map.grid)


def write_itk_warp(path: Path, positions: Array, grid: Grid) -> None:
    """Write a displacement field in LPS, as ``antsApplyTransforms`` takes it.

    The arguments are as in `write_mrtrix_warp`. The NIfTI intent is "vector", because ITK would
    read "displacement vector" as RAS.
    """
    displacement = (positions - grid.positions()) * dense([-1, -1, 1])
    write_image(path, displacement[:, :, :, None], grid, "vector", _direction_note(path))
