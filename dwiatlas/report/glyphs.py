"""ODF glyphs where fibres cross, in a coronal plane seen from behind."""

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw
from scipy import ndimage
from scipy.spatial import ConvexHull

from dwiatlas.compute.arrays import Array
from dwiatlas.fields.grid import moved
from dwiatlas.fields.image import Image, scattered
from dwiatlas.fields.interpolation import sample
from dwiatlas.report.figures import encoded
from dwiatlas.sphere.directions import hemisphere, unit
from dwiatlas.sphere.harmonics import basis, order_of

_COLUMNS, _ROWS, _CELL_PIXELS = 15, 9, 76
_SUPERSAMPLING, _AXES = 2, 160


def crossing(template: Image) -> Array:
    """Find the clearest fibre crossing that a coronal plane can show.

    Parameters
    ----------
    template : Image
        An SH image.

    Returns
    -------
    (3,) array
        The world point, in mm, around which the second-highest peak within that plane is highest.
    """
    angles = np.linspace(0, np.pi, 18, endpoint=False)
    circle = np.column_stack([np.cos(angles), 0 * angles, np.sin(angles)])
    inner = ndimage.binary_erosion(template.mask, iterations=2)
    inner = inner if inner.any() else template.mask
    profiles = template.oriented[inner] @ basis(circle, order_of(template.oriented.shape[3])).T
    peaks = (profiles > np.roll(profiles, 1, 1)) & (profiles >= np.roll(profiles, -1, 1))
    heights = np.sort((profiles - profiles.min(axis=1, keepdims=True).clip(0)) * peaks, axis=1)
    # Where no voxel has a second peak, as at order 2, the height of the first one decides.
    strength = ndimage.uniform_filter(scattered(heights[:, -2] + 0.02 * heights[:, -1], inner), 5)
    return moved(template.grid.affine, np.array(np.unravel_index(strength.argmax(), inner.shape)))


def glyph_picture(template: Image, centre: Array) -> str:
    """Draw an SH image's glyphs in the coronal plane around a world point, as a data URI."""
    columns, rows = np.meshgrid(np.arange(_COLUMNS), np.arange(_ROWS))
    steps = np.stack([columns - _COLUMNS // 2, 0 * rows, _ROWS // 2 - rows], -1).reshape(-1, 3)
    odfs = sample(template.oriented, template.grid, centre + template.grid.voxel_size * steps)
    directions = np.vstack([hemisphere(_AXES), -hemisphere(_AXES)])
    faces = ConvexHull(directions).simplices
    # Wind every triangle the same way, so that its normal points outward.
    faces = np.where(np.linalg.det(directions[faces])[:, None] > 0, faces, faces[:, ::-1])
    radii = odfs @ basis(directions, order_of(odfs.shape[1])).T
    # Without its isotropic part, an ODF's lobes stand out.
    radii = (radii - radii.min(axis=1, keepdims=True).clip(0)).clip(0)
    cell = _CELL_PIXELS * _SUPERSAMPLING
    radii *= 0.62 * cell / max(np.quantile(radii.max(axis=1), 0.9), 1e-30)
    picture = Picture.new("RGB", (_COLUMNS * cell, _ROWS * cell))
    draw, hues = ImageDraw.Draw(picture), np.abs(unit(directions[faces].mean(axis=1)))
    for glyph, column, row in zip(radii, columns.ravel(), rows.ravel(), strict=True):
        corners = (glyph[:, None] * directions)[faces]
        normals = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
        colours = (255 * hues * (0.45 + 0.55 * np.abs(normals[:, 1:2]))).astype(int)
        middle = (np.array([column, row]) + 0.5) * cell
        flat = (corners[..., [0, 2]] * [1, -1] + middle).reshape(-1, 6)
        # Draw the triangles that face the viewer, the farthest first.
        visible = np.flatnonzero((glyph[faces].max(axis=1) > 2) & (normals[:, 1] < 0))
        order = visible[np.argsort(-corners[visible, :, 1].mean(axis=1), kind="stable")]
        for outline, colour in zip(flat[order].tolist(), colours[order].tolist(), strict=True):
            draw.polygon(outline, tuple(colour))
    return encoded(np.asarray(picture.reduce(_SUPERSAMPLING)) / 255)
