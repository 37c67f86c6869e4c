import logging

import numpy as np
import pytest
from study import stages_run
from support import head, image_of, load, one, pair_error, relative_error, write_scan

import dwiatlas
from dwiatlas.io.images import write_image
from dwiatlas.simulate.scans import shell_table

QUICK = {"affine.rounds": 1, "template.rounds": 1, "affine.search": False}


def sh_table(folder, images, weights=None):
    rows = ["subject,sh,template_weight"]
    for number, (data, grid) in enumerate(images):
        write_image(folder / f"{number}.nii", data, grid)
        rows.append(f"{number},{number}.nii,{weights[number] if weights else 1}")
    (folder / "cohort.csv").write_text("\n".join(rows))
    return folder / "cohort.csv"


def template_in_scan(atlas, scan="sub-0"):
    """The template and a scan in it, over the brain."""
    brain = load(one(atlas, "tpl-*_mask.nii.gz"))[0] > 0
    return (
        load(one(atlas, f"{name}*param-wm_dwimap.nii.gz"))[0][brain]
        for name in ("tpl-", f"{scan}_space")
    )


def apart(atlas, first, second):
    """Mean millimetres in the anatomy between two (name, scan) pairs' correspondences."""
    brain = load(one(atlas, "tpl-*_mask.nii.gz"))[0] > 0
    maps = [
        s.to_anatomy(load(one(atlas, f"{n}_from-dwi*mrtrix_xfm.nii.gz"))[0][brain])
        for n, s in (first, second)
    ]
    return np.linalg.norm(maps[0] - maps[1], axis=1).mean()


def test_missing_orders_nan_and_gain_do_not_dim_the_template(tmp_path, caplog):
    image = image_of(head(table=shell_table({2500: 46})))
    holed = image.oriented[..., :15].copy()
    holed[:, :, 22:] = np.nan
    images = [
        (image.oriented, image.grid),
        (holed, image.grid),
        (9 * image.oriented[..., :6], image.grid),
    ]
    atlas = dwiatlas.build(sh_table(tmp_path, images), tmp_path / "out", settings=QUICK)
    template, whole = template_in_scan(atlas)
    for band in (np.s_[:1], np.s_[1:6], np.s_[6:15], np.s_[15:]):
        assert relative_error(template[:, band], whole[:, band]) < 0.08
    assert load(one(atlas, "*coverage*"))[0][15:20, 18:24, 26:29] == pytest.approx(2 / 3)
    assert "differ in amplitude" in caplog.text


def test_a_weight_of_zero_registers_a_scan_that_has_no_say(tmp_path):
    scans = [head(1), head(2)]
    table = sh_table(tmp_path, [(image_of(s).oriented, s.grid) for s in scans], [1, 0])
    atlas = dwiatlas.build(table, tmp_path / "out", voxel_size=6, settings={"affine.search": False})
    np.testing.assert_allclose(*template_in_scan(atlas), atol=1e-5)
    positions, grid = load(one(atlas, "sub-0_from-dwi*mrtrix_xfm.nii.gz"))
    assert grid.spacing == pytest.approx(6)
    assert np.abs(positions - grid.positions()).max() < 0.005 * grid.voxel_size
    assert pair_error(scans[1], scans[0], *load(one(atlas, "sub-1_from-dwi*mrtrix_xfm.nii.gz"))) < 3


def test_two_scans_meet_halfway_and_converge(tmp_path, caplog):
    scans = [head(1), head(1, -1.0)]
    table = sh_table(tmp_path, [(image_of(s).oriented, s.grid) for s in scans])
    atlas = dwiatlas.build(table, tmp_path / "out")
    assert apart(atlas, ("sub-0", scans[0]), ("sub-1", scans[1])) < 3
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    ran = {name.rpartition("_")[0] for _, name in stages_run(tmp_path / "out.work")}
    assert "round_3" in ran
    assert not [name for name in ran if name.startswith("round_7")], (
        "a round after convergence did work"
    )


def test_the_median_resists_an_artefact(tmp_path):
    image = image_of(head())
    spotted = image.oriented.copy()
    spotted[15:18, 20:23, 18:21] += 1
    table = sh_table(
        tmp_path, [(data, image.grid) for data in (image.oriented, image.oriented, spotted)]
    )
    errors = {}
    for rule in ("mean", "median"):
        settings = QUICK | {"template.average": rule, "inputs.keep_flagged": True}
        atlas = dwiatlas.build(table, tmp_path / rule, settings=settings, work_dir=tmp_path / "w")
        errors[rule] = np.abs(np.subtract(*template_in_scan(atlas))).max()
    assert errors["median"] < 0.1 * errors["mean"]


@pytest.mark.parametrize(
    ("options", "model"), [({"preset": "geng2011"}, "qball"), ({"model": "csa"}, "csa")]
)
def test_odf_atlases(cohort, tmp_path, options, model):
    root, scans = cohort
    lean = {f"outputs.{name}": False for name in ("itk", "warped", "maps")}
    atlas = dwiatlas.build(
        root, tmp_path / "out", name="lab", participant_label=["01", "02"],
        settings={"template.rounds": 3} | lean, **options,
    )  # fmt: skip
    assert (
        load(atlas / f"tpl-lab/dwi/tpl-lab_model-{model}_param-odf_dwimap.nii.gz")[0].shape[3] == 15
    )
    affine = dwiatlas.build(
        root, tmp_path / "affine", participant_label=["01", "02"], work_dir=tmp_path / "out.work",
        settings={"template.rounds": 0}, **options,
    )  # fmt: skip
    pair = [(name, scans[name]) for name in ("sub-01", "sub-02")]
    assert apart(atlas, *pair) < 0.7 * apart(affine, *pair)
    assert sorted(path.name for path in (atlas / "sub-01/dwi").iterdir()) == [
        "sub-01_desc-brain_mask.nii.gz",
        "sub-01_from-dwi_to-lab_mode-image_desc-affine_xfm.txt",
        "sub-01_from-dwi_to-lab_mode-image_desc-mrtrix_xfm.nii.gz",
        "sub-01_from-lab_to-dwi_mode-image_desc-mrtrix_xfm.nii.gz",
        "sub-01_space-lab_desc-valid_mask.json",
        "sub-01_space-lab_desc-valid_mask.nii.gz",
        "sub-01_space-lab_param-logjacobian_desc-nonlinear_dwimap.nii.gz",
        "sub-01_space-lab_param-logjacobian_dwimap.nii.gz",
    ]


def test_mixed_protocols_and_a_users_mask(tmp_path):
    scans = [
        head(1, table=shell_table({1000: 12, 2500: 16})),
        head(2, table=shell_table({1500: 12})),
    ]
    for number, scan in enumerate(scans):
        write_scan(tmp_path / f"s{number}", scan)
    write_image(tmp_path / "mask.nii", scans[0].brain, scans[0].grid)
    (tmp_path / "t.tsv").write_text("subject\tdwi\tmask\n0\ts0.nii.gz\tmask.nii\n1\ts1.nii.gz\t")
    atlas = dwiatlas.build(tmp_path / "t.tsv", tmp_path / "out", settings={"template.rounds": 3})
    np.testing.assert_array_equal(
        load(one(atlas, "sub-0_desc-brain_mask.nii.gz"))[0], scans[0].brain
    )
    assert load(one(atlas, "tpl-*param-gm_dwimap.nii.gz"))[0].max() > 0.2
    assert apart(atlas, ("sub-0", scans[0]), ("sub-1", scans[1])) < 3.5
