"""The registration methods. The rest of the package sees them only as a `Method`.

Every module of this folder is imported here, and a subclass of `Method` that sets `name` registers
itself. So a new method is one new module: see `docs/adding-a-method.md`.
"""

import pkgutil
from importlib import import_module

from dwiatlas.configs.registry import method_names
from dwiatlas.configs.settings import Section
from dwiatlas.fields.image import Image
from dwiatlas.fields.warp import Warp
from dwiatlas.methods.protocol import OPERATIONS, Method, Operation, Rates, as_scan
from dwiatlas.methods.selection import (
    method_class,
    method_for,
    require_sampling,
    settings_read,
    suited_method,
)
from dwiatlas.methods.series import SeriesMethod
from dwiatlas.methods.sh import HarmonicMethod
from dwiatlas.sphere.sampling import LATTICE, PRECOMPUTED, SCALAR, SCATTERED, SHELLS

__all__ = [
    "LATTICE",
    "OPERATIONS",
    "PRECOMPUTED",
    "SCALAR",
    "SCATTERED",
    "SHELLS",
    "HarmonicMethod",
    "Image",
    "Method",
    "Operation",
    "Rates",
    "Section",
    "SeriesMethod",
    "Warp",
    "as_scan",
    "method_class",
    "method_for",
    "method_names",
    "require_sampling",
    "settings_read",
    "suited_method",
]

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
