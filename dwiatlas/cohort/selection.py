"""Choosing among the scans of a BIDS folder or a table."""

import logging
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from dwiatlas.cohort.scan import Scan, SetAside, Unusable
from dwiatlas.errors import InputError, first_few

_Entry = TypeVar("_Entry", bound=Scan | Unusable | SetAside)
_INDICES = "run", "echo", "chunk"  # Numbers, which BIDS lets a dataset pad with zeros.


@dataclass(frozen=True)
class Selection:
    """The user's choice among the scans of a BIDS folder or a table. By default, all are used.

    Every name must match something, since a misspelling would silently change the cohort.

    Attributes
    ----------
    participants : str or sequence of str
        The subjects to keep, by label or by a table's id, with or without "sub-".
    select : str or sequence of str
        BIDS entities, such as "acq-hi" or "ses-pre". A series must have one of the values given
        for each key. "run-" matches a series that has no run.
    exclude : str or sequence of str
        Subjects to leave out, as in `participants`; or sessions and scans, such as "sub-01_ses-2".
    """

    participants: str | Sequence[str] = ()
    select: str | Sequence[str] = ()
    exclude: str | Sequence[str] = ()

    @cached_property
    def _values(self) -> dict[str, set[str]]:
        values = defaultdict(set)
        for text in _several(self.select):
            found = re.fullmatch(r"([a-z]+)[-=](.*)", text)
            if not found:
                raise InputError(f"--select takes BIDS entities, such as acq-hi (got {text!r})")
            if found[1] == "sub":
                raise InputError(f"--select {text}: choose subjects with --participant-label")
            values[found[1]].add(_unpadded(found[1], found[2]))
        return dict(values)

    @cached_property
    def series_entities(self) -> dict[str, set[str]]:
        """The wanted values of each selected entity but the session, by the entity's key."""
        return {key: values for key, values in self._values.items() if key != "ses"}

    def takes_series(self, entities: Mapping[str, str]) -> bool:
        """Return whether a series with these entities has all that `series_entities` asks for."""
        wanted = self.series_entities.items()
        return all(_unpadded(key, entities.get(key, "")) in values for key, values in wanted)

    def require_series(self, series: Sequence[Mapping[str, str]]) -> None:
        """Raise `InputError` for a value of `series_entities` that none of these series has."""
        for key, values in self.series_entities.items():
            present = {_unpadded(key, entities.get(key, "")) for entities in series}
            if absent := sorted(values - present - {""}):
                others = ", ".join(f"{key}-{value}" for value in sorted(present - {""}))
                raise InputError(f"no series has {key}-{absent[0]}; they have {others or 'none'}")

    def excludes_subject(self, label: str) -> bool:
        """Return whether `exclude` names this subject as a whole."""
        return label in map(_bare, _several(self.exclude))

    def excludes(self, scan: Scan) -> bool:
        """Return whether `exclude` names this scan, its session or its subject."""
        ids = _subject_ids(scan)
        for text in map(_bare, _several(self.exclude)):
            subject, *parts = text.split("_")
            if text in ids or (subject in ids and _name_parts(scan) >= set(parts)):
                return True
        return False

    def among(self, listed: Sequence[_Entry], others: Sequence[str] = ()) -> list[_Entry]:
        """Keep the entries of the chosen subjects and sessions, less those that are excluded.

        `others` are the labels of subjects that have no DWI, which may be excluded too.
        """
        by_subject = defaultdict(list)
        for entry in listed:
            for name in _subject_ids(entry):
                by_subject[name].append(entry)
        wanted = set(map(_bare, _several(self.participants)))
        if absent := sorted(wanted - by_subject.keys()):
            raise InputError(f"no scans of participant {first_few(absent, 20)}")
        unwanted: set[int] = set()
        for text in map(_bare, _several(self.exclude)):
            subject, *parts = text.split("_")
            named = by_subject.get(text) or [
                entry for entry in by_subject.get(subject, ()) if _name_parts(entry) >= set(parts)
            ]
            if not named and text not in others:
                raise InputError(f"there is no subject or scan {text} to exclude")
            unwanted.update(map(id, named))
        kept = [
            entry
            for entry in listed
            if id(entry) not in unwanted and (not wanted or wanted & _subject_ids(entry))
        ]
        return self._in_sessions(kept) if "ses" in self._values else kept

    def _in_sessions(self, listed: Sequence[_Entry]) -> list[_Entry]:
        wanted = self._values["ses"]
        if absent := sorted(wanted.difference({""}, *map(_session_ids, listed))):
            raise InputError(f"no scans of session {', '.join(absent)}")
        kept = [entry for entry in listed if wanted & _session_ids(entry)]
        if lost := {entry.subject for entry in listed} - {entry.subject for entry in kept}:
            logging.getLogger("dwiatlas").warning(
                "These subjects have no scan in the chosen sessions, and are left out: %s.",
                first_few(sorted(f"sub-{subject}" for subject in lost), 20),
            )
        return kept


def _several(texts: str | Sequence[str]) -> Sequence[str]:
    return [texts] if isinstance(texts, str) else texts


def _bare(subject: str) -> str:
    return subject.removeprefix("sub-")


def _unpadded(key: str, value: str) -> str:
    return str(int(value)) if key in _INDICES and value.isdecimal() else value


def _subject_ids(entry: Scan | Unusable | SetAside) -> set[str]:
    return {_bare(name) for name in (entry.subject, entry.given_subject) if name}


def _session_ids(entry: Scan | Unusable | SetAside) -> set[str]:
    names = {name.removeprefix("ses-") for name in (entry.session, entry.given_session) if name}
    return names or {""}


def _name_parts(entry: Scan | Unusable | SetAside) -> set[str]:
    name = str(entry) if isinstance(entry, Scan) else entry.name
    return {*name.split("_"), *(f"ses-{session}" for session in _session_ids(entry))}
