"""A scan's shape apart from its pose, and the warps between an atlas and a mean of such shapes."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import expm

from dwiatlas.compute.arrays import Array
from dwiatlas.fields.displacement import exponential, logarithm
from dwiatlas.fields.grid import Grid, affine_through, moved
from dwiatlas.fields.jacobian import unfolded
from dwiatlas.fields.warp import Warp

_MOST_FITTED, _MOST_FEATURES = 50_000, 4000
_MARGIN_VOXELS = 2


@dataclass(eq=False)
class Shape:
    """The map x -> S (x + u(x)) from an atlas, about its brain's centre, held as logarithms.

    These can be added with any weights, negative ones too, and still give an invertible map.

    Attributes
    ----------
    grid : Grid
        The atlas's grid.
    log_stretch : (3, 3) array
        The logarithm of the symmetric matrix S, which holds the head's size and proportions.
    velocity : (X, Y, Z, 3) array
        The logarithm of the displacement u, in mm.
    """

    grid: Grid
    log_stretch: Array
    velocity: Array

    @classmethod
    def zero(cls, grid: Grid) -> Self:
        """Make the atlas's own shape, to which others are added."""
        return cls(grid, np.zeros((3, 3)), np.zeros((*grid.shape, 3), np.float32))

    @classmethod
    def of(cls, warp: Warp, brain: Array) -> Self:
        """Take the shape of a scan from its warp.

        The rotation and shift that are dropped are those of the affine map that best fits the warp
        within `brain`, a mask on the atlas's grid.
        """
        points, positions = warp.grid.positions(), warp.positions()
        step = 1 + np.count_nonzero(brain) // _MOST_FITTED
        source, target = (each[brain][::step].astype(float) for each in (points, positions))
        centres = source.mean(axis=0), target.mean(axis=0)
        linear = np.linalg.lstsq(source - centres[0], target - centres[1])[0].T
        field = moved(np.linalg.inv(affine_through(linear, *centres)), positions) - points
        _, stretches, axes = np.linalg.svd(linear)
        return cls(warp.grid, axes.T * np.log(stretches) @ axes, logarithm(field, warp.grid))

    def add(self, other: "Shape", weight: float) -> None:
        """Add a multiple of another shape."""
        self.log_stretch += weight * other.log_stretch
        self.velocity += np.float32(weight) * other.velocity

    def warps(self, brain: Array, min_jacobian: float) -> tuple[Warp, Warp]:
        """Make the warps between the atlas, whose mask is `brain`, and a space of this shape.

        Returns
        -------
        outward : Warp
            From the atlas's points to that space's, on the atlas's grid.
        inward : Warp
            Its inverse. It is on the same grid too, extended if the brain has outgrown that.
        """
        centre = self.grid.positions_of(brain).mean(axis=0, dtype=float)
        affine = affine_through(expm(self.log_stretch), centre, centre)
        field = unfolded(exponential(self.velocity, self.grid), self.grid, min_jacobian)
        outward = Warp(self.grid, affine, field)
        grid = _holding(self.grid, brain, outward.positions()[brain])
        points = grid.positions()
        back = moved(affine, outward.inverse_positions(points)) - points
        return outward, Warp(grid, np.linalg.inv(affine), back)


def shape_features(warp: Warp, brain: Array) -> Array:
    """Summarise a scan's shape by its log Jacobian at a few thousand voxels of `brain`."""
    volumes = warp.determinants()[brain]
    return np.log(volumes[:: 1 + len(volumes) // _MOST_FEATURES].clip(1e-3))


def _holding(grid: Grid, brain: Array, points: Array) -> Grid:
    """Extend a grid by whole voxels, until `points` have a margin around them.

    The margin is `_MARGIN_VOXELS`, or that of the mask `brain` if it has less.
    """
    before, after = np.argwhere(brain), np.rint(moved(grid.to_voxels, points)).astype(int)
    last = np.array(grid.shape) - 1
    low = after.min(axis=0) - before.min(axis=0).clip(max=_MARGIN_VOXELS)
    high = after.max(axis=0) + (last - before.max(axis=0)).clip(max=_MARGIN_VOXELS)
    first = low.clip(max=0)
    return grid.window(first, np.maximum(high, last) - first + 1)
