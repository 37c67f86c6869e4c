"""NIfTI's units and its two transforms, which ANTs and MRtrix3 read differently."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from study import QUICK_FLAGS, coarse, mean_distance, qc_of, write_bids
from support import centred_grid, load, mrtrix, needs_mrtrix, one, relative_error, scipy_sample

import dwiatlas
from dwiatlas.cli.main import main
from dwiatlas.cohort.scan import Scan
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.interfaces import AffineRegistration
from dwiatlas.io.images import read_header, read_mask, storage_of, write_image
from dwiatlas.io.transforms import write_itk_warp
from dwiatlas.prepare.checks import check_scans
from dwiatlas.workflows import init_add_wf, init_atlas_wf, read_cohort

needs_ants = pytest.mark.skipif(
    not shutil.which("antsApplyTransforms"), reason="ANTs is not installed"
)
PER_MM = {"mm": 1, "micron": 1000, "meter": 0.001}
SCANS = {"micron": ("sub-01_ses-pre+post", coarse(1)), "meter": ("sub-a+b", coarse(1, -1.0))}
GRID = centred_grid((64, 64, 8), 2.0, "oblique")


def save(path, data, grid, unit, label=None):
    """With the numbers of `unit`, and by default its name."""
    image = nib.Nifti1Image(data, np.diag([*[PER_MM[unit]] * 3, 1]) @ grid.affine)
    image.header.set_xyzt_units(label or unit, "sec")
    image.to_filename(path)
    return path


def ants(image, warp, out):
    grid = read_header(warp)[0]
    reference = write_image(out.with_name("grid.nii"), np.zeros(grid.shape), grid)
    command = [
        "antsApplyTransforms",
        "-d",
        "3",
        "-i",
        image,
        "-r",
        reference,
        "-t",
        warp,
        "-o",
        out,
    ]
    subprocess.run(command, check=True, capture_output=True)


def mrtransform(image, warp, out):
    mrtrix("mrtransform", image, "-warp", warp, "-interp", "linear", "-strides", warp, out)


def ours(image, warp, out):
    dwiatlas.apply(image, warp, out, image_type="scalar")


TOOLS = [
    pytest.param(ants, "itk", marks=needs_ants),
    pytest.param(mrtransform, "mrtrix", marks=needs_mrtrix),
    (ours, "itk"),
    (ours, "mrtrix"),
]


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """One build, with labels that hold a plus, a reverse series and the BIDS App form too."""
    root = tmp_path_factory.mktemp("units")
    write_bids(root / "bids", dict(SCANS.values()))
    for unit, (name, scan) in SCANS.items():
        save(path := one(root, f"{name}_dwi.nii.gz"), scan.dwi, scan.grid, unit)
    save(path.with_name(f"{name}_dir-PA_dwi.nii"), scan.dwi[..., 0], scan.grid, unit)
    assert main([str(root / "bids"), str(root / "out"), *QUICK_FLAGS, "--nprocs=1", "group"]) == 0
    return root / "out"


def in_template(built, unit):
    """For each voxel of the template, its position in the scan, in mm."""
    positions, grid = load(one(built, f"{SCANS[unit][0]}_from-dwi*mrtrix_xfm.nii.gz"))
    return positions / PER_MM[unit], grid


def test_scans_in_microns_and_metres_give_one_atlas_in_millimetres(built):
    assert list(qc_of(built)) == [name for name, _ in SCANS.values()]
    mask, grid = load(one(built, "tpl-*_mask.nii.gz"))
    assert grid.spacing == pytest.approx(7)
    before, after = [], []
    for unit, (_, scan) in SCANS.items():
        before.append(scan.to_anatomy(grid.positions_of(mask > 0)))
        after.append(scan.to_anatomy(in_template(built, unit)[0][mask > 0]))
    # The same quick build of the scans in millimetres leaves 0.33 of their distance.
    assert mean_distance(*after) < 0.4 * mean_distance(*before)


@pytest.mark.parametrize("unit", SCANS)
@pytest.mark.parametrize(("tool", "kind"), TOOLS)
def test_each_tool_takes_the_scan_to_the_template_and_back(built, tmp_path, unit, tool, kind):
    (name, scan), (positions, grid) = SCANS[unit], in_template(built, unit)
    source = save(tmp_path / "b0.nii", scan.dwi[..., 0], scan.grid, unit)
    tool(source, one(built, f"{name}_from-dwi*{kind}_xfm.nii.gz"), tmp_path / "there.nii")
    brain = load(one(built, "tpl-*_mask.nii.gz"))[0] > 0
    expected = scipy_sample(scan.dwi[..., :1], scan.grid, positions[brain])[:, 0]
    assert relative_error(load(tmp_path / "there.nii")[0][brain], expected) < 1e-3

    # An image of the template's x, so that the way back is checked against the way there.
    ramp = write_image(tmp_path / "x.nii", grid.positions()[..., 0], grid)
    tool(ramp, one(built, f"{name}_from-group*{kind}_xfm.nii.gz"), tmp_path / "back.nii")
    back, own_grid = load(tmp_path / "back.nii")
    x = scipy_sample(back[..., None], scan.grid, positions[brain])[:, 0]
    assert np.median(np.abs(x - grid.positions_of(brain)[:, 0])) < 0.35, "a twentieth of a voxel"
    # ANTs writes millimetres, and the others the scan's own numbers.
    assert own_grid.matches(scan.grid if tool is ants else load(source)[1])


def test_streamlines_are_in_their_scans_unit(built, tmp_path):
    (positions, grid), name = in_template(built, "micron"), SCANS["micron"][0]
    brain = load(one(built, "tpl-*_mask.nii.gz"))[0] > 0
    lines = nib.streamlines.Tractogram([1000 * positions[brain][::50]], affine_to_rasmm=np.eye(4))
    nib.streamlines.save(lines, tmp_path / "a.tck")
    for way, inverse in (("group", False), ("dwi", True)):
        warp, out = one(built, f"{name}_from-{way}*mrtrix_xfm.nii.gz"), tmp_path / f"{way}.tck"
        dwiatlas.apply(tmp_path / "a.tck", warp, out, image_type="tracks", inverse=inverse)
        (line,) = nib.streamlines.load(out).streamlines
        assert mean_distance(line, grid.positions_of(brain)[::50]) < 0.7, "a tenth of a voxel"


@needs_mrtrix
def test_mrtrix_and_we_agree_on_its_own_warp_and_our_affine_in_microns(tmp_path):
    scan, b0 = coarse(1), coarse(1).dwi[..., 0]
    shifted = scan.grid.window(np.array([1, 2, 0]), np.array(b0.shape))
    moving, fixed = (
        save(tmp_path / f"{name}.nii", b0, grid, "micron")
        for name, grid in (("moving", shifted), ("fixed", scan.grid))
    )
    stage = AffineRegistration(moving_file=moving, fixed_file=fixed, rigid=True)
    outputs = stage.run(cwd=tmp_path).outputs
    mrtrix("transformcompose", outputs.affine_file, tmp_path / "w.nii", "-template", fixed)
    mrtransform(moving, tmp_path / "w.nii", tmp_path / "theirs.nii")
    ours(moving, tmp_path / "w.nii", tmp_path / "ours.nii")
    for path in (outputs.warped_file, tmp_path / "theirs.nii", tmp_path / "ours.nii"):
        found = scipy_sample(load(path)[0][..., None], load(path)[1], 1000 * scan.grid.positions())
        assert relative_error(found[scan.brain, 0], b0[scan.brain]) < 0.02


@pytest.mark.parametrize("unit", ["micron", "meter"])
def test_a_mask_may_have_the_scans_numbers_or_its_millimetres(tmp_path, unit):
    mask = np.random.default_rng(0).integers(0, 2, GRID.shape, "u1")
    image = save(tmp_path / "a.nii", np.ones((*GRID.shape, 6), "f4"), GRID, unit)
    grid = read_header(image)[0]
    assert grid.matches(GRID)
    assert not storage_of(image).doubt
    for numbers, label in ((unit, unit), ("mm", "mm"), (unit, "unknown"), (unit, "mm")):
        path = save(tmp_path / "m.nii", mask, GRID, numbers, label)
        np.testing.assert_array_equal(read_mask(path, grid, image), mask)
    with pytest.raises(InputError, match=r"m\.nii: by its xyzt_units"):
        check_scans([Scan(subject="a", image=image, t1=path)])
    assert read_header(write_image(tmp_path / "a.mif", mask, grid))[0].matches(load(image)[1])
    assert f"says {unit}" in storage_of(save(path, mask, GRID, "mm", unit)).doubt


@pytest.mark.parametrize("label", ["micron", "meter"])
def test_millimetres_under_another_name_are_not_mixed_with_true_ones(built, tmp_path, label):
    scan = coarse(1)
    write_bids(tmp_path, {"sub-01": scan, "sub-02": scan})
    save(one(tmp_path, "sub-02_dwi.nii.gz"), scan.dwi, scan.grid, "mm", label)
    scans, message = read_cohort(tmp_path), r"sub-02_dwi\.nii\.gz: by its xyzt_units.* are 7 mm"
    with pytest.raises(InputError, match=message):
        init_atlas_wf(scans=scans)
    with pytest.raises(InputError, match=message):
        init_add_wf(atlas=built, scans=scans[1:])


def two_forms(path, data, sform, code, qform):
    image = nib.Nifti1Image(data, None)
    image.header.set_qform(qform, 1)
    image.header.set_sform(sform, code)
    image.to_filename(path)
    return path


TURN, SHEAR, STRETCH = np.eye(4), np.eye(4), np.diag([1.04, 1, 1, 1])
TURN[:3, :3], SHEAR[0, 1] = Rotation.from_euler("z", 2.4, degrees=True).as_matrix(), 0.04


def test_a_small_turn_is_far_at_the_corner(tmp_path):
    grid = centred_grid((128, 128, 2), 2.0, "LAS")
    path = two_forms(tmp_path / "a.nii", np.zeros(grid.shape), grid.affine, 2, grid.affine @ TURN)
    assert "its qform and its sform are up to 15 mm apart" in storage_of(path).doubt


def test_the_rounding_of_a_qform_draws_no_warning(tmp_path):
    for angle in np.geomspace(1e-5, 0.1, 40):
        turn = np.eye(4)
        turn[:3, :3] = Rotation.from_rotvec(np.array([0.3, 1, 0.2]) * angle).as_matrix()
        grid = Grid((320, 320, 2), turn @ np.diag([-0.7, 0.7, 0.7, 1]))
        assert not storage_of(
            write_image(tmp_path / "a.nii", np.ones(grid.shape, bool), grid)
        ).doubt


@needs_ants
@pytest.mark.parametrize(
    ("change", "code", "misplaced"),
    [(TURN, 1, False), (TURN, 2, True), (SHEAR, 1, True), (STRETCH, 1, True)],
    ids=["turned", "turned and aligned", "sheared", "stretched"],
)
def test_the_warning_says_what_ants_does(tmp_path, change, code, misplaced):
    plain = centred_grid(GRID.shape, 2.0, "LAS")
    grid = Grid(plain.shape, plain.affine @ change)
    x, inner = grid.positions()[..., 0], plain.window(np.array([8, 8, 2]), np.array([48, 48, 4]))
    path = two_forms(tmp_path / "x.nii", x, grid.affine, code, plain.affine)
    write_itk_warp(tmp_path / "w.nii", inner.positions(), inner)
    ants(path, tmp_path / "w.nii", tmp_path / "out.nii")
    error = np.abs(load(tmp_path / "out.nii")[0] - inner.positions()[..., 0]).max()
    assert error > 1 if misplaced else error < 0.01
    assert ("ANTs would not use it" if misplaced else "as in ANTs") in storage_of(path).doubt
