"""A graph as layers: nodes for the whole cohort, then nodes for each scan or subject, in turn.

Nipype expands `iterables` by copying the repeated nodes for every value, which for a large study
takes much time and memory. So it is given one placeholder for each outermost iterable, and a job
copies the nodes for its own scans when it runs.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import networkx
from nipype.pipeline.engine import Node, Workflow
from nipype.pipeline.engine.utils import generate_expanded_graph

from dwiatlas.nodes.factory import bookkeeping_node
from dwiatlas.nodes.node import StageNode, joined_field
from dwiatlas.nodes.results import Values, result_file
from dwiatlas.stages.step import bookkeeping

COHORT = ""
"""Stands in place of a scan's or a subject's name, for nodes that run once."""


@dataclass(frozen=True, eq=False)
class Repetition:
    """An outermost iterable: the `field` of the node `source` takes each of `names` in turn."""

    source: str
    field: str
    names: Sequence[str]
    placeholder: str

    def parameter(self, name: str) -> str:
        """Return the folder that Nipype gives the nodes which are repeated for this name."""
        return f"_{self.field}_{name}"


@dataclass(frozen=True)
class Homes:
    """The folders under which the nodes of the whole cohort, and the repeated ones, have theirs."""

    cohort: Path
    repeated: Path


@dataclass(frozen=True, eq=False)
class PlannedNode:
    """A node of the graph, ready to be copied for any scan or subject.

    Attributes
    ----------
    node : Node
        It is never run itself.
    repetition : Repetition or None
        What it is repeated for; None if it runs once.
    sources : mapping
        For each connected input: the node that gives it, and that node's output.
    """

    node: Node
    repetition: Repetition | None
    sources: Mapping[str, tuple["PlannedNode", Any]]

    def folder(self, name: str, homes: Homes) -> Path:
        """Return the folder that Nipype's own expansion would give its copy for this name."""
        graphs = self.node._hierarchy.split(".")[1:]
        home = homes.repeated if self.repetition else homes.cohort
        return home.joinpath(*graphs, *self._parameters(name), self.node.name)

    def copy_for(self, name: str, homes: Homes) -> Node:
        """Make the node that Nipype's own expansion would have made for this name."""
        node = deepcopy(self.node)
        node._output_dir, node.parameterization = (
            str(self.folder(name, homes)),
            self._parameters(name),
        )
        if self.repetition and self.repetition.source == node.fullname:
            node.set_input(self.repetition.field, name)
        for field, (source, output) in self.sources.items():
            items = {field: name}
            if source.repetition and not self.repetition:  # This node joins them.
                listed = field.removesuffix(joined_field("", 0))
                items = {
                    joined_field(listed, n): own for n, own in enumerate(source.repetition.names)
                }
            for item, own in items.items():
                node.input_source[item] = str(result_file(source.folder(own, homes))), output
        return node

    def _parameters(self, name: str) -> list[str]:
        if not (own := self.repetition):
            return self.node.parameterization
        placeholder = own.parameter(own.placeholder)
        return [own.parameter(name) if p == placeholder else p for p in self.node.parameterization]


@dataclass(frozen=True)
class Branch:
    """Nodes that run in order for each of `names`, with no need of any other name's results."""

    nodes: Sequence[PlannedNode]
    names: Sequence[str]

    def __deepcopy__(self, _memo: object) -> Self:
        return self

    @property
    def is_repeated(self) -> bool:
        """Whether it runs for scans or subjects, and not once for the cohort."""
        return self.nodes[0].repetition is not None

    def seconds(self, *, usual: bool = False) -> float:
        """Forecast the work for all names on one core: at most, or without what usually idles."""
        nodes = [planned.node for planned in self.nodes]
        if usual:
            nodes = [node for node in nodes if not getattr(node, "usually_idle", False)]
        return len(self.names) * sum(getattr(node, "seconds", 0.0) for node in nodes)


Layer = list[Branch]
"""Branches that can run side by side, once all earlier layers are done."""


def layers_of(workflow: Workflow) -> list[Layer]:
    """Cut a graph at its joins, and return the layers from its `inputnode` to its `outputnode`."""
    graph, repetitions = _expanded_with_placeholders(workflow)
    marked = {each.parameter(each.placeholder): each for each in repetitions}
    repetition_of = {
        node: next((marked[p] for p in node.parameterization if p in marked), None)
        for node in graph
    }
    planned: dict[Node, PlannedNode] = {}
    layers: dict[int, dict[Repetition | None, list[PlannedNode]]] = defaultdict(dict)
    for node, depth in _depths(graph, repetition_of).items():
        sources = {
            field: (planned[source], output)
            for source, _, edge in graph.in_edges(node, data=True)
            for output, field in edge["connect"]
        }
        planned[node] = PlannedNode(node, repetition_of[node], sources)
        layers[depth].setdefault(repetition_of[node], []).append(planned[node])
    return [
        [Branch(nodes, each.names if each else [COHORT]) for each, nodes in layers[depth].items()]
        for depth in sorted(layers)
    ]


def usual_seconds(workflow: Workflow, cores: int) -> float:
    """Forecast how long the graph takes on so many cores, if every round is needed."""
    return sum(
        branch.seconds(usual=True) / (cores if branch.is_repeated else 1)
        for layer in layers_of(workflow)
        for branch in layer
    )


def _expanded_with_placeholders(workflow: Workflow) -> tuple[Any, list[Repetition]]:
    graph, repetitions = workflow._create_flat_graph(), list[Repetition]()
    for node in list(graph):
        if (
            node.iterables
            and isinstance(node, StageNode)
            and node.is_bookkeeping
            and not node.is_nested
        ):
            (field, names), placeholder = node.iterables, f"@{len(repetitions)}"
            repetitions.append(Repetition(node.fullname, field, names, placeholder))
            node.iterables = field, [placeholder]
        elif node._hierarchy == workflow.name and node.name in ("inputnode", "outputnode"):
            # Nipype would optimise these away, but a job's inputs and outputs go through them.
            kept = bookkeeping_node(pass_on, node.name, outputs=node.inputs.copyable_trait_names())
            kept._hierarchy = node._hierarchy
            networkx.relabel_nodes(graph, {node: kept}, copy=False)
    return generate_expanded_graph(graph), repetitions


@bookkeeping()
def pass_on(**values: Any) -> Values:
    """Give each input as the output of the same name."""
    return values


def _depths(graph: Any, repetition_of: Mapping[Node, Repetition | None]) -> dict[Node, int]:
    """Return each node's layer, in an order to run them. Even layers are the cohort's."""
    depths: dict[Node, int] = {}
    # Of the nodes that can run, the one that sorts first is taken: so `outputnode` comes last.
    order = list(
        networkx.lexicographical_topological_sort(
            graph, key=lambda node: (node.name == "outputnode", node.name != "inputnode")
        )
    )
    for node in order:
        depth = max((depths[source] for source in graph.predecessors(node)), default=0)
        parity = 1 if repetition_of[node] else 0
        depths[node] = depth if depth % 2 == parity else depth + 1
    for node in order[1:]:
        # What needs nothing, such as a stored template, waits until it is needed: in the first
        # layer it would take a job of its own.
        if not graph.in_degree(node) and not repetition_of[node]:
            needed_at = min((depths[target] for target in graph.successors(node)), default=0)
            depths[node] = needed_at - needed_at % 2
    return depths
