"""The methods that `Settings` knows of.

A method is a plug-in. It enters itself in `REGISTRY` when its class is defined, and `Settings` then
accepts its name and its section, and lets it check the values. This folder knows no method itself.
"""

from importlib import import_module
from typing import Any, ClassVar, Protocol

from dwiatlas.errors import InputError


class RegisteredMethod(Protocol):
    """What `Settings` asks of a method. `dwiatlas.methods.Method` describes each member."""

    preference: ClassVar[int]
    reads: ClassVar[Any]

    def __init__(self, settings: Any) -> None: ...

    @classmethod
    def takes_shells(cls) -> bool:
        """Return whether the method takes DWI series on shells."""

    def check_settings(self) -> None:
        """Raise `ValueError` for settings that the method cannot honour."""

    @property
    def model(self) -> str:
        """The model that gives the atlas's SH image."""

    @property
    def reorientation_name(self) -> str:
        """How the method reorients a warped scan."""


REGISTRY: dict[str, type[RegisteredMethod]] = {}
"""Every method that has been defined, by name."""

METHOD_MODULES: list[str] = []
"""Modules that define methods. They are slow to load, so each is imported when first needed."""


def method_names() -> tuple[str, ...]:
    """Return the names that the setting `method` takes besides "auto", in order of preference."""
    for module in METHOD_MODULES:
        import_module(module)
    return tuple(sorted(REGISTRY, key=lambda name: (REGISTRY[name].preference, name)))


def registered_method(name: str) -> type[RegisteredMethod]:
    """Return the class of the method called `name`; for "auto", the first choice for shells.

    Raises
    ------
    InputError
        If no method has that name.
    """
    names = method_names()
    if name == "auto":
        name = next(other for other in names if REGISTRY[other].takes_shells())
    if name not in names:
        raise InputError(f"no method {name!r}; the methods are {', '.join(names)}")
    return REGISTRY[name]
