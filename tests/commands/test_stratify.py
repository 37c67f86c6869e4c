"""`stratify` on atlases whose every file is made from a formula, and on built ones."""

import csv
import json
import shutil
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from bs4 import BeautifulSoup
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from study import coarse, contents, in_anatomy, mean_distance, qc_of, write_bids
from support import (
    DSI,
    SPHERE,
    TABLE,
    centred_grid,
    dipy_basis,
    load,
    mrtrix,
    needs_mrtrix,
    one,
    relative_error,
    scipy_sample,
)

import dwiatlas
from dwiatlas.atlas.derivatives import Derivatives
from dwiatlas.atlas.manifest import Manifest
from dwiatlas.cli.main import main
from dwiatlas.cohort.covariate_column import read_column
from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import affine_through
from dwiatlas.fields.image import Image
from dwiatlas.fields.warp import Warp
from dwiatlas.io.images import write_image
from dwiatlas.io.tables import write_table
from dwiatlas.sphere.directions import unit
from dwiatlas.sphere.lattice import lattice_of
from dwiatlas.sphere.qspace import GradientTable

HERE = {"plugin": "Linear", "nprocs": 1}
SAMPLE = Path(__file__).parents[1] / "formats/2/atlas"
FODS, MASK = "tpl-*_param-wm_dwimap.nii.gz", "tpl-*_mask.nii.gz"
GRID, NATIVE = centred_grid((18, 18, 18), 4.0), centred_grid((36, 36, 36), 4.0, "LAS")
RADIUS = np.linalg.norm(GRID.positions(), axis=-1)
BRAIN = RADIUS < 26
LESION = np.linalg.norm(GRID.positions() - [2, 2, 2], axis=-1) < 7
FIBRE = np.array([0.0, 0.0, 1.0])
# Age, weight and gain. The subject of weight 0 is given the anatomy of another age.
SCANS = {
    "sub-a": (2, 1, 0.5), "sub-b_ses-1": (4, 0.5, 1), "sub-b_ses-2": (8, 0.5, 1),
    "sub-c": (6, 1, 1), "sub-d": (10, 1, 3), "sub-e": (9, 0, 1),
}  # fmt: skip


def stretch(age):
    """The head grows, and shears so that a fibre along z leans."""
    return expm((age - 6) * np.array([[0.04, 0, 0.04], [0, 0.04, 0], [0.04, 0, 0.04]]))


def density(age):
    return 1 + (age - 6) / 10


def fod(age, linear=None):
    """Fibres that fan about z, each one carried along by a linear map if one is given."""
    amounts, fibres = (SPHERE @ FIBRE) ** 4, SPHERE if linear is None else SPHERE @ linear.T
    return density(age) * amounts @ dipy_basis(fibres, 4) / amounts.sum()


def signal(table, fibre):
    return np.exp(-table.bvals / 1000 * (0.3 + 1.4 * (table.directions @ fibre) ** 2))


def made_up(root, values=fod, settings=None, modality=None, brain=BRAIN):
    """An atlas in which a scan's shape is `stretch`, and its brain holds `values`, of its age."""
    out = Derivatives(root, Settings().changed(settings or {"method": "sh"}), modality)
    is_sh, rng, rows = values is fod, np.random.default_rng(0), []

    def image(channels, **scalars):
        inside = brain.astype("f4")
        oriented = (inside[..., None] * channels).astype("f4")
        return Image(GRID, oriented, scalars, inside, np.ones_like(inside))

    for name, (age, weight, gain) in SCANS.items():
        subject, _, session = name.removeprefix("sub-").partition("_ses-")
        scan = Scan(subject=subject, session=session or None, image=root, modality=modality)
        true_age, gain = age if weight else 1, gain if is_sh else 1
        pose = Rotation.random(random_state=rng).as_matrix()
        warp = Warp(
            GRID, affine_through(pose @ stretch(true_age), np.zeros(3), rng.normal(0, 3, 3))
        )
        back = warp.inverse_positions(NATIVE.positions())
        out.scan_warps(scan, warp, NATIVE, back)
        mask = scipy_sample(brain[..., None], GRID, back)[..., 0]
        out.scan_mask(scan, Image(NATIVE, mask[..., None], {}, mask, mask))
        own, lesion = image(gain * values(true_age)), LESION & (name == "sub-c")
        own.oriented[lesion] = 50
        out.warped_scan(scan, own)
        out.scan_valid_mask(scan, brain & ~lesion, GRID)
        out.scan_map(scan, "ndi", np.where(LESION & (age < 3), np.nan, brain * age), GRID)
        if is_sh:  # The fluid runs out at the age of 8, so that a line through it goes below 0.
            amounts = {"wm": fod(true_age)[0], "csf": 0.02 * max(8 - true_age, 0)}
            for tissue, amount in amounts.items():
                fraction = brain * amount / sum(amounts.values())
                out.scan_map(scan, tissue, fraction, GRID, model="csd", desc="fraction")
        rows.append(defaultdict(str, scan=name, weight=weight, gain=gain, correlation=0.9))
    mean = image(values(6), **({"csf": brain * 0.05} if is_sh else {}))
    out.template_dwi(mean)
    spread = {"coverage": 1 - 0.25 * LESION, "variability": 0 * RADIUS}
    out.template(mean if not out.table else image(fod(6)), spread, {"ndi": brain * 6.0})
    out.study(rows, "")
    people = {
        "a": (2, "<b>x</b>"),
        "b": ("n/a", "y"),
        "c": (6, "y"),
        "d": (10, "n/a"),
        "e": (9, "y"),
    }
    table = [{"participant_id": f"sub-{s}", "age": a, "group": g} for s, (a, g) in people.items()]
    write_table(root / "participants.tsv", table)
    visits = [{"session_id": "ses-1", "age": 4}, {"session_id": "ses-2", "age": 8}]
    write_table(root / "sub-b/sub-b_sessions.tsv", visits)
    return root


@pytest.fixture(scope="module")
def children(tmp_path_factory):
    return made_up(tmp_path_factory.mktemp("children"))


@pytest.fixture(scope="module")
def by_age(children, tmp_path_factory):
    out, before = tmp_path_factory.mktemp("by-age") / "out", contents(children)
    assert main(["stratify", str(children), str(out), "--by=age", "--at", "2", "10.0"]) == 0
    assert contents(children) == before
    return out


def warp_of(stratum, source, tool="mrtrix"):
    return one(stratum, f"tpl-*_from-{source}_*_desc-{tool}_xfm.nii.gz")


def middle_of(stratum, pattern):
    """The voxels that lie well inside the brain at any age, the lesion's site among them."""
    values, grid = load(one(stratum, pattern))
    return values[np.linalg.norm(grid.positions(), axis=-1) < 9]


def rows_of(out):
    with (out / "strata.tsv").open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.mark.parametrize("age", [2, 10])
def test_the_ends_of_the_range_have_their_true_shape_and_fibres(by_age, age):
    stratum, linear = by_age / f"age-{age}", stretch(age)
    positions = load(warp_of(stratum, "stratum"))[0]
    np.testing.assert_allclose(positions, GRID.positions() @ linear.T, atol=0.01)
    mask = load(one(stratum, MASK))[0]
    assert mask.sum() == pytest.approx(BRAIN.sum() * np.linalg.det(linear), rel=0.05)
    assert mask.sum() == mask[1:-1, 1:-1, 1:-1].sum()
    fods = middle_of(stratum, FODS)
    np.testing.assert_allclose(fods[:, 0], fod(age)[0], rtol=0.005)
    # Apodised lobes turn whole, which shows in the top order. That one is held to MRtrix3 below.
    assert relative_error(fod(age)[:6], fod(age, linear)[:6]) > 0.15
    assert relative_error(fods.mean(axis=0)[:6], fod(age, linear)[:6]) < 0.02
    assert middle_of(stratum, "*variability*").max() < 0.002


def test_the_maps_follow_the_age_and_stay_in_range(by_age):
    young, old = by_age / "age-2", by_age / "age-10"
    # The best line through the fluid is 0.110 at 2, or 0.113 in the lesion; at 10, below 0.
    assert middle_of(young, "*param-csf*").mean() == pytest.approx(0.112, abs=0.004)
    assert load(one(old, "*param-csf*"))[0].min() == 0
    assert middle_of(old, "*param-csf*").max() == 0
    np.testing.assert_allclose(middle_of(old, "*param-ndi*"), 10, rtol=0.005)
    assert load(one(old, FODS))[0][..., 0].min() == 0
    coverage = load(one(old, "*coverage*"))[0]
    assert coverage.max() == 1
    assert coverage.min() == 0  # Beyond the whole atlas's grid.
    assert middle_of(old, "*coverage*").min() == pytest.approx(0.75, abs=0.02)


def test_it_says_who_stands_behind_each_template(by_age):
    weights = {scan: float(row["weight"]) for scan, row in qc_of(by_age / "age-10").items()}
    assert "sub-e" not in weights
    assert sum(weight * SCANS[scan][0] for scan, weight in weights.items()) == pytest.approx(
        10, 1e-3
    )
    weights["sub-b_ses-1"] += weights.pop("sub-b_ses-2")
    row = rows_of(by_age)[1]
    assert (row["stratum"], row["subjects"], row["scans"]) == ("age-10", "4", "5")
    effective = 1 / sum(weight**2 for weight in weights.values())
    assert float(row["effective_subjects"]) == pytest.approx(effective, 2e-3)
    sidecar = json.loads(one(by_age / "age-10", "*wm_dwimap.json").read_text())
    assert sidecar["Stratum"]["subjects"] == 4


def test_apply_and_itk_take_the_warps(children, by_age, tmp_path, caplog):
    stratum = by_age / "age-10"
    for source, start, end in (("whole", children, stratum), ("stratum", stratum, children)):
        mask, expected = one(start, MASK), load(one(end, MASK))[0]
        moved = tmp_path / "moved.nii"
        dwiatlas.apply(mask, warp_of(stratum, source), moved, image_type="scalar", nprocs=1)
        assert np.abs((load(moved)[0] > 0.5) - expected).sum() < 0.05 * expected.sum()
        field = sitk.ReadImage(warp_of(stratum, source, "itk"), sitk.sitkVectorFloat64)
        image, target = (sitk.ReadImage(one(f, MASK), sitk.sitkFloat32) for f in (start, end))
        theirs = sitk.Resample(image, target, sitk.DisplacementFieldTransform(field))
        np.testing.assert_allclose(sitk.GetArrayFromImage(theirs).T, load(moved)[0], atol=1e-3)
    assert not caplog.records


@needs_mrtrix
def test_mrtrix_turns_the_fibres_alike(children, by_age, tmp_path):
    stratum, moved = by_age / "age-10", tmp_path / "moved.nii"
    flags = "-warp", warp_of(stratum, "whole"), "-reorient_fod", "yes"
    mrtrix("mrtransform", one(children, FODS), *flags, moved)
    theirs = density(10) * middle_of(tmp_path, moved.name)
    assert relative_error(middle_of(stratum, FODS), theirs) < 0.02


def test_groups_replace_an_earlier_run_and_users_text_stays_text(
    children, by_age, tmp_path, caplog
):
    out = shutil.copytree(by_age, tmp_path / "out")
    (out / "notes.txt").write_text("mine")
    dwiatlas.stratify(children, out, by="Group", replace=True, **HERE)
    assert {path.name for path in out.iterdir() if path.is_dir()} == {"group-b_x_b", "group-y"}
    assert (out / "notes.txt").read_text() == "mine"
    np.testing.assert_allclose(middle_of(out / "group-b_x_b", FODS)[:, 0], fod(2)[0], rtol=0.005)
    assert [row["effective_subjects"] for row in rows_of(out)] == ["1", "2"]
    page = BeautifulSoup((out / "report.html").read_text(), "html.parser")
    assert [cell.text for cell in page.thead("th")] == ["group", "<b>x</b>", "y"]
    assert not page("b")
    assert "for lack of a value of group: sub-d." in page.text
    assert "for lack of a value of group: sub-d." in caplog.text


@pytest.mark.parametrize("older", [False, True])
def test_a_hole_in_a_scans_data_is_not_taken_for_background(children, tmp_path, older):
    """The lesion becomes a part where the scan held NaN, and so has no brain, image or Jacobian."""
    folder = shutil.copytree(children, tmp_path / "atlas")
    in_template = load(one(folder, "sub-c_from-group*mrtrix_xfm.nii.gz"))[0]
    hole = scipy_sample(LESION[..., None], GRID, in_template)[..., 0] > 0.3
    for pattern, part in (("desc-brain_mask", hole), ("*param-wm_dwimap", LESION)):
        values, grid = load(path := one(folder, f"sub-c_{pattern}.nii.gz"))
        values[part] = 0
        write_image(path, values, grid)
    if older:
        one(folder, "sub-c_*valid_mask.nii.gz").unlink()
    else:
        write_image(
            folder / "sub-c/dwi/sub-c_space-group_param-logjacobian_dwimap.nii.gz", ~LESION, GRID
        )
    out = dwiatlas.stratify(folder, tmp_path / "out", by="group", at="y", **HERE)
    np.testing.assert_allclose(middle_of(out, FODS)[:, 0], fod(6)[0], rtol=0.005)


def test_a_cohorts_own_table_gives_each_visit_its_value(tmp_path):
    (path := tmp_path / "scans.csv").write_text(
        "subject;session;dwi;Age\n002_S_04;V 1;a.nii;70,5\n002_S_04;V 1;b.nii;70,5\n"
        "002_S_04;2;c.nii;72\nsub-07;;d.nii;30\n8;;e.nii;NA\n"
    )
    ids = {"subject": "002S04", "given_subject": "002_S_04", "image": path}
    scans = [Scan(session="V1", given_session="V 1", **ids), Scan(session="02", **ids)]
    scans += [Scan(subject=label, session="V1", image=path) for label in ("07", "08")]
    assert read_column(path, scans, "age") == ("Age", ["70.5", "72", "30", None])
    assert read_column(path, scans, "session")[1] == ["V1", "02", "V1", "V1"]


def test_strata_are_the_same_one_at_a_time(children, by_age, tmp_path):
    steps = []
    out = dwiatlas.stratify(
        children,
        tmp_path / "out",
        by="age",
        at=[10, 2],
        progress=lambda *s: steps.append(s),
        **HERE,
    )
    assert contents(out) == contents(by_age)
    assert steps[-1] == ("summary cohort", 10, 10)


def test_without_warped_scans_no_stratum_gets_the_whole_atlas_s_image(tmp_path):
    folder = made_up(tmp_path / "atlas", settings={"method": "sh", "outputs.warped": False})
    with pytest.raises(dwiatlas.InputError, match=r"outputs\.warped=true"):
        dwiatlas.stratify(folder, tmp_path / "out", by="age", at=10, **HERE)


def test_a_structural_and_symmetric_atlas(tmp_path):
    settings = {"method": "scalar", "template.symmetric": True}
    folder = made_up(tmp_path / "atlas", lambda age: [-density(age)], settings, "T1w")
    stratum = dwiatlas.stratify(folder, tmp_path / "out", by="age", at=2, **HERE) / "age-2"
    np.testing.assert_allclose(middle_of(stratum, "anat/tpl-group_T1w.nii.gz"), -0.6, rtol=0.005)
    assert "symmetric = false" in (stratum / "config.toml").read_text()


@pytest.mark.parametrize(("method", "table"), [("fbf", TABLE), ("dsi", DSI)])
def test_a_dwi_atlas_has_the_signal_of_the_turned_fibres(tmp_path, method, table):
    channels = lattice_of(table).table() if method == "dsi" else table
    count = len(lattice_of(table).points) if method == "dsi" else None
    settings = {"method": method, "fbf.table": table.rows(), "recon.model": "qball"}
    folder = made_up(
        tmp_path / "atlas",
        lambda age: density(age) * signal(channels, FIBRE)[:count],
        settings,
        brain=RADIUS < 18,
    )
    stratum = dwiatlas.stratify(folder, tmp_path / "out", by="age", at=10, **HERE) / "age-10"
    found = middle_of(stratum, "tpl-group_dwi.nii.gz").mean(axis=0)
    linear = stretch(10)
    if method == "fbf":
        true = signal(table, unit(linear @ FIBRE))
    else:  # It knows no fibres, and reads q-space along other directions.
        true = signal(GradientTable(unit(table.directions @ linear), table.bvals), FIBRE)
    assert found[0] == pytest.approx(density(10), rel=0.02)
    # Only along the true change: so coarse a lattice has an error of interpolation of like size.
    ours, change = (each - signal(table, FIBRE) for each in (found / found[0], true))
    assert ours @ change / (change @ change) == pytest.approx(1, abs=0.15)


def test_one_category_of_all_scans_is_the_atlas_again(atlas, tmp_path):
    (table := tmp_path / "all.csv").write_text("subject,site\n1,A\n2,A\n3,A\n")
    stratum = (
        dwiatlas.stratify(atlas, tmp_path / "out", by="site", covariates=table, **HERE) / "site-A"
    )
    mask, grid = load(one(atlas, MASK))
    brain = mask > 0
    positions = load(warp_of(stratum, "stratum"))[0]
    assert mean_distance(positions[brain], grid.positions()[brain]) < 0.1 * grid.voxel_size
    for name in ("wm", "csf", "fa", "md", "b0", "variability", "coverage"):
        pattern = f"tpl-*_param-{name}_dwimap.nii.gz"
        found, expected = (load(one(folder, pattern))[0][brain] for folder in (stratum, atlas))
        assert relative_error(found, expected) < 0.05, name


def test_a_stratum_of_an_older_atlas_serves_add_and_start(tmp_path, caplog):
    """Its one subject is added again, and lands where the two stored warps in a row put it."""
    (table := tmp_path / "dx.csv").write_text("Study 7\nParticipant ID;DX\n1;0\n2;1\n3;1\n")
    out = dwiatlas.stratify(SAMPLE, tmp_path / "out", by="dx", at=0, covariates=table, **HERE)
    assert "taken for codes of groups" not in caplog.text, "a diagnosis is a category"
    stratum, scan = out / "DX-0", coarse(1)
    bids = write_bids(tmp_path / "bids", {"sub-09": scan})
    added = dwiatlas.add(stratum, bids, tmp_path / "added", nprocs=1)
    brain = load(one(stratum, MASK))[0] > 0
    in_whole = load(warp_of(stratum, "whole"))[0][brain]
    expected = scipy_sample(*load(one(SAMPLE, "sub-01_from-dwi*mrtrix_xfm.nii.gz")), in_whole)
    # The bound that `add` is held to on the sample itself, whose voxels are 11 mm.
    assert mean_distance(in_anatomy(added, "sub-09", scan), scan.to_anatomy(expected)) < 2.5
    responses = (one(SAMPLE, "sub-01*wm_response.txt"), one(added, "*wm_response.txt"))
    np.testing.assert_allclose(*map(np.loadtxt, responses), rtol=1e-6)

    write_bids(bids, {"sub-10": scan})
    built = dwiatlas.build(
        bids,
        tmp_path / "built",
        start=stratum,
        config=stratum / "config.toml",
        keep_flagged=True,
        nprocs=1,
    )
    warp = load(one(built, "sub-09_from-dwi*mrtrix_xfm.nii.gz"))
    points = load(one(stratum, MASK))[1].positions()[brain]
    assert mean_distance(scipy_sample(*warp, points), expected) < 2.5

    replace(Manifest.read(out), unfinished=True).write(out)
    with pytest.raises(InputError, match="half written"):
        dwiatlas.add(stratum, bids, tmp_path / "added")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (None, {"at": 11}, "--at 11 lies outside the scans' age, which runs from 2 to 10"),
        (None, {"at": "old"}, "the column 'age' holds numbers"),
        (None, {"width": 0}, "the width must be a number above 0"),
        (None, {"by": "sex"}, "no column 'sex', since the columns are 'age', 'group'"),
        (None, {"by": "group", "at": "z"}, "no scan has the group 'z'; the categories are '<b>"),
        (None, {"by": "group", "width": 1}, "holds categories, which take no width"),
        ("subject,age\na,2\nb,4\nc,old", {}, "t.csv: the age of sub-c is 'old', which is not a"),
        ("subject,age\na,2\nb,4\nc,999", {}, "t.csv: the age of sub-c is '999', which looks like"),
        ("subject,site\na,1\nb,2\nc,3", {"by": "site", "width": 1}, "holds categories"),
        ("subject,age\na,2\nc,2", {}, "every scan has the age 2"),
        ("subject,age\nx,2\ne,3", {}, "none of the atlas's scans has a value of 'age'"),
        ("subject,age\nb,4\nb,8", {}, "line 3: b has the age '4' above, and '8' here"),
        ("subject,age\na,2,5", {}, "line 2: 3 cells under 2 column names"),
        ("name,age\na,2", {}, "not a CSV or TSV table with the column 'participant_id'"),
    ],
)
def test_bad_input_is_refused_before_any_work(children, tmp_path, table, options, message):
    if table:
        (path := tmp_path / "t.csv").write_text(table)
        options = options | {"covariates": path}
    with pytest.raises(InputError, match=message):
        dwiatlas.stratify(children, tmp_path / "out", **{"by": "age"} | options)
    assert not list(tmp_path.glob("out*"))


def test_folders_that_do_not_suit_are_refused(children, tmp_path):
    with pytest.raises(InputError, match="nothing may be written into it"):
        dwiatlas.stratify(children, children / "strata", by="age")
    damaged = shutil.copytree(children, tmp_path / "damaged")
    with pytest.raises(InputError, match="`dwiatlas stratify` did not write"):
        dwiatlas.stratify(children, damaged, by="age")
    one(damaged, "sub-d_space-group_model-csd_param-wm_dwimap.nii.gz").unlink()
    with pytest.raises(InputError, match=r"sub-d_space-group.*No such file"):
        dwiatlas.stratify(damaged, tmp_path / "out", by="age", progress=pytest.fail)
    write_table(damaged / "qc.tsv", [row | {"weight": 0} for row in qc_of(children).values()])
    with pytest.raises(InputError, match="no scan has a weight above 0"):
        dwiatlas.stratify(damaged, tmp_path / "out", by="age")
