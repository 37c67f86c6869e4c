import numpy as np
import pytest
from hypothesis import given, settings
from scipy import linalg
from study import QUICK, coarse, in_anatomy, mean_distance, qc_of, write_bids
from support import DSI, centred_grid, load, one, relative_error, scipy_sample, seeds, smooth_noise

import dwiatlas
from dwiatlas.fields.grid import affine_through
from dwiatlas.fields.q_map import QMap
from dwiatlas.fields.warp import Warp

ROUNDS = QUICK | {"template.rounds": 3}
KEEPING = ROUNDS | {"inputs.keep_flagged": True}  # For visits that no real person has.


@settings(max_examples=8)
@given(seeds)
def test_two_warps_compose(seed):
    rng, warps = np.random.default_rng(seed), []
    for grid in (centred_grid((20, 20, 20), 3.0, "oblique"), centred_grid((8, 9, 10), 2.0, "LPS")):
        linear = linalg.expm(rng.normal(0, 0.15, (3, 3)))
        affine = affine_through(linear, np.zeros(3), rng.normal(size=3))
        q_map = QMap.of_affine(grid.coarsened(2), 50.0, affine)
        warps.append(Warp(grid, affine, smooth_noise(rng, grid.shape, 3), q_map=q_map))
    outer, inner = warps
    both = outer.after(inner)
    expected = scipy_sample(outer.positions(), outer.grid, inner.positions())
    np.testing.assert_allclose(both.positions(), expected, atol=1e-3)
    linear = QMap.of_affine(inner.q_map.grid, 50.0, outer.affine @ inner.affine)
    np.testing.assert_allclose(both.q_map.sources, linear.sources, atol=1e-4)


def test_a_subject_counts_once_however_many_visits(tmp_path):
    once = {"sub-a": coarse(1), "sub-b": coarse(1, -1.0)}
    visits = ("ses-1_run-1", "ses-1_run-2", "ses-2")
    often = {"sub-a": once["sub-a"]} | {f"sub-b_{visit}": once["sub-b"] for visit in visits}
    one_visit, three = (
        dwiatlas.build(
            write_bids(tmp_path / name, scans), tmp_path / f"{name}-out", settings=KEEPING
        )
        for name, scans in (("once", once), ("often", often))
    )
    assert [float(row["weight"]) for row in qc_of(three).values()] == [0.5, 0.125, 0.125, 0.25]
    warp = "sub-a_from-group*mrtrix_xfm.nii.gz"
    brain, scan_grid = once["sub-a"].brain, once["sub-a"].grid
    first, second = (load(one(atlas, warp))[0][brain] for atlas in (one_visit, three))
    assert mean_distance(first, second) < 0.2 * mean_distance(first, scan_grid.positions()[brain])


def test_no_visit_is_favoured(tmp_path):
    """The subject's two visits have opposite shapes, and their mean is the other subject's."""
    scans = {"sub-a": coarse(1, 0.0), "sub-b_ses-1": coarse(1), "sub-b_ses-2": coarse(1, -1.0)}
    atlas = dwiatlas.build(write_bids(tmp_path / "bids", scans), tmp_path / "out", settings=KEEPING)
    still, first, second = (float(row["displacement_mm"]) for row in qc_of(atlas).values())
    assert first == pytest.approx(second, rel=0.15)
    assert still < 0.5 * first
    landed = [in_anatomy(atlas, name, scan) for name, scan in scans.items()]
    assert max(mean_distance(landed[0], visit) for visit in landed[1:]) < 3

    scans["sub-b_ses-1"], scans["sub-b_ses-2"] = scans["sub-b_ses-2"], scans["sub-b_ses-1"]
    exchanged = dwiatlas.build(write_bids(tmp_path / "2", scans), tmp_path / "o2", settings=KEEPING)

    def change(folder):
        first, second = (
            load(one(folder, f"sub-b_ses-{n}_*logjacobian_dwimap*"))[0] for n in (1, 2)
        )
        return (second - first)[load(one(atlas, "tpl-*_mask.nii.gz"))[0] > 0]

    assert relative_error(-change(exchanged), change(atlas)) < 1e-6


@pytest.mark.parametrize("method", ["features", "fbf", "dsi"])
def test_every_method_takes_sessions_and_later_scans(tmp_path, method):
    table = {"table": DSI} if method == "dsi" else {}
    scans = {"sub-a": coarse(1, **table), "sub-b_ses-1": coarse(2, **table)}
    scans["sub-b_ses-2"] = coarse(2, turn=(0, 0, 15), **table)
    chosen = QUICK | {"template.rounds": 2, "dsi.mode": "free", "method": method}
    for section in ("energy", "shooting", "dsi"):
        chosen |= {f"{section}.levels": [2, 1], f"{section}.iterations": [5, 3]}
    bids = write_bids(tmp_path / "bids", scans)
    atlas = dwiatlas.build(bids, tmp_path / "out", settings=chosen)
    added = dwiatlas.add(atlas, bids, tmp_path / "added", participant_label="b")
    first, second = (in_anatomy(atlas, f"sub-b_ses-{n}", scans[f"sub-b_ses-{n}"]) for n in (1, 2))
    assert mean_distance(first, second) < 2
    assert mean_distance(second, in_anatomy(added, "sub-b_ses-2", scans["sub-b_ses-2"])) < 3
    ending = "wm_dwimap" if method == "features" else "_dwi"
    warped = [load(one(f, f"sub-b_ses-2_space-group*{ending}.nii.gz"))[0] for f in (atlas, added)]
    assert relative_error(*warped) < 0.3
