"""The figures in docs/fixels.md. The simulated cohorts played no part in choosing the method."""

import resource
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from harness import REAL_SCANS, arguments, built, fresh, one, run, show, simulated
from scipy.ndimage import gaussian_filter

from dwiatlas.compute.arrays import dense
from dwiatlas.compute.threads import thread_budget
from dwiatlas.configs.settings import Settings
from dwiatlas.fields.interpolation import sample
from dwiatlas.fixels.segmentation import Fixels
from dwiatlas.io.fixels import read_fixels
from dwiatlas.io.images import read_image
from dwiatlas.stages.fixels import measure_fixels, segment_template

THINNING = 0.3
ILLNESS = "--atrophy", 0.15, "--thinning", THINNING
PATIENTS = "--subjects", 4, *ILLNESS, "--seed", 31
VISITS = {
    "One shell": ("--subjects", 3, "--sessions", 2, *ILLNESS, "--seed", 32),
    "Three shells": ("--subjects", 2, "--sessions", 2, *ILLNESS, "--seed", 33, "--scheme", "multi"),
}
BUNDLES = {"shrunk": (1, 2, 3), "thinned": (4, 5, 6), "spared": (7, 8, 9)}  # The referee's labels.
COMPARED_SCANS = 2


def atlas_of(scratch: Path, cohort: Path) -> Path:
    out = scratch / f"fixels-{cohort.name}".replace(".", "")
    built(cohort, out, "--fixels", "--set", "outputs.unoriented=true")
    return out


def values_of(path: Path) -> np.ndarray:
    return np.array(run("mrdump", path).split(), float)


@contextmanager
def cpu_seconds(record: list[float]) -> Iterator[None]:
    """Append the block's time, in this process and in those that it starts."""

    def now() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    start = now()
    yield
    record.append(now() - start)


def mrtrix(*command: object) -> None:
    run(*command, "-nthreads", 0)


def compared(title: str, atlas: Path, folder: Path) -> None:
    """Both tools on one thread. Our time includes resampling the FODs, and MRtrix3's does not."""
    folder.mkdir()
    template, mask = one(atlas, "tpl-*param-wm_dwimap.nii.gz"), one(atlas, "tpl-*_mask.nii.gz")
    fixels, ours, theirs = atlas / "fixels/template", [], []
    segment = partial(segment_template, folder, Settings(), str(template), str(mask))
    segment()  # This loads the kernel.
    with cpu_seconds(ours), thread_budget(1):
        segmented = segment()["fixels"]
    with cpu_seconds(theirs):
        mrtrix("fod2fixel", "-mask", mask, template, folder / "template", "-afd", "fd.mif")
    counts = [len(values_of(each / "fd.mif")) for each in (fixels, folder / "template")]
    rows = [[f"template: {counts[0]} fixels, MRtrix3 {counts[1]}", "", "", ours[-1], theirs[-1]]]
    for warp in sorted(atlas.rglob("*_from-dwi_to-group*mrtrix_xfm.nii.gz"))[:COMPARED_SCANS]:
        scan = warp.name.partition("_from")[0]
        image = one(Path(f"{atlas}.work"), f"reconstruct_wf/_scan_{scan}/*/image.*.npz")
        measure = partial(measure_fixels, folder, Settings(), str(image), str(warp), segmented)
        measure()
        with cpu_seconds(ours), thread_budget(1):
            measure()
        fods, own, turned = (
            one(warp.parent, "*unoriented*.nii.gz"),
            folder / scan,
            folder / "turned",
        )
        with cpu_seconds(theirs):
            mrtrix("fod2fixel", "-mask", mask, fods, own, "-afd", "fd.mif")
            mrtrix("fixelreorient", own, warp, fresh(turned))
            mrtrix("fixelcorrespondence", turned / "fd.mif", fixels, folder / "fd", f"{scan}.mif")
            mrtrix("warp2metric", warp, "-fc", fixels, folder / "fc", f"{scan}.mif")
        density, log_fc = (values_of(atlas / f"fixels/{m}/{scan}.mif") for m in ("fd", "log_fc"))
        peer_density, peer_fc = (values_of(folder / f"{m}/{scan}.mif") for m in ("fd", "fc"))
        known = np.isfinite(density)
        pairs = (density, peer_density), (log_fc, np.log(peer_fc))
        agreement = [f"{np.corrcoef(a[known], b[known])[0, 1]:.4f}" for a, b in pairs]
        rows.append([scan, *agreement, ours[-1], theirs[-1]])
    header = ["", "r of fd", "r of log_fc", "CPU s", "MRtrix3's CPU s", "ratio"]
    show(title, header, [[*row, row[-1] / row[-2]] for row in rows])


def true_change(cohort: Path, atlas: Path, subject: str, template: Fixels) -> dict[str, np.ndarray]:
    """A mask of the fixels of each of `BUNDLES`, and the change that the simulator made in each."""
    truth, sections = cohort / "sourcedata/truth", []
    labels, anatomy = read_image(truth / "regions.nii")
    for scan in (f"{subject}_ses-2", f"{subject}_ses-1"):
        warp = one(atlas, f"{scan}_from-dwi_to-group*mrtrix_xfm.nii.gz")
        (true_map, grid), points = read_image(truth / f"{scan}_map.nii"), read_image(warp)[0]
        slopes = np.stack(np.gradient(true_map, axis=(0, 1, 2)), -1) @ grid.to_voxels[:3, :3]
        slopes = sample(dense(slopes).reshape(*grid.shape, 9), grid, template.each(points))
        to_scan = np.linalg.inv(slopes.reshape(-1, 3, 3))
        # The template has the anatomy's pose to within a few degrees.
        lengths = np.linalg.norm(to_scan @ template.directions[..., None], axis=(1, 2))
        sections.append(np.log(np.abs(np.linalg.det(to_scan)) / lengths))
    in_anatomy = sample(true_map, grid, template.each(points))
    found = {
        name: sample(dense(np.isin(labels, numbers)), anatomy, in_anatomy) > 0.99
        for name, numbers in BUNDLES.items()
    }
    thinned = gaussian_filter(dense(np.isin(labels, BUNDLES["thinned"])), 0.7)  # As it does.
    lost = THINNING * sample(thinned, anatomy, in_anatomy)
    return found | {"fd": -lost, "log_fc": sections[0] - sections[1]}


def recovered(title: str, cohort: Path, atlas: Path) -> None:
    """The change from the first visit to the second, in each voxel's densest fixel."""
    fixels = atlas / "fixels"
    template = read_fixels(fixels / "template", one(atlas, "tpl-*param-wm_dwimap.nii.gz"))
    densest = np.isin(np.arange(len(template.densities)), template.starts[template.counts > 0])
    changes = defaultdict(list)
    for subject in sorted(path.name for path in cohort.glob("sub-*")):
        true = true_change(cohort, atlas, subject, template)
        fd, log_fc = (
            np.array([values_of(fixels / f"{measure}/{subject}_ses-{n}.mif") for n in (1, 2)])
            for measure in ("fd", "log_fc")
        )
        for name in BUNDLES:
            at = true[name] & densest & np.isfinite(fd).all(axis=0)
            density = (
                np.average(true["fd"][at], weights=fd[0, at]),
                fd[1, at].sum() / fd[0, at].sum() - 1,
            )
            section = true["log_fc"][at].mean(), (log_fc[1] - log_fc[0])[at].mean()
            changes[name].append([*density, *np.expm1(section)])
    rows = [[name, *(f"{x:+.1%}" for x in np.mean(own, axis=0))] for name, own in changes.items()]
    show(title, ["bundles", "true density", "found", "true cross-section", "found"], rows)


def peer(scratch: Path) -> None:
    atlas = atlas_of(scratch, simulated(scratch, *PATIENTS))
    compared("Simulated scans", atlas, fresh(scratch / "fixels-peer"))


def real(scratch: Path) -> None:
    compared("Real scans", atlas_of(scratch, REAL_SCANS), fresh(scratch / "fixels-peer"))


def illness(scratch: Path) -> None:
    for title, options in VISITS.items():
        cohort = simulated(scratch, *options)
        recovered(title, cohort, atlas_of(scratch, cohort))


if __name__ == "__main__":
    parts = {"peer": peer, "real": real, "illness": illness}
    scratch_folder, wanted = arguments(__doc__, list(parts))
    for part in wanted:
        parts[part](scratch_folder)
