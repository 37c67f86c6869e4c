"""The registration methods. The template loop and the graphs see only `Method`."""

from collections.abc import Callable

from dwiatlas.configs.settings import Settings
from dwiatlas.methods.fbf import FibreMethod
from dwiatlas.methods.protocol import Method
from dwiatlas.methods.sh import HarmonicMethod

_METHODS: dict[str, Callable[[Settings], Method]] = {"sh": HarmonicMethod, "fbf": FibreMethod}


def method_for(settings: Settings) -> Method:
    return _METHODS[settings.method](settings)
