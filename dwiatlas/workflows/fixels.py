"""From a finished atlas to fixel directories and their designs."""

from pathlib import Path

from nipype.pipeline.engine import Workflow

from dwiatlas.atlas.design import observations
from dwiatlas.atlas.fixels import stored_directory
from dwiatlas.atlas.frame import Frame
from dwiatlas.atlas.measured_scans import MeasuredScans
from dwiatlas.atlas.names import CONFIG
from dwiatlas.cohort.covariate_values import ANY_UNIT, require_possible
from dwiatlas.cohort.covariates import Covariates, overlaid
from dwiatlas.cohort.identifying import shareable
from dwiatlas.configs.covariate_names import plain_name, role_of
from dwiatlas.configs.loading import load_settings
from dwiatlas.configs.settings import FixelSettings
from dwiatlas.errors import InputError, first_few
from dwiatlas.fixels.design import SESSION, designs
from dwiatlas.fixels.visits import unlisted_sessions
from dwiatlas.io.fixels import FIXEL_FILES, read_fixels
from dwiatlas.methods import method_for
from dwiatlas.nodes.factory import NodeFactory, bookkeeping_node
from dwiatlas.nodes.missing import Failure, Missing, no_scan_left
from dwiatlas.nodes.results import Values
from dwiatlas.nodes.wiring import connect, identity_node, new_workflow
from dwiatlas.stages.fixels import measure_fixels, segment_template, write_designs
from dwiatlas.stages.step import bookkeeping
from dwiatlas.workflows.cohort import by_name
from dwiatlas.workflows.study import Study


def init_fixels_wf(
    *, nodes: NodeFactory, study: Study, joinsource: str, name: str = "fixels_wf"
) -> Workflow:
    """Segment the template into fixels, measure each scan at them, and write the designs.

    Parameters
    ----------
    nodes
        Makes the nodes that run once.
    study
        If its target is a finished atlas with fixels, those are used, and its scans join the
        designs. With norms there are no designs, since each scan is tested by itself.
    joinsource
        The node upstream that iterates over the scans.

    Inputs
    ------
    name, image, forward_warp, scores
        Of each scan.
    template_file, mask_file
        Of the atlas.

    Outputs
    -------
    scan_files
        Of each scan.
    template_files, design_files, warnings, designs
        Of the cohort.

    Raises
    ------
    InputError
        If the scans will have no FODs, a chosen column is of no use, or the atlas's fixels are
        damaged or of another threshold.
    """
    _require_fods(study)
    stored, earlier = _stored_files(study), _earlier_scans(study)
    given = {str(scan): scan.covariates for scan in study.scans}
    every = overlaid(earlier.covariates, study.kept.covariates(study.covariates_file), given)
    covariates = shareable(dict(sorted(every.items())), study.settings)[0]
    if isinstance(study.target, Frame) or earlier.rows:
        # The columns may be the atlas's choice, which added scans alone cannot be held to.
        _require_columns(covariates, list(every[str(study.scans[0])]), study.settings.fixels)
    if isinstance(study.target, Frame):
        _require_sessions(study)
    workflow = new_workflow(name)
    inputnode = identity_node(
        "inputnode", "name", "image", "forward_warp", "scores", "template_file", "mask_file"
    )
    outputnode = identity_node(
        "outputnode", "scan_files", "template_files", "design_files", "warnings", "designs"
    )
    segment = nodes(segment_template, "segment", cost="resample", stored=stored)
    measure = nodes.for_each_of(len(study.scans))(measure_fixels, "measure", cost="resample")
    connect(workflow, [
        (inputnode, segment, ["template_file", "mask_file"]),
        (inputnode, measure, ["image", "forward_warp"]),
        (segment, measure, ["fixels"]),
        (measure, outputnode, [("files", "scan_files")]),
        (segment, outputnode, [("files", "template_files")]),
    ])  # fmt: skip
    if study.norms:
        return workflow
    gather = bookkeeping_node(gather_coverages).joining(joinsource, "names", "coverages", "scores")
    design = nodes(
        write_designs, "design", covariates=covariates, earlier=earlier.rows,
        earlier_files=earlier.files, remarks=earlier.warnings, kept=study.kept,
        site_columns=study.site_columns,
    )  # fmt: skip
    connect(workflow, [
        (measure, gather, [("coverage", "coverages")]),
        (inputnode, gather, [("name", "names"), "scores"]),
        (gather, design, ["coverages", "scores", "failed"]),
        (design, outputnode, [("files", "design_files"), "warnings", "designs"]),
    ])  # fmt: skip
    return workflow


@bookkeeping("coverages", "scores", "failed")
def gather_coverages(names: list, coverages: list, scores: list) -> Values:
    """Gather the scans that are in the atlas, and say why any could not be measured at fixels."""
    coverage_of, scores_of = by_name(names, coverages), by_name(names, scores)
    scored = sorted(name for name, own in scores_of.items() if not isinstance(own, Missing))
    failed = {n: coverage_of[n].cause for n in scored if isinstance(coverage_of[n], Failure)}
    if len(failed) == len(scored):
        raise no_scan_left("every scan failed:", [*scores, *coverages])
    return {
        "coverages": [coverage_of[name] for name in scored if name not in failed],
        "scores": [scores_of[name] for name in scored],
        "failed": failed,
    }


def _require_fods(study: Study) -> None:
    method, scan = method_for(study.settings), study.scans[0]
    if scan.is_scalar:
        raise InputError(f"{scan.image}: fixels (--fixels) need diffusion data")
    if not isinstance(study.target, Frame) and study.target.is_fa:
        raise InputError(f"{study.target.image}: fixels (--fixels) need a template of FODs")
    if not method.takes_harmonics:
        raise InputError(
            f"fixels (--fixels) need each scan's FODs, which the method {method.name} does not "
            "fit; for data on shells, build with --method sh"
        )
    if method.model != "csd":
        raise InputError(
            f"fixels (--fixels) need FODs, and the model {method.model} gives ODFs, which do not "
            "measure fibre density; build with --model csd"
        )


def _require_columns(covariates: Covariates, names: list[str], chosen: FixelSettings) -> None:
    """Refuse impossible values, and chosen columns that no design can test.

    `names` are those of all the study's columns, the identifying ones too.
    """
    wanted = {plain_name(name): name for name in chosen.columns}
    for column in next(iter(covariates.values())):
        if plain_name(column) in wanted or role_of(column) in ("age", "sex"):
            require_possible(column, {s: row[column] for s, row in covariates.items()}, ANY_UNIT)
    if not wanted:
        return
    known = {plain_name(name): name for name in (*names, SESSION)}
    if unknown := [name for key, name in wanted.items() if key not in known]:
        raise InputError(
            f"fixels.columns: the study has no column {unknown[0]!r}, only "
            f"{first_few(known.values(), 20)}"
        )
    found = designs(
        observations(list(covariates), covariates), chosen.columns, chosen.session_order
    )
    for column in map(known.__getitem__, wanted):
        if not any(column in design.used for design in found.made.values()):
            causes = [each.unused[column] for each in found.made.values() if column in each.unused]
            cause = [*causes, *found.lacking.values(), "no subject has two sessions"][0]
            raise InputError(f"fixels.columns: {column} cannot be used, as {cause}")


def _require_sessions(study: Study) -> None:
    """Refuse a declared order of sessions that leaves one out, as a misspelt label would."""
    labels = (scan.session for scan in study.scans if scan.session)
    declared = study.settings.fixels.session_order
    if declared and (unlisted := unlisted_sessions(labels, declared)):
        raise InputError(f"fixels.session_order: it does not list {first_few(unlisted)}")


def _earlier_scans(study: Study) -> MeasuredScans:
    """Return the scans of the atlas that the study's are added to, if they are."""
    folders = [study.atlas_folder] if study.atlas_folder else []
    added = set(map(str, [*study.scans, *study.kept.scans]))
    return MeasuredScans.read(folders, added, study.covariates_file)


def _stored_files(study: Study) -> list[Path]:
    """Check and list the fixels of the atlas that the scans are added to, if it has any."""
    if isinstance(study.target, Frame) or not (atlas := study.atlas_folder):
        return []
    if (directory := stored_directory(atlas)) is None:
        return []
    threshold = load_settings(config=atlas / CONFIG).fixels.threshold
    if threshold != study.settings.fixels.threshold:
        raise InputError(
            f"{directory}: these fixels were found with fixels.threshold={threshold:g}, "
            "which added scans must share"
        )
    read_fixels(directory, study.target.image)
    return [directory / name for name in FIXEL_FILES]
