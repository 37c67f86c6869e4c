"""The inputs of `dwiatlas stratify`, read and checked before any work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from dwiatlas.atlas.folder import Atlas, AtlasScan
from dwiatlas.atlas.names import CONFIG, PROVENANCE, QC, REPORT
from dwiatlas.atlas.warped import require_files
from dwiatlas.cohort.covariate_column import read_column
from dwiatlas.configs.covariate_names import holds_categories
from dwiatlas.errors import InputError, blaming, first_few
from dwiatlas.stages.strata import TABLE
from dwiatlas.template.strata import Covariate, Stratum


@dataclass(frozen=True, eq=False)
class StratifyInputs:
    """The checked inputs of `stratify`.

    Attributes
    ----------
    atlas : Atlas
        The atlas to stratify.
    source : Path
        The table or the folder that the covariate was read from.
    scans : list of AtlasScan
        Those that have a weight above 0 and a value.
    covariate : Covariate
        Their values.
    strata : list of Stratum
        The strata to make. If the width is still to be chosen, only their names are final.
    targets : list of float
        Each stratum's number if the width is still to be chosen, and otherwise empty.
    warnings : list of str
        Those about the whole cohort.
    """

    atlas: Atlas
    source: Path
    scans: list[AtlasScan]
    covariate: Covariate
    strata: list[Stratum]
    targets: list[float]
    warnings: list[str]

    @classmethod
    def read(
        cls,
        atlas: Atlas,
        source: Path,
        by: str,
        at: Sequence[str],
        width: float | None,
        categorical: bool | None,
    ) -> Self:
        """Read the covariate and check the scans' files, or raise `InputError`.

        The last four arguments are those of `stratify`.
        """
        if not (averaged := [scan for scan in atlas.scans if scan.weight > 0]):
            raise InputError(
                f"{atlas.folder / QC}: no scan has a weight above 0; give the atlas that `build` "
                "wrote, and not the output of `add`"
            )
        by, texts = read_column(source, [scan.record for scan in averaged], by)
        scans = [scan for scan, text in zip(averaged, texts, strict=True) if text]
        weights = np.array([scan.weight for scan in averaged])
        covariate = Covariate.of(by, texts, [scan.subject for scan in averaged], weights)
        with blaming(source):
            is_categorical = _is_categorical(covariate, scans, categorical, width)
            targets = [] if is_categorical else covariate.targets(at)
            # The strata's names and errors do not depend on the width, which may be chosen later.
            strata = [covariate.stratum_at(x, width or math.inf, may_widen=False) for x in targets]
            strata = strata or covariate.categories(at)
        for scan in scans:
            require_files(scan)
        warnings = _cohort_warnings(atlas, scans, covariate, categorical, width)
        return cls(atlas, source, scans, covariate, strata, [] if width else targets, warnings)

    @property
    def output_names(self) -> list[str]:
        """The main files that `stratify` will write, for an early check. `publish` checks all."""
        image = self.atlas.names.template_image().relative_to(self.atlas.folder).as_posix()
        own = [f"{each.name}/{name}" for each in self.strata for name in (CONFIG, REPORT, image)]
        return [REPORT, TABLE, PROVENANCE, *own]


def _is_categorical(
    covariate: Covariate, scans: Sequence[AtlasScan], given: bool | None, width: float | None
) -> bool:
    """Decide whether the column holds categories.

    A few words among numbers are refused, since they are more likely slips than groups.
    """
    words = np.flatnonzero(np.isnan(covariate.numbers))
    are_categories = holds_categories(covariate.name) or len(words) > len(scans) / 2
    if given or (given is None and are_categories):
        if width is not None:
            raise InputError(f"the column {covariate.name!r} holds categories, which take no width")
        return True
    if len(words):
        raise InputError(
            f"the {covariate.name} of {scans[words[0]]} is "
            f"{str(covariate.texts[words[0]])!r}, which is not a number; correct it, write n/a if "
            "it is missing, or give --categorical"
        )
    return _takes_for_codes(covariate, given, width)


def _takes_for_codes(covariate: Covariate, given: bool | None, width: float | None) -> bool:
    is_open = given is None and width is None and not holds_categories(covariate.name)
    return is_open and covariate.looks_like_codes


def _cohort_warnings(
    whole: Atlas,
    scans: Sequence[AtlasScan],
    covariate: Covariate,
    categorical: bool | None,
    width: float | None,
) -> list[str]:
    warnings, used = [], {scan.name for scan in scans}
    if lacking := [scan.name for scan in whole.scans if scan.weight > 0 and scan.name not in used]:
        warnings.append(f"Left out, for lack of a value of {covariate.name}: {first_few(lacking)}.")
    if _takes_for_codes(covariate, categorical, width):
        warnings.append(
            f"The numbers of {covariate.name} are taken for codes of groups. If they are a "
            "quantity, give --continuous."
        )
    if whole.settings.template.symmetric:
        warnings.append("The atlas is symmetric, but each stratum has its scans' own asymmetry.")
    return warnings
