"""How time, memory and disk grow with a study, and how well `check` forecasts them."""

import json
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
    show,
    simulated,
    timed,
)
from isal import igzip
from scipy.ndimage import affine_transform

import dwiatlas
from dwiatlas.fields.grid import Grid
from dwiatlas.io.gradients import gradient_files, write_dwi, write_fsl
from dwiatlas.io.images import read_image
from dwiatlas.prepare.series import read_gradients
from dwiatlas.simulate.scans import shell_table, simulate_cohort
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.workflows import read_cohort

HCP_SHAPE = 145, 174, 145, 288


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


def hcp(scratch: Path) -> None:
    cohort = hcp_cohort(scratch)
    costs = {
        "check": timed(*DWIATLAS, "check", cohort, "--nprocs", 1),
        "build": built(cohort, scratch / "sh-hcp"),
    }
    rows = ([name, cost.seconds, cost.gigabytes] for name, cost in costs.items())
    show(f"Two series of {HCP_SHAPE}", ["", "seconds", "GB"], rows)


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
        told = dwiatlas.check(cohort, method=method, keep_flagged=True)  # As `built` does.
        out = scratch / f"{method}-{name}"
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
        "forecasts": forecasts,
    }
    folder, chosen = arguments(__doc__, list(parts))
    compile_kernels(folder, "sh")
    for part in chosen:
        parts[part](folder)
