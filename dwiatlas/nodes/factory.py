"""Making a graph's nodes, with the settings, threads, memory and time that their data need."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from nipype.interfaces.base import Interface, isdefined

from dwiatlas.configs.settings import Settings
from dwiatlas.interfaces.base import Stage
from dwiatlas.interfaces.step import Step
from dwiatlas.nodes.costs import Costs
from dwiatlas.nodes.node import StageNode


@dataclass(frozen=True)
class NodeFactory:
    """Called with a stage or a step and a name, it returns the node.

    Attributes
    ----------
    settings : Settings
        They must name a method. Each node is given those that it reads.
    costs : Costs
        Of the study's scans.
    threads : int
        For each node.
    may_fail : bool
        Whether a node's error only leaves its scan or subject out.
    """

    settings: Settings
    costs: Costs
    threads: int = 1
    may_fail: bool = False

    def __call__(
        self,
        work: Interface | Callable[..., Any],
        name: str,
        *,
        cost: str | None = None,
        times: int = 1,
        transient: Sequence[str] = (),
        discards: Sequence[str] = (),
        **inputs: Any,
    ) -> StageNode:
        """Make the node of an interface, or of a function that is declared as a step.

        Parameters
        ----------
        cost, times
            Its kind of work, as `Costs.seconds` names it, and for how many scans it does that.
        transient, discards
            As in `StageNode`.
        **inputs
            Those that are known already. None leaves one unset.
        """
        interface = work if isinstance(work, Interface) else Step(work)
        interface.inputs.trait_set(**{k: v for k, v in inputs.items() if v is not None})
        node = StageNode(interface, name, mem_gb=self.costs.mem_gb)
        if isinstance(interface, Stage):
            node.n_procs = self.threads
            if not isdefined(interface.inputs.settings):
                names = interface.settings_read(self.settings)
                restricted = self.settings if names is None else self.settings.restricted_to(*names)
                interface.inputs.settings = restricted
        node.seconds = times * self.costs.seconds(cost) if cost else 0.0
        node.may_fail, node.transient, node.discards = self.may_fail, transient, discards
        return node

    def for_each_of(self, count: int) -> Self:
        """Return the factory of nodes that are repeated `count` times, which share the threads."""
        threads = max(1, self.threads // count)
        return replace(self, threads=threads, may_fail=self.settings.template.skip_failed)

    def changed(self, values: Mapping[str, Any]) -> Self:
        """Return a factory with these ``{"section.key": value}`` settings."""
        return replace(self, settings=self.settings.changed(values))


def bookkeeping_node(
    function: Callable[..., Any],
    name: str | None = None,
    *,
    outputs: Sequence[str] | None = None,
    over: tuple[str, Sequence[str]] | None = None,
    **inputs: Any,
) -> StageNode:
    """Make the node of a function that is declared as bookkeeping.

    Parameters
    ----------
    name
        By default, the function's.
    outputs, **inputs
        As in `Step`.
    over
        A parameter and its values. This node, and all after it up to a join, are repeated for each.
        The values become part of the repeated nodes' folders.
    """
    iterables = (over[0], list(over[1])) if over else None
    return StageNode(
        Step(function, outputs, **inputs), name or function.__name__, iterables=iterables
    )
