"""How a gradient table samples q-space."""

from functools import lru_cache

import numpy as np

from dwiatlas.sphere.lattice import lattice_of
from dwiatlas.sphere.qspace import GradientTable

# Each completes "the data are ..." in a message.
PRECOMPUTED = "precomputed SH coefficients"
SCALAR = "scalar images"
SHELLS = "on shells"
LATTICE = "on a Cartesian q-space lattice (DSI)"
SCATTERED = "scattered in q-space, on neither shells nor a whole lattice"


def sampling_of(table: GradientTable | None, *, scalar: bool = False) -> str:
    """Classify a scan's gradient table.

    Parameters
    ----------
    table : GradientTable or None
        None stands for a precomputed SH image.
    scalar : bool
        Whether it stands for a scalar image instead.

    Returns
    -------
    str
        One of `PRECOMPUTED`, `SCALAR`, `SHELLS`, `LATTICE` and `SCATTERED`.
    """
    if table is None:
        return SCALAR if scalar else PRECOMPUTED
    return _classify(np.column_stack([table.directions, table.bvals]).astype(float).tobytes())


# Fitting a lattice takes milliseconds, and a study asks about each scan several times. The key is
# the table's content, so an edited file cannot get an old answer.
@lru_cache(maxsize=2048)
def _classify(content: bytes) -> str:
    rows = np.frombuffer(content).reshape(-1, 4)
    table = GradientTable(rows[:, :3], rows[:, 3])
    if lattice_of(table):
        return LATTICE
    return SHELLS if table.has_shells() else SCATTERED
