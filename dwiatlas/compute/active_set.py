"""The steps of Lawson and Hanson's active-set method, for unit-length atoms.

With G the active atoms' Gram matrix, `root` is a square M with M'M = inv(G), zero past the active
columns. A Cholesky factor would need substitutions, in which each step waits for the last; M needs
only products, which fill the vector units.
"""

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.compute.jit import helper
from dwiatlas.compute.lanes import DOUBLES, fill_doubles, load_doubles, store, total

_DEPENDENT = 1e-13

WEIGHTS = 0
"""The row of `rows` that holds the active atoms' weights. The others are scratch."""
_TRIAL, _OVERLAPS, _MIX, _MIXED = 1, 2, 3, 4


def workspace(most: int) -> tuple[Array, Array, Array]:
    """`root`, `rows` and `active` for so many active atoms."""
    width = most + 1 + -(most + 1) % DOUBLES
    return aligned(width, width), aligned(5, width), np.zeros(width, np.uint32)


def aligned(rows: int, width: int, dtype: type = np.float64) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare: Array = np.zeros(rows * width + 16, dtype)
    first = -spare.ctypes.data % 64 // spare.itemsize
    return spare[first : first + rows * width].reshape(rows, width)


@helper
def explained(gram: Array, rows: Array, active: Array, used: int, atom: int) -> float:
    """An atom's product with the present fit. It must precede that atom's `admit`."""
    value = 0.0
    for k in range(used):
        overlap = gram[atom, active[k]]
        rows[_OVERLAPS, k] = overlap
        value += overlap * rows[WEIGHTS, k]
    return value


@helper
def admit(
    gram: Array, root: Array, rows: Array, active: Array, used: int, atom: int, score: float
) -> int:
    """Take in an atom whose product with the residual is `score`, and drop those that reach zero.

    Returns how many are active then, or -1 if the atom depends on the active ones.
    """
    width, left = root.shape[1], gram[atom, atom]
    for i in range(used):
        sums = load_doubles(root, i * width) * load_doubles(rows, _OVERLAPS * width)
        for first in range(DOUBLES, used, DOUBLES):
            overlaps = load_doubles(rows, _OVERLAPS * width + first)
            sums += load_doubles(root, i * width + first) * overlaps
        value = total(sums)
        rows[_MIX, i] = value
        left -= value * value
    if left < _DEPENDENT:
        return -1
    _mix_rows(root, rows, used)
    scale, weight = 1 / np.sqrt(left), score / left
    for first in range(0, width, DOUBLES):
        mixed = load_doubles(rows, _MIXED * width + first) if first < used else fill_doubles(0)
        store(root, used * width + first, mixed * -scale)
        trial = load_doubles(rows, WEIGHTS * width + first) - mixed * weight
        store(rows, _TRIAL * width + first, trial)
    root[used, used], active[used] = scale, atom
    rows[WEIGHTS, used], rows[_TRIAL, used] = 0.0, weight
    used += 1
    while True:
        step, blocking = 1.0, -1
        for k in range(used):
            now, then = rows[WEIGHTS, k], rows[_TRIAL, k]
            if now <= step * (now - then) and then < 0:
                step, blocking = max(now, 0.0) / (now - then), k
        for first in range(0, used, DOUBLES):
            weights = load_doubles(rows, WEIGHTS * width + first)
            change = load_doubles(rows, _TRIAL * width + first) - weights
            store(rows, WEIGHTS * width + first, weights + change * step)
        if blocking < 0:
            return used
        _drop(root, rows, active, used, blocking)
        used -= 1


@helper
def _mix_rows(root: Array, rows: Array, used: int) -> None:
    """MIXED = M' MIX."""
    width = root.shape[1]
    for first in range(0, used, DOUBLES):
        sums = fill_doubles(0)
        for i in range(used):
            sums += load_doubles(root, i * width + first) * rows[_MIX, i]
        store(rows, _MIXED * width + first, sums)


@helper
def _drop(root: Array, rows: Array, active: Array, used: int, gone: int) -> None:
    """A Householder reflection moves all of the atom's column into the last row, and both go."""
    width, last, energy = root.shape[1], used - 1, 0.0
    for i in range(used):
        value = root[i, gone]
        rows[_MIX, i] = value
        energy += value * value
    _mix_rows(root, rows, used)
    length = np.copysign(np.sqrt(energy), rows[_MIX, last])
    scale, excess = 1 / (energy + length * rows[_MIX, last]), rows[_TRIAL, gone] / energy
    for first in range(0, used, DOUBLES):
        mixed, at = load_doubles(rows, _MIXED * width + first), _TRIAL * width + first
        store(rows, at, load_doubles(rows, at) - mixed * excess)
        normal = (mixed + load_doubles(root, last * width + first) * length) * scale
        for i in range(last):
            at = i * width + first
            store(root, at, load_doubles(root, at) - normal * rows[_MIX, i])
    for i in range(last):
        root[i, gone] = root[i, last]
        root[i, last] = 0.0
    active[gone] = active[last]
    rows[WEIGHTS, gone], rows[_TRIAL, gone] = rows[WEIGHTS, last], rows[_TRIAL, last]
