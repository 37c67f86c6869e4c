"""The record of one input scan."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from dwiatlas.cohort.scan_id import LABEL, ScanId
from dwiatlas.configs.map_names import require_map_name
from dwiatlas.errors import InputError, blaming
from dwiatlas.io.annex import is_listed
from dwiatlas.io.gradients import gradient_files
from dwiatlas.io.images import MIF, storage_of

CONTRASTS = "gm", "csf", "t1", "t2"
MODALITIES = {"t1": "T1w", "t2": "T2w"}
"""The BIDS suffix of each contrast that a structural template can be built from."""


@dataclass(frozen=True, kw_only=True)
class Scan:
    """One input scan: its name in the study, and its files.

    It is a DWI series if it has `bval` and `bvec`, or `grad`. It is a scalar image if it has a
    `modality`, and otherwise a precomputed SH image. Relative paths are made absolute. No file is
    opened until the scan is used.

    Parameters
    ----------
    subject : str
        The subject's BIDS label, without "sub-".
    image : path
        The image, as NIfTI or .mif.
    session : str, optional
        The session's BIDS label, without "ses-".
    entities : str
        What tells the scan from others of its session, such as "acq-a_run-2".
    bval, bvec : path, optional
        The gradients, in the format of FSL and BIDS.
    grad : path, optional
        The gradients, in the format of MRtrix3: a .b file, or a .mif that holds its table.
    mask : path, optional
        A brain mask on the image's grid. By default the brain is found in the image.
    gm, csf : path, optional
        Tissue maps that go with a precomputed SH image.
    t1, t2 : path, optional
        T1- and T2-weighted images of the same head, which are averaged too.
    lesion : path, optional
        A mask of what to leave out of the registration and the average.
    lesion_drawn_on : path, optional
        The anatomical image in whose space `lesion` lies, if that is not the scan's. It is aligned
        with the scan rigidly, and the mask moves with it.
    modality : {"T1w", "T2w", "scalar"}, optional
        Declares that `image` is one 3-D volume. Only "T1w" and "T2w" can form an atlas.
    echo_time : float, optional
        The echo time in seconds. Scans share tissue responses only if theirs are within 10%.
    scanner : str, optional
        Tells the scan's site and scanner from others, unless its `covariates` do.
    weight : float
        The scan's weight in the template, relative to the other subjects'. A scan of weight 0 is
        registered but not averaged.
    given_subject, given_session : str, optional
        The ids in a table, such as "002_S_0413", if they differ from the labels made of them.
    maps : mapping of str to path, optional
        Further 3-D maps in the scan's space, such as NODDI's, by a name of lower-case letters and
        digits. They are carried into the template and averaged, and guide no registration.
    covariates : mapping of str to str, optional
        Values such as age and group, for `participants.tsv` and the design matrix.

    Examples
    --------
    >>> scan = Scan(subject="01", session="a", image="dwi.nii.gz", grad="dwi.b")
    >>> str(scan), scan.is_dwi
    ('sub-01_ses-a', True)
    """

    subject: str
    image: Path
    session: str | None = None
    entities: str = ""
    bval: Path | None = None
    bvec: Path | None = None
    grad: Path | None = None
    mask: Path | None = None
    gm: Path | None = None
    csf: Path | None = None
    t1: Path | None = None
    t2: Path | None = None
    lesion: Path | None = None
    lesion_drawn_on: Path | None = None
    modality: str | None = None
    echo_time: float | None = None
    scanner: str | None = None
    # The cache compares reprs. The weight is left out, so that changing it repeats no fit.
    weight: float = field(default=1.0, repr=False)
    given_subject: str | None = None
    given_session: str | None = None
    maps: Mapping[str, Path] = field(default_factory=dict, hash=False)
    covariates: Mapping[str, str] = field(default_factory=dict, repr=False, compare=False)

    def __post_init__(self) -> None:
        for name in (
            "image",
            "bval",
            "bvec",
            "grad",
            "mask",
            "lesion",
            "lesion_drawn_on",
            *CONTRASTS,
        ):
            if (path := getattr(self, name)) is not None:
                object.__setattr__(self, name, Path(path).absolute())
        maps = {name: Path(path).absolute() for name, path in sorted(self.maps.items())}
        object.__setattr__(self, "maps", maps)
        for name, path in maps.items():
            with blaming(path):
                require_map_name(name)
        for label in (self.subject, self.session):
            if label is not None and not re.fullmatch(LABEL, label):
                raise InputError(f"the label {label!r} may hold only letters, digits and +")
        if not re.fullmatch(r"[A-Za-z0-9+_-]*", self.entities):
            raise InputError(f"{self.image}: BIDS labels may hold only letters, digits and +")
        if self.is_dwi and (self.gm or self.csf):
            raise InputError(f"{self.image}: gm and csf go with an SH image, not with DWI")
        if self.modality not in (None, "scalar", *MODALITIES.values()):
            raise InputError(f"{self.image}: the modality must be T1w, T2w or scalar")
        if self.is_scalar and (self.is_dwi or self.gm or self.csf):
            raise InputError(f"{self.image}: a scalar image takes no gradients, gm or csf")
        if self.is_scalar and self.lesion_drawn_on:
            raise InputError(f"{self.image}: a scalar image's lesion must be in its own space")
        if (self.bval is None) != (self.bvec is None):
            raise InputError(f"{self.image}: bval and bvec must be given together")

    def __deepcopy__(self, _memo: object) -> Self:
        return self  # It is immutable, and Nipype copies a cohort's list several times.

    def __str__(self) -> str:
        return str(self.id)

    @property
    def id(self) -> ScanId:
        """The scan's name, split into subject, session and entities."""
        return ScanId(self.subject, self.session, self.entities)

    @property
    def folder(self) -> Path:
        """The scan's folder within a BIDS dataset, such as ``sub-01/ses-2/dwi``."""
        return self.id.folder / ("anat" if self.is_scalar else "dwi")

    @property
    def is_dwi(self) -> bool:
        """Whether it is a DWI series, and not a precomputed SH image or a scalar image."""
        return self.grad is not None or self.bvec is not None

    @property
    def is_scalar(self) -> bool:
        """Whether it is one 3-D volume, such as a T1."""
        return self.modality is not None

    @property
    def files(self) -> list[Path]:
        """All of the scan's files, each listed once."""
        paths = self.image, self.bval, self.bvec, self.grad, self.mask, self.lesion
        further = self.lesion_drawn_on, *self.contrasts.values(), *self.maps.values()
        return [path for path in dict.fromkeys([*paths, *further]) if path]

    @property
    def contrasts(self) -> dict[str, Path]:
        """The files of `gm`, `csf`, `t1` and `t2` that the scan has, by name."""
        return {name: getattr(self, name) for name in CONTRASTS if getattr(self, name)}


@dataclass(frozen=True)
class _NoScan:
    """An entry of the input that gives no scan, with the `cause` and the ids to select it by."""

    name: str
    subject: str | None
    cause: str
    session: str | None = None
    given_subject: str | None = None
    given_session: str | None = None


class Unusable(_NoScan):
    """A scan that is listed in the input, but is too faulty to make a `Scan` of."""


class SetAside(_NoScan):
    """A series that has no fault but is not used as a scan, such as one of b=0 volumes alone."""


def gradients_beside(image: Path) -> dict[str, Path]:
    """Return the gradient files that share the image's name, by their field of `Scan`.

    A ``.b`` is preferred to a ``.bvec``, since its frame is beyond doubt. A .mif that holds a
    gradient table is its own gradient file.
    """
    if image.name.endswith(MIF) and storage_of(image).gradients is not None:
        return {"grad": image}
    beside = zip(("bval", "bvec", "grad"), gradient_files(image), strict=True)
    found = {key: path for key, path in beside if is_listed(path)}
    return {"grad": found["grad"]} if "grad" in found else found


def visit_weights(scans: Sequence[Scan]) -> dict[str, float]:
    """Return each scan's weight by name, such that a subject counts once.

    A subject's weight is divided equally among its sessions, and a session's among its runs.
    """
    runs = Counter((scan.subject, scan.session) for scan in scans if scan.weight)
    sessions = Counter(subject for subject, _ in runs)
    return {
        str(scan): scan.weight / (sessions[scan.subject] * runs[scan.subject, scan.session] or 1)
        for scan in scans
    }
