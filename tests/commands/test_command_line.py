import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import load, one

import dwiatlas
from dwiatlas.api import fit, running
from dwiatlas.cli.main import main
from dwiatlas.configs.loading import load_settings
from dwiatlas.io.images import write_image
from dwiatlas.nodes.missing import is_machine_fault


@pytest.fixture
def bids(cohort, tmp_path):
    return shutil.copytree(cohort[0], tmp_path / "bids")


def refusal(capsys, *arguments):
    assert main(list(map(str, arguments))) == 2
    message = capsys.readouterr().err
    assert message.count("dwiatlas: error: ") == 1
    assert "Traceback" not in message
    return message


def test_help_loads_no_engine():
    script = "import sys, dwiatlas.cli.main; print({'nipype', 'numba', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_the_bids_app_form_and_the_flags(bids, tmp_path):
    (tmp_path / "c.toml").write_text("[template]\nrounds = 0")
    flags = "--participant-label 01 sub-02 --name lab --voxel-size 7 --model qball"
    flags += f" --config {tmp_path}/c.toml"
    flags += f" --set affine.rounds=1 --work-dir {tmp_path}/w --nprocs 1 --mem-gb 0.2 --method sh"
    assert main(["build", str(bids), str(tmp_path / "out"), "group", *flags.split()]) == 0
    used = load_settings(config=tmp_path / "out/config.toml")
    assert (used.template.rounds, used.affine.rounds, used.recon.model) == (0, 1, "qball")
    assert load(one(tmp_path / "out", "tpl-lab_desc-brain_mask.nii.gz"))[
        1
    ].spacing == pytest.approx(7)
    assert sorted(path.name for path in tmp_path.glob("out*/sub-*")) == ["sub-01", "sub-02"]
    assert (tmp_path / "w/atlas_wf").is_dir()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("session", "the level must"), ("--model dti", "recon.model"), ("--method x", "method"),
        ("--preset x", "geng2011"), ("--set x", "KEY=VALUE"), ("--nprocs 0", "nprocs"),
        ("--voxel-size 0.001", "voxel size"), ("--voxel-size 90", "voxel size"),
        ("--voxel-size -2", "voxel_size"), ("--config gone.toml", "gone.toml"),
        ("--what", "--what"),
        ("--model csa --set recon.model=csd", "given twice"), ("--mem-gb -1", "mem_gb"),
    ],
)  # fmt: skip
def test_bad_usage(bids, tmp_path, capsys, flags, cause):
    assert cause in refusal(capsys, "build", bids, tmp_path / "out", *flags.split())
    assert not list(tmp_path.glob("out*"))


def test_all_bad_scans_are_named_before_any_work(bids, tmp_path, capsys):
    cut, short = one(bids, "sub-01_dwi.nii.gz"), one(bids, "sub-02_dwi.nii.gz")
    cut.write_bytes(cut.read_bytes()[:-1000])
    data, grid = load(short)
    write_image(short, data[..., 1:], grid)
    write_image(
        bids / "sub-03/ses-a/dwi/sub-03_ses-a_desc-brain_mask.nii.gz", data[..., 0] > 0, grid
    )
    empty = bids / "sub-03/ses-b/dwi/sub-03_ses-b_desc-brain_mask.nii.gz"
    write_image(empty, np.zeros(data.shape[:3]), load(one(bids, "sub-03_ses-b_dwi.nii.gz"))[1])
    lines = (
        refusal(capsys, "build", bids, tmp_path / "out").split("in the input:\n")[1].splitlines()
    )
    expected = [
        (cut.name, "cut short"), ("sub-02_dwi.bval", "17 volumes"),
        ("ses-a_desc-brain_mask", "not on the grid"), (empty.name, "the mask is empty"),
    ]  # fmt: skip
    for line, (name, cause) in zip(lines, expected, strict=True):
        assert name in line
        assert cause in line
    assert not list(tmp_path.glob("out*"))


@pytest.mark.parametrize("value", [0, np.nan, 7])
def test_a_scan_without_a_brain_stops_the_build(bids, tmp_path, capsys, value):
    path = one(bids, "sub-02_dwi.nii.gz")
    data, grid = load(path)
    write_image(path, np.full_like(data, value), grid)
    assert f"{path}: the image is blank" in refusal(capsys, "build", bids, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_bad_folders(bids, tmp_path, capsys):
    assert "no such folder" in refusal(capsys, "build", tmp_path / "gone", tmp_path / "out")
    assert "is it a BIDS folder" in refusal(capsys, "build", tmp_path, tmp_path / "out")
    assert "did not write" in refusal(capsys, "build", bids, bids)
    assert "cannot be written" in refusal(capsys, "build", bids, one(bids, "sub-01_dwi.bval"))
    inner = ["--work-dir", tmp_path / "out/work"]
    assert "outside the atlas" in refusal(capsys, "build", bids, tmp_path / "out", *inner)
    one(bids, "sub-01_dwi.bvec").unlink()
    assert "sub-01_dwi.nii.gz: there is no .bvec" in refusal(
        capsys, "build", bids, tmp_path / "out"
    )


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(), RuntimeError("can't start new thread"),
        ImportError("libblas.so: failed to map segment from shared object"),
        OSError(12, "Cannot allocate memory"),
    ],
    ids=lambda error: type(error).__name__,
)  # fmt: skip
def test_running_out_of_memory_is_one_line(cohort, tmp_path, capsys, monkeypatch, error):
    def starved(*_):
        raise error

    monkeypatch.setattr(fit, "fit_sh", starved)
    assert main(["fit", str(one(cohort[0], "sub-01_dwi.nii.gz")), str(tmp_path / "out")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("dwiatlas: error: memory ran out")
    assert is_machine_fault(error), "--skip-failed would leave a sound scan out"


def test_a_build_that_cannot_fit_in_memory_is_refused(bids, tmp_path, capsys, monkeypatch):
    def started(*_):
        raise dwiatlas.InputError("it started")

    monkeypatch.setattr(running, "run_graph", started)
    monkeypatch.setattr(running, "allotted_gb", lambda: 1.0)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1024")
    command = "build", bids, tmp_path / "out", "--voxel-size", 0.6, "--set", "template.rounds=0"
    message = refusal(capsys, *command)
    assert "forecast to need" in message
    assert not list(tmp_path.glob("out*"))
    assert "it started" in refusal(capsys, *command, *message.split()[-2:])
    assert "it started" in refusal(capsys, *command, "--plugin", "SLURM")
