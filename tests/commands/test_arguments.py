"""The forms of a command line, without running it."""

import os
from pathlib import Path

import pytest

import dwiatlas
from dwiatlas.api.work_folder import work_folder
from dwiatlas.cli.arguments import parse
from dwiatlas.engines.options import Engine
from dwiatlas.errors import InputError


@pytest.fixture(autouse=True)
def bids(tmp_path, monkeypatch):
    (tmp_path / "bids").mkdir()
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("level", ["group", "participant"])
@pytest.mark.parametrize("command", ["build ", ""])
@pytest.mark.parametrize(
    "line",
    [
        "bids out {} --nprocs 2 --participant_label 01 02",
        "bids out --nprocs 2 {} --participant-label 01 02",
        "bids out --participant-label 01 02 --nprocs 2 {}",
        "bids out --nprocs 2 --participant-label 01 02 {}",
        "--nprocs 2 bids out {} --participant-label 01 02",
        "bids --nprocs=2 out {} --participant-label 01 02",
    ],
)
def test_the_bids_app_forms(command, line, level):
    options = parse((command + line.format(level)).split())
    assert options.pop("level", "group") == level
    assert options == {
        "command": "build", "source": "bids", "out": "out", "nprocs": 2,
        "participant_label": ["01", "02"],
    }  # fmt: skip


def test_a_subject_or_a_template_may_be_named_group():
    Path("bids/sub-group").mkdir()
    options = parse(["build", "bids", "out", "--name", "group", "--exclude", "01", "group"])
    assert (options["name"], options["exclude"]) == ("group", ["01", "group"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bids out session", "'group' or 'participant', not 'session'"),
        ("biuld bids out", "invalid choice: 'biuld'"),
        ("build bids out --nprocs 2 run", "'group' or 'participant', not 'run'"),
        ("build bids out other", "'group' or 'participant', not 'other'"),
        # Newer Pythons take a word after the flags for the level.
        ("build bids out --nprocs 2 other", "unrecognized arguments: other|not 'other'"),
        ("build bids out group --nprocs 2 group", "unrecognized arguments: group"),
        ("build bids out participant group", "unrecognized arguments: group"),
        ("check bids --nprocs 2 group", "unrecognized arguments: group"),
    ],
)  # fmt: skip
def test_stray_words_are_refused(line, message):
    with pytest.raises(InputError, match=message):
        parse(line.split())


@pytest.mark.parametrize("line", ["build bids out", "check bids", "add atlas bids out"])
def test_the_choice_of_scans_reaches_each_command(line):
    Path("bids/sub-01/dwi").mkdir(parents=True)
    Path("bids/sub-01/dwi/sub-01_dwi.nii").touch()
    Path("atlas").symlink_to(Path(__file__).parents[1] / "formats/4/atlas")
    for flag, message in (("--select", "no series has a-b"), ("--exclude", "no subject or scan")):
        options = parse([*line.split(), flag, "a-b"])
        with pytest.raises(InputError, match=message):
            getattr(dwiatlas, options.pop("command"))(**options)


def test_a_container_that_can_write_only_into_out_has_a_work_folder(tmp_path, monkeypatch, caplog):
    """Root may write anywhere, so the parent's permissions are mocked."""
    (out := tmp_path / "out").mkdir()
    engine = Engine.chosen(None, None, None, 1, None)
    with work_folder(None, out, engine) as work:
        assert work == tmp_path / "out.work"
    monkeypatch.setattr(os, "access", lambda path, _mode: path != tmp_path)
    with work_folder("mine", out, engine) as work:
        assert work == tmp_path / "mine"
    with work_folder(None, out, engine, must_last=True) as work:
        assert work == tmp_path / "out.work"
    with work_folder(None, out, engine) as work:
        (work / "result").touch()
    assert not work.exists()
    assert "--work-dir" in caplog.text
