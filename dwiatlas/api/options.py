"""The arguments that the commands share."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dwiatlas.configs.loading import flattened, load_settings
from dwiatlas.configs.settings import Settings
from dwiatlas.engines.allocation import allotted_cores
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.io import Location
from dwiatlas.io.gradients import read_fsl, read_mrtrix
from dwiatlas.methods import method_class

Rows = tuple[tuple[float, ...], ...]


def chosen_settings(
    preset: str | None,
    config: Location | None,
    settings: Mapping[str, Any] | None,
    shorthands: Mapping[str, Any],
) -> Settings:
    """Load the settings that a call asks for.

    `shorthands` are its arguments that stand for one setting each, by that setting's name. None
    means that one was not given.
    """
    overrides = dict(flattened(settings or {}))
    for name, value in shorthands.items():
        if value is not None and overrides.setdefault(name, value) != value:
            raise InputError(f"{name} is given twice, as {overrides[name]!r} and as {value!r}")
    return load_settings(preset=preset, config=config, overrides=overrides)


def study_settings(
    preset: str | None,
    config: Location | None,
    settings: Mapping[str, Any] | None,
    method: str | None,
    model: str | None,
    voxel_size: float | None,
    gradients: Location | None,
    more: Mapping[str, Any],
) -> Settings:
    """Call `chosen_settings` with the arguments that `build` and `check` share, and `more`."""
    shorthands = {"method": method, "recon.model": model, "template.voxel_size": voxel_size}
    rows = table_rows(gradients, None)
    chosen = chosen_settings(preset, config, settings, {**shorthands, "fbf.table": rows, **more})
    if model and chosen.method == "auto":  # These models need shells, whatever the data are.
        given = chosen.model_dump(exclude_unset=True)  # `changed` would count all as given.
        return load_settings(overrides=given | {"method": method_class("auto").name})
    return chosen


def chosen_cores(nprocs: int | None) -> int:
    """Return `nprocs`, once checked; or else the number of cores that are allotted."""
    if nprocs is not None and nprocs < 1:
        raise InputError(f"nprocs must be at least 1 (got {nprocs})")
    return nprocs or allotted_cores()


def listed(value: Any) -> list[Any]:
    """Return an argument that is one name or path, or several, as a list."""
    return [value] if isinstance(value, str | PathLike) else list(value)


def table_rows(gradients: Location | None, grid: Grid | None) -> Rows | None:
    """Read `--gradients`, a .b file or a .bvec with its .bval, as rows in scanner axes.

    A .bvec's vectors lie along the voxel axes of `grid`, the output's; by default those of RAS+.
    """
    if gradients is None:
        return None
    path = Path(gradients).absolute()
    if path.suffix not in (".bval", ".bvec"):
        return read_mrtrix(path).rows()
    frame = grid or Grid((1, 1, 1), np.eye(4))
    return read_fsl(path.with_suffix(".bval"), path.with_suffix(".bvec"), frame).rows()
