"""Checking that an atlas can be harmonised, and planning its model, before any work."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from dwiatlas.atlas.design import COMPLETE_MASK, observations
from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.harmonisation import MODEL, Model, Placing, placings
from dwiatlas.atlas.manifest import Manifest
from dwiatlas.atlas.names import (
    BIDSIGNORE,
    BUILD_REPORT,
    CONFIG,
    DESCRIPTION,
    DESIGNS,
    FIXELS,
    HARMONISATION,
    PROVENANCE,
    QC,
    REPORT,
)
from dwiatlas.atlas.warped import averaging_gains, require_files
from dwiatlas.cohort.covariates import Covariates, of_atlas
from dwiatlas.cohort.identifying import shareable
from dwiatlas.configs.covariate_names import plain_name
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError, blaming, first_few
from dwiatlas.fixels.model import Observation
from dwiatlas.harmonisation.design import BatchDesign, Inestimable
from dwiatlas.io.tables import MISSING
from dwiatlas.metrics.batches import Origin, batches_of, site_columns
from dwiatlas.stages.harmonised_scan import ScanFiles

_FEWEST_PEOPLE = 3
_SESSION = "session"


@dataclass(frozen=True)
class Plan:
    """The scans of a study, and the columns whose effects are kept.

    Attributes
    ----------
    scans : list of Observation
        Each with its batch.
    keep : list of str or None
        None stands for the group, the age and the sex.
    """

    scans: list[Observation]
    keep: list[str] | None

    def design(self) -> BatchDesign:
        """Make the design, or raise `InputError`."""
        try:
            return BatchDesign.of(self.scans, self.keep)
        except Inestimable as cause:
            raise InputError(f"it cannot be harmonised, as {cause}") from None


@dataclass(frozen=True)
class HarmoniseInputs:
    """All that the graph of `harmonise` is laid out from.

    Attributes
    ----------
    atlas : Atlas
    settings : Settings
        Those of the new atlas, which lacks the outputs that cannot be harmonised.
    covariates : dict
    plan : Plan
    model : Model
        Without its arrays.
    placings, files : dict
        Each scan's, by its name.
    shared : dict of Path
        The files of the template and of its fixels, by their place.
    warnings : list of str
    """

    atlas: Atlas
    settings: Settings
    covariates: Covariates
    plan: Plan
    model: Model
    placings: dict[str, Placing]
    files: dict[str, ScanFiles]
    shared: dict[str, Path]
    warnings: list[str]

    @classmethod
    def read(cls, atlas: Atlas, by: str | None, keep: Sequence[str]) -> Self:
        """Plan the model, or raise `InputError`. `by` and `keep` are as in `harmonise`."""
        with blaming(atlas.folder):
            _require_suited(atlas)
        for scan in atlas.scans:
            require_files(scan)
        stored = of_atlas(atlas.folder, [scan.record for scan in atlas.scans])
        covariates = shareable(stored, atlas.settings)[0]
        columns = list(next(iter(covariates.values())))
        with blaming(atlas.folder):
            sites = [_column(by, columns)] if by else site_columns(columns)
            kept = [_column(name, [*columns, _SESSION]) for name in keep]
            if by and (lacking := [s for s, own in covariates.items() if own[sites[0]] == MISSING]):
                raise InputError(f"there is no {sites[0]} for {first_few(lacking)}")
            origins = {s.name: Origin.of(s.qc, covariates[s.name], sites) for s in atlas.scans}
            batches = batches_of(origins)
            scans = [
                replace(each, covariates={_SESSION: each.session or None, **each.covariates})
                for each in observations(list(batches), covariates, batches)
            ]
            _require_batches(scans)
            design = (plan := Plan(scans, kept or None)).design()
        seen = {n: sorted({origins[s] for s in batches if batches[s] == n}) for n in design.batches}
        model = Model(seen, sites, design.kept)
        placed = placings(
            model,
            {scan: design.batches.index(batch) for scan, batch in batches.items()},
            {scan.scan: scan.subject for scan in scans},
            {s.scan: {k: text or MISSING for k, text in s.covariates.items()} for s in scans},
        )
        return cls(
            atlas, _settings(atlas.settings), covariates, plan, model, placed, *_files(atlas),
            _warnings(plan, design),
        )  # fmt: skip

    @property
    def output_names(self) -> list[str]:
        """The main files that `harmonise` will write, for an early check. `publish` checks all."""
        top = (
            BIDSIGNORE,
            BUILD_REPORT,
            CONFIG,
            DESCRIPTION,
            PROVENANCE,
            QC,
            REPORT,
            "participants.tsv",
        )
        own = [place for files in self.files.values() for place in files.by_place]
        return [*top, f"{HARMONISATION}/{MODEL}", f"{DESIGNS}/{COMPLETE_MASK}", *self.shared, *own]


def _require_suited(atlas: Atlas) -> None:
    if atlas.is_harmonised:
        raise InputError("it is harmonised already; give the atlas that `build` wrote")
    if not any(scan.weight for scan in atlas.scans) or not all(s.mask for s in atlas.scans):
        raise InputError("it is the output of `add` or `stratify`; give the atlas of `build`")
    if atlas.names.method.writes_series:
        raise InputError(
            f"the method {atlas.settings.method} stores DWI series, which cannot be harmonised; "
            "build with --method sh"
        )
    if not all(scan.valid_mask for scan in atlas.scans):
        raise InputError("it has no masks of where its scans have data; build it again")
    if any(gain != 1 for gain in averaging_gains(atlas).values()):
        raise InputError("its SH images differ in amplitude; normalise them, and build it again")


def _column(name: str, columns: Sequence[str]) -> str:
    if found := [column for column in columns if plain_name(column) == plain_name(name)]:
        return found[0]
    raise InputError(f"it has no column {name!r}, only {first_few(columns, 20) or 'its scans'}")


def _require_batches(scans: Sequence[Observation]) -> None:
    people = defaultdict(set)
    for scan in scans:
        people[scan.batch].add(scan.subject)
    if len(people) < 2:
        raise InputError(
            f"all its scans are of one batch, {scans[0].batch}. If a column tells its sites "
            "apart, name that with --by"
        )
    for batch, subjects in sorted(people.items()):
        if len(subjects) < _FEWEST_PEOPLE:
            names = first_few(scan.scan for scan in scans if scan.batch == batch)
            raise InputError(
                f"the batch {batch} is too small, as under {_FEWEST_PEOPLE} people cannot be told "
                f"from their scanner. Build the atlas again with --exclude for {names}"
            )


def _warnings(plan: Plan, design: BatchDesign) -> list[str]:
    warnings = []
    if unfitted := [
        s.scan for s, share in zip(plan.scans, design.shares, strict=True) if not share
    ]:
        warnings.append(
            f"{first_few(unfitted)}: harmonised, but without a part in the fit, for lack of a "
            "kept value."
        )
    pairs = {(scan.session, scan.batch) for scan in plan.scans}
    sessions = {session for session, _ in pairs}
    if len(pairs) == len(sessions) and len({s.subject for s in plan.scans}) < len(plan.scans):
        warnings.append(
            "Each session is of one batch, so any true change between sessions is removed too."
        )
    return warnings


def _settings(settings: Settings) -> Settings:
    exports = [kind for kind in settings.outputs.export if kind not in ("fsl", "dtitk")]
    changes = {"outputs.native": False, "outputs.export": exports, "template.sharpen": 0}
    return settings.changed(changes)


def _files(atlas: Atlas) -> tuple[dict[str, ScanFiles], dict[str, Path]]:
    """Give each file that dwiatlas wrote to its scan, or else to the template."""
    own: dict[str, dict[str, Path]] = {scan.name: {} for scan in atlas.scans}
    owners = {scan.id.subject_name: scan.name for scan in atlas.scans} | {
        name: name for name in own
    }
    shared, listed = dict[str, Path](), Manifest.read(atlas.folder).files
    if not listed:
        raise InputError(f"{atlas.folder}: its .dwiatlas.json is missing, which lists its files")
    remade = (
        f"{DESIGNS}/",
        f"{FIXELS}/between/",
        f"{FIXELS}/within/",
        "exports/fsl",
        "exports/dtitk",
    )
    for place in sorted(listed):
        path, parts = atlas.folder / place, Path(place).name.partition(".")[0].split("_")
        if "/" not in place or place.startswith(remade) or parts[-1] == "sessions":
            continue
        if not path.is_file():
            raise InputError(f"{path}: this file of the atlas is missing")
        starts = ("_".join(parts[:count]) for count in range(len(parts), 0, -1))
        owner = next((owners[start] for start in starts if start in owners), None)
        (own[owner] if owner else shared)[place] = path
    return {name: ScanFiles(name, files) for name, files in own.items()}, shared
