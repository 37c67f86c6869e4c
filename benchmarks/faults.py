"""What a spoilt scan does to an atlas, and whether quality control finds it."""

import csv
import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import DWIATLAS, SHARED, arguments, fresh, one, referee, run, show, simulated
from scipy import ndimage

sys.path.append(str(SHARED / "referee"))
import mishaps

FODS = "model-csd_param-wm_dwimap.nii.gz"


def mask_of_ones(scan: mishaps.Scan, _: np.random.Generator) -> None:
    scan.give_mask(np.ones_like(scan.brain))


def hole_in_mask(scan: mishaps.Scan, _: np.random.Generator) -> None:
    centre = np.add(ndimage.center_of_mass(scan.brain), [25 / abs(scan.affine[0, 0]), 0, 3])
    distances = np.linalg.norm(np.moveaxis(np.indices(scan.brain.shape), 0, -1) - centre, axis=-1)
    scan.give_mask(scan.brain & (distances * abs(scan.affine[0, 0]) > 18))


def hot_voxel(scan: mishaps.Scan, rng: np.random.Generator) -> None:
    scan.dwi = scan.dwi.astype(np.float32)
    scan.dwi[(*rng.choice(np.argwhere(ndimage.binary_erosion(scan.brain, iterations=4))), 9)] = 1e6


def blank_volumes(scan: mishaps.Scan, _: np.random.Generator) -> None:
    scan.dwi = scan.dwi.astype(np.float32)
    scan.dwi[..., 10], scan.dwi[..., 40] = 0, np.nan


def six_directions(scan: mishaps.Scan, _: np.random.Generator) -> None:
    """Keep one b=0 volume, and the directions nearest to the axes of an icosahedron."""
    axes = np.array([np.roll([0, sign, 1.618], turn) for sign in (1, -1) for turn in range(3)])
    kept = np.r_[0, np.abs(axes @ scan.bvecs).argmax(axis=1)]
    scan.dwi, scan.bvals, scan.bvecs = (
        part[..., kept] for part in (scan.dwi, scan.bvals, scan.bvecs)
    )


def cropped(scan: mishaps.Scan, rng: np.random.Generator) -> None:
    """The field of view misses up to a third of the brain's height below, and a sixth above."""
    slices = np.flatnonzero(scan.brain.any((0, 1)))
    first, last = slices[(rng.uniform([0.15, 0.83], [0.33, 1]) * len(slices)).astype(int)]
    scan.dwi = scan.dwi[:, :, first:last]
    scan.affine[:3, 3] += first * scan.affine[:3, 2]


REPAIRED = (
    mishaps.raised_b0, mishaps.loose_mask, mask_of_ones, mishaps.zero_filled, hole_in_mask,
    hot_voxel, blank_volumes, mishaps.joined_gains, mishaps.dropout, mishaps.scattered_nans,
)  # fmt: skip
FAULTS = {
    mishaps.moved: "motion", mishaps.turned_gradients: "rotation", mishaps.halved_b: "b_value",
    mishaps.mirrored_gradients: "axes", mishaps.wrong_spacing: "spacing", mishaps.in_metres: "size",
}  # fmt: skip
ROUGH = "--set", "template.rounds=3", "--set", "recon.order=4"

# Each cohort's options for the referee, and what is then done to every other scan of it.
SOUND = {
    "noisy": (("--snr", 9, "--bias", 0.2), None),
    "multi-shell": (("--scheme", "multi", "--sessions", 2, "--subjects", 4), None),
    "six directions": ((), six_directions),
    "cropped": ((), cropped),
    "atrophied": (("--atrophy", 0.4, "--thinning", 0.4, "--ventricles", 4), None),
    "lesioned, without masks": (("--lesions", 4), None),
}


def repairs(scratch: Path) -> None:
    """Each fault is in the last of three scans, and the atlas is set against the clean one."""
    cohort, rows = simulated(scratch, "--subjects", 3, "--voxel", 4), []
    for case in (None, *REPAIRED):
        name = case.__name__ if case else "clean"
        source, atlas = fresh(scratch / f"with-{name}") if case else cohort, fresh(scratch / name)
        if case:
            mishaps.spoil(case, cohort, source)
        run(*DWIATLAS, "build", source, atlas, "--set", "outputs.native=true")
        rows.append([name, referee("score.py", cohort, atlas)["error_mm"], *_figures(atlas)])
    for row in rows[::-1]:
        row[2:] = np.divide(row[2:], rows[0][2:]).tolist()
    header = ["", "error_mm", "first scan", "spoilt scan", "template's largest", "template's FA"]
    show("Over the clean atlas's: FOD amplitudes, and FA", header, rows)


def _figures(atlas: Path) -> list[float]:
    def amplitudes(name: str) -> np.ndarray:
        return np.asarray(nib.load(one(atlas, f"{name}_{FODS}")).dataobj[..., 0])

    fa, brain = (nib.load(one(atlas, f"tpl-*{n}*.gz")).get_fdata() for n in ("-fa_", "brain_mask"))
    scans = [
        np.median(v[v > 0.5 * np.quantile(v, 0.99)]) for v in map(amplitudes, ("sub-01", "sub-03"))
    ]
    return [*scans, amplitudes("tpl-group").max(), fa[brain > 0].mean()]


def sound(scratch: Path) -> None:
    """No limit was chosen on these seeds."""
    rows = []
    for seed, (name, (options, change)) in enumerate(SOUND.items(), 201):
        source, rng = fresh(scratch / "sound"), np.random.default_rng(seed)
        shutil.copytree(simulated(scratch, "--voxel", 4, "--seed", seed, *options), source)
        for mask in source.glob("sub-*/**/*lesion*"):
            mask.unlink()
        for image in sorted(source.glob("sub-*/**/*_dwi.nii.gz"))[::2] if change else ():
            change(scan := mishaps.Scan(source, image), rng)
            scan.write()
        qc = _qc(source, scratch / f"sound-{seed}")
        rows.append([name, len(qc), *(_having(qc, c) for c in ("left_out", "mended", "flags"))])
    show("Sound scans", ["cohort", "scans", "left out", "mended", "flagged"], rows)


def faulty(scratch: Path) -> None:
    """A quarter of the scans have a fault, each another one. No limit was chosen on these seeds."""
    rows = []
    for options in (("--seed", 101), ("--snr", 12, "--scheme", "multi", "--seed", 102)):
        source, planted = fresh(scratch / "planted"), {}
        shutil.copytree(simulated(scratch, "--voxel", 4, "--subjects", 24, *options), source)
        images = sorted(source.glob("sub-*/**/*_dwi.nii.gz"))[::4]
        for (case, flag), image in zip(FAULTS.items(), images, strict=True):
            case(scan := mishaps.Scan(source, image), np.random.default_rng(0))
            scan.write()
            planted[image.name.removesuffix("_dwi.nii.gz")] = flag
        qc = _qc(source, scratch / f"faulty-{options[-1]}")
        missed = [f"{s}: {flag}" for s, flag in planted.items() if flag not in qc[s]["left_out"]]
        others = {scan: row for scan, row in qc.items() if scan not in planted}
        name = " ".join(map(str, options))
        rows.append([name, len(planted), missed, len(others), _having(others, "flags")])
    show("Faulty scans", ["cohort", "planted", "missed", "sound", "flagged"], rows)


def _qc(source: Path, atlas: Path) -> dict[str, dict[str, str]]:
    run(*DWIATLAS, "build", source, fresh(atlas), *ROUGH)
    with (atlas / "qc.tsv").open() as file:
        return {row["scan"]: row for row in csv.DictReader(file, delimiter="\t")}


def _having(qc: dict[str, dict[str, str]], column: str) -> list[str]:
    return [f"{scan}: {row['flags']}" for scan, row in qc.items() if row[column] != "n/a"]


if __name__ == "__main__":
    parts = {"repairs": repairs, "sound": sound, "faulty": faulty}
    folder, chosen = arguments(__doc__, list(parts))
    for part in chosen:
        parts[part](folder)
