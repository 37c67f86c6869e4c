"""What is known of a study before its graph runs: its scans, settings and costs."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

from dwiatlas.atlas.frame import Frame
from dwiatlas.atlas.harmonisation import Model, Placing, placings
from dwiatlas.atlas.kept import KeptScans
from dwiatlas.atlas.names import HARMONISATION
from dwiatlas.atlas.reference import Norms
from dwiatlas.atlas.template import StoredTemplate
from dwiatlas.cohort.covariates import Covariates, overlaid
from dwiatlas.cohort.identifying import shareable
from dwiatlas.cohort.listing import require_cohort
from dwiatlas.cohort.scan import MODALITIES, Scan, visit_weights
from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.configs.settings import Settings
from dwiatlas.engines.fusing import stable_hash
from dwiatlas.errors import InputError
from dwiatlas.methods import method_for
from dwiatlas.metrics.usual import Usual
from dwiatlas.nodes.costs import Costs
from dwiatlas.norms.design import Person
from dwiatlas.prepare.checks import (
    planned_origin,
    require_one_protocol,
    require_one_scale,
    settings_for_cohort,
)
from dwiatlas.report.verdicts import LeftOut, Screening


@dataclass(frozen=True)
class Study:
    """All that the graph of an atlas is laid out from.

    Attributes
    ----------
    scans
        In the order given, with their weights in the template. Unless `files_known`, only their
        names mean anything.
    subjects
        The names of each subject's scans. If all scans are of one subject, each counts as one.
    settings
        With a method, and with the output's gradient table unless `table_unknown`.
    given_table
        The setting `fbf.table` as the user gave it, for `config.toml`.
    target
        The frame of a new template, or a finished one that the scans are added to.
    responses
        Frozen response files, if any.
    excluded
        For the report: why each of these scans was left out beforehand.
    warnings
        For the report: what reading the input gave.
    covariates_file
        A table with further covariates of the finished atlas's scans, for the designs.
    kept
        The scans of an earlier `add` that stay in the output folder.
    screening
        The rules by which faulty scans are left out.
    remarks
        Warnings from the planning, which are yet to be said.
    norms, people
        Those of a reference that the scans are compared with; and each scan's age and sex for that.
    """

    scans: list[Scan]
    files_known: bool
    subjects: dict[str, list[str]]
    settings: Settings
    given_table: Sequence[Sequence[float]]
    costs: Costs
    target: Frame | StoredTemplate
    responses: Sequence[Path]
    excluded: dict[str, str]
    warnings: Sequence[str] = ()
    covariates_file: Path | None = None
    kept: KeptScans = field(default_factory=KeptScans)
    screening: Screening = field(default_factory=Screening)
    remarks: Sequence[str] = ()
    norms: Norms | None = None
    people: dict[str, Person] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        scans: Sequence[Scan] | None,
        scan_names: Sequence[str] | None,
        settings: Settings,
        target: Frame | StoredTemplate,
        responses: Sequence[Path] = (),
        excluded: Mapping[str, str] | None = None,
        *,
        partial: bool = False,
        warnings: Sequence[str] = (),
        faulty: Sequence[LeftOut] | None = None,
        usual: Usual | None = None,
    ) -> Self:
        """Check and plan a study of `scans`, or of `scan_names` whose files come later.

        With `partial` they are only some of a cohort, so one is enough. `faulty` is
        `Screening.earlier`, and `usual` its reference.
        """
        if (scans is None) == (scan_names is None):
            raise InputError("give either scans or scan_names")
        files_known, given_table = scans is not None, settings.fbf.table
        scans = _named_scans(scan_names or ()) if scans is None else scans
        require_cohort(scans, averaged=isinstance(target, Frame) and not partial)
        _require_modality(scans[0], settings, target)
        if isinstance(target, Frame):
            scans = _with_subset(scans, settings.template.subset_size)
        else:
            scans = [replace(scan, weight=0) for scan in scans]
            settings = settings.with_table(target.rows())
        by_name = sorted(scans, key=str)
        settings = (
            settings_for_cohort(settings, by_name)
            if files_known
            else _settings_without_scans(settings)
        )
        require_one_protocol(by_name, responses)
        if isinstance(target, Frame):
            target.require_suited(settings)
        reference = target.grid if isinstance(target, Frame) else target.image
        if reference and files_known:
            require_one_scale([reference, by_name[0].image])
        costs = Costs.of(by_name, settings, reference) if files_known else Costs.typical(settings)

        subjects: dict[str, list[str]] = defaultdict(list)
        if isinstance(target, Frame) and len({scan.subject for scan in scans}) == 1:
            weights = visit_weights(scans)
            scans = [replace(scan, weight=weights[str(scan)]) for scan in scans]
            subjects.update({name: [name] for name in sorted(weights)})
        else:
            for scan in by_name:
                subjects[scan.id.subject_name].append(str(scan))
        return cls(
            list(scans), files_known, dict(subjects), settings, given_table, costs, target,
            responses, dict(excluded or {}), list(warnings),
            screening=Screening(settings.inputs.keep_flagged, usual, faulty),
        )  # fmt: skip

    @property
    def atlas_folder(self) -> Path | None:
        """The atlas or the reference that the scans are added to, if they are added to one."""
        return None if isinstance(self.target, Frame) else self.target.atlas_folder

    @property
    def is_dwi(self) -> bool:
        """Whether the scans are DWI series, and not precomputed SH images or scalar images."""
        return not self.files_known or self.scans[0].is_dwi

    @property
    def counts_scans_as_subjects(self) -> bool:
        """Whether all scans are of one subject, whose own template the atlas then is."""
        return self.scans[0].id.subject_name not in self.subjects

    @property
    def covariates(self) -> tuple[Covariates, list[str]]:
        """Each scan's age, group and the like by its name, and the columns that are withheld."""
        given = {str(scan): scan.covariates for scan in sorted(self.scans, key=str)}
        every = overlaid(self.kept.covariates(self.covariates_file), given)
        return shareable(dict(sorted(every.items())), self.settings)

    @cached_property
    def harmonisation(self) -> tuple[Model, dict[str, Placing]] | None:
        """The model of a harmonised atlas that the scans are added to, and their places in it.

        Raises
        ------
        InputError
            If a scan is of none of its batches.
        """
        folder, outputs = self.atlas_folder, self.settings.outputs
        if not folder or not (folder / HARMONISATION).is_dir():
            return None
        if not self.files_known or not outputs.warped or outputs.native:
            raise InputError(
                f"{folder}: scans can be added to a harmonised atlas only as `scans`, with "
                "outputs.warped and without outputs.native"
            )
        model, covariates = Model.read(folder), self.covariates[0]
        rows = {str(scan): planned_origin(scan) for scan in self.scans}
        batches = {name: model.batch_of(row, covariates[name]) for name, row in rows.items()}
        subjects = {str(scan): scan.subject for scan in self.scans}
        return model, placings(model, batches, subjects, covariates)

    @property
    def site_columns(self) -> list[str]:
        """The covariates that a harmonised atlas took its sites from. Otherwise there are none."""
        return self.harmonisation[0].by if self.harmonisation else []

    @property
    def table_unknown(self) -> bool:
        """Whether the output's gradient table can only be chosen once the files arrive."""
        return method_for(self.settings).writes_series and not self.settings.fbf.table

    def subjects_with(self, *, weight: bool) -> list[str]:
        """Name the subjects with a scan of a weight above 0; or with `weight=False`, one of 0."""
        chosen = {str(scan) for scan in self.scans if (scan.weight > 0) == weight}
        return sorted(name for name, scans in self.subjects.items() if chosen.intersection(scans))


def _require_modality(scan: Scan, settings: Settings, target: Frame | StoredTemplate) -> None:
    """Refuse a contrast that the atlas's names and figures are not for. A pair takes any."""
    if isinstance(target, StoredTemplate) and scan.modality != target.modality:
        ours, theirs = (each.modality or "diffusion data" for each in (scan, target))
        raise InputError(
            f"{scan.image}: it is {ours}, and the atlas is of {theirs}; across contrasts, use "
            "`dwiatlas register --type scalar`"
        )
    is_structural = scan.is_scalar or method_for(settings).is_scalar
    if is_structural and scan.modality not in MODALITIES.values():
        raise InputError(
            f"{scan.image}: a structural template is built from T1w or T2w images, as in a table "
            "with the column 't1' or 't2' and no diffusion data"
        )


def _named_scans(names: Sequence[str]) -> list[Scan]:
    if isinstance(names, str):
        raise InputError(f"scan_names is a list of names, not {names!r}")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{repeated[0]} comes twice in scan_names")
    return [Scan(**vars(ScanId.parse(name)), image=Path(name)) for name in names]


def _settings_without_scans(settings: Settings) -> Settings:
    """Choose the method, which decides the graph's shape: "auto" means the usual one."""
    method = method_for(settings)
    settings = settings.changed({"method": method.name})
    if method.writes_series and not settings.fbf.table:
        return settings
    return method_for(settings).settings_for([], [])


def _with_subset(scans: Sequence[Scan], size: int) -> list[Scan]:
    """Give weight to only `size` subjects, picked by a hash so that a larger cohort keeps most."""
    subjects = sorted({scan.subject for scan in scans if scan.weight}, key=stable_hash)
    chosen = set(subjects[:size] if size else subjects)
    return [scan if scan.subject in chosen else replace(scan, weight=0) for scan in scans]
