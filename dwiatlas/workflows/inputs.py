"""Bookkeeping from the graph's `inputnode` to each scan's files."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

from dwiatlas.cohort.scan import Scan
from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError, raise_all
from dwiatlas.nodes.missing import SKIPPED, Failure
from dwiatlas.nodes.results import Values
from dwiatlas.prepare.checks import problems_of, settings_for_cohort
from dwiatlas.stages.inputs import require_dwi, scan_of
from dwiatlas.stages.step import bookkeeping

FILE_LISTS = "dwi_files", "bval_files", "bvec_files", "grad_files", "mask_files"
"""The fields of `inputnode`."""


@bookkeeping("scans", "table")
def list_scans(
    planned: Sequence[Scan],
    files_known: bool,
    settings: Settings,
    choose_table: bool,
    **file_lists: Any,
) -> Values:
    """Give the planned scans the files that arrived on `inputnode`.

    Returns
    -------
    dict
        `scans`, by name; and with `choose_table`, the output's gradient `table`.
    """
    if not files_known and "dwi_files" not in file_lists:
        raise InputError("inputnode.dwi_files is neither set nor connected")
    rows = zip(*(_one_for_each(planned, field, file_lists) for field in FILE_LISTS), strict=True)
    scans: dict[str, Scan | Failure] = {}
    for scan, row in zip(planned, rows, strict=True):
        try:
            scans[str(scan)] = _with_files(scan, files_known, *row) if file_lists else scan
        except InputError as error:
            scans[str(scan)] = Failure(str(error))
    if choose_table:
        readable = [scan for scan in scans.values() if isinstance(scan, Scan)]
        problems = zip(readable, problems_of(readable, settings.method), strict=True)
        scans |= {str(scan): Failure(problem) for scan, problem in problems if problem}
    sound = sorted((scan for scan in scans.values() if isinstance(scan, Scan)), key=str)
    if not sound or not settings.template.skip_failed:
        raise_all([scan.cause for scan in scans.values() if isinstance(scan, Failure)])
    table = list(settings_for_cohort(settings, sound).fbf.table) if choose_table else None
    return {"scans": scans, "table": table}


@bookkeeping("name", "subject", "scan", "files", "maps", "unmasked_file", "lesion_file")
def each_scan(scans: dict[str, Scan | Failure], scan: str, by_scan: bool = False) -> Values:
    """Pick one scan, and take it apart for the nodes that need only some of it.

    Its further `maps` go apart, so that a change to them reruns only the step that reads them. If
    it has a mask of its own, `unmasked_file` is skipped, and so is the stage "mask". With `by_scan`
    each scan counts as a `subject`.
    """
    picked, names = scans[scan], {"name": scan}
    names["subject"] = scan if by_scan else ScanId.parse(scan).subject_name
    if isinstance(picked, Failure):
        return names | dict.fromkeys(["scan", "files", "maps", "unmasked_file"], picked)
    return names | {
        "scan": replace(picked, maps={}, covariates={}),
        "files": list(map(str, sorted(picked.files, key=lambda path: path.name))),
        "maps": {name: str(path) for name, path in picked.maps.items()},
        "lesion_file": str(picked.lesion) if picked.lesion and not picked.lesion_drawn_on else None,
        "unmasked_file": SKIPPED if picked.mask else str(picked.image),
    }


def _one_for_each(scans: Sequence[Scan], field: str, file_lists: Values) -> Sequence[Any]:
    files = file_lists.get(field, [None] * len(scans))
    if isinstance(files, str | PathLike):  # Nipype unwraps some lists of one item.
        files = [files]
    if len(files) != len(scans):
        raise InputError(f"inputnode.{field} has {len(files)} files for {len(scans)} scans")
    return files


def _with_files(
    scan: Scan, files_known: bool, dwi: Any, bval: Any, bvec: Any, grad: Any, mask: Any
) -> Scan:
    """Put the files that arrived for a scan in place of those planned. None stands for no file."""
    if not dwi and not files_known:
        raise InputError(f"inputnode.dwi_files has no file for {scan}")
    if dwi or bval or bvec or grad:
        if files_known and not scan.is_dwi:
            raise InputError(f"{scan.image}: a precomputed SH image cannot be given DWI files")
        arrived = scan_of(dwi or scan.image, None, bval, bvec, grad)
        if not arrived.image.is_file():
            raise InputError(f"{arrived.image}: no such file")
        files = require_dwi(arrived)
        scan = replace(scan, image=files.image, bval=files.bval, bvec=files.bvec, grad=files.grad)
    scan = replace(scan, mask=mask or scan.mask)
    if absent := next((path for path in scan.files if not path.is_file()), None):
        raise InputError(f"{absent}: no such file")
    return scan
