"""The faults that show only once the scans are in the template."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from dwiatlas.metrics.cohort_flags import DEVIATIONS, standing_out, stretched
from dwiatlas.metrics.flags import RAW_LIMITS, Flag, Limit, Row, fault
from dwiatlas.metrics.usual import Usual, spreads

_OUTLIER_RATIO = 0.7  # An outlier has under this fraction of the usual correlation.
_LEAST_LESION = 0.002  # As a fraction of the brain's volume: about 3 ml in an adult.
_MOST_STRETCH = 1.45  # Heads differ in their proportions by less.
_GROWTH = 1.2  # A brain whose volume changed so much between visits may look like another.

_ROTATION = Limit(
    "fibre_rotation_deg", "rotation", 8.0, 4.0,
    "its fibres are turned by {:.0f} degrees against the cohort's. Its gradients may not have been "
    "rotated with the image, or it may be misaligned.",
    follows=("rotation",),
)  # fmt: skip
_SESSION = Limit(
    "session_agreement", "session", 0.82, 0.9,
    "its anatomy is unlike that of its subject's other scans (correlation {:.2f}). Check that they "
    "are of one person.",
)  # fmt: skip

ALIGNED_LIMITS = _ROTATION, _SESSION
"""The limits on the measures that need the scans to be registered."""


def usual_in(rows: Sequence[Row]) -> Usual:
    """Summarise an atlas's rows of `qc.tsv`, as far as added scans are judged by them."""
    limits = *RAW_LIMITS, *ALIGNED_LIMITS
    return Usual.of(rows, ["correlation", *(limit.column for limit in limits)])


def flags_when_aligned(
    rows: Sequence[Row], reference: Usual | None = None
) -> dict[str, list[Flag]]:
    """Return the further flags of each scan, by its name.

    Parameters
    ----------
    rows : sequence of mappings
        Each scan's measures and its row of `qc.tsv`.
    reference : Usual, optional
        That of an atlas that the scans are added to.
    """
    flags: dict[str, list[Flag]] = {row["scan"]: [] for row in rows}
    by_subject = defaultdict(list)
    for row in rows:
        by_subject[row["subject"]].append(row)
    usual = (reference or Usual.of(rows, ())).medians
    for own in by_subject.values():
        for row, flag in _faults_of_subject(own, usual):
            flags[row["scan"]].append(flag)
    for row, flag in (
        *standing_out(rows, reference, ALIGNED_LIMITS),
        *_unmasked_lesions(rows),
        *_outliers(rows, reference, usual["correlation"]),
    ):
        if flag.name not in (each.name for each in flags[row["scan"]]):
            flags[row["scan"]].append(flag)
    return flags


def _faults_of_subject(rows: Sequence[Row], usual: dict[str, float]) -> list[tuple[Row, Flag]]:
    """Find one subject's faults. One bad scan spoils its template, so only the worst is blamed."""
    for row in sorted(rows, key=lambda row: row["correlation"]):
        if flag := _misfit(row, usual):
            return [(row, flag)]
    volumes = [row["brain_ml"] for row in rows]
    has_changed = max(volumes) > _GROWTH * min(volumes) or any(
        row.get("lesion_ml") or _lacks_fibres(row) for row in rows
    )
    return [
        (row, replace(_SESSION.raised(row), kind="warning" if has_changed else "fault"))
        for row in rows
        if _SESSION.exceeded(row, _SESSION.always)
    ]


def _misfit(row: Row, usual: dict[str, float]) -> Flag | None:
    # Disease spares some part of a brain, and a wrong image or a failed registration spares none.
    best = usual.get("best_correlation", usual["correlation"])
    if row["best_correlation"] < _OUTLIER_RATIO * best:
        text = _disagreement(row, usual["correlation"])
        return fault("outlier", f"{text} No part of it matches, so no lesion is the cause.")
    if row["stretch"] > _MOST_STRETCH:
        return stretched(row["stretch"])
    if _ROTATION.exceeded(row, _ROTATION.always) and not _ROTATION.explained(row):
        return _ROTATION.raised(row)
    return None


def _lacks_fibres(row: Row) -> bool:
    return bool((row.get("suspect_ml") or 0) > _LEAST_LESION * row["brain_ml"])


def _unmasked_lesions(rows: Sequence[Row]) -> Iterator[tuple[Row, Flag]]:
    for row in filter(_lacks_fibres, rows):
        text = (
            f"it lacks the template's fibres in {row['suspect_ml']:.2g} ml, around "
            f"{row['suspect_at']} mm in the template. If that is a lesion, give it a lesion "
            "mask: registration shrinks it, and drags the tissue around it."
        )
        yield row, Flag("lesion", text)


def _outliers(
    rows: Sequence[Row], reference: Usual | None, usual: float
) -> Iterator[tuple[Row, Flag]]:
    spread = spreads(rows, reference, "correlation")
    for row in rows:
        typical, deviation = spread.get(row["protocol"], (usual, 1.0))
        if row["correlation"] < max(_OUTLIER_RATIO * usual, typical - DEVIATIONS * deviation):
            yield row, Flag("outlier", _disagreement(row, max(usual, typical)))


def _disagreement(row: Row, usual: float) -> str:
    return (
        f"it agrees poorly with the template (correlation {row['correlation']:.2f}, against "
        f"{usual:.2f} for most scans). Check its mask and its "
        f"{'contrast' if 'modality' in row else 'gradient table'}."
    )
