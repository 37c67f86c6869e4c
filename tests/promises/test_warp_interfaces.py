"""`WarpImage`, `WarpDwi` and `WarpTracks`, run alone, move data to where the simulation has it."""

from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from study import QUICK, coarse, mean_distance, write_bids
from support import degrees_between, load, peaks

import dwiatlas
from dwiatlas.interfaces import WarpDwi, WarpImage, WarpTracks
from dwiatlas.io.images import write_image
from dwiatlas.simulate.anatomy import tissues_at
from dwiatlas.workflows import read_cohort

TRUTH = {"sub-01": coarse(1), "sub-02": coarse(1, -1.0)}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """The two scans, the first one's FODs, and its warp onto the second."""
    root = tmp_path_factory.mktemp("pair")
    scans = read_cohort(write_bids(root / "bids", TRUTH))
    options = {"settings": {"recon.order": 4}, "nprocs": 1}
    fitted = dwiatlas.fit(scans[0].image, root / "fit", **options)
    options["settings"] |= {key: QUICK[key] for key in QUICK if not key.endswith(".rounds")}
    out = dwiatlas.register(scans[0].image, scans[1].image, root / "pair", **options)
    return SimpleNamespace(scans=scans, fods=fitted / "sh.nii.gz", warp=out / "warp.nii.gz")


def run(interface, folder):
    (folder / "node").mkdir(exist_ok=True)
    return interface.run(cwd=folder / "node").outputs


def peak_error(fods, grid, to_anatomy):
    """Median degrees between the FODs' peaks and the true fibres, where one tract runs alone."""
    fibres = tissues_at(to_anatomy.reshape(-1, 3).astype(float)).fibres
    amounts = np.linalg.norm(fibres, axis=-1)
    alone = amounts.max(axis=1) > 0.9
    assert alone.sum() > 50
    jacobians = np.stack(np.gradient(to_anatomy, axis=(0, 1, 2)), -1).reshape(-1, 3, 3)[alone]
    jacobians = jacobians @ np.linalg.inv(grid.affine[:3, :3])
    true = np.linalg.solve(jacobians, fibres[alone, amounts[alone].argmax(axis=1), :, None])
    return np.median(degrees_between(peaks(fods.reshape(-1, 15)[alone], 4), true[..., 0]))


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def test_labels_through_a_warp(pair, tmp_path):
    first, second = TRUTH.values()
    image = write_image(tmp_path / "labels.nii", 7 * first.brain.astype("i4"), first.grid)
    warped = run(WarpImage(image=image, warp=pair.warp, image_type="label"), tmp_path)
    labels = load(warped.out_file)[0]
    assert set(np.unique(labels)) == {0, 7}
    assert dice(labels > 0, second.brain) > 0.9


def test_harmonics_through_a_warp(pair, tmp_path):
    warped = run(WarpImage(image=pair.fods, warp=pair.warp, image_type="sh"), tmp_path)
    fods, grid = load(warped.out_file)
    assert peak_error(fods, grid, TRUTH["sub-02"].to_anatomy(grid.positions())) < 8


def test_a_series_through_a_warp(pair, tmp_path):
    first, second = TRUTH.values()
    warped = run(WarpDwi(scan=pair.scans[0], warp=pair.warp), tmp_path)
    np.testing.assert_allclose(np.loadtxt(warped.grad), first.table.rows(), atol=1e-5)

    def likeness_to_second(dwi):
        """The correlation of the two series' variation with direction, in the brain."""
        inner = ndimage.binary_erosion(second.brain)
        signals = (series[inner][:, second.table.weighted] for series in (dwi, second.dwi))
        return np.corrcoef([(s - s.mean(axis=1, keepdims=True)).ravel() for s in signals])[0, 1]

    assert likeness_to_second(load(warped.dwi)[0]) > 0.7 > likeness_to_second(first.dwi)


def test_streamlines_through_a_warp(pair, tmp_path):
    first, second = TRUTH.values()
    line = np.linspace([-35, -40, 0], [35, 40, 30], 30, dtype=np.float32)
    tractogram = nib.streamlines.Tractogram([line], affine_to_rasmm=np.eye(4))
    nib.streamlines.save(tractogram, tmp_path / "a.tck")
    moved = run(WarpTracks(tracks=tmp_path / "a.tck", warp=pair.warp), tmp_path)
    (landed,) = nib.streamlines.load(moved.out_file).streamlines
    true = second.to_anatomy(line)
    assert mean_distance(first.to_anatomy(landed), true) < 3
    assert mean_distance(first.to_anatomy(line), true) > 6
