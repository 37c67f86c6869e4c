"""The sharp template against the mean: error, halo and negative mass, and two halves of a cohort.

Builds in the scratch folder are reused. The simulated scans are registered on their own 2.5 mm
grid; the mean and the sharp template are then made at 1.25 mm from those warps, by the functions
that the stages call. No constant was tuned on this seed.
"""

import csv
import re
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from harness import DWIATLAS, KEEP_ALL, REAL_SCANS, SHARED, arguments, one, run, show, simulated
from scipy import fft, ndimage, special

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.compute.threads import thread_budget
from dwiatlas.fields.grid import Grid, affine_through
from dwiatlas.fields.image import Image, Reorient, scattered
from dwiatlas.fields.warp import Warp
from dwiatlas.io import compact
from dwiatlas.io.images import read_image, write_image
from dwiatlas.recon.csd import fit_csd, forward_matrix
from dwiatlas.recon.tensor import fit_tensors
from dwiatlas.sphere.directions import hemisphere
from dwiatlas.sphere.harmonics import basis
from dwiatlas.sphere.point_spread import reorient_fods
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.template.average import average
from dwiatlas.template.sharpen import sharpened, view_of

STEPS, SEED, SNR = 2, 16, 20
SCORED_VOXELS = 6000
MAPS = "b0", "csf", "fa"
HALVES = ("sub-01", "sub-03", "sub-05"), ("sub-02", "sub-04", "sub-06", "sub-07")
"""Each has one of the two finer scans, and one of the two subjects with several."""
WAVELENGTHS_MM = 32, 16, 12, 9, 7, 6, 5, 4


@dataclass(frozen=True)
class Placed:
    """A scan of a finished build."""

    name: str
    image: Image
    warp: Warp
    inverse: Array
    weight: float


def atlas_of(cohort: Path, out: Path, *settings: str) -> Path:
    if not (out / "qc.tsv").exists():
        flags = [f"--set={setting}" for setting in (f"template.sharpen={STEPS}", *settings)]
        run(*DWIATLAS, "build", cohort, out, "--nprocs", 1, KEEP_ALL, *flags)
    return out


def placed_scans(atlas: Path) -> Iterator[Placed]:
    for row in csv.DictReader((atlas / "qc.tsv").read_text().splitlines(), delimiter="\t"):
        name = row["scan"]
        fitted = one(Path(f"{atlas}.work"), f"reconstruct_wf/_scan_{name}/*/image.*.npz")
        image = compact.load_image(str(fitted))
        image = replace(image, scalars={key: image.scalars[key] for key in MAPS})
        positions, grid = read_image(one(atlas, f"{name}_from-dwi_to-group_*mrtrix_xfm.nii.gz"))
        inverse = read_image(one(atlas, f"{name}_from-group_to-dwi_*mrtrix_xfm.nii.gz"))[0]
        warp = Warp(grid, np.eye(4), positions - grid.positions())
        yield Placed(name, image, warp, inverse, float(row["weight"]))


def templates(
    scans: list[Placed], grid: Grid, reorient: Reorient | None = reorient_fods
) -> dict[str, Image]:
    members = [(scan.image, scan.warp.on(grid), scan.weight) for scan in scans]
    mean = average(lambda: ((s.warped(w, reorient), n) for s, w, n in members), grid).image()
    views = [(view_of(s.image, s.inverse, mean, reorient), s.weight) for s in scans]
    return {"mean": mean, "sharp": sharpened(mean, lambda: views, STEPS)}


def rms(errors: Array) -> float:
    return float(np.sqrt(np.square(errors, dtype=float).sum() / len(errors)))


def against_truth(scratch: Path) -> None:
    """The truth at a template voxel is the anatomy at the mean of where the scans place it."""
    sys.path.append(str(SHARED / "referee"))
    import fields
    import simulate

    cohort = simulated(scratch, "--subjects", 8, "--seed", SEED)
    atlas = atlas_of(cohort, scratch / "sharp-simulated")
    scans = list(placed_scans(atlas))
    grid = scans[0].warp.grid.coarsened(0.5)
    found = templates(scans, grid)
    mask, (anatomy, affine) = found["mean"].mask, fields.load(fields.ANATOMY)
    near, places = ndimage.binary_dilation(mask), np.zeros((*grid.shape, 3), np.float32)
    for scan in scans:
        true_map = fields.load(cohort / f"sourcedata/truth/{scan.name}_map.nii")
        places[near] += fields.sample(*true_map, scan.warp.at(grid.positions_of(near))) / len(scans)
    to_template, (vectors, bvals) = (
        fields.jacobian(places, grid.affine),
        simulate.gradient_scheme("single"),
    )

    def signal(where: Array, volumes: slice) -> Array:
        turns, density = np.linalg.inv(to_template[where]), np.ones((where.sum(), 3), np.float32)
        table = vectors[volumes], bvals[volumes]
        return simulate.signal(anatomy, affine, places[where], turns, density, *table)

    b0 = scattered(signal(mask, slice(1))[:, 0], mask)
    gain = found["mean"].scalars["b0"][mask].sum() / b0.sum()  # The scale of a scan is arbitrary.
    rng, scored = np.random.default_rng(0), np.zeros_like(mask)
    scored.flat[rng.choice(np.flatnonzero(mask), SCORED_VOXELS, replace=False)] = True
    responses = compact.load_responses(str(one(Path(f"{atlas}.work"), "pool_responses/*.npz")))
    table, response = GradientTable(vectors, bvals), responses[scans[0].name]

    def fitted(values: Array) -> dict[str, Array]:
        fods, tissues = fit_csd(values, table, response, 8)
        fa = fit_tensors(values.clip(min=1e-4), table).fa
        return {"fods": fods, "b0": values[:, bvals == 0].mean(axis=1), "fa": fa} | tissues

    def measures(fit: Mapping[str, Array]) -> dict[str, Array]:
        fods, predict = fit["fods"], forward_matrix(table, response, 8)[bvals > 0]
        orders = {"0": slice(1), "2": slice(1, 6), "4": slice(6, 15), "6 and 8": slice(15, 45)}
        return {
            "FOD": fods,
            **{f"FOD, order {name}": fods[:, part] for name, part in orders.items()},
            "signal that the fit predicts": np.column_stack([fods, fit["csf"]]) @ predict.T,
            **{name: fit[name] for name in MAPS},
        }

    clean = gain * signal(scored, slice(None))
    noises = (rng.normal(0, gain / SNR, (2, *clean.shape)) for _ in scans)
    repeats = [fitted(dense(np.hypot(clean + real, imaginary))) for real, imaginary in noises]
    fits = {
        name: {"fods": image.oriented[scored]} | {key: image.scalars[key][scored] for key in MAPS}
        for name, image in found.items()
    }
    # The scans' noise alone: no voxels, no warps, no bias field, and no differences of density.
    fits["no blur"] = {key: np.mean([fit[key] for fit in repeats], axis=0) for key in repeats[0]}
    truth, rows = measures(fitted(clean)), []
    depth = ndimage.distance_transform_edt(mask, grid.spacing)
    for name, true in truth.items():
        mean, sharp, ideal = (measures(fit)[name] - true for fit in fits.values())
        inner = depth[scored] > 4
        ratios = (
            rms(sharp) / rms(mean),
            rms(sharp[inner]) / rms(mean[inner]),
            rms(ideal) / rms(mean),
        )
        rows.append([name, rms(mean), rms(sharp), *ratios])
    header = "of", "mean", "sharp", "ratio", "ratio, 4 mm inside", "ratio of a mean with no blur"
    show("RMS error in the template's mask", header, rows)

    on_sphere, rows = dense(basis(hemisphere(1000), 8).T), []
    for name in found:
        fods = fits[name]["fods"]
        amplitudes = fods @ on_sphere
        negative = -amplitudes.clip(max=0).sum() / amplitudes.clip(min=0).sum()
        rows.append([name, float(100 * negative), f"{fods[:, 0].mean():.4f}"])
    show("FOD mass", ["template", "negative, % of positive", "mean of order 0"], rows)

    fluid = scattered(fields.sample(anatomy[..., 10:], affine, places[mask])[:, 0], mask) > 0.5
    images = {"truth": gain * b0} | {name: image.scalars["b0"] for name, image in found.items()}
    ventricles = ndimage.binary_opening(fluid & (depth > 20), iterations=2)
    show_profile("b=0 across the ventricles' wall", images, ventricles, ventricles | ~fluid, grid)
    show_profile("b=0 under the brain's surface", images, ~mask, mask, grid)
    for name, image in found.items():
        write_image(scratch / f"{name}.nii.gz", image.oriented[..., :6], grid)
        write_image(scratch / f"{name}_b0.nii.gz", image.scalars["b0"], grid)


def show_profile(
    title: str, images: Mapping[str, Array], region: Array, counted: Array, grid: Grid
) -> None:
    """Each image's mean by layers of voxels, which count up away from `region` and down into it."""
    outward, inward = (ndimage.distance_transform_edt(side) for side in (~region, region))
    layers = np.where(counted, np.rint(outward - inward), 0)
    shown = [layer for layer in range(-3, 7) if layer and (layers == layer).sum() > 100]
    rows = [
        [name, *(f"{values[layers == layer].mean():.3f}" for layer in shown)]
        for name, values in images.items()
    ]
    show(f"{title}, by layers of {grid.voxel_size:.3g} mm", ["", *map(str, shown)], rows)


def slabs(scratch: Path) -> None:
    """The worst case for a halo: bright slabs with perfectly sharp faces, in eight exact scans."""
    grid, rows = Grid((80, 4, 4), np.diag([1.25, 1.25, 1.25, 1])), []
    for thickness in (2.5, 5.0, 7.5, 10.0, 30.0):
        scans = []
        for offset in np.arange(8) / 8 * 2.5:
            own = Grid((44, 4, 4), affine_through(2.5 * np.eye(3), np.zeros(3), [-offset, -2, -2]))
            depth = thickness / 2 - np.abs(own.positions()[..., :1] - 50)
            whole = np.ones(own.shape, np.float32)
            image = Image(own, dense(1 + (depth / 2.5 + 0.5).clip(0, 1)), {}, whole, whole)
            scans.append(Placed("", image, Warp(grid, np.eye(4)), own.positions(), 1))
        mean, sharp = (t.oriented[:, 2, 2, 0] - 1 for t in templates(scans, grid, None).values())
        rows.append([thickness, *(f"{x:.3f}" for x in (mean.max(), sharp.max(), sharp.min()))])
    header = "thickness, mm", "highest, mean", "highest, sharp", "lowest, sharp"
    show("A slab of 1 on a ground of 0", header, rows)


def halves(scratch: Path) -> None:
    """Fourier shell correlation, under a window that keeps the masks' edges out of it."""
    scans = list(placed_scans(atlas_of(REAL_SCANS, scratch / "sharp-real", "recon.order=4")))
    grid = scans[0].warp.grid
    both = [templates([s for s in scans if s.name[:6] in half], grid) for half in HALVES]
    covered = np.minimum(*(half["mean"].brain for half in both)) > 0.9
    window = (
        special.expit(ndimage.distance_transform_edt(covered, grid.spacing) / 1.5 - 5) * covered
    )
    axes = np.meshgrid(*map(fft.fftfreq, grid.shape, grid.spacing), indexing="ij", sparse=True)
    bands = np.digitize(np.sqrt(sum(axis**2 for axis in axes)), 1 / np.array(WAVELENGTHS_MM))

    def spectrum(values: Array) -> Array:
        centred = values - np.average(values[covered], axis=0, weights=window[covered])
        return fft.fftn(dense(centred * window[..., None]), axes=(0, 1, 2))

    def power(first: Array, second: Array) -> Array:
        return np.bincount(bands.ravel(), (first * second.conj()).real.sum(-1).ravel())[1:-1]

    def agreement(first: Array, second: Array) -> Array:
        return power(first, second) / np.sqrt(power(first, first) * power(second, second))

    header = (
        "wavelength, mm",
        "mean",
        "sharp",
        "what was added",
        "gain of shared",
        "gain of unshared",
    )
    for title, part in {
        "FODs": lambda image: image.oriented,
        "b=0": lambda image: image.scalars["b0"][..., None],
    }.items():
        mean, sharp = ([spectrum(part(half[name])) for half in both] for name in ("mean", "sharp"))
        added = [after - before for before, after in zip(mean, sharp, strict=True)]
        columns = [agreement(*pair) for pair in (mean, sharp, added)]
        columns.append(np.sqrt(power(*sharp) / power(*mean)))
        before, after = (first - second for first, second in (mean, sharp))
        columns.append(np.sqrt(power(after, after) / power(before, before)))
        names = [f"{long} to {short}" for long, short in pairwise(WAVELENGTHS_MM)]
        rows = zip(names, *([f"{x:.2f}" for x in column] for column in columns), strict=True)
        show(f"Correlation between two halves of the real scans: {title}", header, rows)


def cost(scratch: Path) -> None:
    """From the log of the real scans' build."""
    atlas = atlas_of(REAL_SCANS, scratch / "sharp-real", "recon.order=4")
    log = Path(f"{atlas}.work/dwiatlas.log").read_text()
    sharpening, whole = (
        sum(map(float, re.findall(rf"INFO {stage}: ([\d.]+) s", log)))
        for stage in ("outputs (?:locate .*|sharpen)", "all stages")
    )
    rows = [[whole - sharpening, sharpening, 100 * sharpening / (whole - sharpening)]]
    show("Seconds on one core", ["the rest of the build", "sharpening", "more, %"], rows)


if __name__ == "__main__":
    PARTS = {"truth": against_truth, "slabs": slabs, "halves": halves, "cost": cost}
    folder, chosen = arguments(__doc__, list(PARTS))
    with thread_budget(1):
        for key in chosen:
            PARTS[key](folder)
