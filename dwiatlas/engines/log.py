"""Write a run's log files, and time its steps."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

LOG_FILE = "dwiatlas.log"
_log = logging.getLogger("dwiatlas")


class _QuietLog(logging.FileHandler):
    """A log file that ignores errors in writing, so that it never ends a run."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, encoding="utf-8", errors="backslashreplace", delay=True)
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # The file is opened here, outside `handleError`.
            super().emit(record)

    def handleError(self, record: logging.LogRecord) -> None:
        """Print nothing. The run reports a full disk once, and not for each line of the log."""

    def close(self) -> None:
        with suppress(OSError):
            super().close()


@contextmanager
def timed(step: str) -> Iterator[None]:
    """Log how long the block took, if it succeeds."""
    start = time.monotonic()
    yield
    _log.info("%s: %.1f s", step, time.monotonic() - start)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect the block's warnings in a list, even if the caller's logging hides them."""
    found: list[str] = []
    level, shown = _log.level, _log.getEffectiveLevel()

    def copy(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            found.append(record.getMessage())
        return record.levelno >= shown

    _log.addFilter(copy)
    _log.setLevel(min(shown, logging.WARNING))
    try:
        yield found
    finally:
        _log.removeFilter(copy)
        _log.setLevel(level)


@contextmanager
def run_logged_to(path: Path) -> Iterator[None]:
    """Append the steps, the warnings and the error of the block to a file.

    The caller's own logging is not affected. This is why records are copied by a filter: adding a
    handler would stop Python from printing warnings in a program that has set up no logging.
    """
    file, level, shown = _QuietLog(path), _log.level, _log.getEffectiveLevel()

    def copy(record: logging.LogRecord) -> bool:
        file.handle(record)
        return record.levelno >= shown

    _log.addFilter(copy)
    _log.setLevel(min(shown, logging.INFO))
    try:
        yield
    except BaseException as error:
        cause = f"{type(error).__name__}: {error}"
        file.handle(logging.makeLogRecord({"levelname": "ERROR", "msg": cause}))
        raise
    finally:
        _log.removeFilter(copy)
        _log.setLevel(level)
        file.close()


@contextmanager
def engines_logged_to(path: Path) -> Iterator[None]:
    """Send the warnings and errors of Nipype and Pydra to a file, and not to the terminal."""
    handler = _QuietLog(path)
    handler.setLevel(logging.WARNING)
    loggers = [logging.getLogger(name) for name in ("nipype", "pydra", "concurrent.futures")]
    before = [(logger.handlers, logger.propagate) for logger in loggers]
    for logger in loggers:
        logger.handlers, logger.propagate = [handler], False
    try:
        yield
    finally:
        for logger, state in zip(loggers, before, strict=True):
            logger.handlers, logger.propagate = state
        handler.close()
