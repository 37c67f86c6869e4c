"""Call ``sbatch``, ``squeue`` and ``scancel``.

A job's id is what ``sbatch --parsable`` prints: its number, or "number;cluster".
"""

import os
import re
import subprocess
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from dwiatlas.errors import DwiatlasError

# These variables would hide jobs from squeue and scancel, or point them at another cluster.
_FILTERS = "SQUEUE_", "SCANCEL_", "SLURM_CLUSTERS"
# These variables would make sbatch run a job many times, or wait until it has ended.
_NOT_FOR_SBATCH = "SBATCH_ARRAY_INX", "SBATCH_WAIT"


class CommandFailed(DwiatlasError):
    """One of SLURM's commands failed. The message includes its error output."""


@dataclass(frozen=True)
class Listed:
    """One job's row in the output of ``squeue``."""

    state: str
    reason: str
    partitions: str
    script: Path


def sbatch(arguments: Sequence[str], script: Path) -> str | None:
    """Submit a script from its own folder. Return the job's id, or None if none is printed."""
    environment = {k: v for k, v in os.environ.items() if k not in _NOT_FOR_SBATCH}
    answer = _run(["sbatch", "--parsable", *arguments, str(script)], environment, script.parent)
    # Some sites wrap sbatch in a script that prints further lines.
    found = re.findall(r"^(?:Submitted batch job )?(\d+(?:;\S+)?)\s*$", answer, re.MULTILINE)
    return found[-1] if found else None


def squeue(clusters: Iterable[str]) -> dict[str, Listed]:
    """Return the user's current and recent jobs on the clusters, by id. The local one is ""."""
    jobs = {}
    for cluster in sorted(set(clusters)):
        # Keep the headings: with several clusters, only they tell which one a row belongs to.
        command = ["squeue", *_on(cluster), "-a", "-t", "all", "-u", str(os.getuid())]
        for line in _run([*command, "-o", "%i|%T|%r|%P|%o"], _unfiltered()).splitlines():
            if cluster and line.startswith("CLUSTER: "):
                cluster = line.split()[1]
            elif row := re.fullmatch(r"(\d+)\|(.*?)\|(.*?)\|(.*?)\|(.*)", line):
                job = f"{row[1]};{cluster}" if cluster else row[1]
                jobs[job] = Listed(row[2], row[3], row[4], Path(row[5]))
    return jobs


def scancel(jobs: Iterable[str]) -> None:
    """Cancel those of the jobs that have not ended."""
    for command in scancel_commands(jobs):
        _run([command[0], "--quiet", *command[1:]], _unfiltered())


def scancel_commands(jobs: Iterable[str]) -> list[list[str]]:
    """Return the commands that cancel the jobs, one for each cluster."""
    numbers = defaultdict(list)
    for job in jobs:
        numbers[cluster_of(job)].append(number_of(job))
    return [["scancel", *_on(cluster), *numbers[cluster]] for cluster in numbers]


def number_of(job: str) -> str:
    """Return a job's number, which is unique only within its cluster."""
    return job.partition(";")[0]


def cluster_of(job: str) -> str:
    """Return the name of a job's cluster, which is empty for the local one."""
    return job.partition(";")[2]


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _unfiltered() -> dict[str, str]:
    return {key: value for key, value in os.environ.items() if not key.startswith(_FILTERS)}


def _run(command: list[str], environment: dict[str, str], folder: Path | None = None) -> str:
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, cwd=folder, env=environment
    )
    if done.returncode:
        said = os.fsdecode(done.stderr or done.stdout).split()
        raise CommandFailed(f"{command[0]} failed: {' '.join(said) or done.returncode}")
    return os.fsdecode(done.stdout)
