"""Setting an environment variable for the length of a run, so that its workers inherit it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def variable_set(name: str, value: object) -> Iterator[None]:
    """Set a variable within the block, and then put it back as it was."""
    before, os.environ[name] = os.environ.get(name), str(value)
    try:
        yield
    finally:
        if before is None:
            del os.environ[name]
        else:
            os.environ[name] = before
