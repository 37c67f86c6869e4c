"""The node of every stage and step: cached by content, and able to pass over a failed scan."""

import re
import shutil
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Bunch, Interface, InterfaceResult, Undefined, isdefined
from nipype.pipeline.engine import Node
from nipype.pipeline.engine.nodes import NodeExecutionError
from nipype.pipeline.engine.utils import evaluate_connect_function

from dwiatlas.interfaces.base import hash_inputs
from dwiatlas.interfaces.step import Step
from dwiatlas.io.digests import FileState, files_in
from dwiatlas.nodes import transient
from dwiatlas.nodes.missing import (
    SKIPPED,
    Failure,
    Missing,
    first_missing,
    is_machine_fault,
    no_scan_left,
)
from dwiatlas.nodes.results import (
    Receipt,
    Values,
    load_result,
    outputs_of,
    receipt_of,
    result_file,
    save_result,
)

RUN_ID = "dwiatlas_run"
"""The key, in a graph's "execution" config, of a name that its nodes' receipts record."""


class StageNode(Node):
    """A node that any Nipype plugin can run, and whose cache can be trusted.

    It differs from Nipype's `Node` in three ways:

    - It counts as cached only if its inputs have the same content and its output files are still
      as it made them. A result that cannot be read is a cache miss.
    - If an input is `Missing`, it passes that on without running.
    - It can join, as a `JoinNode` does; see `joining`.

    Attributes
    ----------
    may_fail : bool
        Whether an error becomes a `Failure` on every output, instead of ending the run.
    is_nested : bool
        Whether it has `iterables`, and is itself among the repeated nodes of another such node.
    optional : sequence of str
        The inputs that are left unset if the node that gives them was skipped.
    transient : sequence of str
        The outputs that a later node may delete, because this one leaves a recipe for them.
    discards : sequence of str
        The inputs whose transient files are no longer needed once this node is done.
    seconds : float
        What it is expected to take on one core, for sizing jobs.
    usually_idle : bool
        Whether a forecast should leave those seconds out.
    """

    may_fail = False
    is_nested = False
    optional: Sequence[str] = ()
    transient: Sequence[str] = ()
    discards: Sequence[str] = ()
    seconds = 0.0
    usually_idle = False

    def __init__(self, interface: Interface, name: str, **options: Any) -> None:
        super().__init__(interface, name, **options)
        self.run_without_submitting = self.is_bookkeeping

    def joining(self, source: str, *fields: str) -> "StageNode":
        """Make this node end the repetition that the node `source` began, and return it.

        Each of `fields` then receives a list, with an item for each repetition. A scan that is
        `Missing` in any list is dropped from all, unless this node is bookkeeping.

        Nipype silently drops an edge from one join to another, so never connect two directly.
        """
        self.joinsource, self.joinfield, self._items = source, list(fields), 0
        return self

    @property
    def is_bookkeeping(self) -> bool:
        """Whether it only picks or gathers values, and so is never cached."""
        return isinstance(self.interface, Step) and self.interface.declared.is_bookkeeping

    @property
    def result_file(self) -> Path:
        """Where Nipype looks for this node's outputs."""
        return result_file(Path(self.output_dir()))

    @property
    def result(self) -> InterfaceResult:
        """The last result. MultiProc asks for it after a crash too, and hangs if that raises."""
        empty = InterfaceResult(type(self.interface), Bunch(hostname=None))
        return load_result(self.result_file) or empty

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        """Tell whether the stored result is the one that running would give. Nothing is changed."""
        try:
            cached = self._is_stored(self._outputs_without_work(self._received()))
        except Exception:  # `run` meets the same error, where the plugin expects it.
            cached = False
        return cached, cached

    def run(self, updatehash: bool = False) -> InterfaceResult:
        """Run the node unless it is cached, and return its result."""
        self.finish(may_work=True)
        return self.result

    def finish(self, *, may_work: bool) -> bool:
        """Bring the stored result up to date; without `may_work`, only if that takes no real work.

        Returns whether it is up to date now.
        """
        inputs = self._received()
        if (outputs := self._outputs_without_work(inputs)) is not None:
            self._store(outputs)
        elif may_work:
            self._work(inputs)
        else:
            return False
        transient.discard(files_in([inputs.get(field) for field in self.discards]))
        return True

    def _add_join_item_fields(self) -> dict[str, str]:
        """Name the inputs for the next item of each list. Nipype calls this of every join."""
        self._items += 1
        return {field: joined_field(field, self._items - 1) for field in self.joinfield}

    def _received(self) -> Values:
        """Collect the inputs that are set or connected, before the interface has checked them."""
        values = self.inputs.trait_get()
        lists: dict[str, dict[int, Any]] = defaultdict(dict)
        for field, (file, source) in self.input_source.items():
            value = _connected_value(Path(file), source)
            if hasattr(self, "joinfield") and (item := re.fullmatch(r"(\w+)J(\d+)", field)):
                lists[item[1]][int(item[2])] = value if isdefined(value) else None
            else:
                values[field] = Undefined if field in self.optional and value == SKIPPED else value
        joined = {field: [items[n] for n in sorted(items)] for field, items in lists.items()}
        values |= joined if self.is_bookkeeping else self._without_missing(joined)
        return {field: value for field, value in values.items() if isdefined(value)}

    def _without_missing(self, lists: dict[str, list[Any]]) -> Values:
        missing = [first_missing(items) for items in zip(*lists.values(), strict=True)]
        if not all(missing) or not lists:
            return {
                field: [item for item, gone in zip(items, missing, strict=True) if not gone]
                for field, items in lists.items()
            }
        # In a round that is not needed, the scans that failed earlier are still failures.
        if SKIPPED in missing or self.may_fail:
            return dict.fromkeys(lists, SKIPPED if SKIPPED in missing else missing[0])
        raise no_scan_left("every scan failed:", missing)

    def _outputs_without_work(self, inputs: Values) -> Values | None:
        """Return the outputs if they are passed on, bookkeeping or cached, and otherwise None."""
        tolerant = self.is_bookkeeping and self.interface.declared.tolerates_missing
        if not tolerant and (missing := first_missing(inputs.values())):
            return self._on_every_output(missing)
        if self.is_bookkeeping:
            return self._booked(inputs)
        if self.overwrite or (self.overwrite is None and self.interface.always_run):
            return None
        result = load_result(self.result_file)
        if not (receipt := receipt_of(result)) or (receipt.failed and not self.may_fail):
            return None
        whole = all(state.holds_for(Path(file)) for file, state in receipt.outputs.items())
        same = whole and receipt.identity == self._identity(inputs, dict(receipt.inputs))
        return outputs_of(result) if same else None

    def _booked(self, inputs: Values) -> Values:
        arguments = {field: value for field, value in inputs.items() if field != "num_threads"}
        outputs = self.interface.function(**arguments)
        if isinstance(outputs, Missing):
            return self._on_every_output(outputs)
        given = {field: value for field, value in outputs.items() if value is not None}
        return self._on_every_output(Undefined) | given

    def _work(self, inputs: Values) -> None:
        earlier, start = receipt_of(load_result(self.result_file)), time.monotonic()
        states = dict(earlier.inputs) if earlier else {}
        receipt = Receipt(self._identity(inputs, states), states)
        shutil.rmtree(folder := Path(self.output_dir()), ignore_errors=True)
        folder.mkdir(parents=True, exist_ok=True)
        with transient.restored(inputs):
            try:
                outputs = self._run_interface_on(inputs)
                receipt = replace(receipt, outputs=self._files_to_keep(inputs, outputs))
            except Exception as error:
                if not self.may_fail or is_machine_fault(error):
                    raise
                outputs = self._on_every_output(failure_of(self, error))
                receipt = replace(receipt, failed=True)
        run_id = (self.config or {}).get("execution", {}).get(RUN_ID)
        receipt = replace(receipt, run_id=run_id, seconds=time.monotonic() - start)
        save_result(self.result_file, type(self.interface), outputs, receipt)

    def _run_interface_on(self, inputs: Values) -> Values:
        self.inputs.trait_set(**inputs)
        self._copyfiles_to_wd()
        result = self.interface.run(cwd=self.output_dir())
        # A command line's exit status is reported so, and not raised.
        if trace := getattr(result.runtime, "traceback", None):
            raise NodeExecutionError(f"{trace}\n{getattr(result.runtime, 'stderr', '')}".strip())
        return outputs_of(result)

    def _files_to_keep(self, inputs: Values, outputs: Values) -> dict[str, FileState]:
        """Record the files that must stay whole for the node to count as cached."""
        lasting = {field: value for field, value in outputs.items() if field not in self.transient}
        recipes = [
            transient.write_recipe(Path(outputs[field]), self.interface.constructor, inputs, field)
            for field in self.transient
        ]
        # An input that it only passes on may be transient, and its maker answers for it.
        files = {*files_in(lasting), *recipes}.difference(files_in(inputs))
        return {str(file): FileState.of(file) for file in files if file.is_file()}

    def _identity(self, inputs: Values, states: dict[str, FileState]) -> str:
        code = self.interface.function if isinstance(self.interface, Step) else type(self.interface)
        return f"{code.__module__}.{code.__name__} {hash_inputs(self.inputs, inputs, states)[1]}"

    def _on_every_output(self, value: object) -> Values:
        return dict.fromkeys(self.outputs.copyable_trait_names(), value)

    def _store(self, outputs: Values) -> None:
        """Store outputs that took no work, unless they are stored already."""
        if not self._is_stored(outputs):
            save_result(self.result_file, type(self.interface), outputs)

    def _is_stored(self, outputs: Values | None) -> bool:
        result = load_result(self.result_file)
        return outputs is not None and result is not None and outputs_of(result) == outputs


def failure_of(node: Node, error: Exception) -> Failure:
    """Describe a node's error, with the scan or subject that it was working on."""
    whose = re.search(r"sub-[\w+-]+", " ".join(node.parameterization))
    what = f"{whose[0]} failed in {node.name}" if whose else f"{node.name} failed"
    return Failure.of(error, what)


def joined_field(field: str, index: int) -> str:
    """Name the input through which a join receives one item of a list, as Nipype does."""
    return f"{field}J{index + 1}"


def _connected_value(file: Path, source: str | tuple[str, str, Any]) -> Any:
    """Read an earlier node's output, and apply any function that the connection has."""
    if (result := load_result(file)) is None:
        raise FileNotFoundError(f"{file}: this result is missing or damaged")
    if isinstance(source, str):
        return outputs_of(result)[source]
    output, function, arguments = source
    if isdefined(value := outputs_of(result)[output]) and not isinstance(value, Missing):
        return evaluate_connect_function(function, arguments, value)
    return value
