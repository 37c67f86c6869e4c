"""One job: a node that runs some of a graph's nodes, for some scans or for the whole cohort."""

import json
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Undefined
from nipype.pipeline.engine import Node

from dwiatlas.compute.allocator import return_freed_memory
from dwiatlas.engines.layers import Branch, Homes, PlannedNode, pass_on
from dwiatlas.errors import DwiatlasError, first_lines
from dwiatlas.interfaces.base import Stage
from dwiatlas.interfaces.step import Step
from dwiatlas.nodes.missing import Failure, is_machine_fault
from dwiatlas.nodes.node import StageNode, failure_of
from dwiatlas.nodes.results import Values, load_result, outputs_of, result_file

FAILURES = "failures"
"""The folder, beside the jobs' own, in which a job that fails leaves the causes."""

_WARNINGS = "warnings"


class JobNode(StageNode):
    """Runs branches of a graph's nodes in order. It has no cache: it is done when they are.

    Parameters
    ----------
    branches
        The nodes, and the scans or subjects to run them for.
    name
        The job's.
    threads
        For each stage.
    graph_name
        Names the folder of the repeated nodes, beside that of the workflow that holds the job.
    """

    def __init__(
        self, branches: Sequence[Branch], name: str, threads: int, graph_name: str
    ) -> None:
        nodes = [planned.node for branch in branches for planned in branch.nodes]
        self._graph_inputs = _fields_of(nodes[0], "inputnode")
        self._graph_outputs = _fields_of(nodes[-1], "outputnode")
        interface = Step(pass_on, [*self._graph_outputs, "done"])
        super().__init__(
            interface, name, n_procs=threads, mem_gb=max(node.mem_gb for node in nodes)
        )
        self.branches, self.graph_name = branches, graph_name
        self.seconds = sum(branch.seconds() for branch in branches)
        self.run_without_submitting = False
        self._finished = 0  # How many nodes, from the first, are known to be done.

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        """Finish the job here if that takes no real work, and tell whether it is done.

        Plugins ask this before they submit a job. So one that has only bookkeeping to do, as in a
        round after convergence, never waits in a queue.
        """
        try:
            done = self.finish(may_work=False)
        except Exception:  # `run` meets the same error, where the plugin expects it.
            done = False
        return done, done

    def finish(self, *, may_work: bool) -> bool:
        """Bring its nodes up to date; without `may_work`, as far as that takes no real work."""
        inputs = self._received()
        if may_work:
            self._run_unfinished(inputs)
        else:
            for _, name, planned in self._unfinished():
                node = self._copy(planned, name, inputs)
                if not (isinstance(node, StageNode) and node.finish(may_work=False)):
                    return False
                self._finished += 1
        outputs = dict.fromkeys(self._graph_outputs, Undefined) | {"done": True}
        if self._graph_outputs:
            outputs |= outputs_of(load_result(result_file(self._homes.cohort / "outputnode")))
        self._store(outputs)
        return True

    def failures(self) -> list[Failure]:
        """List why the job failed, if it lived to say."""
        return [Failure(**failure) for failure in self._read_list(FAILURES)]

    def warnings(self) -> list[str]:
        """List what its stages saw in their scans, so that no one need wait for the report."""
        return [text for text in self._read_list(_WARNINGS) if isinstance(text, str)]

    def folders(self) -> Iterator[Path]:
        """Yield the folders of its nodes that do real work, in the order in which they run."""
        for _, name, planned in self._all():
            if isinstance(planned.node, StageNode) and not planned.node.is_bookkeeping:
                yield planned.folder(name, self._homes)

    def _run_unfinished(self, inputs: Values) -> None:
        """When a scan fails the others finish their branch, so one message can name them all."""
        failures: dict[str, Failure] = {}
        warnings, last_branch, started = [], None, time.monotonic()
        for branch, name, planned in self._unfinished():
            if failures and branch is not last_branch:
                break
            if name in failures:
                continue
            node, last_branch = self._copy(planned, name, inputs), branch
            try:
                found = outputs_of(node.run()).get("warnings")
            except Exception as error:
                failures[name] = failure_of(node, error)
                if is_machine_fault(error):
                    break
            else:
                if isinstance(node.interface, Stage) and isinstance(found, list):
                    warnings += found
        return_freed_memory(time.monotonic() - started)
        with suppress(OSError):  # A full disk must not hide the cause.
            self._write_list(FAILURES, list(map(vars, failures.values())))
            self._write_list(_WARNINGS, warnings)
        if failures:
            raise DwiatlasError(first_lines(failure.cause for failure in failures.values()))

    @property
    def _homes(self) -> Homes:
        own = Path(self.output_dir()).parent
        return Homes(cohort=own, repeated=own.with_name(self.graph_name))

    def _all(self) -> Iterator[tuple[Branch, str, PlannedNode]]:
        return (
            (b, name, planned) for b in self.branches for name in b.names for planned in b.nodes
        )

    def _unfinished(self) -> Iterator[tuple[Branch, str, PlannedNode]]:
        return islice(self._all(), self._finished, None)

    def _copy(self, planned: PlannedNode, name: str, inputs: Values) -> Node:
        node = planned.copy_for(name, self._homes)
        node.base_dir, node.config = self.base_dir, self.config
        if isinstance(node.interface, Stage):
            node.n_procs = self.n_procs
        if node.name == "inputnode":
            node.inputs.trait_set(**{f: inputs[f] for f in inputs.keys() & self._graph_inputs})
        return node

    def _write_list(self, kind: str, content: list[Any]) -> None:
        path = self._homes.cohort / kind / f"{self.name}.json"
        if content:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(content), "utf-8")
        else:
            path.unlink(missing_ok=True)

    def _read_list(self, kind: str) -> list[Any]:
        try:
            return list(json.loads((self._homes.cohort / kind / f"{self.name}.json").read_bytes()))
        except (OSError, ValueError, TypeError):
            return []


def _fields_of(node: Node, wanted_name: str) -> list[str]:
    return node.outputs.copyable_trait_names() if node.name == wanted_name else []
