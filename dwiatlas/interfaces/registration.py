"""The interfaces of the stages "affine" and "register"."""

from dataclasses import replace
from pathlib import Path
from typing import ClassVar

from nipype.interfaces.base import File, traits

from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.interfaces import fields
from dwiatlas.interfaces.base import Stage, StageInputs
from dwiatlas.interfaces.fields import InputFile, output_file
from dwiatlas.io.transforms import q_map_file
from dwiatlas.stages.inputs import GRADIENT_FIELDS, image_type_of, require_dwi, scan_of
from dwiatlas.stages.pair import as_scalars
from dwiatlas.stages.register import align_images, register_images
from dwiatlas.stages.step import Outputs

_WARPED = "The moving image on the fixed one's grid, with its fibres reoriented."


class _PairInputs(StageInputs):
    moving_file = fields.image_file("The image to move")
    fixed_file = fields.image_file("The image to move it onto")
    moving_mask = InputFile(desc="The moving image's brain. By default it is found.")
    fixed_mask = InputFile(desc="The fixed image's brain. By default it is found.")
    moving_lesion = InputFile(desc="A mask of what to leave out of the moving image.")
    fixed_lesion = InputFile(desc="A mask of what to leave out of the fixed image.")
    moving_bval_file = fields.bval_file("a moving DWI")
    moving_bvec_file = fields.bvec_file("a moving DWI")
    moving_grad_file = fields.grad_file("a moving DWI")
    fixed_bval_file = fields.bval_file("a fixed DWI")
    fixed_bvec_file = fields.bvec_file("a fixed DWI")
    fixed_grad_file = fields.grad_file("a fixed DWI")
    initial_warp = InputFile(
        beside=q_map_file,
        desc="An earlier result to refine: a warp or an affine of MRtrix3's or ANTs' format.",
    )
    matrix_format = fields.matrix_format()
    compact = fields.compact()


class _AffineInputs(_PairInputs):
    image_type = fields.image_type()
    rigid = traits.Bool(False, usedefault=True, desc="Only rotate and shift, as affine.rigid does.")


class _AffineOutputs(fields.GradientOutputs):
    affine_file = output_file("From fixed to moving scanner positions, for mrtransform -linear.")
    warped_file = output_file(_WARPED)


class AffineRegistration(Stage):
    """Align two DWI series, SH images or scalar images, affinely or rigidly.

    A search over all rotations comes first, so the images may start in any pose. DWI series are
    aligned by their fitted fibres. Scalar images are aligned by their joint histogram, so they may
    differ in contrast. Of an `initial_warp`, only the affine part counts.

    Examples
    --------
    >>> import numpy as np
    >>> stage = AffineRegistration(moving_file="dwi.nii.gz", fixed_file="other.nii.gz", rigid=True)
    >>> matrix = np.loadtxt(stage.run().outputs.affine_file)
    >>> round(float(np.linalg.det(matrix)), 6)
    1.0
    """

    input_spec = _AffineInputs
    output_spec = _AffineOutputs
    reads = ("affine.rigid",)
    uses = ("align",)

    def compute(self, folder: Path) -> Outputs:
        (moving, fixed), settings = _scans(self), self.settings
        if self.inputs.rigid:
            settings = settings.changed({"affine.rigid": True})
        if not self.inputs.compact:
            image_type = self.given("image_type") or image_type_of(moving)
            if image_type == "dwi":
                require_dwi(moving)
            elif image_type == "sh":
                moving = replace(moving, bval=None, bvec=None, grad=None)
            else:
                settings, moving, fixed = as_scalars(settings, moving, fixed)
        return align_images(
            folder,
            settings,
            moving,
            fixed,
            initial_warp=self.given("initial_warp"),
            matrix_format=self.given("matrix_format"),
            compact=self.inputs.compact,
        )


class _RegistrationInputs(_PairInputs):
    initial_affine = InputFile(
        desc="As from AffineRegistration. It takes the place of the affine alignment, and is not "
        "refined. An initial_warp has an affine of its own, which is used instead."
    )
    levels = traits.List(
        traits.Int, desc="The resolutions to run, from 0 for the coarsest. By default, each once."
    )
    leave_out = InputFile(desc="Set by the atlas's graph: the moving image's part of the template.")


class _RegistrationOutputs(fields.GradientOutputs):
    forward_warp = output_file("An MRtrix3 deformation on the fixed grid, with the affine in it.")
    inverse_warp = output_file("The same on the moving grid, for the opposite direction.")
    warped_file = output_file(_WARPED)
    q_space_files = traits.List(
        File(exists=True), desc="For dsi.mode=free, the warps' parts that must stay beside them."
    )


class Registration(Stage):
    """Register two images diffeomorphically, by the method of the settings.

    The public classes each stand for one method. This one serves a method from outside the package.
    """

    input_spec = _RegistrationInputs
    output_spec = _RegistrationOutputs
    reads = ("template.leave_one_out_below", "template.deblur", "resample.interpolation")
    uses = ("register",)

    method_name: ClassVar[str | None] = None

    def compute(self, folder: Path) -> Outputs:
        settings, (moving, fixed) = self._settings_with_method(), _scans(self)
        if settings.method == "scalar":
            settings, moving, fixed = as_scalars(settings, moving, fixed)
        return register_images(
            folder,
            settings,
            moving,
            fixed,
            initial_warp=self.given("initial_warp") or self.given("initial_affine"),
            matrix_format=self.given("matrix_format"),
            levels=self.given("levels"),
            leave_out=self.given("leave_out"),
            compact=self.inputs.compact,
        )

    def _settings_with_method(self) -> Settings:
        settings, own = self.settings, self.method_name
        if own is None or settings.method == own:
            return settings
        if settings.method != "auto":
            raise InputError(
                f"{type(self).__name__} is the method {own}, but its settings are for the method "
                f"{settings.method}; use that method's interface, or set method={own}"
            )
        return settings.changed({"method": own})


class SHRegistration(Registration):
    """Register FODs or ODFs by diffeomorphic demons, reorienting them in every step.

    Each image is a DWI series, which is fitted first, if it has gradients, and otherwise holds SH.
    `warped_file` holds SH in MRtrix3's basis. The method is that of Geng et al. (2011).

    Examples
    --------
    >>> stage = SHRegistration(moving_file="dwi.nii.gz", fixed_file="other.nii.gz")
    >>> Path(stage.run().outputs.forward_warp).name
    'warp.nii.gz'
    """

    method_name = "sh"


class FeatureRegistration(Registration):
    """Register FODs or ODFs by the energy of each SH order, which no rotation changes.

    The inputs and outputs are those of `SHRegistration`. The method is that of Bloy and Verma
    (2010).
    """

    method_name = "features"


class FBFRegistration(Registration):
    """Register two DWI series by geodesic shooting, as fibre basis functions.

    `warped_file` is a DWI series in the moving scan's units, on the fixed scan's gradient table
    unless `output_table` is given. The method is that of Zhang et al. (2013).
    """

    method_name = "fbf"


class DSIRegistration(Registration):
    """Register two DSI series by LDDMM over image space and q-space.

    `warped_file` is a DWI series in the moving scan's units, on the fixed scan's lattice unless
    `output_table` is given. The method is that of Hsu et al. (2012).
    """

    method_name = "dsi"


class ScalarRegistration(Registration):
    """Register two 3-D images, of one contrast or not, by demons on their local correlation.

    A DWI series is matched by its b=0 image, FA or MD, whichever is most like the other image.
    `warped_file` is in the moving image's units; of a series, it is the b=0 image.
    """

    method_name = "scalar"


def registration_for(method: str) -> type[Registration]:
    """Return the interface that registers by the method of this name."""
    ours = SHRegistration, FeatureRegistration, FBFRegistration, DSIRegistration, ScalarRegistration
    return next((stage for stage in ours if stage.method_name == method), Registration)


def _scans(stage: Stage) -> tuple[Scan, Scan]:
    """Describe the moving and the fixed image. One with gradients is DWI."""

    def scan(role: str) -> Scan:
        files = (stage.given(f"{role}_{field}") for field in ("file", "mask", *GRADIENT_FIELDS))
        return replace(scan_of(*files), lesion=stage.given(f"{role}_lesion"))

    return scan("moving"), scan("fixed")
