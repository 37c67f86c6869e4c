"""Run a graph of jobs as a Pydra 0.25 workflow. No other module imports Pydra.

Pydra decides which tasks can run, and this module starts them. Pydra's own workers will not do:
they wait for ever for a killed process, give all jobs the same memory and time, need ``sacct``,
and requeue a job that timed out again and again.
"""

import os
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from tempfile import TemporaryDirectory
from typing import Any, Self

import networkx
import pydra
from nipype.pipeline.plugins.base import PluginBase
from pydra.engine.specs import BaseSpec, SpecInfo
from pydra.engine.task import FunctionTask
from pydra.engine.workers import Worker

from dwiatlas.engines.environment import variable_set
from dwiatlas.engines.job import JobNode
from dwiatlas.engines.local import Watcher, hidden_main, stop_workers, worker_pool
from dwiatlas.engines.options import Engine
from dwiatlas.engines.resources import request_for
from dwiatlas.engines.shared_disk import shows_in_time
from dwiatlas.engines.slurm import Slurm
from dwiatlas.engines.slurm_states import COMPLETED
from dwiatlas.errors import DwiatlasError

_HASH_CACHE = "PYDRA_HASH_CACHE"  # It is set, since the home folder may be read-only.


class PydraPlugin(PluginBase):
    """A Nipype plugin that runs each job as a Pydra task, on this machine or on SLURM.

    A run resumes from the stages' cache, which both engines share. Pydra's own cache is a
    temporary folder, because Pydra would trust an earlier failure, the lock of a run that was
    killed, and a result whose files are gone.

    Parameters
    ----------
    watcher
        Is told how each job ended.
    engine
        The limits on cores and memory, and the plugin arguments.
    slurm
        Submits the tasks. If None, they run in worker processes on this machine.
    """

    def __init__(self, watcher: Watcher, engine: Engine, slurm: Slurm | None) -> None:
        super().__init__({})
        self._watcher, self._engine, self._slurm = watcher, engine, slurm

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        """Run all jobs of the graph, or raise after the first group in which one fails."""
        home = Path(next(iter(graph)).output_dir()).parent
        home.mkdir(parents=True, exist_ok=True)
        with (
            TemporaryDirectory(prefix="pydra-", dir=home, ignore_cleanup_errors=True) as cache,
            variable_set(_HASH_CACHE, Path(cache, "hashes")),
            self._backend(graph) as run_tasks,
        ):
            _submit(_as_pydra_workflow(graph, Path(cache)), partial(self._run_group, run_tasks))

    @contextmanager
    def _backend(self, jobs: Iterable[JobNode]) -> Iterator[Callable[[list[Any]], None]]:
        """Yield a function that runs tasks side by side. On exit, stop any that still run."""
        if self._slurm:
            with self._slurm.session():
                yield partial(self._run_on_slurm, self._slurm)
        else:
            fitting = self._engine.mem_gb // max(job.mem_gb for job in jobs)
            pool = worker_pool(int(max(1, min(self._engine.cores, fitting))))
            try:
                yield partial(self._run_in_pool, pool)
            finally:
                stop_workers(pool)

    def _run_group(self, run_tasks: Callable[[list[Any]], None], tasks: list[Any]) -> None:
        """Run tasks that do not depend on each other. Those that are cached need no worker."""
        needed = []
        for task in tasks:
            try:
                if not _job_of(task).is_cached()[0]:
                    needed.append(task)
                    continue
                _run_task(task)  # This only writes the result that Pydra waits for.
            except Exception as error:
                self._report(task, error)
            else:
                self._report(task, None)
        run_tasks(needed)
        if self._watcher.failed:  # Pydra can loop for ever over the tasks that follow a failure.
            raise DwiatlasError("a task failed")

    def _run_in_pool(self, pool: Executor, tasks: list[Any]) -> None:
        running = {}
        for task in tasks:
            try:
                with hidden_main():
                    running[pool.submit(_run_task, task)] = task
            except RuntimeError as error:  # The pool broke when a worker was killed.
                self._report(task, error)
        for future in as_completed(running):
            self._report(running[future], future.exception())

    def _run_on_slurm(self, slurm: Slurm, tasks: list[Any]) -> None:
        queued = {}
        for task in tasks:
            job = _job_of(task)
            request = request_for(job, self._engine)
            queued[slurm.submit(job.name, partial(_run_task, task), request)] = task
        while queued:
            time.sleep(self._engine.number("poll_seconds") / 2)
            slurm.refresh()
            for job_id in list(filter(slurm.final_state, queued)):
                task = queued.pop(job_id)
                done = slurm.final_state(job_id) == COMPLETED and shows_in_time(task.result)
                self._report(task, None if done else slurm.failure(job_id))

    def _report(self, task: Any, error: BaseException | None) -> None:
        if error is None:
            self._watcher(_job_of(task), "end")
        else:
            self._watcher.fail(_job_of(task), error)


def _submit(workflow: Any, run_group: Callable[[list[Any]], None]) -> None:
    """Run a Pydra workflow, and call `run_group` on each group of tasks that can start.

    Pydra needs an event loop to itself, and in a notebook this thread already runs one. So Pydra
    gets a thread of its own. The tasks are still started and awaited here, where Ctrl-C arrives.
    """
    groups, succeeded, folder = SimpleQueue[list[Any] | None](), SimpleQueue[bool](), Path.cwd()

    def schedule() -> None:
        try:
            with pydra.Submitter(_RelayWorker, groups=groups, succeeded=succeeded) as submitter:
                submitter(workflow)
        finally:
            groups.put(None)

    with ThreadPoolExecutor(1, "pydra") as thread:
        try:
            scheduling = thread.submit(schedule)
            while (tasks := groups.get()) is not None:
                os.chdir(folder)  # Pydra has moved the whole process into its cache.
                run_group(tasks)
                succeeded.put(True)
        finally:
            succeeded.put(False)
    scheduling.result()


class _RelayWorker(Worker):
    """A Pydra worker that passes the tasks to another thread, and waits for its answer."""

    plugin_name = "dwiatlas"

    def __init__(self, groups: SimpleQueue[list[Any] | None], succeeded: SimpleQueue[bool]) -> None:
        super().__init__()
        self._groups, self._succeeded = groups, succeeded

    def run_el(self, task: Any, **_: Any) -> Any:
        """Return the task as it is. Pydra collects these for `fetch_finished`."""
        return task

    async def fetch_finished(self, tasks: set[Any]) -> set[Any]:
        """Have all the tasks run, and return those that are still pending: none."""
        self._groups.put(sorted(tasks, key=lambda task: task.name))
        if not self._succeeded.get():
            raise DwiatlasError("the run was stopped")
        return set()


@dataclass(frozen=True)
class _JobInput:
    """A job as a task's input. Pydra does not copy it, and hashes only its name."""

    node: JobNode

    def __deepcopy__(self, _memo: object) -> Self:
        return self

    def __bytes_repr__(self, _cache: object) -> Iterator[bytes]:
        yield self.node.name.encode()


def _as_pydra_workflow(graph: Any, cache: Path) -> Any:
    """Return a workflow with a task for each job. Its connections only set the order."""
    workflow = pydra.Workflow("study", input_spec=["start"], start=True, cache_dir=cache)
    tasks: dict[JobNode, Any] = {}
    for job in networkx.topological_sort(graph):
        sources = [tasks[source] for source in graph.predecessors(job)]
        earlier = {f"after{n}": source.lzout.done for n, source in enumerate(sources)}
        fields = [(key, Any, {"help_string": key}) for key in ("job", *earlier)]
        tasks[job] = FunctionTask(
            _run_job,
            name=f"job_{len(tasks):06d}",
            input_spec=SpecInfo(name="Inputs", fields=fields, bases=(BaseSpec,)),
            output_spec=SpecInfo(name="Outputs", fields=[("done", bool)], bases=(BaseSpec,)),
            job=_JobInput(job),
            **earlier,
        )
        workflow.add(tasks[job])
    workflow.set_output([("done", tasks[job].lzout.done)])
    return workflow


def _run_job(job: _JobInput, **_earlier: bool) -> bool:
    job.node.run()
    return True


def _job_of(task: Any) -> JobNode:
    return task.inputs.job.node


def _run_task(task: Any) -> None:
    with variable_set(_HASH_CACHE, task.cache_dir / "hashes"):
        task._run()
