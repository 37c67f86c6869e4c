"""`--method fbf` and `apply --type dwi`, against scans simulated afresh in the target's frame."""

import json

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from scipy import ndimage
from support import (
    centred_grid,
    degrees_between,
    head,
    image_of,
    load,
    mrtrix,
    needs_mrtrix,
    numpy_jacobians,
    one,
    pair_error,
    peaks,
    relative_error,
    write_scan,
)

import dwiatlas
from dwiatlas.cli.main import main
from dwiatlas.configs.loading import load_settings
from dwiatlas.io.gradients import write_fsl, write_mrtrix
from dwiatlas.io.images import write_image
from dwiatlas.simulate.anatomy import tissues_at
from dwiatlas.simulate.scans import head_grid, shell_table, simulate_scan

RICH = shell_table({1000: 20, 2000: 30})


def tensor_axes(path, voxels):
    """DIPY's main directions, from the .b file."""
    rows = np.loadtxt(path.with_name(path.name.split(".")[0] + ".b"))
    model = TensorModel(gradient_table(rows[:, 3], bvecs=rows[:, :3]))
    return model.fit(load(path)[0][voxels]).evecs[..., 0]


def single_fibres(to_anatomy, grid):
    """Where there is one tract, and its direction, given each voxel's place in the anatomy."""
    fibres = tissues_at(to_anatomy.reshape(-1, 3)).fibres.reshape(*grid.shape, -1, 3)
    single = np.linalg.norm(fibres, axis=-1).max(axis=-1) > 0.9
    jacobians = numpy_jacobians(to_anatomy, grid)[single]
    return single, np.linalg.solve(jacobians, fibres[single].sum(axis=1)[..., None])[..., 0]


@pytest.fixture(scope="module")
def built(cohort, tmp_path_factory):
    out, wanted = (
        tmp_path_factory.mktemp("fbf") / "atlas",
        {"outputs.native": True, "outputs.unoriented": True, "template.rounds": 3},
    )
    atlas, scans = dwiatlas.build(cohort[0], out, method="fbf", settings=wanted), cohort[1]
    warps = {name: load(one(atlas, f"{name}_from-dwi*mrtrix_xfm.nii.gz")) for name in scans}
    maps = np.array(
        [scans[name].to_anatomy(warp.astype(float)) for name, (warp, _) in warps.items()]
    )
    return atlas, maps, *single_fibres(np.average(maps, 0, [2, 2, 1, 1]), warps["sub-01"][1])


def test_the_atlas_is_a_dwi_with_the_true_fibres(built):
    atlas, maps, single, expected = built
    brain = ndimage.binary_erosion(load(one(atlas, "tpl-*_mask.nii.gz"))[0])
    assert np.linalg.norm(maps - maps[[1, 2, 3, 0]], axis=-1)[:, brain].mean() < 2
    found = {
        "tensor": tensor_axes(atlas / "tpl-group/dwi/tpl-group_dwi.nii.gz", single),
        "scan": tensor_axes(one(atlas, "sub-03_ses-b_space-group_dwi.nii.gz"), single),
        "fod": peaks(load(one(atlas, "tpl-*csd_param-wm_dwimap.nii.gz"))[0][single], 8),
        "odf": peaks(load(one(atlas, "tpl-*fbf_param-odf_dwimap.nii.gz"))[0][single], 8),
        "peaks": load(one(atlas, "tpl-*fbf_param-peaks_dwimap.nii.gz"))[0][single][:, :3],
    }
    for name, axes in found.items():
        assert np.median(degrees_between(axes, expected)) < 5, name
    unturned = tensor_axes(one(atlas, "sub-03_ses-b_*desc-unoriented_dwi.nii.gz"), single)
    assert np.median(degrees_between(unturned, expected)) > 25
    assert load(one(atlas, "sub-01_desc-recomposed_dwi.nii.gz"))[1].matches(head(1).grid)
    assert json.loads(one(atlas, "tpl-group_dwi.json").read_text())["SkullStripped"]
    assert "OrientationEncoding" in one(atlas, "tpl-*fbf_param-odf_dwimap.json").read_text()
    assert load_settings(config=atlas / "config.toml").fbf.table == ()


@needs_mrtrix
def test_dwi2fod_runs_on_the_atlas_and_its_bvec(built, tmp_path):
    atlas, _, single, expected = built
    dwi, bvec, bval = (one(atlas, f"tpl-group_dwi.{end}") for end in ("nii.gz", "bvec", "bval"))
    mask = write_image(tmp_path / "mask.nii", single, load(dwi)[1])
    (tmp_path / "wm.txt").write_text("1.1 -0.65 0.2 -0.04 0.01")
    mrtrix(
        "dwi2fod",
        "csd",
        dwi,
        tmp_path / "wm.txt",
        tmp_path / "fod.nii",
        "-mask",
        mask,
        "-fslgrad",
        bvec,
        bval,
    )
    assert np.median(degrees_between(peaks(load(tmp_path / "fod.nii")[0][single], 8), expected)) < 4


def test_other_protocols_join_on_the_users_table_with_a_warning(tmp_path, caplog):
    for number, table in enumerate([RICH, shell_table({1000: 12})], 1):
        write_scan(tmp_path / f"bids/sub-{number}/dwi/sub-{number}_dwi", head(number, table=table))
    wanted = shell_table({1500: 21})
    atlas = dwiatlas.build(
        tmp_path / "bids", tmp_path / "out", method="fbf", preset="fast", model="csa",
        gradients=write_mrtrix(tmp_path / "t.b", wanted),
    )  # fmt: skip
    np.testing.assert_allclose(np.loadtxt(one(atlas, "tpl-group_dwi.b")), wanted.rows(), atol=1e-8)
    np.testing.assert_allclose(
        load_settings(config=atlas / "config.toml").fbf.table, wanted.rows(), atol=1e-8
    )
    assert caplog.text.count("extrapolated") == 1
    assert "sub-2 has b=1000, so its signal at b=1500 is extrapolated" in caplog.text
    first, second = (
        load(one(atlas, f"sub-{n}_space-group_dwi.nii.gz"))[0][..., 2:] for n in (1, 2)
    )
    assert first.sum() == pytest.approx(second.sum(), rel=0.1)


def test_a_pair_gives_dwi_on_the_fixed_table(tmp_path):
    moving, fixed = head(1, turn=(40, 0, 40), axes="LPS", table=RICH), head(2, axes="oblique")
    images = write_scan(tmp_path / "m", moving), write_scan(tmp_path / "f", fixed)
    out = dwiatlas.register(*images, tmp_path / "out", method="fbf")
    assert pair_error(moving, fixed, *load(out / "warp.nii.gz")) < 2.5
    for end in ("bvec", "bval"):
        np.testing.assert_allclose(
            np.loadtxt(out / f"warped.{end}"), np.loadtxt(tmp_path / f"f.{end}"), atol=1e-6
        )
    single, expected = single_fibres(
        fixed.to_anatomy(fixed.grid.positions().astype(float)), fixed.grid
    )
    assert np.median(degrees_between(tensor_axes(out / "warped.nii.gz", single), expected)) < 6
    own = np.median(moving.dwi[moving.brain][:, 0])
    assert np.median(load(out / "warped.nii.gz")[0][fixed.brain][:, 0]) == pytest.approx(
        own, rel=0.2
    )


SHEAR = np.array([[0.8, -0.3, 0], [0.6, 1.1, 0], [0, 0.3, 1]])


def noiseless(linear, grid, table):
    return simulate_scan(
        lambda p: p @ linear.T, grid, table, np.random.default_rng(0), snr=1e5, bias=0
    )


@pytest.mark.parametrize(
    ("axes", "gradients"), [("RAS", None), ("LPS", "t.b"), ("oblique", "t.bvec")]
)
def test_apply_gives_the_scan_of_the_sheared_head(tmp_path, axes, gradients):
    grid, table = (
        centred_grid((14, 16, 12), 5.0, axes),
        shell_table({1500: 17}) if gradients else RICH,
    )
    source, expected = noiseless(np.eye(3), head_grid(4.0), RICH), noiseless(SHEAR, grid, table)
    positions = grid.positions() @ SHEAR.T
    positions[:2], positions[-2:] = np.nan, 0
    write_mrtrix(tmp_path / "t.b", table)
    write_fsl(tmp_path / "t.bval", tmp_path / "t.bvec", table, grid)
    command = [
        "apply",
        write_scan(tmp_path / "s", source),
        write_image(tmp_path / "w.nii", positions, grid),
    ]
    command += [tmp_path / "new/out.nii.gz", "--type", "dwi"]
    assert (
        main(list(map(str, command + (["--gradients", tmp_path / gradients] if gradients else []))))
        == 0
    )
    found = load(tmp_path / "new/out.nii.gz")[0]
    assert not found[:2].any() and not found[-2:].any()
    ours, theirs = (dwi[2:-2, ..., 2:] / dwi[2:-2, ..., 0].mean() for dwi in (found, expected.dwi))
    assert relative_error(ours, theirs) < 0.1
    single, fibres = single_fibres(grid.positions() @ SHEAR.T, grid)
    kept = found[single].any(axis=1)
    assert (
        np.median(degrees_between(tensor_axes(tmp_path / "new/out.nii.gz", single), fibres)[kept])
        < 1.5
    )
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "new/out.bvec"), np.loadtxt(tmp_path / "t.bvec"), atol=1e-6
    )


def test_apply_takes_a_warp_of_the_sh_method(atlas, cohort, tmp_path):
    warp, name = one(atlas, "sub-03_ses-b_from-dwi*mrtrix_xfm.nii.gz"), "sub-03_ses-b"
    out = dwiatlas.apply(
        one(cohort[0], f"{name}_dwi.nii.gz"), warp, tmp_path / "o.nii", image_type="dwi"
    )
    positions, grid = load(warp)
    single, expected = single_fibres(cohort[1][name].to_anatomy(positions.astype(float)), grid)
    assert np.median(degrees_between(tensor_axes(out, single), expected)) < 3


@needs_mrtrix
def test_apply_takes_a_warp_of_mrtrix(tmp_path):
    scan = head(1, axes="oblique")
    dwi, matrix = write_scan(tmp_path / "s", scan), np.eye(4)
    matrix[:3, :3] = SHEAR
    np.savetxt(tmp_path / "m.txt", matrix)
    target = write_image(
        tmp_path / "t.nii", np.ones((30, 30, 30)), centred_grid((30, 30, 30), 4.0, "LAS")
    )
    mrtrix("transformcompose", tmp_path / "m.txt", tmp_path / "w.nii", "-template", target)
    options = [
        "-warp",
        tmp_path / "w.nii",
        "-interp",
        "linear",
        "-reorient_fod",
        "no",
        "-strides",
        tmp_path / "w.nii",
    ]
    mrtrix("mrtransform", dwi, tmp_path / "theirs.nii", *options)
    ours = load(dwiatlas.apply(dwi, tmp_path / "w.nii", tmp_path / "o.nii", image_type="dwi"))[0]
    theirs = load(tmp_path / "theirs.nii")[0]
    assert relative_error(ours[..., :2].mean(-1), theirs[..., :2].mean(-1)) < 1e-3
    assert relative_error(ours[..., 2:].mean(-1), theirs[..., 2:].mean(-1)) < 0.02


def test_refusals(tmp_path):
    scan = head()
    dwi, positions = write_scan(tmp_path / "s", scan), scan.grid.positions()
    for name, data, cause in [
        ("full", np.stack([positions] * 4, -1), "not an MRtrix3 deformation"),
        ("shift", np.sin(positions / 30), "look like displacements"),
        ("far", positions + 1000, "outside the field of view"),
        ("nan", positions * np.nan, "the warp is empty"),
    ]:
        warp = write_image(tmp_path / f"{name}.nii", data, scan.grid)
        with pytest.raises(dwiatlas.InputError, match=rf"{name}\.nii:? .*{cause}"):
            dwiatlas.apply(dwi, warp, tmp_path / "o.nii", image_type="dwi")
    assert not list(tmp_path.glob("o.*")) + list(tmp_path.glob(".*"))
    with pytest.raises(dwiatlas.InputError, match=r"s\.bval: this input would be overwritten"):
        dwiatlas.apply(dwi, warp, tmp_path / "s.nii", image_type="dwi")
    fod = write_image(tmp_path / "fod.nii", image_of(scan).oriented, scan.grid)
    with pytest.raises(
        dwiatlas.InputError, match="precomputed SH coefficients, which the method fbf cannot"
    ):
        dwiatlas.register(fod, dwi, tmp_path / "out", method="fbf", image_type="sh")
