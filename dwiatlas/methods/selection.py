"""Finding a method: by its name, from the settings, or to suit the data."""

from collections.abc import Iterable
from typing import cast

from dwiatlas.configs.registry import method_names, registered_method
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.methods.protocol import Method, Operation
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.sphere.sampling import sampling_of


def method_class(name: str) -> type[Method]:
    """Return the class of the method called `name`.

    A graph replaces "auto" by what suits its cohort. A stage that runs alone sees no cohort, so
    here "auto" stands for the first choice for data on shells.

    Raises
    ------
    InputError
        If no method has that name.
    """
    return cast(type[Method], registered_method(name))


def method_for(settings: Settings) -> Method:
    """Return the method that `settings.method` names, set up with these settings."""
    return method_class(settings.method)(settings)


def settings_read(settings: Settings, *operations: Operation) -> tuple[str, ...]:
    """Name the settings on which some operations of the chosen method depend.

    Parameters
    ----------
    settings : Settings
        Chooses the method.
    *operations : str
        Any of `OPERATIONS`. `Method.reads` says what each covers.

    Returns
    -------
    tuple of str
        Sorted names of sections and single settings, for `Settings.restricted_to`. "method" is one.

    Examples
    --------
    >>> settings_read(Settings(method="dsi"), "warp", "average")
    ('dsi.radial_trend', 'fbf.table', 'method', 'template.average')
    """
    reads = method_class(settings.method).reads
    return tuple(sorted({"method"}.union(*(reads[operation] for operation in operations))))


def suited_method(tables: Iterable[GradientTable | None], *, scalar: bool = False) -> str:
    """Return the name of the preferred method among those that take every scan.

    If none takes them all, it is the preferred method for the first scan.

    Parameters
    ----------
    tables : iterable of GradientTable or None
        Each scan's gradient table, or None for a precomputed SH image. It must not be empty.
    scalar : bool
        Whether None stands for a scalar image instead.
    """
    samplings = [sampling_of(table, scalar=scalar) for table in tables]
    candidates = _methods_taking(samplings[0])
    for name in candidates:
        if set(samplings) <= set(method_class(name).samplings):
            return name
    return candidates[0]


def require_sampling(table: GradientTable | None, method: str, *, scalar: bool = False) -> None:
    """Check that the method of this name takes data with this gradient table.

    `scalar` is as in `suited_method`.

    Raises
    ------
    InputError
        If it does not. The message names a method that does.
    """
    sampling = sampling_of(table, scalar=scalar)
    if sampling not in method_class(method).samplings:
        raise InputError(
            f"the data are {sampling}, which the method {method} cannot take; "
            f"use --method {_methods_taking(sampling)[0]}"
        )


def _methods_taking(sampling: str) -> list[str]:
    return [name for name in method_names() if sampling in method_class(name).samplings]
