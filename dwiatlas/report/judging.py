"""From the scans' own figures to the rows of `qc.tsv`, with what only the cohort can show."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError
from dwiatlas.io.records import ScanRecord
from dwiatlas.metrics.agreement import session_agreements
from dwiatlas.metrics.aligned_flags import flags_when_aligned
from dwiatlas.metrics.cohort_flags import flags_in_cohort, usual_values
from dwiatlas.metrics.flags import Flag, described
from dwiatlas.metrics.protocols import protocols_of
from dwiatlas.metrics.usual import Usual
from dwiatlas.report.quality import RAW_COLUMNS
from dwiatlas.report.verdicts import LeftOut


def judged(
    records: Sequence[ScanRecord], reference: Usual | None
) -> tuple[list[dict[str, Any]], dict[str, list[Flag]]]:
    """Complete each scan's row, and flag its faults.

    Parameters
    ----------
    records : sequence of ScanRecord
        Each scan's, once it has been scored.
    reference : Usual or None
        That of the atlas that the scans are added to, if they are.

    Returns
    -------
    rows : list of dict
    flags : dict of list of Flag
        By scan.
    """
    rows = {record.name: dict(record.qc) for record in records}
    measures = {record.name: {**record.measures, "scan": record.name} for record in records}
    vectors = {scan: row.pop("fibre_rotation") for scan, row in rows.items()}
    rotations = _rotations({s: v for s, v in vectors.items() if v}, centred=not reference)
    stretches = _stretches({s: row["stretch"] for s, row in rows.items()}, centred=not reference)
    sessions, protocols = _sessions(records), protocols_of(list(measures.values()))
    for scan, row in rows.items():
        row["protocol"], row["stretch"] = protocols[scan], stretches[scan]
        row["fibre_rotation_deg"], row["session_agreement"] = (
            rotations.get(scan),
            sessions.get(scan),
        )
    complete = [measures[scan] | row for scan, row in rows.items()]
    flags, aligned = flags_in_cohort(complete, reference), flags_when_aligned(complete, reference)
    for scan, row in rows.items():
        flags[scan] += aligned[scan]
        names = dict.fromkeys(flag.name for flag in flags[scan])
        row |= {"outlier": int("outlier" in names), "flags": ",".join(names) or None}
        row |= {"mended": described(flags[scan], "mended"), "left_out": None}
    return list(rows.values()), flags


def left_out_row(scan: LeftOut, record: ScanRecord | None) -> dict[str, Any]:
    """Make the row of a scan that is left out, with the measures of its `record` if it was read."""
    row = {"scan": scan.scan, "left_out": scan.cause, "flags": ",".join(scan.flags) or None}
    with suppress(InputError):  # An entry of the input may be too faulty to have a scan's name.
        labels = ScanId.parse(scan.scan)
        row |= {"subject": labels.subject, "session": labels.session}
    if record:
        row |= {column: record.measures.get(column) for column in RAW_COLUMNS} | {
            "protocol": protocols_of([record.measures])[record.measures["scan"]],
            "wrong_axes": record.wrong_axes,
        }
    return {**row, "weight": 0}


def _stretches(
    affines: Mapping[str, Sequence[Sequence[float]]], *, centred: bool
) -> dict[str, float]:
    """Return each affine's largest stretch over its least, and if `centred`, beyond the usual."""
    linear = np.array(list(affines.values()))
    values, axes = np.linalg.eigh(linear.transpose(0, 2, 1) @ linear)
    logarithms = (axes * np.log(values)[:, None] / 2) @ axes.transpose(0, 2, 1)
    # Size aside, or the median of each entry would mix the scans' sizes into a shape.
    logarithms -= np.log(values).mean(axis=1)[:, None, None] / 2 * np.eye(3)
    if centred:
        logarithms = logarithms - usual_values(logarithms)
    ratios = np.exp(np.ptp(np.linalg.eigvalsh(logarithms), axis=1))
    return dict(zip(affines, ratios.tolist(), strict=True))


def _rotations(vectors: Mapping[str, Sequence[float]], *, centred: bool) -> dict[str, float]:
    """Return each rotation's angle. A turned scan turns a new template; `centred` undoes that."""
    if not vectors:
        return {}
    found = np.array(list(vectors.values()))
    if centred:
        found = found - usual_values(found)
    return dict(zip(vectors, np.linalg.norm(found, axis=1).tolist(), strict=True))


def _sessions(records: Sequence[ScanRecord]) -> dict[str, float | None]:
    """Measure how like its subject's other scans each scan is, if it has any."""
    by_subject: dict[str, dict[str, Array]] = defaultdict(dict)
    for record in records:
        if record.anisotropy is not None:
            by_subject[record.qc["subject"]][record.name] = np.array(record.anisotropy)
    agreements: dict[str, float | None] = {}
    for samples in by_subject.values():
        agreements |= zip(samples, session_agreements(list(samples.values())), strict=True)
    return agreements
