from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from patients import in_anatomy, t1_of
from scipy.spatial.transform import Rotation
from study import coarse
from support import centred_grid, head, image_of, pair_error

from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.loading import load_settings
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import affine_through, moved
from dwiatlas.fields.volume import Volume
from dwiatlas.fields.warp import Warp
from dwiatlas.io.images import write_image
from dwiatlas.methods import method_for
from dwiatlas.prepare.contrasts import with_contrasts
from dwiatlas.simulate.anatomy import tissues_at

GRID = centred_grid((46, 56, 48), 3.7)
GUIDED = {"features.anatomy_weight": 3, "affine.search": False}


@cache
def t1(scan, bias=0.0):
    return t1_of(scan, GRID, bias)


def guided(folder, scan, values, grid):
    record = Scan(subject="a", image="dwi.nii", t1=write_image(folder / "t1.nii", values, grid))
    return with_contrasts(record, image_of(scan), load_settings(overrides=GUIDED))


def test_a_t1_with_scalp_is_aligned_and_loses_its_bias_and_gain(tmp_path):
    scan = head(1)
    turn = Rotation.from_rotvec([20, -10, 35], degrees=True).as_matrix()
    pose = affine_through(turn, np.zeros(3), np.array([30.0, -40, 20]))
    posed = replace(GRID, affine=pose @ GRID.affine)
    image, warnings = guided(tmp_path, scan, t1(scan, 0.3).values, posed)
    found = image.anatomy["t1"]
    assert warnings == []
    # Its voxels are still its own, and are back on the grid that they were simulated on.
    voxels = moved(GRID.to_voxels, found.grid.positions())
    whole = np.rint(
        voxels[tuple(np.array(found.grid.shape) // 2)] - np.array(found.grid.shape) // 2
    )
    back = GRID.window(whole, np.array(found.grid.shape))
    assert np.linalg.norm(found.grid.positions() - back.positions(), axis=-1).mean() < 1.5
    white = np.linalg.norm(tissues_at(in_anatomy(scan, back)).fibres, axis=-1).sum(1) > 0.95
    values = found.values.ravel()[white]
    assert values.mean() == pytest.approx(1, abs=0.15)
    assert (
        abs(np.polyfit(back.positions()[..., 1].ravel()[white] / 60, np.log(values), 1)[0]) < 0.04
    )


def test_a_t1_of_something_else_is_left_out_and_a_blank_one_refused(tmp_path, monkeypatch):
    # Every search would be tried in vain, which takes seconds.
    monkeypatch.setattr("dwiatlas.prepare.contrasts.rigid_map", lambda *_: np.eye(4))
    noise = np.random.default_rng(0).random(GRID.shape)
    image, (warning,) = guided(tmp_path, coarse(1), noise, GRID)
    assert not image.anatomy
    assert "t1.nii: it is left out" in warning
    with pytest.raises(InputError, match=r"t1\.nii: it is blank"):
        guided(tmp_path, coarse(1), 0 * noise, GRID)


def test_detail_that_the_dwi_cannot_hold_reaches_a_finer_grid():
    stripes = np.broadcast_to(np.arange(GRID.shape[2], dtype="f4") % 2, GRID.shape).copy()
    image = replace(image_of(coarse(1)), anatomy={"t1": Volume(GRID, stripes)})
    warped = image.warped(Warp(GRID, np.eye(4)), None)
    inner = warped.brain > 0.999
    assert np.allclose(warped.scalars["t1"][inner], stripes[inner], atol=2e-3)
    assert image.with_anatomy_as_scalars(2.0).grid.spacing == pytest.approx(GRID.spacing)
    assert image.with_anatomy_as_scalars(7.0).grid.matches(image.grid)


@pytest.mark.parametrize("name", ["sh", "features"])
def test_a_t1_guides_where_diffusion_has_no_contrast(name):
    scans, errors = (coarse(1), coarse(1, -1.0)), []
    flat = [
        replace(
            image_of(scan),
            oriented=scan.brain[..., None] * np.eye(15, dtype="f4")[0],
            scalars={},
            anatomy={"t1": Volume(GRID, t1(scan).values / 700)},
        )
        for scan in scans
    ]
    for weight in (0, 3):
        chosen = GUIDED | {"method": name, "features.anatomy_weight": weight}
        method = method_for(load_settings(overrides=chosen))
        moving, fixed = map(method.features, flat)
        start = Warp(fixed.grid, method.align(moving, fixed, None))
        warp = method.register(moving, fixed, start, range(method.levels))
        errors.append(pair_error(*scans, warp.positions(), warp.grid))
    assert errors[1] < 0.8 * errors[0]


def test_a_method_without_such_channels_refuses_the_setting():
    with pytest.raises(InputError, match="anatomy_weight needs the method sh or features"):
        load_settings(overrides=GUIDED | {"method": "fbf"})
