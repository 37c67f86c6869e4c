"""How a run fits the limits of its machine."""

import os
import resource
import subprocess
import sys

import pytest

import dwiatlas
from dwiatlas.engines import allocation
from dwiatlas.engines.allocation import allotted_cores, allotted_gb
from dwiatlas.engines.options import Engine
from dwiatlas.workflows import init_atlas_wf, read_cohort

PAGES_A_GB = 2**30 // os.sysconf("SC_PAGE_SIZE")
PERIOD = {"cpu/cpu.cfs_period_us": 100000, "cpu/job/cpu.cfs_period_us": 100000}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Writes the files of /proc/self and /sys/fs/cgroup, for a machine of 64 cores."""
    monkeypatch.setattr(allocation, "available_cores", lambda: 64)
    monkeypatch.setattr(allocation, "_CGROUPS", tmp_path)
    monkeypatch.setattr(allocation, "_PROCESS", tmp_path)

    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return write


@pytest.mark.parametrize(
    ("group", "files", "cores"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("3:cpu:/job", {"cpu/job/cpu.cfs_quota_us": 400000, "cpu/cpu.cfs_quota_us": -1}, 4),
        ("3:cpuacct,cpu:/docker/unmounted", {"cpu/cpu.cfs_quota_us": 50000}, 1),
        ("3:cpu,cpuacct:/job", {"cpu/job/cpu.cfs_quota_us": -1}, 64),
    ],
)
def test_the_cores_follow_a_control_groups_quota(machine, group, files, cores):
    machine({"cgroup": group} | files | PERIOD)
    assert allotted_cores() == cores


@pytest.mark.parametrize(
    ("variable", "value", "site"),
    [
        ("SGE_HGR_m_mem_free", "1.000G", ""),
        ("LSB_EFFECTIVE_RSRCREQ", "select[mem>5] rusage[mem=1024.00] span[hosts=1]", "LSF_TOP=/"),
        ("LSB_EFFECTIVE_RSRCREQ", "rusage[tmp=9.00:mem=1.00]", 'LSF_UNIT_FOR_LIMITS="GB"'),
        ("LSB_EFFECTIVE_RSRCREQ", "rusage[mem=16.00/task]", "#LSF_UNIT_FOR_LIMITS=GB"),
    ],
)
def test_the_memory_follows_sge_and_lsf(machine, monkeypatch, tmp_path, variable, value, site):
    machine({"lsf.conf": site})
    monkeypatch.setenv("LSF_ENVDIR", str(tmp_path))
    monkeypatch.setenv(variable, value)
    assert allotted_gb() == 0.9


def test_a_reservation_of_unknown_unit_is_not_guessed(machine, monkeypatch, tmp_path):
    unlimited = allotted_gb()
    monkeypatch.setenv("LSF_ENVDIR", str(tmp_path))
    monkeypatch.setenv("LSB_EFFECTIVE_RSRCREQ", "rusage[mem=16.00]")
    assert allotted_gb() == unlimited


def test_the_memory_follows_the_resident_limit_that_pbs_sets(machine):
    before = resource.getrlimit(resource.RLIMIT_RSS)
    resource.setrlimit(resource.RLIMIT_RSS, (2**30, before[1]))
    try:
        assert allotted_gb() == 0.9
    finally:
        resource.setrlimit(resource.RLIMIT_RSS, before)


def limit_address_space(monkeypatch, gb):
    real = resource.getrlimit
    limits = {resource.RLIMIT_AS: (int(gb * 2**30), resource.RLIM_INFINITY)}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: limits.get(kind) or real(kind))


def test_each_worker_has_the_address_space_to_itself(machine, monkeypatch):
    machine({"statm": f"{PAGES_A_GB} {PAGES_A_GB // 4} 0"})
    limit_address_space(monkeypatch, 1.25)
    assert [Engine.chosen(None, None, None, n, None).mem_gb for n in (1, 3)] == [0.25, 0.75]
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1024")
    assert allotted_gb() == 0.9


def test_a_build_that_cannot_fit_the_address_space_does_not_start(machine, monkeypatch, study):
    limit_address_space(monkeypatch, 0.2)
    with pytest.raises(dwiatlas.InputError, match=r"`ulimit -v` allows it 0\.2 GB"):
        study.build(nprocs=8)


def test_a_worker_that_may_not_fit_the_address_space_is_named(machine, monkeypatch, study, caplog):
    machine({"statm": f"{PAGES_A_GB} 0"})
    workflow = init_atlas_wf(scans=read_cohort(study.bids))
    for gb, warned in ((2, False), (1.3, True)):
        limit_address_space(monkeypatch, gb)
        Engine.chosen(None, None, None, 8, None).jobs_of(workflow)
        assert ("`ulimit -v` allows it" in caplog.text) == warned


@pytest.mark.parametrize("name", ["t" * 76, "é" * 38])
def test_workers_start_with_a_long_temporary_folder(tmp_path_factory, name):
    folder = tmp_path_factory.getbasetemp() / name
    folder.mkdir()
    script = (
        "from concurrent.futures import ProcessPoolExecutor\n"
        "from dwiatlas.engines.forking import start_early, worker_context\n"
        "start_early()\n"
        "print(ProcessPoolExecutor(1, worker_context()).submit(abs, -7).result())"
    )
    environment = os.environ | {"TMPDIR": str(folder)}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment) == b"7\n"
