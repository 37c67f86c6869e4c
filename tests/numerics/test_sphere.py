import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.spatial.transform import Rotation
from support import (
    SPHERE,
    degrees_between,
    dipy_basis,
    peaks,
    relative_error,
    resampled_on_sphere,
    seeds,
)

from dwiatlas.sphere import point_spread
from dwiatlas.sphere.directions import distinct_axes, hemisphere, unit
from dwiatlas.sphere.harmonics import basis, orders, size_of
from dwiatlas.sphere.point_spread import reorient_fods, reorient_odfs
from dwiatlas.sphere.rotation import finite_strain, generators
from dwiatlas.sphere.shear import shear_rates

ORDERS = pytest.mark.parametrize("order", [2, 4, 6, 8])
near = st.sampled_from([0, 1e-7, 1e-4, 1e-2])
angles = (
    st.floats(0, np.pi) | near | near.map(lambda e: np.pi - e) | near.map(lambda e: np.pi / 2 - e)
)
axes = st.sampled_from([*np.eye(3), *-np.eye(3)]) | seeds.map(
    lambda seed: unit(np.random.default_rng(seed).normal(size=3))
)


@ORDERS
def test_the_basis_is_dipys_tournier07(order):
    np.testing.assert_allclose(basis(SPHERE, order), dipy_basis(SPHERE, order), atol=1e-10)


@ORDERS
@pytest.mark.parametrize("rule", [finite_strain, reorient_fods])
@given(seeds, axes, angles)
def test_rotation_matches_resampling_on_the_sphere(order, rule, seed, axis, angle):
    coefficients = np.random.default_rng(seed).normal(size=(11, size_of(order))).astype("f4")
    rotation = Rotation.from_rotvec(axis * angle).as_matrix()
    # The map pulls back, so the function turns by the transpose.
    found = rule(coefficients, np.tile(rotation.T, (11, 1, 1)))
    np.testing.assert_allclose(found, resampled_on_sphere(coefficients, rotation, order), atol=2e-4)


@pytest.mark.parametrize("middle", [90, -90, 89.999])
def test_rotation_at_gimbal_lock(middle):
    rotation = Rotation.from_euler("ZYX", [40, middle, -75], degrees=True).as_matrix()
    found = finite_strain(np.eye(45, dtype="f4"), np.tile(rotation.T, (45, 1, 1)))
    np.testing.assert_allclose(found, resampled_on_sphere(np.eye(45), rotation, 8), atol=1e-4)


@given(seeds, st.booleans())
def test_finite_strain_takes_the_rotation_of_any_jacobian(seed, mirrored):
    rng = np.random.default_rng(seed)
    jacobian = linalg.expm(rng.normal(0, 0.6, (3, 3))) * [1, 1, -1 if mirrored else 1]
    coefficients = rng.normal(size=(1, 28)).astype("f4")
    expected = resampled_on_sphere(coefficients, linalg.polar(jacobian)[0].T, 6)
    np.testing.assert_allclose(finite_strain(coefficients, jacobian[None]), expected, atol=2e-4)


@ORDERS
def test_generators_match_finite_differences(order):
    starts, columns, values = generators(order)
    found = sparse.csr_array((values, columns, starts)).toarray().reshape(3, size_of(order), -1)
    for generator, axis in zip(found, np.eye(3), strict=True):
        ahead, behind = (
            resampled_on_sphere(
                np.eye(size_of(order)), Rotation.from_rotvec(h * axis).as_matrix(), order
            )
            for h in (1e-5, -1e-5)
        )
        np.testing.assert_allclose(generator, (ahead - behind).T / 2e-5, atol=1e-5)


@ORDERS
@given(seeds)
def test_point_spread_kernel_matches_numpy_and_keeps_the_integral(order, seed):
    rng = np.random.default_rng(seed)
    jacobian, fod = linalg.expm(rng.normal(0, 0.3, (3, 3))), rng.normal(size=size_of(order))
    gains = np.array(point_spread._APODISATION[order])[orders(order) // 2]
    directions = hemisphere(point_spread._AXES[order])
    weights = np.linalg.pinv((dipy_basis(directions, order) * gains).T) @ fod
    expected = weights @ dipy_basis(unit(directions @ np.linalg.inv(jacobian).T), order) * gains
    (found,) = reorient_fods(fod[None].astype("f4"), jacobian[None])
    np.testing.assert_allclose(found, expected, atol=5e-4)
    assert found[0] == pytest.approx(fod[0], abs=1e-4)


@ORDERS
@pytest.mark.parametrize("modulate", [False, True])
@given(seeds)
def test_one_broadcast_jacobian_acts_as_its_copies_do(order, modulate, seed):
    rng = np.random.default_rng(seed)
    fods = rng.normal(size=(50, size_of(order))).astype("f4")
    jacobians = np.broadcast_to(np.eye(3) + rng.normal(0, 0.15, (3, 3)), (50, 3, 3))
    found, expected = (reorient_fods(fods, j, modulate=modulate) for j in (jacobians, +jacobians))
    np.testing.assert_allclose(found, expected, atol=1e-3)


@given(seeds)
def test_a_fibre_follows_a_shear(seed):
    rng = np.random.default_rng(seed)
    fibre, jacobian = unit(rng.normal(size=(1, 3))), np.eye(3)
    jacobian[0, 1] = rng.uniform(-0.5, 0.5)
    fod = dipy_basis(fibre, 8) * np.exp(-orders(8) * (orders(8) + 1) / 35)
    peak = peaks(reorient_fods(fod.astype("f4"), jacobian[None]), 8)
    assert degrees_between(peak, fibre @ np.linalg.inv(jacobian).T) < 4


def test_shear_leaves_the_isotropic_part_of_an_odf_round():
    shear = np.array([[[1, 0.6, 0], [0, 1, 0], [0, 0, 1]]])
    ball = np.eye(1, 45, dtype="f4")
    assert np.abs(reorient_fods(ball, shear)[0, 1:]).max() > 0.1
    np.testing.assert_allclose(reorient_odfs(ball, shear), ball, atol=1e-5)
    lobe = np.linalg.lstsq(dipy_basis(SPHERE, 8), SPHERE[:, 1] ** 8)[0][None].astype("f4")
    expected = reorient_fods(lobe, shear) + 2 * ball
    np.testing.assert_allclose(reorient_odfs(lobe + 2 * ball, shear), expected, atol=1e-4)


def test_repeats_and_opposites_count_as_one_axis():
    directions = hemisphere(12)
    assert distinct_axes(np.vstack([directions, -directions, directions[:3]])) == 12


@pytest.mark.parametrize("order", [2, 4, 8])
@given(seeds)
def test_a_small_strain_moves_a_density_of_fibres(order, seed):
    rng = np.random.default_rng(seed)
    heights, shares = np.polynomial.legendre.leggauss(12)
    z, turn = np.repeat(heights, 24), np.tile(np.arange(24) * np.pi / 12, 12)
    axes = np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
    density = rng.normal(size=(order + 1) * (order + 2) // 2)
    masses = dipy_basis(axes, order) @ density * np.repeat(shares, 24) * np.pi / 12
    xx, yy, xy, xz, yz = strain = 1e-4 * rng.normal(size=5)
    moved = axes + axes @ np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, -xx - yy]])
    expected = masses @ dipy_basis(moved / np.linalg.norm(moved, axis=1, keepdims=True), order)
    assert relative_error(strain @ (shear_rates(order) @ density), expected - density) < 0.01
