"""How well `dwiatlas measure` carries labels, and how it scales: the figures in docs/regions.md.

The part "real" needs ANTs on the PATH, Debian's mricron-data, and nilearn for its packaged MNI152.
"""

import csv
import importlib.util
import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import (
    DWIATLAS,
    KEEP_ALL,
    REAL_SCANS,
    SHARED,
    arguments,
    fresh,
    one,
    run,
    show,
    simulated,
    timed,
)
from scipy.spatial.transform import Rotation

from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.frame import Frame
from dwiatlas.fields.warp import Warp
from dwiatlas.simulate.scans import random_map
from dwiatlas.template.placement import rigid_pose

sys.path.append(str(SHARED / "referee"))
import disease
from fields import ANATOMY, apply, load, positions, sample, save

JHU = Path("/usr/share/mricron/templates/JHU-WhiteMatter-labels-1mm.nii.gz")
MNI = "datasets/data/mni_icbm152_{}_tal_nlin_sym_09a_converted.nii.gz"
COHORT = "--subjects 2 --seed 41"
SCANS = 200


def nearest(labels: np.ndarray, affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    voxels = np.rint(apply(np.linalg.inv(affine), points)).astype(int) + 1
    return np.pad(labels, 1)[tuple(np.moveaxis(voxels.clip(0, np.add(labels.shape, 1)), -1, 0))]


def dice(first: np.ndarray, second: np.ndarray) -> list[float]:
    """The mean and the least overlap, over the labels of the second."""
    pairs = [(first == label, second == label) for label in np.unique(second[second > 0])]
    overlaps = [2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in pairs]
    return [float(summary(overlaps)) for summary in (np.mean, np.min)]


def atlas_of(cohort: Path, out: Path, *flags: str) -> Path:
    if not (out / "report.html").exists():
        run(*DWIATLAS, "build", cohort, out, KEEP_ALL, *flags)
    return out


def measured(atlas: Path, out: Path, *flags: object) -> tuple[np.ndarray, np.ndarray]:
    """The standard's point at each of the template's voxels, and the labels there."""
    run(*DWIATLAS, "measure", atlas, fresh(out), *flags)
    warp = load(one(out, "*from-standard_*mrtrix_xfm.nii.gz"))[0]
    return warp, load(one(out, "*_dseg.nii.gz"))[0]


def real(scratch: Path) -> None:
    """MNI152 comes as a T1, and as a map of white matter, which is nearer to FA's contrast."""
    nilearn = importlib.util.find_spec("nilearn")
    if not (nilearn and nilearn.origin and JHU.exists() and shutil.which("antsRegistration")):
        raise SystemExit(__doc__)
    mni = {kind: Path(nilearn.origin).parent / MNI.format(kind) for kind in ("t1", "wm")}
    atlas, (labels, affine) = atlas_of(REAL_SCANS, scratch / "real-atlas"), load(JHU)
    # With one shell, FA is the template's only map that tells white matter from grey.
    anisotropy, carried = one(atlas, "tpl-*_param-fa_dwimap.nii.gz"), {}
    for kind, standard in mni.items():
        if not (peer := scratch / f"ants-{kind}/warp.nii.gz").exists():
            (coarse := peer.with_name("mni.nii")).parent.mkdir(exist_ok=True)
            run("mrgrid", standard, "regrid", "-voxel", 2, coarse, "-force")
            run("bash", SHARED / "referee/ants.sh", coarse, anisotropy, peer)
        carried[f"ANTs, {kind}"] = nearest(labels, affine, np.nan_to_num(load(peer)[0], nan=1e4))
    peers, template = dict(carried), Atlas(atlas).template_files.harmonics()
    turn = np.linalg.inv(rigid_pose(template, Frame(pose=mni["t1"]).pose_image()))
    carried["rigid, as `--pose`"] = nearest(labels, affine, Warp(template.grid, turn).positions())
    for kind, standard in mni.items():
        given = "--standard", standard, "--labels", JHU, "--names", JHU.with_suffix(".txt")
        warp, _ = measured(atlas, scratch / f"real-{kind}", *given, "--sides", "swap")
        carried[f"`measure`, {kind}"] = nearest(labels, affine, warp)
    fa = load(anisotropy)[0]
    rows = [
        [name, *(dice(found, peer)[0] for peer in peers.values()), float(fa[found > 0].mean())]
        for name, found in carried.items()
    ]
    show("JHU labels: mean Dice", ["carried by", *peers, "FA in the labels"], rows)


def standards(folder: Path) -> tuple[np.ndarray, dict[str, Path]]:
    """Labels of the simulated anatomy; and files of both, in another shape and a far pose."""
    anatomy, affine = load(ANATOMY)
    labels = disease.regions(np.random.default_rng(5))
    fibres, grey, fluid = disease.fibre_amount(anatomy), anatomy[..., 9], anatomy[..., 10]
    main = np.linalg.norm(anatomy[..., :3], axis=-1)
    contrasts = {
        "T1": fibres + 0.6 * grey + 0.15 * fluid,
        "T2": fibres + 1.4 * grey + 3 * fluid,
        "FA": 0.05 * (fibres + grey + fluid) + main**2 / np.maximum(fibres + grey + fluid, 0.1),
    }
    grid = np.diag([1.5, 1.5, 1.5, 1.0])
    grid[:3, 3] = -105, -120, -125
    points = random_map(np.random.default_rng(7), size=1.5)(positions((140, 160, 150), grid))
    pose = np.eye(4)
    pose[:3] = np.c_[1.1 * Rotation.from_rotvec([1.2, -0.6, 2.0]).as_matrix(), [60, -90, 40]]
    files = {name: folder / f"{name}.nii.gz" for name in (*contrasts, "labels")}
    for name, values in contrasts.items():
        save(
            sample(values[..., None], affine, points, "constant")[..., 0], pose @ grid, files[name]
        )
    save(nearest(labels, affine, points).astype(np.int16), pose @ grid, files["labels"])
    return labels, files


def simulation(scratch: Path) -> None:
    cohort = simulated(scratch, *COHORT.split())
    atlas = atlas_of(cohort, scratch / "simulated-atlas", "--set=recon.order=4")
    (labels, files), affine = standards(scratch / "standards"), load(ANATOMY)[1]
    in_anatomy, volumes = [], {}
    for path in sorted(cohort.glob("sourcedata/truth/*_map.nii")):
        scan, (truth, grid) = path.name.removesuffix("_map.nii"), load(path)
        warp = load(one(atlas, f"{scan}_from-dwi_to-group_*mrtrix_xfm.nii.gz"))[0]
        in_anatomy.append(sample(truth, grid, warp))
        fine = grid @ np.diag([0.5, 0.5, 0.5, 1])
        own = nearest(
            labels, affine, sample(truth, grid, positions(2 * np.array(truth.shape), fine))
        )
        volumes[scan] = np.bincount(own.ravel()) * abs(np.linalg.det(fine)) / 1000
    expected, rows = nearest(labels, affine, np.mean(in_anatomy, axis=0)), []
    for name in ("T1", "T2", "FA"):
        given = "--standard", files[name], "--labels", files["labels"]
        _, found = measured(atlas, out := scratch / "simulated", *given)
        with (out / "regions.tsv").open() as file:
            errors = [
                abs(float(row["volume_ml"]) / volumes[row["scan"]][int(row["label"])] - 1)
                for row in csv.DictReader(file, delimiter="\t")
            ]
        mean, least = dice(found, expected)
        rows.append([name, mean, least, 100 * np.mean(errors)])
    show("Known labels", ["standard", "mean Dice", "least", "error of volume, %"], rows)


def scale(scratch: Path) -> None:
    """One scan's files stand for each of many, as links."""
    source = atlas_of(
        simulated(scratch, *COHORT.split()), scratch / "simulated-atlas", "--set=recon.order=4"
    )
    shutil.rmtree(atlas := scratch / "large-atlas", ignore_errors=True)
    shutil.copytree(source, atlas, ignore=shutil.ignore_patterns("sub-*", "participants.tsv"))
    names = [f"sub-{number:04d}" for number in range(SCANS)]
    for name in names:
        (folder := atlas / name / "dwi").mkdir(parents=True)
        for path in (source / "sub-01/dwi").iterdir():
            (folder / path.name.replace("sub-01", name)).symlink_to(path)
    (atlas / "qc.tsv").write_text("scan\tcorrelation\n" + "".join(f"{n}\t1\n" for n in names))
    mask = nib.load(one(source, "tpl-*_mask.nii.gz"))
    cubes = np.ravel_multi_index(np.indices(mask.shape) // 10, (20, 20, 20)) + 1
    save((cubes * mask.get_fdata()).astype(np.int16), mask.affine, labels := scratch / "cubes.nii")
    regions, rows = len(np.unique(load(labels)[0])) - 1, []
    for cores in (1, 2):
        out = fresh(scratch / "large")
        cost = timed(*DWIATLAS, "measure", atlas, out, "--labels", labels, "--nprocs", cores)
        megabytes = (out / "report.html").stat().st_size / 1e6
        rows.append([SCANS, regions, cores, cost.seconds, cost.gigabytes, megabytes])
    show("Scale", ["scans", "regions", "cores", "seconds", "GB", "report, MB"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (real, simulation, scale)}
    folder, chosen = arguments(__doc__, list(parts))
    for part in chosen:
        parts[part](folder)
