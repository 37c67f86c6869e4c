"""What the report says of fixel statistics: the designs, their gaps, and unlike scans."""

from collections.abc import Mapping
from typing import Any

from dwiatlas.atlas.names import FIXELS
from dwiatlas.errors import first_few
from dwiatlas.fixels.design import Designs
from dwiatlas.fixels.model import Design
from dwiatlas.fixels.terms import mostly_unique

_MOST_BY_ANATOMY = 2.0


def scale_warnings(gains: Mapping[str, float]) -> list[str]:
    """Return a warning if the scans' fibre densities are on different scales.

    `gains` holds, for each scan whose FODs another tool fitted, their amplitude relative to the
    template's.
    """
    warnings = []
    if any(gain != 1 for gain in gains.values()):
        low, high = min(gains.values()), max(gains.values())
        warnings.append(
            f"The scans' FODs have from {low:.3g} to {high:.3g} times the template's amplitude, "
            "and their fibre densities keep that. Unless it is anatomy, normalise the FODs first, "
            "as with mtnormalise."
        )
    return warnings


def unlike_scales(gains: Mapping[str, float]) -> str | None:
    """Say why fibre densities cannot be compared, if `gains` differ by more than anatomy can."""
    if not gains or (ratio := max(gains.values()) / min(gains.values())) <= _MOST_BY_ANATOMY:
        return None
    return f"the scans' FODs differ {ratio:.2g}-fold in amplitude, so they were not normalised"


def design_summary(name: str, design: Design, folder: str = FIXELS) -> dict[str, Any]:
    """Return what the report shows of a design. Each subject's own column is only counted."""
    own = len(design.intercepts) if design.is_repeated else 0
    columns, values = design.names[own:], design.matrix()[:, own:] + 0.0
    table = [["scan", *columns]]
    table += [
        [row.scan, *(f"{value:.3g}" for value in numbers)]
        for row, numbers in zip(design.rows, values, strict=True)
    ]
    widths = [max(map(len, cells)) for cells in zip(*table, strict=True)]
    return {
        "name": name,
        "folder": folder,
        "scans": len(design.rows),
        "subjects": len({row.subject for row in design.rows}),
        "columns": ["one for each subject", *columns] if own else columns,
        "contrasts": list(design.contrasts()),
        "unused": design.unused,
        "left_out": design.left_out,
        "matrix": "\n".join("  ".join(map(str.rjust, cells, widths)) for cells in table),
    }


def design_warnings(designs: Designs) -> list[str]:
    """Return warnings of what each design leaves out, and of those that could not be made."""
    made = designs.made
    warnings = [f"There is no fixels/{name}, as {why}." for name, why in designs.lacking.items()]
    labels = [row.session for row in made["between"].rows] if "between" in made else []
    if len(sessions := set(filter(None, labels))) > 1 and not mostly_unique(labels):
        warnings.append(
            "The design in fixels/between has each subject's first session, which is not the "
            f"same for all: {first_few(sorted(sessions))}."
        )
    for name, design in made.items():
        place = f"The design in fixels/{name}"
        if design.unused:
            causes = "; ".join(f"{column}, as {why}" for column, why in design.unused.items())
            warnings.append(f"{place} does not test {causes}.")
        elif not design.contrasts() and len(design.rows) > 1 and len(made) == 1:
            warnings.append(
                f"{place} has nothing to test, as no group, age or sex tells its subjects apart. "
                "Give a table of them with --covariates."
            )
        if scans := [f"{scan}, as {why}" for scan, why in design.left_out.items()]:
            warnings.append(f"{place} leaves out {first_few(scans, separator='; ')}.")
    if made and designs.spare:
        warnings.append(
            "The designs in fixels/ take only the group, the age, the sex and the batch. To test "
            f"{first_few(designs.spare)}, list all that you want in --set fixels.columns=..."
        )
    return warnings
