from dataclasses import replace

import numpy as np
import pytest
from support import (
    centred_grid,
    head,
    image_of,
    numpy_jacobians,
    pair_error,
    relative_error,
    scipy_sample,
    smooth_noise,
)

from dwiatlas.compute.threads import thread_budget
from dwiatlas.configs.loading import load_settings
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import regridded
from dwiatlas.fields.warp import Warp
from dwiatlas.methods import method_for
from dwiatlas.registration import demons
from dwiatlas.registration.channels import Channels
from dwiatlas.registration.field_cost import FieldCost
from dwiatlas.registration.solved_step import SolvedStep
from dwiatlas.simulate.scans import shell_table

RICH = shell_table({2500: 46})


def registered(moving, fixed, preset=None, **overrides):
    """The affine warp and the final one, of two images."""
    named = {key.replace("__", "."): value for key, value in overrides.items()}
    method = method_for(load_settings(preset=preset, overrides=named))
    moving, fixed = method.features(moving), method.features(fixed)
    start = Warp(fixed.grid, method.align(moving, fixed, None))
    return start, method.register(moving, fixed, start, range(method.levels))


def errors(moving, fixed, model="csd", **options):
    warps = registered(
        image_of(moving, model), image_of(fixed, model), recon__model=model, **options
    )
    return [pair_error(moving, fixed, warp.positions(), warp.grid) for warp in warps]


@pytest.mark.parametrize("turn", [(0, 0, 45), (0, 90, 0), (180, 0, 0), (0, 0, 180), (-70, 95, 60)])
@pytest.mark.parametrize(("metric", "limit"), [("sh", 0.5), ("hellinger", 1.0)])
def test_the_search_recovers_large_turns(turn, metric, limit):
    options = {"affine__metric": metric, "demons__iterations": [0, 0, 0]}
    assert errors(head(turn=turn), head(), **options)[0] < limit


def test_without_the_search_a_half_turn_is_lost():
    assert errors(head(turn=(180, 0, 0)), head(), affine__search=False)[0] > 30


@pytest.mark.parametrize("order", [2, 4, 6, 8])
def test_demons_improves_on_the_affine_at_every_order(order):
    affine, final = errors(head(1, table=RICH), head(2, table=RICH), features__order=order)
    assert final < 0.55 * affine


@pytest.mark.parametrize("model", ["qball", "csa"])
def test_odfs_register_too(model):
    affine, final = errors(head(1), head(2), model)
    assert final < 0.7 * affine


def test_gengs_recipe_improves_on_its_affine_and_the_default_on_it():
    affine, geng = errors(head(1), head(2), "qball", preset="geng2011")
    assert errors(head(1), head(2))[1] < geng < 0.9 * affine


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_the_reorientation_term_lowers_the_error(seed):
    without = errors(head(seed), head(2), demons__reorientation_term=False)[1]
    assert errors(head(seed), head(2))[1] < without


def test_shear_and_the_spline_lower_the_error():
    best = errors(head(1), head(2))[1]
    assert best < errors(head(1), head(2), demons__shear=0)[1]
    assert best < errors(head(1), head(2), demons__spline=False)[1]


def test_rigidity_holds_volumes_and_a_smooth_gain_moves_little():
    moving, fixed = image_of(head(1)), image_of(head(2))
    ramp = np.exp(moving.grid.positions()[..., :1] / 100)

    def log_volumes(image, **options):
        warp = registered(image, fixed, **options)[1]
        return np.log(warp.determinants()[regridded(fixed.brain, fixed.grid, warp.grid) > 0.5])

    usual, plain = log_volumes(moving), log_volumes(moving, demons__local_width=0)
    even = log_volumes(moving, demons__rigidity=1.4, demons__focus=0)
    assert even.std() < 0.9 * log_volumes(moving, demons__rigidity=0).std()
    shaded = replace(moving, oriented=moving.oriented * ramp)
    misled = log_volumes(shaded, demons__local_width=0) - plain
    assert (log_volumes(shaded) - usual).std() < 0.7 * misled.std()


def test_a_loss_of_volume_is_found_where_brains_match_and_not_made_up_where_they_do_not():
    """Two balls of texture, with the same core and unlike rinds. One core has lost a fifth."""
    rng, grid = np.random.default_rng(0), centred_grid((44, 44, 44), 2.0)
    radius = np.linalg.norm(grid.positions(), axis=-1)
    brain, core = (radius < 40).astype("f4"), (radius < 26)[..., None]
    shared, *own = (smooth_noise(rng, grid.shape, 6, 1.2) for _ in range(3))
    stretch = np.cbrt(1 + 0.25 * np.minimum(1, (12 / radius) ** 3))[..., None]
    shrunk = scipy_sample(shared, grid, grid.positions() * stretch).astype("f4")
    moving, fixed = (
        Channels.plain(Image(grid, data, {}, brain, np.ones_like(brain)), [data * brain[..., None]])
        for data in (np.where(core, shrunk, own[0]), np.where(core, shared, own[1]))
    )

    def found(**changed):
        settings = load_settings(overrides={"demons": {"shear": 0} | changed}).demons
        warp = demons.demons(moving, fixed, Warp(grid, np.eye(4)), settings, 0.15, [1, 2])
        logs = np.log(warp.determinants())
        return logs[radius < 10].mean() / np.log(0.8), logs[(radius > 30) & (radius < 38)].std()

    focused, even, free = found(), found(focus=0, rigidity=1.4), found(rigidity=0)
    assert focused[0] > max(0.8, 1.2 * even[0])
    assert focused[1] < 0.7 * free[1]


def test_an_image_registers_to_itself_by_the_identity():
    image = image_of(head())
    _, warp = registered(image, image)
    shift = np.linalg.norm(warp.positions() - warp.grid.positions(), axis=-1)
    assert shift[regridded(image.brain, image.grid, warp.grid) > 0.5].mean() < 0.01
    # The background has no data, and only its bends are smoothed away.
    assert shift.mean() < 0.1 * image.grid.voxel_size


def test_a_converged_level_stops_early(monkeypatch):
    calls = []

    class Counted(FieldCost):
        def __call__(self, *args, **options):
            calls.append(1)
            return super().__call__(*args, **options)

    monkeypatch.setattr(demons, "FieldCost", Counted)
    errors(head(1), head(2), demons__levels=[2], demons__iterations=[1000])
    assert 10 < len(calls) < 500


def test_no_fold_even_with_next_to_no_smoothing():
    options = {"demons__field_sigma": 0, "demons__update_sigma": 0.5}
    _, warp = registered(image_of(head(1)), image_of(head(2)), **options)
    assert np.linalg.det(numpy_jacobians(warp.positions(), warp.grid)).min() > 0.05


@pytest.mark.parametrize("missing", ["field of view", "NaN"])
def test_missing_data_do_not_pull_the_brain_out_of_shape(missing):
    moving, fixed = head(turn=(0, 0, 10)), head()
    image, kept = image_of(moving), 27
    known = image.known * (np.arange(image.grid.shape[2]) < kept)
    cut = np.s_[:, :, :kept] if missing == "field of view" else np.s_[:]
    partial = replace(
        image,
        grid=Grid(known[cut].shape, image.grid.affine),
        oriented=(image.oriented * known[..., None])[cut],
        scalars={name: (values * known)[cut] for name, values in image.scalars.items()},
        brain=(image.brain * known)[cut],
        known=known[cut],
    )
    assert partial.brain.sum() < 0.8 * image.brain.sum()
    affine, warp = registered(partial, image_of(fixed))
    assert pair_error(moving, fixed, affine.positions(), affine.grid) < 0.5
    as_zeros = replace(image, oriented=image.oriented * known[..., None], brain=image.brain * known)
    _, misled = registered(as_zeros, image_of(fixed))
    found, worse = (pair_error(moving, fixed, w.positions(), w.grid) for w in (warp, misled))
    assert found < 0.4 * worse


def test_the_result_does_not_depend_on_threads():
    moving, fixed = image_of(head(1)), image_of(head(2))
    fields = []
    for threads in (1, 3):
        with thread_budget(threads):
            fields.append(registered(moving, fixed)[1].positions())
    np.testing.assert_array_equal(*fields)


def test_the_result_does_not_depend_on_units():
    def shrunk(image):
        grid = Grid(image.grid.shape, np.diag([0.05, 0.05, 0.05, 1]) @ image.grid.affine)
        return replace(image, grid=grid)

    moving, fixed = image_of(head(1)), image_of(head(2))
    expected, found = registered(moving, fixed)[1], registered(shrunk(moving), shrunk(fixed))[1]
    assert np.abs(20 * found.positions() - expected.positions()).mean() < 0.01


def test_the_solved_step_is_numpys_solution_of_the_3x3_system():
    rng, grid = np.random.default_rng(0), centred_grid((9, 9, 9), 2.0, "oblique")
    slopes, ones = rng.normal(size=(3, 3)), np.ones(grid.shape, "f4")
    ramps = (grid.positions() @ slopes.T).astype("f4")
    wanted = ramps + 3 * smooth_noise(rng, grid.shape, 3)
    moving, fixed = (Channels.plain(Image(grid, v, {}, ones, ones), [v]) for v in (ramps, wanted))
    steps = SolvedStep(moving, fixed, np.eye(4), 1.0)(np.zeros_like(ramps))[1]
    residual = (ramps - wanted)[4, 3, 5]
    floor = 1e-3 * np.square(wanted[1:-1, 1:-1, 1:-1]).sum(axis=-1).mean() / grid.voxel_size**2
    system = slopes.T @ slopes + (residual @ residual / 4 + floor) * np.eye(3)
    np.testing.assert_allclose(steps[4, 3, 5], -np.linalg.solve(system, slopes.T @ residual), 1e-3)
    assert np.linalg.norm(steps, axis=-1).max() <= 1


def test_a_cut_brain_has_the_same_contrast_on_a_wider_grid():
    """Or a scan whose field of view ends in the brain would be warped even onto itself."""
    grid = centred_grid((10, 10, 10), 2.0)
    values, everywhere = (
        np.random.default_rng(0).uniform(1, 2, (10, 10, 10, 1)),
        np.ones(grid.shape, "f4"),
    )
    own = Channels.of(Image(grid, values, {}, everywhere, everywhere), 0, [])
    wider = own.on(grid.padded(4)).locally_normalised(3.0).data[4:-4, 4:-4, 4:-4]
    assert relative_error(wider, own.locally_normalised(3.0).data) < 0.05
