"""Scans of the simulated head, each with its own shape, pose, gain, bias field and noise."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid, affine_through
from dwiatlas.simulate.anatomy import Tissues, tissues_at
from dwiatlas.sphere.directions import unit
from dwiatlas.sphere.qspace import GradientTable

Map = Callable[[Array], Array]
"""Maps a scan's world points (N, 3) to those of the simulated anatomy, in mm."""


@dataclass(frozen=True)
class Contrast:
    """What the head is made of. The defaults are a living adult's.

    Attributes
    ----------
    fibre : tuple of float
        A fibre's radial diffusivity, and what its axial one adds to that, in um^2/ms.
    grey, fluid, scalp : tuple of float
        Each one's brightness at b=0, relative to white matter, and its diffusivity.
    immersed : bool
        Whether the brain lies in a jar of fluid, and not in a head.
    """

    fibre: tuple[float, float] = (0.3, 1.4)
    grey: tuple[float, float] = (1.3, 0.85)
    fluid: tuple[float, float] = (2.8, 3.0)
    scalp: tuple[float, float] = (0.4, 0.7)
    immersed: bool = False


ADULT = Contrast()
NEWBORN = Contrast(fibre=(1.15, 0.75), grey=(0.75, 1.1), fluid=(1.5, 3.0), scalp=(0.2, 0.7))
"""Unmyelinated white matter: watery, brighter than the cortex at b=0, and of FA 0.3 at most."""
FIXED = Contrast(fibre=(0.1, 0.35), grey=(1.5, 0.35), fluid=(4.0, 2.0), immersed=True)
"""A fixed brain in buffer at room temperature."""


@dataclass(frozen=True, eq=False)
class SimulatedScan:
    """A simulated DWI series and its ground truth.

    Attributes
    ----------
    dwi : ndarray, shape (X, Y, Z, volumes)
        The magnitude signal.
    grid : Grid
        Its voxel grid.
    table : GradientTable
        Its gradient table.
    brain : ndarray of bool, shape (X, Y, Z)
        The true brain mask.
    to_anatomy : callable
        The true map from the scan's world points to the anatomy's.
    """

    dwi: Array
    grid: Grid
    table: GradientTable
    brain: Array
    to_anatomy: Map


def shell_table(shells: Mapping[float, int]) -> GradientTable:
    """Make a gradient table of two b=0 volumes and, for each b-value, that many directions."""
    return GradientTable.of_shells(shells, unweighted=2)


def head_grid(voxel_size: float) -> Grid:
    """Make an isotropic grid that holds the head, in LAS order as DICOM converters write it."""
    shape = np.ceil(np.array([170, 210, 175]) / voxel_size).astype(int)
    linear = np.diag([-voxel_size, voxel_size, voxel_size])
    return Grid(tuple(shape.tolist()), affine_through(linear, (shape - 1) / 2, np.zeros(3)))


def random_map(rng: np.random.Generator, *, size: float = 1.0) -> Map:
    """Draw a subject's pose and shape: a rigid transform, a stretch and smooth waves.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of randomness.
    size : float
        Scales the stretch and the waves. From the same random numbers, a negative size gives the
        opposite shape and rotation.

    Returns
    -------
    callable
        Maps the scan's world points (N, 3) to the anatomy's.
    """
    wave_vectors = unit(rng.normal(size=(12, 3))) * 2 * np.pi / rng.uniform(55, 130, (12, 1))
    amplitudes, phases = size * rng.normal(0, 0.9, (12, 3)), rng.uniform(0, 2 * np.pi, 12)
    stretch = np.diag(np.exp(size * rng.normal(0, 0.04, 3)))
    linear = stretch @ Rotation.from_rotvec(np.sign(size) * rng.normal(0, 0.1, 3)).as_matrix()
    shift = rng.normal(0, 2, 3)

    def to_anatomy(points: Array) -> Array:
        posed = points @ linear.T + shift
        return posed + np.sin(posed @ wave_vectors.T + phases) @ amplitudes

    return to_anatomy


def simulate_scan(
    to_anatomy: Map,
    grid: Grid,
    table: GradientTable,
    rng: np.random.Generator,
    *,
    snr: float = 30.0,
    bias: float = 0.15,
    contrast: Contrast = ADULT,
    anatomy: Callable[[Array], Tissues] = tissues_at,
) -> SimulatedScan:
    """Simulate a scan of the head, with a random gain, a bias field and Rician noise.

    Parameters
    ----------
    to_anatomy : callable
        Maps the scan's world points (N, 3) to the anatomy's. Fibres are reoriented to match.
    grid : Grid
        The voxels to simulate.
    table : GradientTable
        The volumes to simulate.
    rng : numpy.random.Generator
        The source of the gain, the bias field and the noise.
    snr : float
        The signal-to-noise ratio of white matter at b=0.
    bias : float
        How much the logarithm of the bias field rises over 60 mm.
    contrast : Contrast
        Such as `ADULT`, `NEWBORN` or `FIXED`.
    anatomy : callable
        Gives the tissues at points of the anatomy. By default, they are a healthy head's.

    Returns
    -------
    SimulatedScan
    """
    points = grid.positions().reshape(-1, 3).astype(float)
    in_anatomy = to_anatomy(points)
    # Forward differences over 0.01 mm.
    jacobians = (
        np.stack([to_anatomy(points + 0.01 * axis) - in_anatomy for axis in np.eye(3)], -1) * 100
    )
    tissues = anatomy(in_anatomy)
    # Diffusivities are in um^2/ms, and brightness is relative to white matter at b=0.
    b = table.bvals / 1000
    if contrast.immersed:
        jar = (np.hypot(points[:, 0] / 80, points[:, 1] / 100) < 1) & (np.abs(points[:, 2]) < 80)
        fluid = np.minimum(tissues.fluid, tissues.brain) + jar * (1 - tissues.brain)
        tissues = replace(tissues, fluid=fluid, scalp=0 * tissues.scalp)
    signal = np.zeros((len(points), len(b)))
    for fraction, (brightness, diffusivity) in (
        (tissues.grey, contrast.grey),
        (tissues.fluid, contrast.fluid),
        (tissues.scalp, contrast.scalp),
    ):
        signal += np.outer(brightness * fraction, np.exp(-diffusivity * b))
    radial, excess = contrast.fibre
    for fibres in tissues.fibres.transpose(1, 0, 2):
        rows = np.flatnonzero(fibres.any(axis=1))
        reoriented = unit(np.linalg.solve(jacobians[rows], fibres[rows, :, None])[..., 0])
        profile = np.exp(-b * (radial + excess * (reoriented @ table.directions.T) ** 2))
        signal[rows] += np.linalg.norm(fibres[rows], axis=1, keepdims=True) * profile
    slope, curvature = unit(rng.normal(size=3)), rng.uniform(0, 1)
    log_bias = bias * (points @ slope / 60 + curvature * ((points / 80) ** 2).sum(axis=1))
    signal *= np.exp(log_bias)[:, None]
    real, imaginary = rng.standard_normal((2, *signal.shape), np.float32) / snr
    dwi = 1000 * np.exp(rng.normal(0, 0.3)) * np.hypot(signal + real, imaginary)
    brain = tissues.brain.reshape(grid.shape) > 0.5
    return SimulatedScan(dense(dwi).reshape(*grid.shape, -1), grid, table, brain, to_anatomy)


def simulate_cohort(
    subjects: int, voxel_size: float, table: GradientTable, seed: int = 0
) -> Iterator[SimulatedScan]:
    """Simulate one scan for each subject of a cohort.

    Subjects come in pairs of opposite shape, so the mean shape of an even number is the anatomy's.

    Parameters
    ----------
    subjects : int
        The number of subjects.
    voxel_size : float
        In mm.
    table : GradientTable
        The gradient table of every scan.
    seed : int
        The same seed gives the same cohort.

    Yields
    ------
    SimulatedScan
    """
    for index in range(subjects):
        to_anatomy = random_map(np.random.default_rng([seed, index // 2]), size=(-1) ** index)
        noise = np.random.default_rng([seed, index, 1])
        yield simulate_scan(to_anatomy, head_grid(voxel_size), table, noise)
