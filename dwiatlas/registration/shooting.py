"""Registration by geodesic shooting (Zhang et al. 2013).

The energy of an initial momentum m is <m, K m> / 2 + weight * log(mismatch). The logarithm is the
paper's 1 / sigma^2 with sigma estimated along with the map, so that noisy or unlike scans get
smoother maps. The gradient is the paper's equation 4: the final adjoint, pulled back to time 0.
That is an approximation, so a line search on the true energy decides every step.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.configs.settings import ShootingSettings
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.interpolation import sample, splatted
from dwiatlas.fields.jacobian import determinants
from dwiatlas.registration.field_cost import FieldCost
from dwiatlas.registration.geodesic import Geodesics

_MEMORY = 8
_BACKTRACKS = 4
_FIRST_STEP_VOXELS, _LONGEST_STEP_VOXELS = 0.5, 2.0
_LEAST_VOLUME = 0.05


@dataclass(frozen=True, eq=False)
class _Dual:
    """A momentum with its velocity, so that sums and the metric's products need no smoothing."""

    momentum: Array
    velocity: Array

    def plus(self, factor: float, other: "_Dual") -> "_Dual":
        step = np.float32(factor)
        return _Dual(self.momentum + step * other.momentum, self.velocity + step * other.velocity)

    def times(self, factor: float) -> "_Dual":
        return _Dual(self.momentum * np.float32(factor), self.velocity * np.float32(factor))

    def dot(self, other: "_Dual") -> float:
        return float(np.einsum("xyzc,xyzc->x", self.momentum, other.velocity).sum(dtype=float))


def geodesics_for(grid: Grid, radius: float, settings: ShootingSettings) -> Geodesics:
    """Flows are smooth, so they run on a grid coarser than the images'. `radius` is the brain's."""
    flow_grid = grid.coarsened(np.maximum(settings.flow_spacing * radius / grid.spacing, 1)).padded(
        1
    )
    widths = [width * radius for width in settings.widths]
    return Geodesics(flow_grid, widths, settings.weights, settings.time_steps)


class Shooting:
    """The energy of momenta against one cost, and its descent."""

    def __init__(
        self, cost: FieldCost, geodesics: Geodesics, radius: float, data_weight: float, floor: float
    ) -> None:
        """`floor` is added to the mismatch, so that a perfect match has a finite logarithm."""
        self._cost, self._geodesics, self._floor = cost, geodesics, floor
        self._voxels = cost.grid.positions()
        # With this, the metric's term is a mean over the brain, in units of its radius squared.
        self._weight = data_weight * radius**5 * (4 * np.pi / 3) / geodesics.grid.voxel_size**3

    def descend(
        self, momentum: Array, iterations: int, tolerance: float
    ) -> tuple[Array, Array, list[float]]:
        """L-BFGS in the kernel's metric. Returns the momentum, its field and the energies."""
        state = _Dual(momentum, self._geodesics.velocity(momentum))
        energy, gradient, field = self._evaluate(state)
        if gradient is None:
            state = state.times(0)
            energy, gradient, field = self._evaluate(state)
        energies = [energy]
        history: deque[tuple[_Dual, _Dual]] = deque(maxlen=_MEMORY)
        for _ in range(iterations):
            assert gradient is not None
            direction = _quasi_newton(gradient, history)
            reach = np.sqrt(squared_lengths(direction.velocity).max()) / self._cost.grid.voxel_size
            if not reach > 0:
                break
            step = min(1.0, (_LONGEST_STEP_VOXELS if history else _FIRST_STEP_VOXELS) / reach)
            for _ in range(_BACKTRACKS):
                trial = state.plus(-step, direction)
                new_energy, new_gradient, new_field = self._evaluate(trial)
                if new_gradient is not None and new_energy < energy:
                    break
                step *= 0.3
            else:
                if not history:
                    break
                history.clear()
                continue
            assert new_gradient is not None
            moved, change = direction.times(-step), new_gradient.plus(-1, gradient)
            if moved.dot(change) > 0:
                history.append((moved, change))
            state, energy, gradient, field = trial, new_energy, new_gradient, new_field
            energies.append(energy)
            if len(energies) > 3 and energies[-4] - energy < 3 * tolerance * self._weight:
                break
        return state.momentum, field, energies

    def _evaluate(self, state: _Dual) -> tuple[float, _Dual | None, Array]:
        """The energy, its gradient and the displacement. A map that folds has no gradient."""
        flow, region = self._geodesics, self._cost.region
        field = flow.shoot(state.momentum, state.velocity)
        if not determinants(field, flow.grid).min() > _LEAST_VOLUME:
            return np.inf, None, field
        fine = sample(field, flow.grid, self._voxels)
        mismatch, terms = self._cost(fine, composing=False)
        mismatch += self._floor
        # Dropping each voxel's adjoint where it came from is the pull-back, determinant included.
        adjoint = terms[region][:, :3] * np.float32(self._weight / mismatch)
        pulled = flow.admissible(splatted(adjoint, flow.grid, (self._voxels + fine)[region]))
        energy = 0.5 * state.dot(state) + self._weight * np.log(mismatch)
        return energy, state.plus(1, _Dual(pulled, flow.velocity(pulled))), field


def _quasi_newton(gradient: _Dual, history: deque[tuple[_Dual, _Dual]]) -> _Dual:
    """The two-loop recursion over pairs of a step and its change of gradient."""
    direction, shares = gradient, []
    for step, change in reversed(history):
        shares.append(step.dot(direction) / step.dot(change))
        direction = direction.plus(-shares[-1], change)
    if history:
        step, change = history[-1]
        direction = direction.times(step.dot(change) / change.dot(change))
    for (step, change), share in zip(history, reversed(shares), strict=True):
        direction = direction.plus(share - change.dot(direction) / step.dot(change), step)
    return direction
