"""dwiatlas beside MRtrix3, DIPY and ANTs, on the same work. The peers' runs are reused."""

import sys
from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import (
    DWIATLAS,
    REAL_SCANS,
    SHARED,
    Cost,
    arguments,
    built,
    compile_kernels,
    first_two,
    fresh,
    one,
    peer_fods,
    referee,
    registered,
    run,
    show,
    simulated,
    timed,
    timed_once,
)

from dwiatlas.recon.csd import CONSTRAINED_AXES
from dwiatlas.sphere.directions import hemisphere

HERE = Path(__file__).parent
ATLAS = "error_mm", "angle_deg", "bias_mm", "fibre_deg", "coverage", "folded"
REAL = "fod_agreement", "worst_scan", "md_agreement", "distortion", "folded"
PAIR = "error_mm", "angle_deg", "folded"

Result = tuple[str, dict[str, float], Cost, Cost]
"""A row's name, its scores, its cost, and the cost that its speed is stated against."""


def compare(title: str, measures: Sequence[str], results: Sequence[Result]) -> None:
    table = {
        name: scores
        | {"seconds": own.seconds, "speed": peer.seconds / own.seconds, "GB": own.gigabytes}
        for name, scores, own, peer in results
    }
    columns = *measures, "seconds", "speed", "GB"
    show(title, ["", *columns], ([name, *map(row.get, columns)] for name, row in table.items()))


def recorded(peer: Path, step: str) -> Cost:
    seconds, _, kilobytes, _ = (peer / f"{step}.time").read_text().split()
    return Cost(float(seconds), float(kilobytes) / 2**20)


def peer_template(peer: Path) -> Cost:
    if not (peer / "warps").is_dir():
        run("bash", SHARED / "referee/mrtrix.sh", "template", peer)
    return recorded(peer, "template")


def table_of(peer: Path) -> Path:
    """The peer's FODs and masks as a cohort."""
    rows = ["subject,session,sh,mask"]
    for fod in sorted((peer / "fod").iterdir()):
        subject, _, session = fod.stem.removeprefix("sub-").partition("_ses-")
        rows.append(f"{subject},{session},fod/{fod.name},mask/{fod.name}")
    (peer / "cohort.csv").write_text("\n".join(rows))
    return peer / "cohort.csv"


def atlas(scratch: Path) -> None:
    cohort = simulated(scratch, "--subjects", 4)
    peer = peer_fods(scratch, cohort)
    fods, template = recorded(peer, "fods"), peer_template(peer)
    whole = Cost(fods.seconds + template.seconds, max(fods.gigabytes, template.gigabytes))
    theirs = referee("score.py", cohort, peer / "warps", "--image", peer / "template.mif")
    results: list[Result] = []
    for start, source, cost in (("DWI", cohort, whole), ("FODs", table_of(peer), template)):
        out = scratch / f"ours-from-{start}"
        own = built(source, out)
        ours = referee("score.py", cohort, out, "--image", one(out, "tpl-*param-wm_dwimap.nii.gz"))
        results += [(f"MRtrix3, {start}", theirs, cost, cost), (f"ours, {start}", ours, own, cost)]
    compare("Four simulated scans", ATLAS, results)


def real(scratch: Path) -> None:
    peer, out = peer_fods(scratch, REAL_SCANS, order=4), scratch / "ours-real"
    cost, own = peer_template(peer), built(table_of(peer), out)
    theirs, ours = (referee("agree.py", peer, warps) for warps in (peer / "warps", out))
    compare("Ten real scans", REAL, [("MRtrix3", theirs, cost, cost), ("ours", ours, own, cost)])


def scan_of(cohort: Path, name: str) -> tuple[Path, Path, list[object]]:
    """The series, its true mask, and MRtrix3's options for both the mask and the gradients."""
    dwi, bvec, bval = (one(cohort, f"{name}_dwi.{end}") for end in ("nii.gz", "bvec", "bval"))
    mask = one(cohort, f"{name}_mask.nii")
    return dwi, mask, ["-mask", mask, "-fslgrad", bvec, bval]


def ants_python(scratch: Path) -> Path:
    """ANTsPy holds NumPy and SciPy to older versions, so it gets an environment of its own."""
    python = scratch / "ants/bin/python"
    if not python.exists():
        run(sys.executable, "-m", "venv", scratch / "ants")
    run(python, "-m", "pip", "install", "-q", "antspyx", "nibabel")
    return python


def pair(scratch: Path) -> None:
    """Each tool starts from the peer's FODs and masks, or FA within those masks."""
    cohort, names = first_two(scratch), ("sub-01", "sub-02")
    peer = peer_fods(scratch, simulated(scratch, "--subjects", 4))
    out = scratch / "ours-pair"
    fods, masks = ([peer / kind / f"{name}.nii" for name in names] for kind in ("fod", "mask"))
    anisotropy = [peer / f"{name}-fa.nii" for name in names]
    for name, fa in zip(names, anisotropy, strict=True):
        dwi, _, options = scan_of(cohort, name)
        run("dwi2tensor", dwi, peer / "tensor.nii", *options, "-force")
        run("tensor2metric", peer / "tensor.nii", "-fa", fa, "-force")
    mrregister = "mrregister", *fods, "-mask1", masks[0], "-mask2", masks[1], "-force"
    commands = {
        "mrregister": [*mrregister, "-nl_warp", peer / "mrregister.nii", peer / "inverse.nii"],
        **{
            tool: [python, HERE / "syn.py", tool, *anisotropy, peer / f"{tool}.nii"]
            for tool, python in (("dipy", sys.executable), ("ants", ants_python(scratch)))
        },
    }
    costs = {peer / f"{name}.nii": timed_once(peer / name, *own) for name, own in commands.items()}
    costs[out / "warp.nii.gz"] = registered(fods, masks, out)
    slowest = costs[peer / "mrregister.nii"]
    results = [
        (name, referee("score.py", cohort, warp, "--fixed", names[1]), cost, slowest)
        for name, (warp, cost) in zip([*commands, "ours"], costs.items(), strict=True)
    ]
    compare("One pair", PAIR, results)


def csd(scratch: Path) -> None:
    """Both tools fit one scan, with the same mask and responses."""
    (dwi, mask, options), out = scan_of(first_two(scratch), "sub-01"), scratch / "csd"
    out.mkdir(exist_ok=True)
    wm, gm, csf = (out / f"{tissue}.txt" for tissue in ("wm", "gm", "csf"))
    if not csf.exists():
        run("dwi2response", "dhollander", dwi, wm, gm, csf, *options, "-scratch", out)
    # The FODs depend on which 300 axes are constrained, so the peer is given ours.
    x, y, z = hemisphere(CONSTRAINED_AXES).T
    np.savetxt(out / "axes.txt", np.column_stack([np.arctan2(y, x), np.arccos(z)]))
    fits = wm, out / "theirs.nii", csf, out / "csf.nii", "-directions", out / "axes.txt"
    theirs = timed_once(out / "theirs", "dwi2fod", "msmt_csd", dwi, *fits, *options, "-force")
    ours = timed(sys.executable, HERE / "fit_csd.py", dwi, mask, out / "ours.nii", wm, csf)
    a, b = (nib.load(out / name).get_fdata() for name in ("ours.nii", "theirs.nii"))
    scores = {"difference": float(np.linalg.norm(a - b) / np.linalg.norm(b))}
    results = [("dwi2fod", {"difference": 0.0}, theirs, theirs), ("ours", scores, ours, theirs)]
    # Our command does more: it also checks the scan, removes its bias and compresses the results.
    given = "--mask", mask, "--responses", wm, csf
    fitted = timed(*DWIATLAS, "fit", dwi, fresh(out / "fit"), *given)
    results.append(("dwiatlas fit", {}, fitted, theirs))
    compare("CSD of one scan", ["difference"], results)


def compiling(scratch: Path) -> None:
    """The same demo with an empty cache of kernels, and again."""
    cache = f"NUMBA_CACHE_DIR={fresh(scratch / 'kernels')}"
    cold, warm = (
        timed("env", cache, *DWIATLAS, "demo", fresh(scratch / "first")).seconds for _ in range(2)
    )
    show("The demo", ["first run, s", "second, s", "compiling, s"], [[cold, warm, cold - warm]])


if __name__ == "__main__":
    parts = {"atlas": atlas, "real": real, "pair": pair, "csd": csd, "compiling": compiling}
    folder, chosen = arguments(__doc__, list(parts))
    compile_kernels(folder, "sh")
    for part in chosen:
        parts[part](folder)
