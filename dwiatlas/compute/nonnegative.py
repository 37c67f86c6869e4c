"""Non-negative least squares for many targets and one dictionary.

Lawson and Hanson's active-set method, with a Cholesky factor of the active atoms' Gram matrix that
is updated as atoms enter and leave.
"""

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.compute.jit import helper, kernel
from dwiatlas.compute.lanes import fill32, load32, store
from dwiatlas.compute.threads import share

# The search for the next atom is in float32, which resolves no less than this share of a target.
_TOLERANCE = 3e-7
_DEPENDENT = 1e-13


def nonnegative_residuals(atoms: Array, targets: Array) -> Array:
    """t - A'w for each target t, where w >= 0 minimises |t - A'w|.

    atoms: (atoms, n), the rows of A. targets: (count, n). Returns (count, n), float64.
    """
    atoms = np.ascontiguousarray(atoms / np.linalg.norm(atoms, axis=1, keepdims=True), np.float64)
    columns = dense(np.pad(atoms.T, ((0, 0), (0, -len(atoms) % 32))))
    residuals = np.array(targets, np.float64, order="C")
    share(_solve, len(residuals), atoms, atoms @ atoms.T, columns, residuals, grain=64)
    return residuals


@helper
def _correlate(columns: Array, residual: Array, single: Array, scores: Array) -> None:
    size, width = columns.shape
    for i in range(size):
        single[i] = residual[i]
    for first in range(0, width, 32):
        even, odd = fill32(0), fill32(0)
        for i in range(0, size - 1, 2):
            even += load32(columns, i * width + first) * single[i]
            odd += load32(columns, (i + 1) * width + first) * single[i + 1]
        if size % 2:
            even += load32(columns, (size - 1) * width + first) * single[size - 1]
        store(scores, first, even + odd)


@helper
def _append(factor: Array, gram: Array, active: Array, used: int, atom: int) -> bool:
    """Add a row to the lower factor, unless the atom depends on the active ones."""
    left = 1.0
    for i in range(used):
        value = gram[atom, active[i]]
        for j in range(i):
            value -= factor[i, j] * factor[used, j]
        value /= factor[i, i]
        factor[used, i] = value
        left -= value * value
    if left < _DEPENDENT:
        return False
    factor[used, used] = np.sqrt(left)
    active[used] = atom
    return True


@helper
def _remove(factor: Array, reduced: Array, used: int, gone: int) -> None:
    """Drop a row, and make the factor triangular again by Givens rotations."""
    for i in range(gone, used - 1):
        for j in range(i + 2):
            factor[i, j] = factor[i + 1, j]
    for j in range(gone, used - 1):
        a, b = factor[j, j], factor[j, j + 1]
        scale = 1 / np.sqrt(a * a + b * b)
        cos, sin = a * scale, b * scale
        for i in range(j, used - 1):
            a, b = factor[i, j], factor[i, j + 1]
            factor[i, j], factor[i, j + 1] = cos * a + sin * b, cos * b - sin * a
        a, b = reduced[j], reduced[j + 1]
        reduced[j], reduced[j + 1] = cos * a + sin * b, cos * b - sin * a


@helper
def _settle(
    factor: Array, reduced: Array, active: Array, weights: Array, trial: Array, used: int
) -> int:
    """Move to the active atoms' least-squares weights, dropping any that reach zero on the way."""
    while True:
        for i in range(used):
            trial[i] = reduced[i]
        for i in range(used - 1, -1, -1):
            value = trial[i] / factor[i, i]
            trial[i] = value
            for j in range(i):
                trial[j] -= factor[i, j] * value
        step, blocking = 1.0, -1
        for i in range(used):
            if trial[i] < 0 and weights[i] <= step * (weights[i] - trial[i]):
                step, blocking = weights[i] / (weights[i] - trial[i]), i
        for i in range(used):
            weights[i] = max(weights[i] + step * (trial[i] - weights[i]), 0.0)
        if blocking < 0:
            return used
        _remove(factor, reduced, used, blocking)
        used -= 1
        for i in range(blocking, used):
            active[i], weights[i] = active[i + 1], weights[i + 1]


@kernel
def _solve(start: int, stop: int, atoms: Array, gram: Array, columns: Array, out: Array) -> None:
    count, size = atoms.shape
    factor = np.empty((size + 1, size + 1))
    reduced, weights, trial = np.empty(size + 1), np.empty(size + 1), np.empty(size + 1)
    residual, active = np.empty(size), np.empty(size + 1, np.intp)
    single, scores = np.empty(size, np.float32), np.empty(columns.shape[1], np.float32)
    for row in range(start, stop):
        energy = 0.0
        for i in range(size):
            residual[i] = out[row, i]
            energy += residual[i] ** 2
        used = 0
        for _ in range(10 * count):
            _correlate(columns, residual, single, scores)
            for i in range(used):
                scores[active[i]] = 0
            atom, best = -1, np.float32(_TOLERANCE * np.sqrt(energy))
            for i in range(count):
                if scores[i] > best:
                    atom, best = i, scores[i]
            if atom < 0 or used == size or not _append(factor, gram, active, used, atom):
                break
            value = 0.0
            for i in range(size):
                value += atoms[atom, i] * residual[i]
            # The residual is orthogonal to the active atoms, so this is the forward solve.
            reduced[used], weights[used] = value / factor[used, used], 0.0
            used = _settle(factor, reduced, active, weights, trial, used + 1)
            for i in range(size):
                residual[i] = out[row, i]
            for k in range(used):
                chosen, weight = active[k], weights[k]
                for i in range(size):
                    residual[i] -= weight * atoms[chosen, i]
        for i in range(size):
            out[row, i] = residual[i]
