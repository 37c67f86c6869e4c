"""`dwiatlas reference`."""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from dwiatlas.api.options import Location, chosen_cores, listed
from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.losses import Update, fingerprint
from dwiatlas.atlas.manifest import Source
from dwiatlas.atlas.ownership import require_ours
from dwiatlas.atlas.publish import STAGING, publish
from dwiatlas.compute.threads import thread_budget
from dwiatlas.errors import InputError
from dwiatlas.io.locks import locked
from dwiatlas.stages.controls import Controls
from dwiatlas.stages.inputs import log_warnings
from dwiatlas.stages.reference import require_shareable, write_reference
from dwiatlas.stages.step import staged_files


def reference(
    atlas: Location,
    out: Location,
    *,
    where: str | Sequence[str] | Mapping[str, object] = (),
    replace: bool = False,
    nprocs: int | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Path:
    """Write what a lab can publish of an atlas: its template, its recipe and its norms.

    The result holds no id, path, row or image of any one person. `add` takes it in place of the
    atlas and gives the same numbers, and `compare` scores new scans against its norms.

    Parameters
    ----------
    atlas : path
        The atlas folder, which stays as it is.
    out : path
        The folder to write.
    where : str, sequence of str or mapping, optional
        The subjects of the norms, as in "group=control" or {"group": "control"}. A subject must
        have one of the values given for each column. By default, all are used.
    replace : bool
        Consent to lose what is in `out`: edited files, and the reference of another atlas or of
        other subjects.
    nprocs, progress : optional
        As in `build`.

    Returns
    -------
    Path
        `out`.

    Raises
    ------
    InputError
        If the template or the chosen subjects are under five people, or one person would show.
    """
    whole, folder = Atlas(atlas), Path(out).resolve()
    if folder.is_relative_to(whole.folder):
        raise InputError(f"{whole.folder}: this is an input, so nothing may be written into it")
    require_ours(folder, "reference", [whole.template])
    require_shareable(whole)
    controls = Controls.read(whole, _conditions(where))
    # Not the atlas's path, which would be published in the manifest.
    known_by = {"atlas": fingerprint(whole.template, whole.template.name)}
    known_by["choice of subjects"] = controls.where or "all"
    update = Update(replace, {role: Source(text, text) for role, text in known_by.items()})
    update.require_no_loss(folder)
    with tempfile.TemporaryDirectory() as scratch, locked(folder):
        with thread_budget(chosen_cores(nprocs)):
            write_reference(Path(scratch, STAGING), whole, controls, progress or (lambda *_: None))
        publish(staged_files(Path(scratch)), folder, "reference", update=update)
    log_warnings(controls.warnings)
    return folder


def _conditions(where: str | Sequence[str] | Mapping[str, object]) -> dict[str, list[str]]:
    if isinstance(where, Mapping):
        several = {k: v if isinstance(v, list | tuple | set) else [v] for k, v in where.items()}
        where = [f"{column}={value}" for column, values in several.items() for value in values]
    conditions = defaultdict(list)
    for text in listed(where):
        column, _, value = (part.strip() for part in text.partition("="))
        if not column or not value:
            raise InputError(f"--where takes COLUMN=VALUE, such as group=control (got {text!r})")
        conditions[column.casefold()].append(value)
    return conditions
