import hashlib
import json
import os
import random
import shutil
import subprocess
import sys

import pytest
from study import QUICK, coarse, contents, write_bids
from support import load, one

import dwiatlas
from dwiatlas.interfaces import base
from dwiatlas.io.images import write_image

ENGINES = pytest.mark.parametrize("engine", ["nipype", "pydra"])


def names(ran):
    return {name.rpartition("_")[2] for _, name in ran}


def places(ran, step):
    return {place for place, name in ran if name.endswith(step)}


@ENGINES
def test_a_second_run_recomputes_nothing_and_mends_what_is_gone(study, reference, engine):
    assert len(study.build(nprocs=4, engine=engine)) > 20
    assert study.files() == reference
    one(study.out, "sub-02_desc-brain_mask.nii.gz").unlink()
    (study.bids / "sub-01/dwi/sub-01_dwi.nii.gz").touch()
    assert study.build(nprocs=1, engine=engine) == set()

    one(study.work, "*sub-01/reconstruct/sh.*").unlink()
    one(study.work, "*sub-02/mask/*mask.nii*").write_bytes(b"cut")
    mended = {("sub-01", "reconstruct_reconstruct"), ("sub-02", "prepare_mask")}
    assert study.build(engine=engine) == mended
    assert study.files() == reference


@ENGINES
def test_any_cached_files_may_be_deleted_or_cut_short(study, reference, engine):
    study.build(engine=engine)
    for seed in range(2):
        rng, files = random.Random(seed), sorted(contents(study.work))
        for path in (study.work / name for name in rng.sample(files, len(files) // 4)):
            path.unlink() if rng.random() < 0.5 else os.truncate(path, path.stat().st_size // 2)
        assert study.build(engine=engine)
        assert study.files() == reference


def test_a_change_reruns_only_what_depends_on_it(study, monkeypatch):
    study.build()
    rerun = names(study.build({"demons.field_sigma": 1.2}))
    assert "register" in rerun
    assert not rerun & {"mask", "reconstruct", "features", "align"}

    longer = study.build({"demons.field_sigma": 1.2, "template.rounds": 2})
    assert {name for _, name in longer if "register" in name} == {"round_2_register"}
    assert not list(study.work.rglob("warped.*")), "the rounds' volumes are kept"

    renamed = study.build({"demons.field_sigma": 1.2, "template.rounds": 2}, name="lab")
    assert {name.partition("_")[0] for _, name in renamed} == {"outputs"}
    assert not [path for path in study.out.rglob("*") if "group" in path.name]

    monkeypatch.setattr(base, "code_version", lambda: "another")
    assert {"mask", "reconstruct", "register"} < names(study.build(plugin="Linear", name="lab"))


def test_another_subject_repeats_no_ones_own_work(study, tmp_path):
    study.build()
    write_bids(study.bids, {"sub-00": coarse(2)})
    ran = study.build()
    assert places(ran, "normalise") == places(ran, "prepare_response") == {"sub-00"}

    first = shutil.copytree(study.out, tmp_path / "first")
    study.build(responses=first, exclude="02")
    assert places(study.build(responses=first), "reconstruct") == {"sub-02"}
    assert not places(study.build(responses=first, exclude="00"), "reconstruct")


def test_the_order_of_a_table_changes_nothing(study, reference):
    rows = [f"{n},bids/sub-{n}/dwi/sub-{n}_dwi.nii.gz" for n in ("02", "01")]
    (study.root / "t.csv").write_text("\n".join(["subject,dwi", *rows]))
    study.build(source=study.root / "t.csv")
    assert study.files() == reference
    assert study.build() == set()


def test_the_records_repeat_the_atlas(study, reference, tmp_path):
    (tmp_path / "config.toml").write_bytes(
        next(v for k, v in reference.items() if k.stem == "config")
    )
    dwiatlas.build(study.bids, study.out, config=tmp_path / "config.toml")
    assert study.files() == reference
    record = json.loads((study.out / "provenance.json").read_text())
    for path in (study.bids / "sub-01/dwi").iterdir():
        assert (
            record["SHA256"]["sub-01"][path.name] == hashlib.sha256(path.read_bytes()).hexdigest()
        )
    assert record["Versions"]["dwiatlas"] == dwiatlas.__version__


def test_new_content_of_the_same_size_and_time_is_seen(study):
    path = study.bids / "sub-01/dwi/sub-01_dwi.nii.gz"
    data, grid = load(path)
    path.unlink()
    path = write_image(path.with_suffix(""), data, grid)
    study.build()
    stamp = path.stat()
    write_image(path, 2 * data, grid)
    os.utime(path, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert places(study.build(), "normalise") == {"sub-01"}


@ENGINES
def test_a_script_needs_no_main_guard_and_nothing_phones_home(study, engine):
    # Every process of the run loads this, and is stopped before it can look up a host.
    (study.root / "sitecustomize.py").write_text(
        "import os, sys\n"
        "sys.addaudithook(lambda event, _: event == 'socket.getaddrinfo' and os._exit(9))"
    )
    (study.root / "script.py").write_text(
        "import __main__, dwiatlas\nprint('top')\ndel __main__.__file__\n"
        f"dwiatlas.build('bids', 'out', settings={QUICK}, engine={engine!r})"
    )
    environment = {key: value for key, value in os.environ.items() if key not in ("NO_ET", "CI")}
    environment["PYTHONPATH"] = os.pathsep.join([str(study.root), *sys.path])
    command = [sys.executable, "script.py"]
    assert subprocess.check_output(command, cwd=study.root, env=environment, text=True) == "top\n"
