"""Responses and streamlines as MRtrix3 may write them."""

import numpy as np
import pytest
from study import coarse, write_bids
from support import mrtrix, needs_mrtrix, signal_of

from dwiatlas.errors import InputError
from dwiatlas.io.responses import read_responses, response_files
from dwiatlas.io.tracks import read_tracks
from dwiatlas.stages.responses import matching_response
from dwiatlas.workflows import init_atlas_wf, read_cohort

RESPONSES = {"wm": [[800, 0, 0], [300, -150, 40]], "csf": [[2400], [10]]}
LINES = [np.array([[1.5, 2, -3], [4, 5.25, 6]]), np.array([[0.0, 1, 2], [3, 4, 5], [6, 7, 9]])]


def responses(folder, header="", **changed):
    for tissue, rows in (RESPONSES | changed).items():
        np.savetxt(folder / f"{tissue}.txt", rows, header=header, newline="\r\n")
    return [folder / f"{tissue}.txt" for tissue in RESPONSES]


@needs_mrtrix
def test_responsemeans_files_take_the_scans_shells(tmp_path):
    labelled = responses(tmp_path, "Shells: 0,2000")
    means = [path.with_stem(f"mean_{path.stem}") for path in labelled]
    for path, mean in zip(labelled, means, strict=True):
        mrtrix("responsemean", path, path, mean)
    assert "Shells" not in means[0].read_text()
    found = matching_response(response_files(means), signal_of(coarse(1)), None, required=True)
    (expected,) = read_responses(labelled)
    assert found.bvals == pytest.approx(expected.bvals) == (0, 2000)
    for tissue in RESPONSES:
        np.testing.assert_allclose(found.tissues[tissue], expected.tissues[tissue])


def test_responses_need_a_row_for_each_shell_and_for_b0(tmp_path):
    three = responses(tmp_path, wm=[[800, 0], [400, -90], [300, -150]], csf=[[2400], [90], [10]])
    with pytest.raises(InputError, match=r"its shells, b=0, 2000, are not those of .*wm\.txt"):
        matching_response(three, signal_of(coarse(1)), None, required=True)
    with pytest.raises(InputError, match=r"wm\.txt: it needs a row for b=0"):
        response_files(responses(tmp_path, wm=[[400, -90], [300, -150]]))


def test_responses_without_shells_do_not_serve_two_protocols(tmp_path):
    write_bids(tmp_path, {"sub-01": coarse(1), "sub-02": coarse(1)})
    bval = tmp_path / "sub-02/dwi/sub-02_dwi.bval"
    bval.write_text(bval.read_text().replace("2000", "1000"))
    with pytest.raises(InputError, match=r"wm\.txt: .*# Shells.*sub-01 and sub-02 differ"):
        init_atlas_wf(scans=read_cohort(tmp_path), responses=responses(tmp_path))


def write_tck(path, name, dtype):
    rows = [row for line in LINES for row in (*line, [np.nan] * 3)] + [[np.inf] * 3]
    header = f"mrtrix tracks\nstep_size: 0.5\ndatatype: {name}\ncount: 2\nfile: . 99\nEND\n"
    path.write_bytes(header.encode().ljust(99, b"\0") + np.array(rows, dtype).tobytes())
    return path


@needs_mrtrix
@pytest.mark.parametrize(
    ("name", "dtype"), [("Float64LE", "<f8"), ("Float64BE", ">f8"), ("Float32BE", ">f4")]
)
def test_a_tck_of_any_type_reads_as_in_mrtrix(tmp_path, name, dtype):
    mrtrix("tckedit", write_tck(tmp_path / "a.tck", name, dtype), tmp_path / "plain.tck")
    for tracks in (read_tracks(tmp_path / "a.tck"), read_tracks(tmp_path / "plain.tck")):
        assert [line.tolist() for line in tracks.streamlines] == [line.tolist() for line in LINES]
        assert tracks.header["step_size"] == "0.5"


@pytest.mark.parametrize("lost", [3, 24, 56])
def test_a_tck_of_float64_that_was_cut_short(tmp_path, lost):
    path = write_tck(tmp_path / "a.tck", "Float64LE", "<f8")
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(InputError, match=r"a\.tck: the file is damaged or cut short"):
        read_tracks(path)
