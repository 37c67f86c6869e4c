"""Refusing a chain whose transforms are known to be in the wrong order, or to lack a part.

No format says which spaces a transform joins. The evidence is in the files' names, and in the grids
of warps whose opposite lies beside them.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Self

from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid, same_voxels
from dwiatlas.io.affines import is_atlas_affine
from dwiatlas.io.transforms import is_our_warp, opposite_file, opposite_grid, spaces_of
from dwiatlas.stages.chain import Transform
from dwiatlas.stages.direction import NATIVE, subject_in

_KIND = r"(?P<kind>[A-Za-z0-9]+Transform\w*)\.(mat|nii|nii\.gz)"
_NUMBERED = (
    # antsRegistration's files, and then CompositeTransformUtil's in its newer and its older form.
    re.compile(
        r"(?P<prefix>.*?)(?P<number>\d)(?P<kind>(Generic)?Affine|Rigid|Similarity|Translation"
        r"|DerivedInitialMovingTranslation|(Inverse)?Warp)\.(mat|nii|nii\.gz)"
    ),
    re.compile(rf"(?P<prefix>.*)_(?P<number>\d\d)_{_KIND}"),
    re.compile(rf"(?P<number>\d\d)_(?P<prefix>.*)_{_KIND}"),
)
_ORDER = (
    "give the transforms in the order in which the data go through them; for an image, that is the "
    "reverse of antsApplyTransforms' order"
)


@dataclass(frozen=True, eq=False)
class _End:
    """What is known of the space in which a transform starts or ends."""

    label: str | None
    subject: str | None
    grid: Grid | None

    def __str__(self) -> str:
        if not self.label:
            return f"a grid of {self.grid and self.grid.shape} voxels"
        return f"the space '{self.label}'" + (f" of sub-{self.subject}" if self.subject else "")

    def is_at(self, other: Self) -> bool | None:
        """Tell whether the two are one space, or return None if nothing shows it."""
        if self.label and other.label:
            subjects = {self.subject, other.subject} - {None}
            return self.label == other.label and len(subjects) < 2
        return same_voxels(self.grid, other.grid) if self.grid and other.grid else None


@dataclass(frozen=True)
class _Part:
    """One of the numbered files of a registration by ANTs."""

    prefix: str
    number: int
    is_inverse: bool

    @classmethod
    def of(cls, path: Path) -> Self | None:
        """Split a file's name, or return None if it is not named as such a part."""
        found = next(filter(None, (form.fullmatch(path.name) for form in _NUMBERED)), None)
        return found and cls(found["prefix"], int(found["number"]), "Inverse" in found["kind"])


def order_warnings(steps: Sequence[Transform], *, for_tracks: bool) -> list[str]:
    """Check that each transform starts where the one before it ends.

    Returns
    -------
    list of str
        A warning for each two that give their common space two names, as different tools may.

    Raises
    ------
    InputError
        If the order or a direction is known to be wrong.
    """
    ends = [end for step in steps for end in _journey(step, for_tracks)]
    warnings = []
    for at, (first, second) in enumerate(pairwise(steps)):
        if _are_parts_in_order(first, second, for_tracks):
            continue
        start, reached, needed, end = ends[2 * at : 2 * at + 4]
        if reached.is_at(needed) is not False or _are_halves(first, second):
            continue
        gap = f"{second.path}: it starts from {needed}, but {first.path.name} leads to {reached}"
        if reached.is_at(end):
            opposite = opposite_file(second.path)
            raise InputError(
                f"{second.path}: it goes the wrong way, since {first.path.name} leads to {reached} "
                f"too; use the opposite warp{f', {opposite.name}' if opposite else ''}"
            )
        # One space can have two names or two grids, but hardly in files that agree elsewhere.
        others = ends[: 2 * at + 1] + ends[2 * at + 3 :]
        agree = start.is_at(end) or any(e.is_at(reached) or e.is_at(needed) for e in others)
        if agree or (_is_ours(first) and _is_ours(second) and not _of_one_head(reached, needed)):
            raise InputError(f"{gap}; {_ORDER}")
        if reached.label and needed.label:
            warnings.append(f"{gap}.")
    return warnings


def require_all_parts(steps: Sequence[Transform], grids: Sequence[Grid | None]) -> None:
    """Refuse a warp of ANTs without the affine that lies beside it, since it holds only the rest.

    `grids` are those of the data and of the output. If all that are known are the warp's own, the
    affine may have been applied already.
    """
    if not all(step.warp for step in steps):
        return
    for step in steps:
        if not (step.warp and (part := _Part.of(step.path))):
            continue
        if any(grids) and all(same_voxels(grid, step.warp.grid) for grid in grids if grid):
            continue
        for path in sorted(step.path.parent.glob("*.mat")):
            if (other := _Part.of(path)) and other.prefix == part.prefix:
                raise InputError(
                    f"{step.path}: it is only a part of a registration, whose affine is "
                    f"{path.name}; give both, with --then or --then-inverse"
                )


def _journey(step: Transform, for_tracks: bool) -> tuple[_End, _End]:
    """Describe the spaces that the data leave and reach."""
    labels = spaces_of(step.path) or (None, None)
    grids = [opposite_grid(step.path), step.warp.grid] if step.warp else [None, None]
    if same_voxels(*grids):  # ANTs writes both directions on the fixed grid.
        grids = [None, None]
    source, target = (
        # A symmetric template is its own mirror image.
        _End(label and label.removesuffix("mirrored"), _owner(step, label), grid)
        for label, grid in zip(labels, grids, strict=True)
    )
    return (target, source) if step.inverse != for_tracks else (source, target)


def _owner(step: Transform, label: str | None) -> str | None:
    return subject_in(step.path) if label in NATIVE else None


def _is_ours(step: Transform) -> bool:
    return is_our_warp(step.path) or is_atlas_affine(step.path)


def _of_one_head(first: _End, second: _End) -> bool:
    """Tell whether both are spaces of one subject's scans, which may well be aligned."""
    return {first.label, second.label} <= NATIVE and first.subject == second.subject


def _are_halves(first: Transform, second: Transform) -> bool:
    """Tell whether another tool's affine and warp are named for the whole that they make up."""
    spaces = spaces_of(first.path)
    is_mixed = bool(first.warp) != bool(second.warp) and not (_is_ours(first) or _is_ours(second))
    return is_mixed and spaces is not None and spaces == spaces_of(second.path)


def _are_parts_in_order(first: Transform, second: Transform, for_tracks: bool) -> bool:
    """Tell whether two files are parts of one registration by ANTs, and refuse a wrong order.

    ANTs numbers the parts in the order in which the moving image goes through them.
    """
    one, other = _Part.of(first.path), _Part.of(second.path)
    is_beside = first.path.parent == second.path.parent
    if (
        not (one and other and is_beside)
        or one.prefix != other.prefix
        or one.number == other.number
    ):
        return False
    forward = first.inverse == one.is_inverse
    if forward != (second.inverse == other.is_inverse):
        raise InputError(
            f"{second.path}: it goes the wrong way for {first.path.name}, since the parts of a "
            "registration are taken all forward or all inverted"
        )
    if (one.number < other.number) != (forward != for_tracks):
        raise InputError(f"{second.path}: it belongs before {first.path.name}; {_ORDER}")
    return True
