"""What a reference stores beside its template: `reference.json`, and the norms."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

import numpy as np
import xxhash

from dwiatlas.atlas.derivatives import write_json
from dwiatlas.atlas.names import FIXELS, NORMS, REFERENCE
from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import scattered
from dwiatlas.io.digests import content_digest
from dwiatlas.io.fixels import write_fixel_data
from dwiatlas.io.images import read_image, write_image
from dwiatlas.metrics.batches import Origin
from dwiatlas.metrics.usual import Usual
from dwiatlas.norms.design import Design
from dwiatlas.norms.findings import Calibration
from dwiatlas.norms.model import Norm

_PARTS = "mean", "sd", "slopes"


@dataclass(frozen=True)
class Norms:
    """A reference's norms. Their arrays stay in their files until they are asked for.

    Attributes
    ----------
    folder : Path
        The reference.
    maps, at_fixels : list of str
        The measures that have a norm.
    where : str
        How the controls were chosen, or "" if all subjects are.
    origins : list of Origin
        The sites, scanners and protocols of their batch. There are none if it can harmonise.
    site_columns : list of str
        The covariates that gave the origins' sites.
    design : Design
    calibration : Calibration
    """

    folder: Path
    maps: list[str]
    at_fixels: list[str]
    where: str
    origins: list[Origin]
    site_columns: list[str]
    design: Design
    calibration: Calibration

    @property
    def measures(self) -> list[str]:
        """The names of the maps, and then of the measures at the fixels."""
        return [*self.maps, *self.at_fixels]

    @property
    def files(self) -> list[Path]:
        """The files of all the arrays."""
        return [path for name in self.measures for path in self._paths(name).values()]

    @property
    def digest(self) -> str:
        """A digest by which the same norms are known again, wherever they lie."""
        parts = [self.design, self.calibration, *map(content_digest, self.files)]
        return xxhash.xxh3_128_hexdigest(repr(parts).encode())

    def read(self, measure: str, mask: Array) -> Norm:
        """Read a norm at the voxels of the template's `mask`, or at the fixels."""
        at = mask if measure in self.maps else slice(None)
        parts = (read_image(path)[0][at] for path in self._paths(measure).values())
        mean, sd, *slopes = (values.reshape(len(values), -1) for values in parts)
        return Norm(np.hstack([mean, *slopes]), sd[:, 0])

    def write(self, measure: str, norm: Norm, mask: Array, grid: Grid) -> None:
        """Store a norm that is given as `read` returns it."""
        parts = norm.coefficients[:, 0], norm.sd, norm.coefficients[:, 1:]
        for path, values in zip(self._paths(measure).values(), parts, strict=False):
            if measure in self.maps:
                write_image(path, as_volume(values, mask), grid)
            else:
                write_fixel_data(path, values)

    def _paths(self, measure: str) -> dict[str, Path]:
        folder, ending = (NORMS, "nii.gz") if measure in self.maps else (f"{NORMS}/{FIXELS}", "mif")
        parts = _PARTS if self.design.terms else _PARTS[:2]
        return {part: self.folder / folder / f"{measure}_{part}.{ending}" for part in parts}


@dataclass(frozen=True)
class Reference:
    """The content of `reference.json`.

    Attributes
    ----------
    subjects : int
        The number of people in the template.
    usual : Usual
        What the quality of later scans is held to.
    norms : Norms or None
    files : list of str
        The reference's other files. A copy that has lost its hidden manifest is checked by them.
    """

    subjects: int
    usual: Usual
    norms: Norms | None
    files: list[str]

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Read it, or raise `InputError` if it is damaged or a file that it lists is missing."""
        try:
            stored = json.loads((path := folder / REFERENCE).read_bytes())
            norms = stored["norms"] and _norms(folder, stored["norms"])
            reference = cls(stored["subjects"], Usual(**stored["usual"]), norms, stored["files"])
            lost = [name for name in reference.files if not (folder / name).is_file()]
        except (OSError, ValueError, TypeError, KeyError):
            raise InputError(f"{path}: it is missing or damaged") from None
        if lost:
            raise InputError(f"{folder / lost[0]}: this file of the reference is missing")
        return reference

    def write(self, folder: Path) -> None:
        """Write it in a reference's folder."""
        content = asdict(self)
        if self.norms:
            del content["norms"]["folder"]
        write_json(folder / REFERENCE, content)


def as_volume(values: Array, mask: Array) -> Array:
    """Put the values, (V, ...), of a mask's voxels in a volume that is NaN outside it."""
    volume = scattered(values, mask)
    volume[~mask] = np.nan
    return volume


def _norms(folder: Path, stored: Mapping) -> Norms:
    parts = {
        "origins": [Origin(**each) for each in stored["origins"]],
        "design": Design(**stored["design"]),
        "calibration": Calibration(**stored["calibration"]),
    }
    return Norms(folder, **{**stored, **parts})
