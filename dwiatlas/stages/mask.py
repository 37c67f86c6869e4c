"""The stage "mask": finding the brain in a DWI series."""

from pathlib import Path

from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import blaming
from dwiatlas.io.images import write_image
from dwiatlas.prepare.series import listed_gradients, read_series
from dwiatlas.recon.mask import shell_mask
from dwiatlas.stages.inputs import require_dwi
from dwiatlas.stages.step import Outputs


def mask_brain(folder: Path, settings: Settings, scan: Scan) -> Outputs:
    """Write a series' brain mask in `folder`, and return the outputs of `BrainMask`."""
    series = read_series(scan, listed_gradients(require_dwi(scan)), settings.inputs.unweighted_b)
    with blaming(scan.image):
        mask = shell_mask(series.means, series.grid)
    return {"mask_file": str(write_image(folder / "mask.nii.gz", mask, series.grid))}
