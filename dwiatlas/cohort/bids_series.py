"""Choosing which of a BIDS session's series to use as scans.

A session may hold several versions of a series, its parts, and a short series of the reverse phase
encoding. Each function here takes the series of one session.
"""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dwiatlas.errors import InputError
from dwiatlas.io.images import read_header, read_image, stem_of
from dwiatlas.io.text import read_numbers

NATIVE_SPACES = (None, "ACPC", "T1w")
# Any other entity, such as acq or run, tells the scans of one session apart.
_SHARED_ENTITIES = ("sub", "ses", "part", "chunk", "space", "res", "desc")
_HIGHEST_LOW_B = 100  # In s/mm^2. Some scanners list b=0 with the b of their imaging gradients.
_FEWEST_DIRECTIONS = 6
_LONGEST_REVERSE_SERIES = 30


def entities_of(path: Path) -> dict[str, str]:
    """Split a BIDS name into its keys and values, such as ``{"sub": "01", "run": "2"}``."""
    pairs = (part.partition("-") for part in stem_of(path).split("_"))
    return {key: value for key, dash, value in pairs if dash}


def by_acquisition(images: Sequence[Path]) -> dict[str, list[Path]]:
    """Group the versions and parts of each acquisition, by its entities, such as "acq-a_run-2".

    Preprocessed series are preferred to all others, and then those in native space.
    """
    images = [path for path in images if entities_of(path).get("desc") == "preproc"] or images
    images = [path for path in images if entities_of(path).get("space") in NATIVE_SPACES] or images
    acquisitions = defaultdict(list)
    for path in images:
        own = (f"{k}-{v}" for k, v in entities_of(path).items() if k not in _SHARED_ENTITIES)
        acquisitions["_".join(own)].append(path)
    return dict(acquisitions)


def one_version(images: Sequence[Path]) -> tuple[Path, dict[Path, str]]:
    """Pick the file to use for an acquisition.

    Returns
    -------
    chosen : Path
        The file to use.
    others : dict
        For each other file, why it is not used.

    Raises
    ------
    InputError
        If only the user can choose.
    """
    left = [path for path in images if "chunk" not in entities_of(path)] or images
    others = {path: "a part of a series that is there whole" for path in images if path not in left}
    if len(chunks := {entities_of(path).get("chunk") for path in left}) > 1:
        raise InputError(
            f"{left[0]}: it is one of {len(chunks)} chunks, each a part of the field of view; join "
            "them into one image, or name the one that holds the whole brain, as with "
            f"--select chunk-{entities_of(left[0])['chunk']}"
        )
    best = _best_resolution(left)
    reason = "another resolution of a series that is used; choose with --select res-LABEL"
    others |= {path: reason for path in left if path not in best}
    if len(best) > 1:
        first, second = map(entities_of, best[:2])
        differing = sorted(first.items() ^ second.items())
        remedy = f"choose, as with --select {'-'.join(differing[0])}" if differing else "remove one"
        raise InputError(f"{best[0]}: {best[1].name} is a version of the same series; {remedy}")
    return best[0], others


def why_too_short(image: Path, bvals_file: Path | None) -> str | None:
    """Return why a series is not meant to be fitted, as one of b=0 volumes alone is not.

    Return None for a full series, and also for a faulty one, whose fault is reported later.
    `bvals_file` is the .b or the .bval that applies to the image, if any.
    """
    try:
        if bvals_file:
            numbers = read_numbers(bvals_file)
            bvals = numbers[:, -1] if bvals_file.suffix == ".b" else numbers.ravel()
            # An inherited file of another length was meant for the other series.
            if bvals_file.stem == stem_of(image) or len(bvals) == _volumes(image):
                weighted = np.count_nonzero(~(bvals <= _HIGHEST_LOW_B))
                if weighted >= _FEWEST_DIRECTIONS:
                    return None
                return "too few weighted volumes to fit" if weighted else "b=0 volumes alone"
        if (volumes := _volumes(image)) <= _FEWEST_DIRECTIONS:
            return "no gradients of its own, and too few volumes to fit"
        if volumes <= _LONGEST_REVERSE_SERIES and _equally_bright(image):
            return "no gradients of its own, and volumes as alike as those of b=0"
    except InputError:
        pass
    return None


def _best_resolution(images: Sequence[Path]) -> Sequence[Path]:
    """Return the images that were not resampled, or else those with the smallest voxels."""
    if len({entities_of(path).get("res") for path in images}) == 1:
        return images
    if original := [path for path in images if "res" not in entities_of(path)]:
        return original
    sizes = {path: read_header(path)[0].voxel_size for path in images}
    return [path for path in images if sizes[path] < 1.01 * min(sizes.values())]


def _volumes(image: Path) -> int:
    return int(np.prod(read_header(image)[1]))


def _equally_bright(image: Path) -> bool:
    """Return whether all volumes are about equally bright, as those of b=0 are.

    Even at b=500, diffusion weighting takes away more than a fifth of a living brain's signal.
    """
    data = np.nan_to_num(read_image(image)[0], posinf=0, neginf=0)
    voxels = data.reshape(-1, data.shape[-1])
    strength = voxels.mean(axis=1)
    totals = voxels[strength > strength.mean()].sum(axis=0, dtype=float)
    return bool(totals.min() > 0.8 * totals.max())
