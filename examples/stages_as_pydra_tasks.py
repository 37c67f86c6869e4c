"""dwiatlas's stages as tasks of a Pydra workflow: fit each scan, register it to the first, average.

    python stages_as_pydra_tasks.py BIDS OUT

To try it, run `dwiatlas demo demo`, and give demo.work/cohort as BIDS. It writes the mean FODs and
each scan's warp into OUT, and a second run reuses Pydra's cache in OUT/work. Delete that folder
after a task has failed or was killed: Pydra 0.25 does not resume cleanly after either.
"""

import shutil
import sys
from pathlib import Path

# Before Pydra, so that importing dwiatlas can switch off its telemetry and Nipype's.
from dwiatlas import __version__
from dwiatlas.interfaces import (
    AffineRegistration,
    AverageImages,
    BrainMask,
    ReconstructSH,
    SHRegistration,
)

# isort: split
import pydra
from pydra.engine.specs import File
from pydra.mark import annotate, task

# Each task runs one interface, which writes into the task's own folder. Pydra hashes a File by its
# content and not by its name, so each task also takes the scan's name. The gradient files are
# inputs too, so that correcting one reruns its scan.


@task
@annotate({"return": {"mask": File}})
def find_brain(scan: str, dwi: File, bval: File, bvec: File) -> str:
    stage = BrainMask(in_file=dwi, bval_file=bval, bvec_file=bvec)
    return stage.run().outputs.mask_file


@task
@annotate({"return": {"fods": File, "responses": list[File]}})
def fit_fods(
    scan: str, dwi: File, bval: File, bvec: File, mask: File, responses: list[File]
) -> tuple[str, list[File]]:
    stage = ReconstructSH(in_file=dwi, bval_file=bval, bvec_file=bvec, mask_file=mask)
    if responses:  # Otherwise they are estimated from this scan.
        stage.inputs.response_files = responses
    outputs = stage.run().outputs
    return outputs.sh_file, [File(path) for path in outputs.response_files]


@task
@annotate({"return": {"affine": File}})
def align(scan: str, fods: File, mask: File, fixed: File, fixed_mask: File) -> str:
    stage = AffineRegistration(
        moving_file=fods, moving_mask=mask, fixed_file=fixed, fixed_mask=fixed_mask
    )
    return stage.run().outputs.affine_file


@task
@annotate({"return": {"warped": File, "warp": File}})
def register(
    scan: str, fods: File, mask: File, fixed: File, fixed_mask: File, affine: File
) -> tuple[str, Path]:
    stage = SHRegistration(
        moving_file=fods, moving_mask=mask, fixed_file=fixed, fixed_mask=fixed_mask
    )
    outputs = stage.run(initial_affine=affine).outputs
    # Pydra gathers a workflow's outputs in one folder, so the warps need different names.
    warp = Path(outputs.forward_warp)
    return outputs.warped_file, warp.rename(warp.with_name(f"{scan}_warp.nii.gz"))


@task
@annotate({"return": {"mean": File}})
def average(images: list[File]) -> str:
    return AverageImages(in_files=images, image_type="sh").run().outputs.out_file


def scan_workflow(**inputs: object) -> pydra.Workflow:
    """Return the workflow that masks one scan, fits it, and registers it to the fixed FODs."""
    wf = pydra.Workflow("each_scan", input_spec=["scan", "dwi", "bval", "bvec", *inputs], **inputs)
    series = {name: getattr(wf.lzin, name) for name in ("scan", "dwi", "bval", "bvec")}
    wf.add(find_brain(name="brain", **series))
    wf.add(fit_fods(name="fit", mask=wf.brain.lzout.mask, responses=wf.lzin.responses, **series))
    pair = {
        "scan": wf.lzin.scan,
        "fods": wf.fit.lzout.fods,
        "mask": wf.brain.lzout.mask,
        "fixed": wf.lzin.fixed,
        "fixed_mask": wf.lzin.fixed_mask,
    }
    wf.add(align(name="align", **pair))
    wf.add(register(name="register", affine=wf.align.lzout.affine, **pair))
    wf.set_output([("warped", wf.register.lzout.warped), ("warp", wf.register.lzout.warp)])
    return wf


def main(bids: Path, out: Path) -> None:
    paths = sorted(bids.glob("sub-*/dwi/*_dwi.nii.gz"))
    stems = [str(path).removesuffix(".nii.gz") for path in paths]
    cohort = {
        "scan": [Path(stem).name.removesuffix("_dwi") for stem in stems],
        "dwi": [File(path) for path in paths],
        "bval": [File(f"{stem}.bval") for stem in stems],
        "bvec": [File(f"{stem}.bvec") for stem in stems],
    }
    first = {name: values[0] for name, values in cohort.items()}

    # Pydra's cache does not notice a new version of dwiatlas, so each has its own.
    cache = out / "work" / __version__
    cache.mkdir(parents=True, exist_ok=True)
    wf = pydra.Workflow("mean_fods", input_spec=["cohort"], cohort=cohort, cache_dir=cache)

    # FOD amplitudes are comparable only if all scans are fitted with the same responses. Here the
    # first scan gives those, and is the fixed image too.
    wf.add(find_brain(name="brain", **first))
    wf.add(fit_fods(name="reference", mask=wf.brain.lzout.mask, responses=[], **first))
    each_scan = scan_workflow(
        responses=wf.reference.lzout.responses,
        fixed=wf.reference.lzout.fods,
        fixed_mask=wf.brain.lzout.mask,
    )
    # A tuple of fields is split in step, and combining over them all gives lists in that order.
    wf.add(each_scan.split(tuple(cohort), **cohort).combine(list(cohort)))
    wf.add(average(name="average", images=each_scan.lzout.warped))
    wf.set_output([("mean", wf.average.lzout.mean), ("warps", each_scan.lzout.warp)])

    with pydra.Submitter("cf", n_procs=2) as submitter:
        outputs = submitter(wf).output
    for file in (outputs.mean, *outputs.warps):
        print(shutil.copy(file, out))


# On macOS, and from Python 3.14, each of Pydra's workers imports this script again.
if __name__ == "__main__":
    main(*(Path(argument).absolute() for argument in sys.argv[1:]))
