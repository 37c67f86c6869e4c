import shutil
from dataclasses import replace

import pytest

from dwiatlas.cohort.listing import read_cohort
from dwiatlas.cohort.scan import visit_weights
from dwiatlas.errors import InputError


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def test_bids_with_inheritance_runs_and_other_files(tmp_path, caplog):
    touch(
        tmp_path, "dwi.bval", "dwi.bvec", "acq-x_dwi.bval", "sub-03/anat/sub-03_T1w.nii",
        "sub-01/dwi/sub-01_acq-x_dwi.nii.gz", "sub-01/dwi/sub-01_sbref.nii.gz",
        "sub-01/dwi/sub-01_acq-x_part-phase_dwi.nii.gz", "sub-01/dwi/sub-01_dwi.bvec",
        "sub-02/ses-a/dwi/sub-02_ses-a_run-1_dwi.nii",
        "sub-02/ses-a/dwi/sub-02_ses-a_run-2_dwi.nii",
        "sub-02/ses-a/dwi/sub-02_ses-a_run-2_dwi.b",
        "sub-02/ses-a/dwi/sub-02_ses-a_run-2_desc-brain_mask.nii",
    )  # fmt: skip
    (tmp_path / "dwi.json").write_text('{"EchoTime": 0.08}')
    first, second, third = scans = read_cohort(tmp_path)
    assert visit_weights(scans) == {
        "sub-01": 1,
        "sub-02_ses-a_run-1": 0.5,
        "sub-02_ses-a_run-2": 0.5,
    }
    assert list(visit_weights([first, second, replace(third, weight=0)]).values()) == [1, 1, 0]
    assert (first.bval.name, first.bvec.name, first.echo_time) == (
        "acq-x_dwi.bval",
        "sub-01_dwi.bvec",
        0.08,
    )
    assert (second.bval.name, second.mask) == ("dwi.bval", None)
    assert third.grad.name.endswith("run-2_dwi.b")
    assert third.mask.name.endswith("run-2_desc-brain_mask.nii")
    assert "No DWI for sub-03" in caplog.text


def test_participants_are_chosen_and_none_is_dropped_silently(cohort):
    assert [str(s) for s in read_cohort(cohort[0], ["sub-03"])] == ["sub-03_ses-a", "sub-03_ses-b"]
    with pytest.raises(InputError, match="no scans of participant 09"):
        read_cohort(cohort[0], ["01", "02", "09"])


def test_a_scan_in_the_wrong_folder(cohort, tmp_path):
    shutil.copytree(cohort[0] / "sub-01", tmp_path / "sub-07")
    with pytest.raises(InputError, match="belongs in sub-01/dwi"):
        read_cohort(tmp_path)


@pytest.mark.parametrize(
    "text",
    [
        "subject,session,sh,template_weight\n007,,a.nii,0.5\n008,x,d/b.nii,\n",
        "\ufeffMy study;;;\r\n\r\nSubject;Session;SH;Template Weight\r\n007;;a.nii;0,5\r\n"
        ";;;\r\n008;x;d/b.nii;1\r\n",
        "age\tsubject\tsession\tsh\ttemplate_weight\n9\tsub-008\tses-x\td/b.nii\tn/a\n8\tsub-007\tn/a\ta.nii\t.5",
    ],
)
def test_ways_of_writing_one_table(tmp_path, text):
    touch(tmp_path, "a.nii", "d/b.nii")
    (tmp_path / "t.csv").write_bytes(text.encode())
    found = [(str(scan), scan.image, scan.weight) for scan in read_cohort(tmp_path / "t.csv")]
    assert found == [
        ("sub-007", tmp_path / "a.nii", 0.5),
        ("sub-008_ses-x", tmp_path / "d/b.nii", 1),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,sh\n1,a.nii", "not a CSV or TSV table"),
        ("subject,image\n1,a.nii", "needs a 'dwi' or an 'sh' column"),
        ("subject,sh", "lists no scans"),
        ("subject,sh\n1,a.nii", "at least two scans"),
        ("subject,sh\n1,a.nii\n1,b.nii", "are both sub-1"),
        ("subject,sh\n1,a.nii\n2,gone.nii", r"line 3: .*gone\.nii does not exist"),
        ("subject,sh\n1,a.nii\n,b.nii", "line 3: the subject is missing"),
        ("subject,sh\n1,a.nii\n2,", "line 3: give exactly one"),
        ("subject,sh\n1,a.nii\n../2,b.nii", "line 3: the label '../2'"),
        ("subject,sh,masks\n1,a.nii,m", "did you mean 'mask'"),
        ("subject,sh,template_weight\n1,a.nii,-1", "line 2: the weight"),
        ("subject,sh,template_weight\n1,a.nii,0,5", "line 2: 4 cells"),
        ("subject,sh,template_weight\n1,a.nii,0\n2,b.nii,0", "every weight is 0"),
        ("subject,dwi\n1,a.nii", "line 2: .* no gradient files"),
        ("subject,dwi,bval\n1,a.nii,a.bval", "given together"),
        ("subject,dwi,sh\n1,,a.nii\n2,b.nii,", "cannot be mixed"),
    ],
)
def test_bad_tables(tmp_path, text, message):
    touch(tmp_path, "a.nii", "b.nii", "b.b")
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=rf"t\.csv.*{message}"):
        read_cohort(tmp_path / "t.csv")
