"""Look-up tables, which name the labels of a segmentation."""

import csv
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from xml.etree import ElementTree

from dwiatlas.errors import InputError, blaming
from dwiatlas.io.labels import MOST_LABELS
from dwiatlas.io.tables import MISSING, Row, find_table
from dwiatlas.io.text import read_small_text

# In order of preference. "label" is the number in some tables, and the name in others.
_NUMBER_COLUMNS = "index", "id", "labelid", "roiid", "idx", "no", "number", "value", "label", "roi"
_NAME_COLUMNS = "name", "labelname", "roiname", "regionname", "region", "structure", "label", "roi"
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d\d?)?")
_FORMS = "BIDS's dseg.tsv, with the columns 'index' and 'name', or lines of a number and a name"
_BACKGROUND = re.compile(
    r"back\W?ground|un(known|classified|label|assigned|defined|segmented)|clear|outside|exterior"
    r"|medial.?wall|no.?(label|brain|region)|^\W*(bg|none|null|void|air|empty|root|zero|0)?\W*$",
    re.I,
)
_OPAQUE_OR_CLEAR = 0, 1, 255  # The alpha of a colour, as tools write it.
_LEAST_CODE = 100  # AAL's codes have four digits, and a number in a region's name has one or two.
_MOST_BYTES = 1 << 23

Entry = tuple[int, str, str]
"""One line of a look-up table: its number, and its label and name as they are written."""


def read_names(path: Path, present: Collection[int] = ()) -> dict[int, str]:
    """Read the name of each label.

    The file is a table with a header, as BIDS's ``dseg.tsv``; lines with a label, as FreeSurfer's,
    MRtrix3's, MRIcron's and ITK-SNAP's; or the XML of an FSL atlas.

    Parameters
    ----------
    path : Path
        The file.
    present : collection of int, optional
        The labels in the image. They show whether a column holds labels, or only counts the rows.

    Raises
    ------
    InputError
        If it is none of those, a line has no label, a label has two names, or it is not clear
        which numbers are the labels.
    """
    text = read_small_text(path, _MOST_BYTES, "a look-up table")
    with blaming(path):
        if "\0" in text:
            raise InputError(f"it is not text; give {_FORMS} (MRIcron's .lut has only colours)")
        if text.count("\n") > 2 * MOST_LABELS:
            raise InputError(f"it has more lines than the limit of {2 * MOST_LABELS:,}")
        if re.search(r"<atlas[\s>]", text):
            return _by_label(_fsl_entries(text))
        entries, others = _table_entries(path) or (_line_entries(text), {})
        if not (names := _by_label(entries)):
            raise InputError(f"it names no label; give {_FORMS}")
        numbers = [_label_of(number) for _, number, _ in entries]
        counts = [list(range(first, first + len(numbers))) for first in (0, 1)]
        return _uncounted(names, others, set(present), may_count=numbers in counts)


def _uncounted(
    names: dict[int, str],
    others: Mapping[str, Sequence[Entry]],
    present: set[int],
    *,
    may_count: bool,
) -> dict[int, str]:
    """Find the labels of a table whose numbers may only count its rows, as pandas' index does.

    `names` are by those numbers, and `others` holds the entries by each other column of integers.
    `may_count` says that the numbers rise in steps of one, from 0 or 1.
    """
    # Label 0 is the background, so a region there shows that the numbers are no labels.
    is_count = may_count and 0 in names and not _BACKGROUND.search(names[0])
    own = len(present & names.keys())
    for column, entries in others.items():
        other, is_known = _by_label(entries), _key(column) in _NUMBER_COLUMNS
        named = len(present & other.keys())
        if other == names or (present and not named):
            continue
        if is_known and (is_count or named > own):
            return other
        if may_count and named == len(present) > (0 if is_count else own):
            return other
        if (
            is_known
            and may_count
            and named == own
            and any(other.get(n) != names.get(n) for n in present)
        ):
            raise InputError(
                f"both its column {column!r} and the one that counts its rows could hold the "
                "image's labels; delete the one that does not"
            )
    if not (is_count and present):
        return names
    if max(present) == max(names) + 1:
        return {label + 1: name for label, name in names.items()}
    raise InputError(
        f"its numbers run from 0, which is {names[0]!r}, so they may count its rows and not be the "
        "image's labels; put the labels in their place, or delete the row of 0 if they are right"
    )


def _by_label(entries: Sequence[Entry]) -> dict[int, str]:
    """Return the names by label, and refuse a label that is no number or has two names."""
    names: dict[int, str] = {}
    for line, number, written in entries:
        if (label := _label_of(number)) is None:
            raise InputError(f"line {line}: the label {number!r} is not a whole number from 0 up")
        name = " ".join(written.split())
        if name not in ("", MISSING) and names.setdefault(label, name) != name:
            raise InputError(f"line {line}: label {label} is both {names[label]!r} and {name!r}")
    return names


def _label_of(text: str) -> int | None:
    """Return the label that a cell holds, or None if it is not a whole number from 0 up.

    A spreadsheet or NumPy may have written 17 as "17,0" or "1.7e+01". "1,000" is ambiguous, and
    gives None.
    """
    if not _NUMBER.fullmatch(text) or re.fullmatch(r"\d+,\d{3}", text):
        return None
    value = float(text.replace(",", "."))
    return int(value) if value >= 0 and value.is_integer() else None


def _key(column: str) -> str:
    return re.sub("[^a-z#]", "", column.lower())


def _label_and_name_columns(header: Sequence[str]) -> tuple[int, int] | None:
    """Return the positions of the column of labels and that of names, if a header has both."""
    keys = list(map(_key, header))
    number = next((key for key in _NUMBER_COLUMNS if key in keys), None)
    name = next((key for key in _NAME_COLUMNS if key in keys and key != number), None)
    return (keys.index(number), keys.index(name)) if number and name else None


def _is_header(row: Row) -> bool:
    return not row.is_comment and _label_and_name_columns(row.cells) is not None


def _table_entries(path: Path) -> tuple[list[Entry], dict[str, list[Entry]]] | None:
    """Return the entries of a table with a header, or None for any other file.

    With them come the entries by each other column that could hold labels, the likeliest first.
    """
    table = find_table(path, _is_header, separators="\t,;|")
    if not table or not (columns := _label_and_name_columns(table.columns)):
        return None
    width, (number, name), rows = len(table.columns), columns, {}
    for row in table.rows:
        cells = row.cells + [""] * width
        if row.is_comment and _label_of(cells[number]) is None:  # "#ff0000" is no comment.
            continue
        if any(row.cells[width:]):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells under {width} column names"
            )
        if re.search(r"\n\d+[\t,;]", "".join(row.cells)):
            raise InputError(f"line {row.line} opens a quotation that does not end")
        rows[row.line] = cells

    def entries(column: int) -> list[Entry]:
        return [(line, cells[column], cells[name]) for line, cells in rows.items()]

    others = {}
    for at, column in sorted(
        enumerate(table.columns), key=lambda c: _key(c[1]) not in _NUMBER_COLUMNS
    ):
        labels = {_label_of(cells[at]) for cells in rows.values()}
        if at not in columns and None not in labels and len(labels) == len(rows):
            others[column] = entries(at)
    return (entries(number), others) if rows else None


def _line_entries(text: str) -> list[Entry]:
    """Return the entries of lines that start with a label. Lines above the first are a title."""
    lines = {
        line: cells
        for line, content in enumerate(text.splitlines(), 1)
        if (cells := _split(re.sub(r"(^|\s)#(\s.*|$)|^\W*#.*", "", content).strip()))
    }
    first = next((n for n, cells in lines.items() if _NUMBER.fullmatch(cells[0]) and cells[1:]), 0)
    if not first:  # AAL's own table has an abbreviation, the name and then the label.
        is_aal = all(len(cells) == 3 and cells[2].isdigit() for cells in lines.values())
        return [(line, cells[2], cells[1]) for line, cells in lines.items()] if is_aal else []
    rows = {line: cells for line, cells in lines.items() if line >= first}
    span = _span_of_name([cells[1:] for cells in rows.values() if cells[1:]])
    words = {line: cells[1:][span] for line, cells in rows.items()}
    if span.stop in (-3, -4) and _are_abbreviated([(rows[n][0], *words[n]) for n in rows]):
        # MRtrix3 repeats a region for each name that FreeSurfer has had for it.
        firsts = {(rows[n][0], words[n][0]): n for n in reversed(rows)}
        return [(n, rows[n][0], words[n][1]) for n in sorted(firsts.values())]
    return [(line, cells[0], " ".join(words[line])) for line, cells in rows.items()]


def _are_abbreviated(rows: Sequence[tuple[str, ...]]) -> bool:
    """Tell whether each row is a label, an abbreviation and a name, as in MRtrix3's tables.

    In a name of two words, such as "Left CST" or "Area 4", the first is shared or the longer.
    """
    if any(len(row) != 3 or row[1].lower() in ("left", "right", "l", "r") for row in rows):
        return False
    labels, short, full = zip(*rows, strict=True)
    is_shorter = sum(map(len, short)) < sum(map(len, full))
    return is_shorter and min(len(set(short)), len(set(full))) >= 0.9 * len(set(labels))


def _split(line: str) -> list[str]:
    """Split a line into cells, by the separator that follows its label."""
    if delimiter := re.match(r"""["']?\d+["']? *([,;|])""", line):
        cells = next(csv.reader([line], delimiter=delimiter[1], skipinitialspace=True))
    elif re.fullmatch(r'\S+\t[^\t"]+', line) and not re.search(r"( +\d+){3}$", line):
        cells = line.split("\t")
    else:
        cells = [quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|(\S+)', line)]
    cells = [cell.strip() for cell in cells if cell.strip(" ,;|")]
    return [cell for cell in cells if not re.fullmatch("#[0-9a-fA-F]{6}", cell)]  # A colour.


def _span_of_name(rows: Sequence[Sequence[str]]) -> slice:
    """Return which of the cells after the label make up the name.

    Numbers before or after the name are dropped only if every line has them.
    """
    trailing = min(_numbers_at_start(cells[::-1]) for cells in rows)
    if trailing >= 3:  # FreeSurfer's colour. A fourth number is its alpha, or else of the name.
        last = [float(cells[-1].replace(",", ".")) for cells in rows]
        usual = sum(value in _OPAQUE_OR_CLEAR for value in last)
        has_alpha = 2 * usual > len(last) or len(set(last)) == 1 < len(last)
        return slice(-4 if trailing > 4 or (trailing == 4 and has_alpha) else -3)
    if (leading := min(map(_numbers_at_start, rows))) >= 3:  # ITK-SNAP's or FSLeyes' colour.
        return slice(leading, None)
    return slice(-1 if trailing and _end_in_codes(rows) else None)


def _end_in_codes(rows: Sequence[Sequence[str]]) -> bool:
    """Tell whether the last number of each row is MRIcron's code, and no part of the name.

    It is if the names differ without it, and it is too large for a name's or the names have
    underscores for their blanks. Otherwise it stays, since "Lobule 6" needs it.
    """
    names, codes = zip(*((" ".join(cells[:-1]), cells[-1]) for cells in rows), strict=True)
    if not len(set(names)) == len(set(codes)) == len(set(map(tuple, rows))):
        return False
    are_large = all(code == "0" or (code.isdigit() and int(code) >= _LEAST_CODE) for code in codes)
    joined = "".join(names)
    return are_large or ("_" in joined and " " not in joined)


def _numbers_at_start(cells: Sequence[str]) -> int:
    """Count the leading cells that are numbers. The last cell never counts, as it is the name."""
    return len(list(takewhile(_NUMBER.fullmatch, cells[:-1])))


def _fsl_entries(text: str) -> list[Entry]:
    """Return the entries of an FSL atlas's XML.

    A probabilistic atlas counts its volumes from 0, but the labels of its "maxprob" image from 1.
    """
    try:
        atlas = ElementTree.fromstring(text)
        first = int(atlas.findtext("header/type", "").strip().lower() != "label")
        return [
            (count, str(int(label.attrib["index"]) + first), label.text or "")
            for count, label in enumerate(atlas.iter("label"), 1)
        ]
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        raise InputError(f"not the XML of an FSL atlas ({error})") from None
