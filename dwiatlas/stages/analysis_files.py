"""What the steps of `measure` and `stratify` are given of an atlas, and what they hand on.

The arrays are stored in the compact form of `io.compact`, without any loss.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from scipy import sparse

from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.names import CONFIG
from dwiatlas.compute.arrays import Array
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.io.compact import load_grid, save_arrays
from dwiatlas.metrics.regions import Regions, Rows
from dwiatlas.template.stratum_image import Parts
from dwiatlas.template.stratum_shape import Shape

_SPARSE_PARTS = "data", "indices", "indptr"


@dataclass(frozen=True)
class AtlasFiles:
    """An atlas as the input of a step. The cache hashes `files`, which the folder alone would hide.

    Attributes
    ----------
    folder : Path
        The atlas folder.
    files : tuple of Path
        Every file in it that the step may read.
    """

    folder: Path
    files: tuple[Path, ...]

    @classmethod
    def of_template(cls, atlas: Atlas) -> Self:
        """List the atlas's settings and the files of its template."""
        return cls(atlas.folder, (atlas.folder / CONFIG, *atlas.template_files.files))

    def including(self, *files: Path) -> Self:
        """Return a copy that lists these files too."""
        return replace(self, files=(*self.files, *files))

    def opened(self) -> Atlas:
        """Open the atlas."""
        return Atlas(self.folder)


def save_regions(path: Path, regions: Regions) -> str:
    """Write regions with their partial volumes."""
    arrays = {
        f"{matrix}.{part}": getattr(getattr(regions, matrix), part)
        for matrix in Rows._fields
        for part in (*_SPARSE_PARTS, "shape")
    }
    arrays |= {"labels": regions.labels, "voxels": regions.voxels}
    return save_arrays(path, _of_grid(regions.grid) | arrays)


def load_regions(path: str) -> Regions:
    """Read what `save_regions` wrote."""
    with np.load(path) as file:
        matrices = [
            sparse.csr_array(
                tuple(file[f"{name}.{part}"] for part in _SPARSE_PARTS),
                tuple(file[f"{name}.shape"]),
            )
            for name in Rows._fields
        ]
        return Regions(load_grid(path), file["labels"], file["voxels"], *matrices)


def save_reference(path: Path, mean: Image, region: Array) -> str:
    """Write a template's first channel and its maps, also outside its mask, and a `region`."""
    arrays = {"first": mean.oriented[..., :1], "brain": mean.brain, "known": mean.known}
    maps = {f"map.{name}": values for name, values in mean.scalars.items()}
    return save_arrays(path, _of_grid(mean.grid) | arrays | maps | {"region": region})


def load_reference(path: str) -> tuple[Image, Array]:
    """Read the image and the region that `save_reference` wrote."""
    with np.load(path) as file:
        maps = {key.removeprefix("map."): file[key] for key in file if key.startswith("map.")}
        mean = Image(load_grid(path), file["first"], maps, file["brain"], file["known"])
        return mean, file["region"]


def save_terms(path: Path, shape: Shape, parts: Parts, known: Array) -> str:
    """Write what one scan adds to a stratum's sums."""
    arrays = {"log_stretch": shape.log_stretch, "velocity": shape.velocity, "known": known > 0}
    for (kind, name), (values, has_data) in parts.items():
        arrays |= {f"values.{kind}.{name}": values, f"has_data.{kind}.{name}": has_data}
    return save_arrays(path, _of_grid(shape.grid) | arrays)


def load_terms(path: str) -> tuple[Shape, Parts, Array]:
    """Read what `save_terms` wrote."""
    with np.load(path) as file:
        parts: Parts = {}
        for _, kind, name in (key.split(".", 2) for key in file if key.startswith("values.")):
            arrays = file[f"values.{kind}.{name}"], file[f"has_data.{kind}.{name}"]
            parts[kind, name if kind == "map" else int(name)] = arrays
        known = file["known"].astype(np.float32)
        return Shape(load_grid(path), file["log_stretch"], file["velocity"]), parts, known


def _of_grid(grid: Grid) -> dict[str, Array]:
    return {"shape": np.array(grid.shape), "grid": grid.affine, "unit": np.array(grid.unit)}
