"""Fusing a graph's many small nodes into few jobs, each worth a worker or a place in a queue."""

from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

import xxhash
from nipype.pipeline.engine import Workflow

from dwiatlas.engines.job import JobNode
from dwiatlas.engines.layers import Branch, Layer, layers_of
from dwiatlas.nodes.node import StageNode
from dwiatlas.nodes.wiring import connect, identity_node, new_workflow

JOB_SECONDS = 120.0
"""The least work that is worth a place in a cluster's queue."""

# The last of many jobs waits longest in the queue, so the more there are, the longer each is made.
_CROWDING = 0.9
_LOCAL_JOBS_A_CORE = 16
_WHOLE = "cohort"

_Jobs = dict[str, list[Branch]]  # Those that run side by side, by their label.


def fuse_into_jobs(
    workflow: Workflow,
    nprocs: int,
    max_jobs: int | None = None,
    job_seconds: float = JOB_SECONDS,
    *,
    scans_only_as: str | None = None,
) -> Workflow:
    """Return the same work as a graph of jobs, with the same name, inputs, outputs and cache.

    Between two joins, the scans or subjects are dealt into jobs that can run side by side.

    Parameters
    ----------
    workflow
        One of ours, with an `inputnode` and an `outputnode`.
    nprocs
        The cores of this machine; or with `max_jobs`, of each job.
    max_jobs
        For a cluster: the most jobs side by side.
    job_seconds
        For a cluster: work that is shorter than this joins its neighbours.
    scans_only_as
        Keep only each scan's work before the first join, and give the graph of jobs this name. It
        has no outputs, and shares only the scans' own folders with `workflow`. So such graphs of
        different scans can run in one work folder at once.
    """
    most, layers = max_jobs or _LOCAL_JOBS_A_CORE * nprocs, layers_of(workflow)
    fused, jobs = new_workflow(scans_only_as or workflow.name), list[list[JobNode]]()
    grouped = _grouped(
        layers[:2] if scans_only_as else layers, most, job_seconds if max_jobs else 0
    )
    for number, side_by_side in enumerate(grouped, 1):
        # On one machine, threads use the cores that the jobs leave over.
        threads = nprocs if max_jobs else max(1, nprocs // len(side_by_side))
        jobs.append([
            JobNode(branches, f"{number:02d}_{_title(branches)}_{label}", threads, workflow.name)
            for label, branches in side_by_side.items()
        ])  # fmt: skip
        fused.add_nodes(jobs[-1])
    for before, after in pairwise(jobs):
        fused.connect(
            [(a, b, [("done", f"after{n}")]) for n, a in enumerate(before) for b in after]
        )
    given, results = (workflow.get_node(name).inputs.get() for name in ("inputnode", "outputnode"))
    inputnode = identity_node("inputnode", *given)
    inputnode.inputs.trait_set(**given)
    connect(fused, [(inputnode, jobs[0][0], list(given))])
    if not scans_only_as:
        connect(fused, [(jobs[-1][0], identity_node("outputnode", *results), list(results))])
    return fused


def stable_hash(name: str) -> int:
    """Return a hash that is the same in every process, unlike `hash`."""
    return xxhash.xxh3_64_intdigest(name.encode())


def _grouped(layers: list[Layer], most: int, job_seconds: float) -> list[_Jobs]:
    """Deal each layer into jobs. A layer that is too short for that joins its neighbours."""
    grouped: list[_Jobs] = []
    for layer in layers:
        count = most if layer[0].is_repeated else 1
        if job_seconds:
            worth = sum(branch.seconds() for branch in layer) / job_seconds
            count = min(count, int(worth**_CROWDING))
        if count > 1:
            grouped.append(_dealt(layer, count))
        elif grouped and _WHOLE in grouped[-1]:
            grouped[-1][_WHOLE] += layer
        else:
            grouped.append({_WHOLE: list(layer)})
    return grouped


def _dealt(layer: Layer, most: int) -> _Jobs:
    """Deal scans into jobs by a hash of their name, so that a scan's job depends on no other."""
    one_each = sum(len(branch.names) for branch in layer) <= most
    jobs: _Jobs = defaultdict(list)
    for branch in layer:
        names = defaultdict(list)
        for name in branch.names:
            # BIDS allows a plus in a label, and Nipype not in a node's name.
            label = name.replace("+", "--") if one_each else f"part-{stable_hash(name) % most}"
            names[label].append(name)
        for label, own in names.items():
            jobs[label].append(replace(branch, names=own))
    return dict(sorted(jobs.items()))


def _title(branches: list[Branch]) -> str:
    """Name a job after the graph and the name of its longest node, for progress and the queue."""
    nodes = [(planned.node, len(branch.names)) for branch in branches for planned in branch.nodes]
    working = [
        (n, count) for n, count in nodes if isinstance(n, StageNode) and not n.is_bookkeeping
    ]
    node, _ = max(working or nodes, key=lambda each: getattr(each[0], "seconds", 0) * each[1])
    graph = node._hierarchy.split(".")[1:][-1:]
    return "_".join([*graph, node.name]).replace("_wf", "")
