import codecs
import subprocess
import sys

import pytest

from dwiatlas.cohort.table import read_cohort_table
from dwiatlas.io.text import read_numbers, read_text

SAVED_AS = {
    "UTF-8": lambda text: text.encode("utf-8"),
    "UTF-8 with BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16 LE": lambda text: codecs.BOM_UTF16_LE + text.encode("utf-16-le"),
    "UTF-16 BE": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.encode("cp1252"),
}


@pytest.mark.parametrize("encoding", SAVED_AS)
@pytest.mark.parametrize(
    "text", ["0", "é", "Zoë", "5 €", "cœur\r\n", "subject,dwi\n01,øsÉuè.nii\n", "ü" + "0" * 30]
)
def test_the_text_is_what_was_saved(tmp_path, encoding, text):
    (tmp_path / "a.txt").write_bytes(SAVED_AS[encoding](text))
    assert read_text(tmp_path / "a.txt") == text


@pytest.mark.parametrize("encoding", SAVED_AS)
def test_a_table_finds_its_accented_paths(tmp_path, encoding):
    images = [tmp_path / "étude à Genève.nii", tmp_path / "Müller.nii"]
    for image in images:
        image.touch()
    text = f"subject;sh\r\n01;{images[0].name}\r\n02;{images[1].name}\r\n"
    (tmp_path / "t.csv").write_bytes(SAVED_AS[encoding](text))
    assert [scan.image for scan in read_cohort_table(tmp_path / "t.csv")] == images


@pytest.mark.parametrize("encoding", SAVED_AS)
def test_b_values_under_a_comment(tmp_path, encoding):
    (tmp_path / "a.bval").write_bytes(SAVED_AS[encoding]("# s/mm²\n0 1000\n"))
    assert read_numbers(tmp_path / "a.bval").tolist() == [[0, 1000]]


def test_a_byte_that_windows_1252_lacks_spoils_no_other(tmp_path):
    (tmp_path / "a.txt").write_bytes(b"caf\xe9.nii,\x81")
    assert read_text(tmp_path / "a.txt").startswith("café.nii,")


def test_an_empty_file_is_read_without_a_complaint(tmp_path):
    """In a process of its own, since pytest's log handler would hide the complaint."""
    (tmp_path / "a.txt").touch()
    program = "from dwiatlas.io.text import Path, read_text; print(repr(read_text(Path('a.txt'))))"
    run = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert (run.stdout.strip(), run.stderr) == (b"''", b"")
