"""The costs and the force of the scalar demons, against SciPy and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scalar_heads import scalar_head
from scipy import ndimage
from support import (
    centred_grid,
    numpy_jacobians,
    pair_error,
    relative_error,
    scipy_sample,
    smooth_noise,
)

from dwiatlas.compute.arrays import dense
from dwiatlas.compute.threads import thread_budget
from dwiatlas.configs.loading import load_settings
from dwiatlas.errors import InputError
from dwiatlas.fields.warp import Warp
from dwiatlas.methods import method_for
from dwiatlas.recon.foreground import foreground
from dwiatlas.recon.structural_bias import without_bias
from dwiatlas.registration.correlation import VARIANCE_FLOOR, correlation_cost
from dwiatlas.registration.scalar_demons import scalar_demons
from dwiatlas.registration.scalar_force import forces, pulled_back
from dwiatlas.registration.scalar_level import ScalarSettings
from dwiatlas.registration.scalar_trial import Trial
from dwiatlas.registration.shape_penalty import add_shape_force

SHAPE, SIGMA = (16, 13, 14), np.array([1.3, 0.9, 1.6])


def scipy_correlation(fixed, moving, weights):
    def mean(values):
        sums = (
            ndimage.gaussian_filter(v, SIGMA, mode="constant", truncate=3)
            for v in (weights * values, weights.astype(float))
        )
        return next(sums) / np.maximum(next(sums), 1e-300)

    spreads = [mean(v * v) - mean(v) ** 2 + VARIANCE_FLOOR for v in (fixed, moving)]
    covariance = mean(fixed * moving) - mean(fixed) * mean(moving)
    return -(weights * covariance / np.sqrt(spreads[0] * spreads[1])).sum()


@pytest.fixture
def images():
    rng = np.random.default_rng(0)
    shared, own, holes = np.moveaxis(smooth_noise(rng, SHAPE, 3, 1.5), -1, 0)
    weights = np.pad((holes + 1).clip(0, 1)[1:-1, 1:-1, 1:-1], 1)
    return dense(0.5 + 0.2 * shared), dense(0.5 + 0.2 * shared + 0.1 * own), dense(weights)


def test_the_cost_and_its_slopes_are_scipys(images):
    value, slopes = correlation_cost(*images, SIGMA)
    exact = [image.astype(float) for image in images]
    assert value == pytest.approx(scipy_correlation(*exact), rel=1e-4)
    rng = np.random.default_rng(1)
    for which in (0, 1):
        change = 1e-6 * rng.normal(size=SHAPE)
        after, before = (
            scipy_correlation(*(v + sign * change * (n == which) for n, v in enumerate(exact)))
            for sign in (1, -1)
        )
        assert (slopes[..., which] * change).sum() == pytest.approx((after - before) / 2, rel=2e-3)


def test_a_voxel_without_weight_has_no_say(images):
    fixed, moving, weights = images
    value, slopes = correlation_cost(*images, SIGMA)
    fixed, moving = (dense(np.where(weights > 0, v, 7)) for v in (fixed, moving))
    spoilt = correlation_cost(fixed, moving, weights, SIGMA)
    assert spoilt[0] == value
    assert np.array_equal(spoilt[1], slopes)


def test_the_force_is_the_slope_of_moving_each_image_half_way():
    rng, grid = np.random.default_rng(2), centred_grid((30, 28, 26), 2.0, "oblique")
    shared, own = np.moveaxis(smooth_noise(rng, grid.shape, 2, 4.0), -1, 0)
    fixed, moving = dense(0.5 + 0.2 * shared), dense(0.5 + 0.2 * shared + 0.1 * own)
    weights = np.pad(np.ones(np.subtract(grid.shape, 4), "f4"), 2)
    slopes = correlation_cost(fixed, moving, weights, SIGMA)[1]
    force = forces(fixed, moving, slopes, np.zeros_like(fixed), grid)
    step = 1e-4 * ndimage.gaussian_filter(force.astype(float), 1.5, axes=(0, 1, 2))

    def shifted(image, shift):
        return scipy_sample(image[..., None], grid, grid.positions() + shift)[..., 0]

    after, before = (
        scipy_correlation(shifted(fixed, -s / 2), shifted(moving, s / 2), weights)
        for s in (step, -step)
    )
    assert (force * step).sum() / grid.voxel_size == pytest.approx((before - after) / 2, rel=0.01)


def test_resampling_is_scipys():
    rng, own = np.random.default_rng(3), centred_grid((20, 20, 20), 2.0, "PIL")
    moving, affine = smooth_noise(rng, own.shape, 3), np.eye(4)
    moving[..., 1], affine[:3] = 1, affine[:3] + rng.normal(0, 0.1, (3, 4))
    warp = Warp(centred_grid(SHAPE, 1.5, "oblique"), affine, smooth_noise(rng, SHAPE, 3))
    values, _ = pulled_back(moving, own, warp, np.ones(SHAPE, "f4"))
    assert relative_error(values, scipy_sample(moving, own, warp.positions())[..., 0]) < 1e-4


def true_affine(moving, fixed):
    """The least-squares one, through the points of the anatomy that both brains show."""

    def fitted(head):
        points = head.grid.positions_of(head.brain)
        design = np.column_stack([points, np.ones(len(points))])
        return np.vstack([np.linalg.lstsq(design, head.to_anatomy(points))[0].T, [0, 0, 0, 1]])

    return Warp(fixed.grid, np.linalg.solve(fitted(moving), fitted(fixed)))


def registered(moving, fixed, start, **settings):
    chosen = ScalarSettings(levels=(2, 1), iterations=(20, 15), **settings)
    return scalar_demons(moving, fixed, start, chosen, 0.15, range(2))


@pytest.mark.parametrize(
    ("contrast", "metric"), [("t1", "correlation"), ("t2", "mapped"), ("grey", "mapped")]
)
def test_the_contrasts_choose_a_metric_that_finds_the_true_warp(contrast, metric):
    moving, fixed = scalar_head(1, contrast=contrast), scalar_head(1, -1.0)
    start = true_affine(moving, fixed)
    found = registered(moving.image(), fixed.image(), start)
    with thread_budget(3):
        chosen = registered(moving.image(), fixed.image(), start, metric=metric)
    assert np.array_equal(found.field, chosen.field)
    before, after = (pair_error(moving, fixed, w.positions(), w.grid) for w in (start, found))
    assert after < 0.6 * before


@pytest.mark.parametrize("role", ["moving", "fixed"])
def test_missing_data_do_not_draw_the_warp(role):
    head = scalar_head(1)
    lesion = np.linalg.norm(head.grid.positions() - [22, 0, 15], axis=-1) < 17
    start, images = Warp(head.grid, np.eye(4)), dict.fromkeys(["moving", "fixed"], head.image())
    unmasked = replace(head.image(), oriented=head.image(lesion).oriented)
    masked, dark = (
        np.abs(registered(**images | {role: image}, start=start).field).max()
        for image in (head.image(lesion), unmasked)
    )
    assert masked < 0.3 * head.grid.voxel_size < dark / 5


def test_the_foreground_is_the_head_above_noise_or_all_that_is_not_blank():
    head = scalar_head(1)
    known = np.ones_like(head.brain)
    mask, was_masked = foreground(head.values, known, head.grid)
    assert was_masked and np.array_equal(mask, ndimage.binary_fill_holes(head.brain))
    noise = np.random.default_rng(0).normal(0, 0.02 * head.values.max(), head.grid.shape)
    mask, was_masked = foreground(dense(head.values + noise - 1000), known, head.grid)
    assert not was_masked and mask[head.brain].mean() > 0.98
    assert not (mask & ~ndimage.binary_dilation(head.brain, iterations=3)).any()
    with pytest.raises(InputError, match="blank or uniform"):
        foreground(np.ones_like(head.values), known, head.grid)


def test_the_shape_force_is_the_slope_of_the_penalty():
    rng, grid = np.random.default_rng(0), centred_grid((20, 20, 20), 2.0, "oblique")
    field, push = (smooth_noise(rng, grid.shape, 3, 2.5) for _ in range(2))
    push *= np.pad(np.ones((14, 14, 14, 1)), [(3, 3)] * 3 + [(0, 0)])
    jacobians = numpy_jacobians(grid.positions() + field, grid)

    def penalty(size):
        composed = jacobians @ numpy_jacobians(grid.positions() + size * push.astype(float), grid)
        squares = np.linalg.svd(composed, compute_uv=False) ** 2
        return np.log(squares.mean(axis=-1) ** 3 / squares.prod(axis=-1)).sum() / 4

    add_shape_force(force := np.zeros_like(field), field, grid, 1.0)
    slope = (penalty(1e-3) - penalty(-1e-3)) / 2e-3
    assert -(force * push).sum() / grid.voxel_size == pytest.approx(slope, rel=1e-3)


def noisy(head, seed):
    noise = smooth_noise(np.random.default_rng(seed), head.grid.shape, 1, 0.7)[..., 0]
    return replace(
        head, values=dense(np.abs(head.values + 0.2 * head.values.max() * noise) * head.brain)
    )


def test_the_warp_does_not_follow_noise():
    heads = scalar_head(1), scalar_head(1, -1.0)
    start, spoilt = true_affine(*heads), [noisy(head, n).image() for n, head in enumerate(heads)]
    assert [Trial(*pair, start).doubt for pair in (spoilt, [h.image() for h in heads])] == [1, 0]
    free, stiff = (
        pair_error(*heads, registered(*spoilt, start, adaptive=adaptive).positions(), start.grid)
        for adaptive in (False, True)
    )
    assert stiff < 0.7 * free


def textured(head):
    """Real brains have folds up to their outline, where the simulated one is flat."""
    folds = np.sin(head.to_anatomy(head.grid.positions()) / 4).prod(axis=-1)
    return replace(head, values=dense(head.values * (1 + 0.4 * folds)))


@pytest.mark.parametrize("fault", ["cut", "tight", "loose"])
def test_a_bad_mask_does_not_steer_the_warp(fault):
    moving, fixed = (textured(scalar_head(1, size, voxel_size=4.0)) for size in (1.0, -1.0))
    kept = {
        "cut": moving.brain & (moving.grid.positions()[..., 2] > -22),
        "tight": ndimage.binary_erosion(moving.brain, iterations=2),
        "loose": ndimage.binary_dilation(moving.brain, iterations=2),
    }[fault]
    values = np.where(moving.brain, moving.values, np.median(moving.values[moving.brain]))
    spoilt = replace(moving, values=dense(values * kept), brain=kept)

    def error(head, adaptive):
        method = method_for(
            load_settings(overrides={"method": "scalar", "scalar.adaptive": adaptive})
        )
        pair = [method.features(each.image()) for each in (head, fixed)]
        warp = method.register(*pair, Warp(fixed.grid, method.align(*pair, None)), range(3))
        return pair_error(moving, fixed, warp.positions(), warp.grid)

    clean = error(moving, True)
    assert error(spoilt, True) - clean < 0.4 * (error(spoilt, False) - clean)


@pytest.mark.parametrize("contrast", ["t1", "t2"])
def test_a_bias_field_is_removed(contrast):
    head = scalar_head(1, contrast=contrast, voxel_size=3.0)
    points, image = head.grid.positions() / 70, head.image()
    image = replace(image, oriented=image.oriented / np.median(head.values[head.brain]))
    bias = 0.15 * points[..., 1] + 0.15 * (points**2).sum(axis=-1)
    even = without_bias(replace(image, oriented=dense(image.oriented * np.exp(bias)[..., None])))
    expected = scalar_head(1, contrast=contrast, voxel_size=3.0, bias=0).values
    left = np.log(even.oriented[head.brain, 0] / expected[head.brain])
    assert left.std() < 0.3 * bias[head.brain].std()


def test_a_stored_structural_atlas_keeps_its_recipe(tmp_path):
    (path := tmp_path / "config.toml").write_text(
        'format_version = 3\nmethod = "scalar"\n[scalar]\nwindow = 1.3\n'
    )
    stored = load_settings(config=path).section(ScalarSettings)
    assert (stored.adaptive, stored.remove_bias, stored.window) == (False, False, 1.3)
