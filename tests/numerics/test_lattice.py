from dataclasses import replace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.reconst.dsi import DiffusionSpectrumModel
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, ndimage
from scipy.spatial.transform import Rotation
from support import SHARED, centred_grid, needs_shared, relative_error, seeds, smooth_noise

from dwiatlas.compute.arrays import dense
from dwiatlas.configs.settings import SpectrumSettings
from dwiatlas.fields.grid import affine_through
from dwiatlas.fields.image import Image
from dwiatlas.fields.q_map import QMap
from dwiatlas.fields.warp import Warp
from dwiatlas.io.gradients import read_fsl
from dwiatlas.methods import suited_method
from dwiatlas.recon.spectrum import SpectrumImage, dsi_odfs
from dwiatlas.registration.descent import Dual
from dwiatlas.registration.lddmm import Energy, Velocities
from dwiatlas.sphere.directions import hemisphere, unit
from dwiatlas.sphere.harmonics import basis
from dwiatlas.sphere.lattice import Lattice, lattice_of
from dwiatlas.sphere.lattice_volume import LatticeVolume, QReading
from dwiatlas.sphere.qspace import GradientTable

LATTICE = Lattice(np.eye(3), 4000 / 13, 13)
CROSSING = np.array([[1.0, 0, 0], [0, 1, 0]])


def fibre_signal(q, fibres):
    squared = np.square(q).sum(axis=1)[:, None]
    return np.exp(-0.3e-3 * squared - 1.4e-3 * (q @ unit(fibres).T) ** 2).mean(axis=1)


def image_with(values, grid, lattice=LATTICE):
    ones = np.ones(grid.shape, "f4")
    data = np.ascontiguousarray(np.broadcast_to(values, (*grid.shape, values.shape[-1])), "f4")
    return SpectrumImage(grid, data, {}, ones, ones, lattice)


def test_203_points_become_102():
    assert (len(LATTICE.table().bvals), len(LATTICE.points)) == (203, 102)


@given(seeds, st.sampled_from([9, 13, 16, 25]), st.booleans())
def test_a_lattice_is_found_whole_or_half_in_any_order_and_pose(seed, squared_radius, half):
    rng = np.random.default_rng(seed)
    true = Lattice(Rotation.random(random_state=rng).as_matrix(), 300.0, squared_radius)
    q = true.q * rng.choice([-1, 1], (len(true.q), 1)) if half else true.table().q
    q = rng.permutation(q)
    table = GradientTable(unit(q), np.square(q).sum(axis=1) * rng.uniform(0.96, 1.04, len(q)))
    found = lattice_of(table)
    assert found.squared_radius == squared_radius
    folded = fibre_signal(q, CROSSING) @ found.folding(table)
    np.testing.assert_allclose(folded, fibre_signal(found.q, CROSSING), atol=0.01)


@needs_shared
def test_real_tables_get_the_right_method():
    expected = {"dipy-101D-dsi": "dsi", "csdsi-b5": "fbf", "hcp": "sh", "hcph-multishell": "sh"}
    for name, method in expected.items():
        stem, grid = SHARED / "data/gradient-tables" / name, centred_grid((2, 2, 2), 2, "oblique")
        table = read_fsl(stem.with_suffix(".bval"), stem.with_suffix(".bvec"), grid)
        assert suited_method([table]) == method, name


@settings(max_examples=5)
@given(seeds)
def test_reading_is_hexalinear_as_in_scipy(seed):
    rng, grid = np.random.default_rng(seed), centred_grid((4, 4, 4), 2.0, "oblique")
    data, whole = rng.random((4, 4, 4, 102), "f4"), np.zeros((4, 4, 4, 9, 9, 9))
    for sign in (1, -1):
        whole[(..., *(4 + sign * LATTICE.points.T))] = data
    voxels, steps = rng.uniform(0, 3, (20, 3)), rng.uniform(-1.9, 1.9, (20, 1, 3))
    volume = LatticeVolume.of(data, grid, LATTICE, radial_trend=False)
    points = voxels @ grid.affine[:3, :3].T + grid.affine[:3, 3]
    found = volume.signal_at(points, QReading(np.ones((1, 1)), steps * LATTICE.step_b**0.5))
    expected = ndimage.map_coordinates(whole, np.hstack([voxels, 4 + steps[:, 0]]).T, order=1)
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-4)


@pytest.mark.parametrize("mode", ["tied", "free"])
@pytest.mark.parametrize(
    "linear",
    [
        Rotation.from_rotvec([10, 20, 30], degrees=True).as_matrix(),
        np.array([[1, 0.4, 0], [0, 1, 0], [0, 0.2, 1]]),
    ],
    ids=["rotation", "shear"],
)
def test_a_crossing_comes_out_with_the_right_fibres(linear, mode):
    grid, affine = centred_grid((5, 5, 5), 2.0), affine_through(linear, np.zeros(3), np.zeros(3))
    q_map = QMap.of_affine(grid, LATTICE.reach, affine) if mode == "free" else None
    image, warp = image_with(fibre_signal(LATTICE.q, CROSSING), grid), Warp(grid, affine)
    warped = image.resampled(replace(warp, q_map=q_map), LATTICE.q, radial_trend=True)
    signal, axes = warped.oriented[2, 2, 2], hemisphere(3000)
    odf = basis(axes, 8) @ dsi_odfs(signal[None], LATTICE, 8)[0]
    carried = unit(CROSSING @ np.linalg.inv(linear).T)
    for fibre in carried:
        near = np.abs(axes @ fibre) > np.cos(np.radians(25))
        assert np.degrees(np.arccos(abs(axes[near][odf[near].argmax()] @ fibre))) < 6
    read = LATTICE.q @ np.linalg.inv(linear)
    if mode == "tied":
        read = unit(read) * np.linalg.norm(LATTICE.q, axis=1, keepdims=True)
    expected, unturned = fibre_signal(read, CROSSING), image.oriented[0, 0, 0]
    assert relative_error(signal, expected) < 0.3 * relative_error(unturned, expected)


@pytest.mark.parametrize("squared_radius", [8, 13, 25, 64])
def test_odfs_are_those_of_dipys_dsi(squared_radius):
    rng, axes = np.random.default_rng(squared_radius), hemisphere(90)
    turn = Rotation.from_rotvec(rng.normal(size=3)).as_matrix()
    lattice, aligned = (Lattice(own, 200.0, squared_radius) for own in (turn, np.eye(3)))
    signals = fibre_signal(lattice.q, CROSSING) + rng.normal(0, 0.05, (5, len(lattice.q)))
    table = aligned.table()
    model = DiffusionSpectrumModel(
        gradient_table(table.bvals, bvecs=table.directions),
        r_start=3.0,
        r_end=7.0,
        filter_width=np.inf,
    )
    odfs = model.fit(signals[:, aligned.channels_of(table)]).odf(Sphere(xyz=axes @ turn))
    odfs /= 4 * np.pi * odfs.mean(axis=1, keepdims=True)
    expected = odfs @ np.linalg.pinv(basis(axes, 8)).T
    np.testing.assert_allclose(dsi_odfs(dense(signals), lattice, 8), expected, atol=1e-5)


def test_tied_keeps_diffusivities_under_any_stretch():
    grid, free_water = centred_grid((5, 5, 5), 2.0), np.exp(-1e-3 * (LATTICE.q**2).sum(axis=1))
    linear = Rotation.from_rotvec([0.3, 0.5, 0.2]).as_matrix() @ np.diag([1.3, 0.8, 1.0])
    warp = Warp(grid, affine_through(linear, np.zeros(3), np.zeros(3)))
    warped = image_with(free_water, grid).resampled(warp, LATTICE.q, radial_trend=True)
    np.testing.assert_allclose(warped.oriented[2, 2, 2], free_water, atol=0.005)


@pytest.mark.parametrize("mode", ["tied", "free"])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_gradient_matches_finite_differences(seed, mode):
    rng, small = np.random.default_rng(seed), Lattice(np.eye(3), 400.0, 8)
    source, box = centred_grid((20, 20, 20), 2.0, "oblique"), centred_grid((16, 16, 16), 2.0, "LPS")

    def spectra(grid):
        axes = smooth_noise(rng, grid.shape, 3).reshape(-1, 3)
        values = np.exp(-0.4e-3 * ((axes @ small.q.T) ** 2 + (small.q**2).sum(axis=1)))
        # A brain ends inside the compared region, so the gradient leaves out the stress on its rim.
        taper = np.clip(1 - np.square(grid.positions() / 7).sum(axis=-1, keepdims=True), 0, 1)
        return (taper * values.reshape(*grid.shape, -1)).astype("f4")

    brain = (np.linalg.norm(box.positions(), axis=-1) < 9).astype("f4")
    fixed = Image(box, spectra(box), {}, brain, np.ones_like(brain))
    affine = affine_through(linalg.expm(rng.normal(0, 0.1, (3, 3))), np.zeros(3), np.ones(3))
    chosen = SpectrumSettings(mode=mode, levels=(1,), iterations=(1,), flow_spacing=0.15)
    velocities = Velocities(box, chosen, 0)
    energy = Energy(image_with(spectra(source), source, small), fixed, small, affine, velocities)
    state = rng.normal(0, 5e-4, velocities.shape).astype("f4")
    gradient = energy(Dual(state))[1].momentum
    for number in range(len(velocities.parts(state))):
        direction = np.zeros_like(gradient)
        velocities.parts(direction)[number][:] = velocities.parts(gradient)[number]
        direction *= 0.03 / energy.reach(Dual(direction))
        change = (energy(Dual(state + direction))[0] - energy(Dual(state - direction))[0]) / 2
        assert change == pytest.approx((gradient * direction).sum(), rel=0.03)
