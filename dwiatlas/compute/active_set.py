"""The steps of Lawson and Hanson's active-set method, for unit-length atoms.

`factor` is the lower Cholesky factor L of the active atoms' Gram matrix, updated as atoms enter and
leave. `reduced` is inv(L) times their correlations with the target.
"""

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.compute.jit import helper

_DEPENDENT = 1e-13


@helper
def append_atom(factor: Array, gram: Array, active: Array, used: int, atom: int) -> bool:
    """Add a row to the lower factor, unless the atom depends on the active ones."""
    left = gram[atom, atom]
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
def settle(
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
