"""Running again in folders that hold an earlier result, and the user's own files."""

import json
import re
import shlex
import shutil
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest
from study import QUICK, QUICK_FLAGS, Study, coarse, contents, write_bids
from support import one

import dwiatlas
from dwiatlas.api import fit as fit_module
from dwiatlas.api import register as register_module
from dwiatlas.api import running
from dwiatlas.atlas.expected import expected_names
from dwiatlas.atlas.manifest import Manifest
from dwiatlas.cli.main import main
from dwiatlas.io import digests
from dwiatlas.report import page
from dwiatlas.workflows import load_settings, read_cohort

RELEASED = Path(__file__).parents[1] / "formats/2/atlas"
TEMPLATE = "tpl-group_model-csd_param-wm_dwimap.nii.gz"
LOOKALIKES = [
    "sub-01/dwi/sub-01_desc-brain_mask.mif", "sub-01/dwi/sub-01_space-group_dwi.nii.gz",
    "sub-01/dwi/sub-01_space-group_model-noddi_param-icvf_dwimap.nii.gz",
    "sub-03/dwi/sub-03_desc-lesion_mask.nii.gz", "exports/mif/notes.txt",
    "tpl-group/dwi/tpl-group_model-csd_param-peaks_dwimap.nii.gz",
]  # fmt: skip


class Started(Exception):
    pass


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A study with a pose, built from Python beside a `.lock` of the user's. Tests restore it."""
    study = Study(tmp_path_factory.mktemp("rebuilding"))
    study.pose = shutil.copy(one(RELEASED, TEMPLATE), study.root / "pose.nii.gz")
    study.options = {"pose": study.pose, "plugin": "Linear", "nprocs": 1}
    study.work.mkdir()
    (study.work / ".lock").write_text("mine")
    study.ran = study.build(**study.options)
    study.record = json.loads((study.out / "provenance.json").read_text())
    study.log = (study.work / "dwiatlas.log").read_text()
    return study


@pytest.fixture
def idle(monkeypatch):
    """A run raises `Started` where its work would begin."""

    def start(*_):
        raise Started

    monkeypatch.setattr(running, "run_graph", start)
    monkeypatch.setattr(register_module, "register_images", start)
    monkeypatch.setattr(fit_module, "fit_sh", start)


@pytest.fixture
def copy(built, tmp_path):
    """Copies of its BIDS folder and its atlas."""
    return [shutil.copytree(folder, tmp_path / folder.name) for folder in (built.bids, built.out)]


@contextmanager
def refused(path):
    """The block must be refused for a file of the user's at this path."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("mine")
    with pytest.raises(dwiatlas.InputError, match=re.escape(f"{path}: this is not dwiatlas's")):
        yield
    assert path.read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("sub-03/dwi/sub-03_desc-brain_mask.nii.gz", {}),
        ("sub-01/dwi/sub-01_model-csd_param-wm_dwimap.nii.gz", {"outputs.native": True}),
        ("sub-02/dwi/sub-02_space-group_dwi.bval", {"method": "fbf"}),
        ("tpl-lab/dwi/tpl-lab_desc-brain_mask.json", {"outputs.name": "lab"}),
        ("exports/mif/sub-01/dwi/sub-01_desc-brain_mask.mif", {"outputs.export": ["mif"]}),
    ],
)
def test_a_new_name_is_refused_before_the_work(copy, idle, name, settings):
    write_bids(copy[0], {"sub-03": coarse(2)})
    with refused(copy[1] / name):
        dwiatlas.build(*copy, settings=QUICK | settings)


def test_a_users_files_in_our_style_do_not_stop_a_rebuild(built, copy, idle):
    write_bids(copy[0], {"sub-03": coarse(2)})
    for path in (copy[1] / name for name in LOOKALIKES):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    more = {"outputs.native": True, "outputs.export": ["mif"]}
    with pytest.raises(Started):
        dwiatlas.build(*copy, settings=QUICK | more, pose=built.pose)


def test_every_name_of_an_atlas_is_foreseen(atlas, cohort, tmp_path):
    """As if an earlier run with other outputs had written only the top-level files."""
    folder, manifest = shutil.copytree(atlas, tmp_path / "atlas"), Manifest.read(atlas)
    settings = load_settings(config=folder / "config.toml")
    (folder / "config.toml").unlink()
    top = frozenset(name for name in manifest.files if "/" not in name)
    replace(manifest, files=top).write(folder)
    foreseen = set(expected_names(folder, read_cohort(cohort[0]), settings))
    # Which designs there are depends on the scans that stay. Publishing checks their names.
    assert {name.partition("/")[0] for name in manifest.files - top - foreseen} == {"designs"}


def test_the_other_commands_refuse_too(built, tmp_path, idle):
    first, second = sorted(built.bids.rglob("*.nii.gz"))
    for command in ("fit", "register", "add"):
        (tmp_path / command).mkdir()
        Manifest(command, frozenset(["earlier"])).write(tmp_path / command)
    with refused(tmp_path / "build/.bidsignore"):
        dwiatlas.build(built.bids, tmp_path / "build")
    with refused(tmp_path / "demo/.bidsignore"):
        dwiatlas.demo(tmp_path / "demo")
    assert not (tmp_path / "demo.work").exists()
    with refused(tmp_path / "add/tpl-group/dwi" / TEMPLATE):
        dwiatlas.add(built.out, built.bids, tmp_path / "add")
    with refused(tmp_path / "fit/csf.nii.gz"):
        dwiatlas.fit(first, tmp_path / "fit")
    with pytest.raises(Started):
        dwiatlas.fit(first, tmp_path / "fit", model="qball")
    with refused(tmp_path / "register/warped.bvec"):
        dwiatlas.register(first, second, tmp_path / "register", method="fbf")
    with pytest.raises(Started):
        dwiatlas.register(first, second, tmp_path / "register")


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def test_damage_of_unchanged_size_is_never_published(built, monkeypatch):
    good, template = built.files(), one(built.work, TEMPLATE)
    flip_a_byte(template)
    flip_a_byte(one(built.work / "atlas_wf/_scan_sub-02", "features.*.npz"))
    assert built.build(**built.options) == {
        ("cohort", "outputs_atlas"), ("sub-02", "atlas_features"),
    }  # fmt: skip
    assert built.files() == good

    stamps, real = digests.stamps_of(template), digests.stamps_of
    flip_a_byte(template)  # As a failing disk does it, which changes no time.
    with monkeypatch.context() as patch:
        patch.setattr(digests, "stamps_of", lambda path: stamps if path == template else real(path))
        with pytest.raises(dwiatlas.DwiatlasError, match=f"{TEMPLATE}: this work file was damaged"):
            built.build(**built.options)
    assert built.files() == good
    assert "ERROR DwiatlasError" in (built.work / "dwiatlas.log").read_text()
    assert built.build(**built.options) == {("cohort", "outputs_atlas")}


def test_a_python_call_is_recorded_and_logged(built, monkeypatch):
    assert (built.work / ".lock").read_text() == "mine"
    inputs = built.record["Inputs"]
    assert (inputs["source"], inputs["pose"]) == ("../bids", "../pose.nii.gz")
    files = [(built.out / name).resolve() for name in inputs["scans"]["sub-02"]]
    assert sorted(files) == sorted(built.bids.glob("sub-02/dwi/*"))
    monkeypatch.setattr(dwiatlas, "build", dict, raising=False)
    given = {"source": "../bids", "out": ".", "pose": "../pose.nii.gz"}
    assert eval(built.record["Command"]) == built.options | given | {"settings": QUICK}
    assert re.search(r"^\d{4}-.* INFO prepare mask sub-01: \d+\.\d s$", built.log, re.M)
    assert f"{len(built.ran)} stages ran, and 0 were cached" in built.log


def test_a_command_is_recorded_and_shows_its_cache_hits(built, capsys, monkeypatch):
    with (built.out / ".bidsignore").open("a") as file:
        print("figures", file=file)
    monkeypatch.chdir(built.root)
    words = ["build", "bids", "out", "--pose", "pose.nii.gz", "--plugin", "Linear", *QUICK_FLAGS]
    assert main([*words, "-v"]) == 0
    for text in (capsys.readouterr().err, (built.work / "dwiatlas.log").read_text()):
        assert "prepare mask sub-01: cached" in text
        assert f"0 stages ran, and {len(built.ran)} were cached" in text
    record = json.loads((built.out / "provenance.json").read_text())
    assert shlex.split(record["Command"]) == ["dwiatlas", *words, "-v"]
    assert (record["WorkingDirectory"], record["Inputs"]["pose"]) == ("..", "../pose.nii.gz")
    assert (built.out / ".bidsignore").read_text().splitlines().count("figures") == 1


def test_omitting_the_pose_is_refused_before_the_work(built, copy, idle):
    with pytest.raises(dwiatlas.InputError, match=r"space, since it omits --pose \.\./pose\.nii"):
        dwiatlas.build(*copy, settings=QUICK, grid=built.pose)


def test_a_stage_that_runs_out_of_memory_is_named_and_nothing_changes(built, monkeypatch):
    def starved(*_):
        raise MemoryError

    before = contents(built.out)
    one(built.work, "report.html").unlink()
    with monkeypatch.context() as patch:
        patch.setattr(page, "render", starved)
        with pytest.raises(dwiatlas.DwiatlasError, match=r"^memory ran out \(report failed"):
            built.build(**built.options)
    assert contents(built.out) == before
    assert built.build(**built.options) == {("cohort", "outputs_report")}
