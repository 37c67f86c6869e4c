"""Eigenvalues and eigenvectors of many symmetric 3 x 3 matrices, by Jacobi's rotations.

NumPy calls LAPACK once for each matrix, and at this size the call costs more than the arithmetic.
"""

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.compute.jit import helper, kernel
from dwiatlas.compute.threads import parallel_for

_MOST_SWEEPS = 12  # Four or five are the rule.
_NEGLIGIBLE = 1e-16  # Of an entry off the diagonal, relative to those on it.


def eigensystems(matrices: Array) -> tuple[Array, Array]:
    """Decompose symmetric matrices, (N, 3, 3), as `numpy.linalg.eigh` does.

    Returns
    -------
    values : (N, 3) array
        In rising order.
    vectors : (N, 3, 3) array
        The columns, of unit length and either sign.

    Examples
    --------
    >>> eigensystems(np.array([[[2.0, 1, 0], [1, 2, 0], [0, 0, 5]]]))[0].tolist()
    [[1.0, 3.0, 5.0]]
    """
    work = np.array(matrices, np.float64, order="C")
    values, vectors = np.empty(work.shape[:2]), np.zeros_like(work)
    parallel_for(_decompose, len(work), work, values, vectors, grain=4096)
    dtype = np.result_type(matrices, np.float32)
    return values.astype(dtype, copy=False), vectors.astype(dtype, copy=False)


@helper
def _rotate(matrices: Array, vectors: Array, n: int, p: int, q: int) -> bool:
    """Zero entry (p, q) of matrix n by a rotation in that plane, if that is still needed."""
    a, b, entry = matrices[n, p, p], matrices[n, q, q], matrices[n, p, q]
    if not abs(entry) > _NEGLIGIBLE * (abs(a) + abs(b)):
        return False
    cotangent = (b - a) / (2 * entry)  # Of twice the angle.
    tangent = np.copysign(1 / (abs(cotangent) + np.sqrt(cotangent**2 + 1)), cotangent)
    cosine = 1 / np.sqrt(tangent**2 + 1)
    sine, r = tangent * cosine, 3 - p - q
    matrices[n, p, p], matrices[n, q, q] = a - tangent * entry, b + tangent * entry
    matrices[n, p, q] = matrices[n, q, p] = 0
    x, y = matrices[n, r, p], matrices[n, r, q]
    matrices[n, r, p] = matrices[n, p, r] = cosine * x - sine * y
    matrices[n, r, q] = matrices[n, q, r] = sine * x + cosine * y
    for row in range(3):
        x, y = vectors[n, row, p], vectors[n, row, q]
        vectors[n, row, p], vectors[n, row, q] = cosine * x - sine * y, sine * x + cosine * y
    return True


@kernel
def _decompose(start: int, stop: int, matrices: Array, values: Array, vectors: Array) -> None:
    """Diagonalise `matrices` in place. `vectors` must start as zeros."""
    for n in range(start, stop):
        for i in range(3):
            vectors[n, i, i] = 1
        for _ in range(_MOST_SWEEPS):
            turned = _rotate(matrices, vectors, n, 0, 1)
            turned |= _rotate(matrices, vectors, n, 0, 2)
            turned |= _rotate(matrices, vectors, n, 1, 2)
            if not turned:
                break
        for i in range(3):
            values[n, i] = matrices[n, i, i]
        for i in (0, 1, 0):
            if values[n, i] > values[n, i + 1]:
                values[n, i], values[n, i + 1] = values[n, i + 1], values[n, i]
                for row in range(3):
                    first = vectors[n, row, i]
                    vectors[n, row, i], vectors[n, row, i + 1] = vectors[n, row, i + 1], first
