"""A BIDS folder with a lesion mask and T1 images, from its files to the atlas's."""

import numpy as np
from patients import ball, t1_of, with_cavity
from study import QUICK, coarse, qc_of, write_bids
from support import centred_grid, load, one, scipy_sample

import dwiatlas
from dwiatlas.atlas.folder import Atlas
from dwiatlas.cohort.listing import read_cohort
from dwiatlas.io.images import write_image


def test_a_lesion_stays_in_its_scan_and_out_of_the_atlas(tmp_path):
    healthy, patient, grid = coarse(1), coarse(1, -1.0), centred_grid((34, 42, 36), 5.0)
    lesion = ball(patient, 22)
    scans = {"sub-01": healthy, "sub-02": with_cavity(patient, ball(patient, 20))}
    bids = write_bids(tmp_path / "bids", scans)
    write_image(bids / "sub-02/dwi/sub-02_label-lesion_mask.nii.gz", lesion, patient.grid)
    t1 = t1_of(healthy, grid).values
    write_image(bids / "sub-01/anat/sub-01_T1w.nii.gz", t1, grid)
    assert [scan.t1 for scan in read_cohort(bids)] == [None, None]
    chosen = QUICK | {"features.anatomy_weight": 3}
    atlas = dwiatlas.build(bids, tmp_path / "atlas", settings=chosen, plugin="Linear")

    def image(pattern):
        return load(one(atlas, f"{pattern}.nii.gz"))[0]

    assert image("sub-02_desc-brain_mask")[lesion].all()
    positions = image("sub-02_from-dwi*mrtrix_xfm")
    site = scipy_sample(ball(patient, 14)[..., None], patient.grid, positions)[..., 0] > 0.5
    template, own = image("tpl-*param-wm_dwimap"), image("sub-01_space*param-wm_dwimap")
    assert site.any()
    assert np.allclose(template[site], own[site], atol=1e-5)
    assert np.allclose(image("tpl-*coverage_dwimap")[site], 0.5)
    assert image("sub-02_space*logjacobian_dwimap")[site].all()
    row = qc_of(atlas)["sub-02"]
    assert abs(float(row["lesion_ml"]) - lesion.sum() * 0.343) < 0.1
    assert "lesion" not in row["flags"]

    brain = (image("tpl-*_mask") > 0) & (own[..., 0] > 0)
    expected = scipy_sample(t1[..., None], grid, image("sub-01_from-dwi*mrtrix_xfm"))[brain, 0]
    assert np.corrcoef(image("tpl-*param-t1_dwimap")[brain], expected)[0, 1] > 0.9
    assert "t1" in Atlas(atlas).template_files.harmonics().scalars
