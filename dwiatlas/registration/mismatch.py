"""The squared difference of two SH images and its derivatives, in one pass.

At a fixed voxel with coefficients f and weight w, whose map has position p and Jacobian J = V R
(a stretch times a rotation),

    e = w |m(p) - g|^2 / 2,  where g is D(R) f, sheared by V if that is asked for.

D is the Wigner matrix. The moving coefficients m and their slopes come from the same voxels, and f
is rotated into the moving frame, so no warped volume is stored. With r the residual, G_k the
generators of D, and T = -w r . dg/dV,

    de/dp = w r . grad m        torque_k = -w r . G_k g - (V T - T V)_ij, for i, j, k in cycle
    de/dJ = ([h]x + T) R,  where (tr(V) I - V) h = torque.

The code calls de/dp the force, de/dJ the stress and T the tension. Arrays over voxels are planar,
(rows, N), with N a multiple of 8.
"""

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.compute.jit import helper, kernel
from dwiatlas.compute.lanes import away_from_zero, fill8, load8, store, total
from dwiatlas.compute.threads import parallel_for
from dwiatlas.compute.vectors import Matrix, Vector, blend, cofactors, cross, dot, times, transposed
from dwiatlas.fields.interpolation import gather8, locate
from dwiatlas.fields.spline import spline8, spline_coefficients, spline_taps
from dwiatlas.registration.channels import Channels
from dwiatlas.sphere.blocks import to_blocks
from dwiatlas.sphere.rotation import (
    Sparse,
    compressed,
    cycle,
    generators,
    polar_rotation,
    rotate_block,
    sparse_row,
)
from dwiatlas.sphere.shear import by_stretch, shear_block, strain_of

FORCE, STEEPNESS, COST = slice(0, 3), 3, 4
"""The rows of `Mismatch.terms`."""
_NO_SHEAR = np.zeros((0, 0))


class Mismatch:
    """The squared difference of two images' channels, as a `Term` for `FieldCost`.

    Parameters
    ----------
    moving, fixed : Channels
        With the same layout of channels.
    region : (X, Y, Z) boolean array
        The fixed voxels to compare.
    reorient : bool
        Whether to reorient the SH coefficients by the Jacobian.
    reorientation_term : bool
        Whether to compute de/dJ. If not, `stress` stays zero.
    large_strain : bool
        Whether to spend more iterations on finding R, as a J far from a rotation needs.
    spline : bool
        Whether to interpolate the moving image by a quadratic B-spline rather than trilinearly.
    shear : (5, S, S) array, optional
        From `Channels.shear`. Without it, reorientation is by R alone.

    Attributes
    ----------
    count, width : int
        The number of voxels in the region, and N: that number rounded up to a multiple of 8.
    fixed : (N / 8, C, 8) array
        The fixed channels, in blocks of eight voxels.
    terms : (5, N) array
        de/dp with p in moving voxels, then w |grad m|^2 per mm^2, then e.
    stress : (9, N) array
        de/dJ, flattened by rows.
    """

    def __init__(
        self,
        moving: Channels,
        fixed: Channels,
        region: Array,
        *,
        reorient: bool = True,
        reorientation_term: bool = True,
        large_strain: bool = False,
        spline: bool = False,
        shear: Array | None = None,
    ) -> None:
        self._spline, self._per_mm2 = spline, dense(moving.grid.spacing**-2)
        self._moving = spline_coefficients(moving.data) if spline else moving.data
        self.count = int(np.count_nonzero(region))
        self.fixed = to_blocks(fixed.data[region])
        self.width = 8 * len(self.fixed)
        self.order = fixed.order if reorient else 0
        polar_steps = 8 if large_strain else 3
        self._polar_steps = polar_steps if self.order > 0 else 0
        self._with_stress = reorientation_term and self.order > 0
        self._shear = compressed(
            np.vstack([*shear]) if shear is not None and self.order else _NO_SHEAR
        )
        self.terms = np.zeros((5, self.width), np.float32)
        self.stress = np.zeros((9, self.width), np.float32)

    def evaluate(self, voxels: Array, jacobians: Array, weights: Array) -> None:
        """Overwrite `terms` and `stress` with their values for a map.

        Parameters
        ----------
        voxels : (3, N) array
            The positions p, in moving voxels.
        jacobians : (9, N) array
            J in world axes, flattened by rows. If all are equal, (9, 8) is enough.
        weights : (N,) array
            w, which must be 0 in the padding.
        """
        parallel_for(
            _evaluate, len(self.fixed),
            self._moving, self._per_mm2, self._spline, self.fixed,
            dense(voxels), dense(jacobians), dense(weights),
            self.order, self._polar_steps, self._with_stress,
            cycle(self.order), generators(self.order), self._shear, self.terms, self.stress,
            grain=512,
        )  # fmt: skip


@helper
def _planar_row(planar: Array, row: int, at: int) -> Vector:
    width = planar.shape[1]
    first = 3 * row * width + at
    return load8(planar, first), load8(planar, first + width), load8(planar, first + 2 * width)


@helper
def planar_matrix(planar: Array, at: int) -> Matrix:
    """Load the 3x3 matrices of voxels `at` to `at + 8` from a (9, N) array, one in each lane."""
    return _planar_row(planar, 0, at), _planar_row(planar, 1, at), _planar_row(planar, 2, at)


@helper
def _stress(stretch: Matrix, rotation: Matrix, torque: Vector, tension: Matrix) -> Matrix:
    """Compute de/dJ from V, R, T and the part of the torque that is -w r . G_k g."""
    (a, b, c), (p, q, r) = stretch, tension
    torque = (
        torque[0] + dot(c, q) - dot(b, r),
        torque[1] + dot(a, r) - dot(c, p),
        torque[2] + dot(b, p) - dot(a, q),
    )
    system = (
        (b[1] + c[2], 0 - a[1], 0 - a[2]),
        (0 - b[0], a[0] + c[2], 0 - b[2]),
        (0 - c[0], 0 - c[1], a[0] + b[1]),
    )
    adjugate = cofactors(system)
    scale = 1 / away_from_zero(dot(system[0], adjugate[0]), 1e-6)
    solved = times(adjugate, (torque[0] * scale, torque[1] * scale, torque[2] * scale))
    x, y, z = transposed(rotation)
    return transposed(
        (
            blend(cross(solved, x), 1, times(tension, x), 1),
            blend(cross(solved, y), 1, times(tension, y), 1),
            blend(cross(solved, z), 1, times(tension, z), 1),
        )
    )


@kernel
def _evaluate(
    start: int,
    stop: int,
    moving: Array,
    per_mm2: Array,
    spline: bool,
    fixed: Array,
    voxels: Array,
    jacobians: Array,
    weights: Array,
    order: int,
    polar_steps: int,
    with_stress: bool,
    axis_cycle: Sparse,
    generator_rows: Sparse,
    shear: Sparse,
    terms: Array,
    stress: Array,
) -> None:
    """Evaluate the module's equations on blocks `start` to `stop`, of eight voxels each.

    `moving` is (X, Y, Z, C), and `per_mm2` is 1 / spacing^2 along its axes. `axis_cycle` and
    `generator_rows` are `cycle` and `generators` for this order. `shear` is the five matrices
    stacked, or empty. `Mismatch` describes the other arguments.
    """
    channels, size, width = fixed.shape[1], (order + 1) * (order + 2) // 2, stress.shape[1]
    # Reorientation has a voxel in each lane, and interpolation a channel. `work` holds g and r in
    # the first layout, and `by_voxel` holds g and then r in the second.
    work = np.empty((2, channels, 8), np.float32)
    by_voxel = np.empty((8, channels), np.float32)
    rates = np.empty((5, (len(shear[0]) - 1) // 5, 8), np.float32)
    jacobian = planar_matrix(jacobians, 0)
    rotation = polar_rotation(jacobian, polar_steps)
    for block in range(start, stop):
        at = 8 * block
        if jacobians.shape[1] == width:
            jacobian = planar_matrix(jacobians, at)
            rotation = polar_rotation(jacobian, polar_steps)
        rotate_block(fixed, at * channels, rotation, order, axis_cycle, work)
        stretch = (
            times(rotation, jacobian[0]), times(rotation, jacobian[1]), times(rotation, jacobian[2])
        )  # fmt: skip
        # With no shear the matrices are empty, so this changes nothing and the tension is zero.
        strain, scale = strain_of(stretch)
        shear_block(work, strain, shear, rates)
        for channel in range(size, channels):
            store(work, 8 * channel, load8(fixed, at * channels + 8 * channel))
        for channel in range(channels):
            for v in range(8):
                by_voxel[v, channel] = work[0, channel, v]

        for v in range(8):
            n = at + v
            x, y, z = voxels[0, n], voxels[1, n], voxels[2, n]
            fx, fy, fz, steepness, cost = fill8(0), fill8(0), fill8(0), fill8(0), fill8(0)
            for first in range(0, channels, 8):
                if spline:
                    value, dx, dy, dz = spline8(moving, spline_taps(moving.shape, x, y, z), first)
                else:
                    value, dx, dy, dz = gather8(moving, locate(moving.shape, x, y, z), first)
                residual = value - load8(by_voxel, v * channels + first)
                store(by_voxel, v * channels + first, residual)
                fx, fy, fz = fx + residual * dx, fy + residual * dy, fz + residual * dz
                steepness += dx * dx * per_mm2[0] + dy * dy * per_mm2[1] + dz * dz * per_mm2[2]
                cost += residual * residual
            weight = weights[n]
            terms[0, n], terms[1, n] = weight * total(fx), weight * total(fy)
            terms[2, n], terms[3, n] = weight * total(fz), weight * total(steepness)
            terms[4, n] = weight * total(cost) * np.float32(0.5)

        if with_stress:
            for channel in range(size):
                for v in range(8):
                    work[1, channel, v] = by_voxel[v, channel]
            tx, ty, tz = fill8(0), fill8(0), fill8(0)
            for channel in range(1, size):
                residual = load8(work, 8 * (channels + channel))
                tx -= residual * sparse_row(generator_rows, channel, work, 0)
                ty -= residual * sparse_row(generator_rows, size + channel, work, 0)
                tz -= residual * sparse_row(generator_rows, 2 * size + channel, work, 0)
            weight8 = load8(weights, at)
            tension = by_stretch(work, 8 * channels, rates, strain, 0 - scale * weight8)
            rows = _stress(stretch, rotation, (tx * weight8, ty * weight8, tz * weight8), tension)
            for row in range(3):
                for column in range(3):
                    store(stress, (3 * row + column) * width + at, rows[row][column])
