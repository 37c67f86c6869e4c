"""Handing NIfTI files to a replaced stage of the rounds, and taking its result back.

The graph's own stages read and write compact files. Here those hold whole images, so each can be
written as the public stages take it: as SH, a DWI series with its gradients, or a scalar image.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import moved, rescaled
from dwiatlas.fields.image import Image, known_voxels
from dwiatlas.fields.jacobian import unfolded
from dwiatlas.fields.warp import Warp
from dwiatlas.io import compact
from dwiatlas.io.affines import write_affine
from dwiatlas.io.gradients import write_dwi
from dwiatlas.io.images import read_on_grid, write_image
from dwiatlas.io.records import TemplateRecord
from dwiatlas.io.transforms import write_mrtrix_warp
from dwiatlas.methods import OPERATIONS, Method, method_for
from dwiatlas.recon.signal import Signal
from dwiatlas.stages.average import normalised_weights, weighted_images
from dwiatlas.stages.inputs import GRADIENT_FIELDS, gradient_outputs
from dwiatlas.stages.pair import Pair
from dwiatlas.stages.step import Outputs, step
from dwiatlas.template.average import average

PAIR_FIELDS = (
    *(f"{role}_{field}" for role in ("moving", "fixed") for field in ("file", "mask")),
    *(f"{role}_{field}" for role in ("moving", "fixed") for field in GRADIENT_FIELDS),
    "moving_lesion", "initial_warp", "initial_affine", "image_type", "rigid", "levels",
)  # fmt: skip
"""The inputs that a replaced registration is offered."""

AVERAGE_FIELDS = "in_files", "mask_files", "weights", "image_type"
"""The inputs that a replaced average is offered."""

_RIGID_TOLERANCE = 1e-3
_LEAVE_ONE_OUT = "template.leave_one_out_below"


@step(*PAIR_FIELDS, reads=("affine.rigid", _LEAVE_ONE_OUT), uses=("warp", "series"))
def export_pair(
    folder: Path,
    settings: Settings,
    moving_file: str,
    fixed_file: str,
    initial_warp: str | None = None,
    leave_out: str | None = None,
    levels: Sequence[int] | None = None,
) -> Outputs:
    """Write the inputs of a registration as ordinary files."""
    pair = Pair(settings, moving_file, fixed_file, leave_out)
    method, moving = pair.method, compact.load_image(moving_file)
    if method.table:  # Such a method gives the signal on its table only as it warps.
        moving = method.warp(moving, Warp(moving.grid, np.eye(4)))
    outputs: Outputs = {"image_type": _image_type(method, moving), "levels": levels}
    outputs["rigid"] = settings.affine.rigid
    for role, image in (("moving", moving), ("fixed", pair.fixed_image())):
        path = _write(folder / f"{role}.nii.gz", image, method)
        mask = write_image(folder / f"{role}_mask.nii.gz", image.mask, image.grid)
        files = {"file": str(path), "mask": str(mask), **gradient_outputs(path)}
        outputs |= {f"{role}_{field}": file for field, file in files.items()}
    if (lesion := moving.lesion) is not None and lesion.any():
        outputs["moving_lesion"] = str(write_image(folder / "lesion.nii.gz", lesion, moving.grid))
    if initial_warp:
        start, unit, path = pair.load_warp(initial_warp), moving.grid.unit, folder / "start.nii.gz"
        write_mrtrix_warp(path, start.positions() / unit, start.grid, start.q_map)
        affine = write_affine(
            folder / "start.txt", rescaled(start.affine, start.grid.unit, 1 / unit)
        )
        outputs |= {"initial_warp": str(path), "initial_affine": str(affine)}
    return outputs


@step("affine_file", reads=("affine.rigid",))
def import_affine(
    folder: Path, settings: Settings, result: str, moving_file: str, fixed_file: str
) -> Outputs:
    """Check a replacement's affine, and convert it to the compact form."""
    warp = Pair(settings, moving_file, fixed_file).load_warp(result)
    if warp.field is not None:
        raise InputError(f"{result}: the stage 'affine' must give an affine, and this is a warp")
    stretches = np.linalg.svd(warp.affine[:3, :3], compute_uv=False)
    if settings.affine.rigid and np.abs(stretches - 1).max() > _RIGID_TOLERANCE:
        raise InputError(
            f"{result}: affine.rigid is set, but the stage 'affine' scales or shears the brain; "
            "make it keep to rotations and shifts"
        )
    return {"affine_file": compact.save_warp(folder / "affine", warp)}


@step("forward_warp", reads=("demons.min_jacobian", _LEAVE_ONE_OUT))
def import_warp(
    folder: Path,
    settings: Settings,
    result: str,
    moving_file: str,
    fixed_file: str,
    initial_warp: str,
    leave_out: str | None = None,
) -> Outputs:
    """Check a replacement's warp, and convert it to the compact form."""
    pair = Pair(settings, moving_file, fixed_file, leave_out)
    found, start = pair.load_warp(result), pair.load_warp(initial_warp)
    # The affine rounds have made the affines unbiased, so all that is new goes into the field.
    field = moved(np.linalg.inv(start.affine), found.positions()) - start.grid.positions()
    field = unfolded(dense(field), start.grid, settings.demons.min_jacobian)
    warp = Warp(start.grid, start.affine, field, q_map=found.q_map)
    return {"forward_warp": pair.save_warp(folder, warp, start)}


@step(*AVERAGE_FIELDS, uses=("series",))
def export_images(
    folder: Path,
    settings: Settings,
    in_files: Sequence[str],
    weights: Sequence[float],
    gains: Sequence[float] = (),
) -> Outputs:
    """Write the images to average as ordinary files, each with a mask of where it has data."""
    method, files, masks, shares = method_for(settings), [], [], []
    images = weighted_images(in_files, normalised_weights(weights), gains or [1.0] * len(weights))
    for number, (image, weight) in enumerate(images):
        image = image.without_lesion()
        files.append(str(_write(folder / f"{number}.nii.gz", image, method)))
        masks.append(
            str(write_image(folder / f"{number}_mask.nii.gz", image.known > 0, image.grid))
        )
        shares.append(weight)
    kind = _image_type(method, image)
    return {"in_files": files, "mask_files": masks, "weights": shares, "image_type": kind}


@step("out_file", uses=OPERATIONS)
def import_average(folder: Path, settings: Settings, result: str, own_average: str) -> Outputs:
    """Put a replacement's average in place of ours, which still gives the mask and the maps.

    No image can be subtracted from the result, so there is no leave-one-out.
    """
    method, mean, path = method_for(settings), compact.load_image(own_average), Path(result)
    values = read_on_grid(path, mean.grid, Path("the images that it averages"))
    values, expected = values.reshape(*mean.grid.shape, -1), method.series(mean).shape[3]
    if values.shape[3] != expected:
        raise InputError(f"{path}: the average must have {expected} volumes, not {values.shape[3]}")
    if not known_voxels(values)[mean.mask].all():
        raise InputError(f"{path}: the average holds NaN within the brain")
    image = replace(mean, oriented=_as_channels(method, values, mean))
    sums = average(lambda: [(image, 1.0)], mean.grid)
    return {"out_file": compact.save_average(folder / "average", sums, TemplateRecord(whole=True))}


def _as_channels(method: Method, volumes: Array, like: Image) -> Array:
    """Undo `method.series`. DSI, for one, holds half of the lattice that it writes."""
    if not method.table or volumes.shape == like.oriented.shape:
        return volumes
    filled = like.brain > 0
    signal = Signal(like.grid, method.table, filled, like.known > 0, volumes[filled])
    return method.warp(method.reconstruct(signal, None), Warp(like.grid, np.eye(4))).oriented


def _image_type(method: Method, image: Image) -> str:
    return "dwi" if method.table else "sh" if image.oriented.shape[3] > 1 else "scalar"


def _write(path: Path, image: Image, method: Method) -> Path:
    volumes = method.series(image)
    if method.table:
        return write_dwi(path, volumes, image.grid, method.table)[0]
    return write_image(path, volumes if volumes.shape[3] > 1 else volumes[..., 0], image.grid)
