"""How time, memory and disk grow with a study, and how well `check` forecasts them."""

import json
import os
import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import (
    DWIATLAS,
    REAL_SCANS,
    Cost,
    arguments,
    built,
    compile_kernels,
    fresh,
    run,
    show,
    simulated,
    timed,
)
from isal import igzip
from scipy.ndimage import affine_transform

import dwiatlas
from dwiatlas.compute.threads import available_cores
from dwiatlas.configs.settings import Settings
from dwiatlas.fields.grid import Grid
from dwiatlas.io.gradients import gradient_files, write_dwi, write_fsl
from dwiatlas.io.images import read_image
from dwiatlas.io.publish import STAGING, publish
from dwiatlas.io.series import read_gradients
from dwiatlas.nodes.cached import recorded_digests
from dwiatlas.simulate.scans import shell_table, simulate_cohort
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.workflows import read_cohort

HCP_SHAPE = 145, 174, 145, 288
LARGE_STUDY, JOBS = 40_000, 200
# Before the first job, progress is reported as step 0 of 1.
TIMES_OF_PROGRESS = """
import os, sys, time, dwiatlas
def note(step, done, total):
    print(time.time(), flush=True)
    if total > 1:
        os._exit(0)
dwiatlas.build(*sys.argv[1:3], progress=note)
"""


def gigabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 2**30


def heads(scratch: Path, count: int) -> Path:
    """A table of the demo's kind of head, which is quick to simulate and to build."""
    folder, rows = scratch / "heads", ["subject,dwi"]
    if not (folder / "79.nii.gz").exists():
        for number, scan in enumerate(simulate_cohort(80, 4.0, shell_table({2000.0: 28}))):
            write_dwi(folder / f"{number}.nii.gz", scan.dwi.round(), scan.grid, scan.table)
    rows += [f"{number},{number % 80}.nii.gz" for number in range(count)]
    (folder / f"{count}.csv").write_text("\n".join(rows))
    return folder / f"{count}.csv"


def from_8_to_80(scratch: Path, rounds: int) -> Iterator[tuple[str, Cost, Cost]]:
    """With a fixed number of rounds, so that both sizes do the same work for each scan."""
    for average in ("median", "mean"):
        chosen = f"average={average}", f"rounds={rounds}", "tolerance=0"
        flags = [f"--set=template.{setting}" for setting in chosen]
        few, many = (built(heads(scratch, n), scratch / "growth", *flags) for n in (8, 80))
        yield average, few, many


def growth(scratch: Path) -> None:
    costs = from_8_to_80(scratch, 4)
    rows = ([name, a.seconds, b.seconds, b.seconds / a.seconds] for name, a, b in costs)
    show("Seconds", ["average", "8 scans", "80", "ratio"], rows)


def memory(scratch: Path) -> None:
    """One coarse round, so that what the cohort's steps hold is not hidden by a registration."""
    costs = from_8_to_80(scratch, 1)
    rows = ([name, a.gigabytes, b.gigabytes, b.gigabytes / a.gigabytes] for name, a, b in costs)
    show("GB", ["average", "8 scans", "80", "ratio"], rows)


def cores(scratch: Path) -> None:
    cohort = simulated(scratch, "--subjects", 4)
    one, two = (
        timed(*DWIATLAS, "build", cohort, fresh(scratch / "cores"), "--nprocs", n).seconds
        for n in (1, 2)
    )
    show("Four scans", ["one process, s", "two, s", "ratio"], [[one, two, one / two]])


def hcp_cohort(scratch: Path) -> Path:
    """Two simulated scans of three shells, blown up to the HCP's size, with fresh noise."""
    cohort, rng = scratch / "hcp", np.random.default_rng(0)
    for scan in read_cohort(simulated(scratch, "--subjects", 2, "--scheme", "multi")):
        if (path := cohort / f"{scan}/dwi/{scan}_dwi.nii.gz").exists():
            continue
        (data, coarse), table = read_image(scan.image), read_gradients(scan)
        # The head is 8% larger, for as many voxels of brain as the HCP's have.
        to_coarse = np.diag([0.465, 0.465, 0.465, 1])
        to_coarse[:3, 3] = (np.array(coarse.shape) - 0.465 * np.array(HCP_SHAPE[:3])) / 2
        grid = Grid(HCP_SHAPE[:3], coarse.affine @ np.diag([0.5, 0.5, 0.5, 1]))
        volumes, noise = np.arange(HCP_SHAPE[3]) % data.shape[3], 0.02 * data.max()
        series = np.empty(HCP_SHAPE, np.int16, order="F")
        for source in range(data.shape[3]):
            fine = affine_transform(data[..., source], to_coarse, 0, grid.shape, order=1)
            for volume in np.flatnonzero(volumes == source):
                series[..., volume] = abs(fine + noise * rng.standard_normal(grid.shape, "f4"))
        path.parent.mkdir(parents=True)
        path.write_bytes(igzip.compress(nib.Nifti1Image(series, grid.affine).to_bytes(), 1))
        table = GradientTable(table.directions[volumes], table.bvals[volumes])
        write_fsl(*gradient_files(path.with_name(f"{scan}_dwi"))[:2], table, grid)
    return cohort


def hcp(scratch: Path) -> dict[str, Cost]:
    cohort = hcp_cohort(scratch)
    costs = {
        "check": timed(*DWIATLAS, "check", cohort, "--nprocs", 1),
        "build": built(cohort, scratch / "sh-hcp"),
    }
    rows = ([name, cost.seconds, cost.gigabytes] for name, cost in costs.items())
    show(f"Two series of {HCP_SHAPE}", ["", "seconds", "GB"], rows)
    return costs


def tiny_heads(scratch: Path, count: int) -> Path:
    """So coarse that what is left is the bookkeeping, which does not depend on the voxels."""
    folder = scratch / "tiny"
    for number, scan in enumerate(simulate_cohort(10, 10.0, shell_table({2000.0: 16}))):
        write_dwi(folder / f"{number}.nii.gz", scan.dwi.round(), scan.grid, scan.table)
    rows = ["subject,dwi", *(f"{number},{number % 10}.nii.gz" for number in range(count))]
    (folder / f"{count}.csv").write_text("\n".join(rows))
    return folder / f"{count}.csv"


def seconds_alone(scratch: Path, count: int) -> Counter[str]:
    """By step: the time in which only one job could run."""
    table, spent, last = tiny_heads(scratch, count), Counter[str](), time.perf_counter()

    def note(step: str, _done: int, _total: int) -> None:
        nonlocal last
        if step.endswith("cohort") or not spent.keys() - {"start"}:
            spent[step if step.endswith("cohort") else "start"] += time.perf_counter() - last
        last = time.perf_counter()

    short = {"affine.rounds": 1, "affine.search": False, "template.rounds": 1, "recon.order": 4}
    dwiatlas.build(table, fresh(scratch / "alone"), settings=short, progress=note)
    return spent + Counter(publishing=time.perf_counter() - last)


def seconds_to_publish(work: Path, scratch: Path) -> float:
    """To copy and check the scans' files of a finished build, until they are on the disk."""
    files = [str(path) for path in work.rglob(f"{STAGING}/sub-*/**/*.*")]
    target = fresh(scratch / "copied")
    os.sync()
    start = time.perf_counter()
    publish(files, target, "build", recorded_digests(files))
    os.sync()
    return time.perf_counter() - start


def alone(scratch: Path) -> float:
    """The hours that `LARGE_STUDY` scans like the four simulated ones would take on `JOBS` jobs."""
    few, many = (seconds_alone(scratch, count) for count in (100, 1000))
    rows = [[step, float(few[step]), float(many[step])] for step in many | few]
    show(
        "Seconds alone", ["step", "100 scans", "1,000"], [*rows, ["all", few.total(), many.total()]]
    )
    # One round of each kind was run, and a study runs at most so many.
    repeats = {"affine": Settings().affine.rounds, "round": Settings().template.rounds}
    growth = sum((many[step] - few[step]) * repeats.get(step.split()[0], 1) for step in many) / 900
    four = built(simulated(scratch, "--subjects", 4), out := scratch / "sh-simulated")
    per_scan = {
        "in jobs": four.seconds * available_cores() / 4 / JOBS,
        "bookkeeping, alone": growth,
        "copying the atlas, alone": seconds_to_publish(Path(f"{out}.work"), scratch) / 4,
    }
    hours = {part: seconds * LARGE_STUDY / 3600 for part, seconds in per_scan.items()}
    show(f"{LARGE_STUDY:,} scans on {JOBS} jobs, worked out", ["", "hours"], hours.items())
    return sum(hours.values())


def distinct_rows(scratch: Path, count: int) -> Path:
    """A table in which every scan has a header and gradient files of its own, as in a real one."""
    table = scratch / f"rows/{count}.csv"
    if not table.exists():
        scan = next(simulate_cohort(1, 20.0, shell_table({2000.0: 64})))
        for number in range(count):
            grid = scan.grid.window(np.array([number / count, 0, 0]), np.array(scan.grid.shape))
            write_dwi(table.parent / f"{number}/dwi.nii.gz", scan.dwi.round(), grid, scan.table)
        table.write_text("\n".join(["subject,dwi", *(f"{n},{n}/dwi.nii.gz" for n in range(count))]))
    return table


def first_job(scratch: Path) -> dict[str, float]:
    """From the start of Python to the first job of a long table."""
    script = sys.executable, "-c", TIMES_OF_PROGRESS, distinct_rows(scratch, 20_000)
    start = time.time()
    times = [float(line) - start for line in run(*script, fresh(scratch / "first-job")).split()]
    seconds = {
        "to the first word": times[0],
        "longest silence": float(np.diff([0, *times]).max()),
        "to the first job": times[-1],
    }
    show("20,000 rows, in seconds", list(seconds), [list(seconds.values())])
    return seconds


def forecasts(scratch: Path) -> None:
    """It takes the builds of the other benchmarks, if they are there."""
    rows = []
    four = simulated(scratch, "--subjects", 4)
    for name, cohort, method in (
        ("simulated", four, "sh"),
        ("simulated", four, "fbf"),
        ("simulated", simulated(scratch, "--subjects", 4, "--scheme", "dsi"), "dsi"),
        ("real", REAL_SCANS, "sh"),
        ("real", REAL_SCANS, "features"),
        ("real", REAL_SCANS, "fbf"),
    ):
        told, out = dwiatlas.check(cohort, method=method), scratch / f"{method}-{name}"
        if not out.with_suffix(".json").exists():
            built(cohort, out, "--method", method)
        cost = Cost(**json.loads(out.with_suffix(".json").read_text()))
        found = cost.seconds, cost.gigabytes, gigabytes(Path(f"{out}.work")), gigabytes(out)
        expected = told.seconds, told.process_gb, told.work_gb, told.atlas_gb
        rows.append(
            [name, method, *(f"{a:.3g} / {b:.3g}" for a, b in zip(expected, found, strict=True))]
        )
    header = ["cohort", "method", "seconds", "GB a process", "GB of work", "GB of atlas"]
    show("Forecast / measured", header, rows)


if __name__ == "__main__":
    parts = {
        "growth": growth,
        "memory": memory,
        "cores": cores,
        "hcp": hcp,
        "alone": alone,
        "first-job": first_job,
        "forecasts": forecasts,
    }
    folder, chosen = arguments(__doc__, list(parts))
    compile_kernels(folder, "sh")
    for part in chosen:
        parts[part](folder)
