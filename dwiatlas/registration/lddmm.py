"""LDDMM over image space and q-space at once (Beg et al. 2005; Hsu et al. 2012).

The energy is weight * log(mismatch), plus the mean over time of |L v_t|^2 / 2 for the spatial
velocity v, where L = gamma - alpha Laplacian. v does not depend on q, so there is one anatomical
map. In the mode "tied", q follows that map's Jacobian. In the mode "free", q has a velocity w_t,
which is penalised like v. w is indexed by the fixed image's x, which gives the same flows as
indexing it by the moving point.

The optimiser's state, times sqrt(T / (L^2 + stiffness)) for T time steps, gives the coefficients of
the velocities' cosine modes. With no stiffness, gradient descent on it is Beg's, K times the force.
With some, it reaches fine detail in far fewer steps. The energy and its minimum are the same.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import SpectrumSettings
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image, scattered
from dwiatlas.fields.interpolation import regridded, sample, splatted
from dwiatlas.fields.jacobian import determinants
from dwiatlas.fields.q_map import QMap, covector_map, node_weights
from dwiatlas.fields.warp import Warp
from dwiatlas.recon.spectrum import SpectrumImage, quick_odfs
from dwiatlas.registration import flows
from dwiatlas.registration.channels import Channels
from dwiatlas.registration.descent import LEAST_VOLUME, Dual, descend
from dwiatlas.registration.field_cost import FieldCost, compared_region
from dwiatlas.registration.matched import as_compared, matched_cost
from dwiatlas.registration.pyramid import level_grid
from dwiatlas.registration.spectrum_mismatch import SpectrumMismatch
from dwiatlas.sphere.lattice import Lattice
from dwiatlas.sphere.lattice_volume import LatticeVolume, QReading

_FLOOR = 1e-4  # Added to the mismatch, as a fraction of the fixed image's sum of squares.
_Q_COARSENING = 2.0  # The spacing of w's spatial grid, relative to v's.
_MOST_EXTRAPOLATION = 1.05  # The largest |q| compared, relative to the moving scan's largest.


@dataclass(frozen=True, eq=False)
class Velocities:
    """The layout of the optimiser's state at one resolution.

    The state is a 2-D array. It has a row for each time step, holding v's modes and then any of w.

    Attributes
    ----------
    box : Grid
        The template's grid, which the cosine modes span.
    settings : SpectrumSettings
    level : int
        The resolution, as an index into `settings.levels`.
    """

    box: Grid
    settings: SpectrumSettings
    level: int

    @property
    def unit(self) -> float:
        """L's unit of length, in mm."""
        return float((self.box.spacing * self.box.shape).max())

    def modes(self) -> list[flows.Modes]:
        """Build the cosine basis of v and, in the mode "free", that of w."""
        settings = self.settings
        spacing = settings.levels[self.level] * self.box.voxel_size
        spacing = max(spacing, settings.flow_spacing * self.unit)
        factors = [1.0, _Q_COARSENING] if settings.mode == "free" else [1.0]
        return [flows.Modes.over(self.box, spacing * factor) for factor in factors]

    def operators(self) -> list[Array]:
        """Compute L^2 for each mode: (modes x, modes y, modes z, 3) for v, and (..., 39) for w."""
        gamma, alpha = self.settings.gamma, self.settings.alpha
        q_eigenvalues = np.zeros(3), np.repeat(flows.q_modes()[1], 3)
        return [
            dense((gamma + alpha * (modes.laplacian + q_eigenvalue)) ** 2)
            for modes, q_eigenvalue in zip(self.modes(), q_eigenvalues, strict=False)
        ]

    def parts(self, state: Array) -> list[Array]:
        """Split a state into views for v and any w, shaped as `operators` after an axis of time."""
        shapes = [operator.shape for operator in self.operators()]
        pieces = np.split(state, np.cumsum([np.prod(shape) for shape in shapes])[:-1], axis=1)
        return [part.reshape(-1, *shape) for part, shape in zip(pieces, shapes, strict=True)]

    def resumed(self, hint: Array | None) -> Array:
        """Convert a warp's hint, which is the state of any level, to a state of this level.

        The modes that both levels have are copied. With no hint that fits, the state is zero.
        """
        state = np.zeros(self.shape, np.float32)
        for level in range(len(self.settings.levels)):
            if hint is not None and (earlier := replace(self, level=level)).shape == hint.shape:
                for new, old in zip(self.parts(state), earlier.parts(hint), strict=True):
                    shared = tuple(map(slice, np.minimum(new.shape, old.shape)))
                    new[shared] = old[shared]
        return state

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the state: (time steps, unknowns at each)."""
        return self.settings.time_steps, sum(operator.size for operator in self.operators())


class Energy:
    """The LDDMM energy at one resolution, as a function of the optimiser's state.

    Parameters
    ----------
    moving : SpectrumImage
    fixed : Image
        Its oriented channels are the signal at the points of `lattice`.
    lattice : Lattice
    affine : (4, 4) array
        From the fixed world to the moving one.
    velocities : Velocities
        The resolution, the settings and the layout of the state.
    """

    def __init__(
        self,
        moving: SpectrumImage,
        fixed: Image,
        lattice: Lattice,
        affine: Array,
        velocities: Velocities,
    ) -> None:
        settings = velocities.settings
        grid, sigma = level_grid(velocities.box, settings.levels[velocities.level])
        # An ODF says nothing of where in q-space the signal lies, so a free q needs the signal.
        if settings.cost == "matched" and settings.mode == "tied":
            pair = _compared(moving, moving.lattice), _compared(fixed, lattice)
            self._cost, sum_of_squares = matched_cost(*pair, affine, grid, sigma)
        else:
            lengths = np.linalg.norm(lattice.q, axis=1)
            q = lattice.q[lengths <= _MOST_EXTRAPOLATION * moving.lattice.reach]
            target = Channels.plain(fixed, [fixed.oriented]).on(grid, sigma)
            self._term, self._cost, sum_of_squares = _full_cost(
                moving, target, q, affine, sigma, radial_trend=settings.radial_trend
            )
            self._reach, self._node_weights = lattice.reach, node_weights(q / lattice.reach)
        self._floor = _FLOOR * sum_of_squares + 1e-30
        self._points, self._affine = grid.positions(), affine

        self._velocities, self._modes = velocities, velocities.modes()
        self._weight, self._unit = settings.data_weight, velocities.unit
        l_squared = np.concatenate([operator.ravel() for operator in velocities.operators()])
        # With the root of T, the sum over times in the state's squared length is a mean.
        self._scales = dense(np.sqrt(settings.time_steps / (l_squared + settings.stiffness)))
        self._penalties = dense(l_squared / (l_squared + settings.stiffness))
        # The nodes of q-space span L's unit of length, which is two reaches.
        self._to_nodes = dense(np.kron(flows.q_modes()[0], np.eye(3)).T * 2 * settings.q_freedom)

    def reach(self, direction: Dual) -> float:
        """Estimate the most that a unit step along a direction moves the map.

        The unit is voxels, or for w tenths of the largest |q|, whichever gives the greater number.
        """
        spatial, *q_parts = self._values(direction.momentum.mean(axis=0, keepdims=True))
        voxels = np.sqrt(squared_lengths(spatial).max()) / self._cost.grid.voxel_size
        return float(max([voxels, *(10 * np.abs(part).max() for part in q_parts)]))

    def __call__(self, state: Dual) -> tuple[float, Dual | None, Warp]:
        """Evaluate the energy of a state.

        Returns
        -------
        energy : float
            Infinite if the map folds.
        gradient : Dual or None
            By the state, or None if the map folds.
        warp : Warp
            The map, on the grid of v's nodes.
        """
        flow_grid, region = self._modes[0].grid, self._cost.region
        spatial, *q_parts = self._values(state.momentum)

        # Forward: integrate the velocities into a map.
        paths = flows.spatial_paths(spatial, flow_grid)
        warp = Warp(flow_grid, self._affine, paths[-1] - paths[0])
        if not determinants(warp.displacement(), flow_grid).min() > LEAST_VOLUME:
            return np.inf, None, warp
        points, q_affine = self._points[region], dense(covector_map(self._affine))
        if q_parts:
            q_grid, q_velocities = self._modes[1].grid, q_parts[0].reshape(len(spatial), -1, 39)
            q_paths = flows.q_paths(q_velocities)
            sources = (q_paths[:, -1].reshape(-1, 3) @ q_affine.T).reshape(*q_grid.shape, 39)
            q_map = QMap(q_grid, self._reach, sources)
            self._term.free = QReading(self._node_weights, q_map.vectors_at(points))
            warp = replace(warp, q_map=q_map)

        fine = sample(warp.displacement(), flow_grid, self._points)
        mismatch, terms = self._cost(fine, composing=False)

        # Backward: take the gradient of weight * log(mismatch) through the flows to the modes.
        factor = np.float32(self._weight / (mismatch + self._floor))
        by_position = terms[region][:, :3] * (factor * np.float32(self._unit))
        adjoint = splatted(by_position, flow_grid, points)
        forces = [flows.spatial_gradient(spatial, flow_grid, paths, adjoint)]
        if q_parts:
            ends = splatted(self._term.by_vectors.reshape(-1, 39), q_grid, points).reshape(-1, 3)
            ends = (ends @ (q_affine * factor * np.float32(self._reach))).reshape(-1, 39)
            by_nodes = flows.q_gradient(q_velocities, q_paths, ends)
            forces.append((by_nodes @ self._to_nodes.T).reshape(q_parts[0].shape))
        pairs = zip(self._modes, forces, strict=True)
        by_mode = [modes.adjoint(force).reshape(len(force), -1) for modes, force in pairs]
        gradient = np.hstack(by_mode)
        penalty_gradient = state.momentum * self._penalties
        penalty = 0.5 * state.dot(Dual(penalty_gradient))
        energy = penalty + self._weight * np.log(mismatch + self._floor)
        return energy, Dual(gradient * self._scales + penalty_gradient), warp

    def _values(self, state: Array) -> list[Array]:
        """Evaluate the velocities at their nodes: v in mm, and any w in units of the reach."""
        parts = self._velocities.parts(state * self._scales)
        spatial, *q_parts = (
            modes.values(part) for modes, part in zip(self._modes, parts, strict=True)
        )
        return [spatial * np.float32(self._unit), *(part @ self._to_nodes for part in q_parts)]


def _compared(image: Image, lattice: Lattice) -> Image:
    """Reduce a DSI signal to its q-ball ODFs and its b=0, for the cost "matched"."""
    filled = image.brain > 0
    odfs = scattered(quick_odfs(image.oriented[filled], lattice), filled)
    return as_compared(image, odfs, image.oriented[..., 0])


def _full_cost(
    moving: SpectrumImage,
    target: Channels,
    q: Array,
    affine: Array,
    sigma: float,
    *,
    radial_trend: bool,
) -> tuple[SpectrumMismatch, FieldCost, float]:
    """Build the squared difference of the signals at the points `q`.

    Returns the term, the cost that sums it, and the target's sum of squares.
    """
    sigma *= float(abs(np.linalg.det(affine)) ** (1 / 3))
    source = Channels.plain(moving, [moving.oriented])
    source = source.at_spacing(sigma, sigma) if sigma else source
    data = source.data[..., : moving.oriented.shape[3]]
    volume = LatticeVolume.of(data, source.grid, moving.lattice, radial_trend=radial_trend)
    region = compared_region(target)
    signal = target.data[region][:, : len(q)]
    term = SpectrumMismatch(volume, affine[:3, :3], q, signal)
    cost = FieldCost(term, region, target.grid, source, affine)
    return term, cost, float(np.square(signal).sum(dtype=float))


def lddmm(
    moving: SpectrumImage,
    fixed: Image,
    lattice: Lattice,
    start: Warp,
    settings: SpectrumSettings,
    levels: Iterable[int],
) -> Warp:
    """Register one DSI image to another by LDDMM, from coarse to fine.

    Parameters
    ----------
    moving : SpectrumImage
    fixed : Image
        Its oriented channels are the signal at the points of `lattice`.
    lattice : Lattice
    start : Warp
        Gives the grid, the affine and, in `hint`, any state to resume from.
    settings : SpectrumSettings
    levels : iterable of int
        The resolutions to run, as indices into `settings.levels`.

    Returns
    -------
    Warp
        On the grid of `start`, with the final state as its `hint`. In the mode "free" it also has
        a `q_map`.
    """
    warp = start
    for level in levels:
        velocities = Velocities(start.grid, settings, level)
        energy = Energy(moving, fixed, lattice, start.affine, velocities)
        state, found, _ = descend(
            energy,
            energy.reach,
            Dual(velocities.resumed(warp.hint)),
            settings.iterations[level],
            settings.tolerance * settings.data_weight,
        )
        field = regridded(found.displacement(), found.grid, start.grid)
        warp = Warp(start.grid, start.affine, field, state.momentum, found.q_map)
    return warp
