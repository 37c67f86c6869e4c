"""The interfaces that take images and streamlines through warps and affines."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from dwiatlas.cohort.scan import Scan
from dwiatlas.errors import InputError
from dwiatlas.interfaces.base import Stage, StageInputs
from dwiatlas.interfaces.fields import (
    InputFile,
    WarningOutputs,
    input_file,
    matrix_format,
    output_file,
)
from dwiatlas.io.transforms import q_map_file
from dwiatlas.recon.warp_maps import TENSOR_ENTRIES
from dwiatlas.stages.apply import Chain, warp_dwi, warp_image, warp_tracks
from dwiatlas.stages.step import Outputs


def _out_file(default: str) -> Any:
    return File(default, usedefault=True, hash_files=False, desc="Its name in the node's folder.")


class _ChainInputs(StageInputs):
    warp = input_file(
        "An MRtrix3 deformation or affine, or an ANTs displacement or affine.", beside=q_map_file
    )
    inverse = traits.Bool(False, usedefault=True, desc="Whether to use the warp's inverse.")
    then = traits.List(
        InputFile(), desc="Further warps and affines, in the order in which the data meet them."
    )
    then_inverse = traits.List(traits.Bool, desc="For each of then, whether to use its inverse.")
    reference = InputFile(desc="An image on the output's grid. By default, the last warp.")
    matrix_format = matrix_format()
    check_direction = traits.Bool(
        True,
        usedefault=True,
        desc="Whether to refuse a direction or order that is known to be wrong.",
    )


class _DwiInputs(_ChainInputs):
    scan = traits.Instance(Scan, mandatory=True, desc="The series and its gradient files.")
    out_file = _out_file("dwi.nii.gz")


class _DwiOutputs(WarningOutputs):
    dwi = output_file("The resampled series, in the scan's own units.")
    bval = output_file("Its b-values.")
    bvec = output_file("Its directions, for FSL and BIDS.")
    grad = output_file("Its gradient table, for MRtrix3.")


class WarpDwi(Stage):
    """Resample a DWI series through a warp, with its fibres reoriented.

    The result is on `output_table` or the setting `fbf.table` if one is given, and otherwise on
    the scan's own gradient table.
    """

    input_spec = _DwiInputs
    output_spec = _DwiOutputs

    def compute(self, folder: Path) -> Outputs:
        return warp_dwi(
            folder / self.inputs.out_file, self.settings, self.inputs.scan, _chain(self)
        )


class _ImageInputs(_ChainInputs):
    image = input_file("The image to resample, as NIfTI or .mif.")
    image_type = traits.Enum("sh", "tensor", "scalar", "label", mandatory=True, desc="What it is.")
    reorient = traits.Bool(True, usedefault=True, desc="Whether to reorient SH and tensors.")
    modulate = traits.Bool(
        False, usedefault=True, desc="Scale by the change of size, so that totals are kept."
    )
    tensor_layout = traits.Enum(
        *TENSOR_ENTRIES, usedefault=True, desc="Whose order and axes a tensor's entries have."
    )
    out_file = _out_file("image.nii.gz")


class _Outputs(WarningOutputs):
    out_file = output_file("The result.")


class WarpImage(Stage):
    """Resample SH, tensors, scalars or labels through a warp.

    SH and tensors are reoriented, and SH come out in MRtrix3's basis. Labels take the nearest
    voxel's value. Voxels that the warp does not define are zero. NaN stays NaN.
    """

    input_spec = _ImageInputs
    output_spec = _Outputs

    def compute(self, folder: Path) -> Outputs:
        inputs = self.inputs
        return warp_image(
            folder / inputs.out_file,
            self.settings,
            Path(inputs.image),
            _chain(self),
            inputs.image_type,
            reorient=inputs.reorient,
            modulate=inputs.modulate,
            tensor_layout=inputs.tensor_layout,
        )


class _TracksInputs(_ChainInputs):
    tracks = input_file("The streamlines, as .tck or .trk.")
    out_file = _out_file("tracks.tck")


class WarpTracks(Stage):
    """Move streamlines from the space of a warp's grid to the space that it reads from.

    That is the opposite way to an image, as in MRtrix3 and ANTs. No point is dropped.
    """

    input_spec = _TracksInputs
    output_spec = _Outputs

    def compute(self, folder: Path) -> Outputs:
        return warp_tracks(folder / self.inputs.out_file, Path(self.inputs.tracks), _chain(self))


def _chain(stage: Stage) -> Chain:
    further = [Path(file) for file in stage.given("then") or ()]
    inverses = stage.given("then_inverse") or [False] * len(further)
    if len(inverses) != len(further):
        raise InputError("then_inverse needs one entry for each file of then")
    files = [(Path(stage.inputs.warp), stage.inputs.inverse), *zip(further, inverses, strict=True)]
    reference = Path(given) if (given := stage.given("reference")) else None
    return Chain(files, reference, stage.given("matrix_format"), stage.inputs.check_direction)
