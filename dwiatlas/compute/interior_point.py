"""A guess at the constraints that bind, from a few interior-point steps on 16 problems at once.

Each problem is to minimise |H x - t|^2 subject to s = A x >= 0, with the same H and A. An
active-set method finds the exact answer, but on its way it admits and drops several times as many
constraints as bind in the end. The steps of Mehrotra (1992) have no branches, so each lane of a
vector can take a problem of its own, in float32. A wrong guess costs only time.

Inside, every array has a row of 16 lanes for each of its entries. z are the constraints'
multipliers, and a step solves the normal equations (H'H + A' diag(z / s) A) dx = r.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from dwiatlas.compute.arrays import Array, aligned, dense
from dwiatlas.compute.jit import helper, kernel
from dwiatlas.compute.lanes import Lanes, fill16, larger, load16, sqrt, store

_LANES = 16
_ROWS = 6  # The rows of a product that are formed at once: as many as AVX2's registers hold.
_STEPS = 9
_START_GAP = 5e-5  # The first s z, for a target of unit length. Like `_STEPS`, it suits CSD.
_MOST_STIFFNESS = 1e4  # The largest z / s. With more, float32 cannot solve the normal equations.
_TO_BOUNDARY = np.float32(0.99)  # The part of the way to s = 0 or z = 0 that a step may go.
_LEAST_PIVOT = np.float32(1e-6)  # Relative to its diagonal entry, which float32 can still resolve.


@dataclass(frozen=True, eq=False)
class ConstrainedFit:
    """The matrices that all the problems share, laid out for the kernel. Make one with `of`."""

    forward: Array
    tables: tuple[Any, ...]

    @classmethod
    def of(cls, forward: Array, constraints: Array, products: Array, start: Array) -> Self:
        """Prepare the problems.

        Parameters
        ----------
        forward : (values, n) array
            H, scaled so that a target of unit length has a solution of about that size.
        constraints : (M, n) array
            A.
        products : (M, K) array
            Its columns must span the product of any two columns of A, each with few terms. That
            makes the normal equations several times cheaper to form.
        start : (n,) array
            A typical x, with A x > 0.
        """
        rows, columns = np.tril_indices(len(start))
        pairs = constraints[:, rows] * constraints[:, columns]
        terms = np.linalg.solve(products.T @ products, products.T @ pairs).T
        gram = forward.T @ forward
        matrices = map(_in_blocks, (gram, constraints, constraints.T, products.T))
        sums = _in_sparse_blocks(terms * (np.abs(terms) > 1e-7), gram[rows, columns])
        return cls(dense(forward), (*matrices, sums, dense(start), dense(constraints @ start)))

    def binding(self, targets: Array) -> Array:
        """Flag the constraints that seem to bind, (N, M), for each of the targets, (N, values)."""
        *_, products, _, start, slacks = self.tables
        lengths = np.linalg.norm(targets, axis=1, keepdims=True)
        pulls = dense(targets / np.maximum(lengths, 1e-30) @ self.forward)
        entries = len(start) * (len(start) + 1) // 2
        heights = [len(start)] * 4 + [len(slacks)] * 6 + [len(products) * _ROWS] + [entries] * 2
        scratch = tuple(aligned(height + _ROWS, _LANES, np.float32) for height in heights)
        flags = np.empty((len(targets), len(slacks)), bool)
        _guess(pulls, self.tables, scratch, flags)
        return flags


def _in_blocks(matrix: Array) -> Array:
    """Rearrange a matrix for `_multiply`, as (blocks of rows, columns, `_ROWS`)."""
    padded = np.pad(matrix, [(0, -len(matrix) % _ROWS), (0, 0)])
    return dense(padded.reshape(-1, _ROWS, matrix.shape[1]).transpose(0, 2, 1))


def _in_sparse_blocks(matrix: Array, constants: Array) -> tuple[Array, ...]:
    """Rearrange a sparse matrix for `_multiply_sparse`, with rows of like length in one block.

    Returns
    -------
    rows, constants : (blocks, `_ROWS`) arrays
        Each block's rows, and what to add to them.
    starts : (blocks + 1,) array
        Where each block starts in the next two.
    columns, factors : (terms, `_ROWS`) arrays
        Its terms. Those that fill up a shorter row have a factor of 0.
    """
    spare = -len(matrix) % _ROWS
    matrix, constants = np.pad(matrix, [(0, spare), (0, 0)]), np.pad(constants, (0, spare))
    counts = np.count_nonzero(matrix, axis=1)
    rows = np.argsort(counts, kind="stable").reshape(-1, _ROWS)
    lengths = counts[rows].max(axis=1)
    nonzero_first = np.argsort(matrix == 0, axis=1, kind="stable")
    columns = np.vstack([nonzero_first[own, :n].T for own, n in zip(rows, lengths, strict=True)])
    factors = matrix[np.repeat(rows, lengths, axis=0), columns]
    starts = np.concatenate([[0], np.cumsum(lengths)])
    indices = partial(np.ascontiguousarray, dtype=np.uint32)
    return indices(rows), dense(constants[rows]), indices(starts), indices(columns), dense(factors)


@helper
def _row(array: Array, index: int) -> Lanes:
    return load16(array, _LANES * index)


@helper
def _put(array: Array, index: int, value: Lanes) -> None:
    store(array, _LANES * index, value)


@helper
def _multiply(blocks: Array, values: Array, out: Array) -> None:
    """Compute out = matrix values, for a matrix from `_in_blocks`."""
    for block in range(len(blocks)):
        a = b = c = d = e = f = fill16(0)
        for k in range(blocks.shape[1]):
            value = _row(values, k)
            a += value * blocks[block, k, 0]
            b += value * blocks[block, k, 1]
            c += value * blocks[block, k, 2]
            d += value * blocks[block, k, 3]
            e += value * blocks[block, k, 4]
            f += value * blocks[block, k, 5]
        first = _ROWS * block
        _put(out, first, a)
        _put(out, first + 1, b)
        _put(out, first + 2, c)
        _put(out, first + 3, d)
        _put(out, first + 4, e)
        _put(out, first + 5, f)


@helper
def _multiply_sparse(matrix: tuple[Array, ...], values: Array, out: Array) -> None:
    """Compute out = constants + matrix values, for a matrix from `_in_sparse_blocks`."""
    rows, constants, starts, columns, factors = matrix
    for block in range(len(rows)):
        a, b = fill16(constants[block, 0]), fill16(constants[block, 1])
        c, d = fill16(constants[block, 2]), fill16(constants[block, 3])
        e, f = fill16(constants[block, 4]), fill16(constants[block, 5])
        for k in range(starts[block], starts[block + 1]):
            a += _row(values, columns[k, 0]) * factors[k, 0]
            b += _row(values, columns[k, 1]) * factors[k, 1]
            c += _row(values, columns[k, 2]) * factors[k, 2]
            d += _row(values, columns[k, 3]) * factors[k, 3]
            e += _row(values, columns[k, 4]) * factors[k, 4]
            f += _row(values, columns[k, 5]) * factors[k, 5]
        _put(out, rows[block, 0], a)
        _put(out, rows[block, 1], b)
        _put(out, rows[block, 2], c)
        _put(out, rows[block, 3], d)
        _put(out, rows[block, 4], e)
        _put(out, rows[block, 5], f)


@helper
def _row_start(row: int) -> int:
    """Return the index at which a row starts, in a lower triangle that is packed row by row."""
    return row * (row + 1) // 2


@helper
def _row_products(lower: Array, p: int, q: int, u: int, v: int, length: int) -> tuple[Lanes, ...]:
    """Compute the dot products p.u, p.v, q.u and q.v of four rows, given by their starts."""
    pu = pv = qu = qv = fill16(0)
    for k in range(length):
        pu += _row(lower, p + k) * _row(lower, u + k)
        pv += _row(lower, p + k) * _row(lower, v + k)
        qu += _row(lower, q + k) * _row(lower, u + k)
        qv += _row(lower, q + k) * _row(lower, v + k)
    return pu, pv, qu, qv


@helper
def _pivot(lower: Array, entry: int, explained: Lanes) -> Lanes:
    """Replace a diagonal entry by the reciprocal root of what is left of it, and return that."""
    diagonal = _row(lower, entry)
    reciprocal = 1 / sqrt(larger(diagonal - explained, diagonal * _LEAST_PIVOT))
    _put(lower, entry, reciprocal)
    return reciprocal


@helper
def _factorise(lower: Array, size: int) -> None:
    """Replace a packed matrix by its Cholesky factor, with reciprocals on the diagonal.

    The matrix outgrows the first cache, so it is done in blocks of 2 x 2, which halve the loads.
    """
    if size % 2:
        first = _pivot(lower, 0, fill16(0))
        for i in range(1, size):
            _put(lower, _row_start(i), _row(lower, _row_start(i)) * first)
    for j in range(size % 2, size, 2):
        u, v = _row_start(j), _row_start(j + 1)
        uu, uv, _, vv = _row_products(lower, u, v, u, v, j)
        first = _pivot(lower, u + j, uu)
        between = (_row(lower, v + j) - uv) * first
        _put(lower, v + j, between)
        second = _pivot(lower, v + j + 1, vv + between * between)
        for i in range(j + 2, size, 2):
            p, q = _row_start(i), _row_start(i + 1)
            pu, pv, qu, qv = _row_products(lower, p, q, u, v, j)
            a, b = (_row(lower, p + j) - pu) * first, (_row(lower, q + j) - qu) * first
            _put(lower, p + j, a)
            _put(lower, q + j, b)
            _put(lower, p + j + 1, (_row(lower, p + j + 1) - pv - a * between) * second)
            _put(lower, q + j + 1, (_row(lower, q + j + 1) - qv - b * between) * second)


@helper
def _substitute(lower: Array, size: int, values: Array) -> None:
    """Solve in place with the matrix that `_factorise` has factorised."""
    for j in range(size):
        solved = _row(values, j) * _row(lower, _row_start(j) + j)
        _put(values, j, solved)
        for i in range(j + 1, size):
            _put(values, i, _row(values, i) - solved * _row(lower, _row_start(i) + j))
    for j in range(size - 1, -1, -1):
        solved = _row(values, j) * _row(lower, _row_start(j) + j)
        _put(values, j, solved)
        for i in range(j):
            _put(values, i, _row(values, i) - solved * _row(lower, _row_start(j) + i))


@kernel
def _guess(pulls: Array, tables: tuple[Any, ...], scratch: tuple[Array, ...], out: Array) -> None:
    """Flag the binding constraints in `out`, (N, M), given each target's H't in `pulls`, (N, n)."""
    gram, constraints, transposed, products, sums, start, slacks = tables
    pull, x, dx, descent, s, z, ds, dz, inverse, work, moments, opening, later = scratch
    size, count, one = len(start), len(slacks), fill16(1)
    for first in range(0, len(pulls), _LANES):
        for i in range(size):
            for lane in range(_LANES):
                pull[i, lane], x[i, lane] = pulls[min(first + lane, len(pulls) - 1), i], start[i]
        for m in range(count):
            _put(s, m, fill16(slacks[m]))
            _put(z, m, fill16(_START_GAP / slacks[m]))
        for step in range(_STEPS):
            # The normal equations.
            for m in range(count):
                _put(inverse, m, 1 / _row(s, m))
                _put(work, m, _row(z, m) * _row(inverse, m))
            lower = later if step else opening  # All problems start alike, so share a factor.
            if step or not first:
                _multiply(products, work, moments)
                _multiply_sparse(sums, moments, lower)
                _factorise(lower, size)

            # The predictor aims at s z = 0. If that would take over half of an s, it binds.
            _multiply(gram, x, descent)
            for i in range(size):
                _put(descent, i, _row(pull, i) - _row(descent, i))
                _put(dx, i, _row(descent, i))
            _substitute(lower, size, dx)
            _multiply(constraints, dx, ds)
            if step == _STEPS - 1:
                break
            s_fall = z_fall = one
            gap = linear = square = most = fill16(0)
            for m in range(count):
                # ds / s is this, and dz / z is -1 less it.
                change, own = _row(ds, m) * _row(inverse, m), _row(s, m) * _row(z, m)
                s_fall, z_fall = larger(s_fall, 0 - change), larger(z_fall, 1 + change)
                gap, linear = gap + own, linear + own * change
                most = larger(most, _row(z, m))
                square += own * change * change
                _put(dz, m, own * change * (1 + change))  # -ds dz, for the corrector.
            a, b = 1 / s_fall, 1 / z_fall
            left = (gap * (1 - b) + linear * (a - b - a * b) - square * a * b) / gap
            aim = larger(left * left * left * gap / count, most * most / _MOST_STIFFNESS)

            # The corrector aims at a gap that is the smaller, the further the predictor got.
            for m in range(count):
                _put(work, m, (aim + _row(dz, m)) * _row(inverse, m))
            _multiply(transposed, work, dx)
            for i in range(size):
                _put(dx, i, _row(dx, i) + _row(descent, i))
            _substitute(lower, size, dx)
            _multiply(constraints, dx, ds)
            s_fall = z_fall = fill16(_TO_BOUNDARY)
            for m in range(count):
                change = _row(ds, m) * _row(inverse, m)
                _put(dz, m, _row(work, m) - _row(z, m) * (1 + change))
                s_fall = larger(s_fall, 0 - change)
                z_fall = larger(z_fall, 0 - _row(dz, m) / _row(z, m))
            a, b = _TO_BOUNDARY / s_fall, _TO_BOUNDARY / z_fall
            for i in range(size):
                _put(x, i, _row(x, i) + a * _row(dx, i))
            for m in range(count):
                _put(s, m, _row(s, m) + a * _row(ds, m))
                _put(z, m, _row(z, m) + b * _row(dz, m))
        for lane in range(min(_LANES, len(pulls) - first)):
            for m in range(count):
                out[first + lane, m] = ds[m, lane] < -0.5 * s[m, lane]
