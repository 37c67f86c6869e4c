"""Telling whether two roughly aligned scalar images share a contrast, and matching it if not."""

from dataclasses import replace

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import inside, sample
from dwiatlas.fields.smoothing import smoothed
from dwiatlas.fields.warp import Warp

_CONTRAST_STEPS = 16  # Voxels per brain radius, where two contrasts are compared.
# Once aligned, two images of one contrast correlate by more than this in their brains.
_SAME_CONTRAST = 0.3
_KNOTS = 12
_FEWEST = 10  # The fewest voxels for each knot of the curve between two contrasts.


def is_one_contrast(moving: Image, fixed: Image, warp: Warp) -> bool:
    """Tell whether two roughly aligned images can be compared as they are."""
    return contrast_likeness(moving, fixed, warp) > _SAME_CONTRAST


def contrast_likeness(moving: Image, fixed: Image, warp: Warp) -> float:
    """Correlate two roughly aligned images within both brains, from -1 to 1.

    They are blurred, so that their folds need not match, and their outlines are left out, since
    those agree whatever the contrasts.
    """
    spacing = max(fixed.radius() / _CONTRAST_STEPS, warp.grid.voxel_size)
    warp = warp.on(warp.grid.coarsened(spacing / warp.grid.voxel_size))
    both = []
    for image, points in ((moving, warp.positions()), (fixed, warp.grid.positions())):
        brain = dense(image.mask)
        pair = np.stack([image.oriented[..., 0] * brain, brain], -1)
        sigma = 0.5 * spacing * image.radius() / fixed.radius() / image.grid.spacing
        both.append(sample(smoothed(pair, sigma), image.grid, points))
    inner = (both[0][..., 1] > 0.9) & (both[1][..., 1] > 0.9)
    if not inner.any():
        return 0.0
    first, second = (each[inner, 0].astype(float) / each[inner, 1] for each in both)
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-300))


def matched_contrasts(moving: Image, fixed: Image, warp: Warp) -> tuple[Image, Image]:
    """Replace one image by the other's values as it predicts them, within its brain.

    The prediction is the other's mean at each of its own intensities, so it need not be monotonic.
    The image that predicts better is replaced: a T1 predicts a map of grey matter, but that map
    cannot tell white matter from CSF.

    Parameters
    ----------
    moving, fixed : Image
        Their first channels are used.
    warp : Warp
        From fixed to moving points. It need only be good enough for like tissues to overlap.

    Returns
    -------
    moving, fixed : Image
        Both as they were, if their brains hardly overlap.
    """
    (source, in_source), (target, in_target) = (
        _sampled(moving, warp.positions()),
        _sampled(fixed, warp.grid.positions()),
    )
    both = in_source & in_target
    if np.count_nonzero(both) < _KNOTS * _FEWEST:
        return moving, fixed
    source, target = source[both], target[both]
    forward, back = _curve(source, target), _curve(target, source)
    if forward[2] >= back[2]:
        return _mapped(moving, *forward[:2]), fixed
    return moving, _mapped(fixed, *back[:2])


def _sampled(image: Image, points: Array) -> tuple[Array, Array]:
    """Return an image's values at world points, and which points lie wholly in its brain."""
    found = sample(np.stack([image.oriented[..., 0], image.brain], -1), image.grid, points)
    return found[..., 0], (found[..., 1] > 0.99) & inside(image.grid, points)


def _curve(given: Array, wanted: Array) -> tuple[Array, Array, float]:
    """Predict `wanted` from `given` by its mean in each of a few even bins of `given`.

    Returns the bins' means of `given` and of `wanted`, and the fraction of the variance of `wanted`
    that the prediction explains.
    """
    low, high = np.quantile(given, [0.005, 0.995])
    edges = np.linspace(low, high, _KNOTS + 1)[1:-1]
    bins = np.searchsorted(edges, given)
    counts = np.bincount(bins)
    used = counts >= _FEWEST
    knots, means = (np.bincount(bins, each)[used] / counts[used] for each in (given, wanted))
    explained = counts[used] @ np.square(means - wanted.mean(dtype=float)) / len(wanted)
    return knots, means, float(explained / (wanted.var(dtype=float) + 1e-300))


def _mapped(image: Image, knots: Array, means: Array) -> Image:
    """Map an image's values through the piecewise linear curve that `_curve` found."""
    # A template's rim is dimmed by the scans that have no brain there.
    brain = image.brain[..., None]
    values = np.interp(image.oriented / np.maximum(brain, 0.1), knots, means)
    return replace(image, oriented=dense(values * brain))
