"""`dwiatlas harmonise`."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dwiatlas.api.options import Location
from dwiatlas.api.running import quickest_for, require_memory, run_and_publish
from dwiatlas.api.work_folder import work_folder, working_in
from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.losses import Update, deletions, source_of
from dwiatlas.atlas.ownership import require_free, require_ours
from dwiatlas.atlas.provenance import Call
from dwiatlas.engines.options import Engine
from dwiatlas.io.locks import locked
from dwiatlas.stages.harmonise_inputs import HarmoniseInputs
from dwiatlas.stages.inputs import log_warnings
from dwiatlas.workflows.harmonise import init_harmonise_wf


def harmonise(
    atlas: Location,
    out: Location,
    *,
    by: str | None = None,
    keep: str | Sequence[str] = (),
    replace: bool = False,
    work_dir: Location | None = None,
    nprocs: int | None = None,
    mem_gb: float | None = None,
    engine: str | None = None,
    plugin: str | None = None,
    plugin_args: Mapping[str, Any] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Path:
    """Remove the effects of sites, scanners and protocols from a finished atlas.

    Nothing is registered. Each scan's FODs, maps and fixels are moved to the middle of the batches,
    and the template is averaged again.

    Parameters
    ----------
    atlas : path
        The atlas folder, which stays as it is.
    out : path
        The folder to write.
    by : str, optional
        The column that names each scan's site. By default it is "site", "scanner" and the like, or
        else the sidecars tell. Scans of unlike protocols are different batches in any case.
    keep : str or sequence of str, optional
        The columns whose effects must stay, or "session". By default the group, the age and the
        sex.
    replace : bool
        Consent to lose what is in `out`: edited files, and the results of another atlas.
    work_dir, nprocs, mem_gb, engine, plugin, plugin_args, progress : optional
        As in `build`.

    Returns
    -------
    Path
        `out`, which is an atlas folder. `add` harmonises later scans of its batches too.

    Raises
    ------
    InputError
        If there is only one batch, a batch has under three people, or the batches cannot be told
        from a kept column.
    """
    keep = [keep] if isinstance(keep, str) else list(keep)
    call, folder = Call.of("harmonise", locals()), Path(out).resolve()
    runner, whole = Engine.chosen(engine, plugin, plugin_args, nprocs, mem_gb), Atlas(atlas)
    with work_folder(work_dir, folder, runner, [whole.folder]) as work:
        require_ours(folder, "harmonise", [whole.template])
        inputs = HarmoniseInputs.read(whole, by, keep)
        require_free(folder, inputs.output_names)
        update = Update(replace, {"atlas": source_of(whole.template, folder)})
        update.require_no_loss(folder, deletions(folder, inputs.output_names))
        workflow = init_harmonise_wf(inputs)
        runner = runner if plugin else quickest_for(workflow, runner)
        require_memory(workflow, runner)
        with working_in(work, call), locked(folder):
            log_warnings(inputs.warnings)
            run_and_publish(call, workflow, folder, work, runner, progress, update)
    return folder
