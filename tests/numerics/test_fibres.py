import numpy as np
import pytest
from dipy.core.sphere import Sphere
from dipy.direction import peak_directions
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from scipy.optimize import nnls
from support import (
    SPHERE,
    centred_grid,
    dipy_basis,
    head,
    relative_error,
    scipy_sample,
    seeds,
    signal_of,
)

from dwiatlas.compute.sparse_fit import sparse_weights
from dwiatlas.metrics.orientations import orientational_discrepancy
from dwiatlas.recon.fibres import estimate_basis
from dwiatlas.simulate.scans import shell_table
from dwiatlas.sphere.common_table import commonest_shells, extrapolated_shells
from dwiatlas.sphere.directions import unit
from dwiatlas.sphere.fibre_odf import FibreOdf
from dwiatlas.sphere.fibre_volume import FibreVolume
from dwiatlas.sphere.fibres import FibreBasis, decompose

SINGLE, MULTI = shell_table({2000: 64}), shell_table({1000: 30, 2000: 30, 3000: 40})
BASIS, PENALTY = FibreBasis(1.7e-3, 0.3e-3, 321), 0.03


def tensor_signal(table, axes, fluid=0.0):
    """Equal fibres along `axes`, and free water."""
    fibres = np.exp(-table.bvals * (0.3e-3 + 1.4e-3 * (unit(axes) @ table.directions.T) ** 2))
    return (fibres.mean(axis=0) + fluid * np.exp(-3e-3 * table.bvals))[None].astype("f4")


def carried(values, table, jacobian, target):
    volume = FibreVolume(
        centred_grid((1, 1, 1), 1.0),
        np.ones((1, 1, 1), bool),
        decompose(values, table, BASIS, PENALTY),
    )
    return volume.signal_at(np.zeros((1, 3)), jacobian[None], target)


@given(seeds, st.sampled_from([6, 12, 33, 120]), st.sampled_from([0, 0.003, 0.03, 0.3]))
def test_the_solver_meets_the_optimality_conditions(seed, directions, penalty):
    rng, table = np.random.default_rng(seed), shell_table({2000: directions})
    atoms = np.vstack([BASIS.atoms(table)[:, 2:], np.ones(directions)])
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    targets = np.vstack(
        [tensor_signal(table, rng.normal(size=(k, 3)))[:, 2:] for k in (1, 2, 3, 9)]
    )
    targets = (
        np.abs(targets + rng.normal(0, 0.03, targets.shape)) * 10 ** rng.uniform(-3, 5)
    ).astype("f4")
    weights = sparse_weights(atoms, targets, penalty).toarray()
    norms = np.linalg.norm(targets, axis=1, keepdims=True)
    slopes = (targets - weights @ atoms) @ atoms.T / norms - penalty / 2
    assert weights.min() >= 0
    assert slopes.max() < 3e-6
    assert np.abs(slopes[weights > 0]).max() < 3e-6
    if not penalty:
        expected = [
            nnls(atoms.T, target / norm)[1] for target, norm in zip(targets, norms, strict=True)
        ]
        found = np.linalg.norm((targets - weights @ atoms) / norms, axis=1)
        np.testing.assert_allclose(found, expected, atol=2e-4)


def test_a_blank_voxel_has_no_fibres():
    fibres = decompose(np.zeros((2, 66), "f4"), SINGLE, BASIS, PENALTY)
    assert fibres.amounts.nnz == 0
    assert not fibres.signal(MULTI).any()


@pytest.mark.parametrize("table", [SINGLE, MULTI])
@given(seeds)
def test_a_crossing_follows_the_jacobian_shear_included(table, seed):
    rng = np.random.default_rng(seed)
    axes, jacobian = rng.normal(size=(2, 3)), linalg.expm(rng.normal(0, 0.3, (3, 3)))
    found = carried(tensor_signal(table, axes, 0.3), table, jacobian, table)
    expected = tensor_signal(table, axes @ np.linalg.inv(jacobian).T, 0.3)
    assert relative_error(found[:, 2:], expected[:, 2:]) < 0.04
    np.testing.assert_allclose(found[:, :2], 1.3, rtol=1e-5)


@pytest.mark.parametrize(("source", "limit"), [(MULTI, 0.04), (SINGLE, 0.08)])
@given(seeds)
def test_recomposition_onto_other_shells(source, limit, seed):
    axes, target = np.random.default_rng(seed).normal(size=(2, 3)), shell_table({1500: 20, 2500: 9})
    found = carried(tensor_signal(source, axes, 0.3), source, np.eye(3), target)
    assert relative_error(found[:, 2:], tensor_signal(target, axes, 0.3)[:, 2:]) < limit


@pytest.mark.parametrize("table", [SINGLE, MULTI])
@pytest.mark.parametrize("diffusivity", [0.4e-3, 0.85e-3, 3e-3, 5e-3])
def test_an_isotropic_profile_stays_isotropic(table, diffusivity):
    shear = np.array([[1, 0.9, 0], [0, 1, 0], [0, 0, 1]])
    values = np.exp(-diffusivity * table.bvals)[None].astype("f4")
    (found,) = carried(values, table, shear, table)
    for shell in table.shells():
        assert found[shell].std(dtype=float) < 1e-6 * found[shell].mean()
    np.testing.assert_allclose(found, values[0], atol=0.03 if table is MULTI else 1e-5)


@given(seeds)
def test_the_recomposing_kernel_matches_numpy(seed):
    rng, grid = np.random.default_rng(seed), centred_grid((3, 4, 5), 2.0, "oblique")
    mask = rng.random(grid.shape) < 0.8
    fibres = decompose(rng.random((mask.sum(), 102), "f4"), MULTI, BASIS, 0.001)
    points, jacobians = rng.uniform(-5, 5, (9, 3)), linalg.expm(rng.normal(0, 0.3, (9, 3, 3)))
    columns = np.zeros((*grid.shape, 328))
    columns[mask] = np.hstack([fibres.amounts.toarray(), fibres.isotropic])
    amounts, isotropic = np.split(scipy_sample(columns, grid, points), [321], axis=1)
    cosines = unit(BASIS.axes @ np.linalg.inv(jacobians).transpose(0, 2, 1)) @ MULTI.directions.T
    atoms = np.exp(-MULTI.bvals * (0.3e-3 + 1.4e-3 * cosines**2)) * MULTI.weighted
    expected = np.einsum("na,nav->nv", amounts, atoms) + isotropic @ BASIS.round_atoms(MULTI)
    found = FibreVolume(grid, mask, fibres).signal_at(points, jacobians, MULTI)
    np.testing.assert_allclose(found, expected, atol=5e-5)


@given(seeds)
def test_odfs_their_harmonics_and_their_peaks_agree(seed):
    axes = linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0][:2]
    values = tensor_signal(SINGLE, axes[[0, 0, 0, 1, 1]], 0.5)
    odf = FibreOdf(decompose(values, SINGLE, BASIS, PENALTY), 2000)
    assert odf.at(SPHERE).mean() == pytest.approx(values[0, 2:].mean(), rel=0.01)
    assert relative_error(odf.harmonics(8) @ dipy_basis(SPHERE, 8).T, odf.at(SPHERE)) < 0.01
    peaks, sphere = odf.peaks(), Sphere(xyz=SPHERE).subdivide(n=1)
    theirs = peak_directions(odf.at(sphere.vertices)[0], sphere, relative_peak_threshold=0.3)[0]
    assert orientational_discrepancy(peaks, theirs[None]) < 2.5
    assert orientational_discrepancy(peaks, axes[None]) < 0.5
    assert orientational_discrepancy(peaks[:, :1], axes[None, :1]) < 0.5


def test_orientational_discrepancy_by_hand():
    x, y, between, none = (
        [1, 0, 0],
        [0, 1, 0],
        [-np.cos(np.pi / 6), np.sin(np.pi / 6), 0],
        [0, 0, 0],
    )
    found = orientational_discrepancy(
        np.array([[x, y], [x, y]]), np.array([[between, none], [none, none]])
    )
    np.testing.assert_allclose(found, [((30 + 60) / 2 + 30) / 2, np.nan])


@pytest.mark.parametrize("table", [SINGLE, MULTI, shell_table({1000: 12})])
def test_the_basis_is_estimated_from_the_data(table):
    basis = estimate_basis(signal_of(head(table=table)), 321)
    assert (basis.axial, basis.radial) == pytest.approx((1.7e-3, 0.3e-3), rel=0.15)


def test_the_atlas_takes_the_commonest_shells():
    low, middle, high = (shell_table({b: n}) for b, n in ((1000, 12), (1500, 12), (2010, 60)))
    assert commonest_shells([low, high, SINGLE, MULTI], [1] * 4).shell_bvals() == [0, 2005]
    assert len(commonest_shells([low, high, SINGLE], [1] * 3).bvals) == 65
    assert commonest_shells([low, high, SINGLE], [3, 1, 1]).shell_bvals() == [0, 1000]
    assert commonest_shells([low, middle, high], [1] * 3).shell_bvals() == [0, 1500]
    assert extrapolated_shells([1000, 2000], [500, 990, 1500, 3000]) == [500, 3000]
