"""Several warps and affines, composed so that data are resampled only once."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid, moved
from dwiatlas.fields.warp import Warp
from dwiatlas.io.affines import read_any_affine
from dwiatlas.io.images import SUFFIXES, read_header
from dwiatlas.io.transforms import fitted_warp, read_warp


def is_warp(path: Path) -> bool:
    """Whether a transform's file is an image, and so no affine."""
    return path.name.endswith(SUFFIXES)


@dataclass(frozen=True, eq=False)
class Transform:
    """One transform of a chain. As its file has it, it maps fixed to moving positions.

    Attributes
    ----------
    path : Path
    inverse : bool
        Whether it is used the other way.
    transform : Warp or (4, 4) array
    defined : (X, Y, Z) bool array or None
        Of a warp, as from `read_warp`.
    """

    path: Path
    inverse: bool
    transform: Warp | Array
    defined: Array | None = None

    @classmethod
    def read(
        cls,
        path: Path,
        inverse: bool,
        units: tuple[float, float],
        matrix_format: str | None,
        grids: tuple[Grid, Grid] | None = None,
    ) -> Self:
        """Read a warp or an affine. The last three arguments are as in `read_any_affine`."""
        if is_warp(path):
            return cls(path, inverse, *read_warp(path, unit=units[1]))
        return cls(path, inverse, read_any_affine(path, *units, matrix_format, grids))

    @property
    def warp(self) -> Warp | None:
        """The transform, unless it is an affine."""
        return self.transform if isinstance(self.transform, Warp) else None

    def mapped(self, points: Array) -> tuple[Array, Array]:
        """Map world points, (..., 3), and tell which of them the file covers."""
        if not isinstance(warp := self.transform, Warp):
            matrix = np.linalg.inv(warp) if self.inverse else warp
            return moved(matrix, points), np.ones(points.shape[:-1], bool)
        assert self.defined is not None
        landed = warp.inverse_positions(points) if self.inverse else warp.at(points)
        return landed, warp.covers(self.defined, landed if self.inverse else points)


def read_transforms(
    files: Sequence[tuple[Path, bool]],
    grid: Grid,
    reference: Grid | None,
    matrix_format: str | None,
) -> list[Transform]:
    """Read the transforms that an image goes through, in that order.

    Parameters
    ----------
    files : sequence of (Path, bool)
        Each file, and whether it is used the other way.
    grid, reference : Grid
        The image's and, if there is one, the output's. Between the two, a space has the unit of
        length of a warp's grid that lies in it, or else that of the space before.
    matrix_format : str or None
        As in `read_any_affine`.
    """
    units: list[float | None] = [grid.unit, *[None] * (len(files) - 1)]
    units.append(reference.unit if reference else None)
    for at, (path, inverse) in enumerate(files):
        if is_warp(path) and units[space := at + (not inverse)] is None:
            units[space] = read_header(path)[0].unit
    steps, before = [], grid.unit
    for (path, inverse), unit in zip(files, units[1:], strict=True):
        after = unit or before
        grids = None
        if reference and not files[1:]:
            grids = (grid, reference) if inverse else (reference, grid)
        own_units = (before, after) if inverse else (after, before)
        steps.append(Transform.read(path, inverse, own_units, matrix_format, grids))
        before = after
    return steps


def composed(steps: Sequence[Transform], reference: Grid | None) -> tuple[Warp, Array]:
    """The one warp that takes an image through all the steps, and where that is defined.

    It lies on `reference`, or else on the grid of the last step.
    """
    last = steps[-1]
    if not (grid := reference or (last.warp.grid if last.warp and not last.inverse else None)):
        what = "its inverse" if last.warp else "an affine"
        raise InputError(f"{last.path}: {what} needs a reference image, on the grid of the output")
    points, defined = grid.positions(), np.ones(grid.shape, bool)
    for step in reversed(steps):
        points, covered = step.mapped(points)
        defined &= covered
        if np.count_nonzero(defined) < 8:
            raise InputError(
                f"{step.path}: the output's grid misses this warp; are the transforms in the "
                "order in which the image goes through them?"
            )
    return fitted_warp(last.path, points, grid, defined), defined
