"""Tuning glibc's allocator, in the processes that dwiatlas has to itself."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # From malloc.h.
_LARGEST_REUSED_BYTES, _MOST_IDLE_BYTES = 2**25, 2**30
_SHORT_JOB_SECONDS = 2.0
_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def reuse_freed_memory() -> None:
    """Keep freed arrays for the next ones.

    Each iteration of a registration frees several volumes and asks for them again. By default they
    go back to the system in between, and its clearing them anew takes a tenth of the time.
    """
    if _GLIBC:
        _GLIBC.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        _GLIBC.mallopt(_M_TRIM_THRESHOLD, _MOST_IDLE_BYTES)


def return_freed_memory(job_seconds: float) -> None:
    """Give what was kept back to the system, after a job that took this long.

    A short job has kept little, and the next would spend much of its time on getting that again.
    """
    if _GLIBC and job_seconds > _SHORT_JOB_SECONDS:
        _GLIBC.malloc_trim(0)
