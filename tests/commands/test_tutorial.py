"""The tutorial's commands and the examples, with dwiatlas installed outside the checkout."""

import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from study import coarse, contents, mean_distance, write_bids
from support import load, needs_mrtrix, one, relative_error

from dwiatlas.io.images import read_image
from dwiatlas.metrics import gfa

ROOT = Path(__file__).parents[2]
SCANS = {"sub-01": coarse(1), "sub-02": coarse(1, -1.0)}


def pip(*arguments):
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index"]
    subprocess.run(
        [sys.executable, "-m", "pip", *arguments, *options], check=True, capture_output=True
    )


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Where a wheel of the checkout is installed."""
    folder = tmp_path_factory.mktemp("installing")
    source = folder / "source"
    shutil.copytree(
        ROOT / "dwiatlas", source / "dwiatlas", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    commit = "git init -q && git add . && git -c user.name=test -c user.email= commit -qm test"
    subprocess.run(commit, shell=True, cwd=source, check=True)
    pip("wheel", source, "--wheel-dir", folder)
    pip("install", *folder.glob("*.whl"), "--no-compile", "--target", folder / "site")
    return folder / "site"


@pytest.fixture
def environment(site):
    paths = {"PYTHONPATH": str(site), "PATH": f"{site / 'bin'}:{os.environ['PATH']}"}
    return os.environ | paths


def test_a_git_url_installs_the_same_as_the_wheel(site, tmp_path):
    source = site.with_name("source")
    pip("install", f"git+{source.as_uri()}", "--no-compile", "--target", tmp_path)
    installed = {k: v for k, v in contents(site / "dwiatlas").items() if k.suffix != ".pyc"}
    assert installed == contents(tmp_path / "dwiatlas") == contents(source / "dwiatlas")


@pytest.fixture
def example(environment, tmp_path):
    """Runs one on two scans, and gives its output folder."""

    def run(name):
        bids, out = write_bids(tmp_path / "bids", SCANS), tmp_path / "out"
        command = [sys.executable, shutil.copy(ROOT / "examples" / name, tmp_path), bids, out]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return out

    return run


def test_the_example_of_stages_averages_registered_fods(example):
    out = example("stages_in_your_graph.py")
    first = load(out / "work/mean_fods/reference/sh.nii.gz")[0]
    unregistered = np.mean([load(path)[0] for path in out.glob("work/*/*/fit/sh.nii.gz")], axis=0)
    error = relative_error(load(out / "average.nii.gz")[0], first)
    assert 0 < error < 0.7 * relative_error(unregistered, first)


def test_the_example_of_preprocessing_builds_an_atlas_with_its_own_masks(example):
    out = example("preprocess_then_atlas.py")
    assert "The stage &#39;mask&#39; was replaced" in (out / "report.html").read_text()
    brain = load(one(out / "work", "tpl-*_mask.nii.gz"))[0] > 0
    landed = [
        scan.to_anatomy(load(one(out / "warps", f"{name}_*"))[0][brain])
        for name, scan in SCANS.items()
    ]
    assert mean_distance(*landed) < 4


def test_the_notebook_example_brings_a_map_onto_the_other_scan(example):
    out = example("notebook.py")
    brain, expected = SCANS["sub-01"].brain, gfa(load(out / "fixed/sh.nii.gz")[0])
    before, after = gfa(load(out / "moving/sh.nii.gz")[0]), load(out / "gfa.nii.gz")[0]
    likeness = np.corrcoef([expected[brain], before[brain], after[brain]])[0]
    # The GFA of FODs from 16 directions is mostly noise outside the tracts, which caps this.
    assert likeness[2] > 1.5 * likeness[1]


@needs_mrtrix
def test_the_tutorial_runs(site, environment, tmp_path):
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S))
    script += f"{sys.executable} -c 'import dwiatlas; print(dwiatlas.__file__)'"
    done = subprocess.run(
        ["bash", "-ec", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(f"Done. Open {tmp_path.resolve() / 'demo/report.html'}\n")
    assert done.stdout.endswith(f"{site}/dwiatlas/__init__.py\n")
    assert "steps" in done.stderr
    (warning,) = re.findall("dwiatlas: warning: (.*)", done.stderr)
    assert warning.startswith("The design in fixels/within does not test")
    colour = load(one(tmp_path / "demo", "*param-colour_dwimap.nii.gz"))[0]
    midline = colour[len(colour) // 2].reshape(-1, 3)
    assert midline[midline.sum(axis=1).argmax()].argmax() == 0, "the corpus callosum is not red"
    assert set(np.unique(load(tmp_path / "tracts-in-01.nii.gz")[0])) == set(range(11))

    # The simulated tract truly loses 0.12 in log volume. Voxels of 4 mm find half of a loss
    # (docs/patients.md), and these are of 5 mm, with the patients' built by the fast preset.
    control, patient = (
        by_tract(tmp_path / "tracts", "volume_ml", group=group) for group in ("control", "patient")
    )
    lost = {name: np.log(control[name] / patient[name]) for name in control}
    assert 0.12 / 4 < lost["right longitudinal"] - lost["left longitudinal"] < 0.12
    before, after = (by_tract(tmp_path / "change", "logjacobian_within", years=y) for y in "02")
    lost = {name: before[name] - after[name] for name in before}
    assert max(lost, key=lost.get) == "right longitudinal"
    assert 0.12 / 3 < lost["right longitudinal"] < 0.12
    assert abs(lost["left longitudinal"]) < 0.01
    for folder in ("statistics", "followed-statistics"):
        assert np.nanmax(read_image(tmp_path / folder / "tvalue.mif")[0]) > 3

    with (tmp_path / "patient/findings.tsv").open() as file:
        findings = list(csv.DictReader(file, delimiter="\t"))
    assert ("wm_fraction", "-1") in {(row["measure"], row["sign"]) for row in findings}
    peaks = np.array([[row[axis] for axis in "xyz"] for row in findings], float)
    assert np.linalg.norm(peaks - (36, -8, 27), axis=1).max() < 20  # The middle of the loss.
    density = by_tract(tmp_path / "along", "fd")
    assert density["right-longitudinal"] < 0.85 * density["left-longitudinal"]


def by_tract(folder, column, **chosen):
    with (folder / "regions.tsv").open() as file:
        rows = [
            row for row in csv.DictReader(file, delimiter="\t") if chosen.items() <= row.items()
        ]
    names = {row["name"] for row in rows}
    return {n: np.mean([float(row[column]) for row in rows if row["name"] == n]) for n in names}
