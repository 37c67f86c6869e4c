"""Checking that an image of labels is a segmentation, and lies in the space that it should."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid, moved
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import inside, sample
from dwiatlas.fields.morphology import dilated
from dwiatlas.io.images import reordered_onto
from dwiatlas.io.labels import MOST_LABELS, read_labels

MOST_OUTSIDE = 0.1
"""The share of the labelled voxels that may lie outside the brain and its margin."""

MOST_POINTS = 50_000
"""So many points are enough to show where regions lie."""

_MARGIN = 0.05  # In brain radii. Labels of the cortex reach a little beyond a tight mask.
# In a T1 stored as bytes, a tenth of all neighbours are equal. In a parcellation, most are.
_MANY_VALUES, _LEAST_EQUAL = 50, 0.3
# The corners of MNI152's field of view, and a tolerance that covers FSL's and MNI's grids, in mm.
_MNI_CORNERS, _MNI_TOLERANCE = [(-94, -130, -75), (94, 94, 112)], 6


@dataclass(frozen=True, eq=False)
class Labels:
    """A segmentation.

    Attributes
    ----------
    path : Path
        The file, to be named in messages.
    values : (X, Y, Z) int32 array
        The labels, with 0 for the background.
    grid : Grid
        The grid of the image.
    rival : Grid or None
        The grid of the qform, if that is a mirror image of the sform, which gives `grid`.
    noun : str
        What messages call the regions.
    """

    path: Path
    values: Array
    grid: Grid
    rival: Grid | None = None
    noun: str = "labels"

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a segmentation, or raise `InputError` if the image looks like none."""
        values, grid, rival = read_labels(path)
        both = (values[1:] > 0) & (values[:-1] > 0)
        equal = np.count_nonzero(both & (values[1:] == values[:-1]))
        if equal < _LEAST_EQUAL * both.sum() and len(np.unique(values)) > _MANY_VALUES:
            raise InputError(f"{path}: its values change from voxel to voxel, so are no labels")
        labels = cls(path, values, grid, rival)
        if (count := len(labels.present)) > MOST_LABELS:
            raise InputError(f"{path}: it has {count:,} labels, past the limit of {MOST_LABELS:,}")
        return labels

    @property
    def subject(self) -> str:
        """The start of a message about the regions."""
        return f"{self.path}: the {self.noun}"

    @cached_property
    def present(self) -> list[int]:
        """The labels in the image, in rising order."""
        return list(np.unique(self.values[self.values > 0]).tolist())

    def lies_on(self, grid: Grid) -> bool:
        """Return whether the labels' voxels are those of a grid, in any order of the axes."""
        try:
            reordered_onto(self.values, self.grid, grid, "")
        except InputError:
            return False
        return True

    def outside(self, brain: Image, grid: Grid | None = None) -> float:
        """Return the share of the labelled voxels that lie outside a brain and its margin.

        They are placed by `grid`, or by default by their own.
        """
        voxels = np.argwhere(self.values)
        points = moved((grid or self.grid).affine, voxels[:: 1 + len(voxels) // MOST_POINTS])
        return share_outside(points, brain)

    def header_warnings(self, brain: Image) -> list[str]:
        """Return a warning if the sform and the qform are mirror images, and the qform is stray.

        If the qform puts the labels in the brain too, either could be right, so `InputError` is
        raised.
        """
        if self.rival is None:
            return []
        conflict = f"{self.path}: its sform and its qform are mirror images"
        if self.outside(brain, self.rival) < 0.5:
            raise InputError(
                f"{conflict}, so left cannot be told from right; copy the right one over the "
                "other, as with fslorient -copysform2qform"
            )
        return [f"{conflict}. The sform is used, since only that puts the labels in the brain."]

    def offsets(self, brain: Image) -> dict[int, float]:
        """Return how far each label's centre lies to the right of a brain's, in brain radii."""
        labelled = self.values > 0
        ranks = np.searchsorted(self.present, self.values[labelled])
        x = np.bincount(ranks, self.grid.positions_of(labelled)[:, 0]) / np.bincount(ranks)
        return dict(zip(self.present, (x - brain.centre()[0]) / brain.radius(), strict=True))


def share_outside(points: Array, brain: Image) -> float:
    """Return the share of world points, (N, 3), that lie outside a brain and its margin."""
    near = dilated(brain.mask, brain.grid, max(_MARGIN * brain.radius(), *brain.grid.spacing))
    hits = inside(brain.grid, points) & (sample(dense(near), brain.grid, points) > 0.5)
    return 1 - float(hits.mean())


def has_mni_view(grid: Grid) -> bool:
    """Return whether a grid has the field of view of MNI152.

    Labels of deep structures in MNI space lie within almost any template's brain, so their grid is
    the only sign that they are in the wrong space.
    """
    corners = moved(grid.affine, np.array([np.zeros(3), np.array(grid.shape) - 1]))
    return bool(np.abs(np.sort(corners, axis=0) - _MNI_CORNERS).max() <= _MNI_TOLERANCE)


def named_space(path: Path) -> str | None:
    """Return the space that a file's name puts it in, by BIDS's ``space-`` or ``tpl-``."""
    found = re.findall(r"(?:^tpl|(?:^|_)space)-([A-Za-z0-9]+)(?=[_.])", path.name)
    return found[-1] if found else None
