"""Harmonising made-up measures, whose sites' effects are known."""

import numpy as np
import pytest
from hypothesis import given
from scipy import ndimage, stats
from support import centred_grid, seeds

from dwiatlas.atlas.design import observations, write_design
from dwiatlas.fixels.design import designs
from dwiatlas.harmonisation.design import BatchDesign, Inestimable
from dwiatlas.harmonisation.model import Effects
from dwiatlas.harmonisation.shrinkage import Places

GRID = centred_grid((30, 30, 30), 5.0)
BALL = np.linalg.norm(GRID.positions(), axis=-1) < 70
PLACES = Places(GRID, np.flatnonzero(BALL), 70.0)
X, Y, Z = PLACES.offsets.T
SECOND = np.arange(16) >= 8
ILL = (np.arange(16) % 4 == 0) != SECOND


def noise(rng, count, sigma=1.0):
    values = ndimage.gaussian_filter(rng.normal(size=(count, *GRID.shape)), sigma, axes=(1, 2, 3))
    return values[:, BALL] / values[:, BALL].std()


ANATOMY = 10 + 2 * noise(np.random.default_rng(0), 1, 2)[0]
SITE = 0.1 * ANATOMY + np.sin(3 * Y)


def scans_of(second=SECOND, ill=ILL, names=None):
    names = names or [f"sub-{n:02d}" for n in range(len(second))]
    groups = {name: {"group": "cp"[int(own)]} for name, own in zip(names, ill, strict=True)}
    return observations(
        names, groups, {n: "AB"[int(b)] for n, b in zip(names, second, strict=True)}
    )


def harmonised(values, scans):
    design, values = BatchDesign.of(scans), values.astype("f4")
    template = np.nan_to_num(values).mean(axis=0)[:, None]
    effects = Effects.fit(lambda: values, design, PLACES, template)
    rows = zip(values, design.matrix, strict=True)
    return np.array([effects.removed(own, int(row[1]), row[2:]) for own, row in rows]), effects


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("seed", [1, 2])
def test_eight_people_a_site_gain_and_the_disease_stays(seed):
    sick = np.linalg.norm(PLACES.offsets - [0.4, 0, 0], axis=1) < 0.3
    people = ANATOMY + noise(np.random.default_rng(seed), 16) - 2 * np.outer(ILL, sick)
    found, effects = harmonised(people + np.outer(SECOND, SITE), scans_of())
    # A plain fit at each voxel would be 0.58 off.
    assert rms(effects.shifts[1] - effects.shifts[0] - SITE) < 0.25
    assert rms((found - people).mean(axis=0) - SITE / 2) < 0.05, "the middle of the sites"
    kept, true = (v[ILL][:, sick].mean() - v[~ILL][:, sick].mean() for v in (found, people))
    assert kept == pytest.approx(true, rel=0.07)


@pytest.mark.parametrize("second", [SECOND, np.arange(16) >= 12], ids=["even", "uneven"])
def test_sites_that_do_not_differ_are_left_nearly_alone(second):
    people = ANATOMY + noise(np.random.default_rng(3), 16)
    assert rms(harmonised(people, scans_of(second))[0] - people) < 0.1


def test_a_noisier_site_is_scaled():
    values = ANATOMY + noise(np.random.default_rng(4), 60) * np.repeat([1, 1.5], 30)[:, None]
    found = harmonised(values, scans_of(np.arange(60) >= 30, np.arange(60) % 2))[0]
    # Of the ratio of 1.5, the prior leaves 1.07, and the noise in the fitted mean a little more.
    assert 1.05 < rms(found[30:] - ANATOMY) / rms(found[:30] - ANATOMY) < 1.11


def test_an_amplitude_gets_the_factor_that_undoes_a_gain():
    values = (ANATOMY + 0.5 * noise(np.random.default_rng(5), 16)) * (1 + 0.3 * SECOND[:, None])
    effects = harmonised(values, scans_of())[1]
    assert np.median(effects.factors(0) / effects.factors(1)) == pytest.approx(1.3, abs=0.02)


def test_gaps_and_constant_voxels_give_nothing_wild():
    values = ANATOMY + noise(np.random.default_rng(6), 16) + np.outer(SECOND, SITE)
    values[:, Z > 0.7], values[:, X > 0.7] = 0, np.nan
    values[np.ix_(SECOND, Z < -0.6)], values[3, Y > 0] = np.nan, np.nan
    found, effects = harmonised(values, scans_of())
    np.testing.assert_array_equal(np.isnan(found), np.isnan(values))
    assert np.nanmax(np.abs(found - values)) < 4
    assert np.nanmax(np.abs(found[:, Z > 0.7])) < 0.3
    assert 0.5 <= effects.factors(1).min() <= effects.factors(1).max() <= 2
    assert not harmonised(0 * np.nan_to_num(values), scans_of())[0].any()


@pytest.mark.parametrize("spread", [1, 1.4])
def test_a_null_study_with_uneven_sites_has_few_false_positives(tmp_path, spread):
    write_design(tmp_path, designs(scans_of()).made["between"])
    matrix, weights = (
        np.loadtxt(tmp_path / n) for n in ("design.txt", "contrasts/group_p_gt_c.txt")
    )
    values = noise(np.random.default_rng(7), 16, 0.5) * spread ** SECOND[:, None]
    values += ANATOMY + np.outer(SECOND, SITE)
    for data in (values, harmonised(values, scans_of())[0]):
        fit, residuals, *_ = np.linalg.lstsq(matrix, data)
        errors = np.sqrt(weights @ np.linalg.inv(matrix.T @ matrix) @ weights * residuals / 13)
        assert 0.035 < (2 * stats.t.sf(np.abs(weights @ fit / errors), 13) < 0.05).mean() < 0.07


@given(seeds)
def test_the_estimator_is_generalised_least_squares(seed):
    """Three people were scanned at both sites."""
    people = np.r_[0:16, 0, 1, 9]
    names = [f"sub-{person}_ses-{n // 16}" for n, person in enumerate(people)]
    design = BatchDesign.of(scans_of(np.r_[SECOND, 1, 1, 0], ILL[people], names))
    values, matrix = np.random.default_rng(seed).normal(size=19), design.matrix
    inverse = np.linalg.inv(0.8 * (people[:, None] == people) + 0.2 * np.eye(19))
    expected = np.linalg.solve(matrix.T @ inverse @ matrix, matrix.T @ inverse @ values)
    np.testing.assert_allclose(design.estimator @ values, expected, atol=1e-9)
    np.testing.assert_allclose(design.null_contrasts(8) @ matrix, 0, atol=1e-9)
    assert design.effect_errors[0] < 0.7 * BatchDesign.of(scans_of()).effect_errors[0]


def test_a_persons_visits_count_once():
    people = np.r_[0:16, 2, 2, 2]
    names = [f"sub-{person}_ses-{n}" for n, person in enumerate(people)]
    once, often = map(BatchDesign.of, (scans_of(), scans_of(SECOND[people], ILL[people], names)))
    values = np.random.default_rng(0).normal(size=16)
    np.testing.assert_allclose(often.effects @ values[people], once.effects @ values)
    assert often.freedom == once.freedom == 13


def test_a_batch_that_is_a_group_is_refused():
    with pytest.raises(Inestimable, match="cannot be told from the column group"):
        BatchDesign.of(scans_of(ill=SECOND))
