"""Writing ``regions.tsv``, which has a row for each scan and region."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import isnan
from pathlib import Path

from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.compute.arrays import Array
from dwiatlas.io.tables import MISSING, write_table

SIZES = "volume_ml", "coverage"
_KEYS, _JOINED_BY = ("scan", "subject", "session", "label", "name"), "participant_id"
_QUALITY = "batch", "flags"


@dataclass(frozen=True, eq=False)
class RegionTable:
    """The measurements of each scan of a cohort in each region.

    Attributes
    ----------
    scans : sequence of ScanId
        The scans, in the order of `figures`.
    names : dict of str
        Each region's name by its label, in the order of `figures`.
    maps : sequence of str
        The names of the maps that were averaged within the regions.
    figures : (scans, regions, 2 + maps) array
        The `SIZES`, and then each map's mean. NaN where there is no value.
    """

    scans: Sequence[ScanId]
    names: Mapping[int, str]
    maps: Sequence[str]
    figures: Array

    @property
    def measures(self) -> list[str]:
        """The column names of `figures`. A map that is named like a fixed column gets a prefix."""
        return [*SIZES, *_distinct(self.maps, [*_KEYS, *SIZES, _JOINED_BY, *_QUALITY], "map_")]

    def write(
        self,
        path: Path,
        covariates: Mapping[str, Mapping[str, str]],
        quality: Mapping[str, Sequence[str | None]],
    ) -> None:
        """Write the table. After a scan's measurements come its `covariates` and its `quality`.

        That is its batch and its flags.
        """
        given = dict.fromkeys(column for row in covariates.values() for column in row)
        header = [*_KEYS, *self.measures, _JOINED_BY]
        header += [*_distinct(given, [*header, *_QUALITY], "participant_"), *_QUALITY]
        regions = [(label, _one_line(name)) for label, name in self.names.items()]

        def rows() -> Iterable[Sequence[object]]:
            for scan, figures in zip(self.scans, self.figures, strict=True):
                own = covariates.get(str(scan), {})
                before = str(scan), scan.subject, scan.session
                after = scan.subject_name, *(_one_line(own.get(key) or MISSING) for key in given)
                for region, values in zip(regions, figures.tolist(), strict=True):
                    cells = (MISSING if isnan(value) else f"{value:.7g}" for value in values)
                    yield *before, *region, *cells, *after, *quality[str(scan)]

        write_table(path, rows(), list(map(_one_line, header)))


def write_names(path: Path, names: Mapping[int, str]) -> None:
    """Write the look-up table of a BIDS segmentation."""
    rows = ((label, _one_line(name)) for label, name in names.items())
    write_table(path, rows, ["index", "name"])


def _one_line(text: str) -> str:
    """Put text on one line, since many readers of TSV do not understand quotes."""
    return " ".join(text.split())


def _distinct(wanted: Iterable[str], taken: Iterable[str], prefix: str) -> list[str]:
    """Return the wanted names, with a prefix before each one that is already taken."""
    used, names = set(taken), []
    for name in wanted:
        while name in used:
            name = prefix + name
        used.add(name)
        names.append(name)
    return names
