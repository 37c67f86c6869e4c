"""`dwiatlas demo`."""

import json
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from nibabel.streamlines import Tractogram, save

from dwiatlas.api.build import build
from dwiatlas.api.options import Location, chosen_cores
from dwiatlas.atlas.losses import Update
from dwiatlas.atlas.manifest import Source
from dwiatlas.atlas.names import BIDSIGNORE
from dwiatlas.atlas.ownership import require_free, require_ours
from dwiatlas.atlas.publish import STAGING, publish
from dwiatlas.cohort.covariates import write_covariates
from dwiatlas.errors import InputError
from dwiatlas.io.gradients import write_dwi
from dwiatlas.io.images import write_image
from dwiatlas.io.locks import locked
from dwiatlas.io.tables import write_table
from dwiatlas.simulate.scans import SimulatedScan, shell_table, simulate_cohort
from dwiatlas.simulate.studies import STUDIES, simulate_study, standard_brain, standard_streamlines

_SUBJECTS, _VOXEL_MM, _SHELLS = 4, 4.0, {2000.0: 28}


def demo(
    out: Location,
    *,
    study: str | None = None,
    replace: bool = False,
    nprocs: int | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Path:
    """Simulate a small cohort, and build its atlas.

    Parameters
    ----------
    out : path
        The atlas folder to write. The cohort is the BIDS folder "cohort" in its work folder.
    study : {"patients", "visits", "sites", "norms"}, optional
        The name of one of the tutorial's studies. If given, nothing is built, and `out` becomes a
        BIDS folder of that study's scans.
    replace, nprocs, progress : optional
        As in `build`.

    Returns
    -------
    Path
        `out`.
    """
    folder, cores = Path(out).resolve(), chosen_cores(nprocs)
    if study is not None:
        if study not in STUDIES:
            raise InputError(f"no study {study!r}; the studies are {', '.join(STUDIES)}")
        with _new_cohort(folder, Update(replace, {"study": Source(study, study)})) as root:
            _write_study(root, study)
        return folder
    cohort = Path(f"{folder}.work", "cohort")
    require_ours(folder, "build", ())
    require_free(folder, [BIDSIGNORE])
    with _new_cohort(cohort, Update(replace)) as root:
        scans = simulate_cohort(_SUBJECTS, _VOXEL_MM, shell_table(_SHELLS))
        for number, scan in enumerate(scans, 1):
            _write_scan(root, f"sub-{number:02d}", scan)
    return build(cohort, folder, replace=replace, nprocs=cores, progress=progress)


@contextmanager
def _new_cohort(folder: Path, update: Update) -> Iterator[Path]:
    """Yield a temporary folder to write a BIDS cohort in, and then publish it as `folder`."""
    require_ours(folder, "demo", ())
    update.require_no_loss(folder)
    with tempfile.TemporaryDirectory() as scratch:
        yield (root := Path(scratch, STAGING))
        description = {"Name": "Simulated by dwiatlas demo", "BIDSVersion": "1.11.0"}
        (root / "dataset_description.json").write_text(json.dumps(description))
        with locked(folder):
            files = [str(path) for path in root.rglob("*") if path.is_file()]
            publish(files, folder, "demo", update=update)


def _write_scan(root: Path, name: str, scan: SimulatedScan) -> None:
    path = root.joinpath(*name.split("_"), "dwi", f"{name}_dwi.nii.gz")
    write_dwi(path, scan.dwi.round(), scan.grid, scan.table)


def _write_study(root: Path, study: str) -> None:
    covariates = {}
    for name, scan, cells in simulate_study(study):
        _write_scan(root, name, scan)
        covariates[name] = cells
    write_covariates(root, covariates)
    (grid, t1, labels, names), standard = standard_brain(), root / "sourcedata"
    write_image(standard / "standard_T1w.nii.gz", t1, grid)
    write_image(standard / "tracts_dseg.nii.gz", labels, grid)
    rows = [{"index": index, "name": name} for index, name in enumerate(names, 1)]
    write_table(standard / "tracts_dseg.tsv", rows)
    for name, lines in standard_streamlines().items():
        save(Tractogram(lines, affine_to_rasmm=np.eye(4)), standard / f"{name}.tck")
