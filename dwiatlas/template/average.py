"""The weighted mean or geometric median of images on one grid, with one in memory at a time.

A scan has no weight where it has no data: outside its field of view, where it held NaN, and in the
channels that it lacks. Nor has it any in a lesion. Outside its brain but inside its field of view
it does count, as zero.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image

WeightedImages = Callable[[], Iterable[tuple[Image, float]]]
"""Yields each image to average with its weight, in the same order on every call."""

_MEDIAN_PASSES = 16
# The least relative distance from the median, which keeps the weight 1 / distance finite.
_MEDIAN_SOFTNESS = 0.02


@dataclass(eq=False)
class Average:
    """Running weighted sums of images, from which an image can be subtracted for leave-one-out.

    Attributes
    ----------
    grid : Grid
        The grid of every image.
    totals : dict of str to ndarray
        The weighted sums of "oriented" (X, Y, Z, C), and of "brain" and each scalar (X, Y, Z).
    weights : dict of str to ndarray
        The summed weights (X, Y, Z) of "brain" and each scalar. Those of the oriented data are kept
        by number of channels, under keys such as "45", since scans can differ in SH order.
    pivot : Image or None
        For a median, the previous estimate: an image's weight at each voxel is divided by its
        distance from this. None for a mean.
    """

    grid: Grid
    totals: dict[str, Array] = field(default_factory=dict)
    weights: dict[str, Array] = field(default_factory=dict)
    pivot: Image | None = None

    def add(self, image: Image, weight: float) -> None:
        """Add an image to the sums. A negative weight subtracts one that was added before."""
        if not image.grid.matches(self.grid):
            raise ValueError("the images to average lie on different grids")
        image = image.without_lesion()
        voxel_weights = image.known * np.float32(weight)
        if self.pivot is not None:
            voxel_weights /= _relative_distances(image, self.pivot)
        size = image.oriented.shape[3]
        total = self._oriented_total(size)
        # A plane at a time, to avoid a temporary array as large as the image.
        for plane, values, factor in zip(total, image.oriented, voxel_weights, strict=True):
            plane[..., :size] += values * factor[..., None]
        self.weights[str(size)] = self.weights.get(str(size), 0) + voxel_weights
        for name, values in (image.scalars | {"brain": image.brain}).items():
            self.totals[name] = self.totals.get(name, 0) + values * voxel_weights
            self.weights[name] = self.weights.get(name, 0) + voxel_weights

    def _oriented_total(self, size: int) -> Array:
        """Return the sum of the oriented data, widened to at least `size` channels."""
        total = self.totals.get("oriented", np.zeros((*self.grid.shape, 0), np.float32))
        if total.shape[3] < size:
            total = np.pad(total, [(0, 0)] * 3 + [(0, size - total.shape[3])])
        self.totals["oriented"] = total
        return total

    def image(self) -> Image:
        """Divide the sums by their weights, and return the average image."""
        # Where every image has been subtracted again, only rounding error is left of the weight.
        negligible = 1e-4 * float(np.median(self.weights["brain"][self.weights["brain"] > 0]))

        def reciprocal(weight: Array) -> Array:
            return (weight > negligible) / np.maximum(weight, np.float32(negligible))

        sizes = sorted(int(key) for key in self.weights if key.isdigit())
        sizes = [size for size in sizes if self.weights[str(size)].max() > negligible]
        oriented = np.empty((*self.grid.shape, sizes[-1]), np.float32)
        # Each run of channels is divided by the weight of the images that have it.
        for low, high in zip([0, *sizes], sizes, strict=False):
            factor = reciprocal(np.sum([self.weights[str(s)] for s in sizes if s >= high], axis=0))
            totals = self.totals["oriented"][..., low:high]
            np.multiply(totals, factor[..., None], out=oriented[..., low:high])
        scalars = {
            name: total * reciprocal(self.weights[name])
            for name, total in self.totals.items()
            if name != "oriented" and self.weights[name].max() > negligible
        }
        brain = np.clip(scalars.pop("brain"), 0, 1)
        return Image(self.grid, oriented, scalars, brain, dense(self.weights["brain"] > negligible))


def average(images: WeightedImages, grid: Grid, *, median: bool = False) -> Average:
    """Average images by their weighted mean or geometric median.

    Parameters
    ----------
    images : callable
        Yields (image, weight) pairs. It is called once for a mean, and once a pass for a median.
    grid : Grid
        The grid of every image.
    median : bool
        Find the geometric median by Weiszfeld's iteration. Distances are taken over all of a
        voxel's oriented channels at once, so the result commutes with rotation.

    Returns
    -------
    Average
        The sums; `Average.image` gives the image.
    """
    sums = Average(grid)
    passes = 1 + _MEDIAN_PASSES if median else 1
    for index in range(passes):
        if index > 0:
            sums = Average(grid, pivot=sums.image())
        for image, weight in images():
            sums.add(image, weight)
    return sums


def _relative_distances(image: Image, pivot: Image) -> Array:
    """Return each voxel's distance from the pivot, in units of the pivot's median norm."""
    size = min(image.oriented.shape[3], pivot.oriented.shape[3])
    typical = np.median(squared_lengths(pivot.oriented[pivot.brain > 0.25])) + 1e-30
    squared = squared_lengths(image.oriented[..., :size] - pivot.oriented[..., :size]) / typical
    return dense(np.sqrt(squared + _MEDIAN_SOFTNESS**2))
