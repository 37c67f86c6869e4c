"""Multi-tissue constrained spherical deconvolution (Jeurissen 2014).

Minimise |H x - s|^2 subject to A x >= 0, where A samples the FOD and the isotropic tissues. With
H'H = L L' and y = L'x, that is the point of a cone nearest the unconstrained fit, which is the
residual of a non-negative least-squares problem over the cone's normals.
"""

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.compute.nonnegative import nonnegative_residuals
from dwiatlas.recon.response import Response
from dwiatlas.sphere.directions import distinct_axes, hemisphere
from dwiatlas.sphere.harmonics import basis, order_of, orders, size_of
from dwiatlas.sphere.qspace import GradientTable

CONSTRAINED_AXES = 300
_RIDGE = 1e-8
_VOXELS_AT_ONCE = 50_000


def csd_order(table: GradientTable, limit: int) -> int:
    """Non-negativity supplies some information: two directions serve three coefficients."""
    return min(limit, order_of(int(1.5 * distinct_axes(table.directions[table.weighted]))))


def fit_csd(
    values: Array, table: GradientTable, response: Response, order: int
) -> tuple[Array, dict[str, Array]]:
    """The FODs (N, size) of signals (N, volumes), and each isotropic tissue's l=0 coefficient."""
    isotropic = [name for name in response.tissues if name != "wm"]
    forward = forward_matrix(table, response, order)
    constraints = block_diag(basis(hemisphere(CONSTRAINED_AXES), order), np.eye(len(isotropic)))
    normal = forward.T @ forward
    lower = np.linalg.cholesky(normal + _RIDGE * normal.diagonal().max() * np.eye(len(normal)))
    whiten = solve_triangular(lower, np.eye(len(lower)), lower=True)
    normals, project = constraints @ whiten.T, forward @ whiten.T
    fit = np.concatenate(
        [
            dense(nonnegative_residuals(-normals, piece @ project) @ whiten)
            for piece in np.array_split(values, 1 + len(values) // _VOXELS_AT_ONCE)
        ]
    )
    fods, others = np.split(fit, [size_of(order)], axis=1)
    return fods, dict(zip(isotropic, np.maximum(others, 0).T, strict=True))


def forward_matrix(table: GradientTable, response: Response, order: int) -> Array:
    """H: from FOD coefficients, then isotropic amounts, to the signal."""
    degree = orders(order)
    harmonics = basis(np.where(table.weighted[:, None], table.directions, [0, 0, 1]), order)
    shell_of = table.shell_indices()
    gains = response.tissues["wm"][shell_of][:, degree // 2] * np.sqrt(4 * np.pi / (2 * degree + 1))
    isotropic = [zonal[shell_of] for name, zonal in response.tissues.items() if name != "wm"]
    return np.hstack([harmonics * gains, *isotropic])
