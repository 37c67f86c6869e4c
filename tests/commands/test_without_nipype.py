"""What runs no graph does not wait for Nipype to load."""

import subprocess
import sys
from pathlib import Path

from study import QUICK_FLAGS, coarse, write_bids

SCRIPT = """
import sys
import dwiatlas
from dwiatlas.cli.main import main

atlas, first, second, *quick = sys.argv[1:]
assert dwiatlas.Atlas(atlas).scans
for words in (
    ["fit", first, "fitted"],
    ["register", first, second, "pair", *quick],
    ["apply", "fitted/sh.nii.gz", "pair/warp.nii.gz", "moved.nii.gz", "--type", "sh"],
):
    assert main([*words, "--nprocs=1"]) == 0
    assert not {"nipype", "pydra"} & set(sys.modules), words[0]
"""


def test_fit_register_apply_and_atlas_do_not_import_nipype(tmp_path):
    bids = write_bids(tmp_path / "bids", {"sub-01": coarse(1), "sub-02": coarse(1, -1.0)})
    atlas, scans = Path(__file__).parents[1] / "formats/3/atlas", sorted(bids.rglob("*.nii.gz"))
    command = [sys.executable, "-c", SCRIPT, atlas, *scans, *QUICK_FLAGS]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert (tmp_path / "moved.nii.gz").exists()
