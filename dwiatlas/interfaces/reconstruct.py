"""Fitting FODs or ODFs to a DWI series, on ordinary files."""

from dataclasses import replace
from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec, traits

from dwiatlas.errors import InputError, blaming
from dwiatlas.interfaces.base import InputFile, Outputs, Stage, output_file
from dwiatlas.interfaces.ordinary import (
    GRADIENT_FIELDS,
    DwiInputs,
    InnerStages,
    inner_stages,
    log_warnings,
    require_dwi,
    scan_of,
)
from dwiatlas.interfaces.prepare import BrainMask, NormaliseScan, ReadScan
from dwiatlas.interfaces.responses import matching_response
from dwiatlas.io import work
from dwiatlas.io.images import write_image, write_masked
from dwiatlas.io.responses import write_exact_responses
from dwiatlas.io.scan import Scan
from dwiatlas.methods import require_sampling
from dwiatlas.recon.models import fit_harmonics
from dwiatlas.recon.response import Response, estimate_response
from dwiatlas.recon.signal import Signal


class _Inputs(DwiInputs):
    mask_file = InputFile(desc="the voxels to fit; by default, those that BrainMask finds")
    lesion_file = InputFile(desc="a mask of what has no part in the gain, bias and responses")
    model = traits.Enum("csd", "qball", "csa", desc="by default, the setting recon.model")
    response_files = traits.List(
        InputFile(), desc="for CSD, in MRtrix3's format: WM, [GM,] CSF; by default, estimated"
    )
    signal = InputFile(desc="from NormaliseScan on the same files, to save reading them again")


class _Outputs(TraitedSpec):
    sh_file = output_file("white matter FODs, or ODFs, in MRtrix3's basis and in scanner axes")
    tissue_files = traits.List(File(exists=True), desc="for CSD, the maps of [GM,] CSF")
    response_files = traits.List(File(exists=True), desc="for CSD, those used: WM, [GM,] CSF")
    mask_file = output_file("the voxels that were fitted")
    warnings = traits.List(traits.Str, desc="what the user should look at")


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
    reads = (
        "inputs", "normalise", "recon.model", "recon.order", "recon.response", "recon.smoothness",
    )  # fmt: skip

    def compute(self, folder: Path) -> Outputs:
        recon = self.settings.recon
        if model := self.given("model"):
            recon = recon.model_copy(update={"model": model})
        if self.given("response_files") and recon.model != "csd":
            raise InputError(f"the model {recon.model} takes no responses")
        signal, warnings = self._signal(folder)
        with blaming(self.inputs.in_file):
            require_sampling(signal.table, "sh")
            response = self._response(signal) if recon.model == "csd" else None
            harmonics, tissues = fit_harmonics(signal, recon, response)
        files = {
            name: str(write_masked(folder / f"{name}.nii.gz", v, signal.mask, signal.grid))
            for name, v in {"sh": harmonics, **tissues}.items()
        }
        responses = write_exact_responses(folder, response) if response else []
        return {
            "sh_file": files["sh"],
            "tissue_files": [files[name] for name in ("gm", "csf") if name in files],
            "response_files": list(map(str, responses)),
            "mask_file": str(write_image(folder / "mask.nii.gz", signal.mask, signal.grid)),
            "warnings": warnings,
        }

    def _signal(self, folder: Path) -> tuple[Signal, list[str]]:
        if signal := self.given("signal"):
            return work.load_signal(signal), []
        gradients = map(self.given, GRADIENT_FIELDS)
        scan = scan_of(self.inputs.in_file, self.given("mask_file"), *gradients)
        scan = replace(scan, lesion=self.given("lesion_file"))
        with inner_stages(folder, self.settings, self.inputs.num_threads) as run:
            prepared = prepare(run, require_dwi(scan))
            log_warnings(prepared["warnings"])
            return work.load_signal(prepared["signal"]), prepared["warnings"]

    def _response(self, signal: Signal) -> Response | None:
        if files := self.given("response_files"):
            return matching_response(list(map(Path, files)), signal, None, required=True)
        return estimate_response(signal, self.settings.recon.response)


def prepare(run: InnerStages, scan: Scan) -> Outputs:
    """Read, mask and normalise a DWI series as the graphs do. Gives `NormaliseScan`'s outputs."""
    grad = run(ReadScan, scan=scan)["grad_file"]
    mask = scan.mask or run(BrainMask, in_file=scan.image, grad_file=grad)["mask_file"]
    return run(NormaliseScan, scan=scan, grad=grad, mask=mask, masked_by_us=True)
