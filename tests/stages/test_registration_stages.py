"""The registration stages, each alone in a plain Node."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from study import coarse, mean_distance
from support import (
    DSI,
    head,
    image_of,
    load,
    mrtrix,
    needs_mrtrix,
    pair_error,
    relative_error,
    scipy_sample,
    write_scan,
)

import dwiatlas
from dwiatlas import interfaces
from dwiatlas.fields.grid import Grid, affine_through, moved
from dwiatlas.interfaces import (
    AffineRegistration,
    FBFRegistration,
    ScalarRegistration,
    SHRegistration,
    WarpImage,
)
from dwiatlas.io.gradients import write_mrtrix
from dwiatlas.io.images import write_image
from dwiatlas.simulate.scans import shell_table
from dwiatlas.workflows import load_settings

ROTATION = Rotation.from_rotvec([20, -30, 70], degrees=True).as_matrix()
STRETCH = np.array([[1.1, 0.05, 0], [0.05, 0.92, 0], [0, 0, 1.04]])
SHORT = {f"{section}.levels": [2, 1] for section in ("energy", "shooting", "dsi")}
SHORT |= {f"{section}.iterations": [8, 4] for section in ("energy", "shooting", "dsi")}


def write_fod(path, scan):
    return write_image(path, image_of(scan).oriented, scan.grid)


def affine_error(file, expected, scan):
    brain = scan.grid.positions_of(scan.brain)
    return mean_distance(moved(np.loadtxt(file), brain), moved(expected, brain))


@pytest.mark.parametrize("rigid", [True, False])
def test_a_scalar_of_another_contrast_is_aligned(in_node, tmp_path, rigid):
    """The moving image differs from the fixed one by its header, so the truth is exact."""
    scan = head(1)
    truth = affine_through(ROTATION if rigid else ROTATION @ STRETCH, np.zeros(3), [30, -10, 5])
    b0 = scan.dwi[..., 0] * scan.brain
    inverted = (1.2 * b0.max() - b0) * scan.brain
    aligned = in_node(
        AffineRegistration, rigid=rigid, settings={"affine.search": True},
        moving_file=write_image(tmp_path / "m.nii", b0, Grid(b0.shape, truth @ scan.grid.affine)),
        fixed_file=write_image(tmp_path / "f.mif", inverted, scan.grid),
    )  # fmt: skip
    assert affine_error(aligned.affine_file, truth, scan) < 0.5
    assert relative_error(load(aligned.warped_file)[0], b0) < 0.1
    linear = np.loadtxt(aligned.affine_file)[:3, :3]
    assert np.allclose(linear @ linear.T, np.eye(3)) == rigid


@needs_mrtrix
@pytest.mark.parametrize("rigid", [True, False])
def test_mrtransform_takes_the_affine_of_two_fods(in_node, tmp_path, rigid):
    moving, fixed = head(1, turn=(0, 30, 52), axes="LPS"), head(1, axes="oblique")
    source, target = write_fod(tmp_path / "m.nii", moving), write_fod(tmp_path / "f.nii", fixed)
    aligned = in_node(
        AffineRegistration, moving_file=source, fixed_file=target, rigid=rigid,
        settings={"affine.search": True},
    )  # fmt: skip
    positions = moved(np.loadtxt(aligned.affine_file), fixed.grid.positions())
    assert pair_error(moving, fixed, positions, fixed.grid) < 1
    options = ["-template", target, "-interp", "linear", "-reorient_fod", "yes", "-oversample", 1]
    theirs = tmp_path / "theirs.nii"
    mrtrix(
        "mrtransform", source, theirs, "-linear", aligned.affine_file, *options, "-strides", target
    )
    assert relative_error(load(aligned.warped_file)[0], load(theirs)[0]) < 0.01


def test_an_aligned_dwi_comes_with_its_gradients(in_node, tmp_path):
    moving, fixed = coarse(1, turn=(0, 0, 25)), coarse(1)
    source, target = write_scan(tmp_path / "m", moving), write_scan(tmp_path / "f", fixed)
    aligned = in_node(AffineRegistration, moving_file=source, fixed_file=target)
    np.testing.assert_allclose(np.loadtxt(aligned.grad_file), fixed.table.rows(), atol=1e-6)
    np.testing.assert_allclose(
        np.loadtxt(aligned.bvec_file), np.loadtxt(tmp_path / "f.bvec"), atol=1e-6
    )
    warped, own = (data[fixed.brain] for data in (load(aligned.warped_file)[0], fixed.dwi))
    profiles = [
        (data[:, 2:] - data[:, 2:].mean(axis=1, keepdims=True)).ravel() for data in (warped, own)
    ]
    assert np.corrcoef(*profiles)[0, 1] > 0.7


@pytest.mark.parametrize(
    ("stage", "method"), [("SH", "sh"), ("Feature", "features"), ("FBF", "fbf"), ("DSI", "dsi")]
)
def test_each_method_finds_the_true_warp_and_refines_a_given_one(in_node, tmp_path, stage, method):
    table = {"table": DSI} if method == "dsi" else {}
    moving, fixed = coarse(1, **table), coarse(2, **table)
    files = {
        "moving_file": write_scan(tmp_path / "m", moving),
        "fixed_file": write_scan(tmp_path / "f", fixed),
    }
    stage = getattr(interfaces, f"{stage}Registration")
    found = in_node(stage, settings=SHORT, **files)
    (forward, grid), (inverse, native) = load(found.forward_warp), load(found.inverse_warp)
    before = pair_error(moving, fixed, grid.positions(), grid)
    assert (error := pair_error(moving, fixed, forward, grid)) < min(3.5, 0.6 * before)
    returned = scipy_sample(forward, grid, inverse[moving.brain])
    assert mean_distance(returned, native.positions()[moving.brain]) < 0.02

    # One iteration could not find this much, so the start's non-linear part was kept.
    once = SHORT | {
        f"{name}.iterations": [1, 1] for name in ("demons", "energy", "shooting", "dsi")
    }
    refined = in_node(stage, "refined", once, initial_warp=found.forward_warp, levels=[1], **files)
    afresh = in_node(stage, "afresh", once, levels=[1], **files)
    refined, afresh = (pair_error(moving, fixed, *load(r.forward_warp)) for r in (refined, afresh))
    assert refined - error < 0.25 * (afresh - error)
    assert afresh > 1.3 * error


def test_scalars_are_registered_across_contrasts(in_node, tmp_path):
    moving, fixed = head(1), head(2)
    source, target = (scan.dwi[..., 0] * scan.brain for scan in (moving, fixed))
    found = in_node(
        ScalarRegistration,
        moving_file=write_image(tmp_path / "m.nii", source, moving.grid),
        fixed_file=write_image(
            tmp_path / "f.nii", (1.2 * target.max() - target) * fixed.brain, fixed.grid
        ),
    )
    before = pair_error(moving, fixed, fixed.grid.positions(), fixed.grid)
    assert pair_error(moving, fixed, *load(found.forward_warp)) < 0.6 * before
    assert relative_error(load(found.warped_file)[0], target) < 0.6 * relative_error(source, target)


def test_what_a_registration_cannot_honour_is_refused(dwi, tmp_path):
    path, scan = dwi
    away = write_image(tmp_path / "away.nii", scan.grid.positions() + 150, scan.grid)
    for inputs, cause in (
        (
            {"settings": load_settings(preset="fbf-paper")},
            "are for the method fbf; .* set method=sh",
        ),
        ({"levels": [3]}, "levels must lie between 0 and 2"),
        ({"initial_warp": away}, r"away\.nii: through it only 0% of the fixed brain"),
        ({"leave_out": path}, "only the graph's own templates"),
    ):
        with pytest.raises(dwiatlas.InputError, match=cause):
            SHRegistration(moving_file=path, fixed_file=path, **inputs).run(cwd=tmp_path)
    with pytest.raises(dwiatlas.InputError, match=r"template\.symmetric applies to `build`"):
        dwiatlas.register(path, path, tmp_path / "out", settings={"template.symmetric": True})


def test_gradients_and_masks_can_be_given_and_the_output_table_chosen(in_node, tmp_path):
    moving, fixed, wanted = coarse(1), coarse(2), shell_table({2000: 20})
    inputs = {}
    for role, scan in (("moving", moving), ("fixed", fixed)):
        inputs[f"{role}_file"] = write_image(tmp_path / f"{role}.nii", scan.dwi, scan.grid)
        inputs[f"{role}_mask"] = write_image(tmp_path / f"{role}-mask.nii", scan.brain, scan.grid)
    with pytest.raises(dwiatlas.InputError, match=r"moving\.nii"):
        FBFRegistration(**inputs).run(cwd=tmp_path)
    grad = write_mrtrix(tmp_path / "table.txt", moving.table)
    found = in_node(
        FBFRegistration, settings=SHORT, moving_grad_file=grad, fixed_grad_file=grad,
        output_table=list(wanted.rows()), **inputs,
    )  # fmt: skip
    np.testing.assert_allclose(np.loadtxt(found.grad_file), wanted.rows(), atol=1e-6)
    assert load(found.warped_file)[0].shape[3] == len(wanted.bvals)
    assert pair_error(moving, fixed, *load(found.forward_warp)) < 3.5


def test_an_initial_affine_takes_the_place_of_the_search(in_node, tmp_path):
    moving, fixed = coarse(1, turn=(150, 0, 0)), coarse(2)
    files = {
        "moving_file": write_fod(tmp_path / "m.nii", moving),
        "fixed_file": write_fod(tmp_path / "f.nii", fixed),
    }
    assert pair_error(moving, fixed, *load(in_node(SHRegistration, **files).forward_warp)) > 20
    affine = in_node(AffineRegistration, "affine", {"affine.search": True}, **files).affine_file
    found = in_node(SHRegistration, initial_affine=affine, **files)
    assert pair_error(moving, fixed, *load(found.forward_warp)) < 3.5

    for matrix, cause in (
        (np.diag([-1.0, 1, 1, 1]), "would mirror"),
        (affine_through(np.eye(3), np.zeros(3), [150, 0, 0]), "only 0% of the fixed brain"),
        (affine_through(np.eye(3), np.zeros(3), [5, 0, 0]).T, "is it transposed"),
        (np.eye(3), "rows of four numbers"),
    ):
        np.savetxt(bad := tmp_path / "bad.txt", matrix)
        with pytest.raises(dwiatlas.InputError, match=rf"bad\.txt: .*{cause}"):
            SHRegistration(initial_affine=bad, matrix_format="mrtrix", **files).run(cwd=tmp_path)
    np.savetxt(bad, np.loadtxt(affine))
    with pytest.raises(dwiatlas.InputError, match=r"bad\.txt: a bare matrix"):
        SHRegistration(initial_affine=bad, **files).run(cwd=tmp_path)


def test_an_inverse_without_a_grid_is_refused_and_not_ignored(dwi, tmp_path):
    path, scan = dwi
    warp = write_image(tmp_path / "warp.nii", scan.grid.positions() + 5, scan.grid)
    stage = WarpImage(image=path, warp=warp, image_type="scalar", inverse=True)
    with pytest.raises(dwiatlas.InputError, match=r"warp\.nii: its inverse needs a reference"):
        stage.run(cwd=tmp_path)
