"""The interface of the stage "reconstruct"."""

from dataclasses import replace
from pathlib import Path

from nipype.interfaces.base import File, traits

from dwiatlas.interfaces import fields
from dwiatlas.interfaces.base import Stage
from dwiatlas.interfaces.fields import InputFile, output_file
from dwiatlas.stages.fit import fit_sh
from dwiatlas.stages.inputs import GRADIENT_FIELDS, scan_of
from dwiatlas.stages.step import Outputs


class _Inputs(fields.DwiInputs):
    mask_file = InputFile(desc="The voxels to fit. By default, those that BrainMask finds.")
    lesion_file = InputFile(desc="A mask of what has no part in the gain, bias and responses.")
    model = traits.Enum("csd", "qball", "csa", desc="What to fit. By default, recon.model.")
    response_files = traits.List(
        InputFile(), desc="For CSD, those of WM, [GM,] CSF, as in MRtrix3. By default, estimated."
    )
    compact = fields.compact()


class _Outputs(fields.WarningOutputs):
    sh_file = output_file("White matter FODs, or ODFs, in MRtrix3's basis and in scanner axes.")
    tissue_files = traits.List(File(exists=True), desc="For CSD, the maps of [GM,] CSF.")
    response_files = traits.List(File(exists=True), desc="For CSD, those used: WM, [GM,] CSF.")
    mask_file = output_file("The voxels that were fitted.")
    fa_file = output_file("The fractional anisotropy of the diffusion tensor.")
    md_file = output_file("Its mean diffusivity, in mm^2/s.")


class ReconstructSH(Stage):
    """Fit FODs by multi-tissue CSD, or ODFs by q-ball or CSA, as spherical harmonics.

    The gradient axes are checked first, and the bias field and the gain are removed, so that white
    matter is 1 at b=0. Other tools' response files are scaled to match. The order is the highest
    that the directions support, up to the setting `recon.order`.

    Examples
    --------
    >>> import nibabel
    >>> fitted = ReconstructSH(in_file="dwi.nii.gz", num_threads=2).run().outputs
    >>> nibabel.load(fitted.sh_file).shape[3]
    15
    >>> [Path(file).name for file in fitted.tissue_files]
    ['csf.nii.gz']
    """

    input_spec = _Inputs
    output_spec = _Outputs
    reads = ("recon.model", "recon.order", "recon.response", "recon.smoothness")

    def compute(self, folder: Path) -> Outputs:
        gradients, settings = map(self.given, GRADIENT_FIELDS), self.settings
        scan = scan_of(self.inputs.in_file, self.given("mask_file"), *gradients)
        scan = replace(scan, lesion=self.given("lesion_file"))
        if model := self.given("model"):
            settings = settings.changed({"recon.model": model})
        responses = self.given("response_files") or ()
        return fit_sh(folder, settings, scan, responses, compact=self.inputs.compact)
