"""Scans' names, tables, atomic writes and locks."""

import threading
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dwiatlas.cohort.covariates import completed
from dwiatlas.cohort.scan import Scan
from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.errors import InputError
from dwiatlas.io.atomic import atomic_write
from dwiatlas.io.locks import locked
from dwiatlas.io.tables import read_table, write_table

NAMES = ["sub-1", "sub-10", "sub-1_acq-a+b_run-2", "sub-1_ses-a", "sub-1_ses-a_run-1"]


def test_ids_give_their_names_back_and_sort_as_those_do():
    assert [str(scan) for scan in sorted(map(ScanId.parse, reversed(NAMES)))] == NAMES


def test_a_scan_has_the_id_of_its_name():
    scan = Scan(subject="1", session="a", entities="run-1", image="x.nii", modality="T1w")
    assert (scan.id, scan.folder) == (ScanId.parse(NAMES[-1]), Path("sub-1/ses-a/anat"))


@pytest.mark.parametrize("name", ["02", "sub-", "sub-1_ses-", "sub-1/../x", "sub-é", "sub-1\n"])
def test_what_is_no_scans_name(name):
    with pytest.raises(InputError, match="is not a scan's name"):
        ScanId.parse(name)


def records(folder, text):
    (folder / "t.csv").write_bytes(text.encode())
    return list(read_table(folder / "t.csv", "id").records(any_case=["id"]).values())


@pytest.mark.parametrize(
    "text",
    [
        "id\tnote\n007\ta, b\n8\t\n",
        'ID , note\r\n007, "a, b" \r\n8',
        "sep=;\rid;note;\r007;a, b;\r;;\r8;;\r",
        'ID\n# id,id\n\nid,note\n007,"a, b"\n# a comment\nid,note\n8,\n',
    ],
    ids=["plain", "typed", "spreadsheet", "titles, comments and a repeated header"],
)
def test_a_table_as_it_is_saved(tmp_path, text):
    assert records(tmp_path, text) == [{"id": "007", "note": "a, b"}, {"id": "8", "note": ""}]


def test_a_table_may_have_one_column(tmp_path):
    assert records(tmp_path, "id\n1\n") == [{"id": "1"}]


def test_excels_missing_value_is_no_comment(tmp_path):
    assert records(tmp_path, "age,id\n#N/A,1\n") == [{"age": "#N/A", "id": "1"}]


@pytest.mark.parametrize("rest", ["", "\n2,b\n3,c\n", '\n2,"b"\n3,c\n'])
def test_a_stray_quote_swallows_no_rows(tmp_path, rest):
    with pytest.raises(InputError, match=r"t\.csv: line 2 opens a quotation"):
        records(tmp_path, f'id,note\n1,"a{rest}')


@given(st.text('ab1=+-@#",;\t\n é', min_size=1).map(str.strip))
def test_a_written_cell_is_read_again(tmp_path_factory, cell):
    path, row = tmp_path_factory.getbasetemp() / "written.tsv", {"id": "1", "note": cell}
    write_table(path, [row])
    assert list(read_table(path, "id").records().values()) == [row]


def test_rows_may_be_written_in_the_order_of_a_header(tmp_path):
    write_table(tmp_path / "t.tsv", iter([(1, 2 / 3, None)]), ["a", "a", "=b"])
    assert (tmp_path / "t.tsv").read_text() == "a\ta\t'=b\n1\t0.6667\tn/a\n"


def test_null_is_missing_among_numbers_and_a_genotype_among_words():
    found = completed({"a": {"age": "null", "gene": "null"}, "b": {"age": "3,5", "gene": "wt"}})
    assert found == {"a": {"age": "n/a", "gene": "null"}, "b": {"age": "3.5", "gene": "wt"}}


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")

    def write_half():
        with atomic_write(path) as draft:
            draft.write_text("ne")
            raise OSError("disk full")

    with pytest.raises(OSError, match="disk full"):
        write_half()
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


def test_a_lock_is_waited_for(tmp_path):
    folder, held, done = tmp_path / "out", threading.Event(), threading.Event()

    def hold():
        with locked(folder):
            held.set()
            done.wait(60)

    (holder := threading.Thread(target=hold)).start()
    assert held.wait(60)
    with pytest.raises(InputError, match="another dwiatlas run"), locked(folder, wait_seconds=0.1):
        pass
    threading.Timer(0.2, done.set).start()
    with locked(folder, wait_seconds=60):
        assert done.is_set()
    holder.join()
    assert not list(tmp_path.iterdir())
