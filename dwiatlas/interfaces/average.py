"""The interface of the stage "average"."""

from pathlib import Path

from nipype.interfaces.base import traits

from dwiatlas.interfaces import fields
from dwiatlas.interfaces.base import Stage, StageInputs
from dwiatlas.interfaces.fields import InputFile
from dwiatlas.io.gradients import gradient_files
from dwiatlas.stages.average import average_images
from dwiatlas.stages.step import Outputs


class _Inputs(StageInputs):
    in_files = traits.List(
        InputFile(),
        minlen=1,
        mandatory=True,
        beside=gradient_files,
        desc="NIfTI or .mif images on one grid. DWI series need their gradient files beside them.",
    )
    mask_files = traits.List(InputFile(), desc="For each image, the voxels in which it counts.")
    weights = traits.List(traits.Float, desc="Each image's weight. By default they are equal.")
    gains = traits.List(traits.Float, desc="A factor on each image's values. By default, 1.")
    image_type = fields.image_type()
    compact = fields.compact()


class _Outputs(fields.GradientOutputs):
    out_file = fields.output_file("The average. SH are in MRtrix3's basis.")


class AverageImages(Stage):
    """Take the weighted mean of images, or their geometric median if `template.average` says so.

    An image has no say outside its mask, where it holds NaN, or in SH orders that it lacks. Voxels
    in which none has a say are zero. Intensities are averaged as they are, unless `gains` are
    given. DWI series must share one gradient table.

    Examples
    --------
    >>> stage = AverageImages(in_files=["dwi.nii.gz", "other.nii.gz"], weights=[3, 1])
    >>> Path(stage.run().outputs.bvec_file).name
    'average.bvec'
    """

    input_spec = _Inputs
    output_spec = _Outputs
    uses = ("average",)

    def compute(self, folder: Path) -> Outputs:
        return average_images(
            folder,
            self.settings,
            self.inputs.in_files,
            masks=self.given("mask_files") or (),
            weights=self.given("weights") or (),
            gains=self.given("gains") or (),
            image_type=self.given("image_type"),
            compact=self.inputs.compact,
        )
