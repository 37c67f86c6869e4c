"""Data as labs have them give the atlas of their clean form."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from dipy.core.geometry import cart2sphere
from dipy.reconst.shm import real_sh_descoteaux
from study import QUICK, coarse, in_anatomy, mean_distance, qc_of, write_bids
from support import (
    SHARED,
    SPHERE,
    dipy_basis,
    head,
    load,
    mrtrix,
    needs_mrtrix,
    needs_shared,
    one,
    relative_error,
    scipy_sample,
    write_scan,
)

import dwiatlas
from dwiatlas.configs.settings import Settings
from dwiatlas.fields.grid import Grid
from dwiatlas.io.gradients import fsl_axes, write_dwi, write_mrtrix
from dwiatlas.io.images import write_image
from dwiatlas.prepare.inspection import inspected_signal
from dwiatlas.prepare.series import listed_gradients
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.workflows import read_cohort

SCANS = {"sub-01": coarse(1), "sub-02": coarse(1, -1.0)}
FOD = "model-csd_param-wm_dwimap.nii.gz"


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    root = tmp_path_factory.mktemp("clean")
    return dwiatlas.build(
        write_bids(root / "bids", SCANS), root / "out", settings=QUICK | {"outputs.native": True}
    )


def difference(source, clean, scale=1.0, **options):
    atlas = dwiatlas.build(source, source.with_name("out"), **{"settings": QUICK} | options)
    (ours, grid), (expected, own) = (load(one(a, f"tpl-group_{FOD}")) for a in (atlas, clean))
    return relative_error(scipy_sample(ours, grid, scale * own.positions()), expected)


def reordered(scan, codes):
    change = nib.orientations.ornt_transform(*map(nib.orientations.axcodes2ornt, ("LAS", codes)))
    dwi, brain = (nib.apply_orientation(data, change) for data in (scan.dwi, scan.brain))
    affine = scan.grid.affine @ nib.orientations.inv_ornt_aff(change, scan.grid.shape)
    return replace(scan, dwi=dwi, brain=brain, grid=Grid(brain.shape, affine))


def with_volume(scan, volume, b):
    table = GradientTable(
        np.vstack([scan.table.directions, [0, 0, 0]]), np.append(scan.table.bvals, b)
    )
    return replace(scan, dwi=np.concatenate([scan.dwi, volume[..., None]], -1), table=table)


def test_trace_volumes_and_nan_do_not_pass_as_data(clean, tmp_path, caplog):
    traced = {
        name: with_volume(scan, scan.dwi[..., 2:].mean(axis=-1), b)
        for (name, scan), b in zip(SCANS.items(), (0, 2000), strict=True)
    }
    traced["sub-01"].dwi[0, 0] = np.nan
    assert difference(write_bids(tmp_path / "bids", traced), clean) < 0.01
    assert caplog.text.count("volume 19") == caplog.text.count("taken for a trace image") == 2


@needs_mrtrix
def test_a_spreadsheet_of_mif_and_scaled_nifti_2(clean, tmp_path):
    first, second = SCANS.values()
    source, *_, grad = write_dwi(tmp_path / "s.nii", first.dwi, first.grid, first.table)
    mrtrix("mrconvert", source, tmp_path / "é (1).mif.gz", "-grad", grad, "-strides", "3,-4,2,1")
    second = reordered(second, "PIR")
    path = write_scan(tmp_path / "two [b]", second)
    nib.Nifti2Image(second.dwi, second.grid.affine, dtype="i2").to_filename(path)
    text = "\ufeffOur study;;\r\n\r\nSubject;DWI;Weight\r\n01;é (1).mif.gz;1,0\r\n"
    text += ";;\r\n02;two [b].nii.gz;1\r\n"
    (tmp_path / "t.csv").write_bytes(text.encode())
    assert difference(tmp_path / "t.csv", clean) < 0.02
    page = (tmp_path / "out/report.html").read_text()
    assert "1 of 2 scans look unprocessed" in page
    assert "QSIPrep" in str(dwiatlas.check(tmp_path / "t.csv"))


def test_qsiprep(clean, tmp_path):
    root = tmp_path / "qsiprep"
    for name, scan in SCANS.items():
        scan, stem = reordered(scan, "LPS"), root / name / "dwi" / f"{name}_space-ACPC_desc"
        write_scan(stem.with_name(f"{stem.name}-preproc_dwi"), scan)
        np.savetxt(f"{stem}-preproc_dwi.bvec", (scan.table.directions * [-1, -1, 1]).T)
        grad = write_mrtrix(stem.with_name(f"{stem.name}-preproc_dwi.b"), scan.table)
        mask, grid = load(one(clean, f"{name}_desc-brain_mask.nii.gz"))
        write_image(stem.with_name(f"{stem.name}-brain_mask.nii.gz"), mask, grid)
        write_image(root / name / "anat" / f"{stem.name}-brain_mask.nii.gz", 0 * mask, grid)
        write_image(stem.with_name(f"{name}_space-ACPC_dwiref.nii.gz"), mask, grid)
        write_image(stem.with_name(f"{name}_space-MNI_desc-preproc_dwi.nii.gz"), mask, grid)
    (root / "dataset_description.json").write_text(
        json.dumps({"GeneratedBy": [{"Name": "qsiprep"}]})
    )
    assert all(scan.mask.parent.name == "dwi" for scan in read_cohort(root))
    assert difference(root, clean) < 0.02
    grad.unlink()
    with pytest.raises(dwiatlas.InputError, match=r"sub-02.*\.b file is missing.*mirror"):
        dwiatlas.check(root)


def test_wrong_axes_are_reported_and_corrected_only_on_request(clean, tmp_path, caplog):
    bids = write_bids(tmp_path / "bids", SCANS)
    for name, rows, signs in (("sub-01", [0, 1, 2], [1, -1, 1]), ("sub-02", [2, 0, 1], [1, 1, 1])):
        path = one(bids, f"{name}_dwi.bvec")
        np.savetxt(path, np.loadtxt(path)[rows] * np.array(signs)[:, None])
    with pytest.raises(dwiatlas.InputError, match=r"(?s)2 of 2 scans.*x,-y,z.*y,z,x"):
        dwiatlas.check(bids)
    assert difference(bids, clean, keep_flagged=True) > 0.3
    assert caplog.text.count("It was kept, as --keep-flagged asks") == 2
    assert [row["wrong_axes"] for row in qc_of(tmp_path / "out").values()] == ["x,-y,z", "y,z,x"]
    assert "pass --correct-axes" in (tmp_path / "out/report.html").read_text()
    # The tables now differ in their last bits, of which the affine search makes about 0.001.
    assert difference(bids, clean, correct_axes=True) < 0.005
    assert [row["wrong_axes"] for row in qc_of(clean).values()] == ["n/a", "n/a"]


@needs_shared
@pytest.mark.parametrize("name", ["sub-05_ses-tilted", "sub-07"])
def test_wrong_axes_are_found_in_real_scans(name):
    (scan,) = (scan for scan in read_cohort(SHARED / "data/scanners") if str(scan) == name)
    table, axes = listed_gradients(scan), fsl_axes(load(scan.image)[1])
    assert inspected_signal(scan, table, None, Settings())[1].wrong_axes is None
    mirror = axes @ np.diag([1, 1, -1]) @ np.linalg.inv(axes)
    mirrored = replace(table, directions=table.directions @ mirror.T)
    assert inspected_signal(scan, mirrored, None, Settings())[1].wrong_axes.name == "x,y,-z"


@pytest.mark.parametrize("method", ["sh", "fbf"])
def test_a_brain_of_a_twentieth_the_size_gives_the_same_atlas(clean, tmp_path, method):
    """Rounding alone moves so coarse an atlas by 1 to 2%, as a scale of 1.001 shows."""
    chosen = QUICK | {"method": method, "shooting.levels": [2, 1], "shooting.iterations": [4, 2]}
    if method != "sh":
        clean = dwiatlas.build(clean.with_name("bids"), tmp_path / "large", settings=chosen)
    small = {
        name: replace(
            scan, grid=Grid(scan.grid.shape, np.diag([0.05, 0.05, 0.05, 1]) @ scan.grid.affine)
        )
        for name, scan in SCANS.items()
    }
    assert difference(write_bids(tmp_path / "bids", small), clean, 0.05, settings=chosen) < 0.04


def test_infants_are_masked_and_registered_with_the_defaults(tmp_path):
    """Two thirds the size, with faster diffusion and half the anisotropy."""
    scans, rng = {}, np.random.default_rng(0)
    for name, size in (("sub-01", 1.0), ("sub-02", -1.0)):
        adult = head(1, size, snr=1e4)
        b0 = adult.dwi[..., :1]
        decay = np.log(adult.dwi[..., 2:] / b0).clip(max=0)
        weighted = b0 * np.exp(0.5 * decay + 0.9 * decay.mean(axis=-1, keepdims=True))
        noise = rng.normal(0, b0[adult.brain].mean() / 50, (2, *adult.dwi.shape))
        dwi = np.hypot(np.concatenate([b0, b0, weighted], -1) + noise[0], noise[1])
        grid = Grid(adult.grid.shape, np.diag([2 / 3, 2 / 3, 2 / 3, 1]) @ adult.grid.affine)
        scans[name] = replace(
            adult, dwi=dwi, grid=grid, to_anatomy=lambda p, a=adult: a.to_anatomy(1.5 * p)
        )
    atlas = dwiatlas.build(write_bids(tmp_path / "bids", scans), tmp_path / "out")
    mask, true = load(one(atlas, "sub-01_desc-brain_mask.nii.gz"))[0] > 0, scans["sub-01"].brain
    assert (mask & true).sum() > 0.85 * (mask | true).sum()
    assert mean_distance(*(in_anatomy(atlas, *item) for item in scans.items())) < 3.5


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_ready_sh_of_dipy_with_further_contrasts(clean, tmp_path, caplog):
    tables = {kind: ["subject,sh,csf,t1"] for kind in ("mrtrix", "dipy")}
    for name, scan in SCANS.items():
        fods, grid = load(one(clean, f"{name}_{FOD}"))
        in_bvec_frame = real_sh_descoteaux(4, *cart2sphere(*(SPHERE @ fsl_axes(grid)).T)[1:])[0]
        theirs = fods @ np.linalg.lstsq(in_bvec_frame, dipy_basis(SPHERE, 4))[0].T
        fine = grid.coarsened(0.5)
        write_image(tmp_path / f"{name}-csf.nii", scan.dwi[..., 0] / scan.dwi[..., 0].max(), grid)
        write_image(
            tmp_path / f"{name}-t1.nii",
            900 * scipy_sample(fods[..., :1], grid, fine.positions()),
            fine,
        )
        for kind, data in (("mrtrix", fods), ("dipy", theirs)):
            write_image(tmp_path / f"{name}-{kind}.nii", data, grid)
            tables[kind].append(f"{name},{name}-{kind}.nii,{name}-csf.nii,{name}-t1.nii")
    for kind, rows in tables.items():
        (tmp_path / f"{kind}.csv").write_text("\n".join(rows))
    first = dwiatlas.build(tmp_path / "mrtrix.csv", tmp_path / "first", settings=QUICK)
    t1, fods = (load(one(first, f"tpl-*param-{n}_dwimap.nii.gz"))[0] for n in ("t1", "wm"))
    assert np.corrcoef(t1.ravel(), fods[..., 0].ravel())[0, 1] > 0.95
    assert load(one(first, "tpl-*param-csf_dwimap.nii.gz"))[0].max() > 0.3

    basis = {"sh_basis": "descoteaux07-legacy"}
    with pytest.raises(dwiatlas.InputError, match=r"recon\.sh_frame"):
        dwiatlas.check(tmp_path / "dipy.csv", **basis)
    chosen = QUICK | {"recon.sh_frame": "bvec"}
    assert difference(tmp_path / "dipy.csv", first, settings=chosen, **basis) < 0.01


def test_all_problems_come_at_once(tmp_path):
    scan = SCANS["sub-01"]
    shifted = GradientTable(*(np.roll(part, 5, axis=0) for part in vars(scan.table).values()))
    scans = {"sub-a": scan, "sub-b": scan, "sub-c": replace(scan, dwi=0 * scan.dwi)}
    bids = write_bids(
        tmp_path / "bids", scans | {"sub-d": replace(scan, table=shifted), "sub-e": scan}
    )
    one(bids, "sub-a_dwi.bvec").unlink()
    one(bids, "sub-b_dwi.bval").write_text("0 " * 18)
    with pytest.raises(dwiatlas.InputError, match="4 problems") as caught:
        dwiatlas.check(bids)
    causes = "a_dwi.nii.gz: there is no .bvec", "b_dwi.bval: every volume", "blank", "no brighter"
    assert all(
        cause in line
        for cause, line in zip(causes, str(caught.value).splitlines()[1:], strict=True)
    )
    with pytest.raises(dwiatlas.InputError, match="2 problems"):
        dwiatlas.build(bids, tmp_path / "out")
