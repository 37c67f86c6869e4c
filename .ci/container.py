"""Follow the Dockerfile without Docker, and build an atlas through its entry point.

A new virtual environment stands for the base image, and a temporary folder for its root. So this
finds a file that is not copied or packaged, and a dependency that is not declared. It cannot find
a system library that the image lacks.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]


def follow(root: Path) -> tuple[list[str], Path, dict[str, str]]:
    """Carry out each instruction. Returns the entry point, its folder and its environment."""
    entry_point, folder, variables = [], root, {"PATH": f"{root}/python/bin:{os.defpath}"}
    for line in (CHECKOUT / "Dockerfile").read_text().splitlines():
        match re.sub(r"(?<= )/", f"{root}/", line).split(maxsplit=1):
            case [] | ["#", *_]:
                pass
            case ["FROM", image]:
                if not image.startswith("python:{}.{}-".format(*sys.version_info)):
                    sys.exit(f"this Python cannot stand for {image}")
                venv.create(root / "python", with_pip=True)
            case ["COPY", paths]:
                *sources, target = paths.split()
                Path(target).mkdir(parents=True, exist_ok=True)
                for source in (CHECKOUT / name for name in sources):
                    if source.is_dir():
                        shutil.copytree(source, target, dirs_exist_ok=True)
                    else:
                        shutil.copy(source, target)
            case ["RUN", command]:
                # It keeps our variables, which tell pip where its packages are.
                environment = os.environ | variables | {"PIP_QUIET": "1"}
                subprocess.run(command, shell=True, check=True, cwd=folder, env=environment)
            case ["ENV", assignment]:
                variables.update([assignment.split("=", 1)])
            case ["WORKDIR", path]:
                (folder := Path(path)).mkdir(parents=True, exist_ok=True)
            case ["ENTRYPOINT", words]:
                entry_point = json.loads(words)
            case _:
                sys.exit(f"cannot follow this line of the Dockerfile: {line}")
    return entry_point, folder, variables


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        entry_point, folder, variables = follow(Path(temporary))
        for words in (["demo", "demo"], ["demo.work/cohort", "atlas", "group", "--preset", "fast"]):
            subprocess.run([*entry_point, *words], check=True, cwd=folder, env=variables)
        if not (folder / "atlas/report.html").is_file():
            sys.exit("the BIDS App wrote no report")
