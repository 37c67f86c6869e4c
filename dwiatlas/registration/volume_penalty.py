"""A penalty on change of volume: j - 1 - log j at each voxel, where j = det(J)."""

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.compute.jit import kernel
from dwiatlas.compute.lanes import load8, sqrt, store
from dwiatlas.compute.vectors import cofactors, dot
from dwiatlas.registration.mismatch import planar_matrix

# Below about this j the push stops growing, and in a fold it keeps its sign.
_FLATTENED = np.float32(0.1)


@kernel
def add_pressure(jacobians: Array, stress: Array, weight: np.float32, out: Array) -> None:
    """out = stress + weight (1 - 1 / j) cofactors(J). All are planar, (9, N)."""
    width = stress.shape[1]
    for at in range(0, width, 8):
        jacobian = planar_matrix(jacobians, at)
        areas = cofactors(jacobian)
        volume = dot(jacobian[0], areas[0])
        pressure = (volume - 1) * weight / sqrt(volume * volume + _FLATTENED * _FLATTENED)
        for row in range(3):
            for column in range(3):
                entry = (3 * row + column) * width + at
                store(out, entry, load8(stress, entry) + pressure * areas[row][column])
