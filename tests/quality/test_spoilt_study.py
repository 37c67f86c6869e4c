"""One study in which much is wrong, from `check` to the report."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from study import QUICK, coarse, contents, qc_of, stages_run, write_bids
from support import load, one

import dwiatlas
from dwiatlas.interfaces import ReconstructSH
from dwiatlas.io.compact import load_responses
from dwiatlas.io.images import write_image

HOLE = [25, 10, 15]
SETTINGS = QUICK | {"template.rounds": 2, "recon.order": 4}
FAULTY = {"sub-turned": "rotation", "sub-mixed_ses-3": "session"}


def scans():
    joined, turned, cut = coarse(2), coarse(2, -1.0), coarse(3, 0.5)
    directions = Rotation.from_euler("x", 20, degrees=True).apply(turned.table.directions)
    runs = np.r_[0, 2:10, 1, 10:18]
    return {
        "sub-holed": coarse(1),
        "sub-echo": coarse(1, -1.0),
        "sub-joined": replace(
            joined,
            dwi=joined.dwi[..., runs] * np.repeat([1, 2], 9),
            table=joined.table.chosen(runs),
        ),
        "sub-turned": replace(turned, table=replace(turned.table, directions=directions)),
        "sub-cut": replace(cut, dwi=cut.dwi * (cut.grid.positions()[..., 2:] > -15)),
        "sub-sound": coarse(3, -0.5),
        "sub-mixed_ses-1": coarse(4),
        "sub-mixed_ses-2": coarse(4, turn=(0, 0, 12)),
        "sub-mixed_ses-3": coarse(5, 1.5),
    }


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("spoilt")
    bids, holed = write_bids(root / "bids", scans()), coarse(1)
    mask = holed.brain & (np.linalg.norm(holed.grid.positions() - HOLE, axis=-1) > 22)
    write_image(bids / "sub-holed/dwi/sub-holed_desc-brain_mask.nii.gz", mask, holed.grid)
    (bids / "dwi.json").write_text(json.dumps({"EchoTime": 0.08}))
    (bids / "sub-echo/dwi/sub-echo_dwi.json").write_text(json.dumps({"EchoTime": 0.092}))
    patients = [f"sub-{name}\tpatient" for name in ("turned", "mixed", "holed")]
    controls = [f"sub-{name}\tcontrol" for name in ("echo", "joined", "cut", "sound")]
    (bids / "participants.tsv").write_text(
        "\n".join(["participant_id\tgroup", *patients, *controls])
    )
    return bids, dwiatlas.build(bids, root / "atlas", settings=SETTINGS, fixels=True)


def test_each_fault_is_named_and_no_sound_scan_is(study):
    qc, gone = qc_of(study[1]), qc_of(study[1], left_out=True)
    flags = {scan: row["flags"] for scan, row in qc.items() if row["flags"] != "n/a"}
    assert flags == {"sub-joined": "gain", "sub-cut": "cut"}
    assert {scan: row["flags"] for scan, row in gone.items()} == FAULTY
    assert float(gone["sub-turned"]["gradient_rotation_deg"]) == pytest.approx(20, abs=3)
    assert dwiatlas.Atlas(study[1]).left_out == {s: row["left_out"] for s, row in gone.items()}
    top = (study[1] / "report.html").read_text().partition('id="measures"')[0]
    counts = "Scans left out: 2 of 9 (control: 0 of 4, patient: 2 of 5)"
    assert all(words in top for words in (counts, "were matched", "degrees", "one person"))


def test_a_fault_that_shows_after_registration_leaves_no_trace(study, tmp_path):
    bids, atlas = study
    without = dwiatlas.build(
        bids, tmp_path / "out", settings=SETTINGS, fixels=True, exclude=list(FAULTY)
    )
    ours, expected = contents(atlas), contents(without)
    assert ours.keys() == expected.keys()
    records = {"qc.tsv", "report.html", "provenance.json", ".dwiatlas.json"}
    assert {str(name) for name in ours if ours[name] != expected[name]} <= records
    assert qc_of(atlas) == qc_of(without)


def test_the_same_command_again_does_no_work(study):
    bids, atlas = study
    before = stages_run(atlas.with_suffix(".work")), contents(atlas)
    dwiatlas.build(bids, atlas, settings=SETTINGS, fixels=True)
    assert (stages_run(atlas.with_suffix(".work")), contents(atlas)) == before


def test_check_the_table_and_the_report_say_the_same(study):
    forecast, qc = dwiatlas.check(study[0]), qc_of(study[1])
    usual, own = qc["sub-cut"]["protocol"], qc["sub-echo"]["protocol"]
    assert forecast.protocols == {usual: 8, own: 1}
    assert own == "7 x 7 x 7 mm voxels and 16 directions at b=2000, echo time 92 ms"
    assert all(f"<li>{text}" in (study[1] / "report.html").read_text() for text in (usual, own))
    assert forecast.mended == {scan: qc[scan]["mended"] for scan in ("sub-cut", "sub-joined")}
    assert forecast.left_out == {"sub-turned": dwiatlas.Atlas(study[1]).left_out["sub-turned"]}


def test_too_many_faulty_scans_are_refused_before_the_rounds_or_kept_on_request(study, tmp_path):
    options = {"participant_label": ["turned", "sound", "holed"], "nprocs": 1, "plugin": "Linear"}
    out, work = tmp_path / "out", tmp_path / "out.work"
    with pytest.raises(dwiatlas.InputError, match="1 of 3 scans has a fault"):
        dwiatlas.build(study[0], out, settings=SETTINGS, **options)
    assert not [stage for _, stage in stages_run(work) if "round" in stage]
    dwiatlas.build(study[0], out, settings=SETTINGS, keep_flagged=True, **options)
    assert [stage for _, stage in stages_run(work) if "round" in stage]
    assert qc_of(out)["sub-turned"]["flags"] == "rotation"
    # It is kept, but has no part in the responses.
    estimates = {}
    for path in work.rglob("response/responses*.npz"):
        estimates |= load_responses(path)
    sound = np.mean([estimates[scan].tissues["wm"] for scan in ("sub-sound", "sub-holed")], axis=0)
    np.testing.assert_allclose(
        np.loadtxt(one(out, "sub-turned_*wm_response.txt")), sound, atol=1e-8
    )


def test_a_faulty_scan_is_refused_where_it_cannot_be_left_out(study, tmp_path):
    turned, sound = (one(study[0], f"sub-{name}_dwi.nii.gz") for name in ("turned", "sound"))
    for command in (
        lambda: dwiatlas.fit(turned, tmp_path / "fit"),
        lambda: dwiatlas.register(sound, turned, tmp_path / "pair"),
        lambda: ReconstructSH(in_file=turned).run(cwd=tmp_path),
        lambda: dwiatlas.add(study[1], study[0], tmp_path / "added", participant_label="turned"),
    ):
        with pytest.raises(dwiatlas.InputError, match=r"(?s)sub-turned.*degrees off"):
            command()


def test_missing_data_have_no_say_in_the_average_and_no_jacobian(study):
    atlas, qc = study[1], qc_of(study[1])
    coverage, template, brain = (
        load(one(atlas, f"tpl-*{name}*.gz"))[0] for name in ("coverage", "-wm_", "brain_mask")
    )
    assert coverage.max() == 1
    assert (coverage[brain > 0] == 1).mean() > 0.6
    names = [f"{scan}_space*wm_dwimap.nii.gz" for scan in qc]
    warped = np.stack([load(one(atlas, name))[0][..., 0] for name in names], -1)
    weights = np.array([float(row["weight"]) for row in qc.values()])
    for scan, is_lost in (
        ("sub-holed", lambda points: np.linalg.norm(points - HOLE, axis=-1) < 14),
        ("sub-cut", lambda points: points[..., 2] < -22),
    ):
        lost = is_lost(load(one(atlas, f"{scan}_from-dwi*mrtrix*"))[0])
        lost &= ndimage.binary_erosion(brain)
        others = weights * [name != scan for name in qc]
        assert lost.sum() > 20
        assert coverage[lost] == pytest.approx(others.sum(), abs=1e-3)
        assert template[lost, 0] == pytest.approx(warped[lost] @ others / others.sum(), rel=2e-3)
        jacobian = load(one(atlas, f"{scan}_*logjacobian_dwimap*"))[0]
        assert not jacobian[lost].any()
        assert jacobian[(coverage == 1) & (brain > 0)].all()
