"""From a column of covariates to strata: their names, and each scan's weight in each."""

import math
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError, first_few
from dwiatlas.template.regression import LocalLine, candidate_widths

_MOST_CODES = 6
_MOST_UNASKED = 24  # More categories than this are more likely dates or names.
_MOST_NAMED = 8
_LONGEST_LABEL = 100  # In bytes. A folder's name has two, and may be 255 long.
_MANY_SUBJECTS = 30
# The largest sum of absolute weights. Above this, a template is mostly a difference between scans.
_MOST_LEVERAGE = 2.0


@dataclass(frozen=True, eq=False)
class Stratum:
    """One template of a series.

    Attributes
    ----------
    name : str
        The name of its folder, such as "age-35".
    column, value : str
        The covariate's name, and the stratum's category or its number as text.
    line : LocalLine
        The scans' weights.
    width : float or None
        The s.d. of the kernel; None for a category.
    subjects : int
        The number of subjects that have any weight.
    effective_subjects : float
        The number of equally weighted subjects whose mean would be as precise.
    """

    name: str
    column: str
    value: str
    line: LocalLine
    width: float | None
    subjects: int
    effective_subjects: float

    @property
    def extrapolates(self) -> bool:
        """Whether it lies so far from its scans that their noise is amplified."""
        return _leverage(self.line) > _MOST_LEVERAGE


@dataclass(frozen=True, eq=False)
class Covariate:
    """A column's values, for the scans that have one.

    Attributes
    ----------
    name : str
        The column's name.
    texts : (scans,) array of str
        The values, with each number spelt in one way.
    subjects : (scans,) array of int
        A label that the scans of one subject share.
    shares : (scans,) array
        Each scan's part of its subject's weight. With some visits left out, they sum to under 1.
    subject_weights : (scans,) array
        The whole weight of each scan's subject.
    """

    name: str
    texts: Array
    subjects: Array
    shares: Array
    subject_weights: Array

    @classmethod
    def of(
        cls, name: str, texts: Sequence[str | None], subjects: Sequence[str], weights: Array
    ) -> Self:
        """Gather a value, a subject and a weight for each scan. Those of value None are dropped."""
        labels = np.unique(subjects, return_inverse=True)[1]
        totals = np.bincount(labels, weights)[labels]
        kept = np.array([text is not None for text in texts])
        spelt = np.array([_spelling(text) for text in texts if text is not None])
        return cls(name, spelt, labels[kept], (weights / totals)[kept], totals[kept])

    @property
    def numbers(self) -> Array:
        """The values as numbers; NaN for any other text."""
        return np.array([number_of(text) for text in self.texts])

    @property
    def looks_like_codes(self) -> bool:
        """Whether the values are a few whole numbers, which many subjects share."""
        distinct = np.unique(self.numbers)
        few = len(distinct) <= np.clip(len(set(self.subjects)) // 2, 2, _MOST_CODES)
        is_age = "age" in re.findall("[a-z]+", self.name.lower())
        return bool(few and (distinct == distinct.round()).all()) and not is_age

    def priors(self, chosen: Array | bool = True) -> Array:
        """Give each subject's whole weight to those of its scans that are `chosen`."""
        shares = self.shares * chosen
        totals = np.bincount(self.subjects, shares)[self.subjects]
        return np.asarray(self.subject_weights * shares / np.where(totals > 0, totals, 1))

    def categories(self, asked: Sequence[str]) -> list[Stratum]:
        """Make a stratum of each category that is asked for, or else of all."""
        present = sorted(set(self.texts.tolist()), key=_natural_order)
        if not asked and len(present) > _MOST_UNASKED:
            raise InputError(
                f"the column {self.name!r} has {len(present)} categories, such as {present[0]!r}; "
                "name those that you want with --at"
            )
        wanted = list(dict.fromkeys(map(_spelling, asked))) or present
        if unknown := [text for text in wanted if text not in present]:
            numeric = np.isfinite(self.numbers).all()
            raise InputError(
                f"no scan has the {self.name} {unknown[0]!r}; the categories are "
                + first_few(map(repr, present), _MOST_NAMED)
                + (". If the numbers are a quantity, give --continuous" if numeric else "")
            )
        labels = _distinct_labels(present)
        return [
            self._stratum(
                labels[text], text, LocalLine.level(self.priors(self.texts == text)), None
            )
            for text in wanted
        ]

    def targets(self, asked: Sequence[str]) -> list[float]:
        """Check the numbers that are asked for, or else choose round ones across the cohort."""
        values = self.numbers
        low, high = values.min(), values.max()
        if low == high:
            raise InputError(f"every scan has the {self.name} {low:g}, so there is no trend to fit")
        for text in asked:
            if math.isnan(number_of(text)):
                raise InputError(f"--at {text}: the column {self.name!r} holds numbers")
            if not low <= number_of(text) <= high:
                raise InputError(
                    f"--at {text} lies outside the scans' {self.name}, which runs from "
                    f"{_spelling(str(low))} to {_spelling(str(high))}"
                )
        if asked:
            return sorted({number_of(text) for text in asked})
        levels = np.linspace(0.1, 0.9, 5 if len(set(self.subjects)) >= _MANY_SUBJECTS else 3)
        found = np.quantile(values, levels, weights=self.priors(), method="inverted_cdf")
        decimals = 1 - math.floor(math.log10(np.ptp(found) or high - low))
        return sorted(set(found.round(decimals).clip(low, high).tolist()))

    def stratum_at(self, target: float, width: float, *, may_widen: bool) -> Stratum:
        """Make the stratum of one number.

        With `may_widen`, the width grows where the scans are too sparse for it.
        """
        values, priors, text = self.numbers, self.priors(), _spelling(str(target))
        wider = [each for each in candidate_widths(values).tolist() if each > width and may_widen]
        lines = {each: LocalLine.at(target, values, priors, each) for each in (width, *wider)}
        tolerance = 1e-6 * np.ptp(values)
        reaching = [w for w in lines if abs(lines[w].weights @ (values - target)) <= tolerance]
        if not reaching:
            raise InputError(
                f"--width {width:g} is too narrow at the {self.name} {text}, where it takes in "
                "scans of only one other value; widen it, or leave it out"
            )
        width = min(reaching, key=lambda each: max(_leverage(lines[each]), _MOST_LEVERAGE))
        return self._stratum(_label(text), text, lines[width], width)

    def _stratum(self, label: str, value: str, line: LocalLine, width: float | None) -> Stratum:
        by_subject = np.bincount(self.subjects, line.weights)
        count = len(set(self.subjects[line.kernel > 0]))
        name = f"{_label(self.name).lstrip('.-') or 'x'}-{label}"
        effective = float(1 / np.square(by_subject).sum())
        return Stratum(name, self.name, value, line, width, count, effective)


def number_of(text: str) -> float:
    """Read a decimal number, or return NaN. To `float`, "1_2" and "inf" would be numbers too."""
    is_number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", text, re.A)
    return float(text) if is_number else math.nan


def _leverage(line: LocalLine) -> float:
    """Sum the absolute weights. That is 1 for a mean, and grows with extrapolation."""
    return float(np.abs(line.weights).sum())


def _spelling(text: str) -> str:
    """Normalise a value's spelling, so that "1", "01" and "1.0" are one value.

    Two encodings of an accent become one too.
    """
    number = number_of(text := text.strip())
    return unicodedata.normalize("NFC", text) if math.isnan(number) else f"{number + 0:.15g}"


def _natural_order(text: str) -> tuple[float, str]:
    return math.inf if math.isnan(number := number_of(text)) else number, text


def _label(text: str) -> str:
    """Reduce a text to the characters that any file system and shell take without quoting.

    Examples
    --------
    >>> [_label(text) for text in ("APOE4+", "../mild / late", "-1.5", "?")]
    ['APOE4+', 'mild_late', '-1.5', 'x']
    """
    kept = re.sub(r"[^\w.+-]+", "_", text).encode()[:_LONGEST_LABEL].decode(errors="ignore")
    return kept.strip("._") or "x"


def _distinct_labels(texts: Sequence[str]) -> dict[str, str]:
    """Return each text's `_label`, with a checksum wherever two would name the same folder.

    Some file systems ignore case, so labels that differ only in case get one too.
    """
    labels = {text: _label(text) for text in texts}
    counts = Counter(label.casefold() for label in labels.values())
    return {
        text: label if counts[label.casefold()] == 1 else f"{label}_{zlib.crc32(text.encode()):08x}"
        for text, label in labels.items()
    }
