import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, ndimage
from scipy.spatial.transform import Rotation
from support import AXES, centred_grid, numpy_jacobians, scipy_sample, seeds, smooth_noise

from dwiatlas.fields.displacement import composed, exponential, logarithm
from dwiatlas.fields.grid import affine_through
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import sample
from dwiatlas.fields.jacobian import determinants, jacobians, unfolded
from dwiatlas.fields.morphology import dilated, filled
from dwiatlas.fields.smoothing import smoothed
from dwiatlas.fields.warp import Warp

grids = st.sampled_from(list(AXES)).map(lambda axes: centred_grid((20, 22, 18), 2.0, axes))
INNER = np.s_[5:-5, 5:-5, 5:-5]


@given(seeds, grids, st.integers(1, 20))
def test_trilinear_sampling_matches_scipy(seed, grid, channels):
    rng = np.random.default_rng(seed)
    data, points = rng.normal(size=(*grid.shape, channels)), rng.uniform(-30, 30, (200, 3))
    np.testing.assert_allclose(
        sample(data, grid, points), scipy_sample(data, grid, points), atol=1e-4
    )


@given(seeds, grids, st.integers(1, 20))
def test_cubic_sampling_is_exact_for_quadratics(seed, grid, channels):
    rng = np.random.default_rng(seed)
    forms, points = rng.normal(0, 0.01, (channels, 3, 3)), rng.uniform(-7, 7, (50, 3))

    def quadratic(x):
        return np.einsum("...i,cij,...j->...c", x, forms, x)

    found = sample(quadratic(grid.positions()), grid, points, "cubic")
    np.testing.assert_allclose(found, quadratic(points), atol=1e-4)


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_no_position_reads_outside_the_array(interpolation):
    grid = centred_grid((4, 5, 6), 1.0)
    points = np.array([[np.nan, 0, 0], [np.inf, -np.inf, 0], [1e30, -1e30, 3e9]])
    with np.errstate(invalid="ignore"):
        found = sample(np.full((4, 5, 6, 12), 7.0), grid, points, interpolation)
    np.testing.assert_allclose(found, 7, rtol=1e-5)


@given(seeds, st.tuples(*[st.integers(1, 20)] * 4), st.tuples(*[st.floats(0, 4)] * 3))
def test_smoothing_matches_scipy(seed, shape, sigma):
    data = np.random.default_rng(seed).normal(size=shape)
    expected = ndimage.gaussian_filter(data, (*sigma, 0), mode="nearest", truncate=3)
    np.testing.assert_allclose(smoothed(data, np.array(sigma)), expected, atol=1e-5)


@given(seeds, st.floats(0, 3))
def test_quadratic_smoothing_is_a_weighted_fit_of_a_parabola(seed, sigma):
    line, radius = np.random.default_rng(seed).normal(size=41), int(3 * sigma + 0.5)
    offsets, expected = np.arange(-radius, radius + 1), line[20]
    if radius:
        roots = np.exp(-0.25 * (offsets / sigma) ** 2)
        expected = np.polyfit(offsets, line[20 + offsets], 2, w=roots)[-1]
    found = smoothed(line.reshape(1, -1, 1), sigma, quadratic=True)[0, 20, 0]
    assert found == pytest.approx(expected, abs=1e-5)


@given(seeds, grids)
def test_composition_and_jacobians_match_numpy(seed, grid):
    rng = np.random.default_rng(seed)
    outer, inner = (smooth_noise(rng, grid.shape, 3) for _ in range(2))
    expected = inner + scipy_sample(outer, grid, grid.positions() + inner)
    np.testing.assert_allclose(composed(outer, inner, grid), expected, atol=1e-4)
    matrices = numpy_jacobians(grid.positions() + inner, grid)
    found = jacobians(inner, grid, np.ones(grid.shape, bool))
    np.testing.assert_allclose(found, matrices.reshape(-1, 3, 3), atol=1e-4)
    np.testing.assert_allclose(determinants(inner, grid), np.linalg.det(matrices), atol=1e-4)


@given(seeds, grids)
def test_exponential_and_logarithm_of_a_linear_flow_are_the_matrix_ones(seed, grid):
    generator = np.random.default_rng(seed).normal(0, 0.06, (3, 3))
    velocity = (grid.positions() @ generator.T).astype("f4")
    field = (grid.positions() @ (linalg.expm(generator) - np.eye(3)).T).astype("f4")
    np.testing.assert_allclose(exponential(velocity, grid)[INNER], field[INNER], atol=0.02)
    np.testing.assert_allclose(logarithm(field, grid)[INNER], velocity[INNER], atol=0.03)


@given(seeds, grids)
def test_the_logarithm_undoes_the_exponential(seed, grid):
    velocity = 1.2 * smooth_noise(np.random.default_rng(seed), grid.shape, 3)
    field = exponential(velocity, grid)
    error = (logarithm(field, grid) - velocity)[INNER].std()
    assert error < 0.15 * (field - velocity)[INNER].std()


@given(seeds, grids)
def test_a_warp_composed_with_its_inverse_is_the_identity(seed, grid):
    rng = np.random.default_rng(seed)
    field = unfolded(exponential(2.5 * smooth_noise(rng, grid.shape, 3), grid), grid, 0.15)
    linear = Rotation.random(random_state=rng).as_matrix() @ np.diag(rng.uniform(0.8, 1.2, 3))
    warp = Warp(grid, affine_through(linear, np.zeros(3), rng.normal(0, 20, 3)), field)
    starts = rng.uniform(-9, 9, (2000, 3))
    ends = scipy_sample(warp.positions(), grid, starts)
    assert np.abs(warp.inverse_positions(ends) - starts).max() < 0.01


@given(seeds, grids, st.floats(4, 12))
def test_unfolding_leaves_no_fold(seed, grid, size):
    field = size * smooth_noise(np.random.default_rng(seed), grid.shape, 3, sigma=2)
    assert determinants(field, grid).min() < 0
    repaired = unfolded(field, grid, 0.1)
    assert np.linalg.det(numpy_jacobians(grid.positions() + repaired, grid)).min() > 0.099


def test_unfolding_changes_only_what_is_near_the_fold():
    grid = centred_grid((30, 30, 30), 1.0)
    field = 0.1 * smooth_noise(np.random.default_rng(0), grid.shape, 3)
    field[5, 5, 5, 0] = 4
    repaired = unfolded(field, grid, 0.1)
    assert determinants(repaired, grid).min() >= 0.1
    np.testing.assert_array_equal(repaired[15:], field[15:])


@given(seeds, grids, st.floats(0.5, 9))
def test_dilation_matches_the_distance_transform(seed, grid, radius):
    mask = np.random.default_rng(seed).random(grid.shape) < 0.003
    distance = ndimage.distance_transform_edt(~mask, sampling=grid.spacing)
    clear = np.abs(distance - radius) > 0.005 * radius
    np.testing.assert_array_equal(dilated(mask, grid, radius)[clear], (distance <= radius)[clear])


def test_a_hole_cut_open_by_the_field_of_view_is_filled():
    distance = np.linalg.norm(np.indices((21, 21, 10)).T - [10, 10, 0], axis=-1).T
    np.testing.assert_array_equal(filled((distance < 8) & (distance > 4)), distance < 8)


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_missing_voxels_do_not_darken_their_neighbours(interpolation):
    grid = centred_grid((12, 12, 12), 2.0)
    known = np.ones(grid.shape, "f4")
    known[4:7] = 0
    image = Image(grid, 5 * known[..., None], {"b0": 3 * known}, known, known)
    shift = Warp(grid, affine_through(np.eye(3), np.zeros(3), np.array([0.6, 0, 4.0])))
    warped = image.warped(shift, None, interpolation)
    assert not warped.known[4:7].any()
    assert not warped.known[:, :, -2:].any()
    assert warped.known.sum() == 9 * 12 * 10
    np.testing.assert_allclose(warped.oriented[..., 0], 5 * warped.known, atol=1e-4)
    np.testing.assert_allclose(warped.scalars["b0"], 3 * warped.known, atol=1e-4)


@pytest.mark.parametrize("size", [2.0, 2.5, 4.0, 5.0, 7.0])
def test_a_width_in_voxels_reaches_as_far_at_any_voxel_size(size):
    grid, point = centred_grid((15, 15, 15), size), np.pad([[[True]]], 7)
    assert dilated(point, grid, 2 * grid.voxel_size).sum() == 33
    assert np.count_nonzero(smoothed(point, 1.5 * grid.voxel_size / grid.spacing)) == 11**3
