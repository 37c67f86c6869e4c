"""Each case of the referee's `mishaps.py`, in one scan of four, from its files to the atlas."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import ndimage
from study import QUICK, qc_of
from support import SHARED, load, needs_shared, one, scipy_sample

import dwiatlas

pytestmark = needs_shared
SOUND, SPOILT = ["sub-01", "sub-02", "sub-03"], "sub-04"
SMALL = QUICK | {"recon.order": 4, "outputs.itk": False, "outputs.jacobian": False}
MAPS = "fa", "md", "wm"

# The flag of each, or None if there is nothing to say.
MENDED = {
    "raised_b0": None, "reverse_series": None, "loose_mask": "mask", "zero_filled": "cut",
    "joined_gains": "gain", "dropout": "dropout", "wrapped": "wrapped", "edge_zeros": "zeros",
    "scattered_nans": "nan", "stray_volume": "volume", "adc_as_b0": "volume",
}  # fmt: skip
LEFT_OUT = {
    "moved": "[motion]", "turned_gradients": "[rotation] its fibres lie", "halved_b": "[b_value]",
    "mirrored_gradients": "[axes]", "wrong_spacing": "[spacing]", "in_metres": "[size]",
    "stopped_early": "[directions]",
}  # fmt: skip
CUT = "zero_filled", "edge_zeros"


def referee(script, *arguments):
    command = [sys.executable, "-B", SHARED / "referee" / script, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


class Study:
    """One input folder and one work folder, so that the sound scans are read only once."""

    def __init__(self, clean, root):
        self.clean, self.bids, self.root = clean, root / "bids", root
        sys.path.append(str(SHARED / "referee"))
        self.mishaps = __import__("mishaps")

    def build(self, case=None, **options):
        shutil.rmtree(self.bids, ignore_errors=True)
        if case:
            self.mishaps.spoil(getattr(self.mishaps, case), self.clean, self.bids)
        else:
            shutil.copytree(self.clean, self.bids)
        out = self.root / "_".join([case or "clean", *options])
        work = self.root / "work"
        return dwiatlas.build(
            self.bids, out, settings=SMALL, plugin="Linear", nprocs=1, work_dir=work, **options
        )


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("mishaps")
    referee("simulate.py", root / "source", "--subjects", 4, "--voxel", 5.5, "--seed", 31)
    return Study(root / "source", root)


@pytest.fixture(scope="module")
def clean(study):
    return study.build()


@pytest.fixture(scope="module")
def without(study):
    return study.build(exclude=SPOILT)


def maps_of(atlas, scan):
    """The scan's FA, MD and fibre density at its own voxels, with NaN where it has none."""
    files = [one(atlas, f"{scan}_space-group_*param-{name}_dwimap.nii.gz") for name in MAPS]
    valid, grid = load(one(atlas, f"{scan}_space-group_desc-valid_mask.nii.gz"))
    maps = [load(file)[0].reshape(*grid.shape, -1)[..., 0] for file in files]
    points, own = load(one(atlas, f"{scan}_from-group*mrtrix_xfm.nii.gz"))
    return scipy_sample(np.where(valid[..., None], np.stack(maps, -1), np.nan), grid, points), own


def change(atlas, reference, scan):
    """In each map's mean over the white matter that both have."""
    (found, grid), (expected, whole) = maps_of(atlas, scan), maps_of(reference, scan)
    expected = expected[:, :, whole.shape[2] - grid.shape[2] :]
    white = ndimage.gaussian_filter(np.nan_to_num(expected[..., 0]), 0.7) > 0.2
    white &= np.isfinite(found + expected).all(axis=-1)
    assert white.sum() > 500
    return np.abs(found[white].mean(axis=0) / expected[white].mean(axis=0) - 1).max()


def test_every_case_is_tested(study):
    assert {case.__name__ for case in study.mishaps.CASES} == {
        *MENDED,
        *LEFT_OUT,
        "other_echo_time",
    }


@pytest.mark.parametrize("case", MENDED)
def test_what_can_be_recovered_is_mended(study, clean, case, caplog):
    qc = qc_of(atlas := study.build(case))
    assert {scan: row["flags"] for scan, row in qc.items()} == dict.fromkeys(SOUND, "n/a") | {
        SPOILT: MENDED[case] or "n/a"
    }
    assert len({row["protocol"] for row in qc.values()}) == 1
    assert max(change(atlas, clean, scan) for scan in SOUND) < 0.01
    assert change(atlas, clean, SPOILT) < (0.03 if case in ("dropout", *CUT) else 0.01)
    if MENDED[case]:
        assert caplog.messages[-2] == f"{SPOILT} was mended: {qc[SPOILT]['mended']}"
    if case in ("stray_volume", "adc_as_b0"):
        assert "volume 68 " in qc[SPOILT]["mended"]
    if case == "reverse_series":
        assert "dir-PA" in caplog.text


def test_a_slice_with_zeros_in_some_volumes_has_its_true_fa(study):
    spoilt = study.root / "edge"
    study.mishaps.spoil(study.mishaps.edge_zeros, study.clean, spoilt)
    fitted = [
        dwiatlas.fit(one(bids, f"{SPOILT}_dwi.nii.gz"), study.root / name, settings=SMALL, nprocs=1)
        for bids, name in ((spoilt, "edge-fit"), (study.clean, "clean-fit"))
    ]
    found, expected = (load(folder / "fa.nii.gz")[0] for folder in fitted)
    found, expected = found[:, :, 0], expected[:, :, -found.shape[2]]
    both = (found > 0) & (expected > 0)
    assert both.sum() > 300
    assert found[both].mean() == pytest.approx(expected[both].mean(), rel=0.03)


@pytest.mark.parametrize("case", LEFT_OUT)
def test_a_scan_that_is_left_out_has_no_part_in_anything(study, without, case, caplog):
    atlas = study.build(case)
    cause = qc_of(atlas, left_out=True)[SPOILT]["left_out"]
    assert cause.startswith(LEFT_OUT[case])
    assert cause.count("[") == 1
    assert caplog.messages[-2:] == [
        f"{SPOILT} was left out: {cause}",
        "Scans mended: 0 of 4. Scans left out: 1 of 4.",
    ]
    assert qc_of(atlas) == qc_of(without)
    images = [path.relative_to(atlas) for path in atlas.rglob("*.nii.gz")]
    assert set(images) == {path.relative_to(without) for path in without.rglob("*.nii.gz")}
    for name in images:
        np.testing.assert_array_equal(load(atlas / name)[0], load(without / name)[0])
    assert not (atlas / SPOILT).exists()
    if case == "turned_gradients":
        assert int(cause.split()[4]) == pytest.approx(20, abs=3)


def test_corrected_axes_give_the_clean_atlas(study, clean):
    atlas = study.build("mirrored_gradients", correct_axes=True)
    assert qc_of(atlas)[SPOILT]["mended"].startswith("[axes]")
    assert max(change(atlas, clean, scan) for scan in (*SOUND, SPOILT)) < 0.001


def test_another_echo_time_has_its_own_responses(study, without):
    atlas = study.build("other_echo_time")
    protocols = [row["protocol"] for row in qc_of(atlas).values()]
    assert [text[-5:] for text in protocols] == ["80 ms"] * 3 + ["92 ms"]
    assert dwiatlas.check(study.bids).protocols == {protocols[0]: 3, protocols[3]: 1}
    assert all(f"<li>{text}" in (atlas / "report.html").read_text() for text in protocols)
    ours, expected = (one(each, "sub-01_*wm_response.txt") for each in (atlas, without))
    np.testing.assert_array_equal(np.loadtxt(ours), np.loadtxt(expected))
    assert max(change(atlas, without, scan) for scan in SOUND) < 0.01
