"""The values of one covariate: spelling each in one way, and refusing those that cannot be."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence

from dwiatlas.configs.covariate_names import AGE_UNITS, holds_categories, role_of, words_of
from dwiatlas.errors import InputError
from dwiatlas.io.tables import MISSING, is_missing
from dwiatlas.template.strata import number_of

ANY_UNIT = "any"
"""The unit of a stored age, which its first table may have declared in a sidecar."""

_NO_VALUE = {"?", ".", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "missing", "unknown", "unk"}
# These may also name a category, such as a genotype or a treatment.
_NO_NUMBER = {"null", "none", "nil", "nd", "u"}
_SYNONYMS = {
    "sex": {"m": "male", "man": "male", "f": "female", "woman": "female", "o": "other"},
    "handedness": {"l": "left", "r": "right", "a": "ambidextrous"},
    "group": {"ctrl": "control", "ctl": "control", "hc": "control", "healthycontrol": "control"},
}
_ALLELES = {"genotype", "gene", "allele", "alleles", "snp", "rs"}  # "Aa" is not "AA".
_NUMERIC = re.compile(r"[-+]?[\d.,' ]*\d", re.A)
_CAPPED_AGE = re.compile(r"(?:>=?|≥) ?(89|90)|(89|90) ?\+")
_AGE_BAND = re.compile(r"\d+ ?(-|\N{EN DASH}|to) ?\d+|\d+ ?\+|[<>]=? ?\d+|\D+")
_MISSING_CODE = re.compile(r"-?(7{3,}|8{3,}|9{2,})(\.[09]*)?")
_OLDEST_YEARS = 125
_ADULT_YEARS = 18


def tidied(column: str, cells: Sequence[str]) -> list[str]:
    """Return a column's cells with one spelling of each level, of numbers, and of a missing value.

    Examples
    --------
    >>> tidied("sex", ["male", "M", "female", "male", "#N/A"])
    ['male', 'male', 'female', 'male', 'n/a']
    >>> tidied("age", ["35,5", "89+", "unknown"])
    ['35.5', '89', 'n/a']
    """
    role = role_of(column)
    texts = [unicodedata.normalize("NFC", cell).strip() for cell in cells]
    texts = [
        plain if _NUMERIC.fullmatch(plain := unicodedata.normalize("NFKC", t)) else t for t in texts
    ]
    absent = _NO_VALUE - {"-"} if "+" in texts else _NO_VALUE
    texts = [MISSING if is_missing(t) or t.casefold() in absent else t for t in texts]
    known = [MISSING if text.casefold() in _NO_NUMBER else text for text in texts]
    given = [text for text in known if text != MISSING]
    are_numbers = bool(given) and all(map(_NUMERIC.fullmatch, given))
    if are_numbers or role in ("age", "sex"):
        texts = known
    if role == "age":
        return _ages(texts)
    return _levels(column, _plain_numbers(texts) if are_numbers else texts)


def require_possible(column: str, values: Mapping[str, str], unit: str | None = None) -> None:
    """Raise `InputError` for a value that would distort the statistics of all scans.

    Parameters
    ----------
    column : str
        The covariate's name.
    values : mapping
        Each scan's value by its name, as `tidied` gives it.
    unit : str, optional
        The unit of an age, if a sidecar declares one. By default it is in the name, or is years.
    """
    given = {scan: text for scan, text in values.items() if text != MISSING}
    numbers = {s: number_of(t) for s, t in given.items() if not math.isnan(number_of(t))}
    words = [scan for scan in given if scan not in numbers]
    faults = {}
    if role_of(column) == "sex" and numbers and words:
        faults = dict.fromkeys(numbers, f"but other scans have words, such as {given[words[0]]!r}")
    elif role_of(column) == "age":
        faults = _impossible_ages(numbers, [unit.casefold()] if unit else words_of(column))
        odd = [scan for scan in words if numbers or not _AGE_BAND.fullmatch(given[scan])]
        faults |= dict.fromkeys(odd, "which is not a number")
    if not holds_categories(column):
        codes = [scan for scan in numbers if _MISSING_CODE.fullmatch(given[scan])]
        largest = max((abs(n) for scan, n in numbers.items() if scan not in codes), default=99)
        # A score may well reach 99, and be far above the others.
        least = 2 * largest if role_of(column) == "age" else max(2 * largest, 99)
        far = [scan for scan in codes if abs(numbers[scan]) > least]
        faults |= dict.fromkeys(far, "which looks like a code for a missing value")
    for scan, fault in faults.items():
        raise InputError(
            f"the {column} of {scan} is {given[scan]!r}, {fault}; correct it, or write n/a if it "
            "is missing"
        )


def _impossible_ages(ages: Mapping[str, float], words: Sequence[str]) -> dict[str, str]:
    """Say what is wrong with each age that nobody has. Their unit may be among the `words`."""
    faults = {scan: "which is impossible" for scan, age in ages.items() if age < 0}
    if unit := next((AGE_UNITS[word] for word in words if word in AGE_UNITS), None):
        return faults | {s: "which is impossible" for s in ages if ages[s] * unit > _OLDEST_YEARS}
    high = {scan: age for scan, age in ages.items() if age > _OLDEST_YEARS}
    # Many different high ages show another unit, as for infants or mice; but not years of birth.
    in_other_unit = len(set(high.values())) > 1 and 4 * len(high) >= len(ages)
    is_open = ANY_UNIT in words or "interview" in words  # The NIMH archive counts in months.
    if is_open or (in_other_unit and not 1900 < min(high.values()) < 2100):
        return faults
    advice = "which is impossible in years (for another unit, name the column as in 'age_days')"
    if min((age for age in ages.values() if age), default=0) >= _ADULT_YEARS:
        faults |= {scan: "and all others are adults" for scan, age in ages.items() if not age}
    return faults | dict.fromkeys(high, advice)


def _ages(texts: Sequence[str]) -> list[str]:
    """Read BIDS's "89+", decimal commas, and units such as those of DICOM's "034Y".

    Ages in several units become years. A bare number counts as years.
    """
    texts = [m[1] or m[2] if (m := _CAPPED_AGE.fullmatch(text)) else text for text in texts]
    parts = {
        text: (found[1].replace(",", "."), AGE_UNITS.get(found[2].casefold(), 1.0))
        for text in texts
        if (found := re.fullmatch(r"(\d+(?:[.,]\d+)?) ?([A-Za-z]*)", text))
        and found[2].casefold() in ("", *AGE_UNITS)
    }
    if len({unit for _, unit in parts.values()}) > 1:
        parts = {text: (f"{float(n) * unit:.6g}", 1.0) for text, (n, unit) in parts.items()}
    return [parts[text][0] if text in parts else text for text in texts]


def _levels(column: str, texts: Sequence[str]) -> list[str]:
    """Give all spellings of one level the most common of them."""
    kind, are_codes = role_of(column) or "".join(words_of(column)), holds_categories(column)
    keeps_case = not _ALLELES.isdisjoint(words_of(column))

    def level(text: str) -> str | float:
        if not math.isnan(number := number_of(text)):
            return number if are_codes else text
        if text == MISSING:
            return ""
        key = unicodedata.normalize("NFKC", text if keeps_case else text.casefold())
        # A separator counts only between digits, and a sign only at either end.
        key = re.sub(r"(?<=[^\W\d_])[\s_-]+(?=\w)|(?<=\d)[\s_-]+(?=[^\W\d_])|[.,;]$", "", key)
        if kind in ("group", "sex"):
            key = re.sub(r"(?<=[a-z]{4})s$", "", key)
        return _SYNONYMS.get(kind, {}).get(key, key)

    counts, spelling = Counter(texts), dict[str | float, str]()
    levels = {text: level(text) for text in counts}
    for text in sorted(counts, key=lambda text: (-counts[text], len(text), text.swapcase())):
        spelling.setdefault(levels[text], text)
    return [spelling[levels[text]] for text in texts]


def _plain_numbers(texts: Sequence[str]) -> list[str]:
    """Write a column's numbers with decimal points, and without marks between the thousands.

    They stay as they are if every comma could be either, as in "1,200".
    """
    readings = []
    for decimal, between in ((".", ","), (",", ".")):
        whole = rf"[1-9]\d{{0,2}}([{between}' ]\d{{3}})+|\d*"
        pattern = re.compile(rf"[-+]?({whole})([{decimal}]\d+)?")
        if all(text == MISSING or pattern.fullmatch(text) for text in texts):
            readings.append([re.sub(f"[{between}' ]", "", t).replace(",", ".") for t in texts])
    if not readings:  # Typed by several people, as in "35,5" beside "40.5".
        return [re.sub(r"^([-+]?\d+),(\d\d?)$", r"\1.\2", text) for text in texts]
    is_clear = len(readings) == 1 or not any("," in text for text in texts)
    return readings[0] if is_clear else list(texts)
