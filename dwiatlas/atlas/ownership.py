"""Refusing an output folder in which a run would harm the user's files."""

import logging
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from dwiatlas.atlas.manifest import MANIFEST, Manifest
from dwiatlas.errors import InputError, first_lines


def nearest_existing(path: Path) -> Path:
    """Return the path if it exists, or else its nearest parent that does. A broken link exists."""
    return next(each for each in (path, *path.parents) if os.path.lexists(each))


def require_writable(folder: Path) -> None:
    """Check that files can be made in the folder, without making the folder."""
    try:
        tempfile.TemporaryFile(dir=nearest_existing(folder)).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot be written to: {error.strerror}") from None


def require_ours(folder: Path, command: str, inputs: Iterable[Path]) -> None:
    """Refuse an output folder unless it is new, empty, or the output of the same `command`.

    None of this run's `inputs` may be among the files that would be replaced.
    """
    require_writable(folder)
    manifest = Manifest.read(folder)
    has_files = folder.is_dir() and any(not path.name.startswith(".") for path in folder.iterdir())
    if manifest.command != command and (manifest.command or has_files):
        raise InputError(
            f"{folder}: it holds files that `dwiatlas {command}` did not write; choose a new folder"
        )
    replaced = {os.path.realpath(folder / name) for name in manifest.files}
    if clash := next((path for path in inputs if os.path.realpath(path) in replaced), None):
        raise InputError(f"{clash}: this input would be overwritten; choose another output folder")
    for place in sorted({(folder / name).parent for name in manifest.files}):
        if os.path.lexists(place) and not os.access(place, os.W_OK):
            logging.getLogger("dwiatlas").warning(
                f"{place} is read-only. If a file in it has to change, this run will stop before "
                "it replaces any."
            )


def require_free(folder: Path, names: Iterable[str]) -> None:
    """Refuse to write these files in the folder if something of the user's is in the way.

    That is a file or link of the same name that the manifest does not list, a folder of that name,
    or a file or broken link where a folder is needed.
    """
    listed, obstacles = Manifest.read(folder).files, set()
    for name in names:
        found = nearest_existing(folder / name)
        if found == folder / name:
            if name not in listed or found.is_dir():
                obstacles.add(found)
        elif not found.is_dir():
            obstacles.add(found)
    if obstacles:
        raise in_the_way(obstacles, "output folder")


def require_replaceable(path: Path) -> None:
    """Refuse to write a single file over a folder, a protected file, or a result of dwiatlas's.

    Renaming a new file into place would succeed on a read-only file, even for its owner.
    """
    # Either the file or a folder above it may be a link, into an atlas or out of one.
    for file in map(Path, (os.path.abspath(path), os.path.realpath(path))):  # noqa: PTH100
        for folder in (each for each in file.parents if os.access(each / MANIFEST, os.R_OK)):
            if file.relative_to(folder).as_posix() in (manifest := Manifest.read(folder)).files:
                raise InputError(
                    f"{path}: `dwiatlas {manifest.command}` wrote this file as a part of {folder}; "
                    "choose another output name"
                )
    if path.is_dir():
        raise InputError(f"{path}: this is a folder; choose another output name")
    is_locked = path.exists() and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK))
    # A link without its target is a file of git-annex or of a disk that is not mounted.
    if is_locked or (path.is_symlink() and not path.exists()):
        raise InputError(f"{path}: this file is protected; choose another output name")


def in_the_way(paths: Iterable[Path], alternative: str) -> InputError:
    """Return the error for files of the user's that have names which a run needs."""
    causes = [f"{path}: this is not dwiatlas's, and could be overwritten" for path in sorted(paths)]
    return InputError(f"{first_lines(causes)}; move it, or choose another {alternative}")
