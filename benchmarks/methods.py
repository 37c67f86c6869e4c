"""The four methods side by side, and Geng's experiments."""

import csv
import shutil
from pathlib import Path

import geng
import numpy as np
from dipy.data import get_fnames
from harness import (
    DWIATLAS,
    REAL_SCANS,
    arguments,
    built,
    compile_kernels,
    first_two,
    fresh,
    one,
    peer_fods,
    referee,
    run,
    show,
    simulated,
    timed,
)
from scipy.spatial.transform import Rotation

from dwiatlas.compute.threads import available_cores, thread_budget
from dwiatlas.fields.grid import Grid, moved
from dwiatlas.io.gradients import read_mrtrix
from dwiatlas.io.images import read_image, write_image
from dwiatlas.recon.spectrum import dsi_odfs
from dwiatlas.sphere.lattice import lattice_of

SCORES = ["error_mm", "angle_deg", "folded", "fibre_deg"]


def odfs_of(dwi: Path) -> Path:
    """DIPY's DSI ODFs of a series of ours."""
    (data, grid), table = read_image(dwi), read_mrtrix(dwi.with_name("warped.b"))
    lattice, brain = lattice_of(table), data[..., 0] > 0
    odfs = np.zeros((*grid.shape, 45), np.float32)
    odfs[brain] = dsi_odfs(data[brain] @ lattice.folding(table), lattice, 8)
    return write_image(dwi.with_name("odfs.nii"), odfs, grid)


def pair_figures(scratch: Path, cohort: Path, fixed: str, *options: object) -> dict[str, float]:
    scans = sorted(cohort.glob("sub-*/dwi/*.nii.gz"), key=lambda path: fixed in path.name)
    out = fresh(scratch / "pair")
    cost = timed(*DWIATLAS, "register", *scans, out, *options)
    image = odfs_of(out / "warped.nii.gz") if "dsi" in cohort.name else out / "warped.nii.gz"
    fibres = [] if "fbf" in options else ["--image", image]  # benchmarks/fbf.py fits and scores it.
    scores = referee("score.py", cohort, out / "warp.nii.gz", "--fixed", fixed, *fibres)
    return scores | vars(cost)


def pairs(scratch: Path) -> None:
    """Register one simulated pair with each method, from the raw DWI."""
    shell, dsi = first_two(scratch), simulated(scratch, "--subjects", 2, "--scheme", "dsi")
    for mode in ("tied", "free"):  # Compiles the kernels.
        short = "--preset", "fast", "--set", "dsi.iterations=1,1", "--set", f"dsi.mode={mode}"
        run(*DWIATLAS, "register", *dsi.glob("sub-*/dwi/*.gz"), fresh(scratch / "pair"), *short)
    runs = {name: (shell, "sub-02", "--method", name) for name in ("sh", "features", "fbf")}
    runs |= {
        "features-paper": (shell, "sub-02", "--preset", "features-paper"),
        "dsi": (dsi, "sub-02"),
        "dsi, free": (dsi, "sub-02", "--set", "dsi.mode=free"),
        "dsi-paper": (dsi, "sub-02", "--preset", "dsi-paper"),
    }
    figures = {name: pair_figures(scratch, *options) for name, options in runs.items()}
    columns = *SCORES, "seconds", "gigabytes"
    rows = ([name, *(own.get(key, "") for key in columns)] for name, own in figures.items())
    show("One simulated pair at 2.5 mm", ["", *columns], rows)


def real_figures(scratch: Path, name: str) -> dict[str, float]:
    """Of a method, or of the preset "affine"."""
    flag = "--preset" if name == "affine" else "--method"
    cost = built(REAL_SCANS, out := scratch / f"{name}-real", flag, name)
    with (out / "qc.tsv").open() as file:
        errors = [float(row["l2_error"]) for row in csv.DictReader(file, delimiter="\t")]
    scores = referee("agree.py", peer_fods(scratch, REAL_SCANS, order=4), out)
    return {"mean error map": float(np.mean(errors))} | scores | vars(cost)


def real_scans(scratch: Path) -> None:
    figures = {name: real_figures(scratch, name) for name in ("affine", "sh", "features", "fbf")}
    rows = ([name, *own.values()] for name, own in figures.items())
    show("Real cohort", ["", *figures["affine"]], rows)


def dsi_atlas(scratch: Path) -> None:
    cohort, out = simulated(scratch, "--subjects", 4, "--scheme", "dsi"), scratch / "dsi-simulated"
    cost = built(cohort, out)
    scores = referee("score.py", cohort, out, "--image", one(out, "tpl-*param-odf_dwimap.nii.gz"))
    show("Four DSI scans", [*scores, "seconds", "GB"], [[*scores.values(), *vars(cost).values()]])


def real_dsi(scratch: Path) -> None:
    """DIPY's packaged block of 6 x 10 x 10 voxels, against itself turned by 20 degrees."""
    out, turn = fresh(scratch / "small-101D"), np.eye(4)
    turn[:3, :3] = Rotation.from_rotvec([12, 0, 16], degrees=True).as_matrix()
    image, *gradients = map(Path, get_fnames(name="small_101D"))
    data, grid = read_image(image)
    scans = [out / "moving.nii", out / "fixed.nii"]
    for scan, pose in zip(scans, (turn, np.eye(4)), strict=True):
        write_image(scan, data, Grid(grid.shape, pose @ grid.affine))
        for file in gradients:
            shutil.copy(file, scan.with_suffix(file.suffix))
    run(*DWIATLAS, "register", *scans, out / "pair")
    misses = read_image(out / "pair/warp.nii.gz")[0] - moved(turn, grid.positions())
    show("DIPY's small_101D", ["miss, mm"], [[float(np.linalg.norm(misses, axis=-1).mean())]])


if __name__ == "__main__":
    parts = {
        "tensors": geng.three_tensors,
        "turn": geng.turn_of_25_degrees,
        "sines": geng.sine_deformations,
        "smoothings": geng.smoothings,
        "orders": geng.real_scans,
        "pairs": pairs,
        "real": real_scans,
        "dsi": dsi_atlas,
        "real-dsi": real_dsi,
    }
    folder, chosen = arguments(__doc__, list(parts))
    for method in ("features", "fbf") if {"pairs", "real"} & set(chosen) else ():
        compile_kernels(folder, method)
    with thread_budget(available_cores()):
        for part in chosen:
            parts[part](folder)
