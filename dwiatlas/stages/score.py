"""Measuring how sound a scan's warp is, and how well the scan agrees with the template."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.arrays import Array
from dwiatlas.configs.settings import Settings
from dwiatlas.fields.grid import moved
from dwiatlas.fields.image import Image
from dwiatlas.fields.warp import Warp
from dwiatlas.io import compact
from dwiatlas.io.records import ScanRecord, TemplateRecord
from dwiatlas.methods import method_for
from dwiatlas.methods.fa import fa_image
from dwiatlas.metrics.agreement import anisotropy_at, best_correlation, landmarks
from dwiatlas.metrics.orientations import rms_error
from dwiatlas.metrics.scalar import local_correlation
from dwiatlas.report.figures import THUMBNAIL_PIXELS, Planes, jacobian_thumbnail
from dwiatlas.report.quality import agreement_figures, scan_figures
from dwiatlas.report.template import is_scalar, picture_of
from dwiatlas.stages.step import Outputs, step
from dwiatlas.template.rounds import joining_gain


def with_warp_figures(
    record: ScanRecord,
    scan: Scan,
    native: Image,
    warped: Image,
    log_jacobian: Array,
    *,
    whole: Warp,
    inverse: Array,
    subject: Warp,
    within: Warp | None,
    is_sh: bool,
) -> ScanRecord:
    """Add to a scan's record the figures and the picture that need its warps, but no template.

    `whole` is `subject` followed by `within`, and `inverse` its inverse, as in `scan_figures`.
    """
    qc = scan_figures(scan, record, native, whole, inverse, warped)
    if not is_sh or scan.is_scalar:
        qc["sh_order"] = None
    picture = jacobian_thumbnail(log_jacobian, whole.affine, warped)
    pattern = _personal_pattern(scan, native, subject, within) if within else None
    pictures = record.pictures | {"jacobian": picture}
    return replace(record, qc=qc, pictures=pictures, anisotropy=pattern)


@step("scores", uses=("series", "harmonics"))
def score_scan(folder: Path, settings: Settings, warped: str, mean: str) -> Outputs:
    """Complete a resampled scan's record with how well it agrees with the template's `mean`."""
    record, scale = (
        compact.load_record(warped, ScanRecord),
        compact.load_record(mean, TemplateRecord),
    )
    image, template = compact.load_image(warped), compact.load_image(mean)
    qc, method = dict(record.qc), method_for(settings)
    gain = 1.0
    if record.amplitude and scale.amplitude:
        gain = scale.gains.get(record.name) or joining_gain(record.amplitude, scale.amplitude)
        image, qc["gain"] = image.times(gain), 1 / gain
    qc["rescaled_by"] = gain
    qc["coverage"] = float(image.known[template.mask].mean())
    shown = method.harmonics(image)
    if is_scalar(template) and not is_scalar(shown):  # The template is an image of FA.
        shown, template = fa_image(shown), fa_image(template)
    if is_scalar(shown):
        both = shown.mask & template.mask
        best = best_correlation(shown.oriented[both], template.oriented[both], both)
        qc |= {"correlation": local_correlation(shown, template), "best_correlation": best}
        qc["fibre_rotation"] = None
    else:
        qc |= agreement_figures(shown, method.harmonics(template))
    if method.table:
        both = image.mask & template.mask
        qc["rms_error"] = float(rms_error(image.oriented[both], template.oriented[both]).mean())
    picture = picture_of(shown, Planes(template.grid, template.mask, THUMBNAIL_PIXELS))
    record = replace(record, qc=qc, pictures=record.pictures | {"warped": picture})
    valid = {"valid": np.packbits(image.mask)}
    return {"scores": compact.save_arrays(folder / "scores", valid, record)}


def _personal_pattern(scan: Scan, image: Image, subject: Warp, within: Warp) -> list[float]:
    """Sample a scan's FA at fixed landmarks, by which two people under one name are told apart."""
    # Only affinely: the non-linear part would make two people's scans alike too.
    points = moved(within.affine, subject.at(landmarks(subject.grid)))
    if scan.is_scalar:  # A T1's own pattern is as personal as that of FA.
        image = replace(image, scalars={"fa": image.oriented[..., 0]})
    return list(anisotropy_at(image, points).astype(float).round(4).tolist())
