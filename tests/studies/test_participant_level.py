"""The BIDS App's levels: `participant` does each scan's own work, and `group` reuses it."""

import re
import shutil
import signal
from contextlib import contextmanager

import pytest
from study import QUICK, coarse, contents, wait_until, write_bids

import dwiatlas
from dwiatlas.api import work_folder

OWN_WORK = {"prepare read", "prepare mask", "prepare normalise", "prepare response"}
HERE = {"nprocs": 1, "plugin": "Linear"}
IN_USE = "another dwiatlas run is using"


def logged(study, outcome):
    """The stages and scans that the log has with this outcome, since it was last emptied."""
    text = (study.work / "dwiatlas.log").read_text()
    return set(re.findall(rf"INFO ([\w ]+) (sub-\d+): {outcome}$", text, re.MULTILINE))


def group(study, **options):
    """Build the atlas, and return the stages and scans that were found in the cache."""
    (study.work / "dwiatlas.log").write_text("")
    study.build(level="group", **HERE, **options)
    return logged(study, "cached")


def of_scans(stages, *labels):
    return {(stage, f"sub-{label}") for stage in stages for label in labels}


@contextmanager
def paused(study, *words):
    """Stop a command once it has begun its first mask, and let it finish after the block."""
    with study.start(*words, "--plugin=Linear", "--nprocs=1") as run:
        wait_until(lambda: run.poll() is not None or list(study.work.glob("*/*/*/mask")))
        run.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            run.send_signal(signal.SIGCONT)
        message = run.communicate(timeout=120)[1]
    assert run.returncode == 0, message


def test_runs_for_different_subjects_share_a_work_folder_and_group_reuses_it(study, reference):
    with (
        study.start("participant", "--participant-label", "01") as first,
        study.start("--participant-label", "02", "--engine=pydra", "participant") as second,
    ):
        messages = [run.communicate(timeout=120)[1] for run in (first, second)]
    assert (first.returncode, second.returncode) == (0, 0), messages
    assert sorted(path.name for path in study.root.iterdir()) == ["bids", "out.work"]
    assert logged(study, r"[\d.]+ s") >= of_scans(OWN_WORK, "01", "02")

    assert group(study) >= of_scans(OWN_WORK, "01", "02")
    assert study.files() == reference


def test_with_frozen_responses_the_fit_is_reused_too(study, tmp_path):
    frozen = dwiatlas.build(study.bids, tmp_path / "first", settings=QUICK, **HERE)
    write_bids(study.bids, {"sub-02_ses-b": coarse(1, -0.9)})
    study.build(responses=frozen, **HERE)
    expected = study.files()
    study.forget()
    for label in ("01", "02"):
        study.build(level="participant", participant_label=label, responses=frozen, **HERE)
    assert study.files() == expected
    shutil.rmtree(study.out)

    reused = OWN_WORK | {"reconstruct reconstruct"}
    assert group(study, responses=frozen) >= of_scans(reused, "01", "02")
    assert "reconstruct sub-02_ses-b: cached" in (study.work / "dwiatlas.log").read_text()
    assert study.files() == expected


def test_a_participant_run_keeps_out_group_and_its_own_subject_but_no_other(study):
    with paused(study, "participant", "--participant-label=01"):
        for options in ({}, {"level": "participant", "participant_label": ["01", "02"]}):
            with pytest.raises(dwiatlas.InputError, match=f"sub-01: {IN_USE}"):
                study.build(**HERE, **options)
        ran = study.build(level="participant", participant_label="02", **HERE)
        assert ("sub-02", "prepare_mask") in ran
    assert not study.out.exists()


def test_a_group_run_keeps_out_participants(study, reference, monkeypatch):
    monkeypatch.setattr(work_folder, "_TURN_SECONDS", 0.1)
    with paused(study, "group"):
        before = contents(study.work).keys()
        with pytest.raises(dwiatlas.InputError, match=f"out.work: {IN_USE}"):
            study.build(level="participant", participant_label="02", **HERE)
        assert contents(study.work).keys() == before
    assert study.files() == reference


def test_another_level_is_refused(study):
    with pytest.raises(dwiatlas.InputError, match=r"'group' or 'participant' \(got 'session'\)"):
        study.build(level="session")
    assert not study.work.exists()
