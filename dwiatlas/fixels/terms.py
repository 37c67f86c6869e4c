"""Coding a column of text as columns of a design matrix, with the contrasts that test it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import permutations, product
from typing import Self

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.configs.covariate_names import holds_categories, role_of
from dwiatlas.template.strata import number_of

_MOST_PAIRED = 5  # With more levels, each is compared only with the first.


class UnusableColumn(Exception):
    """A column cannot be part of a design. The message says why."""


@dataclass(frozen=True, eq=False)
class Term:
    """The columns of a design matrix that stand for one variable, or for the product of two.

    Attributes
    ----------
    names : list of str
        The names of the K columns.
    values : (N, K) array
    contrasts : dict of (K,) arrays
        By a name that says what each tests.
    scales : dict
        By a continuous variable's name, the mean and the standard deviation that it had.
    """

    names: list[str]
    values: Array
    contrasts: dict[str, Array]
    scales: dict[str, tuple[float, float]] = field(default_factory=dict)

    def centred(self) -> Self:
        """Return the term with each column's mean subtracted."""
        return replace(self, values=self.values - self.values.mean(axis=0))

    def times(self, other: "Term") -> "Term":
        """Return the interaction of two terms."""
        values = self.values[:, :, None] * other.values[:, None, :]
        pairs = product(self.contrasts.items(), other.contrasts.items())
        return Term(
            [f"{ours}*{theirs}" for ours, theirs in product(self.names, other.names)],
            values.reshape(len(values), -1),
            {f"{a}_by_{b}": np.kron(ours, theirs) for (a, ours), (b, theirs) in pairs},
            self.scales | other.scales,
        )


def coded(name: str, texts: Sequence[str]) -> Term:
    """Code a column that has no missing value: as `continuous` if it can be, or as `categorical`.

    A column such as "site" or "group" holds categories, even if they are numbered.

    Raises
    ------
    UnusableColumn
        If it is constant, or looks like neither numbers nor categories.

    Examples
    --------
    >>> term = coded("group", ["patient", "control", "patient"])
    >>> term.names, term.values.ravel().tolist(), list(term.contrasts)
    (['group=patient'], [1.0, 0.0, 1.0], ['group_control_gt_patient', 'group_patient_gt_control'])
    """
    levels = sorted(set(texts))
    words = [level for level in levels if np.isnan(number_of(level))]
    if holds_categories(name) or (role_of(name) == "age" and words == levels):
        return categorical(name, texts, levels)
    if not words:
        return continuous(name, np.array(texts, float))
    if len(levels) - len(words) > max(len(words), 2):
        raise UnusableColumn(f"it has text among its numbers, such as {words[0]!r}")
    if mostly_unique(texts):
        raise UnusableColumn("most of its values occur only once")
    return categorical(name, texts, levels)


def continuous(name: str, numbers: Array) -> Term:
    """Code numbers as one column, with a mean of 0 and a standard deviation of 1.

    The scale changes no test, but a volume in cubic millimetres would make the matrix too badly
    conditioned for `fixelcfestats`.
    """
    if numbers.min() == numbers.max():
        raise UnusableColumn("it has only one value")
    mean, spread = float(numbers.mean()), float(numbers.std(ddof=1))
    contrasts = {f"{name}_positive": np.ones(1), f"{name}_negative": -np.ones(1)}
    return Term([name], ((numbers - mean) / spread)[:, None], contrasts, {name: (mean, spread)})


def categorical(name: str, texts: Sequence[str], levels: Sequence[str]) -> Term:
    """Code categories as a column of 0 and 1 for each of the `levels` but the first."""
    if len(levels) < 2:
        raise UnusableColumn("it has only one value")
    codes = dict(zip(levels, np.eye(len(levels))[:, 1:], strict=True))
    contrasts = {
        f"{name}_{high}_gt_{low}": codes[high] - codes[low]
        for high, low in permutations(levels, 2)
        if len(levels) <= _MOST_PAIRED or levels[0] in (high, low)
    }
    names = [f"{name}={level}" for level in levels[1:]]
    return Term(names, np.array([codes[text] for text in texts]), contrasts)


def mostly_unique(texts: Sequence[str]) -> bool:
    """Tell whether the texts look like identifiers, dates or remarks, and not like categories."""
    counts = list(Counter(texts).values())
    return len(counts) > 2 and 2 * counts.count(1) > len(counts)
