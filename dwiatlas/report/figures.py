"""Slices through a brain, drawn as data URIs. The left of the head is on the left.

All is blank beyond a margin around the brain, since a face or a profile could identify a person.
"""

import base64
from io import BytesIO

import numpy as np
from PIL import Image as Picture
from scipy import ndimage

from dwiatlas.compute.arrays import Array
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import inside, sample
from dwiatlas.metrics.harmonics import colour

THUMBNAIL_PIXELS, FIGURE_PIXELS = 110, 380

# For sagittal, coronal and axial planes: the normal, the axis to the right, and that upward.
_PLANES = ((0, 1, 2), (1, 0, 2), (2, 0, 1))
# Each plane's distance from the brain's centre, in brain radii. They are chosen to pass through
# the cingulum, the corticospinal tract and the corpus callosum.
_OFFSETS = (0.1, 0.0, 0.15)
_HALF_WIDTH = 1.45  # Half the width of a slice, in brain radii.
_MARGIN = 0.04  # As a share of a slice's width. It is 8 mm for an adult, so it ends in the skull.


class Planes:
    """A sagittal, a coronal and an axial slice through a brain, side by side.

    Parameters
    ----------
    grid : Grid
        The grid of the volumes to draw.
    mask : (X, Y, Z) bool array
        The brain, on which the slices are centred and scaled.
    pixels : int
        The side of each slice.
    through : (3,) array, optional
        A world point for all three slices to pass through, in place of their usual levels.
    shown : (X, Y, Z) bool array, optional
        The brain around which the pictures are blanked, if it is not `mask`.
    """

    def __init__(
        self,
        grid: Grid,
        mask: Array,
        pixels: int,
        through: Array | None = None,
        shown: Array | None = None,
    ) -> None:
        centre, radius = grid.positions_of(mask).mean(axis=0), grid.radius_of(mask)
        span = np.linspace(-1, 1, pixels) * _HALF_WIDTH * radius
        axes = np.eye(3)
        offsets = _OFFSETS if through is None else (through - centre) / radius
        slices = [
            centre
            + offset * radius * axes[normal]
            + span[:, None] * axes[right]
            - span[:, None, None] * axes[up]
            for (normal, right, up), offset in zip(_PLANES, offsets, strict=True)
        ]
        self._grid, self._points = grid, np.hstack(slices)
        self._visible = near_brain(grid, mask if shown is None else shown, self._points, pixels)

    def colour(self, coefficients: Array) -> str:
        """Draw SH coefficients (X, Y, Z, C), coloured by their main direction."""
        rgb = colour(self._sliced(coefficients[..., :6]))
        return encoded(rgb / _white_point(rgb.max(axis=-1)))

    def grey(
        self, volume: Array, outlined: Array | None = None, lesion: Array | None = None
    ) -> str:
        """Draw a scalar volume, with the edges of `outlined` in red and of `lesion` in yellow."""
        values = self._sliced(volume)
        rgb = np.repeat((values / _white_point(values))[..., None], 3, axis=-1)
        for mask, hue in ((outlined, (1, 0.2, 0.2)), (lesion, (1, 0.85, 0))):
            if mask is not None:
                within = self._sliced(mask) > 0.5
                rgb[within & ~ndimage.binary_erosion(within)] = hue
        return encoded(rgb)

    def signed(self, volume: Array, mask: Array, limit: float, around: Array | None = None) -> str:
        """Draw a volume within a mask: red at `limit`, white at 0, and blue at its opposite.

        Beyond the mask is black, or else the volume `around` in dim grey.
        """
        within = self._sliced(mask)
        # Where the mask fades out, the values must not fade with it.
        values = np.clip(self._sliced(volume * mask) / within.clip(0.5) / limit, -1, 1)[..., None]
        rgb = 1 - np.where(values > 0, values * [0.25, 0.9, 0.9], -values * [0.9, 0.65, 0.25])
        grey = np.zeros_like(within) if around is None else self._sliced(around)
        grey = 0.6 * np.minimum(grey / _white_point(grey), 1)
        return encoded(np.where((within > 0.5)[..., None], rgb, grey[..., None]))

    def _sliced(self, volume: Array) -> Array:
        values = sample(volume, self._grid, self._points)
        values[~self._visible] = 0
        return values


def near_brain(grid: Grid, mask: Array, points: Array, pixels: int) -> Array:
    """Find the pixels that a picture may show: the brain's, and those of a margin around it.

    Parameters
    ----------
    grid : Grid
        The grid of `mask`. No pixel beyond it is shown.
    mask : (X, Y, Z) bool array
        The brain.
    points : (rows, columns, 3) array
        Each pixel's world point, in a mosaic of square slices.
    pixels : int
        The side of each slice.

    Returns
    -------
    (rows, columns) bool array
    """
    in_view = inside(grid, points)
    near = in_view & (sample(mask, grid, points) > 0.5)
    for row, column in np.ndindex(near.shape[0] // pixels, near.shape[1] // pixels):
        tile = near[row * pixels : (row + 1) * pixels, column * pixels : (column + 1) * pixels]
        if tile.any():
            tile[:] = ndimage.distance_transform_edt(~tile) <= _MARGIN * pixels
    return near & in_view


def mask_thumbnail(head: Array, mask: Array, grid: Grid, lesion: Array | None = None) -> str:
    """Draw a mask's outline on the head around it, to show what it adds and what it misses.

    With a lesion, the slices pass through its deepest voxel, and outline it too.
    """
    through = None
    if lesion is not None:
        depth = ndimage.distance_transform_edt(lesion, grid.spacing)
        through = grid.positions_of(depth == depth.max())[0]
    shown = mask if lesion is None else np.logical_or(mask, lesion)
    planes = Planes(grid, mask, THUMBNAIL_PIXELS, through, shown)
    return planes.grey(np.sqrt(np.maximum(head, 0)), mask, lesion)


def jacobian_thumbnail(log_jacobian: Array, affine: Array, warped: Image) -> str:
    """Draw a warp's change of volume within the warped brain, without that of its `affine`."""
    if not warped.mask.any():
        return encoded(np.zeros((THUMBNAIL_PIXELS, 3 * THUMBNAIL_PIXELS, 3)))
    local = log_jacobian - np.log(np.linalg.det(affine))
    planes = Planes(warped.grid, warped.mask, THUMBNAIL_PIXELS)
    return planes.signed(local, warped.brain, np.log(2))


def _white_point(values: Array) -> float:
    return float(np.quantile(values[values > 0], 0.99)) if (values > 0).any() else 1.0


def encoded(rgb: Array) -> str:
    """Encode a picture, (rows, columns, 3) with values from 0 to 1, as a JPEG data URI."""
    file = BytesIO()
    picture = Picture.fromarray(np.rint(255 * np.clip(rgb, 0, 1)).astype(np.uint8))
    picture.save(file, "JPEG", quality=82, subsampling=0)
    return "data:image/jpeg;base64," + base64.b64encode(file.getvalue()).decode()
