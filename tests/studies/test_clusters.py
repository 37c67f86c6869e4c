"""What is submitted to stand-ins for SGE, PBS and LSF, and how a run fits its allocation."""

import os
import re
import shutil
import subprocess
from dataclasses import replace

import pytest
from study import Study, wait_until

import dwiatlas
from dwiatlas.engines.allocation import allotted_cores, allotted_gb
from dwiatlas.engines.options import Engine
from dwiatlas.engines.resources import Request, node_plugin_args
from dwiatlas.workflows import init_atlas_wf, read_cohort

RUN_AT_ONCE = 'printf "%s " "$@" >> "$0.calls"; for last; do :; done; sh "$last" >&2\n'
FINISHED_IN_SGE = (
    '<job_info><job_list state="zombie"><JB_job_number>7</JB_job_number></job_list></job_info>'
)
SCHEDULERS = {
    "SGE": (
        {"qsub": "echo 'Your job 7 (x) has been submitted'", "qstat": f"echo '{FINISHED_IN_SGE}'"},
        r"-pe smp 2 -l h_rt=0:11:00,mem_free=\d{3}M -q lab ",
    ),
    "PBS": (
        {"qsub": "echo 7.server", "qstat": "echo 'job_state = C'"},
        r"-l nodes=1:ppn=2,mem=\d{3}mb,walltime=0:11:00 -q lab ",
    ),
    "LSF": (
        {"bsub": "echo 'Job <7> is submitted'", "bjobs": "echo DONE"},
        r"-n 2 -W 0:11 -R span\[hosts=1\] rusage\[mem=\d{3}MB\] -q lab ",
    ),
}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """A shared study: the first scheduler builds it, and the others redo only the report."""
    return Study(tmp_path_factory.mktemp("schedulers"), "plain")


@pytest.mark.parametrize("plugin", SCHEDULERS)
def test_the_submitted_scripts_ask_for_what_they_need_and_run(
    tmp_path, monkeypatch, plain, reference, plugin
):
    (programs, request), study = SCHEDULERS[plugin], plain
    for folder in (study.out, study.work / "atlas_wf/outputs_wf/report"):
        shutil.rmtree(folder, ignore_errors=True)
    submit = next(iter(programs))
    for name, answer in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{RUN_AT_ONCE * (name == submit)}{answer}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    study.build(
        plugin=plugin, nprocs=2, plugin_args={f"{submit}_args": "-q lab", "poll_seconds": 0.1}
    )
    assert re.match(request, (tmp_path / f"{submit}.calls").read_text())
    assert study.files() == reference


def flags_for(plugin, **arguments):
    engine = Engine.chosen(None, plugin, arguments, 4, None)
    return next(iter(node_plugin_args(Request(4, 8000, 90), engine).values())).strip()


@pytest.mark.parametrize(
    ("theirs", "resources"),
    [
        ("", "-R 'span[hosts=1] rusage[mem=8000MB]'"),
        ("-R 'select[mem>9]'", "-R 'span[hosts=1] rusage[mem=8000MB]' -R 'select[mem>9]'"),
        ("-R 'rusage[tmp=5:mem=9]'", "-R 'span[hosts=1]' -R 'rusage[tmp=5:mem=9]'"),
        ("-R 'span[ptile=4] rusage[mem=9]'", "-R 'span[ptile=4] rusage[mem=9]'"),
    ],
)
def test_lsf_is_asked_once_for_the_whole_memory(theirs, resources):
    assert flags_for("LSF", bsub_args=theirs) == f"-n 4 -W 1:30 {resources}"


@pytest.mark.parametrize(
    ("theirs", "expected"),
    [
        ("-v myselect=1", "-l nodes=1:ppn=4,mem=8000mb,TIME -v myselect=1"),
        ("-l select=1:ncpus=2:mem=3gb", "-l TIME -l select=1:ncpus=2:mem=3gb"),
        ("-lselect=1:vmem=9gb -q a", "-l TIME -lselect=1:vmem=9gb:ncpus=4:mem=8000mb -q a"),
        ("-l 'place=free,select=mem=1gb+2'", "-l TIME -l 'place=free,select=mem=1gb:ncpus=4+2'"),
        ("-l place=excl", "-l select=1:ncpus=4:mem=8000mb -l TIME -l place=excl"),
    ],
)
def test_openpbs_gets_no_nodes_or_job_wide_memory_beside_select_or_place(theirs, expected):
    """Its server refuses both, in `req_quejob`."""
    assert flags_for("PBS", qsub_args=theirs) == expected.replace("TIME", "walltime=1:30:00")


def test_nor_beside_a_select_in_the_template(tmp_path):
    (file := tmp_path / "head.sh").write_text(text := "#!/bin/sh\n#PBS -l select=1:arch=linux\n")
    expected = "-l select=1:arch=linux:ncpus=4:mem=8000mb -l walltime=1:30:00"
    assert flags_for("PBS", template=text) == flags_for("PBS", template=str(file)) == expected


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"plugin": "PBS"}, "cannot quote this path"),
        ({"plugin": "Slum"}, "choose from .*SLURM"),
        ({"engine": "pydra", "plugin": "LSF"}, "choose from MultiProc, SLURM"),
        ({"engine": "dask"}, "'nipype' or 'pydra'"),
        ({"plugin": "SLURM", "plugin_args": {"sbatch_arg": ""}}, "did you mean sbatch_args"),
        ({"plugin": "SLURM", "plugin_args": {"max_jobs": 0}}, "max_jobs must be a number from 1"),
    ],
)
def test_bad_choices(study, options, cause):
    with pytest.raises(dwiatlas.InputError, match=cause):
        study.build(**options)


def test_a_round_of_many_scans_is_few_jobs_that_keep_their_scans(study):
    scans = [
        replace(scan, subject=str(n)) for scan in read_cohort(study.bids)[:1] for n in range(300)
    ]

    def scans_by_job(scans):
        graph = init_atlas_wf(scans=scans, max_jobs=5, job_seconds=1)._graph
        return {job.name: set(job.branches[0].names) for job in graph if "_prepare_" in job.name}

    batches = scans_by_job(scans)
    assert len(batches) == 5
    assert sorted(name for batch in batches.values() for name in batch) == sorted(map(str, scans))
    assert all(names <= batches[job] for job, names in scans_by_job(scans[:0:-1]).items())


def test_the_defaults_follow_the_allocation(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1024")
    assert (allotted_cores(), allotted_gb()) == (1, 0.9)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "100000")
    assert allotted_cores() <= os.cpu_count()


def test_with_no_writable_cache_kernels_are_kept_in_the_work_folder(study, tmp_path):
    environment = os.environ | dict.fromkeys(
        ["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], "/dev/null"
    )
    with subprocess.Popen(study.command("--nprocs=1"), env=environment) as run:
        try:
            wait_until(lambda: list(study.work.glob("kernels/**/*.nbc")))
        finally:
            run.terminate()
    assert list(study.work.glob("kernels/**/*.nbi"))
