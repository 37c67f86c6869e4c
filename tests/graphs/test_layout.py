"""The graph's shape, and the jobs that it is fused into. Nothing runs here."""

from dataclasses import replace
from pathlib import Path

import pytest
from embedding import quick
from hypothesis import given, settings, strategies
from nipype.pipeline.engine.utils import _remove_nonjoin_identity_nodes, generate_expanded_graph

from dwiatlas import interfaces
from dwiatlas.engines.fusing import fuse_into_jobs
from dwiatlas.engines.job import JobNode
from dwiatlas.engines.layers import Homes
from dwiatlas.workflows import init_atlas_wf, load_settings, read_cohort


def names_of(sessions):
    return [f"sub-{n}_ses-{s}" for n, count in enumerate(sessions) for s in range(count)]


def expanded_by_nipype(workflow, base_dir):
    graph = generate_expanded_graph(workflow._create_flat_graph())
    for node in graph:
        node.base_dir, node.config = str(base_dir), {"execution": {"parameterize_dirs": True}}
    workflow._configure_exec_nodes(graph)
    return graph


@pytest.mark.parametrize(
    ("method", "registration"),
    [("sh", "SH"), ("features", "Feature"), ("fbf", "FBF"), ("dsi", "DSI")],
)
def test_the_graphs_nodes_are_the_public_stages(tmp_path, method, registration):
    settings = load_settings(overrides={"method": method, "template.rounds": 1})
    workflow = init_atlas_wf(scan_names=["sub-1", "sub-2_ses-a", "sub-2_ses-b"], settings=settings)
    graph = expanded_by_nipype(workflow, tmp_path)
    expected = {"mask": "BrainMask", "align": "AffineRegistration", "average": "AverageImages"}
    expected |= {"register": f"{registration}Registration"}
    expected |= {"reconstruct": "ReconstructSH"} if method in ("sh", "features") else {}
    for name, stage in expected.items():
        assert {type(n.interface) for n in graph if n.name == name} == {getattr(interfaces, stage)}
    masked = sorted(node.parameterization for node in graph if node.name == "mask")
    assert masked == [["_scan_sub-1"], ["_scan_sub-2_ses-a"], ["_scan_sub-2_ses-b"]]


@pytest.mark.parametrize(
    ("start", "stages", "expected"),
    [
        ("typical", {}, [True, False]),
        ("centred", {}, [True, True]),
        ("typical", {"affine": interfaces.AffineRegistration()}, [True, True]),
    ],
)
def test_the_second_affine_round_searches_unless_the_first_can_be_trusted(start, stages, expected):
    settings = load_settings(overrides={"affine.start": start})
    workflow = init_atlas_wf(scan_names=["sub-1", "sub-2"], settings=settings, stages=stages)
    searches = [
        node.inputs.settings.affine.search
        for name in sorted(workflow.list_node_names())
        if ".affine_" in name
        and isinstance((node := workflow.get_node(name)).interface, interfaces.AffineRegistration)
    ]
    assert searches == expected


@pytest.mark.parametrize(
    "stages",
    [{}, {"affine": interfaces.AffineRegistration(), "average": interfaces.AverageImages()}],
)
def test_no_edge_leads_from_join_to_join_where_nipype_would_drop_it(visits, tmp_path, stages):
    scans = read_cohort(visits[0])
    scans.append(replace(scans[0], subject="late", weight=0))
    everything = quick(
        outputs__fixels=True, template__symmetric=True, template__sharpen=int(not stages)
    )
    workflow = init_atlas_wf(scans=scans, pose=scans[0].image, settings=everything, stages=stages)
    graph = expanded_by_nipype(workflow, tmp_path)
    flat = _remove_nonjoin_identity_nodes(workflow._create_flat_graph())
    for node in flat:
        if hasattr(node, "joinsource"):
            wired = {
                field for *_, pairs in flat.in_edges(node, data="connect") for _, field in pairs
            }
            kept = next(other for other in graph if other.fullname == node.fullname).input_source
            unconnected = {
                field for field in wired if field not in kept and f"{field}J1" not in kept
            }
            assert not unconnected, node.fullname


@settings(max_examples=4)
@given(
    strategies.lists(strategies.integers(1, 3), min_size=2, max_size=12), strategies.integers(1, 4)
)
def test_the_jobs_hold_just_the_nodes_that_nipype_would_run_in_a_valid_order(sessions, most):
    workflow = init_atlas_wf(scan_names=names_of(sessions), settings=quick(template__subset_size=2))
    home = Path("/nowhere/atlas_wf")
    expected = {
        node.output_dir(): node.input_source for node in expanded_by_nipype(workflow, home.parent)
    }
    jobs = [job for job in fuse_into_jobs(workflow, 1, most, 0)._graph if isinstance(job, JobNode)]
    found, earlier = {}, set()
    for number in sorted({job.name[:2] for job in jobs}):
        side_by_side = [job for job in jobs if job.name.startswith(number)]
        assert len(side_by_side) <= most
        for job in side_by_side:
            available = set(earlier)
            for branch in job.branches:
                for node in (
                    planned.copy_for(name, Homes(home, home))
                    for name in branch.names
                    for planned in branch.nodes
                ):
                    assert {
                        str(Path(file).parent) for file, _ in node.input_source.values()
                    } <= available
                    assert node.output_dir() not in found
                    found[node.output_dir()] = node.input_source
                    available.add(node.output_dir())
        earlier = set(found)
    for name in ("inputnode", "outputnode"):
        del found[f"{home}/{name}"]
    found[f"{home}/list_scans"] = {}  # Nipype sets its inputs directly.
    assert found == expected


@pytest.mark.parametrize("sessions", [1, 2])
def test_the_jobs_of_a_large_study_hold_no_more_nodes_than_a_small_ones(sessions):
    def held(subjects):
        jobs = init_atlas_wf(scan_names=names_of([sessions] * subjects), max_jobs=3)._graph
        branches = [branch for job in jobs for branch in getattr(job, "branches", ())]
        return len({id(planned) for branch in branches for planned in branch.nodes})

    assert held(5000) == held(2)
