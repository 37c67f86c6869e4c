"""Registration of two DWI signals by geodesic shooting (Zhang et al. 2013).

`settings.cost` chooses what is compared. "full" is the paper's, and the last three its baselines:

"matched"
    Compares channels that do not depend on b; see `matched`.
"full"
    Compares the signals, with the fibres' reorientation inside the cost and its gradient.
"staged"
    Compares ever more directions in stages, and reorients only between the stages.
"vector"
    Compares the signals, reoriented by the affine alone.
"scalar"
    Compares one anisotropy map for each shell.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import eval_legendre

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import ShootingSettings
from dwiatlas.fields.displacement import preimages
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image, scattered
from dwiatlas.fields.interpolation import regridded, sample
from dwiatlas.fields.morphology import fill_from_nearest
from dwiatlas.fields.warp import Warp
from dwiatlas.recon.fibres import FibreImage
from dwiatlas.registration.channels import Channels
from dwiatlas.registration.fibre_mismatch import FibreMismatch
from dwiatlas.registration.field_cost import FieldCost, compared_region
from dwiatlas.registration.matched import ORDER, as_compared, matched_cost
from dwiatlas.registration.pyramid import level_grid
from dwiatlas.registration.shooting import Shooting, geodesics_for
from dwiatlas.sphere.directions import hemisphere
from dwiatlas.sphere.fibre_volume import FibreVolume
from dwiatlas.sphere.harmonics import basis, orders, size_of
from dwiatlas.sphere.qspace import GradientTable

_FLOOR = 1e-4  # Added to the mismatch, as a fraction of the fixed image's sum of squares.


class _Stage(NamedTuple):
    """One run of the optimiser within a level, on the signal at some angular resolution."""

    effort: float
    """The number of iterations, as a fraction of the level's."""
    directions: int | None = None
    """Directions sampled on each shell, or None to use every one."""
    sharpness: float = 0.0
    """The concentration of the angular blur about each direction; 0 averages the whole shell."""


_STAGES = (_Stage(1, 1, 0), _Stage(1, 6, 3), _Stage(2 / 3, 21, 10), _Stage(2 / 3), _Stage(1 / 3))


def shoot_dwi(
    moving: FibreImage, fixed: Image, start: Warp, settings: ShootingSettings, levels: Iterable[int]
) -> Warp:
    """Register one DWI to another by geodesic shooting, from coarse to fine.

    Parameters
    ----------
    moving : FibreImage
    fixed : Image
        Its oriented channels are the signal on `moving.table`.
    start : Warp
        Gives the grid, the affine and, in `hint`, any initial momentum to resume from.
    settings : ShootingSettings
    levels : iterable of int
        The resolutions to run, as indices into `settings.levels`.

    Returns
    -------
    Warp
        On the grid of `start`, with the initial momentum found as its `hint`.
    """
    # The brain's radius is estimated from the grid, not the mask, so that the flow's grid stays the
    # same from round to round.
    radius = 0.38 * float(np.prod(start.grid.shape)) ** (1 / 3) * start.grid.voxel_size
    flow = geodesics_for(start.grid, radius, settings)

    warp = start
    for level in levels:
        grid, sigma = level_grid(start.grid, settings.levels[level])
        for stage in _stages(settings.cost, level):
            if settings.cost == "matched":
                source, target = (_compared(image, moving.table) for image in (moving, fixed))
                cost, sum_of_squares = matched_cost(source, target, start.affine, grid, sigma)
            elif settings.cost == "full":
                cost, sum_of_squares = _full_cost(moving, fixed, start.affine, grid, sigma)
            else:
                source, target = _baseline_images(moving, fixed, warp, settings.cost, stage)
                cost, sum_of_squares = _dense_cost(source, target, grid, sigma)
            shooting = Shooting(
                cost, flow, radius, settings.data_weight, _FLOOR * sum_of_squares + 1e-30
            )
            momentum, field, _ = shooting.descend(
                np.zeros((*flow.grid.shape, 3), np.float32) if warp.hint is None else warp.hint,
                round(stage.effort * settings.iterations[level]),
                settings.tolerance,
            )
            warp = Warp(start.grid, start.affine, regridded(field, flow.grid, start.grid), momentum)
    return warp


def fibre_cost(
    moving: FibreImage, fixed: Channels, affine: Array, sigma_mm: float = 0.0
) -> FieldCost:
    """Build the squared difference of two signals, with the moving fibres reoriented inside it.

    Parameters
    ----------
    moving : FibreImage
    fixed : Channels
        The signal on `moving.table`. The cost takes displacement fields on its grid.
    affine : (4, 4) array
        From the fixed world to the moving one.
    sigma_mm : float
        If not 0, the moving fibres are smoothed by a Gaussian of this width and downsampled.
    """
    volume, table = _with_gaps_filled(moving), moving.table
    # The isotropic signal is the same throughout a shell, so one volume of each is enough.
    first_volumes = [shell[0] for shell in table.shells()]
    isotropic_atoms = dense(volume.fibres.basis.round_atoms(table)[:, first_volumes])
    shell_signals = volume.fibres.isotropic @ isotropic_atoms
    isotropic = Channels.plain(moving, [scattered(shell_signals, volume.mask)])
    if sigma_mm:
        isotropic = isotropic.at_spacing(2 * sigma_mm, sigma_mm)
        volume = volume.coarsened(isotropic.grid, sigma_mm)
    region = compared_region(fixed)
    signal = fixed.data[region][:, : len(table.bvals)]
    term = FibreMismatch(volume, isotropic, affine[:3, :3], table, signal)
    return FieldCost(term, region, fixed.grid, isotropic, affine)


def _with_gaps_filled(image: FibreImage) -> FibreVolume:
    """Give missing voxels the nearest voxel's fibres. Left empty, they would look like an edge."""
    volume, missing = image.volume, image.known < 0.5
    if not missing.any():
        return volume
    rows = np.full(volume.mask.shape, -1)
    rows[volume.mask] = np.arange(np.count_nonzero(volume.mask))
    fill_from_nearest(rows, missing, volume.grid.spacing)
    fibres, kept = volume.fibres, rows[rows >= 0]
    filled = replace(fibres, amounts=fibres.amounts[kept], isotropic=fibres.isotropic[kept])
    return FibreVolume(volume.grid, rows >= 0, filled)


def _stages(cost: str, level: int) -> tuple[_Stage, ...]:
    """List a level's stages. Only the first level needs those that blur over directions."""
    if cost != "staged":
        return (_Stage(1),)
    return _STAGES if level == 0 else _STAGES[-2:]


def _compared(image: Image, table: GradientTable) -> Image:
    """Reduce a signal to the sum of its shells' q-ball ODFs and its b=0, for the cost "matched"."""
    unweighted, *shells = table.shells()
    fitting = np.zeros((len(table.bvals), size_of(ORDER)), np.float32)
    for shell in shells:
        # With barely enough directions, what they hardly determine is left out.
        fit = np.linalg.pinv(basis(table.directions[shell], ORDER), rtol=0.1)
        fitting[shell] = fit.T * eval_legendre(orders(ORDER), 0)
    odfs = (image.oriented.reshape(-1, len(fitting)) @ fitting).reshape(*image.grid.shape, -1)
    return as_compared(image, odfs, image.oriented[..., unweighted[0]])


def _full_cost(
    moving: FibreImage, fixed: Image, affine: Array, grid: Grid, sigma: float
) -> tuple[FieldCost, float]:
    """Build the "full" cost on `grid`, and return it with the fixed image's sum of squares."""
    target = Channels.plain(fixed, [fixed.oriented]).on(grid, sigma)
    scale = float(abs(np.linalg.det(affine)) ** (1 / 3))
    return fibre_cost(moving, target, affine, sigma * scale), _sum_of_squares(target)


def _baseline_images(
    moving: FibreImage, fixed: Image, warp: Warp, cost: str, stage: _Stage
) -> list[Image]:
    """Make the moving and fixed images that a baseline compares, both in the fixed image's space.

    The moving one is resampled by the affine alone. For "staged", its fibres are reoriented by the
    whole of `warp`, at the fixed position that maps to each voxel.
    """

    def jacobians_at(mask: Array) -> Array:
        grid = warp.grid
        everywhere = warp.jacobians(np.ones(grid.shape, bool)).reshape(*grid.shape, 9)
        sources = preimages(warp.displacement(), grid, grid.positions_of(mask))
        return sample(everywhere, grid, sources).reshape(-1, 3, 3)

    affine_only = Warp(warp.grid, warp.affine)
    aligned = moving.recomposed(affine_only, jacobians_at if cost == "staged" else None)
    if cost == "scalar":
        return [_anisotropy(image, moving.table) for image in (aligned, fixed)]
    blur = _angular_blur(moving.table, stage.directions, stage.sharpness)
    return [replace(image, oriented=image.oriented @ blur) for image in (aligned, fixed)]


def _dense_cost(moving: Image, fixed: Image, grid: Grid, sigma: float) -> tuple[FieldCost, float]:
    """Build the squared difference of two affinely aligned images, with no reorientation.

    The fixed image's sum of squares is returned with it.
    """
    source, target = (
        Channels.plain(image, [image.oriented]).on(grid, sigma) for image in (moving, fixed)
    )
    return FieldCost.of_channels(source, target, np.eye(4)), _sum_of_squares(target)


def _sum_of_squares(channels: Channels) -> float:
    return float(np.square(channels.data[channels.mask]).sum(dtype=float))


def _anisotropy(image: Image, table: GradientTable) -> Image:
    """Replace the signal by its standard deviation over the directions of each weighted shell."""
    spreads = [image.oriented[..., shell].std(axis=-1) for shell in table.shells()[1:]]
    return replace(image, oriented=np.stack(spreads, axis=-1))


def _angular_blur(table: GradientTable, directions: int | None, sharpness: float) -> Array:
    """Build the matrix, (volumes, channels), that averages each shell around fewer directions.

    The result resembles the signal of less concentrated fibres. The b=0 volumes pass through, and
    each shell keeps about its weight in a sum of squares.
    """
    identity = np.eye(len(table.bvals), dtype=np.float32)
    if directions is None:
        return identity
    unweighted, *shells = table.shells()
    columns = [identity[:, unweighted]]
    for shell in shells:
        lobes = np.exp(sharpness * (table.directions[shell] @ hemisphere(directions).T) ** 2)
        columns.append(
            identity[:, shell] @ lobes / lobes.sum(axis=0) * np.sqrt(len(shell) / directions)
        )
    return dense(np.hstack(columns))
