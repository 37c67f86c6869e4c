"""The `result_*.pklz` files through which Nipype's nodes hand on their outputs."""

import shutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Bunch, InterfaceResult
from nipype.pipeline.engine.utils import load_resultfile
from nipype.utils.filemanip import savepkl

from dwiatlas.atlas.publish import STAGING
from dwiatlas.io.digests import FileState, stamps_of

Values = dict[str, Any]
"""A node's inputs or outputs, by field."""


@dataclass(frozen=True)
class Receipt:
    """What a node records when it has done real work, so that it need not do it again.

    Attributes
    ----------
    identity : str
        A digest of its interface and its inputs.
    inputs, outputs : dict of FileState
        The files that it read, and those of its own that must stay as they are, by path.
    failed : bool
        Whether its outputs are a `Failure`.
    run_id : str or None
        Names the run in which it worked, for the log.
    seconds : float
        How long it took.
    """

    identity: str
    inputs: dict[str, FileState]
    outputs: dict[str, FileState] = field(default_factory=dict)
    failed: bool = False
    run_id: str | None = None
    seconds: float = 0.0


def result_file(folder: Path) -> Path:
    """Return the file in which the node of this folder keeps its result."""
    return folder / f"result_{folder.name}.pklz"


def save_result(
    path: Path, interface: type, outputs: Mapping[str, Any], receipt: Receipt | None = None
) -> None:
    """Write a result that any Nipype node can read.

    The outputs are kept as plain values. Nipype's own form checks on loading that every file still
    exists, which a round's bulky files do not.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    shutil.rmtree(path, ignore_errors=True)  # A file cannot be renamed over a folder.
    runtime = Bunch(hostname=None, receipt=receipt)
    savepkl(str(path), InterfaceResult(interface, runtime, None, Bunch(**outputs)))


def load_result(path: Path) -> InterfaceResult | None:
    """Read a result, which the caller must not change. Returns None if it cannot be read.

    It may be missing, damaged, or pickled by a release whose classes were different. Unpickling can
    then raise any error, and each of them only means that the node must run again.
    """
    try:
        result = _loaded(path, stamps_of(path))
    except Exception:
        return None
    return result if isinstance(result, InterfaceResult) else None


def outputs_of(result: InterfaceResult) -> Values:
    """Return the outputs in a result of ours or of Nipype's."""
    outputs = result.outputs or Bunch()
    return vars(outputs) if isinstance(outputs, Bunch) else outputs.trait_get()


def receipt_of(result: InterfaceResult | None) -> Receipt | None:
    """Return the receipt in a result; None if there is no result, or its node did no real work."""
    return getattr(result and result.runtime, "receipt", None)


def recorded_digests(files: Iterable[str]) -> dict[str, str]:
    """Return the digests that files for the user had when they were made, for `publish`."""
    folders = {next(p for p in Path(file).parents if p.name == STAGING).parent for file in files}
    digests: dict[str, str] = {}
    for path in map(result_file, folders):
        if (receipt := receipt_of(load_result(path))) is None:
            raise FileNotFoundError(f"{path}: this result is missing or damaged")
        digests |= {file: state.digest for file, state in receipt.outputs.items()}
    return digests


# Every scan's node reads the same cohort-wide result, which would take quadratic time to reload.
@lru_cache(maxsize=256)
def _loaded(path: Path, _stamps: tuple[int, ...]) -> InterfaceResult:
    return load_resultfile(path)
