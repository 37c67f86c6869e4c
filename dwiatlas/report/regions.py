"""The report of `dwiatlas measure`. Its size does not grow with the number of scans."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dwiatlas import __version__
from dwiatlas.atlas.region_table import RegionTable
from dwiatlas.compute.arrays import Array
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import inside, sample
from dwiatlas.fields.warp import Warp
from dwiatlas.metrics.regions import nearest_values
from dwiatlas.prepare.labels import Labels
from dwiatlas.registration.standard import Match
from dwiatlas.report.figures import encoded, near_brain
from dwiatlas.report.page import page_template
from dwiatlas.report.tracts import profile_charts

_PIXELS = 260
_HALF_WIDTH = 1.4  # Half the width of a slice, in brain radii.
# For axial, coronal and sagittal slices: the normal, the axis to the right, and that upward.
_PLANES = (2, 0, 1), (1, 0, 2), (0, 1, 2)
_LEVELS = 0.1, 0.3, 0.55, 0.8, 0.95  # Where to slice, as quantiles of the points to show.
_GOLDEN = 0.381966  # A step of hue that keeps neighbouring labels apart.
_WIDTH = 400  # The width of a strip plot, in the units of its SVG.
_MOST_DOTS = 30
_MOST_ROWS = 6000  # The limit for all measures together. A browser is slow to lay out more.


@dataclass(frozen=True)
class Strip:
    """A strip plot of one measure in one region, across the cohort.

    Attributes
    ----------
    label : int
        The region's label.
    count : int
        The number of scans that have a value. If it is 0, the other attributes are empty.
    median : str
        The median value, as text.
    ends : tuple of str
        The lowest and the highest value, each with its scan.
    marks : tuple of int
        The positions of the least value, the three quartiles and the greatest.
    dots : tuple of int
        The position of every value, in a small cohort.
    """

    label: int
    count: int
    median: str = ""
    ends: tuple[str, ...] = ()
    marks: tuple[int, ...] = ()
    dots: tuple[int, ...] = ()


def render(
    name: str,
    inputs: Mapping[str, str],
    pictures: Mapping[str, Any],
    table: RegionTable | None,
    warnings: Sequence[str],
    groups: Sequence[str | None] = (),
) -> str:
    """Render the report from the Jinja template ``regions.html``.

    Parameters
    ----------
    name : str
        The template's label.
    inputs : mapping
        The names of the files that were given, by argument.
    pictures : mapping
        From `standard_pictures` and `label_pictures`, if there was a standard or labels; and under
        "tracts", each tract's picture.
    table : RegionTable or None
        The measurements, if there were labels.
    warnings : sequence of str
        The warnings to show at the top.
    groups : sequence of str or None
        Each scan's group, for the profiles.

    Returns
    -------
    str
        The HTML.
    """
    shown = table.measures[: max(3, _MOST_ROWS // len(table.names))] if table else []
    return page_template("regions.html").render(
        name=name,
        inputs=inputs,
        pictures=pictures,
        table=table,
        charts={measure: _chart(table, at) for at, measure in enumerate(shown) if table},
        hues=_colours(list(table.names)) if table else {},
        profiles=profile_charts(table, groups) if table and table.profiles else None,
        warnings=warnings,
        version=__version__,
    )


def standard_pictures(template: Image, standard: Image, match: Match) -> dict[str, Any]:
    """Draw the same slices of the warped standard and of the template in its contrast."""
    points = _slices(template, template.grid.positions_of(template.mask))[:_PIXELS]
    likeness = sample(match.likeness.values, match.likeness.grid, points)
    landed = match.warp.at(points)
    warped = sample(standard.oriented[..., 0], standard.grid, landed) * inside(
        standard.grid, landed
    )
    visible = near_brain(template.grid, template.mask, points, _PIXELS)
    return {
        "likeness": encoded(_grey(likeness * visible)),
        "standard": encoded(_grey(warped * visible)),
        "correlation": match.correlation,
    }


def label_pictures(template: Image, labels: Labels, warp: Warp) -> dict[str, Any]:
    """Draw the labels on the template. `warp` maps the template's points to the labels'."""
    labelled = labels.grid.positions_of(labels.values > 0)
    points = _slices(template, warp.inverse_positions(labelled[:: 1 + len(labelled) // 20_000]))
    landed = warp.at(points)
    found = nearest_values(labels.values, labels.grid, landed) * inside(labels.grid, landed)
    anatomy = sample(template.oriented[..., 0], template.grid, points)
    grey = _grey(anatomy * near_brain(template.grid, template.mask, points, _PIXELS))
    edge = (found != np.roll(found, 1, 0)) | (found != np.roll(found, 1, 1))
    opacity = np.where(found > 0, np.where(edge, 0.9, 0.4), 0)[..., None]
    hues = _hues(np.searchsorted(labels.present, found, side="right"))
    return {"labels": encoded((1 - opacity) * grey + opacity * hues), "plain": encoded(grey)}


def _slices(template: Image, shown: Array) -> Array:
    """Return the world points of a row of slices in each plane, through the points `shown`."""
    brain, axes = template.grid.positions_of(template.mask), np.eye(3)
    middle = (brain.min(axis=0) + brain.max(axis=0)) / 2
    span = np.linspace(-1, 1, _PIXELS) * _HALF_WIDTH * template.radius()
    rows = []
    for normal, right, up in _PLANES:
        plane = middle + span[:, None] * axes[right] - span[:, None, None] * axes[up]
        levels = np.quantile(shown[:, normal], _LEVELS) - middle[normal]
        rows.append(np.hstack([plane + level * axes[normal] for level in levels]))
    return np.vstack(rows)


def _grey(values: Array) -> Array:
    white = np.quantile(values[values > 0], 0.995) if (values > 0).any() else 1
    return np.repeat((values / white).clip(0, 1)[..., None], 3, axis=-1)


def _hues(ranks: Array) -> Array:
    """Return a bright RGB colour for each region, from its rank among the labels (from 1)."""
    return 0.55 + 0.45 * np.cos(2 * np.pi * (_GOLDEN * ranks[..., None] - np.arange(3) / 3))


def _colours(labels: Sequence[int]) -> dict[int, str]:
    hues = np.rint(255 * _hues(np.arange(1, len(labels) + 1))).astype(np.uint8)
    return {label: f"#{hue.tobytes().hex()}" for label, hue in zip(labels, hues, strict=True)}


def _chart(table: RegionTable, at: int) -> dict[str, Any]:
    """Lay out one measure's strip plots, one for each region, on a common axis.

    Regions differ too much in volume to share an axis, so volumes are relative to their median.
    """
    values, is_volume = table.figures[..., at].T.astype(float), at == 0
    medians = np.ma.median(np.ma.masked_invalid(values), axis=1).filled(np.nan)
    plotted = 100 * values / medians[:, None] if is_volume else values
    present = plotted[np.isfinite(plotted)]
    low, high = (present.min(), present.max()) if present.size else (0, 0)
    places = _WIDTH * ((plotted - low) / (high - low) if high > low else 0 * plotted + 0.5)
    strips = [_strip(table, *region) for region in zip(table.names, values, places, strict=True)]
    units = ("%", "% of the median") if is_volume else ("", "")
    return {"low": f"{low:.3g}{units[0]}", "high": f"{high:.3g}{units[1]}", "strips": strips}


def _strip(table: RegionTable, label: int, values: Array, places: Array) -> Strip:
    if not (present := np.isfinite(values)).any():
        return Strip(label, 0)
    ends = int(np.nanargmin(values)), int(np.nanargmax(values))
    return Strip(
        label,
        count=int(present.sum()),
        median=f"{np.nanmedian(values):.4g}",
        ends=tuple(f"{values[n]:.4g} {table.scans[n]}" for n in ends),
        marks=tuple(map(round, np.quantile(places[present], [0, 0.25, 0.5, 0.75, 1]))),
        dots=tuple(map(round, places[present])) if len(values) <= _MOST_DOTS else (),
    )
