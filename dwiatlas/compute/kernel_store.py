"""The files of a compiled kernel, laid out so that many machines can write them at once."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import xxhash
from numba.core.caching import IndexDataCacheFile, UserProvidedCacheLocator
from numba.core.funcdesc import FunctionDescriptor
from numba.core.registry import cpu_target


class ByContent(UserProvidedCacheLocator):
    """A cache locator that ignores the source's path and time: the folder's digest covers both.

    In a shared cache, a subfolder may belong to another user. The kernels then go into a folder of
    this user's own beside it.
    """

    def __init__(self, function: Callable[..., Any], source: str) -> None:
        super().__init__(function, source)
        try:
            super().ensure_cache_path()
        except OSError:
            *root, digest, processor = Path(self.get_cache_path()).parts
            self._cache_path = str(Path(*root, f"user-{os.getuid()}", digest, processor))

    def ensure_cache_path(self) -> None:
        """Make the folder if possible. A kernel that cannot be kept only costs time."""
        with suppress(OSError):
            super().ensure_cache_path()

    @classmethod
    def get_suitable_cache_subpath(cls, _source: str) -> str:
        """Return a folder name for this version of Numba and this type of processor."""
        return f"{numba.__version__}-{_processor()}"

    def get_source_stamp(self) -> int:
        """Return a constant, so that a source file's time does not invalidate the cache."""
        return 0


class BySignature:
    """An index of compiled code with a file for each signature, in place of Numba's shared one.

    With a shared index, two processes can give two signatures the same number, and one signature
    then runs the other's code. Here every process that writes a file writes the same content, and
    renames it into place. So no lock is needed, which not every shared disk would honour.

    Parameters
    ----------
    common
        Numba's own index, which gives the folder and the name.
    """

    def __init__(self, common: IndexDataCacheFile) -> None:
        self._index = Path(common._index_path)

    def load(self, key: object) -> Any:
        """Return the compiled code, or None if it is missing or cannot be read.

        Unpickling a damaged file can raise any error, or give any object. The index is then
        emptied, so that the code can be saved again.
        """
        files = self._files(key)
        with suppress(Exception):
            code = files.load(key)
            if code is None or isinstance(code[1], FunctionDescriptor):
                return code
        with suppress(OSError):
            files.flush()
        return None

    def save(self, key: object, code: Any) -> None:
        """Keep the compiled code if possible. A full disk or a damaged index only costs time."""
        with suppress(Exception):
            self._files(key).save(key, code)

    def flush(self) -> None:
        """Forget every signature."""
        for index in self._index.parent.glob(f"{self._index.stem}.*.nbi"):
            index.unlink(missing_ok=True)

    def _files(self, key: object) -> IndexDataCacheFile:
        name = f"{self._index.stem}.{xxhash.xxh3_64_hexdigest(repr(key).encode())}"
        return IndexDataCacheFile(str(self._index.parent), name, source_stamp=0)


@cache
def _processor() -> str:
    """Return a name for the processor that covers its enabled features.

    Its model name is not enough, since a virtual machine or a BIOS can turn features off.
    """
    target = _, name, _ = cpu_target.target_context.codegen().magic_tuple()
    return f"{name or 'generic'}-{xxhash.xxh32_hexdigest(repr(target).encode())}"
