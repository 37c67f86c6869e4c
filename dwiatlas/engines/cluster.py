"""Nipype plugins for clusters: two of our own for SLURM, and a wrapper for those of Nipype."""

import getpass
import os
import re
import shutil
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from traceback import format_exception
from typing import Any

import networkx
from nipype.pipeline import plugins
from nipype.pipeline.plugins.base import DistributedPluginBase, GraphPluginBase, PluginBase

from dwiatlas.engines.local import Watcher
from dwiatlas.engines.options import Engine
from dwiatlas.engines.resources import node_plugin_args, request_for
from dwiatlas.engines.shared_disk import shows_in_time
from dwiatlas.engines.slurm import EarlierJobFailed, Slurm
from dwiatlas.engines.slurm_states import COMPLETED
from dwiatlas.errors import DwiatlasError, InputError


class SlurmPlugin(DistributedPluginBase):
    """Submit each job to SLURM when the jobs that it depends on are done."""

    def __init__(self, watcher: Watcher, engine: Engine, slurm: Slurm) -> None:
        super().__init__({"status_callback": watcher})
        self._engine, self._slurm = engine, slurm
        self._nodes: dict[str, Any] = {}

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        """Run the graph, and cancel any of its jobs that are left when this ends."""
        with self._slurm.session():
            super().run(graph, config, updatehash)

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        # An error raised here ends the run. In `_get_result`, Nipype would blame it on one job.
        self._slurm.refresh()
        super()._send_procs_to_workers(updatehash, graph)

    def _submit_job(self, node: Any, updatehash: bool = False) -> str:
        job = self._slurm.submit(node.name, node.run, request_for(node, self._engine))
        self._nodes[job] = node
        return job

    def _get_result(self, taskid: str) -> dict[str, Any] | None:
        if (state := self._slurm.final_state(taskid)) is None:
            return None
        done = state == COMPLETED and _shows_as_done(self._nodes[taskid])
        trace = None if done else format_exception(self._slurm.failure(taskid))
        return {"result": None, "traceback": trace}

    def _clear_task(self, taskid: str) -> None:
        del self._nodes[taskid]


class SlurmGraphPlugin(PluginBase):
    """Submit jobs to SLURM in advance, chained by dependencies, and wait for the last one."""

    def __init__(self, watcher: Watcher, engine: Engine, slurm: Slurm) -> None:
        super().__init__({"status_callback": watcher})
        self._engine, self._slurm = engine, slurm
        self._unreported: deque[tuple[Any, str]] = deque()

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        """Run the graph, and cancel any of its jobs that are left when this ends."""
        slurm, watcher = self._slurm, self._status_callback
        jobs: dict[Any, str] = {}
        with slurm.session():
            nodes = _not_done(graph)
            watcher.done = len(graph) - len(nodes)
            with suppress(EarlierJobFailed):
                for node in nodes:
                    after = [jobs[other] for other in graph.predecessors(node) if other in jobs]
                    jobs[node] = slurm.submit(
                        node.name, node.run, request_for(node, self._engine), after
                    )
                    self._unreported.append((node, jobs[node]))
                    if not self._report_ended(graph):
                        break
            while self._report_ended(graph) and self._unreported:
                time.sleep(self._engine.number("poll_seconds") / 2)
        if watcher.failed:
            raise DwiatlasError("a job failed")

    def _report_ended(self, graph: Any) -> bool:
        """Report the jobs that have ended to the watcher, in the order of their submission.

        Return False if the run cannot go on, because the next job depends on one that failed.
        """
        slurm, watcher = self._slurm, self._status_callback
        while self._unreported:
            node, job = self._unreported[0]
            if not set(watcher.failed).isdisjoint(graph.predecessors(node)):
                return False
            if (state := slurm.poll(job)) is None:
                break
            self._unreported.popleft()
            if state == COMPLETED and _shows_as_done(node):
                watcher(node, "end")
            else:
                watcher.fail(node, slurm.failure(job))
        return True


class ForeignPlugin(PluginBase):
    """Run the unfinished jobs with one of Nipype's own plugins, such as SGE, PBS or LSF."""

    def __init__(self, watcher: Watcher, engine: Engine, work_dir: Path) -> None:
        super().__init__({"status_callback": watcher})
        self._engine = engine
        if not engine.is_local and re.search(r"[^\w./+@,=-]", str(work_dir)):
            raise InputError(
                f"{work_dir}: Nipype's {engine.plugin} plugin cannot quote this path; choose a "
                "--work-dir without spaces, brackets or quotes"
            )

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        """Give each unfinished job its request for resources, and pass them to the plugin."""
        engine, nodes = self._engine, _not_done(graph)
        self._status_callback.done = len(graph) - len(nodes)
        if not nodes:
            return
        os.environ.setdefault("LOGNAME", getpass.getuser())
        for node in nodes:
            # If this job is killed, Nipype would mistake a result of an earlier run for its own.
            shutil.rmtree(node.output_dir(), ignore_errors=True)
            node.plugin_args = node_plugin_args(request_for(node, engine), engine)
        local = {"n_procs": engine.cores, "memory_gb": engine.mem_gb, "raise_insufficient": False}
        arguments = self.plugin_args | (local if engine.is_local else {}) | dict(engine.arguments)
        try:
            plugin = getattr(plugins, f"{engine.plugin}Plugin")(plugin_args=arguments)
        except (ImportError, ValueError) as error:
            raise InputError(f"Nipype's {engine.plugin} plugin cannot start: {error}") from None
        plugin.run(graph.subgraph(nodes), config=config, updatehash=updatehash)
        if isinstance(plugin, GraphPluginBase) and _not_done(graph):
            raise DwiatlasError(
                f"{len(nodes)} jobs are submitted, and {engine.plugin} does not wait for them. "
                "Once they have all ended, run the same command again to write the atlas."
            )


def _not_done(graph: Any) -> list[Any]:
    """Return the jobs that are not cached, and all that depend on them, in the order to run."""
    found: dict[Any, None] = {}
    for node in networkx.topological_sort(graph):
        if any(other in found for other in graph.predecessors(node)) or not node.is_cached()[0]:
            found[node] = None
    return list(found)


def _shows_as_done(node: Any) -> bool:
    return shows_in_time(lambda: node.is_cached()[0])
