"""Finding a series' lesion mask, T1 and T2."""

import numpy as np
import pytest

from dwiatlas.cohort.bids_companions import lesion_of, with_anatomy
from dwiatlas.cohort.scan import Scan
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.io.images import write_image


def written(path, side):
    return write_image(path, np.ones((side,) * 3), Grid((side,) * 3, np.eye(4)))


def touched(folder, *names):
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        (folder / f"{name}.nii.gz").touch()
    return [folder / f"{name}.nii.gz" for name in names]


def test_the_most_specific_lesion_mask_applies(tmp_path):
    series = touched(tmp_path, *(f"sub-a_run-{n}_space-ACPC_desc-preproc_dwi" for n in (1, 2)))
    touched(tmp_path, "sub-a_desc-brain_mask", "sub-a_acq-lesion_desc-brain_mask")
    touched(tmp_path, "sub-a_desc-lesionfilled_T1w", "sub-a_hemi-L_label-WM_mask")
    assert lesion_of(series[0]) == (None, None)
    scopes = "sub-a", "sub-a_run-2", "sub-a_space-MNI"
    general, own, _ = touched(tmp_path, *(f"{scope}_label-lesion_mask" for scope in scopes))
    assert [lesion_of(path)[0] for path in series] == [general, own]
    touched(tmp_path, "sub-a_label-lesion_desc-second_mask")
    with pytest.raises(InputError, match="lesion mask of the same series"):
        lesion_of(series[0])


@pytest.mark.parametrize(
    "name",
    ["label-L_mask", "label-lesion_roi", "desc-lesion_mask", "label-L_desc-T1lesion_mask",
     "dwi_label-Lesion_roi", "lesion_mask", "lesion"],
)  # fmt: skip
def test_each_name_of_a_lesions_mask(tmp_path, name):
    series, mask = touched(tmp_path / "sub-a/dwi", "sub-a_dwi", f"sub-a_{name}")
    mask.with_name(f"sub-a_{name}.json").touch()
    assert lesion_of(series) == (mask, None)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("dwi/sub-a_space-T1w_label-L_mask.nii", "has entities that"),
        ("dwi/sub-a_run-2_desc-lesion_mask.nii", "has entities that"),
        ("dwi/sub-a_label-L_probseg.nii", "save it as a mask"),
        ("dwi/sub-a_label-L_mask.nrrd", "save it as a mask"),
        ("anat/sub-a_space-MNI152_label-L_mask.nii", "cannot be aligned"),
        ("anat/sub-a_label-lesion_roi.nii", "cannot be aligned"),
    ],
)
def test_a_lesions_file_that_cannot_be_used_is_refused(tmp_path, name, cause):
    series = written(tmp_path / "sub-a/dwi/sub-a_run-1_dwi.nii", 4)
    written(tmp_path / "sub-a/anat/sub-a_T1w.nii", 5)
    written(tmp_path / "mask.nii", 6).rename(tmp_path / "sub-a" / name)
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        lesion_of(series)


def test_a_mask_in_anat_comes_with_the_image_that_it_was_drawn_on(tmp_path):
    raw, prepared = (
        written(tmp_path / f"sub-a/ses-1/dwi/sub-a_ses-1_{space}dwi.nii", 4)
        for space in ("", "space-ACPC_")
    )
    written(tmp_path / "sub-a/anat/sub-a_T1w.nii", 5)
    flair = written(tmp_path / "sub-a/anat/sub-a_FLAIR.nii", 6)
    mask = written(tmp_path / "sub-a/anat/sub-a_label-lesion_roi.nii", 6)
    aligned = written(tmp_path / "sub-a/anat/sub-a_space-ACPC_label-lesion_roi.nii", 7)
    assert lesion_of(prepared) == (aligned, None)
    aligned.unlink()
    assert lesion_of(raw) == (mask, flair)
    own = written(raw.with_name("sub-a_label-L_mask.nii"), 4)
    assert lesion_of(raw) == (own, None)


def test_a_subjects_t1_goes_with_one_session_and_a_sessions_own_wins(tmp_path, caplog):
    names = "sub-a_T1w", "sub-a_space-ACPC_desc-preproc_T1w", "sub-a_space-MNI_desc-preproc_T2w"
    _, shared, _ = touched(tmp_path / "sub-a/anat", *names)
    t1, t2 = touched(tmp_path / "sub-b/ses-1/anat", "sub-b_ses-1_T1w", "sub-b_ses-1_T2w")
    touched(tmp_path / "sub-b/anat", "sub-b_T1w")
    visits = ("a", "1"), ("a", "2"), ("b", "1")
    scans = [Scan(subject=subject, session=session, image="dwi.nii") for subject, session in visits]
    found = [(scan.t1, scan.t2) for scan in with_anatomy(tmp_path, scans)]
    assert found == [(shared, None), (None, None), (t1, t2)]
    assert "No T1w or T2w for sub-a_ses-2 in" in caplog.text
