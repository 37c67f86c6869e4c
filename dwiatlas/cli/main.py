"""The `dwiatlas` command."""

import gc
import json
import logging
import os
import resource
import signal
import sys
from itertools import chain
from typing import Any

import dwiatlas
from dwiatlas.cli.arguments import parse
from dwiatlas.errors import DwiatlasError, InputError, lacks_memory, out_of_memory


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        kind = "warning: " if record.levelno >= logging.WARNING else ""
        # Looked up each time, since the progress bar stands in for the stream while it shows.
        print(f"dwiatlas: {kind}{record.getMessage()}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> int:
    """Run a command line. Returns 0 when done, 2 for bad input or usage, and otherwise 1."""
    logger, handler = logging.getLogger("dwiatlas"), _Messages()
    level, words = logger.level, sys.argv[1:] if arguments is None else arguments
    logger.addHandler(handler)
    # A scheduler's notice ends the run as Ctrl-C does, so that its jobs are cancelled.
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        options = parse(words)
        logger.setLevel(logging.INFO if options.pop("verbose", False) else logging.WARNING)
        # A path need not be Unicode. Standard error escapes such bytes by itself.
        print(_run(options, words).encode(errors="backslashreplace").decode())
    except Exception as error:
        if not isinstance(error, DwiatlasError) and lacks_memory(error):
            error = out_of_memory(str(error) if isinstance(error, MemoryError) else "")
        if not isinstance(error, DwiatlasError | OSError):
            raise
        print(f"dwiatlas: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("dwiatlas: interrupted", file=sys.stderr)
        return 1
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        signal.signal(signal.SIGTERM, before)
    return 0


def _run(options: dict[str, Any], words: list[str]) -> str:
    # Imported here, so that --help answers at once.
    from dwiatlas.cli.progress import progress_display
    from dwiatlas.compute.allocator import reuse_freed_memory
    from dwiatlas.configs.loading import parse_override
    from dwiatlas.engines.forking import start_early
    from dwiatlas.engines.log import timed

    reuse_freed_memory()
    # No stage uses BLAS's own threads, which would spin while the libraries load.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    command = options.pop("command")
    if "settings" in options:
        options["settings"] = dict(map(parse_override, options["settings"]))
    if "plugin_args" in options:
        options["plugin_args"] = dict(chain(*map(_plugin_arguments, options["plugin_args"])))
    is_local = command in ("build", "add", "compare", "demo", "harmonise") and not options.get(
        "plugin"
    )
    # Under `ulimit -v` the imports may not fit. Here that is one message; there, a traceback.
    is_limited = resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY
    if is_local and options.get("nprocs") != 1 and not is_limited:
        start_early()
    function = _imported(command)
    from dwiatlas.atlas.provenance import from_command_line  # Slow before `_imported`, quick after.

    with from_command_line(["dwiatlas", *words]), timed(f"{command} in all"):
        if command == "check":
            return str(function(**options))
        if command in ("apply", "fit"):
            return f"Done: {function(**options)}"
        with progress_display() as progress:
            folder = function(**options, progress=progress)
    has_report = command != "register" and not options.keys() & {"study", "level"}
    return f"Done. Open {folder / 'report.html'}" if has_report else f"Done: {folder}"


def _imported(command: str) -> Any:
    """Import the command's function, with garbage collection off: all that it makes is kept."""
    gc.disable()
    try:
        return getattr(dwiatlas, command)
    finally:
        gc.freeze()
        gc.enable()


def _plugin_arguments(text: str) -> list[tuple[str, Any]]:
    if text.lstrip().startswith("{"):
        try:
            return list(json.loads(text).items())
        except ValueError as error:
            raise InputError(f"--plugin-args: {text!r} is not valid JSON: {error}") from None
    key, equals, value = text.partition("=")
    if not equals or key.startswith("-"):
        raise InputError(f"--plugin-args takes KEY=VALUE, such as max_jobs=50 (got {text!r})")
    try:
        return [(key, json.loads(value))]
    except ValueError:
        return [(key, value)]
