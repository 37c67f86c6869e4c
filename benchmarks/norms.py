"""Healthy scans and patients against a reference's norms: the figures in docs/sharing.md."""

import csv
from pathlib import Path

import numpy as np
from harness import DWIATLAS, arguments, compile_kernels, fresh, one, run, show, simulated, timed
from scipy import ndimage

import dwiatlas
from dwiatlas.atlas.names import z_path
from dwiatlas.fields.interpolation import sample
from dwiatlas.io.images import read_image

COHORT = "--subjects 80 --voxel 3.5 --thinning 0.3 --seed 52"
"""The findings' threshold and calibration were chosen on seed 1."""
CONTROLS, HEALTHY, PATIENTS = (
    [f"{n:02d}" for n in range(first, 81, step)] for first, step in ((1, 4), (3, 4), (2, 8))
)
THINNED = 4, 5, 6
"""The labels of the referee's regions that lose fibres."""
OF_FIBRES = {("fd", "-1"), ("fdc", "-1"), ("fa", "-1"), ("wm_fraction", "-1")}


def compared(cohort: Path, scratch: Path) -> Path:
    """Build the controls' reference, and compare the others with it."""
    atlas, reference, out = (fresh(scratch / name) for name in ("controls", "norms", "compared"))
    run(*DWIATLAS, "build", cohort, atlas, "--fixels", "--participant-label", *CONTROLS)
    run(*DWIATLAS, "reference", atlas, reference)
    run(*DWIATLAS, "compare", reference, cohort, out, "--participant-label", *HEALTHY, *PATIENTS)
    return out


def show_tails(out: Path) -> None:
    atlas = dwiatlas.Atlas(out)
    white, rows = read_image(atlas.maps["fa"])[0] > 0.25, []
    scans = [atlas.scan(f"sub-{label}") for label in HEALTHY]
    for name in (*scans[0].maps, *scans[0].fixels):
        paths = [z_path((scan.maps | scan.fixels)[name]) for scan in scans]
        z = np.array(
            [read_image(path)[0][white if name in scans[0].maps else ...] for path in paths]
        )
        rows.append([name, 100 * np.mean(np.abs(z[np.isfinite(z)]) > 1.96)])
    show("Healthy white matter beyond |z| = 1.96", ["measure", "percent"], rows)


def show_findings(cohort: Path, out: Path) -> None:
    """A bundle is found if a finding of fewer fibres has its peak in it, or a voxel from it."""
    with (out / "findings.tsv").open() as file:
        findings = list(csv.DictReader(file, delimiter="\t"))
    regions, regions_grid = read_image(cohort / "sourcedata/truth/regions.nii")
    near = np.stack([ndimage.binary_dilation(regions == label) for label in THINNED], -1)
    found = []
    for scan in (dwiatlas.Atlas(out).scan(f"sub-{label}") for label in PATIENTS):
        own = [f for f in findings if f["scan"] == scan.name]
        peaks = [[f[axis] for axis in "xyz"] for f in own if (f["measure"], f["sign"]) in OF_FIBRES]
        points = np.array(peaks, "f4").reshape(-1, 3)
        for warp in (scan.forward_warp, one(cohort / "sourcedata/truth", f"{scan}_*map*")):
            points = sample(*read_image(warp), points)
        found += list((sample(near.astype("f4"), regions_grid, points) > 0.5).any(axis=0))
    alarmed = {f["scan"] for f in findings} & {f"sub-{label}" for label in HEALTHY}
    rows = [["healthy scans with any finding", len(alarmed), len(HEALTHY)]]
    show("Findings", ["", "count", "of"], [*rows, ["thinned bundles", sum(found), len(found)]])


def show_times(cohort: Path, scratch: Path) -> None:
    rows = []
    for labels in (PATIENTS[:1], PATIENTS):
        flags = cohort, scratch / "timed", "--participant-label", *labels
        seconds = {"add": [], "compare": []}
        for command in [*seconds] * 2:
            fresh(scratch / "timed")
            seconds[command].append(timed(*DWIATLAS, command, scratch / "norms", *flags).seconds)
        add, compare = map(min, seconds.values())
        rows.append([len(labels), add, compare, compare / add])
    show("Time", ["scans", "add, s", "compare, s", "ratio"], rows)


if __name__ == "__main__":
    folder, parts = arguments(__doc__, ["findings", "time"])
    scans = simulated(folder, *COHORT.split())
    if "findings" in parts:
        result = compared(scans, folder)
        show_tails(result)
        show_findings(scans, result)
    if "time" in parts:
        compile_kernels(folder, "sh")
        show_times(scans, folder)
