import gzip
import io
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from support import SHARED, TABLE, centred_grid, mrtrix, needs_mrtrix, needs_shared, scipy_sample

from dwiatlas.cohort.scan import Scan
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.io.gradients import read_fsl, read_mrtrix, write_dwi
from dwiatlas.io.images import read_header, read_image, read_mask, storage_of, verify, write_image
from dwiatlas.prepare.series import listed_gradients

GRID = centred_grid((9, 8, 7), 2.0, "oblique")
DATA = np.random.default_rng(0).uniform(0, 200, (9, 8, 7, 18)).astype("f4")


@needs_mrtrix
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mif", "-strides 1,2,3,4"), ("a.mif.gz", "-strides 2,3,4,1"),
        ("a.mif", "-strides -3,1,-2,4 -datatype float64be"), ("a.mif", "-strides 1,-4,3,-2"),
        ("a.mif.gz", "-datatype int16le -scaling 5,0.01"),
    ],
)  # fmt: skip
def test_a_mif_reads_as_mrtrix_wrote_it(tmp_path, name, options):
    source, *_, grad = write_dwi(tmp_path / "in.nii", DATA, GRID, TABLE)
    mrtrix("mrconvert", source, path := tmp_path / name, "-grad", grad, *options.split())
    data, grid = read_image(path)
    np.testing.assert_allclose(scipy_sample(data, grid, GRID.positions()), DATA, atol=0.02)
    np.testing.assert_allclose(read_mrtrix(path).q, TABLE.q, atol=1e-4)
    mrtrix("mrinfo", path, "-export_grad_fsl", tmp_path / "a.bvec", tmp_path / "a.bval")
    beside = read_fsl(tmp_path / "a.bval", tmp_path / "a.bvec", grid)
    np.testing.assert_allclose(beside.q, TABLE.q, atol=1e-3)


@needs_mrtrix
@pytest.mark.parametrize("name", ["a.mif", "a.mif.gz"])
def test_mrtrix_reads_our_mif(tmp_path, name):
    (path,) = write_dwi(tmp_path / name, DATA, GRID, TABLE)
    mrtrix("mrconvert", path, tmp_path / "back.nii")
    data, grid = read_image(tmp_path / "back.nii")
    np.testing.assert_allclose(scipy_sample(data, grid, GRID.positions()), DATA, atol=0.02)
    rows = np.loadtxt(io.StringIO(mrtrix("mrinfo", path, "-dwgrad")))
    np.testing.assert_allclose(rows, TABLE.rows(), atol=1e-4)


@needs_mrtrix
def test_a_mask_of_bits_in_another_axis_order_is_the_same_mask(tmp_path):
    mask = DATA[..., 0] > 100
    source = write_image(tmp_path / "m.nii", mask, GRID)
    mrtrix("mrconvert", source, tmp_path / "m.mif", "-datatype", "bit", "-strides", "-2,3,1")
    np.testing.assert_array_equal(read_mask(tmp_path / "m.mif", GRID, source), mask)
    shifted = GRID.window(np.array([1, 0, 0]), np.array(GRID.shape))
    with pytest.raises(InputError, match=r"m\.mif: the mask is not on the grid"):
        read_mask(tmp_path / "m.mif", shifted, source)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"mrtrix image", b"mrtrix trace", "no MRtrix3 header"),
        (b"\nEND\n", b"\nend:\n", "damaged"),
        (b"dim: 9,8,7", b"dim: 9,9,7", "cut short"), (b"Float32LE", b"CFloat32 ", "not real"),
        (b"file: . ", b"file: x ", "in other files"), (b"vox:", b"fox:", "has no 'vox'"),
        (b"layout: +1", b"layout: +x", "damaged"),
    ],
)  # fmt: skip
def test_a_damaged_mif(tmp_path, old, new, message):
    path = write_image(tmp_path / "a.mif", DATA, GRID)
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(InputError, match=rf"a\.mif: .*{message}"):
        read_image(path)


def test_a_qform_that_disagrees(tmp_path):
    image = nib.Nifti1Image(DATA, GRID.affine)
    image.header.set_qform(np.diag([-2.0, 2, 2, 1]), 1)
    image.to_filename(path := tmp_path / "a.nii")
    assert read_header(path)[0].matches(GRID)
    assert "the sform is used" in storage_of(path).doubt
    image.header.set_qform(np.diag([2.0, 2, 2, 1]), 1)
    image.to_filename(path)
    with pytest.raises(InputError, match=r"a\.nii: .*mirror images.*fslorient"):
        read_header(path)
    assert not storage_of(write_image(path, DATA, GRID)).doubt


@pytest.mark.parametrize("reader", [read_image, verify])
@pytest.mark.parametrize(("side", "message"), [(2000, "past the limit"), (800, "cut short")])
def test_a_header_that_claims_too_much_costs_no_memory(tmp_path, reader, side, message):
    header = nib.Nifti1Image(DATA, GRID.affine).header
    header.set_data_shape((side, side, side, 4))
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(5000)))
    tracemalloc.start()
    with pytest.raises(InputError, match=rf"a\.nii\.gz: .*{message}"):
        reader(tmp_path / "a.nii.gz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**25


@needs_shared
@needs_mrtrix
def test_every_real_table_reads_as_in_mrtrix_or_is_refused_by_name(tmp_path):
    refused = {}
    for bval in sorted((SHARED / "data/gradient-tables").glob("*.bval")):
        bvec, count = bval.with_suffix(".bvec"), len(bval.read_text().split())
        image = write_image(
            tmp_path / "a.nii", np.ones((2, 2, 2, count)), Grid((2, 2, 2), GRID.affine)
        )
        try:
            ours = listed_gradients(Scan(subject="a", image=image, bval=bval, bvec=bvec))
        except InputError as error:
            refused[bval.stem] = str(error)
            continue
        clean = tmp_path / "clean.bvec"  # MRtrix3 3.0.3 refuses NaN.
        clean.write_text(bvec.read_text().lower().replace("nan", "0"))
        rows = np.loadtxt(io.StringIO(mrtrix("mrinfo", image, "-fslgrad", clean, bval, "-dwgrad")))
        theirs = rows[:, :3] * np.sqrt(rows[:, 3:]) * (rows[:, 3:] > 50)
        np.testing.assert_allclose(ours.q, theirs, atol=0.3, err_msg=bval.stem)
    assert list(refused) == ["btc-b0-only", "masivar-zero-vectors"]
    assert "btc-b0-only.bval: every volume has b=0" in refused["btc-b0-only"]
    assert "masivar-zero-vectors.bvec: volume 2" in refused["masivar-zero-vectors"]
