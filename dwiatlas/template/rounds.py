"""The choices that steer the rounds: where to start, whom to leave out, how to match gains."""

from collections.abc import Mapping

import numpy as np

_ALIKE_AMPLITUDES = 1.2


def typical_scan(radii: Mapping[str, float], weights: Mapping[str, float]) -> str:
    """The scan to align to first: of median brain size, so neither cut short nor badly masked.

    It only settles which way is up. The first shape update replaces its pose and shape.
    """
    ranked = sorted((radius, name) for name, radius in radii.items() if weights[name] > 0)
    return ranked[len(ranked) // 2][1]


def left_out(
    scan: str, subjects: Mapping[str, str], weights: Mapping[str, float], below: int
) -> list[str]:
    """The scans to take out of `scan`'s target, lest it be held in place by its own image.

    In a cohort of fewer than `below` subjects, those are its subject's; if that leaves nothing, the
    scan alone; if even that leaves nothing, none.
    """
    counted = [name for name in sorted(weights) if weights[name] > 0]
    if len({subjects[name] for name in counted}) < below:
        for own in ([n for n in counted if subjects[n] == subjects[scan]], [scan]):
            if set(counted) - set(own):
                return [name for name in own if name in counted]
    return []


def matching_gains(amplitudes: Mapping[str, float]) -> dict[str, float]:
    """Factors that bring ready SH images to one scale; all 1 if they look normalised already."""
    values = list(amplitudes.values())
    if not values or max(values) <= _ALIKE_AMPLITUDES * min(values):
        return dict.fromkeys(amplitudes, 1.0)
    return {name: float(np.median(values)) / value for name, value in amplitudes.items()}
