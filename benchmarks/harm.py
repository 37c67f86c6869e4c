"""How far each fault of a scan moves its white matter's measures, beside what dwiatlas does."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import REAL_SCANS, arguments, show, simulated
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from dwiatlas.cohort.scan import Scan
from dwiatlas.fields.grid import Grid
from dwiatlas.io.gradients import write_dwi
from dwiatlas.io.images import read_image, write_image
from dwiatlas.metrics.flags import flags_alone
from dwiatlas.prepare.inspection import inspected_signal
from dwiatlas.prepare.series import listed_gradients
from dwiatlas.recon.models import fit_harmonics
from dwiatlas.recon.normalise import normalised
from dwiatlas.recon.response import estimate_response
from dwiatlas.recon.tensor import fit_tensors
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.workflows import load_settings, read_cohort

SETTINGS = load_settings(overrides={"recon": {"order": 4}})
Series = tuple[np.ndarray, GradientTable]
Fault = Callable[[np.ndarray, GradientTable, Grid, float], Series]


def _shifted(volume: np.ndarray, voxels: object) -> np.ndarray:
    """In k-space, so that nothing is blurred."""
    return np.abs(fft.ifftn(ndimage.fourier_shift(fft.fftn(volume), voxels)))


def jitter(dwi: np.ndarray, table: GradientTable, grid: Grid, mm: float) -> Series:
    """Each volume is shifted at random, by `mm` in the RMS."""
    shifts = np.random.default_rng(0).normal(0, mm / 3**0.5, (dwi.shape[3], 3)) / grid.spacing
    volumes = [_shifted(dwi[..., n], shift) for n, shift in enumerate(shifts)]
    return np.stack(volumes, -1), table


def step(dwi: np.ndarray, table: GradientTable, grid: Grid, mm: float) -> Series:
    """The head moves by `mm` halfway through."""
    for n in range(dwi.shape[3] // 2, dwi.shape[3]):
        dwi[..., n] = _shifted(dwi[..., n], [0, mm / grid.spacing[1], 0])
    return dwi, table


def dropouts(dwi: np.ndarray, table: GradientTable, _: Grid, share: float) -> Series:
    """Every other slice loses its signal, in a `share` of the weighted volumes."""
    rng, weighted = np.random.default_rng(0), np.flatnonzero(table.weighted)
    for n in rng.choice(weighted, round(share * len(weighted)), replace=False):
        dwi[:, :, rng.integers(2) :: 2, n] *= 0.2
    return dwi, table


def nans(dwi: np.ndarray, table: GradientTable, _: Grid, share: float) -> Series:
    return np.where(np.random.default_rng(0).random(dwi.shape) < share, np.nan, dwi), table


def belt(dwi: np.ndarray, table: GradientTable, _: Grid, share: float) -> Series:
    """Only a `share` of the directions is left: those nearest to the equator."""
    heights = np.abs(table.directions[:, 2])
    kept = np.flatnonzero(heights <= np.quantile(heights[table.weighted], share))
    return dwi[..., kept], table.chosen(kept)


def gain(dwi: np.ndarray, table: GradientTable, _: Grid, factor: float) -> Series:
    """The later half of the weighted volumes is brighter, and no b=0 volume shows by how much."""
    weighted = np.flatnonzero(table.weighted)
    dwi[..., weighted[len(weighted) // 2 :]] *= factor
    return dwi, table


def noise(dwi: np.ndarray, table: GradientTable, _: Grid, share: float) -> Series:
    """Rician noise is added, with an s.d. of this `share` of the head's median b=0 signal."""
    b0 = dwi[..., ~table.weighted].mean(axis=-1)
    deviation = share * np.median(b0[b0 > b0.mean()])
    added = np.random.default_rng(0).normal(0, deviation, (2, *dwi.shape))
    return np.hypot(dwi + added[0], added[1]), table


def turn(dwi: np.ndarray, table: GradientTable, _: Grid, degrees: float) -> Series:
    rotation = Rotation.from_euler("x", degrees, degrees=True)
    return dwi, replace(table, directions=rotation.apply(table.directions.copy()))


FAULTS: dict[Fault, tuple[str, tuple[float, ...]]] = {
    jitter: ("motion_mm", (0.5, 1, 1.5, 2.5)),
    step: ("motion_mm", (1, 2, 3, 5)),
    dropouts: ("replaced_percent", (0.1, 0.2, 0.3, 0.45)),
    nans: ("replaced_percent", (0.01, 0.1, 0.2)),
    belt: ("direction_spread", (0.85, 0.7, 0.55, 0.4)),
    gain: ("gain_step", (1.04, 1.08, 1.15, 1.3)),
    noise: ("snr", (0.03, 0.06, 0.12)),
    turn: ("gradient_rotation_deg", (5, 10, 20)),
}


def harm(scan: Scan, scratch: Path) -> None:
    """The spoilt scan keeps the sound one's mask and responses, as it would in a cohort."""
    (dwi, grid), table = read_image(scan.image), listed_gradients(scan)
    sound = normalised(inspected_signal(scan, table, None, SETTINGS)[0], 3)[0]
    mask, response = write_image(scratch / "mask.nii", sound.mask, grid), estimate_response(sound)

    def measured(series: Series) -> tuple[np.ndarray, dict]:
        image, *_, grad = write_dwi(scratch / "dwi.nii", series[0].astype("f4"), grid, series[1])
        spoilt = Scan(subject="spoilt", image=image, grad=grad)
        signal, found = inspected_signal(
            spoilt, listed_gradients(spoilt), mask, SETTINGS, mask_is_ours=True
        )
        signal = normalised(signal, 3)[0]
        tensors = fit_tensors(signal.values, signal.table)
        density = fit_harmonics(signal, SETTINGS.recon, response)[0][:, 0]
        maps = np.full((*grid.shape, 3), np.nan)
        maps[signal.mask] = np.column_stack([tensors.fa, tensors.md, density])
        return maps, found.measures

    expected, rows = measured((dwi, table))[0], []
    white = ndimage.gaussian_filter(np.nan_to_num(expected[..., 0]), 0.7) > 0.25
    for fault, (column, strengths) in FAULTS.items():
        for strength in strengths:
            maps, measures = measured(fault(dwi.copy(), table, grid, strength))
            both = white & np.isfinite(maps + expected).all(axis=-1)
            changes = 100 * (maps[both].mean(axis=0) / expected[both].mean(axis=0) - 1)
            faults = [flag.name for flag in flags_alone(measures) if flag.kind == "fault"]
            verdict = f"left out: {', '.join(faults)}" if faults else "kept"
            rows.append([fault.__name__, strength, column, measures[column], *changes, verdict])
    header = ["fault", "strength", "measure", "value", "FA %", "MD %", "FD %", "verdict"]
    show(f"{scan.image.parents[2].name}: {scan}", header, rows)


if __name__ == "__main__":
    folder, chosen = arguments(__doc__, ["simulated", "real"])
    if "simulated" in chosen:
        harm(read_cohort(simulated(folder, "--subjects", 2, "--voxel", 3, "--seed", 41))[0], folder)
    if "real" in chosen:
        for real in read_cohort(REAL_SCANS)[1:2]:
            harm(real, folder)
