"""Which of a study's sessions are the same, and in what order a subject's took place."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from itertools import combinations
from string import ascii_lowercase

from dwiatlas.configs.covariate_names import AGE_UNITS, role_of
from dwiatlas.template.strata import number_of

Visits = Mapping[str, Mapping[str, str | None]]
"""A subject's covariates at each visit, by the session's label. Without a session, that is ""."""

_EARLIER = re.compile(r"|pre(op|test|treatment|scan)?|before|base(line)?|bl|test")
_LATER = re.compile(r"post(op|test|treatment|scan)?|after|followup|fu|retest|rescan")
_LONGEST_COUNT = 4  # A longer number is a date, in an order of its own, or an id.


def visit_orders(
    subjects: Mapping[str, Visits], declared: Sequence[str] = ()
) -> dict[str, list[str] | None]:
    """Put each subject's sessions in the order of time.

    The first of these that tells all of a subject's visits apart decides: the `declared` order of
    the labels; a column that numbers the visits; the age; a column of elapsed time; the order that
    those give to the same labels in all other subjects; and the labels, if they are plain.

    Returns
    -------
    dict
        The labels, by subject; or None if their order is unknown.

    Examples
    --------
    >>> visit_orders({"a": {"10": {}, "2": {}}, "b": {"3mo": {}, "6wk": {}}})
    {'a': ['2', '10'], 'b': None}
    """
    found = {name: _recorded_order(visits, declared) for name, visits in subjects.items()}
    pairs = earlier_and_later([order for order in found.values() if order])
    for name, visits in subjects.items():
        if not found[name]:
            before = {label: sum((other, label) in pairs for other in visits) for label in visits}
            is_settled = sorted(before.values()) == list(range(len(visits)))
            # Where others took the same sessions in either order, the labels say nothing of time.
            is_mixed = any({(a, b), (b, a)} <= pairs for a, b in combinations(visits, 2))
            if not is_mixed:
                found[name] = _by(before if is_settled else _plain_times(list(visits)))
    return found


def session_spellings(visits: Iterable[tuple[str | None, str | None]]) -> dict[str, str]:
    """Map each session's label to its most common spelling, given each scan's subject and session.

    Labels that differ only in case or leading zeros are one session, unless a subject has both.

    Examples
    --------
    >>> session_spellings([("a", "V1"), ("b", "v01"), ("c", "V1")])
    {'V1': 'V1', 'v01': 'V1'}
    """
    pairs = {(subject, label) for subject, label in visits if label}
    counts = Counter(label for _, label in pairs)
    alike = Counter((subject, _plain(label)) for subject, label in pairs)
    apart = {key for (_, key), count in alike.items() if count > 1}
    labels = sorted(counts, key=lambda label: (-counts[label], label))
    common = {_plain(label): label for label in reversed(labels)}
    return {label: label if _plain(label) in apart else common[_plain(label)] for label in labels}


def unlisted_sessions(labels: Iterable[str], declared: Sequence[str]) -> list[str]:
    """Return the labels that a declared order lacks."""
    return sorted({label for label in labels if _plain(label) not in map(_plain, declared)})


def earlier_and_later(orders: Sequence[Sequence[str]]) -> set[tuple[str, str]]:
    """Return each pair of labels that some subject has in that order."""
    return {pair for order in orders for pair in combinations(order, 2)}


def _plain(label: str) -> str:
    return re.sub(r"^ses-|(?<!\d)0+(?=\d)", "", label.casefold())


def _recorded_order(visits: Visits, declared: Sequence[str]) -> list[str] | None:
    return next(filter(None, map(_by, _recorded_times(visits, declared))), None)


def _recorded_times(visits: Visits, declared: Sequence[str]) -> Iterator[dict[str, float]]:
    places = {_plain(label): place for place, label in enumerate(declared)}
    yield {label: places.get(_plain(label), math.nan) for label in visits}
    for role in ("order", "age", "elapsed"):
        for column in (name for name in next(iter(visits.values())) if role_of(name) == role):
            yield {label: number_of(cells[column] or "") for label, cells in visits.items()}


def _by(times: Mapping[str, float]) -> list[str] | None:
    """Sort labels by their times, or return None unless each has a time of its own."""
    known = {time for time in times.values() if not math.isnan(time)}
    return sorted(times, key=times.__getitem__) if len(known) == len(times) else None


def _plain_times(labels: Sequence[str]) -> dict[str, float]:
    """Give labels numbers that sort them, if they can be read in only one way; or else NaN."""
    times = {label: -math.inf for label in labels if _EARLIER.fullmatch(label.lower())}
    rest = [label for label in labels if label not in times]
    if len(rest) == 1 and _LATER.fullmatch(rest[0].lower()):
        return times | {rest[0]: 0}
    if sorted(label.lower() for label in labels) == list(ascii_lowercase[: len(labels)]):
        return {label: ord(label.lower()) for label in labels}
    forms = set()
    for label in rest:
        parts = re.fullmatch(r"([a-z]*)(\d+)([a-z]*)", label.lower())
        if parts and parts[3] in ("", *AGE_UNITS) and _counts_time(parts[2]):
            forms.add((parts[1], parts[3], max(len(parts[2]), _LONGEST_COUNT)))
            times[label] = int(parts[2])
    return {label: times.get(label, math.nan) if len(forms) == 1 else math.nan for label in labels}


def _counts_time(digits: str) -> bool:
    """Tell whether a number is a count, or a date that starts with its year."""
    if len(digits.lstrip("0")) <= _LONGEST_COUNT:
        return True
    try:
        return len(digits) >= 8 and 1900 <= datetime.strptime(digits[:8], "%Y%m%d").year < 2100
    except ValueError:
        return False
