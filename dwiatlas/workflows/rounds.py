"""Bookkeeping between a template's rounds: who is aligned again, and when the rounds end."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dwiatlas.nodes.missing import SKIPPED, Failure, Missing
from dwiatlas.nodes.results import Values
from dwiatlas.stages.step import bookkeeping


@bookkeeping(tolerates_missing=True)
def latest(**candidates: Any) -> Values:
    """Give an output such as `warp` the last of `warp_0`, `warp_1`... that was not skipped."""
    chosen: Values = {}
    for field in sorted(candidates, key=lambda field: int(field.rpartition("_")[2])):
        output = field.rpartition("_")[0]
        if candidates[field] != SKIPPED or output not in chosen:
            chosen[output] = candidates[field]
    return chosen


@bookkeeping("template", "kept", "retried")
def if_suspect(name: str, suspects: Sequence[str], template: str, warp: str) -> Values:
    """Give a suspect the template to align to. If there is any, the others keep their warps."""
    return {
        "template": template if name in suspects else SKIPPED,
        "kept": warp if suspects else SKIPPED,
        "retried": name in suspects,
    }


@bookkeeping("change", "levels")
def convergence(
    changes: Sequence[float | Missing], tolerance: float, next_levels: Sequence[int]
) -> Values | Missing:
    """Average how far the warps moved. Below `tolerance`, the next round gets no levels to run."""
    if not (moved := [change for change in changes if not isinstance(change, Missing)]):
        return SKIPPED
    change = float(np.mean(moved))
    return {"change": change, "levels": SKIPPED if change < tolerance else list(next_levels)}


@bookkeeping("template", "rounds", "changes", tolerates_missing=True)
def history(**results: Any) -> Values | Missing:
    """List the rounds that ran, for the report, and give the last one's template.

    `template_0` is that of the affine rounds. `template_1`, `change_1` and so on follow.
    """
    if failure := next((value for value in results.values() if isinstance(value, Failure)), None):
        return failure
    ran = [n for n in range(len(results)) if results.get(f"template_{n}", SKIPPED) != SKIPPED]
    if not ran:
        return SKIPPED
    return {
        "template": results[f"template_{ran[-1]}"],
        "rounds": [
            (f"round {n}" if n else "the affine rounds", results[f"template_{n}"]) for n in ran
        ],
        "changes": [results[f"change_{n}"] for n in ran[1:]],
    }
