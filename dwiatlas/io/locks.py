"""Keeping two runs out of one folder."""

import fcntl
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, SoftFileLock, Timeout

from dwiatlas.errors import InputError

_LOCK = ".dwiatlas-lock"  # This file is emptied and deleted, so no user's file may have the name.


@contextmanager
def locked(folder: Path, *, inside: bool = False, wait_seconds: float = 0) -> Iterator[None]:
    """Keep other dwiatlas runs out of a folder, or raise `InputError` if one is using it.

    Parameters
    ----------
    folder : Path
        The folder, which need not exist yet.
    inside : bool, default False
        Whether to put the lock file in the folder, as is also done if the parent is read-only.
        Otherwise it lies beside the folder, so that a run that fails leaves no output folder.
    wait_seconds : float, default 0
        How long to wait for another run to finish with the folder, before refusing.
    """
    folder.parent.mkdir(parents=True, exist_ok=True)
    inside = inside or not os.access(folder.parent, os.W_OK)
    path = folder / _LOCK if inside else folder.with_name(f".{folder.name}{_LOCK}")
    path.parent.mkdir(exist_ok=True)
    has_flock = _has_flock(path.parent)
    try:
        lock = (FileLock if has_flock else SoftFileLock)(path).acquire(timeout=wait_seconds)
    except Timeout:
        message = f"{folder}: another dwiatlas run is using this folder"
        if not has_flock:
            message += (
                ", or one was killed. This file system cannot tell which, since it has no flock; "
                f"if no run is going on, delete {path}"
            )
        raise InputError(message) from None
    with lock:
        try:
            yield
        finally:
            if has_flock:  # A soft lock deletes its own file on release.
                path.unlink(missing_ok=True)


def _has_flock(folder: Path) -> bool:
    """Return whether the file system has flock, whose locks end with their process.

    Some network file systems do not. filelock's own fallback is not enough: it covers ENOSYS, but
    not the ENOLCK of NFS without a lock daemon, nor EOPNOTSUPP.
    """
    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
