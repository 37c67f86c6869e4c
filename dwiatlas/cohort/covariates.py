"""Reading and writing covariates, such as age and group, in the tables of a BIDS folder."""

import json
import logging
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dwiatlas.cohort.covariate_rows import (
    PARTICIPANTS,
    Listed,
    acquisition_times,
    cells_of,
    matched,
    require_matches,
    rows_of,
    sessions_file,
)
from dwiatlas.cohort.covariate_values import require_possible, tidied
from dwiatlas.cohort.scan import Scan
from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.configs.covariate_names import plain_name, role_of
from dwiatlas.errors import InputError, blaming, first_few
from dwiatlas.io.tables import MISSING, is_missing, write_table
from dwiatlas.io.text import read_text

Covariates = dict[str, dict[str, str]]
"""Each scan's text by column, by the scan's name. All have every column, if only as "n/a"."""

_IDS = "participantid", "sessionid"


def of_atlas(source: Path, scans: Sequence[Scan]) -> Covariates:
    """Read the covariates of these scans from an atlas, any other BIDS folder, or one table.

    A folder has them in ``participants.tsv``, ``sessions.tsv`` and ``sub-*/sub-*_sessions.tsv``,
    where those exist. No value is judged, so that a stored atlas always opens.

    Raises
    ------
    InputError
        If a table cannot be read, or has two rows that contradict each other.
    """
    return completed(cells_of(matched(rows_of(source, scans), scans), scans))


def with_covariates(
    source: Path, scans: Sequence[Scan], listed: Sequence[Listed], table: Path | None = None
) -> list[Scan]:
    """Give a study's scans their covariates, and check those.

    Parameters
    ----------
    source : Path
        The BIDS folder of the scans, or their table, whose further columns they have already.
    scans : sequence of Scan
        Those that were chosen.
    listed : sequence
        All scans that a row may name, chosen or not.
    table : Path, optional
        A table or a BIDS folder, to be read in place of the source's ``participants.tsv``.

    Raises
    ------
    InputError
        If a table is faulty, a row matches no scan, or a value is impossible.
    """
    origin = table or (source / PARTICIPANTS if source.is_dir() else source)
    folders = [path for path in (source, table) if path and path.is_dir()]
    own = rows_of(source, scans, participants=not table) if source.is_dir() else []
    rows = []
    for written in (own, rows_of(table, scans) if table else []):
        require_matches(found := matched(written, listed), scans, listed, folders)
        rows += found
    cells = cells_of(rows, scans)
    blank = [name for name, values in cells.items() if values and not any(values.values())]
    if table and all(not any(values.values()) for values in cells.values()):
        raise InputError(f"{table}: it has no covariate of any scan")
    if blank:
        logging.getLogger("dwiatlas").warning(
            "%s says nothing of %s.", origin.name, first_few(blank)
        )
    visits = Counter(subject for subject, _ in {(scan.subject, scan.session) for scan in scans})
    revisited = [scan for scan in scans if visits[scan.subject] > 1]
    times = {
        name: {"acq_time": time}
        for folder in folders
        for name, time in acquisition_times(folder, revisited).items()
    }
    covariates = overlaid(times, {str(scan): scan.covariates for scan in scans}, cells)
    sidecar = origin / PARTICIPANTS if origin.is_dir() else origin
    with blaming(folders[0] if not table and folders and not origin.exists() else origin):
        for column in next(iter(covariates.values()), {}):
            if role_of(column) in ("age", "sex"):
                values = {name: row[column] for name, row in covariates.items()}
                require_possible(column, values, _unit(sidecar.with_suffix(".json"), column))
    return [replace(scan, covariates=covariates[str(scan)]) for scan in scans]


def overlaid(*layers: Mapping[str, Mapping[str, str]]) -> Covariates:
    """Merge several sets of covariates. Where two have a value, the later one's counts."""
    names: dict[str, str] = {}
    merged: Covariates = defaultdict(dict)
    for scan, cells in (item for layer in layers for item in layer.items()):
        own = merged[scan]
        for name, cell in cells.items():
            name = names.setdefault(plain_name(name), name)
            if name not in own or not is_missing(str(cell)):
                own[name] = str(cell)
    return completed(merged)


def completed(covariates: Mapping[str, Mapping[str, str]]) -> Covariates:
    """Give every scan every column, with the values as `tidied` spells them."""
    found: Covariates = {scan: {} for scan in covariates}
    for column in dict.fromkeys(name for cells in covariates.values() for name in cells):
        if plain_name(column) not in _IDS:
            texts = tidied(column, [str(cells.get(column, "")) for cells in covariates.values()])
            for cells, text in zip(found.values(), texts, strict=True):
                cells[column] = text
    return found


def write_covariates(root: Path, covariates: Covariates) -> None:
    """Write ``participants.tsv`` and any sessions tables into a folder."""
    for name, rows in covariate_files(covariates).items():
        write_table(root / name, rows)


def covariate_files(covariates: Covariates) -> dict[str, list[dict[str, str]]]:
    """Return the rows of each table to write, by its path within a BIDS folder.

    There is always ``participants.tsv``. A column that varies within any subject goes into the
    sessions tables.
    """
    by_subject: dict[str, dict[str | None, dict[str, str]]] = defaultdict(dict)
    for name, cells in sorted(covariates.items()):
        scan = ScanId.parse(name)
        by_subject[scan.subject][scan.session] = cells
    columns = list(next(iter(covariates.values())))

    def values(sessions: Mapping[str | None, Mapping[str, str]], column: str) -> set[str]:
        return {cells[column] for cells in sessions.values()}

    varying = [c for c in columns if any(len(values(own, c)) > 1 for own in by_subject.values())]
    # BIDS keeps a column in one kind of table, but a scan without a session has no row there.
    if all(None not in sessions for sessions in by_subject.values()):
        columns = [column for column in columns if column not in varying]
    files: dict[str, list[dict[str, str]]] = {PARTICIPANTS: []}
    for subject, sessions in by_subject.items():
        first = sessions.get(None) or next(iter(sessions.values()))
        known = {c: first[c] if None in sessions or c not in varying else MISSING for c in columns}
        files[PARTICIPANTS].append({"participant_id": f"sub-{subject}"} | known)
        rows = [
            {"session_id": f"ses-{session}"} | {column: cells[column] for column in varying}
            for session, cells in sessions.items()
            if session
        ]
        if rows and varying:
            files[sessions_file(subject)] = rows
    return files


def _unit(sidecar: Path, column: str) -> str | None:
    """Return the unit that a table's JSON sidecar declares for a column, if it does."""
    with suppress(InputError, ValueError, LookupError, TypeError):
        return str(json.loads(read_text(sidecar))[column]["Units"])
    return None
