"""`register --type scalar`, and the structural template."""

import csv
import json
from itertools import combinations

import nibabel as nib
import numpy as np
import pytest
from patients import t1_of
from scalar_heads import BRIGHTNESS, scalar_head
from support import centred_grid, head, load, pair_error, relative_error, scipy_sample, write_scan

import dwiatlas
from dwiatlas.atlas.frame import Frame
from dwiatlas.cli.main import main
from dwiatlas.cohort.listing import read_cohort
from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.loading import load_settings
from dwiatlas.io.images import write_image
from dwiatlas.prepare.scalar import inspected_scalar
from dwiatlas.recon.foreground import foreground
from dwiatlas.recon.skull import has_dark_shell
from dwiatlas.recon.tensor import fit_tensors

QUICK = {"scalar.levels": [2, 1], "scalar.iterations": [20, 15], "affine.search": False}
HEADS = {"a": (1, 1.0), "b": (1, -1.0), "c": (2, 0.3)}


def ball(scan):
    return np.linalg.norm(scan.grid.positions() - [22, 0, 15], axis=-1) < 17


def test_a_t1_is_registered_to_the_b0_of_a_series(tmp_path):
    moving, fixed = scalar_head(1), head(1, -1.0, axes="RAS")
    files = moving.write(tmp_path / "t1.nii"), write_scan(tmp_path / "dwi", fixed)
    flags = [f"--set={key}={json.dumps(value)}" for key, value in QUICK.items()]
    command = ["register", *files, tmp_path / "out", "--type", "scalar", "--nprocs", 1, *flags]
    assert main(list(map(str, command))) == 0
    positions, grid = load(tmp_path / "out/warp.nii.gz")
    assert pair_error(moving, fixed, positions, grid) < 0.7 * 5
    expected = scipy_sample(moving.values[..., None], moving.grid, positions)[..., 0]
    warped = load(tmp_path / "out/warped.nii.gz")[0]
    assert relative_error(warped[fixed.brain], expected[fixed.brain]) < 1e-4


def test_a_whole_head_is_aligned_by_its_brain_and_not_its_scalp(tmp_path):
    moving, fixed = head(1), scalar_head(1)
    files = (
        write_image(tmp_path / "head.nii", moving.dwi[..., 0], moving.grid),
        fixed.write(tmp_path / "brain.nii"),
    )
    settings = QUICK | {"scalar.iterations": [0, 0]}
    out = dwiatlas.register(*files, tmp_path / "out", image_type="scalar", settings=settings)
    assert pair_error(moving, fixed, *load(out / "warp.nii.gz")) < 0.5 * 5


def test_a_series_is_matched_to_an_fa_image_by_its_own_fa(tmp_path, caplog):
    moving, fixed = head(1), head(1, -1.0, axes="RAS")
    values = np.zeros(fixed.grid.shape)
    values[fixed.brain] = fit_tensors(fixed.dwi[fixed.brain], fixed.table).fa
    files = (
        write_scan(tmp_path / "dwi", moving),
        write_image(tmp_path / "f.nii", values, fixed.grid),
    )
    with caplog.at_level("INFO", "dwiatlas"):
        out = dwiatlas.register(*files, tmp_path / "out", image_type="scalar", settings=QUICK)
    assert "matched by its fa" in caplog.text
    assert pair_error(moving, fixed, *load(out / "warp.nii.gz")) < 0.7 * 5
    warped = load(out / "warped.nii.gz")[0][fixed.brain]
    assert np.median(warped) == pytest.approx(np.median(moving.dwi[moving.brain][:, 0]), rel=0.1)


@pytest.mark.parametrize("highest", [1, 900])
def test_a_head_on_a_blank_background_needs_a_mask(tmp_path, highest):
    scan, brain = head(1), scalar_head(1, -1.0)
    t1 = t1_of(scan, scan.grid).values
    whole = write_image(tmp_path / "head.nii", highest * t1 / t1.max(), scan.grid)
    with pytest.raises(dwiatlas.InputError, match=r"head\.nii: .*its skull.*column 'mask'"):
        inspected_scalar(Scan(subject="a", image=whole, modality="T1w"))
    options = {"image_type": "scalar", "settings": QUICK, "nprocs": 1}
    pair = [whole, brain.write(tmp_path / "brain.nii")]
    for files in (pair, pair[::-1]):
        with pytest.raises(dwiatlas.InputError, match=r"head\.nii: .*its skull.*--moving-mask"):
            dwiatlas.register(*files, tmp_path / "out", **options)
    if highest > 1:
        scalar = load_settings(overrides={"method": "scalar"})
        Frame.read(pair[1], None, None).require_suited(scalar)
        with pytest.raises(dwiatlas.InputError, match=r"head\.nii: .*its skull.*--pose"):
            Frame.read(whole, None, None).require_suited(scalar)
        mask = write_image(tmp_path / "mask.nii", scan.brain, scan.grid)
        out = dwiatlas.register(*pair, tmp_path / "out", moving_mask=mask, **options)
        assert pair_error(scan, brain, *load(out / "warp.nii.gz")) < 0.7 * 5
        options["settings"] = QUICK | {"template.rounds": 0}
        dwiatlas.register(whole, whole, tmp_path / "two-heads", **options)


def test_a_skull_is_found_under_a_dark_scalp_and_in_no_brain():
    scan = head(1)
    b0 = scan.dwi[..., 0]
    outline = foreground(b0, np.ones_like(scan.brain), scan.grid)[0]
    assert has_dark_shell(b0 * outline, outline, scan.grid)
    for contrast in BRIGHTNESS:
        brain = scalar_head(1, contrast=contrast)
        assert not has_dark_shell(brain.values, brain.brain, brain.grid)


def test_what_a_lesion_holds_changes_nothing(tmp_path):
    scan, images = scalar_head(1), []
    lesion = write_image(tmp_path / "lesion.nii", ball(scan), scan.grid)
    for value in (0, 1e5):
        path = write_image(tmp_path / "t1.nii", np.where(ball(scan), value, scan.values), scan.grid)
        images.append(
            inspected_scalar(Scan(subject="a", image=path, modality="T1w", lesion=lesion))[0]
        )
    assert np.array_equal(images[0].oriented, images[1].oriented)
    assert np.array_equal(images[1].known == 0, ball(scan))


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.ones((8, 8, 8, 6)), {}, r"bad\.nii: a scalar image has one volume"),
        (np.zeros((8, 8, 8)), {}, r"bad\.nii: the image is blank"),
        (None, {"method": "sh"}, r"bad\.nii: the data are scalar images.*--method scalar"),
        (None, {"image_type": None}, r"bad\.nii: .*--type scalar"),
        (
            None,
            {
                "moving_lesion": nib.Nifti1Image(
                    np.ones((8, 8, 8)), np.eye(4) + 500 * np.eye(4, k=3)
                )
            },
            r"moving_lesion.*lies outside .*bad\.nii",
        ),
    ],
)
def test_bad_images_are_named(tmp_path, values, options, message):
    scan = scalar_head(1)
    bad = write_image(tmp_path / "bad.nii", scan.values if values is None else values, scan.grid)
    options = {"image_type": "scalar", "nprocs": 1} | options
    with pytest.raises(dwiatlas.InputError, match=message):
        dwiatlas.register(bad, scan.write(tmp_path / "good.nii"), tmp_path / "out", **options)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """An atlas of two T2s, the first with a bright lesion; and a table of a third."""
    root = tmp_path_factory.mktemp("structural")
    scans = {name: scalar_head(*shape, "t2") for name, shape in HEADS.items()}
    for name, scan in scans.items():
        values = np.where(ball(scan) & (name == "a"), 1e5, scan.values)
        write_image(root / f"{name}.nii", values, scan.grid)
    write_image(root / "lesion.nii", ball(scans["a"]), scans["a"].grid)
    (root / "old.csv").write_text("subject,t2,lesion\na,a.nii,lesion.nii\nb,b.nii,")
    (root / "new.csv").write_text("subject,t2\nc,c.nii")
    settings = QUICK | {"template.rounds": 3, "affine.rounds": 1}
    dwiatlas.build(root / "old.csv", root / "atlas", settings=settings, nprocs=1, plugin="Linear")
    dwiatlas.add(root / "atlas", root / "new.csv", root / "added", nprocs=1, plugin="Linear")
    return root, scans


def test_built_and_added_scans_meet_in_the_template(study):
    root, scans = study
    mask = load(root / "atlas/tpl-group/anat/tpl-group_desc-brain_mask.nii.gz")[0] > 0
    points = []
    for name, scan in scans.items():
        folder = root / ("added" if name == "c" else "atlas") / f"sub-{name}/anat"
        warp = folder / f"sub-{name}_from-T2w_to-group_mode-image_desc-mrtrix_xfm.nii.gz"
        points.append(scan.to_anatomy(load(warp)[0][mask]))
    errors = [np.linalg.norm(a - b, axis=1).mean() for a, b in combinations(points, 2)]
    # Of a 5 mm voxel. The best affine map leaves a and b 5.7 mm apart.
    assert max(errors) < 0.7 * 5


def test_the_template_leaves_out_the_lesion(study):
    folder = study[0] / "atlas"
    template = load(folder / "tpl-group/anat/tpl-group_T2w.nii.gz")[0]
    other = load(folder / "sub-b/anat/sub-b_space-group_T2w.nii.gz")[0]
    coverage = load(folder / "tpl-group/anat/tpl-group_param-coverage_anatmap.nii.gz")[0]
    alone = (coverage == 0.5) & (other > 0.5)
    assert alone.sum() > 0.5 * ball(study[1]["a"]).sum()
    assert template[alone] == pytest.approx(other[alone], rel=1e-4)
    assert template.max() < 3


@pytest.mark.parametrize("name", ["atlas", "added"])
def test_the_records_are_of_structural_images(study, name):
    folder = study[0] / name
    rows = list(csv.DictReader((folder / "qc.tsv").read_text().splitlines(), delimiter="\t"))
    assert {(row["protocol"], row["flags"]) for row in rows} == {
        ("5 x 5 x 5 mm voxels, T2w", "n/a")
    }
    assert "snr" not in rows[0] and min(float(row["correlation"]) for row in rows) > 0.7
    text = (folder / "report.html").read_text().partition("<summary>config.toml")[0]
    assert "The scans were T2w images" in text
    assert not [word for word in ("fibres", "reoriented", "SH images", "b=0") if word in text]
    assert not list(folder.rglob("*dwi"))


def test_contrasts_are_not_mixed(study, tmp_path):
    root, table = study[0], tmp_path / "table.csv"
    table.write_text(f"subject,t1,t2\na,{root}/a.nii,\nb,,{root}/b.nii")
    with pytest.raises(dwiatlas.InputError, match=r"line 3: .* column 't1', which is empty"):
        read_cohort(table)
    table.write_text(f"subject,t1\nc,{root}/c.nii")
    with pytest.raises(dwiatlas.InputError, match=r"c\.nii: it is T1w, and the atlas is of T2w"):
        dwiatlas.add(root / "atlas", table, tmp_path / "out")


def test_a_template_is_not_built_from_whole_heads(tmp_path):
    path = write_image(tmp_path / "head.nii", head(1).dwi[..., 0], head(1).grid)
    with pytest.raises(dwiatlas.InputError, match=r"head\.nii: .*give a brain mask"):
        inspected_scalar(Scan(subject="a", image=path, modality="T2w"))


def test_a_grid_that_would_give_too_large_a_template_is_refused(study, tmp_path):
    wide = write_image(tmp_path / "wide.nii", np.ones((9, 9, 9)), centred_grid((9, 9, 9), 900.0))
    with pytest.raises(dwiatlas.InputError, match=r"wide\.nii: .*past the limit"):
        dwiatlas.build(study[0] / "old.csv", tmp_path / "out", grid=wide, voxel_size=5)


def test_check_finds_a_copy(study, tmp_path):
    root, scan = study[0], study[1]["b"]
    write_image(tmp_path / "copy.nii", 3 * scan.values, scan.grid)
    (tmp_path / "t.csv").write_text(f"subject,t2\nb,{root}/b.nii\nc,{root}/c.nii\nd,copy.nii")
    with pytest.raises(dwiatlas.InputError, match="sub-d holds the same image as sub-b"):
        dwiatlas.check(tmp_path / "t.csv", nprocs=1)
    assert dwiatlas.check(tmp_path / "t.csv", keep_flagged=True).method == "scalar"
