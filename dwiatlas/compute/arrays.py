"""The array type of annotations, and the layout that kernels take."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


def dense(values: ArrayLike) -> Array:
    """Writable C-ordered float32, copied only if need be: any other layout compiles anew."""
    return np.require(values, np.float32, ["C", "W", "E"])
