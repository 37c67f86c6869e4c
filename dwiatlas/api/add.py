"""`dwiatlas add`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dwiatlas.api.options import Location, chosen_settings
from dwiatlas.api.study import run_study
from dwiatlas.atlas.provenance import Call
from dwiatlas.atlas.publish import require_finished
from dwiatlas.cohort.selection import Selection
from dwiatlas.configs.loading import flattened
from dwiatlas.engines.options import Engine
from dwiatlas.errors import InputError
from dwiatlas.workflows.atlas import init_joining_wf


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
        The atlas folder, which stays as it is.
    source : path
        A BIDS folder, or a CSV or TSV table, of the new scans.
    out : path
        The folder to write. It has the layout of an atlas, with a copy of the template. The scans
        of an earlier `add` stay in it, and its tables, designs and report then cover them all.
    settings : mapping, optional
        These may only choose the outputs and fixels, and name precomputed SH's basis and frame.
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
    folder = Path(atlas).resolve()
    require_finished(folder)
    for key, _ in flattened(settings or {}):
        if (
            not key.startswith(("outputs.", "fixels.", "covariates.", "recon.sh_"))
            or key == "outputs.name"
        ):
            raise InputError(f"{key} is part of the atlas's recipe, which `add` does not change")
    flags = {"template.skip_failed": skip_failed, "inputs.correct_axes": correct_axes}
    flags["inputs.keep_flagged"] = keep_flagged
    chosen_outputs = {"outputs.fixels": fixels, "outputs.further_maps": maps}
    chosen = chosen_settings(None, folder / "config.toml", settings, flags | chosen_outputs)
    given = [name for name, value in chosen_outputs.items() if value is not None]
    runner = Engine.chosen(engine, plugin, plugin_args, nprocs, mem_gb)
    return run_study(
        call,
        partial(init_joining_wf, atlas=folder, covariates=covariates),
        source,
        out,
        selection=Selection(participant_label, select, exclude),
        covariates=covariates,
        others=[folder],
        work_dir=work_dir,
        settings=chosen,
        stated={*dict(flattened(settings or {})), *given},
        engine=runner,
        progress=progress,
    )
