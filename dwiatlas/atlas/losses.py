"""Refusing a run that would lose what is in its output folder, unless the user has consented."""

import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import xxhash

from dwiatlas.atlas.manifest import MANIFEST, Manifest, Source
from dwiatlas.atlas.names import BIDSIGNORE, PROVENANCE
from dwiatlas.atlas.paths import relative_path
from dwiatlas.atlas.provenance import CALL_KEYS
from dwiatlas.errors import InputError, first_few, first_lines
from dwiatlas.io.digests import content_digest

_GZIP_TRAILER_BYTES = 8
_COPYING_SECONDS = 60  # A folder's copy has new times, in any order.


@dataclass(frozen=True)
class Update:
    """What a run does to the earlier results in its output folder.

    Attributes
    ----------
    replace : bool
        Whether the user has consented to lose them, by ``--replace``.
    sources : mapping of str to Source
        What the run's results are of, by its role, such as the series of `fit`.
    kept : frozenset of str
        The earlier files that stay as they are, although the run does not write them.
    read : frozenset of str
        The earlier files that the run takes as inputs, so that edits to them are not lost.
    seen : frozenset of str, optional
        The files that the folder listed when the run was planned. No other may be deleted.
    """

    replace: bool = False
    sources: Mapping[str, Source] = field(default_factory=dict)
    kept: frozenset[str] = frozenset()
    read: frozenset[str] = frozenset()
    seen: frozenset[str] | None = None

    def require_no_loss(self, folder: Path, losses: Iterable[str] = ()) -> None:
        """Refuse to replace an edited file, or the results of other sources, without consent.

        Parameters
        ----------
        folder : Path
            The output folder.
        losses : iterable of str
            What else the run would do, such as "delete fixels/". Any of these is refused too.

        Raises
        ------
        InputError
            If anything would be lost. It says what.
        """
        if self.replace:
            return
        manifest, losses = Manifest.read(folder), list(losses)
        for role, source in self.sources.items():
            earlier = manifest.sources.get(role, source)
            if earlier.path != source.path and earlier.fingerprint != source.fingerprint:
                losses.append(f"replace the results of another {role}, {earlier.path}")
        names = manifest.files - self.kept - self.read - {BIDSIGNORE}
        if edited := sorted(name for name in names if _is_edited(folder, name, manifest)):
            losses.append(f"replace what was edited since it was written: {first_few(edited)}")
        if losses:
            raise InputError(
                f"{folder}: this run would\n  {first_lines(losses)}\n  Choose another output "
                "folder, or give --replace to lose that."
            )


def source_of(path: Path, folder: Path) -> Source:
    """Describe an input file for the manifest of an output folder."""
    return Source(relative_path(path, folder), fingerprint(path, path.name))


def deletions(folder: Path, names: Iterable[str]) -> list[str]:
    """Say, for `require_no_loss`, which results a run deletes if it writes only these files.

    A subfolder counts as written if any of its files is.
    """
    earlier = {name for name in Manifest.read(folder).files if (folder / name).exists()}
    old, new = ({name.partition("/")[0] for name in each} for each in (earlier, names))
    return [f"delete {first_few(sorted(old - new))}"] if old - new else []


def fingerprint(path: Path, name: str) -> str:
    """Return a digest of the file that is published as `name`, by which an edit to it shows.

    It is the same for any two runs that give the same results. A gzipped file ends with the
    checksum and the length of its content, so a large atlas is checked without being read.
    """
    if name.endswith(".gz"):
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _GZIP_TRAILER_BYTES))
            return file.read().hex()
    if Path(name).name == PROVENANCE:
        with suppress(ValueError, AttributeError):
            record = {k: v for k, v in json.loads(path.read_bytes()).items() if k not in CALL_KEYS}
            return xxhash.xxh3_128_hexdigest(json.dumps(record).encode())
    return content_digest(path)


def _is_edited(folder: Path, name: str, manifest: Manifest) -> bool:
    if not (path := folder / name).is_file():
        return False
    if name in manifest.fingerprints:
        return fingerprint(path, name) != manifest.fingerprints[name]
    # Formats 1 to 3 have no fingerprints, but their manifest was written last.
    return path.stat().st_mtime > (folder / MANIFEST).stat().st_mtime + _COPYING_SECONDS
