"""The inputs of `dwiatlas measure`, read and checked against each other before any work."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.names import PROVENANCE, REPORT, region_file_names, standard_warp_names
from dwiatlas.atlas.provenance import recorded_inputs
from dwiatlas.atlas.standard import read_contrasts, read_standard
from dwiatlas.cohort.covariates import of_atlas
from dwiatlas.cohort.further_maps import with_maps
from dwiatlas.cohort.identifying import shareable, withheld_warnings
from dwiatlas.errors import InputError, blaming, first_few
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import inside
from dwiatlas.io.images import read_header, storage_of
from dwiatlas.io.lookup import read_names
from dwiatlas.prepare.checks import require_one_scale
from dwiatlas.prepare.labels import MOST_OUTSIDE, Labels, has_mni_view, named_space
from dwiatlas.prepare.sides import names_by_side
from dwiatlas.stages.measure import MeasuredFiles, TableLayout, map_columns

_LEAST_IN_VIEW = 0.8  # Labels that were made for a brain have this much of it in their view.
_BETTER_FIT = 0.01
_USE_STANDARD = "if they belong to a standard brain, give that as --standard"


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
        That of the table, if there are labels.
    scans : dict of MeasuredFiles
        Each scan's files, by its name. It is empty without labels.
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
    ) -> Self:
        """Read and check everything but the scans' voxels, or raise `InputError`.

        The last three arguments are as in `measure`.
        """
        atlas, standard, labels = Atlas(folder), given.get("standard"), given.get("labels")
        template, brain, warnings = read_contrasts(atlas), None, []
        if standard:
            require_one_scale([atlas.names.template_image(), standard])
            brain = read_standard(standard, template)
            warnings += [f"{standard}: {doubt}." for doubt in [storage_of(standard).doubt] if doubt]
        voxels = brain.brain.size if brain else 0
        if not labels:
            return cls(atlas, given, voxels, warnings)
        regions = Labels.read(labels)
        warnings += regions.header_warnings(brain or template)
        if brain and standard:
            warnings += _in_standard(regions, brain, standard, template, atlas.names.space)
        else:
            warnings += _in_template(regions, template, atlas, labels_in_template)
        named, about_names = _names_of(regions, given.get("names"))
        # Another standard may lie in any pose, so its sides are known only once it is registered.
        if not brain or has_mni_view(brain.grid):
            with blaming(labels):
                names_by_side(named, regions.offsets(brain or template), sides)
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
        layout = TableLayout(list(scans), named, columns, covariates, quality, sides)
        warnings += about_names + withheld_warnings(withheld) + _gaps(atlas, scans, layout.maps)
        return cls(atlas, given, max(voxels, regions.values.size), warnings, layout, scans)

    @property
    def output_names(self) -> list[str]:
        """The names of the files that `measure` will write."""
        names, space = [REPORT, PROVENANCE], self.atlas.names.space
        names += standard_warp_names(space) if "standard" in self.given else []
        return names + (region_file_names(space) if self.layout else [])

    def with_copy(self, argument: str, copy: Path) -> Self:
        """Return the same inputs, with a copy in place of the file of one argument."""
        warnings = [text.replace(str(self.given[argument]), str(copy)) for text in self.warnings]
        return replace(self, given=self.given | {argument: copy}, warnings=warnings)


def _in_standard(
    labels: Labels, standard: Image, path: Path, template: Image, space: str
) -> list[str]:
    """Refuse labels that are not in the standard's space, and return a warning if in doubt.

    `space` is the template's label.
    """
    if (
        named_space(labels.path) == space != named_space(path)
        and labels.lies_on(template.grid)
        and not labels.lies_on(standard.grid)
    ):
        raise InputError(
            f"{labels.path}: by their name and their grid the labels are in the template's space; "
            "leave out --standard"
        )
    outside = labels.outside(standard)
    # A template that was built with --grid may have the very grid of a standard's labels.
    doubtful = labels.lies_on(template.grid) and not labels.lies_on(standard.grid)
    advice = "they are on the template's grid; if they are in its space, leave out --standard"
    if outside > MOST_OUTSIDE or (doubtful and outside > labels.outside(template) + _BETTER_FIT):
        raise InputError(
            f"{labels.path}: the labels are not in the standard's space, since {outside:.0%} of "
            f"them lie outside the brain of {path}" + (f"; {advice}" if doubtful else "")
        )
    if doubtful:
        return [f"{labels.path}: the labels are taken to be in the standard's space, but {advice}."]
    if (in_view := _in_view(labels, standard)) < _LEAST_IN_VIEW:
        return [
            f"{labels.path}: its field of view holds only {in_view:.0%} of the brain of {path}. "
            "Check that the labels were made for that brain."
        ]
    return []


def _in_template(labels: Labels, template: Image, atlas: Atlas, declared: bool) -> list[str]:
    """Refuse labels that are not in the template's space, and return a warning if in doubt."""
    if (outside := labels.outside(template)) > MOST_OUTSIDE:
        raise InputError(
            f"{labels.path}: the labels are not in the template's space, since {outside:.0%} of "
            f"them lie outside its brain; {_USE_STANDARD}"
        )
    named, on_grid = named_space(labels.path), labels.lies_on(template.grid)
    if declared or (on_grid and _is_made_for(labels.path, atlas)):
        return []
    posed_by = sorted({"pose", "grid", "start"} & recorded_inputs(atlas.folder).keys())
    if has_mni_view(labels.grid):
        cause = "have the field of view of MNI152, and the template was not warped to that brain"
    elif named not in (None, atlas.names.space):
        cause = f"are named for the space '{named}', and the template's is '{atlas.names.space}'"
    elif posed_by and ("grid" in posed_by or not on_grid):
        cause = f"may be a standard's, and --{posed_by[0]} did not warp the template to that brain"
    elif posed_by or not on_grid:
        doubt = f"--{posed_by[0]} did not warp it" if posed_by else "they are not on its grid"
        return [
            f"{labels.path}: the labels are taken to be in the template's space, but {doubt}; "
            f"{_USE_STANDARD}."
        ]
    else:
        return []
    raise InputError(
        f"{labels.path}: the labels {cause}; {_USE_STANDARD}, and if they were made for this "
        "template, say so with --labels-in-template"
    )


def _is_made_for(path: Path, atlas: Atlas) -> bool:
    """Tell whether a file is the template's own, or is named for its space.

    A template that was named for a standard shares that name with the standard's own labels.
    """
    is_named = named_space(path) == atlas.names.space and not atlas.names.space.startswith("MNI")
    return is_named or path.resolve() == atlas.mask.resolve()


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


def _in_view(labels: Labels, brain: Image) -> float:
    return float(inside(labels.grid, brain.grid.positions_of(brain.mask)).mean())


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
