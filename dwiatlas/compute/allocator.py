"""Tuning the C library's allocator, in the processes that dwiatlas has to itself."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # From glibc's malloc.h.
_LARGEST_REUSED_BYTES, _MOST_IDLE_BYTES = 2**25, 2**29


def reuse_freed_memory() -> None:
    """Let glibc keep freed arrays for the next ones.

    Each iteration of a registration frees several volumes and asks for them again. By default they
    go back to the system in between, and its clearing them anew takes a tenth of the time.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        libc.mallopt(_M_TRIM_THRESHOLD, _MOST_IDLE_BYTES)
