"""Writing a reference: the parts of an atlas that are of the whole cohort, and of no one person."""

import shutil
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from dwiatlas.atlas.derivatives import Derivatives
from dwiatlas.atlas.fixels import structure_files
from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.harmonisation import MODEL, Model
from dwiatlas.atlas.names import HARMONISATION, REPORT, sharp_path
from dwiatlas.atlas.reference import Reference
from dwiatlas.atlas.target import Target
from dwiatlas.atlas.warped import further_map_names
from dwiatlas.cohort.scan import CONTRASTS
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError, blaming
from dwiatlas.fields.image import TISSUES
from dwiatlas.io.images import read_image
from dwiatlas.io.responses import RESPONSES
from dwiatlas.norms.model import FEWEST_SUBJECTS
from dwiatlas.report.reference import render_reference
from dwiatlas.stages.controls import Controls
from dwiatlas.stages.norms import write_norms

_LARGEST_SHARE = 1 / 3  # Of the template, for one person.
_COVERAGE_STEPS = 4  # A finer coverage would outline each person's lesion and field of view.
# These hold paths, or a study's own words.
_NOT_SHARED = "outputs.further_maps", "fixels.columns", "fixels.session_order", "covariates.keep"


def require_shareable(atlas: Atlas) -> None:
    """Refuse an atlas in which some image would be mostly or wholly one person's."""
    shares = _shares(atlas)
    with blaming(atlas.folder):
        if atlas.is_reference:
            raise InputError("it is a reference already")
        if len(shares) < FEWEST_SUBJECTS:
            raise InputError(
                f"{len(shares)} of its subjects have a part in its template. With under "
                f"{FEWEST_SUBJECTS}, a template says too much about each"
            )
        if max(shares.values()) > _LARGEST_SHARE * sum(shares.values()):
            raise InputError("one subject has over a third of the weight in its template")
        orders = [(s.qc.get("sh_order") or 0, s.subject) for s in atlas.scans if s.weight]
        if len({subject for order, subject in orders if order == max(orders)[0]}) == 1:
            lower = max(order for order, subject in orders if subject != max(orders)[1])
            raise InputError(
                "only one subject has its highest order of SH, which is therefore that person's "
                f"own; build it again with --set recon.order={lower}"
            )
        for kept in Model.read(atlas.folder).kept if atlas.is_harmonised else ():
            pairs = {(scan.covariates.get(kept.column), scan.subject) for scan in atlas.scans}
            if kept.level and 1 in Counter(v for v, _ in pairs if v is not None).values():
                raise InputError(
                    f"only one subject has some value of {kept.column}, so the stored effect of "
                    "that is their own image; harmonise again without it in --keep"
                )


def write_reference(
    root: Path, atlas: Atlas, controls: Controls, progress: Callable[[str, int, int], None]
) -> None:
    """Write all files of an atlas's reference in the folder `root`."""
    target = Target.read(atlas.folder)
    settings = atlas.settings.changed(dict.fromkeys(_NOT_SHARED, ()))
    out = Derivatives(root, settings, atlas.modality)
    shared = [*_template_files(atlas), *structure_files(atlas.folder)]
    if atlas.is_harmonised:
        shared += [atlas.folder / HARMONISATION / MODEL, *Model.read(atlas.folder).files]
    for path in shared:
        _copy(path, root / path.relative_to(atlas.folder))
    coverage, grid = read_image(atlas.names.template_map("coverage"))
    rounded = np.ceil(coverage.clip(0, 1) * _COVERAGE_STEPS) / _COVERAGE_STEPS
    out.write_map(out.template_map("coverage"), rounded, grid)
    _copy_responses(atlas, target.responses, root / RESPONSES)
    out.description()
    norms = write_norms(root, atlas, controls, progress) if controls.scans else None
    files = sorted(path.relative_to(root).as_posix() for path in root.rglob("*") if path.is_file())
    needed = [name for name in files if not name.startswith((".", "exports/"))]
    (reference := Reference(len(_shares(atlas)), target.usual, norms, needed)).write(root)
    (root / REPORT).write_text(_page(Atlas(root), reference, settings), "utf-8")


def _page(written: Atlas, reference: Reference, settings: Settings) -> str:
    """Draw the report from the reference's own files, so that it can show nothing else."""
    template, norms = written.template_files.harmonics(), reference.norms
    mask = read_image(written.mask)[0] > 0
    maps = {name: norms.read(name, mask) for name in norms.maps} if norms else {}
    return render_reference(template, mask, reference, maps, settings)


def _shares(atlas: Atlas) -> dict[str, float]:
    shares: dict[str, float] = defaultdict(float)
    for scan in (scan for scan in atlas.scans if scan.weight > 0):
        shares[scan.subject] += scan.weight
    return shares


def _template_files(atlas: Atlas) -> list[Path]:
    """List the template's files and their exports, less the coverage and the averages of a few."""
    names, having = atlas.names, defaultdict(set)
    further = further_map_names(atlas)
    for scan in (scan for scan in atlas.scans if scan.weight > 0):
        for name in (*(scan.qc.get("contrasts") or "").split(","), *(scan.maps if further else ())):
            having[name].add(scan.subject)
    # Contrasts that drive the registration are needed, and every scan has them.
    # A tissue that no scan was given with is fitted to them all.
    given = [name for name in CONTRASTS if name not in TISSUES or having[name]]
    averages = [] if atlas.settings.features.anatomy_weight else given
    paths = {name: names.template_map(name) for name in averages}
    paths |= {name: atlas.maps[name] for name in further}
    of_a_few = {p for n, p in paths.items() if len(having[n]) < FEWEST_SUBJECTS} - {atlas.template}
    omitted = {names.template_map("coverage"), *of_a_few, *map(sharp_path, of_a_few)}
    files = [p for p in atlas.template_files.folder_files if atlas.wrote(p) and p not in omitted]
    exports = (names.export_path(kind, p) for kind in atlas.settings.outputs.export for p in files)
    copies = filter(None, [*exports, names.templateflow_description()])
    return [*files, *(path for path in copies if path.is_file())]


def _copy_responses(atlas: Atlas, files: Iterable[Path], folder: Path) -> None:
    """Copy each protocol's responses under its number, unless they are one person's."""
    users = defaultdict(set)
    for scan in (scan for scan in atlas.scans if "wm" in scan.responses):
        users[scan.responses["wm"].read_bytes()].add(scan.subject)
    protocols = defaultdict(list)
    for path in files:
        protocols[path.name.rpartition("_model-")[0]].append(path)
    pooled = [paths for paths in protocols.values() if len(users[paths[0].read_bytes()]) > 1]
    for number, paths in enumerate(pooled, 1):
        for path in paths:
            _copy(path, folder / f"protocol-{number}_model-{path.name.rpartition('_model-')[2]}")


def _copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)
