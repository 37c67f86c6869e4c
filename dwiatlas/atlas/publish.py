"""Copying finished files from the work folder to the user's output folder.

The folder is updated in place, and only the files that its manifest lists are replaced or deleted.
So the user's files, links and mounted storage in it are never moved, copied or read.
"""

import filecmp
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from dwiatlas.atlas.losses import Update, fingerprint
from dwiatlas.atlas.manifest import MANIFEST, Manifest
from dwiatlas.atlas.names import CONFIG
from dwiatlas.atlas.ownership import nearest_existing, require_free, require_writable
from dwiatlas.atlas.paths import strip_folders
from dwiatlas.errors import DwiatlasError, InputError, first_few, first_lines
from dwiatlas.io.digests import content_digest

STAGING = "derivatives"
"""The subfolder in which a stage lays out its files as they will be in the output folder."""
_COPIERS = 8  # One stream does not fill a cluster's file system.
_FILES_AT_ONCE = 1000  # A waiting task takes memory, and a study can have a million files.


def require_finished(folder: Path) -> None:
    """Refuse a folder that is not an atlas, or whose writing was interrupted."""
    above = Manifest.read(folder.parent)  # Strata are atlases that were published together.
    if Manifest.read(folder).unfinished or (above.unfinished and above.command == "stratify"):
        raise InputError(f"{folder}: it is half written; run the command that built it again")
    if not (folder / CONFIG).is_file():
        raise InputError(f"{folder}: not an atlas folder; it has no config.toml")


def publish(
    files: Iterable[str],
    folder: Path,
    command: str,
    digests: Mapping[str, str] = {},
    edits: Mapping[str, Callable[[Path], None]] = {},
    update: Update | None = None,
) -> None:
    """Copy a run's files into the output folder, and delete those left from an earlier run.

    The files that have changed are first copied under hidden names, so a full disk or a damaged
    file leaves the earlier result whole. Then the old files are deleted before any new one is
    renamed, so the two results never mix. The top-level files make a folder look like a finished
    atlas, so they are deleted first and renamed last. No absolute path stays in a copy.

    Parameters
    ----------
    files : iterable of str
        The files to publish. Each lies under a folder named `STAGING`, and keeps its path
        relative to that.
    folder : Path
        The output folder, which need not exist.
    command : str
        The command's name. The manifest records it, for `require_ours`.
    digests : mapping, optional
        For each file, the `content_digest` that it had when it was made.
    edits : mapping, optional
        For the name of a top-level file, a function that edits its copy before it is published.
    update : Update, optional
        Which earlier files stay, and whether edited ones may be replaced.

    Raises
    ------
    InputError
        If a file of the user's is in the way or has been edited, or a folder that has to change is
        read-only.
    DwiatlasError
        If files do not match their digests. They are deleted, so that the next run remakes them.
    """
    sources = {place_of(Path(file)): Path(file) for file in files}
    before, update = Manifest.read(folder), update or Update()
    require_free(folder, sources)
    _delete(folder, before.incoming)
    kept = (before.files & update.kept) - sources.keys()
    stale = before.files - kept - sources.keys()
    changed = [n for n in sources if _is_top_level(n) or not _same(sources[n], folder / n)]
    touched = [*changed, *(name for name in stale if (folder / name).is_file())]
    for place in sorted({(folder / name).parent for name in touched}):
        require_writable(place)
    with _hidden_copies(folder, changed, replace(before, command=command)) as (copies, pending):
        _copy_and_check([(sources[name], copy) for name, copy in copies.items()], digests)
        for name in edits.keys() & copies.keys():
            edits[name](copies[name])
        for name, copy in copies.items():
            strip_folders(copy, Path(name).suffix)
        # The user may have added or edited files during the run.
        require_free(folder, sources)
        unseen = first_few(sorted(stale - update.seen)) if update.seen is not None else ""
        update.require_no_loss(folder, [f"delete another run's {unseen}"] if unseen else [])
        staying = {name: mark for name, mark in before.fingerprints.items() if name in kept}
        staying |= {name: fingerprint(sources[name], name) for name in sources.keys() - changed}
        fresh = {name: fingerprint(copy, name) for name, copy in copies.items()}
        pending = replace(pending, fingerprints=staying, sources=update.sources)
        if stale or not all(_same(copy, folder / name) for name, copy in copies.items()):
            for name in changed:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            replace(pending, files=before.files.union(sources), unfinished=True).write(folder)
            # Keep .bidsignore until it is replaced, since it may hold lines of the user's.
            outdated = [*(name for name in changed if not name.startswith(".")), *stale]
            _delete(folder, sorted(outdated, key=_is_top_level, reverse=True))
            for name in sorted(changed, key=_is_top_level):
                copies[name].replace(folder / name)
            _prune(folder, stale)
        done = replace(pending, files=kept.union(sources), fingerprints=staying | fresh)
        replace(done, unfinished=False).write(folder)


@contextmanager
def _hidden_copies(
    folder: Path, names: Iterable[str], manifest: Manifest
) -> Iterator[tuple[dict[str, Path], Manifest]]:
    """Yield a hidden path for each file's copy, and a manifest that lists those paths.

    Any copies that remain at the end are deleted. Each lies as near its target as it can, since
    a subfolder may be on another disk, and a file can only be renamed within one.
    """
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    copies = {
        name: nearest_existing((folder / name).parent) / f".dwiatlas-incoming-{number}"
        for number, name in enumerate(names)
    }
    incoming = frozenset(copy.relative_to(folder).as_posix() for copy in copies.values())
    try:
        (pending := replace(manifest, incoming=incoming)).write(folder)
        yield copies, pending
    finally:
        with suppress(OSError):  # Do not hide the first error. The next run clears up too.
            _delete(folder, incoming)
            if (left := Manifest.read(folder)).files:
                replace(left, incoming=frozenset()).write(folder)
            else:
                (folder / MANIFEST).unlink(missing_ok=True)
                if is_new:
                    folder.rmdir()


def _copy_and_check(pairs: Sequence[tuple[Path, Path]], digests: Mapping[str, str]) -> None:
    """Copy each source to its target. The copy is checked, so damage on the way is seen too."""

    def copied_whole(pair: tuple[Path, Path]) -> bool:
        source, copy = pair
        shutil.copyfile(source, copy)
        return str(source) not in digests or content_digest(copy) == digests[str(source)]

    damaged = []
    with ThreadPoolExecutor(_COPIERS) as pool:
        for first in range(0, len(pairs), _FILES_AT_ONCE):
            batch = pairs[first : first + _FILES_AT_ONCE]
            checked = zip(batch, pool.map(copied_whole, batch), strict=True)
            damaged += [source for (source, _), is_whole in checked if not is_whole]
    for source in damaged:
        source.unlink()
    if damaged:
        causes = [f"{source}: this work file was damaged after it was made" for source in damaged]
        advice = "Nothing was published. The same command remakes what is lost."
        raise DwiatlasError(f"{first_lines(causes)}\n  {advice}")


def _same(source: Path, target: Path) -> bool:
    filecmp.clear_cache()  # Its cache would trust an unchanged size and time.
    return target.is_file() and filecmp.cmp(source, target, shallow=False)


def _is_top_level(name: str) -> bool:
    return "/" not in name


def _delete(folder: Path, names: Iterable[str]) -> None:
    for path in (folder / name for name in names):
        if path.is_symlink() or path.is_file():
            path.unlink()


def _prune(folder: Path, deleted: Iterable[str]) -> None:
    """Remove the folders that are now empty. Links and mount points stay, as `rmdir` fails."""
    for name in deleted:
        with suppress(OSError):
            for parent in Path(name).parents[:-1]:
                (folder / parent).rmdir()


def place_of(file: Path) -> str:
    """Return a staged file's path relative to the output folder."""
    return file.relative_to(next(p for p in file.parents if p.name == STAGING)).as_posix()
