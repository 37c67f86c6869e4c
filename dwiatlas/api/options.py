"""The arguments that the commands share."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from dwiatlas.compute.threads import available_cores
from dwiatlas.configs.loading import flattened, load_settings
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError

Location = str | PathLike[str]


def chosen_settings(
    preset: str | None,
    config: Location | None,
    settings: Mapping[str, Any] | None,
    shorthands: Mapping[str, Any],
) -> Settings:
    """`shorthands` are the arguments that stand for one setting each; None means not given."""
    overrides = dict(flattened(settings or {}))
    for name, value in shorthands.items():
        if value is not None and overrides.setdefault(name, value) != value:
            raise InputError(f"{name} is given twice, as {overrides[name]!r} and as {value!r}")
    return load_settings(preset=preset, config=config, overrides=overrides)


def chosen_cores(nprocs: int | None) -> int:
    if nprocs is not None and nprocs < 1:
        raise InputError(f"nprocs must be at least 1 (got {nprocs})")
    return nprocs or available_cores()
