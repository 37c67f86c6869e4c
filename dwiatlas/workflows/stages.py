"""The nodes of the stages "affine", "register" and "average", as the rounds connect them.

Each function returns a node of the public interface, which exchanges compact files. If the stage
is replaced, it returns a small workflow with the same fields instead, which hands the replacement
NIfTI files and converts its result back.
"""

from collections.abc import Callable, Sequence
from typing import Any

from nipype.pipeline.engine import Workflow

from dwiatlas.interfaces import AffineRegistration, AverageImages
from dwiatlas.interfaces.base import Stage
from dwiatlas.interfaces.registration import registration_for
from dwiatlas.methods import method_for
from dwiatlas.nodes.factory import NodeFactory
from dwiatlas.nodes.node import StageNode
from dwiatlas.nodes.wiring import connect, identity_node, new_workflow
from dwiatlas.stages import exchange
from dwiatlas.workflows.replacement import NEEDED_OUTPUTS, Replacements, with_all_settings


def affine_stage(nodes: NodeFactory, replaced: Replacements, name: str) -> StageNode | Workflow:
    """Make the node from `moving_file`, `fixed_file` and `initial_warp` to `affine_file`."""
    if "affine" in replaced:
        fields = "moving_file", "fixed_file"
        return _replaced_wf(
            "affine", nodes, replaced, name, exchange.import_affine, fields, "align"
        )
    stage = _ours(AffineRegistration(compact=True), nodes, replaced)
    return nodes(stage, name, cost="align", transient=["affine_file"])


def register_stage(
    nodes: NodeFactory, replaced: Replacements, name: str, levels: Sequence[int], *, preset: bool
) -> StageNode | Workflow:
    """Make the node from the same inputs, `leave_out` and `levels` to `forward_warp`.

    It is sized for these `levels`. With `preset` they are set too, and otherwise to be connected.
    """
    finest, seconds = method_for(nodes.settings).levels - 1, nodes.costs.seconds
    if "register" in replaced:
        fields = "moving_file", "fixed_file", "initial_warp", "leave_out"
        node = _replaced_wf(
            "register", nodes, replaced, name, exchange.import_warp, fields, "register"
        )
        inputs = node.get_node("inputnode").inputs
    else:
        stage = _ours(registration_for(nodes.settings.method)(compact=True), nodes, replaced)
        node = nodes(stage, name, transient=["forward_warp"], discards=["leave_out"])
        node.seconds = sum(
            seconds("register" if n == finest else "register coarsely") for n in levels
        )
        inputs = node.inputs
    if preset:
        inputs.levels = list(levels)
    return node


def average_stage(
    nodes: NodeFactory,
    replaced: Replacements,
    count: int,
    joinsource: str | None = None,
    *,
    discard: bool = False,
) -> StageNode | Workflow:
    """Make the node from `count` `in_files`, their `weights` and any `gains` to `out_file`.

    With a `joinsource` it gathers the first two from the repeated nodes. With `discard` the images
    are deleted once they are averaged.
    """

    def gathering(node: StageNode) -> StageNode:
        return node.joining(joinsource, "in_files", "weights") if joinsource else node

    name = "average_maps" if "average" in replaced else "average"
    ours = gathering(nodes(AverageImages(compact=True), name, cost="gather", times=count))
    if "average" not in replaced:
        ours.discards = ["in_files"] if discard else []
        return ours
    workflow, fields = new_workflow("average_wf"), ["in_files", "weights", "gains"]
    inputnode, outputnode = (
        identity_node("inputnode", *fields),
        identity_node("outputnode", "out_file"),
    )
    export = gathering(nodes(exchange.export_images, "export", cost="warp", times=count))
    slot = replaced.slot("average", nodes, cost="gather", times=count)
    back = nodes(exchange.import_average, "import_result")
    connect(workflow, [
        (inputnode, export, fields),
        (inputnode, ours, fields),
        (export, slot.node, slot.takes(*exchange.AVERAGE_FIELDS)),
        (slot.node, back, [("out_file", "result")]),
        (ours, back, [("out_file", "own_average")]),
        (back, outputnode, ["out_file"]),
    ])  # fmt: skip
    return workflow


def _ours(stage: Stage, nodes: NodeFactory, replaced: Replacements) -> Stage:
    return with_all_settings(stage, nodes.settings) if replaced.need_whole_images else stage


def _replaced_wf(
    stage: str,
    nodes: NodeFactory,
    replaced: Replacements,
    name: str,
    convert: Callable[..., Any],
    converts_with: Sequence[str],
    cost: str,
) -> Workflow:
    """Wrap a replaced registration. `convert` takes its result, and `converts_with` besides."""
    workflow, output = new_workflow(f"{name}_wf"), NEEDED_OUTPUTS[stage]
    fields = ["moving_file", "fixed_file", "initial_warp", "leave_out", "levels"]
    inputnode, outputnode = identity_node("inputnode", *fields), identity_node("outputnode", output)
    export = nodes(exchange.export_pair, "export", cost="resample")
    slot = replaced.slot(stage, nodes, cost=cost)
    back = nodes(convert, "import_result", cost="warp", transient=[output], discards=["leave_out"])
    connect(workflow, [
        (inputnode, export, fields),
        (export, slot.node, slot.takes(*exchange.PAIR_FIELDS)),
        (slot.node, back, [(output, "result")]),
        (inputnode, back, converts_with),
        (back, outputnode, [output]),
    ])  # fmt: skip
    return workflow
