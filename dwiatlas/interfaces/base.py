"""What all our interfaces share: their settings, their threads, and how their inputs are hashed."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xxhash
from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, isdefined, traits

from dwiatlas.compute.threads import thread_budget
from dwiatlas.configs.settings import Settings
from dwiatlas.io.digests import FileState, code_version, digest_in_name, files_in
from dwiatlas.methods import Operation, settings_read
from dwiatlas.stages.inputs import log_warnings
from dwiatlas.stages.step import Outputs


def hash_inputs(
    spec: Any, values: Mapping[str, Any], states: dict[str, FileState]
) -> tuple[list[Any], str]:
    """Hash an interface's inputs by their content, so that a cache notices every change.

    Nipype's own hash knows a file by its size and time, by which two scans can pass for each other,
    and it does not notice a new release.

    Parameters
    ----------
    spec
        The interface's inputs. Nipype's `nohash` and `hash_files` are honoured. A trait's `beside`
        is a function that lists the files that are read along with its own, such as a `.bvec`.
    values
        By input. Unlike the traits, they may name a compact file that was deleted after use.
    states
        What is known of the files, by path. It is brought up to date. A file that has not been
        touched since it was last hashed is not read again.

    Returns
    -------
    described : list
        Each input's name, with its value as text and its files' digests.
    digest : str
    """

    def digest(path: Path) -> str:
        if found := digest_in_name(path):
            return found
        states[str(path)] = state = FileState.of(path, states.get(str(path)))
        return state.digest

    described = [("code", [code_version()])]
    for name, value in sorted(values.items()):
        trait = spec.trait(name)
        if not isdefined(value) or getattr(trait, "nohash", None):
            continue
        files = [] if getattr(trait, "hash_files", None) is False else list(files_in(value))
        parts = [repr(value), *map(digest, files)]
        if beside := getattr(trait, "beside", None):
            sidecars = files_in([beside(file) for file in files])
            parts += [f"{sidecar.name} {digest(sidecar)}" for sidecar in sidecars]
        described.append((name, parts))
    return described, xxhash.xxh3_128_hexdigest(repr(described).encode())


class StageInputs(BaseInterfaceInputSpec):
    """The inputs of every stage."""

    settings = traits.Instance(Settings, desc="From load_settings. By default, the defaults.")
    output_table = traits.List(
        traits.Any, desc="Rows of x, y, z, b for a DWI that is written, in place of fbf.table."
    )
    num_threads = traits.Int(
        1, usedefault=True, nohash=True, desc="Number of threads. The result does not depend on it."
    )

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Hash the inputs by their content, whatever Nipype's `hash_method` is."""
        return hash_inputs(self, self.trait_get(), {})


class Stage(SimpleInterface):
    """A Nipype interface that calls one function of `dwiatlas.stages`.

    Attributes
    ----------
    reads : tuple of str or None
        The settings and sections that it reads in the atlas's graph; None for all. The graph gives
        it only these, so that a change of another does not rerun it.
    uses : tuple of str
        The operations of the `Method` that it calls there. It reads their settings too.
    """

    reads: tuple[str, ...] | None = ()
    uses: tuple[Operation, ...] = ()

    def compute(self, folder: Path) -> Outputs:
        """Do the work, write the results in `folder`, and return the outputs."""
        raise NotImplementedError

    def settings_read(self, settings: Settings) -> tuple[str, ...] | None:
        """Name the settings that it reads in a graph with these `settings`; None for all."""
        if self.reads is None:
            return None
        return (*self.reads, *(settings_read(settings, *self.uses) if self.uses else ()))

    @property
    def settings(self) -> Settings:
        """The settings that it was given, with `output_table` in them."""
        settings = self.given("settings") or Settings()
        return settings.with_table(table) if (table := self.given("output_table")) else settings

    @property
    def constructor(self) -> Callable[..., "Stage"]:
        """A picklable function that makes the same interface, from its inputs as keywords."""
        return type(self)

    def given(self, name: str) -> Any:
        """Return an optional input, or None if it is not set."""
        value = getattr(self.inputs, name)
        return value if isdefined(value) else None

    def _run_interface(self, runtime: Any) -> Any:
        with thread_budget(self.inputs.num_threads):
            outputs = self.compute(Path(runtime.cwd).absolute())
        self._results = {name: value for name, value in outputs.items() if value is not None}
        self._report(outputs.get("warnings") or ())
        return runtime

    def _report(self, warnings: Any) -> None:
        log_warnings(warnings)

    def _list_outputs(self) -> Outputs:
        if not self._results:
            # A plain Node asks this when a cached output is gone. Only this error makes it run
            # the stage again, instead of going on without the output.
            raise FileNotFoundError(f"{type(self).__name__} has not run")
        return self._results
