"""Trivial jobs on a real SLURM. Wrappers of its commands add the faults it cannot produce."""

import os
import subprocess
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import networkx
import pytest
import slurm_cluster
from slurm_cluster import AS_ANOTHER_CLUSTER, FAILED, POLICY, TIMED_OUT, ask, shown
from study import wait_until

from dwiatlas import DwiatlasError, InputError
from dwiatlas.engines import shared_disk
from dwiatlas.engines.cluster import SlurmGraphPlugin
from dwiatlas.engines.local import Watcher
from dwiatlas.engines.options import Engine
from dwiatlas.engines.resources import Request
from dwiatlas.engines.slurm import Slurm

pytestmark = pytest.mark.skipif(not slurm_cluster.AVAILABLE, reason="needs SLURM, munge and root")
REQUEST = Request(cores=1, megabytes=100, minutes=11)


@pytest.fixture(scope="module", autouse=True)
def cluster():
    with pytest.MonkeyPatch.context() as monkeypatch, slurm_cluster.running(monkeypatch):
        yield


@pytest.fixture
def intercept(tmp_path, monkeypatch):
    return partial(slurm_cluster.intercept, tmp_path / "bin", monkeypatch)


@pytest.fixture
def new_slurm(tmp_path):
    return lambda **arguments: Slurm(tmp_path / "a b's|", engine_with(**arguments))


def engine_with(**arguments):
    return Engine.chosen(None, "SLURM", {"poll_seconds": 0.02} | arguments, None, None)


def state_of(job):
    return shown("-j", job.partition(";")[0])[0]


def made_in(folder):
    return [line.split()[0] for line in shown(fields="%T %Z") if str(folder) + "/" in line]


def run_one(slurm, call=int):
    with slurm.session():
        job = slurm.submit("job", call, REQUEST)
        return job, wait_until(lambda: slurm.poll(job), 20)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--hold", r"could not start for 0.2 s \(patience_seconds\): JobHeldUser"),
        ("-c 3", "could not start .*: PartitionConfig"),
    ],
)
def test_a_job_that_cannot_start_ends_the_run(new_slurm, tmp_path, flags, cause):
    with pytest.raises(DwiatlasError, match=cause):
        run_one(new_slurm(sbatch_args=flags, patience_seconds=0.2))
    assert made_in(tmp_path) == ["CANCELLED"]


def showing(reason):
    """A wrapper of squeue that shows a held job with a reason which needs accounting."""
    return f'$real "$@" | sed "s/JobHeldUser/{reason}/"; exit'


@pytest.mark.parametrize(
    ("reason", "cause"),
    [
        ("QOSMaxWallDurationPerJobLimit", "can never start: QOSMaxWall.* less time"),
        ("BadConstraints", "can never start: BadConstraints"),
        ("InvalidAccount", "could not start .*: InvalidAccount"),
    ],
)
def test_a_job_that_accounting_bars_ends_the_run(new_slurm, intercept, tmp_path, reason, cause):
    intercept(squeue=showing(reason))
    with pytest.raises(DwiatlasError, match=cause):
        run_one(new_slurm(sbatch_args="--hold", patience_seconds=0.2))
    assert made_in(tmp_path) == ["CANCELLED"]


@pytest.mark.parametrize("reason", ["QOSMaxCpuPerUserLimit", "QOSUsageThreshold"])
def test_a_quota_is_awaited_with_a_warning(new_slurm, intercept, caplog, reason):
    intercept(squeue=showing(reason))
    slurm = new_slurm(sbatch_args="--hold", patience_seconds=0.1)
    with slurm.session():
        job = slurm.submit("job", int, REQUEST)
        wait_until(lambda: slurm.poll(job) or caplog.text.count(f"is waiting: {reason}") > 2, 20)
        assert state_of(job) == "PENDING"


def test_a_held_job_is_named_once_and_runs_when_released(new_slurm, caplog):
    slurm = new_slurm(sbatch_args="--hold")
    with slurm.session():
        job = slurm.submit("job", int, REQUEST)
        assert slurm.poll(job) is None
        time.sleep(0.03)
        assert slurm.poll(job) is None
        ask("scontrol", "release", job)
        assert wait_until(lambda: slurm.poll(job)) == "COMPLETED"
    assert caplog.text.count(f"SLURM job {job}, job, cannot start: JobHeldUser") == 1


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        ("-p closed", "job, is waiting: PartitionDown"),
        ("-p brief,closed", "job, is waiting: Partition"),
        ("--begin=now+1day", "No job has run for"),
    ],
)
def test_a_job_that_may_yet_start_is_awaited_with_a_warning(new_slurm, caplog, flags, warning):
    slurm = new_slurm(sbatch_args=flags, patience_seconds=0.1)
    with slurm.session():
        job = slurm.submit("job", int, REQUEST)
        wait_until(lambda: slurm.poll(job) or caplog.text.count(warning) > 2, 20)
        assert state_of(job) == "PENDING"


def test_an_earlier_runs_job_that_can_never_start_is_not_awaited(new_slurm, tmp_path):
    (tmp_path / "a b's|").mkdir()
    job = new_slurm(sbatch_args="-p brief").submit("job", int, REQUEST)
    (tmp_path / "a b's|/submitted").write_text("")  # It was killed before it noted the job.
    with new_slurm().session():
        assert state_of(job) == "CANCELLED"


def test_the_users_filters_neither_hide_a_job_nor_spare_it(new_slurm, monkeypatch):
    for name in ("SQUEUE_PARTITION", "SQUEUE_NAMES", "SCANCEL_PARTITION", "SCANCEL_NAME"):
        monkeypatch.setenv(name, "brief")
    monkeypatch.setattr(shared_disk, "SHARED_DISK_SECONDS", 0)
    slurm = new_slurm(sbatch_args="--hold")
    with slurm.session():
        job = slurm.submit("job", int, REQUEST)
        for _ in range(3):
            assert slurm.poll(job) is None
            time.sleep(0.03)
    assert state_of(job) == "CANCELLED"


def test_a_job_on_another_cluster_is_watched_and_cancelled_there(new_slurm, intercept, monkeypatch):
    intercept(**AS_ANOTHER_CLUSTER)
    slurm = new_slurm(sbatch_args="--clusters=other --hold")
    with slurm.session():
        first, second = (slurm.submit(name, int, REQUEST) for name in "ab")
        assert slurm.poll(first) is None
        ask("/usr/bin/scancel", first.partition(";")[0])
        assert wait_until(lambda: slurm.poll(first)) == "CANCELLED"
        assert " on other, a, ended as CANCELLED" in str(slurm.failure(first))
    assert state_of(second) == "CANCELLED"


def test_an_earlier_runs_job_on_another_cluster_is_awaited(new_slurm, intercept, tmp_path, caplog):
    release = "[ $n = 2 ] && scontrol release name=dwiatlas-earlier"
    intercept(**AS_ANOTHER_CLUSTER | {"squeue": release + AS_ANOTHER_CLUSTER["squeue"]})
    (tmp_path / "a b's|").mkdir()
    job = new_slurm(sbatch_args="--clusters=other --hold").submit("earlier", int, REQUEST)
    with new_slurm().session():
        assert state_of(job) == "COMPLETED"
    assert f"to end them: scancel --clusters=other {job.partition(';')[0]}" in caplog.text


def test_an_earlier_runs_cluster_that_is_gone_is_named(new_slurm, tmp_path):
    (tmp_path / "a b's|").mkdir()
    (tmp_path / "a b's|/submitted").write_text("7;retired\n")
    with pytest.raises(DwiatlasError, match=r"squeue failed: .* delete .*submitted"):
        run_one(new_slurm(patience_seconds=0.01))


@pytest.mark.parametrize("record", [b"\xff\xfe\0 --what;ever\n", b"7;cut-sho"])
def test_a_damaged_list_of_earlier_jobs_is_skipped(new_slurm, tmp_path, record):
    (tmp_path / "a b's|").mkdir()
    job = new_slurm(sbatch_args="-p brief").submit("job", int, REQUEST)
    (tmp_path / "a b's|/submitted").write_bytes(record)
    assert run_one(new_slurm(patience_seconds=5))[1] == "COMPLETED"
    assert state_of(job) == "CANCELLED", "the earlier job is still found by its script"


def test_the_cluster_of_a_run_that_ended_is_not_asked_again(new_slurm, intercept, monkeypatch):
    path = os.environ["PATH"]
    intercept(**AS_ANOTHER_CLUSTER)
    assert run_one(new_slurm(sbatch_args="--clusters=other"))[1] == "COMPLETED"
    monkeypatch.setenv("PATH", path)  # Now no cluster has that name.
    assert run_one(new_slurm(patience_seconds=5))[1] == "COMPLETED"


def test_a_cluster_that_cannot_be_reached_is_awaited_only_if_it_took_a_job(new_slurm, intercept):
    down = "echo \"'other' can't be reached now, or it is an invalid entry\" >&2; exit 1"
    intercept(sbatch=f"if [ $n = 1 -o $n = 3 ]; then {down}; fi")
    slurm = new_slurm(sbatch_args="--hold")
    with pytest.raises(DwiatlasError, match="can't be reached"):
        run_one(slurm)
    with slurm.session():
        jobs = [slurm.submit(name, int, REQUEST) for name in "ab"]
        assert list(map(state_of, jobs)) == ["PENDING"] * 2


def test_a_job_that_squeue_does_not_show_is_done_only_if_it_says_so(
    new_slurm, intercept, monkeypatch, tmp_path
):
    intercept(squeue="exit 0")
    assert run_one(new_slurm(), (tmp_path / "result").touch)[1] == "COMPLETED"
    assert (tmp_path / "result").exists()

    monkeypatch.setattr(shared_disk, "SHARED_DISK_SECONDS", 0.1)
    slurm = new_slurm(sbatch_args="--hold")
    job, _ = run_one(slurm)
    assert "is not shown by squeue, and has left no result" in str(slurm.failure(job))
    assert state_of(job) == "CANCELLED"


@pytest.mark.parametrize(
    "fault",
    [
        f"echo 'sbatch: error: QOSMaxSubmitJobPerUserLimit' >&2; {POLICY}",
        f"echo 'sbatch: error: AssocMaxSubmitJobLimit' >&2; {POLICY}",
        POLICY,
        TIMED_OUT,
        FAILED.format("Slurm backup controller in standby mode"),
        f'$real "$@" > /dev/null; {TIMED_OUT}',
        '$real "$@" > /dev/null; ' + FAILED.format("Zero Bytes were transmitted or received"),
        '$real "$@" > /dev/null; exit 0',
    ],
    ids=["qos", "account", "unnamed", "lost", "standby", "taken", "cut off", "silent"],
)
def test_after_a_temporary_fault_the_job_is_submitted_once(new_slurm, intercept, tmp_path, fault):
    intercept(
        sbatch=f"if [ $n = 1 ]; then {fault}; fi",
        squeue="if [ $n = 1 ]; then echo 'error: Unexpected message received' >&2; exit 1; fi",
    )
    slurm = new_slurm(sbatch_args="--hold")
    with slurm.session():
        job = slurm.submit("job", int, REQUEST)
        assert (slurm.poll(job), state_of(job)) == (None, "PENDING")
        assert made_in(tmp_path) == ["PENDING"]


def test_a_submission_that_arrives_after_its_repeat_does_no_work(new_slurm, intercept, tmp_path):
    intercept(
        sbatch=f'if [ $n = 1 ]; then cp "${{@: -1}}" "$0.sh"; echo "${{@: -1}}" > "$0.first"\n'
        f"{TIMED_OUT}; fi"
    )
    slurm = new_slurm(sbatch_args="--hold")
    with slurm.session():
        job = slurm.submit("job", (tmp_path / "result").touch, REQUEST)
        script = (tmp_path / "bin/sbatch.sh").rename(
            (tmp_path / "bin/sbatch.first").read_text()[:-1]
        )
        assert subprocess.run(["sh", script], capture_output=True).returncode
        late = ask("sbatch", "--parsable", "--hold", script).strip()
        wait_until(lambda: slurm.poll(job) or state_of(late) == "CANCELLED", 20)
        assert state_of(job) == "PENDING"
    assert not (tmp_path / "result").exists()


@pytest.mark.parametrize(
    ("limit", "patience"),
    [("QOSMaxWallDurationPerJobLimit", 3600), ("AssocGrpSubmitJobsLimit", 0.1)],
)
def test_a_limit_that_waiting_does_not_lift_ends_the_run(new_slurm, intercept, limit, patience):
    intercept(sbatch=f"echo 'sbatch: error: {limit}' >&2; {POLICY}")
    with pytest.raises(DwiatlasError, match=f"sbatch failed: .*{limit}"):
        run_one(new_slurm(patience_seconds=patience))


def test_a_submit_limit_is_awaited_as_long_as_the_user_has_jobs(new_slurm, intercept):
    intercept(sbatch=f"if [ $n -gt 1 -a $n -lt 6 ]; then {POLICY}; fi")
    slurm = new_slurm(sbatch_args="--begin=now+1day", patience_seconds=0.01)
    with slurm.session():
        jobs = [slurm.submit(name, int, REQUEST) for name in "ab"]
        assert list(map(state_of, jobs)) == ["PENDING"] * 2


def test_jobs_that_could_not_be_cancelled_are_named(new_slurm, intercept, caplog):
    intercept(scancel="echo 'scancel: error: Unable to contact slurm controller' >&2; exit 1")
    slurm = new_slurm(sbatch_args="--hold")
    with slurm.session():
        job = slurm.submit("job", int, REQUEST)
    ask("/usr/bin/scancel", job)
    assert f"to end the jobs: scancel {job}" in caplog.text


@pytest.mark.parametrize(
    ("template", "flags", "granted"),
    [
        ("#!/bin/sh", "", "11:00 100M 1 dwiatlas-job"),
        ("#!/bin/sh\n\n#SBATCH -t 7 --mem=1G\n#SBATCH -c2 -J mine # why", "", "7:00 1G 2 mine"),
        ("#SBATCH --mem-per-cpu=300M --time=7", "-t 9", "9:00 300M 1 dwiatlas-job"),
        ("#!/bin/sh", "--mem-per-cpu 300M", "11:00 300M 1 dwiatlas-job"),
    ],
)
def test_the_template_overrides_our_request_and_flags_override_it(
    new_slurm, template, flags, granted
):
    slurm = new_slurm(template=template, sbatch_args=f"--hold {flags}")
    with slurm.session():
        job = slurm.submit("job", int, REQUEST)
        assert shown("-j", job, fields="%l %m %c %j") == [granted]


def test_a_line_that_sbatch_would_ignore_is_named(new_slurm, caplog):
    new_slurm(template=f"module load {'python ' * 50}\n#SBATCH --time=7")
    assert "sbatch ignores the template's '#SBATCH --time=7'" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"sbatch_args": "--comment 'a"}, "sbatch_args: No closing quotation"),
        ({"template": "#SBATCH --array=1-4"}, "would run each job several times"),
        ({"template": "missing/header.sh"}, "there is no file missing/header.sh"),
    ],
)
def test_bad_arguments(new_slurm, arguments, cause):
    with pytest.raises(InputError, match=cause):
        run_one(new_slurm(**arguments))


@dataclass(eq=False)
class Folder:
    """A node that makes a folder, and fails if the parent folder does not exist yet."""

    path: Path
    n_procs, mem_gb, seconds = 1, 0.1, 1

    def __post_init__(self):
        self.name = self.fullname = self.path.name
        self.run = self.path.mkdir

    def is_cached(self):
        return self.path.is_dir(), True


def run_chain(tmp_path, watcher, paths, **arguments):
    graph, engine = networkx.DiGraph(), engine_with(max_jobs=2, **arguments)
    networkx.add_path(graph, [Folder(tmp_path / path) for path in paths])
    SlurmGraphPlugin(watcher, engine, Slurm(tmp_path / "slurm", engine)).run(graph, {})


def test_a_graph_keeps_to_max_jobs(tmp_path, intercept):
    intercept(sbatch='/usr/bin/squeue -h -t pending,running | wc -l >> "$0.ahead"')
    run_chain(tmp_path, watcher := Watcher(None, 3), ["a", "a/b", "a/b/c"])
    assert (watcher.done, (tmp_path / "a/b/c").is_dir()) == (3, True)
    assert max(map(int, (tmp_path / "bin/sbatch.ahead").read_text().split())) <= 1


def test_nothing_runs_after_a_failure_whatever_dependency_the_user_adds(tmp_path):
    watcher = Watcher(None, 3)
    with pytest.raises(DwiatlasError, match="a job failed"):
        run_chain(tmp_path, watcher, ["no/a", "b", "c"], sbatch_args="--dependency=singleton")
    assert [node.name for node in watcher.failed] == ["a"]
    assert "ended as FAILED (FileNotFoundError" in watcher.failed[0]._traceback[-1]
    assert not (tmp_path / "b").exists()
    assert not (tmp_path / "c").exists()
