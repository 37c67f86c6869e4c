"""A map from a template's space into a scan's."""

from dataclasses import dataclass

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.displacement import preimages
from dwiatlas.fields.grid import Grid, moved
from dwiatlas.fields.interpolation import inside, regridded, sample
from dwiatlas.fields.jacobian import determinants, jacobians
from dwiatlas.fields.q_map import QMap


@dataclass(frozen=True, eq=False)
class Warp:
    """The map x -> affine(x + field(x)), from template positions to scan positions.

    It is a pull-back: sampling the scan at the mapped positions resamples it onto `grid`.

    Attributes
    ----------
    grid : Grid
        The template's grid.
    affine : (4, 4) array
        From world to world, in mm.
    field : (X, Y, Z, 3) array or None
        The displacement in world mm, or None for a purely affine map.
    hint : array or None
        The state from which the registration method can resume, such as an initial momentum.
    q_map : QMap or None
        The map of q-space, or None if it follows from the spatial map's Jacobian.

    Examples
    --------
    >>> shift = np.eye(4)
    >>> shift[0, 3] = 5
    >>> warp = Warp(Grid((2, 2, 2), np.eye(4)), shift)
    >>> warp.after(warp).positions()[0, 0, 0].tolist()
    [10.0, 0.0, 0.0]
    """

    grid: Grid
    affine: Array
    field: Array | None = None
    hint: Array | None = None
    q_map: QMap | None = None

    def displacement(self) -> Array:
        """Return `field`, or zeros for a purely affine map."""
        return np.zeros((*self.grid.shape, 3), np.float32) if self.field is None else self.field

    def on(self, grid: Grid) -> "Warp":
        """Resample the warp onto another grid in the template's space. The hint is dropped."""
        field = None if self.field is None else regridded(self.field, self.grid, grid)
        return Warp(grid, self.affine, field, q_map=self.q_map)

    def after(self, inner: "Warp") -> "Warp":
        """Compose two warps into x -> self(inner(x)), on the inner warp's grid.

        The result has no hint, and has a `q_map` only if `inner` has one.
        """
        affine, field = self.affine @ inner.affine, inner.field
        if self.field is not None:
            undo_inner = dense(np.linalg.inv(inner.affine[:3, :3]).T)
            outer_field = sample(self.field, self.grid, inner.positions()) @ undo_inner
            field = inner.displacement() + outer_field
        if inner.q_map is None:
            return Warp(inner.grid, affine, field)
        outer_q_map = self.q_map or QMap.of_affine(inner.q_map.grid, inner.q_map.reach, self.affine)
        landed = inner.at(inner.q_map.grid.positions())
        return Warp(inner.grid, affine, field, q_map=outer_q_map.after(inner.q_map, landed))

    def positions(self) -> Array:
        """Map every voxel of the grid to its world position in the scan, (X, Y, Z, 3)."""
        return moved(self.affine, self.grid.positions() + self.displacement())

    def at(self, points: Array) -> Array:
        """Map world points, (..., 3), from the template to the scan."""
        return moved(self.affine, points + sample(self.displacement(), self.grid, points))

    def covers(self, defined: Array, points: Array) -> Array:
        """Test whether template world points, (..., 3), lie in `defined`, a mask on the grid."""
        return inside(self.grid, points) & (sample(dense(defined), self.grid, points) > 0.5)

    def inverse_positions(self, points: Array) -> Array:
        """Map world points, (..., 3), from the scan to the template."""
        aligned = moved(np.linalg.inv(self.affine), points)
        return aligned if self.field is None else preimages(self.field, self.grid, aligned)

    def inverse_q_map(self, scan: Grid) -> QMap | None:
        """Invert `q_map` over the scan's grid, or return None if there is no `q_map`."""
        return self.q_map.inverse(scan, self.inverse_positions) if self.q_map else None

    def jacobians(self, mask: Array) -> Array:
        """Compute the whole map's Jacobians, affine included, at a mask's voxels: (N, 3, 3).

        Those of a map that mirrors are negated. That turns a fibre onto the same axis, and leaves
        the positive determinant that every rule of reorientation takes.
        """
        linear = self.affine[:3, :3]
        linear = dense(linear if np.linalg.det(linear) > 0 else -linear)
        if self.field is None:
            return np.broadcast_to(linear, (int(mask.sum()), 3, 3))
        return linear @ jacobians(self.field, self.grid, mask)

    def determinants(self) -> Array:
        """Compute the whole map's Jacobian determinant, scan over template volume: (X, Y, Z)."""
        scale = np.float32(np.linalg.det(self.affine))
        return scale * determinants(self.displacement(), self.grid)
