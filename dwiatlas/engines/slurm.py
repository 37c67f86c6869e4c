"""Submit a run's jobs to SLURM. Both engines use this."""

import re
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from dwiatlas.engines.options import Engine
from dwiatlas.engines.resources import Request
from dwiatlas.engines.slurm_commands import CommandFailed, number_of, sbatch
from dwiatlas.engines.slurm_queue import Job, Queue, label
from dwiatlas.engines.slurm_script import Scripts
from dwiatlas.engines.slurm_states import (
    COMPLETED,
    ENDED,
    LOST,
    UNLISTED,
    Refusal,
    classify_refusal,
)
from dwiatlas.errors import DwiatlasError, InputError

_POLLS_FOR_UNANSWERED = 4
_ALL_ENDED = "ended"  # The last line in the list of submitted jobs, if the run left none.
_ADVICE = {
    "OUT_OF_MEMORY": "; raise the plugin argument mem_factor, or your own --mem",
    "TIMEOUT": "; raise the plugin argument time_factor, or your own --time",
}


class EarlierJobFailed(DwiatlasError):
    """A job was not submitted, because one that it depends on has failed."""


class Slurm:
    """Submit one run's jobs and follow them. Use it within `Slurm.session`.

    Parameters
    ----------
    folder
        Where the scripts, the logs and the list of submitted jobs are kept.
    engine
        Holds the plugin arguments.
    """

    def __init__(self, folder: Path, engine: Engine) -> None:
        self._folder, self._engine = folder.resolve(), engine
        self._ids = self._folder / "submitted"
        self._scripts = Scripts(self._folder, engine)
        self._queue = Queue(self._scripts, engine)

    @contextmanager
    def session(self) -> Iterator[None]:
        """On entry, wait for jobs that a killed run left. On exit, cancel those of this run."""
        for command in ("sbatch", "squeue", "scancel"):
            if not shutil.which(command):
                raise InputError(f"there is no {command} on the PATH; is this a SLURM cluster?")
        self._folder.mkdir(parents=True, exist_ok=True)
        if (earlier := self._earlier_jobs()) is not None:
            self._queue.wait_for_earlier_run(earlier, self._ids)
        self._ids.unlink(missing_ok=True)
        self._ids.touch()
        self._scripts.withdraw_all()
        try:
            yield
        finally:
            if not self._queue.cancel_all():
                with suppress(OSError):  # A full disk must not hide the run's own error.
                    self._record(_ALL_ENDED)

    def submit(
        self, name: str, call: Callable[[], object], request: Request, after: Sequence[str] = ()
    ) -> str:
        """Submit a job that runs `call` once the jobs `after` have succeeded, and return its id.

        This waits while ``max_jobs`` are in the queue, or while SLURM accepts no more.
        """
        queue, patience = self._queue, self._engine.number("patience_seconds")
        deadline = None
        while True:
            chain = self._wait_for_room(after)
            try:
                return self._attempt(name, self._scripts.write(name, call, request), chain)
            except CommandFailed as error:
                refusal = classify_refusal(str(error), bool(queue.jobs))
                # A job that this one depends on has just failed, or SLURM has forgotten it.
                outdated = chain and "dependency problem" in str(error)
                if refusal is Refusal.PERMANENT and not outdated:
                    raise
                if deadline is None or (refusal is Refusal.QUEUE_FULL and queue.can_shrink()):
                    deadline = time.monotonic() + patience
                elif time.monotonic() > deadline:
                    raise
                if not outdated:
                    queue.warn(refusal.name, f"{error}; the run waits, and tries again")
            queue.pause()

    def refresh(self) -> None:
        """Update the jobs' states, at most once in ``poll_seconds``. Raise if one cannot start."""
        if self._queue.live():
            self._queue.refresh()

    def final_state(self, job: str) -> str | None:
        """Return the state in which a job ended, or None if it had not at the last refresh."""
        state = self._queue.jobs[job].state
        return state if state in ENDED else None

    def poll(self, job: str) -> str | None:
        """Refresh the jobs' states, and return this job's `final_state`."""
        self.refresh()
        return self.final_state(job)

    def failure(self, job: str) -> DwiatlasError:
        """Return the error for a job that failed, with its state and the last line of its log."""
        known = self._queue.jobs[job]
        log, last = self._scripts.log(known.name), ""
        with suppress(OSError, IndexError):
            last = f" ({log.read_text(errors='replace').strip().splitlines()[-1].strip()})"
        ended = {
            COMPLETED: "ended without a result",
            LOST: "is not shown by squeue, and has left no result",
        }.get(known.state, f"ended as {known.state}")
        see = f"; see {log}" if log.exists() else ""
        advice = _ADVICE.get(known.state, "")
        return DwiatlasError(f"SLURM job {label(job)}, {known.name}, {ended}{last}{advice}{see}")

    def _earlier_jobs(self) -> set[str] | None:
        """Return the ids that an earlier run recorded, or None if it cannot have left a job.

        Whatever is unreadable or cut short is skipped. The queue still shows such jobs' scripts.
        """
        try:
            text = self._ids.read_text("utf-8", errors="replace")
        except FileNotFoundError:
            return None
        except OSError:
            text = ""
        ids = re.findall(r"^(\d+(?:;[\w.+-]+)?)\n", text, re.MULTILINE)
        return None if _ALL_ENDED in text.splitlines() else set(ids)

    def _record(self, line: str) -> None:
        with self._ids.open("a", encoding="utf-8") as file:
            print(line, file=file)

    def _wait_for_room(self, after: Sequence[str]) -> list[str]:
        """Wait until a job can be submitted, and return the flags that make it follow `after`."""
        queue = self._queue
        while True:
            states = {job: queue.jobs[job].state for job in after}
            live = [number_of(job) for job in after if states[job] != COMPLETED]
            if any(state in ENDED and state != COMPLETED for state in states.values()):
                raise EarlierJobFailed
            if len(queue.live()) < int(self._engine.number("max_jobs")) and (
                UNLISTED not in states.values()
            ):
                chain = [f"--dependency=afterok:{':'.join(live)}", "--kill-on-invalid-dep=yes"]
                return chain if live else []
            queue.pause()

    def _attempt(self, name: str, script: Path, chain: list[str]) -> str:
        """Call ``sbatch`` once, and return the job's id. If it gives none, look in the queue."""
        queue = self._queue
        # All jobs go to the cluster that took the first, because a dependency cannot span two.
        cluster = [f"--clusters={queue.clusters}"] if queue.jobs and queue.clusters else []
        job = None
        try:
            job = sbatch([*self._scripts.arguments, *cluster, *chain], script) or self._find(script)
            if job is None:
                raise DwiatlasError("sbatch named no job, and squeue shows none; check sbatch_args")
        except CommandFailed as error:
            unanswered = classify_refusal(str(error), bool(queue.jobs)) is Refusal.NO_ANSWER
            if not unanswered or (job := self._find(script)) is None:
                raise
        finally:
            if job is None:
                self._scripts.withdraw(script)
                queue.withdrawn.add(script)
        queue.jobs[job] = Job(name, script)
        self._record(job)
        return job

    def _find(self, script: Path) -> str | None:
        for _ in range(_POLLS_FOR_UNANSWERED):
            self._queue.pause()
            if job := self._queue.job_of(script):
                return job
        return None
