"""The scripts in examples/ run as written. The tests in `commands/` run all but that for ANTs."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from study import coarse, in_anatomy, mean_distance, write_bids

import dwiatlas

EXAMPLES = Path(__file__).parents[2] / "examples"
TRUTHS = {"sub-01": coarse(1), "sub-02": coarse(1, -1.0, turn=(0, 10, 25))}


@pytest.fixture
def run(tmp_path):
    def run_example(name):
        bids, out = write_bids(tmp_path / "bids", TRUTHS), tmp_path / "out"
        command = [sys.executable, EXAMPLES / f"{name}.py", bids, out]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return out

    return run_example


def test_every_example_is_run():
    tests = "".join(path.read_text() for path in Path(__file__).parents[1].glob("*/test_*.py"))
    assert [
        path.name for path in EXAMPLES.glob("*.py") if not re.search(rf'{path.stem}(\.py)?"', tests)
    ] == []


@pytest.mark.skipif(not shutil.which("antsRegistration"), reason="ANTs is not installed")
def test_ants_as_the_registration_improves_on_the_affines(run, tmp_path):
    atlas = run("ants_as_the_registration") / "atlas"
    affine = dwiatlas.build(
        tmp_path / "bids", tmp_path / "affine", preset="affine", plugin="Linear"
    )
    ants, before = (
        mean_distance(*(in_anatomy(folder, *pair) for pair in TRUTHS.items()))
        for folder in (atlas, affine)
    )
    assert ants < 0.8 * before
    assert "the workflow syn_wf" in (atlas / "report.html").read_text()
