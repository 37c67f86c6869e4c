"""The step of `measure` that brings tracts onto the template."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dwiatlas.atlas.fixels import stored_fixels
from dwiatlas.atlas.standard import read_contrasts
from dwiatlas.compute.arrays import Array, dense
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.interpolation import inside
from dwiatlas.fields.volume import Volume
from dwiatlas.fields.warp import Warp
from dwiatlas.fixels.tracts import Bundle, fibre_agreement
from dwiatlas.io.compact import load_array, load_warp
from dwiatlas.io.harmonics import read_harmonics
from dwiatlas.metrics.regions import Regions, Rows
from dwiatlas.prepare.tracts import ProbabilityMaps, Streamlines, holds_streamlines
from dwiatlas.report.tracts import Projections
from dwiatlas.stages.analysis_files import AtlasFiles, save_regions
from dwiatlas.stages.step import Outputs, step

_LEAST_AGREEMENT = 0.2  # Tracks of the template itself reach 0.7, and those of another space 0.
_CLEARLY_BETTER = 0.2
_LEAST_SHARE = 1e-4  # Less is the rounding error of an interpolation.


@dataclass(frozen=True)
class TractFile:
    """One file of ``--tracts``.

    Attributes
    ----------
    path : Path
    count : int
        Its number of tracts.
    in_standard : bool
        Whether it is in the standard's space, and not the template's.
    """

    path: Path
    count: int
    in_standard: bool

    @property
    def files(self) -> list[Path]:
        """It alone, for the cache to hash."""
        return [self.path]


@step("regions", "offsets", "pictures", "warnings")
def carry_tracts(
    folder: Path,
    atlas: AtlasFiles,
    tracts: Sequence[TractFile],
    warp: str | None = None,
) -> Outputs:
    """Find the voxels and the fixels of each tract. `warp` leads to the standard, if there is one.

    The output "regions" has a file with a row for each tract; and if any is of streamlines, a file
    with a row for each of their nodes. The others are as in `carry_labels`.
    """
    opened = atlas.opened()
    template, fixels = read_contrasts(opened), stored_fixels(opened)
    grid, counts = template.grid, fixels.counts if fixels else np.zeros(template.grid.shape, int)
    harmonics = read_harmonics(opened.sh_template, "mrtrix", 2)[0] if opened.sh_template else None
    whole, nodes, starts, warnings = list[Rows](), list[Rows](), list[Array | None](), list[str]()
    for file in tracts:
        to_file = load_warp(warp) if warp and file.in_standard else None
        if not holds_streamlines(file.path):
            shares = _shares(ProbabilityMaps.read(file.path), to_file or Warp(grid, np.eye(4)))
            whole.append(Rows.of_shares(shares, counts))
            starts += [None] * file.count
            continue
        given = lines = Streamlines.read(file.path).lines
        given._data *= float(load_array(warp, "standard_unit")) if warp and to_file else grid.unit
        if to_file:
            lines = given.copy()
            lines._data = dense(to_file.inverse_positions(given._data))
        if harmonics is not None:
            warnings += _check_course(file, lines, given, np.nan_to_num(harmonics), grid)
        bundle = Bundle.of(lines, grid, fixels)
        whole.append(bundle.whole)
        nodes.append(bundle.nodes)
        starts.append(bundle.course[0])
    found, views = Regions.of_rows(grid, whole), Projections(template)
    along = [save_regions(folder / "nodes", Regions.of_rows(grid, nodes))] if nodes else []
    return {
        "regions": [save_regions(folder / "tracts", found), *along],
        "offsets": found.offsets(template).tolist(),
        "pictures": {"tracts": [views.picture(found, *each) for each in enumerate(starts)]},
        "warnings": warnings,
    }


def _shares(maps: ProbabilityMaps, warp: Warp) -> sparse.csr_array:
    """Resample each tract's probabilities onto the template, as a row of shares of its voxels."""
    grid, points, rows = maps.likely.grid, warp.positions().reshape(-1, 3), {}
    size, in_view = warp.grid.voxel_size * np.cbrt(np.linalg.det(warp.affine)), inside(grid, points)
    for index, volume in maps.volumes():
        shares = Volume(grid, dense(volume)).at(points, size) * in_view
        rows[index] = sparse.csr_array(np.where(shares > _LEAST_SHARE, shares, 0)[None])
    return sparse.vstack([rows[index] for index in sorted(rows)], "csr")


def _check_course(
    file: TractFile, lines: Any, given: Any, harmonics: Array, grid: Grid
) -> list[str]:
    """Refuse streamlines that are plainly the template's own, and warn of any that suit nothing.

    `lines` are those `given`, once they are in the template's space.
    """
    agreement = fibre_agreement(lines, harmonics, grid)
    if file.in_standard and fibre_agreement(given, harmonics, grid) > max(
        agreement + _CLEARLY_BETTER, 2 * _LEAST_AGREEMENT
    ):
        raise InputError(
            f"{file.path}: the streamlines follow the template's fibres as they are, and not once "
            "they are warped from the standard. If they were tracked on the template, leave out "
            "--standard, or put the template's name in theirs, as in 'cst_space-group.tck'"
        )
    doubt = (
        f"{file.path.name}: the streamlines hardly follow the template's fibres. Check in the "
        f"report that they are in the {'standard' if file.in_standard else 'template'}'s space."
    )
    return [doubt] if agreement < _LEAST_AGREEMENT else []
