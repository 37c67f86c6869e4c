"""Grouping the scans that were acquired alike."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dwiatlas.recon.response import Response, protocol_groups

_PROTOCOL = re.compile(
    r"(?P<voxels>.+) mm voxels(?:, | and (?P<count>\d+) )(?P<kind>.+?)(?P<contrast>b=.*|)"
)
_SIMILAR_SIZE, _SIMILAR_COUNT = 1.11, 1.2


def protocols_of(scans: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """Describe each scan's protocol, in the same words for all scans that were acquired alike.

    Scans share their tissue responses if their descriptions agree from "b=" on.

    Parameters
    ----------
    scans : sequence of mappings
        Each has its name "scan", its voxels' "spacing", its number of weighted "volumes" and its
        "echo_time"; and unless it is a precomputed SH image, the "bvals" of its shells. A scalar
        image has only its name, its spacing and its "modality".

    Returns
    -------
    dict of str
        By the scan's name.

    Examples
    --------
    >>> scan = {"scan": "sub-01", "spacing": [2, 2, 2], "volumes": 64, "echo_time": 0.08}
    >>> protocols_of([scan | {"bvals": [0, 2004]}])["sub-01"]
    '2 x 2 x 2 mm voxels and 64 directions at b=2000, echo time 80 ms'
    """
    series = {
        scan["scan"]: Response(tuple(scan["bvals"]), {}, scan["echo_time"])
        for scan in scans
        if "bvals" in scan
    }
    contrasts: dict[str, str] = {}
    for names in protocol_groups(series):
        contrasts |= dict.fromkeys(names, _contrast([series[name] for name in names]))
    described = {}
    for scan in scans:
        name, voxels = scan["scan"], " x ".join(f"{size:.3g}" for size in scan["spacing"])
        if "modality" in scan:
            described[name] = f"{voxels} mm voxels, {scan['modality']}"
            continue
        content = f"directions at {contrasts[name]}" if name in contrasts else "SH coefficients"
        described[name] = f"{voxels} mm voxels and {scan['volumes']} {content}"
    return described


def similar_protocols(first: str, second: str) -> bool:
    """Tell whether two descriptions from `protocols_of` differ by no more than one site's do.

    That is a tenth in each voxel size, and a sixth in the number of directions. The b-values and
    the echo time must be so alike that the scans share their responses.

    Examples
    --------
    >>> scans = "2 x 2 x 2 mm voxels and 64 directions at b="
    >>> similar_protocols(f"{scans}2000, echo time 80 to 82 ms", f"{scans}2010, echo time 81 ms")
    True
    >>> similar_protocols(f"{scans}2000", f"{scans}3000")
    False
    """
    found = [_PROTOCOL.fullmatch(text) for text in (first, second)]
    if first == second or not (found[0] and found[1]):
        return first == second
    ours, theirs = found[0], found[1]
    sizes = np.sort([list(map(float, each["voxels"].split(" x "))) for each in (ours, theirs)])
    counts = [int(each["count"] or 1) for each in (ours, theirs)]
    return (
        bool((sizes.max(axis=0) <= _SIMILAR_SIZE * sizes.min(axis=0)).all())
        and max(counts) <= _SIMILAR_COUNT * min(counts)
        and ours["kind"] == theirs["kind"]
        and _described(ours["contrast"]).same_protocol(_described(theirs["contrast"]))
    )


def _described(contrast: str) -> Response:
    """Read back the shells and the echo time that `_contrast` wrote."""
    shells, times = (re.findall(r"\d+", part) for part in contrast.partition("echo time")[::2])
    echo_time = float(np.mean(list(map(float, times)))) / 1000 if times else None
    return Response((0.0, *map(float, shells)), {}, echo_time)


def _contrast(group: Sequence[Response]) -> str:
    shells = [f"{b:.0f}" for b in np.mean([each.bvals[1:] for each in group], axis=0).round(-1)]
    text = "b=" + (", ".join(shells) if len(shells) < 6 else f"{shells[0]} to {shells[-1]}")
    if times := sorted({round(1000 * each.echo_time) for each in group if each.echo_time}):
        span = times[0] if len(times) == 1 else f"{times[0]} to {times[-1]}"
        text += f", echo time {span} ms"
    return text
