"""The figures of `qc.tsv`, and the warnings drawn from them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.arrays import Array
from dwiatlas.configs.settings import Settings
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.image import Image
from dwiatlas.fields.warp import Warp
from dwiatlas.io.records import ScanRecord
from dwiatlas.metrics.agreement import correlations, fibre_rotation, missing_fibres
from dwiatlas.metrics.consistency import directional_consistency
from dwiatlas.metrics.flags import RAW_LIMITS
from dwiatlas.metrics.harmonics import error_map, main_axes
from dwiatlas.metrics.orientations import orientational_discrepancy
from dwiatlas.metrics.warps import field_distance, inverse_consistency, jacobian_statistics
from dwiatlas.sphere.common_table import extrapolated_shells
from dwiatlas.sphere.harmonics import order_of, size_of
from dwiatlas.sphere.qspace import same_shell

RAW_COLUMNS = (
    "scanner", "brain_ml", "lesion_ml", "white_fa", "white_md", "fluid_md",
    "tensor_b", "dropout_percent", *(limit.column for limit in RAW_LIMITS),
)  # fmt: skip
"""The columns of `qc.tsv` that are measured when a scan is read."""

_COMPARED_VOXELS = 500


def unprocessed_notes(count: int, total: int) -> list[str]:
    """Return a note that `count` of `total` scans look unprocessed; an empty list if none does."""
    note = (
        f"{count} of {total} scans look unprocessed, since they are stored as integers. dwiatlas "
        "does not correct motion, eddy currents or susceptibility: QSIPrep, MRtrix3's "
        "dwifslpreproc, or FSL's topup and eddy do."
    )
    return [note] if count else []


def scan_figures(
    scan: Scan, record: ScanRecord, image: Image, warp: Warp, inverse: Array, warped: Image
) -> dict[str, Any]:
    """Compute the columns of a scan's row in `qc.tsv` that do not depend on the final template.

    Parameters
    ----------
    scan : Scan
    record : ScanRecord
        What reading it showed.
    image : Image
        The reconstructed scan.
    warp : Warp
        From template points to scan points.
    inverse : (X, Y, Z, 3) array
        For each voxel of the scan, its point in the template, in mm.
    warped : Image
        The scan in the template's space.

    Returns
    -------
    dict
        Values by column. `docs/outputs.md` defines them.
    """
    left, _, right = np.linalg.svd(warp.affine[:3, :3])
    positions, affine = warp.positions(), warp.grid.affine
    return {
        "scan": str(scan),
        "subject": scan.subject,
        "session": scan.session,
        "given_subject": scan.given_subject,
        "given_session": scan.given_session,
        "protocol": None,  # These two depend on the cohort, so they are filled in later.
        "batch": None,
        "shells": ",".join(f"{b:.0f}" for b in record.shells) or None,
        "directions": record.directions,
        "sh_order": order_of(image.oriented.shape[3]),
        "gain": record.gain,
        "wrong_axes": record.wrong_axes,
        "contrasts": ",".join(sorted(scan.contrasts)) or None,
        **{column: record.measures.get(column) for column in RAW_COLUMNS},
        "rotation_deg": float(np.degrees(Rotation.from_matrix(left @ right).magnitude())),
        "stretch": warp.affine[:3, :3].tolist(),  # `judged` compares it with the others'.
        **jacobian_statistics(positions, affine, warped.mask),
        "displacement_mm": field_distance(
            positions, Warp(warp.grid, warp.affine).positions(), warped.mask
        ),
        "inverse_error_mm": inverse_consistency(
            positions, affine, inverse, image.grid.affine, image.mask
        ),
    }


def agreement_figures(image: Image, template: Image) -> dict[str, Any]:
    """Compute the columns of `qc.tsv` that compare a warped scan with the template.

    Parameters
    ----------
    image, template : Image
        SH images on one grid.

    Returns
    -------
    dict
        The `correlations`, "suspect_ml", "suspect_at", "white_fd", "l2_error", "consistency",
        "discrepancy_deg", and "fibre_rotation", a rotation vector in degrees. The last three
        compare directions, in the most anisotropic fifth of the brain. Without overlap, the last
        six are None.
    """
    both, size = image.mask & template.mask, min(image.oriented.shape[3], size_of(4))
    figures: dict[str, Any] = {**correlations(image, template)}
    suspect = template.grid.positions_of(missing_fibres(image, template))
    figures["suspect_ml"] = len(suspect) * template.grid.voxel_size**3 / 1000
    figures["suspect_at"] = (
        "x={:.3g} y={:.3g} z={:.3g}".format(*suspect.mean(axis=0).round(1))
        if len(suspect)
        else None
    )
    if not both.any():
        return figures | dict.fromkeys(
            ["white_fd", "l2_error", "consistency", "discrepancy_deg", "fibre_rotation"]
        )
    scan_sh, template_sh = image.oriented[..., :size][both], template.oriented[..., :size][both]
    anisotropy = squared_lengths(template_sh[:, 1:])
    white = np.flatnonzero(anisotropy >= np.quantile(anisotropy, 0.8))
    many = white[:: 1 + len(white) // (10 * _COMPARED_VOXELS)]
    rotation = fibre_rotation(scan_sh[many], template_sh[many])
    compared = white[:: 1 + len(white) // _COMPARED_VOXELS]
    scan_sh, template_sh = scan_sh[compared], template_sh[compared]
    angles = orientational_discrepancy(main_axes(scan_sh)[:, None], main_axes(template_sh)[:, None])
    return figures | {
        "white_fd": float(np.sqrt(4 * np.pi) * image.oriented[both, 0][white].mean()),
        "l2_error": float(error_map(image.oriented[both], template.oriented[both]).mean()),
        "consistency": float(directional_consistency(scan_sh, template_sh).mean()),
        "discrepancy_deg": float(angles.mean()),
        "fibre_rotation": rotation.tolist(),
    }


def cohort_warnings(
    qc: Sequence[Mapping[str, Any]],
    shells: Sequence[float],
    changes: Sequence[float],
    settings: Settings,
) -> list[str]:
    """Warn of rounds that did not converge, and of scans that do not match.

    Parameters
    ----------
    qc : sequence of mappings
        The rows of `qc.tsv`.
    shells : sequence of float
        The atlas's b-values above 0 if it is a DWI series, and otherwise empty.
    changes : sequence of float
        How far the warps moved in each non-linear round, in voxels.
    settings : Settings
        The settings that ran.

    Returns
    -------
    list of str
    """
    warnings = []
    if changes and 0 < settings.template.tolerance <= changes[-1]:
        warnings.append(
            f"The warps still moved by {changes[-1]:.2f} voxels in the last round. "
            "Raise template.rounds to let them settle; the finished rounds are reused."
        )
    # Precomputed SH images have no b-values.
    bvals = {row["scan"]: list(map(float, row["shells"].split(","))) for row in qc if row["shells"]}
    if shells:
        for scan, acquired in bvals.items():
            warnings += extrapolation_warnings(scan, acquired, shells)
    elif bvals and settings.model != "csd":
        highest = [acquired[-1] for acquired in bvals.values()]
        if not same_shell(min(highest), max(highest)):
            warnings.append(
                "The scans differ in b-value, which changes an ODF. CSD allows for that."
            )
    if not bvals and any(row["gain"] != 1 for row in qc):
        warnings.append(
            "The SH images differ in amplitude. Each was divided by its gain in qc.tsv for the "
            "average; the scans' own files keep their amplitudes."
        )
    return warnings


def extrapolation_warnings(
    name: object, acquired: Sequence[float], wanted: Sequence[float]
) -> list[str]:
    """Warn if the scan `name` is written at b-values beyond those that it was acquired at."""
    beyond = extrapolated_shells(acquired, wanted)
    had, made = (", ".join(f"{b:.0f}" for b in values) for values in (acquired, beyond))
    message = f"{name} has b={had}, so its signal at b={made} is extrapolated, and only rough."
    return [message] if beyond else []
