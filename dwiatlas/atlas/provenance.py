"""The record, in ``provenance.json``, of the command that made a folder and of its inputs.

The graph writes the entries that are the same wherever it runs. The command and the paths are added
when the file is published, so that changing them does not make any node run again. No path
is absolute, since a folder is shared with others.
"""

import json
import os
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from dwiatlas import __version__
from dwiatlas.atlas.names import PROVENANCE
from dwiatlas.atlas.paths import relative_path, with_relative_path
from dwiatlas.cohort.scan import Scan

CALL_KEYS = "Command", "WorkingDirectory", "Inputs"
"""The entries that can differ between two runs that give the same atlas."""

_PATH_ARGUMENTS = (
    "source", "atlas", "reference", "config", "gradients", "start", "pose", "grid", "responses",
    "covariates",
)  # fmt: skip
_OTHER_PATHS = "out", "work_dir", "standard", "labels", "names", "tracts"
_command_line: ContextVar[Sequence[str]] = ContextVar("command_line", default=())


@contextmanager
def from_command_line(words: Sequence[str]) -> Iterator[None]:
    """Record this command line, within the block, in place of the Python call that it makes."""
    token = _command_line.set(words)
    try:
        yield
    finally:
        _command_line.reset(token)


@dataclass(frozen=True)
class Call:
    """A call of one of the package's commands.

    Attributes
    ----------
    command : str
        Its name, such as "build".
    arguments : dict
        Those that were given, as plain values.
    words : sequence of str
        The command line. It is empty for a call from Python.
    directory : Path
        The working directory, from which its relative paths start.
    """

    command: str
    arguments: dict[str, Any]
    words: Sequence[str]
    directory: Path

    @classmethod
    def of(cls, function: str, arguments: Mapping[str, Any]) -> Self:
        """Describe a call of the function of this name, without the arguments that are unset."""
        given = {name: _plain(value) for name, value in arguments.items() if name != "progress"}
        given["replace"] = given.get("replace") or None
        given = {name: value for name, value in given.items() if value not in (None, [])}
        return cls(function, given, _command_line.get(), Path.cwd())

    @property
    def text(self) -> str:
        """The command line, or else the Python call."""
        listed = ", ".join(f"{name}={value!r}" for name, value in self.arguments.items())
        return shlex.join(self.words) or f"dwiatlas.{self.command}({listed})"

    @property
    def paths(self) -> dict[str, Any]:
        """The absolute path of each input that was given, by argument; or a list of them."""
        given = {name: self.arguments[name] for name in _PATH_ARGUMENTS if name in self.arguments}
        return dict(_with_texts(given, lambda path: str(self.directory / path)))

    def add_to(self, provenance: Path, folder: Path, scans: Sequence[Scan]) -> None:
        """Add the call, and the paths of the scans' files, to a `provenance.json` for `folder`.

        The scans that stay from the folder's earlier run keep their paths.
        """
        record = json.loads(provenance.read_bytes())
        # If no path depends on the working directory, the way from there need not be told.
        places = [self.arguments.get(name) for name in (*_PATH_ARGUMENTS, *_OTHER_PATHS)]
        texts = [x for place in places for x in (place if isinstance(place, list) else [place])]
        is_needed = any(isinstance(text, str) and not text.startswith("/") for text in texts)
        directory = self.directory if is_needed else folder
        shown = partial(with_relative_path, start=directory)
        call = replace(
            self, arguments=_with_texts(self.arguments, shown), words=list(map(shown, self.words))
        )
        from_folder = partial(relative_path, start=folder)
        earlier = _section(recorded_inputs(folder), "scans")
        files = {name: own for name, own in earlier.items() if name in _section(record, "SHA256")}
        files |= {str(scan): list(map(from_folder, scan.files)) for scan in scans}
        inputs = _with_texts(self.paths, from_folder) | {"scans": dict(sorted(files.items()))}
        entries = call.text, from_folder(directory), inputs
        record = dict(zip(CALL_KEYS, entries, strict=True)) | record
        provenance.write_text(json.dumps(record, indent=2) + "\n", "utf-8")


def recorded_inputs(atlas: Path) -> dict[str, Any]:
    """Return the paths that an atlas was built from, by argument.

    They are as `relative_path` gives them. Format 3 has absolute ones, and formats 1 and 2 none.
    """
    return _section(_record_of(atlas), "Inputs")


def recorded_checksums(atlas: Path) -> dict[str, dict[str, str]]:
    """Return the SHA-256 of each scan's files, by the scan's name. Format 1 has none."""
    return _section(_record_of(atlas), "SHA256")


def recorded_causes(atlas: Path) -> dict[str, str]:
    """Return why each scan that is not in an atlas was left out, by its name."""
    return _section(_record_of(atlas), "LeftOut")


def is_of_this_release(atlas: Path) -> bool:
    """Return whether an atlas's provenance shows that this version of dwiatlas wrote it."""
    record = _record_of(atlas)
    return "Command" in record and _section(record, "Versions").get("dwiatlas") == __version__


def _record_of(atlas: Path) -> dict[str, Any]:
    """Read the provenance. A missing or damaged file counts as empty, as a rebuild replaces it."""
    try:
        return dict(json.loads((atlas / PROVENANCE).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _section(record: Mapping[str, Any], key: str) -> dict[str, Any]:
    return section if isinstance(section := record.get(key), dict) else {}


def _plain(value: Any) -> Any:
    """Turn paths into text and arrays into lists, so that the recorded call can be run again."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if hasattr(value, "tolist"):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _with_texts(value: Any, change: Callable[[str], str]) -> Any:
    """Apply `change` to each text within a plain value."""
    if isinstance(value, dict):
        return {key: _with_texts(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_texts(item, change) for item in value]
    return change(value) if isinstance(value, str) else value
