"""Real scalar images, scored by what no tool saw: people's and mice's labels, and FA's fibres.

greedy must be importable (`pip install picsl-greedy`). Its runs are reused.
"""

import json
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import DWIATLAS, REAL_SCANS, SHARED, arguments, fresh, peer_fods, referee, run, show
from nibabel.processing import resample_to_output
from scipy import ndimage

PEOPLE, MICE = SHARED / "data/people", SHARED / "data/mice"
PAIRS = (1001, 1000), (1128, 1003), (1003, 1001), (1000, 1128), (1003, 1000), (1128, 1001)
"""Moving and fixed. No setting was tuned on these four."""
MEASURES = "cortex_dice", "deep_dice", "ventricle_dice", "distortion", "folded"
HEADER = "pair", "tool", *MEASURES, "CPU seconds"
TEMPLATE_HEADER = "voxels, mm", *MEASURES, "worst_ventricles", "CPU seconds"
FA_HEADER = "tool", "fod_agreement", "md_agreement", "distortion", "CPU seconds"
SAME_HEAD_HEADER = "setting", "error_mm"
TEMPLATE_MM = 2.0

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


def greedy_seconds(*files: Path) -> float:
    """Run it. The seconds are those that the referee's script prints, without Python's start."""
    printed = run(sys.executable, "-B", SHARED / "referee/greedy.py", *files).split("\n")
    return float([line for line in printed if line.replace(".", "", 1).isdigit()][-1])


def greedy(scratch: Path, moving: int, fixed: int) -> Row:
    out = scratch / f"greedy-{moving}-{fixed}"
    if not (record := out / "row.json").exists():
        files = t1_of(moving), t1_of(fixed), out / f"sub-{moving}.nii.gz"
        seconds = greedy_seconds(*files)
        record.write_text(json.dumps([*scores(out, fixed), seconds]))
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
        ]
    return rows


def both_tools(
    folder: Path, images: dict[str, Path], fixed: Path
) -> Iterator[tuple[str, Path, float]]:
    """For each tool: its name, a folder of its warps by the images' names, and its mean seconds."""
    own, theirs, times = fresh(folder / "dwiatlas"), fresh(folder / "greedy"), []
    for name, image in images.items():
        command = *DWIATLAS, "register", image, fixed, own / name, "--type=scalar", "--nprocs=1"
        times.append(
            [cpu_seconds(*command), greedy_seconds(image, fixed, theirs / f"{name}.nii.gz")]
        )
        (own / name / "warp.nii.gz").rename(own / f"{name}.nii.gz")
    return zip(("dwiatlas", "greedy"), (own, theirs), np.mean(times, axis=0).tolist(), strict=True)


def fa_rows(scratch: Path) -> list[Row]:
    """The real scans' FA to sub-02's. The stiffness was tuned on three of the nine."""
    compile_kernels(scratch)
    peer, rows = peer_fods(scratch, REAL_SCANS, 4), []
    if not (peer / "fa").is_dir():
        run("bash", SHARED / "referee/mrtrix.sh", "fa", REAL_SCANS, peer)
    images = {path.stem: path for path in sorted((peer / "fa").iterdir())}
    for tool, warps, seconds in both_tools(scratch / "fa", images, images["sub-02"]):
        found = referee("agree.py", peer, warps, "--pattern", "{scan}.nii.gz")
        rows.append([tool, *(found[name] for name in FA_HEADER[1:-1]), seconds])
    return rows


def mouse_rows(scratch: Path) -> list[Row]:
    """The stiffness was tuned on sub-2 to sub-1, which is not among these pairs."""
    compile_kernels(scratch)
    rows: list[Row] = []
    for fixed, others in (("sub-1", ("sub-3", "sub-4")), ("sub-4", ("sub-2", "sub-3"))):
        images = {name: MICE / f"{name}_T2w.nii.gz" for name in others}
        target, flags = (
            MICE / f"{fixed}_T2w.nii.gz",
            ("--pattern", "{scan}.nii.gz", "--fixed", fixed),
        )
        for tool, warps, seconds in both_tools(scratch / "mice", images, target):
            found = referee("overlap.py", MICE, warps, *flags)
            rows.append([fixed, tool, found["all_dice"], found["distortion"], seconds])
    return rows


def mask_rows(scratch: Path) -> list[Row]:
    """The first pair, with a moving brain that was stripped badly. The columns are `HEADER`."""
    compile_kernels(scratch)
    (moving, fixed), rows = PAIRS[0], []
    image = nib.load(t1_of(moving))
    brain = ndimage.binary_fill_holes(image.get_fdata() > 0)
    heights = nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(brain.shape), 0, -1))[
        ..., 2
    ]
    t1 = image.get_fdata()
    # The skulls are gone, so a loose mask's dura and marrow are made up: a rim of blotches.
    blotches = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=t1.shape), 2)
    rim = np.median(t1[brain]) * np.exp(0.3 * blotches / blotches.std()) * 0.7
    spoilt = {
        "cut": t1 * (heights > np.quantile(heights[brain], 0.2)),
        "tight": t1 * ndimage.binary_erosion(brain, iterations=4),
        "loose": np.where(brain, t1, rim * ndimage.binary_dilation(brain, iterations=4)),
    }
    for fault, values in spoilt.items():
        path = scratch / f"{fault}.nii.gz"
        nib.Nifti1Image(values.astype("f4"), image.affine).to_filename(path)
        for setting in ("scalar.adaptive=true", "scalar.adaptive=false"):
            rows.append(
                [fault, setting, *ours(scratch / "masks", path, moving, fixed, "--set", setting)]
            )
    return rows


def contrast_rows(scratch: Path) -> list[Row]:
    """The same pairs, with the moving T1 made into another contrast. The columns are `HEADER`."""
    compile_kernels(scratch)
    rows: list[Row] = []
    for moving, fixed in PAIRS[:2]:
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
    "fa": ("Real FA", FA_HEADER, fa_rows),
    "mice": ("Mice", ("fixed", "tool", "all_dice", "distortion", "CPU seconds"), mouse_rows),
    "masks": ("Bad masks", HEADER, mask_rows),
    "contrasts": ("Across contrasts", HEADER, contrast_rows),
    "same-head": ("One head in two contrasts", SAME_HEAD_HEADER, same_head_rows),
    "template": ("The template of ten people", TEMPLATE_HEADER, template_rows),
}

if __name__ == "__main__":
    folder, parts = arguments(__doc__, list(PARTS))
    for title, header, rows_of in map(PARTS.__getitem__, parts):
        show(title, header, rows_of(folder))
