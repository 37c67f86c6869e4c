"""Real data: nilearn's MNI152, and the heads and atlases of Debian's mricron-data."""

import importlib.util
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from labelled_heads import rows_of
from study import QUICK
from support import SHARED, load, needs_shared, one

import dwiatlas
from dwiatlas.atlas.standard import read_contrasts, read_standard
from dwiatlas.cohort.scan import Scan
from dwiatlas.prepare.scalar import inspected_scalar

MRICRON, NILEARN = Path("/usr/share/mricron/templates"), importlib.util.find_spec("nilearn")
JHU = MRICRON / "JHU-WhiteMatter-labels-2mm.nii.gz"
pytestmark = pytest.mark.skipif(not MRICRON.is_dir(), reason="mricron-data is not installed")


def thinned(source, target, step):
    nib.load(source).slicer[::step, ::step, ::step].to_filename(target)
    return target


def test_a_head_with_a_blank_background_is_refused_and_its_brain_is_not(tmp_path):
    template = read_contrasts(dwiatlas.Atlas(Path(__file__).parents[1] / "formats/2/atlas"))
    head, brain = (
        thinned(MRICRON / f"{n}.nii.gz", tmp_path / f"{n}.nii", 2) for n in ("ch2", "ch2bet")
    )
    with pytest.raises(dwiatlas.InputError, match=r"ch2\.nii: it seems to have its skull"):
        read_standard(head, template)
    image = nib.load(head)
    values = image.get_fdata()
    thresholded = nib.Nifti1Image(values * (values > 30), image.affine)
    thresholded.to_filename(head)
    with pytest.raises(dwiatlas.InputError, match=r"ch2\.nii: it seems to have its skull"):
        inspected_scalar(Scan(subject="a", image=head, modality="T1w"))
    assert not inspected_scalar(Scan(subject="a", image=brain, modality="T1w"))[1].warnings
    # Enlarged, as an adult's standard is for a cohort of infants.
    image = nib.load(brain)
    nib.Nifti1Image(image.get_fdata(), np.diag([1.5, 1.5, 1.5, 1]) @ image.affine).to_filename(
        large := tmp_path / "large.nii"
    )
    assert read_standard(large, template).radius() > 1.5 * template.radius()


@needs_shared
@pytest.mark.skipif(not NILEARN, reason="nilearn is not installed")
def test_jhu_labels_land_on_the_tracts_of_real_scans(tmp_path, monkeypatch):
    """The quick version of `benchmarks/measure.py`: two scans, at 3.5 mm."""
    monkeypatch.chdir(tmp_path)
    packaged = one(Path(NILEARN.origin).parent / "datasets/data", "mni_icbm152_t1_*")
    mni = thinned(packaged, tmp_path / "mni.nii", 3)
    settings = QUICK | {"recon.order": 4, "template.voxel_size": 3.5, "outputs.itk": False}
    atlas = dwiatlas.build(
        SHARED / "data/scanners",
        "atlas",
        participant_label=["02", "03"],
        settings=settings,
        nprocs=1,
    )
    with pytest.raises(dwiatlas.InputError, match=r"not in the template's space.*--standard"):
        dwiatlas.measure(atlas, "out", labels=JHU)
    names = JHU.with_suffix(".txt")
    given = {"standard": mni, "labels": JHU, "names": names, "plugin": "Linear"}
    with pytest.raises(dwiatlas.InputError, match=r"42 of the 42 .*--sides swap"):
        dwiatlas.measure(atlas, "out", **given, progress=lambda *_: pytest.fail())
    out = dwiatlas.measure(atlas, "out", **given, sides="swap")
    carried, grid = load(out / "tpl-group_dseg.nii.gz")
    x = {
        row["name"][-1]: grid.positions_of(carried == int(row["label"]))[:, 0].mean()
        for row in rows_of(out)
        if row["name"].startswith("Superior_longitudinal")
    }
    assert x["R"] > x["L"] + 40
    rows = rows_of(out)
    assert len(rows) == 2 * 48
    # Tracts are bright in FA, so labels that miss them have less. ANTs is too slow to run here.
    fa = load(one(atlas, "tpl-*_param-fa_dwimap.nii.gz"))[0]
    assert fa[load(out / "tpl-group_dseg.nii.gz")[0] > 0].mean() > 0.44
    splenium = [float(row["fa"]) for row in rows if row["name"].startswith("Splenium")]
    assert min(splenium) > 0.48
