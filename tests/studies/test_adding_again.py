"""A second `add` adds to its folder; and no output folder holds an absolute path."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from study import bytes_of, coarse, contents, qc_of, write_bids
from support import one

import dwiatlas
from dwiatlas.atlas.kept import KeptScans
from dwiatlas.atlas.manifest import Manifest
from dwiatlas.atlas.paths import relative_path, strip_folders
from dwiatlas.atlas.rebuilding import stored_scans
from dwiatlas.cli.main import main
from dwiatlas.io.images import write_image

SAMPLE = Path(__file__).parents[1] / "formats/3/atlas"
OPTIONS = {"fixels": True, "plugin": "Linear", "nprocs": 1, "skip_failed": True}
AGES = {"sub-a": 30, "sub-b": 45, "sub-c": 50}


def cohort_of(folder, *names):
    write_bids(folder, {name: coarse(AGES[name]) for name in names})
    rows = "".join(f"{name}\t{AGES[name]}\n" for name in names)
    (folder / "participants.tsv").write_text(f"participant_id\tage\n{rows}")
    return folder


@pytest.fixture(scope="module")
def added(tmp_path_factory):
    """Two scans are added at once, and one by one. The first one's input is then deleted."""
    root = tmp_path_factory.mktemp("again") / "Jane Doe's étude"
    atlas = shutil.copytree(SAMPLE, root / "atlas")
    both = cohort_of(root / "both", "sub-a", "sub-b")
    work = {"work_dir": root / "work"} | OPTIONS
    dwiatlas.add(atlas, both, root / "at-once", **work)
    dwiatlas.add(atlas, both, root / "in-turn", participant_label="b", **work)
    shutil.rmtree(both / "sub-b")
    shutil.rmtree(root / "work/add_wf/_scan_sub-b")
    dwiatlas.add(atlas, both, root / "in-turn", **work)
    return SimpleNamespace(root=root, atlas=atlas, bids=both, out=root / "in-turn", work=work)


def test_two_runs_give_the_folder_that_one_gives(added):
    assert list(qc_of(added.out)) == ["sub-a", "sub-b"]
    in_turn, at_once = contents(added.out), contents(added.root / "at-once")
    assert [name for name in in_turn | at_once if in_turn.get(name) != at_once.get(name)] == []
    listed = (added.out / "fixels/between/files.txt").read_text().split()
    assert {"sub-a.mif", "sub-b.mif"} <= set(listed)
    inputs = json.loads((added.out / "provenance.json").read_text())["Inputs"]
    assert inputs["scans"]["sub-b"][0] == "../both/sub-b/dwi/sub-b_dwi.nii.gz"


def test_replace_starts_the_folder_anew(added):
    out = shutil.copytree(added.out, added.root / "anew")
    dwiatlas.add(added.atlas, added.bids, out, replace=True, **added.work)
    assert list(qc_of(out)) == ["sub-a"]
    assert not list(out.rglob("*sub-b*"))


def test_scans_that_cannot_stay_are_not_deleted(added, tmp_path):
    def refused(cause, atlas=added.atlas, bids=added.bids, **options):
        with pytest.raises(dwiatlas.InputError, match=cause):
            dwiatlas.add(atlas, bids, out, **OPTIONS | options)

    out = shutil.copytree(added.out, added.root / "refusing")
    refused("results of sub-b, since they have outputs.fixels=true", fixels=None)
    refused("added to another template", atlas=SAMPLE.parents[1] / "2/atlas")
    refused("results of sub-b with those", bids=write_bids(tmp_path, {"sub-b": coarse(1)}))
    one(out / ".dwiatlas-scans", "sub-b.json").unlink()
    refused("results of sub-b, since another release added them")
    assert not out.with_name("refusing.work").exists()


def test_a_subjects_own_template_is_never_replaced_by_that_of_other_visits(atlas):
    """The shared atlas stands in for a folder that `add` wrote."""
    stored, manifest = dwiatlas.Atlas(atlas), Manifest.read(atlas)
    earlier = stored_scans(atlas, manifest)
    kept = KeptScans.read(atlas, earlier[2:], earlier)
    assert kept.names == {n for n in manifest.files if "sub-03" in n and "_sessions" not in n}
    one_visit = KeptScans.read(atlas, earlier[3:], earlier).names
    assert kept.names - one_visit == {n for n in manifest.files if f"{earlier[2]}_" in n}

    def is_refused(sessions, redone=()):
        scans = [replace(earlier[3], session=session) for session in sessions]
        causes = kept.conflicts(True, None, stored.settings, scans, set(redone))
        return any("own template of sub-03" in cause for cause in causes)

    assert [is_refused("x"), is_refused("xy"), is_refused("x", ["sub-03"])] == [False, True, True]


def test_no_byte_of_an_output_folder_is_an_absolute_path(added, atlas):
    """Absolute paths come by the command, a pattern, a warning, an error and a table's cell."""
    root, scan = added.root, coarse(AGES["sub-a"])
    image = one(added.bids, "sub-a_dwi.nii.gz")
    write_image(root / "noddi/sub-a_ndi.nii.gz", scan.dwi[..., 0], scan.grid)
    (table := root / "scans.tsv").write_text(
        f"subject\tdwi\tprotocol_file\na\t{image}\t{root}/protocol.pdf\nz\t/no/such/folder/z.nii\t\n"
    )
    out, here = root / "shared", ["--plugin=Linear", "--nprocs=1"]
    words = ["add", added.atlas, table, out, f"--work-dir={root}/work", "--skip-failed"]
    labels = dwiatlas.Atlas(added.atlas).mask
    for command in (
        [*words, "--map", f"ndi={root}/noddi/{{scan}}_ndi.nii.gz", *here],
        ["measure", out, root / "regions", "--labels", labels, *here],
        ["stratify", added.atlas, root / "strata", "--by", "session", "--at", "a", *here],
    ):
        assert main(list(map(str, command))) == 0
    forbidden = re.compile(rb"Jane|pytest-|/no/such|" + re.escape(bytes(Path(__file__).parents[2])))
    for folder in (out, added.out, root / "regions", root / "strata"):
        files = [path for path in folder.rglob("*") if path.is_file()]
        assert [path.name for path in files if forbidden.search(bytes_of(path))] == []
    above = bytes(atlas.parent)
    assert [name for name, content in contents(atlas).items() if above in content] == []
    assert above not in (atlas / "provenance.json").read_bytes()

    record = json.loads((out / "provenance.json").read_text())
    assert (record["WorkingDirectory"], record["Inputs"]["source"]) == (".", "../scans.tsv")
    assert record["Command"].startswith("dwiatlas add ../atlas ../scans.tsv . --work-dir=../work ")
    assert "z.nii" in record["LeftOut"]["sub-z (line 3)"]
    assert dwiatlas.Atlas(out).settings.outputs.further_maps == ("ndi=noddi/{scan}_ndi.nii.gz",)


def test_a_path_through_the_root_is_not_spelt_out():
    first, second = (relative_path(f"/home/{name}/bids", Path("/scratch/out")) for name in "xy")
    assert re.fullmatch(r"elsewhere-\w{8}/bids", first) and first != second


@pytest.mark.parametrize(
    ("suffix", "text", "expected"),
    [
        (".html", "<p>ROOT/a &amp; b&#39;s/x.nii: 1 / 2</p>", "<p>x.nii: 1 / 2</p>"),
        (".json", '["ROOT/a & b\\u0027s/x and\\nROOT/gone/y"]', '["x and\\ny"]'),
        (".tsv", "1\tROOT/a & b's/x\tn/a\n", "1\tx\tn/a\n"),
        (
            ".html",
            '<a href="https://doi.org/10.1/a/b">mm /s/</a> <img src="data:,/9j/4A/b/">',
            None,
        ),
        (".json", '{"a": "bids::tpl/dwi/x", "b": "../../c/d/e"}', None),
    ],
)
def test_only_absolute_paths_are_cut_from_a_text(tmp_path, suffix, text, expected):
    (tmp_path / "a & b's").mkdir()
    (file := tmp_path / "text").write_text(text.replace("ROOT", str(tmp_path)))
    strip_folders(file, suffix)
    assert file.read_text() == (expected or text)
