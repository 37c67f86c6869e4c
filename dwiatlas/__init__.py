"""Unbiased group atlases from diffusion MRI."""

import os
from importlib import import_module
from typing import Any

from dwiatlas.configs.registry import METHOD_MODULES
from dwiatlas.errors import DwiatlasError, InputError

__version__ = "0.2.0"
__all__ = [
    "Atlas",
    "AtlasScan",
    "DwiatlasError",
    "InputError",
    "add",
    "apply",
    "build",
    "check",
    "compare",
    "demo",
    "fit",
    "harmonise",
    "measure",
    "reference",
    "register",
    "stratify",
]

# Nipype contacts a telemetry server on import unless this is set first.
os.environ.setdefault("NO_ET", "1")
# Settings then accept every method's name and section, whichever module was imported first.
METHOD_MODULES.append("dwiatlas.methods")


def __getattr__(name: str) -> Any:
    # Import on first use, so that `dwiatlas --help` does not wait for Nipype and Numba.
    if name in ("Atlas", "AtlasScan"):
        return getattr(import_module("dwiatlas.atlas.folder"), name)
    if name in __all__:
        return getattr(import_module(f"dwiatlas.api.{name}"), name)
    raise AttributeError(f"module 'dwiatlas' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
