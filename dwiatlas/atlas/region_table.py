"""Writing ``regions.tsv``, with a row for each scan and region, and ``profiles.tsv``."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import isnan
from pathlib import Path

from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.compute.arrays import Array
from dwiatlas.io.tables import MISSING, write_table

SIZES = "volume_ml", "coverage"
_KEYS, _JOINED_BY = ("scan", "subject", "session", "label", "name"), "participant_id"
_QUALITY, _NODE = ("batch", "flags"), "node"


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
    figures : (scans, regions, measures) array
        The `SIZES`, each map's mean, and those at the fixels. NaN where there is no value.
    at_fixels : sequence of str
        The names of the measures at the fixels.
    profiles : dict of (scans, nodes, measures) arrays
        The same figures along each tract of streamlines, by its label.
    """

    scans: Sequence[ScanId]
    names: Mapping[int, str]
    maps: Sequence[str]
    figures: Array
    at_fixels: Sequence[str] = ()
    profiles: Mapping[int, Array] = field(default_factory=dict)

    @property
    def measures(self) -> list[str]:
        """The column names of `figures`. A map that is named like a fixed column gets a prefix."""
        fixed = *_KEYS, _NODE, *SIZES, *self.at_fixels, _JOINED_BY, *_QUALITY
        return [*SIZES, *_distinct(self.maps, fixed, "map_"), *self.at_fixels]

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
                    yield *before, *region, *_cells(values), *after, *quality[str(scan)]

        write_table(path, rows(), list(map(_one_line, header)))

    def write_profiles(self, path: Path) -> None:
        """Write a row for each scan, tract and node."""
        rows = (
            (str(scan), _one_line(self.names[label]), node, *_cells(values))
            for at, scan in enumerate(self.scans)
            for label, figures in self.profiles.items()
            for node, values in enumerate(figures[at].tolist())
        )
        write_table(path, rows, ["scan", "name", _NODE, *self.measures])


def write_names(path: Path, names: Mapping[int, str]) -> None:
    """Write the look-up table of a BIDS segmentation."""
    rows = ((label, _one_line(name)) for label, name in names.items())
    write_table(path, rows, ["index", "name"])


def _cells(values: Iterable[float]) -> list[str]:
    return [MISSING if isnan(value) else f"{value:.7g}" for value in values]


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
