"""Checking that labels and tracts lie in the space that `measure` takes them to be in."""

from pathlib import Path

from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.provenance import recorded_inputs
from dwiatlas.errors import InputError
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import inside
from dwiatlas.prepare.labels import MOST_OUTSIDE, Labels, has_mni_view, named_space, share_outside
from dwiatlas.prepare.tracts import Streamlines

_LEAST_IN_VIEW = 0.8  # Labels that were made for a brain have this much of it in their view.
_BETTER_FIT = 0.01
_USE_STANDARD = "if they belong to a standard brain, give that as --standard"
_DECLARE = "and if they were made for this template, say so with --labels-in-template"


def check_in_standard(
    labels: Labels, standard: Image, path: Path, template: Image, space: str
) -> list[str]:
    """Refuse labels that are not in the standard's space, and return a warning if in doubt.

    `space` is the template's label.
    """
    if (
        named_space(labels.path) == space != named_space(path)
        and labels.lies_on(template.grid)
        and not labels.lies_on(standard.grid)
    ):
        raise InputError(
            f"{labels.subject} are in the template's space, by their name and their grid; "
            "leave out --standard"
        )
    outside = labels.outside(standard)
    # A template that was built with --grid may have the very grid of a standard's labels.
    doubtful = labels.lies_on(template.grid) and not labels.lies_on(standard.grid)
    advice = "they are on the template's grid; if they are in its space, leave out --standard"
    if outside > MOST_OUTSIDE or (doubtful and outside > labels.outside(template) + _BETTER_FIT):
        raise InputError(
            f"{labels.subject} are not in the standard's space, since {outside:.0%} of "
            f"them lie outside the brain of {path}" + (f"; {advice}" if doubtful else "")
        )
    if doubtful:
        return [f"{labels.subject} are taken to be in the standard's space, but {advice}."]
    if (in_view := _in_view(labels, standard)) < _LEAST_IN_VIEW:
        return [
            f"{labels.path}: its field of view holds only {in_view:.0%} of the brain of {path}. "
            f"Check that the {labels.noun} were made for that brain."
        ]
    return []


def check_in_template(labels: Labels, template: Image, atlas: Atlas, declared: bool) -> list[str]:
    """Refuse labels that are not in the template's space, and return a warning if in doubt."""
    if (outside := labels.outside(template)) > MOST_OUTSIDE:
        raise InputError(
            f"{labels.subject} are not in the template's space, since {outside:.0%} of "
            f"them lie outside its brain; {_USE_STANDARD}"
        )
    named, on_grid = named_space(labels.path), labels.lies_on(template.grid)
    is_own = is_named_for(labels.path, atlas) or labels.path.resolve() == atlas.mask.resolve()
    if declared or (on_grid and is_own):
        return []
    posed_by = sorted({"pose", "grid", "start"} & recorded_inputs(atlas.folder).keys())
    if has_mni_view(labels.grid):
        cause = "have the field of view of MNI152, and the template was not warped to that brain"
    elif named not in (None, atlas.names.space):
        cause = f"are named for the space '{named}', and the template's is '{atlas.names.space}'"
    elif posed_by and ("grid" in posed_by or not on_grid):
        cause = f"may be a standard's, and --{posed_by[0]} did not warp the template to that brain"
    elif posed_by or not on_grid:
        doubt = f"--{posed_by[0]} did not warp it" if posed_by else "they are not on its grid"
        return [
            f"{labels.subject} are taken to be in the template's space, but {doubt}; "
            f"{_USE_STANDARD}."
        ]
    else:
        return []
    raise InputError(f"{labels.subject} {cause}; {_USE_STANDARD}, {_DECLARE}")


def require_in_brain(tract: Streamlines, brain: Image, whose: str) -> None:
    """Refuse streamlines that lie outside the brain of the "template" or the "standard"."""
    if (outside := share_outside(tract.points() * brain.grid.unit, brain)) > MOST_OUTSIDE:
        advice = _USE_STANDARD if whose == "template" else "are they in that brain's space?"
        raise InputError(
            f"{tract.path}: the streamlines are not in the {whose}'s space, since {outside:.0%} of "
            f"their points lie outside its brain; {advice}"
        )


def require_no_other_space(tract: Streamlines, template: Image, space: str) -> None:
    """Refuse streamlines whose header or name puts them in another space than the template's."""
    if tract.grid and has_mni_view(tract.grid) and not has_mni_view(template.grid):
        cause = "were tracked on the field of view of MNI152"
    elif (named := named_space(tract.path)) not in (None, space):
        cause = f"are named for the space '{named}', and the template's is '{space}'"
    else:
        return
    raise InputError(f"{tract.path}: the streamlines {cause}; {_USE_STANDARD}, {_DECLARE}")


def is_named_for(path: Path, atlas: Atlas) -> bool:
    """Tell whether a file is named for the template's space.

    A template that was named for a standard shares that name with the standard's own files.
    """
    return named_space(path) == atlas.names.space and not atlas.names.space.startswith("MNI")


def _in_view(labels: Labels, brain: Image) -> float:
    return float(inside(labels.grid, brain.grid.positions_of(brain.mask)).mean())
