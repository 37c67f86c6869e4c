"""Headers of NIfTI-1 and NIfTI-2, through NiBabel. `images` opens the files."""

from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import Any

import nibabel as nib
import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid, rescaled
from dwiatlas.io.storage import VOLUMES_AT_ONCE, Storage, reorder

_UNITS = {"meter": 1000.0, "mm": 1.0, "micron": 0.001}  # In mm, by NiBabel's names.
_SPACE_BITS = 0b111  # Of xyzt_units; the others are for time.
_PLAUSIBLE_MM = 1, 5000  # The width of a field of view.
_SCANNER = 1  # An sform_code.


def storage_of(stream: Any) -> Storage:
    """Parse the header at the start of an uncompressed binary stream."""
    storage = _parsed(stream.read(nib.Nifti2Header.sizeof_hdr))
    return replace(storage, affine=storage.affine.copy())


# A build reads each header several times before its first job, and parsing takes most of the time.
@lru_cache(maxsize=1 << 16)
def _parsed(start: bytes) -> Storage:
    kinds = (nib.Nifti1Header, nib.Nifti2Header)
    kind = next((kind for kind in kinds if kind.may_contain_header(start)), None)
    if kind is None:
        raise InputError("there is no NIfTI header in the file")
    header = kind(start[: kind.sizeof_hdr])
    shape = tuple(map(int, header.get_data_shape()))
    slope, intercept = header.get_slope_inter()
    unit_name = nib.nifti1.unit_codes.label.get(int(header["xyzt_units"]) & _SPACE_BITS)
    unit = _UNITS.get(unit_name, 1.0)
    affine = rescaled(_affine_of(header), 1, unit)
    doubts = _doubt_of_unit(affine, shape, unit, unit_name), _doubt_of_position(header, shape, unit)
    return Storage(
        shape=shape,
        affine=affine,
        dtype=header.get_data_dtype(),
        offset=max(header.get_data_offset(), header.single_vox_offset),
        axes=tuple(range(len(shape))),
        unit=unit,
        slope=slope or 1.0,
        intercept=intercept or 0.0,
        description=header["descrip"].item().decode("ascii", "replace"),
        intent=int(header["intent_code"]),
        doubt="; also, ".join(filter(None, doubts)),
    )


def write_header(
    stream: Any, data: Array, grid: Grid, intent: str | None = None, description: str = ""
) -> None:
    """Start a .nii file for the shape and type of `data`, with the affine as sform and qform."""
    image = nib.Nifti1Image(data, grid.header_affine, dtype=data.dtype)
    image.set_sform(grid.header_affine, code="scanner")
    image.set_qform(grid.header_affine, code="scanner")
    image.header.set_xyzt_units(next(name for name, mm in _UNITS.items() if mm == grid.unit))
    image.header["descrip"] = description
    if intent:
        image.header.set_intent(intent, (3,) if intent == "symmetric matrix" else ())
    image.header.set_slope_inter(1, 0)
    image.header.write_to(stream)


def write(stream: Any, data: Array, grid: Grid, intent: str | None, description: str) -> None:
    """Write a .nii file to a binary stream."""
    write_header(stream, data, grid, intent, description)
    # NiBabel's writer is slow on C order, since it strides through the whole array for each volume.
    volumes = data.reshape((*data.shape[:3], -1), order="F").T
    buffer = np.empty(volumes[:VOLUMES_AT_ONCE].shape, data.dtype)
    for first in range(0, len(volumes), VOLUMES_AT_ONCE):
        some = volumes[first : first + VOLUMES_AT_ONCE]
        reorder(some, buffer[: len(some)])
        stream.write(buffer[: len(some)].data)


def write_masked(stream: Any, values: Array, mask: Array, grid: Grid) -> None:
    """Write a .nii file of `values`, (N,) or (N, volumes), at a mask's N voxels and 0 elsewhere."""
    write_header(stream, np.broadcast_to(np.float32(0), mask.shape + values.shape[1:]), grid)
    places = np.ravel_multi_index(np.nonzero(mask), mask.shape, order="F")
    volume = np.zeros(mask.size, np.float32)
    for column in np.atleast_2d(values.T):
        volume[places] = column
        stream.write(volume.data)


def _affine_of(header: Any) -> Array:
    """Return the voxel-to-world matrix, in the header's own unit.

    The sform is preferred to the qform, as in MRtrix3 and NiBabel.
    """
    if not header["sform_code"] and not header["qform_code"]:
        raise InputError(
            "neither the sform nor the qform is set, so left cannot be told from right"
        )
    affine = np.array(header.get_best_affine(), float)
    if not (header["sform_code"] and header["qform_code"] and np.isfinite(affine).all()):
        return affine
    if np.linalg.det(affine) * np.linalg.det(header.get_qform()) < 0:
        raise InputError(
            "its sform and its qform are mirror images, so left cannot be told from right; copy "
            "the right one over the other, as with fslorient -copysform2qform"
        )
    return affine


def _doubt_of_unit(affine: Array, shape: tuple[int, ...], unit: float, name: str) -> str:
    """Return a warning if a header seems to hold millimetres under another unit, or else ""."""
    width = (np.linalg.norm(affine[:3, :3], axis=0) * (*shape, 1, 1)[:3]).max()
    if unit == 1 or _PLAUSIBLE_MM[0] < width < _PLAUSIBLE_MM[1]:
        return ""
    return f"its xyzt_units says {name}, which makes it {width:.3g} mm wide; correct that if wrong"


def _doubt_of_position(header: Any, shape: tuple[int, ...], unit: float) -> str:
    """Return a warning if the qform or pixdim disagrees with the sform, or else "".

    It says whether ANTs would misplace the image. ITK, and so ANTs, takes the voxel sizes from
    pixdim. If there is a qform, it takes the rest from the sform only if that has no shear and the
    code "scanner".
    """
    sform = np.array(header.get_sform(), float)
    spacing = np.linalg.norm(sform[:3, :3], axis=0)
    if not (header["sform_code"] and np.isfinite(sform).all() and spacing.all()):
        return ""
    axes = sform[:3, :3] / spacing
    sheared = not np.allclose(axes.T @ axes, np.eye(3), rtol=0, atol=1e-4)
    by_pixdim = sform * [*np.abs(header["pixdim"][1:4]) / spacing, 1]
    rival, name = (header.get_qform(), "qform") if header["qform_code"] else (by_pixdim, "pixdim")
    if not (apart := _distance_at_corners(sform, rival, shape)):
        return ""
    doubt = f"its {name} and its sform are up to {apart * unit:.3g} mm apart; the sform is used"
    itk_takes_qform = header["qform_code"] and (sheared or header["sform_code"] != _SCANNER)
    if not itk_takes_qform and not _distance_at_corners(sform, by_pixdim, shape):
        return f"{doubt}, as in ANTs since 2.3.5; an older ANTs would misplace it"
    remedy = "resample it without the shear" if sheared else "rewrite its header, as with mrconvert"
    return f"{doubt}, but ANTs would not use it, and so misplace it through the ITK warps; {remedy}"


def _distance_at_corners(sform: Array, other: Array, shape: tuple[int, ...]) -> float:
    """Return the farthest that two matrices put a voxel apart, or 0 if rounding explains it."""
    corners = np.array(list(product(*((0, size - 1) for size in (*shape, 1, 1)[:3]), [1])))
    apart = np.linalg.norm(corners @ (sform - other)[:3].T, axis=1)
    reach = np.linalg.norm(corners[:, :3] @ sform[:3, :3].T, axis=1)
    # Near half a turn, a qform's float32 quaternion holds the angle only to about 0.0015 radians.
    rounding = 0.05 * np.abs(sform[:3, :3]).max() + 0.0015 * reach
    return float(apart.max()) if (apart > rounding).any() else 0.0
