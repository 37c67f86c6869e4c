"""Listing the scans of a CSV or TSV table that has a row for each."""

import logging
import re
import unicodedata
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from dwiatlas.cohort.columns import (
    COLUMNS,
    FILES,
    MAP_PREFIX,
    covariate_columns,
    map_columns,
    require_spelling,
    weight_of,
)
from dwiatlas.cohort.covariate_rows import one_of_each_column
from dwiatlas.cohort.scan import MODALITIES, Scan, Unusable, gradients_beside
from dwiatlas.cohort.scan_id import LABEL, ScanId
from dwiatlas.errors import InputError, blaming
from dwiatlas.fixels.visits import session_spellings
from dwiatlas.io.annex import require_fetched
from dwiatlas.io.images import SUFFIXES
from dwiatlas.io.tables import Row, Table, is_missing, read_table

_PREFIXES = {"subject": "sub-", "session": "ses-"}


def read_cohort_table(path: Path) -> list[Scan | Unusable]:
    """List the scans of a CSV or TSV table, whose columns ``docs/inputs.md`` describes.

    Returns
    -------
    list of Scan or Unusable
        An entry for each row, with paths taken relative to the table. A bad row comes back as
        `Unusable`, with its line and the cause, so that the caller can report all of them at once.

    Raises
    ------
    InputError
        If the header is missing or wrong, there are no rows, or two ids give one label.
    """
    table = read_table(path, "subject")
    header, rows = table.columns, _without_comments(table)
    columns = [re.sub("[ -]", "_", name.lower()) for name in header]
    filled = [_filled(columns, row.cells) for row in rows]
    spelling = session_spellings((cells.get("subject"), cells.get("session")) for cells in filled)
    filled = [c | {"session": spelling[c["session"]]} if "session" in c else c for c in filled]
    by_column = {name: [row[name] for row in filled if name in row] for name in columns if name}
    with blaming(path):
        maps = map_columns(by_column)
        if twice := [name for name in (*COLUMNS, *maps) if columns.count(name) > 1]:
            raise InputError(f"the column {twice[0]!r} appears twice")
        require_spelling(by_column)
        if not {"dwi", "sh", *MODALITIES}.intersection(columns):
            raise InputError(
                "the table needs a 'dwi' or an 'sh' column; or for a structural template, "
                "'t1' or 't2'"
            )
        if not rows:
            raise InputError("the table lists no scans")
        _require_distinct_labels(filled)
    structural = _structural_column(by_column)
    further = set(covariate_columns(path, by_column))
    at = [index for index, name in enumerate(columns) if name in further]
    scans: list[Scan | Unusable] = []
    for row, cells in zip(rows, filled, strict=True):
        try:
            row.require_width(len(columns))
            scan = _scan(cells, path.parent, structural, maps)
            covariates = one_of_each_column((header[n], "".join(row.cells[n : n + 1])) for n in at)
            scans.append(replace(scan, covariates=covariates))
        except InputError as error:
            subject, session = (_label(cells, column) for column in _PREFIXES)
            cause, ids = f"{path}, line {row.line}: {error}", map(cells.get, _PREFIXES)
            line = f"line {row.line}"
            name = f"{ScanId(subject, session)} ({line})" if subject else line
            scans.append(Unusable(name, subject, cause, session, *ids))
    return scans


def _without_comments(table: Table) -> list[Row]:
    """Drop the comments, and warn of those that name an image: "#12" may have been an id."""
    for row in table.rows:
        if row.is_comment and any(cell.endswith(SUFFIXES) for cell in row.cells[1:]):
            logging.getLogger("dwiatlas").warning(
                "%s, line %d: it starts with #, so its scan is left out.", table.path, row.line
            )
    return [row for row in table.rows if not row.is_comment]


def _filled(columns: Sequence[str], cells: Sequence[str]) -> dict[str, str]:
    """Return the cells that have a value, by column. A subject may be called "NA" or "Nan"."""
    return {
        column: cell
        for column, cell in zip(columns, cells, strict=False)
        if not is_missing(cell) or (column == "subject" and cell.isalpha())
    }


def _label(cells: dict[str, str], column: str) -> str | None:
    """Return the BIDS label of a subject's or a session's id: "002S0413" for "002_S_0413"."""
    if column not in cells:
        return None
    unaccented = unicodedata.normalize("NFKD", cells[column].removeprefix(_PREFIXES[column]))
    label = "".join(re.findall(LABEL, unaccented))
    if any(char.isalnum() and not char.isascii() for char in unaccented):
        label += (
            f"{zlib.crc32(unaccented.encode()):08x}"  # Stands for the letters of other scripts.
        )
    return label


def _original(cells: dict[str, str], column: str) -> str | None:
    """Return a subject's or a session's id as in the table, or None if it equals its label."""
    if (text := cells.get(column)) is None:
        return None
    if text.startswith(("/", "./", "../")):
        raise InputError(f"the label {text!r} is a path; are the columns in another order?")
    if not (label := _label(cells, column)):
        raise InputError(f"the {column} {text!r} has no letter or digit to make a label of")
    return None if label == text.removeprefix(_PREFIXES[column]) else text


def _require_distinct_labels(rows: Sequence[dict[str, str]]) -> None:
    """Refuse two ids that give one label, since two people would then pass for one subject."""
    seen: dict[tuple[str | None, ...], str] = {}
    for cells in rows:
        labels: tuple[str | None, ...] = ()
        for column, prefix in _PREFIXES.items():
            labels += (_label(cells, column),)
            text = cells.get(column, "").removeprefix(prefix)
            key = tuple(str(label).lower() for label in labels)
            if all(labels) and (other := seen.setdefault(key, text)) != text:
                raise InputError(
                    f"the {column}s {other!r} and {text!r} would both be {prefix}{labels[-1]}; "
                    "rename one, or spell them alike if they are the same"
                )


def _structural_column(cells: Mapping[str, Sequence[str]]) -> str | None:
    """Return the column of a structural template's images, or None for diffusion data."""
    if "dwi" in cells or "sh" in cells:
        return None
    present = [name for name in MODALITIES if name in cells]
    return next((name for name in present if cells[name]), present[0])


def _scan(cells: dict[str, str], folder: Path, structural: str | None, maps: Sequence[str]) -> Scan:
    """Make a scan from a row's non-empty cells, by column. Paths are relative to `folder`."""
    if (subject := _label(cells, "subject")) is None:
        raise InputError("the subject is missing")
    if structural and structural not in cells:
        raise InputError(f"the template is built from the column {structural!r}, which is empty")
    if not structural and ("dwi" in cells) == ("sh" in cells):
        raise InputError("give exactly one of 'dwi' and 'sh'")
    paths = {key: folder / Path(cells[key]).expanduser() for key in (*FILES, *maps) if key in cells}
    image = paths.pop(structural) if structural else paths.get("dwi") or paths["sh"]
    for path in (image, *paths.values()):
        require_fetched(path)
    if not image.exists():
        raise InputError(f"{image} does not exist")
    gradients: dict[str, Path] = {
        key: paths[key] for key in ("bval", "bvec", "grad") if key in paths
    }
    if "sh" in cells and gradients:
        raise InputError("an SH image takes no gradient files")
    if "grad" in gradients and len(gradients) > 1:
        raise InputError("give either 'grad', or 'bval' and 'bvec', not both")
    if "dwi" in cells and not (gradients := gradients or gradients_beside(image)):
        raise InputError(f"{image} has no gradient files, in the table or beside it")
    return Scan(
        subject=subject,
        session=_label(cells, "session"),
        image=image,
        bval=gradients.get("bval"),
        bvec=gradients.get("bvec"),
        grad=gradients.get("grad"),
        mask=paths.get("mask"),
        gm=paths.get("gm"),
        csf=paths.get("csf"),
        t1=paths.get("t1"),
        t2=paths.get("t2"),
        lesion=paths.get("lesion"),
        modality=MODALITIES[structural] if structural else None,
        weight=weight_of(cells.get("template_weight", "1")),
        given_subject=_original(cells, "subject"),
        given_session=_original(cells, "session"),
        maps={key.removeprefix(MAP_PREFIX): paths[key] for key in maps if key in paths},
    )
