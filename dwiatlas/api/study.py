"""What `build`, `add` and `compare` share: vetting the scans, running the graph, publishing."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from nipype.pipeline.engine import Workflow

from dwiatlas.api.running import require_memory, run_and_publish
from dwiatlas.api.work_folder import work_folder, working_in
from dwiatlas.atlas.expected import expected_names
from dwiatlas.atlas.fixels import foreseen_names
from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.manifest import Manifest
from dwiatlas.atlas.ownership import require_free, require_ours, require_writable
from dwiatlas.atlas.paths import with_relative_path
from dwiatlas.atlas.provenance import Call
from dwiatlas.atlas.rebuilding import stored_scans
from dwiatlas.atlas.reference import Norms
from dwiatlas.atlas.rerun import Rerun
from dwiatlas.atlas.template import StoredTemplate
from dwiatlas.cohort.listing import require_cohort, surveyed
from dwiatlas.cohort.scan import Scan
from dwiatlas.cohort.selection import Selection
from dwiatlas.configs.settings import Settings
from dwiatlas.engines.fusing import stable_hash
from dwiatlas.engines.local import Progress
from dwiatlas.engines.log import recorded_warnings, timed
from dwiatlas.engines.options import Engine
from dwiatlas.engines.run import run_graph
from dwiatlas.errors import blaming, raise_all
from dwiatlas.io import Location
from dwiatlas.io.locks import locked
from dwiatlas.nodes.results import Values
from dwiatlas.prepare.checks import problems_of, settings_for_cohort
from dwiatlas.report.verdicts import LeftOut
from dwiatlas.stages.inputs import log_warnings

_SLOW_TO_START = 100  # From so many scans, the wait before the first job is worth a word.


def run_study(
    call: Call,
    graph_of: Callable[..., Workflow],
    source: Location,
    out: Location,
    *,
    selection: Selection,
    covariates: Location | None,
    others: Iterable[Location | None],
    work_dir: Location | None,
    settings: Settings,
    stated: Collection[str],
    engine: Engine,
    progress: Progress | None,
    atlas: StoredTemplate | None = None,
    norms: Norms | None = None,
) -> Path:
    """Vet a cohort, run its graph, and publish the files in `out`, which is returned.

    Parameters
    ----------
    call
        Of `build`, `add` or `compare`, for `provenance.json`.
    graph_of
        An `init_*_wf` that lacks only its scans, settings and threads.
    others
        The further inputs, which must not be written over. None stands for one not given.
    stated
        The names of the settings that the user gave.
    atlas, norms
        The template that the scans are added to, and what they are compared with, if they are.
    """
    folder, is_build = Path(out).resolve(), call.command == "build"
    given = [Path(other).resolve() for other in others if other is not None]
    given += [Path(covariates).resolve()] if covariates and Path(covariates).is_file() else []
    with work_folder(work_dir, folder, engine, given) as work:
        with recorded_warnings() as warnings:
            earlier = _earlier_scans(atlas, folder) if atlas else []
            scans, unusable = _listed(source, selection, covariates, settings, progress, earlier)
        require_ours(folder, call.command, [*given, *(f for scan in scans for f in scan.files)])
        require_writable(work)
        sound, excluded = _vetted(source, scans, unusable, settings, progress, averaged=is_build)
        settings = _with_relative_patterns(settings, Path(source))
        rerun = Rerun(
            folder, scans, _dropped_by(selection, unusable), stated, call.paths,
            replace="replace" in call.arguments, atlas=atlas, config=call.paths.get("config"),
            norms=norms.digest if norms else None,
        )  # fmt: skip
        graph_of = graph_of if is_build else partial(graph_of, kept=rerun.kept)
        graph_of = partial(
            graph_of, settings=settings, excluded=excluded, nprocs=engine.cores, warnings=warnings
        )
        workflow = graph_of(scans=sound, faulty=[])
        again = _Repeats(graph_of, sound, settings, workflow.name)
        require_free(folder, expected_names(folder, sound, settings))
        if settings.outputs.fixels:
            require_free(folder, foreseen_names(sound))
        if atlas:  # Its template's files are copied.
            copied = atlas.folder_files
            require_free(folder, ["/".join(file.parts[-3:]) for file in copied])
        with_method = settings_for_cohort(settings, sound) if is_build else settings
        update = rerun.checked_update(with_method)
        require_memory(workflow, engine)

        with working_in(work, call), locked(folder):
            run_and_publish(call, workflow, folder, work, engine, progress, update, scans, again)
    return folder


@dataclass
class _Repeats:
    """Called with a graph's outputs, it gives the graph to run next if a faulty scan had a say.

    Each graph has a name, and so a cache, of its own. The same command then repeats no work.
    """

    graph_of: Callable[..., Workflow]
    scans: Sequence[Scan]
    settings: Settings
    name: str
    faulty: list[LeftOut] = field(default_factory=list)

    def __call__(self, outputs: Values) -> Workflow | None:
        found = {each.scan: each for each in outputs["faulty"]}
        kept = [scan for scan in self.scans if str(scan) not in found]
        if not found or not (
            any(each.is_late for each in found.values())
            # The method and the atlas's gradient table were chosen before any scan was read.
            or settings_for_cohort(self.settings, kept)
            != settings_for_cohort(self.settings, self.scans)
        ):
            return None
        self.scans, self.faulty = kept, [*self.faulty, *found.values()]
        name = f"{self.name}_without_{len(self.faulty)}"
        return self.graph_of(scans=kept, faulty=self.faulty, name=name)


def run_participants(
    call: Call,
    graph_of: Callable[..., Workflow],
    source: Location,
    out: Location,
    *,
    selection: Selection,
    covariates: Location | None,
    others: Iterable[Location | None],
    work_dir: Location | None,
    settings: Settings,
    stated: Collection[str],
    engine: Engine,
    progress: Progress | None,
) -> Path:
    """Do only the work that no other scan affects, and return the work folder that holds it.

    That is the start of the same graph, so a later `run_study` finds it cached. The arguments are
    as there, but `graph_of` must accept a single scan.
    """
    given = [Path(other).resolve() for other in others if other is not None]
    with work_folder(work_dir, Path(out).resolve(), engine, given, must_last=True) as work:
        scans, unusable = _listed(source, selection, covariates, settings, progress)
        sound, excluded = _vetted(source, scans, unusable, settings, progress, averaged=False)
        log_warnings(f"{name} was left out: {cause}" for name, cause in excluded.items())
        # These choices need the whole cohort to make sense, and change no scan's own work.
        sound = [replace(scan, weight=1) for scan in sound]
        settings = _with_relative_patterns(settings, Path(source))
        settings = settings.changed({"outputs.fixels": False})
        workflow = graph_of(scans=sound, settings=settings, nprocs=engine.cores)
        require_memory(workflow, engine)
        subjects = sorted({scan.id.subject_name for scan in sound})
        name = f"participants_{stable_hash(' '.join(subjects)):x}"
        with working_in(work, call, subjects), timed("all stages"):
            run_graph(workflow, work, engine, progress, scans_only_as=name)
    return work


def _earlier_scans(atlas: StoredTemplate, out: Path) -> list[Scan]:
    """List the scans of an atlas and of an earlier `add`, which a table of covariates may name."""
    own = Atlas(atlas.atlas_folder).scans if atlas.atlas_folder else []
    return [*(scan.record for scan in own), *stored_scans(out, Manifest.read(out))]


def _listed(
    source: Location,
    selection: Selection,
    covariates: Location | None,
    settings: Settings,
    progress: Progress | None,
    earlier: Sequence[Scan] = (),
) -> tuple[list[Scan], dict[str, str]]:
    if progress:  # Listing a large study on a network disk takes minutes.
        progress("reading the input", 0, 1)
    anatomy, maps = settings.features.anatomy_weight > 0, settings.outputs.further_maps
    return surveyed(
        source, selection, anatomy=anatomy, maps=maps, covariates=covariates, earlier=earlier
    )


def _with_relative_patterns(settings: Settings, source: Path) -> Settings:
    """Record the patterns of further maps as from the input's folder, once the maps are found."""
    root = source if source.is_dir() else source.parent
    patterns = []
    for text in settings.outputs.further_maps:
        name, _, pattern = with_relative_path(text, root).partition("=")
        # A pattern without a folder would be matched beside each scan.
        patterns.append(f"{name}={'./' if '/' in text and '/' not in pattern else ''}{pattern}")
    return settings.changed({"outputs.further_maps": patterns}) if patterns else settings


def _dropped_by(selection: Selection, unusable: Iterable[str]) -> Callable[[Scan], bool]:
    """Make the test of whether a scan is excluded by name, or is listed but cannot be used."""
    faulty = {name.partition(" ")[0] for name in unusable}  # A table's row has its line after it.
    return lambda scan: selection.excludes(scan) or str(scan) in faulty


def _vetted(
    source: Location,
    scans: Sequence[Scan],
    unusable: dict[str, str],
    settings: Settings,
    progress: Progress | None,
    *,
    averaged: bool,
) -> tuple[list[Scan], dict[str, str]]:
    """Check the scans' files. Returns the sound scans, and why each other one is left out."""
    announce = progress if progress and len(scans) >= _SLOW_TO_START else lambda *_: None
    announce(f"checking {len(scans)} scans", 0, 1)
    problems = problems_of(
        scans, settings.method, lambda done: announce(f"checked {done} of {len(scans)} scans", 0, 1)
    )
    sound = [scan for scan, cause in zip(scans, problems, strict=True) if not cause]
    if not settings.template.skip_failed or len(sound) < (2 if averaged else 1):
        raise_all([*unusable.values(), *problems])
    with blaming(Path(source).absolute()):
        require_cohort(sound, averaged=averaged)
    announce("laying out the graph", 0, 1)
    faulty = {str(scan): cause for scan, cause in zip(scans, problems, strict=True) if cause}
    return sound, unusable | faulty
