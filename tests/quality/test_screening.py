"""A spoilt scan, as it is read: what can be mended is, and the rest is named."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import DSI, head, image_of, relative_error

from dwiatlas import InputError
from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.loading import load_settings
from dwiatlas.io.gradients import write_dwi
from dwiatlas.io.images import write_image
from dwiatlas.metrics.flags import flags_alone
from dwiatlas.prepare.inspection import inspected_harmonics, inspected_signal
from dwiatlas.prepare.series import listed_gradients, read_gradients
from dwiatlas.recon.coherence import Coherence, frame_errors
from dwiatlas.recon.normalise import normalised
from dwiatlas.recon.tensor import fit_tensors
from dwiatlas.simulate.scans import shell_table
from dwiatlas.sphere.qspace import GradientTable

TABLE = shell_table({2000: 30})
CLEAN = head(3, table=TABLE)
X, Y, Z = np.moveaxis(CLEAN.grid.positions(), -1, 0)


@pytest.fixture
def read(tmp_path):
    def inspect(dwi=None, mask=None, scan=CLEAN, table=None, **settings):
        data, table = scan.dwi if dwi is None else dwi, table or scan.table
        image, *_, grad = write_dwi(tmp_path / "dwi.nii", data, scan.grid, table)
        mask = None if mask is None else write_image(tmp_path / "mask.nii", mask, scan.grid)
        inspect.scan = record = Scan(subject="scan", image=image, grad=grad, mask=mask)
        chosen = load_settings(overrides={"inputs": settings})
        return inspected_signal(record, listed_gradients(record), mask, chosen)

    return inspect


def said(found, *words):
    """Whether one thing is said of the scan, and it has the words."""
    texts = [*found.warnings, *(flag.text for flag in flags_alone(found.measures))]
    return len(texts) == 1 and all(word in texts[0] for word in words)


def kinds(found):
    return {flag.name: flag.kind for flag in flags_alone(found.measures)}


def change(signal, clean):
    """The larger relative change in white matter's mean FA and mean MD."""
    both = signal.mask & clean.mask
    ours, expected = (fit_tensors(s.values[both[s.mask]], s.table) for s in (signal, clean))
    white = expected.fa > 0.3
    pairs = (ours.fa, expected.fa), (ours.md, expected.md)
    return max(abs(a[white].mean() / b[white].mean() - 1) for a, b in pairs)


def with_b(table, *lowest):
    directions, bvals = table.directions.copy(), table.bvals.copy()
    directions[: len(lowest)], bvals[: len(lowest)] = np.eye(3)[: len(lowest)], lowest
    return GradientTable(directions, bvals)


@pytest.mark.parametrize(
    "table", [TABLE, shell_table({1000: 6}), shell_table({700: 9, 2800: 20}), DSI]
)
@pytest.mark.parametrize("stripped", [False, True])
def test_a_sound_scan_draws_no_warning_and_loses_nothing(read, table, stripped):
    scan = head(3, table=table)
    signal, found = read(scan.dwi * scan.brain[..., None] if stripped else None, scan.brain, scan)
    assert (found.warnings, kinds(found)) == ([], {})
    assert signal.known.all()
    np.testing.assert_array_equal(signal.values, scan.dwi[scan.brain])


@pytest.mark.parametrize("table", [shell_table({1000: 30, 5000: 60}), shell_table({3000: 60}), DSI])
def test_strong_contrast_without_noise_passes_for_no_fault(read, table):
    assert kinds(read(scan=head(3, table=table, snr=100))[1]) == {}


@pytest.mark.parametrize("labels", [(55, 65), (45, 65), (0, 60)])
def test_b0_with_a_raised_label_is_b0(read, labels):
    signal, found = read(table=with_b(TABLE, *labels))
    assert signal.table.shell_bvals() == read_gradients(read.scan).shell_bvals() == [0, 2000]
    assert len(signal.table.bvals) == 32
    assert found.warnings == []


def test_the_signal_decides_what_is_unweighted_unless_the_setting_does(read):
    darker = CLEAN.dwi * np.r_[1, 0.8, np.ones(30)].astype("f4")
    assert said(read(darker, table=with_b(TABLE, 0, 80))[1], "volume 2 ", "no shell")
    assert said(read(table=with_b(TABLE, 0, 60), unweighted_b=50)[1], "volume 2 ", "no shell")
    with pytest.raises(InputError, match=r"dwi\.nii: there is no b=0.*inputs\.unweighted_b=450"):
        read(table=with_b(TABLE, 400, 400))
    assert read(table=with_b(TABLE, 400, 400), unweighted_b=450)[0].table.shell_bvals() == [0, 2000]
    fixed = with_b(
        replace(TABLE, bvals=5 * TABLE.bvals), 300, 300
    )  # Water is slow in fixed tissue.
    assert read(table=fixed)[0].table.shell_bvals() == [0, 10000]


@pytest.mark.parametrize("volume", [0, 9])
@pytest.mark.parametrize("damage", ["zeros", "nan", "half nan", "dust"])
def test_a_blank_volume_is_dropped(read, volume, damage):
    dwi = CLEAN.dwi.copy()
    dwi[(0 if damage == "half nan" else -999) < Z, volume] *= {"zeros": 0, "dust": 1e-3}.get(
        damage, np.nan
    )
    signal, found = read(dwi, CLEAN.brain)
    assert said(found, f"volume {volume + 1} is blank")
    np.testing.assert_array_equal(signal.values, np.delete(CLEAN.dwi[CLEAN.brain], volume, 1))


def test_a_series_whose_only_b0_is_blank_is_refused(read):
    with pytest.raises(InputError, match=r"dwi\.nii, without its 2 blank volumes: .*no b=0"):
        read(CLEAN.dwi * TABLE.weighted)


@pytest.mark.parametrize(
    ("volumes", "value"), [(9, 1e6), (0, 1e6), (slice(None), 1e9), (9, -32768)]
)
def test_an_impossible_value_is_missing_data(read, volumes, value):
    dwi = CLEAN.dwi.copy()
    dwi[12, 20, 19, volumes] = value
    (signal, found), clean = read(dwi), read()[0]
    is_lost = isinstance(volumes, slice)
    assert is_lost or said(found, "NaN or impossible")
    assert np.argwhere(~signal.known).tolist() == [[12, 20, 19]] * is_lost
    assert np.count_nonzero(signal.mask != clean.mask) < 5
    assert np.abs(signal.values).max() == clean.values.max()


@pytest.mark.parametrize("stripped", [False, True])
@pytest.mark.parametrize("wider", [1, 2, 3, 99])
def test_a_mask_that_is_too_wide_changes_no_amplitude(read, wider, stripped):
    dwi = CLEAN.dwi * CLEAN.brain[..., None] if stripped else CLEAN.dwi
    clean = read(dwi)[0]
    signal, found = read(dwi, ndimage.binary_dilation(CLEAN.brain, iterations=wider))
    both = signal.mask & clean.mask
    ours, expected = (normalised(s, 3)[0].values[both[s.mask]] for s in (signal, clean))
    assert relative_error(ours, expected) < 0.03
    if wider > 2:
        assert said(found, "too wide")
        np.testing.assert_array_equal(signal.mask, clean.mask)
        np.testing.assert_array_equal(signal.known, clean.known)


def test_a_wide_mask_can_be_kept(read):
    signal, found = read(mask=np.ones_like(CLEAN.brain), trim_masks=False)
    assert signal.mask.all()
    assert "too wide" in found.warnings[0]


@pytest.mark.parametrize("form", ["plain", "given mask", "stripped"])
@pytest.mark.parametrize(
    "lost", [Z < -15, Z + 0.4 * Y - 0.2 * X > 45, abs(Z - 10) < 3], ids=["foot", "oblique", "slice"]
)
def test_zeros_where_nothing_was_acquired_are_missing(read, lost, form):
    dwi = CLEAN.dwi * (~lost & (CLEAN.brain | (form != "stripped")))[..., None]
    signal, found = read(dwi, CLEAN.brain if form == "given mask" else None)
    assert signal.known[lost & CLEAN.brain].mean() < 0.05
    assert signal.known[~lost].mean() > 0.97
    assert signal.mask[CLEAN.brain & ~lost].mean() > 0.93
    assert set(kinds(found).values()) <= {"mended"}


@pytest.mark.parametrize("centre", [(20, 10, 15), (55, 0, 20)], ids=["hole", "bite"])
def test_brain_that_a_mask_leaves_out_is_missing(read, centre):
    omitted = CLEAN.brain & (np.linalg.norm(CLEAN.grid.positions() - centre, axis=-1) < 22)
    signal, found = read(mask=CLEAN.brain & ~omitted)
    assert signal.known[omitted].mean() < 0.1
    assert signal.known[~ndimage.binary_dilation(omitted, iterations=4)].all()
    assert said(found, "leaves out")


@pytest.mark.parametrize(
    "region", [abs(X) < 9, abs(Z) < 3, X > 0, np.hypot(X - 20, Y) + abs(Z) < 25]
)
def test_a_scan_is_judged_by_its_brain_and_not_by_a_region_to_fit(read, region):
    signal, found = read(mask=CLEAN.brain & region)
    assert kinds(found) == {}
    np.testing.assert_array_equal(signal.values, CLEAN.dwi[CLEAN.brain & region])
    nod(dwi := CLEAN.dwi.copy())
    assert kinds(read(dwi, CLEAN.brain & region)[1]) == {"motion": "fault"}


def test_ready_sh_get_the_same_care(tmp_path):
    fods, grid = image_of(CLEAN).oriented, CLEAN.grid
    hole = np.linalg.norm(grid.positions() - [20, 10, 25], axis=-1) < 15
    image = write_image(tmp_path / "sh.nii", fods * (Z > -15)[..., None], grid)
    scan = Scan(subject="a", image=image, mask=write_image(tmp_path / "mask.nii", ~hole, grid))
    found, findings = inspected_harmonics(scan, load_settings())
    assert not found.known[hole | (Z < -15)].any()
    assert found.mask.sum() == pytest.approx((CLEAN.brain & ~hole & (Z > -15)).sum(), rel=0.02)
    assert kinds(findings) == {"cut": "mended", "mask": "mended"}


def dropout(dwi, axis=2):
    np.moveaxis(dwi, axis, 0)[::2, :, :, 5::7] *= 0.3


def nod(dwi):
    turned = ndimage.rotate(dwi[..., 16:], 4, (1, 2), reshape=False, order=1)
    dwi[..., 16:] = np.roll(turned, 1, axis=1)


def scaled(dwi, volumes, gain):
    dwi[..., volumes] *= gain


def striped(dwi):
    dwi[..., 7] *= 1 + 0.6 * np.sin(X + Y + Z)


def reversed_b0(dwi):
    stretched = np.indices(X.shape) + np.array([0 * Y, 1.5 * np.sin(Y / 20), 0 * Y])
    dwi[..., 1] = ndimage.map_coordinates(dwi[..., 1], stretched, order=1)


FAULTS = {
    "motion": [nod],
    "gain": [lambda d: scaled(d, np.r_[1, 17:32], 2), lambda d: scaled(d, np.s_[17:], 1.2)],
    "b0": [reversed_b0],
    "noise": [lambda d: np.copyto(d, head(3, table=TABLE, snr=2.5).dwi)],
}


@pytest.mark.parametrize(("flag", "spoil"), [(f, s) for f in FAULTS for s in FAULTS[f]])
def test_a_fault_of_the_acquisition_gets_its_own_flag(read, flag, spoil):
    spoil(dwi := CLEAN.dwi.copy())
    signal, found = read(dwi, CLEAN.brain)
    assert kinds(found) == {flag: "fault"}
    assert len(signal.table.bvals) == 32


def scattered(value, share):
    return lambda dwi: np.putmask(dwi, np.random.default_rng(0).random(dwi.shape) < share, value)


def zeros_at(where):
    return lambda dwi: np.putmask(dwi, where[..., None] & (np.arange(32) % 9 == 4), 0)


MENDABLE = {
    "dropout": [
        *(partial(dropout, axis=axis) for axis in range(3)),
        lambda dwi: scaled(dwi[:, :, 20:23], 11, 0.5),
        lambda dwi: scaled(dwi[:, :, 19:21], 1, 0.3),
    ],
    "nan": [scattered(np.nan, 0.001), scattered(np.nan, 0.05), scattered(np.inf, 0.002)],
    "zeros": [scattered(0, 0.01), zeros_at(abs(X - 20) < 3), zeros_at(abs(Z + 0.3 * Y) < 5)],
    "saturation": [lambda dwi: np.minimum(dwi, np.quantile(dwi[CLEAN.brain, 0], 0.97), out=dwi)],
    "volume": [striped, lambda dwi: scaled(dwi, 12, 0.6)],
}


@pytest.mark.parametrize(("flag", "spoil"), [(f, s) for f in MENDABLE for s in MENDABLE[f]])
def test_missing_measurements_are_predicted_or_done_without(read, flag, spoil):
    spoil(dwi := CLEAN.dwi.copy())
    (signal, found), clean = read(dwi), read()[0]
    assert kinds(found) == {flag: "mended"}
    assert signal.mask.sum() == pytest.approx(clean.mask.sum(), rel=0.04)
    assert change(signal, clean) < 0.015


def test_too_many_missing_measurements_are_a_fault(read):
    scattered(np.nan, 0.25)(dwi := CLEAN.dwi.copy())
    assert kinds(read(dwi)[1])["dropout"] == "fault"


def test_a_shuffled_table_is_a_fault(read):
    order = np.r_[0, 1, 2 + np.random.default_rng(0).permutation(30)]
    assert kinds(read(table=TABLE.chosen(order))[1])["gradients"] == "fault"


@pytest.mark.parametrize("axis", range(3))
def test_directions_in_a_belt_are_a_fault(read, axis):
    kept = np.flatnonzero(np.abs(TABLE.directions[:, axis]) < 0.5)
    assert kinds(read(CLEAN.dwi[..., kept], table=TABLE.chosen(kept))[1])["directions"] == "fault"


def test_runs_are_matched_only_if_their_b0_volumes_account_for_the_change(read):
    order = np.r_[0, 2:17, 1, 17:32]
    dwi, table = CLEAN.dwi[..., order] * np.repeat([1, 2], 16), TABLE.chosen(order)
    signal, found = read(dwi, CLEAN.brain, table=table)
    assert said(found, "-fold", "were matched")
    assert relative_error(signal.values, CLEAN.dwi[CLEAN.brain][:, order]) < 0.002
    dwi[..., 24:] *= 2
    signal, found = read(dwi, CLEAN.brain, table=table)
    assert said(found, "dwicat")
    np.testing.assert_array_equal(signal.values, dwi[CLEAN.brain].astype("f4"))


def test_the_measures_are_those_that_were_planted(read):
    scaled(dwi := CLEAN.dwi.copy(), np.s_[20:], 1.5)
    # The measure is the step less two of its standard errors.
    assert 1.38 < read(dwi)[1].measures["gain_step"] < 1.5
    dropout(dwi := CLEAN.dwi.copy())
    assert read(dwi)[1].measures["dropout_percent"] == pytest.approx(100 * 4 / 30 / 2, rel=0.1)

    rng, flat = np.random.default_rng(0), head(3, table=TABLE, snr=1e5, bias=0)
    level = np.median(flat.dwi[flat.brain, 0])
    noisy = flat.dwi + rng.normal(0, level / 20, flat.dwi.shape)
    assert read(noisy, flat.brain)[1].measures["snr"] == pytest.approx(20, rel=0.15)
    shifts = rng.normal(0, 1.2, (32, 3))
    shifts -= shifts.mean(axis=0)
    volumes = [ndimage.shift(flat.dwi[..., v], shift / 5) for v, shift in enumerate(shifts)]
    expected = np.sqrt(np.square(shifts).sum(axis=1).mean())
    assert read(np.stack(volumes, -1))[1].measures["motion_mm"] == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("seed", range(4))
def test_bright_or_dim_volumes_do_not_pass_for_wrong_axes_nor_hide_them(seed):
    scan, rng = head(3, table=shell_table({2000: 12})), np.random.default_rng(seed)
    inner = ndimage.binary_erosion(scan.brain)
    values = scan.dwi[inner] * np.r_[1, 1, rng.choice([0.3, 1, 3], 12)]
    turn = Rotation.from_rotvec([20, 0, 0], degrees=True).as_matrix()
    for axes, expected in ((np.eye(3), None), (turn, None), (np.diag([1, -1, 1]), "x,-y,z")):
        table = replace(scan.table, directions=scan.table.directions @ axes)
        coherence = Coherence(fit_tensors(values, table).anisotropy, inner, scan.grid)
        wrong, _ = frame_errors(coherence, np.eye(3))
        assert (wrong and wrong.name) == expected


@pytest.mark.parametrize("vector", [(20, 0, 0), (0, -12, 9), (0, 0, 60), (30, 30, -20)])
def test_turned_gradients_are_flagged_with_their_angle_and_not_as_wrong_axes(read, vector):
    turn = Rotation.from_rotvec(vector, degrees=True)
    found = read(table=replace(TABLE, directions=turn.apply(TABLE.directions)))[1]
    assert said(found, "degrees off")
    assert found.measures["gradient_rotation_deg"] == pytest.approx(np.linalg.norm(vector), abs=3)
