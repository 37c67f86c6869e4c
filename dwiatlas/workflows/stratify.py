"""The graph of `stratify`: read each scan, choose the width, and make each stratum."""

import re
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

from nipype.pipeline.engine import Workflow

from dwiatlas.atlas.names import QC
from dwiatlas.atlas.warped import averaging_gains, files_to_average
from dwiatlas.engines.fusing import stable_hash
from dwiatlas.io.responses import response_files
from dwiatlas.nodes.factory import bookkeeping_node
from dwiatlas.nodes.results import Values
from dwiatlas.nodes.wiring import connect, identity_node, new_workflow
from dwiatlas.stages.analysis_files import AtlasFiles
from dwiatlas.stages.step import bookkeeping
from dwiatlas.stages.strata import (
    StratumPlan,
    choose_width,
    make_stratum,
    read_scan,
    read_template,
    write_summary,
)
from dwiatlas.stages.strata_inputs import StratifyInputs
from dwiatlas.workflows.analysis import TemplateSize, add_each_scan, constant_node, step_node
from dwiatlas.workflows.gathering import concatenate

_LONGEST_LABEL = 40


def init_stratify_wf(inputs: StratifyInputs, name: str = "stratify_wf") -> Workflow:
    """Make a template for each stratum of an atlas.

    The costly work on a scan does not depend on the covariate. So it is a step of its own, which
    serves every stratum, and any later run by another column.

    Inputs
    ------
    input_warnings
        For the reports. They are set already.

    Outputs
    -------
    files, warnings
        The files to publish, and the warnings about single strata.
    """
    whole, workflow = inputs.atlas, new_workflow(name)
    inputnode = identity_node("inputnode", "input_warnings")
    inputnode.inputs.input_warnings = inputs.warnings
    outputnode = identity_node("outputnode", "files", "warnings")
    atlas, names = AtlasFiles.of_template(whole), [scan.name for scan in inputs.scans]
    plans = [StratumPlan.of(stratum, names) for stratum in inputs.strata]
    # The forecasts are in seconds and megabytes for each million voxels, or million values.
    size = TemplateSize.of(whole)
    voxels, values = size.voxels, size.voxels * size.channels
    refitting = values if whole.names.method.writes_series else 0

    template = step_node(
        read_template, "template", seconds=0.03 * values, megabytes=8 * values + 80 * voxels,
        atlas=atlas,
    )  # fmt: skip
    each = add_each_scan(workflow, _scans_to_read(inputs, atlas, plans))
    read = step_node(
        read_scan, "read", seconds=1.2 * voxels + 0.02 * values + refitting,
        megabytes=12 * values + 250 * voxels,
    )  # fmt: skip
    scans = bookkeeping_node(_gather_scans, "gather_scans")
    scans.joining(each.name, "names", "terms", "features")
    labels = [_label(stratum.name) for stratum in inputs.strata]
    pick = bookkeeping_node(_each_stratum, "each_stratum", over=("at", labels), labels=labels)
    most = max(len(plan.scans) for plan in plans)
    make = step_node(
        make_stratum, "stratum",
        seconds=3 * voxels + 0.1 * values + refitting + most * (0.1 * voxels + 0.004 * values),
        megabytes=30 * values + 400 * voxels,
        atlas=atlas.including(whole.folder / QC, *response_files(whole.folder, required=False)),
    )  # fmt: skip
    strata = bookkeeping_node(_gather_strata, "gather_strata")
    strata.joining(pick.name, "files", "rows", "warnings")
    sources = [whole.names.template_image(), *([inputs.source] if inputs.source.is_file() else [])]
    summary = step_node(
        write_summary, "summary", seconds=0.1, megabytes=0, atlas=atlas, sources=sources
    )
    files = bookkeeping_node(concatenate, "files")
    connect(workflow, [
        (each, read, ["atlas", "name", "gain"]),
        (template, read, ["reference"]),
        (each, scans, [("name", "names")]),
        (read, scans, ["terms", "features"]),
        (scans, pick, ["terms"]),
        (pick, make, ["plan", "terms"]),
        (inputnode, make, ["input_warnings"]),
        (make, strata, ["files", ("row", "rows"), "warnings"]),
        (strata, summary, ["rows", "warnings"]),
        (inputnode, summary, ["input_warnings"]),
        (strata, files, [("files", "strata")]),
        (summary, files, [("files", "summary")]),
        (files, outputnode, [("joined", "files")]),
        (strata, outputnode, ["warnings"]),
    ])  # fmt: skip
    if inputs.targets:
        lists = {k: v.tolist() for k, v in vars(inputs.covariate).items() if k != "name"}
        width = step_node(
            choose_width, "width", seconds=0.003 * len(names), megabytes=0.04 * len(names),
            column=inputs.covariate.name, values=lists, targets=inputs.targets, scans=names,
        )  # fmt: skip
        connect(workflow, [(scans, width, ["features"]), (width, pick, ["plans"])])
    else:
        connect(workflow, [(constant_node("plans", plans), pick, [("value", "plans")])])
    return workflow


def _scans_to_read(
    inputs: StratifyInputs, atlas: AtlasFiles, plans: Sequence[StratumPlan]
) -> dict[str, Values]:
    """Return the inputs of `read_scan` for each scan that a stratum, or the width, rests on."""
    gains, used = averaging_gains(inputs.atlas), {name for plan in plans for name in plan.scans}
    return {
        scan.name: {
            "atlas": atlas.including(*files_to_average(scan)),
            "name": scan.name,
            "gain": gains[scan.name],
        }
        for scan in inputs.scans
        if inputs.targets or scan.name in used
    }


def _label(stratum: str) -> str:
    """Turn a stratum's name into one that Nipype and a scheduler take as part of a job's name."""
    plain = re.sub(r"[^\w-]", "_", stratum, flags=re.ASCII)[:_LONGEST_LABEL]
    return plain if plain == stratum else f"{plain}-{stable_hash(stratum) % 16**6:06x}"


@bookkeeping("terms", "features")
def _gather_scans(names: list[str], terms: list[str], features: list[str]) -> Values:
    return {"terms": dict(zip(names, terms, strict=True)), "features": features}


@bookkeeping("plan", "terms")
def _each_stratum(
    labels: list[str], plans: Sequence[StratumPlan], terms: Mapping[str, str], at: str
) -> Values:
    plan = plans[labels.index(at)]
    return {"plan": plan, "terms": [terms[name] for name in plan.scans]}


@bookkeeping("files", "rows", "warnings")
def _gather_strata(files: list[list[str]], rows: list[Any], warnings: list[list[str]]) -> Values:
    return {"files": list(chain(*files)), "rows": rows, "warnings": list(chain(*warnings))}
