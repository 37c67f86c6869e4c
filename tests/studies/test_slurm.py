"""Builds on a real SLURM. Most redo only the end of one shared build, since each job is slow."""

import os
import re
import shutil
import signal

import pytest
import slurm_cluster
from notebook_cell import interrupt_cell
from slurm_cluster import AS_ANOTHER_CLUSTER, POLICY, TIMED_OUT, ask, intercept, shown
from study import Study, wait_until

import dwiatlas
from dwiatlas.cli.main import main

pytestmark = pytest.mark.skipif(not slurm_cluster.AVAILABLE, reason="needs SLURM, munge and root")
POLLING = {"poll_seconds": 0.1}
JOB_A_SCAN = POLLING | {"job_seconds": 0}
WAYS = pytest.mark.parametrize(
    ("engine", "plugin"), [("nipype", "SLURM"), ("nipype", "SLURMGraph"), ("pydra", "SLURM")]
)


@pytest.fixture(scope="module", autouse=True)
def cluster():
    with pytest.MonkeyPatch.context() as monkeypatch, slurm_cluster.running(monkeypatch):
        monkeypatch.delenv("LOGNAME", raising=False)
        yield


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A study that was built on one core, and its files."""
    study = Study(tmp_path_factory.mktemp("slurm"))
    study.build(nprocs=1)
    return study, study.files()


@pytest.fixture
def nearly_built(built):
    """Each scan's score and the report are left to do."""
    study = built[0]
    outputs = study.work / "atlas_wf/outputs_wf"
    for folder in (study.out, outputs / "report", *outputs.glob("*/score")):
        shutil.rmtree(folder, ignore_errors=True)
    return study


def jobs_of(study, fields="%i"):
    ids = re.findall(r"^\d+", (study.work / "slurm/submitted").read_text(), re.MULTILINE)
    return shown("-j", ",".join(ids), fields=fields) if ids else []


@WAYS
def test_a_killed_job_is_named_and_the_same_command_gives_the_same_atlas(
    nearly_built, built, engine, plugin, tmp_path, monkeypatch, capsys
):
    study, flags = nearly_built, ["--engine", engine, "--plugin", plugin]
    arguments = JOB_A_SCAN | {"sbatch_args": "--comment 'my study'"}
    arguments["template"] = "scancel $SLURM_JOB_ID; sleep 600"
    flags += [f"--plugin-args={key}={value}" for key, value in arguments.items()]
    assert main(list(map(str, study.command(*flags)[3:]))) == 1
    message = capsys.readouterr().err
    assert "ended as CANCELLED" in message
    assert "Traceback" not in message
    first, second, *_ = sorted(jobs_of(study, "%j|%i|%c|%m|%l|%k"))
    for line in (first, second):
        _, job, cores, memory, limit, comment = line.split("|")
        assert f"SLURM job {job}" in message
        assert (cores, comment) == ("1", "my study")
        assert 300 < int(memory.removesuffix("M")) < 1000
        assert limit == "11:00"
    wait_until(lambda: not ask("squeue", "-h"), 30)

    # It resumes on another cluster, which refuses one submission and does not answer the next.
    faults = f'case $n in 1) {POLICY};; 2) $real "${{@/--clusters=*/--nice=0}}"; {TIMED_OUT};; esac'
    commands = AS_ANOTHER_CLUSTER | {"sbatch": faults + AS_ANOTHER_CLUSTER["sbatch"]}
    intercept(tmp_path / "bin", monkeypatch, **commands)
    monkeypatch.setenv("SQUEUE_PARTITION", "brief")
    before, arguments = len(shown()), JOB_A_SCAN | {"sbatch_args": "--clusters=other"}
    options = {"engine": engine, "plugin": plugin, "plugin_args": arguments}
    study.build(**options)
    assert len(shown()) - before == len(jobs_of(study)) > 2
    assert study.files() == built[1]
    study.build(**options)
    assert jobs_of(study) == []


@WAYS
def test_a_build_whose_jobs_can_never_start_ends_with_the_reason(study, engine, plugin):
    cause = r"^SLURM job \d+, \w+, can never start: PartitionTimeLimit; .* --time"
    with pytest.raises(dwiatlas.DwiatlasError, match=cause):
        study.build(engine=engine, plugin=plugin, plugin_args=POLLING | {"sbatch_args": "-p brief"})
    assert jobs_of(study, "%T") == ["CANCELLED"]


def test_ctrl_c_in_a_notebook_cancels_pydras_jobs(study, capfd):
    def job_is_queued():
        return (study.work / "slurm/submitted").exists() and jobs_of(study)

    arguments = JOB_A_SCAN | {"sbatch_args": "--begin=now+1day"}
    interrupt_cell(
        lambda: study.build(engine="pydra", plugin="SLURM", plugin_args=arguments), job_is_queued
    )
    assert set(jobs_of(study, "%T")) == {"CANCELLED"}
    assert capfd.readouterr().err == ""


def test_the_jobs_of_a_killed_run_are_waited_for(study, built, caplog):
    with study.start("--plugin", "SLURMGraph", "--nprocs", "2") as run:
        wait_until(lambda: list(study.work.glob("slurm/*.log")))
        os.kill(run.pid, signal.SIGKILL)
    assert jobs_of(study, "%c") == ["2"], "a short study is one job"
    study.build(plugin="SLURMGraph", plugin_args=POLLING)
    assert "Waiting for 1 jobs of an earlier run" in caplog.text
    assert jobs_of(study) == []
    assert study.files() == built[1]


def test_a_refused_job_gives_slurms_reason(study):
    with pytest.raises(dwiatlas.DwiatlasError, match=r"sbatch failed: .*[Ii]nvalid partition"):
        study.build(plugin="SLURM", plugin_args={"sbatch_args": "-p none"})
