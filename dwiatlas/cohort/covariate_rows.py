"""The rows of tables of participants and sessions, and the scans that they belong to."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dwiatlas.cohort.scan import Scan, SetAside, Unusable
from dwiatlas.configs.covariate_names import plain_name, role_of
from dwiatlas.errors import InputError, blaming, first_few
from dwiatlas.io.annex import is_listed
from dwiatlas.io.tables import is_missing, read_table

PARTICIPANTS = "participants.tsv"

Listed = Scan | Unusable | SetAside

_SUBJECT = "participant_id", "subject", "subject_id", "participant"
_SESSION = "session_id", "session"


@dataclass(frozen=True)
class CovariateRow:
    """One row of a table of covariates.

    Attributes
    ----------
    path, line
        Where it stands.
    subject, session
        Whom it describes. Without a session, it describes all of the subject's.
    cells
        Its other cells, by column.
    """

    path: Path
    line: int
    subject: str
    session: str | None
    cells: Mapping[str, str]

    @property
    def place(self) -> str:
        """The file and the line, for a message."""
        return f"{self.path}, line {self.line}"


def sessions_file(subject: str) -> str:
    """Return the path of a subject's sessions table, relative to a BIDS folder."""
    return f"sub-{subject}/sub-{subject}_sessions.tsv"


def rows_of(
    source: Path, scans: Sequence[Scan], *, participants: bool = True
) -> list[CovariateRow]:
    """Read one table, or the tables of a BIDS folder that concern these scans.

    With `participants` False, a folder's ``participants.tsv`` is passed over.
    """
    if not source.is_dir():
        return list(_read(source))
    names = [PARTICIPANTS, "sessions.tsv"] if participants else ["sessions.tsv"]
    tables: dict[Path, str | None] = {source / name: None for name in names}
    tables |= {source / sessions_file(scan.subject): scan.subject for scan in scans}
    return [row for path, own in tables.items() if is_listed(path) for row in _read(path, own)]


def acquisition_times(root: Path, scans: Sequence[Scan]) -> dict[str, str]:
    """Read when each scan's session began, by the scan's name, from BIDS's ``*_scans.tsv``."""
    found: dict[str, str] = {}
    for scan in (scan for scan in scans if scan.session):
        path = root / scan.id.folder / f"{scan.id.subject_name}_{scan.id.session_name}_scans.tsv"
        if is_listed(path):
            rows = read_table(path, "filename").records(any_case=["acq_time"]).values()
            times = [row["acq_time"] for row in rows if not is_missing(row.get("acq_time", ""))]
            found |= {str(scan): min(times)} if times else {}
    return found


def one_of_each_column(cells: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Gather a row's cells by column, where names such as "Age" and "age" are one column.

    Raises
    ------
    InputError
        If two such cells have different values.
    """
    names: dict[str, str] = {}
    found: dict[str, str] = {}
    for name, cell in cells:
        first = names.setdefault(plain_name(name), name)
        if is_missing(found.get(first, "")):
            found[first] = cell or found.get(first, "")
        elif not is_missing(cell) and cell != found[first]:
            raise InputError(
                f"the column {first!r} appears twice, with {found[first]!r} and, as {name!r}, with "
                f"{cell!r}; remove or rename one"
            )
    return found


def matched(rows: Sequence[CovariateRow], listed: Sequence[Listed]) -> list[CovariateRow]:
    """Put the labels of the `listed` scans in place of the rows' ids. An id that names none stays.

    An id may have its BIDS prefix or not, and may differ in case, punctuation and leading zeros.
    """
    ids = ((scan.subject, scan.given_subject) for scan in listed)
    subjects = _labels({row.subject for row in rows}, ids, "sub-")
    rows = [replace(row, subject=subjects[row.subject]) for row in rows]
    known, written = defaultdict(set), defaultdict(set)
    for scan in listed:
        known[scan.subject].add((scan.session, scan.given_session))
    for row in (row for row in rows if row.session):
        written[row.subject].add(str(row.session))
    sessions: dict[str, Mapping[str, str | None]] = {}
    for subject, texts in written.items():
        # A study of one visit may number it in its table, and not in its files' names.
        is_only = len(texts) == 1 and known[subject] == {(None, None)}
        sessions[subject] = (
            dict.fromkeys(texts) if is_only else _labels(texts, known[subject], "ses-")
        )
    return [replace(r, session=sessions[r.subject][r.session]) if r.session else r for r in rows]


def require_matches(
    rows: Sequence[CovariateRow],
    scans: Sequence[Scan],
    listed: Sequence[Listed],
    folders: Sequence[Path],
) -> None:
    """Refuse a `matched` row that seems meant for one of the `scans`, but names none.

    A row may name any of the `listed` scans, or a subject or session that one of the BIDS `folders`
    has without DWI. A table may also list further subjects, if it has a row for each of ours.
    """
    subjects, sessions = {s.subject for s in listed}, {(s.subject, s.session) for s in listed}
    ours = {scan.subject for scan in scans}
    lacking = sorted(ours - {row.subject for row in rows if row.path == rows[0].path})
    for row in rows:
        is_visit = (
            row.subject in ours and row.session and (row.subject, row.session) not in sessions
        )
        name = f"sub-{row.subject}/ses-{row.session}" if is_visit else f"sub-{row.subject}"
        is_stray = is_visit or (row.subject not in subjects and lacking)
        if not is_stray or any((folder / name).is_dir() for folder in folders):
            continue
        if is_visit:
            own = [f"ses-{s.session}" for s in listed if s.subject == row.subject and s.session]
            hint = f"its sessions are {first_few(dict.fromkeys(own)) or 'unnamed'}"
        else:
            hint = f"there is no row for {first_few(f'sub-{label}' for label in lacking)}"
        raise InputError(
            f"{row.place}: {name if row.subject else 'a row without an id'} matches no scan, and "
            f"{hint}; correct the row or remove it"
        )


def cells_of(rows: Sequence[CovariateRow], scans: Sequence[Scan]) -> dict[str, dict[str, str]]:
    """Return each scan's cells from the `matched` rows, by its name. A later table prevails.

    A session's value takes the place of its subject's. If only other sessions have one, the value
    changes over time and the scan has none; but the subject's group and sex always count.

    Raises
    ------
    InputError
        If two rows of one table contradict each other.
    """
    names: dict[str, str] = {}
    merged: dict[str, dict[str | None, dict[str, str]]] = {
        s.subject: defaultdict(dict) for s in scans
    }
    seen: dict[tuple[object, ...], str] = {}
    for row in rows:
        for name, cell in row.cells.items():
            name = names.setdefault(plain_name(name), name)
            if not cell or row.subject not in merged:
                continue
            own = merged[row.subject][row.session]
            if is_missing(cell):
                own.setdefault(name, cell)
            elif (
                above := seen.setdefault((row.path, row.subject, row.session, name), cell)
            ) != cell:
                raise InputError(
                    f"{row.place}: {row.subject} has the {name} {above!r} above, and {cell!r} "
                    "here; if these are visits, name them in a column 'session_id'"
                )
            else:
                own[name] = cell

    def value(scan: Scan, name: str) -> str:
        visits = merged[scan.subject]
        own, general = (visits.get(key, {}).get(name, "") for key in (scan.session, None))
        if role_of(name) in ("group", "sex"):
            return general if is_missing(own) else own
        changes = any(not is_missing(cells.get(name, "")) for key, cells in visits.items() if key)
        return own or ("" if changes else general)

    return {str(scan): {name: value(scan, name) for name in names.values()} for scan in scans}


def _read(path: Path, subject: str | None = None) -> Iterator[CovariateRow]:
    """Yield a table's rows. Pass `subject` for one subject's own sessions table."""
    table = read_table(path, *(_SESSION if subject else _SUBJECT))
    titles = {plain_name(name): name for name in reversed(table.columns)}
    subjects, sessions = (
        [titles[key] for key in map(plain_name, keys) if key in titles]
        for keys in (_SUBJECT, _SESSION)
    )
    for line, record in table.records().items():
        with blaming(f"{path}, line {line}"):
            cells = one_of_each_column(record.items())
        own, session = ([*(cells.pop(name) for name in ids), ""][0] for ids in (subjects, sessions))
        if subject and is_missing(session) and any(cells.values()):
            raise InputError(f"{path}, line {line}: the session is missing")
        yield CovariateRow(
            path, line, subject or own, None if is_missing(session) else session, cells
        )


def _labels(
    texts: Iterable[str], ids: Iterable[tuple[str | None, str | None]], prefix: str
) -> dict[str, str]:
    """Map ids as a table writes them to labels, given each label with the id that it came from."""
    exact = {
        text.removeprefix(prefix): label
        for label, given in ids
        if label
        for text in (given, label)
        if text
    }
    bare = {text: text.removeprefix(prefix) for text in texts}
    # "1" is not sub-01 if another row says "01", or if there is a sub-001 too.
    taken, alike = {exact.get(text) for text in bare.values()}, defaultdict(set)
    for text, label in exact.items():
        alike[_loosely(text, prefix)].add(label)
    loose = {key: min(labels) for key, labels in alike.items() if len(labels) == 1}
    loose = {key: label for key, label in loose.items() if label not in taken}
    return {t: exact.get(own) or loose.get(_loosely(own, prefix), own) for t, own in bare.items()}


def _loosely(text: str, prefix: str) -> str:
    """Reduce an id to what survives a spreadsheet and a typist: "SUB_007" and "7.0" become "7"."""
    text = re.sub(
        rf"^{prefix[:-1]}[-_ ]?|(?<=\d)[.,]0$", "", unicodedata.normalize("NFKD", text).casefold()
    )
    return re.sub(r"(?<!\d)0+(?=\d)", "", re.sub(r"[^\w+]|_", "", text))
