"""`measure --tracts`, against MRtrix3 and a planted loss."""

import csv

import nibabel as nib
import numpy as np
import pytest
from dipy.io.stateful_tractogram import Space, StatefulTractogram
from dipy.io.streamline import save_tractogram
from labelled_heads import rows_of
from study import QUICK, write_bids
from support import TABLE, load, mrtrix, needs_mrtrix

import dwiatlas
from dwiatlas.io.images import read_image, write_image
from dwiatlas.simulate.scans import head_grid, simulate_scan
from dwiatlas.simulate.studies import standard_streamlines, thinned

LINES = standard_streamlines()
TRACT, LOSS_AT = "right-longitudinal", (36, -8, 27)


def write_tracks(path, lines, reference):
    tracks = StatefulTractogram([line.astype("f4") for line in lines], str(reference), Space.RASMM)
    save_tractogram(tracks, str(path), bbox_valid_check=False)
    return path


def profiles_of(out, scan, name, column):
    with (out / "profiles.tsv").open() as file:
        rows = [
            r
            for r in csv.DictReader(file, delimiter="\t")
            if (r["scan"], r["name"]) == (scan, name)
        ]
    assert [int(row["node"]) for row in rows] == list(range(100))
    return np.array([float(row[column].replace("n/a", "nan")) for row in rows])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two heads in the anatomy's own shape, the second with fewer fibres, and their table."""
    root, grid = tmp_path_factory.mktemp("tracts"), head_grid(5.0)
    scans = {
        name: simulate_scan(lambda p: p, grid, TABLE, np.random.default_rng(0), snr=80, **options)
        for name, options in {"sub-1": {}, "sub-2": {"anatomy": thinned}}.items()
    }
    bids = write_bids(root / "bids", scans)
    (bids / "participants.tsv").write_text("participant_id\tgroup\nsub-1\tcontrol\nsub-2\tpatient")
    atlas = dwiatlas.Atlas(dwiatlas.build(bids, root / "atlas", settings=QUICK, fixels=True))
    files = [write_tracks(root / f"{name}.tck", LINES[name], atlas.mask) for name in LINES]
    return atlas, dwiatlas.measure(atlas.folder, root / "out", tracts=files)


@needs_mrtrix
@pytest.mark.parametrize("name", [TRACT, "left-corticospinal"])
def test_the_means_are_mrtrix3s(study, tmp_path, name):
    atlas, out = study
    (row,) = (r for r in rows_of(out) if (r["scan"], r["name"]) == ("sub-2", name))
    tracks, scan = out.with_name(f"{name}.tck"), atlas.scan("sub-2")
    for column in ("fa", "md"):
        mrtrix("tcksample", tracks, scan.maps[column], tmp_path / column, "-stat_tck", "mean")
        assert float(row[column]) == pytest.approx(np.loadtxt(tmp_path / column).mean(), rel=0.02)
    mrtrix("tck2fixel", tracks, atlas.folder / "fixels/template", tmp_path / "fixels", "counts.mif")
    counts = read_image(tmp_path / "fixels/counts.mif")[0].ravel()
    for column in ("fd", "fdc"):
        values = read_image(scan.fixels[column])[0].ravel()
        expected = np.average(values[counts > 0], weights=counts[counts > 0])
        assert float(row[column]) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("column", ["fd", "fa"])
def test_a_profile_places_the_loss(study, column):
    course = np.mean(LINES[TRACT], axis=0)
    along = np.r_[0, np.linalg.norm(np.diff(course, axis=0), axis=1).cumsum()]
    expected = 99 * along[np.linalg.norm(course - LOSS_AT, axis=1).argmin()] / along[-1]
    control, patient = (profiles_of(study[1], scan, TRACT, column) for scan in ("sub-1", "sub-2"))
    lost = (1 - patient / control).clip(0)
    deepest = np.flatnonzero(lost > lost.max() / 2)
    assert abs(np.average(deepest, weights=lost[deepest]) - expected) < 5
    assert lost.max() > 0.2


def test_formats_and_the_way_that_streamlines_are_stored_change_nothing(study, tmp_path):
    atlas, out = study
    mixed = [line[:: (-1) ** n] for n, line in enumerate(LINES[TRACT], 1)]
    files = [write_tracks(tmp_path / f"{k}.{k}", mixed, atlas.mask) for k in ("tck", "trk", "trx")]
    again = dwiatlas.measure(atlas.folder, tmp_path / "out", tracts=files)
    for name in ("tck", "trk", "trx"):
        for column in ("fa", "fd"):
            expected = profiles_of(out, "sub-2", TRACT, column)
            np.testing.assert_allclose(
                profiles_of(again, "sub-2", name, column), expected, rtol=5e-3
            )


def test_maps_may_overlap_and_a_mask_gives_what_a_label_does(study, tmp_path):
    atlas = study[0]
    (fa, grid), labels = load(atlas.maps["fa"]), tmp_path / "labels.nii"
    write_image(labels, (fa > 0.3).astype("i2"), grid)
    write_image(
        tmp_path / "maps.nii",
        np.stack(
            [fa > 0.3, (fa > 0.3) * np.where(fa > 0.6, 0.5001, 0.5), fa > 0.5], -1, dtype="f4"
        ),
        grid,
    )
    out = dwiatlas.measure(
        atlas.folder, tmp_path / "out", labels=labels, tracts=tmp_path / "maps.nii"
    )
    label, whole, half, core = (row for row in rows_of(out) if row["scan"] == "sub-1")
    assert [row["name"] for row in (whole, half, core)] == ["maps-1", "maps-2", "maps-3"]
    for column in ("volume_ml", "fa", "fd", "fdc"):
        share = 0.5 if column == "volume_ml" else 1
        assert float(whole[column]) == pytest.approx(float(label[column]), rel=1e-3)
        assert float(half[column]) == pytest.approx(share * float(label[column]), rel=1e-3)
    assert float(core["fa"]) > 0.5 > float(whole["fa"]) - 0.1
    assert not (out / "profiles.tsv").exists()


@pytest.mark.parametrize(
    ("lines", "cause"),
    [([], "no streamlines"), ([line + 90 for line in LINES[TRACT]], "outside")],
    ids=["empty", "in voxels"],
)
def test_bad_streamlines_are_refused(study, tmp_path, lines, cause):
    tracks = nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4))
    nib.streamlines.save(tracks, tmp_path / "bad.tck")
    with pytest.raises(dwiatlas.InputError, match=f"bad.tck.*{cause}"):
        dwiatlas.measure(study[0].folder, tmp_path / "out", tracts=tmp_path / "bad.tck")
