"""Deciding which columns of a cohort's table are files, covariates or misspellings.

A study's own column may have a name like one of ours, such as "grade", so the values
decide. In each function, `cells` holds the non-empty cells of each column, by its name.
"""

import difflib
import logging
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from dwiatlas.cohort.scan import CONTRASTS
from dwiatlas.errors import InputError
from dwiatlas.io.images import SUFFIXES

FILES = ("dwi", "sh", "bval", "bvec", "grad", "mask", "lesion", *CONTRASTS)
COLUMNS = ("subject", "session", "template_weight", *FILES)
MAP_PREFIX = "map_"
"""The prefix of a column that holds further maps."""

_FILE_ENDINGS = (*SUFFIXES, ".b", ".bval", ".bvec", "bvals", "bvecs", ".txt")


def require_spelling(cells: Mapping[str, Sequence[str]]) -> None:
    """Raise `InputError` for a column that would be ignored only because it is misspelt.

    The cells tell a misspelling, such as "maks", from a covariate, such as "grade" or "gmv".
    """
    absent = [name for name in COLUMNS if name not in cells]
    for name in (name for name in cells if name not in COLUMNS):
        for meant in difflib.get_close_matches(name, absent, 1, 0.75):
            if _is_misspelling(name, meant, cells[name]):
                raise InputError(f"unknown column {name!r}; did you mean {meant!r}?")


def map_columns(cells: Mapping[str, Sequence[str]]) -> list[str]:
    """Return the names of the columns of further maps.

    They must name images: "map_mmhg", the mean arterial pressure, is a covariate.
    """
    return [name for name in cells if name.startswith(MAP_PREFIX) and _names_images(cells[name])]


def covariate_columns(path: Path, cells: Mapping[str, Sequence[str]]) -> list[str]:
    """Return the names of the covariates, and warn of columns that may be meant as more."""
    ours, weights = {*COLUMNS, *map_columns(cells)}, list(map(_number, cells.get("weight", ())))
    if weights and "template_weight" not in cells and (0 in weights or max(weights) <= 1):
        logging.getLogger("dwiatlas").warning(
            "%s: the column 'weight' is a covariate. To weight the template by it, name it "
            "'template_weight'.",
            path,
        )
    further = [name for name in cells if name not in ours]
    for name in (name for name in further if _names_images(cells[name])):
        logging.getLogger("dwiatlas").warning(
            "%s: not using the images in the column %r. To carry them into the template, name it "
            "%r.",
            path,
            name,
            MAP_PREFIX + re.sub("[^a-z0-9]", "", name),
        )
    return [name for name in further if not _names_images(cells[name])]


def weight_of(text: str) -> float:
    """Read a cell that holds a weight in the template."""
    if not 0 <= (weight := _number(text)) < math.inf:
        raise InputError(f"the weight must be a number of 0 or more, not {text!r}")
    return weight


def _names_images(cells: Sequence[str]) -> bool:
    return any(cell.lower().endswith(SUFFIXES) for cell in cells)


def _is_misspelling(name: str, meant: str, cells: Sequence[str]) -> bool:
    if len(meant) > 3 and name == f"{meant}s":
        return True
    if meant in FILES:
        return any(cell.lower().endswith(_FILE_ENDINGS) for cell in cells)
    # "season" is another thing; "sesion" is not.
    is_close = difflib.SequenceMatcher(None, name, meant).ratio() >= 0.8
    return is_close and name[0] == meant[0] and abs(len(name) - len(meant)) < 2


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan
