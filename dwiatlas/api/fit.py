"""`dwiatlas fit`."""

from collections.abc import Mapping, Sequence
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
from dwiatlas.configs.settings import Settings
from dwiatlas.engines.log import timed
from dwiatlas.errors import raise_all
from dwiatlas.io.locks import locked
from dwiatlas.io.responses import response_files
from dwiatlas.prepare.checks import problems_of
from dwiatlas.prepare.series import read_gradients
from dwiatlas.stages.fit import fit_sh
from dwiatlas.stages.inputs import log_warnings, require_dwi


def fit(
    dwi: ImageLike,
    out: Location,
    *,
    mask: ImageLike | None = None,
    gradients: Gradients | None = None,
    model: str | None = None,
    responses: Location | Sequence[Location] = (),
    preset: str | None = None,
    config: Location | None = None,
    settings: Mapping[str, Any] | None = None,
    correct_axes: bool | None = None,
    replace: bool = False,
    keep_flagged: bool | None = None,
    nprocs: int | None = None,
) -> Path:
    """Mask one DWI series, estimate its tissue responses, and fit its FODs or ODFs.

    The bias field and the gain are removed first, as in `build`.

    Parameters
    ----------
    dwi : path or NiBabel image
        The series.
    out : path
        The folder to write.
    mask : path or NiBabel image, optional
        The voxels to fit. By default the brain is found.
    gradients : path, array or pair, optional
        A .b or .bvec file; an (N, 4) array of x, y, z, b in scanner axes; or (b-values, vectors),
        as files or arrays, with the vectors as FSL and BIDS have them. By default, the files beside
        the series.
    model : {"csd", "qball", "csa"}, optional
        By default "csd".
    replace : bool
        Consent to lose what is in `out`: edited files, and the results of another series.
    responses, preset, config, settings, correct_axes, keep_flagged, nprocs : optional
        As in `build`.

    Returns
    -------
    Path
        `out`. It holds mask.nii.gz, sh.nii.gz in MRtrix3's basis, and the tensor's fa.nii.gz and
        md.nii.gz. CSD adds csf.nii.gz, gm.nii.gz if there are two shells or more, and each
        tissue's response.

    Raises
    ------
    InputError
        If a file or a setting is wrong, or the scan has a fault that cannot be mended.

    Examples
    --------
    >>> import nibabel
    >>> folder = fit(nibabel.load("dwi.nii.gz"), "fitted")
    >>> nibabel.load(folder / "sh.nii.gz").shape[3]
    15
    """
    flags = {"recon.model": model, "inputs.correct_axes": correct_axes}
    flags["inputs.keep_flagged"] = keep_flagged
    chosen = chosen_settings(preset, config, settings, flags)
    cores, folder, frozen = chosen_cores(nprocs), Path(out).resolve(), response_files(responses)
    with arguments_as_files() as arguments, TemporaryDirectory(prefix="dwiatlas-") as scratch:
        scan = require_dwi(arguments.scan(dwi, "dwi", mask, gradients))
        require_ours(folder, "fit", [*scan.files, *frozen])
        raise_all(problems_of([scan], "sh"))
        require_free(folder, _output_names(scan, chosen))
        update = Update(replace, {"series": source_of(scan.image, folder)})
        update.require_no_loss(folder)
        (staging := Path(scratch, STAGING)).mkdir()
        with timed("mask and fit"), thread_budget(cores):
            log_warnings(fit_sh(staging, chosen, scan, frozen)["warnings"])
        with locked(folder), timed("publishing"):
            publish([str(file) for file in staging.iterdir()], folder, "fit", update=update)
    return folder


def _output_names(scan: Scan, settings: Settings) -> list[str]:
    names = ["mask.nii.gz", "sh.nii.gz", "fa.nii.gz", "md.nii.gz"]
    if settings.recon.model == "csd":
        tissues = ["gm", "csf"] if len(read_gradients(scan).shell_bvals()) > 2 else ["csf"]
        names += [f"{tissue}.nii.gz" for tissue in tissues]
        names += [f"model-csd_param-{tissue}_response.txt" for tissue in ("wm", *tissues)]
    return names
