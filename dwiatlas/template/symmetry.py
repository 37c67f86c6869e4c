"""A template that equals its mirror image.

Its plane of symmetry is the middle plane of its grid, so mirroring only reverses one voxel axis.
Registration commutes with mirroring, so against such a template a mirrored scan would get the
mirrored warp. Each scan is therefore registered once, and counts half through each of the two.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.grid import Grid, affine_through, moved
from dwiatlas.fields.image import Image
from dwiatlas.fields.q_map import QMap
from dwiatlas.fields.warp import Warp
from dwiatlas.registration.affine import align
from dwiatlas.registration.affine_costs import SquaredDifference
from dwiatlas.registration.channels import Channels
from dwiatlas.sphere.directions import unit
from dwiatlas.sphere.rotation import finite_strain


def lateral_axis(grid: Grid) -> int:
    """Return the voxel axis that runs nearest to left and right."""
    return int(np.argmax(np.abs(grid.affine[0, :3]) / grid.spacing))


def mirror_of(grid: Grid) -> Array:
    """Return the 4x4 map of world points that reverses a grid's `lateral_axis`.

    Examples
    --------
    >>> grid = Grid((5, 2, 2), np.eye(4))
    >>> moved(mirror_of(grid), np.array([1, 1, 0])).tolist()
    [3.0, 1.0, 0.0]
    """
    axis, reversal = lateral_axis(grid), np.eye(4)
    reversal[axis, axis], reversal[axis, 3] = -1, grid.shape[axis] - 1
    return grid.affine @ reversal @ grid.to_voxels


def mirrored(warp: Warp) -> Warp:
    """Return the warp that puts a scan's left hemisphere on the template's right."""
    mirror, q_map = mirror_of(warp.grid), warp.q_map
    return warp.after(
        Warp(warp.grid, mirror, q_map=q_map and QMap.of_affine(q_map.grid, q_map.reach, mirror))
    )


def symmetric_field(field: Array, grid: Grid) -> Array:
    """Average a velocity field, (X, Y, Z, 3), with its mirror image."""
    return (field + np.flip(field, lateral_axis(grid)) @ dense(mirror_of(grid)[:3, :3].T)) / 2


def symmetric_values(values: Array, grid: Grid) -> Array:
    """Average a map, (X, Y, Z, ...), whose values have no orientation, with its mirror image."""
    return (values + np.flip(values, lateral_axis(grid))) / 2


def symmetric_image(image: Image) -> Image:
    """Average an SH or scalar image with its mirror image.

    This removes the asymmetry that rounding, or a model's own directions, left in a template.
    """
    grid, channels = image.grid, image.oriented.shape[3]
    other = np.flip(image.oriented, lateral_axis(grid)).reshape(-1, channels)
    if channels > 1:
        # A fibre has no sense, so a reflection acts on it as its negative, a half turn.
        half_turn = np.broadcast_to(dense(-mirror_of(grid)[:3, :3]), (len(other), 3, 3))
        other = finite_strain(dense(other), half_turn)
    oriented = (image.oriented + other.reshape(image.oriented.shape)) / 2
    scalars = {name: symmetric_values(values, grid) for name, values in image.scalars.items()}
    brain, known = symmetric_values(image.brain, grid), np.ceil(symmetric_values(image.known, grid))
    return replace(image, oriented=oriented, scalars=scalars, brain=brain, known=known)


def midplane(template: Image) -> tuple[Array, Array]:
    """Find the plane about which a template is most nearly symmetric, whatever its pose.

    Returns
    -------
    normal : (3,) array
        Of unit length, in world axes.
    point : (3,) array
        The plane's point nearest to the brain's centre, in mm.
    """
    # Past the first channel, every method's features are large where the fibres are.
    first, rest = template.oriented[..., :1], template.oriented[..., 1:]
    parts = [first, np.sqrt(squared_lengths(rest))[..., None]]
    parts = [part / (np.square(part[template.mask]).mean() ** 0.5 or 1) for part in parts]
    fixed, mirror = Channels.plain(template, parts), mirror_of(template.grid)
    axis = lateral_axis(template.grid)
    data, brain, known = (dense(np.flip(v, axis)) for v in (fixed.data, fixed.brain, fixed.known))
    flipped = replace(fixed, data=data, brain=brain, known=known)
    turn = align(flipped, fixed, SquaredDifference, search="wide", rigid=True)
    # This takes each point to its counterpart. Halfway between the two lies the plane.
    across, centre = mirror @ turn, template.centre()
    normal = unit(Rotation.from_matrix(-across[:3, :3]).as_rotvec())
    return normal, centre + normal * (normal @ (moved(across, centre) - centre)) / 2


def onto_midplane(normal: Array, point: Array, wanted_normal: Array, wanted_point: Array) -> Array:
    """Find the smallest rigid map that takes a wanted plane onto a template's `midplane`.

    Each plane is a unit normal and one of its points. The result is a 4x4 pull-back.
    """
    normal = normal if normal @ wanted_normal > 0 else -normal
    turn = Rotation.align_vectors(normal[None], wanted_normal[None])[0].as_matrix()
    landing = point + wanted_normal * (wanted_normal @ (wanted_point - point))
    return affine_through(turn, landing, point)


def with_symmetric_brain(mean: Image) -> Image:
    """Make a mean's brain fraction exactly symmetric, so that rounding cannot split its mask."""
    return replace(mean, brain=symmetric_values(mean.brain, mean.grid))
