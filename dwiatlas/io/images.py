"""Images, as NIfTI or as MRtrix3's .mif, gzipped or not.

A file that is missing, damaged or not an image raises an `InputError` that names it.
"""

import gzip
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip, isal_zlib
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError, blaming
from dwiatlas.fields.grid import Grid, rescaled
from dwiatlas.io import mif, nifti
from dwiatlas.io.annex import require_fetched
from dwiatlas.io.atomic import atomic_write
from dwiatlas.io.storage import VOLUMES_AT_ONCE, Storage, reorder

NIFTI, MIF = (".nii.gz", ".nii"), (".mif.gz", ".mif")
SUFFIXES = NIFTI + MIF

_MOST_VALUES = 2**33  # A 0.7 mm whole-brain series of 500 volumes has 2**32.
_MOST_VOXELS = 2**29  # A whole head at 0.3 mm has 2**28.
# At levels 1 and 2, ISA-L's bytes depend on the compressor's address in memory, so a repeated build
# would now and then give other files. Level 0 makes them a third larger.
_GZIP_LEVEL = 3
_SIGNS_OF_DAMAGE: tuple[Any, ...] = (
    EOFError, ValueError, TypeError, struct.error, zlib.error, isal_zlib.error, gzip.BadGzipFile,
    WrapStructError, HeaderDataError,
)  # fmt: skip


def stem_of(path: Path) -> str:
    """Return the file's name without its .nii, .nii.gz, .mif or .mif.gz."""
    return re.sub(r"\.(nii|mif)(\.gz)?$", "", path.name)


def storage_of(path: Path) -> Storage:
    """Read and check an image's header, without reading its voxels."""
    with _opened(path) as (_, storage):
        return storage


def read_header(path: Path) -> tuple[Grid, tuple[int, ...]]:
    """Read an image's geometry, without reading its voxels.

    Returns
    -------
    grid : Grid
        The three spatial axes, and their map to RAS+ millimetres.
    extra : tuple of int
        The sizes of the further axes, without those of size 1: ``()`` for a mask, and
        ``(volumes,)`` for a DWI series.
    """
    storage = storage_of(path)
    grid = Grid(storage.shape[:3], storage.affine, storage.unit)
    return grid, tuple(n for n in storage.shape[3:] if n > 1)


def read_grid(path: Path) -> Grid:
    """Read the grid of an image that serves only as a grid, and check that it has those voxels."""
    verify(path)
    return read_header(path)[0]


def verify(path: Path, *, thoroughly: bool = False) -> None:
    """Raise `InputError` if the file is shorter than its header says.

    With `thoroughly`, a gzipped file is decompressed in full, which also tests its checksum.
    """
    with _opened(path) as (stream, storage), path.open("rb") as file:
        length = file.seek(-4, 2) + 4
        if isinstance(stream, igzip.GzipFile):
            # The last four bytes of a gzip file hold its uncompressed length, modulo 2^32.
            if not thoroughly and int.from_bytes(file.read(), "little") == storage.length % 2**32:
                return
            while stream.tell() <= storage.length and stream.read(1 << 22):
                pass
            length = stream.tell()
        if length < storage.length:
            raise InputError(f"the file is cut short: {length} bytes of {storage.length}")


def read_image(path: Path, dtype: type = np.float32) -> tuple[Array, Grid]:
    """Read an image's voxels, with the header's slope and intercept applied.

    NIfTI stores volume after volume, and our kernels need each voxel's values together. This
    reader reorders a few volumes at a time as it decompresses them. On a full-size series,
    loading with NiBabel and reordering its array takes at least 1.5 times as long, even through
    the same gzip library (``benchmarks/reading.py``). This code also reads .mif.

    Parameters
    ----------
    path : Path
        A .nii, .nii.gz, .mif or .mif.gz file.
    dtype : type
        The floating-point type of the result.

    Returns
    -------
    data : ndarray, shape (X, Y, Z, ...)
        The values, in C order. Axes of size 1 past the third are dropped.
    grid : Grid
        The voxels' positions in RAS+ millimetres.
    """
    ((_, data),) = read_slabs(path, _MOST_VALUES, dtype)
    return data, read_header(path)[0]


def read_slabs(
    path: Path, most_values: int, dtype: type = np.float32
) -> Iterator[tuple[tuple[slice, ...], Array]]:
    """Read an image as `read_image` does, but in slabs across the axis that its file stores last.

    A slab has at most `most_values` values, unless one layer has more.

    Yields
    ------
    where : tuple of slice
        The slab's place on each axis of the whole image.
    data : ndarray, shape (X, Y, Z, ...)
        The slab's values.
    """
    verify(path)
    with _opened(path) as (stream, storage):
        shape = list(storage.shape)
        kept = [axis for axis, size in enumerate(shape) if axis < 3 or size > 1]
        across = next((axis for axis in reversed(storage.axes) if shape[axis] > 1), 0)
        layers = shape[across]
        # Layers of single bits need not end with a whole byte.
        step = layers if storage.dtype == bool else max(1, most_values * layers // prod(shape))
        stream.seek(0)
        stream.read(storage.offset)
        for first in range(0, layers, step):
            shape[across] = size = min(step, layers - first)
            start = layers - first - size if across in storage.backwards else first
            where = [slice(0, length) for length in shape]
            where[across] = slice(start, start + size)
            data = _next_values(stream, replace(storage, shape=tuple(shape)), dtype)
            yield tuple(where[axis] for axis in kept), data.reshape([shape[axis] for axis in kept])
        stream.read(1 << 16)  # Reading past the end makes gzip test its checksum.


def _next_values(stream: Any, storage: Storage, dtype: type) -> Array:
    """Read as many values as `storage` describes, scaled and in C order."""
    data: Array = np.empty(storage.shape, dtype)
    # A view of `data` that runs through the values in the order in which the file has them.
    in_file_order = np.flip(data, storage.backwards).transpose(storage.axes[::-1])
    in_file_order = np.atleast_2d(in_file_order.squeeze())
    if storage.dtype == bool:
        bits = np.frombuffer(stream.read(storage.length - storage.offset), np.uint8)
        in_file_order[:] = np.unpackbits(bits, count=data.size).reshape(in_file_order.shape)
    else:
        for first in range(0, len(in_file_order), VOLUMES_AT_ONCE):
            _read_into(in_file_order[first : first + VOLUMES_AT_ONCE], stream, storage.dtype)
    if (storage.slope, storage.intercept) != (1, 0):
        data *= storage.slope
        data += storage.intercept
    return data


def _read_into(volumes: Array, stream: Any, stored_type: np.dtype) -> None:
    """Fill a view of the result with the stream's next values."""
    stored = np.frombuffer(stream.read(volumes.size * stored_type.itemsize), stored_type)
    stored = stored.reshape(volumes.shape)
    reorder(stored, volumes)


def read_mask(path: Path, grid: Grid, owner: Path) -> Array:
    """Read the mask of another image, in that image's order and direction of the axes.

    Parameters
    ----------
    path : Path
        The mask. Its axes may be permuted or flipped, but its voxels must lie on those of `grid`.
    grid : Grid
        The grid of the image to be masked.
    owner : Path
        That image's file, to be named in an error.

    Returns
    -------
    ndarray of bool, shape (X, Y, Z)
        True where the file's value is above 0. An empty mask is refused.
    """
    if extra := read_header(path)[1]:
        raise InputError(f"{path}: a mask has one volume, and this has {prod(extra)}")
    complaint = f"{path}: the mask is not on the grid of {owner}"
    mask = reordered_onto(*read_image(path), grid, complaint) > 0
    if not mask.any():
        raise InputError(f"{path}: the mask is empty")
    return mask


def read_on_grid(path: Path, grid: Grid, owner: Path) -> Array:
    """Read an image whose voxels lie on those of another. The arguments are as in `read_mask`."""
    return reordered_onto(*read_image(path), grid, f"{path}: it is not on the grid of {owner}")


def reordered_onto(data: Array, own_grid: Grid, grid: Grid, complaint: str) -> Array:
    """Permute and flip the spatial axes of `data` from `own_grid` to `grid`, without resampling.

    If the two grids' voxels do not coincide, the `InputError` starts with `complaint`.
    """
    if has_lost_its_unit(own_grid, grid):
        own_grid = Grid(own_grid.shape, rescaled(own_grid.header_affine, 1, grid.unit))
    # Column i is the step through the data's voxels that one step along the grid's axis i makes.
    steps = np.rint((own_grid.to_voxels @ grid.affine)[:3, :3])
    axes = np.abs(steps).argmax(axis=0)
    flipped = steps[axes, range(3)] < 0
    first_voxel = np.abs(steps) @ np.where(flipped, np.array(grid.shape) - 1, 0)
    to_own = np.eye(4)
    to_own[:3] = np.column_stack([steps, first_voxel])
    shape = tuple(own_grid.shape[axis] for axis in axes)
    if np.abs(steps).sum() != 3 or not Grid(shape, own_grid.affine @ to_own).matches(grid):
        cause = f"{own_grid.shape} voxels against {grid.shape}"
        if own_grid.shape == grid.shape:
            cause = "the voxel-to-world matrices differ"
        raise InputError(f"{complaint} ({cause}); regrid it, as with mrgrid")
    permuted = data.transpose(*axes, *range(3, data.ndim))
    return np.ascontiguousarray(np.flip(permuted, tuple(np.flatnonzero(flipped))))


def has_lost_its_unit(own_grid: Grid, grid: Grid) -> bool:
    """Return whether two headers give similar voxel sizes, but in different units.

    MRtrix3 and NiBabel write such a header when they derive an image from one in microns.
    """
    in_mm = np.log(own_grid.voxel_size / grid.voxel_size)
    in_headers = in_mm - np.log(own_grid.unit / grid.unit)
    return bool(abs(in_headers) < abs(in_mm))


def write_image(
    path: Path,
    data: Array,
    grid: Grid,
    intent: str | None = None,
    description: str = "",
    gradients: Array | None = None,
) -> Path:
    """Write an image in the format that its suffix names, and return its path.

    The file holds no time stamp, so the same data give the same bytes once decompressed.

    Parameters
    ----------
    path : Path
        A .nii, .nii.gz, .mif or .mif.gz file. Missing folders are made.
    data : ndarray, shape (X, Y, Z, ...)
        Booleans are stored as uint8, int32 labels as they are, and all else as float32.
    grid : Grid
        The voxels' positions in RAS+ millimetres.
    intent : str, optional
        For NIfTI only: NiBabel's name of an intent code, such as "vector".
    description : str
        NIfTI's ``descrip``, or a .mif's ``comments``.
    gradients : ndarray, shape (volumes, 4), optional
        For .mif only: rows of x, y, z in world axes, and b in s/mm^2.
    """
    kinds: dict[Any, Any] = {"bool": np.uint8, "int32": np.int32}
    stored = data.astype(kinds.get(data.dtype.name, np.float32), copy=False)
    with _created(path) as stream:
        if path.name.endswith(MIF):
            stream.write(mif.encoded(stored, grid, description, gradients))
        else:
            nifti.write(stream, stored, grid, intent, description)
    return path


def write_masked(path: Path, values: Array, mask: Array, grid: Grid) -> Path:
    """Write a float32 NIfTI image that is 0 outside a mask, without holding it whole.

    `values` is (N,) or (N, volumes), for the mask's N voxels in C order. Returns `path`.
    """
    with _created(path) as stream:
        nifti.write_masked(stream, values, mask, grid)
    return path


@contextmanager
def _created(path: Path) -> Iterator[Any]:
    """Yield a stream to a new file, which is compressed if its name ends in .gz."""
    # An earlier file must last until the new one is whole: the data may even be mapped from it.
    with atomic_write(path) as draft, draft.open("wb") as file:
        zipped = path.suffix == ".gz"
        with igzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0) if zipped else file as stream:
            yield stream


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Storage]]:
    """Yield the uncompressed stream and its header; turn a failed read into `InputError`."""
    with blaming(path):
        if not path.name.endswith(SUFFIXES):
            raise InputError("not a NIfTI or MRtrix3 image (.nii, .nii.gz, .mif or .mif.gz)")
        require_fetched(path)
        try:
            with path.open("rb") as file:
                zipped = file.read(2) == b"\x1f\x8b"
                file.seek(0)
                stream = igzip.GzipFile(fileobj=file) if zipped else file
                storage = (mif if path.name.endswith(MIF) else nifti).storage_of(stream)
                yield stream, _checked(storage)
        except _SIGNS_OF_DAMAGE as error:
            raise InputError(f"the file is damaged or cut short ({error})") from None
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None


def _checked(storage: Storage) -> Storage:
    shape, affine = storage.shape, storage.affine
    if len(shape) < 3 or min(shape) < 1:
        raise InputError(f"the header gives the shape {shape}, which no brain image has")
    if prod(shape[:3]) > _MOST_VOXELS:
        raise InputError(
            f"the header gives the shape {shape}, past the limit of 2^29 voxels, or 812 cubed"
        )
    if prod(shape) > _MOST_VALUES:
        raise InputError(f"the header gives the shape {shape}, past the limit of 2^33 values")
    if storage.dtype.kind not in "biuf":
        raise InputError(f"the voxels are {storage.dtype}, not real numbers")
    if not np.isfinite(affine).all() or not np.linalg.cond(affine[:3, :3]) < 1e3:
        raise InputError("the voxel-to-world matrix is singular")
    return storage
