"""An atlas whose non-linear registration is ANTs' SyN, through Nipype's own interfaces.

    python ants_as_the_registration.py BIDS OUT

It needs ANTs on the PATH. To try it, run `dwiatlas demo demo`, and give demo.work/cohort as BIDS.
dwiatlas still masks, fits, aligns affinely, reorients and averages. OUT/atlas is an atlas folder.
"""

import sys
from pathlib import Path

# Before Nipype, so that importing dwiatlas can switch off Nipype's telemetry.
from dwiatlas.workflows import init_atlas_wf, load_settings, read_cohort

# isort: split
from nipype import Function, IdentityInterface, Node, Workflow
from nipype.interfaces.ants import ApplyTransforms, Registration


def fibre_density(sh_file: str) -> str:
    """Take an FOD image's first coefficient, since ANTs registers scalar images."""
    from pathlib import Path

    import nibabel as nib

    out_file = Path("density.nii.gz").absolute()
    nib.load(sh_file).slicer[..., 0].to_filename(out_file)
    return str(out_file)


def itk_affine(affine_file: str) -> str:
    """Convert an affine from MRtrix3's format to ITK's, whose x and y run the other way."""
    from pathlib import Path

    import numpy as np

    flip = np.diag([-1, -1, 1, 1])
    matrix = flip @ np.loadtxt(affine_file) @ flip
    numbers = " ".join(map(str, [*matrix[:3, :3].ravel(), *matrix[:3, 3]]))
    out_file = Path("affine.txt").absolute()
    out_file.write_text(
        "#Insight Transform File V1.0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {numbers}\nFixedParameters: 0 0 0\n"
    )
    return str(out_file)


def init_syn_wf() -> Workflow:
    """Make a replacement for the stage "register". It needs only the fields that it uses."""
    fields = ["moving_file", "fixed_file", "initial_affine"]
    inputnode = Node(IdentityInterface(fields), "inputnode")
    outputnode = Node(IdentityInterface(["forward_warp"]), "outputnode")
    moving, fixed = (Node(Function(function=fibre_density), name) for name in ("moving", "fixed"))
    affine = Node(Function(function=itk_affine), "affine")
    syn = Registration(
        transforms=["SyN"],
        transform_parameters=[(0.2, 3.0, 0.0)],
        metric=["CC"],
        metric_weight=[1.0],
        radius_or_number_of_bins=[2],
        number_of_iterations=[[20, 5]],
        shrink_factors=[[2, 1]],
        smoothing_sigmas=[[1, 0]],
        sigma_units=["vox"],
        write_composite_transform=True,
    )
    register = Node(syn, "syn")
    # dwiatlas wants one warp on the fixed grid that holds the affine too.
    as_field = ApplyTransforms(print_out_composite_warp_file=True, output_image="warp.nii.gz")
    compose = Node(as_field, "compose")

    workflow = Workflow("syn_wf")
    workflow.connect([
        (inputnode, moving, [("moving_file", "sh_file")]),
        (inputnode, fixed, [("fixed_file", "sh_file")]),
        (inputnode, affine, [("initial_affine", "affine_file")]),
        (moving, register, [("out", "moving_image")]),
        (fixed, register, [("out", "fixed_image")]),
        (affine, register, [("out", "initial_moving_transform")]),
        (moving, compose, [("out", "input_image")]),
        (fixed, compose, [("out", "reference_image")]),
        (register, compose, [("composite_transform", "transforms")]),
        (compose, outputnode, [("output_image", "forward_warp")]),
    ])  # fmt: skip
    return workflow


def main(bids: Path, out: Path) -> None:
    workflow = init_atlas_wf(
        scans=read_cohort(bids),
        stages={"register": init_syn_wf()},
        settings=load_settings(overrides={"template.rounds": 2}),
        out_dir=out / "atlas",
    )
    workflow.base_dir = out / "work"
    workflow.run("MultiProc", {"n_procs": 2})
    print(out / "atlas" / "report.html")


# On macOS, and from Python 3.14, each of MultiProc's workers imports this script again.
if __name__ == "__main__":
    main(*(Path(argument).absolute() for argument in sys.argv[1:]))
