"""`dwiatlas compare`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dwiatlas.api.add import settings_for
from dwiatlas.api.options import Location
from dwiatlas.api.study import run_study
from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.provenance import Call
from dwiatlas.atlas.reference import Reference
from dwiatlas.atlas.target import Target
from dwiatlas.cohort.selection import Selection
from dwiatlas.engines.options import Engine
from dwiatlas.errors import InputError
from dwiatlas.workflows.atlas import init_joining_wf


def compare(
    reference: Location,
    source: Location,
    out: Location,
    *,
    participant_label: str | Sequence[str] = (),
    select: str | Sequence[str] = (),
    exclude: str | Sequence[str] = (),
    covariates: Location | None = None,
    maps: str | Sequence[str] | None = None,
    skip_failed: bool = False,
    correct_axes: bool | None = None,
    keep_flagged: bool = False,
    replace: bool = False,
    work_dir: Location | None = None,
    nprocs: int | None = None,
    mem_gb: float | None = None,
    engine: str | None = None,
    plugin: str | None = None,
    plugin_args: Mapping[str, Any] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Path:
    """Compare new scans with a reference's norms, each by itself. It is for research only.

    The scans are added as by `add`, and each map and each measure at the fixels gets z scores. With
    19 or more controls, the clusters of those are ranked so that a healthy person has a 5% chance
    of any finding.

    Parameters
    ----------
    reference : path
        A folder that `reference` wrote. It stays as it is.
    source, out, covariates : path
        As in `add`. The covariates give each scan's age, sex and site.
    maps : str or sequence of str, optional
        As in `build`, for further maps that the reference has norms of.
    participant_label, select, exclude, skip_failed, correct_axes, keep_flagged, replace : optional
        As in `build`.
    work_dir, nprocs, mem_gb, engine, plugin, plugin_args, progress : optional
        As in `build`.

    Returns
    -------
    Path
        `out`. It holds all that `add` writes, the z maps, findings.tsv and report.html.

    Raises
    ------
    InputError
        If a scan is of another batch than the controls, or far outside their ages.
    """
    call, opened = Call.of("compare", locals()), Atlas(reference)
    if not opened.is_reference:
        raise InputError(f"{opened.folder}: it is an atlas; run `dwiatlas reference` on it first")
    if not (norms := Reference.read(opened.folder).norms):
        raise InputError(f"{opened.folder}: this reference has no norms; `add` can still use it")
    target = Target.read(opened.folder)
    flags = {"template.skip_failed": skip_failed, "inputs.correct_axes": correct_axes}
    flags["inputs.keep_flagged"] = keep_flagged
    return run_study(
        call,
        partial(init_joining_wf, target=target, norms=norms, covariates=covariates),
        source,
        out,
        selection=Selection(participant_label, select, exclude),
        covariates=covariates,
        others=[reference],
        work_dir=work_dir,
        settings=settings_for(target, {}, flags | {"outputs.further_maps": maps}),
        stated=["outputs.further_maps"] if maps is not None else [],
        engine=Engine.chosen(engine, plugin, plugin_args, nprocs, mem_gb),
        progress=progress,
        atlas=target.template,
        norms=norms,
    )
