"""Turning the failures of a run into one message."""

import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from traceback import format_exception
from typing import Any

from dwiatlas.engines.job import FAILURES, JobNode
from dwiatlas.errors import DwiatlasError, InputError, first_lines, lacks_memory, out_of_memory

_FULL = re.compile("No space left on device|quota exceeded")
_LEAST_FREE_BYTES = 2**16


def explained(failed: Sequence[Any], error: Exception, work_dir: Path) -> DwiatlasError | None:
    """Make one error that names the causes of the `failed` nodes.

    It is an `InputError` if bad input is the only cause, and None if no node is the cause.
    """
    causes = dict(cause for node in failed for cause in _causes(node, error))
    if _FULL.search(f"{error} {causes}") or shutil.disk_usage(work_dir).free < _LEAST_FREE_BYTES:
        return full_disk(work_dir)
    if starved := sorted(filter(lacks_memory, causes)):
        return out_of_memory(starved[0].rstrip(": "))
    if lacks_memory(error):
        return out_of_memory()
    if not causes:
        return None
    lines = first_lines(sorted(causes))
    if all(causes.values()):
        return InputError(lines)
    traces = [Path(node.output_dir()).parent / FAILURES for node in failed] + [work_dir / "crashes"]
    details = [f"Details are in {folder}." for folder in traces if folder.is_dir()][:1]
    return DwiatlasError("\n  ".join([lines, *details]))


def full_disk(folder: Path) -> DwiatlasError:
    """Make the error for a disk that filled up while `folder` was written."""
    return DwiatlasError(
        f"{folder}: the disk is full, or the quota is used up; make room, and the same command "
        "resumes"
    )


def _causes(node: Any, error: Exception) -> Iterator[tuple[str, bool]]:
    """Yield each cause of a node's failure, and whether it is bad input."""
    if isinstance(node, JobNode) and (recorded := node.failures()):
        yield from ((failure.cause, failure.trace is None) for failure in recorded)
        return
    if isinstance(error, DwiatlasError) and not getattr(node, "_traceback", None):
        yield str(error), isinstance(error, InputError)  # It was raised in this process.
        return
    # Otherwise only a traceback's text comes back from the node.
    text = "".join(getattr(node, "_traceback", None) or format_exception(error))
    found = re.findall(r"^\s*([\w.]+(?:Error|Exception|Pool)): (.*)$", text, re.MULTILINE)
    found = [cause for cause in found if not cause[0].endswith("NodeExecutionError")]
    ours = [cause for cause in found if cause[0].startswith("dwiatlas.")]
    kind, message = (ours or found or [("Error", text.strip())])[0]
    if ours:
        yield message, kind.endswith(InputError.__name__)
    elif kind.endswith("BrokenProcessPool"):
        yield "a worker was killed, perhaps for lack of memory; try fewer --nprocs", False
    else:
        yield f"{node.name} failed: {kind}: {message}", False
