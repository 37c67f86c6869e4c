"""The rounds that build a template. They are unrolled; once converged, each passes its input on."""

from nipype.pipeline.engine import Workflow

from dwiatlas.interfaces import (
    AlignScan,
    AverageScans,
    RegisterScan,
    StartTemplate,
    UpdateShape,
    WarpScan,
)
from dwiatlas.methods import method_for
from dwiatlas.nodes.factory import NodeFactory
from dwiatlas.workflows.wiring import link, new_workflow, ports, relay


def init_template_wf(*, nodes: NodeFactory, name: str = "template_wf") -> Workflow:
    """Affine rounds, then non-linear ones that go one resolution finer each until the finest.

    Inputs: each scan's `features`. Outputs: each scan's `warp`, and the last `template`.
    """
    settings, workflow = nodes.settings, new_workflow(name)
    inputnode, outputnode = ports("inputnode", "features"), ports("outputnode", "warp", "template")
    finest = method_for(settings).levels - 1
    rounds = [
        init_round_wf(nodes=nodes, level=None, warm=number > 0, name=f"affine_{number + 1}")
        for number in range(settings.affine.rounds)
    ] + [
        init_round_wf(nodes=nodes, level=min(number, finest), name=f"round_{number + 1}")
        for number in range(settings.template.rounds)
    ]
    previous = nodes.join(StartTemplate, "start", "features")
    link(workflow, inputnode, previous, "features")
    for current in rounds:
        link(workflow, inputnode, current, "features")
        link(workflow, previous, current, "template", *(() if current is rounds[0] else ["warp"]))
        previous = current
    link(workflow, previous, outputnode, "warp", "template")
    return workflow


def init_round_wf(
    *, nodes: NodeFactory, level: int | None, warm: bool = True, name: str = "round_wf"
) -> Workflow:
    """Register, update the shape, warp and average. With no `level` the round is affine.

    Inputs: each scan's `features` and, if `warm`, its `warp`; the `template`.
    Outputs: each scan's `warp`; the `template`.
    """
    workflow = new_workflow(name)
    inputnode = ports("inputnode", "features", "warp", "template")
    outputnode = ports("outputnode", "warp", "template")
    if level is None:
        register = nodes.each(AlignScan, "align")
    else:
        register = nodes.each(RegisterScan, "register", level=level)
    update, carry = nodes.join(UpdateShape, "update", "proposals"), nodes.each(WarpScan, "warp")
    finest = level == method_for(nodes.settings).levels - 1
    average = nodes.join(AverageScans, "average", "warped", finest=finest)
    own = ["features", "warp"] if warm else ["features"]
    link(workflow, inputnode, register, "template", *own)
    template = relay("template")
    link(workflow, inputnode, template, inlist="template")
    link(workflow, template, update, template="out")
    link(workflow, register, update, proposals="proposal")
    link(workflow, inputnode, carry, *own)
    link(workflow, register, carry, "proposal")
    link(workflow, update, carry, "update")
    link(workflow, template, average, template="out")
    link(workflow, carry, average, "warped")
    link(workflow, carry, outputnode, "warp")
    link(workflow, average, outputnode, "template")
    return workflow
