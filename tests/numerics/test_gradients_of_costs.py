"""Each cost against a plain NumPy version, and each gradient against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, ndimage
from scipy.spatial.transform import Rotation
from support import (
    AXES,
    centred_grid,
    dipy_basis,
    numpy_jacobians,
    scipy_sample,
    seeds,
    smooth_noise,
)

from dwiatlas.fields.grid import affine_through
from dwiatlas.fields.image import Image
from dwiatlas.registration.affine import perturbed
from dwiatlas.registration.affine_costs import Hellinger, SquaredDifference
from dwiatlas.registration.channels import Channels
from dwiatlas.registration.field_cost import FieldCost
from dwiatlas.sphere.directions import hemisphere
from dwiatlas.sphere.harmonics import size_of

few = settings(max_examples=8)
axes = st.sampled_from(list(AXES))


def channels(rng, grid, order, brain_radius):
    data = smooth_noise(rng, grid.shape, size_of(order) + 1)
    brain = (np.linalg.norm(grid.positions(), axis=-1) < brain_radius).astype("f4")
    image = Image(grid, data[..., :-1], {}, brain, np.ones(grid.shape, "f4"))
    return Channels.of(image, order, [data[..., -1]])


def problem(seed, order, fixed_axes, moving_axes):
    rng = np.random.default_rng(seed)
    fixed = channels(rng, centred_grid((14, 14, 14), 2.0, fixed_axes), order, 4)
    moving = channels(rng, centred_grid((24, 24, 24), 2.0, moving_axes), order, 20)
    linear = Rotation.random(random_state=rng).as_matrix() @ linalg.expm(
        rng.normal(0, 0.07, (3, 3))
    )
    return rng, moving, fixed, affine_through(linear, np.zeros(3), rng.normal(size=3))


def plain_cost(moving, fixed, region, positions, jacobians, shear=None, spline=False):
    """Sum of |m(p) - D(R) f|^2 / 2 in float64, with D by resampling on the sphere."""
    size, sphere = size_of(fixed.order), hemisphere(60)
    left, stretches, right = np.linalg.svd(jacobians)
    turned_basis = dipy_basis((sphere @ (left @ right)).reshape(-1, 3), fixed.order)
    target = fixed.data[region].astype(float)
    amplitudes = np.einsum("ndc,nc->nd", turned_basis.reshape(-1, 60, size), target[:, :size])
    target[:, :size] = amplitudes @ np.linalg.pinv(dipy_basis(sphere, fixed.order)).T
    if shear is not None:
        stretches = stretches / stretches.mean(axis=1, keepdims=True) - 1
        strain = (left * stretches[:, None]) @ left.transpose(0, 2, 1)
        entries = strain[:, [0, 1, 0, 0, 1], [0, 1, 1, 2, 2]]
        target[:, :size] += np.einsum("nk,kab,nb->na", entries, shear, target[:, :size])
    values = (scipy_spline if spline else scipy_sample)(moving.data, moving.grid, positions)
    return 0.5 * np.square(values - target).sum()


def scipy_spline(data, grid, points):
    data = data.astype(float)
    sharp = 2 * data - ndimage.gaussian_filter(data, 0.5283, mode="nearest", axes=(0, 1, 2))
    voxels = (points @ grid.to_voxels[:3, :3].T + grid.to_voxels[:3, 3]).T
    return np.column_stack(
        [
            ndimage.map_coordinates(c, voxels, order=2, prefilter=False)
            for c in np.moveaxis(sharp, -1, 0)
        ]
    )


@pytest.mark.parametrize(("order", "plain"), [(2, False), (4, False), (6, True), (8, False)])
@few
@given(seeds, axes, axes)
def test_the_field_cost_and_its_gradient(order, plain, seed, fixed_axes, moving_axes):
    rng, moving, fixed, affine = problem(seed, order, fixed_axes, moving_axes)
    grid, field = fixed.grid, 0.7 * smooth_noise(rng, fixed.grid.shape, 3)
    options = {} if plain else {"shear": fixed.shear(isotropic=True), "spline": True}
    cost = FieldCost.of_channels(moving, fixed, affine, **options)

    def expected(displacement):
        mapped = grid.positions().astype(float) + displacement
        positions = mapped[cost.region] @ affine[:3, :3].T + affine[:3, 3]
        jacobians = numpy_jacobians(mapped, grid)[cost.region]
        return plain_cost(moving, fixed, cost.region, positions, jacobians, **options)

    energy, terms = cost(field)
    assert energy == pytest.approx(expected(field), rel=1e-4)
    # To first order, composing with id + v changes the field by J v.
    velocity = rng.normal(size=field.shape) * cost.region[..., None]
    change = np.einsum(
        "...ij,...j->...i", numpy_jacobians(grid.positions() + field, grid), velocity
    )
    slope = (expected(field + 1e-6 * change) - expected(field - 1e-6 * change)) / 2e-6
    tolerance = 2e-3 * float(np.linalg.norm(terms[..., :3]))
    assert (terms[..., :3] * velocity).sum() == pytest.approx(slope, abs=tolerance)
    partial = FieldCost.of_channels(moving, fixed, affine, reorientation_term=False, **options)
    assert np.linalg.norm(partial(field)[1][..., :3] - terms[..., :3]) > 50 * tolerance


@few
@given(seeds, axes)
@pytest.mark.parametrize("focused", [False, True])
def test_the_volume_penaltys_gradient(focused, seed, fixed_axes):
    rng, moving, fixed, affine = problem(seed, 2, fixed_axes, "RAS")
    grid, field = fixed.grid, 0.5 * smooth_noise(rng, fixed.grid.shape, 3)
    cost = FieldCost.of_channels(moving, fixed, affine)
    energy, terms = cost(field, composing=False)
    plain = terms[..., :3].copy()
    if focused:
        cost.focus_penalty(field, np.square(fixed.data).sum(axis=-1), 8)
    weights = cost._firmness[: cost.region.sum()]
    assert (weights.std() > 0.1) == focused
    added = cost(field, composing=False, rigidity=3.0)[1][..., :3] - plain

    def penalty(displacement):
        mapped = grid.positions().astype(float) + displacement
        volumes = np.linalg.det(numpy_jacobians(mapped, grid)[cost.region])
        return 3.0 * 2 * energy * (weights * (volumes - 1 - np.log(volumes))).mean()

    change = 1e-5 * added.astype(float) / np.linalg.norm(added)
    slope = (penalty(field + change) - penalty(field - change)) / 2e-5
    assert np.linalg.norm(added) == pytest.approx(slope, rel=0.02)


def test_scaled_channels_shear_as_the_unscaled_do():
    _, _, fixed, _ = problem(0, 4, "RAS", "RAS")
    scaled = fixed.scaled(np.array([2, 1, 0.5, 1]))
    expected = (fixed.shear(isotropic=True) @ fixed.data[7, 7, 7, :15]) * scaled.factors[:15]
    found = scaled.shear(isotropic=True) @ scaled.data[7, 7, 7, :15]
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert not (scaled.shear(isotropic=False) @ np.eye(15)[0]).any()
    assert np.isfinite(fixed.scaled(np.array([0, 1, 0, 1])).shear(isotropic=True)).all()


@pytest.mark.parametrize("spline", [False, True])
def test_a_nan_in_the_field_is_no_index(spline):
    _, moving, fixed, affine = problem(0, 4, "RAS", "RAS")
    cost = FieldCost.of_channels(moving, fixed, affine, reorient=False, spline=spline)
    assert cost(np.full((*fixed.grid.shape, 3), np.nan, "f4"))[0] == 0


@few
@given(seeds, axes, axes)
def test_the_overlap_is_what_lands_on_data(seed, fixed_axes, moving_axes):
    rng, moving, fixed, affine = problem(seed, 2, fixed_axes, moving_axes)
    moving = replace(moving, known=(rng.random(moving.grid.shape) < 0.6).astype("f4"))
    affine[:3, :3] *= 6  # So that it passes every face of the moving grid.
    cost = SquaredDifference(moving, fixed)
    cost.overlap(affine)
    to_voxels = np.linalg.inv(moving.grid.affine) @ affine
    voxels = fixed.grid.positions_of(cost.region) @ to_voxels[:3, :3].T + to_voxels[:3, 3]
    in_view = ((voxels > -0.5) & (voxels < np.array(moving.grid.shape) - 0.5)).all(axis=1)
    known = ndimage.map_coordinates(moving.known, voxels.T, order=1, mode="nearest") > 0.5
    assert 0 < in_view.mean() < 1
    np.testing.assert_array_equal(np.flatnonzero(cost.weights), np.flatnonzero(in_view & known))


@pytest.mark.parametrize("order", [2, 4, 8])
@few
@given(seeds, axes, axes)
def test_the_affine_cost_and_its_gradient(order, seed, fixed_axes, moving_axes):
    rng, moving, fixed, affine = problem(seed, order, fixed_axes, moving_axes)
    cost = SquaredDifference(moving, fixed)
    cost.overlap(affine)
    points = fixed.grid.positions_of(cost.region).astype(float)

    def expected(matrix):
        jacobians = np.tile(matrix[:3, :3], (len(points), 1, 1))
        total = plain_cost(
            moving, fixed, cost.region, points @ matrix[:3, :3].T + matrix[:3, 3], jacobians
        )
        return total / np.square(fixed.data[cost.region]).sum()

    value, gradient = cost(affine)
    assert value == pytest.approx(expected(affine), rel=1e-4)
    change = np.vstack([rng.normal(size=(3, 4)), np.zeros(4)])
    slope = (expected(affine + 1e-7 * change) - expected(affine - 1e-7 * change)) / 2e-7
    assert (gradient * change[:3]).sum() == pytest.approx(
        slope, abs=2e-3 * np.linalg.norm(gradient)
    )


@few
@given(seeds, axes)
def test_the_hellinger_gradient(seed, moving_axes):
    rng = np.random.default_rng(seed)

    def blobs(grid):
        values = 4 + ndimage.gaussian_filter(np.sin(grid.positions() / [9, 7, 11]).sum(-1), 1)
        brain = (np.linalg.norm(grid.positions(), axis=-1) < 18).astype("f4")
        return Channels.of(Image(grid, values[..., None], {}, brain, np.ones_like(brain)), 0, [])

    cost = Hellinger(
        blobs(centred_grid((40, 40, 40), 2.0, moving_axes)), blobs(centred_grid((30, 30, 30), 1.5))
    )
    affine = affine_through(
        linalg.expm(rng.normal(0, 0.05, (3, 3))), np.zeros(3), rng.normal(size=3)
    )
    cost.overlap(affine)
    assert cost(np.eye(4))[0] < cost(affine)[0] < 1
    gradient = cost(affine)[1]
    change = np.vstack([gradient / np.linalg.norm(gradient), np.zeros(4)]) * 2e-4
    slope = (cost(affine + change)[0] - cost(affine - change)[0]) / 4e-4
    assert np.linalg.norm(gradient) == pytest.approx(slope, rel=0.02)


@pytest.mark.parametrize("count", [6, 12])
@given(seeds)
def test_the_parameters_derivatives(count, seed):
    rng = np.random.default_rng(seed)
    affine = affine_through(rng.normal(size=(3, 3)), np.zeros(3), rng.normal(size=3))
    parameters, centre = rng.normal(0, 0.3, count), rng.normal(0, 20, 3)
    matrix, slopes = perturbed(affine, parameters, centre, 60)
    for slope, step in zip(slopes, 1e-6 * np.eye(count), strict=True):
        ahead, behind = (perturbed(affine, parameters + s, centre, 60)[0] for s in (step, -step))
        np.testing.assert_allclose(slope, (ahead - behind)[:3] / 2e-6, atol=1e-5)
    if count == 6:
        turn = np.linalg.solve(affine, matrix)[:3, :3]
        np.testing.assert_allclose(turn @ turn.T, np.eye(3), atol=1e-8)
