"""Find how many cores and how much memory this process may use."""

import logging
import os
import re
import resource
from collections.abc import Iterator
from math import ceil, inf
from pathlib import Path

from dwiatlas.compute.threads import available_cores
from dwiatlas.errors import InputError

_CORE_COUNTS = (
    "SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE",
    "NSLOTS", "PBS_NUM_PPN", "NCPUS", "LSB_DJOB_NUMPROC",
)  # fmt: skip
_CGROUPS = Path("/sys/fs/cgroup")
_PROCESS = Path("/proc/self")
_UNITS = {"K": 2**10, "M": 2**20, "G": 2**30, "T": 2**40}
_USED_SHARE = 0.9
_RESERVED_BY_THREADS_GB = 0.25  # The threads' stacks and heaps, which are mapped later.


def allotted_cores() -> int:
    """Return the number of cores that the scheduler, the container and the machine all allow."""
    limits = [available_cores(), *filter(None, map(_number, _CORE_COUNTS))]
    for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        limits += [ceil(quota / period) for quota, period in _cgroup_limits(*files)]
    return min(limits)


def allotted_gb(processes: int | None = None) -> float:
    """Return the memory, in GB, that the scheduler, the container and the machine all allow.

    A tenth is kept back for the system and the main process.

    Parameters
    ----------
    processes
        The number of worker processes, by default one for each core. It matters under
        ``ulimit -v``, which limits each process separately.
    """
    limits: list[float] = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += _granted_bytes()
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [numbers[0] for numbers in _cgroup_limits(name)]
    shared = _USED_SHARE * min(filter(None, limits)) / 2**30
    return min(shared, (processes or allotted_cores()) * process_gb())


def address_space_gb() -> float:
    """Return the limit on each process's address space (``ulimit -v``) in GB, or infinity."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return inf if limit == resource.RLIM_INFINITY else limit / 2**30


def process_gb() -> float:
    """Return the memory, in GB, that one process can fill under ``ulimit -v``.

    That is less than the limit, because libraries reserve addresses that they never fill.
    """
    mapped, resident, *_ = map(int, (_text(_PROCESS / "statm") or "0 0").split())
    reserved = (mapped - resident) * os.sysconf("SC_PAGE_SIZE") / 2**30
    return max(0.1, address_space_gb() - reserved - _RESERVED_BY_THREADS_GB)


def require_address_space(needed_gb: float) -> None:
    """Refuse a job that cannot fit under ``ulimit -v``, and warn of one that may not.

    Using fewer workers would not help, because the limit applies to each process separately.
    """
    if needed_gb > process_gb():
        problem = (
            f"one process is expected to need {needed_gb:.1f} GB besides its libraries, and "
            f"`ulimit -v` allows it {address_space_gb():.1f} GB in all; raise that limit"
        )
        if needed_gb > address_space_gb():
            raise InputError(problem)
        logging.getLogger("dwiatlas").warning(problem)


def _granted_bytes() -> Iterator[float]:
    """Yield the job's memory as each scheduler states it, with 0 where one says nothing."""
    yield _UNITS["M"] * _number("SLURM_MEM_PER_NODE")
    yield _UNITS["M"] * _number("SLURM_MEM_PER_CPU") * allotted_cores()
    # PBS's `mem`, LSF's `-M` and SGE's `h_rss` become `ulimit -m`, which Linux does not enforce.
    resident = resource.getrlimit(resource.RLIMIT_RSS)[0]
    yield 0 if resident == resource.RLIM_INFINITY else resident
    if size := re.fullmatch(r"(\d+\.?\d*)([KMGT])", os.environ.get("SGE_HGR_m_mem_free", "")):  # noqa: SIM112
        yield float(size[1]) * _UNITS[size[2]]
    yield _reserved_by_lsf()


def _reserved_by_lsf() -> float:
    """Return the bytes of the job's ``rusage[mem=...]``, or 0 if they or their unit are unknown."""
    request = os.environ.get("LSB_EFFECTIVE_RSRCREQ", "")
    if not (found := re.search(r"rusage\[[^]]*?\bmem=(\d+\.?\d*)([KMGT]?)B?(/task)?", request)):
        return 0
    amount, unit, per_task = found.groups()
    if not unit and (site := _text(Path(os.environ.get("LSF_ENVDIR", "/etc"), "lsf.conf"))):
        units = re.findall(r"^\s*LSF_UNIT_FOR_LIMITS\s*=\W*([KMGT])", site.upper(), re.MULTILINE)
        unit = units[-1] if units else "M"
    return float(amount) * _UNITS.get(unit, 0) * (allotted_cores() if per_task else 1)


def _number(variable: str) -> int:
    """Return the number that an environment variable starts with, or 0."""
    found = re.match(r"\d+", os.environ.get(variable, ""))
    return int(found[0]) if found else 0


def _cgroup_limits(*names: str) -> Iterator[list[int]]:
    """Yield the numbers in the named files, for this process's cgroups and their parents."""
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        # Cgroups v1 list "cpuacct,cpu" for a folder "cpu,cpuacct", with a link for each name.
        for controller in {controllers, *controllers.split(",")}:
            for level in (Path(group), *Path(group).parents):
                folder = _CGROUPS / controller / level.relative_to("/")
                words = [word for name in names for word in _text(folder / name).split()]
                # Where there is no limit, the file holds "max" or -1.
                if len(words) >= len(names) and all(map(str.isdigit, words)):
                    yield list(map(int, words))


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""
