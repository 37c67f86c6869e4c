"""Reading the files of `measure --tracts`: streamlines, or maps of each tract's probability."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, Self

import numpy as np
from dipy.tracking.streamlinespeed import length

from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.io import images, tracks
from dwiatlas.prepare.labels import MOST_POINTS, Labels

MOST_TRACTS = 1000
"""The limit on the number of tracts. The largest atlases of bundles have some 800."""

_VALUES_AT_ONCE = 50_000_000
_LEAST_EQUAL = 0.7  # Among labels most neighbours are equal, and among probabilities few.
_LIKELY = 0.25  # A map's faint fringe may well reach beyond the brain.


def holds_streamlines(path: Path) -> bool:
    """Tell a file of streamlines from an image by its name, or refuse one that is neither."""
    if not path.name.endswith((*tracks.READABLE, *images.SUFFIXES)):
        raise InputError(f"{path}: a tract is a .tck, .trk or .trx file, or a NIfTI or .mif image")
    return path.suffix in tracks.READABLE


@dataclass(frozen=True, eq=False)
class Streamlines:
    """One tract's streamlines.

    Attributes
    ----------
    path : Path
    lines : ArraySequence
        NiBabel's, without those of no length. The points are in the units of their space's header.
    grid : Grid or None
        The grid that they were tracked on, if the file names one.
    """

    path: Path
    lines: Any
    grid: Grid | None

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a file, or raise `InputError`."""
        lines, grid = tracks.read_streamlines(path)
        if not np.isfinite(lines.get_data()).all():
            raise InputError(f"{path}: some of its points are not finite")
        if not len(lines) or not (lengths := length(lines)).any():
            raise InputError(f"{path}: it has no streamlines; leave it out")
        return cls(path, lines[lengths > 0].copy(), grid)

    def points(self) -> Array:
        """Return an even sample of the points, (N, 3)."""
        return np.asarray(self.lines._data[:: 1 + len(self.lines._data) // MOST_POINTS])


@dataclass(frozen=True, eq=False)
class ProbabilityMaps:
    """An image with a tract in each volume.

    Attributes
    ----------
    likely : Labels
        The file, and the voxels where any tract is likely, which show what space it is in.
    scales : list of float
        For each volume, the value that stands for certainty.
    """

    likely: Labels
    scales: list[float]

    @classmethod
    def read(cls, path: Path) -> Self:
        """Check an image and find its scale, or raise `InputError`."""
        grid, extra = images.read_header(path)
        if len(extra) > 1 or prod(extra) > MOST_TRACTS:
            raise InputError(f"{path}: maps of tracts are 3-D or 4-D, and at most {MOST_TRACTS:,}")
        likely, tops, are_masks = np.zeros(grid.shape, bool), {}, True
        for index, volume in _volumes(path):
            if volume.min() < -0.01 * volume.max():
                raise InputError(f"{path}: it has negative values, so they are no probabilities")
            tops[index], is_mask = float(volume.max()), _is_mask(volume)
            if not is_mask and _looks_labelled(volume):
                raise InputError(f"{path}: it seems to hold labels; give it as --labels")
            are_masks &= is_mask
            likely |= volume > _LIKELY * volume.max()
        if not (top := max(tops.values())):
            raise InputError(f"{path}: it has no tract; every voxel is 0")
        # Masks and counts of streamlines have no scale but their own.
        whole = None if are_masks or top > 100.5 else 1.0 if top < 1.005 else 100.0
        scales = [whole or tops[index] or 1.0 for index in sorted(tops)]
        return cls(Labels(path, likely.astype(np.int32), grid, noun="tracts"), scales)

    def volumes(self) -> Iterator[tuple[int, Array]]:
        """Yield each volume's index, and its probabilities from 0 to 1."""
        for index, volume in _volumes(self.likely.path):
            yield index, (volume / np.float32(self.scales[index])).clip(0, 1)


def _volumes(path: Path) -> Iterator[tuple[int, Array]]:
    """Yield an image's volumes, with 0 for NaN. Only a few are in memory, if its layout allows."""
    grid, extra = images.read_header(path)
    is_streamed = extra and images.storage_of(path).axes[-1] == 3
    slabs = images.read_slabs(path, _VALUES_AT_ONCE if is_streamed else prod(grid.shape + extra))
    for where, data in slabs:
        first, data = where[3].start if extra else 0, data.reshape(*grid.shape, -1)
        for index in range(data.shape[3]):
            yield first + index, np.nan_to_num(data[..., index], posinf=0, neginf=0)


def _is_mask(volume: Array) -> bool:
    return bool(((volume == 0) | (volume == volume.max())).all())


def _looks_labelled(volume: Array) -> bool:
    both = (volume[1:] > 0) & (volume[:-1] > 0)
    equal = np.count_nonzero(both & (volume[1:] == volume[:-1]))
    return equal > _LEAST_EQUAL * both.sum() and not (volume % 1).any() and volume.max() != 100
