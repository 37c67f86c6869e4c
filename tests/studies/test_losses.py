"""No run loses a result or an edit without `--replace`, and a refusal comes before any work."""

import json
import os
import re
import shutil
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nipype import Workflow
from study import coarse, contents, write_bids
from support import load, one

import dwiatlas
from dwiatlas.api import demo as demo_module
from dwiatlas.api import fit as fit_module
from dwiatlas.api import register as register_module
from dwiatlas.api import running
from dwiatlas.api import study as study_module
from dwiatlas.atlas.losses import Update, source_of
from dwiatlas.atlas.manifest import Manifest, Source
from dwiatlas.atlas.names import standard_warp_names
from dwiatlas.atlas.publish import publish
from dwiatlas.cli.main import main
from dwiatlas.configs.loading import load_settings, to_toml
from dwiatlas.io.images import write_image
from dwiatlas.workflows import atlas as atlas_module
from dwiatlas.workflows import init_atlas_wf, read_cohort

SAMPLE = Path(__file__).parents[1] / "formats/3/atlas"
AGAIN = ["--set=outputs.native=true", "--set=outputs.unoriented=true"]
AGAIN += ["--export", "dipy", "mif", "templateflow"]


class Started(Exception):
    pass


@pytest.fixture(autouse=True)
def idle(monkeypatch):
    """A run raises `Started` where its work would begin."""

    def start(*_):
        raise Started

    monkeypatch.setattr(running, "run_graph", start)
    monkeypatch.setattr(study_module, "require_memory", start)
    # The true graph takes a second to lay out.
    monkeypatch.setattr(atlas_module, "study_graph", lambda *_, name, **__: Workflow(name))
    monkeypatch.setattr(register_module, "register_images", start)
    monkeypatch.setattr(fit_module, "fit_sh", start)
    monkeypatch.setattr(demo_module, "simulate_study", start)


@pytest.fixture
def out(atlas, tmp_path):
    return shutil.copytree(atlas, tmp_path / "atlas")


@pytest.fixture
def bids(cohort, tmp_path):
    """The atlas's scans, moved elsewhere."""
    return shutil.copytree(cohort[0], tmp_path / "moved")


def starts(*words):
    with pytest.raises(Started):
        main(list(map(str, words)))


@pytest.fixture
def refused(capsys):
    """Checks that a command line is refused for this cause, and that `--replace` lets it start."""

    def check(cause, *words):
        assert main(list(map(str, words))) == 2
        assert re.search(f"{cause}.*--replace", capsys.readouterr().err, re.DOTALL)
        starts(*words, "--replace")

    return check


def published(folder, command, names, **sources):
    staging = folder.with_name("derivatives")
    for path in (staging / name for name in names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("a result")
    publish([str(staging / name) for name in names], folder, command, update=Update(False, sources))
    return folder


@contextmanager
def changed(path, content):
    before = path.read_bytes()
    path.write_bytes(content)
    yield
    path.write_bytes(before)


def test_what_the_user_states_needs_no_flag(bids, out):
    build = "build", bids, out, *AGAIN
    starts(*build)
    starts(*build, "--set", "demons.field_sigma=2", "--preset", "fast")
    starts(*build, "--set", "outputs.itk=false", "--name", "lab", "--model", "csa")
    starts("build", bids, out, "--set", "outputs.export=[]", "--set=outputs.native=false", AGAIN[1])
    starts(*build, "--exclude", "01", str(read_cohort(bids)[-1]))
    write_bids(bids, {"sub-new": coarse(2)})
    starts(*build)
    one(bids, "sub-01*_dwi.nii.gz").write_bytes(b"damaged")
    record = json.loads((out / "provenance.json").read_text())
    record["Inputs"]["scans"]["sub-01"][0] = os.path.relpath(one(bids, "sub-01*_dwi.nii.gz"), out)
    (out / "provenance.json").write_text(json.dumps(record))  # As if it was built from there.
    starts(*build, "--skip-failed")


def test_a_faulty_row_of_a_table_needs_no_flag(bids, out, refused):
    rows = [f"{scan.subject},{scan.session or ''},{scan.image},1" for scan in read_cohort(bids)]
    (table := bids / "scans.csv").write_text("\n".join(["subject,session,dwi,weight", *rows[1:]]))
    refused("delete the results of sub-01,", "build", table, out, *AGAIN)
    table.write_text(f"{table.read_text()}\n01,,,1")
    starts("build", table, out, *AGAIN, "--skip-failed")


def test_fewer_scans_and_another_cohort_are_refused(bids, out, refused):
    build = "build", bids, out, *AGAIN
    refused("delete the results of sub-01,", *build, "--participant-label", "02", "03")
    write_bids(bids, {"sub-02": coarse(2)})
    refused("replace the results of sub-02 with those of other scans", *build)
    shutil.rmtree(bids / "sub-01")
    refused("delete the results of sub-01,", *build)


@pytest.mark.parametrize(
    ("earlier", "omitted"),
    [
        ({"outputs.fixels": True}, "--fixels"),
        ({"outputs.name": "lab"}, "--name lab"),
        ({"outputs.export": ["fsl", "mif"]}, "--export fsl"),
        ({"template.voxel_size": 5}, "--voxel-size 5.0"),
        ({"template.symmetric": True}, "--set template.symmetric=true"),
        ({"template.sharpen": 2}, "--set template.sharpen=2"),
        ({"recon.model": "csa"}, "--model csa"),
        ({"method": "fbf"}, "--method fbf"),
    ],
)
def test_an_omitted_flag_is_refused(cohort, tmp_path, refused, earlier, omitted):
    (config := tmp_path / "derivatives/config.toml").parent.mkdir()
    config.write_text(to_toml(load_settings(overrides={"method": "sh"} | earlier)))
    publish([str(config)], out := tmp_path / "out", "build")
    refused(f"since it omits {omitted}\n", "build", cohort[0], out)
    starts("build", cohort[0], out, *omitted.split(), "--export", "mif")


@pytest.mark.parametrize("flag", ["pose", "start", "grid", "responses"])
def test_so_is_omitting_an_input_that_shaped_the_atlas(atlas, bids, out, refused, flag):
    record = json.loads((out / "provenance.json").read_text())
    record["Inputs"][flag] = "../earlier"
    (out / "provenance.json").write_text(json.dumps(record))
    refused(f"since it omits --{flag} ../earlier", "build", bids, out, *AGAIN)
    starts("build", bids, out, *AGAIN, f"--{flag}", atlas)


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("ndi", "sub-01/dwi/sub-01_space-group_param-ndi_dwimap.nii.gz"),
        ("t1", "tpl-group/dwi/tpl-group_param-t1_dwimap.nii.gz"),
    ],
)
def test_so_is_omitting_a_map(cohort, out, refused, name, file):
    manifest = Manifest.read(out)
    replace(manifest, files=manifest.files | {file}).write(out)
    refused(f"delete the maps of {name},", "build", cohort[0], out, *AGAIN)


def test_an_edited_file_of_any_kind_is_refused(cohort, out, refused):
    build = "build", cohort[0], out, *AGAIN
    for name in ("participants.tsv", "qc.tsv", "dataset_description.json", "config.toml"):
        with changed(out / name, (out / name).read_bytes() + b"\n"):
            refused(f"edited since it was written: {name}\n", *build)
    with changed(out / "config.toml", b"# Mine.\n" + (out / "config.toml").read_bytes()):
        starts("build", cohort[0], out, "--config", out / "config.toml")
    (out / "report.html").unlink()
    os.utime(out / "qc.tsv", (2e9, 2e9))
    (out / ".bidsignore").write_text("figures\n")
    starts(*build)
    values, grid = load(mask := one(out / "tpl-group", "*_mask.nii.gz"))
    values[0, 0, 0] = 1
    write_image(mask, values > 0, grid)
    refused(mask.name, *build)


def test_an_edit_to_an_older_format_shows_by_its_time(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "atlas", copy_function=shutil.copyfile)
    Update().require_no_loss(folder)
    later = (folder / "qc.tsv").stat().st_mtime + 600
    os.utime(folder / "qc.tsv", (later, later))
    with pytest.raises(dwiatlas.InputError, match=r"written: qc\.tsv\n"):
        Update().require_no_loss(folder)


def test_what_happens_to_the_folder_during_a_run_is_not_lost_either(tmp_path):
    out = published(tmp_path / "out", "add", ["a", "b"])
    files = [str(tmp_path / "derivatives/a")]
    with pytest.raises(dwiatlas.InputError, match="delete another run's b"):
        publish(files, out, "add", update=Update(seen=frozenset("a")))
    (out / "a").write_text("edited")
    with pytest.raises(dwiatlas.InputError, match="written: a"):
        publish(files, out, "add")
    assert [path.read_text() for path in sorted(out.glob("[ab]"))] == ["edited", "a result"]
    publish(files, out, "add", update=Update(replace=True))
    assert [path.read_text() for path in out.glob("[ab]")] == ["a result"]


def test_an_embedded_graph_is_refused_too(cohort, out, monkeypatch):
    monkeypatch.undo()
    scans = read_cohort(cohort[0])[1:]
    with pytest.raises(dwiatlas.InputError, match=r"(?s)results of sub-01,.*--export dipy"):
        init_atlas_wf(scans=scans, out_dir=out)
    init_atlas_wf(scans=scans, out_dir=out, replace=True)


def test_measure_keeps_the_standards_warps_and_another_atlass_table(atlas, tmp_path, refused):
    labels = dwiatlas.Atlas(atlas).mask
    out = published(tmp_path / "out", "measure", standard_warp_names("group"))
    refused("delete tpl-group_from-group_to-standard", "measure", atlas, out, "--labels", labels)
    out, other = tmp_path / "table", dwiatlas.Atlas(SAMPLE).template
    published(out, "measure", ["regions.tsv"], atlas=source_of(other, out))
    refused("results of another atlas", "measure", atlas, out, "--labels", labels)
    out = published(tmp_path / "maps", "measure", ["regions.tsv"], **{"--map a": Source("a", "a")})
    refused("since it omits --map a", "measure", atlas, out, "--labels", labels)


def test_stratify_keeps_the_templates_of_other_values(tmp_path, refused):
    out = published(tmp_path / "out", "stratify", ["session-a/qc.tsv", "session-b/qc.tsv"])
    refused("delete session-b\n", "stratify", SAMPLE, out, "--by", "session", "--at", "a")
    starts("stratify", SAMPLE, out, "--by", "session")


def test_the_results_of_other_images_are_kept(bids, tmp_path, refused):
    first, second, third, _ = (scan.image for scan in read_cohort(bids))
    fitted = published(tmp_path / "fit", "fit", ["a"], series=source_of(first, tmp_path / "fit"))
    refused("results of another series", "fit", second, fitted)
    sources = {"fixed image": source_of(second, tmp_path / "pair")}
    pair = published(tmp_path / "pair", "register", ["a"], **sources)
    refused("results of another fixed image", "register", first, third, pair)
    starts("register", first, second, pair)
    starts("fit", shutil.copytree(first.parent, tmp_path / "copy") / first.name, fitted)
    write_bids(bids, {"sub-01": coarse(2)})
    starts("fit", first, fitted)
    study = published(tmp_path / "study", "demo", ["a"], study=Source("visits", "visits"))
    refused("results of another study", "demo", study, "--study", "patients")


def test_apply_overwrites_no_input_no_protected_file_and_no_atlass_own(tmp_path):
    atlas = dwiatlas.Atlas(shutil.copytree(SAMPLE, tmp_path / "atlas"))
    scan = atlas.scans[0]
    image, locked, link, hard, annexed = (tmp_path / f"{name}.nii.gz" for name in "abcde")
    for copy in (image, locked):
        shutil.copyfile(scan.mask, copy)
    locked.chmod(0o444)
    link.symlink_to(atlas.mask)
    hard.hardlink_to(image)
    annexed.symlink_to(".git/annex/objects/dropped")
    (loaded := nib.load(image)).get_fdata()[0, 0, 0] = 1
    before = contents(tmp_path)
    for source, target, cause in (
        (loaded, image, "this input would be overwritten"),
        (image, hard, "this input would be overwritten"),
        (image, locked, "is protected"),
        (image, annexed, "is protected"),
        (image, scan.maps["fa"], "`dwiatlas build` wrote this file"),
        (image, link, "`dwiatlas build` wrote this file"),
    ):
        with pytest.raises(dwiatlas.InputError, match=cause):
            dwiatlas.apply(source, scan.forward_warp, target, image_type="label")
    assert contents(tmp_path) == before
    for _ in range(2):
        mine = dwiatlas.apply(image, scan.forward_warp, atlas.folder / "my.nii", image_type="label")
    assert np.any(load(mine)[0])
