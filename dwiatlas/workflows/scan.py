"""The graphs of one scan, from its files to its reconstructed image."""

from collections.abc import Sequence
from pathlib import Path

from nipype.interfaces.base import isdefined
from nipype.pipeline.engine import Workflow

from dwiatlas.errors import InputError
from dwiatlas.interfaces import BrainMask, ReconstructSH
from dwiatlas.methods import method_for
from dwiatlas.nodes.factory import NodeFactory
from dwiatlas.nodes.wiring import connect, identity_node, new_workflow
from dwiatlas.stages.inputs import GRADIENT_FIELDS
from dwiatlas.stages.prepare import normalise_scan, read_scan
from dwiatlas.stages.responses import export_responses, scan_responses
from dwiatlas.stages.scan_image import collect_maps, represent_signal
from dwiatlas.workflows.replacement import Replacements, Slot

PREPARED = "signal", "in_file", "mask_file", *GRADIENT_FIELDS
"""What `init_prepare_wf` hands to `init_reconstruct_wf`."""


def init_prepare_wf(
    *,
    nodes: NodeFactory,
    replaced: Replacements,
    frozen: Sequence[Path] = (),
    name: str = "prepare_wf",
) -> Workflow:
    """Read, mask and normalise a DWI series: the work that no other scan affects.

    Parameters
    ----------
    nodes
        Makes the nodes.
    replaced
        May replace "mask".
    frozen
        Response files to use in place of an estimate.

    Inputs
    ------
    scan, unmasked_file
        As from `each_scan`.

    Outputs
    -------
    signal, in_file, mask_file, bval_file, bvec_file, grad_file
        From `normalise_scan`.
    responses, measures, unmatched
        From `scan_responses`, if `uses_responses`.
    """
    workflow = new_workflow(name)
    inputnode = identity_node("inputnode", "scan", "unmasked_file")
    outputnode = identity_node("outputnode", *PREPARED, "responses", "measures", "unmatched")
    read = nodes(read_scan, "read")
    mask = (
        replaced.slot("mask", nodes)
        if "mask" in replaced
        else Slot.around(nodes(BrainMask(), "mask"))
    )
    normalise = nodes(
        normalise_scan, "normalise", cost="prepare",
        mask_is_ours="mask" not in replaced, for_another_tool="reconstruct" in replaced,
    )  # fmt: skip
    normalise.optional = ["found_mask"]
    connect(workflow, [
        (inputnode, read, ["scan"]),
        (inputnode, mask.node, mask.takes(("unmasked_file", "in_file"))),
        (read, mask.node, mask.takes(*GRADIENT_FIELDS)),
        (inputnode, normalise, ["scan"]),
        (read, normalise, ["grad_file"]),
        (mask.node, normalise, [("mask_file", "found_mask")]),
        (normalise, outputnode, PREPARED),
    ])  # fmt: skip
    if uses_responses(nodes, replaced):
        response = nodes(scan_responses, "response", frozen=list(frozen))
        connect(workflow, [
            (inputnode, response, ["scan"]),
            (normalise, response, ["signal"]),
            (response, outputnode, ["responses", "measures", "unmatched"]),
        ])  # fmt: skip
    return workflow


def init_reconstruct_wf(
    *, nodes: NodeFactory, replaced: Replacements, name: str = "reconstruct_wf"
) -> Workflow:
    """Fit a prepared DWI series, and gather all that the atlas will hold of it.

    Parameters
    ----------
    nodes
        Makes the nodes.
    replaced
        May replace "reconstruct".

    Inputs
    ------
    name, scan, lesion_file
        As from `each_scan`.
    signal, in_file, mask_file, bval_file, bvec_file, grad_file
        From `init_prepare_wf`.
    responses
        From `cohort_responses` or `scan_responses`, if `uses_responses`.

    Outputs
    -------
    image
        A compact file, on the scan's grid.
    """
    workflow = new_workflow(name)
    inputnode = identity_node("inputnode", "name", "scan", "lesion_file", *PREPARED, "responses")
    outputnode = identity_node("outputnode", "image")
    if not method_for(nodes.settings).takes_harmonics:
        fit = nodes(represent_signal, "reconstruct", cost="reconstruct")
        connect(workflow, [
            (inputnode, fit, ["scan", "signal", "responses"]),
            (fit, outputnode, ["image"]),
        ])  # fmt: skip
        return workflow

    reconstruct, foreign = _reconstruction(nodes, replaced), "reconstruct" in replaced
    collect = nodes(collect_maps, "collect_maps", foreign=foreign)
    # A replacement gets the series in its own units. Our stage would only normalise it again.
    series = (
        ["in_file", "mask_file", "lesion_file", *GRADIENT_FIELDS]
        if foreign
        else [("signal", "in_file")]
    )
    connect(workflow, [
        (inputnode, reconstruct.node, reconstruct.takes(*series)),
        (reconstruct.node, collect, reconstruct.gives("sh_file", "tissue_files")),
        (inputnode, collect, ["scan", "signal"]),
        (collect, outputnode, ["image"]),
    ])  # fmt: skip
    if uses_responses(nodes, replaced):
        export = nodes(export_responses, "export_responses")
        connect(workflow, [
            (inputnode, export, ["name", "responses"]),
            (export, reconstruct.node, ["response_files"]),
        ])  # fmt: skip
    return workflow


def uses_responses(nodes: NodeFactory, replaced: Replacements) -> bool:
    """Tell whether the reconstruction takes tissue responses from the graph."""
    method = method_for(nodes.settings)
    if not (method.needs_response and method.takes_harmonics):
        return method.needs_response
    return "response_files" in _reconstruction(nodes, replaced).open_inputs


def _reconstruction(nodes: NodeFactory, replaced: Replacements) -> Slot:
    if "reconstruct" not in replaced:
        return Slot.around(nodes(ReconstructSH(compact=True), "reconstruct", cost="reconstruct"))
    slot = replaced.slot("reconstruct", nodes, cost="reconstruct")
    # The setting also decides how the SH are reoriented and named, so the two must agree.
    model, wanted = getattr(slot.inputs, "model", None), nodes.settings.recon.model
    if "model" in slot.open_inputs:
        slot.inputs.model = wanted
    elif isdefined(model) and model in ("csd", "qball", "csa") and model != wanted:
        raise InputError(f"the stage 'reconstruct' fits {model}, so set recon.model to that too")
    return slot
