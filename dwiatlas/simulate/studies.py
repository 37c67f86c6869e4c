"""Small studies with a known result, and a labelled standard brain, for the tutorial."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid
from dwiatlas.simulate.anatomy import TRACTS, Tissues, tissues_at, tract_axes
from dwiatlas.simulate.scans import (
    Map,
    SimulatedScan,
    head_grid,
    random_map,
    shell_table,
    simulate_scan,
)

STUDIES = "patients", "visits", "sites", "norms"

_VOXEL_MM, _SHELLS = 5.0, {2000.0: 20}
_AGES = 34, 41, 52, 47, 63, 66
# The middle of the right superior longitudinal tract, and the s.d. of the region that shrinks.
_LOSS_AT, _LOSS_MM = (36.0, -8.0, 27.0), 18.0
_NARROWING, _THINNING = 0.2, 0.8
_CONTROLS = 20


def simulate_study(kind: str) -> Iterator[tuple[str, SimulatedScan, dict[str, str]]]:
    """Simulate a study in which the right longitudinal tract narrows, or loses fibres.

    Parameters
    ----------
    kind : {"patients", "visits", "sites", "norms"}
        Three controls and three patients; three patients before and after; four controls and four
        patients at two sites; or twenty controls, and one patient whose tract has lost fibres.

    Yields
    ------
    name : str
        Such as "sub-01_ses-2".
    scan : SimulatedScan
    covariates : dict of str
    """
    return {"sites": _two_sites, "norms": _one_patient}.get(kind, lambda: _pairs(kind))()


def _pairs(kind: str) -> Iterator[tuple[str, SimulatedScan, dict[str, str]]]:
    grid, table = head_grid(_VOXEL_MM), shell_table(_SHELLS)
    for index, age in enumerate(_AGES):
        pair, is_ill = divmod(index, 2)
        if kind == "patients":
            name, seed = f"sub-{index + 1:02d}", index
            covariates = {"group": "patient" if is_ill else "control", "age": str(age)}
        else:
            name, seed = f"sub-{pair + 1:02d}_ses-{is_ill + 1}", pair
            covariates = {"years": "2" if is_ill else "0"}
        shape, noise = random_map(np.random.default_rng(seed)), np.random.default_rng([index, 1])
        yield (
            name,
            simulate_scan(_narrowed(shape) if is_ill else shape, grid, table, noise),
            covariates,
        )


def _two_sites() -> Iterator[tuple[str, SimulatedScan, dict[str, str]]]:
    """The second site has most of the patients, a higher b-value, coarser voxels and more noise."""
    for index in range(8):
        is_second, is_ill = index >= 4, index in (3, 5, 6, 7)
        grid = head_grid(6.5 if is_second else 5.5)
        table = shell_table({2500.0: 16} if is_second else _SHELLS)
        shape, noise = random_map(np.random.default_rng(index)), np.random.default_rng([index, 2])
        anatomy = _narrowed(shape) if is_ill else shape
        scan = simulate_scan(anatomy, grid, table, noise, snr=20 if is_second else 30)
        covariates = {"group": "patient" if is_ill else "control", "site": "AB"[is_second]}
        yield f"sub-{index + 1:02d}", scan, covariates


def _one_patient() -> Iterator[tuple[str, SimulatedScan, dict[str, str]]]:
    grid, table = head_grid(6.0), shell_table(_SHELLS)
    for index in range(_CONTROLS + 1):
        is_ill, rng = index == _CONTROLS, np.random.default_rng([index, 3])
        anatomy = thinned if is_ill else tissues_at
        scan = simulate_scan(random_map(rng), grid, table, rng, anatomy=anatomy)
        age = 45 if is_ill else 25 + 2 * index
        covariates = {"group": "patient" if is_ill else "control", "age": str(age)}
        yield f"sub-{index + 1:02d}", scan, covariates


def thinned(points: Array) -> Tissues:
    """Return the tissues of a head whose right longitudinal tract has lost fibres at its middle."""
    tissues, tract = tissues_at(points), TRACTS.index("longitudinal")
    lost = _THINNING * _nearness(points - _LOSS_AT) * tissues.fibres[:, tract]
    tissues.fibres[:, tract] -= lost
    return replace(tissues, grey=tissues.grey + np.linalg.norm(lost, axis=1))


def standard_streamlines() -> dict[str, list[Array]]:
    """Make streamlines of the upper longitudinal and the corticospinal tracts, by their names."""
    rng, bundles = np.random.default_rng(0), dict[str, list[Array]]()
    for tract, axes in (("longitudinal", slice(1)), ("corticospinal", slice(None))):
        # Their ends reach beyond the white matter.
        curves = tract_axes(tract)[axes, 12:-12]
        right = curves[rng.integers(len(curves), size=200)] + rng.uniform(-3, 3, (200, 1, 3))
        bundles |= {f"left-{tract}": list(right * (-1, 1, 1)), f"right-{tract}": list(right)}
    return bundles


def standard_brain(voxel_size: float = 2.5) -> tuple[Grid, Array, Array, list[str]]:
    """Make a T1 of the simulated brain, without its head, and label its tracts.

    Returns
    -------
    grid : Grid
    t1 : (X, Y, Z) array
    labels : (X, Y, Z) int32 array
    names : list of str
        Of the labels, from 1 on.
    """
    grid = head_grid(voxel_size)
    points = grid.positions().reshape(-1, 3).astype(float)
    tissues = tissues_at(points)
    fibres = np.linalg.norm(tissues.fibres, axis=-1)
    t1 = fibres.sum(axis=1) + 0.6 * tissues.grey + 0.15 * tissues.fluid * tissues.brain
    tracts = fibres[:, : len(TRACTS)]
    labels = (1 + 2 * tracts.argmax(axis=1) + (points[:, 0] > 0)) * (tracts.max(axis=1) > 0.4)
    names = [f"{side} {tract}" for tract in TRACTS for side in ("left", "right")]
    # The lower bundle of that name is left unlabelled.
    labels[(tracts.argmax(axis=1) == TRACTS.index("longitudinal")) & (points[:, 2] < 10)] = 0
    return grid, dense(t1).reshape(grid.shape), labels.astype(np.int32).reshape(grid.shape), names


def _narrowed(to_anatomy: Map) -> Map:
    """Make the tract thinner in a scan, by mapping points near it further from its axis."""

    def narrowed(points: Array) -> Array:
        offsets = to_anatomy(points) - _LOSS_AT
        return _LOSS_AT + offsets * (1 + _NARROWING * _nearness(offsets) * np.array([1, 0, 1]))

    return narrowed


def _nearness(offsets: Array) -> Array:
    return np.exp(-np.square(offsets / _LOSS_MM).sum(axis=-1, keepdims=True) / 2)
