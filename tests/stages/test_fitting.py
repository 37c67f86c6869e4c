"""BrainMask and ReconstructSH, each alone in a plain Node."""

import os
from pathlib import Path

import numpy as np
import pytest
from nipype import Node, Workflow
from nipype.interfaces import mrtrix3
from scipy import ndimage
from study import coarse
from support import (
    degrees_between,
    head,
    load,
    mrtrix,
    needs_mrtrix,
    numpy_jacobians,
    peaks,
    relative_error,
    write_scan,
)

import dwiatlas
from dwiatlas.interfaces import BrainMask, ReconstructSH, WarpDwi
from dwiatlas.io.gradients import write_dwi, write_fsl, write_mrtrix
from dwiatlas.io.images import write_image
from dwiatlas.simulate.anatomy import tissues_at
from dwiatlas.simulate.scans import shell_table
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.workflows import Scan


def fibre_error(directions_of, scan):
    """Median degrees from the true fibre, where there is one. `directions_of` takes a mask."""
    to_anatomy = scan.to_anatomy(scan.grid.positions().astype(float))
    fibres = tissues_at(to_anatomy[scan.brain]).fibres
    single = scan.brain.copy()
    single[scan.brain] = chosen = np.linalg.norm(fibres, axis=-1).max(axis=1) > 0.9
    jacobians = numpy_jacobians(to_anatomy, scan.grid)[single]
    expected = np.linalg.solve(jacobians, fibres[chosen].sum(axis=1)[..., None])[..., 0]
    return np.median(degrees_between(directions_of(single), expected))


def mirror_gradients(path, scan):
    table = GradientTable(scan.table.directions * [-1, 1, 1], scan.table.bvals)
    stem = path.with_name(path.name.partition(".")[0])
    write_fsl(stem.with_suffix(".bval"), stem.with_suffix(".bvec"), table, scan.grid)


@pytest.mark.parametrize("form", ["beside", "fsl", "mrtrix", "all", "mif"])
def test_the_mask_is_the_brain_however_the_gradients_come(in_node, dwi, tmp_path, form):
    (path, scan), bare = dwi, tmp_path / "bare.nii"
    write_image(bare, scan.dwi, scan.grid)
    fsl = {"bval_file": tmp_path / "dwi.bval", "bvec_file": tmp_path / "dwi.bvec"}
    grad = {"grad_file": write_mrtrix(tmp_path / "table.txt", scan.table)}
    inputs = {
        "beside": {"in_file": path},
        "fsl": {"in_file": bare, **fsl},
        "mrtrix": {"in_file": bare, **grad},
        "all": {"in_file": bare, **fsl, **grad},
        "mif": {"in_file": write_dwi(tmp_path / "a.mif", scan.dwi, scan.grid, scan.table)[0]},
    }[form]
    mask, grid = load(in_node(BrainMask, **inputs).mask_file)
    assert grid.matches(scan.grid)
    assert 2 * (mask * scan.brain).sum() / (mask.sum() + scan.brain.sum()) > 0.93


def test_gradients_that_are_missing_or_disagree_are_refused(dwi, tmp_path):
    (path, scan), bare = dwi, tmp_path / "bare.nii"
    with pytest.raises(dwiatlas.InputError, match=r"bare\.nii: no gradients were given"):
        BrainMask(in_file=write_image(bare, scan.dwi, scan.grid)).run(cwd=tmp_path)
    grad = write_mrtrix(tmp_path / "table.txt", scan.table)
    mirror_gradients(path, scan)
    fsl = {"bval_file": tmp_path / "dwi.bval", "bvec_file": tmp_path / "dwi.bvec"}
    with pytest.raises(dwiatlas.InputError, match=r"table\.txt: it disagrees with"):
        BrainMask(in_file=path, grad_file=grad, **fsl).run(cwd=tmp_path)


def test_a_relative_path_works_in_a_node(in_node, dwi, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert load(in_node(BrainMask, in_file="dwi.nii.gz").mask_file)[0].any()


@pytest.mark.parametrize("model", ["csd", "qball", "csa"])
def test_the_fitted_fibres_are_the_true_ones(in_node, tmp_path, model):
    scan = head(1, axes="oblique")
    fitted = in_node(ReconstructSH, in_file=write_scan(tmp_path / "dwi", scan), model=model)
    harmonics, grid = load(fitted.sh_file)
    assert grid.matches(scan.grid)
    assert fibre_error(lambda mask: peaks(harmonics[mask], 4), scan) < 6
    tissues = ["csf.nii.gz"] if model == "csd" else []
    assert [Path(file).name for file in fitted.tissue_files] == tissues


def test_two_shells_give_three_tissues_and_responses_that_repeat_the_fit(in_node, tmp_path):
    scan = head(1, table=shell_table({1000: 12, 2500: 16}))
    path, mask = write_scan(tmp_path / "dwi", scan), ndimage.binary_erosion(scan.brain)
    given = {"in_file": path, "mask_file": write_image(tmp_path / "mask.nii", mask, scan.grid)}
    first = in_node(ReconstructSH, **given)
    np.testing.assert_array_equal(load(first.sh_file)[0].any(axis=-1) & ~mask, False)
    grey, fluid = (load(file)[0][mask] for file in first.tissue_files)
    truth = tissues_at(scan.to_anatomy(scan.grid.positions_of(mask).astype(float)))
    assert np.corrcoef(fluid, truth.fluid)[0, 1] > 0.8 > np.corrcoef(grey, truth.fluid)[0, 1]
    again = in_node(ReconstructSH, "again", response_files=first.response_files, **given)
    assert Path(again.sh_file).read_bytes() == Path(first.sh_file).read_bytes()

    other = write_scan(tmp_path / "other", coarse(1))
    with pytest.raises(dwiatlas.InputError, match=r"other.nii.gz: its shells, b=0, 2000, are not"):
        ReconstructSH(in_file=other, response_files=first.response_files).run(cwd=tmp_path)


def test_mirrored_gradients_are_named_and_can_be_corrected(in_node, tmp_path, caplog):
    path = write_scan(tmp_path / "dwi", scan := head(1))
    mirror_gradients(path, scan)
    with pytest.raises(dwiatlas.InputError, match=r"dwi\.nii\.gz: \[axes\].*--correct-axes"):
        ReconstructSH(in_file=path).run(cwd=tmp_path)
    mended = in_node(ReconstructSH, settings={"inputs.correct_axes": True}, in_file=path)
    assert all("They were corrected" in text for text in (mended.warnings[0], caplog.text))
    assert fibre_error(lambda mask: peaks(load(mended.sh_file)[0][mask], 4), scan) < 6


@needs_mrtrix
def test_a_stage_between_mrtrixs_own_interfaces(tmp_path):
    scan = head(1, axes="PIL")
    path = write_scan(tmp_path / "dwi", scan)
    fsl = str(tmp_path / "dwi.bvec"), str(tmp_path / "dwi.bval")
    convert = Node(mrtrix3.MRConvert(in_file=path, grad_fsl=fsl, out_file="dwi.mif"), "convert")
    fit, found = Node(ReconstructSH(), "fit"), Node(mrtrix3.SH2Amp(), "amplitudes")
    directions = np.random.default_rng(0).normal(size=(600, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    np.savetxt(tmp_path / "directions.txt", directions)
    found.inputs.trait_set(directions=tmp_path / "directions.txt", out_file="amplitudes.nii")
    workflow = Workflow("between", base_dir=tmp_path)
    workflow.connect(
        [(convert, fit, [("out_file", "in_file")]), (fit, found, [("sh_file", "in_file")])]
    )
    workflow.run()
    theirs = tmp_path / "theirs.nii"
    mrtrix("mrconvert", tmp_path / "between/amplitudes/amplitudes.nii", theirs, "-strides", path)
    amplitudes, grid = load(theirs)
    assert grid.matches(scan.grid)
    assert fibre_error(lambda mask: directions[amplitudes[mask].argmax(axis=1)], scan) < 6


def test_a_mended_bvec_is_seen_in_a_plain_node(in_node, dwi, tmp_path):
    """Even with its size and time unchanged, and whether it is a Scan's or lies beside in_file."""
    (path, scan), bvec = dwi, tmp_path / "dwi.bvec"
    record = Scan(subject="a", image=path, bval=tmp_path / "dwi.bval", bvec=bvec)
    warp = write_image(tmp_path / "warp.nii", scan.grid.positions(), scan.grid)
    keep = {"settings": {"inputs.keep_flagged": True}}

    def results():
        return [
            np.loadtxt(in_node(WarpDwi, "warp", scan=record, warp=warp, **keep).grad),
            load(in_node(ReconstructSH, "fit", in_file=path, model="qball", **keep).sh_file)[0],
        ]

    before, stamp = results(), bvec.stat()
    x, y, z = bvec.read_text().splitlines()
    bvec.write_text(f"{x}\n{z}\n{y}\n")
    os.utime(bvec, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert bvec.stat().st_size == stamp.st_size
    after = results()
    np.testing.assert_allclose(after[0], before[0][:, [0, 2, 1, 3]], atol=1e-7)
    assert relative_error(after[1], before[1]) > 0.02


def test_a_plain_node_is_cached_and_remakes_a_deleted_output(in_node, dwi):
    mask = Path(in_node(BrainMask, in_file=dwi[0]).mask_file)
    stamp, content = mask.stat().st_mtime_ns, mask.read_bytes()
    dwi[0].touch()
    in_node(BrainMask, in_file=dwi[0], num_threads=2)
    assert mask.stat().st_mtime_ns == stamp
    mask.unlink()
    assert Path(in_node(BrainMask, in_file=dwi[0]).mask_file).read_bytes() == content
