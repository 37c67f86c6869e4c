"""The graph of one registration."""

from nipype.interfaces.utility import Merge
from nipype.pipeline.engine import Node, Workflow

from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.settings import Settings
from dwiatlas.interfaces.registration import registration_for
from dwiatlas.nodes.costs import Costs
from dwiatlas.nodes.factory import NodeFactory, bookkeeping_node
from dwiatlas.nodes.results import Values
from dwiatlas.nodes.wiring import connect, identity_node, new_workflow
from dwiatlas.prepare.checks import settings_for_cohort
from dwiatlas.stages.inputs import GRADIENT_FIELDS
from dwiatlas.stages.pair import as_pair
from dwiatlas.stages.responses import cohort_responses
from dwiatlas.stages.scan_image import import_image
from dwiatlas.stages.step import bookkeeping
from dwiatlas.workflows.inputs import each_scan
from dwiatlas.workflows.replacement import Replacements, with_all_settings
from dwiatlas.workflows.scan import PREPARED, init_prepare_wf, init_reconstruct_wf, uses_responses

_RESULTS = "forward_warp", "inverse_warp", "warped_file", *GRADIENT_FIELDS


def init_pair_wf(
    *,
    moving: Scan,
    fixed: Scan,
    settings: Settings | None = None,
    nprocs: int = 1,
    name: str = "pair_wf",
) -> Workflow:
    """Register one scan to another, with a cached node for each stage.

    For images that arrive at run time, `SHRegistration` and its kin do the same in one node.

    Parameters
    ----------
    moving, fixed : Scan
        Each a DWI series, a precomputed SH image or a scalar image.
    settings : Settings, optional
        From `load_settings`.
    nprocs : int
        The threads of every node.
    name : str
        The workflow's.

    Returns
    -------
    nipype.Workflow

    Outputs
    -------
    files : list of path
        inverse.nii.gz, warp.nii.gz and warped.nii.gz, with its gradient files if it is DWI.
    warnings : list of str
        What the user should look at.

    Examples
    --------
    >>> scans = [Scan(subject="a", image=f"{n}.nii.gz", grad=f"{n}.b") for n in ("dwi", "other")]
    >>> "register" in init_pair_wf(moving=scans[0], fixed=scans[1]).list_node_names()
    True
    """
    scans = dict(zip(("moving", "fixed"), as_pair(moving, fixed), strict=True))
    settings = settings_for_cohort(settings or Settings(), [*scans.values()])
    nodes = NodeFactory(settings, Costs.of([*scans.values()], settings), nprocs)
    workflow, ours = new_workflow(name), Replacements()
    register = nodes(with_all_settings(registration_for(settings.method)(), settings), "register")
    files = bookkeeping_node(_list_files, "files")
    outputnode = identity_node("outputnode", "files", "warnings")
    pool = nodes(cohort_responses, "pool_responses")
    lists = {field: nodes(Merge(2), f"all_{field}") for field in ("responses", "measures")}

    for number, (role, scan) in enumerate(scans.items(), 1):
        picked = bookkeeping_node(each_scan, role, scans={str(scan): scan}, scan=str(scan))
        image: Node | Workflow = nodes(import_image, f"read_{role}")
        if scan.is_dwi:
            prepare = init_prepare_wf(nodes=nodes, replaced=ours, name=f"{role}_prepare_wf")
            image = init_reconstruct_wf(nodes=nodes, replaced=ours, name=f"{role}_wf")
            connect(workflow, [
                (picked, prepare, ["scan", "unmasked_file"]),
                (picked, image, ["name"]),
                (prepare, image, PREPARED),
            ])  # fmt: skip
            if uses_responses(nodes, ours):
                connect(workflow, [
                    *((prepare, node, [(field, f"in{number}")]) for field, node in lists.items()),
                    (pool, image, ["responses"]),
                ])  # fmt: skip
        connect(
            workflow, [(picked, image, ["scan"]), (image, register, [("image", f"{role}_file")])]
        )
    if workflow.get_node(pool.name):
        connect(workflow, [(node, pool, [("out", field)]) for field, node in lists.items()])
    connect(workflow, [
        (register, files, [*_RESULTS, "q_space_files"]),
        (files, outputnode, ["files"]),
        (register, outputnode, ["warnings"]),
    ])  # fmt: skip
    return workflow


@bookkeeping("files")
def _list_files(q_space_files: list[str], **files: str) -> Values:
    return {"files": sorted([*files.values(), *q_space_files])}
