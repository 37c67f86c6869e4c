"""One atlas, built once, held to the simulation's truth and to other tools."""

import csv
import itertools
import json

import numpy as np
import pytest
import SimpleITK
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import (
    degrees_between,
    load,
    mrtrix,
    needs_mrtrix,
    numpy_jacobians,
    one,
    peaks,
    relative_error,
    scipy_sample,
)

from dwiatlas.configs.loading import load_settings
from dwiatlas.simulate.anatomy import tissues_at

SCANS = ["sub-01", "sub-02", "sub-03_ses-a", "sub-03_ses-b"]
SHARES = [1 / 3, 1 / 3, 1 / 6, 1 / 6]
FOD = "model-csd_param-wm_dwimap.nii.gz"


def warp_of(atlas, scan, direction="dwi_to-group", kind="mrtrix"):
    return one(atlas, f"{scan}_from-{direction}_mode-image_desc-{kind}_xfm.nii.gz")


@pytest.fixture(scope="module")
def landed(atlas, cohort):
    """Where in the anatomy each scan puts each template voxel, the inner brain, the grid."""
    mask, grid = load(atlas / "tpl-group/dwi/tpl-group_desc-brain_mask.nii.gz")
    maps = [
        cohort[1][scan].to_anatomy(load(warp_of(atlas, scan))[0].astype(float)) for scan in SCANS
    ]
    return np.array(maps), ndimage.binary_erosion(mask), grid


def test_the_scans_meet(landed):
    maps, brain, _ = landed
    for first, second in itertools.combinations(maps, 2):
        assert np.linalg.norm(first - second, axis=-1)[brain].mean() < 2.0


def test_the_template_has_the_mean_shape(landed):
    maps, brain, grid = landed
    ours, true = (
        p[brain] - p[brain].mean(0) for p in (grid.positions(), np.average(maps, 0, SHARES))
    )
    posed = Rotation.align_vectors(true, ours)[0].apply(ours)
    assert np.linalg.norm(posed - true, axis=1).mean() < 0.6


def test_the_templates_fibres_are_the_true_ones(atlas, landed):
    maps, brain, grid = landed
    to_anatomy = np.average(maps, 0, SHARES)
    fibres = tissues_at(to_anatomy[brain]).fibres
    single = np.linalg.norm(fibres, axis=-1).max(axis=1) > 0.9
    jacobians = numpy_jacobians(to_anatomy, grid)[brain][single]
    expected = np.linalg.solve(jacobians, fibres[single].sum(axis=1)[..., None])[..., 0]
    found = peaks(load(one(atlas, f"tpl-group_{FOD}"))[0][brain][single], 4)
    assert np.median(degrees_between(found, expected)) < 4


def test_the_template_is_the_weighted_mean_of_the_warped_scans(atlas, landed):
    warped = [load(one(atlas, f"{scan}_space-group_{FOD}"))[0] for scan in SCANS]
    template, brain = load(one(atlas, f"tpl-group_{FOD}"))[0], landed[1]
    assert relative_error(template[brain], np.average(warped, 0, SHARES)[brain]) < 0.01
    assert np.ptp([np.median(fod[brain][:, 0]) for fod in warped]) < 0.015
    assert np.count_nonzero(template) == np.count_nonzero(template[1:-1, 1:-1, 1:-1])


@pytest.mark.parametrize("scan", SCANS)
def test_the_warps_are_inverses_and_do_not_fold(atlas, scan):
    (forward, grid), (inverse, native) = (
        load(warp_of(atlas, scan, d)) for d in ("dwi_to-group", "group_to-dwi")
    )
    brain = load(one(atlas, f"{scan}_desc-brain_mask.nii.gz"))[0] > 0
    returned = scipy_sample(forward, grid, inverse[brain])
    assert np.abs(returned - native.positions()[brain]).max() < 0.01
    assert np.linalg.det(numpy_jacobians(forward, grid)).min() > 0
    assert np.linalg.det(numpy_jacobians(inverse, native)).min() > 0


@needs_mrtrix
@pytest.mark.parametrize("scan", SCANS)
@pytest.mark.parametrize(("reorient", "desc"), [("yes", ""), ("no", "_desc-unoriented")])
def test_mrtransform_reproduces_the_warped_scans(atlas, tmp_path, scan, reorient, desc):
    warp, out = warp_of(atlas, scan), tmp_path / "theirs.nii"
    options = ["-interp", "linear", "-reorient_fod", reorient, "-strides", warp]
    mrtrix("mrtransform", one(atlas, f"{scan}_{FOD}"), out, "-warp", warp, *options)
    ours = one(atlas, f"{scan}_space-group_model-csd_param-wm{desc}_dwimap.nii.gz")
    assert relative_error(load(ours)[0], load(out)[0]) < 0.005


@pytest.mark.parametrize("scan", SCANS)
@pytest.mark.parametrize("direction", ["dwi_to-group", "group_to-dwi"])
def test_itk_reads_the_same_warp(atlas, scan, direction):
    field = SimpleITK.ReadImage(warp_of(atlas, scan, direction, "itk"), SimpleITK.sitkVectorFloat64)
    transform, to_lps = SimpleITK.DisplacementFieldTransform(field), np.array([-1.0, -1, 1])
    positions, grid = load(warp_of(atlas, scan, direction))
    for voxel in [(10, 12, 14), (25, 20, 9), (18, 30, 22)]:
        found = transform.TransformPoint(grid.positions()[voxel] * to_lps)
        np.testing.assert_allclose(found * to_lps, positions[voxel], atol=1e-3)


def test_the_maps(atlas, landed):
    maps, brain, _ = landed
    tissues = tissues_at(np.average(maps, 0, SHARES)[brain])
    tract, fluid = np.linalg.norm(tissues.fibres, axis=-1).max(axis=1) > 0.9, tissues.fluid > 0.95
    found = {
        name: load(one(atlas, f"tpl-group_*param-{name}_dwimap.nii.gz"))[0][brain]
        for name in ("fa", "md", "b0", "gfa", "csf", "coverage", "variability")
    }
    assert np.median(found["fa"][tract]) == pytest.approx(0.7, abs=0.12)
    assert np.median(found["md"][tract]) == pytest.approx(0.77e-3, rel=0.1)
    assert np.median(found["b0"][tract]) == pytest.approx(1, abs=0.1)
    assert np.median(found["gfa"][tract]) > 0.7
    assert np.median(found["csf"][fluid]) > 10 * np.median(found["csf"][tract])
    assert np.median(found["coverage"]) == pytest.approx(1)
    assert 0 < np.median(found["variability"]) < 0.15


def test_the_records(atlas):
    with (atlas / "qc.tsv").open() as file:
        qc = list(csv.DictReader(file, delimiter="\t"))
    assert [row["scan"] for row in qc] == SCANS
    assert [float(row["weight"]) for row in qc] == pytest.approx(SHARES, abs=1e-3)
    assert all(float(row["correlation"]) > 0.85 and row["folded_voxels"] == "0" for row in qc)
    assert float(qc[3]["rotation_deg"]) > 35
    assert load_settings(config=atlas / "config.toml").outputs.unoriented
    description = json.loads((atlas / "dataset_description.json").read_text())
    assert description["GeneratedBy"][0]["FormatVersion"] == 4
    sidecar = json.loads(one(atlas, "tpl-group_model-csd_param-wm_dwimap.json").read_text())
    assert sidecar["OrientationEncoding"]["SphericalHarmonicDegree"] == 4
    page = (atlas / "report.html").read_text()
    assert all(scan in page for scan in SCANS)
    assert page.count("src=") == page.count('src="data:') > 8
    responses = {
        one(atlas, f"{scan}_model-csd_param-wm_response.txt").read_text() for scan in SCANS
    }
    assert len(responses) == 1
