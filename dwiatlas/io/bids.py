"""Finding the DWI series of a BIDS folder."""

import json
import re
from collections import Counter
from pathlib import Path

from dwiatlas.errors import InputError, blaming
from dwiatlas.io.nifti import SUFFIXES, stem_of
from dwiatlas.io.scan import Scan, gradients_beside
from dwiatlas.io.text import read_text


def read_bids(root: Path) -> list[Scan]:
    images = sorted(
        path
        for pattern in ("sub-*/dwi/*_dwi.nii*", "sub-*/ses-*/dwi/*_dwi.nii*")
        for path in root.glob(pattern)
        if path.name.endswith(SUFFIXES) and not path.name.startswith(".")
        if _entities(path).get("part", "mag") == "mag"
    )
    if not images:
        raise InputError(f"{root}: no sub-*/[ses-*/]dwi/*_dwi.nii[.gz] here; is it a BIDS folder?")
    folders = Counter(image.parent for image in images)
    return [_scan(root, image, shared=folders[image.parent] > 1) for image in images]


def subjects_without_dwi(root: Path, scans: list[Scan]) -> list[str]:
    found = {f"sub-{scan.subject}" for scan in scans}
    return sorted(
        path.name for path in root.glob("sub-*") if path.is_dir() and path.name not in found
    )


def _scan(root: Path, image: Path, *, shared: bool) -> Scan:
    entities = _entities(image)
    subject, session = entities.pop("sub", None), entities.pop("ses", None)
    expected = Path(f"sub-{subject}", f"ses-{session}" if session else "", "dwi")
    if image.parent.relative_to(root) != expected:
        raise InputError(f"{image}: by its name it belongs in {expected}")
    gradients = gradients_beside(image)
    if "grad" not in gradients:
        for key in ("bval", "bvec"):
            if not (candidates := _inherited(root, image, f".{key}")):
                raise InputError(f"{image}: there is no .{key} file for it")
            gradients[key] = candidates[-1]
    mask = image.with_name(re.sub(r"(_desc-\w+)?_dwi\.", "_desc-brain_mask.", image.name))
    with blaming(image):
        return Scan(
            subject=str(subject),
            session=session,
            entities="_".join(f"{key}-{value}" for key, value in entities.items())
            if shared
            else "",
            image=image,
            bval=gradients.get("bval"),
            bvec=gradients.get("bvec"),
            grad=gradients.get("grad"),
            mask=mask if mask.exists() else None,
            echo_time=_echo_time(_inherited(root, image, ".json")),
        )


def _entities(path: Path) -> dict[str, str]:
    pairs = (part.partition("-") for part in stem_of(path).split("_"))
    return {key: value for key, dash, value in pairs if dash}


def _inherited(root: Path, image: Path, extension: str) -> list[Path]:
    """The sidecars that apply by the inheritance principle, the most specific last."""
    own = _entities(image).items()
    folders = [root / parent for parent in reversed(image.relative_to(root).parents)]
    return [
        path
        for folder in folders
        for path in sorted(folder.glob(f"*dwi{extension}"), key=lambda p: len(p.name))
        if re.fullmatch(rf"([a-z]+-[^_]+_)*dwi\{extension}", path.name)
        if _entities(path).items() <= own
    ]


def _echo_time(sidecars: list[Path]) -> float | None:
    for path in reversed(sidecars):
        try:
            content = json.loads(read_text(path))
        except ValueError as error:
            raise InputError(f"its sidecar {path} is not valid JSON: {error}") from None
        value = content.get("EchoTime") if isinstance(content, dict) else None
        if isinstance(value, int | float) and value > 0:
            return float(value)
    return None
