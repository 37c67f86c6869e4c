"""What `build` and `add` share: vetting the scans, running the graph, publishing its files."""

import errno
import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from nipype.pipeline.engine import Workflow

from dwiatlas import __version__
from dwiatlas.api.options import Location
from dwiatlas.configs.settings import Settings
from dwiatlas.engines.allocation import allotted_gb
from dwiatlas.engines.failures import full_disk
from dwiatlas.engines.local import Progress
from dwiatlas.engines.log import LOG_FILE, run_logged_to, timed
from dwiatlas.engines.options import Engine
from dwiatlas.engines.run import run_graph
from dwiatlas.errors import InputError, blaming
from dwiatlas.interfaces.ordinary import log_warnings
from dwiatlas.io.claims import claimed_names
from dwiatlas.io.cohort import problems_of, raise_all, require_cohort, surveyed
from dwiatlas.io.fixels import foreseen_names
from dwiatlas.io.locks import locked
from dwiatlas.io.ownership import require_free, require_ours, require_writable
from dwiatlas.io.provenance import PROVENANCE, Call
from dwiatlas.io.publish import publish
from dwiatlas.io.selection import Selection
from dwiatlas.io.stored import read_atlas
from dwiatlas.nodes.cached import recorded_digests

_SLOW_TO_START = 100  # From so many scans, the wait before the first job is worth a word.
_FORECAST_SLACK = 2  # The forecast guesses the brain's share of the field of view.


def run_study(
    command: str,
    graph_of: Callable[..., Workflow],
    source: Location,
    out: Location,
    *,
    selection: Selection,
    others: Iterable[Location | None],
    work_dir: Location | None,
    settings: Settings,
    engine: Engine,
    progress: Progress | None,
) -> Path:
    """Vet a cohort, run its graph, and publish the files in `out`, which is returned.

    The caller's name and arguments are recorded in `provenance.json`.

    Parameters
    ----------
    command
        "build" or "add".
    graph_of
        An `init_*_wf` that lacks only its scans, settings and threads.
    others
        The further inputs, which must not be written over. None stands for one not given.
    """
    call = Call.of(sys._getframe(1))
    anatomy = settings.features.anatomy_weight > 0
    maps, folder = settings.outputs.further_maps, Path(out).resolve()
    if progress:  # Listing a large study on a network disk takes minutes.
        progress("reading the input", 0, 1)
    scans, excluded = surveyed(source, selection, anatomy=anatomy, maps=maps)
    work = Path(work_dir or f"{folder}.work").resolve()
    if work.is_relative_to(folder):
        raise InputError(f"{work}: the work folder must lie outside the atlas folder")
    given = [Path(other).resolve() for other in others if other is not None]
    for place in given:
        if folder.is_relative_to(place) or work.is_relative_to(place):
            raise InputError(f"{place}: this is an input, so nothing may be written into it")
    require_ours(folder, command, [*given, *(file for scan in scans for file in scan.files)])
    require_writable(work)
    announce = progress if progress and len(scans) >= _SLOW_TO_START else lambda *_: None
    announce(f"checking {len(scans)} scans", 0, 1)
    problems = problems_of(
        scans, settings.method, lambda done: announce(f"checked {done} of {len(scans)} scans", 0, 1)
    )
    sound = [scan for scan, cause in zip(scans, problems, strict=True) if not cause]
    fewest = 2 if command == "build" else 1
    if not settings.template.skip_failed or len(sound) < fewest:
        raise_all([*excluded.values(), *problems])
    excluded |= {str(scan): cause for scan, cause in zip(scans, problems, strict=True) if cause}
    with blaming(Path(source).absolute()):
        require_cohort(sound, averaged=command == "build")
    announce("laying out the graph", 0, 1)
    workflow = graph_of(scans=sound, settings=settings, excluded=excluded, nprocs=engine.cores)
    require_free(folder, claimed_names(folder, sound, settings))
    if settings.outputs.fixels:
        require_free(folder, foreseen_names(sound))
    if atlas := call.paths.get("atlas"):  # Its template's files are copied.
        copied = read_atlas(atlas)[0].folder_files
        require_free(folder, ["/".join(file.parts[-3:]) for file in copied])
    require_memory(workflow, engine)
    edits = {
        PROVENANCE: partial(call.add_to, scans=scans),
        ".bidsignore": partial(_keep_lines, folder / ".bidsignore"),
    }
    with _naming_a_full_disk(work), locked(work, inside=True), locked(folder):  # noqa: SIM117
        with run_logged_to(work / LOG_FILE):
            logging.getLogger("dwiatlas").info("version %s: %s", __version__, call.text)
            log_warnings(call.omissions(folder) if command == "build" else ())
            with timed("all stages"):
                files = run_graph(workflow, work, engine, progress)
            with _naming_a_full_disk(folder), timed("publishing"):
                publish(files, folder, command, recorded_digests(files), edits)
    return folder


def require_memory(workflow: Workflow, engine: Engine) -> None:
    """Refuse a graph whose largest step cannot fit in this machine, even with nothing beside it.

    A `mem_gb` above the machine's memory counts in its place. On a cluster the scheduler decides.
    """
    if not engine.is_local:
        return
    needed = max(workflow.get_node(name).mem_gb for name in workflow.list_node_names())
    at_hand = max(allotted_gb(), engine.mem_gb)
    forecast = f"process is forecast to need {needed:.1f} GB of memory, and has {at_hand:.1f} GB"
    if needed > _FORECAST_SLACK * at_hand:
        raise InputError(
            f"one {forecast}; use a larger machine or a coarser --voxel-size, or to try all the "
            f"same, give --mem-gb {needed + 0.5:.0f}"
        )
    if needed > at_hand:
        log_warnings([f"One {forecast}. The run may be killed."])


def _keep_lines(earlier: Path, new: Path) -> None:
    """A user who keeps files in an atlas lists them in its `.bidsignore`."""
    ours = new.read_bytes().splitlines()
    theirs = earlier.read_bytes().splitlines() if earlier.is_file() else []
    new.write_bytes(b"\n".join([*ours, *(line for line in theirs if line not in ours), b""]))


@contextmanager
def _naming_a_full_disk(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise full_disk(folder) from None
