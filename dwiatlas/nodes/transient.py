"""Bulky compact files, which are deleted once used and remade if they are needed again.

A compact file has its digest in its name, so the nodes that used it still count as cached
after it is gone. Beside it stays its recipe: the interface and the inputs that made it.
"""

import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dwiatlas.io.digests import FileState, files_in
from dwiatlas.nodes.results import Values


@dataclass(frozen=True)
class _Recipe:
    interface: Callable[..., Any]
    inputs: Values
    output: str
    state: FileState


def write_recipe(file: Path, interface: Callable[..., Any], inputs: Values, output: str) -> Path:
    """Make a file transient, and return its recipe's path.

    The file is the `output` of the interface that ``interface(**inputs)`` makes.
    """
    path = _recipe_path(file)
    path.write_bytes(pickle.dumps(_Recipe(interface, inputs, output, FileState.of(file))))
    return path


def discard(files: Iterable[Path]) -> None:
    """Delete those of the files that can be remade."""
    for file in files:
        if _recipe_path(file).is_file():
            file.unlink(missing_ok=True)


@contextmanager
def restored(inputs: Values) -> Iterator[None]:
    """Remake the transient files among `inputs` that are gone or damaged, for this block only."""
    remade = [file for file in files_in(inputs) if _remake_if_lost(file)]
    yield
    discard(remade)


def _recipe_path(file: Path) -> Path:
    return file.with_name(f"_{file.name}.recipe")


def _remake_if_lost(file: Path) -> bool:
    if not _recipe_path(file).is_file():
        return False
    recipe = pickle.loads(_recipe_path(file).read_bytes())
    if recipe.state.holds_for(file):
        return False
    with restored(recipe.inputs), tempfile.TemporaryDirectory(dir=file.parent) as scratch:
        outputs = recipe.interface(**recipe.inputs).run(cwd=scratch).outputs
        Path(getattr(outputs, recipe.output)).replace(file)
    return True
