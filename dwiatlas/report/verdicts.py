"""Which scans are left out, when that stops a run, and the words in which a run says so."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.configs.covariate_names import role_of
from dwiatlas.errors import InputError, first_few
from dwiatlas.io.tables import MISSING
from dwiatlas.metrics.cohort_flags import flags_in_cohort, originals
from dwiatlas.metrics.flags import Flag, Row, described, has_fault
from dwiatlas.metrics.usual import Usual

_MOST_LEFT_OUT = 0.25


@dataclass(frozen=True)
class LeftOut:
    """A scan that has no part in any result.

    Attributes
    ----------
    scan, cause : str
        Its name, and why.
    flags : tuple of str
        The names of its faults. There are none if it could not be read, or a stage failed on it.
    record : str or None
        A compact file with its `ScanRecord`, if it was read.
    group : str or None
        Its group in the study, such as "patient".
    is_late : bool
        Whether the fault showed only after registration, when the scan had a part in the template.
    """

    scan: str
    cause: str
    flags: tuple[str, ...] = ()
    record: str | None = None
    group: str | None = None
    is_late: bool = False


def faulty_scans(flags: Mapping[str, Sequence[Flag]]) -> list[LeftOut]:
    """List the scans that have a fault, given each scan's flags by its name."""
    return [
        LeftOut(scan, str(described(own, "fault")), tuple(f.name for f in own if f.kind == "fault"))
        for scan, own in sorted(flags.items())
        if has_fault(own)
    ]


@dataclass(frozen=True)
class Screening:
    """The rules by which a study leaves scans out.

    Attributes
    ----------
    keep_flagged : bool
        Whether it keeps them all.
    reference : Usual or None
        That of the atlas that the scans are added to, if they are.
    earlier : sequence of LeftOut or None
        The scans that an earlier run of the study found faulty, and that this one lacks. With None
        the study cannot be run again, so a fault that shows after registration ends it.
    """

    keep_flagged: bool = False
    reference: Usual | None = None
    earlier: Sequence[LeftOut] | None = None

    def left_out(self, rows: Sequence[Row], total: int) -> list[LeftOut]:
        """Find the scans to leave out before registration, from their measures.

        Raises
        ------
        InputError
            If two subjects have the same scan, or as `require_enough` does.
        """
        if self.keep_flagged:
            return []
        twins = [
            f"{copy} holds the same image as {original}"
            for copy, original in sorted(originals(rows).items())
            if ScanId.parse(copy).subject != ScanId.parse(original).subject
        ]
        if twins:
            raise InputError(
                f"{first_few(twins, separator='; ')}. Two subjects cannot have one scan: correct "
                "the files, or --exclude the wrong one"
            )
        faulty = faulty_scans(flags_in_cohort(rows, self.reference))
        self.require_enough(faulty, total)
        return faulty

    def require_enough(self, faulty: Sequence[LeftOut], total: int) -> None:
        """Refuse to go on if over a quarter of the scans would go, since the rest may be biased.

        Neither `faulty` nor the `total` includes the `earlier` ones.
        """
        faulty, total = [*(self.earlier or ()), *faulty], total + len(self.earlier or ())
        if len(faulty) > _MOST_LEFT_OUT * total:
            have = "has" if len(faulty) == 1 else "have"
            headline = f"{len(faulty)} of {total} scans {have} a fault"
            raise refusal(f"{headline}, and no more than a quarter can be left out", faulty)


def refusal(headline: str, faulty: Sequence[LeftOut]) -> InputError:
    """Make the error that lists faulty scans, and says how to go on."""
    way_on = "Mend or --exclude each, or use them all the same with --keep-flagged:"
    causes = first_few((f"{each.scan}: {each.cause}" for each in faulty), 50, "\n  ")
    return InputError(f"{headline}. {way_on}\n  {causes}")


def group_of(covariates: Mapping[str, str]) -> str | None:
    """Return a scan's group, if its covariates have one."""
    groups = [text for column, text in covariates.items() if role_of(column) == "group"]
    return next((text for text in groups if text not in ("", MISSING)), None)


def flag_warnings(flags: Mapping[str, Sequence[Flag]]) -> list[str]:
    """Warn of each flag of scans that stay in the study, unless it was mended."""
    return [f"{scan}: {text}" for scan, own in sorted(flags.items()) for text in warning_texts(own)]


def warning_texts(flags: Sequence[Flag]) -> list[str]:
    """Give the warnings of a scan that stays. It has a fault only with --keep-flagged."""
    kept = {"warning": "", "fault": " It was kept, as --keep-flagged asks."}
    return [flag.text + kept[flag.kind] for flag in flags if flag.kind in kept]


def summary(
    mended: Mapping[str, str], left_out: Sequence[LeftOut], groups: Mapping[str, str | None]
) -> list[str]:
    """Say who was mended and who is left out, why, and how many of each group.

    Parameters
    ----------
    mended : mapping
        What was mended in each scan that stays, by its name.
    left_out : sequence of LeftOut
    groups : mapping
        The group of every scan that stays.

    Returns
    -------
    list of str
        A line for each such scan, and then the counts. It is empty if every scan is sound.
    """
    groups = {**groups, **{each.scan: each.group for each in left_out}}
    sizes = Counter(filter(None, groups.values()))

    def counted(scans: Sequence[str]) -> str:
        own = Counter(groups[scan] for scan in scans)
        parts = [f"{group}: {own[group]} of {size}" for group, size in sorted(sizes.items())]
        return f"{len(scans)} of {len(groups)}" + (f" ({first_few(parts, 12)})" if parts else "")

    lines = [f"{scan} was mended: {text}" for scan, text in sorted(mended.items())]
    lines += [f"{each.scan} was left out: {each.cause}" for each in left_out]
    counts = counted(list(mended)), counted([each.scan for each in left_out])
    return lines and [*lines, f"Scans mended: {counts[0]}. Scans left out: {counts[1]}."]
