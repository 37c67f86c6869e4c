import numpy as np
import pytest
from dipy.reconst.odf import gfa as dipy_gfa
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import SPHERE, centred_grid, dipy_basis, resampled_on_sphere, seeds

from dwiatlas import metrics
from dwiatlas.metrics.harmonics import colour, main_axes
from dwiatlas.sphere.directions import unit

ON_SPHERE = dipy_basis(SPHERE, 4)


def lobes(axes, heights):
    amplitudes = np.exp(3 * (SPHERE @ np.transpose(axes)) ** 2) @ heights
    return np.linalg.lstsq(ON_SPHERE, amplitudes)[0][None]


@given(seeds)
def test_gfa_and_the_error_map_are_those_of_the_amplitudes(seed):
    first, second = np.random.default_rng(seed).normal(size=(2, 5, 15))
    np.testing.assert_allclose(metrics.gfa(first), dipy_gfa(first @ ON_SPHERE.T), atol=0.005)
    integral = 4 * np.pi * np.square((first - second) @ ON_SPHERE.T).mean(axis=1)
    np.testing.assert_allclose(metrics.error_map(first, second), integral**0.5, rtol=0.005)


def test_the_nstd_of_gfa_by_hand():
    def with_gfa(value):
        return np.array([[1, value / np.sqrt(1 - value**2), 0, 0, 0, 0]])

    mean = 2 * with_gfa(0.6) - with_gfa(0.8)
    assert metrics.gfa_nstd([with_gfa(0.8), mean]) == pytest.approx([0.2 / 0.6])


@given(seeds, st.floats(0, 40))
@example(561, 26.0)  # At no rotation the cost is all but straight, so Newton's step is huge.
def test_consistency_is_the_cosine_of_the_rotation(seed, degrees):
    axis = unit(np.random.default_rng(seed).normal(size=3))
    rotation = Rotation.from_rotvec(degrees * axis, degrees=True).as_matrix()
    odf = lobes(np.eye(3), [1.0, 0.6, 0.2])
    found = metrics.directional_consistency(odf, resampled_on_sphere(odf, rotation, 4))
    assert found == pytest.approx([np.cos(np.radians(degrees))], abs=0.005)


@given(seeds)
def test_single_fibres_take_the_smallest_rotation(seed):
    first, second = unit(np.random.default_rng(seed).normal(size=(2, 3)))
    found = metrics.directional_consistency(lobes([first], [1.0]), lobes([second], [1.0]))
    assert found == pytest.approx([abs(first @ second)], abs=0.02)


def test_the_measures_of_an_affine_warp():
    grid, other = centred_grid((8, 8, 8), 2.0, "oblique"), centred_grid((4, 4, 4), 1.0, "LPS")
    points, mask, scales = grid.positions(), np.ones(grid.shape, bool), np.float32([1.2, 1, 0.9])
    assert metrics.field_distance(points, points + np.float32([3, 0, 4]), mask) == pytest.approx(5)
    assert metrics.jacobian_statistics(points * scales, grid.affine, mask) == pytest.approx(
        {"jacobian_min": 1.08, "jacobian_max": 1.08, "distortion": 0, "folded_voxels": 0}, abs=1e-4
    )
    assert metrics.jacobian_statistics(-points, grid.affine, mask)["folded_voxels"] == 512
    inverse = (other.positions() + np.float32([0, 0.5, 0])) / scales
    miss = metrics.inverse_consistency(
        points * scales, grid.affine, inverse, other.affine, np.ones(other.shape, bool)
    )
    assert miss == pytest.approx(0.5, abs=1e-4)


def test_the_colour_is_the_main_eigenvector():
    coefficients = np.random.default_rng(0).normal(size=(200, 6)).astype("f4")
    expected = (
        np.abs(main_axes(coefficients)) * np.linalg.norm(coefficients[:, 1:], axis=1)[:, None]
    )
    np.testing.assert_allclose(colour(coefficients), expected, atol=1e-4)
