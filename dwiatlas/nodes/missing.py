"""What a node gives in place of its outputs when it has none.

A Nipype graph is fixed before it runs, so a failed scan or a round that is not needed cannot be
cut out of it. Instead, a node that receives one of these values passes it on without running.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from traceback import format_exception
from typing import Self

from dwiatlas.errors import InputError, first_lines, lacks_memory


@dataclass(frozen=True)
class Skipped:
    """There was nothing to do, as in a round after the template has converged."""


@dataclass(frozen=True)
class Failure:
    """A stage failed on this scan or subject.

    Attributes
    ----------
    cause : str
        For the user.
    trace : str or None
        The traceback, or None if the cause is bad input.
    """

    cause: str
    trace: str | None = None

    @classmethod
    def of(cls, error: Exception, what_failed: str) -> Self:
        """Describe an error. One about the input already names its file."""
        if isinstance(error, InputError):
            return cls(str(error))
        cause = f"{what_failed}: {type(error).__name__}: {error}"
        return cls(cause, "".join(format_exception(error)))


SKIPPED = Skipped()
Missing = Skipped | Failure


def is_machine_fault(error: Exception) -> bool:
    """Tell whether an error says nothing about a scan, and so is no reason to leave it out."""
    return isinstance(error, OSError) or lacks_memory(error)


def first_missing(values: Iterable[object]) -> Missing | None:
    """Return the first failure among `values`, or else a skip, or else None."""
    missing = [value for value in values if isinstance(value, Missing)]
    failures = [value for value in missing if isinstance(value, Failure)]
    return next(iter(failures or missing), None)


def no_scan_left(headline: str, results: Iterable[object]) -> InputError:
    """Make the error for when the failures among `results` leave nothing to go on with."""
    causes = dict.fromkeys(result.cause for result in results if isinstance(result, Failure))
    return InputError(f"{headline}\n  {first_lines(causes)}".rstrip())
