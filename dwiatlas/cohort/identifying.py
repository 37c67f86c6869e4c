"""Keeping the columns that can identify a person out of an atlas and its tables."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta

from dwiatlas.cohort.covariates import Covariates
from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.cohort.scanners import serial_tag
from dwiatlas.configs.covariate_names import (
    SESSION_ORDER,
    holds_categories,
    plain_name,
    role_of,
    words_of,
)
from dwiatlas.configs.settings import Settings
from dwiatlas.io.tables import MISSING
from dwiatlas.template.strata import number_of

# Whole words of a column's name.
_WORDS = re.compile(
    r"names?|nom|nombre|initials|dob|yob|dod|born|dates?|mrn|record|chart|nhs|ssn|chi|bsn|cpr|urn|"
    r"ids?|identifier|pid|uid|uuid|guid|tel|mobile|fax|mail|contact|street|city|town|zip|postal|"
    r"notes?|comments?|remarks?|physician|doctor|gp|operator|path|file|folder"
)
# Parts of it, with the separators taken out.
_PARTS = re.compile(
    r"(sur|first|last|full|fore|family|given|patient|vor|nach|file)name|prenom|birthda|dateof|"
    r"^birth$|birth(year|month|place)|ofbirth|geburts|naissance|address|postcode|zipcode|phone|email|"
    r"accession|insurance|passport|socialsecurity|medicalrecord|"
    r"(hospital|patient|case|record|medical)(id|no|nr|num)"
)
_TELLING_VALUE = re.compile(
    r"\b\d{4}[-/.]\d\d?[-/.]\d\d?|\b\d\d?[-/.]\d\d?[-/.]\d{2,4}\b|\S@\S+\.\w|"
    r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/., ]+\d",
    re.I,
)
_VOLUMES = re.compile("icv|tiv|tbv|vol|mm3|gmv|wmv")
_DATE_FORMATS = [
    f"{date} {year}{time}"
    for date in ("%d %m", "%m %d", "%d %b", "%b %d", "%d %B", "%B %d")
    for year in ("%Y", "%y")
    for time in ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
] + [f"%Y %m %d{time}" for time in ("", " %H:%M", " %H:%M:%S")]
_SPREADSHEET_DAY_0 = datetime(1899, 12, 30)


def shareable(covariates: Covariates, settings: Settings) -> tuple[Covariates, list[str]]:
    """Take out the columns that can identify a person, but for those that the settings name.

    The dates of a subject's visits leave their order behind, in the column "session_order". A
    scanner's serial number leaves a short tag.

    Returns
    -------
    covariates : dict
        What may be copied into an output.
    withheld : list of str
        The names of the other columns.
    """
    asked = set(map(plain_name, (*settings.covariates.keep, *settings.fixels.columns)))
    columns = list(next(iter(covariates.values()), {}))
    values = {name: {scan: row[name] for scan, row in covariates.items()} for name in columns}
    withheld = [n for n in columns if plain_name(n) not in asked and _identifies(n, values[n])]
    orders = (_visit_numbers(values[name]) for name in columns if _is_date(name))
    if order := max(orders, key=len, default={}):
        title = next((n for n in columns if plain_name(n) == plain_name(SESSION_ORDER)), None)
        values[title or SESSION_ORDER] = values.get(title or "", {}) | order
    for name in (n for n in columns if "serial" in words_of(n) and plain_name(n) not in asked):
        values[name] = {s: t if t == MISSING else serial_tag(t) for s, t in values[name].items()}
    kept = {name: own for name, own in values.items() if name not in withheld}
    return {s: {n: own.get(s, MISSING) for n, own in kept.items()} for s in covariates}, withheld


def withheld_warnings(withheld: Sequence[str]) -> list[str]:
    """Say which columns were not copied. BIDS's own "acq_time" is too common to mention."""
    if not (names := [name for name in withheld if name != "acq_time"]):
        return []
    return [
        f"These columns can identify a person, and were not copied: {', '.join(names)}. To copy "
        f"one, build with --set 'covariates.keep={names[0]}'."
    ]


def _identifies(name: str, values: Mapping[str, str]) -> bool:
    """Judge a column by its name and, since names are in any language, by its values."""
    given = {(ScanId.parse(scan).subject, text) for scan, text in values.items() if text != MISSING}
    counts = Counter(text for _, text in given)
    if any(_TELLING_VALUE.search(text) for text in counts):
        return True
    if role_of(name) in ("group", "age", "sex", "batch"):
        return False
    if _is_date(name):
        return True
    if any(map(_WORDS.fullmatch, words_of(name))) or _PARTS.search("".join(words_of(name))):
        return True
    if holds_categories(name) or _VOLUMES.search(plain_name(name)):
        return False
    # What is left identifies if most of its values belong to one person, and are not quantities.
    own = [text for text, count in counts.items() if count == 1]
    numbers = [text for text in own if re.fullmatch(r"\+?\d{6,}(\.0)?", text)]
    words = [text for text in own if math.isnan(number_of(text.replace(",", "")))]
    telling = [text for text in words if re.search(r"\d{4}|\w[ ,^]+\w", text)]
    return 2 * len(numbers + (words if len(words) > 2 else telling)) > len(counts)


def _is_date(name: str) -> bool:
    """Tell whether a column holds the dates of visits. A bare "time" may be of anything."""
    return role_of(name) == "date" and words_of(name) != ("time",)


def _visit_numbers(dates: Mapping[str, str]) -> dict[str, str]:
    """Number the visits of each subject that has several, by scan, where the dates are clear.

    "01/02/2024" has two readings. They count only for subjects whose order is the same in both.
    """
    visits: dict[str, dict[str | None, str]] = defaultdict(dict)
    ids = {name: ScanId.parse(name) for name in dates}
    for name, scan in ids.items():
        visits[scan.subject].setdefault(scan.session, dates[name])
    readings = _readings(set(dates.values()) - {MISSING})
    numbers: dict[tuple[str, str | None], str] = {}
    for subject, own in visits.items():
        if len(own) > 1 and MISSING not in own.values():
            times = [{session: read[text] for session, text in own.items()} for read in readings]
            orders = {tuple(sorted(own, key=each.__getitem__)) for each in times}
            if len(orders) == 1 and len(set(times[0].values())) == len(own):
                numbers |= {(subject, s): str(n) for n, s in enumerate(orders.pop(), 1)}
    return {
        n: numbers[s.subject, s.session]
        for n, s in ids.items()
        if (s.subject, s.session) in numbers
    }


def _readings(texts: set[str]) -> list[dict[str, datetime]]:
    """Read dates as ISO 8601, as days, or in each of the spreadsheets' formats that fits all."""
    with suppress(ValueError):
        return [{text: datetime.fromisoformat(text).replace(tzinfo=None) for text in texts}]
    if all(0 <= number_of(text) < 10**5 for text in texts):
        return [{text: _SPREADSHEET_DAY_0 + timedelta(float(text)) for text in texts}]
    readings = []
    for form in _DATE_FORMATS:
        with suppress(ValueError):
            readings.append(
                {t: datetime.strptime(re.sub("[-./, ]+|T(?=\\d)", " ", t), form) for t in texts}
            )
    return readings
