"""Where an atlas folder keeps its fixel directories and their designs."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from dwiatlas.atlas.design import DESIGN_FILES
from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.names import FIXELS
from dwiatlas.fixels.measures import MEASURES
from dwiatlas.fixels.segmentation import Fixels
from dwiatlas.io.fixels import FIXEL_FILES, STRUCTURE, read_fixels

TEMPLATE = "template"
"""The fixel directory of the template's own data.

It is apart from the scans' data, since ``fixelfilter`` smooths every file of a directory.
"""
COMPLETE = "complete.mif"
"""The mask, in `TEMPLATE`, of the fixels at which every scan has data."""
METHOD = "method.json"
"""Says how the scans were measured. Without it, a lobe was counted for each fixel that took it, and
so the densities are higher than those of scans that are measured now."""


def stored_directory(atlas: Path) -> Path | None:
    """Return an atlas's `TEMPLATE` directory, or None if the atlas has no fixels."""
    directory = atlas / FIXELS / TEMPLATE
    return directory if (directory / STRUCTURE[0]).exists() else None


def stored_fixels(atlas: Atlas) -> Fixels | None:
    """Read an atlas's fixels, or return None if it has none."""
    directory = stored_directory(atlas.folder)
    return read_fixels(directory, atlas.template) if directory else None


def structure_files(atlas: Path) -> list[Path]:
    """List the files that `stored_fixels` reads."""
    directory = stored_directory(atlas)
    return [directory / name for name in FIXEL_FILES] if directory else []


def foreseen_names(scans: Iterable[object]) -> Iterator[str]:
    """Yield the fixel files that every run on these scans writes, relative to the atlas folder."""
    yield f"{FIXELS}/{METHOD}"
    of_scans = [*STRUCTURE, *(f"{scan}.mif" for scan in scans)]
    contents = {TEMPLATE: [*FIXEL_FILES, COMPLETE], "between": list(DESIGN_FILES)}
    for directory, names in (contents | dict.fromkeys(MEASURES, of_scans)).items():
        yield from (f"{FIXELS}/{directory}/{name}" for name in names)
