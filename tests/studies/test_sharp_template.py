"""`template.sharpen` in its stages and in whole builds."""

import json
from pathlib import Path

import numpy as np
import pytest
from scalar_heads import BRIGHTNESS, scalar_head
from scipy.spatial.transform import Rotation
from study import QUICK, coarse, contents, write_bids
from support import load, one, relative_error, resampled_on_sphere

import dwiatlas
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.io import compact
from dwiatlas.io.images import write_image
from dwiatlas.io.records import ScanRecord, TemplateRecord
from dwiatlas.simulate.anatomy import tissues_at
from dwiatlas.stages.sharpen import locate_voxels
from dwiatlas.workflows import load_settings

SHARPEN = {"template.sharpen": 2}
AFFINE = QUICK | {"template.rounds": 0}
HERE = {"nprocs": 1, "plugin": "Linear"}


def test_a_structural_atlas_gains_a_template_nearer_the_anatomy_and_nothing_else(tmp_path):
    """Of one head at three voxel sizes, two of them sessions. A stranger has no weight."""
    heads = {"a,": (0.0, 7.0), "b,1": (0.0, 7.5), "b,2": (0.0, 8.0), "c,": (3.0, 8.0)}
    rows = ["subject,session,t1,template_weight"]
    for number, (name, (size, voxel)) in enumerate(heads.items()):
        scalar_head(1, size, "t1", voxel).write(tmp_path / f"{number}.nii")
        rows.append(f"{name},{number}.nii,{int(not size)}")
    (table := tmp_path / "t.csv").write_text("\n".join(rows))
    atlas, settings = tmp_path / "atlas", AFFINE | {"template.voxel_size": 5}
    before = contents(dwiatlas.build(table, atlas, settings=settings, **HERE))
    after = contents(dwiatlas.build(table, atlas, settings=settings | SHARPEN, **HERE))
    changed = {path.name for path in before if after[path] != before[path]}
    assert changed <= {"config.toml", "report.html", "provenance.json", ".dwiatlas.json"}
    gained = {path.name for path in after.keys() - before.keys()}
    assert gained == {"tpl-group_desc-sharp_T1w.nii.gz", "tpl-group_desc-sharp_T1w.json"}
    said = [
        b"2 steps of back-projection" in files[Path("report.html")] for files in (before, after)
    ]
    assert said == [False, True]

    brain = load(one(atlas, "tpl-*_mask.nii.gz"))[0] > 0
    places = load(one(atlas, "sub-a_from-T1w*mrtrix_xfm.nii.gz"))[0][brain].astype(float)
    tissues = tissues_at(scalar_head(1, 0.0, "t1", 7.0).to_anatomy(places))
    fractions = np.linalg.norm(tissues.fibres, axis=-1).sum(axis=1), tissues.grey, tissues.fluid
    mean, sharp = (
        np.corrcoef(load(one(atlas, name))[0][brain], np.dot(BRIGHTNESS["t1"], fractions))[0, 1]
        for name in ("tpl-group_T1w.nii.gz", "tpl-group_desc-sharp_T1w.nii.gz")
    )
    assert 1 - sharp**2 < 0.9 * (1 - mean**2)


def test_a_symmetric_atlas_gets_symmetric_sharp_fods_and_maps(tmp_path):
    bids = write_bids(tmp_path / "bids", {"sub-a": coarse(1), "sub-b": coarse(1, -1.0)})
    settings = AFFINE | SHARPEN | {"template.symmetric": True}
    atlas = dwiatlas.build(bids, tmp_path / "atlas", settings=settings, **HERE)
    sidecar = json.loads(one(atlas, "tpl-*_desc-sharp_dwimap.json").read_text())
    assert sidecar["OrientationEncoding"]["SphericalHarmonicDegree"] == 4
    for name in ("wm", "csf", "fa", "b0"):
        mean, sharp = (
            load(one(atlas, f"tpl-*_param-{name}{desc}_dwimap.nii.gz"))[0]
            for desc in ("", "_desc-sharp")
        )
        other_side = sharp[::-1]
        if name == "wm":
            other_side = resampled_on_sphere(other_side, np.diag([-1.0, 1, 1]), 4)
        assert relative_error(other_side, sharp) < 1e-5
        assert 0.01 < relative_error(sharp, mean) < 0.3
        assert np.square(np.diff(sharp, axis=1)).sum() > np.square(np.diff(mean, axis=1)).sum()


def test_a_view_has_the_means_gain_unit_and_rule_of_reorientation(tmp_path):
    """Finite strain takes only the rotation, so this warp's stretch must not show."""
    grid = Grid((6, 6, 6), np.diag([0.2, 0.2, 0.2, 1]), unit=0.001)
    fod, whole = np.random.default_rng(0).normal(size=15), np.ones(grid.shape, "f4")
    image = Image(grid, np.tile(fod.astype("f4"), (*grid.shape, 1)), {"csf": whole}, whole, whole)
    turn = Rotation.from_rotvec([0.2, 0.1, -0.3]).as_matrix()
    positions = (grid.positions() - 0.5) @ (turn * [0.3, 0.5, 0.4]).T + 0.5
    inverse = write_image(tmp_path / "inverse.nii", positions / grid.unit, grid)
    located = locate_voxels(
        tmp_path,
        load_settings(overrides={"method": "features", "energy.finite_strain": True}),
        image=compact.save_image(tmp_path / "scan", image, ScanRecord("sub-a")),
        inverse_warp=inverse,
        mean=compact.save_image(tmp_path / "mean", image, TemplateRecord(True, gains={"sub-a": 3})),
    )
    view = compact.load_view(located["view"])
    centres = view.footprints @ grid.positions().reshape(-1, 3)
    np.testing.assert_allclose(centres, positions.reshape(-1, 3), atol=1e-5)
    expected = 3 * np.append(resampled_on_sphere(fod, turn, 4), 1)
    np.testing.assert_allclose(view.values, np.tile(expected, (216, 1)), atol=1e-3)


@pytest.mark.parametrize(
    ("setting", "message"),
    [({"method": "fbf"}, "not the method fbf"), ({"template.average": "median"}, "outliers")],
)
def test_what_cannot_be_sharpened_is_refused_before_any_work(tmp_path, setting, message):
    bids = write_bids(tmp_path / "bids", {"sub-a": coarse(1), "sub-b": coarse(1, -1.0)})
    with pytest.raises(InputError, match=message):
        dwiatlas.build(bids, tmp_path / "atlas", settings=SHARPEN | setting, **HERE)
    assert not list(tmp_path.rglob("*.npz"))
