"""Tissue responses in MRtrix3's text format: a row for each shell, a column for each even order."""

import re
from collections.abc import Sequence
from itertools import chain
from os import PathLike
from pathlib import Path

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError
from dwiatlas.io import Location
from dwiatlas.io.text import read_numbers, read_text
from dwiatlas.recon.response import Response
from dwiatlas.sphere.harmonics import MAX_ORDER

RESPONSES = "responses"
"""The folder in which a reference keeps them. An atlas has them beside each scan."""

_STORED = re.compile(r"(.*_param-)(wm|gm|csf)_response\.txt")
_HIGHEST_LOW_B = 100  # In s/mm^2. MRtrix3 lists b=0 as the scanner does, which may be above 0.


def write_response(path: Path, response: Response, tissue: str, digits: int = 10) -> None:
    """Write one tissue's response, with its shells and its echo time in the header."""
    header = "Shells: " + ",".join(f"{b:g}" for b in response.bvals)
    header += f"\nEchoTime: {response.echo_time:g}" if response.echo_time else ""
    np.savetxt(path, response.tissues[tissue], fmt=f"%.{digits}g", header=header)


def write_exact_responses(folder: Path, response: Response) -> list[Path]:
    """Write the responses of WM, [GM,] CSF so that they read back unchanged; return the paths."""
    tissues = [tissue for tissue in ("wm", "gm", "csf") if tissue in response.tissues]
    paths = [folder / f"model-csd_param-{tissue}_response.txt" for tissue in tissues]
    for path, tissue in zip(paths, tissues, strict=True):
        write_response(path, response, tissue, digits=17)
    return paths


def response_files(given: Location | Sequence[Location], *, required: bool = True) -> list[Path]:
    """Return the paths of the response files that the user gave, after checking them.

    Parameters
    ----------
    given : path or sequence of path
        The files of WM, [GM,] CSF; or an atlas or a reference, with a set for each protocol.
    required : bool, default True
        Whether it is an error if the atlas has none.
    """
    listed = [given] if isinstance(given, str | PathLike) else given
    paths = [Path(place).absolute() for place in listed]
    if len(paths) == 1 and paths[0].is_dir():
        places = "sub-*/**", RESPONSES
        found = (paths[0].glob(f"{place}/*_param-wm_response.txt") for place in places)
        whites = sorted(chain(*found), reverse=True)
        if required and not whites:
            raise InputError(f"{paths[0]}: it holds no responses; is it an atlas built with CSD?")
        distinct = sorted({read_text(path): path for path in whites}.values())
        names = ("_param-wm_", "_param-gm_", "_param-csf_")
        paths = [p.with_name(p.name.replace(names[0], name)) for p in distinct for name in names]
        paths = [path for path in paths if path.exists() or names[1] not in path.name]
    read_responses(paths)
    return paths


def come_from_an_atlas(paths: Sequence[Path]) -> bool:
    """Return whether the files are named as an atlas's are, and so need no rescaling."""
    return all(_STORED.fullmatch(path.name) for path in paths)


def name_their_shells(paths: Sequence[Path]) -> bool:
    """Return whether the files give each row's b-value. Those of ``responsemean`` do not."""
    return "Shells" in _header(paths)


def read_responses(paths: Sequence[Path], shells: Sequence[float] = ()) -> list[Response]:
    """Read a response for each protocol in the files.

    An atlas's files are taken as stored. Others are scaled so that white matter is 1 at b=0, as the
    normalised signal is.

    Files that do not give their b-values are taken to be for `shells`, a scan's b-values from 0
    upwards, if they have a row for each. Otherwise their b-values are NaN, and match no scan.
    """
    protocols: dict[Path, list[Path]] = {}
    for path in paths:
        stored = _STORED.fullmatch(path.name)
        protocols.setdefault(path.with_name(stored[1]) if stored else Path(), []).append(path)
    return [_response(files, shells, rescale=key == Path()) for key, files in protocols.items()]


def _response(files: Sequence[Path], shells: Sequence[float], *, rescale: bool) -> Response:
    """Read and check the files of one protocol, in the order WM, [GM,] CSF."""
    if len(files) not in (2, 3):
        raise InputError(f"{files[0]}: give the responses of WM and CSF, or of WM, GM and CSF")
    white, *others = (_zonal(path) for path in files)
    header = _header(files)
    if "Shells" in header:
        bvals = tuple(map(float, re.findall(r"\d+\.?\d*", header["Shells"])))
        if len(bvals) != len(white) or bvals[0] > _HIGHEST_LOW_B:
            raise InputError(f"{files[0]}: its line '# Shells: 0,...' must give the b of each row")
    else:
        if len(white) < 2 or abs(white[0, 1]) > 0.05 * white[0, 0]:
            raise InputError(f"{files[0]}: it needs a row for b=0, and then one for each shell")
        bvals = tuple(shells) if len(shells) == len(white) else (np.nan,) * len(white)
    if not white[1:, 1].any():
        raise InputError(f"{files[0]}: it is isotropic, but the first response must be WM's")
    for path, zonal in zip(files[1:], others, strict=True):
        if len(zonal) != len(white) or zonal[:, 1:].any():
            raise InputError(f"{path}: expected one column, with a row for each of {files[0].name}")
    if len(others) == 2 and others[0][-1, 0] / others[0][0, 0] < others[1][-1, 0] / others[1][0, 0]:
        raise InputError(f"{files[1]}: it decays faster than {files[2].name}; give GM before CSF")
    scale = np.sqrt(4 * np.pi) / white[0, 0] if rescale else 1.0
    isotropic = dict(zip(("gm", "csf")[-len(others) :], others, strict=True))
    if len(bvals) < 3:  # One shell and b=0 can tell only two tissues apart.
        isotropic.pop("gm", None)
    tissues = {"wm": scale * white} | {
        name: scale * rows[:, :1] for name, rows in isotropic.items()
    }
    return Response((0.0, *bvals[1:]), tissues, float(header.get("EchoTime") or 0) or None)


def _header(files: Sequence[Path]) -> dict[str, str]:
    """Return the comments "Shells" and "EchoTime", each from the first file that has it."""
    pattern = re.compile(r"^#\s*(Shells|EchoTime):[ \t]*([\d., ]*)", re.M)
    return dict(pair for path in reversed(files) for pair in pattern.findall(read_text(path)))


def _zonal(path: Path) -> Array:
    """Read one tissue's zonal SH coefficients, padded or cut to the highest order in use."""
    rows, columns = read_numbers(path), MAX_ORDER // 2 + 1
    if not np.isfinite(rows).all() or not rows[0, 0] > 0:
        raise InputError(f"{path}: not a response; its first number must be positive")
    return np.pad(rows, ((0, 0), (0, columns)))[:, :columns]
