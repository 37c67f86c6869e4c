import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from study import (
    children,
    coarse,
    contents,
    in_anatomy,
    mean_distance,
    qc_of,
    wait_until,
    write_bids,
)
from support import one

import dwiatlas
from dwiatlas.io.images import write_image
from dwiatlas.sphere.qspace import GradientTable

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and namespaces")
ENGINES = pytest.mark.parametrize("engine", ["nipype", "pydra"])


def runs(*command):
    return shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@ENGINES
def test_a_run_killed_again_and_again_gives_the_same_atlas(study, reference, engine):
    steps = study.work / "atlas_wf"
    for victim, step in (
        ("worker", "prepare_wf/*/mask"),
        ("run", "template_wf/affine_1_wf/*/update_warp"),
        ("notice", "outputs_wf/*/resample"),
    ):
        with study.start("--engine", engine) as run:
            wait_until(lambda step=step: list(steps.glob(step)))
            workers = [worker for server in children(run.pid) for worker in children(server)]
            if victim == "worker":
                os.kill(workers[0], signal.SIGKILL)
            else:
                run.send_signal(signal.SIGKILL if victim == "run" else signal.SIGTERM)
            message = run.communicate(timeout=120)[1]
        expected = {"worker": "a worker was killed", "run": "", "notice": "interrupted"}[victim]
        assert expected in message
        assert "Traceback" not in message
        assert run.returncode in (1, -signal.SIGKILL)
        assert not study.out.exists()
        wait_until(lambda workers=workers: not any(map(is_alive, workers)), 10)
    study.build(engine=engine)
    assert study.files() == reference


@pytest.mark.skipif(not runs("unshare", "-rm", "true"), reason="cannot mount a small disk")
@pytest.mark.parametrize("which", ["work", "out"])
def test_a_full_disk_is_named(study, reference, which):
    folder = getattr(study, which)
    folder.mkdir()
    script = f"mount -t tmpfs -o size=600k none {shlex.quote(str(folder))} && "
    script += shlex.join(map(str, study.command()))
    done = subprocess.run(["unshare", "-rm", "sh", "-c", script], capture_output=True, text=True)
    assert done.returncode == 1
    assert f"{folder}: the disk is full" in done.stderr
    assert "Traceback" not in done.stderr


def test_an_unwritable_folder_is_named(study):
    # Root may write anywhere, until it gives up that right.
    humbled = ["setpriv", "--bounding-set=-dac_override"] * (os.geteuid() == 0)
    study.work.mkdir(mode=0o555)
    done = subprocess.run(humbled + study.command(), capture_output=True, text=True)
    assert done.returncode == 2
    assert f"{study.work}: cannot be written to" in done.stderr


def test_a_second_run_is_refused_and_the_first_is_unharmed(study, reference, tmp_path):
    inputs = contents(study.bids)
    with study.start() as run:
        wait_until((study.work / "atlas_wf").exists)
        run.send_signal(signal.SIGSTOP)
        try:
            for options in ({}, {"work_dir": tmp_path / "another"}):
                with pytest.raises(dwiatlas.InputError, match="another dwiatlas run is using"):
                    study.build(**options)
        finally:
            run.send_signal(signal.SIGCONT)
        run.communicate(timeout=120)
    assert study.files() == reference
    assert contents(study.bids) == inputs
    assert sorted(path.name for path in study.root.iterdir()) == ["bids", "out", "out.work"]


@ENGINES
def test_failed_scans_are_named_and_can_be_left_out(study, reference, engine, caplog):
    write_bids(study.bids, {"sub-00": coarse(2), "sub-03": coarse(3)})
    blank, cut = (one(study.bids, f"sub-0{n}_dwi.nii.gz") for n in (0, 3))
    write_image(blank, 0 * coarse(2).dwi, coarse(2).grid)
    with pytest.raises(dwiatlas.InputError, match=r"sub-00_dwi.nii.gz: the image is blank"):
        study.build(engine=engine, nprocs=1)
    assert len(list(study.work.rglob("signal.*"))) == 3

    cut.write_bytes(cut.read_bytes()[:-100])
    study.build(engine=engine, skip_failed=True)
    images = {name: data for name, data in reference.items() if name.suffix == ".gz"}
    assert images.items() <= study.files().items()
    assert list(qc_of(study.out)) == ["sub-01", "sub-02"]
    assert list(json.loads(one(study.out, "prov*").read_text())["LeftOut"]) == ["sub-00", "sub-03"]
    for text in (caplog.text, (study.out / "report.html").read_text()):
        assert all(cause in text for cause in ("sub-00 was left out", "blank", "cut short"))


def test_if_every_scan_fails_none_is_skipped(study):
    for path in study.bids.rglob("*.nii.gz"):
        write_image(path, 0 * coarse(1).dwi, coarse(1).grid)
    with pytest.raises(dwiatlas.InputError, match=r"(?s)every scan failed.*sub-01.*sub-02"):
        study.build(skip_failed=True)


def test_the_second_affine_round_keeps_the_pose_that_the_search_found(study):
    scans = {"sub-03": coarse(2), "sub-04": coarse(4, turn=(150, 0, 0))}
    write_bids(study.bids, scans)
    study.build({"affine.search": True, "affine.rounds": 2, "template.rounds": 0})
    assert {row["retried"] for row in qc_of(study.out).values()} == {"0"}
    assert mean_distance(*(in_anatomy(study.out, *scan) for scan in scans.items())) < 7


def test_a_bad_alignment_is_retried_and_a_bad_scan_flagged(study):
    swapped = GradientTable(coarse(3).table.directions[:, [1, 0, 2]], coarse(3).table.bvals)
    scans = {"sub-03": coarse(2), "sub-04": coarse(2, -1.0), "sub-05": coarse(4, turn=(150, 0, 0))}
    write_bids(study.bids, scans | {"sub-06": replace(coarse(3), table=swapped)})
    study.build({"affine.start": "centred"}, keep_flagged=True)
    qc = qc_of(study.out)
    assert {"sub-05"} <= {name for name in qc if qc[name]["retried"] == "1"} <= {"sub-05", "sub-06"}
    assert [name for name in qc if qc[name]["outlier"] == "1"] == ["sub-06"]
    assert "It agrees poorly" in (study.out / "report.html").read_text()
    assert mean_distance(*(in_anatomy(study.out, n, scans[n]) for n in ("sub-03", "sub-05"))) < 7
