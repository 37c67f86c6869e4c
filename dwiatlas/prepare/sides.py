"""Checking that regions which are named left or right lie on that side."""

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from dwiatlas.errors import InputError, first_few

CHOICES = "swap", "keep"
"""What a user can ask for, if some names are of the wrong side."""

_OPPOSITES = {"l": "r", "lh": "rh", "left": "right", "r": "l", "rh": "lh", "right": "left"}
# A word of its own in any case, or one of a name such as "LeftThalamus" or "ThalamusLeft".
_SIDE = re.compile(r"(?i:(?<![^\W_])(?:left|right|lh|rh|l|r)(?![^\W_]))|(?:Left|Right)(?![a-z])")
# How far from the middle a region must lie for its side to be clear, in brain radii. Without a
# partner the middle is less sure, since the head may be turned.
_CLEAR_IN_A_PAIR, _CLEAR_ALONE = 0.03, 0.25


def names_by_side(
    names: Mapping[int, str], offsets: Mapping[int, float], choice: str | None
) -> tuple[dict[int, str], list[str]]:
    """Check the names against where the regions lie, and swap their sides if that was asked for.

    Parameters
    ----------
    names : mapping
        Each region's name, by its label.
    offsets : mapping
        How far each region's centre lies to the right of the brain's, in brain radii; NaN if it is
        not known.
    choice : {"swap", "keep"} or None
        What to do with names of the wrong side.

    Returns
    -------
    names : dict
    warnings : list of str
        What was done with the names of the wrong side, if there are any.

    Raises
    ------
    InputError
        If there are such names, and no `choice`.
    """
    verdicts = _verdicts(names, offsets)
    if not (wrong := [label for label, verdict in verdicts.items() if verdict < 0]):
        return dict(names), []
    found = (
        f"{len(wrong)} of the {len(verdicts)} regions that are named left or right lie on the "
        f"other side: {first_few((repr(names[label]) for label in wrong), 3)}"
    )
    if choice == "keep":
        return dict(names), [f"{found}. Their names are kept, as --sides keep asks."]
    if choice != "swap":
        raise InputError(
            f"{found}. Give --sides swap to name them for the side that they lie on, or --sides "
            "keep if the names are right"
        )
    # Regions near the middle go with the majority.
    limit = 0 if sum(verdicts.values()) < 0 else -1
    swapped = {k: _SIDE.sub(_opposite, names[k]) for k, v in verdicts.items() if v <= limit}
    return {**names, **swapped}, [f"{found}. Left and right were swapped in {len(swapped)} names."]


def _verdicts(names: Mapping[int, str], offsets: Mapping[int, float]) -> dict[int, int]:
    """For each region that is named for a side: 1 if it lies there, -1 if opposite, or else 0."""
    sides, partners = {}, defaultdict(list)
    for label, name in names.items():
        if len(named := {1 if word[0] in "rR" else -1 for word in _SIDE.findall(name)}) == 1:
            sides[label] = named.pop()
            partners[re.sub(r"[\W_]", "", _SIDE.sub("", name)).lower()].append(label)
    verdicts = {}
    for labels in partners.values():
        places = np.array([offsets[label] for label in labels])
        is_pair = sorted(sides[label] for label in labels) == [-1, 1] and np.isfinite(places).all()
        places, clear = (
            (places - places.mean(), _CLEAR_IN_A_PAIR) if is_pair else (places, _CLEAR_ALONE)
        )
        for label, place in zip(labels, places, strict=True):
            verdicts[label] = sides[label] * int(np.sign(place)) if abs(place) > clear else 0
    return dict(sorted(verdicts.items()))


def _opposite(found: re.Match[str]) -> str:
    """Return the word for the other side, in the same case."""
    word, other = found[0], _OPPOSITES[found[0].lower()]
    return other.upper() if word.isupper() else other.capitalize() if word.istitle() else other
