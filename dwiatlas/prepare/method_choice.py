"""Matching a cohort's data with a registration method."""

from collections.abc import Sequence

from dwiatlas.cohort.scan import Scan
from dwiatlas.errors import InputError
from dwiatlas.methods import require_sampling, suited_method
from dwiatlas.sphere.qspace import GradientTable


def match_method(
    method: str, scans: Sequence[Scan], tables: Sequence[GradientTable | None]
) -> tuple[str, list[str | None]]:
    """Choose a method if none is named, and find the scans whose data it cannot take.

    Parameters
    ----------
    method : str
        A method's name, or "auto".
    scans : sequence of Scan
        The cohort.
    tables : sequence of GradientTable or None
        Each scan's gradient table, or None if it is not DWI.

    Returns
    -------
    method : str
        The method's name, never "auto".
    problems : list of str or None
        For each scan, why the method cannot take it, or None.
    """
    if method == "auto":
        method = suited_method(tables, scalar=any(scan.is_scalar for scan in scans))
    problems: list[str | None] = []
    for scan, table in zip(scans, tables, strict=True):
        try:
            require_sampling(table, method, scalar=scan.is_scalar)
        except InputError as error:
            problems.append(f"{scan.image}: {error}")
        else:
            problems.append(None)
    return method, problems
