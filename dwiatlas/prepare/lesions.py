"""Reading the mask of a scan's lesion."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.arrays import Array, dense
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import inside
from dwiatlas.fields.morphology import dilated
from dwiatlas.fields.volume import Volume
from dwiatlas.io.images import read_header, read_image, reordered_onto
from dwiatlas.registration.anatomy import LEAST_LIKENESS, likeness, rigid_map
from dwiatlas.sphere.harmonics import size_of

# A voxel that is only partly lesion would mislead the registration too.
_LEAST_FRACTION = 0.25
_MOST_OF_BRAIN = 0.75  # The loss of a whole hemisphere stays under this.
_MOST_TIMES_FINER = 100


def read_lesion(
    scan: Scan, grid: Grid, views: Array | None = None, brain: Array | None = None
) -> Array | None:
    """Read a scan's lesion mask, and resample it if it lies on another grid in the same space.

    Parameters
    ----------
    scan : Scan
        The scan, which may have no lesion mask.
    grid : Grid
        The grid of the scan's image.
    views, brain : ndarray, optional
        Some volumes of the scan, (X, Y, Z, C) with the b=0 image first, and its brain mask. A mask
        that was drawn on another image is aligned by these. Without them it is only checked.

    Returns
    -------
    ndarray of bool, shape (X, Y, Z), or None
        True where the file is above 0. None if the scan has no such mask, or an empty one.

    Raises
    ------
    InputError
        If the file is unreadable, has several volumes, marks a place outside the image, or cannot
        be aligned.
    """
    if not scan.lesion:
        return None
    if extra := read_header(scan.lesion)[1]:
        raise InputError(f"{scan.lesion}: a mask has one volume, and this has {np.prod(extra)}")
    data, own_grid = read_image(scan.lesion)
    if not (drawn := data > 0).any():
        return None
    if scan.lesion_drawn_on:
        if views is None or brain is None:
            return None
        to_anatomy = _to_anatomy(scan, scan.lesion_drawn_on, grid, views, brain)
        own_grid = replace(own_grid, affine=np.linalg.solve(to_anatomy, own_grid.affine))
    try:
        return reordered_onto(drawn, own_grid, grid, "")
    except InputError:
        pass
    if (in_view := inside(grid, own_grid.positions_of(drawn)).mean()) < 0.5:
        raise InputError(
            f"{scan.lesion}: {1 - in_view:.0%} of the lesion lies outside {scan.image}; the mask "
            "may be on any grid, but must be in that image's space"
        )
    # Sampling repeats a grid's edge, so a mask that was cropped to its lesion needs zeros there.
    margin = 1 + int(grid.voxel_size / own_grid.spacing.min())
    if margin > _MOST_TIMES_FINER:
        raise InputError(
            f"{scan.lesion}: its voxels are {own_grid.spacing.min():.2g} mm, and those of "
            f"{scan.image} {grid.voxel_size:.2g} mm; is its header's unit wrong?"
        )
    padded = Volume(own_grid.padded(margin), dense(np.pad(drawn, margin)))
    lesion = padded.at(grid.positions(), grid.voxel_size) > _LEAST_FRACTION
    return lesion if lesion.any() else None


def _to_anatomy(scan: Scan, path: Path, grid: Grid, views: Array, brain: Array) -> Array:
    """Find the rigid map from the scan's world to that of the anatomical image at `path`."""
    data, own_grid = read_image(path)
    if data.ndim > 3 or not (data > 0).any():
        raise InputError(f"{path}: a lesion was drawn on it, so it must be one volume of the head")
    anatomy = Volume(own_grid, np.nan_to_num(data, posinf=0, neginf=0))
    # No fibres are fitted yet, so the most weighted view stands in for SH of order 0.
    harmonics = np.zeros((*grid.shape, size_of(2)), np.float32)
    harmonics[..., 0] = views[..., -1] * brain
    maps = {"b0": dense(views[..., 0] * brain)}
    image = Image(grid, harmonics, maps, dense(brain), np.ones(grid.shape, np.float32))
    affine = rigid_map(anatomy, image)
    if (score := likeness(anatomy, image, affine)) < LEAST_LIKENESS:
        raise InputError(
            f"{scan.lesion}: it was drawn on {path.name}, which even when aligned is unlike "
            f"{scan.image} (correlation {score:.2f}); give a mask in that image's space"
        )
    return affine


def require_in_brain(scan: Scan, lesion: Array, brain: Array, grid: Grid) -> None:
    """Raise `InputError` if a lesion misses the brain, or leaves too little of it to register.

    The lesion need only touch `brain`, since a brain mask leaves out a cavity that opens onto the
    surface.
    """
    if not (dilated(lesion, grid, 2.01 * grid.spacing.max()) & brain).any():
        raise InputError(
            f"{scan.lesion}: the lesion lies outside the brain of {scan.image}; is the mask in "
            "that image's space?"
        )
    if (fraction := lesion[brain].mean()) > _MOST_OF_BRAIN:
        raise InputError(
            f"{scan.lesion}: the lesion covers {fraction:.0%} of the brain of {scan.image}; the "
            "mask must be above 0 in the lesion, and 0 in what is to be kept"
        )
