"""The faults of structural and precomputed SH images, and wrong voxel sizes on every axis."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scalar_heads import scalar_head
from support import SHARED, head, image_of, needs_shared, one, relative_error

import dwiatlas
from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.loading import load_settings
from dwiatlas.io.images import read_image, write_image
from dwiatlas.metrics.flags import flags_alone
from dwiatlas.prepare.inspection import inspected_harmonics
from dwiatlas.prepare.scalar import inspected_scalar

STRETCHES = [np.roll([factor, 1, 1], axis) for axis in range(3) for factor in (0.5, 2)]


def stretched(grid, factors):
    return replace(grid, affine=grid.affine @ np.diag([*factors, 1]))


def checked(folder, column, last, others):
    for number, (values, grid) in enumerate([*others, last]):
        write_image(folder / f"{number}.nii", values, grid)
    rows = [f"{number},{number}.nii" for number in range(len(others) + 1)]
    (folder / "scans.csv").write_text("\n".join([f"subject,{column}", *rows]))
    return dwiatlas.check(folder / "scans.csv")


def kinds(found):
    return {flag.name: flag.kind for flag in flags_alone(found.measures)}


@pytest.mark.parametrize(
    ("factors", "flag"),
    [*((f, "[spacing]") for f in STRETCHES), *(([f] * 3, "[size]") for f in (1e-3, 0.5, 2, 10))],
)
def test_a_structural_image_with_a_wrong_header_is_left_out(tmp_path, factors, flag):
    *others, last = (scalar_head(seed, size) for seed in (1, 2) for size in (1.0, -1.0))
    spoilt = last.values, stretched(last.grid, factors)
    forecast = checked(tmp_path, "t1", spoilt, [(each.values, each.grid) for each in others])
    assert {scan: text.split()[0] for scan, text in forecast.left_out.items()} == {"sub-3": flag}


def test_a_wrapped_structural_image_is_restored(tmp_path):
    scan = scalar_head(1)
    values = (scan.values * 40000 / scan.values.max()).astype("u2")
    found = []
    for name, stored in (("wrapped", values.view("i2")), ("clean", values)):
        nib.Nifti1Image(stored, scan.grid.affine).to_filename(path := tmp_path / f"{name}.nii")
        found.append(inspected_scalar(Scan(subject="a", image=path, modality="T1w")))
    np.testing.assert_array_equal(found[0][0].oriented, found[1][0].oriented)
    assert [kinds(each[1]) for each in found] == [{"wrapped": "mended"}, {}]


@pytest.mark.parametrize("axis", range(3))
def test_a_blank_slice_of_a_structural_image_is_missing_data(tmp_path, axis):
    scan = scalar_head(1)
    lost = np.indices(scan.grid.shape)[axis] == 19
    path = write_image(tmp_path / "t1.nii", scan.values * ~lost, scan.grid)
    image, found = inspected_scalar(Scan(subject="a", image=path, modality="T1w"))
    assert image.known[lost & scan.brain].mean() < 0.1
    assert image.mask[scan.brain & ~lost].mean() > 0.97
    assert kinds(found) == {"dropout": "mended"}


def test_scattered_nans_in_an_sh_image_are_predicted(tmp_path):
    fitted = image_of(head(3))

    def read(values):
        path = write_image(tmp_path / "sh.nii", values, fitted.grid)
        return inspected_harmonics(Scan(subject="a", image=path), load_settings())

    gaps = np.random.default_rng(0).random(fitted.oriented.shape) < 0.01
    (image, found), clean = read(np.where(gaps, np.nan, fitted.oriented)), read(fitted.oriented)[0]
    assert kinds(found) == {"nan": "mended"}
    assert image.mask.sum() == pytest.approx(clean.mask.sum(), rel=0.01)
    assert relative_error(image.oriented[clean.mask], clean.oriented[clean.mask]) < 0.1


@needs_shared
def test_a_real_scans_fods_show_a_wrong_voxel_size_on_any_axis(tmp_path):
    series = one(SHARED / "data/scanners", "sub-02_dwi.nii.gz")
    fitted = dwiatlas.fit(series, tmp_path / "fit", model="qball", settings={"recon.order": 2})
    values, grid = read_image(fitted / "sh.nii.gz")
    for factors in ([1, 1, 1], *STRETCHES):
        path = write_image(tmp_path / "sh.nii", values, stretched(grid, factors))
        found = inspected_harmonics(Scan(subject="a", image=path), load_settings())[1]
        assert kinds(found) == ({} if np.prod(factors) == 1 else {"spacing": "fault"})
