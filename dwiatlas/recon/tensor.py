"""The diffusion tensor, for choosing voxels and for its maps: FA and the diffusivities."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.compute.eigen import eigensystems
from dwiatlas.sphere.directions import distinct_axes, unit
from dwiatlas.sphere.qspace import GradientTable

_GAUSSIAN_B = 1500.0  # s/mm^2 up to which a tensor describes the signal well.
_VOXELS_AT_ONCE = 2000  # So that their logarithms stay in the cache.
_PAIRS = [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]

# Noise can make an eigenvalue 0 or negative. For its logarithm it is raised to this part of the
# brain's median diffusivity, which is well under that of any tissue across its fibres.
_LEAST_EIGENVALUE = 0.05

ENTRIES = tuple(zip(*_PAIRS, strict=True))
"""The rows and the columns of a symmetric matrix's six entries, in MRtrix3's order."""


@dataclass(frozen=True, eq=False)
class Tensors:
    """The diffusion tensors of N voxels: `matrices` is (N, 3, 3), in mm^2/s and world axes."""

    matrices: Array

    @property
    def md(self) -> Array:
        """Mean diffusivity in mm^2/s, (N,); never negative."""
        return np.maximum(np.einsum("nii->n", self.matrices) / 3, 0)

    @cached_property
    def _eigensystem(self) -> tuple[Array, Array]:
        return eigensystems(self.matrices)

    @property
    def logarithms(self) -> Array:
        """The `ENTRIES` of the matrix logarithms, (N, 6)."""
        values, axes = self._eigensystem
        least = max(_LEAST_EIGENVALUE * float(np.median(self.md)), 1e-30)
        return entries_of(_composed(np.log(np.maximum(values, least)), axes))

    @property
    def ad(self) -> Array:
        """Axial diffusivity, the largest eigenvalue, in mm^2/s, (N,); 0 where `md` is."""
        return self._eigensystem[0][:, -1] * (self.md > 0)

    @property
    def fa(self) -> Array:
        """Fractional anisotropy, (N,); 0 where the mean diffusivity is not positive."""
        squared_norms = np.maximum(np.einsum("nij,nij->n", self.matrices, self.matrices), 1e-24)
        return np.sqrt(np.clip(1.5 * (1 - 3 * self.md**2 / squared_norms), 0, 1)) * (self.md > 0)

    @property
    def prolateness(self) -> Array:
        """The cube root of the traceless part's determinant, (N,): high for a single fibre."""
        return np.cbrt(np.linalg.det(self._deviation))

    @property
    def anisotropy(self) -> Array:
        """The traceless part over the tensor's norm, (N, 3, 3). Its norm is proportional to FA."""
        norms = np.linalg.norm(self.matrices, axis=(1, 2), keepdims=True)
        return self._deviation / np.maximum(norms, 1e-12)

    @property
    def _deviation(self) -> Array:
        return self.matrices - self.md[:, None, None] * np.eye(3)

    def chosen(self, voxels: Array) -> "Tensors":
        """Keep the voxels with these flags or indices."""
        return Tensors(self.matrices[voxels])

    def main_axes(self, voxels: Array) -> Array:
        """Return the principal eigenvectors, (voxels, 3), of the voxels with these indices."""
        return np.linalg.eigh(self.matrices[voxels])[1][..., -1]


def tensor_volumes(table: GradientTable) -> Array:
    """Flag the volumes up to b=1500 s/mm^2; or all, if those have fewer than 12 directions."""
    used = table.bvals <= _GAUSSIAN_B
    return used | (distinct_axes(table.directions[used & table.weighted]) < 12)


def fit_tensors(values: Array, table: GradientTable) -> Tensors:
    """Fit tensors to signals (N, volumes), by ordinary least squares on their logarithm.

    Only the `tensor_volumes` are used. A signal under a thousandth of its voxel's brightest is
    raised to that, or its logarithm would dominate.
    """
    used = tensor_volumes(table)
    b, g = table.bvals[used], table.directions[used]
    design = np.column_stack(
        [-b * g[:, i] * g[:, j] * (1 if i == j else 2) for i, j in _PAIRS] + [np.ones_like(b)]
    )
    solving, fitted = np.linalg.pinv(design).T, []
    for chunk in np.array_split(values, 1 + len(values) // _VOXELS_AT_ONCE):
        floor = np.maximum(1e-3 * chunk.max(axis=1, keepdims=True), 1e-20)
        fitted.append(np.log(np.maximum(chunk.compress(used, 1), floor)) @ solving)
    return Tensors(matrices_of(np.concatenate(fitted)))


def entries_of(matrices: Array, order: tuple[tuple[int, ...], ...] = ENTRIES) -> Array:
    """Pick the six entries of symmetric matrices, (..., 3, 3), by their rows and columns."""
    rows, columns = map(np.array, order)
    return matrices[..., rows, columns]


def matrices_of(entries: Array) -> Array:
    """Turn `ENTRIES`, (..., 6), into symmetric matrices, (..., 3, 3)."""
    return entries[..., [[0, 3, 4], [3, 1, 5], [4, 5, 2]]]


def exponentials(matrices: Array) -> Array:
    """Compute the exponentials of symmetric matrices, (N, 3, 3). They are positive definite."""
    values, axes = eigensystems(matrices.astype(float))
    return _composed(np.exp(values), axes)


def reoriented_tensors(matrices: Array, jacobians: Array) -> Array:
    """Turn tensors by preservation of principal direction (Alexander et al. 2001).

    Parameters
    ----------
    matrices : (N, 3, 3) array
        In world axes. Their logarithms serve as well, since those have the same axes.
    jacobians : (N, 3, 3) array
        Of the pull-back.
    """
    values, axes = eigensystems(matrices)  # They come in rising order.
    # The adjugate turns a direction as the inverse does, and exists even in a fold.
    x, y, z = np.moveaxis(jacobians, -1, 0)
    axes = np.stack([np.cross(y, z), np.cross(z, x), np.cross(x, y)], 1) @ axes
    first = unit(axes[..., 2])
    third = unit(np.cross(first, axes[..., 1]))
    return _composed(values, np.stack([third, np.cross(third, first), first], -1))


def _composed(values: Array, axes: Array) -> Array:
    return (axes * values[:, None]) @ axes.transpose(0, 2, 1)
