"""MRtrix3's fixel directories.

Such a directory has ``index.mif``, which gives each voxel's number of fixels and the row of its
first, ``directions.mif``, and any number of data files. The last two kinds have a row for each
fixel.
"""

from pathlib import Path

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.fixels.segmentation import Fixels
from dwiatlas.io import mif
from dwiatlas.io.images import read_header, read_image, read_on_grid, write_image

STRUCTURE = "index.mif", "directions.mif"
"""The files that define the fixels, which every fixel directory has."""
FIXEL_FILES = *STRUCTURE, "fd.mif"
"""The files that `write_fixels` writes."""


def write_fixels(directory: Path, fixels: Fixels, grid: Grid) -> None:
    """Write a fixel directory with its index, its directions and their fibre densities."""
    index, directions, densities = (directory / name for name in FIXEL_FILES)
    write_fixel_data(directions, fixels.directions)
    write_fixel_data(densities, fixels.densities)
    rows = np.stack([fixels.counts, np.where(fixels.counts, fixels.starts, 0)], -1)
    count = len(fixels.densities)
    index.write_bytes(mif.encoded(rows.astype(np.uint32), grid, "", None, nfixels=count))


def write_fixel_data(path: Path, values: Array) -> None:
    """Write a data file with one value, (F,), or several, (F, K), for each fixel."""
    table = values.reshape(len(values), -1, 1)
    write_image(path, table, Grid(table.shape, np.eye(4)))


def read_fixels(directory: Path, template: Path) -> Fixels:
    """Read a fixel directory that `write_fixels` wrote on the grid of the image `template`.

    Raises
    ------
    InputError
        If a file is missing or damaged, or does not go with the others or with the template.
    """
    index, directions, densities = (directory / name for name in FIXEL_FILES)
    if read_header(index)[1] != (2,):
        raise InputError(f"{index}: not the index of a fixel directory, which has two volumes")
    rows = read_on_grid(index, read_header(template)[0], template)
    counts, starts = np.moveaxis(rows.astype(np.int64), -1, 0)
    total = int(counts.sum())
    fixels = Fixels(
        counts, _read_table(directions, total, 3), _read_table(densities, total, 1)[:, 0]
    )
    # The index was read as float32, which rounds beyond 2^24, so round the expected rows alike.
    if (starts != dense(fixels.starts))[counts > 0].any():
        raise InputError(f"{index}: its fixels are not in the order in which dwiatlas wrote them")
    return fixels


def read_fixel_data(path: Path, count: int) -> Array:
    """Read a value for each of so many fixels, (F,), or raise `InputError`. NaN is missing."""
    data = read_image(path)[0]
    if data.shape != (count, 1, 1):
        raise InputError(f"{path}: its shape is {data.shape}, and the index has {count} fixels")
    return data.ravel()


def _read_table(path: Path, rows: int, columns: int) -> Array:
    data = read_image(path)[0]
    if data.shape != (rows, columns, 1):
        raise InputError(f"{path}: its shape is {data.shape}, and the index has {rows} fixels")
    if not np.isfinite(data).all():
        raise InputError(f"{path}: some of its values are not finite")
    return data[..., 0]
