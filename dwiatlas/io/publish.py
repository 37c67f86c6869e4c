"""Copying finished files from the work folder to the user's."""

import filecmp
import json
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from dwiatlas.configs.loading import FORMAT_VERSION
from dwiatlas.errors import InputError

STAGING = "derivatives"
"""The folder of a stage in which files have the places that they will have in the output."""

_MANIFEST = ".dwiatlas.json"


def require_writable(folder: Path) -> None:
    """Check that files can be made in the folder, without making the folder."""
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot be written to: {error.strerror}") from None


def require_ours(folder: Path, command: str, inputs: Iterable[Path]) -> None:
    """Refuse an output folder in which publishing could destroy what is not ours to replace."""
    require_writable(folder)
    manifest = _manifest(folder)
    visible = folder.is_dir() and any(not path.name.startswith(".") for path in folder.iterdir())
    if manifest.get("command", None if visible else command) != command:
        raise InputError(
            f"{folder}: it holds files that `dwiatlas {command}` did not write; choose a new folder"
        )
    replaced = {(folder / name).resolve() for name in manifest.get("files", [])}
    if clash := next((path for path in inputs if path.resolve() in replaced), None):
        raise InputError(f"{clash}: this input would be overwritten; choose another output folder")


def publish(files: Iterable[str], folder: Path, command: str) -> None:
    """Make `folder` hold these staged files, and none that only an earlier run wrote.

    All are copied before any is renamed into place, so a full disk leaves the old result whole.
    """
    sources = {_place_of(Path(file)): Path(file) for file in files}
    previous = set(_manifest(folder).get("files", []))
    folder.mkdir(parents=True, exist_ok=True)
    _write_manifest(folder, command, previous | set(sources))
    with tempfile.TemporaryDirectory(prefix=".incoming-", dir=folder) as incoming:
        copies = {
            folder / name: shutil.copyfile(source, Path(incoming, str(number)))
            for number, (name, source) in enumerate(sources.items())
            if not ((folder / name).is_file() and filecmp.cmp(source, folder / name, shallow=False))
        }
        for target, copy in copies.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            copy.replace(target)
    for name in previous - set(sources):
        (folder / name).unlink(missing_ok=True)
        with suppress(OSError):
            for parent in Path(name).parents[:-1]:
                (folder / parent).rmdir()
    _write_manifest(folder, command, set(sources))


def _place_of(file: Path) -> str:
    return file.relative_to(next(p for p in file.parents if p.name == STAGING)).as_posix()


def _manifest(folder: Path) -> dict:
    path = folder / _MANIFEST
    if not path.is_file():
        return {}
    try:
        manifest = json.loads(path.read_text("utf-8"))
        version, names = int(manifest["format_version"]), list(map(Path, manifest["files"]))
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: the file is damaged; choose a new output folder") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{folder}: a newer dwiatlas wrote it (format {version}); upgrade")
    if any(name.is_absolute() or ".." in name.parts for name in names):
        raise InputError(f"{path}: it lists files outside its folder")
    return manifest


def _write_manifest(folder: Path, command: str, names: set[str]) -> None:
    manifest = {"format_version": FORMAT_VERSION, "command": command, "files": sorted(names)}
    if manifest != _manifest(folder):
        partial = folder / f"{_MANIFEST}.partial"
        partial.write_text(json.dumps(manifest, indent=1) + "\n", "utf-8")
        partial.replace(folder / _MANIFEST)
