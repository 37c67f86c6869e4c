"""Declaring a function as a step of a graph: its outputs, and the settings that it reads."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from dwiatlas.atlas.publish import STAGING
from dwiatlas.methods import Operation

Outputs = dict[str, Any]
"""What a stage or a step returns, by output. An output that is None or absent stays unset."""

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Declaration:
    """What a graph needs to know of a function. `step` and `bookkeeping` explain the fields."""

    outputs: tuple[str, ...]
    reads: tuple[str, ...] | None = ()
    uses: tuple[Operation, ...] = ()
    is_bookkeeping: bool = False
    tolerates_missing: bool = False


DECLARATIONS: dict[Callable[..., Any], Declaration] = {}


def step(
    *outputs: str, reads: tuple[str, ...] | None = (), uses: tuple[Operation, ...] = ()
) -> Callable[[Function], Function]:
    """Declare a function whose result a graph caches. The function itself is not changed.

    Its parameters are its node's inputs, but for `folder`, where it writes its files. It must be
    defined at the top of a module, so that it can be pickled.

    Parameters
    ----------
    *outputs : str
        The keys of the dict that it returns.
    reads : tuple of str or None
        The settings and sections that it reads from its parameter `settings`; None for all. It
        reruns only if one of these changes, and reading another raises an error.
    uses : tuple of str
        The operations of the `Method` that it calls. It reads their settings too.
    """
    return _declaring(Declaration(outputs, reads, uses))


def bookkeeping(*outputs: str, tolerates_missing: bool = False) -> Callable[[Function], Function]:
    """Declare a function that only picks one scan's values out of a cohort's, or gathers them.

    That is so quick that it is never cached. So it can see the whole cohort without making the
    steps after it depend on all of it. It must not change its arguments.

    Parameters
    ----------
    *outputs : str
        The keys of the dict that it returns. It may return one `Missing` for all of them.
    tolerates_missing : bool
        Whether it is called even if an input is `Missing`. The lists of a join always keep theirs.
    """
    return _declaring(Declaration(outputs, None, (), True, tolerates_missing))


def staged_files(folder: Path) -> list[str]:
    """List the files that a step wrote for the user's output folder."""
    return sorted(str(path) for path in (folder / STAGING).rglob("*") if path.is_file())


def _declaring(declaration: Declaration) -> Callable[[Function], Function]:
    def declare(function: Function) -> Function:
        DECLARATIONS[function] = declaration
        return function

    return declare
