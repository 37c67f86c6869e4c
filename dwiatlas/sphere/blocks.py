"""The layout that SH kernels work in: blocks of eight voxels, one voxel a lane."""

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.compute.jit import helper
from dwiatlas.compute.lanes import load8
from dwiatlas.compute.vectors import Matrix, Vector


def to_blocks(values: Array) -> Array:
    """(N, ...) -> (ceil(N / 8), channels, 8). The last voxel fills the spare lanes."""
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    padded = np.concatenate([flat, np.repeat(flat[-1:], -len(flat) % 8, axis=0)])
    return dense(padded.reshape(-1, 8, flat.shape[1]).transpose(0, 2, 1))


def from_blocks(blocks: Array, count: int) -> Array:
    return blocks.transpose(0, 2, 1).reshape(-1, blocks.shape[1])[:count]


@helper
def vector_at(blocks: Array, at: int) -> Vector:
    return load8(blocks, at), load8(blocks, at + 8), load8(blocks, at + 16)


@helper
def matrix_at(blocks: Array, at: int) -> Matrix:
    return vector_at(blocks, at), vector_at(blocks, at + 24), vector_at(blocks, at + 48)
