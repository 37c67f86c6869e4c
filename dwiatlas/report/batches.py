"""What a study's batches do to its measures, and whether its groups were acquired alike."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.special import stdtr

from dwiatlas.atlas.design import observations
from dwiatlas.cohort.covariates import Covariates
from dwiatlas.errors import first_few
from dwiatlas.harmonisation.design import BatchDesign, Inestimable
from dwiatlas.metrics.flags import Row
from dwiatlas.report.verdicts import group_of

MEASURES = {"white_fa": "FA", "white_md": "MD", "white_fd": "fibre density", "brain_ml": "volume"}
"""The columns of `qc.tsv` on which a batch's effect is given, with their titles."""

_QUALITY = {"snr": "SNR", "motion_mm": "motion"}
_LEAST_RATIO, _CHANCE = 1.15, 0.01  # Of a difference in quality that is worth a warning.


@dataclass(frozen=True)
class Batch:
    """The scans of one site or scanner, and one protocol.

    Attributes
    ----------
    name : str
    scans : int
    groups : dict of int
        How many of its scans each of the study's groups has.
    effects : dict of str to (float, float)
        By measure, how far it lies from the middle of the batches: in percent, and in standard
        deviations between the people of one batch. Group, age and sex are allowed for.
    """

    name: str
    scans: int
    groups: dict[str, int]
    effects: dict[str, tuple[float, float]]

    def __str__(self) -> str:
        groups = ", ".join(f"{group}: {count}" for group, count in self.groups.items())
        effects = (f"{name} {a:+.1f}% ({d:+.1f} s.d.)" for name, (a, d) in self.effects.items())
        parts = f"{self.scans} scans" + (groups and f" ({groups})"), ", ".join(effects)
        return f"{self.name}: {'; '.join(filter(None, parts))}"


@dataclass(frozen=True)
class Batches:
    """A study's batches, the largest first, and the warnings about them."""

    batches: list[Batch] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, rows: Sequence[Row], covariates: Covariates) -> Self:
        """Describe the batches of these rows of `qc.tsv`."""
        groups = {row["scan"]: group_of(covariates.get(row["scan"], {})) for row in rows}
        sizes = Counter(row["batch"] for row in rows)
        cells = Counter((row["batch"], groups[row["scan"]]) for row in rows)
        effects: dict[str, dict[str, tuple[float, float]]] = {name: {} for name in sizes}
        for column, title in MEASURES.items() if len(sizes) > 1 else ():
            for name, effect in _effects(rows, column, covariates).items():
                effects[name][title] = effect
        levels = sorted(set(filter(None, groups.values())))
        batches = [
            Batch(name, sizes[name], {group: cells[name, group] for group in levels}, effects[name])
            for name in sorted(sizes, key=lambda name: (-sizes[name], name))
        ]
        return cls(batches, [*_isolated_groups(batches), *_unequal_quality(rows, groups)])


def _fitted(
    rows: Sequence[Row], column: str, covariates: Covariates, keep: Sequence[str] | None = None
) -> tuple[BatchDesign, np.ndarray, float] | None:
    """Fit a measure's logarithm. Return the design, its coefficients and the people's s.d."""
    rows = [row for row in rows if (row.get(column) or 0) > 0]
    batches = {row["scan"]: row["batch"] for row in rows}
    try:
        design = BatchDesign.of(observations(list(batches), covariates, batches), keep)
    except Inestimable:
        return None
    logarithms = np.log([row[column] for row in rows])
    return design, design.estimator @ logarithms, max(design.deviation(logarithms), 1e-6)


def _effects(
    rows: Sequence[Row], column: str, covariates: Covariates
) -> dict[str, tuple[float, float]]:
    # If the batch cannot be told from the group, their joint effect is still worth showing.
    if not (fit := _fitted(rows, column, covariates) or _fitted(rows, column, covariates, [])):
        return {}
    design, coefficients, deviation = fit
    levels = coefficients[: len(design.batches)]
    return {
        name: (100 * float(np.expm1(effect)), float(effect / deviation))
        for name, effect in zip(design.batches, levels - levels.mean(), strict=True)
    }


def _isolated_groups(batches: Sequence[Batch]) -> list[str]:
    """Warn of the groups that share no batch with another."""
    shared = [batch.groups for batch in batches if sum(map(bool, batch.groups.values())) > 1]
    alone = [name for name in batches[0].groups if not any(counts[name] for counts in shared)]
    if len(batches[0].groups) < 2 or not alone:
        return []
    return [
        f"No batch holds {first_few(alone, separator=' or ')} together with another group, so a "
        "difference between them cannot be told from that of the sites, scanners or protocols."
    ]


def _unequal_quality(rows: Sequence[Row], groups: Mapping[str, str | None]) -> list[str]:
    """Warn where a group differs from the first in SNR or motion, within the batches."""
    known = {scan: {"group": group} for scan, group in groups.items() if group}
    rows, warnings = [row for row in rows if row["scan"] in known], []
    for column, title in _QUALITY.items() if len(set(filter(None, groups.values()))) > 1 else ():
        if not (fit := _fitted(rows, column, known, ["group"])):
            continue
        design, coefficients, deviation = fit
        for index, term in enumerate(design.kept, len(design.batches)):
            effect, error = coefficients[index], deviation * design.error(index)
            p = 2 * stdtr(design.freedom, -abs(effect) / error)
            if p < _CHANCE and abs(effect) > np.log(_LEAST_RATIO):
                first = min(own["group"] for own in known.values())
                warnings.append(
                    f"The group {term.level} has {np.exp(effect):.2g} times the {title} of {first} "
                    f"(p = {p:.1g}), and no batch explains it. That alone can change FA and "
                    "fibre density."
                )
    return warnings
