"""CSV and TSV tables.

Tables are read as people and spreadsheets save them. They are written as BIDS asks, with tabs and
in UTF-8, and so that a spreadsheet runs no cell as a formula.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

from dwiatlas.configs.covariate_names import plain_name
from dwiatlas.errors import InputError, blaming
from dwiatlas.io.atomic import atomic_write
from dwiatlas.io.text import read_text

MISSING = "n/a"
"""How BIDS writes a missing value."""

MOST_ROWS, MOST_COLUMNS, MOST_BYTES = 200_000, 20_000, 500_000_000
"""The largest table that is read. The largest imaging studies have half as many scans."""

_MISSING_IN_ANY_CASE = {
    "", MISSING, "na", "n.a.", "nan", "nat", "<na>", "\\n",
    "#n/a", "#na", "#nv", "#value!", "#ref!", "#div/0!", "#num!", "#name?", "#null!",
}  # fmt: skip
_FORMULA_STARTS = "=", "+", "-", "@"
# A signed number, or a mirrored x as in "-x,y,z": programs read these, and neither runs anything.
_HARMLESS = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|-[xyz](,-?[xyz]){2}", re.A)


def is_missing(cell: str) -> bool:
    """Return whether a cell says "no value", as BIDS, R, pandas, Excel or a database writes it.

    "NULL" counts only in capitals, since "null" is also a genotype.

    Examples
    --------
    >>> [is_missing(cell) for cell in ("", "n/a", "NA", "NaN", "#N/A", "NULL", "0", "none")]
    [True, True, True, True, True, True, False, False]
    """
    return cell.lower() in _MISSING_IN_ANY_CASE or cell == "NULL"


@dataclass(frozen=True)
class Row:
    """One row of a table.

    Attributes
    ----------
    line : int
        The line of the file on which it starts, counted from 1.
    cells : list of str
        Its cells, without the blanks around them.
    """

    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        """Whether the row starts with ``#``, other than in Excel's "#N/A"."""
        return self.cells[0].startswith("#") and not is_missing(self.cells[0])

    def require_width(self, columns: int) -> None:
        """Raise `InputError` if the row has more cells than the header, as after a stray comma."""
        if any(self.cells[columns:]):
            raise InputError(f"{len(self.cells)} cells under {columns} column names")


@dataclass(frozen=True)
class Table:
    """The contents of a CSV or TSV file.

    Attributes
    ----------
    path : Path
        The file, to be named in errors.
    columns : list of str
        The cells of the header.
    rows : list of Row
        The rows below it, comments too. Blank rows and repeats of the header are left out.
    """

    path: Path
    columns: list[str]
    rows: list[Row]

    def records(self, any_case: Collection[str] = ()) -> dict[int, dict[str, str]]:
        """Return the cells by column name of each row but the comments, by the row's line.

        A short row is filled up with empty cells, and a column without a name is left out.

        Parameters
        ----------
        any_case : collection of str, optional
            Names in lower case that the header may spell in any case.

        Raises
        ------
        InputError
            If two columns have one name, or a row has more cells than there are columns.
        """
        columns = [name.lower() if name.lower() in any_case else name for name in self.columns]
        if twice := next((name for name, n in Counter(columns).items() if name and n > 1), None):
            raise InputError(f"{self.path}: the column {twice!r} appears twice")
        records = {}
        for row in self.rows:
            if not row.is_comment:
                with blaming(f"{self.path}, line {row.line}"):
                    row.require_width(len(columns))
                cells = zip_longest(columns, row.cells, fillvalue="")
                records[row.line] = {name: cell for name, cell in cells if name}
        return records


def read_table(path: Path, *keys: str) -> Table:
    """Read a table whose cells are separated by tabs, commas or semicolons.

    Cells stay text, so that "007" keeps its zeros; test them with `is_missing`. The apostrophe
    that `write_table` puts before a formula is taken off.

    Parameters
    ----------
    path : Path
        The file, in any encoding that `read_text` takes.
    *keys : str
        The names, in lower case, of which the header must hold one, such as "scan" for ``qc.tsv``.
        That tells the header from any title above it, and shows what the separator is. Case,
        spaces, hyphens and underscores do not count.

    Raises
    ------
    InputError
        If the file cannot be read, is too large, has no such header, or has a quotation that does
        not end.
    """
    wanted = set(map(plain_name, keys))
    table = find_table(path, lambda row: not wanted.isdisjoint(map(plain_name, row.cells)))
    if table is None:
        names = " or ".join(map(repr, keys[:2]))
        raise InputError(f"{path}: not a CSV or TSV table with the column {names}")
    rows = [Row(row.line, list(map(original_text, row.cells))) for row in table.rows]
    return Table(path, list(map(original_text, table.columns)), rows)


def find_table(
    path: Path, is_header: Callable[[Row], bool], separators: str = "\t,;"
) -> Table | None:
    """Return the table below the row that `is_header` accepts, or None if there is no such row.

    This is `read_table` for a file that may hold something other than a table. Apostrophes stay.
    """
    lines = _lines(path)
    split = {separator: _split(lines, separator) for separator in separators}
    headers = [(row, mark) for mark, rows in split.items() for row, _ in rows if is_header(row)]
    if not headers:
        return None
    # A comment or a title may hold a column's name too, so they come last.
    header, separator = min(headers, key=lambda found: _looks_like_a_title(found[0]))
    if len(header.cells) > MOST_COLUMNS:
        raise InputError(f"{path}: it has over {MOST_COLUMNS:,} columns; keep those that you need")
    rows = []
    for row, own_lines in split[separator]:
        if row.line >= header.line and not _quotes_end(own_lines, separator):
            raise InputError(f"{path}: line {row.line} opens a quotation that does not end")
        if row.line > header.line and row.cells != header.cells:
            rows.append(row)
    return Table(path, header.cells, rows)


def write_table(
    path: Path,
    rows: Iterable[Mapping[str, Any]] | Iterable[Sequence[Any]],
    columns: Sequence[str] | None = None,
) -> None:
    """Write a TSV file in one step, with each value as `cell_text` gives it.

    Parameters
    ----------
    path : Path
        The file. Missing folders are made.
    rows : iterable of mappings or of sequences
        Each row's values, by column name or in the order of `columns`. To keep more than four
        digits of a number, pass it as text.
    columns : sequence of str, optional
        The header. By default it is the keys of the first row.
    """
    every: Iterable[Any] = rows
    if columns is None:
        every = list(rows)
        columns = list(every[0])
    with atomic_write(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(map(cell_text, columns))
        for row in every:
            values = [row[name] for name in columns] if isinstance(row, Mapping) else row
            writer.writerow(map(cell_text, values))


def cell_text(value: object) -> str:
    """Return a value as a cell of a BIDS table, with four significant digits for a float.

    Text that a spreadsheet would run as a formula gets an apostrophe before it.

    Examples
    --------
    >>> [cell_text(value) for value in (None, 2 / 3, "-1.5", "=1+1")]
    ['n/a', '0.6667', '-1.5', "'=1+1"]
    """
    if value is None:
        return MISSING
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return value if _HARMLESS.fullmatch(value) else f"'{value}"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def original_text(cell: str) -> str:
    """Take off the apostrophe that `cell_text` puts before a formula."""
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def _lines(path: Path) -> list[str]:
    """Read a table's lines, or refuse it if it is too large. Empty rows do not count."""
    if path.is_file() and path.stat().st_size > MOST_BYTES:
        raise InputError(f"{path}: a table may have at most {MOST_BYTES // 10**6} MB")
    lines = [*io.StringIO(read_text(path) + "\n\n", newline=None)]
    if (count := sum(bool(line.strip(' \t\n,;"')) for line in lines)) > MOST_ROWS + 1:
        raise InputError(
            f"{path}: it has {count:,} lines, and a table may have at most {MOST_ROWS:,} rows; "
            "keep only those of this study"
        )
    return lines


def _split(lines: list[str], separator: str) -> list[tuple[Row, list[str]]]:
    """Return each row that is not blank, with the lines that it takes up."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, start = [], 0
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                rows.append((Row(start + 1, stripped), lines[start : reader.line_num]))
            start = reader.line_num
    except csv.Error:
        return []
    return rows


def _looks_like_a_title(row: Row) -> tuple[bool, bool]:
    return row.is_comment, sum(map(bool, row.cells)) < 2


def _quotes_end(lines: list[str], separator: str) -> bool:
    """Return False if a row takes up several lines only because a stray quote swallowed them."""
    if len(lines) > 1:
        try:
            next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
        except csv.Error:
            return False
    return True
