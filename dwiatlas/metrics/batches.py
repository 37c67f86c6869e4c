"""Grouping the scans that can be compared as they are: of one site or scanner, and one protocol."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from dwiatlas.configs.covariate_names import role_of
from dwiatlas.metrics.protocols import similar_protocols

_MISSING = None, "", "n/a"


@dataclass(frozen=True, order=True)
class Origin:
    """Where and how a scan was acquired.

    Attributes
    ----------
    site : str
        Its values in the study's columns for the site and the scanner, or "".
    scanner : str
        What its sidecar says, as from `scanner_of`, or "". It counts only without a `site`.
    protocol : str
        As from `protocols_of`.
    """

    site: str
    scanner: str
    protocol: str

    @classmethod
    def of(
        cls, row: Mapping[str, Any], covariates: Mapping[str, Any], columns: Sequence[str] = ()
    ) -> Self:
        """Read a scan's row of `qc.tsv` and its covariates. `columns` may name the site's."""
        columns = columns or site_columns(covariates)
        site = " / ".join(str(covariates[c]) for c in columns if covariates.get(c) not in _MISSING)
        return cls(site, "" if site else row.get("scanner") or "", row.get("protocol") or "")

    @property
    def described(self) -> str:
        """Its place and its protocol, for a sentence."""
        return f"{self.site or self.scanner or 'an unknown site'}, with {self.protocol}"

    def is_like(self, other: "Origin") -> bool:
        """Tell whether nothing that is known of the two sets them apart."""
        if self.site or other.site:
            same_place = self.site.casefold() == other.site.casefold()
        else:
            same_place = _same_scanner(self.scanner, other.scanner)
        return same_place and similar_protocols(self.protocol, other.protocol)


def site_columns(columns: Iterable[str]) -> list[str]:
    """Pick the columns that name a site or a scanner."""
    return sorted((name for name in columns if role_of(name) == "batch"), key=str.casefold)[::-1]


def origins_of(
    rows: Iterable[Mapping[str, Any]],
    covariates: Mapping[str, Mapping[str, str]],
    columns: Sequence[str] = (),
) -> dict[str, Origin]:
    """Give each scan's origin by its name, as `Origin.of` does."""
    return {row["scan"]: Origin.of(row, covariates.get(row["scan"], {}), columns) for row in rows}


def batches_of(origins: Mapping[str, Origin]) -> dict[str, str]:
    """Name each scan's batch, by as much of its origin as tells the batches apart.

    Examples
    --------
    >>> usual = "2 x 2 x 2 mm voxels and 64 directions at b=1000"
    >>> origins = [("A", usual), ("A", usual.replace("64", "63")), ("B", usual)]
    >>> batches_of({str(n): Origin(site, "", text) for n, (site, text) in enumerate(origins)})
    {'0': 'A', '1': 'A', '2': 'B'}
    """
    counts, heads, head_of = Counter(origins.values()), list[Origin](), {}
    # The best known and the commonest first, so that the others join those.
    for origin in sorted(counts, key=lambda own: (-_detail(own), -counts[own], own)):
        like = [head for head in heads if head.is_like(origin)]
        # A sidecar that suits two scanners says too little to choose one.
        if len({head.scanner for head in like}) != 1:
            heads.append(origin)
            like = [origin]
        head_of[origin] = like[0]
    places = Counter(head.site or head.scanner for head in heads)

    def name(head: Origin) -> str:
        place = head.site or head.scanner
        shown = place.removesuffix(":")
        parts = [shown] if place and places[place] == 1 else [shown, head.protocol]
        return ", ".join(filter(None, parts)) or "unknown"

    return {scan: name(head_of[origin]) for scan, origin in origins.items()}


def _detail(origin: Origin) -> int:
    return sum(map(bool, _parts(origin.scanner)))


def _parts(scanner: str) -> tuple[str, str, str]:
    """Split a scanner's description into its institution, its model and its tag."""
    rest, _, tag = scanner.casefold().partition("#")
    institution, _, model = rest.rpartition(":")
    return re.sub(r"\W", "", institution), re.sub(r"\W", "", model), tag


def _same_scanner(first: str, second: str) -> bool:
    """A missing part is no difference. Nor is the institution's name, given the serial."""
    pairs = list(zip(_parts(first), _parts(second), strict=True))
    return all(a == b or not (a and b) for a, b in (pairs[1:] if all(pairs[2]) else pairs))
