"""A standard brain, the template's maps that are matched to it, and the warps between the two."""

from pathlib import Path

import numpy as np

from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.names import standard_warp_names
from dwiatlas.compute.arrays import dense
from dwiatlas.errors import InputError, blaming
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.fields.warp import Warp
from dwiatlas.io.images import read_image, read_mask, read_on_grid
from dwiatlas.io.transforms import write_itk_warp, write_mrtrix_warp
from dwiatlas.prepare.scalar import read_scalar
from dwiatlas.recon.foreground import foreground
from dwiatlas.recon.skull import HEAD_OVER_BRAIN, has_dark_shell

_FEWEST_VALUES = 8  # An image with fewer is a mask or a segmentation.
_STRIP = "give a standard brain without its skull, or multiply this one by its brain mask"


def read_standard(path: Path, template: Image) -> Image:
    """Read a standard brain, which must be a skull-stripped 3-D image.

    Raises
    ------
    InputError
        If it has several volumes, is a mask, or has its skull.
    """
    values, known, grid = read_scalar(path)
    with blaming(path):
        mask, was_masked = foreground(values[..., 0], known, grid)
        if not was_masked:
            raise InputError(f"its background is not blank, so it seems to be a head; {_STRIP}")
        if len(np.unique(values[mask])) < _FEWEST_VALUES:
            raise InputError("it has only a few values, as a mask has; give a T1, T2 or FA image")
        times = (grid.radius_of(mask) / template.radius()) ** 3
        # Neither sign is enough: the cohort may be infants, and an FA image may have a bright rim.
        if times > HEAD_OVER_BRAIN and has_dark_shell(values[..., 0], mask, grid):
            raise InputError(
                f"it seems to have its skull: it has a dark layer under its surface, and "
                f"{times:.1f} times the volume of the template's brain; {_STRIP}"
            )
    # The histograms start at 0, the background, but a map of z-scores goes below it.
    values -= min(np.quantile(values[mask], 0.005), 0) * mask[..., None]
    return Image(grid, dense(values.clip(0)), {}, dense(mask), dense(known | ~mask))


def read_contrasts(atlas: Atlas) -> Image:
    """Read the template's maps that show anatomy, as one channel and further scalar maps.

    The channel is the one that looks most like a usual standard: a structural image, or FA.
    """
    stored = atlas.template_files
    data, grid = read_image(stored.image)
    data = np.nan_to_num(data, copy=False)
    named = {name: path for name, path in stored.maps.items() if name != "variability"}
    named |= {name: atlas.maps[name] for name in ("fa", "gfa") if name in atlas.maps}
    maps = {
        name: np.nan_to_num(read_on_grid(path, grid, stored.image)) for name, path in named.items()
    }
    known = maps.pop("coverage") > 0
    if stored.modality or stored.is_fa:
        first = data
    else:
        maps |= {"order 0": dense(data[..., 0]), "order 2": np.linalg.norm(data[..., 1:6], axis=-1)}
        first = maps.pop("fa" if "fa" in maps else "order 2")
    mask = read_mask(atlas.mask, grid, stored.image)
    return Image(grid, dense(first.clip(0))[..., None], maps, dense(mask), dense(known))


def write_warps(folder: Path, template: str, warp: Warp, standard: Grid) -> None:
    """Write both directions of a warp from the template's points to the standard's.

    Parameters
    ----------
    folder : Path
        The folder to write in.
    template : str
        The template's label.
    warp : Warp
        The map to the standard's points, on the template's grid.
    standard : Grid
        The standard image's grid.
    """
    paths, own = (folder / name for name in standard_warp_names(template)), warp.grid
    for grid, source, mapped in ((standard, own, warp.inverse_positions), (own, standard, warp.at)):
        positions = mapped(grid.positions())
        write_mrtrix_warp(next(paths), positions / source.unit, grid)
        write_itk_warp(next(paths), positions, grid)
