"""What users stored with a release opens whole in every later one.

`tests/formats/N/atlas` is an atlas folder of format N, as that format's last commit wrote it:
12dda6e, 962efe2 and 30f2f89. Never edit or rebuild one. With the helpers of `tests/study.py`, the
first two were made by

    bids = write_bids(Path("bids"), {"sub-01": coarse(1), "sub-02": coarse(1, -1.0)})
    small = {"recon.order": 4, "template.voxel_size": 11.0}
    dwiatlas.build(bids, "atlas", settings=QUICK | small, nprocs=1)

The third has the same two heads on 9 mm voxels, with two sessions of the first, the covariates that
are tested below, and `outputs.subject_templates=false`. In its `provenance.json`, "/study" replaces
the folder that it was built in. The fourth, of release 0.2.0, is made likewise, but has NaN in
the second subject's scan, and a third subject who is left out. `tests/formats/4/harmonised` is of
six such heads at two sites, the second of which has b-values that are 12% off.
`tests/formats/4/reference` is the reference of that.
"""

import json
import shutil
import tomllib
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from labelled_heads import rows_of
from scipy import ndimage
from study import coarse, contents, in_anatomy, mean_distance, write_bids
from support import TABLE, centred_grid, load, numpy_jacobians, one, relative_error, scipy_sample

import dwiatlas
from dwiatlas.cli.main import main
from dwiatlas.configs.loading import FORMAT_VERSION
from dwiatlas.simulate.scans import random_map, simulate_scan
from dwiatlas.workflows import load_settings

FORMATS = Path(__file__).parents[1] / "formats"
TRUTH = {"01": coarse(1), "02": coarse(1, -1.0)}
FODS = "tpl-*_param-wm_dwimap.nii.gz"

# Add a line with each release that changes the major or minor version, and never change one.
FORMAT_OF_RELEASE = {(0, 2): 4}

# Each scan's weight, brain volume and correlation, as each sample's qc.tsv has them.
QC = {
    1: {"sub-01": (0.5, 1305, 0.9182), "sub-02": (0.5, 1163, 0.9182)},
    2: {"sub-01": (0.5, 1305, 0.9266), "sub-02": (0.5, 1163, 0.9275)},
    3: {
        "sub-01_ses-a": (0.25, 1294, 0.9261),
        "sub-01_ses-b": (0.25, 1293, 0.9224),
        "sub-02_ses-a": (0.5, 1164, 0.9344),
    },
    4: {
        "sub-01_ses-a": (0.25, 1294, 0.9369),
        "sub-01_ses-b": (0.25, 1293, 0.9325),
        "sub-02_ses-a": (0.5, 1166, 0.9409),
    },
}


@pytest.fixture(params=range(1, FORMAT_VERSION + 1), ids="format{}".format)
def version(request):
    return request.param


@pytest.fixture
def stored(version, tmp_path):
    """A copy of a sample, which no test may leave changed."""
    sample = FORMATS / f"{version}/atlas"
    folder = shutil.copytree(sample, tmp_path / "stored")
    yield dwiatlas.Atlas(folder)
    assert contents(folder) == contents(sample)


def test_a_new_format_needs_a_new_version():
    release = tuple(map(int, dwiatlas.__version__.split(".")[:2]))
    assert FORMAT_OF_RELEASE.get(release) == FORMAT_VERSION, (
        "A new stored format needs a new minor version, a line in FORMAT_OF_RELEASE, and a sample "
        "in tests/formats."
    )


def test_the_sample_is_whole(version):
    sample = FORMATS / f"{version}/atlas"
    manifest = json.loads((sample / ".dwiatlas.json").read_text())
    assert manifest["format_version"] == version
    assert {path.as_posix() for path in contents(sample)} == {*manifest["files"], ".dwiatlas.json"}


def test_every_stored_setting_is_loaded(stored, version):
    assert stored.settings == load_settings(config=stored.folder / "config.toml")
    loaded = stored.settings.model_dump(mode="json")
    written = tomllib.loads((stored.folder / "config.toml").read_text())
    assert written.pop("format_version") == version
    assert loaded["method"] == written.pop("method")
    written["template"].pop("lot_size", None)  # It only divided the work, and is no setting now.
    for section, values in written.items():
        assert {key: loaded[section][key] for key in values} == values


def test_atlas_gives_the_template_and_the_measures(stored, version):
    assert stored.template == stored.sh_template == one(stored.folder, FODS)
    assert stored.mask == one(stored.folder, "tpl-*_mask.nii.gz")
    assert stored.maps["fa"] == one(stored.folder, "tpl-*_param-fa_dwimap.nii.gz")
    found = {s.name: (s.weight, s.qc["brain_ml"], s.qc["correlation"]) for s in stored.scans}
    assert found == QC[version]
    for scan in stored.scans:
        assert (scan.qc["shells"], scan.qc["directions"]) == ((2000,), 16)
        assert scan.flags == ["nan"] * (version >= 4 and scan.subject == "02")
        assert scan.qc.get("wrong_axes") is None
        mask, grid = load(scan.mask)
        assert mask.sum() * grid.voxel_size**3 / 1000 == pytest.approx(scan.qc["brain_ml"], abs=0.5)


def test_the_template_is_the_weighted_mean_of_the_scans(stored):
    mean = sum(scan.weight * load(scan.warped)[0] for scan in stored.scans)
    np.testing.assert_allclose(mean, load(stored.template)[0], atol=1e-6)


def test_atlas_gives_what_each_format_added(stored, version):
    scan = stored.scans[0]
    newest = {"fa", "md", "ad", "rd", "wm_fraction", "csf_fraction", "logjacobian"}
    newest |= {"logjacobian_nonlinear", "logjacobian_within"}
    assert set(scan.maps) == {1: set(), 2: {"logjacobian"}}.get(version, newest)
    assert list(scan.responses) == ["wm", "csf"]
    assert (scan.valid_mask is None, scan.affine is None) == (version < 3, version < 3)
    assert [cause[:6] for cause in stored.left_out.values()] == ["[axes]"] * (version >= 4)
    covariates = [
        {"group": "patient", "height": 171.5, "age": 30},
        {"group": "patient", "height": 171.5, "age": 32.5},
        {"group": "control", "height": None, "age": 61},
    ]
    assert [scan.covariates for scan in stored.scans] == (covariates if version >= 3 else [{}, {}])


def first_scan(version):
    """Simulate again the first scan that a sample was built from, with the same noise."""
    if version < 3:
        return TRUTH["01"]
    shape, grid = random_map(np.random.default_rng(1)), centred_grid((20, 23, 20), 9.0, "LAS")
    return simulate_scan(shape, grid, TABLE, np.random.default_rng(1))


def test_an_added_scan_lands_where_the_stored_warp_put_it(stored, version, tmp_path):
    bids = write_bids(tmp_path / "bids", {"sub-09": first_scan(version)})
    out = dwiatlas.Atlas(dwiatlas.add(stored.folder, bids, tmp_path / "out", nprocs=1))
    (new,), old, brain = out.scans, stored.scans[0], load(stored.mask)[0] > 0
    assert (new.name, new.weight, out.settings) == ("sub-09", 0, stored.settings)
    assert out.template.read_bytes() == stored.template.read_bytes()
    added, grid = load(new.forward_warp)
    assert grid.matches(load(stored.template)[1])
    assert mean_distance(added[brain], load(old.forward_warp)[0][brain]) < 2.5
    assert relative_error(load(new.warped)[0][brain], load(old.warped)[0][brain]) < 0.25


def test_measure_gives_each_scans_volume_and_means(stored, version, tmp_path):
    mask, grid = load(stored.mask)
    labels = nib.Nifti1Image(ndimage.binary_dilation(mask).astype("i2"), grid.affine)
    rows = rows_of(dwiatlas.measure(stored.folder, tmp_path / "out", labels=labels, nprocs=1))
    assert [row["scan"] for row in rows] == list(QC[version])
    for row, scan in zip(rows, stored.scans, strict=True):
        covered = float(row["volume_ml"]) * float(row["coverage"])
        assert covered == pytest.approx(QC[version][scan.name][1], rel=0.02)
        if version >= 3:
            valid = (load(scan.valid_mask)[0] > 0) & (labels.get_fdata() > 0)
            fa, logs = (load(scan.maps[name])[0][valid] for name in ("fa", "logjacobian"))
            assert float(row["fa"]) == pytest.approx(np.average(fa, weights=np.exp(logs)), rel=1e-4)
            assert (row["group"], float(row["age"])) == (
                scan.covariates["group"], scan.covariates["age"],
            )  # fmt: skip


def test_a_stratum_of_one_subject_has_that_subjects_shape(stored, version, tmp_path):
    (table := tmp_path / "groups.csv").write_text("subject,group\n01,patient\n02,control\n")
    given = {"covariates": table} if version < 3 else {}
    out = dwiatlas.stratify(stored.folder, tmp_path / "out", by="group", nprocs=1, **given)
    for group, subject in (("patient", "01"), ("control", "02")):
        stratum = dwiatlas.Atlas(out / f"group-{group}")
        own = [scan for scan in stored.scans if scan.subject == subject]
        assert {s.name: s.weight for s in stratum.scans} == {s.name: 1 / len(own) for s in own}
        assert (stratum.scans[0].warped, stratum.scans[0].maps) == (None, {})
        assert ("fa" in stratum.maps) == (version >= 3)
        outward = one(stratum.folder, "*_from-stratum_*mrtrix_xfm.nii.gz")
        found, *expected = (
            np.linalg.det(numpy_jacobians(*load(warp)))[load(stored.mask)[0] > 0]
            for warp in (outward, *(scan.forward_warp for scan in own))
        )
        # The two subjects' volumes differ by 11%.
        np.testing.assert_allclose(found, np.mean(expected, axis=0), rtol=0.01)


@pytest.mark.parametrize("warp", ["forward_warp", "itk_forward_warp"])
def test_a_scan_goes_into_the_template(stored, tmp_path, warp):
    """The image holds each voxel's true position in the anatomy, as three volumes."""
    brain, image = load(stored.mask)[0] > 0, tmp_path / "anatomy.nii"
    for scan in stored.scans:
        truth, out = TRUTH[scan.subject], tmp_path / f"{scan}.nii"
        anatomy = truth.to_anatomy(truth.grid.positions()).astype("f4")
        nib.Nifti1Image(anatomy, truth.grid.affine).to_filename(image)
        dwiatlas.apply(image, getattr(scan, warp), out, image_type="scalar", nprocs=1)
        assert mean_distance(load(out)[0][brain], in_anatomy(stored.folder, scan.name, truth)) < 0.2


@pytest.mark.parametrize("warp", ["inverse_warp", "itk_inverse_warp"])
def test_the_template_goes_back_to_a_scan(stored, tmp_path, warp):
    scan, fods, out = stored.scans[-1], stored.template, tmp_path / "out.nii"
    dwiatlas.apply(fods, getattr(scan, warp), out, image_type="sh", reorient=False)
    positions, grid = load(scan.inverse_warp)
    (found, found_grid), brain = load(out), load(scan.mask)[0] > 0
    assert found_grid.matches(grid)
    assert relative_error(found[brain], scipy_sample(*load(fods), positions[brain])) < 1e-3


def test_a_new_atlas_takes_the_stored_start_and_responses(stored, tmp_path):
    """The new scans are turned by 25 degrees, so only the start can give the stored pose."""
    scans = {"sub-03": coarse(2, turn=(0, 0, 25)), "sub-04": coarse(2, -1.0, turn=(0, 0, 25))}
    bids, out, folder = write_bids(tmp_path / "bids", scans), tmp_path / "out", stored.folder
    flags = ["--start", folder, "--responses", folder, "--config", folder / "config.toml"]
    assert main(list(map(str, ["build", bids, out, "--nprocs=1", *flags]))) == 0
    new, old = dwiatlas.Atlas(out), stored.scans[0]
    for tissue in ("wm", "csf"):
        responses = (np.loadtxt(scan.responses[tissue]) for scan in (new.scans[0], old))
        np.testing.assert_allclose(*responses, rtol=1e-6)
    mask, grid = load(new.mask)
    in_first = scipy_sample(*load(old.forward_warp), grid.positions()[mask > 0])
    expected = TRUTH["01"].to_anatomy(in_first)
    assert mean_distance(in_anatomy(out, "sub-03", scans["sub-03"]), expected) < 6


def test_a_stored_model_harmonises_a_later_scan(tmp_path):
    """The same scan comes out lower from the second site, which overstates MD."""
    stored, means = dwiatlas.Atlas(FORMATS / "4/harmonised"), {}
    assert stored.is_harmonised
    bids = write_bids(tmp_path / "bids", {"sub-9": first_scan(4)})
    for site in "AB":
        (bids / "participants.tsv").write_text(f"participant_id\tSite\nsub-9\t{site}\n")
        out = dwiatlas.add(stored.folder, bids, tmp_path / site, work_dir=tmp_path / "work")
        md = load(dwiatlas.Atlas(out).scans[0].maps["md"])[0]
        means[site] = np.median(md[md > 0])
    assert means["A"] / means["B"] == pytest.approx(1.12, abs=0.03)


def test_a_stored_reference_scores_a_scan(tmp_path):
    bids = write_bids(tmp_path / "bids", {"sub-9": first_scan(4)})
    (bids / "participants.tsv").write_text("participant_id\tsite\nsub-9\tA\n")
    out = dwiatlas.compare(FORMATS / "4/reference", bids, tmp_path / "out")
    z = load(one(out, "*param-fa_desc-z_dwimap.nii.gz"))[0]
    assert np.isfinite(z).sum() > 500
    assert abs(np.nanmedian(z)) < 0.3 and 0.4 < np.nanstd(z) < 1.2
