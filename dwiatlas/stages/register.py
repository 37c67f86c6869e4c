"""The stages "affine" and "register": one image onto another, or onto a template."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import rescaled
from dwiatlas.fields.image import Image, known_voxels
from dwiatlas.fields.jacobian import unfolded
from dwiatlas.fields.warp import Warp
from dwiatlas.io.affines import write_affine
from dwiatlas.io.compact import load_grid, load_image, load_record, save_warp
from dwiatlas.io.gradients import write_dwi
from dwiatlas.io.harmonics import read_harmonics, turned
from dwiatlas.io.images import write_image
from dwiatlas.io.records import ScanRecord
from dwiatlas.io.transforms import q_map_file, write_mrtrix_warp
from dwiatlas.methods import as_scan
from dwiatlas.prepare.scalar import read_scalar
from dwiatlas.recon.imputation import impute_from_neighbours
from dwiatlas.recon.warp_maps import keep_missing
from dwiatlas.report.quality import extrapolation_warnings
from dwiatlas.stages.apply import resampled_series
from dwiatlas.stages.inputs import gradient_outputs
from dwiatlas.stages.pair import Pair, prepared_pair
from dwiatlas.stages.step import Outputs

_MARGIN_VOXELS = 5


def align_images(
    folder: Path,
    settings: Settings,
    moving: Scan,
    fixed: Scan,
    *,
    initial_warp: str | None = None,
    matrix_format: str | None = None,
    compact: bool = False,
) -> Outputs:
    """Align two images affinely, and return the outputs of `AffineRegistration`.

    That interface describes the arguments. The files are written in `folder`.
    """
    with prepared_pair(folder, settings, moving, fixed) as pair:
        pair.require_alike_outlines()
        start = pair.load_warp(initial_warp, matrix_format).affine if initial_warp else None
        pair = pair.with_best_map(start)
        warp = Warp(pair.grid, _affine(pair, start))
        if compact:
            return {"affine_file": save_warp(folder / "affine", warp)}
        warped, warnings = folder / "warped.nii.gz", pair.warnings()
        if moving.is_dwi:
            _write_whole_series(warped, pair, moving, warp)
        else:
            warnings += _write_warped(warped, pair, warp)
        affine = rescaled(warp.affine, warp.grid.unit, 1 / load_grid(pair.moving).unit)
    return gradient_outputs(warped) | {
        "affine_file": str(write_affine(folder / "affine.txt", affine)),
        "warped_file": str(warped),
        "warnings": warnings,
    }


def register_images(
    folder: Path,
    settings: Settings,
    moving: Scan,
    fixed: Scan,
    *,
    initial_warp: str | None = None,
    matrix_format: str | None = None,
    levels: Sequence[int] | None = None,
    leave_out: str | None = None,
    compact: bool = False,
) -> Outputs:
    """Register two images diffeomorphically, and return the outputs of `SHRegistration`.

    That interface describes the arguments; here `initial_warp` may be an affine too. The method is
    that of the settings, or else the best for the data. The files are written in `folder`.
    """
    with prepared_pair(folder, settings, moving, fixed, leave_out) as pair:
        levels = _checked_levels(pair, levels)
        pair.require_alike_outlines()
        given = pair.load_warp(initial_warp, matrix_format) if initial_warp else None
        pair = pair.with_best_map(given.affine if given else None)
        start = given or Warp(pair.grid, _affine(pair))
        warp = _refined(pair, start, levels) if levels else start
        if compact:
            return {"forward_warp": pair.save_warp(folder, warp, start)}
        return _write_results(folder, pair, warp)


def _affine(pair: Pair, start: Array | None = None) -> Array:
    rigid = pair.settings.affine.rigid
    return pair.method.align(pair.moving_features(), pair.fixed_features(), start, rigid=rigid)


def _checked_levels(pair: Pair, levels: Sequence[int] | None) -> Sequence[int]:
    """Return the resolutions to run: by default each once, and none if `template.rounds` is 0."""
    count = pair.method.levels
    if levels is None:
        return range(count if pair.settings.template.rounds else 0)
    if not all(0 <= level < count for level in levels):
        raise InputError(f"levels must lie between 0 and {count - 1} (got {list(levels)})")
    return levels


def _refined(pair: Pair, start: Warp, levels: Sequence[int]) -> Warp:
    method, grid = pair.method, start.grid
    if method.writes_series and start.field is not None and start.hint is None:
        # A flow resumes only from its own momentum. So move the image by the given warp first,
        # find a flow for what is left, and compose the two.
        moved = as_scan(method, method.warp(load_image(pair.moving), start))
        identity = Warp(grid, np.eye(4))
        rest = method.register(method.features(moved), pair.fixed_features(), identity, levels)
        found = start.after(rest)
    elif pair.fixed_is_template:
        return method.register(pair.moving_features(), pair.sharp_template(), start, levels)
    else:
        # Unlike a template's grid, a scan's has much background, which would only cost time.
        fixed = pair.fixed_features()
        start = start.on(fixed.grid.boxed(fixed.mask, _MARGIN_VOXELS))
        found = method.register(pair.moving_features(), fixed, start, levels).on(grid)
    least = pair.settings.demons.min_jacobian
    return replace(found, field=unfolded(found.displacement(), grid, least))


def _write_results(folder: Path, pair: Pair, warp: Warp) -> Outputs:
    forward, back, warped = (folder / f"{name}.nii.gz" for name in ("warp", "inverse", "warped"))
    native = load_grid(pair.moving)
    write_mrtrix_warp(forward, warp.positions() / native.unit, warp.grid, warp.q_map)
    inverse = warp.inverse_positions(native.positions()) / warp.grid.unit
    write_mrtrix_warp(back, inverse, native, warp.inverse_q_map(native))
    warnings = pair.warnings() + _write_warped(warped, pair, warp)
    return gradient_outputs(warped) | {
        "forward_warp": str(forward),
        "inverse_warp": str(back),
        "warped_file": str(warped),
        "q_space_files": [str(q_map_file(file)) for file in (back, forward) if warp.q_map],
        "warnings": warnings,
    }


def _write_warped(path: Path, pair: Pair, warp: Warp) -> list[str]:
    """Write the moving image on the fixed grid, in its own units. Returns any warnings."""
    method, record = pair.method, load_record(pair.moving, ScanRecord)
    image = _image_to_write(pair, record)
    warped = method.series(method.warp(image, warp))
    if not record.is_dwi:
        keep_missing(warped, image.known > 0, image.grid, warp)
    gain = record.gain if record.is_dwi and record.gain else 1
    if table := method.table:
        warped *= gain
        write_dwi(path, warped, warp.grid, table)
        return extrapolation_warnings(record.source, record.shells, table.shell_bvals()[1:])
    write_image(path, gain * warped[..., 0] if warped.shape[3] == 1 else warped, warp.grid)
    return []


def _image_to_write(pair: Pair, record: ScanRecord) -> Image:
    """Load a fitted series, or else the unmasked image: its mask only guided the registration."""
    if record.is_dwi:
        return replace(load_image(pair.moving), scalars={})
    if record.modality:
        values, known, grid = read_scalar(Path(record.source))
        return Image(grid, values, {}, dense(known), dense(known))
    recon = pair.settings.recon
    data, grid = read_harmonics(Path(record.source), recon.sh_basis, recon.order, recon.sh_frame)
    impute_from_neighbours(data)
    known = known_voxels(data)
    if record.correction and pair.settings.inputs.correct_axes:
        data = turned(data, np.array(record.correction))
    return Image(grid, data, {}, dense(data.any(axis=-1)), dense(known))


def _write_whole_series(path: Path, pair: Pair, scan: Scan, warp: Warp) -> None:
    """Write a series as `WarpDwi` does."""
    warped, written_table, _ = resampled_series(pair.settings, scan, warp, scan.image)
    write_dwi(path, warped, warp.grid, written_table)
