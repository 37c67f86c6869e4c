"""The files of a BIDS folder that go with a DWI series: its lesion mask, its T1 and its T2."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from dwiatlas.cohort.bids_series import NATIVE_SPACES, entities_of
from dwiatlas.cohort.scan import Scan
from dwiatlas.errors import InputError, first_few
from dwiatlas.fields.grid import same_voxels
from dwiatlas.io.images import NIFTI, SUFFIXES, read_header, stem_of

_LESION_SUFFIXES = "mask", "roi", "dseg", "seg", "lesion", "lesions", "lesionmask"
_NOT_IMAGES = ".json", ".tsv", ".csv", ".txt", ".html", ".svg", ".png"
_ANATOMICAL = "T1w", "T2w", "FLAIR"
_OWN_SPACES = *NATIVE_SPACES, "orig", "T2w", "FLAIR"
_OF_THE_MASK = "label", "desc", "res"  # These entities do not say which image a mask belongs to.


def lesion_of(image: Path) -> tuple[Path | None, Path | None]:
    """Find the mask of a series' lesion: beside it, or else in the nearest ``anat`` folder.

    Beside the series, a mask applies as a sidecar does: if the series has all its entities, and
    the most specific one wins.

    Returns
    -------
    mask : Path or None
    drawn_on : Path or None
        The anatomical image in whose space the mask lies, unless that is the series' own.

    Raises
    ------
    InputError
        If the session has a lesion's file, but none that can be used, or two that are equally fit.
    """
    session = image.parent.parent
    folders = [image.parent, session / "anat"]
    folders += [session.parent / "anat"] if session.name.startswith("ses-") else []
    for folder in folders:
        if not (files := _lesion_files(folder, entities_of(image))):
            continue
        masks = [path for path in files if path.name.endswith(SUFFIXES) and _is_mask(path)]
        if not masks:
            raise InputError(
                f"{files[0]}: it seems to mark a lesion, but is not used as it is; save it as a "
                f"mask in NIfTI, named {_mask_name(image)}"
            )
        return (_beside(image, masks), None) if folder == image.parent else _in_anat(image, masks)
    return None, None


def _beside(image: Path, masks: Sequence[Path]) -> Path:
    """Choose among the masks in a series' own folder."""
    own = entities_of(image).items()
    fitting = [mask for mask in masks if _scope(mask).items() <= own]
    if not fitting:
        raise InputError(
            f"{masks[0]}: this lesion mask has entities that {image.name} lacks, so that series "
            f"would have none; put one in its space beside it, as {_mask_name(image)}"
        )
    most = max(len(_scope(mask)) for mask in fitting)
    return _only([mask for mask in fitting if len(_scope(mask)) == most])


def _in_anat(image: Path, masks: Sequence[Path]) -> tuple[Path, Path | None]:
    """Choose among the masks of an ``anat`` folder, and find the image that it was drawn on."""
    space = entities_of(image).get("space")
    if space and (aligned := [mask for mask in masks if entities_of(mask).get("space") == space]):
        return _only(aligned), None
    mask = _only([m for m in masks if entities_of(m).get("space") in _OWN_SPACES] or masks[:1])
    grid, scope = read_header(mask)[0], _scope(mask)
    if scope.get("space") in _OWN_SPACES:
        # A mask's name may hold that of its image, as in "sub-01_T2w_desc-lesion_mask".
        suffixes = sorted(_ANATOMICAL, key=lambda suffix: suffix not in mask.name)
        for path in (path for suffix in suffixes for path in _images(mask.parent, f"_{suffix}")):
            if not _marks_a_lesion(path) and same_voxels(grid, read_header(path)[0]):
                return mask, path
        if same_voxels(grid, read_header(image)[0]):
            return mask, None
    raise InputError(
        f"{mask}: this lesion mask cannot be aligned with {image.name}, since no T1w, T2w or FLAIR "
        f"in the head's own space lies beside it on its grid; put a mask in that series' space "
        f"beside the series, as {_mask_name(image)}"
    )


def _only(masks: Sequence[Path]) -> Path:
    if masks[1:]:
        raise InputError(
            f"{masks[0]}: {masks[1].name} is a lesion mask of the same series; join them"
        )
    return masks[0]


def _mask_name(image: Path) -> str:
    return "".join(f"{k}-{v}_" for k, v in _scope(image).items()) + "label-L_mask.nii.gz"


def with_anatomy(root: Path, scans: Sequence[Scan]) -> list[Scan]:
    """Give the scans of a raw or derivative BIDS folder their T1 and T2, where they have any.

    A session's own ``anat`` folder comes first. An image in the subject's, where QSIPrep puts it,
    goes only with the first of these sessions: shared by all, it would hide any change between
    them. Scans that get neither image are logged.
    """
    first: dict[str, str | None] = {}
    found = []
    for scan in sorted(scans, key=str):
        folders = [root / scan.id.folder / "anat"]
        if first.setdefault(scan.subject, scan.session) == scan.session:
            folders.append(root / scan.id.subject_name / "anat")
        t1, t2 = (_anatomical(folders, suffix) for suffix in ("T1w", "T2w"))
        found.append(replace(scan, t1=t1, t2=t2))
    if lacking := [str(scan) for scan in found if not (scan.t1 or scan.t2)]:
        logging.getLogger("dwiatlas").warning(
            "No T1w or T2w for %s in %s, so diffusion alone guides there",
            first_few(lacking, 20),
            root,
        )
    return found


def _anatomical(folders: Sequence[Path], suffix: str) -> Path | None:
    """Return an image from the first folder that has any, a preprocessed one if possible."""
    for folder in folders:
        named = {path: entities_of(path) for path in _images(folder, f"_{suffix}")}
        if usable := [
            path
            for path, entities in named.items()
            if entities.get("space") in NATIVE_SPACES and entities.get("part", "mag") == "mag"
        ]:
            return min(usable, key=lambda path: named[path].get("desc") != "preproc")
    return None


def _images(folder: Path, pattern: str) -> list[Path]:
    found = sorted(folder.glob(f"sub-*{pattern}.nii*"))
    return [path for path in found if path.name.endswith(NIFTI)]


def _lesion_files(folder: Path, series: Mapping[str, str]) -> list[Path]:
    """List a folder's files that mark a lesion, but for those of another session."""
    found = (path for path in sorted(folder.glob("[!.]*")) if _marks_a_lesion(path))
    return [p for p in found if entities_of(p).get("ses") in (None, series.get("ses"))]


def _marks_a_lesion(path: Path) -> bool:
    """Tell by its name whether a file is a lesion's image, in any format.

    BIDS has ``label-L_mask``, QSIPrep has ``label-lesion_roi``, and many have ``desc-lesion_mask``.
    An image that was only made with one, such as ``desc-lesionfilled_T1w``, does not count.
    """
    words = path.name.partition(".")[0].split("_")
    free = [word for word in words if word.startswith(("label-", "desc-")) or "-" not in word]
    is_named = "label-L" in words or any("lesion" in word.lower() for word in free)
    is_kind = re.search("mask|roi|seg|lesion|label-L", words[-1], re.I)
    return is_named and bool(is_kind) and path.suffix not in _NOT_IMAGES


def _is_mask(path: Path) -> bool:
    """Tell a mask from a map of probabilities, which has no threshold."""
    return stem_of(path).split("_")[-1].rpartition("-")[2].lower() in (*_LESION_SUFFIXES, "l")


def _scope(path: Path) -> dict[str, str]:
    """Return the entities of a file that say which series it belongs to."""
    return {key: value for key, value in entities_of(path).items() if key not in _OF_THE_MASK}
