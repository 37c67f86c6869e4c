"""Reading a scan that is one 3-D image, such as a T1."""

from pathlib import Path

import numpy as np

from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.arrays import Array, dense
from dwiatlas.errors import InputError, blaming
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image, known_voxels
from dwiatlas.io.images import read_header, read_image, read_mask, storage_of
from dwiatlas.io.integers import unwrap
from dwiatlas.metrics.flags import Flag
from dwiatlas.prepare.inspection import Findings, with_flags
from dwiatlas.prepare.lesions import read_lesion, require_in_brain
from dwiatlas.prepare.masking import BLANK_SLICES, CUT_OFF
from dwiatlas.prepare.series import unwrapping
from dwiatlas.recon import extent
from dwiatlas.recon.foreground import foreground
from dwiatlas.recon.skull import HAS_SKULL, has_dark_shell, may_be_fa


def require_scalar(path: Path) -> None:
    """Raise `InputError` unless the image has one volume."""
    grid, extra = read_header(path)
    if extra:
        raise InputError(f"{path}: a scalar image has one volume, not shape {grid.shape + extra}")


def read_scalar(path: Path) -> tuple[Array, Array, Grid]:
    """Read a scalar image.

    Return its values, of shape (X, Y, Z, 1) and with 0 for NaN; a mask of the voxels that were
    finite; and its grid.
    """
    return _read_scalar(path)[:3]


def _read_scalar(path: Path) -> tuple[Array, Array, Grid, list[Flag]]:
    require_scalar(path)
    data, grid = read_image(path)
    mended = unwrapping(unwrap(data, storage_of(path)))
    values = data.reshape(*grid.shape, 1)
    return values, known_voxels(values), grid, mended


def inspected_scalar(scan: Scan) -> tuple[Image, Findings]:
    """Read and mask a scalar image, and scale its median in the brain to 1.

    The lesion is blanked first, so its values affect neither the mask nor the scale. An image with
    no mask and no blank background is taken for a whole head, and all beyond the head's outline
    counts as missing. `register` accepts such an image, but a template is built only from brains,
    so not from a head on a blank background either.

    Returns
    -------
    image : Image
    findings : Findings
        Its measure "gain" is the number that the image was divided by.
    """
    values, finite, grid, flags = _read_scalar(scan.image)
    head, drawn = values[..., 0].copy(), read_lesion(scan, grid)
    lesion = np.zeros(grid.shape, bool) if drawn is None else drawn
    values[lesion] = 0
    known, warnings = finite & ~lesion, []
    if scan.mask:
        whole, was_masked = read_mask(scan.mask, grid, scan.image), True
        has_skull = False
    else:
        with blaming(scan.image):
            whole, was_masked = foreground(values[..., 0], ~lesion, grid)
        has_skull = not was_masked or has_dark_shell(head, whole, grid)
        if has_skull and scan.modality != "scalar":
            cause = HAS_SKULL if was_masked else "its background is not blank"
            raise InputError(
                f"{scan.image}: {cause}, and a template is built from brains; strip its skull, or "
                "give a brain mask in the column 'mask'"
            )
        if not was_masked:
            warnings.append(
                f"{scan.image}: it has no mask and its background is not blank, so it is taken "
                "for a whole head. Skulls can mislead the registration: check the result, or "
                "give a brain mask."
            )
    if drawn is not None:
        require_in_brain(scan, drawn, whole, grid)
    mask = whole & known
    if not mask.any() or not np.ptp(values[mask]):
        where = "its mask, lesion aside" if scan.lesion else "its mask"
        raise InputError(f"{scan.image}: it is blank or uniform within {where}")
    if not was_masked:
        known = mask
    elif not (finite & ~whole).any():
        # Some tools write NaN for the background, which is then no missing data.
        known |= ~whole & ~lesion
    is_whole = True
    if scan.modality != "scalar":  # A map, or an image of labels, may well be zero in a plane.
        unacquired, is_whole = _unacquired(head, whole, grid, flags)
        known, mask = known & ~unacquired, mask & ~unacquired
    values[~mask] = 0
    gain = float(np.median(np.abs(values[values != 0])))
    values /= np.float32(gain)
    measures = {
        "scan": str(scan),
        "modality": scan.modality,
        "scanner": scan.scanner,
        "spacing": grid.spacing.tolist(),
        "brain_ml": int((whole | lesion).sum()) * grid.voxel_size**3 / 1000,
        "lesion_ml": int(lesion.sum()) * grid.voxel_size**3 / 1000 if scan.lesion else None,
        "signature": _signature(values[mask]),
        "gain": gain,
        "has_skull": has_skull,
        "is_masked": was_masked,
        "may_be_fa": may_be_fa(head),
        "moments": _moments(whole | lesion, grid) if is_whole else None,
    }
    image = Image(grid, values, {}, dense(mask), dense(known))
    return image, with_flags(scan, Findings(warnings, None, head, measures, lesion=drawn), flags)


def _unacquired(head: Array, brain: Array, grid: Grid, flags: list[Flag]) -> tuple[Array, bool]:
    """Mask the zeros that stand for missing data, and add what was found to `flags`.

    Also tell whether the brain is whole: cut off neither by zeros nor by the field of view.
    """
    blank = head == 0
    missing = extent.lost_slices(brain & ~blank)
    if missing.any():
        flags.append(BLANK_SLICES)
    # Nearly every brain is whole, which a coarse copy shows in a fraction of the time.
    steps = np.maximum(np.rint(grid.radius_of(brain) / 25 / grid.spacing), 1).astype(int)
    coarse = np.pad((brain & ~blank)[tuple(slice(None, None, step) for step in steps)], 1)
    coarse_grid = Grid(coarse.shape, grid.affine @ np.diag([*steps, 1]))
    if not extent.beyond_cuts(~coarse, coarse, coarse_grid).any():
        return missing, True
    if (beyond := extent.beyond_cuts(blank, brain & ~blank, grid)).any():
        flags.append(CUT_OFF)
    return missing | beyond, False


def _moments(brain: Array, grid: Grid) -> list[list[float]]:
    """Return the covariance of a brain's positions in world axes, in mm^2."""
    axes, voxels = grid.affine[:3, :3], np.argwhere(brain[::2, ::2, ::2])
    return list((4 * axes @ np.cov(voxels.T) @ axes.T).tolist())


def _signature(values: Array) -> list[float]:
    """Return numbers that identify a copy of the image, in any format, scale or axis order."""
    sizes = np.abs(values, dtype=float)
    return [*(float((sizes**power).mean()) for power in (1, 0.5, 2)), float(np.log(sizes.size))]
