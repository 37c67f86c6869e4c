"""Measures of a warp."""

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.fields.interpolation import sample
from dwiatlas.fields.warp import Warp


def jacobian_statistics(warp: Warp, mask: Array) -> dict[str, float]:
    """Over the mask, but for folds, which count anywhere on the grid."""
    volumes = warp.determinants()
    within = volumes[mask]
    return {
        "jacobian_min": float(within.min()),
        "jacobian_max": float(within.max()),
        "distortion": float(np.log(np.maximum(within, 1e-6)).std()),
        "folded_voxels": int(np.count_nonzero(volumes <= 0)),
    }


def inverse_error(warp: Warp, points: Array, preimages: Array) -> float:
    """The RMS distance in mm between a scan's points (N, 3) and their preimages carried back."""
    returned = sample(warp.positions(), warp.grid, preimages)
    return float(np.sqrt(np.square(returned - points).sum(axis=1).mean()))
