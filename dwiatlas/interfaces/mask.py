"""The interface of the stage "mask"."""

from pathlib import Path

from nipype.interfaces.base import TraitedSpec

from dwiatlas.interfaces.base import Stage
from dwiatlas.interfaces.fields import DwiInputs, output_file
from dwiatlas.stages.inputs import GRADIENT_FIELDS, scan_of
from dwiatlas.stages.mask import mask_brain
from dwiatlas.stages.step import Outputs


class _Outputs(TraitedSpec):
    mask_file = output_file("The brain with its CSF, on the series' grid.")


class BrainMask(Stage):
    """Find the brain in a DWI series.

    Only brain is bright both at b=0 and once diffusion-weighted, so no other image is needed.

    Examples
    --------
    >>> result = BrainMask(in_file="dwi.nii.gz", bval_file="dwi.bval", bvec_file="dwi.bvec").run()
    >>> Path(result.outputs.mask_file).name
    'mask.nii.gz'
    """

    input_spec = DwiInputs
    output_spec = _Outputs
    reads = ("inputs.unweighted_b",)

    def compute(self, folder: Path) -> Outputs:
        scan = scan_of(self.inputs.in_file, None, *map(self.given, GRADIENT_FIELDS))
        return mask_brain(folder, self.settings, scan)
