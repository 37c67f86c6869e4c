"""Shooting one DWI onto another: the full cost, and Zhang's baselines as choices of cost."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import ShootingSettings
from dwiatlas.fields.displacement import preimages
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image, scattered
from dwiatlas.fields.interpolation import regridded, sample
from dwiatlas.fields.warp import Warp
from dwiatlas.recon.fibres import FibreImage
from dwiatlas.registration.channels import Channels
from dwiatlas.registration.fibre_mismatch import FibreMismatch
from dwiatlas.registration.field_cost import FieldCost, compared_region
from dwiatlas.registration.shooting import Shooting, geodesics_for
from dwiatlas.sphere.directions import hemisphere
from dwiatlas.sphere.qspace import GradientTable

_FLOOR = 1e-4


class _Stage(NamedTuple):
    effort: float
    """Its share of a level's iterations."""
    directions: int | None = None
    """A shell; None for all."""
    sharpness: float = 0.0


_STAGES = (_Stage(1, 1, 0), _Stage(1, 6, 3), _Stage(2 / 3, 21, 10), _Stage(2 / 3), _Stage(1 / 3))
_STAGES_OF_ONE = (_Stage(1),)


def shoot_dwi(
    moving: FibreImage, fixed: Image, start: Warp, settings: ShootingSettings, levels: Iterable[int]
) -> Warp:
    """`fixed` holds the signal on `moving.table`. The search resumes from `start.hint`."""
    # From the grid, not the mask, so that the flow's grid stays the same from round to round.
    radius = 0.38 * float(np.prod(start.grid.shape)) ** (1 / 3) * start.grid.voxel_size
    flow = geodesics_for(start.grid, radius, settings)

    warp = start
    for level in levels:
        grid = start.grid.coarsened(settings.levels[level])
        sigma = 0.5 * grid.voxel_size if settings.levels[level] > 1 else 0.0
        stages = _STAGES[0 if level == 0 else -2 :] if settings.cost == "staged" else _STAGES_OF_ONE
        for stage in stages:
            if settings.cost == "full":
                cost, energy = _full_cost(moving, fixed, start.affine, grid, sigma)
            else:
                source, target = _baseline_images(moving, fixed, warp, settings.cost, stage)
                cost, energy = _dense_cost(source, target, grid, sigma)
            shooting = Shooting(cost, flow, radius, settings.data_weight, _FLOOR * energy + 1e-30)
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
    """The cost with reorientation inside it, on `fixed`'s grid; the moving fibres are smoothed."""
    volume, table = moving.volume, moving.table
    firsts = [shell[0] for shell in table.shells()]
    rounds = volume.fibres.isotropic @ dense(volume.fibres.basis.round_atoms(table)[:, firsts])
    isotropic = Channels.plain(moving, [scattered(rounds, volume.mask)])
    if sigma_mm:
        isotropic = isotropic.at_spacing(2 * sigma_mm, sigma_mm)
        volume = volume.coarsened(isotropic.grid, sigma_mm)
    region = compared_region(fixed)
    signal = fixed.data[region][:, : len(table.bvals)]
    term = FibreMismatch(volume, isotropic, affine[:3, :3], table, signal)
    return FieldCost(term, region, fixed.grid, isotropic, affine)


def _full_cost(
    moving: FibreImage, fixed: Image, affine: Array, grid: Grid, sigma: float
) -> tuple[FieldCost, float]:
    target = Channels.plain(fixed, [fixed.oriented]).on(grid, sigma)
    scale = float(abs(np.linalg.det(affine)) ** (1 / 3))
    return fibre_cost(moving, target, affine, sigma * scale), _energy(target)


def _baseline_images(
    moving: FibreImage, fixed: Image, warp: Warp, cost: str, stage: _Stage
) -> list[Image]:
    """Both as plain channels in the affine's frame. "staged" turns the fibres by the map so far."""

    def turning(mask: Array) -> Array:
        grid = warp.grid
        everywhere = warp.jacobians(np.ones(grid.shape, bool)).reshape(*grid.shape, 9)
        sources = preimages(warp.displacement(), grid, grid.positions_of(mask))
        return sample(everywhere, grid, sources).reshape(-1, 3, 3)

    aligned = moving.recomposed(Warp(warp.grid, warp.affine), turning if cost == "staged" else None)
    if cost == "scalar":
        return [_anisotropy(image, moving.table) for image in (aligned, fixed)]
    blur = _angular_blur(moving.table, stage.directions, stage.sharpness)
    return [replace(image, oriented=image.oriented @ blur) for image in (aligned, fixed)]


def _dense_cost(moving: Image, fixed: Image, grid: Grid, sigma: float) -> tuple[FieldCost, float]:
    """Of two images that already share a frame, with no reorientation."""
    source, target = (Channels.plain(i, [i.oriented]).on(grid, sigma) for i in (moving, fixed))
    return FieldCost.of_channels(source, target, np.eye(4)), _energy(target)


def _energy(channels: Channels) -> float:
    return float(np.square(channels.data[channels.mask]).sum(dtype=float))


def _anisotropy(image: Image, table: GradientTable) -> Image:
    """The signal's standard deviation over the directions of each shell."""
    spreads = [image.oriented[..., shell].std(axis=-1) for shell in table.shells()[1:]]
    return replace(image, oriented=np.stack(spreads, axis=-1))


def _angular_blur(table: GradientTable, directions: int | None, sharpness: float) -> Array:
    """From a table's volumes to fewer directions a shell, as if from less concentrated fibres."""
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
