"""Writing a statistical design as the files that MRtrix3's ``fixelcfestats`` takes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

import numpy as np

from dwiatlas.atlas.derivatives import write_json
from dwiatlas.atlas.names import DESIGNS
from dwiatlas.cohort.covariates import Covariates
from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.compute.arrays import Array
from dwiatlas.fields.volume import Volume
from dwiatlas.fixels.design import Designs
from dwiatlas.fixels.model import Design, Observation
from dwiatlas.io.images import write_image
from dwiatlas.io.tables import MISSING, write_table

DESIGN_FILES = "files.txt", "design.txt", "design.tsv", "design.json"
"""The files that every design's folder holds."""

COMPLETE_MASK = "complete_mask.nii.gz"
"""The mask, among the designs for maps, of the voxels where every scan has data."""

_LONGEST_NAME = 240  # Most file systems allow 255 bytes.


def observations(
    scans: Sequence[str], covariates: Covariates, batches: Mapping[str, str] = {}
) -> list[Observation]:
    """Return each named scan's subject, session, covariates and batch, for a design."""
    found = []
    for scan in scans:
        name = ScanId.parse(scan)
        cells = {
            k: None if text == MISSING else text for k, text in covariates.get(scan, {}).items()
        }
        found.append(
            Observation(scan, name.subject, name.session or "", cells, batches.get(scan, ""))
        )
    return found


def write_design(
    folder: Path, design: Design, lists: Mapping[str, Mapping[str, str]] | None = None
) -> None:
    """Write a design's `DESIGN_FILES`, its contrasts, and its blocks if it has several.

    `lists` takes the place of ``files.txt``. By the name of a list, it holds each scan's file.
    """
    scans, matrix = [row.scan for row in design.rows], design.matrix()
    scales = {name: scale for term in design.terms for name, scale in term.scales.items()}
    description = {
        "Columns": design.names,
        "Standardised": {name: {"Mean": mean, "SD": sd} for name, (mean, sd) in scales.items()},
        "ColumnsLeftOut": design.unused,
        "ScansLeftOut": design.left_out,
    }
    write_json(folder / "design.json", description)
    at_fixels = {"files": {scan: f"{scan}.mif" for scan in scans}}
    for name, files in (at_fixels if lists is None else lists).items():
        (folder / f"{name}.txt").write_text("".join(f"{files[scan]}\n" for scan in scans), "utf-8")
    _write_numbers(folder / "design.txt", matrix)
    cells = ([f"{value:.10g}" for value in row] for row in matrix + 0.0)
    rows = ([scan, *row] for scan, row in zip(scans, cells, strict=True))
    write_table(folder / "design.tsv", rows, ["scan", *design.names])
    if design.is_repeated:
        _write_numbers(folder / "blocks.txt", design.blocks[:, None] + 1)
    for number, (name, weights) in enumerate(design.contrasts().items(), 1):
        # Names come from the user's table, so they may hold anything, such as "/".
        stem = quote(name, safe="+ ").replace(" ", "-")
        path = folder / "contrasts" / f"{stem[:_LONGEST_NAME]}.txt"
        _write_numbers(path.with_stem(f"{path.stem}.{number}") if path.exists() else path, weights)


def write_map_designs(
    root: Path, found: Designs, maps: Mapping[str, Mapping[str, str]], complete: Volume
) -> None:
    """Write the designs for the scans' maps in an atlas folder, as `mrclusterstats` takes them.

    Parameters
    ----------
    root : Path
    found : Designs
    maps : mapping
        By scan and then by name, the path of each map within `root`.
    complete : Volume
        The mask of the voxels where every scan has data.
    """
    write_image(root / DESIGNS / COMPLETE_MASK, complete.values, complete.grid)
    for name, design in found.made.items():
        scans = [row.scan for row in design.rows]
        shared = [kind for kind in maps[scans[0]] if all(kind in maps[scan] for scan in scans)]
        lists = {f"files_{kind}": {s: f"../../{maps[s][kind]}" for s in scans} for kind in shared}
        write_design(root / DESIGNS / name, design, lists)


def _write_numbers(path: Path, numbers: Array) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, np.atleast_2d(numbers) + 0.0, "%.10g")  # Adding 0 turns -0 into 0.
