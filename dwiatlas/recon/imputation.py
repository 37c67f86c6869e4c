"""Replacing missing measurements by what the same voxel's other measurements predict.

The volumes of a series are strongly correlated over the brain. Given their second moments C, the
best linear prediction of a voxel's missing values m from its others o is

    x_m = -(P_mm)^-1 P_mo x_o,    with P = C^-1.

C is learnt from the scan itself by expectation-maximisation, so no model of the signal is needed,
and any sampling of q-space will do.
"""

import numpy as np
from scipy import ndimage

from dwiatlas.compute.arrays import Array
from dwiatlas.sphere.qspace import GradientTable

_SAMPLED_VOXELS = 5000
_ROUNDS = 10  # Where half of a volume is missing, each round halves the error.
_RIDGE = 1e-4  # Of each volume's mean square: it keeps C invertible for noise-free data.
_ENTRIES_AT_ONCE = 2_000_000
_FEWEST_DIRECTIONS, _LEAST_SHARE = 6, 0.5


def predictable(unweighted: Array, weighted: Array, table: GradientTable) -> Array:
    """Flag the voxels that have enough measurements left to predict their missing ones.

    `unweighted` and `weighted` count each voxel's missing values of that kind. It needs one value
    at b=0, and half of its weighted values, but at least six.
    """
    total = table.weighted.sum()
    least = max(_FEWEST_DIRECTIONS, _LEAST_SHARE * total)
    return (total - weighted >= least) & (unweighted < (~table.weighted).sum())


def impute(values: Array, table: GradientTable) -> None:
    """Replace each NaN in the signals `values`, (N, volumes), in place."""
    if not (gaps := np.isnan(values).any(axis=1)).any():
        return
    sample = values[:: 1 + len(values) // _SAMPLED_VOXELS].astype(float)
    missing = np.isnan(sample)
    # The first guess is the voxel's brightness times its shell's usual share of that.
    usual = np.array([np.nanmean(sample[:, shell]) for shell in table.shells()])
    usual = usual[table.shell_indices()]
    brightness = np.nansum(sample, axis=1) / np.maximum(~missing @ usual, 1e-30)
    filled, doubt = np.where(missing, np.outer(brightness, usual), sample), np.zeros(())
    for _ in range(_ROUNDS):
        moments = (filled.T @ filled + doubt) / len(filled)
        precision = np.linalg.inv(moments + np.diag(_RIDGE * moments.diagonal() + 1e-30))
        filled, doubt = _completed(sample, precision)
    for rows in np.array_split(np.flatnonzero(gaps), 1 + gaps.sum() // (4 * _SAMPLED_VOXELS)):
        # A linear prediction can be negative, which no logarithm survives.
        least = np.nan_to_num(np.fmin.reduce(values[rows], axis=1, keepdims=True))
        values[rows] = np.maximum(_completed(values[rows], precision)[0], least)


def impute_from_neighbours(data: Array) -> int:
    """Replace the NaN of voxels that lack only some of their values, (X, Y, Z, C), in place.

    Unlike directions, SH coefficients do not predict each other. So each becomes the mean of the
    same coefficient in the neighbouring voxels. Returns how many values were replaced.
    """
    if np.isfinite(data).all():
        return 0
    partial, count = np.isfinite(data).any(axis=-1), 0
    data[partial & ~np.nan_to_num(data, posinf=0, neginf=0).any(axis=-1)] = 0  # The background.
    faces = ndimage.generate_binary_structure(3, 1).astype(np.float32)
    for volume in np.moveaxis(data, -1, 0):
        if (gaps := partial & ~(finite := np.isfinite(volume))).any():
            sums, counts = (
                ndimage.correlate(each, faces, mode="constant")
                for each in (np.where(finite, volume, 0), finite.astype(np.float32))
            )
            gaps &= counts > 0
            volume[gaps] = sums[gaps] / counts[gaps]
            count += int(gaps.sum())
    return count


def _completed(values: Array, precision: Array) -> tuple[Array, Array]:
    """Return `values` with each NaN predicted, and the sum of the predictions' covariances."""
    missing = np.isnan(values)
    filled, doubt = np.where(missing, 0.0, values), np.zeros(precision.size)
    counts = missing.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        for rows in np.array_split(alike, 1 + len(alike) * count**2 // _ENTRIES_AT_ONCE):
            columns = np.nonzero(missing[rows])[1].reshape(-1, count)
            entries = columns[:, :, None] * len(precision) + columns[:, None]
            covariances = np.linalg.inv(precision.ravel()[entries])
            pulls = np.take_along_axis(filled[rows] @ precision, columns, axis=1)
            filled[rows[:, None], columns] = -np.einsum("nij,nj->ni", covariances, pulls)
            doubt += np.bincount(entries.ravel(), covariances.ravel(), precision.size)
    return filled, doubt.reshape(precision.shape)
