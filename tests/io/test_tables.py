"""A study's own table, with its own ids and columns."""

import time

import pytest

from dwiatlas.cohort.listing import read_cohort
from dwiatlas.errors import InputError


@pytest.fixture
def read(tmp_path):
    """Reads a table of these columns, with an image in each row."""

    def read(columns, **choice):
        columns = {"subject": range(len(next(iter(columns.values()))))} | columns
        rows = [[*columns, "sh"], *([*row, "a.nii"] for row in zip(*columns.values(), strict=True))]
        (tmp_path / "a.nii").touch()
        (tmp_path / "t.tsv").write_text(
            "\n".join("\t".join(map(str, row)) for row in rows), "utf-8"
        )
        return read_cohort(tmp_path / "t.tsv", averaged=False, **choice)

    return read


@pytest.mark.parametrize(
    "columns",
    [
        {"height": [1.8, 0.9]}, {"grade": ["II", "IV"]}, {"gmv": [610, 640]}, {"GAD": [3, 9]},
        {"weight_kg": [3.1, 2.8]}, {"weights": [70, 80]}, {"season": ["winter", "spring"]},
        {"task": ["rest", "rest"]}, {"tsh": [1.2, 2.0]},
    ],
    ids=lambda columns: next(iter(columns)),
)  # fmt: skip
def test_a_studys_own_columns_are_ignored(read, columns):
    assert read(columns) == read({"subject": [0, 1]})


@pytest.mark.parametrize(
    ("name", "cell", "meant"),
    [
        ("maks", "m.nii.gz", "mask"), ("grade", "a.b", "grad"), ("bvecs", "a", "bvec"),
        ("sesion", "a", "session"),
        ("templateweight", 70, "template_weight"),
    ],
)  # fmt: skip
def test_a_misspelt_column_is_not_ignored(read, name, cell, meant):
    with pytest.raises(InputError, match=rf"t\.tsv: unknown column '{name}'.* mean '{meant}'"):
        read({name: [cell]})


@pytest.mark.parametrize(
    ("columns", "expected", "is_warned"),
    [
        ({"weight": [50, "71,5", 100]}, [1, 1, 1], False),
        ({"weight": [0.9, 3.2, 2.9]}, [1, 1, 1], False),
        ({"Weight": [2, 3]}, [1, 1], False),
        ({"weight": [1, 0.5, 0, ""]}, [1, 1, 1, 1], True),
        ({"Template Weight": [50, 100], "weight": [0.3, 0.2]}, [50, 100], False),
    ],
)
def test_only_template_weight_weights_the_template(read, caplog, columns, expected, is_warned):
    scans = read(columns)
    assert [scan.weight for scan in scans] == expected
    assert [name.lower() for name in scans[0].covariates] == ["weight"]
    assert ("name it 'template_weight'" in caplog.text) == is_warned


def test_two_spellings_of_a_column_are_one_column(read):
    assert [s.covariates for s in read({"Age": [3, ""], "age": ["NA", 4]})] == [
        {"Age": "3"}, {"Age": "4"},
    ]  # fmt: skip
    with pytest.raises(InputError, match="line 2: the column 'Age' appears twice, with '3'"):
        read({"Age": [3], "age": [5]})


def test_a_million_rows_are_refused_in_seconds(tmp_path):
    path, start = tmp_path / "t.csv", time.process_time()
    path.write_text("subject,sh\n" + "".join(f"{n},{n}.nii\n" for n in range(10**6)))
    with pytest.raises(InputError, match=r"t\.csv: it has 1,000,001 lines.*at most 200,000 rows"):
        read_cohort(path)
    assert time.process_time() - start < 5


IDS = {
    "subject": ["002_S_0413", "002_S_0413", "NA", "Zoë M.", "sub-ctrl-02", "sub-x"],
    "session": ["2006-04-18", "ses-m06", "NA", "pre+post", "", ""],
}


def test_ids_become_labels_and_are_kept(read):
    assert [(str(scan), scan.given_subject, scan.given_session) for scan in read(IDS)] == [
        ("sub-002S0413_ses-20060418", "002_S_0413", "2006-04-18"),
        ("sub-002S0413_ses-m06", "002_S_0413", None),
        ("sub-NA", None, None),
        ("sub-ZoeM_ses-pre+post", "Zoë M.", None),
        ("sub-ctrl02", "sub-ctrl-02", None),
        ("sub-x", None, None),
    ]


def test_a_session_gets_its_most_common_spelling(read):
    assert [scan.session for scan in read({"session": ["pre", "PRE", "pre"]})] == ["pre"] * 3


def test_ids_in_another_script_stay_apart(read):
    ids = ["患者01", "对照01", "Иван"]
    scans = read({"subject": ids})
    assert sorted(scan.given_subject for scan in scans) == sorted(ids)
    assert len({scan.subject for scan in scans}) == 3


@pytest.mark.parametrize("name", ["002_S_0413", "002S0413", "sub-002S0413", "sub-002_S_0413"])
def test_a_subject_is_chosen_by_id_or_by_label(read, name):
    assert [scan.session for scan in read(IDS, participants=[name])] == ["20060418", "m06"]
    assert [scan.subject for scan in read(IDS, exclude=name)] == ["NA", "ZoeM", "ctrl02", "x"]
    assert [scan.session for scan in read(IDS, select="ses-2006-04-18")] == ["20060418"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"subject": ["1_12", "11_2"], "session": "ab"}, "'1_12' and '11_2' would both be sub-112"),
        ({"subject": "aa", "session": ["1.5", "15"]}, "'1.5' and '15' would both be ses-15"),
        ({"subject": ["p1", "P1"], "session": "ab"}, "'p1' and 'P1' would both be sub-P1"),
        ({"subject": ["a", "?"]}, "line 3: the subject '\\?' has no"),
        ({"subject": ["a", "n/a"]}, "line 3: the subject is missing"),
    ],
)
def test_ids_that_give_no_label_of_their_own(read, columns, message):
    with pytest.raises(InputError, match=rf"t\.tsv.*{message}"):
        read(columns)


def test_a_faulty_row_can_be_excluded(read):
    columns = {"subject": ["a-1", "a-1"], "session": "xy", "template_weight": [1, "?"]}
    assert [str(scan) for scan in read(columns, exclude="sub-a1_ses-y")] == ["sub-a1_ses-x"]
    with pytest.raises(InputError, match="can choose only sessions"):
        read(columns, select="acq-hi")


def test_an_id_that_looks_like_a_comment_is_not_dropped_silently(read, caplog):
    assert len(read({"subject": ["11", "#12"]})) == 1
    assert "line 3: it starts with #" in caplog.text


def test_a_mask_that_was_not_fetched(read, tmp_path):
    (tmp_path / "m.nii").symlink_to("gone")
    with pytest.raises(InputError, match=r"line 2: .*m\.nii: .*datalad get"):
        read({"mask": ["m.nii"]})
