"""Keeping absolute paths out of an output folder. They can name a user, a site or a patient."""

import html
import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import xxhash

from dwiatlas.io import Location

# A slash at the start of a word, and all up to the last slash on its line. A link has none such.
_FOLDERS = re.compile(r"""/(?:(?<![^\s"'`=(\[>;]/)|(?<=\\[nt]/))[^/\n\t<][^\n\t<]{0,4096}/""")
_PLAIN_FOLDERS = re.compile(r"/(?:[\w.+@%~-]+/){2,}")


def relative_path(path: Location, start: Path) -> str:
    """Return a path as it is recorded in an output folder, relative to the folder `start`.

    If the two share no folder but the root, a relative path would still spell out the absolute
    one. The folder is then replaced by its digest, which tells it from others and names no one.

    Examples
    --------
    >>> relative_path("/study/bids", Path("/study/derivatives/atlas"))
    '../../bids'
    >>> relative_path("/home/jane/bids", Path("/scratch/atlas"))  # doctest: +ELLIPSIS
    'elsewhere-.../bids'
    """
    path, start = Path(os.path.abspath(path)), start.resolve()  # noqa: PTH100
    path = path.parent.resolve() / path.name  # The file itself may be a link into git-annex.
    if path.parts[:2] == start.parts[:2]:
        return os.path.relpath(path, start)
    return f"elsewhere-{xxhash.xxh32_hexdigest(os.fsencode(path.parent))}/{path.name}"


def with_relative_path(word: str, start: Path) -> str:
    """Apply `relative_path` to a word that is an absolute path, or is KEY=PATH with one."""
    if found := re.fullmatch(r"((?:[\w.-]+=)*)(/.*)", word, re.DOTALL):
        return found[1] + relative_path(found[2], start)
    return word


def strip_folders(file: Path, suffix: str) -> None:
    """Cut each absolute path in a page, a table or a settings file down to the file's name.

    Warnings name their files in full, and so may a user's table. `suffix` gives the file's format;
    a file of any other format is left alone.
    """
    if not (unescaped := _UNESCAPED.get(suffix)):
        return
    text = os.fsdecode(file.read_bytes())
    kept, start = [], 0
    while found := _FOLDERS.search(text, start):
        length = _folder_length(found[0], unescaped)
        kept.append(text[start : found.start() + (not length)])
        start = found.start() + (length or 1)
    if (stripped := "".join([*kept, text[start:]])) != text:
        file.write_bytes(os.fsencode(stripped))


def _folder_length(text: str, unescaped: Callable[[str], str]) -> int:
    """Return the length of the folder that the text starts with, or 0 if it starts with none.

    A folder's name may hold spaces and quotes, so only the disk can tell where its path ends.
    """
    plain = _PLAIN_FOLDERS.match(text)  # This also finds a folder that does not exist.
    length = plain.end() if plain else 0
    for slash in re.compile("/").finditer(text, 1):
        if not os.path.isdir(unescaped(text[: slash.end()])):  # noqa: PTH112
            break
        length = max(length, slash.end())
    return length


def _unquoted(text: str) -> str:
    with suppress(ValueError):
        return str(json.loads(f'"{text}"'))
    return text


_UNESCAPED: dict[str, Callable[[str], str]] = {
    ".html": html.unescape,
    ".json": _unquoted,
    ".toml": _unquoted,
    ".tsv": lambda text: text.replace('""', '"'),
}
