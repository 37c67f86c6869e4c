"""Set up the server process that local workers are forked from.

This module must stay quick to import, so that the command line can start the server first.
"""

import multiprocessing
import os
from multiprocessing import forkserver, util
from multiprocessing.context import BaseContext

from dwiatlas.compute.cache_folder import cache_root

_LONGEST_SOCKET_PATH = 103  # In bytes, on macOS. Linux takes four more.


def worker_context() -> BaseContext:
    """Return a multiprocessing context that forks workers from a server with dwiatlas imported.

    If ``TMPDIR`` is too long a path for the server's socket, workers are spawned instead, and each
    imports dwiatlas for itself.
    """
    # A plain fork can deadlock on a lock that one of the parent's threads holds.
    if len(os.fsencode(f"{util.get_temp_dir()}/listener-12345678")) > _LONGEST_SOCKET_PATH:
        return multiprocessing.get_context("spawn")
    multiprocessing.set_forkserver_preload(["dwiatlas.workflows", "dwiatlas.engines.local", "bs4"])
    return multiprocessing.get_context("forkserver")


def start_early() -> None:
    """Start the server now, so that it imports dwiatlas while the caller does too.

    If no folder for compiled kernels is writable, do nothing. The server then starts later, when
    the work folder is known and can hold them.
    """
    if cache_root() and worker_context().get_start_method() == "forkserver":
        forkserver.ensure_running()
