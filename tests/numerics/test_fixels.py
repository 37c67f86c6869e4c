"""Fixels of FODs whose fibres are known, and their measures under warps of known Jacobian."""

import numpy as np
import pytest
from hypothesis import given
from scipy.spatial.transform import Rotation
from support import centred_grid, degrees_between, dipy_basis, seeds

from dwiatlas.compute.threads import thread_budget
from dwiatlas.fields.image import LESION, Image
from dwiatlas.fields.warp import Warp
from dwiatlas.fixels.measures import cross_sections, matched_densities, measured
from dwiatlas.fixels.segmentation import Fixels, segment
from dwiatlas.sphere.harmonics import orders

ONE = np.array([True])


def in_plane(*degrees):
    angles = np.radians(degrees)
    return np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])


def fod(directions, densities):
    """Each fibre is a heat kernel of about 18 degrees, whose integral is its density."""
    taper = np.exp(-0.05 * orders(8) * (orders(8) + 1))
    return (np.asarray(densities) @ dipy_basis(directions, 8) * taper)[None]


def voxel(directions, densities=None):
    densities = np.ones(len(directions)) if densities is None else np.array(densities)
    return Fixels(np.array([len(directions)]), directions, densities)


@given(seeds)
def test_crossing_fibres_are_found_in_any_pose(seed):
    rng = np.random.default_rng(seed)
    directions = Rotation.random(rng=rng).as_matrix()[: rng.integers(1, 4)]
    densities = np.array([0.7, 0.55, 0.4])[: len(directions)]
    found = segment(fod(directions, densities), ONE, 0.1)
    assert found.counts.tolist() == [len(directions)]
    assert degrees_between(found.directions, directions).max() < 1
    # Order 8 cuts the kernel short, and the ripples that this leaves hold about 1% of a fibre.
    np.testing.assert_allclose(found.densities, densities, atol=0.02)


@given(seeds)
def test_a_fan_is_one_fixel_however_it_lies_on_the_mesh(seed):
    turn = Rotation.random(rng=np.random.default_rng(seed))
    found = segment(fod(turn.apply(in_plane(*range(-40, 41, 5))), np.full(17, 1 / 17)), ONE, 0.1)
    assert found.counts.tolist() == [1]
    assert degrees_between(found.directions, turn.apply(in_plane(0))) < 1


def test_the_threshold_is_on_the_peak():
    fods = fod(in_plane(0, 90), [1, 0.2])
    peak = (fods @ dipy_basis(in_plane(90), 8).T).item()
    assert [segment(fods, ONE, part * peak).counts.item() for part in (0.95, 1.05)] == [2, 1]


@pytest.mark.parametrize("size", [6, 15, 45])
def test_all_of_a_positive_fod_is_in_its_lobes_on_any_number_of_threads(size):
    fods = np.random.default_rng(size).normal(size=(40, 30, size))
    fods[..., 0], mask = 40, fods[..., 1] > -1
    found = segment(fods, mask, 0.1)
    totals = np.add.reduceat(found.densities, found.starts[mask])
    has_room = found.counts[mask] < 12  # Beyond that, the smallest lobes are dropped.
    assert has_room.mean() > 0.5
    np.testing.assert_allclose(totals[has_room], 40 * np.sqrt(4 * np.pi), rtol=1e-3)
    assert not found.counts[~mask].any()
    with thread_budget(3):
        again = segment(fods, mask, 0.1)
    assert all(np.array_equal(values, vars(again)[name]) for name, values in vars(found).items())


def test_an_empty_fod_has_no_fixels_and_a_flat_one_has_one():
    fods = np.zeros((3, 45))
    fods[:, 0] = 0, -1, 1
    found = segment(fods, np.ones(3, bool), 0.1)
    assert found.counts.tolist() == [0, 0, 1]
    assert found.densities == pytest.approx(np.sqrt(4 * np.pi), rel=1e-3)


@pytest.mark.parametrize(
    ("lobes", "densities", "fixels", "expected"),
    [
        ((5, 80), (0.6, 0.3), (0, 90), (0.6, 0.3)),
        ((185, 260), (0.6, 0.3), (90, 0), (0.3, 0.6)),
        ((-25, 20), (0.4, 0.3), (0,), (0.7,)),
        ((5, 40), (0.6, 0.3), (0,), (0.6,)),
        ((40,), (0.6,), (0,), (0.6,)),
        ((50,), (0.6,), (0,), (0,)),
        ((), (), (0,), (0,)),
        ((30,), (0.8,), (0, 60), (0.4, 0.4)),
        ((-5, 25), (0.5, 0.3), (0, 60), (0.5, 0.3)),
    ],
    ids=["crossing", "antipodes", "split", "side lobe", "near", "far", "none", "merged", "taken"],
)
def test_which_lobes_a_fixel_gets(lobes, densities, fixels, expected):
    jacobian = np.array([[0.2, -1.1, 0.1], [0.9, 0.7, 0], [0.3, 0.4, 1.2]])
    in_scan = in_plane(*lobes) @ jacobian.T
    in_scan /= np.linalg.norm(in_scan, axis=1, keepdims=True)
    found = matched_densities(voxel(in_scan, densities), jacobian[None], voxel(in_plane(*fixels)))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_lobe_is_shared_as_the_template_shares_its_density():
    lobes, fixels = voxel(in_plane(20, 100), (0.8, 0.2)), voxel(in_plane(0, 50, 100), (3, 1, 2))
    found = matched_densities(lobes, np.eye(3)[None], fixels)
    np.testing.assert_allclose(found, (0.6, 0.2, 0.2), atol=1e-6)


@given(seeds)
def test_no_voxel_gets_more_fibres_than_its_scan_has(seed):
    rng, mask = np.random.default_rng(seed), np.ones(50, bool)
    lobes, fixels = (segment(rng.normal(size=(50, 45)), mask, 1) for _ in range(2))
    found = matched_densities(lobes, np.tile(np.eye(3), (50, 1, 1)), fixels)
    got, had = (
        np.bincount(each.each(np.arange(50)), values, 50)
        for each, values in ((fixels, found), (lobes, lobes.densities))
    )
    assert (got <= had + 1e-5).all()


@given(seeds)
def test_fixels_match_themselves_through_any_warp(seed):
    rng = np.random.default_rng(seed)
    fixels = segment(rng.normal(size=(50, 45)), np.ones(50, bool), 1)
    jacobians = Rotation.random(50, rng=rng).as_matrix() * rng.uniform(0.5, 2, (50, 1, 3))
    turned = np.einsum("fij,fj->fi", fixels.each(jacobians), fixels.directions)
    lobes = Fixels(fixels.counts, turned, fixels.densities)
    assert np.array_equal(matched_densities(lobes, jacobians, fixels), fixels.densities)


@given(seeds)
def test_the_cross_section_is_the_area_of_a_warped_square_across_the_fibre(seed):
    rng = np.random.default_rng(seed)
    frame, jacobian = Rotation.random(rng=rng).as_matrix(), np.eye(3) + rng.normal(0, 0.2, (3, 3))
    along, first, second = frame @ jacobian.T
    area = abs(np.cross(first, second) @ along) / np.linalg.norm(along)
    assert cross_sections(voxel(frame[:1]), jacobian[None]) == pytest.approx(area)


def test_a_turned_and_widened_bundle_with_gaps_in_its_data():
    grid, affine = centred_grid((5, 2, 2), 2.0), np.eye(4)
    affine[:3, :3] = Rotation.from_euler("z", 70, degrees=True).as_matrix() @ np.diag([2, 1.5, 0.8])
    template = segment(np.tile(fod(in_plane(0), [1]), (5, 2, 2, 1)), np.ones((5, 2, 2), bool), 0.1)
    fods = np.tile(fod(in_plane(70), [0.5]), (5, 2, 2, 1))
    brain, lesion = np.ones((2, 5, 2, 2), "f4") * [[[[1]]], [[[0]]]]
    fods[1], brain[2], lesion[3] = 0, 0, 1
    scan = Image(grid, fods, {LESION: lesion}, brain, np.ones_like(brain))
    found = measured(scan, Warp(grid, affine), template, 0.1)
    density, section = np.array([0.5, 0, np.nan, np.nan, 0.5]), [1.2, 1.2, np.nan, np.nan, 1.2]
    expected = {"fd": density, "log_fc": np.log(section), "fdc": density * section}
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], np.repeat(values, 4), rtol=0.02)
