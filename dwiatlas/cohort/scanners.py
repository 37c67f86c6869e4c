"""Describing a scan's scanner from its BIDS sidecar, without its serial number or its address."""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

_MAKERS = {"siemens": "Siemens", "philips": "Philips", "ge": "GE", "general": "GE"}
_BLANK = re.compile(
    r"(n/?a|none|null|unknown|anonymi[sz]ed|anonymous|removed|deidentified|0*)", re.I
)


def scanner_of(sidecar: Mapping[str, Any]) -> str | None:
    """Name a sidecar's institution and its scanner, in the form that `batches_of` reads.

    Examples
    --------
    >>> fields = {"Manufacturer": "SIEMENS", "ManufacturersModelName": "Prisma_fit"}
    >>> scanner_of(fields | {"InstitutionName": "Ulm", "DeviceSerialNumber": 167001})
    'Ulm: Siemens Prisma fit #524'
    """

    def text(key: str) -> str:
        words = " ".join(re.sub("[_:#^]", " ", str(sidecar.get(key, ""))).split())
        return "" if _BLANK.fullmatch(words) else words

    maker = text("Manufacturer").partition(" ")[0]
    model = f"{_MAKERS.get(maker.casefold(), maker.title())} {text('ManufacturersModelName')}"
    # Some sites append their street to their name.
    institution = re.split(r",|\s\d{3}", text("InstitutionName"))[0].strip()
    serial = text("DeviceSerialNumber")
    parts = institution and f"{institution}:", model.strip(), serial and serial_tag(serial)
    return " ".join(filter(None, parts)) or None


def serial_tag(serial: str) -> str:
    """Return a tag that tells a few scanners apart, and is too short to give their numbers away."""
    if re.fullmatch("#[0-9a-f]{3}", serial):
        return serial
    return "#" + hashlib.sha256(serial.casefold().lstrip("0").encode()).hexdigest()[:3]
