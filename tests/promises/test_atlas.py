"""`dwiatlas.Atlas` on tables that users have edited, and on folders that are damaged."""

import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dwiatlas
from dwiatlas.atlas.qc import read_cells, typed_row, write_qc
from dwiatlas.atlas.warped import averaging_gains

ROOT = Path(__file__).parents[2]
SAMPLE = ROOT / "tests/formats/3/atlas"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "atlas")


def with_columns(folder, **columns):
    """Set some columns of the sample's qc.tsv, and open the atlas."""
    rows = read_cells(SAMPLE / "qc.tsv")
    for column, values in columns.items():
        rows = [row | {column: value} for row, value in zip(rows, values, strict=True)]
    write_qc(folder / "qc.tsv", rows, structural=False)
    return dwiatlas.Atlas(folder)


def test_it_needs_no_nipype():
    program = (
        "import sys, dwiatlas; scan = dwiatlas.Atlas(sys.argv[1]).scans[0]; "
        "assert scan.qc and scan.maps and scan.covariates and 'nipype' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program, SAMPLE], check=True)


def test_the_manuals_example_runs(folder, monkeypatch, capsys):
    page = (ROOT / "docs/outputs.md").read_text("utf-8")
    monkeypatch.chdir(folder.parent)
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], {})
    assert "sub-02_ses-a 61.0 0.9344" in capsys.readouterr().out


def test_a_scan_is_found_by_name_and_can_go_to_another_process():
    atlas = dwiatlas.Atlas(SAMPLE)
    scan = pickle.loads(pickle.dumps(atlas.scan("sub-01_ses-b")))
    assert (str(scan), scan.subject, scan.session) == ("sub-01_ses-b", "01", "b")
    assert scan.warped == atlas.scans[1].warped
    with pytest.raises(dwiatlas.InputError, match="no scan 'sub-01'; its first is 'sub-01_ses-a'"):
        atlas.scan("sub-01")


def test_a_table_that_was_edited_in_a_spreadsheet(folder):
    columns = {"subject": ["1", "1", "2"], "rating": ["2.5", "", "poor"], "snr": ["#N/A", "9", "9"]}
    atlas = with_columns(folder, **columns, flags=["motion,outlier", "n/a", "n/a"])
    assert [scan.qc["subject"] for scan in atlas.scans] == ["01", "01", "02"]
    assert [scan.qc["rating"] for scan in atlas.scans] == [2.5, None, "poor"]
    assert [scan.flags for scan in atlas.scans] == [["motion", "outlier"], [], []]
    qc = atlas.scans[0].qc
    assert (qc["snr"], type(qc["coverage"]), type(qc["sh_order"])) == (None, float, int)


def test_a_covariate_is_a_number_only_if_its_whole_column_is(folder):
    table = "participant_id\tsite\tdose\tcode\nsub-01\t1\t1e-2\t1_2\nsub-02\tB\tNA\t3_4\n"
    (folder / "participants.tsv").write_text(table)
    first, _, last = (scan.covariates for scan in dwiatlas.Atlas(folder).scans)
    assert first == {"site": "1", "dose": 0.01, "code": "1_2", "age": 30}
    assert last == {"site": "B", "dose": None, "code": "3_4", "age": 61}


def test_weights_and_gains_are_stored_in_full(folder):
    exact = {"weight": [1 / 3, 2 / 3, 0.0], "gain": [np.float32(1171.123), 1e-7 / 3, 1.0]}
    with_columns(folder, **exact, snr=[1 / 3] * 3)
    rows = list(map(typed_row, read_cells(folder / "qc.tsv")))
    assert {column: [row[column] for row in rows] for column in exact} == exact
    assert rows[0]["snr"] == 0.3333


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({}, [1, 1, 1]),
        ({"gain": [0.5, 1, 4]}, [2, 1, 0.25]),
        ({"gain": [0.5, 1, 4], "rescaled_by": [1, 1, 1]}, [1, 1, 1]),
        ({"rescaled_by": [2, 3, 4]}, [2, 3, 4]),
        # The median scan of these precomputed SH images is not among those that were averaged.
        ({"gain": [0.5, 4, 1], "shells": [None] * 3, "weight": [0.5, 0.5, 0]}, [2, 0.25]),
    ],
)
def test_the_factors_with_which_scans_were_averaged(folder, columns, expected):
    assert list(averaging_gains(with_columns(folder, **columns)).values()) == expected


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"weight": ["0,25", 1, 1]}, "the weight of sub-01_ses-a is '0,25', which is not a number"),
        ({"weight": [1, "n/a", 1]}, "sub-01_ses-b has no weight"),
        ({"scan": ["sub-01", "../x", "sub-02"]}, "line 3: '../x' is not a scan's name"),
        ({"scan": ["sub-01", "sub-02", "sub-01"]}, "line 4: sub-01 has a row above"),
    ],
)
def test_a_damaged_table_is_named_when_it_is_needed(folder, columns, message):
    atlas = with_columns(folder, **columns)
    with pytest.raises(dwiatlas.InputError, match=rf"qc\.tsv.*{message}"):
        sum(scan.weight for scan in atlas.scans)


@pytest.mark.parametrize("name", ["qc.tsv", "tpl-group/dwi/tpl-group_desc-brain_mask.nii.gz"])
def test_a_missing_file_is_named(folder, name):
    (folder / name).unlink()
    with pytest.raises(dwiatlas.InputError, match=f"{name}: this file of the atlas is missing"):
        dwiatlas.Atlas(folder)
