"""`dwiatlas build`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dwiatlas.api.options import Location, listed, study_settings
from dwiatlas.api.study import run_participants, run_study
from dwiatlas.atlas.provenance import Call
from dwiatlas.atlas.rebuilding import stated_settings
from dwiatlas.cohort.selection import Selection
from dwiatlas.engines.options import Engine
from dwiatlas.errors import InputError
from dwiatlas.workflows.atlas import init_atlas_wf, init_partial_wf

_LEVELS: dict[str, tuple[Callable[..., Path], Callable[..., Any]]] = {
    "group": (run_study, init_atlas_wf),
    "participant": (run_participants, init_partial_wf),
}


def build(
    source: Location,
    out: Location,
    *,
    level: str | None = None,
    method: str | None = None,
    model: str | None = None,
    preset: str | None = None,
    config: Location | None = None,
    settings: Mapping[str, Any] | None = None,
    name: str | None = None,
    voxel_size: float | None = None,
    gradients: Location | None = None,
    participant_label: str | Sequence[str] = (),
    select: str | Sequence[str] = (),
    exclude: str | Sequence[str] = (),
    covariates: Location | None = None,
    start: Location | None = None,
    grid: Location | None = None,
    pose: Location | None = None,
    responses: Location | Sequence[Location] = (),
    subset: int | None = None,
    skip_failed: bool | None = None,
    correct_axes: bool | None = None,
    keep_flagged: bool | None = None,
    sh_basis: str | None = None,
    export: str | Sequence[str] | None = None,
    fixels: bool | None = None,
    maps: str | Sequence[str] | None = None,
    replace: bool = False,
    work_dir: Location | None = None,
    nprocs: int | None = None,
    mem_gb: float | None = None,
    engine: str | None = None,
    plugin: str | None = None,
    plugin_args: Mapping[str, Any] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Path:
    """Build an unbiased atlas of a cohort.

    The same call again recomputes nothing, and after an interruption it resumes. Warnings go to
    the logger "dwiatlas".

    Parameters
    ----------
    source : path
        A BIDS folder, or a CSV or TSV table.
    out : path
        The atlas folder to write.
    level : {"group", "participant"}, optional
        As for a BIDS App. "participant" only does each chosen scan's own work in the work folder,
        where "group", the default, reuses it. Such runs can share a work folder at the same time.
    method : {"sh", "features", "fbf", "dsi"}, optional
        By default, the best for the data.
    model : {"csd", "qball", "csa"}, optional
        What is fitted to each scan; by default "csd".
    preset : str, optional
        Named settings, such as "fast".
    config : path, optional
        A TOML file of settings, such as an atlas's own config.toml. It overrides `preset`.
    settings : mapping, optional
        Single settings, as in ``{"demons.field_sigma": 1.0}``. They override both.
    name : str, optional
        The template's label in file names; by default "group".
    voxel_size : float, optional
        The template's, in mm; by default it follows the scans'.
    gradients : path, optional
        For the methods fbf and dsi: a .b or .bvec file, the table of the atlas's DWI.
    participant_label : str or sequence of str, optional
        Use only these subjects, by their labels or by their ids in the table.
    select : str or sequence of str, optional
        Use only the series with these BIDS entities, such as "acq-hi" or "ses-pre". Values of one
        key are alternatives, and "run-" stands for no such entity.
    exclude : str or sequence of str, optional
        Leave out these subjects; or sessions and scans, such as "sub-05_ses-2".
    covariates : path, optional
        A CSV or TSV table, or a BIDS folder, to be read in place of ``participants.tsv``.
    start : path, optional
        An atlas folder or an SH image to align to first. Its pose is kept.
    grid : path, optional
        An image or an atlas folder, whose grid the template takes; with `voxel_size`, only its
        field of view.
    pose : path, optional
        A skull-stripped brain of any contrast, to rotate and shift the template onto.
    responses : path or sequence of path, optional
        Frozen tissue responses: an atlas folder, or MRtrix3's files of WM, [GM,] CSF.
    subset : int, optional
        Average only so many subjects, and then register everyone.
    skip_failed : bool, optional
        Go on without scans that fail, and name them.
    correct_axes : bool, optional
        Mend gradient axes that are found to be mirrored or swapped. Otherwise such a scan is left
        out, since an image that is itself mirrored looks the same.
    keep_flagged : bool, optional
        Use every scan. Otherwise one with a fault that cannot be mended is left out.
    sh_basis : str, optional
        The basis of precomputed SH images; by default "mrtrix".
    export : str or sequence of str, optional
        Further copies of the results, for "dipy", as "mif", or for "templateflow"; and of the
        mean tensor, for "fsl" or "dtitk".
    fixels : bool, optional
        Also write each scan's fibre density and cross-section, with designs for `fixelcfestats`.
    maps : str or sequence of str, optional
        Other tools' maps to carry into the template, each as NAME=PATTERN, such as
        "ndi=derivatives/noddi/{scan}_ndi.nii.gz".
    replace : bool
        Consent to lose what is in `out`. Without it, a run is refused if it would replace an
        edited file, or delete results or change the template's space by omitting something.
    work_dir : path, optional
        For the cache; by default `out` with ".work" appended.
    nprocs : int, optional
        The cores to use; by default all that are allotted, or on a cluster one for each job.
    mem_gb : float, optional
        The memory to use; on a cluster, the most for each job.
    engine : {"nipype", "pydra"}, optional
        By default "nipype".
    plugin : str, optional
        Where jobs run: "MultiProc" (the default), "SLURM", "SLURMGraph", or another of Nipype's.
    plugin_args : mapping, optional
        Its options, such as ``{"sbatch_args": "-p short"}``.
    progress : callable, optional
        Called with the latest step's name, the steps done, and the steps in all.

    Returns
    -------
    Path
        The atlas folder; at the level "participant", the work folder.

    Raises
    ------
    InputError
        If a file or a setting is wrong. It names the bad scans. Also if over a quarter of the scans
        have a fault, or two subjects have the same scan.
    DwiatlasError
        If anything else stops the run.

    Examples
    --------
    >>> atlas = build("bids", "atlas", settings={"template.rounds": 1}, plugin="Linear")
    >>> (atlas / "tpl-group/dwi/tpl-group_model-csd_param-wm_dwimap.nii.gz").exists()
    True
    """
    call = Call.of("build", locals())
    if level not in (None, *_LEVELS):
        raise InputError(f"the level must be 'group' or 'participant' (got {level!r})")
    more = {
        "outputs.name": name,
        "template.subset_size": subset,
        "template.skip_failed": skip_failed,
        "inputs.correct_axes": correct_axes,
        "inputs.keep_flagged": keep_flagged,
        "recon.sh_basis": sh_basis,
        "outputs.export": export,
        "outputs.fixels": fixels,
        "outputs.further_maps": maps,
    }
    chosen = study_settings(preset, config, settings, method, model, voxel_size, gradients, more)
    runner = Engine.chosen(engine, plugin, plugin_args, nprocs, mem_gb)
    run, graph_of = _LEVELS[level or "group"]
    return run(
        call,
        partial(graph_of, start=start, grid=grid, pose=pose, responses=responses),
        source,
        out,
        selection=Selection(participant_label, select, exclude),
        covariates=covariates,
        others=[start, grid, pose, *listed(responses)],
        work_dir=work_dir,
        settings=chosen,
        stated=stated_settings(chosen),
        engine=runner,
        progress=progress,
    )
