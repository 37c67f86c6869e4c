"""A line in the log for each stage: how long it took, or that its result was cached."""

import logging
import re
from collections import Counter
from pathlib import Path

from dwiatlas.engines.job import JobNode
from dwiatlas.nodes.node import RUN_ID
from dwiatlas.nodes.results import load_result, receipt_of, result_file

_log = logging.getLogger("dwiatlas")


class StageLog:
    """Logs from the stages' result files, so it is the same whichever machine ran them."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        self._counts = Counter[str]()

    def add(self, job: JobNode) -> None:
        """Log the stages of a finished job, unless they are logged already."""
        if job.fullname in self._seen or not _log.isEnabledFor(logging.INFO):
            return
        self._seen.add(job.fullname)
        for folder in job.folders():
            if not (receipt := receipt_of(load_result(result_file(folder)))):
                continue  # It had nothing to do, as after convergence.
            ran = receipt.run_id == job.config["execution"][RUN_ID]
            self._counts["ran" if ran else "cached"] += 1
            outcome = f"{receipt.seconds:.1f} s" if ran else "cached"
            title = _title(folder.relative_to(job.base_dir))
            _log.info("%s: %s%s", title, outcome, ", failed" if receipt.failed else "")

    def summarise(self) -> None:
        """Log the totals."""
        _log.info("%d stages ran, and %d were cached", self._counts["ran"], self._counts["cached"])


def _title(folder: Path) -> str:
    """Turn `atlas_wf/prepare_wf/_scan_sub-01/mask` into "prepare mask sub-01"."""
    parts = folder.parts[1:]
    stage = [part.removesuffix("_wf") for part in parts if not part.startswith("_")]
    names = [re.sub(r"^_[a-z]+_(?=sub-)|^_", "", part) for part in parts if part.startswith("_")]
    return " ".join([*stage, *names])
