"""A study of two sites, from `check` to the statistics. The second site's b-values are 12% off."""

import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from labelled_heads import rows_of
from study import QUICK, coarse, contents, qc_of, stages_run, write_bids
from support import load, needs_mrtrix, relative_error

import dwiatlas
from dwiatlas.io.images import read_image, read_on_grid

HERE = {"nprocs": 1, "plugin": "Linear"}
SETTINGS = QUICK | {"recon.order": 4, "outputs.itk": False, "outputs.export": ["mif"]}
GROUPS = ["control"] * 3 + ["patient"] * 2 + ["control"] + ["patient"] * 2
FIRST, SECOND = [f"sub-{n}" for n in range(4)], [f"sub-{n}" for n in range(4, 8)]


def write_sites(bids, numbers):
    for number in numbers:
        scan, is_second = coarse(1 + number // 2, (-1.0) ** number), number >= 4
        if is_second:
            unweighted = scan.dwi[..., :2].mean(axis=-1, keepdims=True)
            weighted = unweighted * np.minimum(scan.dwi[..., 2:] / unweighted, 1) ** 1.12
            scan = replace(scan, dwi=np.concatenate([scan.dwi[..., :2], weighted], axis=-1))
        write_bids(bids, {f"sub-{number}": scan})
        sidecar = {"InstitutionName": "AB"[is_second], "DeviceSerialNumber": f"77100{is_second:d}"}
        (bids / f"sub-{number}/dwi/sub-{number}_dwi.json").write_text(json.dumps(sidecar))
    rows = [f"sub-{n}\t{GROUPS[n % 8]}\t{'xy'[n >= 4]}\t{'uv'[n == 7]}" for n in numbers]
    (bids / "participants.tsv").write_text("\n".join(["participant_id\tgroup\tward\troom", *rows]))
    return bids


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("sites")
    bids = write_sites(root / "bids", range(8))
    atlas = dwiatlas.build(bids, root / "atlas", settings=SETTINGS, fixels=True, **HERE)
    before = contents(atlas)
    dwiatlas.harmonise(atlas, root / "harmonised", **HERE)
    assert contents(atlas) == before
    return root


def white_means(folder, names, measure="md"):
    atlas = dwiatlas.Atlas(folder)
    if measure == "fd":
        return np.array([np.nanmean(read_image(folder / f"fixels/fd/{n}.mif")[0]) for n in names])
    files = [
        atlas.scan(n).warped if measure == "fod" else atlas.scan(n).maps[measure] for n in names
    ]
    white = load(folder.with_name("atlas") / atlas.maps["fa"].relative_to(folder))[0] > 0.25
    return np.array([load(file)[0].reshape(*white.shape, -1)[white, 0].mean() for file in files])


def gap(folder, measure):
    first, second = (white_means(folder, names, measure).mean() for names in (FIRST, SECOND))
    return second / first - 1


def test_check_the_table_and_the_report_name_the_same_batches(root):
    forecast, qc = dwiatlas.check(root / "bids"), qc_of(root / "atlas")
    first, second = forecast.batches
    assert [row["batch"] for row in qc.values()] == [first.name] * 4 + [second.name] * 4
    assert second.groups == {"control": 1, "patient": 3}
    assert second.effects["MD"][0] == pytest.approx(100 * (1.12**0.5 - 1), abs=0.7)
    page = (root / "atlas/report.html").read_text()
    assert "{:+.1f}% ({:+.1f} s.d.)".format(*second.effects["MD"]) in page
    assert "<th>Fibre density</th>" in page
    assert str(second) in str(forecast)
    for folder in ("atlas", "harmonised"):
        texts = [v for k, v in contents(root / folder).items() if k.suffix in (".tsv", ".json")]
        assert not any(b'"77100' in text or b" 77100" in text for text in texts)
        for place in ("designs", "fixels"):
            design = json.loads((root / folder / place / "between/design.json").read_text())
            assert design["Columns"] == ["intercept", f"batch={second.name}", "group=patient"]


@pytest.mark.parametrize("measure", ["md", "fod", "fd"])
def test_the_sites_meet_in_the_middle(root, measure):
    before, after = (gap(root / folder, measure) for folder in ("atlas", "harmonised"))
    assert abs(before) > 0.08
    assert abs(after) < 0.15 * abs(before)
    means = (white_means(root / f, FIRST + SECOND, measure).mean() for f in ("atlas", "harmonised"))
    assert next(means) == pytest.approx(next(means), rel=0.01)


def test_it_is_a_whole_atlas_whose_template_is_its_scans_mean(root):
    old, new = (dwiatlas.Atlas(root / folder) for folder in ("atlas", "harmonised"))
    missing = contents(old.folder).keys() - contents(new.folder).keys()
    assert {"param-tensor" in path.name for path in missing} == {True}
    brain = load(new.mask)[0] > 0
    np.testing.assert_array_equal(brain, load(old.mask)[0] > 0)
    mean = sum(scan.weight * load(scan.warped)[0] for scan in new.scans)
    assert relative_error(load(new.template)[0][brain], mean[brain]) < 1e-5
    for name in ("fa", "md", "csf", "b0"):
        assert relative_error(*(load(each.maps[name])[0][brain] for each in (new, old))) < 0.02
    for scan in new.scans:
        assert all(np.isfinite(load(path)[0]).all() for path in scan.maps.values())
        copy = new.names.export_path("mif", scan.maps["md"])
        np.testing.assert_array_equal(read_image(copy)[0], load(scan.maps["md"])[0])
    fd, fc, fdc = (
        read_image(new.folder / f"fixels/{m}/sub-5.mif")[0] for m in ("fd", "log_fc", "fdc")
    )
    np.testing.assert_allclose(fdc, fd * np.exp(fc), rtol=1e-6)


def test_measure_and_stratify_work_on_it(root, tmp_path):
    mask, grid = load(dwiatlas.Atlas(root / "atlas").mask)
    labels, atlas = nib.Nifti1Image(mask.astype("i2"), grid.affine), root / "harmonised"
    rows = rows_of(dwiatlas.measure(atlas, tmp_path / "regions", labels=labels, **HERE))
    assert [row["batch"] for row in rows] == [row["batch"] for row in qc_of(atlas).values()]
    md = np.array([float(row["md"]) for row in rows])
    assert md[4:].mean() == pytest.approx(md[:4].mean(), rel=0.02)
    strata = dwiatlas.stratify(atlas, tmp_path / "strata", by="ward", **HERE)
    first, second = (load(dwiatlas.Atlas(strata / f"ward-{n}").maps["md"])[0] for n in "xy")
    both = (first > 5e-4) & (second > 5e-4)
    assert np.median(second[both] / first[both]) == pytest.approx(1, abs=0.02)


def test_a_later_scan_is_harmonised_if_its_batch_is_known(root, tmp_path):
    bids, added = write_sites(tmp_path / "bids", [13]), root / "added"
    dwiatlas.add(root / "harmonised", bids, added, **HERE)
    for measure in ("md", "fod", "fd"):
        usual = white_means(root / "harmonised", FIRST + SECOND, measure).mean()
        assert white_means(added, ["sub-13"], measure)[0] == pytest.approx(usual, rel=0.025)
    assert len((added / "fixels/between/files.txt").read_text().split()) == 9
    (bids / "sub-13/dwi/sub-13_dwi.json").write_text('{"InstitutionName": "C"}')
    with pytest.raises(dwiatlas.InputError, match=r"sub-13 is of C.*none of the atlas's batches"):
        dwiatlas.add(root / "harmonised", bids, tmp_path / "out", **HERE)


def test_it_resumes_and_every_engine_gives_the_same(root, tmp_path):
    before = stages_run(root / "harmonised.work")
    dwiatlas.harmonise(root / "atlas", root / "harmonised", **HERE)
    assert stages_run(root / "harmonised.work") == before
    other = dwiatlas.harmonise(root / "atlas", root / "by-pydra", engine="pydra", nprocs=2)
    assert contents(other) == contents(root / "harmonised")


@pytest.mark.parametrize(
    ("folder", "options", "cause"),
    [
        ("atlas", {"keep": "ward"}, "cannot be told from the column ward"),
        ("atlas", {"by": "room"}, "the batch v is too small.*sub-7"),
        ("atlas", {"by": "town"}, "no column 'town'"),
        ("harmonised", {}, "harmonised already"),
    ],
)
def test_what_cannot_be_harmonised_is_refused(root, tmp_path, folder, options, cause):
    with pytest.raises(dwiatlas.InputError, match=cause):
        dwiatlas.harmonise(root / folder, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_one_site_is_refused(tmp_path):
    atlas = Path(__file__).parents[1] / "formats/3/atlas"
    with pytest.raises(dwiatlas.InputError, match="all its scans are of one batch"):
        dwiatlas.harmonise(atlas, tmp_path / "out")


@needs_mrtrix
def test_the_manuals_commands_give_the_t_of_the_design(root, tmp_path):
    for name in ("bids", "atlas"):
        shutil.copytree(root / name, tmp_path / name)
    page = (Path(__file__).parents[2] / "docs/sites.md").read_text()
    script = "".join(re.findall(r"```sh\n(dwiatlas.*?|design.*?)```", page, re.S))
    script = f'dwiatlas() {{ {sys.executable} -m dwiatlas "$@"; }}\n{script}'.replace("5000", "8")
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, check=True)
    atlas, design = dwiatlas.Atlas(tmp_path / "harmonised"), tmp_path / "harmonised/designs"
    mask, grid = load(design / "complete_mask.nii.gz")
    data = np.array([load(scan.maps["fa"])[0][mask > 0] for scan in atlas.scans])
    assert data.all()
    matrix = np.column_stack([np.ones(8), np.arange(8) >= 4, np.array(GROUPS) == "control"])
    fit, residuals, *_ = np.linalg.lstsq(matrix, data)
    expected = fit[2] / np.sqrt(np.linalg.inv(matrix.T @ matrix)[2, 2] * residuals / 5)
    found = read_on_grid(tmp_path / "fa_tvalue.mif", grid, atlas.mask)[mask > 0]
    np.testing.assert_allclose(found, expected, atol=0.01)
