"""`dwiatlas check`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from dwiatlas.api.options import Location, chosen_cores, study_settings
from dwiatlas.atlas.frame import Frame
from dwiatlas.cohort.covariates import overlaid
from dwiatlas.cohort.identifying import shareable
from dwiatlas.cohort.listing import require_cohort, surveyed
from dwiatlas.cohort.scan import Scan
from dwiatlas.cohort.selection import Selection
from dwiatlas.compute.threads import thread_budget
from dwiatlas.configs.settings import Settings
from dwiatlas.engines.layers import usual_seconds
from dwiatlas.errors import InputError, blaming, first_few, raise_all
from dwiatlas.metrics.batches import batches_of, origins_of
from dwiatlas.metrics.cohort_flags import flags_in_cohort
from dwiatlas.metrics.flags import described
from dwiatlas.metrics.protocols import protocols_of
from dwiatlas.nodes.costs import Costs
from dwiatlas.prepare.checks import problems_of
from dwiatlas.prepare.contrasts import contrasts_of
from dwiatlas.prepare.inspection import inspected_harmonics, inspected_signal
from dwiatlas.prepare.scalar import inspected_scalar
from dwiatlas.prepare.series import listed_gradients, looks_unprocessed
from dwiatlas.report import verdicts
from dwiatlas.report.batches import Batch, Batches
from dwiatlas.report.quality import unprocessed_notes
from dwiatlas.stages.inputs import log_warnings
from dwiatlas.workflows.graph import study_graph
from dwiatlas.workflows.replacement import Replacements
from dwiatlas.workflows.study import Study

_MOST_READERS = 8


class _Inspection(NamedTuple):
    problem: str | None
    measures: Mapping[str, Any] = {}
    warnings: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """What `build` would find and need. As text, it is what the command prints.

    Attributes
    ----------
    scans, subjects : int
        How many there are.
    protocols : dict
        How many scans have each protocol, by its description.
    batches : list
        The batches of the scans that would stay. Each has its `name`, its number of `scans`, its
        `groups` and its `effects`. Fibre density is not among these, since no scan is fitted.
    method : str
        The one that would run.
    cores : int
        The number that `seconds` is for.
    seconds : float
        The time, if every round is needed.
    process_gb : float
        The peak memory of one process; there is one for each core.
    work_gb, atlas_gb : float
        The sizes of the work folder and of the atlas folder.
    mended, left_out : dict of str
        By a scan's name, what would be mended in it, or why it would be left out. A few faults show
        only once the scans are registered.
    warnings, notes : list of str
        What the user should look at, those scans last; and what they may want to know.
    """

    scans: int
    subjects: int
    protocols: dict[str, int]
    batches: list[Batch]
    method: str
    cores: int
    seconds: float
    process_gb: float
    work_gb: float
    atlas_gb: float
    mended: dict[str, str]
    left_out: dict[str, str]
    warnings: list[str]
    notes: list[str]

    def __str__(self) -> str:
        minutes = self.seconds / 60
        time = f"{minutes:.2g} minutes" if minutes < 99 else f"{minutes / 60:.1f} hours"
        fates = ("mended", self.mended), ("left out", self.left_out)
        return "\n".join(
            [
                f"{self.scans} scans of {self.subjects} subjects; {len(self.warnings)} warnings.",
                *(f"  {count} with {protocol}" for protocol, count in self.protocols.items()),
                *([f"{len(self.batches)} batches:"] if len(self.batches) > 1 else []),
                *(f"  {batch}" for batch in self.batches if len(self.batches) > 1),
                *(f"To be {outcome}: {first_few(scans, 20)}" for outcome, scans in fates if scans),
                *self.notes,
                f"With the method {self.method} on {self.cores} cores, expect about:",
                f"  time    {time}",
                f"  memory  {self.process_gb:.1f} GB for each core",
                f"  disk    {self.work_gb:.2f} GB of work, {self.atlas_gb:.2f} GB of atlas",
            ]
        )


def check(
    source: Location,
    *,
    method: str | None = None,
    model: str | None = None,
    preset: str | None = None,
    config: Location | None = None,
    settings: Mapping[str, Any] | None = None,
    voxel_size: float | None = None,
    participant_label: str | Sequence[str] = (),
    select: str | Sequence[str] = (),
    exclude: str | Sequence[str] = (),
    covariates: Location | None = None,
    subset: int | None = None,
    sh_basis: str | None = None,
    maps: str | Sequence[str] | None = None,
    correct_axes: bool | None = None,
    keep_flagged: bool | None = None,
    nprocs: int | None = None,
) -> Forecast:
    """Read every file of a cohort, and forecast its build. Nothing is written.

    Parameters
    ----------
    source : path
        A BIDS folder, or a CSV or TSV table.
    method, model, preset, config, settings, voxel_size, correct_axes, keep_flagged : optional
        As in `build`.
    participant_label, select, exclude, covariates, subset, sh_basis, maps, nprocs : optional
        As in `build`.

    Returns
    -------
    Forecast

    Raises
    ------
    InputError
        It lists all the problems that were found. Also if `build` would refuse the cohort for
        its faulty scans.

    Examples
    --------
    >>> forecast = check("bids")
    >>> forecast.scans, forecast.method
    (2, 'sh')
    """
    more = {
        "template.subset_size": subset,
        "recon.sh_basis": sh_basis,
        "inputs.correct_axes": correct_axes,
        "inputs.keep_flagged": keep_flagged,
        "outputs.further_maps": maps,
    }
    chosen = study_settings(preset, config, settings, method, model, voxel_size, None, more)
    cores = chosen_cores(nprocs)
    selection = Selection(participant_label, select, exclude)
    scans, unusable = surveyed(
        source,
        selection,
        anatomy=chosen.features.anatomy_weight > 0,
        maps=chosen.outputs.further_maps,
        covariates=covariates,
    )
    problems = problems_of(scans, chosen.method)
    sound = [scan for scan, problem in zip(scans, problems, strict=True) if not problem]
    with ThreadPoolExecutor(min(cores, _MOST_READERS)) as pool, thread_budget(1):
        found = list(pool.map(partial(_inspected, settings=chosen), sound))
    measures = [scan.measures for scan in found if not scan.problem]
    warnings = [warning for scan in found for warning in scan.warnings]
    log_warnings(warnings)
    raise_all([*unusable.values(), *problems, *(scan.problem for scan in found)])
    with blaming(Path(source).absolute()):
        require_cohort(scans)
    mended, left_out, said = _verdicts(scans, measures, chosen)
    kept = [scan for scan in scans if str(scan) not in left_out]
    batches = _batches(kept, [row for row in measures if row["scan"] not in left_out], chosen)
    log_warnings(said := batches.warnings + said)
    study = Study.of(kept, None, chosen, Frame())
    brain_mm3 = 1000 * median(row["brain_ml"] for row in measures if row["scan"] not in left_out)
    costs = Costs.of(kept, study.settings, brain_mm3=brain_mm3)
    work_gb, atlas_gb = costs.disk_gb(len(kept))
    graph = study_graph(
        replace(study, costs=costs), replaced=Replacements(), nprocs=cores, name="atlas_wf"
    )
    return Forecast(
        scans=len(scans),
        subjects=len({scan.subject for scan in scans}),
        protocols=dict(Counter(protocols_of(measures).values()).most_common()),
        batches=batches.batches,
        method=study.settings.method,
        cores=cores,
        seconds=usual_seconds(graph, cores),
        process_gb=costs.mem_gb,
        work_gb=work_gb,
        atlas_gb=atlas_gb,
        mended=mended,
        left_out=left_out,
        warnings=warnings + said,
        notes=unprocessed_notes(sum(map(looks_unprocessed, scans)), len(scans)),
    )


def _verdicts(
    scans: Sequence[Scan], measures: Sequence[Mapping[str, Any]], settings: Settings
) -> tuple[dict[str, str], dict[str, str], list[str]]:
    """Return what `build` would mend, whom it would leave out, and the warnings that say so."""
    groups = {str(scan): verdicts.group_of(scan.covariates) for scan in scans}
    faulty = verdicts.Screening(settings.inputs.keep_flagged).left_out(measures, len(scans))
    faulty = [replace(each, group=groups[each.scan]) for each in faulty]
    left_out = {each.scan: each.cause for each in faulty}
    flags = flags_in_cohort([row for row in measures if row["scan"] not in left_out])
    mended = {scan: text for scan, own in flags.items() if (text := described(own, "mended"))}
    said = [*verdicts.flag_warnings(flags), *verdicts.summary(mended, faulty, groups)]
    return mended, left_out, said


def _batches(
    scans: Sequence[Scan], measures: Sequence[Mapping[str, Any]], settings: Settings
) -> Batches:
    covariates = shareable(overlaid({str(scan): scan.covariates for scan in scans}), settings)[0]
    protocols = protocols_of(measures)
    rows = [{**row, "protocol": protocols[row["scan"]]} for row in measures]
    names = batches_of(origins_of(rows, covariates))
    return Batches.of([row | {"batch": names[row["scan"]]} for row in rows], covariates)


def _inspected(scan: Scan, settings: Settings) -> _Inspection:
    try:
        if scan.is_dwi:
            signal, found = inspected_signal(scan, listed_gradients(scan), scan.mask, settings)
            mask, grid = signal.mask, signal.grid
        else:
            image, found = (
                inspected_scalar(scan) if scan.is_scalar else inspected_harmonics(scan, settings)
            )
            mask, grid = image.mask, image.grid
        contrasts_of(scan, grid, mask, settings)
    except InputError as error:
        return _Inspection(problem=str(error))
    return _Inspection(None, found.measures, found.warnings)
