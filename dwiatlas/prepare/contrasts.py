"""Reading the further images of a scan: its tissue maps, its T1 and its T2."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.arrays import Array
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError, blaming
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import ANATOMY, Image
from dwiatlas.fields.interpolation import inside, regridded
from dwiatlas.fields.volume import Volume
from dwiatlas.io.images import read_image
from dwiatlas.recon.anatomy import normalised_anatomy
from dwiatlas.registration.anatomy import LEAST_LIKENESS, likeness, rigid_map

READS = "features.anatomy_weight", "normalise.bias_order"
"""The settings that `with_contrasts` reads."""

_LEAST_COVERED = 0.9


def with_contrasts(scan: Scan, image: Image, settings: Settings) -> tuple[Image, list[str]]:
    """Add a scan's further contrasts to its reconstructed image.

    A T1 or T2 that is to guide the registration is aligned and normalised, and keeps its own grid.
    Any other contrast must be aligned already, and is read by `contrasts_of`.

    Returns
    -------
    image : Image
    warnings : list of str
        A warning for each T1 or T2 that is left out, because it does not match the scan.
    """
    scalars = image.scalars | contrasts_of(scan, image.grid, image.mask, settings)
    image, anatomy, warnings = replace(image, scalars=scalars), {}, []
    for name, path in _guides(scan, settings).items():
        volume, score = _aligned(path, scan, image.without_lesion())
        if score < LEAST_LIKENESS:
            warnings.append(
                f"{path}: it is left out, since even when aligned it is unlike {scan.image} "
                f"(correlation {score:.2f}). Check that they show the same head."
            )
            continue
        with blaming(path):
            anatomy[name] = normalised_anatomy(volume, image, settings.normalise.bias_order)
    return replace(image, anatomy=anatomy), warnings


def contrasts_of(
    scan: Scan, grid: Grid, mask: Array, settings: Settings | None = None
) -> dict[str, Array]:
    """Return the scan's further contrasts by name, resampled onto its grid and masked.

    A T1 or T2 has no units, so its median in the brain is set to 1. If `settings` make it guide the
    registration it is skipped here, since it has yet to be aligned.
    """
    found = {}
    for name, path in scan.contrasts.items():
        if settings and name in _guides(scan, settings):
            continue
        data, own_grid = read_image(path)
        if inside(own_grid, grid.positions_of(mask)).mean() < _LEAST_COVERED:
            raise InputError(f"{path}: it does not cover the brain of {scan.image}; align it first")
        values = regridded(np.nan_to_num(data, posinf=0, neginf=0), own_grid, grid) * mask
        if not (values > 0).any():
            raise InputError(f"{path}: it is blank within the brain of {scan.image}")
        found[name] = values / np.median(values[values > 0]) if name in ANATOMY else values
    return found


def _guides(scan: Scan, settings: Settings) -> dict[str, Path]:
    """Return the files of the anatomical images that are to guide the registration, by name."""
    names = ANATOMY if settings.features.anatomy_weight else ()
    return {name: path for name, path in scan.contrasts.items() if name in names}


def _aligned(path: Path, scan: Scan, image: Image) -> tuple[Volume, float]:
    """Align an anatomical image rigidly by moving its grid. Return it and its `likeness` score."""
    data, grid = read_image(path)
    volume = Volume(grid, np.nan_to_num(data, posinf=0, neginf=0))
    if not (volume.values > 0).any():
        raise InputError(f"{path}: it is blank")
    affine = rigid_map(volume, image)
    grid = replace(grid, affine=np.linalg.solve(affine, grid.affine))
    score = likeness(volume, image, affine)
    covered = inside(grid, image.grid.positions_of(image.mask)).mean()
    if score >= LEAST_LIKENESS and covered < _LEAST_COVERED:
        raise InputError(f"{path}: it covers only {covered:.0%} of the brain of {scan.image}")
    return Volume(grid, volume.values), score
