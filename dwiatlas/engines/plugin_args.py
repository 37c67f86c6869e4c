"""The keys of ``--plugin-args`` that dwiatlas reads itself: their defaults, and their checks."""

import difflib
from collections.abc import Mapping
from math import inf
from typing import Any

from dwiatlas.engines.fusing import JOB_SECONDS
from dwiatlas.errors import InputError

NUMERIC_DEFAULTS = {
    "max_jobs": 200,
    "job_seconds": JOB_SECONDS,
    "time_factor": 4.0,
    "mem_factor": 2.0,
    "poll_seconds": 5.0,
    "patience_seconds": 3600.0,
}
"""The numeric keys and their defaults. ``docs/clusters.md`` explains each."""
_SLURM_KEYS = *NUMERIC_DEFAULTS, "sbatch_args", "template"


def check_plugin_args(arguments: Mapping[str, Any], plugin: str) -> None:
    """Raise an `InputError` for a value of the wrong type or range.

    With SLURM an unknown key is an error too. Other plugins are Nipype's, and have keys of their
    own.
    """
    for key, value in arguments.items():
        if key in NUMERIC_DEFAULTS:
            least = {"max_jobs": 1, "job_seconds": 0}.get(key, 0.01)
            if not isinstance(value, int | float) or not least <= value < inf:
                raise InputError(f"plugin argument {key} must be a number from {least}: {value!r}")
        elif (key.endswith("_args") or key == "template") and not isinstance(value, str):
            raise InputError(f"plugin argument {key} must be text: {value!r}")
        if key not in _SLURM_KEYS and plugin.startswith("SLURM"):
            near = difflib.get_close_matches(key, _SLURM_KEYS, 1, 0)[0]
            raise InputError(f"unknown plugin argument {key!r}; did you mean {near}?")
