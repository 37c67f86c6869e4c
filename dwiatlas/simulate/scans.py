"""Scans of the simulated head, each with its own shape, pose, gain, bias field and noise."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid, affine_through
from dwiatlas.simulate.anatomy import tissues_at
from dwiatlas.sphere.directions import unit
from dwiatlas.sphere.qspace import GradientTable

Map = Callable[[Array], Array]
"""From a scan's world points (N, 3) to the anatomy's."""


@dataclass(frozen=True, eq=False)
class SimulatedScan:
    dwi: Array
    grid: Grid
    table: GradientTable
    brain: Array
    to_anatomy: Map


def shell_table(shells: Mapping[float, int]) -> GradientTable:
    """Two b=0 volumes, then so many directions at each b."""
    return GradientTable.of_shells(shells, unweighted=2)


def head_grid(voxel_size: float) -> Grid:
    """LAS, as scanners' converters write it."""
    shape = np.ceil(np.array([170, 210, 175]) / voxel_size).astype(int)
    linear = np.diag([-voxel_size, voxel_size, voxel_size])
    return Grid(tuple(shape.tolist()), affine_through(linear, (shape - 1) / 2, np.zeros(3)))


def random_map(rng: np.random.Generator, *, size: float = 1.0) -> Map:
    """A pose, a stretch and smooth waves; `size` scales the last two, and may be negative."""
    waves = unit(rng.normal(size=(12, 3))) * 2 * np.pi / rng.uniform(55, 130, (12, 1))
    heights, phases = size * rng.normal(0, 0.9, (12, 3)), rng.uniform(0, 2 * np.pi, 12)
    stretch = np.diag(np.exp(size * rng.normal(0, 0.04, 3)))
    linear = stretch @ Rotation.from_rotvec(np.sign(size) * rng.normal(0, 0.1, 3)).as_matrix()
    shift = rng.normal(0, 2, 3)

    def to_anatomy(points: Array) -> Array:
        posed = points @ linear.T + shift
        return posed + np.sin(posed @ waves.T + phases) @ heights

    return to_anatomy


def simulate_scan(
    to_anatomy: Map,
    grid: Grid,
    table: GradientTable,
    rng: np.random.Generator,
    *,
    snr: float = 30.0,
    bias: float = 0.15,
) -> SimulatedScan:
    """`snr` is that of white matter at b=0; `bias` is the log field's rise over 60 mm."""
    points = grid.positions().reshape(-1, 3).astype(float)
    landed = to_anatomy(points)
    jacobians = (
        np.stack([to_anatomy(points + 0.01 * axis) - landed for axis in np.eye(3)], -1) * 100
    )
    tissues, b = tissues_at(landed), table.bvals / 1000
    signal = np.outer(1.3 * tissues.grey, np.exp(-0.85 * b))
    signal += np.outer(2.8 * tissues.fluid, np.exp(-3 * b))
    signal += np.outer(0.4 * tissues.scalp, np.exp(-0.7 * b))
    for fibres in tissues.fibres.transpose(1, 0, 2):
        rows = np.flatnonzero(fibres.any(axis=1))
        carried = unit(np.linalg.solve(jacobians[rows], fibres[rows, :, None])[..., 0])
        profile = np.exp(-b * (0.3 + 1.4 * (carried @ table.directions.T) ** 2))
        signal[rows] += np.linalg.norm(fibres[rows], axis=1, keepdims=True) * profile
    slope, bowl = unit(rng.normal(size=3)), rng.uniform(0, 1)
    signal *= np.exp(bias * (points @ slope / 60 + bowl * ((points / 80) ** 2).sum(axis=1)))[
        :, None
    ]
    real, imaginary = rng.standard_normal((2, *signal.shape), np.float32) / snr
    dwi = 1000 * np.exp(rng.normal(0, 0.3)) * np.hypot(signal + real, imaginary)
    brain = tissues.brain.reshape(grid.shape) > 0.5
    return SimulatedScan(dense(dwi).reshape(*grid.shape, -1), grid, table, brain, to_anatomy)


def simulate_cohort(
    subjects: int, voxel_size: float, table: GradientTable, seed: int = 0
) -> Iterator[SimulatedScan]:
    """Subjects come in pairs of opposite shape, so an even cohort's mean shape is the anatomy."""
    for index in range(subjects):
        to_anatomy = random_map(np.random.default_rng([seed, index // 2]), size=(-1) ** index)
        noise = np.random.default_rng([seed, index, 1])
        yield simulate_scan(to_anatomy, head_grid(voxel_size), table, noise)
