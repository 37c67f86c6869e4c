"""Running a graph in a work folder."""

import shutil
import uuid
from pathlib import Path

from nipype.pipeline.engine import Workflow
from nipype.pipeline.plugins.base import PluginBase

from dwiatlas.compute.cache_folder import SPARE_CACHE
from dwiatlas.engines.cluster import ForeignPlugin, SlurmGraphPlugin, SlurmPlugin
from dwiatlas.engines.environment import variable_set
from dwiatlas.engines.failures import explained
from dwiatlas.engines.job import FAILURES, JobNode
from dwiatlas.engines.local import Progress, Watcher, WorkersPlugin
from dwiatlas.engines.log import engines_logged_to
from dwiatlas.engines.options import Engine
from dwiatlas.engines.shared_disk import SHARED_DISK_SECONDS
from dwiatlas.engines.slurm import Slurm
from dwiatlas.nodes.node import RUN_ID
from dwiatlas.nodes.results import Values, outputs_of


def run_graph(
    workflow: Workflow,
    work_dir: Path,
    engine: Engine,
    progress: Progress | None = None,
    *,
    scans_only_as: str | None = None,
) -> Values:
    """Run one of our graphs as jobs, log its warnings, and return its outputs.

    Its `outputnode` must have `files` and `warnings`. `scans_only_as` is as in `fuse_into_jobs`.
    """
    workflow = engine.jobs_of(workflow, scans_only_as)
    own = work_dir / scans_only_as if scans_only_as else work_dir  # No other run writes here.
    workflow.base_dir = str(work_dir)
    workflow.config["execution"] |= {
        "poll_sleep_duration": _poll_seconds(engine),
        "job_finished_timeout": SHARED_DISK_SECONDS,
        "crashdump_dir": str(own / "crashes"),
        "crashfile_format": "txt",
        "create_report": False,
        "stop_on_first_crash": False,
        RUN_ID: uuid.uuid4().hex,
    }
    shutil.rmtree(work_dir / workflow.name / FAILURES, ignore_errors=True)
    watcher = Watcher(progress, total=sum(isinstance(node, JobNode) for node in workflow._graph))
    with (
        engines_logged_to(work_dir / "engine.log"),
        variable_set(SPARE_CACHE, work_dir / "kernels"),
    ):
        plugin = _plugin(engine, watcher, own)
        try:
            graph = workflow.run(plugin)
        except Exception as error:
            if cause := explained(watcher.failed, error, work_dir):
                raise cause from None
            raise
    for node in sorted(graph, key=lambda node: node.name):
        watcher.stages.add(node)  # Some plugins never report a job that was done already.
    watcher.stages.summarise()
    if scans_only_as:
        return {}
    last = next(node for node in graph if not graph.out_degree(node))
    outputs = outputs_of(last.result)
    watcher.warn(outputs["warnings"])
    return outputs


def _poll_seconds(engine: Engine) -> float:
    if not engine.is_local:
        return engine.number("poll_seconds") / 2
    # Our workers' plugin waits for a result; Nipype's other local ones would spin.
    return 0.002 if engine.plugin == "MultiProc" else 0.1


def _plugin(engine: Engine, watcher: Watcher, work_dir: Path) -> PluginBase:
    slurm = Slurm(work_dir / "slurm", engine) if engine.plugin.startswith("SLURM") else None
    if engine.name == "pydra":
        from dwiatlas.engines.pydra import PydraPlugin  # It takes a while to import.

        return PydraPlugin(watcher, engine, slurm)
    if engine.plugin == "MultiProc":
        return WorkersPlugin(watcher, engine.cores, engine.mem_gb)
    if slurm:
        plugin = SlurmGraphPlugin if engine.plugin == "SLURMGraph" else SlurmPlugin
        return plugin(watcher, engine, slurm)
    return ForeignPlugin(watcher, engine, work_dir)
