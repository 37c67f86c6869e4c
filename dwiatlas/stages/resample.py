"""A scan's one resampling from its own grid into the template, and the files that it gets."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from dwiatlas.atlas.derivatives import Derivatives
from dwiatlas.atlas.publish import STAGING
from dwiatlas.cohort.further_maps import read_map
from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.arrays import Array
from dwiatlas.configs.settings import Settings
from dwiatlas.fields.grid import Grid, moved
from dwiatlas.fields.image import Image
from dwiatlas.fields.jacobian import unfolded
from dwiatlas.fields.warp import Warp
from dwiatlas.io import compact
from dwiatlas.io.records import ScanRecord
from dwiatlas.methods import Method, method_for
from dwiatlas.stages.score import with_warp_figures
from dwiatlas.stages.step import Outputs, staged_files, step
from dwiatlas.template.scan_maps import (
    as_summands,
    log_jacobians,
    tensor_maps,
    tissue_fractions,
    valid_voxels,
    warped_map,
)
from dwiatlas.template.symmetry import mirror_of, mirrored
from dwiatlas.template.tensors import warped_log_tensors, without_tensors


@step(
    "warped", "files", "forward_warp", "inverse_warp", "warped_file",
    reads=("outputs", "demons.min_jacobian", "resample", "template.symmetric"),
    uses=("warp", "series"),
)  # fmt: skip
def resample_scan(
    folder: Path,
    settings: Settings,
    scan: Scan,
    image: str,
    warp: str,
    session_warp: str | None = None,
    responses: str | None = None,
    maps: Mapping[str, str] = {},
) -> Outputs:
    """Resample a scan into the template in one interpolation, and write its files.

    Parameters
    ----------
    image
        The whole scan, on its own grid.
    warp, session_warp
        Its subject's warp into the template; and its own into its subject's template, if any.
    responses
        To be written beside it.
    maps
        Its further maps, by name.

    Returns
    -------
    dict
        `warped`, the compact image to average. The `files` for the user, among them MRtrix3's
        `forward_warp` and `inverse_warp`, and `warped_file` if `outputs.warped` asks for it.
    """
    method, native = method_for(settings), compact.load_image(image)
    out = Derivatives(folder / STAGING, settings, scan.modality)
    subject = compact.load_warp(warp)
    within = compact.load_warp(session_warp) if session_warp else None
    whole = _composed(subject, within, settings)
    inverse = whole.inverse_positions(native.grid.positions())
    outputs = _write_warps(out, scan, native.grid, whole, inverse, within)

    out.scan_mask(scan, native)
    if responses:
        out.scan_response(scan, compact.load_responses(responses)[str(scan)])
    if settings.outputs.native:
        in_place = Warp(native.grid, np.eye(4))
        out.native_scan(scan, method.warp(native, in_place) if out.table else native)
    if settings.outputs.unoriented and not scan.is_scalar:
        out.warped_scan(scan, method.warp(native, whole, reorient=False), reoriented=False)
    warped, further = _resampled(method, native, whole, maps)
    if settings.outputs.warped:
        outputs["warped_file"] = str(out.warped_scan(scan, warped))
    volumes = {
        part: np.where(warped.known > 0, logarithms, 0)
        for part, logarithms in log_jacobians(whole, subject, within).items()
    }
    _write_maps(out, scan, method, warped, volumes, further)

    record = with_warp_figures(
        compact.load_record(image, ScanRecord), scan, native, warped, volumes[None],
        whole=whole, inverse=inverse, subject=subject, within=within, is_sh=not out.table,
    )  # fmt: skip
    written = out.statistical_maps(scan.id).items()
    record = replace(record, maps={n: path.relative_to(out.root).as_posix() for n, path in written})
    other_side = None
    if settings.template.symmetric:
        other_side = _resampled(method, native, mirrored(whole), maps)[0].without_lesion()
    saved = compact.save_image(folder / "warped", warped.without_lesion(), record, other_side)
    return outputs | {"warped": saved, "files": staged_files(folder)}


def _composed(subject: Warp, within: Warp | None, settings: Settings) -> Warp:
    """Return a scan's whole warp. Each of its two parts may scale a volume up to the limit."""
    if not within:
        return subject
    warp, least = within.after(subject), settings.demons.min_jacobian**2
    return (
        warp if warp.field is None else replace(warp, field=unfolded(warp.field, warp.grid, least))
    )


def _write_warps(
    out: Derivatives, scan: Scan, grid: Grid, warp: Warp, inverse: Array, within: Warp | None
) -> Outputs:
    if within and out.settings.outputs.subject_templates:
        back = within.inverse_positions(grid.positions())
        out.scan_warps(scan, within, grid, back, ("session", out.subject_space))
    if out.settings.template.symmetric:
        back = moved(mirror_of(warp.grid), inverse)
        out.scan_warps(scan, mirrored(warp), grid, back, out.mirrored_spaces)
    forward_file, inverse_file = out.scan_warps(scan, warp, grid, inverse)
    out.scan_affine(scan, warp, grid)
    return {"forward_warp": str(forward_file), "inverse_warp": str(inverse_file)}


def _resampled(
    method: Method, image: Image, warp: Warp, maps: Mapping[str, str]
) -> tuple[Image, dict[str, Array]]:
    """Return all of the scan that is averaged, in the template; and its further maps there."""
    warped = method.warp(without_tensors(image), warp)
    further = {
        name: warped_map(*read_map(Path(path), image), warp, warped.mask)
        for name, path in maps.items()
    }
    more = warped_log_tensors(image, warp) | as_summands(further, warped.mask)
    return replace(warped, scalars=warped.scalars | more), further


def _write_maps(
    out: Derivatives,
    scan: Scan,
    method: Method,
    warped: Image,
    volumes: Mapping[str | None, Array],
    further: Mapping[str, Array],
) -> None:
    wanted, grid = out.settings.outputs, warped.grid
    out.scan_valid_mask(scan, valid_voxels(warped), grid)
    for part, logarithms in volumes.items() if wanted.jacobian else ():
        out.scan_map(scan, "logjacobian", logarithms, grid, desc=part)
    for name, values in further.items():
        out.scan_map(scan, name, values, grid)
    if not wanted.maps:
        return
    for name, values in tensor_maps(warped).items():
        out.scan_map(scan, name, values, grid, model="tensor")
    if not out.table and method.model == "csd":
        for name, values in tissue_fractions(warped).items():
            out.scan_map(scan, name, values, grid, model="csd", desc="fraction")
