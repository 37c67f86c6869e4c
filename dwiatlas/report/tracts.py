"""The pictures of tracts in the report of `measure`, and the charts of their profiles."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from dwiatlas.atlas.region_table import SIZES, RegionTable
from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid, moved
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import inside, sample
from dwiatlas.metrics.regions import Regions
from dwiatlas.report.figures import encoded

_SAMPLES, _ZOOM = 72, 2  # Along each side of the brain's cube, and pixels for each.
_MOST_GROUPS = 8  # A page has so many colours.
_MOST_CHARTS = 400  # The limit for all measures together. A browser is slow to lay out more.
_HEIGHT, _STEP = 100, 3  # Of a chart and between its nodes, in the units of its SVG.


class Projections:
    """Views through a template from the side, from behind and from above, to draw tracts on."""

    def __init__(self, template: Image) -> None:
        brain = template.grid.positions_of(template.mask)
        step = 1.05 * np.ptp(brain, axis=0).max() / _SAMPLES
        affine = np.diag([step, step, step, 1.0])
        affine[:3, 3] = (brain.min(axis=0) + brain.max(axis=0) - step * (_SAMPLES - 1)) / 2
        self._cube, self._grid = Grid((_SAMPLES, _SAMPLES, _SAMPLES), affine), template.grid
        self._anatomy = _views(self._resampled(template.oriented[..., 0] * template.mask), np.sum)

    def picture(self, tracts: Regions, row: int, start: Array | None) -> str:
        """Draw one of the `tracts` in orange, with a blue dot at the `start` of its profile."""
        volume = np.zeros(self._grid.shape, np.float32)
        weights = tracts.samples[[row]] if start is not None else tracts.shares[[row]]
        volume.flat[tracts.voxels] = weights.toarray()[0]
        opacity = np.sqrt(_views(self._resampled(volume), np.max))[..., None]
        rgb = (1 - opacity) * 0.75 * self._anatomy[..., None] + opacity * [1, 0.6, 0.1]
        if start is not None:
            offsets = np.indices(self._cube.shape).T - moved(self._cube.to_voxels, start)
            rgb[_views(np.linalg.norm(offsets, axis=-1).T < 2, np.max) > 0] = 0.2, 0.6, 1
        return encoded(rgb.repeat(_ZOOM, 0).repeat(_ZOOM, 1))

    def _resampled(self, volume: Array) -> Array:
        points = self._cube.positions()
        return sample(dense(volume), self._grid, points) * inside(self._grid, points)


def _views(cube: Array, reduce: Any) -> Array:
    """Project a cube along each world axis, and scale each view to a largest value of 1."""
    views = [reduce(dense(cube), axis=axis).T[::-1].clip(0) for axis in range(3)]
    return np.hstack([view / max(view.max(), 1e-30) for view in views])


def profile_charts(table: RegionTable, groups: Sequence[str | None]) -> dict[str, Any]:
    """Lay out a chart for each measure and tract, with a curve for each of the scans' `groups`.

    Returns
    -------
    dict
        "groups" holds each group's name and size, and "charts" the charts by measure.
    """
    named = np.array([group or ("no group" if any(groups) else "all") for group in groups])
    largest = sorted(Counter(named.tolist()).most_common(_MOST_GROUPS))
    members = [named == group for group, _ in largest]
    columns = list(enumerate(table.measures))[len(SIZES) :]
    columns.sort(key=lambda column: column[1] not in ("fa", "md", *table.at_fixels))
    charts = {
        measure: [
            _chart(table.names[label], [figures[own, :, at] for own in members])
            for label, figures in table.profiles.items()
        ]
        for at, measure in columns[: max(1, _MOST_CHARTS // len(table.profiles))]
    }
    return {"groups": [f"{group} ({count})" for group, count in largest], "charts": charts}


def _chart(name: str, groups: Sequence[Array]) -> dict[str, Any]:
    """Draw each group's mean and its standard error, from its profiles, (scans, nodes)."""
    curves = []
    for profiles in map(np.ma.masked_invalid, groups):
        error = profiles.std(axis=0) / np.sqrt(np.maximum(profiles.count(axis=0) - 1, 1))
        curves.append((profiles.mean(axis=0) + np.c_[[0, -1, 1]] * error).filled(np.nan))
    present = np.array(curves)[np.isfinite(curves)]
    low, high = (present.min(), present.max()) if present.size else (0.0, 0.0)
    heights = _HEIGHT * (high - np.array(curves)) / ((high - low) or 1)
    paths = [_paths(*own) for own in heights]
    return {"name": name, "low": f"{low:.3g}", "high": f"{high:.3g}", "curves": paths}


def _paths(mean: Array, lower: Array, upper: Array) -> tuple[str, str]:
    """Return the SVG paths of a line and of its band. Both break where nodes have no value."""

    def points(heights: Array, nodes: Sequence[int]) -> str:
        return " ".join(f"{_STEP * node},{heights[node]:.1f}" for node in nodes)

    runs = [range(run.start, run.stop) for run in np.ma.clump_unmasked(np.ma.masked_invalid(mean))]
    line = "".join(f"M{points(mean, run)}" for run in runs)
    return line, "".join(f"M{points(lower, run)} {points(upper, run[::-1])}Z" for run in runs)
