"""Writing the atlas's template and its maps, from the resampled scans and their average."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dwiatlas.atlas.derivatives import Derivatives
from dwiatlas.atlas.publish import STAGING
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.io import compact
from dwiatlas.io.records import ScanRecord, TemplateRecord
from dwiatlas.methods import method_for
from dwiatlas.metrics.harmonics import colour, gfa
from dwiatlas.stages.average import normalised_weights, weighted_images
from dwiatlas.stages.step import Outputs, staged_files, step
from dwiatlas.template.rounds import matching_gains, typical_amplitude
from dwiatlas.template.scan_maps import mean_maps
from dwiatlas.template.spread import Spread
from dwiatlas.template.symmetry import symmetric_image, with_symmetric_brain
from dwiatlas.template.tensors import mean_tensors, without_tensors

TEMPLATE_OUTPUTS = "files", "template_file", "mask_file", "mean", "shown"
"""The outputs of a step that gives the atlas's template. `write_template` describes them."""


@step("warped", "weights", "gains")
def match_gains(warped: Sequence[str], weights: Sequence[float]) -> Outputs:
    """Choose the scans that have weight, and find the factors that bring them to one scale.

    Only SH that another tool fitted have a factor other than 1.
    """
    if not (
        counted := {file: weight for file, weight in zip(warped, weights, strict=True) if weight}
    ):
        raise InputError("no scan with a weight above 0 is left")
    amplitudes = {file: compact.load_record(file, ScanRecord).amplitude for file in counted}
    gains = matching_gains({file: own for file, own in amplitudes.items() if own is not None})
    return {
        "warped": list(counted),
        "weights": list(counted.values()),
        "gains": [gains.get(file, 1.0) for file in counted],
    }


@step(
    *TEMPLATE_OUTPUTS,
    reads=("outputs.name", "outputs.export", "template.symmetric"),
    uses=("series", "harmonics", "modelled"),
)
def write_template(
    folder: Path,
    settings: Settings,
    average: str,
    warped: Sequence[str],
    weights: Sequence[float],
    gains: Sequence[float],
) -> Outputs:
    """Write the `average` of the `warped` scans as the atlas's template, with its maps.

    Returns
    -------
    dict
        The `files` for the user, among them `template_file` and `mask_file`. For the report, two
        compact images: the `mean`, in the form of a warped scan; and what is `shown`, which is its
        SH image with the coverage and the variability.
    """
    method, mean = method_for(settings), compact.load_image(average)
    records = [compact.load_record(file, ScanRecord) for file in warped]
    out = Derivatives(folder / STAGING, settings, modality := records[0].modality)
    if symmetric := settings.template.symmetric:
        mean = with_symmetric_brain(mean)
    if (tensors := mean_tensors(mean, mean.mask)) is not None:
        out.template_tensors(tensors, mean.grid)
    further, scalars = mean_maps(without_tensors(mean).scalars)
    mean = replace(mean, scalars=scalars)
    out.template_dwi(mean)

    (template, maps), reference = method.modelled(mean), method.harmonics(mean)
    if symmetric:
        template = symmetric_image(template)
    scattering = Spread(reference)
    for image, weight in weighted_images(warped, normalised_weights(weights), gains):
        scattering.add(method.harmonics(image), weight)
    spread = scattering.maps()
    if modality is None:
        maps |= {"gfa": gfa(template.oriented) * template.mask, "gfanstd": scattering.gfa_map()}
        maps["colour"] = colour(template.oriented)
    out.template(template, maps | spread, further)

    factors = {record.name: gain for record, gain in zip(records, gains, strict=True)}
    record = TemplateRecord(whole=True, gains=factors, amplitude=typical_amplitude(reference))
    return {
        "mean": compact.save_image(folder / "mean", mean, record),
        "shown": compact.save_image(folder / "shown", replace(template, scalars=spread)),
        "files": staged_files(folder),
        "template_file": str(out.template_series() if out.table else out.template_image()),
        "mask_file": str(out.template_mask()),
    }
