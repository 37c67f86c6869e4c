"""`--fixels`, from a BIDS folder to MRtrix3's statistics."""

import html
import logging
import re
import shutil
import subprocess
from dataclasses import replace
from logging.handlers import BufferingHandler
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from patients import ball, with_cavity
from scipy import stats
from study import QUICK, coarse, write_bids
from support import load, mrtrix, needs_mrtrix, one, scipy_sample

import dwiatlas
from dwiatlas.atlas.manifest import Manifest
from dwiatlas.cli.main import main
from dwiatlas.errors import InputError
from dwiatlas.io.images import read_image, write_image

MANUAL = (Path(__file__).parents[2] / "docs/fixels.md").read_text()
SCANS = [f"sub-{subject}_ses-{session}" for subject in "ab" for session in (1, 2)] + ["sub-c"]
PARTICIPANTS = """participant_id,group,age,surname,acq_time
sub-a,control,30,Quill,2020-01-07
sub-b,patient,40,Yarrow,2020-02-08
sub-c,control,35,Xavier,2020-03-09
sub-d,patient,50,Zeller,2020-04-10
"""
OPTIONS = {"settings": QUICK | {"outputs.unoriented": True}, "plugin": "Linear"}


def values(path):
    """Read a fixel data file without our own reader."""
    content = path.read_bytes()
    offset = int(re.search(rb"file: \. (\d+)", content)[1])
    if b"datatype: Bit" in content[:offset] or b"datatype: UInt8" in content[:offset]:
        return np.array(mrtrix("mrdump", path).split(), float)
    return np.frombuffer(content, "<f4", offset=offset)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A second visit is turned by 60 degrees, sub-c has a lesion, and sub-d fails in the graph."""
    root, patient = tmp_path_factory.mktemp("fixels"), coarse(3, 0.1)
    scans = [coarse(1), coarse(1, turn=(0, 30, 52)), coarse(1, -1.0), coarse(1, -1.0, (0, 0, 9))]
    scans = dict(zip(SCANS, [*scans, with_cavity(patient, ball(patient, 20))], strict=True))
    bids = write_bids(root / "bids", scans | {"sub-d": replace(patient, dwi=0 * patient.dwi)})
    write_image(bids / "sub-c/dwi/sub-c_label-lesion_mask.nii.gz", ball(patient, 22), patient.grid)
    (bids / "sub-e/anat").mkdir(parents=True)
    (bids / "participants.tsv").write_text(PARTICIPANTS.replace(",", "\t"))
    logger, log = logging.getLogger("dwiatlas"), BufferingHandler(10**6)
    logger.addHandler(log)
    try:
        atlas = dwiatlas.build(bids, root / "atlas", fixels=True, skip_failed=True, **OPTIONS)
    finally:
        logger.removeHandler(log)
    said = "\n".join(record.getMessage() for record in log.buffer)
    return SimpleNamespace(bids=bids, atlas=atlas, fixels=atlas / "fixels", said=said, c=patient)


def test_every_scan_of_the_atlas_has_its_files_and_a_failed_one_none(study):
    expected = {"index.mif", "directions.mif", *(f"{scan}.mif" for scan in SCANS)}
    for measure in ("fd", "log_fc", "fdc"):
        assert {path.name for path in (study.fixels / measure).iterdir()} == expected
    written = {p.relative_to(study.atlas).as_posix() for p in study.fixels.rglob("*.*")}
    assert written <= Manifest.read(study.atlas).files
    assert "fixels" in (study.atlas / ".bidsignore").read_text().split()
    listed = (study.fixels / "between/files.txt").read_text().split()
    assert listed == ["sub-a_ses-1.mif", "sub-b_ses-1.mif", "sub-c.mif"]
    assert "sub-d was left out" in study.said
    assert "fixels/between does not test age, as there are too few scans for it" in study.said


def test_the_report_has_every_warning_and_shows_the_designs(study):
    page = html.unescape((study.atlas / "report.html").read_text())
    about_fixels = [line for line in study.said.splitlines() if "fixels/" in line]
    assert about_fixels
    assert all(line in page for line in about_fixels)
    assert "No DWI for sub-e in bids" in page
    assert "No check found a fault" not in page
    for name in ("between", "within"):
        shown = page.partition(f'id="design-{name}"')[2].partition("</section>")[0]
        assert all(path.stem in shown for path in (study.fixels / name).glob("contrasts/*"))
        scans = (study.fixels / name / "files.txt").read_text().replace(".mif", "").split()
        assert re.findall(r"^ *(sub-\S+)", shown.partition("<pre")[2], re.M) == scans


def test_no_name_and_no_date_is_copied(study):
    texts = [path for path in study.atlas.rglob("*") if path.suffix not in ("", ".gz", ".mif")]
    assert not [p for p in texts if re.search(r"\bYarrow\b|2020-02-08", p.read_text())]
    assert "were not copied: surname." in study.said


def test_a_turned_head_has_the_same_densities_and_cross_sections(study):
    density, section = (
        np.array([values(study.fixels / measure / f"{scan}.mif") for scan in SCANS[:2]])
        for measure in ("fd", "log_fc")
    )
    dense = (values(study.fixels / "template/fd.mif") > 0.4) & np.isfinite(density).all(axis=0)
    assert (density[1, dense] > 0).mean() == pytest.approx((density[0, dense] > 0).mean(), abs=0.01)
    assert density[1, dense].mean() == pytest.approx(density[0, dense].mean(), rel=0.05)
    assert np.abs(section[1] - section[0])[dense].mean() < 0.05
    product = values(study.fixels / f"fdc/{SCANS[1]}.mif")
    np.testing.assert_allclose(product, density[1] * np.exp(section[1]), rtol=1e-5)


@needs_mrtrix
def test_the_fixels_and_the_measures_are_mrtrixs(study, tmp_path):
    scan, ours, peer = SCANS[1], study.fixels / "template", tmp_path / "peer"
    warp = one(study.atlas, f"{scan}_from-dwi_to-group*mrtrix_xfm.nii.gz")
    brain, grid = load(one(study.atlas, "tpl-*_mask.nii.gz"))
    some = (brain > 0) & (np.indices(grid.shape).sum(axis=0) % 3 == 0)  # fod2fixel is slow.
    mask = write_image(tmp_path / "mask.nii", some, grid)
    for name, pattern in (("template", "tpl-*param-wm"), ("own", f"{scan}_*unoriented")):
        fods = one(study.atlas, f"{pattern}_dwimap.nii.gz")
        mrtrix("fod2fixel", "-mask", mask, fods, tmp_path / name, "-afd", "fd.mif")
    mrtrix("fixelreorient", tmp_path / "own", warp, tmp_path / "turned")
    for name in ("template", "turned"):
        mrtrix("fixelcorrespondence", tmp_path / name / "fd.mif", ours, peer, f"{name}.mif")
    mrtrix("warp2metric", warp, "-fc", ours, peer, "fc.mif")
    mrtrix("voxel2fixel", mask, ours, peer, "mask.mif")

    at = values(peer / "mask.mif") > 0
    assert at.sum() == pytest.approx(len(values(tmp_path / "template/fd.mif")), rel=0.03)
    # The rest are lobes on the verge of splitting, which each tool's mesh decides in its own way.
    errors = np.abs(values(ours / "fd.mif") - values(peer / "template.mif"))[at]
    assert np.quantile(errors, 0.95) < 0.03
    density, section = (values(study.fixels / m / f"{scan}.mif") for m in ("fd", "log_fc"))
    at &= np.isfinite(density)
    peer_density, peer_section = (values(peer / f"{name}.mif")[at] for name in ("turned", "fc"))
    assert np.corrcoef(density[at], peer_density)[0, 1] > 0.95
    assert density[at].sum() == pytest.approx(peer_density.sum(), rel=0.05)
    np.testing.assert_allclose(section[at], np.log(peer_section), atol=1e-4)


@needs_mrtrix
def test_a_lesion_is_missing_data(study, tmp_path):
    positions = load(one(study.atlas, "sub-c_from-dwi_to-group*mrtrix_xfm.nii.gz"))[0]
    site = scipy_sample(ball(study.c, 22)[..., None], study.c.grid, positions)[..., 0] > 0.5
    grid = load(one(study.atlas, "tpl-*_mask.nii.gz"))[1]
    image = write_image(tmp_path / "site.nii", site, grid)
    mrtrix("voxel2fixel", image, study.fixels / "template", tmp_path / "site", "site.mif")
    inside = values(tmp_path / "site/site.mif") > 0
    assert inside.sum() > 20
    for measure in ("fd", "log_fc", "fdc"):
        missing = np.isnan(values(study.fixels / measure / "sub-c.mif"))
        assert missing[inside].all()
        assert missing[~inside].mean() < 0.15
    everyone = np.isfinite([values(study.fixels / f"fd/{scan}.mif") for scan in SCANS]).all(axis=0)
    assert np.array_equal(values(study.fixels / "template/complete.mif") > 0, everyone)


@needs_mrtrix
def test_the_manuals_commands_give_the_textbook_tests(study, tmp_path):
    (tmp_path / "atlas").symlink_to(study.atlas)
    script = "".join(re.findall(r"```sh\n(.*?)```", MANUAL, re.S)[1:])
    script = script.replace("-select 2000000", "-select 500").replace("shuffles 5000", "shuffles 2")
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, check=True, capture_output=True)
    a1, a2, b1, b2, c = (values(tmp_path / f"fd_smooth/{scan}.mif").astype(float) for scan in SCANS)
    tested = values(study.fixels / "template/complete.mif") > 0
    for result, differ, test in (
        ("patients", a1 - c, lambda at: stats.ttest_ind([a1[at], c[at]], [b1[at]])),
        (
            "visits",
            a1 - a2 - b1 + b2,
            lambda at: stats.ttest_rel([a1[at], b1[at]], [a2[at], b2[at]]),
        ),
    ):
        # With so few scans, t is ill-conditioned where the residual is near 0.
        found, at = values(tmp_path / result / "tvalue.mif"), tested & (np.abs(differ) > 0.01)
        at &= np.isfinite(found)
        assert at.sum() > 500
        np.testing.assert_allclose(found[at], test(at).statistic, rtol=1e-3, atol=1e-3)
        assert (tmp_path / result / "fwe_1mpvalue.mif").exists()


def test_the_designs_of_add_hold_the_atlas_s_scans_too(study, tmp_path):
    bids, table = write_bids(tmp_path / "new", {"sub-n": coarse(2)}), tmp_path / "people.csv"
    table.write_text("subject,Group,Age\nn,Patient,44\nc,,36\n")
    words = ["add", study.atlas, bids, tmp_path / "out", "--covariates", table, "--plugin=Linear"]
    assert main(list(map(str, words))) == 0
    fixels = tmp_path / "out/fixels"
    listed = (fixels / "between/files.txt").read_text().split()
    assert listed == ["sub-a_ses-1.mif", "sub-b_ses-1.mif", "sub-c.mif", "sub-n.mif"]
    expected = np.column_stack([[1] * 4, [0, 1, 0, 1], stats.zscore([30, 40, 36, 44], ddof=1)])
    np.testing.assert_allclose(np.loadtxt(fixels / "between/design.txt"), expected, atol=1e-8)
    for name in (f"{measure}/{scan}.mif" for measure in ("fd", "log_fc", "fdc") for scan in SCANS):
        assert (fixels / name).read_bytes() == (study.fixels / name).read_bytes()
    everyone = np.isfinite([values(path) for path in fixels.glob("fd/sub-*")]).all(axis=0)
    assert np.array_equal(read_image(fixels / "template/complete.mif")[0].ravel() > 0, everyone)


def test_added_scans_get_the_atlas_s_own_fixels_or_else_the_same_again(study, tmp_path):
    atlas = shutil.copytree(study.atlas, tmp_path / "atlas")
    structure = "template/index.mif", "fd/index.mif", "fd/directions.mif"

    def added(**options):
        out = tmp_path / "added"
        dwiatlas.add(atlas, study.bids, out, participant_label="c", plugin="Linear", **options)
        return out / "fixels"

    with pytest.raises(InputError, match=r"fixels\.threshold=0\.1, which added scans must share"):
        added(settings={"fixels.threshold": 0.2})
    # The same axes, but no longer those that a new segmentation would give.
    directions = atlas / "fixels/template/directions.mif"
    content, flipped = directions.read_bytes(), (-values(directions)).tobytes()
    directions.write_bytes(content[: -len(flipped)] + flipped)
    assert (added() / "fdc/directions.mif").read_bytes() == directions.read_bytes()
    directions.write_bytes(content[:-40])
    with pytest.raises(InputError, match=r"directions\.mif: the file is cut short"):
        added()

    shutil.rmtree(atlas / "fixels")
    config = atlas / "config.toml"
    config.write_text(config.read_text().partition("[fixels]")[0].replace("fixels = true", ""))
    fixels = added(fixels=True)
    for name in structure:
        assert (fixels / name).read_bytes() == (study.fixels / name).read_bytes()
    new, old = (values(folder / "fd/sub-c.mif") for folder in (fixels, study.fixels))
    both = np.isfinite(new + old)
    assert np.corrcoef(new[both], old[both])[0, 1] > 0.9


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--method=fbf", "which the method fbf does not fit"),
        ("--set=fixels.session_order=1,3", "fixels.session_order: it does not list 2"),
        ("--model=csa", "the model csa gives ODFs"),
        ("--set=fixels.columns=grup", "no column 'grup', only group, age, surname"),
        ("--set=fixels.columns=group,age", "age cannot be used, as there are too few"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(study, tmp_path, capsys, flag, message):
    words = ["build", str(study.bids), str(tmp_path / "out"), "--fixels", flag, "--exclude", "d"]
    assert main(words) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_file_of_the_users_is_not_overwritten(study, tmp_path):
    atlas = shutil.copytree(study.atlas, tmp_path / "atlas")
    manifest = Manifest.read(atlas)
    replace(manifest, files=manifest.files - {"fixels/fd/sub-c.mif"}).write(atlas)
    with pytest.raises(InputError, match=r"fd/sub-c\.mif: this is not dwiatlas's"):
        dwiatlas.build(study.bids, atlas, fixels=True, skip_failed=True, **OPTIONS)
    assert not (tmp_path / "atlas.work").exists()
