"""Write a SLURM job's script from its request, the user's template and the function to call."""

import argparse
import logging
import os
import pickle
import re
import secrets
import shlex
import sys
from collections.abc import Callable
from itertools import takewhile
from pathlib import Path

from dwiatlas.engines.options import Engine
from dwiatlas.engines.resources import Request
from dwiatlas.errors import InputError

_RUN = (
    "import dwiatlas, pickle, sys; pickle.load(open(sys.argv[1], 'rb'))(); "
    "open(sys.argv[2], 'w').close()"
)
_SUFFIXES = ".pickle", ".sh", ".done"


class Scripts:
    """The job scripts of one run, which are kept in `folder`.

    A script's first ``#SBATCH`` lines are our request. By the rules of ``sbatch``, the template's
    lines override it, ``SBATCH_*`` variables override those, and ``sbatch_args`` override all.

    Attributes
    ----------
    arguments
        The plugin argument ``sbatch_args``, split as a shell would.
    clusters
        The clusters that the user asks for, separated by commas. Empty for the local one.
    """

    def __init__(self, folder: Path, engine: Engine) -> None:
        self._folder = folder
        preamble = _preamble(engine.arguments.get("template", "#!/bin/sh"))
        self._shebang, _, self._template = preamble.partition("\n")
        try:
            self.arguments = shlex.split(engine.arguments.get("sbatch_args", ""))
        except ValueError as error:
            raise InputError(f"plugin argument sbatch_args: {error}") from None
        lines, flags = _options(_directives(self._template)), _options(self.arguments)
        if lines.array or flags.array:
            raise InputError("sbatch's --array would run each job several times; leave it out")
        variable = os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS")
        self.clusters: str = flags.clusters or variable or lines.clusters or ""
        # --mem-per-cpu and --mem-per-gpu conflict with --mem, so ours must then be left out.
        in_variable = any(name.startswith("SBATCH_MEM_PER_") for name in os.environ)
        self._sets_memory = lines.memory or flags.memory or in_variable

    def write(self, name: str, call: Callable[[], object], request: Request) -> Path:
        """Write a script that runs `call`, and return its path.

        The path is unique, so it identifies the job in the queue if ``sbatch`` gives no id.
        """
        script = self._folder / f"{name}.{secrets.token_hex(4)}.sh"
        pickled, done = script.with_suffix(".pickle"), script.with_suffix(".done")
        pickled.write_bytes(pickle.dumps(call))
        ours = [f"--job-name=dwiatlas-{name}", f"--output={self.log(name).name}", "--nodes=1"]
        ours += [f"--cpus-per-task={request.cores}", f"--time={request.minutes}"]
        ours += [] if self._sets_memory else [f"--mem={request.megabytes}M"]
        command = shlex.join([sys.executable, "-c", _RUN, str(pickled), str(done)])
        lines = [self._shebang, *(f"#SBATCH {option}" for option in ours), self._template]
        script.write_bytes(os.fsencode("\n".join([*lines, "export NO_ET=1", f"exec {command}\n"])))
        self.log(name).unlink(missing_ok=True)
        return script

    def log(self, name: str) -> Path:
        """Return the file that gets a job's output, unless the user sends it elsewhere."""
        return self._folder / f"{name}.log"

    def withdraw(self, script: Path) -> None:
        """Remove a script's files, so that a job that still starts from it does no work."""
        for suffix in _SUFFIXES:
            script.with_suffix(suffix).unlink(missing_ok=True)

    def withdraw_all(self) -> None:
        """Remove the scripts of earlier runs."""
        for pickled in self._folder.glob("*.pickle"):
            self.withdraw(pickled)

    def owns(self, script: Path) -> bool:
        """Return whether the script is from this run, or an earlier one in this work folder."""
        return script.parent == self._folder

    def has_succeeded(self, script: Path) -> bool:
        """Return whether the script has recorded that its function ran without an error."""
        return script.with_suffix(".done").exists()


def _preamble(template: str) -> str:
    """Return the first lines of each script. As in Nipype, `template` is the text or its file."""
    # Path.is_file raises on text that is too long for a file name.
    if not template.startswith("#") and os.path.isfile(template):  # noqa: PTH113
        template = Path(template).read_text("utf-8-sig")
    elif re.fullmatch(r"[\w~-]*[./][\w./-]+", template):
        raise InputError(f"plugin argument template: there is no file {template}")
    return ("" if template.startswith("#!") else "#!/bin/bash\n") + template.rstrip()


def _directives(template: str) -> list[str]:
    """Return the options in the template's ``#SBATCH`` lines, and warn of lines SLURM ignores."""
    lines = template.splitlines()
    comments = takewhile(lambda line: line.lstrip()[:1] in ("#", ""), lines)
    read = [line for line in comments if line.startswith("#SBATCH")]
    for line in lines:
        if re.match(r"\s*#SBATCH\s", line) and line not in read:
            logging.getLogger("dwiatlas").warning(
                "sbatch ignores the template's %r: it is indented, or follows a command", line
            )
    try:
        return [word for line in read for word in shlex.split(line[7:], comments=True)]
    except ValueError as error:
        raise InputError(f"plugin argument template, in an #SBATCH line: {error}") from None


def _options(words: list[str]) -> argparse.Namespace:
    """Parse the options of ``sbatch`` that affect us: clusters, array and memory per core."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--clusters", "--cluster", "-M", nargs="?")
    parser.add_argument("--array", "-a", nargs="?")
    found = parser.parse_known_args(words)[0]
    found.memory = any(word.startswith("--mem-p") for word in words)
    return found
