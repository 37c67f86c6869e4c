"""Each scan's maps in the template, and the outputs of subjects with several visits."""

import shutil

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from scipy import ndimage
from study import Study, coarse, mean_distance, stages_run, write_bids
from support import centred_grid, load, numpy_jacobians, one, relative_error, scipy_sample

import dwiatlas
from dwiatlas.errors import InputError
from dwiatlas.io.images import write_image
from dwiatlas.workflows import read_cohort

VISITS = "sub-03_ses-a", "sub-03_ses-b"
FINE = centred_grid((50, 56, 50), 3.5, "LPS")


def warp(folder, name, way="dwi_to-group"):
    return load(one(folder, f"{name}_from-{way}_*mrtrix_xfm.nii.gz"))


def mapped(folder, name, ending):
    return load(one(folder, f"{name}_space-group_*{ending}_dwimap.nii.gz"))[0]


def valid(folder, name):
    return load(one(folder, f"{name}_space-group_desc-valid_mask.nii.gz"))[0] > 0


@pytest.mark.parametrize("name", ["fa", "md", "ad", "rd"])
def test_the_tensor_maps_are_dipys_up_to_the_brains_edge(atlas, cohort, name):
    scan, mask = cohort[1]["sub-01"], load(one(atlas, "sub-01_desc-brain_mask.nii.gz"))[0] > 0
    table = gradient_table(scan.table.bvals, bvecs=scan.table.directions)
    fit = TensorModel(table, fit_method="OLS").fit(scan.dwi, mask=mask)
    clipped = mask & (fit.evals[..., 2] < 1e-8)  # DIPY raises negative eigenvalues, and we do not.
    clipped |= mask & (scan.dwi.min(-1) < 1e-3 * scan.dwi.max(-1))  # We alone raise such signals.
    inside = valid(atlas, "sub-01")
    total, part, differs = scipy_sample(
        np.stack([getattr(fit, name), mask, clipped], -1),
        scan.grid,
        warp(atlas, "sub-01")[0][inside],
    ).T
    found, edge = mapped(atlas, "sub-01", f"tensor_param-{name}"), part < 0.8
    for voxels in (edge & (differs == 0), ~edge & (differs == 0)):
        assert voxels.sum() > 100
        assert relative_error(found[inside][voxels], (total / part)[voxels]) < 1e-3
    assert not found[~inside].any()


def test_the_tissue_fractions_are_those_of_the_fit(atlas):
    wm, csf = (mapped(atlas, "sub-02", f"{tissue}_desc-fraction") for tissue in ("wm", "csf"))
    inside, md = valid(atlas, "sub-02"), mapped(atlas, "sub-02", "param-md")
    np.testing.assert_allclose(wm + csf, inside, atol=1e-6)
    assert np.corrcoef(csf[inside], md[inside])[0, 1] > 0.9


def test_a_visits_warp_is_its_two_parts(atlas):
    outer, _ = warp(atlas, "sub-03", "subject_to-group")
    for visit in VISITS:
        inside = valid(atlas, visit)
        both = scipy_sample(*warp(atlas, visit, "session_to-subject"), outer[inside])
        assert mean_distance(both, warp(atlas, visit)[0][inside]) < 0.01
        there, grid = warp(atlas, visit, "subject_to-session")
        brain = load(one(atlas, f"{visit}_desc-brain_mask.nii.gz"))[0] > 0
        in_group = scipy_sample(*warp(atlas, "sub-03", "group_to-subject"), there[brain])
        assert mean_distance(in_group, warp(atlas, visit, "group_to-dwi")[0][brain]) < 0.3
        assert grid.shape == brain.shape


def test_a_subjects_template_goes_into_the_groups_by_its_warp(atlas, tmp_path):
    own = atlas / "sub-03/dwi/sub-03_space-subject_model-csd_param-wm_dwimap.nii.gz"
    way = one(atlas, "sub-03_from-subject_to-group*itk_xfm.nii.gz")
    moved = load(dwiatlas.apply(own, way, tmp_path / "moved.nii", image_type="sh"))[0]
    mean = np.mean([mapped(atlas, visit, "csd_param-wm") for visit in VISITS], axis=0)
    assert np.corrcoef(moved[..., 1:6].ravel(), mean[..., 1:6].ravel())[0, 1] > 0.97
    assert not list(atlas.glob("sub-0[12]/**/*subject*"))


def test_the_within_subject_jacobian_is_that_of_the_visits_own_warp(atlas):
    outer, inside = warp(atlas, "sub-03", "subject_to-group")[0], valid(atlas, VISITS[0])
    for visit in VISITS:
        inner, grid = warp(atlas, visit, "session_to-subject")
        logarithms = np.log(np.linalg.det(numpy_jacobians(inner, grid)))[..., None]
        expected = scipy_sample(logarithms, grid, outer[inside])[:, 0]
        assert relative_error(mapped(atlas, visit, "desc-within")[inside], expected) < 0.01


TWINS = {"inputs.keep_flagged": True}


def ramp(scan):
    """A map that holds the anatomy's y, on a finer grid of other axes, with a hole in it."""
    anatomy = scan.to_anatomy(FINE.positions())
    return np.where(anatomy[..., 2] > 25, np.nan, anatomy[..., 1])


@pytest.fixture(scope="module")
def sized(tmp_path_factory):
    """One head at three sizes, the smaller two being one subject's visits. Two have a map."""
    study = Study(tmp_path_factory.mktemp("sized"))
    shutil.rmtree(study.bids)
    scan, sizes = coarse(1), {"sub-1": 1.1, "sub-10_ses-1": 1.0, "sub-10_ses-2": 0.95}
    for name, size in sizes.items():
        scaling = np.diag([size, size, size, 1])
        grid, fine = (type(g)(g.shape, scaling @ g.affine) for g in (scan.grid, FINE))
        write_bids(study.bids, {name: type(scan)(**vars(scan) | {"grid": grid})})
        if size >= 1:
            write_image(study.bids / f"derivatives/{name}_y.nii", ramp(scan), fine)
    (study.bids / "participants.tsv").write_text("participant_id\tage\nsub-1\t9\nsub-10\t8\n")
    study.build(TWINS)
    study.with_maps = TWINS | {"outputs.further_maps": "y=derivatives/{scan}*.nii"}
    study.rerun = study.build(study.with_maps)
    return study


def test_head_size_is_taken_out_but_not_a_visits_loss(sized):
    def mean(name, ending):
        return mapped(sized.out, name, ending)[valid(sized.out, name)].mean()

    def change(ending):
        return mean("sub-10_ses-2", ending) - mean("sub-10_ses-1", ending)

    whole = mean("sub-1", "logjacobian") - mean("sub-10_ses-1", "logjacobian")
    # With voxels of 7 mm, a subject's template is blurred unlike a lone scan, and seems smaller.
    assert whole == pytest.approx(3 * np.log(1.1), abs=0.03)
    assert mean("sub-1", "nonlinear") == pytest.approx(0, abs=0.02)
    for ending in ("logjacobian", "nonlinear", "within"):
        assert change(ending) == pytest.approx(3 * np.log(0.95), abs=0.01)


def test_a_further_map_is_carried_and_averaged_where_it_has_data(sized):
    positions, _ = warp(sized.out, "sub-1")
    anatomy, inside = coarse(1).to_anatomy(positions / 1.1), valid(sized.out, "sub-1")
    whole = ndimage.binary_erosion(inside) & (anatomy[..., 2] < 15)
    mean = load(one(sized.out, "tpl-group_param-y_dwimap.nii.gz"))[0]
    own, other = (mapped(sized.out, name, "param-y") for name in ("sub-1", "sub-10_ses-1"))
    assert np.abs(own - anatomy[..., 1])[whole].max() < 0.5
    assert np.isnan(own[inside & (anatomy[..., 2] > 32)]).all()
    np.testing.assert_allclose(mean[whole], (2 * own + other)[whole] / 3, atol=1e-3)
    assert np.isfinite(mean).all()
    assert not list(sized.out.rglob("sub-10_ses-2*param-y*"))


def test_new_maps_and_ages_repeat_no_fit_and_no_registration(sized):
    assert {stage.partition("_")[0] for _, stage in sized.rerun} <= {"outputs", "atlas"}
    assert not any("features" in stage for _, stage in sized.rerun)
    text = "participant_id\tage\nsub-1\t9\nsub-10\t7.5\n"
    (sized.bids / "participants.tsv").write_text(text)
    assert sized.build(sized.with_maps) == {("cohort", "outputs_report")}
    assert (sized.out / "participants.tsv").read_text() == text


def test_bulky_outputs_can_be_switched_off(sized, tmp_path):
    off = {f"outputs.{name}": False for name in ("maps", "jacobian", "subject_templates", "warped")}
    off["outputs.further_maps"] = []
    out = dwiatlas.add(
        sized.out,
        sized.bids,
        tmp_path / "out",
        settings=off,
        keep_flagged=True,
        participant_label="10",
    )
    assert [path.name for path in out.rglob("sub-10_ses-1_space-*.gz")] == [
        "sub-10_ses-1_space-group_desc-valid_mask.nii.gz"
    ]
    assert not list(out.rglob("*subject*"))


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("y=nothing/{scan}.nii", "no scan has a map y; for sub-1, nothing matches"),
        ("y=derivatives/*.nii", None),
        ("y=derivatives/sub-10_ses-1_y.nii", None),
        ("y=*_dwi.nii.gz", "has one volume"),
        ("y=**/{scan}_*", "matches .* too"),
        ("fa=*.nii", "uses the name 'fa' itself"),
        ("My map=*.nii", "lower-case letters and digits"),
        ("*.nii", "NAME=PATTERN"),
    ],
)
def test_a_pattern_gives_each_scan_its_own_map_or_is_refused(sized, tmp_path, pattern, cause):
    if cause is None:
        for scan in read_cohort(sized.bids, maps=[pattern]):
            assert [path.name for path in scan.maps.values()] in ([], [f"{scan}_y.nii"])
        return
    with pytest.raises(InputError, match=cause):
        dwiatlas.build(sized.bids, tmp_path / "o", maps=pattern)
    assert not stages_run(tmp_path)


def test_one_map_cannot_serve_two_sessions(sized):
    shutil.copy(sized.bids / "derivatives/sub-1_y.nii", sized.root / "shared.nii")
    with pytest.raises(InputError, match="of both sub-1 and sub-10_ses-1"):
        read_cohort(sized.bids, maps=["y=../shared.nii"])
