"""The scans that finished atlases have measured at their fixels, for the designs of added ones."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from dwiatlas.atlas.fixels import COMPLETE, METHOD, stored_directory
from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.names import FIXELS
from dwiatlas.cohort.covariates import Covariates, of_atlas, overlaid
from dwiatlas.errors import InputError, first_few
from dwiatlas.fixels.measures import MEASURES
from dwiatlas.io.images import read_header


@dataclass
class MeasuredScans:
    """Scans whose measures at the fixels are stored already.

    Attributes
    ----------
    rows, covariates : dict
        Each scan's row of `qc.tsv`, as far as it gives its `Origin`, and its covariates.
    files : list of Path
        Their measures, and their folders' masks of the fixels at which all of them have data.
    warnings : list of str
        Why any of the folders' scans are not among them.
    """

    rows: dict[str, dict[str, Any]] = field(default_factory=dict)
    covariates: Covariates = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, folders: Sequence[Path], replaced: Collection[str], table: Path | None) -> Self:
        """Gather the scans of atlas folders that share their fixels.

        Parameters
        ----------
        folders : sequence of Path
            Of two scans with one name, that of the first folder counts.
        replaced : collection of str
            The names of the scans that are measured anew.
        table : Path or None
            Further covariates, which prevail over the stored ones.

        Raises
        ------
        InputError
            If one of the files is damaged.
        """
        found = cls()
        for atlas in map(Atlas, folders):
            found._add(atlas, {*replaced, *found.rows}, table)
        return found

    def _add(self, atlas: Atlas, replaced: Collection[str], table: Path | None) -> None:
        if atlas.is_reference:
            return
        template, lack = stored_directory(atlas.folder), "The designs in fixels/ lack the atlas's"
        if not template or not (atlas.folder / FIXELS / METHOD).is_file():
            cause = "an older release measured them" if template else "it has no fixels"
            self.warnings.append(f"{lack} scans, as {cause}. Build it again with --fixels.")
            return
        if twice := [scan.name for scan in atlas.scans if scan.name in replaced]:
            self.warnings.append(f"{lack} {first_few(twice)}, as added scans have the same names.")
        scans, shape = [], read_header(template / COMPLETE)[0].shape
        for scan in (scan for scan in atlas.scans if scan.name not in replaced):
            files = [atlas.folder / FIXELS / measure / f"{scan}.mif" for measure in MEASURES]
            if absent := next((file for file in files if not file.is_file()), None):
                self.warnings.append(f"{lack} {scan}, as it has no file in {absent.parent.name}/.")
                continue
            if odd := next((file for file in files if read_header(file)[0].shape != shape), None):
                raise InputError(f"{odd}: it does not have a value for each of the atlas's fixels")
            self.rows[scan.name] = {k: scan.qc.get(k) for k in ("scan", "scanner", "protocol")}
            self.files += files
            scans.append(scan.record)
        if scans:
            self.files.append(template / COMPLETE)
            sources = filter(None, (atlas.folder, table))
            self.covariates |= overlaid(*(of_atlas(source, scans) for source in sources))
