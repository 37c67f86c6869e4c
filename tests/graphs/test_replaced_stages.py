"""A lab's own interfaces and workflows in place of our stages."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from embedding import atlas_files, quick, run_embedded
from nipype import Function, IdentityInterface, MapNode, Node, Workflow
from nipype.interfaces import mrtrix3
from nipype.interfaces.base import BaseInterfaceInputSpec, File, SimpleInterface, TraitedSpec
from study import coarse, in_anatomy, mean_distance, stages_run
from support import load, needs_mrtrix, one, relative_error

import dwiatlas
from dwiatlas.interfaces import AverageImages, BrainMask, ReconstructSH
from dwiatlas.io.images import write_image
from dwiatlas.workflows import init_add_wf, init_atlas_wf, read_cohort

AFFINE = {"template__rounds": 0}


class _Inputs(BaseInterfaceInputSpec):
    in_file = File(exists=True, mandatory=True)
    bval_file = File(exists=True, xor=["grad_file"])
    bvec_file = File(exists=True, xor=["grad_file"])
    grad_file = File(exists=True, xor=["bval_file", "bvec_file"])


class _Outputs(TraitedSpec):
    mask_file = File(exists=True)


def thresholded(in_file, bval_file):
    data, grid = load(in_file)
    weighted = data[..., np.loadtxt(bval_file) > 50].mean(axis=-1)
    return weighted > 0.4 * weighted.max(), grid


class Threshold(SimpleInterface):
    input_spec, output_spec = _Inputs, _Outputs

    def _run_interface(self, runtime):
        mask = thresholded(self.inputs.in_file, self.inputs.bval_file)
        self._results["mask_file"] = write_image(Path(runtime.cwd, "mine.mif"), *mask)
        return runtime


def wrapped(name, node, inputs, outputs):
    """A workflow with a stage's fields. `inputs` and `outputs` are its connections to `node`."""
    workflow = Workflow(name)
    inputnode = Node(IdentityInterface(list(ReconstructSH().inputs.get())), "inputnode")
    outputnode = Node(IdentityInterface([field for _, field in outputs]), "outputnode")
    workflow.connect([(inputnode, node, inputs), (node, outputnode, outputs)])
    return workflow


@pytest.mark.parametrize("kind", ["interface", "node", "workflow"])
def test_a_replaced_mask_is_used_unless_a_scan_has_its_own(visits, tmp_path, kind):
    first, second = read_cohort(visits[0])[:2]
    own = write_image(tmp_path / "own.nii", coarse(1).brain, coarse(1).grid)
    fields = [("in_file", "in_file"), ("bval_file", "bval_file")], [("mask_file", "mask_file")]
    mask = {
        "interface": Threshold(),
        "node": Node(Threshold(), "mine", mem_gb=0.5),
        "workflow": wrapped("mine", Node(Threshold(), "inner"), *fields),
    }[kind]
    scans = [replace(first, mask=own), second]
    outputs = run_embedded(
        init_atlas_wf(scans=scans, stages={"mask": mask}, settings=quick(**AFFINE)), tmp_path
    )
    used = [load(one(tmp_path, f"{scan}_desc-brain_mask.nii.gz"))[0] for scan in scans]
    np.testing.assert_array_equal(used[0], coarse(1).brain)
    np.testing.assert_array_equal(used[1], thresholded(second.image, second.bval)[0])
    assert "was replaced by" in Path(outputs["report"]).read_text()


def test_a_changed_replacement_reruns_and_an_unchanged_one_does_not(visits, tmp_path):
    def run(mask):
        before, scans = stages_run(tmp_path), read_cohort(visits[0])[:2]
        run_embedded(
            init_atlas_wf(scans=scans, stages={"mask": mask}, settings=quick(**AFFINE)), tmp_path
        )
        return {stage for (_, stage), _ in stages_run(tmp_path).items() - before.items()}

    run(BrainMask())
    assert {"prepare_mask", "prepare_normalise"} <= run(Threshold())
    assert run(Threshold()) == set()


def test_our_own_stage_as_a_replacement_gives_the_same_template(visits, tmp_path):
    stages = {"mask": BrainMask(), "reconstruct": ReconstructSH()}
    atlas = init_atlas_wf(scans=read_cohort(visits[0]), stages=stages, settings=quick())
    outputs = run_embedded(atlas, tmp_path)
    name = Path(outputs["template"].partition("derivatives/")[2])
    (tmp_path / "expected.nii").write_bytes(visits[1][name])
    assert relative_error(load(outputs["template"])[0], load(tmp_path / "expected.nii")[0]) < 0.01
    assert atlas_files(outputs).keys() == visits[1].keys()


@needs_mrtrix
def test_mrtrixs_dwi2fod_can_fit_with_the_cohorts_pooled_responses(visits, tmp_path):
    csd = mrtrix3.ConstrainedSphericalDeconvolution(algorithm="csd", max_sh=[4], wm_odf="wm.mif")
    fit = Node(csd, "dwi2fod")
    shell = Node(Function(["files"], "out", weighted_shell), "shell")
    inputs = [("in_file", "in_file"), ("grad_file", "grad_file"), ("mask_file", "mask_file")]
    theirs = wrapped("mrtrix", fit, inputs, [("wm_odf", "sh_file")])
    theirs.connect([
        (theirs.get_node("inputnode"), shell, [("response_files", "files")]),
        (shell, fit, [("out", "wm_txt")]),
    ])  # fmt: skip
    scans = read_cohort(visits[0])[:2]
    atlas = init_atlas_wf(
        scans=scans,
        stages={"reconstruct": theirs},
        settings=quick(),
        out_dir=(out := tmp_path / "atlas"),
    )
    run_embedded(atlas, tmp_path / "work")
    truths = coarse(1), coarse(1, -1.0)
    brain = truths[0].grid.positions()[truths[0].brain]
    unregistered = mean_distance(*(truth.to_anatomy(brain) for truth in truths))
    assert mean_distance(*map(in_anatomy, [out] * 2, map(str, scans), truths)) < unregistered / 2
    assert not list(out.rglob("*param-csf_dwimap*")), "our own CSD was used"
    assert list(out.rglob("tpl-*param-fa_dwimap*"))


def weighted_shell(files):
    from pathlib import Path

    path = Path("wm.txt").absolute()
    path.write_text(Path(files[0]).read_text().splitlines()[-1])
    return str(path)


def by_centres(moving_file, fixed_file, moving_mask, fixed_mask, scale=1.0):
    """An affine stage that knows only NiBabel."""
    from pathlib import Path

    import nibabel as nib
    import numpy as np

    assert nib.load(moving_file).shape[3] == nib.load(fixed_file).shape[3] == 15
    moving, fixed = (
        nib.affines.apply_affine(mask.affine, np.argwhere(mask.get_fdata()).mean(axis=0))
        for mask in map(nib.load, (moving_mask, fixed_mask))
    )
    matrix = nib.affines.from_matvec(scale * np.eye(3), moving - scale * fixed)
    np.savetxt("affine.txt", matrix)
    return str(Path("affine.txt").absolute())


def unmoved(initial_warp, shift=0.0):
    """A registration that gives back its start."""
    from pathlib import Path

    import nibabel as nib

    start = nib.load(initial_warp)
    nib.Nifti1Image(start.get_fdata() + shift, start.affine).to_filename("warp.nii")
    return str(Path("warp.nii").absolute())


def mean_of(in_files, weights):
    from pathlib import Path

    import nibabel as nib

    images = list(map(nib.load, in_files))
    mean = sum(weight * image.get_fdata() for image, weight in zip(images, weights, strict=True))
    nib.Nifti1Image(mean, images[0].affine).to_filename("mean.nii")
    return str(Path("mean.nii").absolute())


def doubled(in_file):
    from pathlib import Path

    import nibabel as nib

    image = nib.load(in_file)
    nib.Nifti1Image(2 * image.get_fdata(), image.affine).to_filename("doubled.nii")
    return str(Path("doubled.nii").absolute())


def doubled_mean_wf():
    """An average with a MapNode in it, which must pass over the rounds that are skipped."""
    inputnode = Node(IdentityInterface(["in_files", "weights"]), "inputnode")
    each = MapNode(Function(function=doubled), "in_file", "each")
    mean, workflow = Node(Function(function=mean_of), "mean"), Workflow("doubled_mean")
    workflow.connect([
        (inputnode, each, [("in_files", "in_file")]),
        (inputnode, mean, [("weights", "weights")]),
        (each, mean, [("out", "in_files")]),
        (mean, Node(IdentityInterface(["out_file"]), "outputnode"), [("out", "out_file")]),
    ])  # fmt: skip
    return workflow


def stage_of(function, output, **inputs):
    stage = Function(function=function, output_names=output)
    stage.inputs.trait_set(**inputs)
    return stage


def test_a_replaced_affine_and_registration_alone_decide_the_warps(visits, tmp_path):
    """They only shift, so every warp must be a shift: in a subject's rounds, and in `add` too."""
    stages = {
        "affine": stage_of(by_centres, "affine_file"),
        "register": stage_of(unmoved, "forward_warp"),
    }
    scans, out = read_cohort(visits[0]), tmp_path / "atlas"
    settings = quick(**{"inputs.keep_flagged": True})  # A shift leaves the fibres turned.
    built = init_atlas_wf(scans=scans, stages=stages, settings=settings, out_dir=out)
    warps = run_embedded(built, tmp_path / "built")["forward_warps"]
    added = init_add_wf(atlas=out, scans=scans[:1], stages=stages)
    for warp in warps + run_embedded(added, tmp_path / "added")["forward_warps"]:
        positions, grid = load(warp)
        assert np.ptp(positions - grid.positions(), axis=(0, 1, 2)).max() < 1e-3
    assert all(scan.qc["correlation"] > 0.7 for scan in dwiatlas.Atlas(out).scans)


def test_a_replaced_average_gives_the_template(visits, tmp_path):
    stages, out = {"average": doubled_mean_wf()}, tmp_path / "atlas"
    atlas = init_atlas_wf(
        scans=read_cohort(visits[0]), stages=stages, settings=quick(), out_dir=out
    )
    run_embedded(atlas, tmp_path / "work")
    atlas = dwiatlas.Atlas(out)
    mean = sum(scan.weight * load(scan.warped)[0] for scan in atlas.scans)
    assert relative_error(load(atlas.template)[0], 2 * mean) < 1e-6
    assert list((tmp_path / "work").glob("**/round_1_wf/**/mean.nii"))
    truths = coarse(1), coarse(1, -1.0)
    assert mean_distance(*map(in_anatomy, [out] * 2, ("sub-01", "sub-02_ses-a"), truths)) < 4


@pytest.mark.parametrize(
    ("stages", "settings", "cause"),
    [
        (
            {"affine": stage_of(by_centres, "affine_file", scale=0.9)},
            {"affine.rigid": True},
            "scales",
        ),
        ({"register": stage_of(unmoved, "forward_warp", shift=150)}, {}, "only 0% of the fixed"),
    ],
)
def test_a_replacements_wrong_result_stops_the_run(visits, tmp_path, stages, settings, cause):
    atlas = init_atlas_wf(
        scans=read_cohort(visits[0])[:2], stages=stages, settings=quick(**settings)
    )
    with pytest.raises(RuntimeError) as raised:  # Nipype's, for the errors of several nodes.
        run_embedded(atlas, tmp_path)
    assert isinstance(raised.value.__cause__, dwiatlas.InputError)
    assert cause in str(raised.value.__cause__)


def test_what_cannot_be_a_stage_is_refused(visits, tmp_path):
    scans = read_cohort(visits[0])
    ready = [replace(scan, bval=None, bvec=None) for scan in scans]
    responses = [tmp_path / name.name for name in visits[1] if name.match("sub-01_*response.txt")]
    for path in responses:
        path.write_bytes(visits[1][Path("sub-01/dwi", path.name)])
    no_responses = Function(["files"], "sh_file", weighted_shell)
    for options, cause in (
        ({"stages": {"masks": Threshold()}}, "no stage 'masks'"),
        ({"stages": {"mask": Threshold}}, "needs an instance"),
        ({"stages": {"mask": mrtrix3.BrainMask()}}, "it has no output mask_file"),
        ({"stages": {"mask": Workflow("empty")}}, "needs nodes named inputnode"),
        ({"stages": {"reconstruct": Threshold()}}, "it has no output sh_file"),
        ({"stages": {"reconstruct": ReconstructSH(model="csa")}}, "set recon.model"),
        ({"stages": {"reconstruct": ReconstructSH()}, "settings": quick(method="fbf")}, "fbf"),
        ({"stages": {"mask": Threshold()}, "scans": ready}, "precomputed SH images"),
        ({"stages": {"register": Threshold()}}, "it has no output forward_warp"),
        (
            {"stages": {"average": AverageImages()}, "settings": quick(template__sharpen=1)},
            "sharpen",
        ),
        (
            {"stages": {"reconstruct": no_responses}, "responses": sorted(responses)[::-1]},
            "takes no",
        ),
    ):
        with pytest.raises(dwiatlas.InputError, match=cause):
            init_atlas_wf(**{"scans": scans} | options)
