"""What the commands with a graph share: checking that it fits, running it, and publishing."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from nipype.pipeline.engine import Workflow

from dwiatlas.api.work_folder import naming_a_full_disk
from dwiatlas.atlas.losses import Update
from dwiatlas.atlas.names import PROVENANCE
from dwiatlas.atlas.provenance import Call
from dwiatlas.cohort.scan import Scan
from dwiatlas.engines.allocation import allotted_gb
from dwiatlas.engines.layers import usual_seconds
from dwiatlas.engines.local import Progress
from dwiatlas.engines.log import timed
from dwiatlas.engines.options import Engine
from dwiatlas.engines.run import run_graph
from dwiatlas.errors import InputError
from dwiatlas.nodes.results import Values
from dwiatlas.stages.inputs import log_warnings
from dwiatlas.workflows.publish import publish_files

_WORKERS_START_SECONDS = 3  # Each imports the package and loads its kernels anew.
_FORECAST_SLACK = 2  # The forecast guesses the brain's share of the field of view.


def quickest_for(workflow: Workflow, engine: Engine) -> Engine:
    """Return the default engine; or one that runs in this process, if workers would save no time.

    Unlike a build, an analysis of a small atlas is done in the time that workers take to start.
    """
    saved = usual_seconds(workflow, 1) - usual_seconds(workflow, engine.cores)
    is_quicker = engine.name == "nipype" and saved < _WORKERS_START_SECONDS
    return replace(engine, plugin="Linear") if is_quicker else engine


def run_and_publish(
    call: Call,
    workflow: Workflow,
    out: Path,
    work: Path,
    engine: Engine,
    progress: Progress | None,
    update: Update,
    scans: Sequence[Scan] = (),
    again: Callable[[Values], Workflow | None] | None = None,
) -> None:
    """Run a graph in `work`, and publish its files in `out`. The caller holds both locks.

    The paths of the files of `scans` are added to the provenance. Given a graph's outputs, `again`
    may return another graph to run in its place.
    """
    with timed("all stages"):
        outputs = run_graph(workflow, work, engine, progress)
        while again and (other := again(outputs)):
            outputs = run_graph(other, work, engine, progress)
    edits = {PROVENANCE: partial(call.add_to, folder=out, scans=scans)}
    with naming_a_full_disk(out), timed("publishing"):
        publish_files(outputs["files"], out, call.command, edits, update)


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
            f"one {forecast}; use a larger machine or build with a coarser --voxel-size, or to try "
            f"all the same, give --mem-gb {needed + 0.5:.0f}"
        )
    if needed > at_hand:
        log_warnings([f"One {forecast}. The run may be killed."])
