"""The graph of `harmonise`: measure each scan, fit one model, apply it, and average again."""

from collections.abc import Sequence
from functools import partial
from itertools import chain

from nipype.pipeline.engine import Workflow

from dwiatlas.atlas.names import PROVENANCE, QC, REPORT
from dwiatlas.nodes.factory import bookkeeping_node
from dwiatlas.nodes.results import Values
from dwiatlas.nodes.wiring import connect, identity_node, new_workflow
from dwiatlas.stages.analysis_files import AtlasFiles
from dwiatlas.stages.harmonise import (
    FIT_PARTS,
    average_again,
    fit_model,
    harmonise_scan,
    read_measures,
    start_model,
    write_records,
)
from dwiatlas.stages.harmonise_inputs import HarmoniseInputs
from dwiatlas.stages.harmonised_scan import ScanFiles
from dwiatlas.stages.step import bookkeeping
from dwiatlas.workflows.analysis import TemplateSize, add_each_scan, step_node
from dwiatlas.workflows.cohort import by_name
from dwiatlas.workflows.gathering import concatenate


def init_harmonise_wf(inputs: HarmoniseInputs, name: str = "harmonise_wf") -> Workflow:
    """Remove the batches' effects from an atlas. Its outputs are `files` and `warnings`."""
    whole, settings, workflow = inputs.atlas, inputs.settings, new_workflow(name)
    inputnode = identity_node("inputnode", "input_warnings")
    inputnode.inputs.input_warnings = inputs.warnings
    outputnode = identity_node("outputnode", "files", "warnings")
    atlas, order = AtlasFiles.of_template(whole), list(inputs.files)
    records = [path for name in (QC, REPORT, PROVENANCE) if (path := whole.folder / name).is_file()]
    with_all = atlas.including(*inputs.shared.values(), *records)
    # The forecasts are in seconds and megabytes for each million voxels, or million values.
    size, count = TemplateSize.of(whole), len(order)
    voxels, values = size.voxels, size.voxels * size.channels
    memory = 30 * values + 400 * voxels

    own = {s: {"name": s, "files": inputs.files[s], "placing": inputs.placings[s]} for s in order}
    each = add_each_scan(workflow, own)
    start = step_node(
        start_model, "start", seconds=0.03 * values, megabytes=memory, atlas=atlas,
        model=inputs.model,
    )  # fmt: skip
    read = step_node(
        read_measures, "read", seconds=0.04 * values, megabytes=memory, settings=whole.settings,
        modality=whole.modality,
    )  # fmt: skip
    before = bookkeeping_node(_in_order, "before", order=order)
    before.joining(each.name, "names", "measures")
    fit = partial(
        step_node, fit_model, seconds=(5 + 0.05 * count) * voxels, megabytes=memory, atlas=with_all,
        plan=inputs.plan,
    )  # fmt: skip
    fits = [fit(f"fit_{part}", part=part) for part in range(FIT_PARTS)]
    model = bookkeeping_node(concatenate, "model")
    apply = step_node(
        harmonise_scan, "apply", seconds=2 * voxels + 0.12 * values, megabytes=memory,
        settings=settings, atlas=atlas.including(whole.folder / QC), model=inputs.model,
    )  # fmt: skip
    after = bookkeeping_node(_in_order, "after", order=order)
    after.joining(each.name, "names", "measures", "warped", "files")
    template = step_node(
        average_again, "template", seconds=(0.1 + 0.02 * count) * values, megabytes=memory,
        settings=settings, shared=ScanFiles("template", inputs.shared),
        weights=[scan.weight for scan in whole.scans],
    )  # fmt: skip
    report = step_node(
        write_records, "report", seconds=5 * voxels, megabytes=memory, settings=settings,
        atlas=with_all, plan=inputs.plan, covariates=inputs.covariates,
    )  # fmt: skip
    files = bookkeeping_node(concatenate, "files")
    connect(workflow, [
        (each, read, ["files"]),
        *((each, node, [("name", "names")]) for node in (before, after)),
        (read, before, ["measures"]),
        *((before, node, ["measures"]) for node in fits),
        *((start, node, ["template"]) for node in (read, *fits, apply, template, report)),
        *((node, model, [("files", node.name)]) for node in (start, *fits)),
        (each, apply, ["files", "placing"]),
        (model, apply, [("joined", "model_files")]),
        (model, files, [("joined", "model")]),
        (apply, after, ["measures", "warped", "files"]),
        (after, template, ["warped"]),
        (inputnode, report, ["input_warnings"]),
        (before, report, [("measures", "before")]),
        (after, report, [("measures", "after")]),
        *((node, files, [("files", node.name)]) for node in (after, template, report)),
        (files, outputnode, [("joined", "files")]),
        (report, outputnode, ["warnings"]),
    ])  # fmt: skip
    return workflow


@bookkeeping("measures", "warped", "files")
def _in_order(
    order: Sequence[str],
    names: list,
    measures: list,
    warped: list | None = None,
    files: Sequence = (),
) -> Values:
    found = {"measures": by_name(names, measures), "warped": warped and by_name(names, warped)}
    lists = {key: [own[name] for name in order] for key, own in found.items() if own}
    return lists | {"files": sorted(chain(*files))}
