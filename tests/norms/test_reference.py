"""A reference: what it must not hold, and `add` and `compare` with it."""

import re
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from labelled_heads import rows_of
from patients import ball
from scipy import stats
from study import QUICK, coarse, contents, qc_of, write_bids
from support import TABLE, centred_grid, load, one, relative_error

import dwiatlas
from dwiatlas.atlas.names import z_path
from dwiatlas.cli.main import main
from dwiatlas.io.images import read_image, write_image
from dwiatlas.simulate.scans import shell_table, simulate_scan

FORMATS = Path(__file__).parents[1] / "formats"
IDS = [f"Zq7person{letter}" for letter in "ABCDEFG"]
AGES = 31.37, 38.91, 44.53, 52.19, 58.77, 63.41, 49.63
NEW = coarse(9)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """An atlas of six controls and a patient, its reference, and a new scan, by the manual."""
    root = tmp_path_factory.mktemp("Zq7clinic")
    scans = {f"sub-{id}_ses-Zq7visit": coarse(1 + n // 2, (-1.0) ** n) for n, id in enumerate(IDS)}
    bids, groups = write_bids(root / "Zq7bids", scans), ["control"] * 6 + ["patient"]
    rows = [
        f"sub-{i}\t{age}\t{group}\tZq7note" for i, age, group in zip(IDS, AGES, groups, strict=True)
    ]
    (bids / "participants.tsv").write_text("\n".join(["participant_id\tage\tGroup\tnote", *rows]))
    settings = QUICK | {"recon.order": 4, "outputs.export": ["mif", "templateflow"]}
    dwiatlas.build(bids, root / "Zq7atlas", settings=settings, fixels=True)
    write_bids(root / "new", {"sub-new": NEW})
    ours = {"atlas": "Zq7atlas", "shared": "reference", "new-bids": "new", "registered": "added"}
    page = (FORMATS.parents[1] / "docs/sharing.md").read_text()
    with chdir(root):
        for command in re.findall("^dwiatlas (.*)", page, re.M):
            assert main([ours.get(word, word) for word in command.split()]) == 0
    return root


def test_no_byte_of_a_reference_holds_an_id_a_path_or_an_age(root):
    files = contents(root / "reference")
    # Among a million bytes of images, three letters would turn up by chance.
    words = [f"Zq7{word}" for word in ("person", "visit", "clinic", "bids", "atlas", "note")]
    secrets = [text.encode() for text in (*words, str(root.parent), *(f"{a}," for a in AGES))]
    assert any(b"Zq7" in content for content in contents(root / "Zq7atlas").values())
    assert len(files) > 30
    for name, content in files.items():
        assert not re.search("sub-|ses-|Zq7|participants|qc", str(name))
        assert [text for text in secrets if text in content] == [], name


def test_the_norm_is_that_of_the_chosen_subjects(root):
    controls = dwiatlas.Atlas(root / "Zq7atlas").scans[:6]
    mean, sd = (load(root / f"reference/norms/fa_{part}.nii.gz")[0] for part in ("mean", "sd"))
    inside = np.all([load(scan.valid_mask)[0] for scan in controls], axis=0) & np.isfinite(mean)
    values = np.array([load(scan.maps["fa"])[0][inside] for scan in controls])
    assert inside.sum() > 2000
    np.testing.assert_allclose(mean[inside], values.mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(sd[inside], values.std(axis=0, ddof=1), atol=1e-5)


def test_add_gives_the_same_numbers_as_with_the_whole_atlas(root, tmp_path):
    whole = dwiatlas.add(root / "Zq7atlas", root / "new", tmp_path / "out")
    own = [
        {p: c for p, c in contents(f).items() if "sub-new" in p.name}
        for f in (whole, root / "added")
    ]
    assert own[0] == own[1]
    assert Path("fixels/fd/sub-new.mif") in own[0]
    assert qc_of(whole) == qc_of(root / "added")


def test_an_atlas_without_its_subjects_responses_is_refused(root, tmp_path):
    ignored = shutil.ignore_patterns("sub-*")
    stripped = shutil.copytree(root / "Zq7atlas", tmp_path / "stripped", ignore=ignored)
    with pytest.raises(dwiatlas.InputError, match=r"response.txt.*dwiatlas reference"):
        dwiatlas.add(stripped, root / "new", tmp_path / "out")


def test_a_reference_that_has_lost_a_file_is_refused(root, tmp_path):
    ignored = shutil.ignore_patterns(".*", "*csf_response.txt")
    copy = shutil.copytree(root / "reference", tmp_path / "copy", ignore=ignored)
    with pytest.raises(dwiatlas.InputError, match=r"csf_response.txt.*missing"):
        dwiatlas.add(copy, root / "new", tmp_path / "out")


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("group=patient", "only 1 subjects"),
        ("group=healthy", "no scan has Group=healthy"),
        ("arm=a", "no column 'arm'"),
        ("control", "COLUMN=VALUE"),
    ],
)
def test_a_choice_of_too_few_or_unknown_subjects_is_refused(root, tmp_path, where, cause):
    with pytest.raises(dwiatlas.InputError, match=cause):
        dwiatlas.reference(root / "Zq7atlas", tmp_path / "out", where=where)
    assert not (tmp_path / "out").exists()


def test_an_atlas_of_under_five_is_refused(tmp_path):
    with pytest.raises(dwiatlas.InputError, match="With under 5"):
        dwiatlas.reference(FORMATS / "3/atlas", tmp_path / "out")


def test_few_controls_give_scores_but_no_p_and_a_lesion_has_neither(root, tmp_path, caplog):
    bids, lesion = write_bids(tmp_path / "bids", {"sub-new": NEW}), ball(NEW, 15)
    write_image(bids / "sub-new/dwi/sub-new_label-L_mask.nii.gz", lesion.astype("u1"), NEW.grid)
    out = dwiatlas.compare(root / "reference", bids, tmp_path / "out")
    assert "z maps but no p" in caplog.text
    columns = "scan measure sign x y z volume_ml peak_z p"
    assert (out / "findings.tsv").read_text().split() == columns.split()
    assert "research" in (out / "report.html").read_text()
    (scan,) = dwiatlas.Atlas(out).scans
    assert scan.maps.keys() == dwiatlas.Atlas(root / "added").scans[0].maps.keys()
    z = load(one(out, "sub-new_space-group_model-tensor_param-fa_desc-z_dwimap.nii.gz"))[0]
    mean, sd = (load(root / f"reference/norms/fa_{part}.nii.gz")[0] for part in ("mean", "sd"))
    valid, brain = (load(path)[0] > 0 for path in (scan.valid_mask, scan.atlas.mask))
    assert (brain & ~valid & np.isfinite(mean)).sum() > 0.8 * lesion.sum()
    assert (np.isfinite(z) == (valid & np.isfinite(mean))).all()
    t = ((load(scan.maps["fa"])[0] - mean) / sd / np.sqrt(7 / 6))[np.isfinite(z)]
    np.testing.assert_allclose(z[np.isfinite(z)], stats.norm.ppf(stats.t.cdf(t, 5)), atol=2e-3)
    scores, densities = (read_image(p)[0] for p in (z_path(scan.fixels["fd"]), scan.fixels["fd"]))
    assert np.isnan(densities).any() and np.isnan(scores[np.isnan(densities)]).all()


@pytest.mark.parametrize(
    ("scan", "age", "cause"),
    [(NEW, 9, "9 years old"), (coarse(9, table=shell_table({1000: 16})), 40, "b=1000")],
    ids=["age", "protocol"],
)
def test_an_unlike_scan_is_refused(root, tmp_path, scan, age, cause):
    bids = write_bids(tmp_path / "bids", {"sub-new": scan})
    (bids / "participants.tsv").write_text(f"participant_id\tage\nsub-new\t{age}\n")
    with pytest.raises(dwiatlas.InputError, match=cause):
        dwiatlas.compare(root / "reference", bids, tmp_path / "out")
    assert not (tmp_path / "out/qc.tsv").exists()


@pytest.mark.parametrize(
    "image", ["model-csd_param-wm", "model-tensor_param-tensor", "model-tensor_param-fa"]
)
def test_one_image_serves_as_the_template(root, tmp_path, image):
    lone = shutil.copy(
        one(root / "reference", f"tpl-group_{image}_dwimap.nii.gz"), tmp_path / "t.nii.gz"
    )
    out = dwiatlas.Atlas(dwiatlas.add(lone, root / "new", tmp_path / "out"))
    (scan,), (usual,) = out.scans, dwiatlas.Atlas(root / "added").scans
    brain = load(usual.atlas.mask)[0] > 0
    found, expected = (load(each.forward_warp)[0][brain] for each in (scan, usual))
    # In voxels of 7 mm. A mean tensor is the hardest, as it lacks the FA that noise gives a scan.
    assert np.linalg.norm(found - expected, axis=1).mean() < 7 * (0.3 if "wm" in image else 0.6)
    assert relative_error(*(load(each.maps["fa"])[0][brain] for each in (scan, usual))) < 0.3
    assert scan.qc["correlation"] > 0.8 and scan.flags == []
    assert ("[scalar]" in (out.folder / "config.toml").read_text()) == ("tensor" in image)
    assert len(rows_of(dwiatlas.measure(out.folder, tmp_path / "table", labels=out.mask))) == 1


def test_a_harmonised_reference_takes_both_its_sites_and_no_other(tmp_path):
    """The second site overstates MD, so the same scan from there has a lower score."""
    reference, scores = dwiatlas.reference(FORMATS / "4/harmonised", tmp_path / "reference"), {}
    scan = simulate_scan(
        NEW.to_anatomy, centred_grid((20, 23, 20), 9.0, "LAS"), TABLE, np.random.default_rng(0)
    )
    bids = write_bids(tmp_path / "bids", {"sub-9": scan})

    def compared(site):
        (bids / "participants.tsv").write_text(f"participant_id\tsite\nsub-9\t{site}\n")
        return dwiatlas.compare(reference, bids, tmp_path / site, work_dir=tmp_path / "work")

    for site in "AB":
        scores[site] = np.nanmedian(load(one(compared(site), "*param-md_desc-z*"))[0])
    assert abs(scores["A"]) < 0.5 and scores["B"] < -1
    with pytest.raises(dwiatlas.InputError, match="batches"):
        compared("C")
