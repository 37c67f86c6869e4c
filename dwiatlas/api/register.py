"""`dwiatlas register`."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dwiatlas.api.in_memory import Gradients, ImageLike, arguments_as_files
from dwiatlas.api.options import Location, chosen_cores, chosen_settings
from dwiatlas.atlas.losses import Update, source_of
from dwiatlas.atlas.ownership import require_free, require_ours
from dwiatlas.atlas.publish import STAGING, publish
from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.threads import thread_budget
from dwiatlas.configs.loading import default_values, flattened
from dwiatlas.configs.settings import Settings
from dwiatlas.engines.log import timed
from dwiatlas.errors import InputError
from dwiatlas.io.gradients import gradient_files
from dwiatlas.io.locks import locked
from dwiatlas.io.transforms import q_map_file
from dwiatlas.methods import method_for
from dwiatlas.prepare.checks import check_scans, settings_for_cohort
from dwiatlas.stages.inputs import log_warnings
from dwiatlas.stages.pair import as_pair, as_scalars
from dwiatlas.stages.register import register_images

# A user could expect these to change a pair's result, and they cannot.
_ONLY_FOR_STUDIES = "template.voxel_size", "template.symmetric", "features.anatomy_weight"


def register(
    moving: ImageLike,
    fixed: ImageLike,
    out: Location,
    *,
    method: str | None = None,
    preset: str | None = None,
    settings: Mapping[str, Any] | None = None,
    moving_mask: ImageLike | None = None,
    fixed_mask: ImageLike | None = None,
    moving_lesion: ImageLike | None = None,
    fixed_lesion: ImageLike | None = None,
    moving_gradients: Gradients | None = None,
    fixed_gradients: Gradients | None = None,
    image_type: str | None = None,
    sh_basis: str | None = None,
    correct_axes: bool | None = None,
    replace: bool = False,
    keep_flagged: bool | None = None,
    nprocs: int | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Path:
    """Register one DWI series, SH or scalar image to another, affinely and then diffeomorphically.

    Parameters
    ----------
    moving, fixed : path or NiBabel image
        An image with gradients is DWI.
    out : path
        The folder to write.
    moving_mask, fixed_mask : path or NiBabel image, optional
        Their brains. By default they are found.
    moving_lesion, fixed_lesion : path or NiBabel image, optional
        Masks of what to leave out of the registration.
    moving_gradients, fixed_gradients : path, array or pair, optional
        As `gradients` in `fit`; by default, the files beside each image.
    image_type : {"dwi", "sh", "scalar"}, optional
        The flag `--type`. "sh" declares that an image without gradients holds SH coefficients.
        "scalar" takes any two 3-D images, of one contrast or not. A DWI series is then matched by
        its b=0 image, FA or MD, whichever is most like the other image.
    replace : bool
        Consent to lose what is in `out`: edited files, and the results of another pair.
    method, preset, settings, sh_basis, correct_axes, keep_flagged, nprocs, progress : optional
        As in `build`.

    Returns
    -------
    Path
        `out`. It holds warp.nii.gz and inverse.nii.gz, which are MRtrix3 deformations, and
        warped.nii.gz: SH, a scalar image, or for the methods fbf and dsi a DWI series with its
        gradient files.

    Raises
    ------
    InputError, DwiatlasError
        As in `build`.

    Examples
    --------
    >>> folder = register("dwi.nii.gz", "other.nii.gz", "pair", preset="fast")
    >>> sorted(path.name for path in folder.glob("*.nii.gz"))
    ['inverse.nii.gz', 'warp.nii.gz', 'warped.nii.gz']
    """
    flags = {"method": method, "recon.sh_basis": sh_basis, "inputs.correct_axes": correct_axes}
    flags["inputs.keep_flagged"] = keep_flagged
    chosen = chosen_settings(preset, None, settings, flags)
    cores, folder = chosen_cores(nprocs), Path(out).resolve()
    if image_type not in (None, "dwi", "sh", "scalar"):
        raise InputError(f"the image type must be 'dwi', 'sh' or 'scalar' (got {image_type!r})")
    values = dict(flattened(chosen.model_dump()))
    if changed := [key for key in _ONLY_FOR_STUDIES if values[key] != default_values()[key]]:
        raise InputError(f"{changed[0]} applies to `build`, and would do nothing for a pair")
    with arguments_as_files() as arguments, TemporaryDirectory(prefix="dwiatlas-") as scratch:
        source, target = (
            dataclasses.replace(
                _declared(arguments.scan(image, role, mask, gradients), image_type),
                lesion=arguments.optional_image(lesion, f"{role}_lesion"),
            )
            for role, image, mask, lesion, gradients in (
                ("moving", moving, moving_mask, moving_lesion, moving_gradients),
                ("fixed", fixed, fixed_mask, fixed_lesion, fixed_gradients),
            )
        )
        if image_type == "scalar":
            chosen, source, target = as_scalars(chosen, source, target)
        require_ours(folder, "register", [*source.files, *target.files])
        check_scans([source, target])
        require_free(folder, _output_names(settings_for_cohort(chosen, as_pair(source, target))))
        images = {"moving image": source.image, "fixed image": target.image}
        update = Update(replace, {role: source_of(path, folder) for role, path in images.items()})
        update.require_no_loss(folder)
        (staging := Path(scratch, STAGING)).mkdir()
        if progress:
            progress("registering", 0, 1)
        with timed("reading, registering and writing"), thread_budget(cores):
            log_warnings(register_images(staging, chosen, source, target)["warnings"])
        if progress:
            progress("publishing", 1, 1)
        with locked(folder), timed("publishing"):
            publish([str(file) for file in staging.iterdir()], folder, "register", update=update)
    return folder


def _output_names(settings: Settings) -> list[str]:
    *warps, warped = (Path(f"{name}.nii.gz") for name in ("warp", "inverse", "warped"))
    files, method = [*warps, warped], method_for(settings)
    if method.writes_series:
        files += gradient_files(warped)
    if method.has_q_map:
        files += map(q_map_file, warps)
    return [file.name for file in files]


def _declared(scan: Scan, image_type: str | None) -> Scan:
    """Return the scan, unless it has no gradients and the user has not said what it holds."""
    if not scan.is_dwi and image_type not in ("sh", "scalar"):
        raise InputError(
            f"{scan.image}: there is no .b, or .bval and .bvec, beside it; if it holds SH "
            "coefficients, say so with --type sh, and if it is one volume, with --type scalar"
        )
    return scan
