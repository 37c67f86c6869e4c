"""Taking images and streamlines through warps and affines that were made elsewhere."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError, blaming
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.interpolation import inside
from dwiatlas.fields.warp import Warp
from dwiatlas.io.gradients import fsl_axes, write_dwi
from dwiatlas.io.harmonics import read_harmonics
from dwiatlas.io.images import read_grid, read_header, read_image, storage_of, write_image
from dwiatlas.io.labels import whole_numbers
from dwiatlas.io.tracks import header_grid, read_tracks, write_tracks
from dwiatlas.io.transforms import regridded_warp
from dwiatlas.methods import method_for
from dwiatlas.methods.sh import HarmonicMethod
from dwiatlas.prepare.series import read_gradients
from dwiatlas.prepare.whole_series import read_whole_series
from dwiatlas.recon.warp_dwi import warped_dwi
from dwiatlas.recon.warp_maps import (
    TENSOR_ENTRIES,
    keep_missing,
    tensor_rule,
    warped_labels,
    warped_values,
)
from dwiatlas.report.quality import extrapolation_warnings
from dwiatlas.sphere.harmonics import size_of
from dwiatlas.sphere.point_spread import HIGHEST_ORDER, reorient_fods
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.stages.chain import Transform, composed, read_transforms
from dwiatlas.stages.direction import Data, direction_warnings
from dwiatlas.stages.order import order_warnings, require_all_parts
from dwiatlas.stages.step import Outputs


@dataclass(frozen=True)
class Chain:
    """The transforms that data go through, in that order.

    Attributes
    ----------
    files : sequence of (Path, bool)
        Each warp or affine, and whether its inverse is used.
    reference : Path or None
        An image on the output's grid; by default that is the last warp's.
    matrix_format : str or None
        The convention of any bare matrix among the files, as in `read_any_affine`.
    check_direction : bool
        Whether to refuse transforms that are known to go the wrong way, or in the wrong order.
    """

    files: Sequence[tuple[Path, bool]]
    reference: Path | None = None
    matrix_format: str | None = None
    check_direction: bool = True

    def __str__(self) -> str:
        return " and ".join(str(path) for path, _ in self.files)

    @property
    def reference_grid(self) -> Grid | None:
        """The output's grid, if one was given."""
        return read_grid(self.reference) if self.reference else None

    def warnings(self, data: Data, transforms: Sequence[Transform]) -> list[str]:
        """Refuse a wrong direction or order, and return a warning for each doubt that remains."""
        if not self.check_direction:
            return []
        reference = self.reference_grid
        try:
            warnings = order_warnings(transforms, for_tracks=data.points is not None)
            require_all_parts(transforms, [data.grid, reference])
            final = None if transforms[1:] else reference
            return warnings + direction_warnings(data, transforms[0], final)
        except InputError as error:
            raise InputError(f"{error}. If you mean it, give --no-direction-check") from None

    def as_one_warp(self, image: Path, *, is_dwi: bool = False) -> tuple[Warp, Array, list[str]]:
        """Compose the transforms on the output's grid. Also gives their extent, and warnings."""
        grid, reference = read_header(image)[0], self.reference_grid
        transforms = read_transforms(self.files, grid, reference, self.matrix_format)
        warnings, first = self.warnings(Data(image, grid), transforms), transforms[0]
        if first.warp and first.defined is not None and not transforms[1:]:
            alone = regridded_warp(first.path, first.warp, first.defined, reference, first.inverse)
            return *alone, warnings
        if is_dwi and (free := [t.path for t in transforms if t.warp and t.warp.q_map]):
            raise InputError(f"{free[0]}: a warp with a q-space part takes DWI only on its own")
        return *composed(transforms, reference), warnings


def warp_dwi(out: Path, settings: Settings, scan: Scan, chain: Chain) -> Outputs:
    """Resample a DWI series into the file `out`, and return the outputs of `WarpDwi`."""
    warp, defined, warnings = chain.as_one_warp(scan.image, is_dwi=True)
    blamed = f"{scan.image} through {chain}"
    warped, table, dropped = resampled_series(settings, scan, warp, blamed)
    _blank(warped, ~defined)
    shells = read_gradients(scan).shell_bvals()[1:], table.shell_bvals()[1:]
    warnings += dropped + extrapolation_warnings(scan.image, *shells)
    files = map(str, write_dwi(out, warped, warp.grid, table))
    outputs: Outputs = dict(zip(("dwi", "bval", "bvec", "grad"), files, strict=False))
    return outputs | {"warnings": warnings}


def resampled_series(
    settings: Settings, scan: Scan, warp: Warp, blamed: object
) -> tuple[Array, GradientTable, list[str]]:
    """Resample and reorient a whole series, in its own units.

    Parameters
    ----------
    blamed : object
        What an error should name.

    Returns
    -------
    series : (X, Y, Z, volumes) array
    table : GradientTable
        The setting `fbf.table` if it is set, and otherwise the scan's own.
    warnings : list of str
        Of what was mended, and of any fault that is left.
    """
    series, rows = read_whole_series(scan, settings), settings.fbf.table
    target = GradientTable.from_rows(rows) if rows else series.table
    with blaming(blamed):
        warped = warped_dwi(
            series.values, series.known, series.grid, series.table, warp, target, settings
        )
    keep_missing(warped, series.known, series.grid, warp)
    return warped, target, [f"{scan.image}: {flag.text}" for flag in series.flags]


def warp_image(
    out: Path,
    settings: Settings,
    image: Path,
    chain: Chain,
    image_type: str,
    *,
    reorient: bool = True,
    modulate: bool = False,
    tensor_layout: str = "mrtrix",
) -> Outputs:
    """Resample an image into the file `out`, and return the outputs of `WarpImage`.

    That interface describes the arguments.
    """
    warp, defined, warnings = chain.as_one_warp(image)
    if not (inside(read_header(image)[0], warp.positions()) & defined).any():
        raise InputError(f"{image}: {chain} reads from nowhere in it")
    interpolation = settings.resample.interpolation
    if image_type == "sh":
        warped = _warped_harmonics(image, warp, settings, reorient, modulate)
    elif image_type == "tensor":
        warped = _warped_tensors(image, warp, interpolation, tensor_layout, reorient)
    elif image_type == "scalar":
        warped = _warped_scalars(image, warp, interpolation, modulate)
    else:
        warped = _warped_labels(image, warp)
    _blank(warped, ~defined)
    return {"out_file": str(write_image(out, warped, warp.grid)), "warnings": warnings}


def warp_tracks(out: Path, path: Path, chain: Chain) -> Outputs:
    """Move the streamlines of `path` into the file `out`, and return `WarpTracks`' outputs."""
    tracks = read_tracks(path)
    points = tracks.streamlines._data.reshape(-1, 3)  # All streamlines' points, not a copy.
    transforms = [Transform.read(*file, (1, 1), chain.matrix_format) for file in chain.files]
    first, last = transforms[0], transforms[-1]
    if first.warp and not first.inverse:  # Trackers ignore a header's unit.
        points *= first.warp.grid.unit
    warnings = chain.warnings(Data(path, header_grid(tracks), points), transforms)
    for each in transforms:
        if each.warp and not each.inverse and each is not first:
            points *= each.warp.grid.unit
        points[:], covered = each.mapped(points)
        if each.warp and each.inverse:
            points /= each.warp.grid.unit
        if (beyond := 1 - float(covered.mean()) if len(points) else 0.0) > 0.5:
            raise InputError(f"{path}: it lies outside {each.path}; use the opposite warp")
        if beyond:
            which = each.path.name if transforms[1:] else "the warp"
            warnings.append(
                f"{path}: {beyond:.1%} of its points lie outside {which}, which was extended."
            )
    written = write_tracks(out, tracks, chain.reference_grid or _grid_after(last, points))
    return {"out_file": str(written), "warnings": warnings}


def _blank(warped: Array, undefined: Array) -> None:
    """Mark the voxels that the transforms do not define: by NaN if it has any, or else by 0."""
    warped[undefined] = np.nan if np.isnan(warped).any() else 0


def _warped_harmonics(
    path: Path, warp: Warp, settings: Settings, reorient: bool, modulate: bool
) -> Array:
    data, grid = read_harmonics(path, settings.recon.sh_basis, None, settings.recon.sh_frame)
    if reorient and data.shape[3] > size_of(HIGHEST_ORDER):
        raise InputError(f"{path}: SH are reoriented only up to order {HIGHEST_ORDER}")
    rule = None
    if reorient:  # As in a build with these settings; if that writes no SH, as the method sh does.
        rule = method_for(settings).reorientation() or HarmonicMethod(settings).reorientation()
    if modulate:
        if rule is not reorient_fods:
            raise InputError("only FODs that are reoriented by the Jacobian can be modulated")
        rule = partial(reorient_fods, modulate=True)
    return warped_values(data, grid, warp, rule, settings.resample.interpolation)


def _warped_tensors(
    path: Path, warp: Warp, interpolation: str, layout: str, reorient: bool
) -> Array:
    if storage_of(path).shape[3:] != (6,):
        raise InputError(f"{path}: a tensor image has the shape (X, Y, Z, 6)")
    data, grid = read_image(path)
    source, target = (fsl_axes(g) if layout == "fsl" else np.eye(3) for g in (grid, warp.grid))
    diagonal = data[..., np.equal(*TENSOR_ENTRIES[layout])]
    if (diagonal < 0).any(axis=-1).sum() > 0.45 * (diagonal != 0).any(axis=-1).sum():
        raise InputError(f"{path}: its diagonal is often negative; is its layout not {layout}?")
    rule = tensor_rule(layout, source, target, reorient=reorient)
    return warped_values(data, grid, warp, rule, interpolation)


def _warped_scalars(path: Path, warp: Warp, interpolation: str, modulate: bool) -> Array:
    data, grid = read_image(path)
    volumes = data.reshape(*grid.shape, -1)
    finite = np.isfinite(volumes)
    # The volumes are separate maps, so a gap in one must not become a gap in all.
    parts = 1 if (finite == finite[..., :1]).all() else volumes.shape[3]
    each = (dense(part) for part in np.split(volumes, parts, axis=3))
    warped = np.concatenate([warped_values(v, grid, warp, None, interpolation) for v in each], 3)
    if modulate:
        warped *= np.abs(warp.determinants())[..., None]
    return warped.reshape(warp.grid.shape + data.shape[3:])


def _warped_labels(path: Path, warp: Warp) -> Array:
    data, grid = read_image(path, np.float64)
    if (labels := whole_numbers(data)) is None:
        raise InputError(f"{path}: labels are whole numbers below 2^31; is it --type scalar?")
    return warped_labels(labels, grid, warp)


def _grid_after(last: Transform, points: Array) -> Grid:
    """Choose a grid in the space where streamlines end up, for the header of a .trk."""
    if not last.warp:
        return Grid.around(points if len(points) else np.zeros((1, 3)), 1, 1)
    if last.inverse:
        return last.warp.grid
    return Grid.around(last.warp.positions()[last.defined], last.warp.grid.voxel_size, 0)
