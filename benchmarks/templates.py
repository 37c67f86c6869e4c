"""The symmetric, tensor, rigid and affine templates of four real people."""

import csv
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import nibabel as nib
import numpy as np
from harness import DWIATLAS, KEEP_ALL, REAL_SCANS, arguments, one, run, show

KINDS = {
    "rigid": ["--preset", "rigid"],
    "affine": ["--preset", "affine"],
    "plain": [],
    "symmetric": ["--set", "template.symmetric=true"],
}
FODS = "tpl-*_param-wm_dwimap.nii.gz"


def values(path: Path) -> np.ndarray:
    return nib.load(path).get_fdata(dtype=np.float32)


def asymmetry(atlas: Path, scratch: Path) -> float:
    """The FODs' relative distance from their mirror image about the grid's middle, by MRtrix3."""
    fods, out = one(atlas, FODS), scratch / "mirrored.nii"
    image, mirror = nib.load(fods), np.diag([-1.0, 1, 1, 1])
    mirror[0, 3] = 2 * image.affine[0, 3] + (image.shape[0] - 1) * image.affine[0, 0]
    np.savetxt(scratch / "mirror.txt", mirror)
    options = "-template", fods, "-strides", fods, "-interp", "nearest", "-reorient_fod", "yes"
    run("mrtransform", fods, "-linear", scratch / "mirror.txt", *options, "-force", out)
    return float(np.linalg.norm(values(out) - values(fods)) / np.linalg.norm(values(fods)))


def tensor_figures(atlas: Path, scratch: Path) -> tuple[float, float]:
    """The least eigenvalue in um^2/ms; and where FA > 0.4, the median angle to the main fibre."""
    least, axes, peaks = (scratch / f"{name}.nii" for name in ("least", "axes", "peaks"))
    tensors = one(atlas, "tpl-*param-tensor_dwimap.nii.gz")
    run("tensor2metric", tensors, "-value", least, "-num", 3, "-force")
    run("tensor2metric", tensors, "-vector", axes, "-modulate", "none", "-force")
    white = values(one(atlas, "tpl-*param-fa_dwimap.nii.gz")) > 0.4
    nib.Nifti1Image(white.astype("u1"), nib.load(tensors).affine).to_filename(scratch / "white.nii")
    run("sh2peaks", one(atlas, FODS), "-num", 1, "-mask", scratch / "white.nii", "-force", peaks)
    fibres, brain = values(peaks)[white], values(one(atlas, "tpl-*_mask.nii.gz")) > 0
    cosines = np.abs((values(axes)[white] * fibres).sum(-1)) / np.linalg.norm(fibres, axis=-1)
    angle = np.degrees(np.arccos(np.nanmedian(cosines)))
    return float(1000 * values(least)[brain].min()), float(angle)


def rows(scratch: Path, kinds: list[str]) -> Iterator[list[object]]:
    for kind in kinds:
        atlas, people = scratch / kind, ["--participant-label", "01", "02", "03", "04"]
        shared = "--work-dir", scratch / "templates.work"
        run(*DWIATLAS, "build", REAL_SCANS, atlas, KEEP_ALL, *shared, *people, *KINDS[kind])
        with (atlas / "qc.tsv").open() as file:
            likeness = median(float(r["correlation"]) for r in csv.DictReader(file, delimiter="\t"))
        yield [kind, likeness, asymmetry(atlas, scratch), *tensor_figures(atlas, scratch)]


if __name__ == "__main__":
    header = "Template", "correlation", "asymmetry", "least eigenvalue", "tensor to fibre, degrees"
    show("Kinds of template", header, rows(*arguments(__doc__, list(KINDS))))
