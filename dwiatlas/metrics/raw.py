"""Measures of a DWI series itself, which show faults of its acquisition."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.morphology import dilated
from dwiatlas.fields.smoothing import smoothed
from dwiatlas.recon.signal import Signal
from dwiatlas.recon.tensor import Tensors
from dwiatlas.sphere.directions import distinct_axes
from dwiatlas.sphere.harmonics import basis, order_of
from dwiatlas.sphere.qspace import GradientTable

_SAMPLED_VOXELS = 5000
_LEAST_NOISE = 0.02  # Of the b=0 signal. Denoising leaves little but the error of our own fit.
_FLUID_SHARE = 0.003  # Of the brain: even a young one has so much pure fluid.
_BLOCK = 0.1  # The side of the blocks in which motion is measured, in brain radii.
_SIGNATURE_VOLUMES = 16
_FEWEST_TO_FOLLOW = 12  # A tensor fits fewer directions nearly as well in any order.

Summing = Callable[[sparse.csr_array], Array]
"""Multiplies a matrix, (K, voxels), with a whole series, (voxels, volumes)."""


def residuals(signal: Signal) -> tuple[float, Array]:
    """Fit a smooth function of q to each voxel, and measure the residuals.

    Returns
    -------
    snr : float
        The median b=0 signal over the residuals' standard deviation.
    misfits : ndarray, shape (volumes,)
        Each weighted volume's typical residual, over that of its shell's median volume. It is 0
        where the fit leaves no residual.
    """
    table, interior = signal.table, np.flatnonzero(signal.interior())
    values = signal.values[interior[:: 1 + len(interior) // _SAMPLED_VOXELS]]
    leaves = residual_maker(table, 6)
    free = leaves.diagonal() > 0.05
    # Standardised, so that pure noise gives the same residual in every volume, whatever its
    # leverage.
    errors = (values[:, table.weighted] @ leaves)[:, free] / np.sqrt(leaves.diagonal()[free])
    by_volume = 1.4826 * np.median(np.abs(errors), axis=0) + 1e-30
    unweighted = np.median(values[:, ~table.weighted].mean(axis=1))
    shell_of = table.shell_indices()[table.weighted][free]
    usual = np.array([np.median(by_volume[shell_of == shell]) for shell in shell_of])
    usual, misfits = np.maximum(usual, _LEAST_NOISE * unweighted), np.zeros(len(table.bvals))
    misfits[np.flatnonzero(table.weighted)[free]] = by_volume / usual
    return float(unweighted / np.median(by_volume)), misfits


def diffusivities(signal: Signal, tensors: Tensors, snr: float) -> dict[str, float]:
    """Measure how fast water diffuses in white matter and in fluid.

    A wrong b-value changes both, whereas age and disease change only the first.

    Parameters
    ----------
    signal : Signal
    tensors : Tensors
        Those of the signal's interior.
    snr : float
        From `residuals`.

    Returns
    -------
    dict
        "white_fa" and "white_md": the medians in the most anisotropic fifth of the brain.
        "fluid_md": that of the purest fluid, on the lowest shell. "fluid_snr": that fluid's signal
        there over the noise.
    """
    table = signal.table
    unweighted, lowest = table.shell_means(signal.values)[signal.interior(), :2].clip(1e-30).T
    rates = np.log(unweighted / lowest.astype(float)) / table.shell_bvals()[1]
    fluid = np.argsort(-rates * unweighted)[: max(10, round(_FLUID_SHARE * len(rates)))]
    white = tensors.fa >= np.quantile(tensors.fa, 0.8)
    return {
        "white_fa": float(np.median(tensors.fa[white])),
        "white_md": float(np.median(tensors.md[white])),
        "fluid_md": float(np.median(rates[fluid])),
        "fluid_snr": float(snr * np.median(lowest[fluid]) / np.median(unweighted)),
    }


def direction_spread(table: GradientTable) -> float:
    """Measure how evenly the directions of the least even shell cover the sphere.

    It is three times the least eigenvalue of the mean of g g': 1 for an even set, and 0 for one
    that lies in a plane. A shell of under six directions cannot be even, and does not count.
    """
    shells = table.shells()[1:] if table.has_shells() else [table.weighted]
    sets = [table.directions[shell] for shell in shells]
    return min(float(3 * np.linalg.eigvalsh(g.T @ g / len(g))[0]) for g in sets if len(g) >= 6)


def follows_gradients(signal: Signal) -> bool:
    """Tell whether the fibres' contrast follows the gradient table, as far as that can be seen.

    In white matter a tensor accounts for most of the difference between directions. With a table in
    another order, its five terms account for no more than any five do. Noise would hide that, so
    only what neighbouring voxels share is counted.
    """
    shell = signal.table.fullest_shell()
    if len(shell) < _FEWEST_TO_FOLLOW:
        return True
    rows = np.cumsum(signal.mask).reshape(signal.mask.shape) - 1
    pairs = signal.mask[1:] & signal.mask[:-1]
    step = 1 + pairs.sum() // (2 * _SAMPLED_VOXELS)
    first, second = (
        signal.values[each[pairs][::step]][:, shell].astype(float) for each in (rows[1:], rows[:-1])
    )
    terms = np.linalg.qr(basis(signal.table.directions[shell], 2))[0]
    by_order = ((first @ terms) * (second @ terms)).sum(axis=0)
    shared = (first * second).sum() - by_order[0]
    noise = (
        np.square(first - second).sum() / 2 - np.square((first - second) @ terms[:, 0]).sum() / 2
    )
    chance = 5 / (len(shell) - 1)
    return bool(shared < 0.05 * noise or by_order[1:].sum() / shared > chance + 0.3 * (1 - chance))


def alignment_measures(summed: Summing, intact: Array, signal: Signal) -> dict[str, float | None]:
    """Measure how well the volumes lie on each other.

    Each is compared with the mean of its shell, in coarse blocks, where one Gauss-Newton step of a
    rigid registration is enough. The fibres' contrast mimics a motion that follows the gradient's
    axis, so whatever does follow it is set aside.

    Parameters
    ----------
    summed : Summing
        Sums the whole series, not only the mask, since the brain's edge shows motion best.
    intact : ndarray of bool, shape (X, Y, Z)
        The voxels of that series that lack no value.
    signal : Signal
        The brain's values, which count in place of the series' own.

    Returns
    -------
    dict
        "motion_mm": the RMS distance of the brain from its mean position. "b0_mismatch": the
        largest RMS difference of a b=0 volume from their mean, relative to that; None with one.
    """
    blocks, region, points, grid = _in_blocks(summed, intact, signal)
    squared_distance, freedom, mismatch = 0.0, 0, None
    for number, shell in enumerate(signal.table.shells()):
        if len(shell) < 2 or len(points) < 30:
            continue
        mean = blocks[..., shell].mean(axis=-1)
        slopes = np.stack(np.gradient(mean), -1)[region] @ grid.to_voxels[:3, :3]
        design = np.column_stack([mean[region], slopes, np.cross(points, slopes)])
        volumes = blocks[region][:, shell]
        fit = _fit_where_steady(design, volumes)
        gains = np.maximum(fit[0], 0.1)
        contrast = basis(signal.table.directions[shell], 2) if number else np.ones((len(shell), 1))
        poses = (fit[1:] / gains).T
        mimicked, _, rank, _ = np.linalg.lstsq(contrast, poses)
        shifts, turns = np.split(poses - contrast @ mimicked, 2, axis=1)
        moved = shifts[:, None] + np.cross(turns[:, None], points[:: 1 + len(points) // 200])
        squared_distance += np.square(moved).sum(axis=-1).mean(axis=1).sum()
        freedom += len(shell) - int(rank)
        if number == 0:
            differences = np.linalg.norm(volumes / gains - design[:, :1], axis=0)
            mismatch = float(differences.max() / np.linalg.norm(design[:, 0]))
    motion = float(np.sqrt(squared_distance / freedom)) if freedom else None
    return {"motion_mm": motion, "b0_mismatch": mismatch}


def signature(totals: Array) -> list[float]:
    """Return a few numbers by which to recognise a copy of a series, given each volume's sum.

    They are the first volumes' relative sums, which neither a change of scale nor of axes alters.
    """
    sums = totals[:_SIGNATURE_VOLUMES]
    return (sums / max(sums.mean(), 1e-30)).tolist()


def _in_blocks(summed: Summing, intact: Array, signal: Signal) -> tuple[Array, Array, Array, Grid]:
    """Average a series in coarse blocks.

    Returns the smoothed means, (I, J, K, volumes); the mask of the blocks to compare; the positions
    of those about their centre, (N, 3) in mm; and the blocks' grid.
    """
    grid, radius = signal.grid, signal.grid.radius_of(signal.mask)
    steps = np.maximum(np.rint(_BLOCK * radius / grid.spacing), 1).astype(int)
    shape = tuple(np.maximum(-(-np.array(grid.shape) // steps), 2).tolist())
    near = dilated(signal.mask, grid, 3 * _BLOCK * radius) & signal.known & intact | signal.mask
    indices = np.ravel_multi_index(tuple((np.argwhere(near) // steps).T), shape)
    in_brain, size = signal.mask[near], int(np.prod(shape))

    def summing(chosen: Array, columns: Array, width: int) -> sparse.csr_array:
        ones = np.ones(len(columns), np.float32)
        return sparse.csr_array((ones, (indices[chosen], columns)), shape=(size, width))

    counts, brain = (
        dense(np.bincount(each, minlength=size)).reshape(shape)
        for each in (indices, indices[in_brain])
    )
    sums = summing(in_brain, np.arange(len(signal.values)), len(signal.values)) @ signal.values
    sums += summed(summing(~in_brain, np.flatnonzero(near & ~signal.mask), near.size))
    sums = sums.reshape(*shape, -1)
    blocks = smoothed(sums, 0.7) / np.maximum(smoothed(counts, 0.7), 1e-3)[..., None]
    coarse = Grid(shape, grid.affine @ np.diag([*steps, 1]))
    # Where the data end, the edge stays put although the head moves.
    complete = smoothed(np.pad(dense(counts > 0), 1), 0.7)[1:-1, 1:-1, 1:-1] > 0.9
    region = (brain > 0) & complete
    points = coarse.positions_of(region)
    return blocks, region, points - points.mean(axis=0) if len(points) else points, coarse


def _fit_where_steady(design: Array, volumes: Array) -> Array:
    """Fit each volume by least squares, weighting up the blocks that vary least, such as cortex."""
    weights = np.ones((len(design), 1))
    for _ in range(3):
        fit = np.linalg.lstsq(design * weights, volumes * weights)[0]
        variance = np.square(volumes - design @ fit).mean(axis=1, keepdims=True)
        weights = 1 / np.sqrt(variance + 0.1 * np.median(variance) + 1e-30)
    return fit


def decay_design(table: GradientTable) -> Array:
    """Build a design in b for the weighted volumes: a column per shell, or else a cubic."""
    if table.has_shells():
        shell_of = table.shell_indices()[table.weighted]
        return np.eye(shell_of.max() + 1)[shell_of][:, 1:]
    return np.vander(np.sqrt(table.bvals[table.weighted] / table.bvals.max()), 4)


def residual_maker(table: GradientTable, highest_order: int) -> Array:
    """Return the matrix that gives the weighted volumes' residuals from `angular_design`."""
    design = angular_design(table, highest_order)
    return np.asarray(np.eye(len(design)) - design @ np.linalg.pinv(design))


def angular_design(table: GradientTable, highest_order: int) -> Array:
    """Build a design in q: each column of `decay_design` times the SH basis.

    The SH order is kept low enough that the fit leaves residuals to measure.
    """
    decay, directions = decay_design(table), table.directions[table.weighted]
    columns = []
    for function in decay.T:
        on_shell = table.has_shells()
        axes = distinct_axes(directions[function > 0]) if on_shell else len(decay) // 4
        order = min(highest_order, order_of(max(1, int(0.6 * axes))))
        columns.append(function[:, None] * basis(directions, order))
    if len(decay) >= 20:  # A tensor's terms, for the shells that are too small for their own.
        weighting = table.bvals[table.weighted] / table.bvals.max()
        columns.append(weighting[:, None] * basis(directions, 2))
    return np.hstack(columns)
