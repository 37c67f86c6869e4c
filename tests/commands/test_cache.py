import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from filelock import FileLock
from support import load, one

import dwiatlas
from dwiatlas.io.nifti import write_image
from dwiatlas.nodes import cached

QUICK = {"affine.rounds": 1, "template.rounds": 1, "affine.search": False}


class Study:
    """Two scans, at a path that Nipype's own globbing trips on."""

    def __init__(self, source, folder):
        self.root = folder / "my étude [1]"
        for subject in ("sub-01", "sub-02"):
            shutil.copytree(source / subject, self.root / "bids" / subject)
        self.out, self.work = self.root / "out", self.root / "out.work"

    def build(self, settings=None, **options):
        """The steps that ran, as (folder above, name)."""
        before = self._stamps()
        dwiatlas.build(self.root / "bids", self.out, settings=QUICK | (settings or {}), **options)
        return {
            (p.parts[-3], p.parts[-2]) for p, at in self._stamps().items() if before.get(p) != at
        }

    def files(self):
        return {p.relative_to(self.out): p.read_bytes() for p in self.out.rglob("*") if p.is_file()}

    def _stamps(self):
        return {path: path.stat().st_mtime_ns for path in self.work.rglob("result_*.pklz")}


@pytest.fixture
def study(cohort, tmp_path):
    return Study(cohort[0], tmp_path)


def names(steps):
    return {name for _, name in steps}


def test_a_second_run_recomputes_nothing_and_mends_what_is_gone(study):
    assert len(study.build(nprocs=2)) > 20
    first = study.files()
    one(study.out, "sub-02_desc-brain_mask.nii.gz").unlink()
    (study.root / "bids/sub-01/dwi/sub-01_dwi.nii.gz").touch()
    assert study.build(nprocs=1) == set()
    assert study.files() == first

    one(study.work / "atlas_wf/_scan_sub-01", "image.*.npz").unlink()
    one(study.work / "atlas_wf/_scan_sub-02", "features.*.npz").write_bytes(b"cut")
    assert study.build() == {("_scan_sub-01", "reconstruct"), ("_scan_sub-02", "features")}
    assert study.files() == first


def test_a_change_reruns_only_what_depends_on_it(study, cohort, monkeypatch):
    study.build()
    rerun = names(study.build({"demons.field_sigma": 1.2}))
    assert "register" in rerun
    assert not rerun & {"mask", "reconstruct", "features", "align"}

    assert names(study.build({"demons.field_sigma": 1.2}, name="lab")) == {
        "resample",
        "atlas",
        "report",
    }
    assert not [path for path in study.out.rglob("*") if "group" in path.name]

    shutil.copytree(cohort[0] / "sub-03/ses-a", study.root / "bids/sub-03/ses-a")
    assert {scan for scan, name in study.build() if name == "normalise"} == {"_scan_sub-03_ses-a"}

    monkeypatch.setattr(cached, "code_version", lambda: "another")
    assert "read" in names(study.build())


def test_new_content_of_the_same_size_and_time_is_seen(study):
    path = study.root / "bids/sub-01/dwi/sub-01_dwi.nii.gz"
    data, grid = load(path)
    path.unlink()
    path = write_image(path.with_suffix(""), data, grid)
    study.build()
    stamp = path.stat()
    write_image(path, 2 * data, grid)
    os.utime(path, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert {scan for scan, name in study.build() if name == "normalise"} == {"_scan_sub-01"}


def test_the_atlas_is_the_same_on_any_number_of_cores(study):
    study.build(nprocs=1)
    first = study.files()
    shutil.rmtree(study.work)
    study.build(nprocs=4)
    assert study.files() == first


def test_two_runs_cannot_share_a_work_folder(study):
    study.work.mkdir()
    with (
        FileLock(study.work / "lock"),
        pytest.raises(dwiatlas.InputError, match="another dwiatlas"),
    ):
        study.build()


def children(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for path in lists for child in path.read_text().split()]


@pytest.mark.skipif(sys.platform != "linux", reason="finds its workers through /proc")
def test_a_killed_worker_ends_the_run_and_the_same_command_resumes(study):
    command = [
        sys.executable,
        "-m",
        "dwiatlas",
        "build",
        study.root / "bids",
        study.out,
        "--preset",
        "fast",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        while not list(study.work.rglob("signal.*.npz")) and run.poll() is None:
            time.sleep(0.05)
        workers = [worker for server in children(run.pid) for worker in children(server)]
        os.kill(workers[0], signal.SIGKILL)
        message = run.communicate(timeout=120)[1]
    assert run.returncode == 1
    assert "a worker was killed" in message
    assert "Traceback" not in message
    assert not study.out.exists()
    subprocess.run(command, check=True, capture_output=True)
    assert (study.out / "report.html").exists()


def test_a_script_needs_no_main_guard(study):
    script = study.root / "script.py"
    script.write_text(
        f"import dwiatlas\nprint('top')\ndwiatlas.build('bids', 'out', settings={QUICK})"
    )
    done = subprocess.run(
        [sys.executable, script], cwd=study.root, capture_output=True, text=True, check=True
    )
    assert done.stdout == "top\n"
