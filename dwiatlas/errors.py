"""The errors that dwiatlas raises on purpose."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

# How Python, its threads, the loader and the system say it, in that order.
_NO_MEMORY = re.compile(
    "MemoryError|can't start new thread|failed to map segment|[Cc]annot allocate memory"
)
_MOST_LINES = 20  # With a heading, they fit on a terminal's screen.


class DwiatlasError(Exception):
    """A run could not finish. The command line exits with status 1."""


class InputError(DwiatlasError):
    """A file or setting is wrong; the message names it and the cause. Exit status 2."""


def lacks_memory(error: BaseException | str) -> bool:
    """Return whether an error, or its text from another process, says that memory ran out."""
    if isinstance(error, str):
        return bool(_NO_MEMORY.search(error))
    cause = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
    return lacks_memory(f"{type(error).__name__}: {error}") or bool(cause and lacks_memory(cause))


def out_of_memory(where: str = "") -> DwiatlasError:
    """Return the error for a run that ran out of memory. `where` names the step, if it is known."""
    return DwiatlasError(
        f"memory ran out{where and f' ({where})'}; allow the run more, or use fewer --nprocs"
    )


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Put `source`, such as a file, before the message of any `InputError` raised in the block.

    Code that sees only arrays cannot name the file itself.
    """
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{source}: "):
            raise
        raise InputError(f"{source}: {error}") from None


def first_few(items: Iterable[object], most: int = 5, separator: str = ", ") -> str:
    """Join the first few items for a message, and count the rest.

    Examples
    --------
    >>> first_few("abcde", most=3)
    'a, b, c and 2 more'
    """
    every = list(items)
    more = f" and {len(every) - most} more" if len(every) > most else ""
    return separator.join(map(str, every[:most])) + more


def first_lines(causes: Iterable[object]) -> str:
    """Put the first of a message's causes on indented lines of their own, and count the rest."""
    every = list(causes)
    more = [f"and {len(every) - _MOST_LINES} more"] if len(every) > _MOST_LINES else []
    return "\n  ".join(map(str, [*every[:_MOST_LINES], *more]))


def raise_all(found: Sequence[str | None]) -> None:
    """Raise one `InputError` that counts the distinct problems and lists the first, if any."""
    problems = list(dict.fromkeys(filter(None, found)))
    if len(problems) == 1:
        raise InputError(problems[0])
    if problems:
        raise InputError(f"{len(problems)} problems in the input:\n  {first_lines(problems)}")
