"""`dwiatlas add`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dwiatlas.api.options import Location, chosen_settings, listed
from dwiatlas.api.study import run_study
from dwiatlas.atlas.names import CONFIG
from dwiatlas.atlas.provenance import Call
from dwiatlas.atlas.target import Target
from dwiatlas.cohort.selection import Selection
from dwiatlas.configs.loading import flattened
from dwiatlas.configs.settings import Settings
from dwiatlas.engines.options import Engine
from dwiatlas.errors import InputError
from dwiatlas.io.responses import response_files
from dwiatlas.workflows.atlas import init_joining_wf

_BESIDE_THE_RECIPE = "outputs.", "fixels.", "covariates.", "recon.sh_"


def add(
    atlas: Location,
    source: Location,
    out: Location,
    *,
    settings: Mapping[str, Any] | None = None,
    participant_label: str | Sequence[str] = (),
    select: str | Sequence[str] = (),
    exclude: str | Sequence[str] = (),
    covariates: Location | None = None,
    responses: Location | Sequence[Location] = (),
    skip_failed: bool = False,
    correct_axes: bool | None = None,
    keep_flagged: bool = False,
    fixels: bool | None = None,
    maps: str | Sequence[str] | None = None,
    replace: bool = False,
    work_dir: Location | None = None,
    nprocs: int | None = None,
    mem_gb: float | None = None,
    engine: str | None = None,
    plugin: str | None = None,
    plugin_args: Mapping[str, Any] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Path:
    """Register new scans to a finished atlas, with its settings and its responses.

    Parameters
    ----------
    atlas : path
        An atlas folder, a reference, or one image of FODs, tensors or FA. It stays as it is.
    source : path
        A BIDS folder, or a CSV or TSV table, of the new scans.
    out : path
        The folder to write. It has the layout of an atlas, with a copy of the template. The scans
        of an earlier `add` stay in it, and its tables, designs and report then cover them all.
    settings : mapping, optional
        These may only choose the outputs and fixels, and name precomputed SH's basis and frame.
        If `atlas` is one image, they may be any, and that basis and frame are its own too.
    responses : path or sequence of path, optional
        As in `build`, for a template that has none. By default they are then pooled over the first
        scans that are added to `out`.
    maps : str or sequence of str, optional
        As in `build`. By default, the atlas's own patterns.
    covariates : path, optional
        As in `build`. Its rows for the atlas's own scans count in the fixels' designs.
    fixels : bool, optional
        As in `build`, at the atlas's own fixels, and with its scans in the designs too. By
        default, as the atlas was built.
    replace : bool
        Consent to lose what is in `out`, which then holds only this run's scans.
    participant_label, select, exclude, skip_failed, correct_axes, work_dir : optional
        As in `build`.
    keep_flagged, nprocs, mem_gb, engine, plugin, plugin_args, progress : optional
        As in `build`.

    Returns
    -------
    Path
        `out`.

    Raises
    ------
    InputError, DwiatlasError
        As in `build`.
    """
    call = Call.of("add", locals())
    target = Target.read(atlas)
    if given_responses := response_files(responses):
        if target.responses:
            raise InputError(f"{atlas}: it has its own responses, which `add` does not change")
        target = dataclasses.replace(target, responses=given_responses)
    flags = {"template.skip_failed": skip_failed, "inputs.correct_axes": correct_axes}
    flags["inputs.keep_flagged"] = keep_flagged
    outputs = {"outputs.fixels": fixels, "outputs.further_maps": maps}
    given = [name for name, value in outputs.items() if value is not None]
    return run_study(
        call,
        partial(init_joining_wf, target=target, norms=None, covariates=covariates),
        source,
        out,
        selection=Selection(participant_label, select, exclude),
        covariates=covariates,
        others=[atlas, *listed(responses)],
        work_dir=work_dir,
        settings=settings_for(target, settings or {}, flags | outputs),
        stated={*dict(flattened(settings or {})), *given},
        engine=Engine.chosen(engine, plugin, plugin_args, nprocs, mem_gb),
        progress=progress,
        atlas=target.template,
    )


def settings_for(
    target: Target, settings: Mapping[str, Any], shorthands: Mapping[str, Any]
) -> Settings:
    """Combine a call's settings with its target's, as `chosen_settings` does.

    An atlas's recipe cannot be changed. One image has none, but decides the method if it is of FA.
    """
    changed = dict(flattened(settings))
    if not (folder := target.template.atlas_folder):
        chosen = chosen_settings(
            None, None, {"method": target.settings.method} | changed, shorthands
        )
        if chosen.method not in (("fa",) if target.template.is_fa else ("sh", "features")):
            raise InputError(f"{target.template.image}: the method {chosen.method} cannot take it")
        return chosen
    for key in changed:
        if not key.startswith(_BESIDE_THE_RECIPE) or key == "outputs.name":
            raise InputError(f"{key} is part of the atlas's recipe, which `add` does not change")
    return chosen_settings(None, folder / CONFIG, changed, shorthands)
