"""Making a `Scan` of the files that a stage is given, and naming the gradient files it gives."""

import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dwiatlas.cohort.scan import Scan, gradients_beside
from dwiatlas.errors import InputError
from dwiatlas.io.gradients import gradient_files, read_fsl, read_mrtrix
from dwiatlas.io.images import read_header
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.stages.step import Outputs

GRADIENT_FIELDS = "bval_file", "bvec_file", "grad_file"
"""The inputs and outputs that hold a series' gradients, in the order of `gradient_files`."""


def scan_of(
    image: str | Path, mask: str | Path | None = None, *gradients: str | Path | None
) -> Scan:
    """Describe an image that is part of no study.

    Parameters
    ----------
    image, mask : path
        The image, and its brain mask if it has one.
    *gradients : path or None
        Its .bval, .bvec and .b, or None for each that is not given. If none is, those beside the
        image count; and with none there either, it is not DWI.
    """
    path = Path(image)
    named = zip(("bval", "bvec", "grad"), gradients, strict=False)
    files = {kind: Path(file) for kind, file in named if file} or gradients_beside(path)
    if len(files) == 3:
        _require_agreement(path, **files)
        files = {"grad": files["grad"]}
    return Scan(
        subject="scan",
        image=path,
        bval=files.get("bval"),
        bvec=files.get("bvec"),
        grad=files.get("grad"),
        mask=Path(mask) if mask else None,
    )


def require_dwi(scan: Scan) -> Scan:
    """Return the scan, or raise `InputError` if it has no gradients."""
    if not scan.is_dwi:
        raise InputError(
            f"{scan.image}: no gradients were given, and there is no .b, or .bval and .bvec, "
            "beside it"
        )
    return scan


def image_type_of(scan: Scan) -> str:
    """Guess an undeclared type: "dwi" with gradients, "scalar" if 3-D, and otherwise "sh"."""
    if scan.is_dwi:
        return "dwi"
    return "sh" if read_header(scan.image)[1] else "scalar"


def gradient_outputs(series: Path) -> Outputs:
    """Return the gradient files beside an image by their output; none if it is not DWI."""
    named = zip(GRADIENT_FIELDS, gradient_files(series), strict=True)
    return {field: str(path) for field, path in named if path.exists()}


def tables_agree(first: GradientTable, second: GradientTable) -> bool:
    """Tell whether each volume has the same b and the same axis, to about 1% and 1 degree."""
    return (
        len(first.bvals) == len(second.bvals)
        and np.allclose(first.bvals, second.bvals, rtol=0.01, atol=10)
        # A direction and its opposite are the same measurement.
        and np.abs(np.cross(first.directions, second.directions)).max() < 0.02
    )


def log_warnings(warnings: Iterable[str]) -> None:
    """Send warnings to the logger "dwiatlas". A `warnings` output alone could go unread."""
    for warning in warnings:
        logging.getLogger("dwiatlas").warning(warning)


def _require_agreement(image: Path, bval: Path, bvec: Path, grad: Path) -> None:
    fsl = read_fsl(bval, bvec, read_header(image)[0], derived=True)
    if not tables_agree(fsl, read_mrtrix(grad, derived=True)):
        raise InputError(f"{grad}: it disagrees with {bval} and {bvec}; give only the right table")
