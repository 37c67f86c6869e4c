"""`measure --labels`: the table, the report, and what is refused."""

import os
import shutil
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from labelled_heads import NAMES, rows_of, write_standard
from playwright.sync_api import sync_playwright
from scalar_heads import scalar_head
from scipy import ndimage
from study import contents
from support import load, numpy_jacobians, one

import dwiatlas
from dwiatlas.atlas.region_table import RegionTable
from dwiatlas.cli.main import main
from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.fields.grid import Grid, affine_through
from dwiatlas.io.images import write_image
from dwiatlas.prepare.sides import names_by_side
from dwiatlas.report.regions import render

RELEASED = Path(__file__).parents[1] / "formats/2/atlas"
HERE = {"plugin": "Linear", "nprocs": 1}
HOSTILE = '=1+1 <img src=x onerror="document.title=1">'


def octants(atlas, path, wider=False):
    """Labels on the template's grid: its brain, cut in eight. `wider` holds any scan's brain."""
    mask, grid = load(one(atlas, "tpl-*_mask.nii.gz"))
    mask = ndimage.binary_dilation(mask) if wider else mask
    beyond = grid.positions() > grid.positions_of(mask > 0).mean(axis=0)
    return write_image(path, ((1 + beyond @ [1, 2, 4]) * mask).astype("i4"), grid)


def volume_ratios(atlas, scan):
    return np.linalg.det(
        numpy_jacobians(*load(one(atlas, f"{scan}_from-*_to-group_*mrtrix_xfm.nii.gz")))
    )


@pytest.fixture(scope="module")
def study(atlas, tmp_path_factory):
    """A copy of the atlas with covariates, a lesion and a map with holes; and its result."""
    folder = tmp_path_factory.mktemp("study")
    copy = shutil.copytree(atlas, folder / "atlas", ignore=shutil.ignore_patterns("exports"))
    labels, grid = load(octants(atlas, folder / "labels.nii"))
    (copy / "participants.tsv").write_text(
        "participant_id\tscore\tfa\tkind\tsurname\n"
        "sub-01\t-1.5\t1\t@x\tLee\nsub-03\t2\t3\tplain\tRoe\n"
    )
    (copy / "sub-03/sub-03_sessions.tsv").write_text("session_id\tage\nses-a\t60\nses-b\t62\n")
    valid = one(copy, "sub-01_space-group_desc-valid_mask.nii.gz")
    lesion = (labels == 1) | ((labels == 2) & (np.indices(grid.shape)[2] % 2 == 0))
    write_image(valid, (load(valid)[0] > 0) & ~lesion, grid)
    holed = np.random.default_rng(0).random(grid.shape)
    holed[(holed > 0.8) | (labels == 3)] = np.nan
    write_image(one(copy, "sub-01_space-group_*param-rd_dwimap.nii.gz"), holed, grid)
    (names := folder / "names.tsv").write_text(f"index\tname\n1\t{HOSTILE}\n2\tÉminence\n", "utf-8")
    before = contents(copy)
    out = dwiatlas.measure(
        copy, folder / "out", labels=folder / "labels.nii", names=names, nprocs=2
    )
    assert contents(copy) == before
    return copy, out, labels, grid


def test_each_figure_is_that_of_a_plain_sum(study):
    atlas, out, labels, grid = study
    files = {name: f"tensor_param-{name}" for name in ("fa", "md", "ad", "rd")}
    files |= {f"{name}_fraction": f"param-{name}_desc-fraction" for name in ("wm", "csf")}
    files |= {"logjacobian": "param-logjacobian"}
    files |= {f"logjacobian_{part}": f"desc-{part}" for part in ("nonlinear", "within")}
    rows = rows_of(out)
    assert list(rows[0])[:-7] == [
        "scan", "subject", "session", "label", "name", "volume_ml", "coverage", *files,
    ]  # fmt: skip
    assert len(rows) == 4 * 8
    for scan in ("sub-01", "sub-03_ses-b"):
        ratios = volume_ratios(atlas, scan)
        valid = load(one(atlas, f"{scan}_space-group_desc-valid_mask.nii.gz"))[0] > 0
        maps = {
            column: load(path)[0]
            for column, ending in files.items()
            for path in atlas.rglob(f"{scan}_space-group_*{ending}_dwimap.nii.gz")
        }
        for row in (row for row in rows if row["scan"] == scan):
            own = labels == int(row["label"])
            expected = {"coverage": ratios[own & valid].sum() / ratios[own].sum()}
            if (own & valid).any():
                expected["volume_ml"] = ratios[own].sum() * grid.voxel_size**3 / 1000
            for column, values in maps.items():
                if (used := own & valid & ~np.isnan(values)).any():
                    weights = None if "jacobian" in column else ratios[used]
                    expected[column] = np.average(values[used].astype(float), weights=weights)
            columns = "volume_ml", "coverage", *files
            found = {column: float(row[column]) for column in columns if row[column] != "n/a"}
            assert found == pytest.approx(expected, rel=2e-6)
    assert (rows[0]["volume_ml"], rows[0]["coverage"], rows[2]["rd"]) == ("n/a", "0", "n/a")
    np.testing.assert_array_equal(load(out / "tpl-group_dseg.nii.gz")[0], labels)


def test_covariates_join_and_text_stays_text(study):
    rows = rows_of(study[1])
    assert [list(row.values())[-7:-2] for row in rows[::8]] == [
        ["sub-01", "-1.5", "1", "'@x", "n/a"], ["sub-02", "n/a", "n/a", "n/a", "n/a"],
        ["sub-03", "2", "3", "plain", "60"], ["sub-03", "2", "3", "plain", "62"],
    ]  # fmt: skip
    assert list(rows[0])[-7:-2] == ["participant_id", "score", "participant_fa", "kind", "age"]
    assert [row["name"] for row in rows[:3]] == [f"'{HOSTILE}", "Éminence", "label-3"]
    assert [(row["subject"], row["session"]) for row in rows[::24]] == [("01", "n/a"), ("03", "b")]


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_report_in_a_browser(study):
    with sync_playwright() as driver:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page, troubles = browser.new_context(offline=True).new_page(), []
        page.on("console", lambda message: troubles.append(message.text))
        page.goto((study[1] / "report.html").as_uri())
        assert page.title() == "Regions of atlas group"
        assert page.get_by_alt_text("The labels on").evaluate("i => i.naturalWidth") > 1000
        assert "no name for 6 of the 8 labels" in page.inner_text(".warning")
        cells = page.locator("#fa tbody tr").first.locator("td").all_inner_texts()
        browser.close()
    fa = {row["scan"]: float(row["fa"]) for row in rows_of(study[1])[8::8]}
    assert cells[:3] == [f"1 {HOSTILE}", "3", f"{np.median(list(fa.values())):.4g}"]
    assert [cell.split()[1] for cell in cells[4:]] == [min(fa, key=fa.get), max(fa, key=fa.get)]
    assert troubles == []


def test_the_report_does_not_grow_with_the_cohort():
    def size(count):
        scans = [ScanId(f"{n:04d}") for n in range(count)]
        figures = np.random.default_rng(0).uniform(1, 2, (count, len(NAMES), 3))
        table = RegionTable(scans, NAMES, ["fa"], figures)
        return len(render("group", {}, {"labels": "", "plain": ""}, table, []))

    assert size(3000) < 1.05 * size(40)


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_atlas_gives_volumes_and_says_what_it_lacks(tmp_path, caplog, version):
    atlas = RELEASED.parents[1] / f"{version}/atlas"
    labels = nib.load(octants(atlas, tmp_path / "labels.nii", wider=True))
    turned = labels.as_reoriented([[2, 1], [0, -1], [1, 1]])
    rows = rows_of(dwiatlas.measure(atlas, tmp_path / "out", labels=turned, **HERE))
    assert "no FA, MD" in caplog.text
    assert "dwiatlas add" in caplog.text
    assert "template's space" not in caplog.text
    assert "fa" not in rows[0]
    for scan, brain_ml in (("sub-01", 1305), ("sub-02", 1163)):  # As its qc.tsv has them.
        own = [row for row in rows if row["scan"] == scan]
        covered = sum(float(row["volume_ml"]) * float(row["coverage"]) for row in own)
        assert covered == pytest.approx(brain_ml, rel=0.02)


def test_a_structural_atlas_on_a_given_grid_with_other_voxels(tmp_path):
    for number, size in enumerate((1.0, -1.0)):
        scalar_head(1, size, voxel_size=7.0).write(tmp_path / f"{number}.nii")
    (table := tmp_path / "cohort.csv").write_text("subject,t1\n0,0.nii\n1,1.nii\n")
    standard, labels = write_standard(tmp_path, "t2", np.eye(4))
    quick = {"affine.rounds": 1, "template.rounds": 1, "affine.search": False}
    atlas = dwiatlas.build(
        table, tmp_path / "atlas", settings=quick, grid=standard, voxel_size=8, nprocs=1
    )
    given, grid = load(standard)[1], load(one(atlas, "tpl-*_T1w.nii.gz"))[1]
    assert grid.shape == tuple(-(-n // 2) for n in given.shape)
    np.testing.assert_allclose(grid.affine[:3, :3], 2 * given.affine[:3, :3])
    np.testing.assert_allclose(
        *(g.positions().mean((0, 1, 2), dtype=float) for g in (grid, given)), atol=1e-3
    )

    for given in (labels, octants(atlas, tmp_path / "on_its_grid.nii")):
        with pytest.raises(dwiatlas.InputError, match=r"did not warp the .*--labels-in-template"):
            dwiatlas.measure(atlas, tmp_path / "own", labels=given, **HERE)
    dwiatlas.measure(atlas, tmp_path / "own", labels=given, labels_in_template=True, **HERE)
    dwiatlas.measure(
        atlas, tmp_path / "own", labels=given.rename(tmp_path / "tpl-group_dseg.nii"), **HERE
    )
    rows = rows_of(
        dwiatlas.measure(
            atlas,
            tmp_path / "out",
            standard=standard,
            labels=labels,
            settings={"affine.search": False},
            **HERE,
        )
    )
    t1 = {row["label"]: float(row["t1"]) for row in rows}
    assert t1["1000"] < 1 < t1["41"], "ventricles are darker than the median, and tracts brighter"


def test_a_rerun_replaces_only_its_own_files(tmp_path):
    labels, out = octants(RELEASED, tmp_path / "labels.nii"), tmp_path / "out"
    first = contents(dwiatlas.measure(RELEASED, out, labels=labels, **HERE))
    (out / "notes.txt").write_text("mine")
    again = contents(dwiatlas.measure(RELEASED, out, labels=labels, **HERE))
    assert again == first | {Path("notes.txt"): b"mine"}
    (out / "tpl-group_from-group_to-standard_mode-image_desc-itk_xfm.nii.gz").write_text("mine")
    for folder, options, cause in (
        (out, {"standard": write_standard(tmp_path)[0]}, "itk_xfm.nii.gz: this is not dwiatlas's"),
        (out, {"labels": out / "tpl-group_dseg.nii.gz"}, "this input would be overwritten"),
        (tmp_path, {"labels": labels}, "did not write"),
        (RELEASED / "regions", {"labels": labels}, "lies in the atlas"),
    ):
        with pytest.raises(dwiatlas.InputError, match=cause):
            dwiatlas.measure(RELEASED, folder, **options)


def with_qform(path, flips):
    """Give the image a qform that is its sform after these flips of the voxel indices."""
    image = nib.load(path, mmap=False)
    changed = nib.Nifti1Image(np.asarray(image.dataobj), image.affine, image.header)
    changed.set_qform(image.affine @ flips, code=1, update_affine=False)
    changed.to_filename(path)


def test_a_stray_qform_is_overruled_and_swapped_sides_are_refused(tmp_path, caplog):
    """Both are so in MRIcron's JHU labels."""
    labels, names = octants(RELEASED, tmp_path / "labels.nii"), tmp_path / "names.txt"
    names.write_text("1 front_L\n2 front_R\n3 Left-back\n4 Right-back\n")
    expected = rows_of(
        dwiatlas.measure(RELEASED, tmp_path / "out", labels=labels, names=names, **HERE)
    )
    assert "swapped" not in caplog.text
    with_qform(labels, np.diag([1, 1, -1, 1]))
    names.write_text("1 front_R\n2 front_L\n3 Right-back\n4 Left-back\n")
    again = partial(
        dwiatlas.measure, RELEASED, tmp_path / "out", labels=labels, names=names, **HERE
    )
    with pytest.raises(dwiatlas.InputError, match=r"labels\.nii: 4 of the 4 .*--sides swap"):
        again()
    assert rows_of(again(sides="swap")) == expected
    assert "The sform is used" in caplog.text
    assert "swapped in 4 names" in (tmp_path / "out/report.html").read_text()
    assert rows_of(again(sides="keep"))[0]["name"] == "front_R"
    middle = (np.array(nib.load(labels).shape) - 1) / 2
    with_qform(labels, affine_through(np.diag([-1, 1, 1]), middle, middle))
    with pytest.raises(dwiatlas.InputError, match="left cannot be told from right"):
        dwiatlas.measure(RELEASED, tmp_path / "out", labels=labels)


def test_only_the_names_of_the_wrong_side_are_swapped():
    places = {
        "ctx-lh-a": (-0.5, "ctx-lh-a"), "ctx-rh-a": (0.5, "ctx-rh-a"), "L.B": (-0.5, "L.B"),
        "R.B": (0.5, "R.B"), "LeftC": (0.2, "RightC"), "RightC": (-0.2, "LeftC"),
        "LEFT alone": (0.6, "RIGHT alone"), "middle_l": (0.1, "middle_l"),
        "Lobule, Bright": (0.9, "Lobule, Bright"), "lost_R": (np.nan, "lost_R"),
    }  # fmt: skip
    offsets, expected = (dict(enumerate(each)) for each in zip(*places.values(), strict=True))
    assert names_by_side(dict(enumerate(places)), offsets, "swap")[0] == expected
    assert names_by_side(expected, offsets, None) == (expected, [])


def test_a_map_in_its_scans_space_is_warped_and_a_stray_one_is_not(atlas, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    copy = shutil.copytree(atlas, tmp_path / "atlas", ignore=shutil.ignore_patterns("exports"))
    scans, labels = dwiatlas.Atlas(copy).scans, octants(atlas, tmp_path / "labels.nii")
    shutil.copy(
        fa := scans[0].maps["fa"], fa.with_name("sub-01_space-group_param-old_dwimap.nii.gz")
    )
    for scan in scans[:2]:
        grid = load(scan.mask)[1]
        write_image(tmp_path / f"maps/{scan}_y.nii", grid.positions()[..., 1], grid)
        # Half a field of view, with holes.
        slab = grid.window(np.zeros(3), np.array(grid.shape) // [1, 1, 2])
        holes = np.random.default_rng(0).random(slab.shape) < 0.3
        write_image(tmp_path / f"{scan}_ndi.nii", np.where(holes, np.nan, 0.5), slab)
    flags = ["--labels", str(labels), "--map=ndi={scan}_ndi.nii", "--map=y=maps/{scan}_y.nii"]
    assert main(["measure", "atlas", "out", *flags, "--nprocs=1"]) == 0
    rows = rows_of(tmp_path / "out")
    assert "old" not in rows[0] and "param-old" in (tmp_path / "out/report.html").read_text()
    assert {row["ndi"] for row in rows[:4]} == {"0.5"} and {r["y"] for r in rows[16:]} == {"n/a"}
    y, ratios = load(scans[0].forward_warp)[0][..., 1], volume_ratios(atlas, "sub-01")
    for row in rows[:8]:
        own = (load(labels)[0] == int(row["label"])) & (load(scans[0].valid_mask)[0] > 0)
        assert float(row["y"]) == pytest.approx(np.average(y[own], weights=ratios[own]), abs=0.2)
    with pytest.raises(dwiatlas.InputError, match="give the map in its scan's own space"):
        dwiatlas.measure(copy, "out", labels=labels, maps="x=atlas/{folder}/*param-old*")


def test_a_file_name_that_is_not_utf_8(tmp_path, capsys):
    folder = tmp_path / os.fsdecode(b"\xe9tude")
    labels = octants(RELEASED, folder / os.fsdecode(b"r\xe9gions.nii"))
    (names := labels.with_suffix(".txt")).write_text("".join(f"{n} a{n}\n" for n in range(1, 9)))
    command = "measure", RELEASED, folder / "out", "--labels", labels, "--names", names
    assert main([*map(str, command), "--plugin=Linear"]) == 0
    assert "r?gions.nii" in (folder / "out/report.html").read_text("utf-8")
    assert "\\udce9tude" in capsys.readouterr().out


def test_too_many_labels_are_refused(tmp_path):
    values = np.arange(60_000, dtype="i4").reshape(1, 300, 200).repeat(4, axis=0)
    path = write_image(tmp_path / "many.nii", values, Grid(values.shape, np.eye(4)))
    with pytest.raises(dwiatlas.InputError, match=r"many\.nii: it has 59,999 labels, past"):
        dwiatlas.measure(RELEASED, tmp_path / "out", labels=path)


def changed(path, change):
    values, grid = load(path)
    return write_image(path.with_name("bad.nii"), change(values), grid)


def as_bytes(values):
    return np.rint(values * np.random.default_rng(0).normal(1, 0.02, values.shape))


def shifted(path):
    values, grid = load(path)
    far = affine_through(np.eye(3), np.zeros(3), np.array([50, 0, 40])) @ grid.affine
    return write_image(path.with_name("bad.nii"), values, Grid(grid.shape, far))


def other_names(path):
    (names := path.with_name("bad.txt")).write_text("5 thalamus\n")
    return names


@pytest.mark.parametrize(
    ("role", "spoil", "cause"),
    [
        ("labels", lambda _, labels: changed(labels, lambda v: v / 3), "whole numbers"),
        ("labels", lambda _, labels: changed(labels, lambda v: -v), "whole numbers"),
        ("labels", lambda _, labels: changed(labels, lambda v: 0 * v), "no label"),
        ("labels", lambda _, labels: changed(labels, lambda v: np.stack([v, v], -1)), "one volume"),
        ("labels", lambda t1, _: changed(t1, as_bytes), "voxel to voxel"),
        ("labels", lambda _, labels: shifted(labels), "not in the standard's space"),
        ("labels", lambda t1, _: octants(RELEASED, t1.with_name("bad.nii")), "out --standard"),
        ("standard", lambda t1, _: changed(t1, lambda v: v + 1), "without its skull"),
        ("standard", lambda t1, _: write_standard(t1.parent / "bad", skull=True)[0], "its skull"),
        ("standard", lambda t1, _: changed(t1, lambda v: v > 0), "as a mask has"),
        ("standard", lambda t1, _: changed(t1, lambda v: np.stack([v, v], -1)), "one volume"),
        ("names", lambda t1, _: other_names(t1), "names none of the labels"),
    ],
)  # fmt: skip
def test_a_bad_file_is_named_before_any_work(tmp_path, role, spoil, cause):
    standard, labels = write_standard(tmp_path)
    options = {"standard": standard, "labels": labels, role: spoil(standard, labels)}
    with pytest.raises(dwiatlas.InputError, match=f"/bad.*: .*{cause}"):
        dwiatlas.measure(RELEASED, tmp_path / "out", **options, progress=lambda *_: pytest.fail())
    assert not list(tmp_path.glob("out*"))


def test_other_refusals(tmp_path):
    standard, far = write_standard(tmp_path)
    atlas = shutil.copytree(RELEASED, tmp_path / "atlas")
    one(atlas, "sub-02_from-dwi*mrtrix_xfm.nii.gz").unlink()
    mni = Grid((31, 37, 31), affine_through(np.diag([-6, 6, 6]), np.zeros(3), [90, -126, -72]))
    dot = np.linalg.norm(mni.positions(), axis=-1) < 20
    for options, cause in (
        ({}, "nothing to measure"),
        ({"standard": standard, "names": "names.txt"}, "--names needs --labels"),
        ({"standard": standard, "settings": {"demons.rigidity": 0}}, "does not apply"),
        ({"labels": write_image(tmp_path / "mni.nii", dot, mni)}, "field of view of MNI152"),
        ({"labels": far}, "not in the template's space.*--standard"),
        ({"labels": octants(atlas, tmp_path / "own.nii")}, "sub-02_from-dwi.*is missing"),
    ):
        with pytest.raises(dwiatlas.InputError, match=cause):
            dwiatlas.measure(atlas, tmp_path / "out", **options)
    with pytest.raises(dwiatlas.InputError, match="not an atlas"):
        dwiatlas.measure(tmp_path / "atlas/sub-01", tmp_path / "out", standard=standard)
