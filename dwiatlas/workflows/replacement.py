"""The stages of a graph: ours, or a lab's replacements for them."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

from nipype.interfaces.base import Interface, isdefined
from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import MapNode, Node, Workflow

from dwiatlas.configs.settings import FixelSettings, OutputSettings, Settings
from dwiatlas.errors import InputError
from dwiatlas.interfaces.base import Stage
from dwiatlas.interfaces.mapped import Mapped
from dwiatlas.nodes.factory import NodeFactory
from dwiatlas.nodes.node import StageNode
from dwiatlas.nodes.wiring import Connection, both_ends

Replacement: TypeAlias = Interface | Node | Workflow

NEEDED_OUTPUTS = {
    "mask": "mask_file",
    "reconstruct": "sh_file",
    "affine": "affine_file",
    "register": "forward_warp",
    "average": "out_file",
}
"""The stages that can be replaced, and the one output that each must have."""

ROUND_STAGES = "affine", "register", "average"


@dataclass(frozen=True)
class Slot:
    """A stage as it goes into a graph. It is connected only by the fields that it has.

    Attributes
    ----------
    node : StageNode or Workflow
    inputs
        The traits of its inputs: its own, or those of its `inputnode`.
    open_inputs : frozenset of str
        The inputs that it uses, and that the lab has not set.
    outputs : frozenset of str
        Its own, or those that reach its `outputnode`.
    """

    node: StageNode | Workflow
    inputs: Any
    open_inputs: frozenset[str]
    outputs: frozenset[str]

    @classmethod
    def of(cls, stage: str, given: Replacement, nodes: NodeFactory, **cost: Any) -> Self:
        """Make the node for the stage of that name. What was `given` is copied, and not changed."""
        given = deepcopy(given)
        if isinstance(given, Workflow):
            slot = cls._using(given, *_fields_of(stage, given))
            _adopt(given, nodes, **cost)
        else:
            interface = given.interface if isinstance(given, Node) else given
            node = nodes(with_all_settings(interface, nodes.settings), stage, **cost)
            if isinstance(given, Node):
                node._mem_gb, node.n_procs = given.mem_gb, given.n_procs
                node.plugin_args, node.overwrite = given.plugin_args, given.overwrite
            slot = cls.around(node)
        if NEEDED_OUTPUTS[stage] not in slot.outputs:
            raise InputError(
                f"{name_of(given)} cannot be the stage {stage!r}: it has no output "
                f"{NEEDED_OUTPUTS[stage]}; wrap it in a Workflow whose outputnode has one"
            )
        return slot

    @classmethod
    def around(cls, node: StageNode) -> Self:
        """Describe a single node, such as that of our own stage."""
        outputs = node.outputs.copyable_trait_names() if node.outputs else ()
        return cls._using(node, node.inputs, node.inputs.copyable_trait_names(), outputs)

    @classmethod
    def _using(cls, node: Any, inputs: Any, used: Iterable[str], outputs: Iterable[str]) -> Self:
        unset = {name for name in used if not isdefined(getattr(inputs, name))}
        return cls(node, inputs, frozenset(unset), frozenset(outputs))

    def takes(self, *connections: Connection) -> list[Connection]:
        """Keep those of the connections into the stage that it has an open input for."""
        taken: dict[str, Connection] = {}
        for connection in connections:
            # Of inputs that exclude each other, as two forms of gradients may, the first is used.
            name = both_ends(connection)[1]
            if name in self.open_inputs and taken.keys().isdisjoint(
                self.inputs.trait(name).xor or ()
            ):
                taken[name] = connection
        return list(taken.values())

    def gives(self, *connections: Connection) -> list[Connection]:
        """Keep those of the connections out of the stage that it has an output for."""
        return [each for each in connections if both_ends(each)[0] in self.outputs]


@dataclass(frozen=True)
class Replacements:
    """The stages that a lab has replaced, by their names.

    Raises
    ------
    InputError
        If there is no such stage, or a replacement is not one of Nipype's things.
    """

    given: Mapping[str, Replacement] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for stage, replacement in self.given.items():
            if stage not in NEEDED_OUTPUTS:
                known = ", ".join(map(repr, NEEDED_OUTPUTS))
                raise InputError(f"there is no stage {stage!r} to replace; there are {known}")
            if not isinstance(replacement, Replacement):
                raise InputError(
                    f"the stage {stage!r} needs an instance of a Nipype interface, a Node or a "
                    f"Workflow (got {replacement!r})"
                )

    def __contains__(self, stage: str) -> bool:
        return stage in self.given

    @property
    def need_whole_images(self) -> bool:
        """Whether the rounds must carry whole images, to hand them to a replacement as NIfTI."""
        return any(stage in self for stage in ROUND_STAGES)

    @property
    def names(self) -> dict[str, str]:
        """By stage, what the report calls its replacement."""
        return {stage: name_of(replacement) for stage, replacement in self.given.items()}

    def slot(self, stage: str, nodes: NodeFactory, **cost: Any) -> Slot:
        """Make a node of one stage's replacement. `cost` is as for `NodeFactory`."""
        if stage in ROUND_STAGES:  # The graph has mended the images, and writes MRtrix3's basis.
            conventions = {"recon.sh_basis": "mrtrix", "recon.sh_frame": "scanner"}
            checks = {"inputs.correct_axes": False, "inputs.trim_masks": False}
            nodes = nodes.changed(conventions | checks | {"inputs.keep_flagged": True})
        return Slot.of(stage, self.given[stage], nodes, **cost)


def name_of(replacement: Replacement) -> str:
    """Name a replacement for the report, or for a message."""
    if isinstance(replacement, Workflow):
        return f"the workflow {replacement.name}"
    return type(replacement.interface if isinstance(replacement, Node) else replacement).__name__


def with_all_settings(interface: Interface, settings: Settings) -> Interface:
    """Give one of our stages the study's settings, unless it has its own, and return it.

    On whole images or ordinary files a stage reads more than its `reads` declare. No stage reads
    the choice of outputs, which is reset so that a change of it reruns none.
    """
    if isinstance(interface, Stage) and not isdefined(interface.inputs.settings):
        unread = {"outputs": OutputSettings(), "fixels": FixelSettings()}
        interface.inputs.settings = settings.model_copy(update=unread)
    return interface


def _fields_of(stage: str, workflow: Workflow) -> tuple[Any, set[str], set[str]]:
    """Return its inputnode's inputs, those of them that it uses, and the outputs that it gives."""
    inputnode, outputnode = map(workflow.get_node, ("inputnode", "outputnode"))
    if inputnode is None or outputnode is None:
        raise InputError(
            f"{name_of(workflow)} cannot be the stage {stage!r}: it needs nodes named inputnode "
            "and outputnode, with that stage's fields"
        )
    leaving = workflow._graph.out_edges(inputnode, data="connect")
    arriving = workflow._graph.in_edges(outputnode, data="connect")
    sources = [source for _, _, connections in leaving for source, _ in connections]
    used = {source if isinstance(source, str) else source[0] for source in sources}
    given = {target for _, _, connections in arriving for _, target in connections}
    return inputnode.inputs, used, given


def _adopt(workflow: Workflow, nodes: NodeFactory, cost: str | None = None, times: int = 1) -> None:
    """Let its plain nodes go by content, and pass over a skipped or failed scan, as ours do."""
    plain = [node for node in workflow._get_all_nodes() if type(node) in (Node, MapNode)]
    working = [node for node in plain if not isinstance(node.interface, IdentityInterface)]
    for node in working:
        with_all_settings(node.interface, nodes.settings)
        if isinstance(node, MapNode):
            node._interface = Mapped(node)
        node.__class__ = StageNode
        node.may_fail = nodes.may_fail
        node.seconds = times * nodes.costs.seconds(cost) / len(working) if cost else 0.0
