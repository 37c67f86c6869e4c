"""The last step of `measure`: writing its tables and its report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dwiatlas import __version__
from dwiatlas.atlas.derivatives import write_json
from dwiatlas.atlas.names import PROFILES, PROVENANCE, REGIONS, REPORT, segmentation_names
from dwiatlas.atlas.publish import STAGING
from dwiatlas.atlas.region_table import SIZES, RegionTable, write_names
from dwiatlas.cohort.covariates import Covariates
from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.errors import blaming
from dwiatlas.fixels.measures import MEASURES
from dwiatlas.fixels.tracts import NODES
from dwiatlas.io.digests import sha256_of
from dwiatlas.prepare.sides import names_by_side
from dwiatlas.prepare.tracts import holds_streamlines
from dwiatlas.report.regions import render
from dwiatlas.report.verdicts import group_of
from dwiatlas.stages.step import Outputs, staged_files, step
from dwiatlas.stages.tracts import TractFile


@dataclass(frozen=True)
class TableLayout:
    """What ``regions.tsv`` holds besides the measurements.

    Attributes
    ----------
    scans : list of str
        The scans' names, in the order of the rows.
    names : dict of int to str
        The name of every label in rising order, and then of every tract.
    maps : list of str
        From `map_columns`.
    covariates : dict
        Each scan's covariates as text, from `of_atlas`.
    quality : dict
        Each scan's batch and flags.
    sides : str or None
        What to do with names of the wrong side, as in `names_by_side`.
    tracts : sequence of TractFile
    has_fixels : bool
        Whether any scan was measured at the fixels.
    """

    scans: list[str]
    names: dict[int, str]
    maps: list[str]
    covariates: Covariates
    quality: dict[str, tuple[str, str | None]]
    sides: str | None
    tracts: Sequence[TractFile]
    has_fixels: bool

    @property
    def files(self) -> list[Path]:
        """Those of the tracts, for the cache to hash."""
        return [each.path for each in self.tracts]

    @property
    def profiled(self) -> list[int]:
        """The labels of the tracts that are given as streamlines."""
        kinds = [holds_streamlines(each.path) for each in self.tracts for _ in range(each.count)]
        labels = list(self.names)[len(self.names) - len(kinds) :]
        return [label for label, has_profile in zip(labels, kinds, strict=True) if has_profile]

    @property
    def rows(self) -> int:
        """The number of each scan's rows in both tables."""
        return len(self.names) + NODES * len(self.profiled)


@step("files", "warnings")
def write_results(
    folder: Path,
    space: str,
    given: Mapping[str, Path],
    input_warnings: Sequence[str],
    of_standard: Mapping[str, Any] = {},
    of_labels: Mapping[str, Any] = {},
    of_tracts: Mapping[str, Any] = {},
    layout: TableLayout | None = None,
    offsets_of_labels: Sequence[float] = (),
    offsets_of_tracts: Sequence[float] = (),
    tract_warnings: Sequence[str] = (),
    figures: Sequence[str] = (),
) -> Outputs:
    """Write the report and the provenance; and if there are regions, their tables.

    Parameters
    ----------
    space : str
        The template's label.
    given : mapping
        The user's files, by their argument: "standard", "labels" and "names".
    input_warnings : sequence of str
        Those of the checks. The output "warnings" leaves them out, as they were shown already.
    of_standard, of_labels, of_tracts : mapping
        The pictures from `register_standard`, `carry_labels` and `carry_tracts`.
    layout, offsets_of_labels, offsets_of_tracts, tract_warnings, figures : optional
        With regions: the table's layout, more outputs of those steps, and each scan's file from
        `measure_scan`.
    """
    (staging := folder / STAGING).mkdir(exist_ok=True)
    warnings, table, groups = list(tract_warnings), None, []
    digests: dict[str, Any] = {role: sha256_of(path) for role, path in given.items()}
    if layout:
        places = dict(zip(layout.names, (*offsets_of_labels, *offsets_of_tracts), strict=True))
        entries, count, names = list(layout.names.items()), len(offsets_of_labels), dict[int, str]()
        for source, own in ((given.get("labels"), entries[:count]), ("--tracts", entries[count:])):
            with blaming(source):
                renamed, said = names_by_side(dict(own), places, layout.sides)
            names, warnings = names | renamed, warnings + said
        warnings += _lost_regions([name for k, name in names.items() if np.isnan(places[k])])
        table = _table(layout, names, figures)
        table.write(staging / REGIONS, layout.covariates, layout.quality)
        if table.profiles:
            table.write_profiles(staging / PROFILES)
        if count:
            write_names(staging / segmentation_names(space)[1], dict(list(names.items())[:count]))
        if layout.tracts:
            digests["tracts"] = {path.name: sha256_of(path) for path in layout.files}
        groups = [group_of(layout.covariates.get(scan, {})) for scan in layout.scans]
    shown = {role: path.name for role, path in given.items()}
    pictures = {**of_standard, **of_labels, **of_tracts}
    page = render(space, shown, pictures, table, [*input_warnings, *warnings], groups)
    (staging / REPORT).write_text(page, "utf-8", "replace")  # A file's name need not be Unicode.
    write_json(staging / PROVENANCE, {"Versions": {"dwiatlas": __version__}, "SHA256": digests})
    return {"files": staged_files(folder), "warnings": warnings}


def _table(layout: TableLayout, names: dict[int, str], files: Sequence[str]) -> RegionTable:
    at_fixels = MEASURES if layout.has_fixels else ()
    keys = [*(f"map.{name}" for name in layout.maps), *(f"fixels.{name}" for name in at_fixels)]
    figures = np.full((len(files), layout.rows, len(SIZES) + len(keys)), np.nan, np.float32)
    for own, path in zip(figures, files, strict=True):
        with np.load(path) as file:
            own[:, : len(SIZES)] = file["sizes"]
            for at, key in enumerate(keys, len(SIZES)):
                own[:, at] = file.get(key, np.nan)
    regions, *nodes = np.split(figures, range(len(names), layout.rows, NODES), axis=1)
    profiles = dict(zip(layout.profiled, nodes, strict=True))
    scans = list(map(ScanId.parse, layout.scans))
    return RegionTable(scans, names, layout.maps, regions, at_fixels, profiles)


def _lost_regions(names: Sequence[str]) -> list[str]:
    """Return a warning if there are regions of these names, which miss the template's grid."""
    if not names:
        return []
    return [
        f"The template's grid misses {len(names)} of the regions, such as {names[0]!r}: they lie "
        "beyond it, or are tiny. Their rows have n/a."
    ]
