"""What a second site does to a study: as built, harmonised, and after neuroCombat.

It needs `pip install neuroCombat pandas`.
"""

import contextlib
import io
import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas
from harness import DWIATLAS, SHARED, arguments, fresh, referee, run, show, timed, timed_once
from neuroCombat import neuroCombat
from scipy import stats

import dwiatlas

SEEDS = "31", "32"  # No constant was chosen on these.
MEASURES = "fa", "md", "fod", "volume"
MAPS = "fa", "md", "logjacobian_nonlinear"


def built(scratch: Path, seed: str) -> tuple[Path, float]:
    """The study's folder with both atlases, and the time that the one of two sites took."""
    study = scratch / f"sites-{seed}"
    if not (study / "two/participants.tsv").exists():
        script = SHARED / "referee/sites.py"
        run(sys.executable, "-B", script, "make", fresh(study), "--voxel", 3.5, "--seed", seed)
    for name in ("one", "two"):
        atlas = study / f"atlas-{name}"
        cost = timed_once(atlas, *DWIATLAS, "build", study / name, atlas)
    return study, cost.seconds


def by_combat(source: Path, out: Path) -> Path:
    """Copy an atlas, with each scored map put through neuroCombat where all scans have data."""
    atlas = dwiatlas.Atlas(shutil.copytree(source, fresh(out)))
    mask = nib.load(out / "designs/complete_mask.nii.gz").get_fdata() > 0
    table = pandas.DataFrame([scan.covariates for scan in atlas.scans])
    for name in (*MAPS, "fod"):
        paths = [scan.maps.get(name, scan.warped) for scan in atlas.scans]
        images = list(map(nib.load, paths))
        volumes = [each.get_fdata().reshape(*mask.shape, -1)[..., 0].copy() for each in images]
        data = np.stack([volume[mask] for volume in volumes], axis=1)
        # It gives NaN everywhere if one voxel is constant within a site.
        varies = np.all([data[:, table.site == site].std(axis=1) > 0 for site in "AB"], axis=0)
        with contextlib.redirect_stdout(io.StringIO()):
            data[varies] = neuroCombat(data[varies], table, "site", ["group"])["data"]
        for path, image, volume, values in zip(paths, images, volumes, data.T, strict=True):
            volume[mask] = values
            nib.Nifti1Image(volume, image.affine).to_filename(path)
    return out


def false_positives(study: Path) -> list[list[object]]:
    """Test made-up groups, as unevenly spread as the true ones and with as many patients each.

    Each is harmonised with that group kept, and tested through the written design.
    """
    rows, rates = (study / "two/participants.tsv").read_text().splitlines()[1:], {}
    _, groups, sites = np.transpose([row.split("\t") for row in rows])
    for draw in range(4):
        rng, made_up = np.random.default_rng(draw), np.zeros(len(rows), bool)
        for site, group, count in (("A", "control", 2), ("B", "patient", 4), ("B", "control", 2)):
            cell = np.flatnonzero((sites == site) & (groups == group))
            made_up[rng.choice(cell, count, replace=False)] = True
        atlas = shutil.copytree(study / "atlas-two", fresh(study / "null"))
        lines = [f"{row}\t{'yz'[int(own)]}" for row, own in zip(rows, made_up, strict=True)]
        header = "participant_id\tgroup\tsite\tarm"
        (atlas / "participants.tsv").write_text("\n".join([header, *lines]))
        config = (atlas / "config.toml").read_text()
        (atlas / "config.toml").write_text(
            config.replace("columns = []", 'columns = ["arm", "group"]')
        )
        out = dwiatlas.harmonise(atlas, fresh(study / "null-harmonised"), keep=["arm", "group"])
        for when, folder in (("before", atlas), ("after", out)):
            for name in MAPS:
                rates.setdefault((when, name), []).append(_rate(out / "designs", folder, name))
    return [[w, *(100 * float(np.mean(rates[w, n])) for n in MAPS)] for w in ("before", "after")]


def _rate(designs: Path, atlas: Path, name: str) -> float:
    mask = nib.load(designs / "complete_mask.nii.gz").get_fdata() > 0
    files = (designs / f"between/files_{name}.txt").read_text().split()
    data = np.array(
        [nib.load(atlas / file.removeprefix("../../")).get_fdata()[mask] for file in files]
    )
    matrix = np.loadtxt(designs / "between/design.txt")
    weights = np.loadtxt(designs / "between/contrasts/arm_z_gt_y.txt")
    (fit, residuals, *_), freedom = np.linalg.lstsq(matrix, data), len(matrix) - matrix.shape[1]
    errors = np.sqrt(weights @ np.linalg.inv(matrix.T @ matrix) @ weights * residuals / freedom)
    return float((2 * stats.t.sf(np.abs(weights @ fit) / errors, freedom) < 0.05).mean())


if __name__ == "__main__":
    folder, seeds = arguments(__doc__, SEEDS)
    columns = [f"{measure}_{figure}" for figure in ("d", "kept") for measure in MEASURES]
    for seed in seeds:
        study, seconds = built(folder, seed)
        two, ours = study / "atlas-two", fresh(study / "harmonised")
        cost, results = timed(*DWIATLAS, "harmonise", two, ours), []
        atlases = {
            "as built": two,
            "neuroCombat": by_combat(two, study / "combat"),
            "dwiatlas": ours,
        }
        for tool, atlas in atlases.items():
            scores = referee("sites.py", "score", study, study / "atlas-one", atlas)
            results.append([tool, *(scores[column] for column in columns)])
        show(f"Seed {seed}", ["", *columns], results)
        print(f"\nHarmonising took {cost.seconds / seconds:.1%} of the build's {seconds:.0f} s.")
        show("False positives at 0.05, in percent", ["", *MAPS], false_positives(study))
