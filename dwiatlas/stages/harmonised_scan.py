"""Reading the measures of a scan in the template, and writing them without its batch's effect."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from dwiatlas.atlas.derivatives import Derivatives
from dwiatlas.atlas.harmonisation import Model, Placing
from dwiatlas.atlas.names import FIXELS, JACOBIAN, AtlasNames
from dwiatlas.atlas.publish import STAGING, place_of
from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import Settings
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.io.fixels import write_fixel_data
from dwiatlas.io.images import read_image, stem_of
from dwiatlas.sphere.harmonics import band, order_of
from dwiatlas.stages.step import Outputs, staged_files, step

AT_FIXELS = {"fixel-fd": "fd", "fixel-log_fc": "log_fc"}
"""The measures at the fixels, with their folders."""

_WITHIN = f"{JACOBIAN}_within"
_NOT_NEGATIVE = {"md", "ad", "rd", "fixel-fd"}


@dataclass(frozen=True)
class ScanFiles:
    """One scan's files.

    Attributes
    ----------
    name : str
    by_place : dict of Path
        Each file, by its path within an atlas folder.
    """

    name: str
    by_place: dict[str, Path]

    @property
    def files(self) -> list[Path]:
        """All of them, for the cache to hash."""
        return list(self.by_place.values())


@dataclass(frozen=True, eq=False)
class StoredScan:
    """A scan's image and its maps in the template, and its measures at the fixels.

    Attributes
    ----------
    files : ScanFiles
    names : AtlasNames
        With a root of ".", so that its paths are places.
    image : (X, Y, Z, C) array
    grid : Grid
    valid : (X, Y, Z) bool array
        Where it has brain, data and no lesion.
    """

    files: ScanFiles
    names: AtlasNames
    image: Array
    grid: Grid
    valid: Array

    @classmethod
    def read(cls, files: ScanFiles, settings: Settings, modality: str | None) -> Self:
        """Read its image and its valid mask."""
        names, scan = AtlasNames(Path(), settings, modality), ScanId.parse(files.name)
        image, grid = read_image(files.by_place[names.scan_image_path(scan).as_posix()])
        valid = read_image(files.by_place[names.valid_mask_path(scan).as_posix()])[0] > 0
        return cls(files, names, image.reshape(*grid.shape, -1), grid, valid)

    @property
    def id(self) -> ScanId:
        """Its name, in parts."""
        return ScanId.parse(self.files.name)

    @cached_property
    def map_places(self) -> dict[str, Path]:
        """The place of each of its 3-D maps, by name."""
        return self.names.statistical_maps(self.id, map(Path, self.files.by_place))

    @cached_property
    def maps(self) -> dict[str, Array]:
        """Its 3-D maps, by name."""
        return {name: self.values(place) for name, place in self.map_places.items()}

    def values(self, place: Path | str) -> Array:
        """Read one of its files."""
        return read_image(self.files.by_place[Path(place).as_posix()])[0]

    def fixel_place(self, measure: str) -> str | None:
        """Return the place of one of its measures at the fixels, if it has that."""
        place = f"{FIXELS}/{measure}/{self.id}.mif"
        return place if place in self.files.by_place else None

    def measures(self, region: Array) -> dict[str, Array]:
        """Read each measure in a `region`, or at the fixels. It is NaN where the scan has none."""
        found = {name: values[region] for name, values in self.maps.items()}
        found.pop(_WITHIN, None)  # It follows from the whole Jacobian.
        image = self.image[region]
        found |= {name: np.sqrt(squared_lengths(image[:, part])) for name, part in _orders(image)}
        found = {name: np.where(self.valid[region], own, np.nan) for name, own in found.items()}
        for name, measure in AT_FIXELS.items():
            if place := self.fixel_place(measure):
                found[name] = self.values(place).ravel()
        return {name: dense(values) for name, values in found.items()}


def write_harmonised(
    out: Derivatives, scan: StoredScan, model: Model, placing: Placing
) -> tuple[Array, dict[str, Array]]:
    """Write all of a scan's files without its batch's effect. Return its image and its maps.

    Its image in its own space cannot be harmonised, and is left out.
    """
    region, name = model.region(), scan.id
    factors = {
        measure: effects.factors(placing.batch)
        for measure, _ in _orders(scan.image)
        if (effects := model.effects(measure))
    }

    def write_scaled(values: Array, *, reoriented: bool) -> Array:
        values, inside = values.copy(), values[region]
        for measure, part in _orders(values):
            inside[:, part] *= factors[measure][:, None] if measure in factors else 1
        values[region] = inside
        image = Image(scan.grid, values, {}, dense(scan.valid), np.ones_like(values[..., 0]))
        out.warped_scan(name, image, reoriented=reoriented)
        return values

    image = write_scaled(scan.image, reoriented=True)
    if (unoriented := scan.names.scan_image_path(name, desc="unoriented")).as_posix() in (
        scan.files.by_place
    ):
        write_scaled(scan.values(unoriented), reoriented=False)
    maps = _harmonised_maps(scan, model, placing, region)
    for measure, values in maps.items():
        out.write_map(out.root / scan.map_places[measure], values, scan.grid)
    _write_fixels(out.root, scan, model, placing)
    native = f"{stem_of(out.native_image_path(name))}."
    copy_others(out.root, {k: v for k, v in scan.files.by_place.items() if native not in k})
    return image, maps


def copy_others(root: Path, files: Mapping[str, Path]) -> None:
    """Copy each file to its place in `root`, unless it has been written."""
    for place, source in files.items():
        target = root / place
        if not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, target)


@step("files", "warped_file", reads=None)
def harmonise_added(
    folder: Path,
    settings: Settings,
    name: str,
    files: Sequence[str],
    model: Model,
    placing: Placing,
    modality: str | None = None,
    fixel_files: Sequence[str] = (),
) -> Outputs:
    """Apply an atlas's stored model to the files of a scan that is added to it."""
    own = ScanFiles(name, {place_of(Path(file)): Path(file) for file in (*files, *fixel_files)})
    out = Derivatives(folder / STAGING, settings, modality)
    write_harmonised(out, StoredScan.read(own, settings, modality), model, placing)
    warped = str(out.scan_image_path(ScanId.parse(name)))
    return {"files": staged_files(folder), "warped_file": warped}


def _orders(image: Array) -> Iterator[tuple[str, slice]]:
    for order in range(0, order_of(image.shape[-1]) + 1, 2):
        yield f"order-{order}", band(order)


def _removed(model: Model, measure: str, values: Array, placing: Placing) -> Array:
    if not (effects := model.effects(measure)):
        return values
    values = effects.removed(values, placing.batch, np.array(placing.kept))
    if measure == "fa" or measure.endswith("_fraction"):
        return values.clip(0, 1)
    return values.clip(0) if measure in _NOT_NEGATIVE else values


def _harmonised_maps(
    scan: StoredScan, model: Model, placing: Placing, region: Array
) -> dict[str, Array]:
    """Harmonise the maps wherever they have a value. They hold 0 where the scan has no data."""
    maps = {}
    for name, stored in scan.maps.items():
        values, inside = stored.copy(), stored[region]
        changed = _removed(model, name, inside, placing)
        if name == _WITHIN and (whole := model.effects(JACOBIAN)):
            changed = inside - whole.shifts[placing.batch] + whole.shifts[placing.visits].mean(0)
        values[region] = np.where(scan.valid[region] | (inside != 0), changed, inside)
        maps[name] = values
    fractions = [name for name in maps if name.endswith("_fraction")]
    total = np.maximum(np.sum([maps[name] for name in fractions], axis=0), 1e-6)
    return maps | {name: maps[name] / total for name in fractions}


def _write_fixels(root: Path, scan: StoredScan, model: Model, placing: Placing) -> None:
    found = {
        measure: _removed(model, name, scan.values(place).ravel(), placing)
        for name, measure in AT_FIXELS.items()
        if (place := scan.fixel_place(measure))
    }
    if found:
        for measure, values in (found | {"fdc": found["fd"] * np.exp(found["log_fc"])}).items():
            write_fixel_data(root / FIXELS / measure / f"{scan.id}.mif", values)
