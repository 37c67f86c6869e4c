"""The atlas's graph in a lab's workflow: its inputs, its outputs and its cache."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from embedding import atlas_files, quick, run_embedded
from nipype import Function, MapNode
from study import QUICK, coarse, contents, qc_of, stages_run, write_bids
from support import load, one, relative_error

import dwiatlas
from dwiatlas.io.images import write_image
from dwiatlas.nodes.node import StageNode
from dwiatlas.workflows import init_add_wf, init_atlas_wf, read_cohort


def copy_of(in_file):
    import shutil
    from pathlib import Path

    return str(shutil.copyfile(in_file, Path.cwd() / Path(in_file).name))


def upstream_copies(scans):
    """The series, written by a node at run time to where they have no gradient files."""
    node = MapNode(Function(function=copy_of), "in_file", "eddy")
    node.inputs.in_file = [str(scan.image) for scan in scans]
    return [(node, "out", "dwi_files")]


def with_gradients(atlas, scans):
    atlas.inputs.inputnode.bval_files = [scan.bval for scan in scans]
    atlas.inputs.inputnode.bvec_files = [scan.bvec for scan in scans]
    return atlas


def test_linear_gives_our_runners_atlas_and_remakes_what_is_deleted(visits, tmp_path):
    def run():
        before = stages_run(tmp_path)
        outputs = run_embedded(
            init_atlas_wf(scans=read_cohort(visits[0]), settings=quick()), tmp_path
        )
        assert atlas_files(outputs) == visits[1]
        return outputs, {stage for stage, _ in stages_run(tmp_path).items() - before.items()}

    outputs, _ = run()
    assert not list(tmp_path.rglob("warped.*")), "the rounds' volumes are kept"
    assert run()[1] == set()
    Path(outputs["template"]).unlink()
    one(tmp_path / "lab/atlas_wf/prepare_wf/_scan_sub-01", "mask.nii.gz").unlink()
    assert run()[1] == {("cohort", "outputs_atlas"), ("sub-01", "prepare_mask")}
    assert not list(tmp_path.rglob("warped.*")), "what was remade is kept"


@pytest.mark.parametrize(
    ("plugin", "options"), [("MultiProc", {}), ("Linear", {"max_jobs": 2, "job_seconds": 0})]
)
def test_files_that_arrive_at_run_time_give_the_same_atlas(visits, tmp_path, plugin, options):
    scans = read_cohort(visits[0])[::-1]
    atlas = init_atlas_wf(scan_names=list(map(str, scans)), settings=quick(), **options)
    outputs = run_embedded(with_gradients(atlas, scans), tmp_path, upstream_copies(scans), plugin)
    assert atlas_files(outputs) == visits[1]
    endings = {
        "forward_warps": "from-dwi_to-group_mode-image_desc-mrtrix_xfm.nii.gz",
        "inverse_warps": "from-group_to-dwi_mode-image_desc-mrtrix_xfm.nii.gz",
        "warped": "space-group_model-csd_param-wm_dwimap.nii.gz",
    }
    for field, ending in endings.items():
        assert [Path(file).name for file in outputs[field]] == [f"{s}_{ending}" for s in scans]
    single = "template", "template_mask", "report", "qc"
    assert [Path(outputs[field]).name for field in single] == [
        "tpl-group_model-csd_param-wm_dwimap.nii.gz", "tpl-group_desc-brain_mask.nii.gz",
        "report.html", "qc.tsv",
    ]  # fmt: skip


def test_a_dwi_atlas_chooses_its_table_at_run_time_and_takes_later_scans(visits, tmp_path):
    scans = read_cohort(visits[0])[:2]
    more = {
        "method": "fbf",
        "shooting.levels": [2],
        "shooting.iterations": [2],
        "fbf.directions": 40,
    }
    atlas = with_gradients(
        init_atlas_wf(
            scan_names=list(map(str, scans)), settings=quick(**more), out_dir=tmp_path / "atlas"
        ),
        scans,
    )
    outputs = run_embedded(atlas, tmp_path / "built", upstream_copies(scans))
    expected = run_embedded(init_atlas_wf(scans=scans, settings=quick(**more)), tmp_path / "known")
    assert atlas_files(outputs) == atlas_files(expected)
    assert Path(outputs["template"]).name == "tpl-group_dwi.nii.gz"

    later = init_add_wf(atlas=outputs["out_dir"], scan_names=["sub-9"])
    later.inputs.inputnode.dwi_files = [scans[0].image]
    added = run_embedded(later, tmp_path / "added")
    assert Path(added["template"]).read_bytes() == Path(outputs["template"]).read_bytes()
    assert relative_error(*(load(own["warped"][0])[0] for own in (added, outputs))) < 0.3


@pytest.mark.parametrize("options", [{}, {"max_jobs": 2}])
def test_an_embedded_atlas_publishes_a_folder_that_the_commands_open(visits, tmp_path, options):
    def run():
        atlas = init_atlas_wf(
            scans=read_cohort(visits[0]), settings=quick(), out_dir=out, **options
        )
        return run_embedded(atlas, tmp_path / "work")["out_dir"]

    out = tmp_path / "atlas"
    assert run() == str(out)
    dwiatlas.Atlas(out).template.unlink()
    (out / "notes.txt").write_text("mine")
    run()
    kept = {name: data for name, data in contents(out).items() if name.name != ".dwiatlas.json"}
    assert kept == visits[1] | {Path("notes.txt"): b"mine"}
    if options:
        return
    atlas = dwiatlas.Atlas(out)
    table = dwiatlas.measure(out, tmp_path / "regions", labels=atlas.mask) / "regions.tsv"
    assert [line.split()[0] for line in table.read_text().splitlines()[1:]] == list(qc_of(out))
    more = dwiatlas.add(out, visits[0], tmp_path / "more", participant_label="01", plugin="Linear")
    assert dwiatlas.Atlas(more).scan("sub-01").qc["correlation"] > 0.95
    with pytest.raises(
        dwiatlas.InputError, match="holds files that `dwiatlas build` did not write"
    ):
        init_atlas_wf(scans=read_cohort(visits[0]), out_dir=visits[0])
    with pytest.raises(dwiatlas.InputError, match="lies in the atlas"):
        init_add_wf(atlas=out, scan_names=["sub-9"], out_dir=out / "more")


def test_failed_scans_keep_their_places_in_the_lists(visits, tmp_path):
    """One subject is lost, and one is left with a single visit, which then has all its weight."""
    bids = shutil.copytree(visits[0], tmp_path / "bids")
    write_bids(bids, {"sub-00": coarse(2)})
    write_image(one(bids, "sub-02_ses-b_dwi.nii.gz"), 0 * coarse(1).dwi, coarse(1).grid)
    scans = read_cohort(bids)
    atlas = init_atlas_wf(
        scan_names=list(map(str, scans)), settings=quick(template__skip_failed=True)
    )
    atlas.inputs.inputnode.dwi_files = [tmp_path / "gone.nii", *(scan.image for scan in scans[1:])]
    outputs = run_embedded(atlas, tmp_path / "work")
    assert [file and Path(file).name[:6] for file in outputs["forward_warps"]] == [
        None,
        "sub-01",
        "sub-02",
        None,
    ]
    left_out = json.loads(atlas_files(outputs)[Path("provenance.json")])["LeftOut"]
    assert "gone.nii: no such file" in left_out["sub-00"]
    assert "blank" in left_out["sub-02_ses-b"]
    without = run_embedded(init_atlas_wf(scans=scans[1:3], settings=quick()), tmp_path / "without")
    assert Path(outputs["template"]).read_bytes() == Path(without["template"]).read_bytes()


@pytest.mark.parametrize(
    ("victim", "stage", "left"),
    [
        ("sub-03", "align", ["sub-01", "sub-02_ses-a", "sub-02_ses-b"]),
        ("sub-02", "resample", ["sub-01", "sub-03"]),
    ],
)
def test_a_failure_within_the_rounds_leaves_out_its_subject(
    visits, tmp_path, monkeypatch, victim, stage, left
):
    """The first fails in the cohort's rounds, and the second with one of its two visits."""
    original = StageNode._run_interface_on

    def failing(node, inputs):
        whose = [f"_subject_{victim}", *(["_visit_2"] if victim == "sub-02" else [])]
        if (node.name, node.parameterization) == (stage, whose):
            raise ArithmeticError("it diverged")
        return original(node, inputs)

    monkeypatch.setattr(StageNode, "_run_interface_on", failing)
    bids = write_bids(shutil.copytree(visits[0], tmp_path / "bids"), {"sub-03": coarse(2)})
    cause = rf"{victim} failed in \w+: ArithmeticError: it diverged"
    out = dwiatlas.build(bids, tmp_path / "out", settings=QUICK, plugin="Linear", skip_failed=True)
    assert list(qc_of(out)) == left
    assert sum(float(row["weight"]) for row in qc_of(out).values()) == 1
    left_out = json.loads((out / "provenance.json").read_text())["LeftOut"]
    assert sorted([*left, *left_out]) == list(map(str, read_cohort(bids)))
    with pytest.raises(dwiatlas.DwiatlasError, match=cause):
        dwiatlas.build(bids, tmp_path / "out", settings=QUICK, plugin="Linear")


def test_masks_can_arrive_for_some_scans(visits, tmp_path):
    scans, brain = read_cohort(visits[0])[:2], coarse(1).brain
    atlas = init_atlas_wf(scans=scans, settings=quick(template__rounds=0))
    atlas.inputs.inputnode.mask_files = [
        write_image(tmp_path / "m.nii", brain, coarse(1).grid),
        None,
    ]
    run_embedded(atlas, tmp_path)
    np.testing.assert_array_equal(load(one(tmp_path, "sub-01_desc-brain_mask.nii.gz"))[0], brain)
    assert [scan for scan, stage in stages_run(tmp_path) if stage == "prepare_mask"] == [
        "sub-02_ses-a"
    ]


def test_bad_names_and_lists_are_refused(visits, tmp_path):
    scans = read_cohort(visits[0])
    for options, cause in (
        ({}, "either scans or scan_names"),
        ({"scans": scans, "scan_names": ["sub-1", "sub-2"]}, "either scans or scan_names"),
        ({"scan_names": "sub-1"}, "a list of names"),
        ({"scan_names": ["sub-1"]}, "at least two scans"),
        ({"scan_names": ["sub-1", "sub-1"]}, "sub-1 comes twice"),
        ({"scan_names": ["sub-1", "02"]}, "'02' is not a scan's name"),
        ({"scan_names": ["sub-1", "sub-2/../x"]}, "is not a scan's name"),
        ({"scans": [scans[0], replace(scans[0])]}, "are both sub-01"),
    ):
        with pytest.raises(dwiatlas.InputError, match=cause):
            init_atlas_wf(**options)
    series = [scan.image for scan in scans]
    for lists, cause in (
        ({}, "dwi_files is neither set nor connected"),
        ({"dwi_files": series}, "dwi_files has 3 files for 2 scans"),
        ({"dwi_files": series[:2], "mask_files": series[:1]}, "mask_files has 1 files for 2"),
        ({"dwi_files": [series[0], None]}, "no file for sub-2"),
        ({"dwi_files": series[:2], "bval_files": [scans[0].bval] * 2}, "must be given together"),
    ):
        atlas = init_atlas_wf(scan_names=["sub-1", "sub-2"])
        atlas.get_node("inputnode").inputs.trait_set(**lists)
        with pytest.raises(dwiatlas.InputError, match=cause):
            run_embedded(atlas, tmp_path)
