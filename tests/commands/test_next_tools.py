"""The atlas in the tools that come after it."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from dipy.core.sphere import Sphere
from dipy.reconst.shm import sh_to_sf
from support import SPHERE, dipy_basis, load, mrtrix, needs_mrtrix, one

from dwiatlas.fields.interpolation import inside

FOD = "tpl-group/dwi/tpl-group_model-csd_param-wm_dwimap"


@needs_mrtrix
def test_the_log_jacobian_is_mrtrixs(atlas, tmp_path):
    warp = one(atlas, "sub-01_from-dwi*mrtrix_xfm.nii.gz")
    mrtrix("warp2metric", warp, "-jdet", tmp_path / "j.nii")
    ours = load(one(atlas, "sub-01_*logjacobian_dwimap.nii.gz"))[0]
    in_view = inside(load(one(atlas, "sub-01_desc-brain_mask.nii.gz"))[1], load(warp)[0])
    assert 0.5 < in_view.mean() < 1
    np.testing.assert_allclose(ours, in_view * np.log(load(tmp_path / "j.nii")[0]), atol=1e-3)


def test_the_bids_validator_passes(atlas):
    command = [Path(sys.executable).with_name("bids-validator-deno"), atlas, "--json"]
    result = json.loads(subprocess.run(command, capture_output=True, text=True).stdout)
    assert [issue for issue in result["issues"]["issues"] if issue["severity"] == "error"] == []
    assert result["summary"]["totalFiles"] > 5


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_dipy_reads_its_export_with_its_defaults(atlas):
    ours, theirs = (load(f"{root / FOD}.nii.gz")[0][15] for root in (atlas, atlas / "exports/dipy"))
    amplitudes = sh_to_sf(theirs, Sphere(xyz=SPHERE), sh_order_max=4)
    np.testing.assert_allclose(amplitudes, ours @ dipy_basis(SPHERE, 4).T, atol=1e-5)


@needs_mrtrix
def test_the_mif_export_holds_the_same_images(atlas, tmp_path):
    warp = one(atlas, "sub-02_from-group*mrtrix_xfm.nii.gz").relative_to(atlas)
    for stem in (FOD, str(warp).removesuffix(".nii.gz")):
        paths = atlas / f"{stem}.nii.gz", atlas / f"exports/mif/{stem}.mif"
        mrtrix("mrcalc", *paths, "-sub", "-abs", tmp_path / "d.nii", "-force")
        assert load(tmp_path / "d.nii")[0].max() == 0


def test_the_templateflow_export(atlas):
    folder = atlas / "exports/templateflow/tpl-group"
    described = json.loads((folder / "template_description.json").read_text())
    fods, grid = load(folder / "tpl-group_res-01_desc-csdWm_dwimap.nii.gz")
    assert described["Identifier"] == "group"
    assert described["res"]["01"]["shape"] == list(fods.shape[:3])
    assert described["res"]["01"]["origin"] == pytest.approx(grid.affine[:3, 3], abs=1e-3)
    assert (folder / "tpl-group_res-01_desc-brain_mask.nii.gz").exists()
    sidecars = [json.loads(path.read_text()) for path in folder.glob("tpl-*.json")]
    (reference,) = {sidecar["SpatialReference"] for sidecar in sidecars}
    assert load(folder.parent / reference.removeprefix("bids::"))[1].matches(grid)
