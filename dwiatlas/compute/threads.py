"""Parallel loops with a limit on the number of threads.

Kernels write disjoint slices, so results do not depend on that number.
"""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from itertools import pairwise
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_PIECES_PER_THREAD = 4
_budget: ContextVar[tuple[int, ThreadPoolExecutor] | None] = ContextVar("budget", default=None)


def available_cores() -> int:
    """Count the cores that this process may use, which can be fewer than the machine has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def thread_budget(threads: int) -> Iterator[None]:
    """Let `parallel_for` use `threads` threads inside a ``with`` block.

    BLAS is limited to one thread there, because its rounding changes with the number of threads.
    """
    with ThreadPoolExecutor(threads) as pool, _libraries(len(sys.modules)).limit(limits=1):
        token = _budget.set((threads, pool) if threads > 1 else None)
        try:
            yield
        finally:
            _budget.reset(token)


@lru_cache(maxsize=1)
def _libraries(_imported_modules: int) -> ThreadpoolController:
    """Find the loaded BLAS and OpenMP libraries. That is slow, and only an import adds one."""
    return ThreadpoolController()


def parallel_for(function: Callable[..., None], count: int, *args: Any, grain: int = 1) -> None:
    """Split ``range(count)`` into pieces, and call ``function(start, stop, *args)`` on each.

    Outside a `thread_budget` there is one piece, which runs on the calling thread.

    Parameters
    ----------
    function : callable
        Must write only to the part of its output that belongs to ``range(start, stop)``.
    count : int
        The number of items.
    *args
        Passed to every call.
    grain : int
        The fewest items that are worth handing to a thread.

    Examples
    --------
    >>> squares = [0] * 4
    >>> def fill(start, stop):
    ...     squares[start:stop] = [n * n for n in range(start, stop)]
    >>> with thread_budget(2):
    ...     parallel_for(fill, 4)
    >>> squares
    [0, 1, 4, 9]
    """
    budget = _budget.get()
    if budget is None or count < 2 * grain:
        function(0, count, *args)
        return
    threads, pool = budget
    pieces = min(threads * _PIECES_PER_THREAD, count // grain)
    edges = [count * piece // pieces for piece in range(pieces + 1)]
    for task in [pool.submit(function, start, stop, *args) for start, stop in pairwise(edges)]:
        task.result()


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Call a function on each item, one item to a thread, and list the results in their order.

    Examples
    --------
    >>> with thread_budget(2):
    ...     parallel_map(abs, [-1, 2, -3])
    [1, 2, 3]
    """
    budget = _budget.get()
    return list((budget[1].map if budget and len(items) > 1 else map)(function, items))
