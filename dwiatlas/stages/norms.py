"""Fitting the norms of an atlas's maps and fixels, and calibrating them on its controls."""

import shutil
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from dwiatlas.atlas.fixels import stored_directory, stored_fixels
from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.names import FIXELS, JACOBIAN, NORMS
from dwiatlas.atlas.reference import Norms
from dwiatlas.compute.arrays import Array
from dwiatlas.fields.grid import Grid
from dwiatlas.fixels.measures import MEASURES
from dwiatlas.io.fixels import STRUCTURE, read_fixel_data
from dwiatlas.io.images import read_image, read_on_grid
from dwiatlas.norms.design import Design
from dwiatlas.norms.findings import SIGNS, Calibration, Clusters
from dwiatlas.norms.model import Fit
from dwiatlas.stages.controls import Controls


@dataclass(frozen=True, eq=False)
class Places:
    """Where a template has norms: at the voxels of its mask, and at its fixels.

    Attributes
    ----------
    template : Path
    grid : Grid
    mask : (X, Y, Z) bool array
    fixels : (F,) int array
        The flat index of each fixel's voxel. It is empty if there are none.
    """

    template: Path
    grid: Grid
    mask: Array
    fixels: Array

    @classmethod
    def of(cls, atlas: Atlas) -> Self:
        """Read those of an atlas or a reference."""
        (mask, grid), fixels = read_image(atlas.mask), stored_fixels(atlas)
        return cls(atlas.template, grid, mask > 0, fixels.voxels if fixels else np.zeros(0, int))

    def voxels(self, measure: str) -> Array:
        """Give the flat index of the voxel of each of a measure's places."""
        return self.fixels if measure in MEASURES else np.flatnonzero(self.mask)

    def at_voxels(self, path: Path) -> Array:
        """Read an image at the mask's voxels."""
        return read_on_grid(path, self.grid, self.template)[self.mask]

    def values(self, measure: str, path: Path, valid: Array) -> Array:
        """Read a scan's measure, with NaN where the voxels that are `valid`, (V,), leave it out."""
        if measure in MEASURES:
            return read_fixel_data(path, len(self.fixels))
        return np.where(valid, self.at_voxels(path), np.nan)


def measure_files(maps: Mapping[str, Path], at_fixels: Mapping[str, Path]) -> dict[str, Path]:
    """Name a scan's files that have norms. A map that is named like a fixel's gets a prefix."""
    named = {f"map_{name}" if name in MEASURES else name: path for name, path in maps.items()}
    named.pop(f"{JACOBIAN}_within", None)  # It compares a person's visits, and not people.
    return named | dict(at_fixels)


def write_norms(
    root: Path, atlas: Atlas, controls: Controls, progress: Callable[[str, int, int], None]
) -> Norms:
    """Fit and write the norm of each measure that all controls have, in the folder `root`."""
    places, design = Places.of(atlas), Design.of(controls.people)
    files = [measure_files(scan.maps, scan.fixels) for scan in controls.scans]
    names = [
        n for n, count in Counter(n for own in files for n in own).items() if count == len(files)
    ]
    norms = Norms(
        root, [name for name in names if name not in MEASURES], [n for n in names if n in MEASURES],
        controls.where, controls.origins, controls.site_columns, design, Calibration({}, []),
    )  # fmt: skip
    valid_masks = (atlas.names.valid_mask_path(scan.id) for scan in controls.scans)
    valid = [np.packbits(places.at_voxels(path) > 0) for path in valid_masks]
    matrix, masses = design.matrix(controls.people), dict[str, list[float]]()

    def scans(measure: str) -> Iterator[Array]:
        for own, bits in zip(files, valid, strict=True):
            yield places.values(measure, own[measure], np.unpackbits(bits, count=places.mask.sum()))

    for done, measure in enumerate(names):
        progress(f"the norm of {measure}", done, len(names))
        fit, voxels = Fit(scans(measure), matrix), places.voxels(measure)
        norms.write(measure, fit.norm(), places.mask, places.grid)
        for z in map(fit.z_without, scans(measure), matrix):
            for symbol, sign in SIGNS.items():
                largest = Clusters.of(z, sign, voxels, places.grid).masses.max(initial=0)
                masses.setdefault(measure + symbol, []).append(largest)
    if norms.at_fixels and (directory := stored_directory(atlas.folder)):
        for name in STRUCTURE:  # With these, MRtrix3 opens the folder.
            shutil.copyfile(directory / name, root / NORMS / FIXELS / name)
    return replace(norms, calibration=Calibration.of(masses))
