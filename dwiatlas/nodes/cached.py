"""Nodes whose cache can be trusted.

Nipype's own identity of a file is its size and time, by which two scans can pass for each other; a
JoinNode hashes its thread count; and a node counts as cached even when its outputs are gone.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xxhash
from nipype.interfaces.base import isdefined
from nipype.pipeline.engine import JoinNode, Node

from dwiatlas.io.digests import code_version, digest_of
from dwiatlas.io.scan import Scan

_SIZES = "_output_sizes.json"


class CachedNode(Node):
    _hashvalue: str | None

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        folder = Path(self.output_dir())
        try:
            sizes = json.loads((folder / _SIZES).read_text("utf-8"))
            whole = all(Path(file).stat().st_size == size for file, size in sizes.items())
        except (OSError, ValueError):
            return False, False
        current = whole and (folder / f"_0x{self._get_hashval()[1]}.json").exists()
        return current, current

    def _get_hashval(self) -> tuple[Any, str]:
        self._get_inputs()
        if self._hashvalue is None:
            given = self.inputs.trait_get() | {"code_version": code_version()}
            self._hashed_inputs = [
                (name, [repr(value), *map(digest_of, _files_in(value))])
                for name, value in sorted(given.items())
                if isdefined(value) and name != "num_threads"
            ]
            self._hashvalue = xxhash.xxh3_128_hexdigest(repr(self._hashed_inputs).encode())
        return self._hashed_inputs, self._hashvalue

    def _run_command(self, execute: bool, copyfiles: bool = True) -> Any:
        result = super()._run_command(execute, copyfiles)
        if execute:
            folder = Path(self.output_dir())
            files = [
                *_files_in(list(result.outputs.get().values())),
                folder / f"result_{self.name}.pklz",
            ]
            sizes = {str(file): file.stat().st_size for file in files}
            (folder / _SIZES).write_text(json.dumps(sizes), "utf-8")
        return result


class CachedJoinNode(CachedNode, JoinNode):
    pass


def _files_in(value: Any) -> Iterator[Path]:
    if isinstance(value, Scan):
        yield from value.files
    elif isinstance(value, list):
        for item in value:
            yield from _files_in(item)
    elif isinstance(value, str) and Path(value).is_absolute():
        yield Path(value)
