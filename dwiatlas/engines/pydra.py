"""A graph of jobs, translated for Pydra 0.25. No other module imports Pydra."""

import asyncio
import os
import shutil
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import networkx
import pydra
from nipype.pipeline.plugins.base import PluginBase
from pydra.engine.specs import BaseSpec, SpecInfo
from pydra.engine.task import FunctionTask
from pydra.engine.workers import ConcurrentFuturesWorker, SlurmWorker

from dwiatlas.engines.batch import BatchNode
from dwiatlas.engines.local import Watcher, hidden_main, stop_workers, worker_pool
from dwiatlas.engines.options import Engine
from dwiatlas.engines.shared_disk import shows_in_time
from dwiatlas.engines.slurm import COMPLETED, Slurm
from dwiatlas.errors import DwiatlasError


@dataclass(frozen=True)
class _Job:
    """A job as a task's input, which Pydra neither copies nor hashes by more than its name."""

    node: BatchNode

    def __deepcopy__(self, _memo: object) -> Self:
        return self

    def __bytes_repr__(self, _cache: object) -> Iterator[bytes]:
        yield self.node.name.encode()


def _run_job(job: _Job, **_earlier: bool) -> bool:
    job.node.run()
    return True


def _unless_interrupted(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Ctrl-C inside a coroutine reaches the caller, and asyncio would print it as well."""
    if not isinstance(context.get("exception"), KeyboardInterrupt):
        loop.default_exception_handler(context)


class PydraPlugin(PluginBase):
    """Takes the jobs from Nipype and runs them as Pydra's tasks: locally, or with `slurm`.

    What is done is known to the stages' own cache, which both engines share. Pydra's is emptied
    before each run: it trusts a failure, a dead run's lock, and a result whose files are gone.
    """

    def __init__(self, watcher: Watcher, engine: Engine, slurm: Slurm | None) -> None:
        super().__init__({})
        self.watcher, self.engine, self.slurm = watcher, engine, slurm
        self.jobs: dict[str, BatchNode] = {}

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        """Run the flat graph of jobs."""
        self.jobs = {_task_name(job): job for job in networkx.topological_sort(graph)}
        home = Path(next(iter(graph)).output_dir()).parent
        os.environ.setdefault("PYDRA_HASH_CACHE", str(home / "hashes"))
        worker, folder = _QueueWorker if self.slurm else _LocalWorker, Path.cwd()
        with self.slurm.session() if self.slurm else nullcontext():
            shutil.rmtree(home / "pydra", ignore_errors=True)
            workflow = self._translated(graph, home / "pydra")
            try:
                with pydra.Submitter(worker, owner=self) as submitter:
                    submitter.loop.set_exception_handler(_unless_interrupted)
                    submitter(workflow)
            finally:
                os.chdir(folder)

    def _translated(self, graph: Any, cache: Path) -> Any:
        cache.mkdir(parents=True)
        workflow = pydra.Workflow("study", input_spec=["start"], start=True, cache_dir=cache)
        for name, job in self.jobs.items():
            sources = sorted(map(_task_name, graph.predecessors(job)))
            earlier = {f"after{n}": getattr(workflow, s).lzout.done for n, s in enumerate(sources)}
            fields = [(key, Any, {"help_string": key}) for key in ("job", *earlier)]
            task = FunctionTask(
                _run_job,
                name=name,
                input_spec=SpecInfo(name="Inputs", fields=fields, bases=(BaseSpec,)),
                output_spec=SpecInfo(name="Outputs", fields=[("done", bool)], bases=(BaseSpec,)),
                job=_Job(job),
                **earlier,
            )
            workflow.add(task)
        workflow.set_output([("done", task.lzout.done)])
        return workflow

    async def watch(self, task: Any, attempt: Any) -> None:
        """Have a worker `attempt` the task, unless its job is done, and report how it ended."""
        job = self.jobs[task.name]
        try:
            if job.is_cached()[0]:
                task._run()  # Only to leave the result that Pydra's next tasks wait for.
            else:
                await attempt(task)
        except Exception as error:
            self.watcher.fail(job, error)
        else:
            self.watcher(job, "end")

    async def finish(self, attempts: set[Any]) -> set[Any]:
        """Ends the run at a failure: Pydra can loop for ever over the tasks that follow one."""
        await asyncio.gather(*attempts)
        if self.watcher.failed:
            raise DwiatlasError("a task failed")
        return set()


class _LocalWorker(ConcurrentFuturesWorker):
    """Pydra's waits for ever for a killed process, and knows nothing of memory."""

    def __init__(self, owner: PydraPlugin) -> None:
        fitting = owner.engine.mem_gb // max(job.mem_gb for job in owner.jobs.values())
        super().__init__(int(max(1, min(owner.engine.cores, fitting))))
        self.owner, self.pool, self.fetch_finished = owner, worker_pool(self.n_procs), owner.finish

    async def exec_as_coro(self, runnable: Any, **_: Any) -> None:
        await self.owner.watch(runnable, self._attempt)

    async def _attempt(self, task: Any) -> None:
        with hidden_main():
            future = self.loop.run_in_executor(self.pool, task._run)
        await future

    def close(self) -> None:
        stop_workers(self.pool)


class _QueueWorker(SlurmWorker):
    """Pydra's gives all jobs one size, needs `sacct`, and requeues a timed-out job for ever."""

    def __init__(self, owner: PydraPlugin) -> None:
        super().__init__(poll_delay=owner.engine.number("poll_seconds") / 2)
        self.owner, self.fetch_finished = owner, owner.finish

    def run_el(self, runnable: Any, **_: Any) -> Any:
        return self.owner.watch(runnable, self._attempt)

    async def _attempt(self, task: Any) -> None:
        slurm, job = self.owner.slurm, self.owner.jobs[task.name]
        assert slurm
        job_id = slurm.submit(job.name, task._run, self.owner.engine.request(job))
        while (state := slurm.ending(job_id)) is None:
            await asyncio.sleep(self.poll_delay)
        if state != COMPLETED or not shows_in_time(lambda: task.result() is not None):
            raise slurm.failure(job_id)


def _task_name(job: BatchNode) -> str:
    return "job_" + job.name.replace("-", "_")
