"""How much of a change of volume is found, and at what price, on seeds that were not tuned on."""

import shutil
import sys
from collections import defaultdict
from pathlib import Path
from statistics import fmean

import nibabel as nib
import numpy as np
import scalar
from harness import (
    DWIATLAS,
    KEEP_ALL,
    REAL_SCANS,
    SHARED,
    arguments,
    fresh,
    one,
    peer_fods,
    referee,
    registered,
    run,
    show,
    simulated,
)

Rows = list[tuple[str, str, float]]
"""The work, the referee's name of a figure, and its value."""

PLANTED_SCANS, TARGET = ("sub-01", "sub-03", "sub-04"), "sub-02"
POSES = "straight", "tilted"
CUBE_MM = 20  # The regions whose volumes should repeat.
VISITS = "--subjects", 2, "--sessions", 2, "--atrophy", 0.15, "--thinning", 0.3, "--seed", 11
VENTRICLES = "--subjects", 4, "--ventricles", 5, "--lesions", 1, "--seed", 12


def _rows(work: str, figures: dict[str, float], *names: str) -> Rows:
    return [(work, name, figures[name]) for name in names]


def _atlas(cohort: Path, out: Path, *flags: str) -> Path:
    run(*DWIATLAS, "build", cohort, fresh(out), KEEP_ALL, *flags)
    return out


def planted(scratch: Path) -> Rows:
    peer, chosen = peer_fods(scratch, REAL_SCANS, 4), fresh(scratch / "to-plant")
    for kind in ("fod", "mask"):
        (chosen / kind).mkdir(parents=True)
        for scan in PLANTED_SCANS:
            shutil.copy(peer / kind / f"{scan}.nii", chosen / kind)
    folder, warps = fresh(scratch / "planted"), fresh(scratch / "planted-warps")
    run(sys.executable, "-B", SHARED / "referee/plant.py", "make", chosen, folder, "--seed", 1)
    for state in ("plain", "shrunk"):
        for scan in PLANTED_SCANS:
            images = folder / state / f"fod/{scan}.nii", peer / f"fod/{TARGET}.nii"
            masks = folder / state / f"mask/{scan}.nii", peer / f"mask/{TARGET}.nii"
            registered(images, masks, warps / state / scan)
            (warps / state / scan / "warp.nii.gz").rename(warps / state / f"{scan}.nii.gz")
    folders = folder, warps / "plain", warps / "shrunk"
    figures = referee("plant.py", "score", *folders, "--pattern", "{scan}.nii.gz")
    return _rows("A loss planted in real scans", figures, "recovered", "spill")


def real(scratch: Path) -> Rows:
    atlas = _atlas(REAL_SCANS, scratch / "real")
    figures = referee("agree.py", peer_fods(scratch, REAL_SCANS, 4), atlas)
    names = "fod_agreement", "worst_scan", "md_agreement", "distortion", "folded"
    return _rows("The real cohort", figures, *names)


def visits(scratch: Path, voxels: tuple[float, ...] = (2.5, 4)) -> Rows:
    rows = []
    for voxel in voxels:
        cohort = simulated(scratch, *VISITS, "--voxel", voxel)
        figures = referee("volumes.py", cohort, _atlas(cohort, scratch / "visits"))
        names = "atrophy_recovered", "noise", "false_atrophy"
        rows += _rows(f"Two visits at {voxel} mm", figures, *names)
    return rows


def ventricles(scratch: Path, voxels: tuple[float, ...] = (2.5, 4)) -> Rows:
    rows = []
    for voxel in voxels:
        cohort = simulated(scratch, *VENTRICLES, "--voxel", voxel)
        for mask in (cohort / "sourcedata/lesions").iterdir():
            shutil.copy(mask, cohort / mask.name.partition("_")[0] / "dwi")
        figures = referee("volumes.py", cohort, _atlas(cohort, scratch / "ventricles"))
        names = "bundle_slope", "ventricles_recovered", "lesion_volume", "lesion_error_mm"
        rows += _rows(f"Large ventricles and a masked lesion at {voxel} mm", figures, *names)
    return rows


def methods(scratch: Path) -> Rows:
    """The two visits at 2.5 mm, by the methods that are not the default."""
    rows = []
    for method, scheme in (("features", ()), ("fbf", ()), ("dsi", ("--scheme", "dsi"))):
        cohort = simulated(scratch, *VISITS, "--voxel", 2.5, *scheme)
        atlas = _atlas(cohort, scratch / "visits", "--method", method)
        figures = referee("volumes.py", cohort, atlas)
        rows += _rows(f"Two visits by {method}", figures, "atrophy_recovered", "noise")
    return rows


def rescan(scratch: Path) -> Rows:
    """One real head in two poses, added as two people to an atlas of four others."""
    others = "--participant-label", "01", "02", "03", "04"
    atlas, lines = _atlas(REAL_SCANS, scratch / "others", *others), ["subject,dwi,bvec,bval"]
    for pose in POSES:
        files = (
            one(REAL_SCANS, f"sub-05_ses-{pose}_dwi.{end}") for end in ("nii*", "bvec", "bval")
        )
        lines.append(",".join(map(str, [pose, *files])))
    (table := scratch / "rescan.csv").write_text("\n".join(lines))
    run(*DWIATLAS, "add", atlas, table, out := fresh(scratch / "rescan"), KEEP_ALL)
    logs, valid = (
        [nib.load(one(out, f"sub-{pose}_space-*{name}.nii.gz")) for pose in POSES]
        for name in ("param-logjacobian_dwimap", "desc-valid_mask")
    )
    both = np.all([image.get_fdata() > 0 for image in valid], axis=0)
    cubes = nib.affines.apply_affine(logs[0].affine, np.argwhere(both)) // CUBE_MM
    _, regions, sizes = np.unique(cubes, axis=0, return_inverse=True, return_counts=True)
    first, second = (np.bincount(regions, np.exp(image.get_fdata()[both])) for image in logs)
    changes = np.log(first / second)[sizes > sizes.max() / 2]
    return [("A real head scanned twice", "volume_rms", float(np.sqrt(np.mean(changes**2))))]


def healthy(scratch: Path) -> Rows:
    cohort = simulated(scratch, "--subjects", 8)
    figures = referee("score.py", cohort, _atlas(cohort, scratch / "healthy"))
    return _rows("The simulated atlas", figures, "error_mm", "angle_deg", "bias_mm", "folded")


def people(scratch: Path) -> Rows:
    """Means over the two pairs. `scalar.py` has each pair's own figures."""
    by_tool = defaultdict(list)
    for _, tool, *figures in scalar.pair_rows(scratch):
        by_tool[tool].append(dict(zip(scalar.HEADER[2:], figures, strict=True)))
    names = "cortex_dice", "deep_dice", "ventricle_dice", "distortion", "CPU seconds"
    return [
        (f"Real people's T1, by {tool}", name, fmean(pair[name] for pair in pairs))
        for tool, pairs in by_tool.items()
        for name in names
    ]


if __name__ == "__main__":
    every = planted, real, visits, ventricles, methods, rescan, healthy, people
    parts = {part.__name__: part for part in every}
    scratch, chosen = arguments(__doc__, list(parts))
    show("Patients", ["Work", "Figure", "Value"], (r for p in chosen for r in parts[p](scratch)))
