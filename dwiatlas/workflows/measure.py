"""The graph of `measure`: register the standard, carry the regions, and measure each scan."""

from nipype.pipeline.engine import Workflow

from dwiatlas.atlas.fixels import structure_files
from dwiatlas.configs.settings import Settings
from dwiatlas.nodes.factory import bookkeeping_node
from dwiatlas.nodes.wiring import connect, identity_node, new_workflow
from dwiatlas.stages.analysis_files import AtlasFiles
from dwiatlas.stages.measure import carry_labels, measure_scan, register_standard
from dwiatlas.stages.measure_inputs import MeasureInputs
from dwiatlas.stages.measure_results import write_results
from dwiatlas.stages.tracts import carry_tracts
from dwiatlas.workflows.analysis import TemplateSize, add_each_scan, step_node
from dwiatlas.workflows.gathering import concatenate


def init_measure_wf(
    inputs: MeasureInputs, settings: Settings, name: str = "measure_wf"
) -> Workflow:
    """Register a standard brain to an atlas's template, and measure its scans in regions.

    Parameters
    ----------
    inputs
        Without a standard nothing is registered, and without regions nothing is measured.
    settings
        Those of the registration.

    Inputs
    ------
    input_warnings
        For the report. They are set already.

    Outputs
    -------
    files, warnings
        The files to publish, and the warnings that the work gave.
    """
    workflow, atlas = new_workflow(name), AtlasFiles.of_template(inputs.atlas)
    inputnode = identity_node("inputnode", "input_warnings")
    inputnode.inputs.input_warnings = inputs.warnings
    outputnode = identity_node("outputnode", "files", "warnings")
    # The forecasts are in seconds and megabytes for each million voxels, or for each table cell.
    size, given_voxels, layout = TemplateSize.of(inputs.atlas), inputs.voxels / 1e6, inputs.layout
    template_megabytes = size.voxels * (8 * size.channels + 100)
    cells = len(layout.scans) * layout.rows * (5 + len(layout.maps)) if layout else 0

    results = step_node(
        write_results, "results", seconds=0.3 + 1e-6 * cells,
        megabytes=40 * given_voxels + 4e-6 * cells,
        space=inputs.atlas.names.space, given=inputs.given, layout=layout,
    )  # fmt: skip
    files = bookkeeping_node(concatenate, "files")
    connect(workflow, [
        (inputnode, results, ["input_warnings"]),
        (results, files, [("files", "results")]),
        (files, outputnode, [("joined", "files")]),
        (results, outputnode, ["warnings"]),
    ])  # fmt: skip
    if standard := inputs.given.get("standard"):
        register = step_node(
            register_standard, "register", seconds=3 + 6 * size.voxels + given_voxels,
            megabytes=template_megabytes + 200 * size.voxels + 60 * given_voxels,
            settings=settings, atlas=atlas, standard=standard,
        )  # fmt: skip
        connect(workflow, [
            (register, results, [("pictures", "of_standard")]),
            (register, files, [("files", "warps")]),
        ])  # fmt: skip
    if not layout:
        return workflow
    regions, carried = bookkeeping_node(concatenate, "regions"), []
    with_fixels = atlas.including(*structure_files(inputs.atlas.folder))
    if labels := inputs.given.get("labels"):
        carry = step_node(
            carry_labels, "labels", seconds=0.5 + 4 * size.voxels + 0.5 * given_voxels,
            megabytes=100 + template_megabytes + 30 * given_voxels,
            atlas=with_fixels, labels=labels,
        )  # fmt: skip
        carried.append(carry)
        connect(workflow, [(carry, files, [("files", "labels")])])
    if layout.tracts:
        sizes = [each.path.stat().st_size / 1e6 for each in layout.tracts]
        tracts = sum(each.count for each in layout.tracts)
        carry = step_node(
            carry_tracts, "tracts", seconds=tracts * (0.1 + size.voxels) + 0.3 * sum(sizes),
            megabytes=600 + template_megabytes + 4 * max(sizes),
            atlas=with_fixels, tracts=layout.tracts,
        )  # fmt: skip
        carried.append(carry)
        connect(workflow, [(carry, results, [("warnings", "tract_warnings")])])
    for carry in carried:
        connect(workflow, [
            *([(register, carry, ["warp"])] if standard else []),
            (carry, regions, [("regions", carry.name)]),
            (carry, results, [("offsets", f"offsets_of_{carry.name}")]),
            (carry, results, [("pictures", f"of_{carry.name}")]),
        ])  # fmt: skip
    each = add_each_scan(workflow, {name: {"own": own} for name, own in inputs.scans.items()})
    further = max(len(own.further) for own in inputs.scans.values())
    measure = step_node(
        measure_scan, "measure", megabytes=(250 if further else 100) * size.voxels,
        seconds=size.voxels * (0.1 + 0.02 * len(layout.maps) + further),
    )  # fmt: skip
    connect(workflow, [
        (each, measure, [("own", "scan")]),
        (regions, measure, [("joined", "regions")]),
        (measure, results.joining(each.name, "figures"), ["figures"]),
    ])  # fmt: skip
    return workflow
