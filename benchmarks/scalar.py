"""Scalar images of real people, scored by their anatomical labels: pairs, and a template.

greedy must be importable (`pip install picsl-greedy`). Its runs are reused.
"""

import json
import resource
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import DWIATLAS, SHARED, arguments, fresh, referee, run, show
from nibabel.processing import resample_to_output
from scipy import ndimage

PEOPLE = SHARED / "data/people"
PAIRS = (1001, 1000), (1128, 1003)
"""Moving and fixed. No setting was tuned on these four."""
MEASURES = "cortex_dice", "deep_dice", "ventricle_dice", "distortion", "folded"
HEADER = "pair", "tool", *MEASURES, "CPU seconds"
TEMPLATE_HEADER = "voxels, mm", *MEASURES, "worst_ventricles", "CPU seconds"
SAME_HEAD_HEADER = "setting", "error_mm"
TEMPLATE_MM = 2.0

# SyN takes 13 CPU minutes a pair, so these are the referee's own figures, from another run.
ANTS = {
    (1001, 1000): (0.593, 0.814, 0.758, 0.37, "n/a", 835.0),
    (1128, 1003): (0.555, 0.710, 0.508, 0.46, "n/a", 659.0),
}
# What CSF, grey matter and white matter are to look like.
CONTRASTS = {"b=0": (2.8, 1.3, 1.0), "grey-matter map": (0.0, 1.0, 0.05)}

Row = list[object]


def t1_of(person: int) -> Path:
    return PEOPLE / f"sub-{person}_T1w.nii.gz"


def cpu_seconds(*command: object) -> float:
    """Of a whole command, from the start of Python to the last file written."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    run("env", "OMP_NUM_THREADS=1", "OPENBLAS_NUM_THREADS=1", *command)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def scores(folder: Path, fixed: int) -> list[float]:
    """Of the folder's warp that is named after the moving person."""
    flags = "--pattern", "{scan}.nii.gz", "--fixed", f"sub-{fixed}"
    found = referee("overlap.py", PEOPLE, folder, *flags)
    return [found[name] for name in MEASURES]


def ours(out: Path, image: Path, moving: int, fixed: int, *flags: str) -> Row:
    command = *DWIATLAS, "register", image, t1_of(fixed), fresh(out), "--type", "scalar"
    seconds = cpu_seconds(*command, "--nprocs", 1, *flags)
    (out / f"sub-{moving}.nii.gz").symlink_to("warp.nii.gz")
    return [*scores(out, fixed), seconds]


def greedy(scratch: Path, moving: int, fixed: int) -> Row:
    """Its seconds are those that the referee's script prints, without Python's start."""
    out = scratch / f"greedy-{moving}-{fixed}"
    if not (record := out / "row.json").exists():
        files = t1_of(moving), t1_of(fixed), out / f"sub-{moving}.nii.gz"
        printed = run(sys.executable, "-B", SHARED / "referee/greedy.py", *files).split("\n")
        seconds = [line for line in printed if line.replace(".", "", 1).isdigit()][-1]
        record.write_text(json.dumps([*scores(out, fixed), float(seconds)]))
    return json.loads(record.read_text())


def disguised(scratch: Path, person: int, contrast: str) -> Path:
    """A T1 with the brightness of its tissues changed, at 2.5 mm, with a bias field and noise."""
    image = nib.load(t1_of(person))
    t1 = image.get_fdata()
    brain = ndimage.binary_fill_holes(t1 > 0)
    relative = t1 / np.quantile(t1[brain], 0.99)
    values = ndimage.gaussian_filter(
        np.interp(relative, (0.2, 0.55, 0.9), CONTRASTS[contrast]) * brain, 0.6
    )
    coarse, mask = (
        resample_to_output(nib.Nifti1Image(volume, image.affine), 2.5, order=1)
        for volume in (values, brain.astype(float))
    )
    bias = np.exp(np.linspace(-0.18, 0.18, coarse.shape[1]))[:, None]
    noise = np.random.default_rng(person).normal(0, 0.04, coarse.shape)
    values = np.abs(coarse.get_fdata() * bias + noise) * (mask.get_fdata() > 0.5)
    path = scratch / f"sub-{person}-as-{contrast[0]}.nii.gz"
    nib.Nifti1Image(values.astype(np.float32), coarse.affine).to_filename(path)
    return path


def compile_kernels(scratch: Path) -> None:
    image = disguised(scratch, 1002, "b=0")
    flags = "--type=scalar", "--set=scalar.iterations=1,1,1"
    run(*DWIATLAS, "register", image, image, fresh(scratch / "warm"), *flags)


def pair_rows(scratch: Path) -> list[Row]:
    """T1 to T1, beside the peers. The columns are `HEADER`."""
    compile_kernels(scratch)
    rows: list[Row] = []
    for moving, fixed in PAIRS:
        name, out = f"{moving} to {fixed}", scratch / f"scalar-{moving}-{fixed}"
        rows += [
            [name, "dwiatlas", *ours(out, t1_of(moving), moving, fixed)],
            [name, "greedy", *greedy(scratch, moving, fixed)],
            [name, "ANTs (recorded)", *ANTS[moving, fixed]],
        ]
    return rows


def contrast_rows(scratch: Path) -> list[Row]:
    """The same pairs, with the moving T1 made into another contrast. The columns are `HEADER`."""
    compile_kernels(scratch)
    rows: list[Row] = []
    for moving, fixed in PAIRS:
        for contrast in CONTRASTS:
            image = disguised(scratch, moving, contrast)
            found = ours(scratch / f"scalar-{moving}-{contrast[0]}", image, moving, fixed)
            rows.append([f"{moving} as a {contrast} to {fixed}", "dwiatlas", *found])
    return rows


def same_head_rows(scratch: Path) -> list[Row]:
    """A T1's own disguise to that T1, where no point should move. See `SAME_HEAD_HEADER`."""
    person = PAIRS[0][1]
    rows: list[Row] = []
    image, t1 = disguised(scratch, person, "b=0"), nib.load(t1_of(person))
    brain = t1.get_fdata() > 0
    points = nib.affines.apply_affine(t1.affine, np.argwhere(brain))
    for setting in ("scalar.metric=auto", "scalar.field_sigma=1.5", "scalar.iterations=0,0,0"):
        out = fresh(scratch / "same-head")
        run(*DWIATLAS, "register", image, t1_of(person), out, "--type=scalar", "--set", setting)
        read = nib.load(out / "warp.nii.gz").get_fdata()[brain]
        rows.append([setting, float(np.linalg.norm(read - points, axis=1).mean())])
    return rows


def template_rows(scratch: Path, voxel_size: float = TEMPLATE_MM) -> list[Row]:
    """The template of all ten, over all their pairs. The columns are `TEMPLATE_HEADER`."""
    compile_kernels(scratch)
    lines = [f"{path.name.split('_')[0]},{path}" for path in sorted(PEOPLE.glob("*_T1w.nii.gz"))]
    (table := scratch / "people.csv").write_text("\n".join(["subject,t1", *lines]))
    out = fresh(scratch / "people")
    # In one process, since the time of the default runner's workers would not be counted.
    flags = "--voxel-size", voxel_size, "--nprocs", 1, "--plugin", "Linear"
    seconds = cpu_seconds(*DWIATLAS, "build", table, out, *flags)
    found = referee("overlap.py", PEOPLE, out)
    return [[voxel_size, *(found[name] for name in TEMPLATE_HEADER[1:-1]), seconds]]


PARTS = {
    "pairs": ("T1 to T1", HEADER, pair_rows),
    "contrasts": ("Across contrasts", HEADER, contrast_rows),
    "same-head": ("One head in two contrasts", SAME_HEAD_HEADER, same_head_rows),
    "template": ("The template of ten people", TEMPLATE_HEADER, template_rows),
}

if __name__ == "__main__":
    folder, parts = arguments(__doc__, list(PARTS))
    for title, header, rows_of in map(PARTS.__getitem__, parts):
        show(title, header, rows_of(folder))
