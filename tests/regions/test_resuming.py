"""`measure` and `stratify` as graphs: what they redo, and that every engine gives one result."""

import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import slurm_cluster
from labelled_heads import rows_of, write_standard
from study import contents
from support import load, one

import dwiatlas
from dwiatlas.cli.main import main
from dwiatlas.io.images import write_image
from dwiatlas.io.locks import locked
from dwiatlas.workflows.analysis import TemplateSize

HERE = {"plugin": "Linear", "nprocs": 1}
UPRIGHT = {"affine.search": False}
SAMPLE = Path(__file__).parents[1] / "formats/3/atlas"


def steps_run(out):
    """The steps that did real work in the last run into `out`, from its log."""
    last = Path(f"{out}.work/dwiatlas.log").read_text().rpartition("INFO version")[2]
    timed = re.findall(r"INFO (.+): [\d.]+ s$", last, re.MULTILINE)
    return set(timed) - {"all stages", "publishing"}


def change(path, how):
    values, grid = load(path)
    write_image(path, how(values), grid)


@pytest.fixture
def copy(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "atlas")
    for table in folder.glob("sub-*/*_sessions.tsv"):
        table.unlink()
    write_ages(folder, 20, 40)
    return folder


def write_ages(folder, *ages):
    rows = "".join(f"sub-0{n}\t{age}\n" for n, age in enumerate(ages, 1))
    (folder / "participants.tsv").write_text(f"participant_id\tage\n{rows}")


def of_each_scan(step, atlas):
    return {f"{step} {scan}" for scan in dwiatlas.Atlas(atlas).scans}


def test_measure_redoes_only_what_a_change_affects(copy, tmp_path, caplog):
    standard, labels = write_standard(tmp_path, pose=np.eye(4))
    (names := tmp_path / "names.txt").write_text("2 callosum\n11 CST_R\n12 CST_L\n")
    out, scans = tmp_path / "out", of_each_scan("measure", copy)
    options = {"standard": standard, "labels": labels, "names": names, "settings": UPRIGHT}

    def rerun():
        caplog.clear()
        dwiatlas.measure(copy, out, **options, **HERE)
        return steps_run(out)

    with pytest.raises(dwiatlas.InputError, match="--sides swap"):
        rerun()
    options["sides"] = "swap"
    assert rerun() == {"results"}
    first, warnings = contents(out), caplog.messages
    assert "no name for 3" in caplog.text
    assert "swapped in 2 names" in caplog.text
    assert rerun() == set()
    assert caplog.messages == warnings

    work = tmp_path / "out.work/measure_wf"
    one(work / "_scan_sub-01_ses-a", "figures*.npz").write_bytes(b"damaged")
    one(work / "labels", "*dseg.nii.gz").unlink()
    shutil.rmtree(out)
    assert rerun() == {"labels", "measure sub-01_ses-a"}
    assert contents(out) == first

    before, fa = rows_of(out)[0], dwiatlas.Atlas(copy).scan("sub-01_ses-a").maps["fa"]
    change(fa, lambda values: values / 2)
    assert rerun() == {"measure sub-01_ses-a", "results"}
    assert float(rows_of(out)[0]["fa"]) == pytest.approx(float(before["fa"]) / 2, rel=1e-6)

    write_ages(copy, 21, 40)
    names.write_text("2 corpus\n")
    assert rerun() == {"results"}
    assert (rows_of(out)[0]["age"], rows_of(out)[0]["name"]) == ("21", "corpus")
    change(labels, lambda values: np.where(values == 2, values, 0))
    assert rerun() == {"labels", *scans, "results"}
    change(dwiatlas.Atlas(copy).maps["fa"], np.sqrt)
    assert rerun() == {"register", "labels", *scans, "results"}


def test_an_image_in_memory_is_cached_by_its_content(tmp_path):
    mask, out = nib.load(dwiatlas.Atlas(SAMPLE).mask), tmp_path / "out"
    for label, steps in ((1, True), (1, False), (2, True)):
        labels = nib.Nifti1Image(label * mask.get_fdata(), mask.affine)
        dwiatlas.measure(SAMPLE, out, labels=labels, **HERE)
        assert bool(steps_run(out)) == steps
        assert rows_of(out)[0]["label"] == str(label)
    fractions = nib.Nifti1Image(mask.get_fdata() / 3, mask.affine)
    with pytest.raises(dwiatlas.InputError, match=r"the argument labels.*whole numbers"):
        dwiatlas.measure(SAMPLE, tmp_path / "bad", labels=fractions)
    assert not list(tmp_path.glob("bad*"))


def test_stratify_redoes_only_what_a_change_affects(copy, tmp_path, caplog):
    out, scans = tmp_path / "out", of_each_scan("read", copy)
    young, old = "stratum at_age-25", "stratum at_age-35"

    def rerun(*at, **options):
        caplog.clear()
        dwiatlas.stratify(copy, out, by="age", at=at, **options, **HERE)
        return steps_run(out)

    def fods():
        return load(dwiatlas.Atlas(out / "age-25").template)[0]

    assert rerun(25) == {"template", *scans, "width", young, "summary"}
    assert rerun(25, 35) == {"width", old, "summary"}
    first, warnings = contents(out), caplog.messages
    assert "age-25 is only as precise" in caplog.text
    assert rerun(25, 35) == set()
    assert sorted(caplog.messages) == sorted(warnings)

    work = tmp_path / "out.work/stratify_wf"
    one(work / "_scan_sub-01_ses-a", "terms*.npz").unlink()
    one(work / "_at_age-35", "*wm_dwimap.nii.gz").write_bytes(b"damaged")
    assert rerun(25, 35) == {"read sub-01_ses-a", old}
    assert contents(out) == first

    before = fods()
    change(dwiatlas.Atlas(copy).scan("sub-01_ses-a").warped, lambda values: 2 * values)
    assert rerun(25, 35) == {"read sub-01_ses-a", young, old, "summary"}
    assert fods()[..., 0].sum() > 1.2 * before[..., 0].sum()
    before = fods()
    write_ages(copy, 24, 40)
    assert rerun(25, replace=True) == {"width", young, "summary"}
    assert not np.array_equal(fods(), before)


def test_the_work_folder_is_locked_and_kept_out_of_the_atlas(copy, tmp_path, capsys):
    mask, work = dwiatlas.Atlas(copy).mask, tmp_path / "work"
    for command, flag in (("measure", f"--labels={mask}"), ("stratify", "--by=age")):
        words = [command, str(copy), str(tmp_path / "out"), flag, "--plugin=Linear"]
        assert main([*words, f"--work-dir={copy / 'work'}"]) == 2
        assert "nothing may be written into it" in capsys.readouterr().err
        with locked(work, inside=True):
            assert main([*words, f"--work-dir={work}"]) == 2
        assert "another dwiatlas run" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def both_commands(atlas, root, **engine):
    """The files of `measure`, with labels in memory, and of a stratum with a dot in its name."""
    mask = nib.load(dwiatlas.Atlas(atlas).mask)
    labels = nib.Nifti1Image(mask.get_fdata(), mask.affine)
    return (
        contents(dwiatlas.measure(atlas, root / "regions", labels=labels, **engine)),
        contents(dwiatlas.stratify(atlas, root / "strata", by="age", at=[25.5, 35], **engine)),
    )


@pytest.mark.parametrize("engine", ["nipype", "pydra"])
def test_local_workers_give_the_same_files(copy, tmp_path, engine):
    found = both_commands(copy, tmp_path / engine, engine=engine, plugin="MultiProc", nprocs=2)
    assert found == both_commands(copy, tmp_path / "here", **HERE)


def test_workers_start_only_if_they_save_time(copy, tmp_path, monkeypatch):
    plugins = []
    monkeypatch.setattr(
        "dwiatlas.api.stratify.run_and_publish", lambda *given: plugins.append(given[4].plugin)
    )
    dwiatlas.stratify(copy, tmp_path / "out", by="age", nprocs=2)
    monkeypatch.setattr(TemplateSize, "of", lambda _: TemplateSize(voxels=0.6, channels=45))
    for nprocs in (1, 2):
        dwiatlas.stratify(copy, tmp_path / "out", by="age", nprocs=nprocs)
    assert plugins == ["Linear", "Linear", "MultiProc"]


@pytest.mark.skipif(not slurm_cluster.AVAILABLE, reason="needs SLURM, munge and root")
def test_slurm_gives_the_same_files(copy, tmp_path, monkeypatch):
    with slurm_cluster.running(monkeypatch):
        arguments = {"poll_seconds": 0.1}
        found = both_commands(copy, tmp_path / "slurm", plugin="SLURM", plugin_args=arguments)
    assert (tmp_path / "slurm/strata.work/slurm/submitted").read_text()
    assert found == both_commands(copy, tmp_path / "here", **HERE)
