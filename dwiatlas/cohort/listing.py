"""Listing the scans of a BIDS folder or a table."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from dwiatlas.cohort.bids import read_bids, subjects_without_dwi
from dwiatlas.cohort.bids_companions import with_anatomy
from dwiatlas.cohort.covariates import with_covariates
from dwiatlas.cohort.further_maps import warn_of_missing_maps, with_maps
from dwiatlas.cohort.scan import Scan, SetAside, Unusable
from dwiatlas.cohort.selection import Selection
from dwiatlas.cohort.table import read_cohort_table
from dwiatlas.errors import InputError, blaming, first_few, raise_all


def read_cohort(
    source: str | PathLike[str],
    participants: str | Sequence[str] = (),
    *,
    select: str | Sequence[str] = (),
    exclude: str | Sequence[str] = (),
    averaged: bool = True,
    anatomy: bool = False,
    maps: Sequence[str] = (),
    covariates: str | PathLike[str] | None = None,
) -> list[Scan]:
    """List the scans of a BIDS folder or a table. Series that are not used are logged.

    Parameters
    ----------
    source : str or path
        A BIDS folder, or a table with a row for each scan.
    participants : str or sequence of str, optional
        The subjects to keep, with or without "sub-". By default all are kept.
    select, exclude : str or sequence of str, optional
        The entities to keep, such as "acq-hi", and the subjects, sessions or scans to leave out,
        as in `dwiatlas.build`.
    averaged : bool, default True
        Whether the scans will be averaged into an atlas, which takes two of them and a weight
        above 0. Pass False for `init_add_wf`, which registers even one scan to a finished atlas.
    anatomy : bool, default False
        Whether to find the T1 and T2 images of a BIDS folder, for `features.anatomy_weight`.
    maps : sequence of str, optional
        Further maps to find, as in `outputs.further_maps`.
    covariates : str or path, optional
        A table or a BIDS folder, to be read in place of ``participants.tsv``.

    Returns
    -------
    list of Scan
        The scans, sorted by name.

    Raises
    ------
    InputError
        If the source or a participant is missing, a listed scan is unusable, two scans have one
        name, DWI and SH images are mixed, there are too few scans, or the covariates are faulty.
    """
    selection = Selection(participants, select, exclude)
    scans, unusable = surveyed(source, selection, anatomy=anatomy, maps=maps, covariates=covariates)
    raise_all(list(unusable.values()))
    with blaming(Path(source).absolute()):
        require_cohort(scans, averaged=averaged)
    return scans


def surveyed(
    source: str | PathLike[str],
    selection: Selection,
    *,
    anatomy: bool = False,
    maps: Sequence[str] = (),
    covariates: str | PathLike[str] | None = None,
    earlier: Sequence[Scan] = (),
) -> tuple[list[Scan], dict[str, str]]:
    """List a source's scans as `read_cohort` does, but report the unusable ones and go on.

    The tables of covariates may also have rows for the `earlier` scans, those of an atlas.

    Returns
    -------
    scans : list of Scan
        The usable scans, sorted by name.
    unusable : dict
        What is wrong with each other listed scan, by its name.
    """
    path = Path(source).absolute()
    if not path.exists():
        raise InputError(f"{path}: no such folder or file")
    listed: Sequence[Scan | Unusable | SetAside]
    if path.is_dir():
        listed = read_bids(path, selection)
        others = subjects_without_dwi(path, {entry.subject for entry in listed})
    elif selection.series_entities:
        raise InputError(f"{path}: of a table's scans, --select can choose only sessions")
    else:
        listed, others = read_cohort_table(path), []
    known = [*listed, *earlier]
    with blaming(path):
        listed = selection.among(listed, others)
    missed = [f"sub-{label}" for label in others if not selection.excludes_subject(label)]
    if missed and not selection.participants:
        logging.getLogger("dwiatlas").warning("No DWI for %s in %s", first_few(missed, 20), path)
    _note_unused(path, [entry for entry in listed if isinstance(entry, SetAside)])
    scans = sorted((entry for entry in listed if isinstance(entry, Scan)), key=str)
    if anatomy and path.is_dir():
        scans = with_anatomy(path, scans)
    table = None if covariates is None else Path(covariates).absolute()
    scans = with_covariates(path, scans, known, table) if scans else scans
    scans = with_maps(path if path.is_dir() else path.parent, scans, maps)
    warn_of_missing_maps(scans)
    return scans, {entry.name: entry.cause for entry in listed if isinstance(entry, Unusable)}


def require_cohort(scans: Sequence[Scan], *, averaged: bool = True) -> None:
    """Raise `InputError` unless the scans can form one study. See `read_cohort` for `averaged`."""
    seen: dict[str, Scan] = {}
    for scan in scans:
        # Names that differ only in case would share their files on some systems.
        if (other := seen.setdefault(str(scan).lower(), scan)) is not scan:
            raise InputError(
                f"{other.image} and {scan.image} are both {scan}; give each its own session"
            )
    if len(scans) < (2 if averaged else 1):
        raise InputError(f"an atlas needs at least two scans, and there is {len(scans)}")
    if odd := next((scan for scan in scans if scan.modality != scans[0].modality), None):
        kinds = [scan.modality or "diffusion data" for scan in (scans[0], odd)]
        raise InputError(
            f"{scans[0].image} is {kinds[0]} and {odd.image} is {kinds[1]}, which cannot be "
            "mixed in one atlas"
        )
    if len({scan.is_dwi for scan in scans}) > 1:
        raise InputError("DWI series and precomputed SH images cannot be mixed in one atlas")
    if averaged and not any(scan.weight for scan in scans):
        raise InputError("every weight is 0")


def _note_unused(path: Path, unused: Sequence[SetAside]) -> None:
    """Warn of the series that are not used, with one line for each cause.

    In a large study, every session may have such a series.
    """
    by_cause = defaultdict(list)
    for entry in unused:
        by_cause[entry.cause].append(entry.name)
    for cause, names in by_cause.items():
        logging.getLogger("dwiatlas").warning(
            "%s: not using %s (%s).", path, first_few(names), cause
        )
