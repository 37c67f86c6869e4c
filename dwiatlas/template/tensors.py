"""The log-Euclidean mean of the scans' tensors (Arsigny et al. 2006).

A plain mean of tensors that point different ways swells: its determinant exceeds theirs. The
exponential of their mean logarithm keeps the geometric mean of the determinants, and is positive
definite.
"""

from dataclasses import replace

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.fields.image import LOG_TENSOR, Image, scattered
from dwiatlas.fields.warp import Warp
from dwiatlas.recon.tensor import entries_of, exponentials, matrices_of, reoriented_tensors


def warped_log_tensors(scan: Image, warp: Warp) -> dict[str, Array]:
    """Resample and reorient a scan's `LOG_TENSOR`, if it has them.

    As with every map of a warped scan, each voxel's values are multiplied by its part of brain.
    """
    if LOG_TENSOR[0] not in scan.scalars:
        return {}

    def rule(values: Array, jacobians: Array) -> Array:
        return entries_of(reoriented_tensors(matrices_of(values), jacobians))

    logarithms = np.stack([scan.scalars[name] for name in LOG_TENSOR], -1)
    # Always trilinear, as the part of brain is, since the one will be divided by the other.
    warped = Image(scan.grid, logarithms, {}, scan.brain, scan.known).warped(warp, rule, "linear")
    return dict(zip(LOG_TENSOR, np.moveaxis(warped.oriented, -1, 0), strict=True))


def without_tensors(image: Image) -> Image:
    """Return the image without its `LOG_TENSOR` maps."""
    return replace(image, scalars={k: v for k, v in image.scalars.items() if k not in LOG_TENSOR})


def mean_tensors(average: Image, mask: Array) -> Array | None:
    """Return the tensors of an average of `warped_log_tensors`, or None if its scans had none.

    Returns
    -------
    (X, Y, Z, 3, 3) array
        In mm^2/s and world axes; 0 outside `mask`.
    """
    if LOG_TENSOR[0] not in average.scalars:
        return None
    sums = np.stack([average.scalars[name][mask] for name in LOG_TENSOR], -1)
    return scattered(exponentials(matrices_of(sums / average.brain[mask, None])), mask)
