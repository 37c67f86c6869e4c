"""Running a graph in a work folder, and turning its failures into one message."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from nipype.pipeline.engine import Workflow

from dwiatlas.engines.local import InProcessPlugin, Progress, Watcher, WorkersPlugin
from dwiatlas.errors import DwiatlasError, InputError

_POLL_SECONDS = 0.03


@contextmanager
def locked(work_dir: Path) -> Iterator[None]:
    """Two runs in one work folder would corrupt each other."""
    work_dir.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(work_dir / "lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"{work_dir}: another dwiatlas run is using this work folder") from None
    with lock:
        yield


def run_graph(
    workflow: Workflow,
    last: str,
    work_dir: Path,
    *,
    workers: int,
    mem_gb: float | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Run on `workers` processes, or with 0 in this one. Returns the node `last`'s outputs."""
    workflow.base_dir = str(work_dir)
    workflow.config["execution"] |= {
        "poll_sleep_duration": _POLL_SECONDS,
        "crashdump_dir": str(work_dir / "crashes"),
        "crashfile_format": "txt",
        "create_report": False,
        "stop_on_first_crash": False,
    }
    watcher = Watcher(progress)
    with _logging_to(work_dir / "nipype.log"):
        plugin = WorkersPlugin(watcher, workers, mem_gb) if workers else InProcessPlugin(watcher)
        try:
            graph = workflow.run(plugin)
        except Exception as error:
            if not watcher.failed:
                raise
            raise _explained(watcher.failed, error, work_dir) from None
    return next(node for node in graph if node.name == last).result.outputs.get()


def _explained(failed: list[Any], error: Exception, work_dir: Path) -> DwiatlasError:
    """Only a traceback's text comes back from a node, so the cause is read from that."""
    bad_input, others = [], []
    for node in failed:
        text = "".join(getattr(node, "_traceback", None) or [f"{error.__cause__ or error}"])
        found = re.findall(r"^\s*([\w.]+(?:Error|Exception|Pool)): (.*)$", text, re.MULTILINE)
        causes = [cause for cause in found if not cause[0].endswith("NodeExecutionError")]
        ours = [cause for cause in causes if cause[0].startswith("dwiatlas.")]
        kind, message = (ours or causes or [("Error", text.strip())])[0]
        step = " ".join(
            [node.name, *(p.removeprefix("_scan_") for p in node.parameterization or [])]
        )
        if kind.endswith(InputError.__name__):
            bad_input.append(message)
        elif kind.endswith("BrokenProcessPool"):
            others.append("a worker was killed, perhaps for lack of memory; try fewer --nprocs")
        else:
            others.append(f"{step} failed: {kind}: {message}")
    lines = list(dict.fromkeys(bad_input + others))
    if not others:
        return InputError("\n  ".join(lines))
    return DwiatlasError("\n  ".join([*lines, f"Details are in {work_dir / 'crashes'}."]))


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    """Keep Nipype's messages off the terminal."""
    logger, handler = logging.getLogger("nipype"), logging.FileHandler(path, encoding="utf-8")
    handler.setLevel(logging.WARNING)
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [handler], False
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before
        handler.close()
