"""A whole study as one graph: scans, subjects, the template's rounds, and the outputs."""

from collections import defaultdict

from nipype.pipeline.engine import Node, Workflow

from dwiatlas.atlas.frame import Frame
from dwiatlas.atlas.rerun import Rerun
from dwiatlas.configs.settings import UndeclaredSettingError
from dwiatlas.errors import InputError
from dwiatlas.interfaces.base import Stage
from dwiatlas.methods import method_for
from dwiatlas.nodes.factory import NodeFactory, bookkeeping_node
from dwiatlas.nodes.node import StageNode
from dwiatlas.nodes.wiring import connect, identity_node, new_workflow
from dwiatlas.stages.lone_template import convert_template
from dwiatlas.stages.placement import import_template
from dwiatlas.stages.prepare import checksum_files
from dwiatlas.stages.responses import cohort_responses
from dwiatlas.stages.rounds import extract_features
from dwiatlas.stages.scan_image import import_image
from dwiatlas.stages.template import TEMPLATE_OUTPUTS
from dwiatlas.workflows import cohort, inputs
from dwiatlas.workflows.outputs import OUTPUTS, init_outputs_wf
from dwiatlas.workflows.publish import publish_node
from dwiatlas.workflows.replacement import Replacements
from dwiatlas.workflows.scan import PREPARED, init_prepare_wf, init_reconstruct_wf, uses_responses
from dwiatlas.workflows.study import Study
from dwiatlas.workflows.subject import init_subject_wf, init_unweighted_wf
from dwiatlas.workflows.template import init_template_wf


def study_graph(
    study: Study, *, replaced: Replacements, nprocs: int, name: str, out: Rerun | None = None
) -> Workflow:
    """Lay out the graph that `init_atlas_wf` and `init_add_wf` describe."""
    _require_suited(replaced, study)
    workflow, nodes = new_workflow(name), NodeFactory(study.settings, study.costs, nprocs)
    scan_nodes = nodes.for_each_of(len(study.scans))
    inputnode = identity_node("inputnode", *inputs.FILE_LISTS)
    outputnode = identity_node("outputnode", *OUTPUTS, "out_dir")

    listing = bookkeeping_node(
        inputs.list_scans, planned=study.scans, files_known=study.files_known,
        settings=study.settings, choose_table=study.table_unknown,
    )  # fmt: skip
    each = bookkeeping_node(
        inputs.each_scan,
        over=("scan", sorted(map(str, study.scans))),
        by_scan=study.counts_scans_as_subjects,
    )
    checksums = scan_nodes(checksum_files, "checksums")
    outputs = init_outputs_wf(nodes=nodes, replaced=replaced, study=study, joinsource=each.name)
    if study.is_dwi:
        image = _add_fitting(workflow, each, outputs, study, nodes, replaced)
    else:
        image = scan_nodes(import_image, "read", cost="prepare")
    features = scan_nodes(extract_features, "features", whole=replaced.need_whole_images)
    group = bookkeeping_node(
        cohort.group_by_subject, planned=study.subjects, screening=study.screening
    ).joining(each.name, "names", "images", "features", "measures")
    connect(workflow, [
        (inputnode, listing, inputs.FILE_LISTS),
        (listing, each, ["scans"]),
        (each, checksums, ["files"]),
        (each, image, ["scan"]),
        (image, features, ["image"]),
        (listing, group, ["scans"]),
        (each, group, [("name", "names")]),
        (image, group, [("image", "images")]),
        (features, group, ["features", "measures"]),
    ])  # fmt: skip
    subjects = _add_subject_templates(workflow, group, study, nodes, replaced)
    registered = _add_template(workflow, subjects, outputs, study, nodes, replaced)
    connect(workflow, [
        (group, registered, ["failed"]),
        (registered, outputs, ["subjects"]),
        (group, outputs, ["failed"]),
        (each, outputs, ["name", "subject", "scan", "maps"]),
        (checksums, outputs, ["checksums"]),
        (image, outputs, ["image"]),
        (outputs, outputnode, OUTPUTS),
    ])  # fmt: skip
    if out:
        publish = publish_node(nodes, study, out)
        connect(workflow, [(outputs, publish, ["files"]), (publish, outputnode, ["out_dir"])])
    if study.table_unknown:
        _send_table(workflow, listing)
    return workflow


def _add_fitting(
    workflow: Workflow,
    each: StageNode,
    outputs: Workflow,
    study: Study,
    nodes: NodeFactory,
    replaced: Replacements,
) -> Workflow:
    """Prepare each DWI series, pool the responses, and fit. Returns the graph that fits."""
    scan_nodes = nodes.for_each_of(len(study.scans))
    prepare = init_prepare_wf(nodes=scan_nodes, replaced=replaced, frozen=study.responses)
    reconstruct = init_reconstruct_wf(nodes=scan_nodes, replaced=replaced)
    connect(workflow, [
        (each, prepare, ["scan", "unmasked_file"]),
        (each, reconstruct, ["name", "lesion_file"]),
        (prepare, reconstruct, PREPARED),
    ])  # fmt: skip
    if not uses_responses(scan_nodes, replaced):
        if study.responses and "reconstruct" in replaced:
            raise InputError(
                "responses are given, but the stage 'reconstruct' takes no response_files"
            )
        return reconstruct

    source: Node | Workflow = prepare
    if not study.responses:  # With frozen ones, no scan's FODs depend on another scan.
        source = nodes(cohort_responses, "pool_responses").joining(
            each.name, "responses", "measures"
        )
        connect(workflow, [(prepare, source, ["responses", "measures"])])
    connect(workflow, [
        (source, reconstruct, ["responses"]),
        (source, outputs, ["responses"]),
        (prepare, outputs, ["unmatched"]),
    ])  # fmt: skip
    return reconstruct


def _add_subject_templates(
    workflow: Workflow, group: StageNode, study: Study, nodes: NodeFactory, replaced: Replacements
) -> StageNode:
    """Add a graph for the subjects with two scans, one for those with three, and so on.

    Returns the node that gives all subjects, with those templates.
    """
    # Also a relay: Nipype would drop an edge from the join `group` to the later ones.
    grouped = bookkeeping_node(cohort.merge_subjects, "subjects", averaged=False)
    merged = bookkeeping_node(
        cohort.merge_subjects, "with_templates", averaged=isinstance(study.target, Frame)
    )
    connect(workflow, [(group, node, ["subjects", "failed"]) for node in (grouped, merged)])
    alike = defaultdict(list)
    for subject, scans in sorted(study.subjects.items()):
        if len(scans) > 1:
            alike[len(scans)].append(subject)
    for count, subjects in sorted(alike.items()):
        name = f"subjects_of_{count}_scans"
        own = init_subject_wf(
            nodes=nodes, replaced=replaced, subjects=subjects, scans=count, name=f"{name}_wf"
        )
        connect(workflow, [(grouped, own, ["subjects"]), (own, merged, [("updated", name)])])
    return merged


def _add_template(
    workflow: Workflow,
    subjects: StageNode,
    outputs: Workflow,
    study: Study,
    nodes: NodeFactory,
    replaced: Replacements,
) -> StageNode:
    """Build the template or read a finished one, and register the subjects of weight 0 to it.

    Returns the node that gives all subjects, with their warps.
    """
    merged = bookkeeping_node(cohort.merge_subjects, "with_warps", averaged=False)
    connect(workflow, [(subjects, merged, ["subjects"])])
    template: Node | Workflow
    if isinstance(study.target, Frame):
        counted = study.subjects_with(weight=True)
        each = bookkeeping_node(cohort.each_subject, over=("subject", counted), weighted=True)
        template = init_template_wf(
            nodes=nodes,
            replaced=replaced,
            joinsource=each.name,
            count=len(counted),
            frame=study.target,
        )
        warps = bookkeeping_node(cohort.gather_warps).joining(
            each.name, "names", "warps", "retried"
        )
        connect(workflow, [
            (subjects, each, ["subjects"]),
            (each, template, ["name", "features", "weight"]),
            (subjects, warps, ["subjects"]),
            (each, warps, [("name", "names")]),
            (template, warps, [("warp", "warps"), "retried"]),
            (warps, merged, [("updated", "weighted")]),
            (template, outputs, ["rounds", "changes"]),
        ])  # fmt: skip
    else:
        whole = replaced.need_whole_images
        template = nodes(import_template, "atlas", whole=whole, copy=True)
        if study.target.atlas_folder:
            template.inputs.stored = study.target
        else:
            convert = nodes(convert_template, "convert", cost="resample", lone=study.target)
            connect(workflow, [(convert, template, ["stored"])])
        connect(workflow, [(template, outputs, TEMPLATE_OUTPUTS)])
    if others := study.subjects_with(weight=False):
        unweighted = init_unweighted_wf(nodes=nodes, replaced=replaced, subjects=others)
        connect(workflow, [
            (subjects, unweighted, ["subjects"]),
            (template, unweighted, ["template"]),
            (unweighted, merged, [("updated", "unweighted")]),
        ])  # fmt: skip
    return merged


def _send_table(workflow: Workflow, listing: StageNode) -> None:
    """Connect the gradient table that is chosen at run time to every node that reads it."""
    for path in workflow.list_node_names():
        if _reads_table(workflow.get_node(path)):
            top, _, inner = path.partition(".")
            field = f"{inner}.output_table" if inner else "output_table"
            workflow.connect(listing, "table", workflow.get_node(top), field)


def _reads_table(node: Node) -> bool:
    if (
        not (isinstance(node, StageNode) and isinstance(node.interface, Stage))
        or node.is_bookkeeping
    ):
        return False
    try:
        return not node.interface.settings.fbf.table
    except UndeclaredSettingError:
        return False


def _require_suited(replaced: Replacements, study: Study) -> None:
    if not study.is_dwi and (
        stage := next((s for s in ("mask", "reconstruct") if s in replaced), None)
    ):
        kind = "scalar" if study.scans[0].is_scalar else "precomputed SH"
        raise InputError(f"{kind} images do not go through the stage {stage!r}")
    if "reconstruct" in replaced and not method_for(study.settings).takes_harmonics:
        raise InputError(
            f"the method {study.settings.method} does not register SH images, so it has no stage "
            "'reconstruct' to replace"
        )
    if "average" in replaced and study.settings.template.sharpen:
        raise InputError("template.sharpen refines our own mean, so 'average' cannot be replaced")
