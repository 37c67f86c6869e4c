"""Run jobs on this machine, and report the progress of a run on any engine."""

import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from traceback import format_exception
from typing import Any

from nipype.pipeline.plugins import MultiProcPlugin

from dwiatlas.compute.allocator import reuse_freed_memory
from dwiatlas.engines.forking import worker_context
from dwiatlas.engines.job import JobNode
from dwiatlas.engines.stage_log import StageLog

Progress = Callable[[str, int, int], None]
"""A callback that takes the latest step's name, the number of steps done, and their total."""


class Watcher:
    """A Nipype status callback that reports progress, logs warnings and collects failures.

    Attributes
    ----------
    total, done
        The number of nodes in the graph, and of those that have finished.
    failed
        The nodes that have failed.
    stages
        Logs the time that each stage took.
    """

    def __init__(self, progress: Progress | None, total: int) -> None:
        self._progress = progress
        self.total, self.done = total, 0
        self.failed: list[Any] = []
        self.stages = StageLog()
        self._said: set[str] = set()

    def __call__(self, node: Any, status: str) -> None:
        """Take note of a node's new status: "start", "end" or "exception"."""
        if status == "end":
            self.done += 1
            self.stages.add(node)
        if status == "exception":
            self.failed.append(node)
        if self._progress:
            group = node.fullname.split(".")[1:-1][-1:]
            step = " ".join([*group, node.name.lstrip("0123456789_")]).replace("_wf", "")
            self._progress(step.replace("_", " "), self.done, self.total)
        if status == "end" and isinstance(node, JobNode):  # Last, since the verdicts end a run.
            self.warn(node.warnings())

    def warn(self, warnings: Iterable[str]) -> None:
        """Log each warning, unless this run has logged it already."""
        for warning in warnings:
            if warning not in self._said:
                self._said.add(warning)
                logging.getLogger("dwiatlas").warning(warning)

    def fail(self, node: Any, error: BaseException) -> None:
        """Record that a node failed. Its traceback is put on the node, as Nipype's plugins do."""
        node._traceback = format_exception(error)
        self(node, "exception")


class WorkersPlugin(MultiProcPlugin):
    """A MultiProc plugin that reports a killed worker. Nipype's own waits for it for ever."""

    pool: ProcessPoolExecutor

    def __init__(self, watcher: Watcher, nprocs: int, mem_gb: float) -> None:
        arguments = {"n_procs": nprocs, "memory_gb": mem_gb, "raise_insufficient": False}
        super().__init__(arguments | {"status_callback": watcher, "mp_context": "forkserver"})
        self.pool.shutdown()  # Nipype's pool has no workers yet, and cannot take our initialiser.
        self.pool = worker_pool(nprocs)

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        """Run the graph, and stop the workers however it ends."""
        # MultiProc collects garbage at every poll, which is slow unless the graph is frozen.
        frozen_by_caller = gc.get_freeze_count() > 0
        gc.freeze()
        try:
            super().run(graph, config, updatehash)
        finally:
            if not frozen_by_caller:
                gc.unfreeze()
            stop_workers(self.pool)

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        super()._send_procs_to_workers(updatehash, graph)
        # Sleep until a job ends. Frequent polls would use a core, and rare ones leave workers idle.
        running = [self._task_obj[task] for task, _ in self.pending_tasks]
        wait(running, timeout=5, return_when=FIRST_COMPLETED)

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        try:
            with hidden_main():
                return super()._submit_job(node, updatehash)
        except RuntimeError as error:  # The pool broke when another worker was killed.
            self._task_obj[self._taskid] = failed = Future[Any]()
            failed.set_exception(error)
            return self._taskid

    def _async_callback(self, _future: Future[Any]) -> None:
        """Do nothing, because `_get_result` reads the futures directly."""

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        future = self._task_obj[taskid]
        if not future.done():
            return None
        if error := future.exception():
            return {"result": None, "traceback": format_exception(error), "taskid": taskid}
        return future.result()


def worker_pool(size: int) -> ProcessPoolExecutor:
    """Return a pool of workers that start with dwiatlas imported, and end with this process."""
    return ProcessPoolExecutor(size, worker_context(), _start_worker)


def stop_workers(pool: ProcessPoolExecutor) -> None:
    """Kill the pool's workers. Waiting for their jobs after an interruption could take hours."""
    for process in list((pool._processes or {}).values()):
        process.kill()
    pool.shutdown(cancel_futures=True)


@contextmanager
def hidden_main() -> Iterator[None]:
    """Hide the caller's script, which new workers would run again if it has no main guard."""
    main, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _start_worker() -> None:
    reuse_freed_memory()
    gc.freeze()
    logging.getLogger("nipype").handlers = [logging.NullHandler()]
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """End this worker when its parent dies, or it would write on in an unlocked work folder."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
