"""The user's choice of engine and plugin, and of the cores and memory that they may use."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any, Self

from nipype.pipeline import plugins
from nipype.pipeline.engine import Workflow

from dwiatlas.engines.allocation import allotted_cores, allotted_gb, require_address_space
from dwiatlas.engines.fusing import fuse_into_jobs
from dwiatlas.engines.plugin_args import NUMERIC_DEFAULTS, check_plugin_args
from dwiatlas.errors import InputError

_LOCAL = "MultiProc", "Linear", "LegacyMultiProc", "Debug"
_NIPYPE = sorted(name[: -len("Plugin")] for name in vars(plugins) if name.endswith("Plugin"))
_PYDRA = {"cf": "MultiProc", "multiproc": "MultiProc", "slurm": "SLURM"}


@dataclass(frozen=True)
class Engine:
    """Where and how a graph is run. Make one with `Engine.chosen`, which checks the options.

    Attributes
    ----------
    name
        "nipype" or "pydra".
    plugin
        The plugin's name as Nipype spells it, such as "MultiProc" or "SLURM".
    cores, mem_gb
        On this machine, the limits for all jobs together; on a cluster, for each job.
    arguments
        The keys and values of ``--plugin-args``.
    """

    name: str
    plugin: str
    cores: int
    mem_gb: float
    arguments: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def chosen(
        cls,
        name: str | None,
        plugin: str | None,
        arguments: Mapping[str, Any] | None,
        nprocs: int | None,
        mem_gb: float | None,
    ) -> Self:
        """Check the user's options, and return the engine with defaults for those that are None.

        On this machine the defaults are all the cores and memory that are allotted. On a cluster
        each job gets one core, and its memory has no upper limit.
        """
        name, asked = name or "nipype", plugin or "MultiProc"
        if name not in ("nipype", "pydra"):
            raise InputError(f"the engine must be 'nipype' or 'pydra' (got {name!r})")
        known = _PYDRA if name == "pydra" else {known.lower(): known for known in _NIPYPE}
        if asked.lower() not in known:
            names = ", ".join(dict.fromkeys(known.values()))
            raise InputError(f"{name} has no plugin {asked!r} here; choose from {names}")
        if nprocs is not None and nprocs < 1:
            raise InputError(f"nprocs must be at least 1 (got {nprocs})")
        if mem_gb is not None and not mem_gb >= 0.1:
            raise InputError(f"mem_gb must be at least 0.1 (got {mem_gb})")
        plugin = known[asked.lower()]
        cores, memory = (allotted_cores(), allotted_gb(nprocs)) if plugin in _LOCAL else (1, inf)
        check_plugin_args(arguments or {}, plugin)
        return cls(name, plugin, nprocs or cores, mem_gb or memory, dict(arguments or {}))

    @property
    def is_local(self) -> bool:
        """Whether the jobs run on this machine."""
        return self.plugin in _LOCAL

    def jobs_of(self, workflow: Workflow, scans_only_as: str | None = None) -> Workflow:
        """Return the graph with its nodes fused into jobs of a size that suits this engine.

        `scans_only_as` is as in `fuse_into_jobs`.
        """
        if self.is_local:
            jobs = fuse_into_jobs(workflow, self.cores, scans_only_as=scans_only_as)
            require_address_space(max(job.mem_gb for job in jobs._graph))
            return jobs
        most, seconds = int(self.number("max_jobs")), self.number("job_seconds")
        return fuse_into_jobs(workflow, self.cores, most, seconds, scans_only_as=scans_only_as)

    def number(self, key: str) -> float:
        """Return the value of a numeric plugin argument, or its default."""
        return float(self.arguments.get(key, NUMERIC_DEFAULTS[key]))
