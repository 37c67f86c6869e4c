"""The errors that dwiatlas raises on purpose."""

from collections.abc import Iterator
from contextlib import contextmanager


class DwiatlasError(Exception):
    """A run could not finish. The command line exits with status 1."""


class InputError(DwiatlasError):
    """A file or setting is wrong; the message names it and the cause. Exit status 2."""


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Name `source` in input errors from code that sees only arrays."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{source}: "):
            raise
        raise InputError(f"{source}: {error}") from None
