"""Follow a run's jobs with ``squeue``, so that a cluster needs no accounting database."""

import logging
import os
import shlex
import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from pathlib import Path

from dwiatlas.engines import shared_disk
from dwiatlas.engines.options import Engine
from dwiatlas.engines.slurm_commands import (
    CommandFailed,
    Listed,
    cluster_of,
    number_of,
    scancel,
    scancel_commands,
    squeue,
)
from dwiatlas.engines.slurm_script import Scripts
from dwiatlas.engines.slurm_states import (
    COMPLETED,
    ENDED,
    LOST,
    UNLISTED,
    Wait,
    classify_wait,
    remedy,
)
from dwiatlas.errors import DwiatlasError


@dataclass
class Job:
    """A submitted job, its last known state, and the time `since` which it has been in it."""

    name: str
    script: Path
    state: str = "PENDING"
    wait: Wait = Wait.NORMAL
    since: float = field(default_factory=time.monotonic)


class Queue:
    """The states of a run's jobs. Updating them warns of, or raises for, jobs that cannot start.

    Attributes
    ----------
    jobs
        The jobs that this run has submitted, by id.
    withdrawn
        The scripts of submissions that got no answer. A job that turns up for one is cancelled.
    """

    def __init__(self, scripts: Scripts, engine: Engine) -> None:
        self._scripts = scripts
        self._poll, self._patience = map(engine.number, ("poll_seconds", "patience_seconds"))
        self.jobs: dict[str, Job] = {}
        self.withdrawn: set[Path] = set()
        self._listed: dict[str, Listed] = {}
        self._polled, self._progressed = -inf, time.monotonic()
        self._warned: dict[str, float] = {}

    @property
    def clusters(self) -> str:
        """The cluster that took this run's first job; until then, those that the user asks for."""
        return cluster_of(next(iter(self.jobs))) if self.jobs else self._scripts.clusters

    def live(self) -> list[str]:
        """Return the ids of this run's jobs that have not ended."""
        return [job for job, known in self.jobs.items() if known.state not in ENDED]

    def can_shrink(self) -> bool:
        """Return whether the user has a job whose end would make room under a submit limit.

        If this process itself runs in a SLURM job, that one does not count.
        """
        listed = {number_of(job) for job, row in self._listed.items() if row.state not in ENDED}
        return bool(listed - {os.environ.get("SLURM_JOB_ID")})

    def job_of(self, script: Path) -> str | None:
        """Return the id of the job that runs this script, if the last poll showed one."""
        return next((job for job, row in self._listed.items() if row.script == script), None)

    def refresh(self) -> None:
        """Poll the queue, unless that was done within the last ``poll_seconds``."""
        if time.monotonic() - self._polled >= self._poll:
            self._update()

    def pause(self) -> None:
        """Sleep for ``poll_seconds``, and then poll the queue."""
        time.sleep(self._poll)
        self._update()

    def warn(self, topic: str, message: str) -> None:
        """Log a warning, at most once in ``patience_seconds`` for each topic."""
        if time.monotonic() - self._warned.get(topic, -inf) > self._patience:
            self._warned[topic] = time.monotonic()
            logging.getLogger("dwiatlas").warning(message)

    def wait_for_earlier_run(self, earlier: Collection[str], record: Path) -> None:
        """Wait until no job of an earlier run is left, and cancel those that can never start.

        Parameters
        ----------
        earlier
            The ids that the earlier run recorded. Any others are found by their scripts.
        record
            The file that held the ids, to be named if SLURM does not answer.
        """
        clusters = set(map(cluster_of, earlier)) or {""}
        advice = f" (if the earlier run's jobs have ended, delete {record})"
        while live := {
            job: row
            for job, row in self._ask(clusters, advice).items()
            if row.state not in ENDED and (job in earlier or self._scripts.owns(row.script))
        }:
            waiting = f"Waiting for {len(live)} jobs of an earlier run"
            self.warn("earlier", f"{waiting}; to end them: {_cancelling(live)}")
            for job, row in live.items():
                wait = classify_wait(row.state, row.reason, row.partitions)
                if wait is Wait.IMPOSSIBLE and self._scripts.owns(row.script):
                    self._cancel([job])
                elif wait is not Wait.NORMAL:
                    self.warn(row.reason, f"SLURM job {label(job)} is waiting: {_cause(row)}")
            time.sleep(self._poll)

    def cancel_all(self) -> bool:
        """Cancel this run's unfinished jobs, including any whose submission was interrupted.

        Return whether any may still be running, since a job takes a while to stop.
        """
        left = [job for job, known in self.jobs.items() if known.state not in ENDED - {LOST}]
        if self.withdrawn:
            with suppress(CommandFailed):
                left += self._strays(squeue([self.clusters]))
        self._cancel(left)
        return bool(left or self.withdrawn)

    def _update(self) -> None:
        self._listed = self._ask([self.clusters, *map(cluster_of, self.jobs)])
        self._polled = now = time.monotonic()
        self._cancel(self._strays(self._listed))
        for job in self.live():
            known, row = self.jobs[job], self._listed.get(job)
            state = row.state if row else self._state_unlisted(known)
            wait = classify_wait(state, row.reason, row.partitions) if row else Wait.NORMAL
            if state != known.state or state == "RUNNING":
                self._progressed = now
            if (state, wait) != (known.state, known.wait):
                known.state, known.wait, known.since = state, wait, now
        for job in self.live():
            if job in self._listed:
                self._check_waiting(job, self._listed[job], now)

    def _state_unlisted(self, job: Job) -> str:
        """Return the state of a job that ``squeue`` does not show.

        SLURM forgets a job minutes after it ends, so success is read from a file that it leaves.
        """
        if self._scripts.has_succeeded(job.script):
            return COMPLETED
        overdue = time.monotonic() - job.since > shared_disk.SHARED_DISK_SECONDS
        return LOST if job.state == UNLISTED and overdue else UNLISTED

    def _check_waiting(self, job: str, row: Listed, now: float) -> None:
        """Raise if the job will not start, and warn if it waits for an unusual reason."""
        known, cause = self.jobs[job], _cause(row)
        which, waited = f"SLURM job {label(job)}, {known.name},", now - known.since
        if known.wait is Wait.IMPOSSIBLE and waited > 0:  # Two polls must agree.
            raise DwiatlasError(f"{which} can never start: {cause}; {remedy(cause)}")
        if known.wait is Wait.BLOCKED:
            if waited > self._patience:
                raise DwiatlasError(
                    f"{which} could not start for {self._patience:g} s (patience_seconds): {cause}"
                )
            ending = f"The run waits for {self._patience:g} s"
            self.warn(cause, f"{which} cannot start: {cause}; {remedy(cause)}. {ending}.")
        elif known.wait is Wait.UNCERTAIN and now > self._progressed:
            self.warn(cause, f"{which} is waiting: {cause}")
        elif now - self._progressed > self._patience:
            idle = f"No job has run for {(now - self._progressed) / 60:.0f} minutes"
            self.warn("idle", f"{idle}. {which} is waiting: {cause}")

    def _strays(self, listed: dict[str, Listed]) -> list[str]:
        """Return the jobs that reached the queue after their submission was given up."""
        live = {job: row for job, row in listed.items() if row.state not in ENDED}
        return [job for job, row in live.items() if row.script in self.withdrawn]

    def _ask(self, clusters: Collection[str], advice: str = "") -> dict[str, Listed]:
        """Call ``squeue``, and retry on any error: jobs go on while the controller is down."""
        deadline = time.monotonic() + self._patience
        while True:
            try:
                return squeue(clusters)
            except CommandFailed as error:
                if time.monotonic() > deadline:
                    raise DwiatlasError(f"{error}{advice}") from None
                self.warn("squeue", f"{error}{advice}; trying again for {self._patience:g} s")
            time.sleep(self._poll)

    def _cancel(self, jobs: list[str]) -> None:
        try:
            scancel(jobs)
        except CommandFailed as error:
            self.warn(str(jobs), f"{error}; to end the jobs: {_cancelling(jobs)}")


def label(job: str) -> str:
    """Return a job's number for a message, with its cluster if that is not the local one."""
    return job.replace(";", " on ")


def _cause(row: Listed) -> str:
    return row.reason if row.state == "PENDING" else row.state


def _cancelling(jobs: Iterable[str]) -> str:
    return "; ".join(map(shlex.join, scancel_commands(jobs)))
