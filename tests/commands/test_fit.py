"""`dwiatlas fit`, and NiBabel images as the arguments of `fit`, `register` and `apply`."""

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from study import QUICK, coarse, contents
from support import load, mrtrix, needs_mrtrix, one, relative_error, write_scan

import dwiatlas
from dwiatlas.atlas.manifest import MANIFEST
from dwiatlas.cli.main import main
from dwiatlas.io.images import write_image
from dwiatlas.recon.csd import CONSTRAINED_AXES
from dwiatlas.sphere.directions import hemisphere


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A series, and the folder that the command wrote for it."""
    folder = tmp_path_factory.mktemp("fit")
    path = write_scan(folder / "dwi", coarse(1))
    assert main(["fit", str(path), str(folder / "out")]) == 0
    return path, folder / "out"


def in_memory(path):
    image = nib.load(path)
    return nib.Nifti1Image(image.get_fdata(), image.affine)


def fsl_arrays(path):
    return tuple(np.loadtxt(str(path).replace("nii.gz", end)) for end in ("bval", "bvec"))


def test_it_writes_the_mask_the_responses_and_the_fods(fitted):
    assert sorted(path.name for path in fitted[1].glob("[!.]*")) == [
        "csf.nii.gz", "fa.nii.gz", "mask.nii.gz", "md.nii.gz", "model-csd_param-csf_response.txt",
        "model-csd_param-wm_response.txt", "sh.nii.gz",
    ]  # fmt: skip


def test_its_fa_and_md_are_dipys(fitted):
    scan, mask = coarse(1), load(fitted[1] / "mask.nii.gz")[0] > 0
    table = gradient_table(scan.table.bvals, bvecs=scan.table.directions)
    theirs = TensorModel(table, fit_method="OLS").fit(scan.dwi[mask & scan.brain])
    for name in ("fa", "md"):
        ours = load(fitted[1] / f"{name}.nii.gz")[0]
        assert np.median(np.abs(ours[mask & scan.brain] / getattr(theirs, name) - 1)) < 1e-3
        assert not ours[~mask].any()


def test_with_an_atlass_responses_it_gives_that_atlass_fods(atlas, cohort, tmp_path):
    command = ["fit", one(cohort[0], "sub-02_dwi.nii.gz"), tmp_path / "out", "--responses", atlas]
    assert main(list(map(str, command))) == 0
    theirs = load(one(atlas, "sub-02_model-csd_param-wm_dwimap.nii.gz"))[0]
    assert relative_error(load(tmp_path / "out/sh.nii.gz")[0], theirs) < 1e-3


@needs_mrtrix
def test_dwi2fod_gives_the_same_fods_from_our_responses(fitted, tmp_path):
    path, scan = fitted[0], coarse(1)
    out = dwiatlas.fit(path, tmp_path / "out", settings={"normalise.bias_order": 0})
    pairs = [
        (one(out, f"*{tissue}_response.txt"), tmp_path / f"{tissue}.nii")
        for tissue in ("wm", "csf")
    ]
    gradients = ["-fslgrad", path.with_name("dwi.bvec"), path.with_name("dwi.bval")]
    # The two tools constrain the FOD along different axes, unless it is given ours.
    x, y, z = hemisphere(CONSTRAINED_AXES).T
    np.savetxt(axes := tmp_path / "axes.txt", np.column_stack([np.arctan2(y, x), np.arccos(z)]))
    options = ["-mask", out / "mask.nii.gz", "-lmax", "4,0", "-directions", axes, *gradients]
    mrtrix("dwi2fod", "msmt_csd", path, *(word for pair in pairs for word in pair), *options)
    ours, theirs = (load(file)[0][scan.brain] for file in (out / "sh.nii.gz", tmp_path / "wm.nii"))
    gain = (theirs * ours).sum() / (ours * ours).sum()  # Ours are for a signal of 1 at b=0.
    assert relative_error(gain * ours, theirs) < 0.01


def test_the_flags_and_a_second_fit_that_replaces_the_first(fitted, tmp_path):
    scan, out = coarse(1), tmp_path / "out"
    bare, mask = tmp_path / "bare.nii", tmp_path / "mask.nii"
    write_image(bare, scan.dwi, scan.grid)
    write_image(mask, scan.brain, scan.grid)
    command = ["fit", bare, out, "--gradients", fitted[0].with_name("dwi.bvec"), "--mask", mask]
    assert main(list(map(str, command))) == 0
    assert main([*map(str, command), "--model", "qball", "--set", "recon.order=2"]) == 0
    assert sorted(path.name for path in out.glob("[!.]*")) == [
        "fa.nii.gz", "mask.nii.gz", "md.nii.gz", "sh.nii.gz",
    ]  # fmt: skip
    assert load(out / "sh.nii.gz")[0].shape[3] == 6
    np.testing.assert_array_equal(load(out / "mask.nii.gz")[0], scan.brain)


def test_bad_input_is_named_and_nothing_is_lost(fitted, tmp_path):
    path, out = fitted
    before = contents(out)
    for arguments, options, cause in (
        ((tmp_path / "gone.nii", out), {}, r"gone\.nii: no such file"),
        ((out / "sh.nii.gz", tmp_path / "a"), {}, r"sh\.nii\.gz: no gradients were given"),
        ((path, out), {"mask": out / "mask.nii.gz"}, "this input would be overwritten"),
        ((path, path.parent), {}, "did not write"),
        (
            (path, tmp_path / "a"),
            {"model": "csa", "responses": sorted(out.glob("*.txt"))[::-1]},
            "takes no",
        ),
        ((in_memory(path), out), {}, r"the argument dwi\.nii: no gradients"),
        ((nib.load(path).get_fdata(), out), {}, "dwi must be a path or a NiBabel image"),
        ((nib.Nifti1Image(coarse(1).dwi, None), out), {}, "left cannot be told from right"),
        ((path, out), {"gradients": np.ones((5, 4))}, "5 entries"),
        ((path, out), {"gradients": object()}, "dwi_gradients must be a file"),
    ):
        with pytest.raises(dwiatlas.InputError, match=cause):
            dwiatlas.fit(*arguments, **options)
    assert contents(out) == before


@pytest.mark.parametrize("form", ["loaded", "fsl", "mrtrix", "mgh"])
def test_a_nibabel_image_is_fitted_as_its_file_is(fitted, tmp_path, form):
    (path, out), image = fitted, in_memory(fitted[0])
    image, gradients = {
        "loaded": (nib.load(path), None),
        "fsl": (image, fsl_arrays(path)),
        "mrtrix": (image, np.array(coarse(1).table.rows())),
        "mgh": (
            nib.MGHImage(coarse(1).dwi, image.affine),
            (fsl_arrays(path)[0], fsl_arrays(path)[1].T),
        ),
    }[form]
    found = dwiatlas.fit(image, tmp_path / "out", gradients=gradients)
    assert relative_error(load(found / "sh.nii.gz")[0], load(out / "sh.nii.gz")[0]) < 1e-3


def test_an_image_that_was_changed_after_loading_counts_as_changed(fitted, tmp_path):
    (path, out), grid = fitted, coarse(1).grid
    mask = nib.load(out / "mask.nii.gz")
    mask.get_fdata()[:, :, 15:] = 0
    shifted = nib.load(path)
    shifted.affine[0, 3] += 70
    mask.affine[0, 3] += 70
    fods, found_grid = load(dwiatlas.fit(shifted, tmp_path / "out", mask=mask) / "sh.nii.gz")
    assert found_grid.affine[0, 3] == grid.affine[0, 3] + 70
    assert fods[:, :, :15].any()
    assert not fods[:, :, 15:].any()


def test_register_and_apply_take_nibabel_images(fitted, tmp_path):
    moving, fixed = fitted[0], write_scan(tmp_path / "fixed", coarse(2))
    mask = fitted[1] / "mask.nii.gz"
    files = dwiatlas.register(moving, fixed, tmp_path / "files", moving_mask=mask, settings=QUICK)
    images = dwiatlas.register(
        in_memory(moving), nib.load(fixed), tmp_path / "images", moving_mask=in_memory(mask),
        moving_gradients=fsl_arrays(moving), settings=QUICK,
    )  # fmt: skip
    (images / MANIFEST).write_bytes((files / MANIFEST).read_bytes())  # It names the inputs.
    assert contents(images) == contents(files)

    warp = files / "warp.nii.gz"
    for kind, image, options, more in (
        ("dwi", moving, {}, {"image_gradients": fsl_arrays(moving)}),
        ("label", mask, {"inverse": True, "reference": moving}, {"reference": in_memory(moving)}),
    ):
        expected = dwiatlas.apply(image, warp, tmp_path / "a.nii", image_type=kind, **options)
        given = in_memory(image), in_memory(warp), tmp_path / "b.nii"
        found = dwiatlas.apply(*given, image_type=kind, **options | more)
        assert found.read_bytes() == expected.read_bytes()
