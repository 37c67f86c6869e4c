"""Joining the scans of an `add` with those that its folder already holds."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dwiatlas.atlas.kept import KeptScans, Summary
from dwiatlas.atlas.publish import STAGING
from dwiatlas.io import compact
from dwiatlas.io.records import ScanRecord
from dwiatlas.report.verdicts import LeftOut
from dwiatlas.stages.step import Outputs, staged_files, step


@step("files", "scores", "weights", "retried", "unmatched", "left_out", "checksums")
def join_kept(
    folder: Path,
    kept: KeptScans,
    scores: Sequence[str],
    weights: Mapping[str, float],
    retried: Sequence[str],
    unmatched: Sequence[str],
    left_out: Sequence[LeftOut],
    checksums: Mapping[str, Any],
) -> Outputs:
    """Store each new scan's summary, and give the inputs of `write_report` for all scans.

    They are the same as if all had been added at once.
    """
    new = {}
    for file in scores:
        name = (record := compact.load_record(file, ScanRecord)).name
        new[name] = Summary(record, name in retried, name in unmatched, checksums[name])
        new[name].write(folder / STAGING)
    every = dict(sorted((kept.summaries() | new).items()))
    causes = {name: LeftOut(name, cause) for name, cause in kept.left_out.items()}
    causes |= {each.scan: each for each in left_out}
    return {
        "files": staged_files(folder),
        "scores": [compact.save_arrays(folder / n, {}, own.record) for n, own in every.items()],
        "weights": {name: weights.get(name, 0.0) for name in every},
        "retried": [name for name, own in every.items() if own.retried],
        "unmatched": [name for name, own in every.items() if own.unmatched],
        "left_out": [causes[name] for name in sorted(causes.keys() - every.keys())],
        "checksums": {name: own.checksums for name, own in every.items()} | dict(checksums),
    }
