import gzip
from functools import partial

import nibabel as nib
import numpy as np
import pytest
from dipy.core.geometry import cart2sphere
from dipy.reconst.shm import real_sh_descoteaux, real_sh_tournier
from isal import isal_zlib
from support import SPHERE, centred_grid, dipy_basis

from dwiatlas.errors import InputError
from dwiatlas.io.harmonics import from_basis
from dwiatlas.io.images import read_image, verify, write_image, write_masked

GRID = centred_grid((9, 8, 7), 2.0, "oblique")
DATA = np.random.default_rng(0).normal(100, 30, (9, 8, 7, 6))


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("dtype", ["<i2", ">i2", "u1", "<f8"])
def test_images_read_as_in_nibabel(tmp_path, kind, name, dtype):
    header = kind.header_class(endianness=">" if ">" in dtype else "<")
    kind(DATA, GRID.affine, header, dtype=dtype).to_filename(tmp_path / name)
    data, grid = read_image(tmp_path / name)
    np.testing.assert_allclose(data, nib.load(tmp_path / name).get_fdata(), atol=1e-4)
    assert grid.matches(GRID)


@pytest.mark.parametrize("further", [(), (1,), (6,), (45,), (1, 3), (5, 7)])
@pytest.mark.parametrize("dtype", ["f4", "i4", "f8", "?"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_images_are_written_as_by_nibabel(tmp_path, further, dtype, order):
    data = np.random.default_rng(0).integers(0, 99, (9, 8, 7, *further)).astype(dtype, order)
    path = write_image(tmp_path / "a.nii.gz", data, GRID)
    image = nib.load(path)
    np.testing.assert_array_equal(image.dataobj, data)
    again = nib.Nifti1Image(data.astype(image.get_data_dtype()), None, image.header)
    assert gzip.decompress(path.read_bytes()) == again.to_bytes()


@pytest.mark.parametrize("data", [DATA, DATA[..., 0]], ids=["volumes", "one"])
def test_masked_values_give_the_file_of_the_whole_image(tmp_path, data):
    mask = DATA[..., 1] > 100
    path = write_masked(tmp_path / "a.nii", data[mask], mask, GRID)
    whole = np.where(mask.T, data.T, 0).T
    assert path.read_bytes() == write_image(tmp_path / "b.nii", whole, GRID).read_bytes()


def test_a_files_bytes_do_not_depend_on_where_the_compressor_lies_in_memory(tmp_path):
    grid = centred_grid((32, 32, 32), 1.0)
    ball = np.linalg.norm(grid.positions(), axis=-1) < 12
    image = (np.random.default_rng(0).uniform(7e-4, 8e-4, grid.shape) * ball).astype("f4")
    occupied, versions = [], set()
    for _ in range(5000):  # Under one address in a thousand makes a difference.
        occupied.append(isal_zlib.compressobj(0))
        versions.add(write_image(tmp_path / "a.nii.gz", image, grid).read_bytes())
    assert len(versions) == 1


@pytest.mark.parametrize("reader", [read_image, partial(verify, thoroughly=True)])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda zipped: zipped[:-500], "cut short"),
        (lambda zipped: gzip.compress(gzip.decompress(zipped)[:-4]), "cut short"),
        (lambda zipped: zipped[:4000] + bytes(50) + zipped[4050:], "damaged"),
        (lambda zipped: b"", "no NIfTI header"),
        (lambda zipped: b"subject,dwi\n" * 99, "no NIfTI header"),
    ],
)
def test_damaged_files(tmp_path, reader, damage, message):
    path = write_image(tmp_path / "a.nii.gz", DATA, GRID)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=rf"a\.nii\.gz: .*{message}"):
        reader(path)


def test_an_image_without_an_orientation_is_refused(tmp_path):
    nib.Nifti1Image(DATA, None).to_filename(tmp_path / "a.nii")
    with pytest.raises(InputError, match="left cannot be told from right"):
        read_image(tmp_path / "a.nii")


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    ("name", "function", "legacy"),
    [
        ("mrtrix", real_sh_tournier, False), ("tournier07-legacy", real_sh_tournier, True),
        ("descoteaux07", real_sh_descoteaux, False),
        ("descoteaux07-legacy", real_sh_descoteaux, True),
    ],
)  # fmt: skip
def test_other_bases_give_the_same_function(name, function, legacy):
    theirs = function(8, *cart2sphere(*SPHERE.T)[1:], legacy=legacy)[0]
    ours = from_basis(np.eye(45), name) @ dipy_basis(SPHERE, 8).T
    np.testing.assert_allclose(ours, theirs.T, atol=1e-6)


def test_an_image_mapped_from_a_file_can_be_saved_over_it(tmp_path):
    path = write_image(tmp_path / "a.nii", DATA, GRID)
    mapped = nib.load(path).get_fdata(dtype=np.float32)
    assert isinstance(mapped, np.memmap)
    write_image(path, mapped[::-1], GRID)
    np.testing.assert_array_equal(read_image(path)[0], DATA[::-1].astype(np.float32))


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_failed_write_leaves_the_earlier_file_alone(tmp_path, name):
    path = write_image(tmp_path / name, DATA, GRID)
    before = path.read_bytes()
    with pytest.raises(KeyError, match="no such intent"):
        write_image(path, 2 * DATA, GRID, intent="no such intent")
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
