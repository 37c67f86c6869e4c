"""Refusing a transform that goes the wrong way for the data that it is applied to.

A warp file joins two spaces: that of its grid, and the one that it reads from. The data should lie
in one of them, and the mistake is that they lie in the other. Neither MRtrix3's format nor ITK's
says which is which, so the evidence is, in order of strength: grids, names, position, and for
streamlines the fibres that they follow.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from dwiatlas.atlas.folder import Atlas
from dwiatlas.compute.arrays import Array, dense
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid, same_voxels
from dwiatlas.fields.interpolation import inside, sample
from dwiatlas.fields.warp import Warp
from dwiatlas.io.gradients import gradient_files
from dwiatlas.io.harmonics import read_harmonics
from dwiatlas.io.images import read_image
from dwiatlas.io.transforms import SPACES, opposite_file, opposite_grid, spaces_of
from dwiatlas.prepare.labels import has_mni_view, named_space
from dwiatlas.sphere.directions import unit
from dwiatlas.sphere.harmonics import basis
from dwiatlas.stages.chain import Transform

_MOST_POINTS = 5000
# The share of the data that may lie outside their own space's region without a doubt. Streamlines
# stay in the brain, but another modality's brain can be larger, and a warp can cut off the neck.
_OUTSIDE_BRAIN_TRACKS, _OUTSIDE_BRAIN_IMAGE, _OUTSIDE_WARP = 0.03, 0.15, 0.2
_BETTER_FIT = 10
# For the cosine between the streamlines' directions and the fibres', which is 0 by chance.
_FOLLOWS_FIBRES, _FOLLOWS_BETTER, _FEWEST_STEPS = 0.3, 0.05, 500
_FIBRE_ORDER = 4
_PAIR = "inverse.nii.gz", "warp.nii.gz"

NATIVE = {"dwi", "T1w", "T2w", "session"}
"""What an atlas's warps call a scan's own space."""


@dataclass(frozen=True)
class Data:
    """An image or streamlines, as far as they show which space they lie in.

    Attributes
    ----------
    path : Path
    grid : Grid or None
        An image's, or that in a .trk's header.
    points : (N, 3) array or None
        The streamlines' points; None for an image, whose voxels are read only if needed.
    """

    path: Path
    grid: Grid | None
    points: Array | None = None

    def sampled(self) -> Array:
        """Some world positions, (N, 3), of the streamlines or of the image's bright voxels."""
        points = self.points
        if points is None:
            values, grid = read_image(self.path)
            first = np.abs(np.nan_to_num(values.reshape(*grid.shape, -1)[..., 0], posinf=0))
            mean = first.sum(dtype=float) / max(np.count_nonzero(first), 1)
            points = grid.positions_of(first > 0.9 * mean)
        return dense(points[:: 1 + len(points) // _MOST_POINTS])

    def steps(self) -> Array:
        """The two ends, (N, 2, 3), of some of the streamlines' steps. An image has none."""
        if self.points is None or len(self.points) < 2:
            return np.zeros((0, 2, 3), np.float32)
        starts = np.arange(0, len(self.points) - 1, 1 + len(self.points) // _MOST_POINTS)
        steps = dense(self.points[np.stack([starts, starts + 1], axis=1)])
        lengths = np.linalg.norm(steps[:, 1] - steps[:, 0], axis=-1)
        # A long one is the jump from one streamline to the next.
        return steps[(lengths > 0) & (lengths <= 3 * np.median(lengths))]


@dataclass(frozen=True)
class _Space:
    """One of a warp's two spaces, with what is known of it.

    `fibres` is an SH image in it. `reaches` tells which of its points the warp covers, and `across`
    takes them to the other space.
    """

    label: str | None
    grid: Grid | None
    brain: Path | None
    fibres: Path | None
    reaches: Callable[[Array], Array]
    across: Callable[[Array], Array]


def direction_warnings(data: Data, step: Transform, reference: Grid | None) -> list[str]:
    """Check that the data lie in the space that a transform will take them from.

    Parameters
    ----------
    data : Data
    step : Transform
        The opposite warp, and an atlas's masks and template, are sought beside its file.
    reference : Grid or None
        The output's grid, if the user gave one and no other transform follows.

    Returns
    -------
    list of str
        A warning, if the data are on the grid that the warp leads to, and that seems to be meant.

    Raises
    ------
    InputError
        If the transform is known to go the wrong way, or to be another scan's.
    """
    path, is_tracks = step.path, data.points is not None
    opposite = opposite_file(path)
    advice = f"use the opposite warp{f', {opposite.name}' if opposite else ''}"
    advice += ", or leave out --inverse" if step.inverse else ", or add --inverse"
    advice += " (streamlines move opposite to images)" if is_tracks else ""
    # An image comes from the space that is read; streamlines go the opposite way.
    way = 1 if step.inverse == is_tracks else -1
    start, end = (spaces_of(path) or (None, None))[::way]
    _require_own_warp(data, path, start)
    doubt = None
    if end and named_space(data.path) == end != start:
        doubt = f"its name puts it in the space '{end}', which this transform leads to"
    if step.warp and step.defined is not None:
        own, other = _spaces(path, step.warp, step.defined)[::way]
        _require_no_standard(data, path, own)
        on_own, on_other = (same_voxels(data.grid, space.grid) for space in (own, other))
        if on_own and not on_other and other.grid:
            return []
        # An atlas's template has a grid of its own, so that much is known of a lone warp.
        differ = not same_voxels(own.grid, other.grid)
        differ &= bool(own.grid and other.grid) or bool(NATIVE & {start, end})
        if differ and on_other:
            doubt = "it is already on the grid that this warp leads to"
            # By giving that grid again as the output's, a user shows that this is meant.
            if same_voxels(reference, other.grid):
                return [f"{data.path}: {path} may go the wrong way: {doubt}. If so, {advice}."]
        elif differ and not on_own and same_voxels(reference, own.grid):
            doubt = "the reference is on the grid that this warp starts from"
        doubt = doubt or _misplacement(data, own, other) or _off_the_fibres(data, own, other)
    if doubt:
        raise InputError(f"{data.path}: {path} goes the wrong way, since {doubt}; {advice}")
    return []


def subject_in(path: Path) -> str | None:
    """Return the subject's label in a BIDS name, or None."""
    found = re.match(r"sub-([A-Za-z0-9+]+)[_.]", path.name)
    return found[1] if found else None


def _require_own_warp(data: Data, path: Path, start: str | None) -> None:
    """Refuse one subject's data with the warp of another subject of the same atlas."""
    given, owner = subject_in(data.path), subject_in(path)
    if start not in NATIVE or not given or owner in (None, given):
        return
    folder = next((place for place in path.parents if place.name == f"sub-{owner}"), None)
    if folder and folder.with_name(f"sub-{given}").is_dir():
        raise InputError(f"{data.path}: {path} is of sub-{owner}; use that of sub-{given}")


def _require_no_standard(data: Data, path: Path, own: _Space) -> None:
    """Refuse an image of MNI space with a warp that starts from an atlas's template."""
    if not (data.grid and own.grid and own.brain) or own.label in NATIVE:
        return
    is_mni = has_mni_view(data.grid) and not has_mni_view(own.grid)
    named = named_space(data.path) or ""
    if named != own.label and (is_mni or named.startswith("MNI")):
        raise InputError(
            f"{data.path}: it is in MNI space, and {path} starts from the template, which is not, "
            "even with --pose; put the warp from `dwiatlas measure --standard` before this one"
        )


def _spaces(path: Path, warp: Warp, defined: Array) -> tuple[_Space, _Space]:
    """The space that the warp reads from, and that of its grid."""
    labels = spaces_of(path) or (None, None)
    brains = [_brain_mask(path, label) for label in labels]
    fibres = [
        None if label in NATIVE else _template(mask)
        for label, mask in zip(labels, brains, strict=True)
    ]
    # `register` leaves the moving image beside its two warps, in the fixed space.
    warped = path.with_name("warped.nii.gz")
    if path.name in _PAIR and not gradient_files(warped)[0].exists():
        fibres[_PAIR.index(path.name)] = warped

    def is_read(points: Array) -> Array:
        return warp.covers(defined, warp.inverse_positions(points))

    return (
        _Space(
            labels[0], opposite_grid(path), brains[0], fibres[0], is_read, warp.inverse_positions
        ),
        _Space(labels[1], warp.grid, brains[1], fibres[1], partial(warp.covers, defined), warp.at),
    )


def _template(mask: Path | None) -> Path | None:
    """The SH template of the atlas whose template has this mask."""
    with suppress(InputError):
        return Atlas(mask.parents[2]).sh_template if mask else None
    return None


def _brain_mask(warp: Path, label: str | None) -> Path | None:
    """The mask of the scan or of the template, if the warp lies in its atlas folder."""
    if label is None or not (found := SPACES.search(warp.name)):
        return None
    if label in NATIVE:
        places = [warp.with_name(warp.name[: found.start()])] if found.start() else []
    else:
        stem = f"tpl-{label}/{warp.parent.name}/tpl-{label}_"
        places = [root / stem for root in warp.parents[2:4]]
    masks = (Path(f"{place}desc-brain_mask.nii.gz") for place in places)
    return next((mask for mask in masks if mask.is_file()), None)


def _misplacement(data: Data, own: _Space, other: _Space) -> str | None:
    """Say so if the data stick out of their own space's region, but fit the other's."""
    if not len(points := data.sampled()):
        return None
    if own.brain and other.brain:
        within = [_in_mask(own.brain, points), _in_mask(other.brain, points)]
        region = "brain"
        allowed = _OUTSIDE_BRAIN_IMAGE if data.points is None else _OUTSIDE_BRAIN_TRACKS
    else:
        within = [own.reaches(points), other.reaches(points)]
        region, allowed = "field of view", _OUTSIDE_WARP
    outside_own, outside_other = (1 - float(each.mean()) for each in within)
    if outside_own <= max(allowed, _BETTER_FIT * outside_other):
        return None
    return (
        f"{outside_own:.0%} of it lies outside the {region} that this warp starts from, and "
        f"{outside_other:.0%} outside the one that it leads to"
    )


def _off_the_fibres(data: Data, own: _Space, other: _Space) -> str | None:
    """Say so if streamlines follow the fibres better when they are taken to be in the other space.

    This shows even a shift of a few millimetres, which leaves them inside both brains.
    """
    home = own if own.fibres else other
    if not home.fibres or len(steps := data.steps()) < _FEWEST_STEPS:
        return None
    try:
        harmonics, grid = read_harmonics(home.fibres, "mrtrix", _FIBRE_ORDER)
    except InputError:
        return None
    shapes = dense(np.nan_to_num(harmonics[..., 1:]))

    def agreement(space: _Space) -> float:
        ends = steps if space is home else space.across(steps)
        found = sample(shapes, grid, ends.mean(axis=1))
        along = basis(unit(ends[:, 1] - ends[:, 0]), _FIBRE_ORDER)[:, 1 : 1 + found.shape[1]]
        most = np.linalg.norm(found, axis=1) @ np.linalg.norm(along, axis=1)
        return float((found * along).sum() / max(most, 1e-30))

    here, there = agreement(own), agreement(other)
    if there < max(_FOLLOWS_FIBRES, here + _FOLLOWS_BETTER):
        return None
    return (
        f"it follows the fibres of the space that this warp leads to (by {there:.2f}), and less "
        f"those of the one that it starts from (by {here:.2f})"
    )


def _in_mask(path: Path, points: Array) -> Array:
    """With a margin of half a voxel, which interpolation gives to streamlines and images."""
    mask, grid = read_image(path)
    return inside(grid, points) & (sample(mask, grid, points) > 0)
