"""The faults that show only beside a cohort's other scans, before any registration.

Age and disease change a brain's size and its diffusivity too. So a difference counts as a fault
only where it has the pattern of a wrong header or a wrong gradient table, which no brain has.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.linalg import eigvalsh

from dwiatlas.compute.arrays import Array
from dwiatlas.metrics.flags import RAW_LIMITS, Flag, Limit, Row, fault, flags_alone, has_fault
from dwiatlas.metrics.protocols import protocols_of
from dwiatlas.metrics.usual import Usual, spreads
from dwiatlas.sphere.qspace import same_shell

DEVIATIONS = 5.0
"""So many robust standard deviations from the median are not chance."""

_SAME_SIGNATURE = 4e-5  # Rounding a copy to integers changes its signature by less than this.

# A brain's volume over the usual one. A newborn's is under a third of an adult's, and a preterm
# baby's a tenth. Voxels that are twice too large give 8.
_ODD_SIZE, _WRONG_SIZE, _IMPOSSIBLE_SIZE = 3.0, 5.5, 20.0
# A child's brain is smaller and its diffusivity higher, each by at least this factor.
_YOUNG_SIZE, _YOUNG_DIFFUSIVITY = 1.4, 1.25
# White matter's apparent MD falls with b, at most by this power: in real scans it is 0.3.
_FALL_WITH_B = 0.35
# What is left of the ratio of MD after that, if the scan has the usual b-value or another one.
_WRONG_AT_USUAL_B, _WRONG_AT_OTHER_B = 1.35, 1.25
_ODD_DIFFUSIVITY = 1.5
_FREE_WATER = 2.5e-3, 3.35e-3  # The MD of CSF in the body, in mm^2/s.
_CLEAR_OF_NOISE = 1.7  # Noise alone has a mean of 1.25 of its standard deviations.
_STRETCHED, _MISSHAPEN = 1.55, 1.2


def flags_in_cohort(rows: Sequence[Row], reference: Usual | None = None) -> dict[str, list[Flag]]:
    """Return all that is amiss in each scan, as far as that shows before registration.

    Parameters
    ----------
    rows : sequence of mappings
        Each scan's measures, with what `protocols_of` needs. One that is absent is not judged.
    reference : Usual, optional
        That of an atlas that the scans are added to.

    Returns
    -------
    dict of list of Flag
        For every scan, by its name. Its `flags_alone` come first.
    """
    protocols = protocols_of(rows)
    rows = [{**row, "protocol": protocols[row["scan"]]} for row in rows]
    flags = {row["scan"]: flags_alone(row) for row in rows}
    # A faulty scan must not set what is usual, or a sound one could be blamed.
    for find in (_twins, _wrong_sizes, _wrong_shapes, _cut_short, _wrong_b_values, _notable):
        sound = [row for row in rows if not has_fault(flags[row["scan"]])]
        for row, flag in list(find(sound, reference)):
            flags[row["scan"]].append(flag)
    return flags


def atypical_scans(rows: Sequence[Row]) -> set[str]:
    """Name the scans whose tissue responses would not suit the others, such as a newborn's."""
    ratios = _ratios(rows, None, "white_md").items()
    odd = {scan for scan, ratio in ratios if _factor(ratio) > _ODD_DIFFUSIVITY}
    return odd | {row["scan"] for row in rows if row.get("saturated_percent", 0) > 0.1}


def originals(rows: Sequence[Row]) -> dict[str, str]:
    """For each scan that is a copy of another, give the name of the first such scan by name."""
    ordered = sorted(rows, key=lambda row: row["signature"][0])
    original: dict[str, str] = {}
    for index, row in enumerate(ordered):
        for other in (ordered[later] for later in range(index + 1, len(ordered))):
            first, second = row["signature"], other["signature"]
            if second[0] - first[0] > _SAME_SIGNATURE:
                break
            if len(first) == len(second) and np.allclose(first, second, 0, _SAME_SIGNATURE):
                earlier, later = sorted([row["scan"], other["scan"]])
                original[later] = min(earlier, original.get(later, earlier))
    return original


def standing_out(
    rows: Sequence[Row], reference: Usual | None, limits: Iterable[Limit]
) -> Iterator[tuple[Row, Flag]]:
    """Warn of each measure that is no fault, but is notable and far from its protocol's."""
    for limit in limits:
        spread = spreads(rows, reference, limit.column)
        for row in rows:
            is_notable = limit.exceeded(row, limit.notable) and not limit.exceeded(
                row, limit.always
            )
            if is_notable and row["protocol"] in spread and not limit.explained(row):
                usual, deviation = spread[row["protocol"]]
                if limit.sign * (row[limit.column] - usual) > DEVIATIONS * deviation:
                    text = f"{limit.raised(row).text} For its protocol, {usual:.2g} is usual."
                    yield row, Flag(limit.flag, text)


def usual_values(values: Array) -> Array:
    """Return what to compare each of `values`, (N, ...), with: their median.

    If there are only two, each is compared with the other.
    """
    return values[::-1] if len(values) == 2 else np.broadcast_to(np.median(values, 0), values.shape)


def _notable(rows: Sequence[Row], reference: Usual | None) -> Iterator[tuple[Row, Flag]]:
    return standing_out(rows, reference, RAW_LIMITS)


def _twins(rows: Sequence[Row], _reference: Usual | None) -> Iterator[tuple[Row, Flag]]:
    original = originals(rows)
    for row in rows:
        if twin := original.get(row["scan"]):
            yield row, fault("twin", f"it holds the same image as {twin}. Check the files.")


def _wrong_sizes(rows: Sequence[Row], reference: Usual | None) -> Iterator[tuple[Row, Flag]]:
    sizes, diffusivities = (_ratios(rows, reference, key) for key in ("brain_ml", "white_md"))
    for row in rows:
        size = sizes.get(row["scan"], 1.0)
        by_age = _differs_in_age(size, diffusivities.get(row["scan"], 1.0))
        if _factor(size) > (_IMPOSSIBLE_SIZE if by_age else _ODD_SIZE):
            text = (
                f"its brain measures {row['brain_ml']:.4g} ml, {size:.3g} times the usual volume. "
                "Check the voxel size and its unit in the header, and the mask."
            )
            yield row, Flag("size", text, "fault" if _factor(size) > _WRONG_SIZE else "warning")


def _wrong_shapes(rows: Sequence[Row], _reference: Usual | None) -> Iterator[tuple[Row, Flag]]:
    """Find the structural images that are stretched. They have no fibres to show that."""
    if not (whole := [row for row in rows if row.get("moments")]):
        return
    moments = np.array([row["moments"] for row in whole])
    widths = np.sqrt(np.linalg.eigvalsh(moments))
    compared = zip(moments, usual_values(moments), widths / usual_values(widths), strict=True)
    for row, (own, usual, ratios) in zip(whole, compared, strict=True):
        stretches = np.sqrt(eigvalsh(own, usual))
        # A head that is only turned looks stretched too, but has the usual principal widths.
        if (stretch := stretches[-1] / stretches[0]) > _STRETCHED and (
            ratios.max() / ratios.min() > _MISSHAPEN
        ):
            yield row, stretched(stretch)


def stretched(factor: float) -> Flag:
    """Make the fault of a brain that is so many times longer on one axis than it should be."""
    text = f"its brain's proportions are off {factor:.2g}-fold against the others'."
    return fault("spacing", f"{text} Check the voxel sizes in its header.")


def _cut_short(rows: Sequence[Row], _reference: Usual | None) -> Iterator[tuple[Row, Flag]]:
    """Find the series that stop within a shell of the usual protocol, and lack much of it."""
    series = [row for row in rows if row.get("direction_spread") is not None]
    if not series:
        return
    protocol = Counter(row["protocol"] for row in series).most_common(1)[0][0]
    usual = next(row for row in series if row["protocol"] == protocol)
    for row in series:
        is_a_part = np.allclose(row["spacing"], usual["spacing"], 0.01) and all(
            any(same_shell(b, other) for other in usual["bvals"]) for b in row["bvals"]
        )
        lacks_much = (
            len(row["bvals"]) < len(usual["bvals"]) or row["volumes"] < usual["volumes"] / 3
        )
        # A shorter protocol is designed to be even, and the start of a longer one is not.
        if is_a_part and lacks_much and row["direction_spread"] < 0.7 * usual["direction_spread"]:
            text = f"it has an uneven {row['volumes']} of the usual {usual['volumes']} directions"
            yield row, fault("directions", f"{text}, as when a scan was stopped early.")


def _wrong_b_values(rows: Sequence[Row], reference: Usual | None) -> Iterator[tuple[Row, Flag]]:
    tissue, fluid, sizes, weightings = (
        _ratios(rows, reference, key) for key in ("white_md", "fluid_md", "brain_ml", "tensor_b")
    )
    for row in rows:
        ratio = tissue.get(scan := row["scan"], 1.0)
        # In logarithms, and signed so that the tissue's difference is positive.
        sign, seen = np.sign(np.log(ratio)), abs(np.log(ratio))
        by_b = max(0.0, -sign * np.log(weightings.get(scan, 1.0)))
        limit = _WRONG_AT_OTHER_B if by_b > 0.1 else _WRONG_AT_USUAL_B
        if seen - _FALL_WITH_B * by_b < np.log(limit) or _differs_in_age(sizes[scan], ratio):
            continue
        # At a higher b fluid is lost in the noise, so it follows a lower MD less than a higher one.
        follows = sign * np.log(fluid.get(scan, 1.0)) > (0.6 if sign > 0 else 0.25) * seen
        if follows and not _shows_free_water(row):
            text = (
                f"water diffuses {ratio:.2g} times as fast as usual in its white matter, and "
                f"{fluid[scan]:.2g} times in its fluid. Check its b-values, which go up to "
                f"{row['bvals'][-1]:.0f}: they look too {'low' if ratio > 1 else 'high'}."
            )
            yield row, fault("b_value", text)


def _shows_free_water(row: Row) -> bool:
    """Tell whether the scan's fluid diffuses as water does, which proves its b-values right."""
    return _FREE_WATER[0] < row["fluid_md"] < _FREE_WATER[1] and row["fluid_snr"] > _CLEAR_OF_NOISE


def _differs_in_age(size: float, diffusivity: float) -> bool:
    """Tell whether these ratios to the usual are those of a baby among adults, or the reverse."""
    is_opposed = (size < 1) == (diffusivity > 1)
    return is_opposed and _factor(size) > _YOUNG_SIZE and _factor(diffusivity) > _YOUNG_DIFFUSIVITY


def _factor(ratio: float) -> float:
    return max(ratio, 1 / ratio)


def _ratios(rows: Sequence[Row], reference: Usual | None, column: str) -> dict[str, float]:
    """Give each scan that has the measure the ratio of its value to the usual one."""
    judged = [row for row in rows if (row.get(column) or 0) > 0]
    stored = reference.medians if reference else {}
    # An atlas of an older format has only some measures, and those alone would mislead.
    if not judged or ("brain_ml" in stored and not stored.get(column)):
        return {}
    logs = np.log([row[column] for row in judged])
    usual = np.log(stored[column]) if column in stored else usual_values(logs)
    return dict(zip((row["scan"] for row in judged), np.exp(logs - usual).tolist(), strict=True))
