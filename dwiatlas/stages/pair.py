"""The two images of a registration: preparing them as a cohort's scans are, and loading them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Self

import numpy as np

from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.arrays import Array
from dwiatlas.compute.threads import parallel_map
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.fields.displacement import logarithm
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import inside, sample
from dwiatlas.fields.warp import Warp
from dwiatlas.io import compact
from dwiatlas.io.affines import read_any_affine
from dwiatlas.io.records import FeatureRecord, ScanRecord, TemplateRecord
from dwiatlas.io.transforms import read_warp
from dwiatlas.methods import Method, as_scan, method_for
from dwiatlas.prepare.checks import check_scans, settings_for_cohort
from dwiatlas.recon.skull import HAS_SKULL, HEAD_OVER_BRAIN
from dwiatlas.registration.contrast import contrast_likeness
from dwiatlas.stages.chain import is_warp
from dwiatlas.stages.fit import fit_sh
from dwiatlas.stages.inputs import scan_of
from dwiatlas.stages.prepare import prepare_scan, vetted_alone
from dwiatlas.stages.responses import cohort_responses, export_responses, scan_responses
from dwiatlas.stages.scan_image import collect_maps, import_image, represent_signal
from dwiatlas.template.deblur import deblurred, mean_variance
from dwiatlas.template.rounds import leave_one_out_weights

_LEAST_OVERLAP = 0.5
_NEGLIGIBLE_VOXELS = 1e-3  # A deformation that only holds an affine is this near to it.
# A warp's logarithm only steers the next shape update, whose own error the next round corrects.
_LOGARITHM_STEPS = 1
# A map stands in for the b=0 image if it leaves at most this share of the variance that the b=0
# leaves unexplained. A T1 looks like FA too, at 0.5 to 0.7, but is matched more truly by the b=0.
_MOST_UNEXPLAINED = {"fa": 0.4, "md": 0.9}
_TRIAL_VOXELS_PER_RADIUS = 28


def as_pair(moving: Scan, fixed: Scan) -> tuple[Scan, Scan]:
    """Name and weight two scans as a small cohort.

    Responses are kept by a scan's name, so the two must differ in it. The fixed scan has all the
    weight, so it decides what a cohort would, such as the gradient table of the result.
    """
    return replace(moving, subject="moving", weight=0), replace(fixed, subject="fixed", weight=1)


def as_scalars(settings: Settings, moving: Scan, fixed: Scan) -> tuple[Settings, Scan, Scan]:
    """Declare that two images are to be registered as scalars, even if one is a DWI series."""
    if settings.method == "auto":
        settings = settings.changed({"method": "scalar"})
    moving, fixed = (s if s.is_dwi else replace(s, modality="scalar") for s in (moving, fixed))
    return settings, moving, fixed


@dataclass(frozen=True)
class Pair:
    """Two compact images, and the settings to register them by.

    Images are loaded anew whenever they are asked for, so that a method can free them.

    Attributes
    ----------
    settings : Settings
        With the method chosen.
    moving, fixed : str
        Each holds a whole scan, or its features; `fixed` may be a template too.
    leave_out : str or None
        The moving image as it went into that template.
    stand_in : str or None
        The map, "fa" or "md", by which a DWI series is matched to a scalar image. With None, it is
        matched by its b=0 image.
    """

    settings: Settings
    moving: str
    fixed: str
    leave_out: str | None = None
    stand_in: str | None = None

    @property
    def method(self) -> Method:
        """The method that the settings choose."""
        return method_for(self.settings)

    @property
    def grid(self) -> Grid:
        """The fixed image's grid, on which the result lies."""
        return compact.load_grid(self.fixed)

    @property
    def fixed_is_template(self) -> bool:
        """Whether the fixed image is an average of the rounds, and not a scan."""
        return isinstance(compact.load_any_record(self.fixed), TemplateRecord)

    @property
    def own_share(self) -> float:
        """The moving image's weight in the template if it is to be subtracted, and otherwise 0."""
        if not self.leave_out:
            return 0.0
        weights = compact.load_record(self.fixed, TemplateRecord).weights
        shares = leave_one_out_weights(weights, self.settings.template.leave_one_out_below)
        return shares.get(compact.load_record(self.moving, FeatureRecord).name, 0.0)

    def fixed_image(self) -> Image:
        """Load the fixed image; for leave-one-out, the average of the other images."""
        if not (self.leave_out and (share := self.own_share)):
            return compact.load_image(self.fixed)
        average = compact.load_average(self.fixed)
        average.add(compact.load_image(self.leave_out), -share)
        return average.image()

    def moving_features(self) -> Image:
        """Load the channels of the moving image that drive registration."""
        return self._features(self.moving, compact.load_image(self.moving))

    def fixed_features(self) -> Image:
        """Load the channels of the fixed image that drive registration."""
        return self._features(self.fixed, self.fixed_image())

    def sharp_template(self) -> Image:
        """Load a template's features, without the blur that resampling its images gave them.

        The moving image is sharp, and a difference of blur would pass for one of size.
        """
        template, settings = self.fixed_features(), self.settings
        is_linear = settings.resample.interpolation == "linear"
        if not (settings.template.deblur and self.method.deblurs_template and is_linear):
            return template
        return deblurred(template, mean_variance(compact.load_grid(self.moving), template.grid))

    def with_best_map(self, start: Array | None) -> Self:
        """Match a DWI series by its FA or MD, if the other image has that map's contrast.

        Each map is registered coarsely, from the affine `start` if that is given, and then
        correlated with the other image. Any other kind of pair is returned as it is.
        """
        scans = self._scans()
        if not self.method.is_scalar or sorted(scan.is_dwi for scan in scans) != [False, True]:
            return self
        unexplained: dict[str | None, float] = {None: 1 - self._trial_likeness(start) ** 2}
        for name, share in _MOST_UNEXPLAINED.items():
            likeness = max(replace(self, stand_in=name)._trial_likeness(start), 0)
            unexplained[name] = (1 - likeness**2) / share
        best = min(unexplained, key=unexplained.__getitem__)
        logging.getLogger("dwiatlas").info("The series is matched by its %s.", best or "b=0 image")
        return replace(self, stand_in=best)

    def require_alike_outlines(self) -> None:
        """Refuse a head on a blank background, unless the other image is a head too.

        Its outline would be matched to a brain's, and so its skull squeezed into that brain.
        """
        scans = self._scans()
        heads = [record for record in scans if record.measures.get("has_skull")]
        if len(heads) != 1 or not heads[0].measures["is_masked"]:
            return
        smaller = min(record.measures["brain_ml"] for record in scans)
        is_larger = heads[0].measures["brain_ml"] > HEAD_OVER_BRAIN * smaller
        if is_larger or not heads[0].measures["may_be_fa"]:
            raise InputError(
                f"{heads[0].source}: {HAS_SKULL}, and the other image is a brain without one; give "
                "its brain mask, as --moving-mask or --fixed-mask"
            )

    def warnings(self) -> list[str]:
        """List what reading the two showed and mended, if they are scans."""
        return [text for record in self._scans() for text in vetted_alone(record, self.settings)]

    def load_warp(self, file: str | Path, matrix_format: str | None = "mrtrix") -> Warp:
        """Read a map from fixed to moving positions onto the fixed grid, in whichever format.

        It may be compact, a warp of MRtrix3 or ANTs, or an affine. `matrix_format` is as in
        `read_any_affine`.

        Raises
        ------
        InputError
            If it does not take the fixed brain to the moving one.
        """
        if compact.is_compact(file):
            return compact.load_warp(str(file))
        path, grid, native = Path(file), self.grid, compact.load_grid(self.moving)
        if is_warp(path):
            warp = read_warp(path, grid, unit=native.unit)[0]
            if np.abs(warp.displacement()).max() < _NEGLIGIBLE_VOXELS * grid.voxel_size:
                warp = replace(warp, field=None)
        else:
            affine = read_any_affine(path, grid.unit, native.unit, matrix_format, (grid, native))
            warp = Warp(grid, affine)
        if (overlap := self._overlap(warp)) < _LEAST_OVERLAP:
            usage = "-warp" if is_warp(path) else "-linear"
            raise InputError(
                f"{path}: through it only {overlap:.0%} of the fixed brain meets the moving one; "
                f"it must map fixed to moving positions, as for mrtransform {usage}"
            )
        return warp

    def save_warp(self, folder: Path, found: Warp, start: Warp) -> str:
        """Write a non-linear result in the compact form, with the logarithm for a shape update."""
        if share := self.own_share:
            # The others move too. Going all the way to their mean, two scans would swap places.
            back: Array = np.float32(share) * (start.displacement() - found.displacement())
            q_map = found.q_map and found.q_map.nearer(start.q_map, start.affine, share)
            found = replace(found, field=found.displacement() + back, q_map=q_map)
        velocity = logarithm(found.displacement(), found.grid, _LOGARITHM_STEPS)
        return compact.save_warp(folder / "warp", found, logarithm=velocity)

    def _trial_likeness(self, start: Array | None) -> float:
        """Register two scalar images at a low resolution, and return their correlation."""
        method, moving, fixed = self.method, self.moving_features(), self.fixed_features()
        steps = np.maximum(fixed.radius() / _TRIAL_VOXELS_PER_RADIUS / fixed.grid.spacing, 1)
        warp = Warp(fixed.grid.coarsened(steps), method.align(moving, fixed, start))
        warp = method.register(moving, fixed, warp, range(max(method.levels - 1, 1)))
        return contrast_likeness(moving, fixed, warp)

    def _scans(self) -> list[ScanRecord]:
        """Load the records of those of the two that are scans, and not made by the rounds."""
        records = map(compact.load_any_record, (self.moving, self.fixed))
        return [record for record in records if isinstance(record, ScanRecord)]

    def _features(self, file: str, image: Image) -> Image:
        record = compact.load_any_record(file)
        if not record.whole:
            return image
        if isinstance(record, TemplateRecord):
            image = as_scan(self.method, image)
        if self.stand_in in image.scalars:
            image = replace(image, oriented=image.scalars[self.stand_in][..., None])
        return self.method.features(image.without_lesion())

    def _overlap(self, warp: Warp) -> float:
        """Return the fraction of the fixed brain that the warp takes into the moving brain."""
        landed = warp.positions()[compact.load_image(self.fixed).mask]
        moving = compact.load_image(self.moving)
        in_brain = sample(moving.brain, moving.grid, landed) > 0.5
        return float((inside(moving.grid, landed) & in_brain).mean())


@contextmanager
def prepared_pair(
    folder: Path, settings: Settings, moving: Scan, fixed: Scan, leave_out: str | None = None
) -> Iterator[Pair]:
    """Bring two images into the compact form, by the steps that a cohort's scans go through.

    Two DWI series of one protocol are fitted with their mean responses. The new files lie in
    `folder` until the block ends. Images that are compact already are used as they are.
    """
    if compact.is_compact(moving.image) and compact.is_compact(fixed.image):
        yield Pair(settings, str(moving.image), str(fixed.image), leave_out)
        return
    if leave_out:
        raise InputError(f"{leave_out}: only the graph's own templates can leave an image out")
    check_scans(scans := as_pair(moving, fixed))
    settings = settings_for_cohort(settings, scans)
    with TemporaryDirectory(dir=folder) as scratch:
        moving_file, fixed_file = _scan_images(Path(scratch), settings, scans)
        yield Pair(settings, moving_file, fixed_file)


def _scan_images(scratch: Path, settings: Settings, scans: tuple[Scan, Scan]) -> Iterator[str]:
    method, folders = method_for(settings), {scan: Path(mkdtemp(dir=scratch)) for scan in scans}
    signals = {s: prepare_scan(folders[s], settings, s)["signal"] for s in scans if s.is_dwi}
    pooled = None
    if signals and method.needs_response:
        own = [scan_responses(folders[s], settings, s, signal) for s, signal in signals.items()]
        responses, measures = ([each[key] for each in own] for key in ("responses", "measures"))
        pooled = cohort_responses(scratch, responses, measures)["responses"]
    # Checking an image is mostly serial work, so the two are read side by side.
    given = [scan for scan in scans if not scan.is_dwi]
    imported = parallel_map(lambda scan: import_image(folders[scan], settings, scan), given)
    for scan, folder in folders.items():
        if not scan.is_dwi:
            image = imported[given.index(scan)]["image"]
            vetted_alone(compact.load_record(image, ScanRecord), settings)
            yield image
        elif not method.takes_harmonics:
            yield represent_signal(folder, settings, scan, signals[scan], pooled)["image"]
        else:
            files = export_responses(folder, str(scan), pooled)["response_files"] if pooled else ()
            fitted = fit_sh(folder, settings, scan_of(signals[scan]), files, compact=True)
            maps = fitted["sh_file"], fitted["tissue_files"]
            yield collect_maps(folder, settings, scan, signals[scan], *maps)["image"]
