"""The manual's commands and Python blocks run on a tiny simulated study.

A block that follows the words "as `NAME`:" is first saved as that file. `test_tutorial.py` runs
the tutorial, `sites/test_harmonise.py` the page on sites, `norms/test_reference.py` that on
sharing, and `studies/test_fixel_study.py` MRtrix3's fixel statistics.
"""

import inspect
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from string import Template
from textwrap import dedent

import nibabel as nib
import numpy as np
import pytest
import SimpleITK
from patients import ball, t1_of
from study import QUICK, QUICK_FLAGS, coarse, write_bids
from support import needs_mrtrix, one

import dwiatlas
from dwiatlas import interfaces
from dwiatlas.cli.arguments import parse
from dwiatlas.cli.main import main
from dwiatlas.configs.loading import load_settings, parse_override
from dwiatlas.io.gradients import write_dwi
from dwiatlas.io.images import write_image
from dwiatlas.simulate.studies import standard_brain, standard_streamlines

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.glob("*.md"))]
BLOCK = re.compile(r"(?:as\s`([\w.-]+)`:\s+)?^ *```(\S*)\n(.*?)^ *```$", re.S | re.M)

ONLY_PARSED = re.compile(
    r"--plugin[ =](SLURM|SGE|PBS|LSF)"  # It needs a scheduler.
    r"|^dwiatlas demo "  # The tutorial runs it.
    r"|^dwiatlas harmonise "  # So does the test of two sites.
    r"|^mrtransform [A-Z]"  # Its files are placeholders.
    r"|\$"  # It needs a variable of the user's shell or scheduler.
)
"""The commands that are not run. Any other needs its files in the fixture `study`."""

SCALE = 1.25 / 7
"""Shrinks the heads' voxels of 7 mm, so that the manual's `--voxel-size 1.25` adds no voxels."""


def blocks(page, *languages):
    """The name to save each block under, or "", and its text. By default, of all languages."""
    found = BLOCK.findall(page.read_text())
    return [
        (name, dedent(text)) for name, kind, text in found if kind in languages or not languages
    ]


def commands(page):
    """The words of each call of dwiatlas or mrtransform, also within sbatch or a container."""
    variables, found = {}, []
    script = "".join(text for _, text in blocks(page, "sh", "bash"))
    for line in script.replace("\\\n", " ").splitlines():
        for part in Template(line).safe_substitute(variables).split(" && "):
            match shlex.split(part, comments=True):
                case [assignment] if "=" in assignment:
                    variables.update([assignment.split("=", 1)])
                case ["sbatch", *_, "--wrap", wrapped]:
                    found.append(shlex.split(re.sub(r"\$\(.*?\)", "$OUTPUT", wrapped)))
                case ["docker" | "apptainer", "run", *words]:
                    image = [Path(word).stem for word in words].index("dwiatlas")
                    found.append(["dwiatlas", *words[image + 1 :]])
                case [program, *words] if Path(program).name in ("dwiatlas", "mrtransform"):
                    found.append([Path(program).name, *words])
    return found


def runnable(page):
    """Those of `commands` that the tiny study can serve."""
    found = [] if page.name in ("tutorial.md", "sites.md", "sharing.md") else commands(page)
    return [words for words in found if not ONLY_PARSED.search(" ".join(words))]


def shrunk(grid):
    return replace(grid, affine=np.diag([SCALE, SCALE, SCALE, 1]) @ grid.affine)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A folder with every file that the manual's snippets name, but for those that they make."""
    root = tmp_path_factory.mktemp("manual") / "study"
    heads = coarse(1), coarse(1, -1.0), coarse(2)
    grid = shrunk(heads[0].grid)
    first, second, new = (replace(head, grid=grid) for head in heads)
    t1s = [t1_of(head, head.grid).values * head.brain for head in heads]

    bids = write_bids(root / "bids", {"sub-01": first, "sub-02": second})
    write_bids(root / "new-bids", {"sub-03": new})
    rows = "participant_id\tage\tgroup", "sub-01\t30\tcontrol", "sub-02\t70\tpatient"
    (bids / "participants.tsv").write_text("\n".join(rows))
    for subject, t1 in zip(("sub-01", "sub-02"), t1s, strict=False):
        ndi = f"derivatives/noddi/{subject}/dwi/{subject}_model-noddi_param-ndi_dwimap.nii.gz"
        write_image(bids / ndi, t1 / t1.max(), grid)
        write_image(bids / subject / f"anat/{subject}_T1w.nii.gz", t1, grid)
        write_image(root / f"{subject}_T1w.nii.gz", t1, grid)
    for name, scan in {"dwi": first, "moving": first, "other": second, "fixed": second}.items():
        write_dwi(root / f"{name}.nii.gz", scan.dwi, grid, scan.table)
    images = {"T1w": t1s[0], "other_T1w": t1s[1], "ndi": t1s[0] / t1s[0].max()}
    for name, image in (images | {"sub-02_lesion": ball(heads[1], 15).astype("u1")}).items():
        write_image(root / f"{name}.nii.gz", image, grid)

    # These two stand for MNI152 and JHU's labels.
    large, t1, labels, names = standard_brain(5.0)
    write_image(root / "MNI152_brain.nii.gz", t1, shrunk(large))
    write_image(root / "JHU.nii.gz", labels, shrunk(large))
    entries = "".join(f'<label index="{n}">{name}</label>' for n, name in enumerate(names, 1))
    (root / "JHU.xml").write_text(
        f"<atlas><header><type>Label</type></header><data>{entries}</data></atlas>"
    )

    for name, lines in standard_streamlines().items():
        tracks = nib.streamlines.Tractogram(SCALE * np.array(lines), affine_to_rasmm=np.eye(4))
        nib.streamlines.save(tracks, root / f"{name}.tck")

    atlas = dwiatlas.build(bids, root / "atlas", settings=QUICK, work_dir=root.parent / "work")

    # The transforms of the chains in commands.md.
    SimpleITK.WriteTransform(SimpleITK.AffineTransform(3), root / "x0GenericAffine.mat")
    still = SimpleITK.Compose([SimpleITK.ReadImage(root / "T1w.nii.gz") * 0] * 3)
    for name in ("x1Warp.nii.gz", "x1InverseWarp.nii.gz"):
        SimpleITK.WriteImage(still, root / name)
    shutil.copy(one(atlas, "sub-01_from-dwi*mrtrix_xfm.nii.gz"), root)
    measured = dwiatlas.measure(atlas, root.parent / "mni", standard=root / "MNI152_brain.nii.gz")
    shutil.copy(one(measured, "*_to-standard_*mrtrix_xfm.nii.gz"), root)
    return root


@pytest.fixture
def folder(study, page, tmp_path, monkeypatch):
    """A copy of the study with the page's named blocks, as the current folder."""
    shutil.copytree(study, tmp_path, dirs_exist_ok=True)
    for name, text in blocks(page):
        if name:
            (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def pages_with(snippets):
    chosen = [page for page in PAGES if snippets(page)]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


@pages_with(commands)
def test_the_commands_have_valid_flags_and_settings(page):
    for program, *words in commands(page):
        if program == "dwiatlas":
            options = parse(words)
            options.pop("verbose", None)
            inspect.signature(getattr(dwiatlas, options.pop("command"))).bind(**options)
            overrides = dict(map(parse_override, options.get("settings", ())))
            load_settings(preset=options.get("preset"), overrides=overrides)


@needs_mrtrix
@pages_with(runnable)
def test_the_commands_run(page, folder):
    """Builds at the defaults are cut to fewer rounds, which takes a third of the time."""
    for words in runnable(page):
        if words[1] == "build" and not {"--preset", "--config"} & set(words):
            words[2:2] = QUICK_FLAGS
        status = main(words[1:]) if words[0] == "dwiatlas" else subprocess.run(words).returncode
        assert status == 0, shlex.join(words)


@pages_with(lambda page: blocks(page, "python"))
def test_the_python_blocks_run(page, folder):
    """Those without a name of their own run in order, as one script."""
    found = blocks(page, "python")
    (folder / "page.py").write_text("\n".join(text for name, text in found if not name))
    for script in (*(name for name, _ in found if name), "page.py"):
        done = subprocess.run([sys.executable, script], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_snippet_escapes_these_tests(page):
    """As it would in a block of another language, or behind a program that `commands` lacks."""
    text = "".join(text for _, text in blocks(page))
    called = re.findall(r"^[^#\n]*?\bdwiatlas (?:[a-z]+|\S+ \S+ [a-z]+) ", text, re.M)
    assert len(called) <= sum(words[0] == "dwiatlas" for words in commands(page))
    python = "".join(text for _, text in blocks(page, "python"))
    imports = re.compile(r"^(?:>>> )?(?:import|from) dwiatlas", re.M)
    assert imports.findall(text) == imports.findall(python)


def test_every_interface_is_listed():
    page = (DOCS / "python.md").read_text()
    assert [name for name in interfaces.__all__ if f"`{name}`" not in page] == []


def test_the_graphs_picture_has_todays_nodes():
    workflow = runpy.run_path(DOCS / "draw_graph.py")["workflow"]
    drawn = re.findall(r'class="node">\s*<title>atlas_wf_(\w+)<', (DOCS / "graph.svg").read_text())
    assert sorted(drawn) == sorted(name.replace(".", "_") for name in workflow.list_node_names())


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {dwiatlas.__version__}\n" in (ROOT / "CITATION.cff").read_text()
