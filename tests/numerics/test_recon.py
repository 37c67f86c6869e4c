from dataclasses import replace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel
from dipy.reconst.dti import TensorModel
from dipy.reconst.shm import CsaOdfModel, QballModel
from scipy.linalg import block_diag
from scipy.optimize import minimize, nnls
from support import (
    SPHERE,
    centred_grid,
    degrees_between,
    dipy_basis,
    head,
    load,
    mrtrix,
    needs_mrtrix,
    peaks,
    relative_error,
    signal_of,
)

from dwiatlas.errors import InputError
from dwiatlas.io.gradients import write_mrtrix
from dwiatlas.io.images import write_image
from dwiatlas.recon.csd import CONSTRAINED_AXES, _for_guessing, csd_order, fit_csd, forward_matrix
from dwiatlas.recon.normalise import normalised
from dwiatlas.recon.qball import fit_csa, fit_qball, qball_order
from dwiatlas.recon.response import Response, estimate_response, pool_responses
from dwiatlas.recon.tensor import fit_tensors
from dwiatlas.simulate.anatomy import tissues_at
from dwiatlas.simulate.scans import shell_table, simulate_cohort
from dwiatlas.sphere.directions import hemisphere
from dwiatlas.sphere.harmonics import zonal_basis

SINGLE, MULTI, TWELVE = (
    shell_table(shells) for shells in ({2000: 60}, {1000: 20, 2000: 30, 3000: 40}, {1500: 12})
)


def prepared(table, **options):
    return normalised(signal_of(head(table=table, **options)), 3)[0]


def some(signal, count=512):
    return signal.values[np.random.default_rng(0).choice(len(signal.values), count, replace=False)]


def dipy_table(table):
    return gradient_table(table.bvals, bvecs=table.directions)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("order", [2, 4, 8])
@pytest.mark.parametrize(
    ("ours", "theirs", "scale"), [(fit_qball, QballModel, 2 * np.pi), (fit_csa, CsaOdfModel, 1)]
)
def test_odfs_match_dipy(order, ours, theirs, scale):
    values = some(prepared(SINGLE))
    expected = theirs(dipy_table(SINGLE), order, smooth=0.006).fit(values).odf(Sphere(xyz=SPHERE))
    found = ours(values, SINGLE, order, 0.006) @ dipy_basis(SPHERE, order).T
    assert relative_error(found, scale * expected) < 1e-4


def test_tensors_match_dipy():
    values = some(prepared(SINGLE))
    values = values[values.min(axis=1) > 1e-3 * values.max(axis=1)]  # The two floor zeros apart.
    expected, found = (
        TensorModel(dipy_table(SINGLE), fit_method="OLS").fit(values),
        fit_tensors(values, SINGLE),
    )
    np.testing.assert_allclose(found.fa, expected.fa, atol=1e-3)
    np.testing.assert_allclose(found.md, expected.md, rtol=1e-3)


@needs_mrtrix
@pytest.mark.parametrize(("table", "order"), [(SINGLE, 8), (MULTI, 8), (TWELVE, 4)])
@pytest.mark.parametrize("same_constraints", [True, False])
def test_csd_matches_dwi2fod(tmp_path, table, order, same_constraints):
    signal = prepared(table)
    values, response = some(signal), estimate_response(signal)
    assert list(response.tissues) == (["wm", "gm", "csf"] if table is MULTI else ["wm", "csf"])
    dwi = write_image(tmp_path / "dwi.nii", values.reshape(8, 8, 8, -1), centred_grid((8, 8, 8), 2))
    options = ["-grad", write_mrtrix(tmp_path / "grad.b", table)]
    options += ["-lmax", str(order) + ",0" * (len(response.tissues) - 1)]
    if same_constraints:
        x, y, z = hemisphere(CONSTRAINED_AXES).T
        np.savetxt(tmp_path / "axes.txt", np.column_stack([np.arctan2(y, x), np.arccos(z)]))
        options += ["-directions", tmp_path / "axes.txt"]
    for tissue, zonal in response.tissues.items():
        np.savetxt(tmp_path / f"{tissue}.txt", zonal)
    pairs = [tmp_path / f"{tissue}.{end}" for tissue in response.tissues for end in ("txt", "nii")]
    mrtrix("dwi2fod", "msmt_csd", dwi, *pairs, *options)

    fods, others = fit_csd(values, table, response, order)
    # An FOD bends to whichever 300 axes constrain it, which moves it by some 5%.
    tolerance = 0.005 if same_constraints else 0.07
    assert relative_error(fods, load(tmp_path / "wm.nii")[0].reshape(512, -1)) < tolerance
    for tissue, amounts in others.items():
        assert relative_error(amounts, load(tmp_path / f"{tissue}.nii")[0].ravel()) < tolerance


def test_csd_reaches_the_constrained_optimum():
    signal = prepared(SINGLE)
    values, response = some(signal, 3).astype(float), estimate_response(signal)
    forward, axes = forward_matrix(SINGLE, response, 6), dipy_basis(hemisphere(CONSTRAINED_AXES), 6)
    fods, others = fit_csd(values, SINGLE, response, 6)
    for ours, target in zip(np.column_stack([fods, others["csf"]]), values, strict=True):
        theirs = minimize(
            lambda x, t=target: np.square(forward @ x - t).sum(), np.eye(29)[0], method="SLSQP",
            constraints={"type": "ineq", "fun": lambda x: np.append(axes @ x[:-1], x[-1])},
            options={"ftol": 1e-12, "maxiter": 500},
        )  # fmt: skip
        np.testing.assert_allclose(ours, theirs.x, atol=1e-3)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(("table", "limit"), [(SINGLE, 3), (TWELVE, 5)])
def test_csd_finds_the_true_fibres_and_dipys(table, limit):
    scan, signal = head(size=1e-9, table=table), prepared(table, size=1e-9)
    points = scan.grid.positions_of(scan.brain).astype(float)
    fibres = tissues_at(scan.to_anatomy(points)).fibres
    single = np.flatnonzero(np.linalg.norm(fibres, axis=-1).max(axis=1) > 0.95)[:150]
    pose = scan.to_anatomy(np.eye(3)) - scan.to_anatomy(np.zeros((1, 3)))
    order = csd_order(table, 8)
    found = peaks(fit_csd(signal.values[single], table, estimate_response(signal), order)[0], order)
    assert np.median(degrees_between(found @ pose, fibres[single].sum(axis=1))) < limit
    if table is SINGLE:
        model = ConstrainedSphericalDeconvModel(
            dipy_table(table), (np.array([1.7, 0.3, 0.3]) / 1e3, 1)
        )
        sphere = Sphere(xyz=SPHERE).subdivide(n=1)
        theirs = sphere.vertices[model.fit(signal.values[single]).odf(sphere).argmax(axis=1)]
        assert np.median(degrees_between(found, theirs)) < 3


@pytest.mark.parametrize("rule", ["auto", "fa"])
@pytest.mark.parametrize("table", [SINGLE, MULTI, TWELVE])
def test_the_response_is_the_simulated_one(table, rule):
    response, cosines = estimate_response(prepared(table), rule), np.linspace(0, 1, 20)
    b = np.array(response.bvals)[:, None] / 1000
    profile = response.tissues["wm"] @ zonal_basis(cosines, 8).T
    np.testing.assert_allclose(
        profile / profile[0], np.exp(-b * (0.3 + 1.4 * cosines**2)), atol=0.06
    )
    fluid = response.tissues["csf"]
    np.testing.assert_allclose(fluid / fluid[0], np.exp(-3 * b), atol=0.03)
    if table is MULTI:
        grey = response.tissues["gm"]
        np.testing.assert_allclose(grey / grey[0], np.exp(-0.85 * b), atol=0.04)


def test_the_fa_rule_says_when_it_finds_no_fibres():
    signal = prepared(SINGLE)
    round_values = signal.table.shell_means(signal.values)[:, SINGLE.weighted.astype(int)]
    with pytest.raises(InputError, match=r"FA > 0\.7"):
        estimate_response(replace(signal, values=round_values), "fa")


def test_responses_are_pooled_within_a_protocol_only():
    def response(b, height, echo_time):
        return Response((0, b), {"wm": np.full((2, 5), height)}, echo_time)

    pooled = pool_responses({
        "a": response(1000, 1.0, 0.07), "b": response(1005, 3.0, 0.071),
        "other shell": response(2000, 5.0, 0.07), "other echo": response(1000, 7.0, 0.11),
    })  # fmt: skip
    heights = {scan: found.tissues["wm"][0, 0] for scan, found in pooled.items()}
    assert heights == {"a": 2, "b": 2, "other shell": 5, "other echo": 7}


@pytest.mark.parametrize(
    ("count", "csd", "qball"), [(6, 2, 2), (12, 4, 2), (20, 6, 4), (32, 8, 6), (90, 8, 8)]
)
def test_the_order_follows_the_directions(count, csd, qball):
    table = shell_table({1000: count})
    assert (csd_order(table, 8), qball_order(table, 8), csd_order(table, 2)) == (csd, qball, 2)


@pytest.mark.parametrize("table", [SINGLE, MULTI, TWELVE])
def test_gain_and_bias_are_removed(table):
    flat, biased = (signal_of(head(table=table, bias=bias, snr=60)) for bias in (0.0, 0.5))
    biased = replace(biased, values=37 * biased.values)
    assert np.log(biased.values[:, 0] / flat.values[:, 0]).std() > 0.25
    truth = normalised(flat, 0)[0].values[:, :2].mean(axis=1)
    ratio = np.log(normalised(biased, 3)[0].values[:, :2].mean(axis=1) / truth)
    assert abs(ratio.mean()) < 0.05
    assert ratio.std() < 0.05


@pytest.mark.parametrize("shells", [{2000.0: 60}, {1000.0: 30, 2500.0: 60}], ids=["even", "odd"])
def test_the_interior_point_steps_find_the_constraints_that_bind(shells):
    """The number of unknowns is even or odd, which the factorisation treats differently."""
    table = shell_table(shells)
    signal = signal_of(next(simulate_cohort(2, 10.0, table)))
    forward = forward_matrix(table, estimate_response(signal), 8)
    constraints = block_diag(dipy_basis(hemisphere(300), 8), np.eye(len(shells)))
    problems, values = _for_guessing(forward, constraints, 8), signal.values[::20][:37].copy()
    found, whiten = problems.binding(values), np.linalg.inv(np.linalg.qr(forward)[1])
    normals, targets = -constraints @ whiten, values @ forward @ whiten
    weights = np.array([nnls(normals.T, target, maxiter=10**4)[0] for target in targets])
    # With no white matter all 300 bind, and which of them get a weight is arbitrary.
    white = (targets - weights @ normals) @ whiten[0]
    guessed, expected = (flags[white > 0.05 * white.max()] for flags in (found, weights > 0))
    assert len(guessed) > 15
    assert (guessed & expected).sum() > 0.85 * (guessed | expected).sum()
    # A voxel that is blank or NaN must not disturb those in the other lanes.
    values[3], values[4] = 0, np.nan
    np.testing.assert_array_equal(problems.binding(values)[5:], found[5:])
