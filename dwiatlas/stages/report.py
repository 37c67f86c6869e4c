"""Writing the top-level files of an atlas: its report, its tables, settings and provenance."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from dwiatlas.atlas.derivatives import Derivatives
from dwiatlas.atlas.design import observations, write_map_designs
from dwiatlas.atlas.names import DESIGNS, FINDINGS, QC, REPORT
from dwiatlas.atlas.publish import STAGING
from dwiatlas.atlas.reference import Norms
from dwiatlas.cohort.covariates import Covariates, write_covariates
from dwiatlas.cohort.identifying import withheld_warnings
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import first_few
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.volume import Volume
from dwiatlas.fixels.design import designs as make_designs
from dwiatlas.io import compact
from dwiatlas.io.records import ScanRecord
from dwiatlas.io.tables import write_table
from dwiatlas.methods import method_for
from dwiatlas.metrics.batches import batches_of, origins_of
from dwiatlas.norms.findings import FEWEST_FOR_P
from dwiatlas.report import findings, page, verdicts
from dwiatlas.report.batches import Batches
from dwiatlas.report.fixels import design_summary
from dwiatlas.report.judging import judged, left_out_row
from dwiatlas.report.quality import cohort_warnings, unprocessed_notes
from dwiatlas.report.template import round_picture, template_summary
from dwiatlas.report.verdicts import LeftOut, Screening
from dwiatlas.stages.step import Outputs, staged_files, step


@step("files", "report", "qc", "scans", "warnings", "verdicts", "faulty", reads=None)
def write_report(
    folder: Path,
    settings: Settings,
    *,
    scores: Sequence[str],
    weights: Mapping[str, float],
    retried: Sequence[str],
    unmatched: Sequence[str],
    left_out: Sequence[LeftOut],
    screening: Screening,
    checksums: Mapping[str, Any],
    covariates: Covariates,
    replaced: Mapping[str, str],
    given_table: Sequence[Sequence[float]],
    shown: str,
    mean: str,
    rounds: Sequence[tuple[str, str]] = (),
    changes: Sequence[float] = (),
    added_before: Sequence[str] = (),
    site_columns: Sequence[str] = (),
    withheld: Sequence[str] = (),
    input_warnings: Sequence[str] = (),
    fixel_warnings: Sequence[str] = (),
    designs: Sequence[Mapping[str, Any]] = (),
    remarks: Sequence[str] = (),
    norms: Norms | None = None,
) -> Outputs:
    """Write `report.html`, `qc.tsv`, `participants.tsv`, `config.toml` and `provenance.json`.

    A new atlas also gets the designs for its maps, if its study has anything to test. Scans that
    were compared with norms get `findings.tsv`.

    Parameters
    ----------
    scores
        From `score_scan`, in the order of the scans' names.
    weights, checksums, covariates
        Each scan's, by its name.
    retried, unmatched
        The scans that were aligned a second time, and those that had no frozen responses.
    left_out
        The other scans.
    screening
        The rules for the faults that show only now.
    replaced
        By stage, the name of what took its place.
    given_table
        `fbf.table` as the user gave it, so that `config.toml` suits another cohort too.
    shown, mean
        From `write_template`.
    rounds, changes
        Each round's title and template, and how far each non-linear round moved the warps.
    added_before
        The scans of an earlier `add` to the same folder, which that run has judged.
    site_columns, remarks, norms
        As in `Study`.
    withheld
        The covariates that were not copied, since they can identify a person.
    input_warnings, fixel_warnings, designs
        Only to be shown: what reading the input gave, and the results of `write_designs`.

    Returns
    -------
    dict
        The `files`, among them `report` and `qc`; the names of the `scans`; the `warnings`; the
        `verdicts` on who was mended or left out; and the `faulty` scans. If one of these is in the
        template, no file is written.
    """
    method = method_for(settings)
    records = [compact.load_record(file, ScanRecord) for file in scores]
    qc, flags = judged(records, screening.reference)
    groups = {scan: verdicts.group_of(own) for scan, own in covariates.items()}
    files = {record.name: file for record, file in zip(records, scores, strict=True)}
    late = [
        replace(each, record=files[each.scan], is_late=True)
        for each in verdicts.faulty_scans(flags)
        if not screening.keep_flagged and each.scan not in added_before
    ]
    absent = [replace(each, group=groups.get(each.scan)) for each in (*left_out, *late)]
    faulty = [each for each in absent if each.flags]
    if late:
        return _without_atlas(faulty, len(covariates) - len(added_before), screening)
    by_name = {each.scan: each for each in (*absent, *(screening.earlier or ()))}
    absent = [by_name[name] for name in sorted(by_name)]
    mended = {row["scan"]: row["mended"] for row in qc if row["mended"]}
    said = verdicts.summary(mended, absent, {scan: groups.get(scan) for scan in files})
    seen = {e.scan: compact.load_record(e.record, ScanRecord) for e in absent if e.record}
    batch_of = batches_of(origins_of(qc, covariates, site_columns))
    for row in qc:
        row |= {"weight": weights[row["scan"]], "retried": int(row["scan"] in retried)}
        row["batch"] = batch_of[row["scan"]]
    batches = Batches.of(qc, covariates)
    general = [
        f"The atlas has no response for the protocol of {scan}, which was fitted with its own."
        for scan in unmatched
    ]
    modality, shells = records[0].modality, method.table.shell_bvals()[1:] if method.table else []
    # Its warnings about single scans are all of shells and SH.
    general += cohort_warnings([] if modality else qc, shells, changes, settings)
    general += [*remarks, *batches.warnings, *withheld_warnings(withheld)]
    notes = unprocessed_notes(sum(record.unprocessed for record in records), len(records))
    notes += [
        f"The stage '{stage}' was replaced by {name}. The methods paragraph and config.toml "
        "describe dwiatlas's own, which `dwiatlas add` would use."
        for stage, name in replaced.items()
    ]
    attention = {r.name: [*r.warnings, *verdicts.warning_texts(flags[r.name])] for r in records}
    pictured = compact.load_image(shown), method.harmonics(compact.load_image(mean))
    if not screening.reference:  # Added scans would need the atlas's maps beside them.
        of_maps, gaps = _map_designs(
            folder / STAGING, settings, files, batch_of, covariates, pictured[0].grid
        )
        if not settings.outputs.fixels:  # Or the fixels' designs have said the same.
            designs, general = of_maps, general + gaps
    summary = template_summary(*pictured) | {
        "batches": batches.batches,
        "qc": [record.measures | row for record, row in zip(records, qc, strict=True)],
        "modality": modality,
        "thumbnails": {record.name: record.pictures for record in records},
        "changes": list(changes),
        "attention": {scan: texts for scan, texts in attention.items() if texts},
        "warnings": [*general, *fixel_warnings, *input_warnings],
        "verdicts": said,
        "left_out": [(each, seen[each.scan].pictures["mask"]) for each in absent if each.record],
        "designs": designs,
        "notes": notes,
        "rounds": [(title, round_picture(compact.load_image(file))) for title, file in rounds],
    }

    recorded = settings.with_table(given_table)
    out = Derivatives(folder / STAGING, recorded, modality)
    if norms:
        compared = {record.name: record.comparison for record in records}
        has_p = norms.design.subjects >= FEWEST_FOR_P
        summary |= {"norms": norms, "has_p": has_p, "comparisons": compared}
        found = ({"scan": s} | each for s, own in compared.items() for each in own["findings"])
        write_table(out.root / FINDINGS, found, findings.COLUMNS)
    rows = [*qc, *(left_out_row(each, seen.get(each.scan)) for each in absent)]
    out.study(sorted(rows, key=lambda row: row["scan"]), page.render(summary, recorded))
    write_covariates(out.root, {record.name: covariates.get(record.name, {}) for record in records})
    out.provenance(checksums, {each.scan: each.cause for each in absent})
    return {
        "files": staged_files(folder),
        "report": str(out.root / REPORT),
        "qc": str(out.root / QC),
        "scans": [record.name for record in records],
        "warnings": [
            *general,
            *(w for r in records for w in r.warnings),
            *verdicts.flag_warnings(flags),
        ],
        "verdicts": said,
        "faulty": faulty,
    }


def _map_designs(
    root: Path,
    settings: Settings,
    scores: Mapping[str, str],
    batches: Mapping[str, str],
    covariates: Covariates,
    grid: Grid,
) -> tuple[list[dict[str, Any]], list[str]]:
    """Write the designs for the maps. Return their summaries, and why any could not be made."""
    maps = {scan: compact.load_record(file, ScanRecord).maps for scan, file in scores.items()}
    scans, chosen = observations(list(scores), covariates, batches), settings.fixels
    found = make_designs(scans, chosen.columns, chosen.session_order)
    if found.are_blank or not any(maps.values()):
        return [], []
    bits = reduce(np.bitwise_and, (compact.load_array(file, "valid") for file in scores.values()))
    complete = np.unpackbits(bits, count=prod(grid.shape)).reshape(grid.shape) > 0
    write_map_designs(root, found, maps, Volume(grid, complete))
    summaries = [design_summary(name, design, DESIGNS) for name, design in found.made.items()]
    return summaries, [f"There is no {DESIGNS}/{n}, as {why}." for n, why in found.lacking.items()]


def _without_atlas(faulty: Sequence[LeftOut], total: int, screening: Screening) -> Outputs:
    """Give the outputs of a run that has a faulty scan in its template, and so must be repeated."""
    screening.require_enough(faulty, total)
    late = [each for each in faulty if each.is_late]
    if screening.earlier is None:
        raise verdicts.refusal(
            "the template holds scans that registration shows to be faulty", late
        )
    names = first_few(each.scan for each in late)
    again = f"Registration shows a fault in {names}, so the work is done again with the others."
    return {"files": [], "scans": [], "warnings": [again], "verdicts": [], "faulty": faulty}
