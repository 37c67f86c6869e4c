import shutil
import sys
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel, lower_triangular
from study import coarse
from support import (
    centred_grid,
    degrees_between,
    image_of,
    load,
    mrtrix,
    needs_mrtrix,
    one,
    relative_error,
    smooth_noise,
    write_scan,
)

import dwiatlas
from dwiatlas.atlas.frame import Frame
from dwiatlas.cli.main import main
from dwiatlas.fields.grid import Grid, affine_through
from dwiatlas.fields.warp import Warp
from dwiatlas.io.gradients import fsl_axes
from dwiatlas.io.images import read_image, write_image
from dwiatlas.io.tracks import read_tracks, write_tracks
from dwiatlas.io.transforms import write_itk_warp, write_mrtrix_warp
from dwiatlas.prepare.labels import Labels

SOURCE, TARGET = coarse(1).grid, centred_grid((22, 24, 20), 5.0, "oblique")
SHEAR = np.array([[1.1, 0.3, 0], [-0.2, 0.9, 0.1], [0.1, 0, 1]])
FIELD = 1.5 * smooth_noise(np.random.default_rng(0), TARGET.shape, 3)
WARP = Warp(TARGET, affine_through(SHEAR, np.zeros(3), np.array([2, -3, 1])), FIELD)
LIKE_OURS = "-interp", "linear", "-strides"


@pytest.fixture
def files(tmp_path):
    """The warp as MRtrix3's, and as ANTs'; and an image's path."""
    write_itk_warp(tmp_path / "itk.nii.gz", WARP.positions(), TARGET)
    return (
        write_image(tmp_path / "w.nii", WARP.positions(), TARGET),
        tmp_path / "itk.nii.gz",
        tmp_path / "i.nii",
    )


@needs_mrtrix
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("--type sh", "-reorient_fod yes"), ("--type sh --no-reorient", "-reorient_fod no"),
        ("--type sh --modulate", "-reorient_fod yes -modulate fod"),
        ("--type scalar --modulate", "-reorient_fod no -modulate jac"),
    ],
)  # fmt: skip
def test_mrtransform_gives_the_same(files, tmp_path, ours, theirs):
    warp, itk, image = files
    write_image(image, image_of(coarse(1)).oriented, SOURCE)
    mrtrix(
        "mrtransform", image, tmp_path / "t.nii", "-warp", warp, *LIKE_OURS, warp, *theirs.split()
    )
    mrtrix("mrconvert", warp, tmp_path / "w.mif")
    for field, out in ((warp, "o.nii"), (itk, "o.nii.gz"), (tmp_path / "w.mif", "o.mif")):
        assert main(["apply", str(image), str(field), str(tmp_path / out), *ours.split()]) == 0
        assert relative_error(read_image(tmp_path / out)[0], load(tmp_path / "t.nii")[0]) < 0.005


@pytest.mark.parametrize("kind", ["scalar", "label"])
def test_itk_gives_the_same_from_our_field_and_we_from_its(files, tmp_path, kind):
    _, itk, image = files
    values = coarse(1).dwi[..., 0]
    write_image(
        image, values if kind == "scalar" else 614_454_277 - (values // 500).astype("i4"), SOURCE
    )
    field = SimpleITK.ReadImage(itk, SimpleITK.sitkVectorFloat64)
    SimpleITK.WriteImage(field, tmp_path / "its.nii.gz")
    rule = SimpleITK.sitkLinear if kind == "scalar" else SimpleITK.sitkNearestNeighbor
    transform = SimpleITK.DisplacementFieldTransform(SimpleITK.Image(field))
    theirs = SimpleITK.GetArrayFromImage(
        SimpleITK.Resample(SimpleITK.ReadImage(image), field, transform, rule)
    ).T
    out = dwiatlas.apply(image, tmp_path / "its.nii.gz", tmp_path / "o.nii", image_type=kind)
    ours = np.asarray(nib.load(out).dataobj)
    assert np.mean(np.abs(ours - theirs) < 0.5) > 0.999


@pytest.mark.parametrize("layout", ["mrtrix", "fsl"])
def test_a_tensor_keeps_its_shape_and_follows_its_fibre(tmp_path, layout):
    table, fibre = coarse(1).table, np.array([0.6, 0.48, 0.64])
    signal = np.exp(-table.bvals * (3e-4 + 14e-4 * (table.directions @ fibre) ** 2))
    frames = [fsl_axes(grid) if layout == "fsl" else np.eye(3) for grid in (SOURCE, TARGET)]
    fit = TensorModel(gradient_table(table.bvals, bvecs=table.directions @ frames[0])).fit(signal)
    # DIPY's order is xx, xy, yy, xz, yz, zz.
    order = {"mrtrix": [0, 2, 5, 1, 3, 4], "fsl": [0, 1, 3, 2, 4, 5]}[layout]
    values = np.broadcast_to(lower_triangular(fit.quadratic_form)[order], (*SOURCE.shape, 6))
    paths = write_image(tmp_path / "t.nii", values, SOURCE), tmp_path / "w.nii", tmp_path / "o.nii"
    write_image(paths[1], Warp(TARGET, WARP.affine).positions(), TARGET)
    found = load(dwiatlas.apply(*paths, image_type="tensor", tensor_layout=layout))[0][11, 12, 10]
    sizes, axes = np.linalg.eigh(found[np.argsort(order)][[[0, 1, 3], [1, 2, 4], [3, 4, 5]]])
    np.testing.assert_allclose(sizes, [3e-4, 3e-4, 17e-4], rtol=1e-3)
    assert degrees_between(frames[1] @ axes[:, 2], np.linalg.solve(SHEAR, fibre)) < 0.2


def test_the_inverse_brings_an_image_back(files, tmp_path):
    warp, _, image = files
    write_image(image, 200 + SOURCE.positions(), SOURCE)
    there = dwiatlas.apply(image, warp, tmp_path / "there.nii", image_type="scalar")
    back = dwiatlas.apply(
        there, warp, tmp_path / "b.nii", image_type="scalar", inverse=True, reference=image
    )
    inner = np.linalg.norm(SOURCE.positions(), axis=-1) < 35
    np.testing.assert_allclose(load(back)[0][inner], load(image)[0][inner], atol=0.01)
    fine = write_image(
        tmp_path / "fine.nii", np.ones((20, 20, 20)), grid := centred_grid((20, 20, 20), 2.0)
    )
    finer = dwiatlas.apply(image, warp, tmp_path / "f.nii", image_type="scalar", reference=fine)
    np.testing.assert_allclose(load(finer)[0] - 200, WARP.at(grid.positions()), atol=0.01)


@pytest.mark.parametrize("kind", ["scalar", "sh", "dwi"])
def test_missing_data_stay_missing_and_darken_nothing(files, tmp_path, kind):
    warp, _, image = files
    gap = SOURCE.positions()[..., 0] > 0
    if kind == "dwi":
        holed = replace(coarse(1), dwi=np.where(gap[..., None], np.nan, coarse(1).dwi))
        image = write_scan(tmp_path / "s", holed)
    else:
        values = np.full((*SOURCE.shape, 6), 0.5)
        values[gap, 0] = np.nan
        write_image(image, values, SOURCE)
    options = {"reorient": False} if kind == "sh" else {}
    found = load(dwiatlas.apply(image, warp, tmp_path / "o.nii", image_type=kind, **options))[0]
    x, in_view = WARP.positions()[..., 0], np.abs(WARP.positions()).max(axis=-1) < 85
    assert np.isnan(found[x > 0.1, 0]).all() and np.isfinite(found[(x < -0.1) & in_view]).all()
    if kind != "dwi":
        assert np.nanmean(found[..., 0]) == pytest.approx(0.5)
    if kind == "scalar":
        np.testing.assert_allclose(found[in_view, 1:], 0.5, rtol=1e-5)


@pytest.mark.parametrize(("side", "cause"), [(2000, "past the limit"), (700, "cut short")])
def test_a_reference_that_only_claims_its_voxels_is_refused(files, tmp_path, side, cause):
    header = nib.Nifti1Image(np.zeros((2, 2, 2), "u1"), np.eye(4)).header
    header.set_data_shape((side,) * 3)
    (claim := tmp_path / "claim.nii").write_bytes(header.binaryblock.ljust(1000, b"\0"))
    image = write_image(files[2], np.ones(SOURCE.shape), SOURCE)
    for call in (
        lambda: dwiatlas.apply(
            image, files[0], tmp_path / "o.nii", image_type="scalar", reference=claim
        ),
        lambda: Frame.read(None, claim, None),
        lambda: Labels.read(claim),
    ):
        with pytest.raises(dwiatlas.InputError, match=rf"claim\.nii: .*{cause}"):
            call()


def test_an_output_that_cannot_fit_in_memory_is_refused(files, tmp_path, monkeypatch):
    monkeypatch.setattr(sys.modules[dwiatlas.apply.__module__], "allotted_gb", lambda: 1e-4)
    image = write_image(files[2], np.ones(SOURCE.shape), SOURCE)
    with pytest.raises(dwiatlas.InputError, match=r"w\.nii: .*coarser --reference"):
        dwiatlas.apply(image, files[0], tmp_path / "o.nii", image_type="scalar")


def write_lines(path, lines):
    nib.streamlines.save(nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), path)
    return path


@needs_mrtrix
def test_streamlines_move_as_with_tcktransform_and_back(files, tmp_path, caplog):
    warp, itk, _ = files
    rng = np.random.default_rng(0)
    lines = [rng.uniform(-25, 25, (count, 3)) for count in (5, 2, 9)]
    tck = write_lines(tmp_path / "in.tck", lines)
    mrtrix("tcktransform", tck, warp, tmp_path / "theirs.tck")
    theirs = nib.streamlines.load(tmp_path / "theirs.tck").streamlines
    for field, name in ((warp, "o.tck"), (itk, "o.trk")):
        ours = nib.streamlines.load(
            dwiatlas.apply(tck, field, tmp_path / name, image_type="tracks")
        )
        assert list(map(len, ours.streamlines)) == [5, 2, 9]
        np.testing.assert_allclose(ours.streamlines.get_data(), theirs.get_data(), atol=1e-3)
    back = dwiatlas.apply(
        tmp_path / "o.trk", warp, tmp_path / "b.tck", image_type="tracks", inverse=True
    )
    assert "3" in mrtrix("tckinfo", back, "-count").splitlines()[-1]
    np.testing.assert_allclose(
        nib.streamlines.load(back).streamlines.get_data(), np.vstack(lines), atol=0.01
    )

    dwiatlas.apply(write_lines(tck, [*lines, 99 + lines[1]]), warp, back, image_type="tracks")
    assert "11.1% of its points lie outside" in caplog.text
    with pytest.raises(dwiatlas.InputError, match="use the opposite warp"):
        dwiatlas.apply(write_lines(tck, [500 + lines[0]]), warp, back, image_type="tracks")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"image_type": "sh"}, "an SH image has 6, 15"), ({"image_type": "tensor"}, "X, Y, Z, 6"),
        ({"image_type": "label"}, "whole numbers"), ({"image_type": "tracks"}, "must end in .tck"),
        ({"image_type": "label", "modulate": True}, "modulate does not apply"),
        ({"image_type": "scalar", "inverse": True}, "needs --reference"),
        ({"image_type": "fixel"}, "must be one of"),
    ],
)  # fmt: skip
def test_refusals(files, tmp_path, options, cause):
    warp, _, image = files
    write_image(image, coarse(1).dwi, SOURCE)
    with pytest.raises(dwiatlas.InputError, match=cause):
        dwiatlas.apply(image, warp, tmp_path / "o.nii", **options)
    assert not list(tmp_path.glob("o.*"))


@pytest.mark.parametrize(
    "present",
    [["o.bval"], ["o.bval", "o.bvec", "o.b"], ["o.nii", "o.bval", "o.bvec"],
     ["o.nii", "o.nii.gz", "o.bval", "o.bvec", "o.b"]],
)  # fmt: skip
def test_another_series_keeps_its_gradient_files(files, tmp_path, present):
    for name in present:
        (tmp_path / name).write_text("mine")
    dwi = write_scan(tmp_path / "s", coarse(1))
    with pytest.raises(dwiatlas.InputError, match=r"o\.bval: this is not dwiatlas's"):
        dwiatlas.apply(dwi, files[0], tmp_path / "o.nii", image_type="dwi")
    assert {p.name: p.read_text() for p in tmp_path.glob("o.*")} == dict.fromkeys(present, "mine")


def test_a_series_replaces_its_own_earlier_result(files, tmp_path):
    for name in ("o.nii", "o.bval", "o.bvec", "o.b"):
        (tmp_path / name).write_text("earlier")
    dwi = write_scan(tmp_path / "s", coarse(1))
    dwiatlas.apply(dwi, files[0], tmp_path / "o.nii", image_type="dwi")
    np.testing.assert_allclose(np.loadtxt(tmp_path / "o.bval"), coarse(1).table.bvals)


RELEASED = Path(__file__).parents[1] / "formats/2/atlas"


@pytest.mark.parametrize("tool", ["mrtrix", "itk"])
def test_an_atlass_warp_of_the_wrong_direction_is_refused(tmp_path, caplog, tool):
    native, template = one(RELEASED, "sub-01*_mask.nii.gz"), one(RELEASED, "tpl*_mask.nii.gz")
    forth, back = (one(RELEASED, f"sub-01_from-{s}_*{tool}_xfm.nii.gz") for s in ("dwi", "group"))
    turned = tmp_path / "turned.nii"
    nib.load(native).as_reoriented([[2, 1], [0, -1], [1, 1]]).to_filename(turned)
    out = tmp_path / "o.nii"
    for image, right, wrong, options in (
        (native, forth, back, {}), (turned, forth, back, {}), (template, back, forth, {}),
        (native, back, forth, {"inverse": True, "reference": template}),
    ):  # fmt: skip
        with pytest.raises(dwiatlas.InputError, match=f"goes the wrong way.*{right.name}"):
            dwiatlas.apply(image, wrong, tmp_path / "wrong.nii", image_type="label", **options)
        dwiatlas.apply(image, right, out, image_type="label", **options)
    assert not (tmp_path / "wrong.nii").exists()
    assert not caplog.text
    dwiatlas.apply(template, forth, out, image_type="label", reference=template)
    assert "may go the wrong way" in caplog.text


def ball(grid, centre):
    return np.linalg.norm(grid.positions() - centre, axis=-1) < 40


@pytest.fixture
def shifted(tmp_path):
    """An atlas folder's two masks and two warps, for a scan that lies 15 mm from the template."""
    grids, shift = (centred_grid((30,) * 3, 5.0), centred_grid((26,) * 3, 6.0)), [15, 0, 0]
    scan, template = tmp_path / "sub-01/dwi/sub-01_", tmp_path / "tpl-lab/dwi/tpl-lab_"
    write_image(Path(f"{scan}desc-brain_mask.nii.gz"), ball(grids[0], shift), grids[0])
    write_image(Path(f"{template}desc-brain_mask.nii.gz"), ball(grids[1], 0), grids[1])
    forth, back = (
        Path(f"{scan}from-{way}_mode-image_xfm.nii.gz") for way in ("dwi_to-lab", "lab_to-dwi")
    )
    write_mrtrix_warp(forth, grids[1].positions() + shift, grids[1])
    write_mrtrix_warp(back, grids[0].positions() - shift, grids[0])
    return forth, back, grids[0], shift


@pytest.fixture
def doubted(tmp_path):
    """Applies a warp, and says whether it was refused for its direction."""

    def run(data, warp, **options):
        kind = "tracks" if data.suffix in (".tck", ".trk") else "scalar"
        try:
            dwiatlas.apply(data, warp, tmp_path / f"o{data.suffix}", image_type=kind, **options)
        except dwiatlas.InputError as error:
            if "goes the wrong way" not in str(error):
                raise
            return True
        return False

    return run


def test_streamlines_that_fit_only_the_other_brain_are_noticed(shifted, doubted, tmp_path):
    forth, back, grid, shift = shifted
    tck = write_lines(tmp_path / "in.tck", [grid.positions_of(ball(grid, shift))])
    assert (doubted(tck, back), doubted(tck, forth, inverse=True)) == (False, False)
    assert (doubted(tck, forth), doubted(tck, back, inverse=True)) == (True, True)
    deep = write_lines(tmp_path / "deep.tck", [np.eye(3)])
    trk = write_tracks(tmp_path / "in.trk", read_tracks(deep), grid)
    assert not doubted(trk, back)
    assert doubted(trk, forth)
    assert not doubted(trk, forth, check_direction=False)


@needs_mrtrix
def test_streamlines_deep_in_both_brains_are_judged_by_the_fibres(atlas, doubted, tmp_path):
    forth, back = (one(atlas, f"sub-01_from-{s}_*mrtrix_xfm.nii.gz") for s in ("dwi", "group"))
    native = one(atlas, "sub-01_model-csd_param-wm_dwimap.nii.gz")
    for fods, right, wrong in (
        (native, back, forth),
        (dwiatlas.Atlas(atlas).template, forth, back),
    ):
        grid = load(fods)[1]
        core = write_image(tmp_path / "core.nii", ball(grid, 0), grid)
        flags = "-algorithm", "SD_Stream", "-select", 150, "-nthreads", 0, "-force"
        mrtrix(
            "tckgen", fods, tck := tmp_path / "in.tck", "-seed_image", core, "-mask", core, *flags
        )
        assert (doubted(tck, right), doubted(tck, wrong, inverse=True)) == (False, False)
        with pytest.raises(dwiatlas.InputError, match="follows the fibres of the space"):
            dwiatlas.apply(tck, wrong, tmp_path / "o.tck", image_type="tracks")


def test_another_subjects_image_and_one_of_mni_space_are_refused(tmp_path):
    forth, back = (one(RELEASED, f"sub-02_from-{s}_*mrtrix_xfm.nii.gz") for s in ("dwi", "group"))
    mni = Grid((31, 37, 31), affine_through(np.diag([-6, 6, 6]), np.zeros(3), [90, -126, -72]))
    for image, warp, cause in (
        (one(RELEASED, "sub-01*_mask.nii.gz"), forth, "use that of sub-01"),
        (write_image(tmp_path / "jhu.nii", ball(mni, 0), mni), back, "it is in MNI space"),
    ):
        with pytest.raises(dwiatlas.InputError, match=cause):
            dwiatlas.apply(image, warp, tmp_path / "o.nii", image_type="label")


def test_an_image_on_a_third_grid_is_judged_by_its_name_or_its_place(shifted, doubted, tmp_path):
    forth, back, _, shift = shifted
    grid = centred_grid((36,) * 3, 4.0)
    t1 = write_image(tmp_path / "t1.nii", ball(grid, shift), grid)
    assert (doubted(t1, forth), doubted(t1, back)) == (False, True)
    dot = np.linalg.norm(grid.positions(), axis=-1) < 9
    named = write_image(tmp_path / "tpl-lab_dseg.nii", dot, grid)
    assert (doubted(named, back), doubted(named, forth)) == (False, True)
    plain, own = named.rename(tmp_path / "dot.nii"), one(tmp_path, "sub-01_desc-brain_mask.nii.gz")
    assert (doubted(plain, back, reference=own), doubted(plain, forth, reference=own)) == (
        False, True,
    )  # fmt: skip


def test_a_renamed_warp_is_known_by_its_header(shifted, doubted, tmp_path):
    forth, back = (shutil.copy(shifted[n], tmp_path / f"{n}.nii.gz") for n in (0, 1))
    image = write_image(tmp_path / "fa.nii", ball(shifted[2], shifted[3]), shifted[2])
    assert (doubted(image, forth), doubted(image, back)) == (False, True)


@pytest.mark.parametrize("names", [("warp", "inverse"), ("a1Warp", "a1InverseWarp")])
def test_a_pair_of_warps_is_known_by_its_grids(doubted, tmp_path, names):
    forth, back = (tmp_path / f"{name}.nii.gz" for name in names)
    image = write_image(tmp_path / "fa.nii", ball(SOURCE, 0), SOURCE)
    write_itk_warp(back, SOURCE.positions() - 3, SOURCE)
    write_itk_warp(forth, SOURCE.positions() + 3, SOURCE)
    assert not doubted(image, forth), "two scans may share a grid"
    write_itk_warp(forth, TARGET.positions() + 3, TARGET)
    assert not doubted(image, forth)
    assert doubted(image, back)


def test_another_tools_lone_warp_is_judged_by_what_it_would_cut_off(doubted, tmp_path):
    grid, shift = centred_grid((20,) * 3, 5.0), np.array([40, 0, 0])
    far = Grid(grid.shape, affine_through(np.eye(3), np.zeros(3), shift) @ grid.affine)
    image = write_image(tmp_path / "fa.nii", ball(far, shift), far)
    forth = write_image(tmp_path / "a.nii", grid.positions() + shift, grid)
    back = write_image(tmp_path / "b.nii", far.positions() - shift, far)
    assert (doubted(image, forth), doubted(image, back)) == (False, True)
