"""The hidden list, in an output folder, of the files that dwiatlas wrote there."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from dwiatlas.configs.loading import FORMAT_VERSION
from dwiatlas.errors import InputError

MANIFEST = ".dwiatlas.json"


class Source(NamedTuple):
    """An input that a folder's results are of. Either part is enough to know it again.

    Attributes
    ----------
    path : str
        Its path, from `relative_path`.
    fingerprint : str
        A digest of its content.
    """

    path: str
    fingerprint: str


@dataclass(frozen=True)
class Manifest:
    """The list of the files in an output folder that a run may replace or delete.

    Attributes
    ----------
    command : str or None
        The command that wrote the folder, such as "build"; None if the folder has no manifest.
    files : frozenset of str
        The files that it wrote, relative to the folder.
    incoming : frozenset of str
        The hidden copies of new files that are being published. A killed run leaves them behind.
    unfinished : bool
        Whether some of `files` may be missing, because they were being replaced.
    fingerprints : mapping of str to str
        A digest of each file as it was written. Formats 1 to 3 have none.
    sources : mapping of str to Source
        What the results are of, by its role. A study's scans are in its provenance instead.
    """

    command: str | None = None
    files: frozenset[str] = frozenset()
    incoming: frozenset[str] = frozenset()
    unfinished: bool = False
    fingerprints: Mapping[str, str] = field(default_factory=dict)
    sources: Mapping[str, Source] = field(default_factory=dict)

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Read and check a folder's manifest. It is empty if the folder has none."""
        path = folder / MANIFEST
        if not path.is_file():
            return cls()
        try:
            stored = json.loads(path.read_text("utf-8"))
            version = int(stored["format_version"])
            files, incoming = frozenset(stored["files"]), frozenset(stored.get("incoming", ()))
            names = list(map(Path, files | incoming))
            fingerprints = dict(stored.get("fingerprints", {}))
            sources = {role: Source(*x) for role, x in dict(stored.get("sources", {})).items()}
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path}: the file is damaged; choose a new output folder") from None
        if version > FORMAT_VERSION:
            raise InputError(f"{folder}: a newer dwiatlas wrote it (format {version}); upgrade")
        if any(name.is_absolute() or ".." in name.parts for name in names):
            raise InputError(f"{path}: it lists files outside its folder")
        unfinished = bool(stored.get("unfinished"))
        return cls(stored.get("command"), files, incoming, unfinished, fingerprints, sources)

    def write(self, folder: Path) -> None:
        """Replace the folder's manifest atomically."""
        always = {"format_version": FORMAT_VERSION, "command": self.command}
        optional = {
            "incoming": sorted(self.incoming),
            "unfinished": self.unfinished,
            "fingerprints": dict(sorted(self.fingerprints.items())),
            "sources": dict(self.sources),
        }
        stored = always | {"files": sorted(self.files)} | {k: v for k, v in optional.items() if v}
        # Unlike `atomic_write`'s, this draft has a fixed name. So if a killed run leaves it in the
        # user's folder, the next run removes it.
        draft = folder / f"{MANIFEST}.partial"
        try:
            draft.write_text(json.dumps(stored, indent=1) + "\n", "utf-8")
            draft.replace(folder / MANIFEST)
        finally:
            draft.unlink(missing_ok=True)
