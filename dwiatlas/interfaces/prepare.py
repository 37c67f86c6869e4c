"""From a DWI series to its normalised signal."""

from pathlib import Path

from nipype.interfaces.base import TraitedSpec

from dwiatlas.errors import InputError, blaming
from dwiatlas.fields.image import known_voxels
from dwiatlas.interfaces.base import Outputs, ScanInputs, Stage, made, needed
from dwiatlas.io.cohort import read_gradients
from dwiatlas.io.digests import sealed
from dwiatlas.io.gradients import read_mrtrix, write_mrtrix
from dwiatlas.io.nifti import read_image, read_mask, write_image
from dwiatlas.io.work import save_signal
from dwiatlas.recon.mask import dwi_mask
from dwiatlas.recon.normalise import normalised
from dwiatlas.recon.signal import Signal
from dwiatlas.report.figures import mask_thumbnail


class _ReadOutputs(TraitedSpec):
    grad = made("the gradient table in world axes, in MRtrix3's format")


class ReadScan(Stage):
    """Check a scan's gradient table against its image, and bring it to world axes."""

    input_spec = ScanInputs
    output_spec = _ReadOutputs

    def compute(self, folder: Path) -> Outputs:
        table = read_gradients(self.inputs.scan)
        return {"grad": str(sealed(write_mrtrix(folder / "gradients.b", table)))}


class _MaskInputs(ScanInputs):
    grad = needed("from ReadScan")


class _MaskOutputs(TraitedSpec):
    mask = made("the brain mask, as NIfTI")


class MaskScan(Stage):
    """Find the brain in the DWI, unless the scan comes with a mask."""

    input_spec = _MaskInputs
    output_spec = _MaskOutputs

    def compute(self, folder: Path) -> Outputs:
        scan = self.inputs.scan
        if scan.mask:
            return {"mask": str(scan.mask)}
        data, grid = read_image(scan.image)
        known_voxels(data)
        table = read_mrtrix(Path(self.inputs.grad))
        with blaming(scan.image):
            mask = dwi_mask(data, table, grid)
        return {"mask": str(sealed(write_image(folder / "mask.nii.gz", mask, grid)))}


class _NormaliseInputs(_MaskInputs):
    mask = needed("the brain mask")


class _NormaliseOutputs(TraitedSpec):
    signal = made("the brain's signal, with white matter at 1 for b=0")


class NormaliseScan(Stage):
    """Remove the bias field and the gain."""

    input_spec = _NormaliseInputs
    output_spec = _NormaliseOutputs
    reads = ("normalise",)

    def compute(self, folder: Path) -> Outputs:
        scan = self.inputs.scan
        data, grid = read_image(scan.image)
        known = known_voxels(data)
        mask = read_mask(Path(self.inputs.mask), grid, scan.image) & known
        signal = Signal(grid, read_mrtrix(Path(self.inputs.grad)), mask, known, data[mask])
        unweighted = data[..., signal.table.shells()[0][0]].copy()
        del data
        with blaming(scan.image):
            if not mask.any():
                raise InputError("every voxel of the mask holds NaN")
            signal, gain = normalised(signal, self.settings.normalise.bias_order)
        notes = {"gain": gain, "shells": signal.table.shell_bvals()[1:]}
        notes |= {"directions": int(signal.table.weighted.sum())}
        notes |= {"mask_picture": mask_thumbnail(unweighted, mask, grid)}
        return {"signal": save_signal(folder / "signal", signal, notes)}
