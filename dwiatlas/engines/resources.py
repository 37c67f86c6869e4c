"""The cores, memory and time that a job requests from a scheduler."""

import os
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import Any

from dwiatlas.engines.job import JobNode
from dwiatlas.engines.options import Engine

_SPARE_MINUTES = 10
_AS_RESOURCE = r"""(?:(?<=-l)|(?<=[\s,'"]))"""
_SELECT = re.compile(_AS_RESOURCE + r"""select=([^\s,'"]+)""")
_PLACE = re.compile(_AS_RESOURCE + "place=")


@dataclass(frozen=True)
class Request:
    """The resources that one job requests. The memory is for all its cores together."""

    cores: int
    megabytes: int
    minutes: int

    @property
    def hours(self) -> str:
        """The time as H:MM."""
        return f"{self.minutes // 60}:{self.minutes % 60:02d}"


def request_for(job: JobNode, engine: Engine) -> Request:
    """Return the job's estimated needs, times the user's safety factors.

    The time is that on one core, because not all of the work is threaded.
    """
    megabytes = 1024 * min(engine.number("mem_factor") * job.mem_gb, engine.mem_gb)
    minutes = _SPARE_MINUTES + engine.number("time_factor") * job.seconds / 60
    return Request(job.n_procs, ceil(megabytes), ceil(minutes))


def node_plugin_args(request: Request, engine: Engine) -> dict[str, Any]:
    """Return a node's ``plugin_args`` with the request as flags of SGE, PBS or LSF.

    The user's flags come last, and so override ours. For other plugins the result is empty.
    """
    schedulers = {
        "SGE": ("qsub_args", _sge_flags),
        "PBS": ("qsub_args", _pbs_flags),
        "LSF": ("bsub_args", _lsf_flags),
    }
    if (name := engine.plugin.removesuffix("Graph")) not in schedulers:
        return {}
    key, flags_of = schedulers[name]
    flags = flags_of(request, engine.arguments.get(key, ""), engine.arguments)
    return {key: flags, "overwrite": True}


def _sge_flags(request: Request, theirs: str, arguments: Mapping[str, Any]) -> str:
    """SGE multiplies the memory by the number of slots."""
    environment = arguments.get("parallel_environment", "smp")
    slots = f"-pe {environment} {request.cores} " if request.cores > 1 else ""
    each = ceil(request.megabytes / request.cores)
    return f"{slots}-l h_rt={request.hours}:00,mem_free={each}M {theirs}"


def _pbs_flags(request: Request, theirs: str, arguments: Mapping[str, Any]) -> str:
    """Use `nodes`, which both Torque and OpenPBS take, unless the user has `select` or `place`.

    Beside those, OpenPBS refuses `nodes` and a `mem` for the whole job. The cores and the memory
    then go into the user's `select`, where it lacks them.
    """
    template = arguments.get("template", "")
    if os.path.isfile(template):  # noqa: PTH113  (`Path.is_file` raises for a long text.)
        template = Path(template).read_text(errors="replace")
    given = " ".join([*re.findall(r"^#PBS\s(.*)", template, re.MULTILINE), theirs])
    time, memory = f"walltime={request.hours}:00", f"mem={request.megabytes}mb"
    if not (selections := _SELECT.findall(given)) and not _PLACE.search(given):
        return f"-l nodes=1:ppn={request.cores},{memory},{time} {theirs}"
    first, plus, others = (selections or ["1"])[-1].partition("+")  # The script runs on the first.
    named = {part.partition("=")[0] for part in first.split(":")}
    lacking = [x for x in (f"ncpus={request.cores}", memory) if x.partition("=")[0] not in named]
    select = f"select={':'.join([first, *lacking])}{plus}{others}"
    if _SELECT.search(theirs):
        return f"-l {time} {_SELECT.sub(lambda _: select, theirs)}"
    return f"-l {shlex.quote(select)} -l {time} {theirs}"


def _lsf_flags(request: Request, theirs: str, _arguments: Mapping[str, Any]) -> str:
    """LSF reserves the memory once on the host, whatever the number of cores.

    It merges all `-R` flags, and takes a resource only once, so we leave out what the user gives.
    """
    needs = [] if "span[" in theirs else ["span[hosts=1]"]
    if not re.search(r"rusage\[[^]]*\bmem\s*=", theirs):
        needs.append(f"rusage[mem={request.megabytes}MB]")
    resources = f"-R '{' '.join(needs)}' " if needs else ""
    return f"-n {request.cores} -W {request.hours} {resources}{theirs}"
