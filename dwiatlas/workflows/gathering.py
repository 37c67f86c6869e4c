"""Bookkeeping at the end of a study: gathering the scans' scores and files."""

from collections.abc import Mapping, Sequence
from typing import Any

from dwiatlas.nodes.missing import Failure, Missing, no_scan_left
from dwiatlas.nodes.results import Values
from dwiatlas.report.verdicts import LeftOut
from dwiatlas.stages.step import bookkeeping
from dwiatlas.workflows.cohort import Faulty, by_name

SCAN_LISTS = "forward_warps", "inverse_warps", "warped"
"""The outputs of an atlas that have a file for each scan."""

REPORTED = "scores", "weights", "retried", "unmatched", "left_out", "checksums"
"""The inputs of `write_report` that come from the scans."""


@bookkeeping(*REPORTED)
def gather_scores(
    excluded: Mapping[str, str],
    names: list,
    scores: list,
    weights: list,
    retried: list,
    checksums: list,
    unmatched: list | None = None,
    other_checksums: Mapping[str, str] = {},
) -> Values:
    """Gather the report's inputs. Every scan ends here, with its scores or with its failure."""
    results = dict(sorted(by_name(names, scores).items()))
    failed = {name: result.cause for name, result in results.items() if isinstance(result, Failure)}
    if not (scored := [name for name in results if name not in failed]):
        raise no_scan_left("every scan failed:", results.values())

    def of_scored(values: list) -> dict[str, Any]:
        value_of = by_name(names, values)
        return {name: value_of[name] for name in scored}

    total = sum(of_scored(weights).values()) or 1
    return {
        "scores": [results[name] for name in scored],
        "weights": {name: weight / total for name, weight in of_scored(weights).items()},
        "retried": [name for name, again in of_scored(retried).items() if again],
        "unmatched": [name for name, own in of_scored(unmatched).items() if own]
        if unmatched
        else [],
        "left_out": [
            result.left_out
            if isinstance(result := results.get(name), Faulty)
            else LeftOut(name, why)
            for name, why in sorted({**excluded, **failed}.items())
        ],
        "checksums": of_scored(checksums) | ({"other": other_checksums} if other_checksums else {}),
    }


@bookkeeping("files", *SCAN_LISTS)
def gather_files(
    order: Sequence[str],
    in_atlas: Sequence[str],
    names: list,
    subjects: list,
    files: list,
    subject_files: list | None = None,
    fixel_files: list | None = None,
    z_files: list | None = None,
    **named_files: list,
) -> Values:
    """Gather the files of the scans that are `in_atlas`, and list each kind in the `order` given.

    Any other scan has None in each list, so that no other scan's file takes its place.
    """
    in_atlas = sorted(set(in_atlas).intersection(order))  # An earlier `add` wrote the others'.
    kept, files_of, subject_of = set(in_atlas), by_name(names, files), by_name(names, subjects)
    gathered = [file for name in in_atlas for file in files_of[name]]
    kept_subjects = {subject_of[name] for name in kept}
    for name, written in by_name(names, subject_files).items() if subject_files else ():
        if subject_of[name] in kept_subjects and not isinstance(written, Missing):
            gathered += written
    for further in filter(None, (fixel_files, z_files)):
        for name, written in by_name(names, further).items():
            if name in kept and not isinstance(written, Missing):
                gathered += written
    outputs: Values = {"files": gathered}
    for kind, joined in named_files.items():
        file_of = by_name(names, joined)
        outputs[kind] = [file_of[name] if name in kept else None for name in order]
    return outputs


@bookkeeping("joined")
def concatenate(**lists: Sequence[str]) -> Values:
    """Put several steps' files, or their warnings, in one list, sorted by the inputs' names."""
    return {"joined": [item for _, items in sorted(lists.items()) for item in items]}
