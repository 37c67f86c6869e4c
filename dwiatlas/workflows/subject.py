"""The graphs that are repeated for subjects: their own templates, and joining a finished one."""

from collections.abc import Sequence

from nipype.pipeline.engine import Node, Workflow

from dwiatlas.atlas.frame import Frame
from dwiatlas.configs.settings import Settings
from dwiatlas.methods import method_for
from dwiatlas.nodes.factory import NodeFactory, bookkeeping_node
from dwiatlas.nodes.wiring import connect, identity_node, new_workflow
from dwiatlas.stages.rounds import extract_features
from dwiatlas.stages.sessions import subject_template
from dwiatlas.workflows import cohort
from dwiatlas.workflows.replacement import Replacements
from dwiatlas.workflows.stages import affine_stage, register_stage
from dwiatlas.workflows.template import init_template_wf


def init_subject_wf(
    *, nodes: NodeFactory, replaced: Replacements, subjects: Sequence[str], scans: int, name: str
) -> Workflow:
    """Build each subject's own unbiased template, which then stands for it in the cohort's rounds.

    Parameters
    ----------
    nodes, replaced
        As in `init_template_wf`.
    subjects
        The names to iterate over.
    scans
        How many each of them has. Nipype can nest `iterables` quickly only if all are alike.

    Inputs
    ------
    subjects
        Every `Subject` of the cohort, by name.

    Outputs
    -------
    updated
        Those of this graph, with their templates and their scans' warps.
    """
    workflow = new_workflow(name)
    inputnode, outputnode = (
        identity_node("inputnode", "subjects"),
        identity_node("outputnode", "updated"),
    )
    nodes = nodes.for_each_of(len(subjects)).changed(_within_subject(nodes.settings))
    each = bookkeeping_node(cohort.each_revisited, over=("subject", subjects))
    visit = bookkeeping_node(cohort.each_visit, over=("visit", [str(n + 1) for n in range(scans)]))
    visit.is_nested = True
    rounds = init_template_wf(
        nodes=nodes, replaced=replaced, joinsource=visit.name, count=scans, frame=Frame()
    )
    warps = bookkeeping_node(cohort.gather_visits).joining(visit.name, "names", "warps", "retried")
    average = nodes(subject_template, "template", cost="resample", times=scans)
    features = nodes(extract_features, "features", whole=replaced.need_whole_images)
    gather = bookkeeping_node(cohort.gather_revisited)
    gather.joining(each.name, "names", "visits", "images", "features")
    connect(workflow, [
        (inputnode, each, ["subjects"]),
        (each, visit, ["visits", "weights"]),
        (visit, rounds, ["name", "features", "weight"]),
        (each, warps, ["visits"]),
        (visit, warps, [("name", "names")]),
        (rounds, warps, [("warp", "warps"), "retried"]),
        (each, average, ["name", "images", "weights"]),
        (warps, average, ["warps"]),
        (average, features, [("sharp", "image")]),
        (inputnode, gather, ["subjects"]),
        (each, gather, [("name", "names")]),
        (warps, gather, ["visits"]),
        (average, gather, [("image", "images")]),
        (features, gather, ["features"]),
        (gather, outputnode, ["updated"]),
    ])  # fmt: skip
    return workflow


def init_unweighted_wf(
    *,
    nodes: NodeFactory,
    replaced: Replacements,
    subjects: Sequence[str],
    name: str = "unweighted_wf",
) -> Workflow:
    """Register subjects of weight 0 to the finished template, affinely and then at every level.

    Parameters
    ----------
    nodes, replaced
        As in `init_template_wf`.
    subjects
        The names to iterate over. Any that turns out to have weight is passed over.

    Inputs
    ------
    subjects
        Every `Subject` of the cohort, by name.
    template
        Its average of the features.

    Outputs
    -------
    updated
        The subjects of this graph, with their warps.
    """
    workflow, nodes = new_workflow(name), nodes.for_each_of(len(subjects))
    inputnode = identity_node("inputnode", "subjects", "template")
    outputnode = identity_node("outputnode", "updated")
    each = bookkeeping_node(
        cohort.each_subject, "each_unweighted", over=("subject", subjects), weighted=False
    )
    # No cohort is there to show that an alignment failed, so the search is wide at once.
    align = affine_stage(nodes.changed({"affine.search": "wide"}), replaced, "align")
    gather = bookkeeping_node(cohort.gather_warps).joining(each.name, "names", "warps")
    stages: list[Node | Workflow] = [align]
    found, count = "affine_file", method_for(nodes.settings).levels
    # The levels of the rounds, with one repeat of the finest at most.
    if levels := [min(n, count - 1) for n in range(min(nodes.settings.template.rounds, count + 1))]:
        stages.append(register_stage(nodes, replaced, "register", levels, preset=True))
        connect(workflow, [(align, stages[1], [(found, "initial_warp")])])
        found = "forward_warp"
    connect(workflow, [
        (inputnode, each, ["subjects"]),
        *((each, stage, [("features", "moving_file")]) for stage in stages),
        *((inputnode, stage, [("template", "fixed_file")]) for stage in stages),
        (inputnode, gather, ["subjects"]),
        (each, gather, [("name", "names")]),
        (stages[-1], gather, [(found, "warps")]),
        (gather, outputnode, ["updated"]),
    ])  # fmt: skip
    return workflow


def _within_subject(settings: Settings) -> dict[str, object]:
    """Return the settings that differ for a subject's own template."""
    template, demons = settings.template, settings.demons
    changed: dict[str, object] = {"template.voxel_size": "auto", "template.symmetric": False}
    changed["resample.interpolation"] = "linear"  # The one whose blur `deblurred` undoes.
    rounds = method_for(settings).levels
    if template.lighter_sessions:
        rounds += 1
        # Smoothing the field shrinks true change. Smoothing its updates instead keeps out noise.
        changed["demons.field_sigma"] = 0.4 * demons.field_sigma
        changed["demons.update_sigma"] = min(1.5 * demons.update_sigma, 20)
        changed["demons.local_width"] = demons.local_width / 2
    rounds = min(rounds, template.rounds) if template.nonlinear_sessions else 0
    return changed | {"template.rounds": rounds}
