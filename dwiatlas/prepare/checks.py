"""Checking a cohort's headers, gradients and masks before any heavy work."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from dwiatlas.cohort.scan import Scan, visit_weights
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError, raise_all
from dwiatlas.fields.grid import Grid
from dwiatlas.io import images
from dwiatlas.io.harmonics import require_harmonics
from dwiatlas.io.responses import name_their_shells
from dwiatlas.methods import method_for
from dwiatlas.metrics.protocols import protocols_of
from dwiatlas.prepare.gradient_cache import cached_gradients
from dwiatlas.prepare.lesions import read_lesion
from dwiatlas.prepare.method_choice import match_method
from dwiatlas.prepare.scalar import require_scalar
from dwiatlas.sphere.qspace import GradientTable, same_shell

_SMALLEST_AXIS = 6
_READERS = 8  # Threads that read headers. They mostly wait for the disk, which may be remote.
_SCANS_AT_ONCE = 1000


def settings_for_cohort(settings: Settings, scans: Sequence[Scan]) -> Settings:
    """Fill in the settings that depend on the cohort.

    Returns
    -------
    Settings
        With a method in place of "auto", and the output's gradient table if the method needs one.

    Raises
    ------
    InputError
        If the method cannot take some scan's data, or some header has the wrong unit.
    """
    tables = [cached_gradients(scan) for scan in scans]
    require_one_scale(scan.image for scan in scans)
    method, problems = match_method(settings.method, scans, tables)
    settings = settings.changed({"method": method})
    raise_all(problems)
    weights = visit_weights(scans)
    return method_for(settings).settings_for(tables, [weights[str(scan)] for scan in scans])


def require_one_scale(paths: Iterable[Path]) -> None:
    """Raise `InputError` if one image's header seems to give the wrong unit of length.

    That is so if two images have similar voxel sizes in their headers but different units, such as
    millimetres and microns. Registration cannot bridge the factor of 1000 between them.
    """
    first: dict[float, tuple[Path, Grid]] = {}
    for path in paths:
        grid = images.read_header(path)[0]
        for other, its_grid in first.values():
            if images.has_lost_its_unit(grid, its_grid):
                raise InputError(
                    f"{path}: by its xyzt_units its voxels are {grid.voxel_size:.3g} mm, and those "
                    f"of {other} are {its_grid.voxel_size:.3g} mm; correct the unit that is wrong"
                )
        first.setdefault(grid.unit, (path, grid))


def require_one_protocol(scans: Sequence[Scan], responses: Sequence[Path]) -> None:
    """Raise `InputError` if response files without b-values would be used for differing shells.

    A file with no line ``# Shells:`` is taken to be for the shells of each scan that it is used on.
    That is only safe if those scans have the same shells.
    """
    if not responses or name_their_shells(responses):
        return
    first: dict[int, tuple[Scan, Sequence[float]]] = {}
    for scan in scans:
        shells = list(table.shell_bvals()) if (table := cached_gradients(scan)) else []
        # Only scans with as many shells as the files have rows are fitted with them at all.
        other, its_shells = first.setdefault(len(shells), (scan, shells))
        if not all(map(same_shell, shells, its_shells)):
            raise InputError(
                f"{responses[0]}: it has no line '# Shells: 0,...' to say which b-values it is "
                f"for, and those of {other} and {scan} differ"
            )


def problems_of(
    scans: Sequence[Scan], method: str = "auto", announce: Callable[[int], None] | None = None
) -> list[str | None]:
    """Find what is wrong with each scan, as far as its headers, gradients and mask show.

    Parameters
    ----------
    scans : sequence of Scan
        The scans to check.
    method : str, default "auto"
        The method that has to take the scans' data.
    announce : callable, optional
        Called after every thousand scans, with the number checked so far.

    Returns
    -------
    list of str or None
        For each scan, its first problem, or None.
    """
    problems, tables = _check_files(scans, announce)
    if tables:
        sound = [scans[index] for index in tables]
        _, unsuited = match_method(method, sound, list(tables.values()))
        for index, problem in zip(tables, unsuited, strict=True):
            problems[index] = problem
    return problems


def check_scans(scans: Sequence[Scan]) -> None:
    """Raise one `InputError` for all the scans whose files are faulty, whatever the method."""
    problems, _ = _check_files(scans)
    raise_all(problems)


def _check_files(
    scans: Sequence[Scan], announce: Callable[[int], None] | None = None
) -> tuple[list[str | None], dict[int, GradientTable | None]]:
    """Return each scan's first problem or None, and the sound scans' gradient tables by index."""
    problems: list[str | None] = [None] * len(scans)
    tables = {}
    with ThreadPoolExecutor(_READERS) as pool:
        for first in range(0, len(scans), _SCANS_AT_ONCE):
            if announce and first:
                announce(first)
            checks = [pool.submit(_checked_table, s) for s in scans[first : first + _SCANS_AT_ONCE]]
            for index, check in enumerate(checks, first):
                try:
                    tables[index] = check.result()
                except InputError as error:
                    problems[index] = str(error)
    return problems, tables


def _checked_table(scan: Scan) -> GradientTable | None:
    """Check all of a scan's files, and return its gradient table if it is DWI."""
    grid, extra = images.read_header(scan.image)
    if min(grid.shape) < _SMALLEST_AXIS:
        raise InputError(f"{scan.image}: {grid.shape} voxels are too few to register in 3-D")
    table = cached_gradients(scan)
    if scan.is_scalar:
        require_scalar(scan.image)
    elif table is None:
        require_harmonics(scan.image, extra)
    if scan.mask:
        images.read_mask(scan.mask, grid, scan.image)
    read_lesion(scan, grid)
    further = *scan.contrasts.values(), *scan.maps.values()
    for path in further:
        if images.read_header(path)[1]:
            raise InputError(f"{path}: a further contrast or map has one volume")
        require_one_scale([scan.image, path])
    for path in (scan.image, *further):
        images.verify(path)
    return table


def planned_origin(scan: Scan) -> dict[str, Any]:
    """Return a scan's name, scanner and protocol as `qc.tsv` will have them, from its headers."""
    grid, volumes = images.read_header(scan.image)
    row = {"scan": str(scan), "scanner": scan.scanner, "spacing": grid.spacing.tolist()}
    if table := cached_gradients(scan):
        acquired = {"bvals": table.shell_bvals(), "volumes": int(table.weighted.sum())}
    else:
        acquired = {"modality": scan.modality} if scan.is_scalar else {"volumes": volumes[0]}
    described = protocols_of([row | acquired | {"echo_time": scan.echo_time}])
    return row | {"protocol": described[str(scan)]}
