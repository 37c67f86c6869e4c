"""A study's design matrices: one to compare subjects, and one for change within them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dwiatlas.configs.covariate_names import plain_name, preference, role_of
from dwiatlas.fixels.model import Design, Observation
from dwiatlas.fixels.terms import Term, UnusableColumn, categorical, coded, mostly_unique
from dwiatlas.fixels.visits import earlier_and_later, session_spellings, visit_orders

SESSION = "session"
"""The name by which the sessions' labels can be chosen, as if they were a column."""

_BATCH = "batch"
_UNORDERED = "the order of its subject's sessions is unknown"


@dataclass
class Designs:
    """A study's designs.

    Attributes
    ----------
    made : dict of Design
        "between"; and "within", if some subject has several sessions.
    lacking : dict of str
        Why each design that the study should have could not be made.
    spare : list of str
        The covariates that differ between scans, but were neither chosen nor are among the default.
    """

    made: dict[str, Design] = field(default_factory=dict)
    lacking: dict[str, str] = field(default_factory=dict)
    spare: list[str] = field(default_factory=list)

    @property
    def are_blank(self) -> bool:
        """Whether the study has no covariate and no session that a design could be about."""
        return not self.lacking and not any(d.terms or d.unused for d in self.made.values())


@dataclass(frozen=True)
class _Columns:
    """The covariates to test, whether the user chose them, and those that make up the batch."""

    tested: list[str]
    are_chosen: bool
    batch: list[str]


def designs(
    scans: Sequence[Observation], chosen: Sequence[str] = (), order: Sequence[str] = ()
) -> Designs:
    """Make a study's designs. Each allows for the batch, and leaves out a scan that lacks a value.

    Parameters
    ----------
    scans : sequence of Observation
    chosen : sequence of str
        The covariates to test. By default they are the group, the age and the sex.
    order : sequence of str
        The sessions' labels in the order of time, if the user has declared it.
    """
    visits: dict[str, dict[str, Observation]] = defaultdict(dict)
    repeats, spelling = {}, session_spellings((scan.subject, scan.session) for scan in scans)
    scans = [replace(scan, session=spelling.get(scan.session, "")) for scan in scans]
    for scan in sorted(scans, key=lambda scan: (scan.subject, scan.scan)):
        # A session's runs share its noise, so they are not observations of their own.
        if (first := visits[scan.subject].setdefault(scan.session, scan)) is not scan:
            repeats[scan.scan] = f"its session is represented by {first.scan}"
    values = {name: {s: scan.covariates for s, scan in own.items()} for name, own in visits.items()}
    orders = visit_orders(values, order)
    unordered = {name for name, own in visits.items() if len(own) > 1 and not orders[name]}
    subjects = [[own[label] for label in orders[name] or own] for name, own in visits.items()]
    revisited, columns = [own for own in subjects if len(own) > 1], _columns(scans, chosen)

    found = Designs(spare=[] if chosen else _spare(scans, columns))
    if revisited and len(unordered) == len(revisited):
        found.lacking["between"] = (
            f"the order of the sessions {', '.join(scan.session for scan in revisited[0])} is "
            "unknown. Give each visit's acq_time or age, or list them in fixels.session_order"
        )
    elif between := _between(subjects, unordered, columns, dict(repeats)):
        found.made["between"] = between
    elif scans:
        needed = ", ".join(c for c in (*columns.tested, *columns.batch) if c != SESSION)
        found.lacking["between"] = f"no subject's first session has all of {needed}"
    if within := _within(revisited, unordered, columns, dict(repeats)):
        found.made["within"] = within
    elif revisited:
        found.lacking["within"] = "no subject has two sessions with a known order and every value"
    if within and (between := found.made.get("between")):
        # The time since a first visit is the same at all first visits, which is no fault.
        for column in set(within.used) & between.unused.keys():
            if len({row.covariates.get(column) for row in between.rows}) == 1:
                del between.unused[column]
    return found


def _columns(scans: Sequence[Observation], chosen: Sequence[str]) -> _Columns:
    names = list(scans[0].covariates) if scans else []
    batch = [name for name in names if role_of(name) == "batch" and _levels(scans, name)]
    if chosen:
        spelt = {plain_name(name): name for name in (*names, SESSION)}
        tested = dict.fromkeys(spelt.get(plain_name(name), name) for name in chosen)
        return _Columns([name for name in tested if name not in batch], True, batch)
    return _Columns(default_columns(scans), False, batch)


def default_columns(scans: Sequence[Observation]) -> list[str]:
    """Name the columns of the group, the age and the sex, if they differ between the scans."""
    names = list(scans[0].covariates) if scans else []

    def merit(name: str) -> tuple[int, ...]:
        # Of two ages, the one at each scan is better than the one at the first visit.
        detail = len({(s.subject, s.covariates[name]) for s in scans if s.covariates[name]})
        return (-detail if role_of(name) == "age" else 0), *preference(name)

    varied = sorted((name for name in names if len(_levels(scans, name)) > 1), key=merit)
    best = {role_of(name): name for name in reversed(varied)}
    return [best[role] for role in ("group", "age", "sex") if role in best]


def _spare(scans: Sequence[Observation], columns: _Columns) -> list[str]:
    names = scans[0].covariates if scans else ()
    others = (n for n in names if n not in columns.tested and role_of(n) not in ("batch", "order"))
    return [name for name in others if len(_levels(scans, name)) > 1]


def _between(
    subjects: list[list[Observation]],
    unordered: set[str],
    columns: _Columns,
    left_out: dict[str, str],
) -> Design | None:
    """Make the design that compares the subjects' first sessions by their covariates."""
    left_out |= {own[0].scan: _UNORDERED for own in subjects if own[0].subject in unordered}
    left_out |= _follow_ups([own for own in subjects if own[0].subject not in unordered])
    tested = [name for name in columns.tested if name != SESSION]
    if not (rows := _complete([own[0] for own in subjects], [*tested, *columns.batch], left_out)):
        return None
    design = Design(rows, np.zeros(len(rows), int), ["intercept"], left_out)
    design.fill([*_batch(rows, columns.batch), *_terms(rows, tested, design.unused)])
    return _with_batch(design, columns)


def _follow_ups(subjects: list[list[Observation]]) -> dict[str, str]:
    """Find the first scans that are no baseline, as their session follows another in others."""
    if mostly_unique([scan.session for own in subjects for scan in own]):
        return {}
    pairs = earlier_and_later([[scan.session for scan in own] for own in subjects])
    before = {b: a for a, b in sorted(pairs, reverse=True) if a and (b, a) not in pairs}
    return {
        own[0].scan: f"it is a later visit, and its subject has no ses-{before[own[0].session]}"
        for own in subjects
        if own[0].session in before
    }


def _within(
    subjects: list[list[Observation]],
    unordered: set[str],
    columns: _Columns,
    left_out: dict[str, str],
) -> Design | None:
    """Make the design of the change over sessions, and of how it depends on each covariate."""
    changing = [c for c in columns.tested if any(len(_levels(own, c)) > 1 for own in subjects)]
    # Age goes with the session so closely that, unasked for, it would hide the session's effect.
    times = [c for c in columns.tested if c in (*changing, SESSION) and columns.are_chosen]
    unused = {c: "it changes between sessions" for c in changing if role_of(c) != "age"}
    unused = {} if columns.are_chosen else unused
    traits = [name for name in columns.tested if name not in (*times, *unused)]
    times = times or [SESSION]
    by_number = mostly_unique([scan.session for own in subjects for scan in own])
    if by_number and SESSION in times:
        left_out |= {s.scan: _UNORDERED for own in subjects for s in own if s.subject in unordered}
    numbers = {scan.scan: str(n) for own in subjects for n, scan in enumerate(own, 1)}
    needed = [*traits, *times, *columns.batch]
    subjects = [_complete(_with_first_values(own, traits), needed, left_out) for own in subjects]
    left_out |= {own[0].scan: "its subject has no other left" for own in subjects if len(own) == 1}
    if not (subjects := [own for own in subjects if len(own) > 1]):
        return None

    rows, firsts = [scan for own in subjects for scan in own], [own[0] for own in subjects]
    blocks = np.repeat(np.arange(len(subjects)), list(map(len, subjects)))
    design = Design(rows, blocks, [f"sub-{s.subject}" for s in firsts], left_out, unused=unused)
    over_time = dict(_terms(rows, [name for name in times if name != SESSION], unused))
    over_time[SESSION] = _sessions(rows, numbers, by_number)
    terms = [(name, over_time[name]) for name in times if name in over_time]
    # Centred, so that the effect of time stays that in the average subject.
    products = [
        (name, time.times(replace(term, values=term.centred().values[blocks])))
        for _, time in terms[:1]
        for name, term in (*_batch(firsts, columns.batch), *_terms(firsts, traits, unused))
    ]
    moved = any(_batch(own, columns.batch) for own in subjects)
    offsets = [(n, replace(t, contrasts={})) for n, t in _batch(rows, columns.batch) if moved]
    design.fill([*offsets, *terms, *products])
    return _with_batch(design, columns)


def _with_first_values(visits: list[Observation], columns: Sequence[str]) -> list[Observation]:
    """Give all of a subject's visits the first value that it has in each of these columns."""
    first = {
        name: next(filter(None, (scan.covariates[name] for scan in visits)), None)
        for name in columns
        if name in visits[0].covariates
    }
    return [replace(scan, covariates={**scan.covariates, **first}) for scan in visits]


def _complete(
    scans: list[Observation], columns: Sequence[str], left_out: dict[str, str]
) -> list[Observation]:
    """Return the scans that have a value in all `columns`, and enter the others in `left_out`."""
    for scan in scans:
        if lacking := [column for column in columns if scan.covariates.get(column, "") is None]:
            left_out.setdefault(scan.scan, f"it has no {lacking[0]}")
    return [scan for scan in scans if scan.scan not in left_out]


def _levels(scans: Sequence[Observation], column: str) -> set[str]:
    return {text for scan in scans if (text := scan.covariates.get(column))}


def _terms(
    rows: list[Observation], columns: Sequence[str], unused: dict[str, str]
) -> list[tuple[str, Term]]:
    """Code each of these columns, or enter in `unused` why it cannot be."""
    terms = []
    for name in columns:
        try:
            if name not in rows[0].covariates:
                raise UnusableColumn("the study has no such column")
            terms.append((name, coded(name, [str(row.covariates[name]) for row in rows])))
        except UnusableColumn as cause:
            unused[name] = str(cause)
    return terms


def _batch(rows: list[Observation], columns: Sequence[str]) -> list[tuple[str, Term]]:
    """Code the combinations of site, scanner and batch as one term, if there are several.

    Two sites may each call their scanner "1", so offsets that only add up would not do.
    """
    values = {name: [str(row.covariates[name]) for row in rows] for name in columns}
    values[_BATCH] = [row.batch for row in rows]
    names, texts = list[str](), [""] * len(rows)
    for name, own in values.items():
        finer = [f"{a} / {b}" if names else b for a, b in zip(texts, own, strict=True)]
        if len(set(finer)) > len(set(texts)):
            names, texts = [*names, name], finer
    if not names:
        return []
    term = categorical(title := " / ".join(names), texts, sorted(set(texts)))
    return [(title, term if len(names) == 1 and title in columns else replace(term, contrasts={}))]


def _with_batch(design: Design, columns: _Columns) -> Design:
    """Count the batch's columns as used. That they cannot be tested themselves is no fault."""
    design.used += [name for name in columns.batch if name not in design.used]
    if any(name not in columns.batch for name in design.unused):
        design.unused = {c: why for c, why in design.unused.items() if c not in columns.batch}
    return design


def _sessions(rows: list[Observation], numbers: Mapping[str, str], by_number: bool) -> Term:
    """Code the sessions by their labels, or `by_number` if those are of one subject, as dates are.

    `numbers` holds each scan's place among its subject's visits.
    """
    labels = [numbers[row.scan] if by_number else row.session or "none" for row in rows]
    places = sorted(
        (int(numbers[row.scan]), label) for row, label in zip(rows, labels, strict=True)
    )
    levels = list(dict.fromkeys(label for _, label in places))
    return categorical("visit" if by_number else SESSION, labels, levels)
