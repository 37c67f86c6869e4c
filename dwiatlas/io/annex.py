"""Files that a DataLad dataset lists, but whose content has not been fetched."""

import re
from pathlib import Path

from dwiatlas.errors import InputError

# An unlocked file holds "/annex/objects/KEY". On a disk without links, it holds the link's target.
_POINTER = re.compile(rb"((\.\./)*\.git)?/annex/objects/")
_LONGEST_POINTER = 32 * 1024


def is_listed(path: Path) -> bool:
    """Return whether the name is in its folder, even as a dangling link, unlike `Path.exists`."""
    return path.is_symlink() or path.exists()


def require_fetched(path: Path) -> None:
    """Raise `InputError` if the file is a dangling link or git-annex's pointer to its content."""
    remedy = "fetch it, as with datalad get"
    try:
        if path.is_symlink() and not path.exists():
            raise InputError(f"{path}: it is a link to a file that is not there; {remedy}")
        if path.stat().st_size <= _LONGEST_POINTER and path.is_file():
            content = path.read_bytes()
        else:
            return
    except OSError:
        return  # The reader of the file will report this error.
    if _POINTER.match(content):
        raise InputError(f"{path}: it is git-annex's pointer, not the content; {remedy}")
