"""What the graph costs: this checkout against the release 30f2f89."""

import os
import statistics
import subprocess
import sys
from pathlib import Path

from harness import DWIATLAS, arguments, fresh, run, show, simulated, timed
from scale import heads

RELEASE = "30f2f89"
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
# Before the first job, progress is reported as step 0 of 1.
UNTIL_THE_FIRST_JOB = """
import os, sys, dwiatlas
dwiatlas.build(*sys.argv[1:3], progress=lambda step, done, total: total > 1 and os._exit(0))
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
        script = sys.executable, "-c", UNTIL_THE_FIRST_JOB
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
    """The graph of 1,000 scans in a user's own Nipype run, with and without `max_jobs`."""
    rows = []
    for max_jobs in (0, 200):
        for name, prefix in versions(scratch).items():
            script = sys.executable, "-c", UNTIL_THE_FIRST_NODE, fresh(scratch / "embedded")
            cost = timed(*prefix, *script, 1000, max_jobs)
            rows.append([name, max_jobs or "not given", *vars(cost).values()])
    show("1,000 scans in stock Nipype, to the first node", ["", "max_jobs", "seconds", "GB"], rows)


if __name__ == "__main__":
    parts = {"build": build, "start": start, "jobs": jobs, "embedded": embedded}
    folder, chosen = arguments(__doc__, list(parts))
    os.chdir(folder)  # Or Python would find the checkout's package in the current folder.
    for part in chosen:
        parts[part](folder)
