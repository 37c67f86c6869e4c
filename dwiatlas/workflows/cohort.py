"""Bookkeeping between scans and subjects. A subject counts once, however many scans it has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dwiatlas.cohort.scan import Scan, visit_weights
from dwiatlas.nodes.missing import SKIPPED, Failure, Missing, first_missing, no_scan_left
from dwiatlas.nodes.results import Values
from dwiatlas.report.verdicts import LeftOut, Screening
from dwiatlas.stages.step import bookkeeping


@dataclass(frozen=True, kw_only=True)
class Faulty(Failure):
    """A scan that was read and fitted, and is left out for a fault."""

    left_out: LeftOut


@dataclass(frozen=True)
class Visit:
    """A reconstructed scan of a subject.

    Attributes
    ----------
    image, features : str
        Its compact files.
    weight : float
        Its part of its subject's weight.
    warp : str or None
        Into its subject's template, if there is one.
    retried : bool
        Whether it had to be aligned to that a second time.
    """

    image: str
    features: str
    weight: float
    warp: str | None = None
    retried: bool = False


@dataclass(frozen=True)
class Subject:
    """A subject, with what is known of it so far.

    Attributes
    ----------
    visits : dict of Visit
        Its scans, by name.
    image, features : str or None
        Its own template, if it has several scans.
    warp : str or None
        From that template, or from its only scan, into the cohort's.
    retried : bool
        Whether it had to be aligned to the cohort's a second time.
    failure : Failure or None
        Why it is left out, if it is.
    """

    visits: dict[str, Visit]
    image: str | None = None
    features: str | None = None
    warp: str | None = None
    retried: bool = False
    failure: Failure | None = None

    @property
    def weight(self) -> float:
        """Its weight in the cohort's template. With 0, it is registered to that afterwards."""
        return sum(visit.weight for visit in self.visits.values())


Subjects = dict[str, Subject]


@bookkeeping("subjects", "failed")
def group_by_subject(
    scans: Mapping[str, Scan],
    planned: Mapping[str, Sequence[str]],
    screening: Screening,
    names: list[str],
    images: list,
    features: list,
    measures: list,
) -> Values:
    """Gather the scans by subject, without those that `failed` or have a fault.

    Such a scan's weight goes to its subject's other scans.
    """
    image_of, features_of = by_name(names, images), by_name(names, features)
    failed = {name: result for name, result in features_of.items() if isinstance(result, Missing)}
    for each in screening.left_out([row for row in measures if isinstance(row, dict)], len(names)):
        failed[each.scan] = Faulty(each.cause, left_out=replace(each, record=image_of[each.scan]))
    if len(failed) == len(names):
        raise no_scan_left("every scan failed:", failed.values())
    subjects = {}
    for subject, own_scans in sorted(planned.items()):
        weights = visit_weights([scans[name] for name in own_scans if name not in failed])
        visits = {name: Visit(image_of[name], features_of[name], w) for name, w in weights.items()}
        if visits:
            subjects[subject] = Subject(visits)
    return {"subjects": subjects, "failed": failed}


@bookkeeping("name", "visits", "images", "weights")
def each_revisited(subjects: Subjects, subject: str) -> Values | Missing:
    """Pick a subject's scans with their weights in its own template, if it still has several."""
    visits = subjects[subject].visits if subject in subjects else {}
    if len(visits) < 2:
        return SKIPPED
    total, images = subjects[subject].weight, [visit.image for visit in visits.values()]
    weights = [visit.weight / total if total else 1 / len(visits) for visit in visits.values()]
    return {"name": subject, "visits": visits, "images": images, "weights": weights}


@bookkeeping("name", "features", "weight")
def each_visit(visits: dict[str, Visit], weights: list[float], visit: str) -> Values | Missing:
    """Pick a subject's scan by its number, from 1. It has fewer than planned if some failed."""
    if (index := int(visit) - 1) >= len(visits):
        return SKIPPED
    name = list(visits)[index]
    return {"name": name, "features": visits[name].features, "weight": weights[index]}


@bookkeeping("visits", "warps")
def gather_visits(
    visits: dict[str, Visit], names: list, warps: list, retried: list | None = None
) -> Values | Missing:
    """Give a subject's scans their warps into its template. If one failed, the subject has."""
    warp_of, again = by_name(names, warps), by_name(names, retried or [False] * len(names))
    return first_missing(warp_of.values()) or {
        "visits": {n: replace(v, warp=warp_of[n], retried=again[n]) for n, v in visits.items()},
        "warps": [warp_of[name] for name in visits],
    }


@bookkeeping("updated")
def gather_revisited(
    subjects: Subjects, names: list, visits: list, images: list, features: list
) -> Values:
    """Give the subjects with several scans their own templates."""
    updated = {}
    for name, own, image, template in zip(names, visits, images, features, strict=True):
        if isinstance(template, Failure):
            updated[name] = replace(subjects[name], failure=template)
        elif not isinstance(template, Missing):
            updated[name] = Subject(own, image, template)
    return {"updated": updated}


@bookkeeping("subjects")
def merge_subjects(
    subjects: Subjects, failed: Mapping[str, Failure], averaged: bool, **updated: Subjects
) -> Values:
    """Put the `updated` subjects among the others. If they are `averaged`, one must have weight."""
    for group in updated.values():
        subjects = subjects | group
    if averaged and not any(each.weight and not each.failure for each in subjects.values()):
        failures = [*failed.values(), *(each.failure for each in subjects.values())]
        raise no_scan_left("no scan with a weight above 0 is left", failures)
    return {"subjects": subjects}


@bookkeeping("name", "features", "weight")
def each_subject(subjects: Subjects, subject: str, weighted: bool) -> Values | Missing:
    """Pick a subject's features, if it has weight; or with `weighted=False`, if it has none."""
    picked = subjects.get(subject)
    if picked is None or picked.failure or bool(picked.weight) != weighted:
        return SKIPPED
    features = picked.features or next(iter(picked.visits.values())).features
    return {"name": subject, "features": features, "weight": picked.weight}


@bookkeeping("updated")
def gather_warps(
    subjects: Subjects, names: list, warps: list, retried: list | None = None
) -> Values:
    """Give subjects their warps into the cohort's template, or the failures that they met."""
    again, updated = by_name(names, retried or [False] * len(names)), {}
    for name, warp in by_name(names, warps).items():
        if isinstance(warp, Failure):
            updated[name] = replace(subjects[name], failure=warp)
        else:
            updated[name] = replace(subjects[name], warp=warp, retried=again[name])
    return {"updated": updated}


@bookkeeping(
    "warp", "session_warp", "weight", "retried", "counted_image", "subject_image"
)  # fmt: skip
def place_scan(
    subjects: Subjects, failed: Mapping[str, Failure], name: str, subject: str
) -> Values | Missing:
    """Pick one scan's warps and weight, or the failure that left it out.

    `counted_image` is its image if it has weight. `subject_image` is its subject's own template,
    for only one of that subject's scans.
    """
    if failure := failed.get(name) or subjects[subject].failure:
        return failure
    own, visit = subjects[subject], subjects[subject].visits[name]
    return {
        "warp": own.warp,
        "session_warp": visit.warp,
        "weight": visit.weight,
        "retried": visit.retried or own.retried,
        "counted_image": visit.image if visit.weight else SKIPPED,
        "subject_image": own.image if own.image and name == min(own.visits) else SKIPPED,
    }


def by_name(names: list, values: Any) -> dict:
    """Key joined values by the names that were joined with them, less those that were skipped."""
    pairs = zip(names, values, strict=True)
    return {name: value for name, value in pairs if not isinstance(name, Missing)}
