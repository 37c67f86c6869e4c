"""What a file holds, as a short string, at the cost of one reading at most."""

import re
from functools import cache, lru_cache
from pathlib import Path

import xxhash

_SEALED = re.compile(r"\.xxh-([0-9a-f]{32})\.")


def digest_of(path: Path) -> str:
    if found := _SEALED.search(path.name):
        return found[1]
    status = path.stat()
    return _read_digest(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def sealed(path: Path) -> Path:
    """Rename a finished work file after its content, so that no later step reads it to hash it."""
    stem, _, extension = path.name.partition(".")
    return path.replace(path.with_name(f"{stem}.xxh-{digest_of(path)}.{extension}"))


@cache
def code_version() -> str:
    """A digest of the package's source. Nipype's cache sees a change of code only through this."""
    root = Path(__file__).parents[1]
    digest = xxhash.xxh3_64()
    for path in sorted([*root.rglob("*.py"), *root.rglob("*.html")]):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@lru_cache(maxsize=1 << 18)
def _read_digest(path: Path, *_stamps: int) -> str:
    digest = xxhash.xxh3_128()
    with path.open("rb") as file:
        while piece := file.read(1 << 22):
            digest.update(piece)
    return digest.hexdigest()
