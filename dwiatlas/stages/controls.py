"""Choosing the scans of an atlas that its norms are made from."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from dwiatlas.atlas.folder import Atlas, AtlasScan
from dwiatlas.cohort.covariate_values import tidied
from dwiatlas.cohort.covariates import Covariates, of_atlas
from dwiatlas.cohort.identifying import shareable
from dwiatlas.cohort.people import person_of
from dwiatlas.configs.covariate_names import plain_name, role_of
from dwiatlas.errors import InputError, blaming, first_few
from dwiatlas.io.tables import MISSING
from dwiatlas.metrics.batches import Origin, site_columns
from dwiatlas.norms.design import Person
from dwiatlas.norms.findings import FEWEST_FOR_P
from dwiatlas.norms.model import FEWEST_SUBJECTS


@dataclass(frozen=True)
class Controls:
    """One scan of each chosen subject, all of one batch unless the atlas is harmonised.

    Attributes
    ----------
    scans : list of AtlasScan
        There are none if the atlas can give no norms.
    people : list of Person
        Theirs.
    where, origins, site_columns
        As in `Norms`.
    warnings : list of str
    """

    scans: list[AtlasScan]
    people: list[Person]
    where: str
    origins: list[Origin]
    site_columns: list[str]
    warnings: list[str]

    @classmethod
    def read(cls, atlas: Atlas, where: Mapping[str, Sequence[str]]) -> Self:
        """Choose the scans that have one of the given values in each column of `where`.

        Raises
        ------
        InputError
            If `where` names what the atlas lacks, or picks too few subjects.
        """
        stored = of_atlas(atlas.folder, [scan.record for scan in atlas.scans])
        covariates = shareable(stored, atlas.settings.changed({"covariates.keep": []}))[0]
        batches = atlas.batches(covariates)
        columns = {
            scan.name: {"session": scan.session or MISSING, "batch": batches[scan.name]}
            | covariates[scan.name]
            for scan in atlas.scans
        }
        with blaming(atlas.folder):
            picked = _picked(columns, where)
        measured = [s for s in atlas.scans if s.name in picked and s.valid_mask and s.maps]
        by_batch: dict[str, dict[str, AtlasScan]] = defaultdict(dict)
        for scan in sorted(measured, key=str):
            batch = "" if atlas.is_harmonised else batches[scan.name]
            by_batch[batch].setdefault(scan.subject, scan)
        batch = max(sorted(by_batch), key=lambda name: len(by_batch[name]), default="")
        text = " and ".join(f"{name}={' or '.join(values)}" for name, values in where.items())
        if len(scans := list(by_batch[batch].values())) < FEWEST_SUBJECTS:
            cause = (
                f"only {len(scans)} subjects of one batch have maps in the template, and norms "
                f"need {FEWEST_SUBJECTS}"
            )
            if where:
                raise InputError(f"{atlas.folder}: with {text}, {cause}")
            return cls([], [], text, [], [], [f"There are no norms for `compare`, as {cause}."])
        own = [covariates[scan.name] for scan in scans]
        sites = site_columns(own[0])
        origins = {Origin.of(s.qc, cells, sites) for s, cells in zip(scans, own, strict=True)}
        warnings = _warnings(own, where)
        if len(by_batch) > 1:
            warnings.append(
                f"The norms are only of the largest batch, {batch}. For another, give --where; for "
                "all, harmonise the atlas first."
            )
        origins = set() if atlas.is_harmonised else origins
        return cls(scans, list(map(person_of, own)), text, sorted(origins), sites, warnings)


def _picked(columns: Covariates, where: Mapping[str, Sequence[str]]) -> set[str]:
    picked, names = set(columns), list(next(iter(columns.values())))
    for wanted, values in where.items():
        if not (found := [name for name in names if plain_name(name) == plain_name(wanted)]):
            raise InputError(f"it has no column {wanted!r}, only {first_few(names, 20)}")
        cells = [own[found[-1]] for own in columns.values()]
        values = [value.removeprefix("ses-") if found == ["session"] else value for value in values]
        spelt = tidied(found[-1], [*cells, *values])
        theirs, ours = spelt[: len(cells)], spelt[len(cells) :]
        if absent := [
            value for value, text in zip(values, ours, strict=True) if text not in theirs
        ]:
            levels = first_few(sorted(set(cells)), 20)
            raise InputError(f"no scan has {found[-1]}={absent[0]}; they have {levels}")
        picked &= {scan for scan, text in zip(columns, theirs, strict=True) if text in ours}
    return picked


def _warnings(controls: Sequence[Mapping[str, str]], where: Mapping[str, object]) -> list[str]:
    warnings, asked = [], set(map(plain_name, where))
    for column in (name for name in controls[0] if role_of(name) == "group"):
        groups = Counter(own[column] for own in controls)
        if len(groups) > 1 and plain_name(column) not in asked:
            warnings.append(
                f"The norms mix the groups {first_few(sorted(groups))}. If only one is healthy, "
                f"give it as in --where {column}={min(groups)}."
            )
    if len(controls) < FEWEST_FOR_P:
        warnings.append(
            f"With {len(controls)} controls, `compare` gives z maps but no findings; those need "
            f"{FEWEST_FOR_P}."
        )
    return warnings
