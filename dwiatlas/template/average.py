"""The weighted mean or geometric median of images on one grid, holding one image at a time.

A scan has no say where it has no data: outside its field of view, at its NaN, and in the channels
that it lacks. Outside its brain but within its view it does count, as zero.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image

Members = Callable[[], Iterable[tuple[Image, float]]]
"""Gives the images and their weights, in a fixed order, as often as it is called."""

_MEDIAN_PASSES = 16
_MEDIAN_SOFTNESS = 0.02


@dataclass(eq=False)
class Average:
    """Running sums, from which members can be taken out again."""

    grid: Grid
    totals: dict[str, Array] = field(default_factory=dict)
    """Of "oriented", "brain" and each scalar."""
    weights: dict[str, Array] = field(default_factory=dict)
    """Of "brain", each scalar, and the images of each number of oriented channels."""
    pivot: Image | None = None
    """For a median, the estimate from whose distances the members take their weights."""

    def add(self, image: Image, weight: float) -> None:
        """A negative weight takes a member out."""
        if not image.grid.matches(self.grid):
            raise ValueError("the images to average lie on different grids")
        share = image.known * np.float32(weight)
        if self.pivot is not None:
            share /= _distances(image, self.pivot)
        size = image.oriented.shape[3]
        total = self.totals.get("oriented", np.zeros((*self.grid.shape, 0), np.float32))
        if total.shape[3] < size:
            total = np.pad(total, [(0, 0)] * 3 + [(0, size - total.shape[3])])
        for plane, values, factor in zip(total, image.oriented, share, strict=True):
            plane[..., :size] += values * factor[..., None]
        self.totals["oriented"] = total
        self.weights[str(size)] = self.weights.get(str(size), 0) + share
        for name, values in (image.scalars | {"brain": image.brain}).items():
            self.totals[name] = self.totals.get(name, 0) + values * share
            self.weights[name] = self.weights.get(name, 0) + share

    def image(self) -> Image:
        # What is left where every member has been taken out again is rounding error.
        least = 1e-4 * float(np.median(self.weights["brain"][self.weights["brain"] > 0]))

        def inverse(weight: Array) -> Array:
            return (weight > least) / np.maximum(weight, np.float32(least))

        sizes = sorted(int(key) for key in self.weights if key.isdigit())
        sizes = [size for size in sizes if self.weights[str(size)].max() > least]
        oriented = np.empty((*self.grid.shape, sizes[-1]), np.float32)
        for low, high in zip([0, *sizes], sizes, strict=False):
            factor = inverse(np.sum([self.weights[str(s)] for s in sizes if s >= high], axis=0))
            oriented[..., low:high] = self.totals["oriented"][..., low:high] * factor[..., None]
        scalars = {
            name: total * inverse(self.weights[name])
            for name, total in self.totals.items()
            if name != "oriented" and self.weights[name].max() > least
        }
        brain = np.clip(scalars.pop("brain"), 0, 1)
        return Image(self.grid, oriented, scalars, brain, dense(self.weights["brain"] > least))


def average(members: Members, grid: Grid, *, median: bool = False) -> Average:
    """The median is Weiszfeld's, over a voxel's oriented channels, so it commutes with rotation."""
    sums = Average(grid)
    for turn in range(1 + _MEDIAN_PASSES * median):
        if turn:
            sums = Average(grid, pivot=sums.image())
        for image, weight in members():
            sums.add(image, weight)
    return sums


def _distances(image: Image, pivot: Image) -> Array:
    size = min(image.oriented.shape[3], pivot.oriented.shape[3])
    typical = np.median(squared_lengths(pivot.oriented[pivot.brain > 0.25])) + 1e-30
    squared = squared_lengths(image.oriented[..., :size] - pivot.oriented[..., :size]) / typical
    return dense(np.sqrt(squared + _MEDIAN_SOFTNESS**2))
