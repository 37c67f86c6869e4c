"""What the graph costs: this checkout against release 962efe2, whose graph held only jobs."""

import os
import statistics
import subprocess
import sys
from pathlib import Path

from harness import DWIATLAS, arguments, fresh, run, show, simulated, timed
from scale import TIMES_OF_PROGRESS, heads

RELEASE = "962efe2"
CHECKOUT = Path(__file__).resolve().parents[1]
REPEATS = 3
COUNT_JOBS = """
import sys
from dataclasses import replace
from dwiatlas.workflows import init_atlas_wf, read_cohort
scan, sessions = read_cohort(sys.argv[1])[0], int(sys.argv[2])
scans = [replace(scan, subject=str(n // sessions), session=str(n % sessions)) for n in range(1000)]
names = init_atlas_wf(scans=scans, max_jobs=200).list_node_names()
print(sum(name not in ("inputnode", "outputnode") for name in names))
"""
UNTIL_THE_FIRST_NODE = """
import os, sys
from dwiatlas.workflows import init_atlas_wf
count, max_jobs = map(int, sys.argv[2:])
workflow = init_atlas_wf(scan_names=[f"sub-{n}" for n in range(count)], max_jobs=max_jobs)
workflow.base_dir = sys.argv[1]
workflow.run("Linear", {"status_callback": lambda *_: os._exit(0)})
"""


def versions(scratch: Path) -> dict[str, tuple[str, ...]]:
    """For the release and for this checkout: what to put before a command to run it."""
    source = scratch / RELEASE
    if not source.exists():
        source.mkdir()
        archive = subprocess.check_output(["git", "archive", RELEASE, "dwiatlas"], cwd=CHECKOUT)
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    found = {"release": source, "checkout": CHECKOUT}
    return {name: ("env", f"PYTHONPATH={path}") for name, path in found.items()}


def build(scratch: Path) -> None:
    """The two take turns, after a run each that compiles their kernels."""
    cohort, seconds = simulated(scratch, "--subjects", 4), {"release": [], "checkout": []}
    for prefix in versions(scratch).values():
        run(*prefix, *DWIATLAS, "demo", fresh(scratch / "demo"))
    for _ in range(REPEATS):
        for name, prefix in versions(scratch).items():
            cost = timed(*prefix, *DWIATLAS, "build", cohort, fresh(scratch / name))
            seconds[name].append(cost.seconds)
    before, after = map(statistics.median, seconds.values())
    runs = [", ".join(f"{value:.1f}" for value in values) for values in seconds.values()]
    show("Four scans", ["release, s", "checkout, s", "ratio of medians"], [[*runs, after / before]])


def start(scratch: Path) -> None:
    table, rows = heads(scratch, 1000), []
    for name, prefix in versions(scratch).items():
        script = sys.executable, "-c", TIMES_OF_PROGRESS
        rows.append(
            [name, *vars(timed(*prefix, *script, table, fresh(scratch / "start"))).values()]
        )
    show("1,000 scans, to the first job", ["", "seconds", "GB"], rows)


def jobs(scratch: Path) -> None:
    cohorts = {"4 mm": heads(scratch, 2), "2.5 mm": simulated(scratch, "--subjects", 4)}
    rows = []
    for voxels, cohort in cohorts.items():
        for sessions in (1, 2):
            script = sys.executable, "-c", COUNT_JOBS, cohort, sessions
            counts = [run(*prefix, *script).strip() for prefix in versions(scratch).values()]
            rows.append([voxels, sessions, *counts])
    show("Cluster jobs for 1,000 scans", ["voxels", "scans a subject", "release", "checkout"], rows)


def embedded(scratch: Path) -> None:
    """The release takes no `scan_names`, so these two are set against each other."""
    rows = []
    for count, max_jobs in ((1000, 0), (1000, 200), (40_000, 200)):
        script = sys.executable, "-c", UNTIL_THE_FIRST_NODE, fresh(scratch / "embedded")
        cost = timed(*versions(scratch)["checkout"], *script, count, max_jobs)
        rows.append([count, max_jobs or "not given", *vars(cost).values()])
    show("Stock Nipype, to the first node", ["scans", "max_jobs", "seconds", "GB"], rows)


if __name__ == "__main__":
    parts = {"build": build, "start": start, "jobs": jobs, "embedded": embedded}
    folder, chosen = arguments(__doc__, list(parts))
    os.chdir(folder)  # Or Python would find the checkout's package in the current folder.
    for part in chosen:
        parts[part](folder)
