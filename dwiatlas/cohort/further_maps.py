"""A scan's maps from other tools, such as NODDI's: finding them, checking them and reading them."""

import glob
import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dwiatlas.cohort.bids_series import entities_of
from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.arrays import dense
from dwiatlas.errors import InputError, first_few
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import inside
from dwiatlas.fields.volume import Volume
from dwiatlas.io.images import SUFFIXES, read_image


def with_maps(root: Path, scans: Sequence[Scan], patterns: Sequence[str]) -> list[Scan]:
    """Give scans the maps that match `patterns`, which are as in `outputs.further_maps`.

    Parameters
    ----------
    root : Path
        The BIDS folder, or the folder of the cohort's table.
    scans : sequence of Scan
        The cohort. A map that a scan already has is kept.
    patterns : sequence of str
        Each is "NAME=PATTERN".

    Raises
    ------
    InputError
        If a pattern finds nothing at all, two maps for one scan, or one map for two sessions.
    """
    maps = {scan: dict(scan.maps) for scan in scans}
    for name, _, pattern in (text.partition("=") for text in patterns):
        found = {scan: path for scan in scans if (path := _match(root, scan, pattern))}
        if scans and not found:
            raise InputError(
                f"outputs.further_maps: no scan has a map {name}; for {scans[0]}, nothing matches "
                f"{_filled(root, scans[0], pattern)}"
            )
        owners: dict[Path, Scan] = {}
        for scan, path in found.items():
            other = owners.setdefault(path, scan)
            if (other.subject, other.session) != (scan.subject, scan.session):
                raise InputError(
                    f"{path}: it would be the map {name} of both {other} and {scan}; put {{scan}} "
                    "or {folder} in its pattern"
                )
            maps[scan].setdefault(name, path)
    return [replace(scan, maps=maps[scan]) for scan in scans] if patterns else list(scans)


def warn_of_missing_maps(scans: Sequence[Scan]) -> None:
    """Log the scans that lack a map which others have."""
    for name in sorted({name for scan in scans for name in scan.maps}):
        if lacking := [str(scan) for scan in scans if name not in scan.maps]:
            logging.getLogger("dwiatlas").warning("No map %s for %s.", name, first_few(lacking))


def read_map(path: Path, scan: Image) -> tuple[Volume, Volume]:
    """Read a map that lies in a scan's space, on any grid.

    Returns
    -------
    values : Volume
        The map, with 0 where it has no data.
    has_data : Volume
        1 where the map is finite and lies within the scan's brain, and otherwise 0.

    Raises
    ------
    InputError
        If it has no data in the scan's brain.
    """
    data, grid = read_image(path)
    points = grid.positions()
    in_brain = inside(scan.grid, points) & (Volume(scan.grid, scan.brain).at(points, 0) > 0.5)
    has_data = np.isfinite(data) & in_brain
    if not has_data.any():
        raise InputError(f"{path}: it has no data in its scan's brain; is it in the scan's space?")
    return Volume(grid, dense(np.where(has_data, data, 0))), Volume(grid, dense(has_data))


def _filled(root: Path, scan: Scan, pattern: str) -> str:
    """Return a pattern as a full glob for one scan. One without a folder is matched beside it."""
    fields = {"scan": str(scan), "folder": scan.folder.as_posix(), "subject": scan.subject}
    fields["session"] = scan.session or ""
    filled = re.sub(rf"\{{({'|'.join(fields)})\}}", lambda found: fields[found[1]], pattern)
    folder = root if "/" in pattern else scan.image.parent
    return str(Path(glob.escape(str(folder))) / filled)


def _match(root: Path, scan: Scan, pattern: str) -> Path | None:
    # Not `Path.glob`, which takes no absolute pattern.
    paths = map(Path, sorted(glob.glob(_filled(root, scan, pattern), recursive=True)))  # noqa: PTH207
    found = [path for path in paths if path.name.endswith(SUFFIXES) and _may_belong(path, scan)]
    if len(found) > 1:
        raise InputError(f"{found[0]}: {found[1]} matches {pattern} too, and {scan} can have one")
    return found[0] if found else None


def _may_belong(path: Path, scan: Scan) -> bool:
    """Return whether a file's entities agree with the scan's.

    Otherwise "{scan}*" would give sub-1 the map of sub-10, or run-1 that of run-2.
    """
    own = entities_of(scan.image.with_name(f"{scan}_dwi.nii"))
    return all(own.get(key, value) == value for key, value in entities_of(path).items())
