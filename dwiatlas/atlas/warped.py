"""Reading an atlas's template and scans as they were averaged, in order to average them anew."""

import statistics
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dwiatlas.atlas.folder import Atlas, AtlasScan
from dwiatlas.compute.arrays import Array, dense
from dwiatlas.errors import InputError
from dwiatlas.fields.image import TISSUES, Image
from dwiatlas.fields.warp import Warp
from dwiatlas.io.images import read_header, read_image, read_on_grid, verify
from dwiatlas.io.transforms import read_warp
from dwiatlas.template.scan_maps import TENSOR_MAPS

_SPREAD = "coverage", "variability"
_AVERAGED = *TISSUES, *TENSOR_MAPS, "b0", "t1", "t2"
_LEAST_WHITE = 1e-4  # Below this fraction of white matter, a voxel's total cannot be worked out.


def read_mean(atlas: Atlas) -> Image:
    """Read `Atlas.template` with its mask, its averaged maps, its coverage and its variability."""
    data, grid = read_image(atlas.template)
    # A DWI template's tissues are fitted to it, and are not averages.
    is_series = atlas.names.method.writes_series
    names = [name for name in (*_AVERAGED, *_SPREAD) if not (is_series and name in TISSUES)]
    paths = {name: atlas.names.template_map(name) for name in names}
    paths = {name: path for name, path in paths.items() if path in atlas.maps.values()}
    paths |= {name: atlas.maps[name] for name in further_map_names(atlas)}
    maps = {name: read_on_grid(path, grid, atlas.template) for name, path in paths.items()}
    mask = read_on_grid(atlas.mask, grid, atlas.template)
    return Image(grid, data.reshape(*grid.shape, -1), maps, mask, dense(maps["coverage"] > 0))


def further_map_names(atlas: Atlas) -> list[str]:
    """Return the names of the user's own maps that the atlas averaged."""
    names = atlas.maps.keys() - {*_AVERAGED, *_SPREAD}
    return sorted(
        n for n in names if n.isalnum() and atlas.maps[n] == atlas.names.further_template_map(n)
    )


def require_files(scan: AtlasScan) -> None:
    """Raise `InputError` if a file that is needed to average a scan is missing or cut short."""
    names = scan.atlas.names
    verify(names.scan_warp_paths(scan.id)[0])
    verify(names.scan_mask_path(scan.id))
    if not scan.atlas.settings.outputs.warped:
        raise InputError(
            f"{scan.atlas.folder}: it lacks its scans in the template's space. Build it again with "
            "outputs.warped=true; the registration is reused"
        )
    verify(names.scan_image_path(scan.id))
    if scan.qc.get("lesion_ml") and not scan.valid_mask:
        raise InputError(
            f"{scan.atlas.folder}: {scan} has no desc-valid_mask, so its lesion would be averaged. "
            "Build the atlas again to get one"
        )


def files_to_average(scan: AtlasScan) -> list[Path]:
    """List the existing files of a scan that `read_scan_warp` and `read_warped` may read."""
    maps = (path for _, path in scan.atlas.names.stored_scan_maps(scan.id))
    files = scan.forward_warp, scan.mask, scan.warped, scan.valid_mask, *maps
    return sorted(set(filter(None, files)))


def read_scan_warp(scan: AtlasScan) -> Warp:
    """Read the warp from the template's points to a scan's, in mm."""
    names, template = scan.atlas.names, scan.atlas.template
    path, mask = names.scan_warp_paths(scan.id)[0], names.scan_mask_path(scan.id)
    warp = read_warp(path, unit=read_header(mask)[0].unit)[0]
    if not warp.grid.matches(read_header(template)[0]):
        raise InputError(f"{path}: it is not on the grid of {template}")
    return warp


def averaging_gains(atlas: Atlas) -> dict[str, float]:
    """Return the factor by which each scan's stored image was multiplied to go into the average.

    It is 1 for the scans that dwiatlas normalised and fitted. SH images that another tool fitted
    are stored on their own scale, and were brought to a common one only for the average. Scans
    with a weight of 0 are left out.
    """
    rows = {scan.name: scan.qc for scan in atlas.scans if scan.weight > 0}
    if all(row.get("rescaled_by") for row in rows.values()):
        return {name: row["rescaled_by"] for name, row in rows.items()}
    # Older atlases have only "gain". For precomputed SH images, which have no shells, and for FODs
    # from a replaced stage, it is relative to the median scan and has not been applied.
    gains = {name: row.get("gain") or 1.0 for name, row in rows.items()}
    is_relative = abs(statistics.median(gains.values()) - 1) < 1e-3
    is_sh = atlas.template == atlas.sh_template
    return {
        name: 1 / gains[name] if is_sh and (is_relative or not row.get("shells")) else 1.0
        for name, row in rows.items()
    }


def read_warped(scan: AtlasScan, warp: Warp, mean: Image, gain: float) -> Image:
    """Read a scan in the template's space, on the template's scale.

    Parameters
    ----------
    scan : AtlasScan
        The scan to read.
    warp : Warp
        The scan's warp, from `read_scan_warp`.
    mean : Image
        The atlas's template, from `read_mean`.
    gain : float
        The scan's factor, from `averaging_gains`.

    Returns
    -------
    Image
        Its scalars are those of the template's maps that the scan has too. They hold the mean over
        the brain's part of a voxel, and NaN where the scan has no brain.
    """
    data = _read(scan.atlas.names.scan_image_path(scan.id), scan, mean)
    oriented = np.nan_to_num(data.reshape(*warp.grid.shape, -1), copy=False)
    oriented *= np.float32(gain)
    paths = scan.atlas.names.statistical_maps(scan.id).items()
    stored = {n: _read(p, scan, mean) for n, p in paths if n in mean.scalars or "_fraction" in n}
    brain, known = extent_of(scan, warp, mean)
    maps = _tissues(stored, mean, oriented[..., 0], brain)
    for name in (*TENSOR_MAPS, *further_map_names(scan.atlas)):
        if name in mean.scalars and name in stored:
            maps[name] = stored[name]
    scalars = {name: np.where(brain > 0.5, data, np.nan) for name, data in maps.items()}
    return Image(warp.grid, oriented, scalars, brain, dense(known))


def extent_of(scan: AtlasScan, warp: Warp, mean: Image) -> tuple[Array, Array]:
    """Return the fraction of each voxel that is a scan's brain, and where the scan has data."""
    names = scan.atlas.names
    mask, grid = read_image(names.scan_mask_path(scan.id))
    own = Image(grid, np.zeros((*grid.shape, 0), np.float32), {}, mask, np.ones_like(mask))
    warped = own.warped(warp, None)
    valid = _read(scan.valid_mask, scan, mean) > 0 if scan.valid_mask else warped.mask
    # The masks do not tell a hole in the data from the outside of the brain. In an atlas that has
    # valid masks the log-Jacobian does, since it is 0 in a hole. In an older one, any gap within
    # the template's brain is taken for a hole, where the coverage shows that some scan has one.
    holes, volumes = mean.mask, names.scan_map_path(scan.id, "logjacobian")
    if scan.valid_mask and volumes.is_file():
        holes = _read(volumes, scan, mean) == 0
    holes = holes & (mean.scalars["coverage"] < 1)
    return warped.brain, (warped.known > 0) & (valid | ~(warped.mask | holes))


def _tissues(
    maps: Mapping[str, Array], mean: Image, white: Array, brain: Array
) -> dict[str, Array]:
    """Work out the isotropic tissues' amplitudes from their fractions and white matter's."""
    tissues = [name for name in TISSUES if name in mean.scalars]
    fractions = {n: maps[f"{n}_fraction"] for n in ("wm", *tissues) if f"{n}_fraction" in maps}
    if (share := fractions.pop("wm", None)) is None:
        return {}
    # In pure fluid the fractions do not determine the total, so it is taken to be the template's.
    total = mean.oriented[..., 0] + np.sum([mean.scalars[name] for name in tissues], axis=0)
    np.divide(white, share, out=total, where=share > _LEAST_WHITE)
    return {name: values * total / brain.clip(0.5) for name, values in fractions.items()}


def _read(path: Path, scan: AtlasScan, mean: Image) -> Array:
    data, grid = read_image(path)
    if not grid.matches(mean.grid):
        raise InputError(f"{path}: it is not on the grid of {scan.atlas.template}")
    return data
