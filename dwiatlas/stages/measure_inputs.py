"""The inputs of `dwiatlas measure`, read and checked against each other before any work."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.names import (
    PROFILES,
    PROVENANCE,
    REGIONS,
    REPORT,
    segmentation_names,
    standard_warp_names,
)
from dwiatlas.atlas.standard import read_contrasts, read_standard
from dwiatlas.cohort.covariates import of_atlas
from dwiatlas.cohort.further_maps import with_maps
from dwiatlas.cohort.identifying import shareable, withheld_warnings
from dwiatlas.errors import InputError, blaming, first_few
from dwiatlas.fields.image import Image
from dwiatlas.io.images import read_header, stem_of, storage_of
from dwiatlas.io.lookup import read_names
from dwiatlas.prepare.checks import require_one_scale
from dwiatlas.prepare.labels import Labels, has_mni_view, named_space
from dwiatlas.prepare.sides import names_by_side
from dwiatlas.prepare.tracts import MOST_TRACTS, ProbabilityMaps, Streamlines, holds_streamlines
from dwiatlas.stages.measure import MeasuredFiles, map_columns
from dwiatlas.stages.measure_results import TableLayout
from dwiatlas.stages.measure_spaces import (
    check_in_standard,
    check_in_template,
    is_named_for,
    require_in_brain,
    require_no_other_space,
)
from dwiatlas.stages.tracts import TractFile


@dataclass(frozen=True, eq=False)
class MeasureInputs:
    """The checked inputs of `measure`.

    Attributes
    ----------
    atlas : Atlas
        The atlas to measure.
    given : dict of Path
        The user's files, by their argument: any of "standard", "labels" and "names".
    voxels : int
        The number of voxels in the standard or in the labels, whichever has more.
    warnings : list of str
        Doubts about the inputs, and what the table will lack.
    layout : TableLayout or None
        That of the table, if there are labels or tracts.
    scans : dict of MeasuredFiles
        Each scan's files, by its name. It is empty without a table.
    """

    atlas: Atlas
    given: dict[str, Path]
    voxels: int
    warnings: list[str]
    layout: TableLayout | None = None
    scans: dict[str, MeasuredFiles] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        folder: Path,
        given: dict[str, Path],
        maps: Sequence[str] = (),
        sides: str | None = None,
        labels_in_template: bool = False,
        tracts: Sequence[Path] = (),
    ) -> Self:
        """Read and check everything but the scans' voxels, or raise `InputError`.

        The last four arguments are as in `measure`.
        """
        atlas, standard, labels = Atlas(folder), given.get("standard"), given.get("labels")
        template, brain, warnings = read_contrasts(atlas), None, []
        if standard:
            require_one_scale([atlas.template_files.image, standard])
            brain = read_standard(standard, template)
            warnings += [f"{standard}: {doubt}." for doubt in [storage_of(standard).doubt] if doubt]
        voxels = brain.brain.size if brain else 0
        if not labels and not tracts:
            return cls(atlas, given, voxels, warnings)
        if not atlas.scans:
            raise InputError(f"{folder}: a reference has no scans; measure the output of `add`")
        named, outer = dict[int, str](), (brain, standard) if brain and standard else None
        if labels:
            regions = Labels.read(labels)
            warnings += regions.header_warnings(brain or template)
            if outer:
                warnings += check_in_standard(regions, *outer, template, atlas.names.space)
            else:
                warnings += check_in_template(regions, template, atlas, labels_in_template)
            named, about_names = _names_of(regions, given.get("names"))
            # Another standard may lie in any pose, so its sides are known only once it is
            # registered.
            if not brain or has_mni_view(brain.grid):
                with blaming(labels):
                    names_by_side(named, regions.offsets(brain or template), sides)
            warnings, voxels = warnings + about_names, max(voxels, regions.values.size)
        table = None if labels else given.get("names")
        files, names, doubts = _tracts_of(tracts, table, atlas, template, outer, labels_in_template)
        further = _further_maps(atlas, maps)
        scans = {
            str(scan): MeasuredFiles.of(scan, template.grid, further[str(scan)], _map_names(maps))
            for scan in atlas.scans
        }
        stored = of_atlas(atlas.folder, [scan.record for scan in atlas.scans])
        covariates, withheld = shareable(stored, atlas.settings)  # An older atlas may have names.
        batches = atlas.batches(covariates)
        quality = {s.name: (batches[s.name], ",".join(s.flags) or None) for s in atlas.scans}
        columns = map_columns(scans.values())
        layout = TableLayout(
            list(scans), _with_tracts(named, names), columns, covariates, quality, sides, files,
            has_fixels=any(own.fixels for own in scans.values()),
        )  # fmt: skip
        warnings += doubts + withheld_warnings(withheld) + _gaps(atlas, scans, layout.maps)
        return cls(atlas, given, voxels, warnings, layout, scans)

    @property
    def output_names(self) -> list[str]:
        """The names of the files that `measure` will write."""
        names, space = [REPORT, PROVENANCE], self.atlas.names.space
        names += standard_warp_names(space) if "standard" in self.given else []
        names += segmentation_names(space) if "labels" in self.given else []
        if self.layout:
            names += [REGIONS, PROFILES] if self.layout.profiled else [REGIONS]
        return names

    def with_copy(self, argument: str, copy: Path) -> Self:
        """Return the same inputs, with a copy in place of the file of one argument."""
        warnings = [text.replace(str(self.given[argument]), str(copy)) for text in self.warnings]
        return replace(self, given=self.given | {argument: copy}, warnings=warnings)


def _tracts_of(
    paths: Sequence[Path],
    table: Path | None,
    atlas: Atlas,
    template: Image,
    standard: tuple[Image, Path] | None,
    declared: bool,
) -> tuple[list[TractFile], list[str], list[str]]:
    """Check the files of tracts. Return them, every tract's name, and any warnings.

    A `table` names the volumes of the only 4-D image. `declared` is ``--labels-in-template``.
    """
    files, names, warnings = [], list[str](), []
    for path in paths:
        outer = None if is_named_for(path, atlas) else standard
        if holds_streamlines(path):
            tract, own = Streamlines.read(path), [path.stem]
            if not outer and not declared:
                require_no_other_space(tract, template, atlas.names.space)
            require_in_brain(tract, *((outer[0], "standard") if outer else (template, "template")))
        else:
            maps = ProbabilityMaps.read(path)
            if outer:
                warnings += check_in_standard(maps.likely, *outer, template, atlas.names.space)
            else:
                warnings += check_in_template(maps.likely, template, atlas, declared)
            own = _volume_names(path, len(maps.scales), table)
        files.append(TractFile(path, len(own), in_standard=bool(outer)))
        names += own
        if len(names) > MOST_TRACTS:
            raise InputError(f"{path}: with it, there are over {MOST_TRACTS:,} tracts")
    if table and sum(each.count > 1 for each in files) != 1:
        raise InputError(f"{table}: --names needs --labels, or one 4-D image among the tracts")
    return files, names, warnings


def _volume_names(path: Path, count: int, table: Path | None) -> list[str]:
    numbers = range(1, count + 1)
    if count == 1 or not table:
        return [stem_of(path) + f"-{number}" * (count > 1) for number in numbers]
    known = read_names(table, numbers)
    if unnamed := [number for number in numbers if number not in known]:
        raise InputError(
            f"{table}: it has no name for the volumes {first_few(unnamed)} of {path}, which are "
            "counted from 1"
        )
    return [known[number] for number in numbers]


def _with_tracts(labelled: dict[int, str], tracts: Sequence[str]) -> dict[int, str]:
    """Number the tracts on from the highest label, and refuse any whose name is taken."""
    counts = Counter([*set(labelled.values()), *tracts])
    if twice := [name for name in tracts if counts[name] > 1]:
        raise InputError(f"two regions or tracts would be named {twice[0]!r}; rename a file")
    return labelled | dict(enumerate(tracts, max(labelled, default=0) + 1))


def _map_names(patterns: Sequence[str]) -> list[str]:
    return [pattern.partition("=")[0] for pattern in patterns]


def _further_maps(atlas: Atlas, patterns: Sequence[str]) -> dict[str, dict[str, Path]]:
    """Find each scan's maps that match `patterns`, and refuse any that is not in its own space."""
    here, template = Path.cwd(), read_header(atlas.mask)[0]
    # A pattern without a folder is matched beside a scan's image, which the atlas does not hold.
    records = [replace(s.record, image=here / s.name, modality=atlas.modality) for s in atlas.scans]
    found = {str(scan): dict(scan.maps) for scan in with_maps(here, records, patterns)}
    for scan in atlas.scans:
        for path in found[str(scan)].values():
            grid, extra = read_header(path)
            if extra:
                raise InputError(f"{path}: a map has one volume")
            if not scan.mask:  # `MeasuredFiles` reports that.
                continue
            require_one_scale([scan.mask, path])
            is_warped = grid.matches(template) or named_space(path) == atlas.names.space
            if (is_warped or has_mni_view(grid)) and not grid.matches(read_header(scan.mask)[0]):
                raise InputError(
                    f"{path}: it is in a template's space; give the map in its scan's own space, "
                    "and `measure` will warp it"
                )
    return found


def _names_of(labels: Labels, path: Path | None) -> tuple[dict[int, str], list[str]]:
    """Return a name for each label in the image, and a warning if the table lacks some."""
    known = read_names(path, labels.present) if path else {}
    names = {label: known.get(label, f"label-{label}") for label in labels.present}
    if not path or not (unnamed := [label for label in names if label not in known]):
        return names, []
    if len(unnamed) == len(names):
        raise InputError(
            f"{path}: it names none of the labels in {labels.path}, {first_few(unnamed)}"
        )
    return names, [
        f"{path}: it has no name for {len(unnamed)} of the {len(names)} labels in "
        f"{labels.path.name}: {first_few(unnamed)}. Is it that image's table?"
    ]


def _gaps(atlas: Atlas, files: dict[str, MeasuredFiles], columns: list[str]) -> list[str]:
    """Return warnings that say what the table will lack, and how to get it."""
    warnings, scans = [], atlas.scans
    flag = "" if atlas.settings.outputs.maps else " --set outputs.maps=true"
    remedy = (
        f"To get them, run `dwiatlas add {atlas.folder} INPUT NEW{flag}` on the same scans, which "
        "keeps the template, and measure NEW; or build the atlas again."
    )
    if "fa" in atlas.maps and "fa" not in columns:
        cause = "has outputs.maps=false" if flag else "is of an older release, or they were deleted"
        warnings.append(
            "The table has no FA, MD, AD, RD or tissue fractions, since the atlas lacks each "
            f"scan's maps: it {cause}. {remedy}"
        )
    if unmasked := [scan for scan in scans if not scan.valid_mask]:
        warnings.append(
            f"The atlas has no masks of valid voxels for {first_few(unmasked)}, so coverage is "
            "that of the brain mask, and a lesion may count as covered."
            f"{'' if warnings else ' ' + remedy}"
        )
    if foreign := [path.name for scan in scans for path in scan.foreign_maps]:
        warnings.append(
            f"{first_few(foreign, 2)}: left out, since dwiatlas did not write these maps, and they "
            "may be from before a rebuild. Give the maps in their scans' own spaces as --map."
        )
    for column in columns:
        lacking = [scan for scan in scans if column not in files[str(scan)].columns]
        if lacking and column != "logjacobian_within":  # Only a subject with several scans has it.
            warnings.append(
                f"There is no map of {column} for {first_few(lacking)}; those rows have n/a."
            )
    return warnings
