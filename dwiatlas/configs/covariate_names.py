"""What the name of a covariate says about it, however a study's table spells that name."""

import re
import unicodedata
from functools import cache
from typing import Literal

Role = Literal["group", "age", "sex", "batch", "date", "order", "elapsed"]
"""What a column is for. The last three give a visit's date, its number, and the time since some
start."""

SESSION_ORDER = "session_order"
"""The column that numbers a subject's visits in an atlas, in place of their dates."""

AGE_UNITS = {
    **dict.fromkeys(["y", "yr", "yrs", "year", "years"], 1.0),
    **dict.fromkeys(["m", "mo", "mos", "month", "months"], 1 / 12),
    **dict.fromkeys(["w", "wk", "wks", "week", "weeks"], 7 / 365.25),
    **dict.fromkeys(["d", "day", "days"], 1 / 365.25),
}
"""Each unit of time, in years."""

_FILLERS = "id code no nr num number label name type subject participant patient pt study research"
_IMAGING = "scan mr mri imaging acq acquisition"
# The words that give a role, the best first; and those that may stand beside them.
_ROLES: dict[Role, tuple[str, str]] = {
    "group": ("group grp groups diagnosis dx", f"{_FILLERS} diagnostic clinical"),
    "age": ("age", f"{_FILLERS} {_IMAGING} {' '.join(AGE_UNITS)} at in visit baseline interview"),
    "sex": ("sex gender", f"{_FILLERS} biological assigned at birth"),
    "batch": (
        "batch site sites scanner scanners centre center institution machine device vendor "
        "manufacturer manufacturers",
        f"{_FILLERS} {_IMAGING} model serial scanning recruitment",
    ),
    "date": ("date datetime time", f"{_IMAGING} of session visit exam study"),
    "order": ("order visit timepoint wave", "session number no nr num index"),
    "elapsed": ("years months weeks days", "since from baseline bl first visit followup"),
}
_CATEGORIES = {
    *("cohort", "arm", "condition", "treatment", "status"),
    *("genotype", "strain", "race", "ethnicity", "handedness"),
    *(word for role in ("group", "sex", "batch") for word in _ROLES[role][0].split()),
}
_RELATIONS = {"at", "since", "from", "to", "of", "after", "before", "per", "in", "on"}
_VOCABULARY = {word for pair in _ROLES.values() for word in " ".join(pair).split() if word[1:]}


@cache
def words_of(name: str) -> tuple[str, ...]:
    """Split a column's name into words in lower case.

    Examples
    --------
    >>> [words_of(name) for name in ("Site ID", "siteID", "SITEID", "age (years)")]
    [('site', 'id'), ('site', 'id'), ('site', 'id'), ('age', 'years')]
    """
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    words: list[str] = []
    for word in re.findall(r"[^\W\d_]+|\d+", spaced.casefold()):
        halves = ((word[:n], word[n:]) for n in range(2, len(word)) if word not in _VOCABULARY)
        words += next((pair for pair in halves if _VOCABULARY.issuperset(pair)), [word])
    return tuple(words)


def plain_name(name: str) -> str:
    """Return what all spellings of a column's name share, such as "Age at scan", "age_at_scan"."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())


@cache
def role_of(name: str) -> Role | None:
    """Return what a column is for, or None if its name does not say.

    Examples
    --------
    >>> [role_of(name) for name in ("DX_GROUP", "scan_age", "Site (1=Ulm)", "age_at_onset")]
    ['group', 'age', 'batch', None]
    """
    # A key in brackets, as in "sex (1=male)" or "sex (M/F)", says nothing of the role.
    words = set(words_of(re.sub(r"[(\[][^)\]]*[=/][^)\]]*[)\]]", "", name)))
    for role, (own, beside) in _ROLES.items():
        if words.intersection(own.split()) and words.issubset(f"{own} {beside}".split()):
            return role
    return None


def preference(name: str) -> tuple[int, int]:
    """Return a key that sorts the columns of one role: "group" before "dx", for instance."""
    role, words = role_of(name), words_of(name)
    own = _ROLES[role][0].split() if role else []
    return min((own.index(word) for word in words if word in own), default=0), len(words)


def holds_categories(name: str) -> bool:
    """Tell whether a column's values name categories, even if they are numbers.

    Examples
    --------
    >>> [holds_categories(name) for name in ("site", "age_group", "years_since_diagnosis")]
    [True, True, False]
    """
    words = words_of(name)
    is_last = bool(_CATEGORIES.intersection(words[-1:])) and not _RELATIONS.intersection(words)
    return is_last or role_of(name) in ("group", "sex", "batch")
