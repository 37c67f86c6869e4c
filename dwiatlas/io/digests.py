"""Digests of files' content, by which the cache knows whether a file has changed."""

import hashlib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, Self

import xxhash

_SEALED = re.compile(r"\.xxh-([0-9a-f]{32})\.")


def content_digest(path: Path) -> str:
    """Read a file, and return a digest of its content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, xxhash.xxh3_128).hexdigest()


def sha256_of(path: Path) -> str:
    """Return a file's SHA-256. Provenance records this slower digest, which any tool can check."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def stamps_of(path: Path) -> tuple[int, ...]:
    """Return the file's size, times and inode, which show whether it has changed.

    The time of modification alone would not do, since it can be set back.
    """
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


@dataclass(frozen=True)
class FileState:
    """A file's stamps and digest at one time.

    Attributes
    ----------
    stamps : tuple of int
        From `stamps_of`.
    digest : str
        From `content_digest`.
    """

    stamps: tuple[int, ...]
    digest: str

    @classmethod
    def of(cls, path: Path, earlier: Self | None = None) -> Self:
        """Return a file's present state. It is read only if it was touched since `earlier`."""
        stamps = stamps_of(path)
        if earlier and earlier.stamps == stamps:
            return earlier
        return cls(stamps, digest_in_name(path) or _digest_once(path, stamps))

    def holds_for(self, path: Path) -> bool:
        """Tell whether the file still has this content. It is read only if it was touched."""
        try:
            stamps = stamps_of(path)
            return stamps == self.stamps or _digest_once(path, stamps) == self.digest
        except OSError:
            return False


def sealed(path: Path) -> Path:
    """Put a finished compact file's digest in its name, so that no cache need read it."""
    stem, _, extension = path.name.partition(".")
    return path.replace(path.with_name(f"{stem}.xxh-{content_digest(path)}.{extension}"))


def digest_in_name(path: Path) -> str | None:
    """Return the digest that `sealed` put in a file's name. The file need not exist any more."""
    return found[1] if (found := _SEALED.search(path.name)) else None


def files_in(value: Any) -> Iterator[Path]:
    """Yield the files that a value names, also within lists, dicts and records such as `Scan`.

    Only files that exist count, and compact ones, which may have been deleted after use.
    """
    if hasattr(value, "files"):
        value = value.files
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from files_in(item)
    elif isinstance(value, str | Path) and (path := Path(value)).is_absolute():
        # Not `Path.is_file`, which raises for a long message that starts with a path.
        exists = os.path.isfile(path)  # noqa: PTH113
        if exists or digest_in_name(path):
            yield path


@cache
def code_version() -> str:
    """Return a digest of the package's source, so that a cache can notice an upgrade."""
    root = Path(__file__).parents[1]
    digest = xxhash.xxh3_64()
    for path in sorted([*root.rglob("*.py"), *root.rglob("*.html"), *root.rglob("*.js")]):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@lru_cache(maxsize=1 << 18)
def _digest_once(path: Path, _stamps: tuple[int, ...]) -> str:
    return content_digest(path)
