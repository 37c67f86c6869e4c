"""The rounds that build a template, of a cohort's subjects or of one subject's scans.

The most rounds allowed are laid out. Those after convergence are skipped.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from nipype.pipeline.engine import Node, Workflow

from dwiatlas.atlas.frame import Frame
from dwiatlas.methods import method_for
from dwiatlas.nodes.factory import NodeFactory, bookkeeping_node
from dwiatlas.nodes.node import StageNode
from dwiatlas.nodes.wiring import connect, identity_node, new_workflow
from dwiatlas.stages import placement
from dwiatlas.stages import rounds as steps
from dwiatlas.workflows.replacement import Replacements
from dwiatlas.workflows.rounds import convergence, history, if_suspect, latest
from dwiatlas.workflows.stages import affine_stage, average_stage, register_stage

_OF_EACH = "name", "features", "weight"
_RESULTS = "template", "warp", "warped"
_PAIR = ("features", "moving_file"), ("template", "fixed_file"), ("warp", "initial_warp")


def init_template_wf(
    *,
    nodes: NodeFactory,
    replaced: Replacements,
    joinsource: str,
    count: int,
    frame: Frame,
    name: str = "template_wf",
) -> Workflow:
    """Build an unbiased template: affine rounds, then non-linear ones from coarse to fine.

    Parameters
    ----------
    nodes
        Makes the nodes that run once for the template.
    replaced
        May replace "affine", "register" and "average".
    joinsource, count
        The node upstream that repeats the graph for each image, and for how many.
    frame
        What the template starts from, and where it is put.

    Inputs
    ------
    name, features, weight
        Of each image.

    Outputs
    -------
    warp, retried
        Of each image: its warp into the template, and whether it was aligned a second time.
    template, rounds, changes
        As from `history`.
    """
    workflow, settings = new_workflow(name), nodes.settings
    inputnode = identity_node("inputnode", *_OF_EACH)
    outputnode = identity_node("outputnode", "warp", "retried", "template", "rounds", "changes")
    rounds, last = _Rounds(nodes, replaced, joinsource, count), settings.affine.rounds

    if frame.start:
        whole = replaced.need_whole_images
        start = nodes(placement.import_template, "start", stored=frame.start, whole=whole)
    else:
        start = nodes(steps.start_template, "start").joining(joinsource, "features", "weights")
        connect(workflow, [(inputnode, start, ["features", ("weight", "weights")])])
    can_retry = "affine" not in replaced  # Only our own stage has a wider search to try.
    # A search onto a sharp target need not be repeated, as long as its failures are retried.
    once_is_enough = can_retry and settings.affine.start != "centred"
    affine = [
        rounds.affine_wf(f"affine_{n}_wf", n, may_search=n == 1 or not once_is_enough)
        for n in range(1, last + 1)
    ]
    if can_retry:
        affine.append(retry := rounds.retry_wf("retry_wf"))
        connect(workflow, [(retry, outputnode, ["retried"])])
    if frame.files:
        affine.append(rounds.placement_wf("place_wf", placement.place_template, frame))
    if settings.template.symmetric:
        affine.append(rounds.placement_wf("mirror_wf", placement.centre_midplane, frame, True))
    nonlinear = [
        rounds.nonlinear_wf(f"round_{n + 1}_wf", n) for n in range(settings.template.rounds)
    ]

    every, shown = affine + nonlinear, list(enumerate(affine[-1:] + nonlinear))
    ran = bookkeeping_node(history)
    final = bookkeeping_node(latest, "last_warp", outputs=["warp"])
    final.discards = [f"warped_{n}" for n in range(len(every))]
    connect(workflow, [
        *((inputnode, each, _OF_EACH) for each in every),
        (start, every[0], ["template"]),
        *((before, after, _RESULTS) for before, after in pairwise(every)),
        *((before, after, ["levels"]) for before, after in pairwise(nonlinear)),
        *((each, ran, [("template", f"template_{n}")]) for n, each in shown),
        *((each, ran, [("change", f"change_{n}")]) for n, each in shown[1:]),
        *((each, final, [("warp", f"warp_{n}")]) for n, each in enumerate(every)),
        *((each, final, [("warped", f"warped_{n}")]) for n, each in enumerate(every)),
        (ran, final, [("template", "template_0")]),  # No image is discarded before it is averaged.
        (ran, outputnode, ["template", "rounds", "changes"]),
        (final, outputnode, ["warp"]),
    ])  # fmt: skip
    return workflow


@dataclass(frozen=True)
class _Rounds:
    """Makes the workflow of each kind of round. The attributes are as in `init_template_wf`.

    Every round takes each image's `name`, `features` and `weight`. It takes the `template`, and
    each image's `warp` and `warped` features, from the round before, and gives them to the next.
    """

    nodes: NodeFactory
    replaced: Replacements
    joinsource: str
    count: int

    @property
    def each(self) -> NodeFactory:
        return self.nodes.for_each_of(self.count)

    def affine_wf(self, name: str, number: int, *, may_search: bool) -> Workflow:
        """Align each image. Only the last affine round's images are needed again."""
        workflow, inputnode, outputnode = _empty_round(name)
        chosen = self.nodes.settings.affine
        each = self.each if may_search else self.each.changed({"affine.search": False})
        align = affine_stage(each, self.replaced, "align")
        connect(workflow, [(inputnode, align, _PAIR)])
        update = self._shape_update(workflow, found := (align, "affine_file"))
        self._finish(workflow, found, update, outputnode, discard=number < chosen.rounds)
        return workflow

    def nonlinear_wf(self, name: str, number: int) -> Workflow:
        """Refine each warp, one level finer than the round before, unless that one converged."""
        workflow, inputnode, outputnode = _empty_round(name)
        chosen, finest = self.nodes.settings.template, method_for(self.nodes.settings).levels - 1
        level = min(number, finest)
        register = register_stage(self.each, self.replaced, "register", [level], preset=False)
        inputnode.inputs.levels = [level]  # For the first round. The others' are connected.
        connect(workflow, [(inputnode, register, [*_PAIR, ("warped", "leave_out"), "levels"])])
        update = self._shape_update(workflow, found := (register, "forward_warp"))
        resample = self._finish(workflow, found, update, outputnode, symmetric=chosen.symmetric)
        converged = bookkeeping_node(
            convergence,
            tolerance=chosen.tolerance if level == finest else 0.0,
            next_levels=[min(level + 1, finest)],
        ).joining(self.joinsource, "changes")
        connect(workflow, [
            (inputnode, resample, [("warp", "previous")]),
            (resample, converged, [("change", "changes")]),
            (converged, outputnode, ["change", "levels"]),
        ])  # fmt: skip
        return workflow

    def retry_wf(self, name: str) -> Workflow:
        """Align the images that are unlike the template again, from a wider search, if any are."""
        workflow, inputnode, outputnode = _empty_round(name)
        suspects = self.nodes(steps.find_suspects, "suspects", cost="gather", times=self.count)
        suspects.joining(self.joinsource, "warped", "names")
        chosen, wider = bookkeeping_node(if_suspect), self.each.changed({"affine.search": "wide"})
        align = affine_stage(wider, self.replaced, "align")
        found = bookkeeping_node(latest, "new_or_kept", outputs=["warp"])
        connect(workflow, [
            (_relayed_template(workflow), suspects, ["template"]),
            (inputnode, suspects, ["warped", ("name", "names")]),
            (suspects, chosen, ["suspects"]),
            (inputnode, chosen, ["name", "template", "warp"]),
            (inputnode, align, [("features", "moving_file"), ("warp", "initial_warp")]),
            (chosen, align, [("template", "fixed_file")]),
            (chosen, found, [("kept", "warp_0")]),
            (align, found, [("affine_file", "warp_1")]),
            (chosen, outputnode, ["retried"]),
        ])  # fmt: skip
        results = identity_node("results", *_RESULTS)
        self._finish(
            workflow, (found, "warp"), self._shape_update(workflow, (found, "warp")), results
        )
        # If there was no suspect, the results of the round before stand.
        for title, fields in (("template", ["template"]), ("images", ["warp", "warped"])):
            either = bookkeeping_node(latest, f"latest_{title}", outputs=fields)
            connect(workflow, [
                (inputnode, either, [(field, f"{field}_0") for field in fields]),
                (results, either, [(field, f"{field}_1") for field in fields]),
                (either, outputnode, fields),
            ])  # fmt: skip
        for node in workflow._get_all_nodes():
            node.usually_idle = node is not suspects
        return workflow

    def placement_wf(
        self, name: str, step: Callable[..., Any], frame: Frame, symmetric: bool = False
    ) -> Workflow:
        """Register nothing, but rotate and shift the template as `step` says."""
        workflow, inputnode, outputnode = _empty_round(name)
        update = self.nodes(step, "place", frame=frame).joining(
            self.joinsource, "warps", "features"
        )
        connect(workflow, [
            (_relayed_template(workflow), update, ["template"]),
            (inputnode, update, [("warp", "warps"), "features"]),
        ])  # fmt: skip
        self._finish(workflow, (inputnode, "warp"), update, outputnode, symmetric=symmetric)
        return workflow

    def _shape_update(self, workflow: Workflow, found: tuple[Any, str]) -> StageNode:
        """Add the join that finds the mean of the warps that are `found` at a node's output."""
        update = self.nodes(steps.update_shape, "update_shape", cost="gather", times=self.count)
        update.joining(self.joinsource, "warps", "features", "weights")
        connect(workflow, [
            (found[0], update, [(found[1], "warps")]),
            (workflow.get_node("inputnode"), update, ["features", ("weight", "weights")]),
        ])  # fmt: skip
        return update

    def _finish(
        self,
        workflow: Workflow,
        found: tuple[Any, str],
        update: StageNode,
        results: Node,
        *,
        symmetric: bool = False,
        discard: bool = False,
    ) -> StageNode:
        """Add the rest of a round: update each warp, resample, average. Returns the resampling."""
        inputnode = workflow.get_node("inputnode")
        update_warp = self.each(steps.update_warp, "update_warp", discards=["found"])
        resample = self.each(
            steps.resample_features,
            "resample",
            cost="warp",
            transient=["warped"],
            symmetric=symmetric,
        )
        average = average_stage(
            self.nodes, self.replaced, self.count, self.joinsource, discard=discard
        )
        connect(workflow, [
            (found[0], update_warp, [(found[1], "found")]),
            (update, update_warp, ["update"]),
            (update_warp, resample, ["warp"]),
            (inputnode, resample, ["features"]),
            (resample, average, [("warped", "in_files")]),
            (inputnode, average, [("weight", "weights")]),
            (update_warp, results, ["warp"]),
            (resample, results, ["warped"]),
            (average, results, [("out_file", "template")]),
        ])  # fmt: skip
        return resample


def _empty_round(name: str) -> tuple[Workflow, Node, Node]:
    workflow = new_workflow(name)
    inputnode = identity_node("inputnode", *_OF_EACH, *_RESULTS, "levels")
    outputnode = identity_node("outputnode", *_RESULTS, "levels", "change", "retried")
    workflow.add_nodes([inputnode, outputnode])
    return workflow, inputnode, outputnode


def _relayed_template(workflow: Workflow) -> StageNode:
    """Pass the template through a plain node, since Nipype drops an edge between two joins."""
    relay = bookkeeping_node(latest, "template", outputs=["template"])
    connect(workflow, [(workflow.get_node("inputnode"), relay, [("template", "template_0")])])
    return relay
