"""What the benchmarks share: the referee, timed commands, and tables."""

import argparse
import compileall
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from unittest.mock import patch

import dwiatlas

SHARED = Path(__file__).resolve().parents[2] / "shared"
REAL_SCANS = SHARED / "data/scanners"
KEEP_ALL = "--keep-flagged"
"""Two of the real scans have motion, but the peers use them, and so does the referee's score."""
DWIATLAS = (sys.executable, "-P", "-m", "dwiatlas")  # With -P, `checked_out` can replace it.
_unknown_flags: Sequence[str] = ()
os.environ |= {"NO_ET": "1", "MRTRIX_QUIET": "1"}


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float
    """Peak resident memory of the largest process."""


def arguments(description: str | None, parts: Sequence[str]) -> tuple[Path, list[str]]:
    """The scratch folder, and the parts to run."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("scratch", type=Path, help="simulated cohorts in it are reused")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    chosen = parser.parse_args()
    if not SHARED.is_dir() or not shutil.which("mrtransform"):
        parser.error(f"this needs {SHARED}, and MRtrix3 on the PATH")
    chosen.scratch.mkdir(parents=True, exist_ok=True)
    return chosen.scratch.resolve(), list(chosen.only)


def _words(command: Sequence[object]) -> list[str]:
    return [str(word) for word in command if word not in _unknown_flags]


def run(*command: object) -> str:
    return subprocess.run(_words(command), check=True, stdout=subprocess.PIPE, text=True).stdout


def timed(*command: object) -> Cost:
    """Memory is read from /proc: workers are not our children, and a child inherits our peak."""
    start, peaks = time.perf_counter(), [0]
    process = subprocess.Popen(_words(command), stdout=subprocess.DEVNULL)
    finished = threading.Event()

    def watch() -> None:
        while not finished.wait(0.1):
            peaks.append(_peak_kilobytes(process.pid))

    threading.Thread(target=watch, daemon=True).start()
    status = process.wait()
    finished.set()
    if status:
        raise SystemExit(f"failed: {' '.join(map(str, command))}")
    return Cost(time.perf_counter() - start, max(peaks) / 2**20)


def timed_once(record: Path, *command: object) -> Cost:
    """For a peer, whose runs are long: the cost is kept in `record`.json."""
    path = record.with_suffix(".json")
    if not path.exists():
        path.write_text(json.dumps(vars(timed(*command))))
    return Cost(**json.loads(path.read_text()))


def _peak_kilobytes(pid: int) -> int:
    try:
        own = Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]
        lists = [path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children")]
    except (OSError, IndexError):
        return 0
    return max([int(own), *(_peak_kilobytes(int(child)) for child in " ".join(lists).split())])


def referee(script: str, *options: object) -> dict[str, float]:
    return json.loads(run(sys.executable, "-B", SHARED / "referee" / script, *options))


def simulated(scratch: Path, *options: object) -> Path:
    cohort = scratch / "".join(map(str, ["cohort", *options]))
    if not (cohort / "dataset_description.json").exists():
        run(sys.executable, "-B", SHARED / "referee/simulate.py", cohort, *options)
    return cohort


def first_two(scratch: Path) -> Path:
    """Of the four simulated scans, as a cohort of their own."""
    cohort, whole = scratch / "first-two", simulated(scratch, "--subjects", 4)
    for path in whole.rglob("sub-0[12]_*"):
        (cohort / path.parent.relative_to(whole)).mkdir(parents=True, exist_ok=True)
        shutil.copy(path, cohort / path.relative_to(whole))
    return cohort


def peer_fods(scratch: Path, cohort: Path, order: int = 8) -> Path:
    """MRtrix3's masks and FODs of a cohort."""
    peer = scratch / f"peer-{cohort.name}"
    if not (peer / "fod").is_dir() or (peer / "tmp").exists():
        shutil.rmtree(peer, ignore_errors=True)
        run("env", f"LMAX={order}", "bash", SHARED / "referee/mrtrix.sh", "fods", cohort, peer)
    return peer


def fresh(folder: Path) -> Path:
    """An output folder with no earlier result and no cache."""
    for path in (folder, Path(f"{folder}.work")):
        shutil.rmtree(path, ignore_errors=True)
    return folder


def built(cohort: Path, out: Path, *flags: object) -> Cost:
    """A timed build from nothing. Its cost is kept beside it, for `scale.py`."""
    cost = timed(*DWIATLAS, "build", cohort, fresh(out), KEEP_ALL, *flags)
    out.with_suffix(".json").write_text(json.dumps(vars(cost)))
    return cost


def registered(fods: Sequence[Path], masks: Sequence[Path], out: Path) -> Cost:
    """A timed registration of the first FOD image to the second."""
    flags = "--type", "sh", "--moving-mask", masks[0], "--fixed-mask", masks[1]
    return timed(*DWIATLAS, "register", *fods, fresh(out), *flags)


def compile_kernels(scratch: Path, method: str) -> None:
    """And the modules, as pip does when it installs."""
    compileall.compile_dir(Path(dwiatlas.__file__).parent, quiet=1)
    run(*DWIATLAS, "demo", fresh(scratch / "demo"))
    cohort = scratch / "demo.work/cohort"
    run(*DWIATLAS, "build", cohort, fresh(scratch / "warm"), "--method", method, "--preset", "fast")


@contextmanager
def checked_out(scratch: Path, commit: str, *unknown_flags: str) -> Iterator[None]:
    """Within the block, `DWIATLAS` runs the package of that commit, without those flags."""
    folder, archive = scratch / f"source-{commit}", scratch / "source.tar"
    run("git", "-C", Path(__file__).parents[1], "archive", "-o", archive, commit, "dwiatlas")
    shutil.unpack_archive(archive, folder)
    compileall.compile_dir(folder, quiet=1)
    with (
        patch.dict(os.environ, PYTHONPATH=str(folder)),
        patch.dict(globals(), _unknown_flags=unknown_flags),
    ):
        yield


def one(folder: Path, pattern: str) -> Path:
    (path,) = folder.rglob(pattern)
    return path


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for row in chain([header, ["---"] * len(header)], rows):
        cells = (_figure(cell) if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
