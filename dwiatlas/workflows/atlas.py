"""The graphs of a whole study: building an atlas, and adding scans to one."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

from nipype.pipeline.engine import Workflow

from dwiatlas.atlas.frame import Frame
from dwiatlas.atlas.kept import KeptScans
from dwiatlas.atlas.rebuilding import stated_settings
from dwiatlas.atlas.reference import Norms
from dwiatlas.atlas.rerun import Rerun
from dwiatlas.atlas.target import Target
from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.settings import Settings
from dwiatlas.engines.fusing import JOB_SECONDS, fuse_into_jobs
from dwiatlas.io import Location
from dwiatlas.io.responses import response_files
from dwiatlas.methods import method_for
from dwiatlas.report.verdicts import LeftOut
from dwiatlas.stages.compare import comparable_people
from dwiatlas.workflows.graph import study_graph
from dwiatlas.workflows.replacement import Replacement, Replacements
from dwiatlas.workflows.study import Study

_OWN_RESPONSES = (
    "The template has no tissue responses, so the scans were fitted with their own, pooled by "
    "protocol. Their fibre densities compare with each other's, but not with the template's. If "
    "its makers give responses, use --responses."
)


def init_atlas_wf(
    *,
    scans: Sequence[Scan] | None = None,
    scan_names: Sequence[str] | None = None,
    stages: Mapping[str, Replacement] | None = None,
    settings: Settings | None = None,
    nprocs: int = 1,
    name: str = "atlas_wf",
    start: Location | None = None,
    grid: Location | None = None,
    pose: Location | None = None,
    responses: Location | Sequence[Location] = (),
    excluded: Mapping[str, str] | None = None,
    warnings: Sequence[str] = (),
    faulty: Sequence[LeftOut] | None = None,
    out_dir: Location | None = None,
    replace: bool = False,
    max_jobs: int | None = None,
    job_seconds: float = JOB_SECONDS,
) -> Workflow:
    """Build an unbiased atlas of a cohort.

    Each scan is masked and fitted, each subject's scans are joined in a template of their own,
    rounds of registration and averaging build the cohort's, and each scan is resampled into that.

    Parameters
    ----------
    scans : sequence of Scan, optional
        As from `read_cohort`.
    scan_names : sequence of str, optional
        In place of `scans`: names such as "sub-01" or "sub-02_ses-1". The files then arrive on
        `inputnode`, and need not exist yet. The method "auto" then means "sh".
    stages : mapping, optional
        Replacements for any of "mask", "reconstruct", "affine", "register" and "average". Each is
        a Nipype interface, `Node` or `Workflow` with the fields of `BrainMask`, `ReconstructSH`,
        `AffineRegistration`, `SHRegistration` or `AverageImages`, and is given NIfTI files. It
        needs only the output `mask_file`, `sh_file`, `affine_file`, `forward_warp` or `out_file`.
        The other fields are connected if it has them and you have not set them.
    settings : Settings, optional
        From `load_settings`.
    nprocs : int
        The most threads that a node asks for.
    name : str
        The workflow's.
    start, grid, pose, responses : path, optional
        As in `dwiatlas.build`.
    excluded : mapping, optional
        For the report: why each of these scans was left out beforehand.
    warnings : sequence of str, optional
        For the report: any warnings about the input.
    faulty : sequence, optional
        A fault that shows only after registration ends the run with an error, since the scan is in
        the template by then. To run again without such scans, as `dwiatlas.build` does, give an
        empty list at first, and then the output `faulty` with only the other `scans`.
    out_dir : path, optional
        An atlas folder to publish the files in, as `dwiatlas.build` does. `measure`, `add` and
        `Atlas` open it. It must be new, empty or an earlier atlas.
    replace : bool
        Consent to lose what is in `out_dir`, as in `dwiatlas.build`.
    max_jobs : int, optional
        For a cluster, where a node for each stage of each scan would flood the queue. The nodes
        are then fused into jobs, of which at most so many stand side by side.
    job_seconds : float
        With `max_jobs`, the least work that is worth a job of its own.

    Returns
    -------
    nipype.Workflow

    Inputs
    ------
    dwi_files : list of path
        With `scan_names`, the DWI series in that order.
    bval_files, bvec_files, grad_files : list of path, optional
        Their gradients; by default, the files beside each series. An item may be None.
    mask_files : list of path, optional
        Their brain masks. A scan whose item is None goes through the stage "mask".

    Outputs
    -------
    template, template_mask : path
        The atlas, as SH or (for the methods fbf and dsi) as a DWI series, and its brain mask.
    forward_warps, inverse_warps : list of path
        MRtrix3 deformations that take each scan into the template, and back.
    warped : list of path
        Each scan in the template. These three lists are in the order of the scans as given, with
        None for a scan that is left out, for a fault or by `template.skip_failed`.
    report, qc : path
        `report.html` and `qc.tsv`.
    files : list of path
        Every file of the atlas, each under a folder "derivatives" at its place in an atlas folder.
    warnings : list of str
        What the user should look at, and last, who was mended or left out.
    faulty : list
        The scans that have a fault, each with its `scan` and its `cause`. If one `is_late`, no
        atlas was written.
    out_dir : path
        If it was given, the atlas folder, once it is published.

    Examples
    --------
    >>> workflow = init_atlas_wf(scan_names=["sub-01", "sub-02"])
    >>> workflow.inputs.inputnode.dwi_files = ["/data/first.nii.gz", "/data/second.nii.gz"]
    >>> workflow.get_node("prepare_wf.mask").interface  # doctest: +ELLIPSIS
    <dwiatlas.interfaces.mask.BrainMask object at ...>
    """
    frame, frozen = Frame.read(start, grid, pose), response_files(responses)
    study = Study.of(
        scans, scan_names, settings or Settings(), frame, frozen, excluded,
        warnings=warnings, faulty=faulty,
    )  # fmt: skip
    places = {"start": start, "grid": grid, "pose": pose, "responses": frozen}
    out = _rerun(study, out_dir, settings, [key for key in places if places[key]], replace)
    return _laid_out(study, stages, nprocs, name, out, max_jobs, job_seconds)


def init_add_wf(
    *,
    atlas: Location,
    scans: Sequence[Scan] | None = None,
    scan_names: Sequence[str] | None = None,
    stages: Mapping[str, Replacement] | None = None,
    settings: Settings | None = None,
    nprocs: int = 1,
    name: str = "add_wf",
    covariates: Location | None = None,
    excluded: Mapping[str, str] | None = None,
    warnings: Sequence[str] = (),
    faulty: Sequence[LeftOut] | None = None,
    out_dir: Location | None = None,
    replace: bool = False,
    max_jobs: int | None = None,
    job_seconds: float = JOB_SECONDS,
) -> Workflow:
    """Register scans to a finished atlas, which stays as it is.

    The inputs and outputs are those of `init_atlas_wf`.

    Parameters
    ----------
    atlas : path
        The atlas folder or a reference, with whose responses the scans are fitted; or one image of
        FODs, tensors or FA.
    settings : Settings, optional
        By default, the atlas's own.
    covariates : path, optional
        A table with covariates of the atlas's own scans, for the fixels' designs.
    scans, scan_names
        As in `init_atlas_wf`. One scan is enough: see `averaged` in `read_cohort`. Scans that were
        added to `out_dir` earlier stay there.
    stages, nprocs, name, excluded, warnings, faulty, out_dir, replace, max_jobs, job_seconds
        As in `init_atlas_wf`.

    Returns
    -------
    nipype.Workflow
    """
    study = _added_study(
        Target.read(atlas), scans, scan_names, settings, covariates, excluded, warnings, faulty
    )
    out = _rerun(study, out_dir, settings, [], replace)
    study = dataclasses.replace(study, kept=out.kept) if out else study
    return _laid_out(study, stages, nprocs, name, out, max_jobs, job_seconds)


def init_joining_wf(
    *,
    target: Target,
    norms: Norms | None,
    scans: Sequence[Scan],
    settings: Settings,
    nprocs: int,
    covariates: Location | None,
    excluded: Mapping[str, str],
    warnings: Sequence[str],
    faulty: Sequence[LeftOut],
    kept: KeptScans,
    name: str = "add_wf",
) -> Workflow:
    """Lay out the graph of `init_add_wf`, with tables and a report that cover `kept` scans too.

    With `norms`, each scan is also compared with those.
    """
    if kept.scans and not target.responses:  # Those of the earlier scans, so that all compare.
        target = dataclasses.replace(target, responses=response_files(kept.folder, required=False))
    study = _added_study(target, scans, None, settings, covariates, excluded, warnings, faulty)
    people, lacks = comparable_people(norms, scans) if norms else ({}, [])
    study = dataclasses.replace(
        study, kept=kept, norms=norms, people=people, remarks=[*study.remarks, *lacks]
    )
    return study_graph(study, replaced=Replacements(), nprocs=nprocs, name=name)


def init_partial_wf(
    *,
    scans: Sequence[Scan],
    settings: Settings,
    nprocs: int,
    start: Location | None,
    grid: Location | None,
    pose: Location | None,
    responses: Location | Sequence[Location],
) -> Workflow:
    """Lay out the graph of `init_atlas_wf` for some of a cohort's scans, of which one is enough."""
    frame, frozen = Frame.read(start, grid, pose), response_files(responses)
    study = Study.of(scans, None, settings, frame, frozen, partial=True)
    return study_graph(study, replaced=Replacements(), nprocs=nprocs, name="atlas_wf")


def _added_study(
    target: Target,
    scans: Sequence[Scan] | None,
    scan_names: Sequence[str] | None,
    settings: Settings | None,
    covariates: Location | None,
    excluded: Mapping[str, str] | None,
    warnings: Sequence[str],
    faulty: Sequence[LeftOut] | None,
) -> Study:
    study = Study.of(
        scans, scan_names, settings or target.settings, target.template, target.responses, excluded,
        warnings=warnings, faulty=faulty, usual=target.usual,
    )  # fmt: skip
    if study.is_dwi and method_for(study.settings).needs_response and not study.responses:
        study = dataclasses.replace(study, remarks=[_OWN_RESPONSES])
    table = Path(covariates).absolute() if covariates else None
    return dataclasses.replace(study, covariates_file=table)


def _rerun(
    study: Study,
    out_dir: Location | None,
    settings: Settings | None,
    given: list[str],
    replace: bool,
) -> Rerun | None:
    """Describe the run for its output folder, if it has one. `settings` are the user's own."""
    if not out_dir:
        return None
    return Rerun(
        Path(out_dir).resolve(),
        study.scans,
        is_dropped=lambda scan: str(scan) in study.excluded,
        stated=stated_settings(settings) if settings else (),
        given=[*given, "covariates"],  # They come with the scans.
        replace=replace,
        atlas=None if isinstance(study.target, Frame) else study.target,
    )


def _laid_out(
    study: Study,
    stages: Mapping[str, Replacement] | None,
    nprocs: int,
    name: str,
    out: Rerun | None,
    max_jobs: int | None,
    job_seconds: float,
) -> Workflow:
    replaced = Replacements(stages or {})
    workflow = study_graph(study, replaced=replaced, nprocs=nprocs, name=name, out=out)
    return fuse_into_jobs(workflow, nprocs, max_jobs, job_seconds) if max_jobs else workflow
