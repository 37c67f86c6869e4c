"""`dwiatlas apply`."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dwiatlas.api.options import (
    Location,
    chosen_cores,
    chosen_settings,
    given_scan,
    table_rows,
    warn_of_extrapolation,
)
from dwiatlas.errors import InputError
from dwiatlas.interfaces import WarpDwi
from dwiatlas.io.cohort import check_scans
from dwiatlas.io.gradients import gradient_files
from dwiatlas.io.nifti import SUFFIXES, read_header
from dwiatlas.io.publish import require_writable


def apply(
    image: Location,
    warp: Location,
    out_file: Location,
    *,
    image_type: str,
    gradients: Location | None = None,
    settings: Mapping[str, Any] | None = None,
    nprocs: int | None = None,
) -> Path:
    """Carry `image` through an MRtrix3 deformation field, write `out_file`, and return that.

    `image_type` (the flag `--type`) must be "dwi". The result gets gradient files beside it, with
    the image's own table or with that of the file `gradients`.
    """
    if image_type != "dwi":
        raise InputError(f"the image type must be 'dwi' (got {image_type!r})")
    scan, warp_file, out = given_scan(image, None), Path(warp).absolute(), Path(out_file).absolute()
    if not scan.is_dwi:
        raise InputError(f"{scan.image}: there is no .b, or .bval and .bvec, beside it")
    rows = table_rows(gradients, read_header(warp_file)[0])
    chosen, cores = chosen_settings(None, None, settings, {"fbf.table": rows}), chosen_cores(nprocs)
    if not out.name.endswith(SUFFIXES):
        raise InputError(f"{out}: the output must end in .nii or .nii.gz")
    written = {path.resolve() for path in (out, *gradient_files(out))}
    inputs = [*scan.files, *gradient_files(scan.image), warp_file, Path(gradients or warp_file)]
    if clash := next((path for path in inputs if path.resolve() in written), None):
        raise InputError(f"{clash}: this input would be overwritten; choose another output name")
    require_writable(out.parent)
    check_scans([scan])
    warn_of_extrapolation(scan, chosen.fbf.table)
    out.parent.mkdir(parents=True, exist_ok=True)
    stage = WarpDwi(
        scan=scan, warp=warp_file, out_file=out.name, settings=chosen, num_threads=cores
    )
    with tempfile.TemporaryDirectory(prefix=".incoming-", dir=out.parent) as incoming:
        for file in map(Path, stage.run(cwd=incoming).outputs.get().values()):
            file.replace(out.with_name(file.name))
    return out
