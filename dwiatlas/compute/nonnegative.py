"""Projection onto a cone, as non-negative least squares with many active atoms."""

import numpy as np

from dwiatlas.compute.active_set import append_atom, settle
from dwiatlas.compute.arrays import Array, dense
from dwiatlas.compute.jit import helper, kernel
from dwiatlas.compute.lanes import fill32, load32, store
from dwiatlas.compute.threads import share

# The search for the next atom is in float32, which resolves no less than this share of a target.
_TOLERANCE = 3e-7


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
            if atom < 0 or used == size or not append_atom(factor, gram, active, used, atom):
                break
            value = 0.0
            for i in range(size):
                value += atoms[atom, i] * residual[i]
            # The residual is orthogonal to the active atoms, so this is the forward solve.
            reduced[used], weights[used] = value / factor[used, used], 0.0
            used = settle(factor, reduced, active, weights, trial, used + 1)
            for i in range(size):
                residual[i] = out[row, i]
            for k in range(used):
                chosen, weight = active[k], weights[k]
                for i in range(size):
                    residual[i] -= weight * atoms[chosen, i]
        for i in range(size):
            out[row, i] = residual[i]
