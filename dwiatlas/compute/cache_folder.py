"""Where compiled kernels are kept."""

import os
import tempfile
from functools import cache
from pathlib import Path

SPARE_CACHE = "DWIATLAS_SPARE_CACHE"
"""The variable by which a run offers its work folder to jobs that can write nowhere else."""


@cache
def cache_root() -> Path | None:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    parents = os.environ.get("NUMBA_CACHE_DIR"), user_cache, os.environ.get(SPARE_CACHE)
    for parent in filter(None, parents):
        folder = Path(parent, "dwiatlas").absolute()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None
