"""Wait for files that another machine wrote to appear on a shared disk."""

import time
from collections.abc import Callable

SHARED_DISK_SECONDS = 65.0
"""How long a finished job's files may take to appear. NFS caches a folder's list for a minute."""


def shows_in_time(is_there: Callable[[], object]) -> bool:
    """Return whether `is_there` gives a true value within `SHARED_DISK_SECONDS`."""
    deadline = time.monotonic() + SHARED_DISK_SECONDS
    while not (found := is_there()) and time.monotonic() < deadline:
        time.sleep(1)
    return bool(found)
