"""A cohort so coarse that it builds in seconds, for tests of how a study runs."""

import csv
import gzip
import json
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation
from support import TABLE, centred_grid, load, one, write_scan

import dwiatlas
from dwiatlas.atlas.names import PROVENANCE
from dwiatlas.atlas.provenance import CALL_KEYS
from dwiatlas.nodes.results import load_result, receipt_of
from dwiatlas.simulate.scans import random_map, simulate_scan

QUICK = {"affine.rounds": 1, "template.rounds": 1, "affine.search": False}
QUICK |= {"demons.levels": [2, 1], "demons.iterations": [10, 5]}
QUICK_FLAGS = [f"--set={key}={str(value).lower()}" for key, value in QUICK.items()]


@cache
def coarse(seed, size=1.0, turn=(0, 0, 0), table=TABLE):
    rotation = Rotation.from_rotvec(turn, degrees=True).as_matrix()
    shape, rng = random_map(np.random.default_rng(seed), size=size), np.random.default_rng(seed)
    grid = centred_grid((26, 30, 26), 7.0, "LAS")
    return simulate_scan(lambda points: shape(points @ rotation), grid, table, rng)


def write_bids(root, scans):
    for name, scan in scans.items():
        folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
        write_scan(root.joinpath(*folders, "dwi", f"{name}_dwi"), scan)
    return root


def bytes_of(path):
    """Decompressed, since ISA-L now and then compresses the same bytes differently."""
    content = Path(path).read_bytes()
    return gzip.decompress(content) if str(path).endswith(".gz") else content


def contents(folder):
    """Every file's bytes, but for how and where the run was asked for."""
    files = {p.relative_to(folder): bytes_of(p) for p in folder.rglob("*") if p.is_file()}
    if (name := Path(PROVENANCE)) in files:
        record = {k: v for k, v in json.loads(files[name]).items() if k not in CALL_KEYS}
        files[name] = f"{json.dumps(record, indent=2)}\n".encode()
    return files


def qc_of(atlas, left_out=False):
    """The rows of the scans that are in the atlas, or of those that are not."""
    with (atlas / "qc.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    return {row["scan"]: row for row in rows if (row.get("left_out", "n/a") != "n/a") == left_out}


def in_anatomy(folder, name, scan):
    """Where in the anatomy the scan's warp puts each voxel of the template's brain."""
    brain = load(one(folder, "tpl-*_mask.nii.gz"))[0] > 0
    return scan.to_anatomy(load(one(folder, f"{name}_from-dwi*mrtrix_xfm.nii.gz"))[0][brain])


def mean_distance(first, second):
    return np.linalg.norm(first - second, axis=-1).mean()


def stages_run(work):
    """When each stage last did real work, by its scan or "cohort", and as in "prepare_mask"."""
    found = {}
    for path in work.rglob("result_*.pklz"):
        if receipt_of(load_result(path)):
            *above, node = path.parent.relative_to(work).parts
            graph = [part for part in above if not part.startswith("_")][-1].removesuffix("_wf")
            names = [part.split("_", 2)[2] for part in above if part.startswith("_")]
            found["/".join(names) or "cohort", f"{graph}_{node}"] = path.stat().st_mtime_ns
    return found


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def children(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for path in lists for child in path.read_text().split()]


class Study:
    """By default at a path that shells and Nipype's own globbing trip on."""

    def __init__(self, folder, name="my étude's [1]"):
        self.root = folder / name
        self.bids, self.out, self.work = (self.root / n for n in ("bids", "out", "out.work"))
        write_bids(self.bids, {"sub-01": coarse(1), "sub-02": coarse(1, -1.0)})

    def build(self, settings=None, source=None, **options):
        """The stages that ran, as `stages_run` names them."""
        before, settings = stages_run(self.work), QUICK | (settings or {})
        dwiatlas.build(source or self.bids, self.out, settings=settings, **options)
        return {stage for stage, _ in stages_run(self.work).items() - before.items()}

    def command(self, *flags):
        return [
            sys.executable,
            "-m",
            "dwiatlas",
            "build",
            self.bids,
            self.out,
            *QUICK_FLAGS,
            *flags,
        ]

    @contextmanager
    def start(self, *flags):
        with subprocess.Popen(self.command(*flags), stderr=subprocess.PIPE, text=True) as run:
            try:
                yield run
            finally:
                run.kill()

    def files(self):
        return contents(self.out)

    def forget(self):
        shutil.rmtree(self.work)
