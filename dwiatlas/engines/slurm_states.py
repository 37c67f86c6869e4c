"""Classify SLURM's job states, its reasons for a pending job, and the errors of ``sbatch``.

The table under "When something goes wrong" in ``docs/clusters.md`` says what a run does in each
case. An unknown reason gets a warning while the run waits, and an unknown error ends the run.
"""

import re
from enum import Enum, auto

COMPLETED = "COMPLETED"
UNLISTED = "UNLISTED"
"""Our state for a job that ``squeue`` does not show, and that has not recorded its success."""
LOST = "LOST"
"""Our state for a job that stayed unlisted for longer than a shared disk can explain."""
ENDED = frozenset({
    COMPLETED, LOST, "FAILED", "CANCELLED", "OUT_OF_MEMORY", "TIMEOUT", "NODE_FAIL", "PREEMPTED",
    "BOOT_FAIL", "DEADLINE",
})  # fmt: skip
"""The states that a job never leaves."""


class Wait(Enum):
    """Why a job has not ended yet."""

    NORMAL = auto()  # It is running, or other jobs are ahead of it.
    UNCERTAIN = auto()  # It may start without help: a quota is in use, or nodes are down.
    BLOCKED = auto()  # It starts only if someone steps in.
    IMPOSSIBLE = auto()  # Its request breaks a limit.


class Refusal(Enum):
    """Why ``sbatch`` failed."""

    QUEUE_FULL = auto()
    NO_ANSWER = auto()  # The controller may have taken the job all the same.
    PERMANENT = auto()


_HELD = "[Hh]eld|Hold|HOLD|SPECIAL_EXIT"
_REASONS = {
    Wait.NORMAL: "^(None|Priority|Resources|Dependency|BeginTime|Prolog|Cleaning|Waiting.*|)$",
    Wait.IMPOSSIBLE: (
        "PartitionTimeLimit|Per(Job|Node|Limit)|QOSMin|NotAllowed|BadConstraints|NeverSatisfied"
    ),
    # These are usually permanent, but also show while nodes or the accounting database are down.
    Wait.BLOCKED: "^Invalid|Partition(Config|NodeLimit)|ReservationDeleted",
}
_QUEUE_FULL = "SubmitJob|MaxJobCount|queue full|unable to accept"
_NO_ANSWER = (
    "(?i)temporarily|try again|timed out|connect|(send|receive) failure|zero bytes|standby"
    "|unexpected (message|missing socket)|shutting down"
)


def classify_wait(state: str, reason: str, partitions: str) -> Wait:
    """Classify a job that has not ended, by its columns in ``squeue``."""
    if re.search(_HELD, reason if state == "PENDING" else state):
        return Wait.BLOCKED
    if state != "PENDING":
        return Wait.NORMAL
    wait = next((wait for wait in _REASONS if re.search(_REASONS[wait], reason)), Wait.UNCERTAIN)
    # SLURM gives the reason of only one partition, and the job may start in another.
    elsewhere = "," in partitions and not reason.startswith("Dependency")
    return Wait.UNCERTAIN if elsewhere and wait is not Wait.NORMAL else wait


def classify_refusal(message: str, has_submitted: bool) -> Refusal:
    """Classify an error of ``sbatch``. `has_submitted` is whether it took a job of this run."""
    # One sentence covers all of the accounting limits. The line before it usually names which.
    unnamed = "job submit limit" in message and not re.search(r"\b(QOS|Assoc|Max)[A-Z]", message)
    if unnamed or re.search(_QUEUE_FULL, message):
        return Refusal.QUEUE_FULL
    # A cluster that is down and one whose name is misspelt get the same message.
    if re.search("can't be reached now|talking to the database", message):
        return Refusal.NO_ANSWER if has_submitted else Refusal.PERMANENT
    return Refusal.NO_ANSWER if re.search(_NO_ANSWER, message) else Refusal.PERMANENT


def remedy(reason: str) -> str:
    """Return advice for a job that cannot start for this reason."""
    for pattern, advice in {
        _HELD: "release it with `scontrol release`",
        "Time|Wall|Minutes": "choose another partition, or ask for less time with --time",
        "Mem": "choose another partition, or ask for less memory with --mem-gb",
        "Cpu": "choose another partition, or change --nprocs",
        "PartitionConfig": "check the partition's limits on time, cores and memory",
    }.items():
        if re.search(pattern, reason):
            return advice
    return "check the plugin arguments sbatch_args and template"
