"""`dwiatlas stratify`."""

import math
from collections.abc import Callable, Iterable, Mapping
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
from dwiatlas.errors import InputError
from dwiatlas.io.locks import locked
from dwiatlas.stages.inputs import log_warnings
from dwiatlas.stages.strata_inputs import StratifyInputs
from dwiatlas.workflows.stratify import init_stratify_wf


def stratify(
    atlas: Location,
    out: Location,
    *,
    by: str,
    at: float | str | Iterable[float | str] = (),
    width: float | None = None,
    covariates: Location | None = None,
    categorical: bool | None = None,
    replace: bool = False,
    work_dir: Location | None = None,
    nprocs: int | None = None,
    mem_gb: float | None = None,
    engine: str | None = None,
    plugin: str | None = None,
    plugin_args: Mapping[str, Any] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Path:
    """Make a template for each age or each group, from a finished atlas's warps and images.

    Nothing is registered. Shapes and images are regressed on a quantity by local linear
    regression, or averaged within a category. Scans without a value are left out, with a warning.
    The same call again recomputes nothing, and after an interruption it resumes. One more value in
    `at` does not remake the other templates.

    Parameters
    ----------
    atlas : path
        The atlas folder, which stays as it is.
    out : path
        The folder to write.
    by : str
        A column of the covariates, such as "age" or "group"; or "session".
    at : number, str or sequence of them, optional
        The values to make templates of. By default, every category, or three or five round
        numbers across the cohort.
    width : float, optional
        The s.d. of the Gaussian weights around each number, in the column's units. By default it
        is chosen by cross-validation.
    covariates : path, optional
        A CSV or TSV table with the column "participant_id" or "subject", or a BIDS folder. By
        default, the atlas's own tables.
    categorical : bool, optional
        Whether the column's numbers are codes of groups. By default they are if they are a few
        whole numbers that many subjects share, in a column other than the age.
    replace : bool
        Consent to lose what is in `out`: edited files, and the templates of other values or of
        another atlas.
    work_dir, nprocs, mem_gb, engine, plugin, plugin_args, progress : optional
        As in `build`.

    Returns
    -------
    Path
        `out`. It holds report.html, strata.tsv, and a folder COLUMN-VALUE for each template, which
        `add` and `start` take as an atlas.

    Raises
    ------
    InputError
        If a file or an option is wrong, or a value lies outside the cohort's.
    """
    at = [str(at)] if isinstance(at, str) or not isinstance(at, Iterable) else list(map(str, at))
    call, folder = Call.of("stratify", locals()), Path(out).resolve()
    runner = Engine.chosen(engine, plugin, plugin_args, nprocs, mem_gb)
    if width is not None and not 0 < width < math.inf:
        raise InputError(f"the width must be a number above 0 (got {width})")
    whole = Atlas(atlas)
    source = whole.folder if covariates is None else Path(covariates).absolute()
    with work_folder(work_dir, folder, runner, [whole.folder]) as work:
        require_ours(folder, "stratify", [source, whole.names.template_image()])
        inputs = StratifyInputs.read(whole, source, by, at, width, categorical)
        require_free(folder, inputs.output_names)
        update = Update(replace, {"atlas": source_of(whole.template, folder)})
        update.require_no_loss(folder, deletions(folder, inputs.output_names))
        workflow = init_stratify_wf(inputs)
        runner = runner if plugin else quickest_for(workflow, runner)
        require_memory(workflow, runner)
        with working_in(work, call), locked(folder):
            log_warnings(inputs.warnings)
            run_and_publish(call, workflow, folder, work, runner, progress, update)
    return folder
