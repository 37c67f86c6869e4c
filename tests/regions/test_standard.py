"""`measure --standard`, on a simulated brain whose labels are known everywhere."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from labelled_heads import NAMES, labels_at, mean_dice, rows_of, write_standard
from support import load, mrtrix, needs_mrtrix, one, relative_error, scipy_sample, smooth_noise

import dwiatlas
from dwiatlas.cli.main import main

UPRIGHT = {"settings": {"affine.search": False}, "plugin": "Linear", "nprocs": 1}


@pytest.fixture(scope="module")
def expected(atlas, cohort):
    """The labels on the template, from where the scans' warps and true shapes put its voxels."""
    places = [
        scan.to_anatomy(load(one(atlas, f"{name}_from-dwi_to-group*mrtrix_xfm.nii.gz"))[0])
        for name, scan in cohort[1].items()
    ]
    return labels_at(np.mean(places, axis=0))


@pytest.fixture(scope="module")
def measured(atlas, tmp_path_factory):
    """The result for a T1 standard in a far pose, and the files of that standard and its labels."""
    folder = tmp_path_factory.mktemp("measured")
    standard, labels = write_standard(folder)
    (names := folder / "names.txt").write_text("".join(f"{n} {NAMES[n]}\n" for n in NAMES))
    flags = "--standard", standard, "--labels", labels, "--names", names, "--plugin=Linear"
    assert main(list(map(str, ["measure", atlas, folder / "out", *flags]))) == 0
    return folder / "out", standard, labels


def warp_of(out, way, tool="mrtrix"):
    return out / f"tpl-group_from-{way}_mode-image_desc-{tool}_xfm.nii.gz"


def test_a_t1s_labels_land_on_the_anatomy_and_give_each_scans_volumes(measured, expected, cohort):
    assert mean_dice(load(measured[0] / "tpl-group_dseg.nii.gz")[0], expected) > 0.8
    assert 'class="warning"' not in (measured[0] / "report.html").read_text()
    rows = rows_of(measured[0])
    assert [(r["scan"], int(r["label"]), r["name"]) for r in rows] == [
        (scan, *region) for scan in cohort[1] for region in NAMES.items()
    ]
    scan = cohort[1]["sub-02"]
    true = labels_at(scan.to_anatomy(scan.grid.positions()[scan.brain]))
    for row in rows[len(NAMES) : 2 * len(NAMES)]:
        voxels = np.count_nonzero(true == int(row["label"]))
        assert float(row["volume_ml"]) == pytest.approx(voxels * 0.125, rel=0.2)


@pytest.mark.parametrize("contrast", ["t2", "fa"])
def test_so_do_those_of_other_contrasts(atlas, expected, tmp_path, contrast):
    standard, labels = write_standard(tmp_path, contrast, np.eye(4))
    out = dwiatlas.measure(atlas, tmp_path / "out", standard=standard, labels=labels, **UPRIGHT)
    assert mean_dice(load(out / "tpl-group_dseg.nii.gz")[0], expected) > 0.8


def test_an_image_that_shows_no_anatomy_is_refused(atlas, tmp_path):
    values, grid = load(write_standard(tmp_path, pose=np.eye(4))[0])
    noise = 5 + smooth_noise(np.random.default_rng(0), grid.shape, 1, 1.5)[..., 0]
    image = nib.Nifti1Image((values > 0) * noise, grid.affine)
    with pytest.raises(dwiatlas.InputError, match="matches the template poorly"):
        dwiatlas.measure(atlas, tmp_path / "out", standard=image, **UPRIGHT)
    assert not list(tmp_path.glob("out/[!.]*"))


def test_the_two_warps_undo_each_other(measured, atlas):
    (there, grid), back = (
        load(warp_of(measured[0], w)) for w in ("standard_to-group", "group_to-standard")
    )
    brain = load(one(atlas, "tpl-*_mask.nii.gz"))[0] > 0
    misses = np.linalg.norm(scipy_sample(*back, there[brain]) - grid.positions()[brain], axis=-1)
    assert back[1].matches(load(measured[1])[1])
    assert misses.mean() < 0.05 * grid.voxel_size


@needs_mrtrix
@pytest.mark.skipif(not shutil.which("antsApplyTransforms"), reason="ANTs is not installed")
def test_mrtrix_and_ants_take_the_warps_and_a_scan_goes_all_the_way(
    measured, atlas, cohort, tmp_path
):
    out, standard, labels = measured
    mask, theirs = one(atlas, "sub-01_desc-brain_mask.nii.gz"), tmp_path / "theirs.nii"
    template = one(atlas, "tpl-*_param-fa_dwimap.nii.gz")

    def ants(image, reference, *warps):
        steps = [word for warp in warps[::-1] for word in ("-t", warp)]
        command = "antsApplyTransforms", "-d", "3", "-i", image, "-r", reference, "-o", theirs
        subprocess.run([*command, *steps], check=True)
        return load(theirs)[0]

    for way, image, reference in (
        ("standard_to-group", standard, template), ("group_to-standard", template, standard),
    ):  # fmt: skip
        values, grid = load(image)
        plain = scipy_sample(values[..., None], grid, load(warp_of(out, way))[0])[..., 0]
        assert relative_error(ants(image, reference, warp_of(out, way, "itk")), plain) < 1e-3
        flags = "-interp", "linear", "-strides", reference, "-force"
        mrtrix("mrtransform", image, theirs, "-warp", warp_of(out, way), *flags)
        assert relative_error(load(theirs)[0], plain) < 1e-3

    first, second = (
        one(atlas, "sub-01_from-dwi_*itk_xfm.nii.gz"),
        warp_of(out, "group_to-standard", "itk"),
    )
    ours = dwiatlas.apply(mask, first, tmp_path / "o.nii", image_type="scalar", then=second)
    assert relative_error(load(ours)[0], ants(mask, standard, first, second)) < 1e-3
    home = one(atlas, "sub-01_from-group_*mrtrix_xfm.nii.gz")
    dwiatlas.apply(labels, warp_of(out, "standard_to-group"), ours, image_type="label", then=home)
    scan = cohort[1]["sub-01"]
    assert mean_dice(load(ours)[0], labels_at(scan.to_anatomy(scan.grid.positions()))) > 0.75
