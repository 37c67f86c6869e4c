"""Shrinking a noisy map of a batch's effect, by empirical Bayes.

With eight people a site, their own anatomy differs as much as the sites do. But a scanner's effect
is regular: it follows the tissue, and changes slowly over the head. So the map is split into a part
that the template's features predict, and into bands of ever finer detail. Each part is multiplied
by 1 - noise / observed, in energy, as by a Wiener filter. The noise is measured by splitting null
contrasts of the same scans in the same way.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.smoothing import smoothed

WIDTHS = 0.4, 0.15, 0.06
"""The standard deviations of the Gaussians between the bands, in brain radii."""

# A part counts only beyond so many times its noise. One coefficient varies far more by chance than
# a whole band does.
_FEATURE_CAUTION, _BAND_CAUTION = 2.0, 1.3


@dataclass(frozen=True, eq=False)
class Places:
    """The N voxels or fixels at which a measure is known.

    Attributes
    ----------
    grid : Grid
    voxels : (N,) int array
        The flat index of each one's voxel, in rising order.
    radius : float
        The brain's, in mm.
    """

    grid: Grid
    voxels: Array
    radius: float

    @cached_property
    def offsets(self) -> Array:
        """Each one's position from their centre, (N, 3) in brain radii."""
        points = self.grid.positions().reshape(-1, 3)[self.voxels]
        return dense((points - points.mean(axis=0)) / self.radius)

    def local_means(self, values: Array, counted: Array, width: float) -> Array:
        """Average `values`, (N, C), over the `counted` places nearby. `width` is in brain radii.

        Far from any counted place, the result fades to 0.
        """
        sigma = width * self.radius / self.grid.spacing
        # A wide Gaussian is as exact on a coarse grid, and far quicker.
        steps = np.maximum(sigma // 2, 1).astype(int)
        indices = np.array(np.unravel_index(self.voxels, self.grid.shape)).T
        indices = (indices - indices.min(axis=0)) // steps
        shape = tuple(indices.max(axis=0) + 1)
        cells = np.ravel_multi_index(tuple(indices.T), shape)
        columns = counted, *(values.T * counted)
        sums = np.stack([np.bincount(cells, each, np.prod(shape)) for each in columns], axis=-1)
        sums = smoothed(dense(sums).reshape(*shape, -1), sigma / steps).reshape(len(sums), -1)
        means = sums[:, 1:] / np.maximum(sums[:, :1], 0.02 * sums[:, 0].max() + 1e-30)
        return np.asarray(means[cells])


def shrunk(
    effects: Array, errors: Array, nulls: Array, features: Array, counted: Array, places: Places
) -> Array:
    """Estimate the true effects from noisy ones.

    Parameters
    ----------
    effects : (N, B) array
        Each batch's estimated effect, in local standard deviations.
    errors : (B,) array
        The standard error of each, relative to the `nulls`.
    nulls : (N, K) array
        Contrasts that hold only noise.
    features : (N, F) array
        What an effect may be proportional to, the likeliest first.
    counted : (N,) bool array
        The places that have enough data. The others get the effects of their neighbours.
    places : Places

    Returns
    -------
    (N, B) array
    """
    count, rest = effects.shape[1], np.hstack([effects, nulls]) * counted[:, None]
    basis = _orthonormal(features * counted[:, None])
    coefficients = basis.T @ rest
    kept = _wiener(np.square(coefficients), _FEATURE_CAUTION * errors**2) * coefficients[:, :count]
    estimate, rest = basis @ kept, rest - basis @ coefficients
    for width in (*WIDTHS, 0):
        band = places.local_means(rest, counted, width) * counted[:, None] if width else rest
        energies = np.square(band).sum(axis=0, keepdims=True)
        estimate += _wiener(energies, _BAND_CAUTION * errors**2) * band[:, :count]
        rest = rest - band
    return np.where(counted[:, None], estimate, places.local_means(estimate, counted, WIDTHS[-1]))


def _wiener(energies: Array, variances: Array) -> Array:
    """Return the share of signal, (parts, B), from the energies of the effects and the nulls."""
    observed, nulls = np.split(energies, [len(variances)], axis=1)
    noise = nulls.mean(axis=1, keepdims=True) * variances
    return np.asarray((1 - noise / (observed + 1e-30)).clip(0))


def _orthonormal(features: Array) -> Array:
    """Orthonormalise the columns in turn, without those that the earlier ones imply."""
    columns, kept = features.astype(float), list[int]()
    products = columns.T @ columns
    for index, own in enumerate(products):
        implied = own[kept] @ np.linalg.solve(products[np.ix_(kept, kept)], own[kept])
        if own[index] - implied > 1e-6 * own[index]:
            kept.append(index)
    mixing = np.linalg.inv(np.linalg.cholesky(products[np.ix_(kept, kept)])).T
    return dense(columns[:, kept] @ mixing)
