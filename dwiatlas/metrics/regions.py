"""Regions and tracts as partial volumes of a template's voxels, and a scan's figures in each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage, sparse

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid, moved
from dwiatlas.fields.image import Image
from dwiatlas.fields.warp import Warp

_SAMPLES_PER_LABEL_VOXEL = 2  # Along each axis, so that no labelled voxel falls between samples.
_MOST_SAMPLES = 8  # Along each axis of a template's voxel.
_POINTS_AT_ONCE = 500_000


class Rows(NamedTuple):
    """Some rows of the matrices of `Regions`, with a column for every voxel of the grid."""

    shares: sparse.csr_array
    samples: sparse.csr_array
    fixels: sparse.csr_array

    @classmethod
    def of_shares(cls, shares: sparse.csr_array, counts: Array) -> Self:
        """Make the rows of regions. `counts` holds each voxel's number of fixels."""
        return cls(shares, sparse.csr_array(shares.shape), _at_fixels(shares, counts.ravel()))


@dataclass(frozen=True, eq=False)
class Regions:
    """The share of each template voxel that each region takes up.

    Attributes
    ----------
    grid : Grid
        The template's grid.
    labels : (R,) int array
        The regions' labels, in rising order.
    voxels : (N,) int array
        The flat indices of the voxels that any region reaches.
    shares : sparse (R, N) array
        From 0 to 1. The row of a region that missed the grid is empty.
    samples : sparse (R, N) array
        For streamlines, each voxel's weight in their means. Any other region's row is empty.
    fixels : sparse (R, F) array
        The weight of each of the template's fixels, if it has any.
    """

    grid: Grid
    labels: Array
    voxels: Array
    shares: sparse.csr_array
    samples: sparse.csr_array
    fixels: sparse.csr_array

    @classmethod
    def of_rows(cls, grid: Grid, parts: Sequence[Rows]) -> Self:
        """Put rows together, and number them."""
        shares, samples, fixels = (sparse.vstack(each, "csr") for each in zip(*parts, strict=True))
        voxels, labels = np.union1d(shares.indices, samples.indices), np.arange(shares.shape[0])
        return cls(grid, labels, voxels, shares[:, voxels], samples[:, voxels], fixels)

    @classmethod
    def of(cls, labels: Array, grid: Grid, warp: Warp) -> Self:
        """Carry labels onto a template, by sampling each of its voxels at many points.

        Parameters
        ----------
        labels : (X, Y, Z) int array
            With 0 for the background.
        grid : Grid
            The grid of `labels`.
        warp : Warp
            On the template's grid, from its points to those of the labels.
        """
        present = np.unique(labels[labels > 0])
        # Numbered from 1, within a rim of background on which all points beyond the image fall.
        numbers = np.pad(np.searchsorted(present, labels, side="right").astype(np.int32), 1)
        padded, offsets = grid.padded(1), _offsets(warp, grid)
        near = np.flatnonzero(_may_reach(numbers > 0, padded, warp))
        centres, blocks = warp.grid.positions().reshape(-1, 3)[near], []
        for part in np.array_split(centres, 1 + len(near) * len(offsets) // _POINTS_AT_ONCE):
            found = nearest_values(numbers, padded, warp.at(part[:, None] + offsets))
            hits = found[found > 0] - 1, np.nonzero(found)[0]
            blocks.append(
                sparse.csc_array((np.ones(len(hits[0])), hits), (len(present), len(part)))
            )
        counts = sparse.hstack(blocks, format="csc")
        reached = np.flatnonzero(np.diff(counts.indptr))
        shares = sparse.csr_array(counts[:, reached] / len(offsets))
        empty = sparse.csr_array(shares.shape)
        return cls(warp.grid, present, near[reached], shares, empty, empty[:, :0])

    def with_fixels(self, counts: Array) -> Self:
        """Give each fixel its voxel's shares. `counts`, (X, Y, Z), holds their numbers."""
        parts = self.shares.data, self.voxels[self.shares.indices], self.shares.indptr
        shares = sparse.csr_array(parts, (len(self.labels), prod(self.grid.shape)))
        return replace(self, fixels=_at_fixels(shares, counts.ravel()))

    @property
    def volumes(self) -> Array:
        """Each region's volume in the template, in mm^3."""
        return self.shares.sum(axis=1) * self.grid.voxel_size**3

    def segmentation(self) -> Array:
        """Give each voxel that is at least half labelled its largest label: (X, Y, Z), int32."""
        volume = np.zeros(self.grid.shape, np.int32)
        if len(self.voxels):
            largest = self.labels[self.shares.argmax(axis=0)]
            volume.flat[self.voxels] = np.where(self.shares.sum(axis=0) >= 0.5, largest, 0)
        return volume

    def picked(self, volume: Array) -> Array:
        """Return the values of an (X, Y, Z) array at `voxels`, as float64."""
        return volume.reshape(-1)[self.voxels].astype(float)

    def means(self, values: Array, weights: Array, determinants: Array | float = 1.0) -> Array:
        """Average values at `voxels` over each region: sum(s w v) / sum(s w).

        For streamlines s is their `samples`, and otherwise the `shares` times the `determinants`.
        Values that are not finite are left out. A region with no weight left gets NaN.
        """
        finite = np.isfinite(values)
        sums = np.column_stack([np.where(finite, values, 0), finite]) * weights[:, None]
        is_sampled = np.diff(self.samples.indptr)[:, None] > 0
        by_volume = self.shares @ (sums * np.reshape(determinants, (-1, 1)))
        with np.errstate(invalid="ignore"):
            return np.asarray(np.divide(*np.where(is_sampled, self.samples @ sums, by_volume).T))

    def offsets(self, template: Image) -> Array:
        """Return how far each region's centre lies to the right of the brain's, in brain radii."""
        x = self.picked(self.grid.positions()[..., 0]) - template.centre()[0]
        return self.means(x, np.ones_like(x)) / template.radius()

    def fixel_means(self, values: Array) -> Array:
        """Average values at the fixels, (F,), over each region, as `means` does."""
        finite = np.isfinite(values)
        with np.errstate(invalid="ignore"):
            return np.asarray(self.fixels @ np.where(finite, values, 0) / (self.fixels @ finite))

    def sizes(self, determinants: Array, valid: Array) -> tuple[Array, Array]:
        """Measure each region in a scan.

        Parameters
        ----------
        determinants : (N,) array
            The scan's volume over the template's, at `voxels`.
        valid : (N,) array
            1 where the scan has data, and otherwise 0.

        Returns
        -------
        volumes : (R,) array
            In mm^3 of the scan. NaN where it has no data at all, since the warp there is a guess.
        coverages : (R,) array
            The share of that volume with data. NaN for a region that missed the grid.
        """
        coverages = self.means(valid, np.ones_like(determinants), determinants)
        volumes = self.shares @ determinants * self.grid.voxel_size**3
        return np.where(coverages > 0, volumes, np.nan), coverages


def nearest_values(values: Array, grid: Grid, points: Array) -> Array:
    """Read an (X, Y, Z) array at the voxels nearest to world points (..., 3), even far ones."""
    voxels = np.floor(moved(grid.to_voxels, points) + 0.5).astype(int)
    return values.reshape(-1)[np.ravel_multi_index(np.moveaxis(voxels, -1, 0), grid.shape, "clip")]


def _at_fixels(shares: sparse.csr_array, counts: Array) -> sparse.csr_array:
    return shares[:, np.repeat(np.arange(len(counts)), counts)]


def _offsets(warp: Warp, labelled: Grid) -> Array:
    """Return points, (N, 3), that fill a voxel of the warp's grid evenly, in mm from its centre."""
    strides = np.linalg.norm((labelled.to_voxels @ warp.affine @ warp.grid.affine)[:3, :3], axis=0)
    steps = np.ceil(_SAMPLES_PER_LABEL_VOXEL * strides - 0.01).clip(2, _MOST_SAMPLES).astype(int)
    fractions = (np.indices(steps).reshape(3, -1).T + 0.5) / steps - 0.5
    return dense(fractions @ warp.grid.affine[:3, :3].T)


def _may_reach(mask: Array, grid: Grid, warp: Warp) -> Array:
    """Mask the warp's voxels of which some part may land in a mask. The rest need no samples."""
    landed = warp.positions()
    voxels = moved(grid.to_voxels, landed)
    reach = sum(np.abs(np.diff(voxels, axis=axis)).max((0, 1, 2)) / 2 for axis in range(3))
    widened = ndimage.maximum_filter(mask, 2 * np.ceil(reach).astype(int) + 3)
    return nearest_values(widened, grid, landed)
