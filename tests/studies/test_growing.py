import shutil

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from study import QUICK, coarse, contents, in_anatomy, mean_distance, qc_of, write_bids
from support import centred_grid, load, mrtrix, needs_mrtrix, one, relative_error

import dwiatlas
from dwiatlas.cli.main import main
from dwiatlas.fields.grid import Grid, affine_through, moved
from dwiatlas.io.images import write_image
from dwiatlas.simulate.scans import shell_table

SCANS = {"sub-01": coarse(1), "sub-02": coarse(1, -1.0), "sub-03": coarse(2)}
RECIPE = QUICK | {"template.rounds": 3, "outputs.native": True}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    root = tmp_path_factory.mktemp("growing")
    bids = write_bids(root / "bids", SCANS)
    return bids, dwiatlas.build(bids, root / "atlas", settings=RECIPE)


def template_of(atlas):
    return load(one(atlas, "tpl-*param-wm_dwimap.nii.gz"))


def test_an_added_scan_is_treated_as_in_the_build(built, tmp_path, caplog):
    atlas, new = built[1], {"sub-03": SCANS["sub-03"], "sub-04": coarse(5, turn=(0, 0, 120))}
    new["sub-05"] = coarse(6, table=shell_table({1000: 20}))
    before = contents(atlas)
    assert (
        main(["add", str(atlas), str(write_bids(tmp_path / "new", new)), str(tmp_path / "out")])
        == 0
    )
    assert contents(atlas) == before
    added = tmp_path / "out"
    assert contents(added / "tpl-group") == contents(atlas / "tpl-group")
    fods = (load(one(f, "sub-03_model-csd_param-wm_dwimap.nii.gz"))[0] for f in (atlas, added))
    assert relative_error(*fods) < 1e-3
    first = in_anatomy(atlas, "sub-03", new["sub-03"])
    assert mean_distance(first, in_anatomy(added, "sub-03", new["sub-03"])) < 1.5
    assert mean_distance(first, in_anatomy(added, "sub-04", new["sub-04"])) < 4
    assert {row["weight"] for row in qc_of(added).values()} == {"0"}
    assert caplog.text.count("no response for the protocol of") == 1
    assert "protocol of sub-05" in caplog.text


def test_add_leaves_the_atlas_and_its_recipe_alone(built, tmp_path):
    bids, atlas = built
    for arguments, options, cause in (
        ((atlas, bids, atlas), {}, "this is an input"),
        ((atlas, bids, atlas / "more"), {}, "this is an input"),
        ((bids, bids, tmp_path / "out"), {}, "not an atlas folder"),
        ((atlas, bids, tmp_path / "out"), {"settings": {"recon.order": 2}}, "recipe"),
    ):
        with pytest.raises(dwiatlas.InputError, match=cause):
            dwiatlas.add(*arguments, **options)
    damaged = shutil.copytree(atlas, tmp_path / "damaged")
    one(damaged, "tpl-*_mask.nii.gz").unlink()
    with pytest.raises(
        dwiatlas.InputError, match=r"mask.nii.gz: this file of the atlas is missing"
    ):
        dwiatlas.add(damaged, bids, tmp_path / "out")


def test_a_subset_is_averaged_and_everyone_registered(built, tmp_path):
    atlas = dwiatlas.build(built[0], tmp_path / "out", settings=RECIPE, subset=2)
    assert sorted(row["weight"] for row in qc_of(atlas).values()) == ["0", "0.5", "0.5"]
    landed = [in_anatomy(atlas, name, scan) for name, scan in SCANS.items()]
    assert max(mean_distance(landed[0], other) for other in landed[1:]) < 4


def test_a_new_atlas_can_start_from_an_old_one_on_its_grid(built, tmp_path):
    turned = {name: coarse(1, size, (0, 0, 40)) for name, size in (("sub-a", 1.0), ("sub-b", -1.0))}
    bids, old = write_bids(tmp_path / "bids", turned), built[1]
    atlas = dwiatlas.build(bids, tmp_path / "out", settings=RECIPE, start=old, grid=old)
    assert template_of(atlas)[1].matches(template_of(old)[1])
    assert relative_error(template_of(atlas)[0], template_of(old)[0]) < 0.5
    assert all(float(row["rotation_deg"]) > 30 for row in qc_of(atlas).values())


def test_a_pose_turns_and_shifts_but_keeps_the_size(built, tmp_path):
    """The standard is a larger brain of another contrast, far from the scanner's origin."""
    bids, free = built
    md, grid = load(one(free, "tpl-*param-md_dwimap.nii.gz"))
    mask, turn = load(one(free, "tpl-*_mask.nii.gz"))[0] > 0, Rotation.from_rotvec([0.5, 0, 0.2])
    centre, shift = grid.positions_of(mask).mean(axis=0), np.array([40, -60, 25])
    standard = Grid(
        grid.shape, affine_through(1.15 * turn.as_matrix(), centre, shift) @ grid.affine
    )
    pose = write_image(tmp_path / "standard.nii", mask * (4 - 1000 * md), standard)
    posed = dwiatlas.build(bids, tmp_path / "out", settings=RECIPE, pose=pose)
    brain = SCANS["sub-01"].brain
    before, after = (
        load(one(a, "sub-01_from-group*mrtrix_xfm.nii.gz"))[0][brain] for a in (free, posed)
    )
    assert mean_distance(moved(affine_through(turn.as_matrix(), centre, shift), before), after) < 2

    small = write_image(tmp_path / "small.nii", np.ones((20, 20, 20)), centred_grid((20,) * 3, 5.0))
    with pytest.raises(dwiatlas.InputError, match=r"small.nii: this grid would cut off"):
        dwiatlas.build(bids, tmp_path / "cut", settings=RECIPE, grid=small)


@needs_mrtrix
def test_mrtrixs_responses_can_be_given(built, tmp_path):
    (bids, own), files = built, [tmp_path / f"{tissue}.txt" for tissue in ("wm", "csf")]
    dwi, mask = one(bids, "sub-01_dwi.nii.gz"), one(own, "sub-01_desc-brain_mask.nii.gz")
    gradients = ["-fslgrad", one(bids, "sub-01_dwi.bvec"), one(bids, "sub-01_dwi.bval")]
    mrtrix("dwi2tensor", dwi, tmp_path / "t.nii", "-mask", mask, *gradients)
    maps = [tmp_path / f"{name}.nii" for name in ("fa", "adc", "vector")]
    mrtrix("tensor2metric", tmp_path / "t.nii", *(w for m in maps for w in (f"-{m.stem}", m)))
    for file, source, more in zip(files, maps, (["-lmax", "0,4"], ["-isotropic"]), strict=False):
        mrtrix("mrthreshold", source, "-top", 30, voxels := tmp_path / f"{file.stem}-voxels.nii")
        mrtrix("mrconvert", dwi, tmp_path / "dwi.mif", *gradients, "-force")
        mrtrix(
            "amp2response", tmp_path / "dwi.mif", voxels, maps[2], file, "-shells", "0,2000", *more
        )
    chosen = RECIPE | {"template.rounds": 0}
    atlas = dwiatlas.build(bids, tmp_path / "out", settings=chosen, responses=files)
    theirs, ours = (
        load(one(a, "sub-02_model-csd_param-wm_dwimap.nii.gz"))[0] for a in (atlas, own)
    )
    assert 0 < relative_error(theirs[..., :6], ours[..., :6]) < 0.2
    with pytest.raises(dwiatlas.InputError, match="first response must be WM"):
        dwiatlas.build(bids, tmp_path / "out", responses=files[::-1])
    files[0].write_text(files[0].read_text().replace("2000", "3000"))
    with pytest.raises(dwiatlas.InputError, match=r"b=0, 2000, are not those of .*wm.txt"):
        dwiatlas.build(bids, tmp_path / "out", settings=chosen, responses=files)


def test_check_tells_what_it_found_and_writes_nothing(built, tmp_path, capsys):
    bids = shutil.copytree(built[0], tmp_path / "bids")
    assert main(["check", str(bids), "--nprocs", "2"]) == 0
    assert "3 with 7 x 7 x 7 mm voxels and 16 directions at b=2000" in capsys.readouterr().out
    forecast = dwiatlas.check(bids, settings=RECIPE)
    written = sum(path.stat().st_size for path in built[1].rglob("*.*")) / 2**30
    assert written / 2 < forecast.atlas_gb < 2 * written
    path = one(bids, "sub-02_dwi.nii.gz")
    path.write_bytes(path.read_bytes()[:9000] + bytes(50) + path.read_bytes()[9050:])
    assert main(["check", str(bids)]) == 2
    assert "sub-02_dwi.nii.gz: the file is damaged" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [bids]
