"""Remembering gradient tables, which a build consults several times before its first job."""

import time
from functools import lru_cache

from dwiatlas.cohort.scan import Scan
from dwiatlas.io.digests import stamps_of
from dwiatlas.prepare.series import read_gradients
from dwiatlas.sphere.qspace import GradientTable

_COARSEST_FILE_CLOCK_NS = 2 * 10**9


def cached_gradients(scan: Scan) -> GradientTable | None:
    """Return a scan's table as `read_gradients` does, or None if the scan is not DWI.

    The files are read again only if one of them has changed.
    """
    if not scan.is_dwi:
        return None
    try:
        stamps = tuple(map(stamps_of, filter(None, (scan.image, scan.bval, scan.bvec, scan.grad))))
    except OSError:
        return read_gradients(scan)  # It raises the error that names the missing file.
    # A file that has only just been written could change again and keep its time stamps.
    last_change = max(max(modified, changed) for _, modified, changed, _ in stamps)
    if time.time_ns() - last_change < _COARSEST_FILE_CLOCK_NS:
        return read_gradients(scan)
    return _remembered(scan, stamps)


@lru_cache(maxsize=1 << 16)
def _remembered(scan: Scan, _stamps: tuple[object, ...]) -> GradientTable:
    return read_gradients(scan)
