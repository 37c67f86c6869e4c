"""The inputs and outputs that several stages have."""

import os
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from dwiatlas.interfaces.base import StageInputs
from dwiatlas.io.affines import MATRIX_FORMATS
from dwiatlas.io.gradients import gradient_files


class InputFile(File):
    """An existing file. A relative path is made absolute, since a node runs in its own folder."""

    def __init__(self, **metadata: Any) -> None:
        super().__init__(exists=True, **metadata)

    def validate(self, spec: Any, name: str, value: Any, return_pathlike: bool = False) -> str:
        """Check the path without following links: in DataLad, gradient files lie beside a link."""
        return os.path.abspath(super().validate(spec, name, value))  # noqa: PTH100


def input_file(description: str, **metadata: Any) -> Any:
    """Declare a mandatory input file."""
    return InputFile(mandatory=True, desc=description, **metadata)


def image_file(description: str) -> Any:
    """Declare a mandatory input image, which may have gradient files beside it."""
    return input_file(f"{description}, as NIfTI or .mif.", beside=gradient_files)


def output_file(description: str) -> Any:
    """Declare an output file, which is checked to exist."""
    return File(exists=True, desc=description)


def bval_file(series: str) -> Any:
    """Declare an optional input of b-values."""
    return InputFile(desc=f"The b-values of {series}. By default, the gradient files beside it.")


def bvec_file(series: str) -> Any:
    """Declare an optional input of gradient directions."""
    return InputFile(desc=f"The directions of {series} along its voxel axes, as in FSL and BIDS.")


def grad_file(series: str) -> Any:
    """Declare an optional input of a whole gradient table."""
    return InputFile(desc=f"The x, y, z, b of {series} in scanner axes, as in MRtrix3.")


def image_type() -> Any:
    """Declare the optional input that says what an image holds."""
    guess = "By default: dwi if it has gradients, scalar if it is 3-D, and otherwise sh."
    return traits.Enum("dwi", "sh", "scalar", desc=f"What the images hold. {guess}")


def matrix_format() -> Any:
    """Declare the optional input that says whose convention a bare matrix follows."""
    return traits.Enum(*MATRIX_FORMATS, desc="Whose an affine is, if it is only rows of numbers.")


def compact() -> Any:
    """Declare the input by which the atlas's graph asks for its own format."""
    text = "Set by the atlas's graph: exchange its compact files, and write only the main output."
    return traits.Bool(False, usedefault=True, desc=text)


class DwiInputs(StageInputs):
    """The inputs of a stage that takes one DWI series."""

    in_file = image_file("The DWI series")
    bval_file = bval_file("the series")
    bvec_file = bvec_file("the series")
    grad_file = grad_file("the series")


class WarningOutputs(TraitedSpec):
    """The outputs of a stage that may warn."""

    warnings = traits.List(traits.Str, desc="What the user should look at. They are logged too.")


class GradientOutputs(WarningOutputs):
    """The outputs of a stage that may give a DWI series."""

    bval_file = output_file("If the result is DWI, its b-values.")
    bvec_file = output_file("If the result is DWI, its directions for FSL and BIDS.")
    grad_file = output_file("If the result is DWI, its gradient table for MRtrix3.")
