"""The example that runs the public stages as Pydra tasks."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from study import coarse, mean_distance, write_bids
from support import load, relative_error

from dwiatlas.interfaces import ReconstructSH

SCRIPT = Path(__file__).parents[2] / "examples/stages_as_pydra_tasks.py"
SCANS = {"sub-01": coarse(1), "sub-02": coarse(1, -1.0)}


def test_it_averages_registered_fods_and_reruns_only_a_changed_scan(tmp_path, monkeypatch):
    bids, out = write_bids(tmp_path / "bids", SCANS), tmp_path / "out"
    monkeypatch.chdir(tmp_path)

    def run():
        environment = os.environ | {"PYDRA_HASH_CACHE": str(tmp_path / "hashes")}
        command = [sys.executable, SCRIPT, bids, out]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return {path: path.stat().st_mtime_ns for path in out.rglob("sh.nii.gz")}

    fits = run()
    assert len(fits) == 3, "the reference, and each scan"
    assert len({path.read_text() for path in out.rglob("*wm_response.txt")}) == 1

    fitted = ReconstructSH(in_file=bids / "sub-01/dwi/sub-01_dwi.nii.gz").run().outputs
    first, brain = load(fitted.sh_file)[0], SCANS["sub-01"].brain
    second = max((load(path)[0] for path in fits), key=lambda fods: relative_error(fods, first))
    error = relative_error(load(out / "average.nii.gz")[0], first)
    assert 0 < error < 0.7 * relative_error(np.mean([first, second], axis=0), first)
    landed = [
        scan.to_anatomy(load(out / f"{name}_warp.nii.gz")[0][brain]) for name, scan in SCANS.items()
    ]
    assert mean_distance(*landed) < 4

    bvec = bids / "sub-02/dwi/sub-02_dwi.bvec"
    np.savetxt(bvec, -np.loadtxt(bvec))
    assert len(run().items() - fits.items()) == 1
