"""Accuracy and speed at the defaults, beside greedy and the last release, in one run."""

from collections import defaultdict
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from statistics import median

import patients
import scalar
from harness import (
    KEEP_ALL,
    arguments,
    built,
    checked_out,
    compile_kernels,
    first_two,
    peer_fods,
    referee,
    registered,
    show,
    simulated,
)
from patients import Rows

RELEASE = "30f2f89"  # It keeps every scan, and so has no flag for that.
TIMINGS = 3


def atlas(scratch: Path) -> Rows:
    cohort, out = simulated(scratch, "--subjects", 4), scratch / "four"
    figures = vars(built(cohort, out)) | referee("score.py", cohort, out)
    return [("Four simulated scans", name, figures[name]) for name in ("seconds", "error_mm")]


def pair(scratch: Path) -> Rows:
    cohort, out = first_two(scratch), scratch / "ours-pair"
    fods, masks = (
        sorted((peer_fods(scratch, cohort) / kind).iterdir()) for kind in ("fod", "mask")
    )
    figures = vars(registered(fods, masks, out))
    figures |= referee("score.py", cohort, out / "warp.nii.gz", "--fixed", "sub-02")
    return [("A pair of FODs", name, figures[name]) for name in ("seconds", "error_mm")]


def beside_release(scratch: Path, title: str, parts: list, repeats: int = 1) -> None:
    """Show each figure's median. The two versions take turns, since a machine's speed drifts."""
    found = defaultdict(lambda: ([], []))
    for turn in range(2 * repeats):
        with checked_out(scratch, RELEASE, KEEP_ALL) if turn % 2 else nullcontext():
            if turn < 2:
                compile_kernels(scratch, "sh")
            for work, name, value in (row for part in parts for row in part(scratch)):
                found[work, name][turn % 2].append(value)
    rows = ([*names, *map(median, values)] for names, values in found.items())
    show(title, ["Work", "Figure", "Now", RELEASE], rows)


def speed(scratch: Path) -> None:
    beside_release(scratch, "Speed", [atlas, pair], TIMINGS)


def volumes(scratch: Path) -> None:
    simulations = [partial(part, voxels=(2.5,)) for part in (patients.visits, patients.ventricles)]
    real = [patients.real, patients.planted, patients.rescan]
    beside_release(scratch, "Agreement and volume", real + simulations)


def scalars(scratch: Path) -> None:
    for title, header, rows_of in (scalar.PARTS[name] for name in ("fa", "mice")):
        show(title, header, rows_of(scratch))
    show("People", ["Work", "Figure", "Value"], patients.people(scratch))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, volumes, scalars)}
    folder, chosen = arguments(__doc__, list(parts))
    for part in chosen:
        parts[part](folder)
