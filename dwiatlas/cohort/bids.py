"""Finding the DWI series of a BIDS folder."""

import json
import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

from dwiatlas.cohort.bids_companions import lesion_of
from dwiatlas.cohort.bids_series import by_acquisition, entities_of, one_version, why_too_short
from dwiatlas.cohort.scan import Scan, SetAside, Unusable, gradients_beside
from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.cohort.scanners import scanner_of
from dwiatlas.cohort.selection import Selection
from dwiatlas.errors import InputError, blaming
from dwiatlas.io.annex import is_listed, require_fetched
from dwiatlas.io.images import NIFTI, stem_of
from dwiatlas.io.text import read_text

_Entry = Scan | Unusable | SetAside


def read_bids(root: Path, selection: Selection) -> list[_Entry]:
    """List the DWI scans of a raw or derivative BIDS folder.

    `selection` is used only to choose among the series of a session; the caller chooses subjects
    and sessions. An image is opened only if names and gradient files do not show which series to
    use.

    Returns
    -------
    list of Scan, Unusable or SetAside
        A scan that lacks its gradients or is misnamed comes back as `Unusable`, with the cause, so
        that the caller can report all problems at once.
    """
    folders = defaultdict(list)
    for pattern in ("sub-*/dwi/*_dwi.nii*", "sub-*/ses-*/dwi/*_dwi.nii*"):
        for path in sorted(root.glob(pattern)):
            magnitude = entities_of(path).get("part", "mag") == "mag"
            if magnitude and path.name.endswith(NIFTI) and not path.name.startswith("."):
                folders[path.parent].append(path)
    if not folders:
        raise InputError(f"{root}: no sub-*/[ses-*/]dwi/*_dwi.nii[.gz] here; is it a BIDS folder?")
    with blaming(root):
        selection.require_series([entities_of(p) for images in folders.values() for p in images])
    entries: list[_Entry] = []
    top = list(root.glob("*dwi.*"))  # Listed once, since a large study's root is slow to list.
    for folder, images in folders.items():
        if chosen := [path for path in images if selection.takes_series(entities_of(path))]:
            entries += _session(root, top, chosen)
        else:
            names = ", ".join(map(stem_of, images))
            cause = f"{folder}: --select takes none of {names}; widen it, or --exclude the scan"
            entries.append(_no_scan(Unusable, root, images[0], cause))
    return entries


def subjects_without_dwi(root: Path, subjects: set[str | None]) -> list[str]:
    """List the labels of the ``sub-*`` folders other than `subjects`, those that have scans."""
    labels = (path.name.removeprefix("sub-") for path in root.glob("sub-*") if path.is_dir())
    return sorted(label for label in labels if label not in subjects)


def _session(root: Path, top: list[Path], images: list[Path]) -> list[_Entry]:
    """Make the scans of one folder's series. `top` is as in `_inherited`."""
    acquisitions, entries = by_acquisition(images), list[_Entry]()
    if len(acquisitions) > 1:
        short = {
            name: cause
            for name, (image, *_) in acquisitions.items()
            if (cause := why_too_short(image, _bvals_file(root, top, image)))
        }
        # If all are too short, the session has lost its scan, and that is an error.
        for name, cause in short.items() if len(short) < len(acquisitions) else ():
            entries += [_no_scan(SetAside, root, path, cause) for path in acquisitions.pop(name)]
    for name, versions in acquisitions.items():
        try:
            image, others = one_version(versions)
            entries.append(_scan(root, top, image, name if len(acquisitions) > 1 else ""))
            entries += [_no_scan(SetAside, root, path, cause) for path, cause in others.items()]
        except InputError as error:
            entries.append(_no_scan(Unusable, root, versions[0], str(error)))
    return entries


def _no_scan(kind: type[Unusable | SetAside], root: Path, image: Path, cause: str) -> _Entry:
    """Make the entry of a series that gives no scan.

    It keeps the labels of both its name and its folders, so that either can exclude a misnamed
    file.
    """
    entities, (subject, session, *_) = entities_of(image), image.relative_to(root).parts
    return kind(
        stem_of(image), entities.get("sub"), cause, entities.get("ses"),
        given_subject=subject, given_session=None if session == "dwi" else session,
    )  # fmt: skip


def _scan(root: Path, top: list[Path], image: Path, own_entities: str) -> Scan:
    """Gather a series' gradients, masks and echo time. `top` is as in `_inherited`."""
    entities = entities_of(image)
    subject, session = entities.get("sub"), entities.get("ses")
    expected = ScanId(str(subject), session).folder / "dwi"
    if image.parent.relative_to(root) != expected:
        raise InputError(f"{image}: by its name it belongs in {expected}")
    gradients = gradients_beside(image)
    if "grad" not in gradients:
        if entities.get("desc") == "preproc":
            require_fetched(root / "dataset_description.json")  # It may name QSIPrep.
        if _is_qsiprep(root):
            raise InputError(
                f"{image}: its .b file is missing, and QSIPrep's .bvec would mirror the fibres if "
                "it were read as in BIDS; restore the .b"
            )
        for key in ("bval", "bvec"):
            if not (candidates := _inherited(root, top, image, f".{key}")):
                raise InputError(f"{image}: there is no .{key} file for it")
            gradients[key] = candidates[-1]
    mask = re.sub(r"(_desc-[^_]+)?_dwi$", "_desc-brain_mask", stem_of(image))
    lesion, drawn_on = lesion_of(image)
    with blaming(image):
        sidecar = _merged(_inherited(root, top, image, ".json"))
        echo_time = sidecar.get("EchoTime")
        scan = Scan(
            subject=str(subject),
            session=session,
            entities=own_entities,
            image=image,
            bval=gradients.get("bval"),
            bvec=gradients.get("bvec"),
            grad=gradients.get("grad"),
            mask=next(filter(is_listed, (image.with_name(mask + end) for end in NIFTI)), None),
            lesion=lesion,
            lesion_drawn_on=drawn_on,
            echo_time=echo_time if isinstance(echo_time, int | float) and echo_time > 0 else None,
            scanner=scanner_of(sidecar),
        )
    for path in scan.files:
        require_fetched(path)
    return scan


def _bvals_file(root: Path, top: list[Path], image: Path) -> Path | None:
    """Return the .b or the .bval that applies to an image, if there is one."""
    inherited = _inherited(root, top, image, ".bval")
    return gradients_beside(image).get("grad") or (inherited[-1] if inherited else None)


def _is_qsiprep(root: Path) -> bool:
    with suppress(InputError, ValueError, LookupError, TypeError, AttributeError):
        description = json.loads(read_text(root / "dataset_description.json"))
        makers = description.get("GeneratedBy") or [description["PipelineDescription"]]
        return bool(makers[0]["Name"].lower() == "qsiprep")
    return False


def _inherited(root: Path, top: list[Path], image: Path, extension: str) -> list[Path]:
    """List the sidecars that apply to `image` by BIDS inheritance, the most specific last.

    `top` holds the ``*dwi.*`` files that lie directly in `root`.
    """
    own, folders = entities_of(image).items(), image.relative_to(root).parents[:-1]
    found = top + [path for folder in folders for path in (root / folder).glob("*dwi.*")]
    return [
        path
        for path in sorted(found, key=lambda path: (len(path.parts), len(path.name)))
        if re.fullmatch(rf"([a-z]+-[^_]+_)*dwi\{extension}", path.name)
        if entities_of(path).items() <= own
    ]


def _merged(sidecars: list[Path]) -> dict[str, Any]:
    """Read the sidecars that apply to an image. The most specific one prevails."""
    fields: dict[str, Any] = {}
    for path in sidecars:
        try:
            content = json.loads(read_text(path))
        except ValueError as error:
            raise InputError(f"its sidecar {path} is not valid JSON: {error}") from None
        fields |= content if isinstance(content, dict) else {}
    return fields
