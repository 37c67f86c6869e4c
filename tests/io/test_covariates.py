import logging

import pytest
from hypothesis import given
from hypothesis import strategies as st
from study import coarse, write_bids

from dwiatlas.cohort.covariates import completed, of_atlas, write_covariates
from dwiatlas.cohort.identifying import shareable
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.workflows import Scan, read_cohort

NAMES = "sub-01", "sub-02_ses-a", "sub-02_ses-b"


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return write_bids(tmp_path_factory.mktemp("images"), dict.fromkeys(NAMES, coarse(1)))


@pytest.fixture
def bids(images, tmp_path):
    for path in (path for path in images.rglob("*") if path.is_file()):
        link = tmp_path / path.relative_to(images)
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(path)
    return tmp_path


def covariates(source, **options):
    return {str(scan): scan.covariates for scan in read_cohort(source, **options)}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_sessions_value_takes_the_place_of_its_subjects(bids, encoding):
    text = "participant_id\tage\tsite\t\r\nsub-01\t35,5\tKöln\r\n\r\n02 \t60\tNA\t\r\n"
    (bids / "participants.tsv").write_bytes(text.encode(encoding))
    (bids / "sub-02/sub-02_sessions.tsv").write_text("session_id\tage\nses-a\t61\nses-b\tn/a\n")
    assert covariates(bids) == {
        "sub-01": {"age": "35.5", "site": "Köln"},
        "sub-02_ses-a": {"age": "61", "site": "n/a"},
        "sub-02_ses-b": {"age": "n/a", "site": "n/a"},
    }


def test_participants_may_have_a_row_for_each_session(bids):
    rows = [
        "participant_id\tsession_id\tage",
        "sub-01\tn/a\t1",
        "sub-02\tses-a\t2",
        "sub-02\tses-b\t3",
    ]
    (bids / "participants.tsv").write_text("\n".join(rows))
    assert [cells["age"] for cells in covariates(bids).values()] == ["1", "2", "3"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id\tage\nsub-01\t3\n", "not a CSV or TSV table with the column 'participant_id'"),
        ("", "not a CSV or TSV table"),
        (
            "participant_id\tage\nsub-01\t3\nsub-01\t4\n",
            "line 3: 01 has the age '3' above, and '4' here",
        ),
        ("participant_id\tage\nsub-01\t3\t4\n", "line 2: 3 cells"),
        ("participant_id\tage\tage\nsub-01\t3\t4\n", "'age' appears twice"),
        ('participant_id\tnote\nsub-01\t"open\nsub-02\tx\n', "line 2 opens a quotation"),
    ],
)
def test_a_faulty_table_is_refused(bids, text, cause):
    (bids / "participants.tsv").write_text(text)
    with pytest.raises(InputError, match=f"participants.tsv.*{cause}"):
        read_cohort(bids)


def column(name, values):
    found = completed({str(n): {name: value} for n, value in enumerate(values)})
    return [cells[name] for cells in found.values()]


@pytest.mark.parametrize("first", ["1", "1.0", "SUB-01", "sub_001"])
def test_an_id_matches_however_it_was_typed(bids, first):
    (bids / "participants.tsv").write_text(f"participant_id\tage\n{first}\t30\n2\t40\n77\t50\n")
    assert [cells["age"] for cells in covariates(bids).values()] == ["30", "40", "40"]


def test_a_loose_id_does_not_take_another_subjects_place(bids):
    (bids / "participants.tsv").write_text("participant_id\tage\n1\t9\n01\t30\n02\t40\n")
    assert covariates(bids)["sub-01"] == {"age": "30"}


@pytest.mark.parametrize("ids", [("1", "2"), ("01", "2.0"), ("ses-1", "SES-02")])
def test_each_visit_gets_its_own_age(tmp_path, ids):
    scans = [Scan(subject="a", session=label, image="x.nii") for label in ("01", "02", "03")]
    (tmp_path / "participants.tsv").write_text("participant_id\tage\tsex\nsub-a\t60\tF\n")
    (tmp_path / "sub-a").mkdir()
    rows = f"Session_ID\tAge\tSex\n{ids[0]}\t61\tF\n{ids[1]}\t63\tn/a\n"
    (tmp_path / "sub-a/sub-a_sessions.tsv").write_text(rows)
    found = list(of_atlas(tmp_path, scans).values())
    assert found == [{"age": age, "sex": "F"} for age in ("61", "63", "n/a")]


def test_a_row_that_matches_no_scan_is_refused(bids):
    (bids / "sub-02/sub-02_sessions.tsv").write_text("session_id\tage\nses-a\t61\nses-c\t62\n")
    with pytest.raises(InputError, match=r"sessions\.tsv, line 3: sub-02/ses-c matches no scan"):
        read_cohort(bids)
    (bids / "sub-02/ses-c/anat").mkdir(parents=True)
    assert covariates(bids, exclude="sub-02_ses-a")["sub-02_ses-b"] == {"age": "n/a"}
    (bids / "participants.tsv").write_text("participant_id\tage\nsub-O1\t30\nsub-02\t40\n")
    with pytest.raises(InputError, match=r"line 2: sub-O1 matches no scan.* no row for sub-01"):
        read_cohort(bids)


def test_a_table_or_a_folder_takes_the_place_of_participants(bids, tmp_path_factory):
    (bids / "participants.tsv").write_text("not a table")
    raw = tmp_path_factory.mktemp("raw")
    (raw / "participants.tsv").write_text("Subject ID;Group\n1;ill\n2;well\n")
    for source in (raw, raw / "participants.tsv"):
        found = covariates(bids, covariates=source)
        assert [cells["Group"] for cells in found.values()] == ["ill", "well", "well"]
    with pytest.raises(InputError, match=r"gone\.csv"):
        read_cohort(bids, covariates=raw / "gone.csv")


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("sex", "M|male|Male|F|female|F|#N/A|NULL|unknown", "M|M|M|F|F|F|n/a|n/a|n/a"),
        (
            "site",
            "Ko\u0308ln|Köln|KÖLN|Site A|site_a|Site A",
            "Köln|Köln|Köln|Site A|Site A|Site A",
        ),
        ("group", "1|1.0|01|2|#VALUE!", "1|1|1|2|n/a"),
        ("group", "control|Controls|ctrl|control|null", "control|control|control|control|null"),
        ("genotype", "AA|Aa|aa", "AA|Aa|aa"),
        ("apoe4", "+|-", "+|-"),
        ("age", "89+|>89|35,5|40.5|034Y|?", "89|89|35.5|40.5|034|n/a"),
        ("age", "6mo|2y", "0.5|2"),
        ("icv", "1,450,000.5|950|1,200", "1450000.5|950|1200"),
        ("icv", "1.450.000,5|1\xa0200|\uff19\uff15", "1450000.5|1200|95"),
        ("dose", "1.450|2", "1.450|2"),
        ("dose", "1,5|2.5|null", "1.5|2.5|n/a"),
    ],
)
def test_one_spelling_of_each_value(name, values, expected):
    assert column(name, values.split("|")) == expected.split("|")


@pytest.mark.parametrize(
    ("name", "values", "is_possible"),
    [
        ("age", (30, 999), False), ("Age", (-1, 30), False), ("age", (70, 130), False),
        ("age", (8, 99), False), ("age", (0, 45), False), ("age", (1985, 1990), False),
        ("age", (30, "thirty"), False), ("age_months", (6, 999), False), ("sex", (1, "F"), False),
        ("age", (80, 99), True), ("age", (0, 2), True), ("age", (180, 360), True),
        ("age_days", (30, 400), True), ("age", ("22-25", "36+"), True),
    ],
)  # fmt: skip
def test_an_impossible_value_is_refused(bids, name, values, is_possible):
    text = "participant_id\t{}\nsub-01\t{}\nsub-02\t{}\n".format(name, *values)
    (bids / "participants.tsv").write_text(text)
    if is_possible:
        assert covariates(bids)["sub-01"] == {name: str(values[0])}
    else:
        with pytest.raises(InputError, match=rf"participants\.tsv: the {name} of sub-0\d\S* is '"):
            read_cohort(bids)


def test_a_sidecar_may_declare_the_unit_of_age(bids):
    (bids / "participants.tsv").write_text("participant_id\tage\nsub-01\t130\nsub-02\t100\n")
    (bids / "participants.json").write_text('{"age": {"Units": "months"}}')
    assert covariates(bids)["sub-01"] == {"age": "130"}


PEOPLE = {
    "Name": "A|B|A|B", "PatientID": "1|2|3|4", "MRN": "1|2|3|4", "DOB": "1|2|3|4",
    "birth_year": "1950|1951|1950|1960", "né le": "3.4.1950|3.4.1950|n/a|n/a",
    "wer": "Ann Lee|Bo Roe|n/a|n/a", "x": "Lee|Roe|Poe|Doe", "y": "7001234|7004321|8123456|n/a",
    "z": "a@b.org|n/a|n/a|n/a", "hospital number": "1|2|3|4",
}  # fmt: skip
HARMLESS = {
    "group": "a|b|c|d", "site_name": "St Mary|St Luke|Royal Free|Guys", "sex_at_birth": "F|M|F|M",
    "birth_weight": "3.1|2.9|3400|2800", "eTIV": "1500123|1400456|1600789|1450000",
    "severity": "mild|severe|mild|moderate", "score": "12|30|7|25",
}  # fmt: skip


@pytest.mark.parametrize("asked", [{}, {"covariates.keep": ["dob"]}, {"fixels.columns": ["DOB"]}])
def test_an_identifying_column_is_copied_only_if_it_is_named(asked):
    table = {name: text.split("|") for name, text in (PEOPLE | HARMLESS).items()}
    given = {f"sub-{n}": {name: own[n] for name, own in table.items()} for n in range(4)}
    kept, withheld = shareable(given, Settings().changed(asked))
    assert list(kept["sub-0"]) == ["DOB"] * bool(asked) + list(HARMLESS)
    assert {*withheld, *kept["sub-0"]} == set(table)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (("2021-03-04T10:00:00", "2020-12-01T09:00:00.5Z"), ["2", "1"]),
        (("04.03.2021", "25.12.2020"), ["2", "1"]),
        (("Mar 4, 2021", "Dec 25, 2020"), ["2", "1"]),
        (("44230.4", "44057"), ["2", "1"]),
        (("01/02/2020", "02/01/2020"), [None, None]),
    ],
)
def test_the_dates_of_visits_leave_only_their_order(bids, times, expected):
    for session, time in zip("ab", times, strict=True):
        path = bids / f"sub-02/ses-{session}/sub-02_ses-{session}_scans.tsv"
        path.write_text(f"filename\tacq_time\ndwi/x.nii.gz\t{time}\n")
    kept = shareable(covariates(bids), Settings())[0]
    assert [kept[name].get("session_order") for name in NAMES[1:]] == expected
    assert "acq_time" not in kept[NAMES[1]]


def test_a_tables_further_columns_are_covariates_unless_they_are_images(bids, caplog):
    first, second, _ = sorted(bids.rglob("*.nii.gz"))
    rows = ["subject;dwi;Age at scan;weight;MAP mmHg;map_ndi;flair"]
    rows += [f"a;{first};35,5;70;90;{second};x.nii", f"b;{second};;81;95;;y.nii"]
    (bids / "table.csv").write_text("\n".join(rows))
    with caplog.at_level(logging.WARNING):
        one, other = read_cohort(bids / "table.csv")
    assert completed({"a": one.covariates, "b": other.covariates}) == {
        "a": {"Age at scan": "35.5", "weight": "70", "MAP mmHg": "90"},
        "b": {"Age at scan": "n/a", "weight": "81", "MAP mmHg": "95"},
    }
    assert (one.maps, other.maps) == ({"ndi": second}, {})
    assert "name it 'map_flair'" in caplog.text
    assert "No map ndi for sub-b." in caplog.text


def test_thousands_are_not_taken_for_decimals():
    assert completed({"a": {"x": "1,200"}, "b": {"x": "950"}})["a"] == {"x": "1,200"}


CELLS = st.sampled_from(["n/a", "-1.5", "=1+1", "@home", 'a "b"', "a\tb", "é", "01"])


@given(st.lists(st.tuples(CELLS, CELLS), min_size=4, max_size=4), st.sampled_from([None, "a"]))
def test_what_is_written_is_read_again_and_holds_no_formula(tmp_path_factory, cells, session):
    folder = tmp_path_factory.mktemp("written")
    labels = ("1", session), ("1", "b"), ("2", "a"), ("2", "b")
    scans = [Scan(subject=subject, session=own, image="x.nii") for subject, own in labels]
    given = {str(s): {"=x": x, "y": y} for s, (x, y) in zip(scans, cells, strict=True)}
    write_covariates(folder, given)
    assert of_atlas(folder, scans) == given
    for path in folder.rglob("*.tsv"):
        assert not any(cell.startswith(("=", "@")) for cell in path.read_text().split())
