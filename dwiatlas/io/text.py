"""Text files as editors and spreadsheets save them."""

import logging
import re
from pathlib import Path

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError
from dwiatlas.io.annex import require_fetched

# Tried in order, unless a byte-order mark names the encoding. Latin-1 accepts any bytes, so the
# library never gets as far as its statistical guess, which is unreliable on short files.
_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]

# Without a handler, Beautiful Soup prints that an empty file "could not be decoded".
logging.getLogger("bs4.dammit").addHandler(logging.NullHandler())


def read_text(path: Path) -> str:
    """Read a file in UTF-8, Windows-1252 or, with a byte-order mark, UTF-16."""
    from bs4 import UnicodeDammit  # Slow to import, and a pair of images needs no text.

    require_fetched(path)
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    return UnicodeDammit(content, user_encodings=_ENCODINGS).unicode_markup or ""


def read_small_text(path: Path, most_bytes: int, kind: str) -> str:
    """Read a file as `read_text` does, unless it is too large to be of its `kind`."""
    if path.is_file() and (size := path.stat().st_size) > most_bytes:
        raise InputError(f"{path}: it has {size:,} bytes, and {kind} may have {most_bytes:,}")
    return read_text(path)


def read_numbers(path: Path) -> Array:
    """Read a matrix of numbers, such as a .bval, a .bvec or a response function.

    Blanks, commas or semicolons separate the numbers, and ``#`` starts a comment.

    Returns
    -------
    ndarray, shape (rows, columns)
        Two-dimensional even if the file has a single line.
    """
    rows = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        line = line.partition("#")[0].replace('"', "").strip()
        if not line.strip(",; \t"):
            continue
        # A comma between digits, in a line that is otherwise split by blanks, is a decimal mark.
        if re.search(r"\d,\d", line) and re.search(r"\d[\s;]+[-+\d]", line):
            line = line.replace(",", ".")
        try:
            rows.append([float(word) for word in re.split(r"[\s,;]+", line) if word])
        except ValueError:
            raise InputError(f"{path}: line {number} holds something other than numbers") from None
    if not rows:
        raise InputError(f"{path}: it is empty")
    if len({len(row) for row in rows}) != 1:
        raise InputError(f"{path}: the rows differ in length")
    return np.array(rows)
