"""The BIDS name of a scan, such as "sub-01_ses-2_run-1"."""

import re
from dataclasses import dataclass
from functools import total_ordering
from pathlib import Path
from typing import Self

from dwiatlas.errors import InputError

LABEL = "[A-Za-z0-9+]+"
"""The pattern of a BIDS label."""

_NAME = re.compile(rf"sub-({LABEL})(?:_ses-({LABEL}))?(?:_((?!ses-)[\w+-]+))?", re.A)


@total_ordering
@dataclass(frozen=True)
class ScanId:
    """The name of a scan within its study, split into its parts.

    `str` gives the name, and ids sort as their names do.

    Parameters
    ----------
    subject : str
        The subject's BIDS label, without "sub-".
    session : str, optional
        The session's BIDS label, without "ses-".
    entities : str, optional
        What tells the scan from others of its session, such as "acq-a_run-2".

    Examples
    --------
    >>> scan = ScanId.parse("sub-01_ses-2_run-1")
    >>> scan
    ScanId(subject='01', session='2', entities='run-1')
    >>> str(scan), scan.subject_name, scan.folder.as_posix()
    ('sub-01_ses-2_run-1', 'sub-01', 'sub-01/ses-2')
    """

    subject: str
    session: str | None = None
    entities: str = ""

    @classmethod
    def parse(cls, name: str) -> Self:
        """Split a scan's name into its parts, or raise `InputError` if it is no such name."""
        if not (found := _NAME.fullmatch(name)):
            raise InputError(f"{name!r} is not a scan's name, such as sub-01 or sub-01_ses-2_run-1")
        subject, session, entities = found.groups()
        return cls(subject, session, entities or "")

    def __str__(self) -> str:
        return "_".join(filter(None, (self.subject_name, self.session_name, self.entities)))

    def __lt__(self, other: Self) -> bool:
        return str(self) < str(other) if isinstance(other, ScanId) else NotImplemented

    @property
    def subject_name(self) -> str:
        """The subject with its prefix, such as "sub-01"."""
        return f"sub-{self.subject}"

    @property
    def session_name(self) -> str:
        """The session with its prefix, such as "ses-2", or "" if there is none."""
        return f"ses-{self.session}" if self.session else ""

    @property
    def folder(self) -> Path:
        """The folder within a BIDS dataset that holds the scan's ``dwi`` or ``anat`` folder."""
        return Path(self.subject_name, self.session_name)
