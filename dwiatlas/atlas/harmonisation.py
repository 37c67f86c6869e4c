"""The model that a harmonised atlas stores, for `add` to apply to later scans."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from dwiatlas.atlas.derivatives import write_json
from dwiatlas.atlas.manifest import Manifest
from dwiatlas.atlas.names import HARMONISATION
from dwiatlas.compute.arrays import Array
from dwiatlas.configs.covariate_names import plain_name
from dwiatlas.errors import InputError, first_few
from dwiatlas.harmonisation.design import Kept
from dwiatlas.harmonisation.model import Effects
from dwiatlas.io.images import read_image
from dwiatlas.io.tables import MISSING
from dwiatlas.metrics.batches import Origin

MODEL, REGION = "model.json", "region_mask.nii.gz"


@dataclass(frozen=True)
class Placing:
    """A scan's row of a model's design.

    Attributes
    ----------
    batch : int
        The number of its batch.
    kept : list of float
        Its values in the kept columns.
    visits : list of int
        The batch of each of its subject's scans.
    """

    batch: int
    kept: list[float]
    visits: list[int]


@dataclass(frozen=True)
class Model:
    """The batches of a harmonised atlas, and its kept covariates. The arrays lie beside it.

    Attributes
    ----------
    batches : dict
        By each batch's name, the origins that its scans had.
    by : list of str
        The columns that gave the origins' sites.
    kept : list of Kept
    files : list of Path
        Those of its region, and of each measure's effects.
    """

    batches: dict[str, list[Origin]]
    by: list[str]
    kept: list[Kept]
    files: list[Path] = field(default_factory=list)

    @classmethod
    def read(cls, atlas: Path) -> Self:
        """Read an atlas's model, or raise `InputError`."""
        try:
            stored = json.loads((path := atlas / HARMONISATION / MODEL).read_bytes())
            listed = (name for name in Manifest.read(atlas).files if name.startswith(HARMONISATION))
            files = sorted({path.with_name(REGION), *(atlas / name for name in listed)})
            files += sorted(set(path.parent.glob("*.npz")).difference(files))
            if lost := [file for file in files if not file.is_file()]:
                raise InputError(f"{lost[0]}: this file of the atlas is missing")
            batches = {k: [Origin(**each) for each in v] for k, v in stored["batches"].items()}
            return cls(batches, stored["by"], [Kept(**k) for k in stored["kept"]], files)
        except (OSError, ValueError, TypeError, KeyError, AttributeError):
            raise InputError(f"{path}: it is missing or damaged") from None

    def write(self, root: Path) -> None:
        """Write it in an atlas folder."""
        content = {key: value for key, value in asdict(self).items() if key != "files"}
        write_json(root / HARMONISATION / MODEL, content)

    def region(self) -> Array:
        """Read the mask of the voxels that it covers."""
        return np.asarray(read_image(next(p for p in self.files if p.name == REGION))[0] > 0)

    def effects(self, measure: str) -> Effects | None:
        """Read the effects on one measure, or return None if it has none."""
        if not (path := next((p for p in self.files if p.name == f"{measure}.npz"), None)):
            return None
        with np.load(path) as file:
            return Effects(**file)

    def kept_values(self, covariates: Mapping[str, str]) -> list[float]:
        """Code a scan's covariates, however its table spells their columns."""
        known = {plain_name(name): text for name, text in covariates.items() if text != MISSING}
        return [each.value({each.column: known.get(plain_name(each.column))}) for each in self.kept]

    def batch_of(self, row: Mapping[str, Any], covariates: Mapping[str, str]) -> int:
        """Find the number of a later scan's batch, from its row of `qc.tsv` and its covariates.

        Raises
        ------
        InputError
            Unless it is like exactly one batch.
        """
        advice = "For a new batch, build an atlas with its scans and harmonise that"
        return batch_among(self.batches, self.by, row, covariates, advice)


def batch_among(
    batches: Mapping[str, Sequence[Origin]],
    by: Sequence[str],
    row: Mapping[str, Any],
    covariates: Mapping[str, str],
    advice: str,
) -> int:
    """Do as `Model.batch_of` does for any stored `batches`. The error ends with the `advice`."""
    spelt = {plain_name(name): text for name, text in covariates.items()}
    origin = Origin.of(row, {name: spelt.get(plain_name(name)) for name in by}, by)
    like = [any(map(origin.is_like, origins)) for origins in batches.values()]
    if sum(like) == 1:
        return like.index(True)
    how_many = "like several" if any(like) else "none"
    hint = f"Give its {' and '.join(by)} with --covariates. " if by and not origin.site else ""
    raise InputError(
        f"{row['scan']} is of {origin.described}. That is {how_many} of the atlas's batches: "
        f"{first_few(batches, separator='; ')}. {hint}{advice}"
    )


def write_effects(root: Path, measure: str, effects: Effects) -> None:
    """Store the effects on one measure in an atlas folder."""
    (root / HARMONISATION).mkdir(parents=True, exist_ok=True)
    np.savez(root / HARMONISATION / f"{measure}.npz", **vars(effects))


def placings(
    model: Model,
    batches: Mapping[str, int],
    subjects: Mapping[str, str],
    covariates: Mapping[str, Mapping[str, str]],
) -> dict[str, Placing]:
    """Give each scan its `Placing`, from its batch, its subject and its covariates by its name."""
    visits: dict[str, list[int]] = {}
    for scan, batch in batches.items():
        visits.setdefault(subjects[scan], []).append(batch)
    return {
        scan: Placing(batch, model.kept_values(covariates.get(scan, {})), visits[subjects[scan]])
        for scan, batch in batches.items()
    }
