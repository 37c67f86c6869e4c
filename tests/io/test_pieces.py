"""A series that is too large to hold gives what a held one gives."""

import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy import sparse
from study import coarse
from support import centred_grid, needs_mrtrix

from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.io import pieces
from dwiatlas.io.gradients import write_dwi
from dwiatlas.io.images import read_image, write_image
from dwiatlas.prepare.inspection import inspected_signal
from dwiatlas.prepare.series import listed_gradients
from dwiatlas.stages.inputs import scan_of

RNG = np.random.default_rng(0)
DATA, GRID = RNG.normal(100, 30, (9, 8, 7, 11)), centred_grid((9, 8, 7), 2.0, "oblique")


def assert_reads(path, expected):
    series = pieces.Pieces(path)
    assert len(list(series)) > 2
    series.kept[[0, 4, 5]] = False
    expected, mask = expected[..., series.kept], RNG.random(expected.shape[:3]) < 0.4
    np.testing.assert_allclose(series.at(mask), expected[mask], rtol=1e-6)
    weights = RNG.random((3, mask.size), np.float32)
    sums = weights @ expected.reshape(mask.size, -1)
    np.testing.assert_allclose(series.summed(sparse.csr_array(weights)), sums, rtol=1e-5)


@pytest.mark.parametrize("shape", [DATA.shape, (9, 8, 7, 1, 11)])
def test_a_scaled_nifti_reads_as_in_nibabel(tmp_path, monkeypatch, shape):
    monkeypatch.setattr(pieces, "HELD_VALUES", 2500)
    path = tmp_path / "a.nii.gz"
    nib.Nifti1Image(DATA.reshape(shape), GRID.affine, dtype="i2").to_filename(path)
    assert_reads(path, nib.load(path).get_fdata().reshape(DATA.shape))


@needs_mrtrix
@pytest.mark.parametrize("strides", ["2,3,4,1", "-4,2,3,1", "1,2,3,-4", "1,4,-3,-2"])
def test_a_mif_of_any_layout(tmp_path, monkeypatch, strides):
    monkeypatch.setattr(pieces, "HELD_VALUES", 2500)
    source, path = write_image(tmp_path / "a.nii", DATA, GRID), tmp_path / "a.mif"
    subprocess.run(["mrconvert", "-quiet", source, path, "-strides", strides], check=True)
    assert_reads(path, read_image(path)[0])


def test_damage_in_a_later_piece_names_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "HELD_VALUES", 2500)
    zipped = (path := write_image(tmp_path / "a.nii.gz", DATA, GRID)).read_bytes()
    path.write_bytes(zipped[:-900] + bytes(50) + zipped[-850:])
    with pytest.raises(InputError, match=r"a\.nii\.gz: .*damaged"):
        list(pieces.Pieces(path))


def test_a_spoilt_scan_is_screened_alike(tmp_path, monkeypatch):
    head = coarse(1)
    dwi = head.dwi.copy()
    dwi[..., 7], dwi[13, 15, 12, 3], dwi[12, 14, 13, -1] = 0, 1e9, np.nan
    write_dwi(path := tmp_path / "dwi.nii.gz", dwi, head.grid, head.table)
    scan, results = scan_of(path), []
    for most in (dwi.size, dwi.size // 2):
        monkeypatch.setattr(pieces, "HELD_VALUES", most)
        results.append(inspected_signal(scan, listed_gradients(scan), None, Settings()))
    (held, expected), (signal, found) = results
    assert signal.known.all()
    np.testing.assert_array_equal(signal.mask, held.mask)
    np.testing.assert_array_equal(signal.values, held.values)
    assert np.count_nonzero(signal.values != np.delete(dwi, 7, axis=-1)[signal.mask]) == 2
    np.testing.assert_array_equal(found.head, expected.head)
    assert found.measures["found"] == expected.measures["found"]
    for name in ("snr", "motion_mm", "signature"):
        assert found.measures[name] == pytest.approx(expected.measures[name], rel=1e-4)
