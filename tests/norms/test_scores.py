"""The z scores and their calibration, against textbook formulas and simulated null cohorts."""

import numpy as np
import pytest
from hypothesis import given
from scipy import stats
from support import centred_grid, seeds

from dwiatlas.norms.design import Design, Person
from dwiatlas.norms.findings import LEVEL, Calibration, Clusters
from dwiatlas.norms.model import Fit


def people(rng, count):
    return [Person(rng.uniform(20, 80), "FM"[n % 2]) for n in range(count)]


def predicted_z(matrix, values, row, new):
    """By the prediction interval of least squares."""
    coefficients, squares = np.linalg.lstsq(matrix, values)[:2]
    freedom = len(matrix) - len(row)
    variance = squares / freedom * (1 + row @ np.linalg.solve(matrix.T @ matrix, row))
    return stats.norm.ppf(stats.t.cdf((new - row @ coefficients) / np.sqrt(variance), freedom))


@given(seeds)
def test_a_score_is_that_of_the_prediction_interval(seed):
    rng = np.random.default_rng(seed)
    *controls, new = people(rng, 45)
    design, values = Design.of(controls), 5 + rng.normal(size=(45, 30))
    matrix, row = design.matrix(controls), design.row(new)
    found = Fit(values[:-1], matrix).norm().z(values[-1], row, np.array(design.gram))
    np.testing.assert_allclose(found, predicted_z(matrix, values[:-1], row, values[-1]), atol=1e-3)


@given(seeds)
def test_an_unknown_age_gives_the_score_of_a_model_without_age(seed):
    rng = np.random.default_rng(seed)
    design = Design.of(controls := people(rng, 20))
    matrix, row = design.matrix(controls), design.row(Person(None, "F"))
    values, new = 5 + rng.normal(size=(20, 30)) + matrix[:, 1:2], 5 + rng.normal(size=30)
    found = Fit(values, matrix).norm().z(new, row, np.array(design.gram))
    expected = predicted_z(matrix[:, [0, 2]], values, row[[0, 2]], new)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@given(seeds)
def test_a_control_is_scored_as_if_the_norm_were_fitted_without_it(seed):
    rng = np.random.default_rng(seed)
    matrix = Design.of(controls := people(rng, 20)).matrix(controls)
    values = 5 + rng.normal(size=(20, 30))
    expected = predicted_z(matrix[1:], values[1:], matrix[0], values[0])
    found = Fit(values, matrix).z_without(values[0], matrix[0])
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_place_has_no_norm_if_few_have_data_there_or_all_are_equal():
    values = np.random.default_rng(0).normal(size=(10, 4))
    values[:2, 1], values[:3, 2], values[:, 3] = np.nan, np.nan, 0.7
    norm = Fit(values, np.ones((10, 1))).norm()
    np.testing.assert_allclose(norm.sd[:2], np.nanstd(values[:, :2], axis=0, ddof=1), rtol=1e-5)
    assert np.isnan(norm.sd[2:]).all()


@pytest.mark.parametrize(
    ("count", "terms"),
    [(9, []), (10, ["age"]), (20, ["age", "sex"]), (40, ["age", "age squared", "sex"])],
)
def test_the_terms_grow_with_the_cohort(count, terms):
    assert Design.of(people(np.random.default_rng(0), count)).terms == terms


def test_a_cluster_has_the_mass_of_its_excess():
    grid, z = centred_grid((5, 5, 5), 1.0), np.zeros(125)
    z[[0, 1, 60, 124]] = -3.5, -4.5, -3, 9
    assert Clusters.of(z, -1, np.arange(125), grid).masses.tolist() == [3, 0.5]


@pytest.mark.parametrize("controls", [19, 60])
def test_a_healthy_person_has_at_most_the_stated_chance_of_any_finding(controls):
    """Twelve correlated measures, whose clusters differ in size and have heavy tails."""
    rng, kinds, alarms = np.random.default_rng(controls), list("abcdefghijkl"), []
    for _ in range(300):
        scores = rng.standard_t(6, (12, controls + 20)) + rng.normal(size=controls + 20)
        masses = np.exp(2 + np.linspace(0.2, 1, 12)[:, None] * scores)
        calibration = Calibration.of(dict(zip(kinds, masses[:, :controls], strict=True)))
        chances = [
            calibration.p(k, new) for k, new in zip(kinds, masses[:, controls:], strict=True)
        ]
        alarms.append(np.mean(np.min(chances, axis=0) <= LEVEL))
    assert 0.03 < np.mean(alarms) < 0.057
