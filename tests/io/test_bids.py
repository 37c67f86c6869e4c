"""Which of a BIDS folder's series become scans, and how the user chooses among them."""

import numpy as np
import pytest
from support import TABLE, centred_grid

from dwiatlas.cohort.listing import read_cohort, surveyed
from dwiatlas.cohort.scan import Scan
from dwiatlas.cohort.selection import Selection
from dwiatlas.errors import InputError
from dwiatlas.io.gradients import write_fsl
from dwiatlas.io.images import read_header, write_image
from dwiatlas.prepare.checks import check_scans
from dwiatlas.workflows import init_atlas_wf

ANNEXED = "../../.git/annex/objects/Xk/9v/MD5E-s99--0f.nii.gz/MD5E-s99--0f.nii.gz"


def series(root, name, bvals=TABLE.bvals, *, endings=(".bval", ".bvec"), voxel_size=2.0):
    """A single b-value gives a 3-D image."""
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    stem, bvals = root.joinpath(*folders, "dwi", f"{name}_dwi"), np.array(bvals, float)
    data = np.arange(216.0).reshape(6, 6, 6, 1) * np.exp(-7e-4 * bvals)
    grid, vectors = (
        centred_grid((6, 6, 6), voxel_size),
        np.resize(TABLE.directions, (len(bvals), 3)),
    )
    path = write_image(stem.with_suffix(".nii"), data.squeeze(), grid)
    rows = {".bval": bvals[None], ".bvec": vectors.T, ".b": np.column_stack([vectors, bvals])}
    for ending in endings:
        np.savetxt(stem.with_suffix(ending), rows[ending])
    return path


def dataset(root, *names):
    for name in names:
        series(root, name)
    return root


def names(root, **choice):
    return [str(scan) for scan in read_cohort(root, averaged=False, **choice)]


@pytest.mark.parametrize("inherited", [False, True])
@pytest.mark.parametrize(
    ("bvals", "endings"),
    [
        ([0, 0, 0], (".bval", ".bvec")), ([55, 60, 65] * 3, (".bval", ".bvec")), ([5], (".bval",)),
        ([0] * 8, (".b",)), ([0, 1000, 1000], (".bval", ".bvec")),
        ([0], ()), ([0, 0, 0], ()), ([0] * 10, ()),
    ],
)  # fmt: skip
def test_a_reverse_series_changes_no_scan(tmp_path, caplog, bvals, endings, inherited):
    if inherited:
        write_fsl(tmp_path / "dwi.bval", tmp_path / "dwi.bvec", TABLE, centred_grid((6, 6, 6), 2))
    clean = read_cohort(dataset(tmp_path, "sub-01", "sub-02_dir-AP"))
    series(tmp_path, "sub-02_dir-PA", bvals, endings=endings)
    assert read_cohort(tmp_path) == clean
    assert "not using sub-02_dir-PA_dwi" in caplog.text


def test_a_whole_series_that_lost_its_gradients_is_not_taken_for_a_reverse_one(tmp_path):
    series(dataset(tmp_path, "sub-01", "sub-02_dir-AP"), "sub-02_dir-PA", endings=())
    with pytest.raises(InputError, match=r"sub-02_dir-PA_dwi\.nii: there is no \.bval"):
        read_cohort(tmp_path)


def test_a_run_that_was_cut_short_is_not_taken_for_a_reverse_series(tmp_path):
    series(dataset(tmp_path, "sub-01_run-1", "sub-01_run-2"), "sub-01_run-2", [0, 0], endings=())
    with pytest.raises(InputError, match=r"run-2_dwi\.nii has 2 volumes"):
        check_scans(read_cohort(tmp_path))


@pytest.mark.parametrize("others", [[], ["sub-02_dir-AP"]])
def test_a_subject_with_only_b0_is_not_dropped(tmp_path, others):
    for name in ("sub-02_dir-PA", *others):
        series(dataset(tmp_path, "sub-01"), name, [0, 0, 0])
    with pytest.raises(InputError, match=r"sub-02_dir-PA_dwi\.bval: every volume has b=0"):
        check_scans(read_cohort(tmp_path))


@pytest.mark.parametrize(
    ("sizes", "select", "expected"),
    [
        ({"_res-a": 2, "_res-b": 1}, (), 1), ({"_res-a": 2, "_res-b": 1}, "res-a", 2),
        ({"": 2, "_res-b": 1}, (), 2), ({"": 2, "_chunk-1": 1, "_chunk-2": 1}, (), 2),
        ({"_chunk-1": 2, "_chunk-02": 1}, "chunk-2", 1),
    ],
)  # fmt: skip
def test_one_version_of_a_series_is_used(tmp_path, caplog, sizes, select, expected):
    for entity, size in sizes.items():
        path = series(tmp_path, f"sub-01{entity}_desc-preproc", voxel_size=size)
        path.with_name(f"sub-01{entity}_desc-brain_mask.nii").symlink_to(path)
    (scan,) = read_cohort(tmp_path, select=select, averaged=False)
    assert str(scan) == "sub-01"
    assert [read_header(path)[0].spacing[0] for path in (scan.image, scan.mask)] == [expected] * 2
    assert ("not using" in caplog.text) == (not select)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("chunk-1", "chunk-2", "one of 2 chunks.*--select chunk-1"),
        ("res-a", "res-b", "same series.*--select res-a"),
        ("space-ACPC", "space-T1w", "same series.*--select space-ACPC"),
        ("desc-denoised", "desc-eddy", "same series.*--select desc-denoised"),
    ],
)
def test_only_the_user_chooses_among_parts_and_equal_versions(tmp_path, first, second, message):
    with pytest.raises(InputError, match=rf"sub-01_{first}_dwi\.nii: .*{message}"):
        names(dataset(tmp_path, f"sub-01_{first}", f"sub-01_{second}"))
    assert names(tmp_path, select=first) == ["sub-01"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("study")
    (root / "sub-04/anat").mkdir(parents=True)
    return dataset(
        root, "sub-01_acq-hi_run-01", "sub-01_acq-hi_run-02", "sub-01_acq-lo_run-01",
        "sub-02_ses-a_acq-hi", "sub-02_ses-b_acq-hi", "sub-03_ses-a_acq-lo",
    )  # fmt: skip


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        ({"exclude": ["01", "sub-02_ses-b"]}, ["sub-02_ses-a", "sub-03_ses-a"]),
        ({"participants": "01", "exclude": "sub-01_run-01"}, ["sub-01_acq-hi_run-02"]),
        ({"select": "acq=lo", "exclude": "sub-02"}, ["sub-01", "sub-03_ses-a"]),
        (
            {"select": ["acq-hi", "run-2", "run-"], "exclude": "03"},
            ["sub-01", "sub-02_ses-a", "sub-02_ses-b"],
        ),
        ({"select": ["ses-b", "acq-hi"]}, ["sub-02_ses-b"]),
    ],
)
def test_scans_are_chosen(study, choice, expected):
    assert names(study, **choice) == expected


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"select": "acq-hi"}, "sub-03/ses-a/dwi: --select takes none of sub-03_ses-a_acq-lo"),
        ({"select": ["acq-hi", "acq-low"]}, "no series has acq-low; they have acq-hi, acq-lo"),
        ({"select": ["ses-a", "ses-c"]}, "no scans of session c"),
        ({"select": "hi"}, "takes BIDS entities"), ({"select": "sub-01"}, "--participant-label"),
        ({"exclude": "1"}, "no subject or scan 1 to"),
        ({"exclude": "sub-03_ses-b"}, "no subject or scan 03_ses-b to"),
    ],
)  # fmt: skip
def test_a_choice_never_changes_the_cohort_by_accident(study, choice, message):
    with pytest.raises(InputError, match=message):
        read_cohort(study, **choice)


def test_subjects_that_a_choice_loses_are_named_unless_excluded(study, caplog):
    read_cohort(study, select="ses-a")
    assert "are left out: sub-01." in caplog.text
    assert "No DWI for sub-04" in caplog.text
    caplog.clear()
    read_cohort(study, select="ses-a", exclude=["01", "04"])
    assert not caplog.text


def test_a_label_may_hold_a_plus(tmp_path):
    expected = ["sub-01_ses-pre+post", "sub-a+b"]
    assert names(dataset(tmp_path, *expected)) == expected
    assert init_atlas_wf(scan_names=expected).get_node("each_scan").iterables[1] == expected
    with pytest.raises(InputError, match="may hold only"):
        Scan(subject="a-b", image="a.nii")


@pytest.mark.parametrize("kind", ["link", "pointer", "link as a file"])
@pytest.mark.parametrize(
    "name",
    [
        "sub-02/dwi/sub-02_desc-brain_mask.nii.gz", "sub-02/dwi/sub-02_desc-preproc_dwi.nii",
        "sub-02/dwi/sub-02_desc-preproc_dwi.b", "sub-02/dwi/sub-02_desc-preproc_dwi.bvec",
        "sub-02/dwi/sub-02_desc-preproc_dwi.json", "sub-02/sub-02_dwi.json",
        "dataset_description.json",
    ],
)  # fmt: skip
def test_a_file_that_was_not_fetched_is_named(tmp_path, name, kind):
    (path := dataset(tmp_path, "sub-01", "sub-02_desc-preproc") / name).unlink(missing_ok=True)
    if kind == "link":
        path.symlink_to(ANNEXED)
    else:
        path.write_text("/annex/objects/MD5E-s99--0f.nii.gz\n" if kind == "pointer" else ANNEXED)
    scans, unusable = surveyed(tmp_path, Selection())
    (cause,) = unusable.values()
    assert [str(scan) for scan in scans] == ["sub-01"]
    assert f"{path}: " in cause
    assert "datalad get" in cause
