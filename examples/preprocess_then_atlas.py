"""Your preprocessing upstream of the atlas, in one graph, with your own brain mask.

    python preprocess_then_atlas.py BIDS OUT

To try it, run `dwiatlas demo demo`, and give demo.work/cohort as BIDS.
"""

import sys
from pathlib import Path

# Before Nipype, so that importing dwiatlas can switch off Nipype's telemetry.
from dwiatlas.workflows import init_atlas_wf, load_settings, read_cohort

# isort: split
from nipype import DataSink, Function, MapNode, Node, Workflow


def smooth(in_file: str) -> str:
    """Stands for your preprocessing, such as denoising or FSL's eddy."""
    from pathlib import Path

    import nibabel as nib
    from scipy.ndimage import gaussian_filter

    image, out_file = nib.load(in_file), Path("smoothed.nii.gz").absolute()
    data = gaussian_filter(image.get_fdata(dtype="float32"), 0.4, axes=(0, 1, 2))
    nib.Nifti1Image(data, image.affine).to_filename(out_file)
    return str(out_file)


def otsu_mask(in_file: str) -> str:
    """A replacement for the stage "mask". It needs only the fields that it uses."""
    from pathlib import Path

    import nibabel as nib
    from dipy.segment.mask import median_otsu

    image, mask_file = nib.load(in_file), Path("mask.nii.gz").absolute()
    _, mask = median_otsu(image.get_fdata().mean(axis=3), median_radius=1, numpass=2)
    nib.Nifti1Image(mask.astype("uint8"), image.affine).to_filename(mask_file)
    return str(mask_file)


def main(bids: Path, out: Path) -> None:
    scans = read_cohort(bids)

    preprocess = MapNode(Function(function=smooth), "in_file", "preprocess")
    preprocess.inputs.in_file = [str(scan.image) for scan in scans]

    # Only the names are needed now: the series do not exist until `preprocess` has run.
    atlas = init_atlas_wf(
        scan_names=[str(scan) for scan in scans],
        stages={"mask": Function(function=otsu_mask, output_names="mask_file")},
        settings=load_settings(preset="fast"),
    )
    atlas.inputs.inputnode.bval_files = [str(scan.bval) for scan in scans]
    atlas.inputs.inputnode.bvec_files = [str(scan.bvec) for scan in scans]

    sink = Node(DataSink(base_directory=str(out), parameterization=False), "sink")
    workflow = Workflow("study", base_dir=out / "work")
    workflow.config["execution"]["poll_sleep_duration"] = 0.1
    workflow.connect([
        (preprocess, atlas, [("out", "inputnode.dwi_files")]),
        (atlas, sink, [
            ("outputnode.template", "@template"),
            ("outputnode.report", "@report"),
            ("outputnode.forward_warps", "warps"),
        ]),
    ])  # fmt: skip
    workflow.run("MultiProc", {"n_procs": 2})
    print(out / "report.html")


# On macOS, and from Python 3.14, each of MultiProc's workers imports this script again.
if __name__ == "__main__":
    main(*(Path(argument).absolute() for argument in sys.argv[1:]))
