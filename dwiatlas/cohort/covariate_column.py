"""Reading one covariate of an atlas's scans, from its own tables or from the user's."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dwiatlas.cohort.covariate_rows import cells_of, matched, require_matches, rows_of
from dwiatlas.cohort.covariate_values import ANY_UNIT, require_possible, tidied
from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.covariate_names import plain_name, role_of
from dwiatlas.errors import InputError, blaming
from dwiatlas.io.tables import MISSING


def read_column(source: Path, scans: Sequence[Scan], name: str) -> tuple[str, list[str | None]]:
    """Read each scan's value in one column.

    Parameters
    ----------
    source : Path
        An atlas or a BIDS folder; or a CSV or TSV table with the column "participant_id" or
        "subject", and perhaps "session_id" or "session".
    scans : sequence of Scan
        The scans whose values are wanted.
    name : str
        The column's name, in upper or lower case. "session" needs no table.

    Returns
    -------
    name : str
        The column's name as the table spells it.
    values : list of str or None
        Each scan's value, or None where it is missing.

    Raises
    ------
    InputError
        If the table is faulty or lacks the column, no scan has a value, or one is impossible.
    """
    if (wanted := plain_name(name)) == "session":
        name, texts = "session", [scan.session or MISSING for scan in scans]
    else:
        name, texts = _read(source, scans, name, wanted)
    if set(texts) == {MISSING}:
        raise InputError(f"{source}: none of the atlas's scans has a value of {name!r}")
    if role_of(name) in ("age", "sex"):
        with blaming(source):
            require_possible(name, dict(zip(map(str, scans), texts, strict=True)), ANY_UNIT)
    return name, [None if text == MISSING else text for text in texts]


def _read(source: Path, scans: Sequence[Scan], name: str, wanted: str) -> tuple[str, list[str]]:
    """Read only one column, so that a subject's rows may differ in others, as those of runs do."""
    rows = matched(rows_of(source, scans), scans)
    columns = list(dict.fromkeys(column for row in rows for column in row.cells))
    if not (spellings := [column for column in columns if plain_name(column) == wanted]):
        listed = ", ".join(map(repr, columns))
        cause = f"the columns are {listed}" if columns else "there are no covariates"
        advice = "; a table can be given with --covariates" if source.is_dir() else ""
        raise InputError(f"{source}: no column {name!r}, since {cause}{advice}")
    rows = [replace(r, cells={c: r.cells[c] for c in spellings if c in r.cells}) for r in rows]
    # The atlas may hold only some of the table's visits, so further rows alone are no fault.
    named = {(row.subject, row.session) for row in rows}
    lacking = {scan.subject for scan in scans if (scan.subject, scan.session) not in named}
    visits = [row for row in rows if row.session and row.subject in lacking]
    require_matches(visits, scans, scans, [source] if source.is_dir() else [])
    return spellings[0], tidied(name, [own[spellings[0]] for own in cells_of(rows, scans).values()])
