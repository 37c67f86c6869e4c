"""Chains of transforms, against `antsApplyTransforms`, `mrtransform` and SciPy."""

import io
import re
import shutil
import subprocess
from contextlib import redirect_stderr
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK
from hypothesis import given
from study import coarse
from support import (
    centred_grid,
    image_of,
    load,
    mrtrix,
    needs_mrtrix,
    one,
    relative_error,
    scipy_sample,
    seeds,
    smooth_noise,
)

import dwiatlas
from dwiatlas.cli.main import main
from dwiatlas.fields.grid import Grid, affine_through
from dwiatlas.io.affines import read_any_affine, write_affine
from dwiatlas.io.images import write_image
from dwiatlas.io.transforms import write_itk_warp

SOURCE = coarse(1).grid
MIDDLE, TARGET = centred_grid((30, 30, 30), 6.0, "LPS"), centred_grid((18, 20, 16), 5.0, "PIL")
SHEAR = np.array([[1.1, 0.2, 0], [-0.2, 0.9, 0.1], [0.1, 0, 1]])
AFFINE = affine_through(SHEAR, np.zeros(3), np.array([4, -6, 3]))
FIRST, SECOND = (
    grid.positions() + 2 * smooth_noise(np.random.default_rng(seed), grid.shape, 3)
    for seed, grid in enumerate([MIDDLE, TARGET])
)
LPS = np.array([-1, -1, 1])
needs_ants = pytest.mark.skipif(
    not shutil.which("antsApplyTransforms"), reason="ANTs is not installed"
)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image(tmp_path / "b0.nii", coarse(1).dwi[..., 0], SOURCE)
    for name, positions, grid in (("first", FIRST, MIDDLE), ("second", SECOND, TARGET)):
        write_image(tmp_path / f"{name}.nii", positions, grid)
        write_itk_warp(tmp_path / f"{name}_itk.nii", positions, grid)
    write_image(tmp_path / "grid.nii", np.ones(TARGET.shape), TARGET)
    np.savetxt("affine.txt", AFFINE, header="command_history: mrregister")
    itk = SimpleITK.AffineTransform(SHEAR.ravel().tolist(), (4, -6, 3), (10, 20, -15))
    SimpleITK.WriteTransform(itk, "affine.mat")


def applied(line):
    assert main(["apply", *line.split(), "--nprocs=1"]) == 0
    return load("o.nii")[0]


def refusal(line):
    with redirect_stderr(io.StringIO()) as text:
        assert main(["apply", *line.split(), "--nprocs=1"]) == 2
    return text.getvalue()


@given(seeds)
def test_each_kind_of_itks_affines_maps_points_as_itk_does(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    centre, shift, point = rng.uniform(-50, 50, (3, 3)).tolist()
    linear = (np.eye(3) + rng.uniform(-0.25, 0.25, (3, 3))).ravel().tolist()
    euler = SimpleITK.Euler3DTransform(centre, *rng.uniform(-3, 3, 3), shift)
    euler.SetComputeZYX(bool(seed % 2))
    for transform in (SimpleITK.AffineTransform(linear, shift, centre), euler):
        for suffix in (".mat", ".txt", ".tfm"):
            path = tmp_path_factory.getbasetemp() / f"itk{suffix}"
            SimpleITK.WriteTransform(transform, path)
            ours = nib.affines.apply_affine(read_any_affine(path), LPS * point)
            np.testing.assert_allclose(LPS * ours, transform.TransformPoint(point), atol=1e-8)


@needs_ants
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("affine.mat o.nii --then first_itk.nii --then second.nii",
         "second_itk.nii first_itk.nii affine.mat"),
        ("first.nii o.nii --then-inverse affine.mat --reference grid.nii",
         "[affine.mat,1] first_itk.nii"),
        ("affine.mat o.nii --inverse --reference grid.nii", "[affine.mat,1]"),
    ],
)  # fmt: skip
def test_ants_gives_the_same_from_the_reversed_list(ours, theirs):
    steps = [word for step in theirs.split() for word in ("-t", step)]
    command = "antsApplyTransforms -d 3 -i b0.nii -r grid.nii -o t.nii"
    subprocess.run([*command.split(), *steps], check=True)
    assert relative_error(applied(f"b0.nii {ours} --type scalar"), load("t.nii")[0]) < 1e-4


@needs_mrtrix
def test_mrtrix_gives_the_same_fods_through_its_composed_warp(tmp_path):
    write_image(tmp_path / "fod.nii", image_of(coarse(1)).oriented, SOURCE)
    like_ours = "-interp", "linear", "-reorient_fod", "yes", "-strides", "grid.nii"
    mrtrix("transformcompose", "affine.txt", "first.nii", "second.nii", "whole.nii")
    mrtrix("mrtransform", "fod.nii", "t.nii", "-warp", "whole.nii", *like_ours)
    ours = applied("fod.nii affine.txt o.nii --then first.nii --then second.nii --type sh")
    assert relative_error(ours, load("t.nii")[0]) < 0.005
    linear = "-linear", "affine.txt", "-template", "grid.nii", "-oversample", 1
    mrtrix("mrtransform", "fod.nii", "l.nii", *linear, *like_ours)
    ours = applied("fod.nii affine.txt o.nii --reference grid.nii --type sh")
    assert relative_error(ours, load("l.nii")[0]) < 0.005


def test_noise_is_interpolated_once_and_a_warp_undoes_itself(tmp_path):
    noise = np.random.default_rng(0).normal(size=SOURCE.shape)
    image = write_image(tmp_path / "noise.nii", noise, SOURCE)
    once = scipy_sample(noise[..., None], SOURCE, scipy_sample(FIRST, MIDDLE, SECOND))[..., 0]
    out = dwiatlas.apply(
        image, "first.nii", "o.nii", image_type="scalar", then=nib.load("second.nii")
    )
    assert relative_error(load(out)[0], once) < 1e-4
    back = [("first_itk.nii", True)]
    dwiatlas.apply(image, "first.nii", out, image_type="scalar", then=back, reference=image)
    inner = np.abs(SOURCE.positions()).max(axis=-1) < 75
    assert relative_error(load(out)[0][inner], noise[inner]) < 1e-3
    assert not load(out)[0][np.abs(SOURCE.positions()[..., 1]) > 100].any(), "beyond the warp"


def test_a_chain_in_microns_gives_what_it_does_in_millimetres(tmp_path):
    expected = applied("b0.nii affine.txt o.nii --then first.nii --then second.nii --type scalar")
    for name in ("b0", "first", "second"):
        data, grid = load(f"{name}.nii")
        in_microns = Grid(grid.shape, np.diag([1e-3, 1e-3, 1e-3, 1]) @ grid.affine, 1e-3)
        write_image(tmp_path / f"{name}.nii", data, in_microns)
    found = applied("b0.nii affine.txt o.nii --then first.nii --then second.nii --type scalar")
    assert relative_error(found, expected) < 1e-4


def test_streamlines_pass_each_transform_in_turn():
    points = np.random.default_rng(0).uniform(-25, 25, (9, 3))
    nib.streamlines.save(nib.streamlines.Tractogram([points], affine_to_rasmm=np.eye(4)), "i.tck")
    dwiatlas.apply(
        "i.tck", "second.nii", "o.trk", image_type="tracks", then=["first_itk.nii", "affine.txt"]
    )
    expected = scipy_sample(FIRST, MIDDLE, scipy_sample(SECOND, TARGET, points))
    found = nib.streamlines.load("o.trk").streamlines[0]
    np.testing.assert_allclose(found, nib.affines.apply_affine(AFFINE, expected), atol=1e-3)


def test_a_wrong_order_or_direction_is_noticed(atlas, caplog):
    mask = one(atlas, "sub-01_desc-brain_mask.nii.gz")
    into, wrong, right = (
        one(atlas, f"{name}_*mrtrix_xfm.nii.gz")
        for name in ("sub-01_from-dwi", "sub-02_from-dwi", "sub-02_from-group")
    )
    with pytest.raises(dwiatlas.InputError, match=f"wrong way.*{right.name}"):
        dwiatlas.apply(mask, into, "o.nii", image_type="label", then=wrong)
    found = load(dwiatlas.apply(mask, into, "o.nii", image_type="label", then=right))[0]
    assert np.mean(found == load(one(atlas, "sub-02_desc-brain_mask.nii.gz"))[0]) > 0.98
    for old, new in (("affine.mat", "x0GenericAffine.mat"), ("first_itk.nii", "x1Warp.nii")):
        shutil.copy(old, new)
    shutil.copy("first_itk.nii", "x1InverseWarp.nii")
    flags = "--type scalar --reference grid.nii"
    applied(f"b0.nii x0GenericAffine.mat o.nii --then x1Warp.nii {flags}")
    applied(f"b0.nii x1InverseWarp.nii o.nii --then-inverse x0GenericAffine.mat {flags}")
    assert not caplog.text
    for line, cause in (
        ("x1Warp.nii o.nii --then x0GenericAffine.mat", "reverse of antsApplyTransforms' order"),
        ("x1InverseWarp.nii o.nii --then x0GenericAffine.mat", "all forward or all inverted"),
        ("x1Warp.nii o.nii", "only a part of a registration"),
    ):
        assert cause in refusal(f"b0.nii {line} {flags}")
        applied(f"b0.nii {line} {flags} --no-direction-check")


@pytest.mark.parametrize(
    ("names", "outcome"),
    [
        (["sub-1_from-dwi_to-group", "tpl_from-group_to-standard"], "fine"),
        (["tpl_from-group_to-standard", "sub-1_from-dwi_to-group"], "refused"),
        (["sub-1_from-dwi_to-a", "tpl_from-b_to-standard"], "refused"),
        (["sub-1_from-group_to-dwi", "sub-2_from-dwi_to-other"], "refused"),
        (["sub-1_from-a_to-T1w", "sub-1_from-dwi_to-b"], "warned"),
        (["sub-1_from-dwi_to-groupmirrored", "tpl_from-group_to-standard"], "fine"),
    ],
)
def test_a_chain_is_judged_by_its_names(tmp_path, caplog, names, outcome):
    first, second = (tmp_path / f"{name}_mode-image_xfm.nii" for name in names)
    write_itk_warp(first, FIRST, MIDDLE)
    write_itk_warp(second, SECOND, TARGET)
    line = f"b0.nii {first} o.nii --then {second} --type scalar"
    if outcome == "refused":
        assert "it starts from" in refusal(line)
    else:
        applied(line)
        assert bool(caplog.text) == (outcome == "warned")


def test_a_chain_of_pairs_is_judged_by_its_grids(tmp_path):
    for name, source, target, positions in (
        ("a", SOURCE, MIDDLE, FIRST),
        ("b", MIDDLE, TARGET, SECOND),
    ):
        write_image(tmp_path / name / "warp.nii", positions, target)
        write_image(tmp_path / name / "inverse.nii", source.positions(), source)
    applied("b0.nii a/warp.nii o.nii --then b/warp.nii --type scalar")
    assert "it starts from a grid" in refusal(
        "b0.nii b/warp.nii o.nii --then a/warp.nii --type scalar"
    )


@needs_ants
def test_the_parts_of_a_composite_go_in_the_order_of_their_numbers(tmp_path):
    for command in (
        "CompositeTransformUtil --assemble all.h5 affine.mat first_itk.nii",
        "CompositeTransformUtil --disassemble all.h5 part",
        "antsApplyTransforms -d 3 -i b0.nii -r grid.nii -o t.nii -t all.h5",
    ):
        subprocess.run(command.split(), check=True)
    parts, flags = sorted(tmp_path.glob("*part*")), "--reference grid.nii --type scalar"
    older = [shutil.copy(p, re.sub(r"part_(\d\d)", r"\1_old", p.name)) for p in parts]
    for affine, field in (parts, older):
        ours = applied(f"b0.nii {affine} o.nii --then {field} {flags}")
        assert relative_error(ours, load("t.nii")[0]) < 1e-4
        assert "belongs before" in refusal(f"b0.nii {field} o.nii --then {affine} {flags}")


@needs_mrtrix
@pytest.mark.parametrize("axes", ["RAS", "oblique"])
def test_a_bare_matrix_is_read_as_it_is_declared(tmp_path, axes):
    grid = centred_grid((18, 20, 16), 5.0, axes)
    write_image(tmp_path / "grid.nii", np.ones(grid.shape), grid)
    np.savetxt("bare.txt", affine_through(SHEAR, np.full(3, 90), np.full(3, 45)), fmt="%.10f")
    mrtrix("transformconvert", "bare.txt", "b0.nii", "grid.nii", "flirt_import", "converted.txt")
    flags = "o.nii --reference grid.nii --type scalar"
    assert "a bare matrix" in refusal(f"b0.nii bare.txt {flags}")
    theirs = applied(f"b0.nii converted.txt {flags}")
    assert relative_error(applied(f"b0.nii bare.txt {flags} --matrix-format flirt"), theirs) < 1e-4
    np.savetxt("plain.txt", np.loadtxt("converted.txt"), header="my matrix")
    assert "a bare matrix" in refusal(f"b0.nii plain.txt {flags}")
    assert np.array_equal(applied(f"b0.nii plain.txt {flags} --matrix-format mrtrix"), theirs)
    back = "b.nii --inverse --reference b0.nii --type scalar --matrix-format flirt"
    results = []
    for matrix in ("bare.txt", "converted.txt"):
        assert main(f"apply o.nii {matrix} {back}".split()) == 0
        results.append(load("b.nii")[0])
    assert relative_error(*results) < 1e-4
    assert "only on its own" in refusal(
        f"b0.nii bare.txt {flags} --then first.nii --matrix-format flirt"
    )


def test_an_affine_as_an_editor_or_a_spreadsheet_saves_it(tmp_path):
    SimpleITK.WriteTransform(SimpleITK.ReadTransform("affine.mat"), path := tmp_path / "itk.txt")
    expected = read_any_affine(path)
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r"))
    assert np.array_equal(read_any_affine(path), expected)
    np.savetxt(path, AFFINE, fmt='"%.17g"', delimiter=",", footer=",,,", comments="")
    assert np.array_equal(read_any_affine(path, matrix_format="mrtrix"), AFFINE)


def test_our_own_affines_need_no_declaration(tmp_path):
    stored = next((Path(__file__).parents[1] / "formats/3").rglob("*affine_xfm.txt"))
    matrix = np.loadtxt(stored)
    for path in (stored, write_affine(tmp_path / "any.mat", matrix)):
        assert np.array_equal(read_any_affine(path), matrix)
    np.savetxt(namesake := tmp_path / stored.name, matrix, fmt="%.10f")
    with pytest.raises(dwiatlas.InputError, match="a bare matrix"):
        read_any_affine(namesake)


@pytest.mark.parametrize(("intent", "is_absolute"), [(2006, False), (0, False), (0, True)])
def test_a_field_of_fsl_gets_the_advice_that_suits_it(intent, is_absolute):
    values = FIRST - MIDDLE.positions()
    if is_absolute:  # FSL counts the first axis of a right-handed grid backwards.
        values = values + 6.0 * np.moveaxis(np.indices(MIDDLE.shape), 0, -1)[::-1]
    image = nib.Nifti1Image(values, MIDDLE.affine)
    image.header["intent_code"] = intent
    image.to_filename("field.nii")
    assert "`warpinit MOVING positions.nii` and `applywarp" in refusal(
        "b0.nii field.nii o.nii --type scalar"
    )


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("flirt.mat", b"1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n", "flirt_import"),
        ("all.h5", b"\x89HDF", "CompositeTransformUtil"), ("cut.mat", b"\0" * 30, "not a warp"),
        ("a.txt", b"1 0 0\n0 1 0\n", "three or four rows"),
        ("a.tfm", b"Transform: BSplineTransform_double_3_3\nParameters: 1\nFixedParameters: 2\n",
         "is not read"),
        ("b.tfm", b"Transform: AffineTransform_double_3_3\n", "cut short"),
    ],
)  # fmt: skip
def test_a_file_that_is_no_usable_affine_is_named(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(dwiatlas.InputError, match=f"{name}: .*{cause}"):
        dwiatlas.apply("b0.nii", name, "o.nii", image_type="scalar", then="second.nii")


def test_a_chain_needs_a_grid_and_keeps_its_files():
    with pytest.raises(dwiatlas.InputError, match="an affine needs --reference"):
        dwiatlas.apply("b0.nii", "first.nii", "o.nii", image_type="scalar", then="affine.mat")
    with pytest.raises(dwiatlas.InputError, match=r"first\.nii: this input would be overwritten"):
        dwiatlas.apply(
            "b0.nii",
            "affine.mat",
            "first.nii",
            image_type="scalar",
            then=["first.nii", "second.nii"],
        )
