"""Running a graph in a work folder."""

import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Workflow
from nipype.pipeline.plugins.base import PluginBase

from dwiatlas.compute.cache_folder import SPARE_CACHE
from dwiatlas.engines.cluster import (
    SHARED_DISK_SECONDS,
    ForeignPlugin,
    SlurmGraphPlugin,
    SlurmPlugin,
)
from dwiatlas.engines.failures import explained
from dwiatlas.engines.local import InProcessPlugin, Progress, Watcher, WorkersPlugin
from dwiatlas.engines.options import Engine
from dwiatlas.engines.slurm import Slurm
from dwiatlas.nodes.job import FAILURES

_LOCAL_POLL_SECONDS = 0.002


def run_graph(
    workflow: Workflow, work_dir: Path, engine: Engine | None, progress: Progress | None = None
) -> list[str]:
    """With no `engine`, in this process. Logs the last node's warnings, and returns its files."""
    poll = (
        engine.number("poll_seconds") / 2 if engine and not engine.is_local else _LOCAL_POLL_SECONDS
    )
    workflow.base_dir = str(work_dir)
    workflow.config["execution"] |= {
        "poll_sleep_duration": poll,
        "job_finished_timeout": SHARED_DISK_SECONDS,
        "crashdump_dir": str(work_dir / "crashes"),
        "crashfile_format": "txt",
        "create_report": False,
        "stop_on_first_crash": False,
    }
    shutil.rmtree(work_dir / workflow.name / FAILURES, ignore_errors=True)
    os.environ[SPARE_CACHE] = str(work_dir / "kernels")
    watcher = Watcher(progress)
    with _logging_to(work_dir / "engine.log"):
        plugin = _plugin(engine, watcher, work_dir)
        try:
            graph = workflow.run(_Counting(plugin, watcher))
        except Exception as error:
            if cause := explained(watcher.failed, error, work_dir):
                raise cause from None
            raise
    last = next(node for node in graph if not graph.out_degree(node))
    outputs = getattr(plugin, "outputs", None) or last.result.outputs.get()
    watcher.warn(outputs["warnings"])
    return outputs["files"]


def _plugin(engine: Engine | None, watcher: Watcher, work_dir: Path) -> PluginBase:
    if engine is None:
        return InProcessPlugin(watcher)
    slurm = Slurm(work_dir / "slurm", engine)
    if engine.name == "pydra":
        from dwiatlas.engines.pydra import PydraPlugin  # It takes a while to import.

        return PydraPlugin(watcher, engine, slurm)
    if engine.plugin == "MultiProc":
        return WorkersPlugin(watcher, engine.cores, engine.mem_gb)
    if ours := {"SLURM": SlurmPlugin, "SLURMGraph": SlurmGraphPlugin}.get(engine.plugin):
        return ours(watcher, engine, slurm)
    return ForeignPlugin(watcher, engine, work_dir)


class _Counting(PluginBase):
    """Only a plugin sees the flat graph, and so the number of steps."""

    def __init__(self, plugin: PluginBase, watcher: Watcher) -> None:
        super().__init__({})
        self._plugin, self._watcher = plugin, watcher

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        self._watcher.total = len(graph)
        self._plugin.run(graph, config, updatehash)


class _QuietLog(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk gets one message, not one for each line that was not logged."""


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    """Keep the engines' messages off the terminal."""
    handler = _QuietLog(path, encoding="utf-8", delay=True)
    handler.setLevel(logging.WARNING)
    loggers = [logging.getLogger(name) for name in ("nipype", "pydra")]
    before = [(logger.handlers, logger.propagate) for logger in loggers]
    for logger in loggers:
        logger.handlers, logger.propagate = [handler], False
    try:
        yield
    finally:
        for logger, state in zip(loggers, before, strict=True):
            logger.handlers, logger.propagate = state
        with suppress(OSError):
            handler.close()
