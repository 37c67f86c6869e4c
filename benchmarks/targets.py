"""The targets for speed, scale and the other methods, in one table. Peers' runs are reused."""

from pathlib import Path

import methods
import peers
import scale
from harness import arguments, compile_kernels, first_two, show

Row = tuple[str, float, str, float]
"""The work and its measure, the figure, "at least" or "at most", and the target."""
LEAST, MOST = "at least", "at most"


def atlas(scratch: Path) -> list[Row]:
    speed = peers.atlas(scratch)["ours, DWI"]["speed"]
    return [("Four scans, from raw DWI to the atlas: times MRtrix3's speed", speed, LEAST, 70)]


def pair(scratch: Path) -> list[Row]:
    speed = peers.pair(scratch)["ours"]["speed"]
    return [("One pair of FODs: times `mrregister`'s speed", speed, LEAST, 45)]


def csd(scratch: Path) -> list[Row]:
    table = peers.csd(scratch)
    return [
        ("CSD: times `dwi2fod`'s speed", table["ours"]["speed"], LEAST, 30),
        ("CSD: times its memory", table["ours"]["GB"] / table["dwi2fod"]["GB"], MOST, 1),
    ]


def hcp(scratch: Path) -> list[Row]:
    cost = scale.hcp(scratch)["build"]
    return [("Series of the HCP's size: GB a process, in a build", cost.gigabytes, MOST, 2.5)]


def large(scratch: Path) -> list[Row]:
    return [("40,000 scans on 200 jobs: hours, worked out", scale.alone(scratch), MOST, 2)]


def start(scratch: Path) -> list[Row]:
    seconds = scale.first_job(scratch)["to the first word"]
    return [("20,000 rows: seconds to the first word of progress", seconds, MOST, 3)]


def real(scratch: Path) -> list[Row]:
    for method in ("features", "fbf"):
        compile_kernels(scratch, method)
    sh, features, fbf = methods.real_scans(scratch, ("sh", "features", "fbf")).values()
    return [
        ("`fbf` on real scans: `fod_agreement`", fbf["fod_agreement"], LEAST, 0.54),
        ("`fbf` on real scans: times `sh`'s time", fbf["seconds"] / sh["seconds"], MOST, 2),
        ("`features` on real scans: `fod_agreement`", features["fod_agreement"], LEAST, 0.45),
        ("`features` on real scans: `distortion`", features["distortion"], MOST, 0.25),
    ]


def features(scratch: Path) -> list[Row]:
    figures = methods.pair_figures(scratch, first_two(scratch), "sub-02", "--method", "features")
    return [("`features` on a simulated pair: `fibre_deg`", figures["fibre_deg"], MOST, 10)]


def dsi(scratch: Path) -> list[Row]:
    error = methods.dsi_atlas(scratch)["error_mm"]
    return [("`dsi` on four simulated scans: `error_mm`", error, MOST, 0.8)]


def judged(work: str, figure: float, bound: str, target: float) -> list[object]:
    is_met = figure >= target if bound == LEAST else figure <= target
    return [work, figure, f"{bound} {target}", "yes" if is_met else "NO"]


if __name__ == "__main__":
    parts = atlas, pair, csd, hcp, large, start, real, features, dsi
    folder, chosen = arguments(__doc__, [part.__name__ for part in parts])
    compile_kernels(folder, "sh")
    rows = [judged(*row) for part in parts if part.__name__ in chosen for row in part(folder)]
    show("Targets", ["Work", "Measured", "Target", "Met"], rows)
