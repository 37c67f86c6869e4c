"""The work folder of a command that runs a graph: choosing it, locking it, and logging into it."""

import errno
import logging
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import mkdtemp

from dwiatlas import __version__
from dwiatlas.atlas.ownership import require_writable
from dwiatlas.atlas.provenance import Call
from dwiatlas.engines.failures import full_disk
from dwiatlas.engines.log import LOG_FILE, run_logged_to
from dwiatlas.engines.options import Engine
from dwiatlas.errors import InputError
from dwiatlas.io import Location
from dwiatlas.io.locks import locked
from dwiatlas.stages.inputs import log_warnings

_SUBJECT_LOCKS = "participants"
_TURN_SECONDS = 60  # The runs of a job array start together, and take the folder's lock in turn.


@contextmanager
def work_folder(
    work_dir: Location | None,
    out: Path,
    engine: Engine,
    inputs: Iterable[Path] = (),
    *,
    must_last: bool = False,
) -> Iterator[Path]:
    """Give `work_dir`, or else the output folder's name with ".work" appended, once checked.

    In a container only the mounted `out` may be writable. The default is then a temporary folder,
    unless it `must_last`. That is kept if the run fails, since the message may point into it.

    Raises
    ------
    InputError
        If it cannot be written, lies in `out`, or either of them lies in one of the `inputs`.
    """
    work = Path(work_dir or f"{out}.work").resolve()
    if work.is_relative_to(out):
        raise InputError(f"{work}: the work folder must lie outside the atlas folder")
    for place in inputs:
        if out.is_relative_to(place) or work.is_relative_to(place):
            raise InputError(f"{place}: this is an input, so nothing may be written into it")
    is_possible = os.access(out.parent, os.W_OK) or work.exists()
    if work_dir or is_possible or must_last or not out.is_dir() or not engine.is_local:
        yield work
        return
    temporary = Path(mkdtemp(prefix="dwiatlas-"))
    advice = "To keep it for a later run, give --work-dir."
    log_warnings([f"Nothing can be written beside {out}, so the work is in {temporary}. {advice}"])
    try:
        yield temporary
    except BaseException:
        if not any(temporary.iterdir()):
            temporary.rmdir()
        raise
    shutil.rmtree(temporary, ignore_errors=True)


@contextmanager
def working_in(work: Path, call: Call, subjects: Iterable[str] | None = None) -> Iterator[None]:
    """Keep other runs out of a work folder, and log the block into it.

    With `subjects`, only their part of it is locked, so that runs for other subjects can go on.
    """
    require_writable(work)
    with naming_a_full_disk(work), ExitStack() as held:
        if subjects is None:
            held.enter_context(locked(work, inside=True))
            for subject in (work / _SUBJECT_LOCKS).glob("sub-*"):
                with locked(subject, inside=True):  # It is refused if a run is at work on them.
                    pass
        else:
            with locked(work, inside=True, wait_seconds=_TURN_SECONDS):
                for name in subjects:
                    held.enter_context(locked(work / _SUBJECT_LOCKS / name, inside=True))
        with run_logged_to(work / LOG_FILE):
            logging.getLogger("dwiatlas").info("version %s: %s", __version__, call.text)
            yield


@contextmanager
def naming_a_full_disk(folder: Path) -> Iterator[None]:
    """Turn the system's error for a full disk into one that names the folder and the way on."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise full_disk(folder) from None
