"""`dwiatlas measure`."""

import shutil
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from dwiatlas.api.in_memory import ImageLike, arguments_as_files
from dwiatlas.api.options import Location, chosen_settings, listed
from dwiatlas.api.running import quickest_for, require_memory, run_and_publish
from dwiatlas.api.work_folder import work_folder, working_in
from dwiatlas.atlas.losses import Update, deletions, source_of
from dwiatlas.atlas.manifest import Manifest, Source
from dwiatlas.atlas.ownership import require_free, require_ours
from dwiatlas.atlas.provenance import Call
from dwiatlas.configs.loading import flattened
from dwiatlas.engines.log import timed
from dwiatlas.engines.options import Engine
from dwiatlas.errors import InputError
from dwiatlas.io.locks import locked
from dwiatlas.prepare.sides import CHOICES
from dwiatlas.registration.standard import DEFAULTS
from dwiatlas.stages.inputs import log_warnings
from dwiatlas.stages.measure_inputs import MeasureInputs
from dwiatlas.workflows.measure import init_measure_wf

_ARGUMENTS = "arguments"  # The folder in the work folder for images that were given in memory.


def measure(
    atlas: Location,
    out: Location,
    *,
    standard: ImageLike | None = None,
    labels: ImageLike | None = None,
    tracts: Location | Sequence[Location] = (),
    labels_in_template: bool = False,
    names: Location | None = None,
    sides: str | None = None,
    maps: str | Sequence[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    replace: bool = False,
    work_dir: Location | None = None,
    nprocs: int | None = None,
    mem_gb: float | None = None,
    engine: str | None = None,
    plugin: str | None = None,
    plugin_args: Mapping[str, Any] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Path:
    """Register a template to a standard brain, and measure each scan in regions and tracts.

    The same call again recomputes nothing, and after an interruption it resumes. With other labels
    or names, the standard is not registered again.

    Parameters
    ----------
    atlas : path
        A finished atlas, or the output of `add`. It stays as it is.
    out : path
        The folder to write.
    standard : path or NiBabel image, optional
        A T1, T2 or FA brain without its skull, in any pose.
    labels : path or NiBabel image, optional
        An image of whole numbers, with 0 for the background, on any grid. It must be in the space
        of `standard` if that is given, and otherwise in the template's.
    tracts : path or sequence of path, optional
        Streamlines (.tck, .trk or .trx), a tract a file; or images of probabilities, a tract a
        volume. They may overlap. They are in the same space as `labels` would be, unless a file is
        named for the template's, as in "cst_space-group.tck".
    labels_in_template : bool
        Declare that the regions were made for this template. It is needed where they could be a
        standard brain's, as when they are on the grid that the template took from one.
    names : path, optional
        The labels' look-up table: BIDS's, FreeSurfer's, MRtrix3's, MRIcron's, ITK-SNAP's or FSL's.
        Without `labels`, it names the volumes of a 4-D image of tracts, counted from 1.
    sides : {"swap", "keep"}, optional
        What to do with names that say left for a region on the right, or the reverse. By default
        they are refused.
    maps : str or sequence of str, optional
        Maps from other tools, each in its scan's own space, to be warped and measured too. They are
        as in `build`, but a relative pattern starts from the working directory.
    settings : mapping, optional
        The registration's settings: `affine.search`, `scalar.*` and `demons.min_jacobian`.
    replace : bool
        Consent to lose what is in `out`: edited files, the results of another atlas or
        standard, and those of an argument that is now omitted.
    work_dir, nprocs, mem_gb, engine, plugin, plugin_args, progress : optional
        As in `build`.

    Returns
    -------
    Path
        `out`. It holds report.html; with `standard`, the warps both ways, for MRtrix3 and ANTs;
        with `labels` or `tracts`, regions.tsv; with `labels`, those on the template; and with
        streamlines, profiles.tsv.

    Raises
    ------
    InputError
        If a file is wrong, such as a standard with its skull, one that matches the template
        poorly, or labels in another space.
    """
    call = Call.of("measure", locals())
    source, folder = Path(atlas).resolve(), Path(out).resolve()
    runner = Engine.chosen(engine, plugin, plugin_args, nprocs, mem_gb)
    bundles = [Path(path).absolute() for path in listed(tracts)]
    has_regions = labels is not None or bool(bundles)
    _require_suited(standard is not None, has_regions, names is not None, settings or {})
    _require_labels(has_regions, maps=maps, sides=sides, labels_in_template=labels_in_template)
    if labels_in_template and standard is not None:
        raise InputError("with --standard the labels are in its space, so not --labels-in-template")
    if sides not in (None, *CHOICES):
        raise InputError(f"sides must be {' or '.join(CHOICES)} (got {sides!r})")
    wanted = DEFAULTS | dict(flattened(settings or {}))
    chosen = chosen_settings(None, None, wanted, {"method": "scalar"})
    # The setting checks their form. It stays out of `chosen`, or the registration would be redone.
    patterns = chosen_settings(None, None, None, {"outputs.further_maps": maps})
    if source in (folder, *folder.parents):
        raise InputError(f"{folder}: it lies in the atlas, which stays as it is; choose another")
    images = {"standard": standard, "labels": labels}
    with arguments_as_files() as arguments, work_folder(work_dir, folder, runner, [source]) as work:
        given = {role: arguments.image(x, role) for role, x in images.items() if x is not None}
        given |= {} if names is None else {"names": Path(names).absolute()}
        require_ours(folder, "measure", [*given.values(), *bundles])
        with timed("reading and checking"):
            inputs = MeasureInputs.read(
                source, given, patterns.outputs.further_maps, sides, labels_in_template, bundles
            )
        require_free(folder, inputs.output_names)
        update = _checked_update(inputs, patterns.outputs.further_maps, folder, replace)
        # Jobs on other machines cannot see a temporary folder, and the cache needs a lasting path.
        saved = [role for role in given if _was_saved(images.get(role), given[role])]
        for role in saved:
            inputs = inputs.with_copy(role, work / _ARGUMENTS / given[role].name)
        workflow = init_measure_wf(inputs, chosen)
        runner = runner if plugin else quickest_for(workflow, runner)
        require_memory(workflow, runner)
        with working_in(work, call), locked(folder):
            for role in saved:
                inputs.given[role].parent.mkdir(exist_ok=True)
                shutil.copyfile(given[role], inputs.given[role])
            log_warnings(inputs.warnings)
            run_and_publish(call, workflow, folder, work, runner, progress, update)
    return folder


def _checked_update(
    inputs: MeasureInputs, patterns: Sequence[str], folder: Path, replace: bool
) -> Update:
    """Refuse to lose the folder's results of another atlas, or of what is now omitted."""
    images = {"atlas": inputs.atlas.template, "standard": inputs.given.get("standard")}
    sources = {role: source_of(path, folder) for role, path in images.items() if path}
    # A map is known by its name alone, so that its pattern can be changed.
    names = [pattern.partition("=")[0] for pattern in patterns]
    sources |= {f"--map {name}": Source(name, name) for name in names}
    if inputs.layout and inputs.layout.tracts:
        sources["--tracts"] = Source("tracts", "tracts")
    omitted = sorted(Manifest.read(folder).sources.keys() - sources.keys() - images.keys())
    losses = [f"delete a part of the table, since it omits {flag}" for flag in omitted]
    update = Update(replace, sources)
    update.require_no_loss(folder, [*deletions(folder, inputs.output_names), *losses])
    return update


def _was_saved(image: ImageLike | None, file: Path) -> bool:
    """Tell whether `file` is a temporary copy of a NiBabel image, and not a file of the user's."""
    if image is None or isinstance(image, str | PathLike):
        return False
    return file != Path(image.get_filename() or "").absolute()


def _require_labels(has_labels: bool, **options: object) -> None:
    if not has_labels and (given := [name for name, value in options.items() if value]):
        raise InputError(f"the option {given[0]} needs --labels or --tracts, to measure in")


def _require_suited(standard: bool, labels: bool, names: bool, settings: Mapping[str, Any]) -> None:
    if names and not labels:
        raise InputError("--names needs --labels, the image whose labels it names")
    if not standard and not labels:
        raise InputError("there is nothing to measure; give --standard, --labels or --tracts")
    for key, _ in flattened(settings):
        is_read = key.startswith("scalar.") or key in ("affine.search", "demons.min_jacobian")
        if not (standard and is_read) or key == "scalar.metric":
            raise InputError(
                f"{key} does not apply; with --standard, `measure` takes affine.search, "
                "demons.min_jacobian and scalar.*, but for scalar.metric"
            )
