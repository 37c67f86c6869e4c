"""A DSI scan as an image over half of its q-space lattice, and its ODFs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid, affine_through
from dwiatlas.fields.image import Image, scattered
from dwiatlas.fields.interpolation import splatted
from dwiatlas.fields.q_map import node_weights
from dwiatlas.fields.warp import Warp
from dwiatlas.recon.qball import funk_radon
from dwiatlas.sphere.directions import hemisphere
from dwiatlas.sphere.harmonics import basis
from dwiatlas.sphere.lattice import Lattice
from dwiatlas.sphere.lattice_volume import LatticeVolume, QReading
from dwiatlas.sphere.qspace import GradientTable

_ODF_AXES = 90
_QBALL_RADII = 0.6, 0.75, 0.9  # The shells of `quick_odfs`, as fractions of the largest |q|.
_PROPAGATOR_SIDE = 17  # In voxels. The largest lattice just fits.
_RAY_RADII = np.linspace(3, 6.8, 20)  # In those voxels. Nearer the origin, P is almost isotropic.
_VOXELS_AT_ONCE = 2000


@dataclass(frozen=True, eq=False)
class SpectrumImage(Image):
    """An image whose oriented channels are the signal at the points of `lattice`."""

    lattice: Lattice

    def extra_arrays(self) -> dict[str, Array]:
        """Return the lattice as arrays to store."""
        lattice = self.lattice
        return {"axes": lattice.axes, "size": np.array([lattice.step_b, lattice.squared_radius])}

    @classmethod
    def restored(cls, image: Image, arrays: Mapping[str, Array]) -> Self:
        """Rebuild the image from its plain `Image` fields and its `extra_arrays`."""
        step_b, squared_radius = arrays["size"].tolist()
        return cls(**vars(image), lattice=Lattice(arrays["axes"], step_b, int(squared_radius)))

    def resampled(
        self, warp: Warp, q: Array, *, radial_trend: bool, reorient: bool = True
    ) -> Image:
        """Resample in image space and q-space at once, by one six-dimensional interpolation.

        Parameters
        ----------
        warp : Warp
            Maps the output grid into this image.
        q : ndarray, shape (P, 3)
            The output's q-space points in world axes, in sqrt(s)/mm.
        radial_trend : bool
            Model the signal's decay with |q| separately from the interpolation; see `Cube`.
        reorient : bool
            Transform q by the warp's q-space map if it has one, or else by its Jacobians.

        Returns
        -------
        Image
            On the warp's grid, with P oriented channels.
        """
        warped = replace(self, oriented=self.oriented[..., :0]).warped(warp, None)
        filled = warped.brain > 0
        points = warp.positions()[filled]
        if reorient and warp.q_map:
            vectors = warp.q_map.vectors_at(warp.grid.positions_of(filled))
            reading = QReading(node_weights(q / warp.q_map.reach), vectors)
        else:
            reorienting_warp = warp if reorient else Warp(warp.grid, np.eye(4))
            reading = QReading.tied(q, reorienting_warp.jacobians(filled))
        volume = LatticeVolume.of(self.oriented, self.grid, self.lattice, radial_trend=radial_trend)
        signal = volume.signal_at(points, reading) / self.known_fraction(points)[:, None]
        return replace(warped, oriented=scattered(signal, filled))


def quick_odfs(values: Array, lattice: Lattice) -> Array:
    """Approximate ODFs cheaply, by the q-ball transform of three shells in outer q-space.

    `values` is (N, lattice channels). The result is SH coefficients of order 4, (N, 15).
    """
    count, table = len(lattice.points), GradientTable.of_shells({1000.0: _ODF_AXES}, 0)
    # Every step is linear, so the response to an impulse at each lattice point gives one matrix.
    impulses = np.eye(count, dtype=np.float32).reshape(count, 1, 1, count)
    grid = Grid((count, 1, 1), np.eye(4))
    volume = LatticeVolume.of(impulses, grid, lattice, radial_trend=True)
    identities = np.tile(np.eye(3, dtype=np.float32), (count, 1, 1))
    shells = [
        volume.signal_at(grid.positions()[:, 0, 0], QReading.tied(q, identities))
        for q in np.multiply.outer(np.multiply(_QBALL_RADII, lattice.reach), table.directions)
    ]
    return values @ funk_radon(np.mean(shells, axis=0), table, 4, 0)


def dsi_odfs(values: Array, lattice: Lattice, order: int) -> Array:
    """Reconstruct ODFs by DSI (Wedeen et al. 2005), without a window on the signal.

    The propagator P is the signal's Fourier transform, with its negative ringing set to zero. The
    ODF is the integral of P r^2 along each ray. DIPY does the same a voxel at a time; here the
    transform and the integral are each one matrix.

    `values` is (N, lattice channels). The result is SH coefficients of unit mass, (N, C).
    """
    axes, side = hemisphere(_ODF_AXES), _PROPAGATOR_SIDE
    grid = Grid((side, side, side), affine_through(np.eye(3), np.full(3, side // 2), np.zeros(3)))
    rays = np.multiply.outer(_RAY_RADII, axes @ lattice.axes).reshape(-1, 3)
    integral = splatted(np.kron(_RAY_RADII[:, None] ** 2, np.eye(len(axes))), grid, rays)
    on_rays = np.asarray(integral.any(axis=-1))
    transform = dense(np.cos(2 * np.pi / side * lattice.points @ grid.positions_of(on_rays).T))
    transform[1:] *= 2  # Each point but the origin stands for its opposite too.
    integral, odfs = integral[on_rays], np.empty((len(values), len(axes)))
    for first in range(0, len(values), _VOXELS_AT_ONCE):
        some = slice(first, first + _VOXELS_AT_ONCE)
        odfs[some] = np.maximum(values[some] @ transform, 0) @ integral
    odfs /= 4 * np.pi * np.maximum(odfs.mean(axis=1, keepdims=True), 1e-30)
    return dense(odfs @ np.linalg.pinv(basis(axes, order)).T)
