"""From the scans' warps to the files of the atlas."""

from collections.abc import Mapping

from nipype.pipeline.engine import Node, Workflow

from dwiatlas.atlas.frame import Frame
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.methods import method_for
from dwiatlas.nodes.factory import NodeFactory, bookkeeping_node
from dwiatlas.nodes.node import StageNode
from dwiatlas.nodes.results import Values
from dwiatlas.nodes.wiring import connect, identity_node, new_workflow
from dwiatlas.stages.compare import compare_scan
from dwiatlas.stages.harmonised_scan import harmonise_added
from dwiatlas.stages.kept import join_kept
from dwiatlas.stages.prepare import checksum_files
from dwiatlas.stages.report import write_report
from dwiatlas.stages.resample import resample_scan
from dwiatlas.stages.score import score_scan
from dwiatlas.stages.sessions import write_subject
from dwiatlas.stages.sharpen import locate_voxels, sharpen_template
from dwiatlas.stages.step import bookkeeping
from dwiatlas.stages.template import TEMPLATE_OUTPUTS, match_gains, write_template
from dwiatlas.workflows.cohort import place_scan
from dwiatlas.workflows.fixels import init_fixels_wf
from dwiatlas.workflows.gathering import (
    REPORTED,
    SCAN_LISTS,
    concatenate,
    gather_files,
    gather_scores,
)
from dwiatlas.workflows.replacement import Replacements
from dwiatlas.workflows.stages import average_stage
from dwiatlas.workflows.study import Study

OUTPUTS = "files", "warnings", "faulty", "template", "template_mask", "report", "qc", *SCAN_LISTS
"""The fields of an atlas's `outputnode`, besides `out_dir`."""

_OF_EACH_SCAN = "name", "subject", "scan", "maps", "image", "responses", "unmatched", "checksums"


def init_outputs_wf(
    *,
    nodes: NodeFactory,
    replaced: Replacements,
    study: Study,
    joinsource: str,
    name: str = "outputs_wf",
) -> Workflow:
    """Resample each scan once from its own grid, average the atlas, and report on it.

    Parameters
    ----------
    nodes
        Makes the nodes that run once.
    replaced
        May replace "average".
    study
        If its target is a finished template, nothing is averaged.
    joinsource
        The node upstream that iterates over the scans.

    Inputs
    ------
    name, subject, scan, maps, image, responses, unmatched, checksums
        Of each scan.
    subjects, failed
        Every `Subject` with its warp, and the scans that failed before they had one.
    rounds, changes
        Of a new template, from `init_template_wf`.
    files, template_file, mask_file, mean, shown
        Of a finished template, from `import_template`.

    Outputs
    -------
    files, warnings, faulty, template, template_mask, report, qc, *SCAN_LISTS
        As in `init_atlas_wf`.
    """
    workflow, settings = new_workflow(name), study.settings
    of_the_cohort = "subjects", "failed", "rounds", "changes", *TEMPLATE_OUTPUTS
    inputnode = identity_node("inputnode", *_OF_EACH_SCAN, *of_the_cohort)
    outputnode = identity_node("outputnode", *OUTPUTS)
    scan_nodes = nodes.for_each_of(len(study.scans))

    place = bookkeeping_node(place_scan)
    resample = scan_nodes(resample_scan, "resample", cost="resample", transient=["warped"])
    score = scan_nodes(score_scan, "score", cost="warp", discards=["warped"])
    scores = bookkeeping_node(gather_scores, excluded=study.excluded)
    scores.joining(joinsource, "names", "scores", "weights", "retried", "checksums", "unmatched")
    covariates, withheld = study.covariates
    report = nodes(
        write_report, "report",
        covariates=covariates, replaced=replaced.names, given_table=study.given_table,
        input_warnings=study.warnings, withheld=withheld, screening=study.screening,
        added_before=list(map(str, study.kept.scans)), site_columns=study.site_columns,
        remarks=study.remarks, norms=study.norms,
    )  # fmt: skip
    scan_files = bookkeeping_node(gather_files, order=list(map(str, study.scans))).joining(
        joinsource,
        "names",
        "subjects",
        "files",
        "subject_files",
        "fixel_files",
        "z_files",
        *SCAN_LISTS,
    )
    files, warnings = (bookkeeping_node(concatenate, name) for name in ("files", "warnings"))
    connect(workflow, [
        (inputnode, place, ["subjects", "failed", "name", "subject"]),
        (place, resample, ["warp", "session_warp"]),
        (inputnode, resample, ["scan", "maps", "image", "responses"]),
    ])  # fmt: skip
    final = _add_harmonising(workflow, scan_nodes, study) if study.harmonisation else resample
    if isinstance(study.target, Frame):
        atlas = _add_template(workflow, nodes, replaced, len(study.scans), joinsource)
        reported = scores
    else:
        atlas = inputnode
        reported = nodes(join_kept, "kept", kept=study.kept)
        connect(workflow, [(scores, reported, REPORTED), (reported, files, [("files", "kept")])])
    scored = _add_comparing(workflow, scan_nodes, study) if study.norms else score
    connect(workflow, [
        (resample, score, ["warped"]),
        (atlas, score, ["mean"]),
        (inputnode, scores, [("name", "names"), "checksums", "unmatched"]),
        (place, scores, [("weight", "weights"), "retried"]),
        (scored, scores, ["scores"]),
        (reported, report, REPORTED),
        (atlas, report, ["mean", "shown"]),
        (inputnode, report, ["rounds", "changes"]),
        (inputnode, scan_files, [("name", "names"), ("subject", "subjects")]),
        (resample, scan_files, [
            ("forward_warp", "forward_warps"), ("inverse_warp", "inverse_warps"),
        ]),
        (final, scan_files, ["files", ("warped_file", "warped")]),
        (report, scan_files, [("scans", "in_atlas")]),
        *((node, files, [("files", title)]) for node, title in (
            (scan_files, "scans"), (atlas, "template"), (report, "report")
        )),
        (report, warnings, [("warnings", "report"), "verdicts"]),  # These sort last.
        (files, outputnode, [("joined", "files")]),
        (warnings, outputnode, [("joined", "warnings")]),
        (scan_files, outputnode, SCAN_LISTS),
        (report, outputnode, ["report", "qc", "faulty"]),
        (atlas, outputnode, [("template_file", "template"), ("mask_file", "template_mask")]),
    ])  # fmt: skip

    if study.norms:
        connect(workflow, [
            (score, scored, ["scores"]),
            (final, scored, ["files"]),
            (scored, scan_files, [("files", "z_files")]),
        ])  # fmt: skip
    if others := [*study.target.files, *study.responses]:
        checksums = nodes(checksum_files, "checksums", files=others)
        connect(workflow, [(checksums, scores, [("checksums", "other_checksums")])])
    if settings.outputs.subject_templates and len(study.subjects) < len(study.scans):
        subject = scan_nodes(write_subject, "subject", cost="warp")
        subject.may_fail = False  # No scan would be left out for it, so no one would be told.
        connect(workflow, [
            (place, subject, [("subject_image", "image"), "warp"]),
            (inputnode, subject, ["scan"]),
            (subject, scan_files, [("files", "subject_files")]),
        ])  # fmt: skip
    if settings.template.sharpen and isinstance(study.target, Frame):
        sharpen = _add_sharpening(workflow, atlas, nodes, study, joinsource)
        connect(workflow, [(sharpen, files, [("files", "sharp")])])
    if settings.outputs.fixels:
        fixels = init_fixels_wf(nodes=nodes, study=study, joinsource=joinsource)
        connect(workflow, [
            (atlas, fixels, ["template_file", "mask_file"]),
            (inputnode, fixels, ["name", "image"]),
            (resample, fixels, ["forward_warp"]),
            (score, fixels, ["scores"]),
            (fixels, scan_files if final is resample else final, [("scan_files", "fixel_files")]),
            (fixels, files, ["template_files"]),
        ])  # fmt: skip
        if not study.norms:
            connect(workflow, [
                (fixels, report, [("warnings", "fixel_warnings"), "designs"]),
                (fixels, files, ["design_files"]),
                (fixels, warnings, [("warnings", "statistics")]),
            ])  # fmt: skip
        elif final is resample:  # Harmonised files have the fixels' among them.
            connect(workflow, [(fixels, scored, [("scan_files", "fixel_files")])])
    return workflow


def _add_template(
    workflow: Workflow, nodes: NodeFactory, replaced: Replacements, scans: int, joinsource: str
) -> StageNode:
    """Average the resampled scans, and return the node that writes the template."""
    gains = nodes(match_gains, "gains").joining(joinsource, "warped", "weights")
    average = average_stage(nodes, replaced, scans)
    atlas = nodes(write_template, "atlas", cost="warp", times=scans)
    connect(workflow, [
        (workflow.get_node("resample"), gains, ["warped"]),
        (workflow.get_node("place_scan"), gains, [("weight", "weights")]),
        (gains, average, [("warped", "in_files"), "weights", "gains"]),
        (gains, atlas, ["warped", "weights", "gains"]),
        (average, atlas, [("out_file", "average")]),
    ])  # fmt: skip
    return atlas


def _add_harmonising(workflow: Workflow, scan_nodes: NodeFactory, study: Study) -> StageNode:
    """Take an added scan's batch effect out of its files, and return the node that does so."""
    assert study.harmonisation
    (model, placings), inputnode = study.harmonisation, workflow.get_node("inputnode")
    pick = bookkeeping_node(_own_of, "placing", by_scan=placings)
    harmonise = scan_nodes(
        harmonise_added, "harmonise", cost="warp", model=model, modality=study.scans[0].modality
    )
    harmonise.may_fail = False  # The scan is in the report by now, so it cannot be left out.
    connect(workflow, [
        (inputnode, pick, ["name"]),
        (inputnode, harmonise, ["name"]),
        (pick, harmonise, [("own", "placing")]),
        (workflow.get_node("resample"), harmonise, ["files"]),
    ])  # fmt: skip
    return harmonise


def _add_comparing(workflow: Workflow, scan_nodes: NodeFactory, study: Study) -> StageNode:
    """Add the node that scores a scan against the norms, with its inputs from the `inputnode`."""
    inputnode = workflow.get_node("inputnode")
    pick = bookkeeping_node(_own_of, "person", by_scan=study.people)
    compare = scan_nodes(
        compare_scan, "compare", cost="warp", norms=study.norms, modality=study.scans[0].modality
    )
    connect(workflow, [
        (inputnode, pick, ["name"]),
        (pick, compare, [("own", "person")]),
        (inputnode, compare, ["shown"]),
    ])  # fmt: skip
    return compare


@bookkeeping("own")
def _own_of(by_scan: Mapping[str, object], name: str) -> Values:
    return {"own": by_scan[name]}


def _add_sharpening(
    workflow: Workflow, atlas: Node, nodes: NodeFactory, study: Study, joinsource: str
) -> StageNode:
    """Place each scan's voxels in the template, and back-project what the mean misses."""
    _require_sharpenable(study.settings)
    count, place = len(study.scans), workflow.get_node("place_scan")
    locate = nodes.for_each_of(count)(locate_voxels, "locate", cost="warp", transient=["view"])
    locate.may_fail = False  # The scan is in the mean by now, so it cannot be left out.
    sharpen = nodes(
        sharpen_template, "sharpen", cost="warp", times=count * study.settings.template.sharpen,
        discards=["views"], modality=study.scans[0].modality,
    ).joining(joinsource, "views", "weights")  # fmt: skip
    connect(workflow, [
        (place, locate, [("counted_image", "image")]),
        (workflow.get_node("resample"), locate, ["inverse_warp"]),
        (atlas, locate, ["mean"]),
        (locate, sharpen, [("view", "views")]),
        (place, sharpen, [("weight", "weights")]),
        (atlas, sharpen, ["mean"]),
    ])  # fmt: skip
    return sharpen


def _require_sharpenable(settings: Settings) -> None:
    if not (method := method_for(settings)).can_sharpen:
        raise InputError(
            f"template.sharpen serves SH and structural templates, and not the method "
            f"{method.name}; set it to 0"
        )
    if settings.template.average != "mean":
        raise InputError(
            "template.sharpen needs template.average=mean: its least-squares fit would bring back "
            "the outliers that a median leaves out"
        )
