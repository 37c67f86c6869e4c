"""Streamlines, as .tck, .trk or .trx. NiBabel gives their points in RAS+ millimetres."""

import io
import re
import shutil
import struct
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.streamlines.tractogram_file import DataError, HeaderError

from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.io.annex import require_fetched

SUFFIXES = ".tck", ".trk"
"""The formats that are written too."""
READABLE = *SUFFIXES, ".trx"

_LARGEST_BUNDLE = 2**30  # In bytes. Only a whole brain's tractogram has more.
_LONGEST_HEADER = 2**20


def read_tracks(path: Path) -> Any:
    """Load a .tck or .trk as NiBabel's ``TractogramFile``, with points in RAS+ millimetres."""
    if path.suffix not in SUFFIXES:
        raise InputError(f"{path}: not a .tck or .trk file")
    require_fetched(path)
    try:
        single = _as_float32(path) if path.suffix == ".tck" else None
        return nib.streamlines.TckFile.load(single) if single else nib.streamlines.load(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (DataError, HeaderError, ValueError, TypeError, struct.error) as error:
        raise InputError(f"{path}: the file is damaged or cut short ({error})") from None


def read_streamlines(path: Path) -> tuple[Any, Grid | None]:
    """Read one bundle as NiBabel's ``ArraySequence``, and the grid that its header names."""
    require_fetched(path)
    if path.is_file() and path.stat().st_size > _LARGEST_BUNDLE:
        raise InputError(f"{path}: it has over 1 GB; give one tract, or fewer of its streamlines")
    if path.suffix == ".trx":
        return _read_trx(path)
    tracks = read_tracks(path)
    return tracks.streamlines, header_grid(tracks)


def header_grid(tracks: Any) -> Grid | None:
    """Return the grid that a .trk was tracked on. A .tck does not name one."""
    if not isinstance(tracks, nib.streamlines.TrkFile):
        return None
    return Grid(tuple(tracks.header["dimensions"].tolist()), tracks.header["voxel_to_rasmm"])


def write_tracks(path: Path, tracks: Any, grid: Grid) -> Path:
    """Write streamlines in the format that the suffix names, and return the path.

    `tracks` comes from `read_tracks`. `grid` is a grid in the space where the points now lie; a
    .trk needs one for its header, and a .tck ignores it.
    """
    if path.suffix == ".trk":
        header: dict[str, Any] = {"voxel_to_rasmm": grid.header_affine}
        header |= {"voxel_sizes": grid.spacing / grid.unit}
        header |= {"dimensions": grid.shape, "voxel_order": "".join(nib.aff2axcodes(grid.affine))}
    else:
        header = {key: tracks.header[key] for key in ["step_size"] if key in tracks.header}
    nib.streamlines.save(tracks.tractogram, path, header=header)
    return path


def _read_trx(path: Path) -> tuple[Any, Grid]:
    from trx.trx_file_memmap import load  # It is slow to import.

    try:
        with tempfile.TemporaryDirectory() as folder:
            # The library maps a file for writing, so it gets a copy.
            file = load(str(shutil.copyfile(path, Path(folder, "copy.trx"))))
            lines, header = file.streamlines.copy(), file.header
            lines._data = np.array(lines._data, np.float32)  # They are often in half precision.
            file.close()
        return lines, Grid(tuple(header["DIMENSIONS"].tolist()), header["VOXEL_TO_RASMM"])
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError, IndexError) as error:
        raise InputError(f"{path}: the file is damaged or cut short ({error})") from None


def _as_float32(path: Path) -> io.BytesIO | None:
    """Convert a .tck of Float64, which MRtrix3 allows and NiBabel does not; None for any other."""
    with path.open("rb") as file:
        header, end, _ = file.read(_LONGEST_HEADER).partition(b"\nEND")
    datatype = re.search(rb"^datatype: *Float64(LE|BE)?", header, re.M | re.I)
    offset = re.search(rb"^file: *\. +(\d+)", header, re.M)
    if not (datatype and offset):
        return None
    big_endian = datatype[0].upper().endswith(b"BE")
    points = np.fromfile(path, ">f8" if big_endian else "<f8", offset=int(offset[1]))
    # The points get a new offset, since a header that names no byte order grows here.
    header = header.replace(datatype[0], b"datatype: Float32LE")
    start = len(header) + 64
    header = header.replace(offset[0], b"file: . %d" % start) + end + b"\n"
    return io.BytesIO(header.ljust(start, b"\0") + points.astype("<f4").tobytes())
