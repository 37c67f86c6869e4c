"""Fibre basis functions (Yap and Shen 2012): a voxel's signal as a few fibres and round parts.

A fibre along u gives exp(-b (radial + (axial - radial) (g.u)^2)) at direction g. On one shell that
is a Watson function of concentration -b (axial - radial).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.compute.sparse_fit import sparse_weights
from dwiatlas.sphere.directions import hemisphere
from dwiatlas.sphere.qspace import GradientTable

# Of the isotropic atoms, as multiples of the axial diffusivity: from a noise floor to flowing CSF.
_ISOTROPIC = np.array([0.0, 0.25, 0.5, 1.0, 1.9, 3.2])
_VOXELS_AT_ONCE = 32_768


@dataclass(frozen=True)
class FibreBasis:
    axial: float
    radial: float
    count: int

    @property
    def axes(self) -> Array:
        return hemisphere(self.count)

    def profile(self, table: GradientTable) -> tuple[Array, Array]:
        """For each volume, the height and rate in height * exp(-rate (g.u)^2). 0 high at b=0."""
        heights = np.exp(-table.bvals * self.radial) * table.weighted
        return heights, table.bvals * (self.axial - self.radial)

    def atoms(self, table: GradientTable) -> Array:
        """The signal of a unit amount of each fibre, (count, volumes); 0 at b=0."""
        heights, rates = self.profile(table)
        return heights * np.exp(-rates * (self.axes @ table.directions.T) ** 2)

    def round_atoms(self, table: GradientTable) -> Array:
        """What each column of `Fibres.isotropic` gives, (columns, volumes)."""
        decays = np.exp(-np.outer(_ISOTROPIC * self.axial, table.bvals)) * table.weighted
        return np.vstack([decays, ~table.weighted])


@dataclass(frozen=True, eq=False)
class Fibres:
    """N voxels. Amounts are in units of the signal that they would give at b=0."""

    basis: FibreBasis
    amounts: csr_array
    """(N, basis.count)."""
    isotropic: Array
    """(N, 7): the amount at each isotropic diffusivity, then the measured b=0 signal."""

    def signal(self, table: GradientTable) -> Array:
        """On any table, without reorientation, (N, volumes)."""
        fibres = self.amounts @ dense(self.basis.atoms(table))
        return dense(fibres + self.isotropic @ dense(self.basis.round_atoms(table)))

    def scaled(self, weighted: float, unweighted: float) -> "Fibres":
        factors = dense([weighted] * len(_ISOTROPIC) + [unweighted])
        return replace(
            self, amounts=self.amounts * np.float32(weighted), isotropic=self.isotropic * factors
        )


def decompose(values: Array, table: GradientTable, basis: FibreBasis, penalty: float) -> Fibres:
    """Fit (N, volumes) signals. One shell cannot tell diffusivities apart, so b=0 stays out then.

    Atoms and signals have unit length. That fixes the penalty's scale, and makes one isotropic atom
    cheaper than the many fibres that would add up to it.
    """
    one_shell = len(table.shells()) == 2
    fitted = table.weighted if one_shell else np.ones_like(table.weighted)
    rounds = np.ones((1, len(fitted))) if one_shell else basis.round_atoms(table)[:-1]
    atoms = (np.vstack([basis.atoms(table), rounds]) + ~table.weighted)[:, fitted]
    lengths = np.linalg.norm(atoms, axis=1)
    weights = sparse_weights(atoms / lengths[:, None], values[:, fitted], penalty)
    weights.data /= dense(lengths)[weights.indices]
    weights.data *= np.repeat(_lost_scale(weights, atoms, values, fitted), np.diff(weights.indptr))

    amounts, isotropic = weights[:, : basis.count], weights[:, basis.count :].toarray()
    unweighted = values[:, ~table.weighted].mean(axis=1)
    if one_shell:
        decay = table.shell_bvals()[1] * basis.axial * _ISOTROPIC
        isotropic = _by_diffusivity(isotropic[:, 0], unweighted - amounts.sum(axis=1), decay)
    return Fibres(basis, amounts, dense(np.column_stack([isotropic, unweighted])))


def _lost_scale(weights: csr_array, atoms: Array, values: Array, fitted: Array) -> Array:
    """The factor that undoes the penalty's shrinking of each voxel's signal."""
    factors = np.empty(len(values), np.float32)
    for start in range(0, len(values), _VOXELS_AT_ONCE):
        rows = slice(start, start + _VOXELS_AT_ONCE)
        fit = weights[rows] @ dense(atoms)
        overlap = np.einsum("nv,nv->n", fit, values[rows][:, fitted])
        factors[rows] = overlap / np.maximum(np.einsum("nv,nv->n", fit, fit), 1e-30)
    return factors


def _by_diffusivity(on_shell: Array, unweighted: Array, exponents: Array) -> Array:
    """Amounts at the two diffusivities around a voxel's own: exact on the shell, rough off it."""
    rises = np.exp(np.minimum(exponents, 30))
    own = unweighted / np.maximum(on_shell, 1e-30)
    shares = np.column_stack([np.interp(own, rises, column) for column in np.eye(len(rises))])
    return shares * on_shell[:, None] * rises
