"""`--method dsi`: Cartesian q-space data, registered by LDDMM over image space and q-space."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import blaming
from dwiatlas.fields.image import Image, scattered
from dwiatlas.fields.warp import Warp
from dwiatlas.methods.protocol import Rates, Reads
from dwiatlas.methods.selection import require_sampling
from dwiatlas.methods.series import SeriesMethod
from dwiatlas.methods.sh import HarmonicMethod
from dwiatlas.recon.models import scalar_maps
from dwiatlas.recon.response import Response
from dwiatlas.recon.signal import Signal
from dwiatlas.recon.spectrum import SpectrumImage, dsi_odfs, quick_odfs
from dwiatlas.registration.lddmm import lddmm
from dwiatlas.sphere.lattice import Lattice, lattice_of
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.sphere.sampling import LATTICE


class SpectrumMethod(SeriesMethod):
    """Scans are their signal on half of a q-space lattice. No model is fitted until the end."""

    name = "dsi"
    samplings = (LATTICE,)
    preference = 3
    series_is_channels = False
    reads: ClassVar[Reads] = {
        **SeriesMethod.reads,
        "reconstruct": (),
        "features": ("affine.metric",),
        "align": (*HarmonicMethod.reads["align"], "fbf.table"),
        "register": ("dsi", "fbf.table", "demons.min_jacobian"),
        "warp": ("dsi.radial_trend", "fbf.table"),
        "series": ("dsi.mode", "fbf.table"),
        "harmonics": ("fbf.table",),
        "modelled": ("fbf.table", "recon.order"),
    }
    rates = Rates(reconstruct=10, register=50, warp=10, resample=30)
    references: ClassVar[Mapping[str, str]] = {
        "Beg et al. 2005": (
            "Beg MF, Miller MI, Trouvé A, Younes L. Computing large deformation metric mappings "
            "via geodesic flows of diffeomorphisms. International Journal of Computer Vision 61, "
            "139-157. doi:10.1023/B:VISI.0000043755.93987.aa"
        ),
        "Hsu et al. 2012": "NeuroImage 63",
    }

    @property
    def levels(self) -> int:
        return len(self.settings.dsi.levels)

    @property
    def model(self) -> str:
        return "dsi"

    @property
    def has_q_map(self) -> bool:
        return self.settings.dsi.mode == "free"

    @property
    def reorientation_name(self) -> str:
        return "q-space map" if self.has_q_map else super().reorientation_name

    def settings_for(
        self, tables: Sequence[GradientTable | None], weights: Sequence[float]
    ) -> Settings:
        """Choose the cohort's smallest lattice as the output's table, unless one is given."""
        if self.settings.fbf.table:
            _ = self._lattice  # Refuses a table that is not a lattice.
            return self.settings
        counted = [table for table, weight in zip(tables, weights, strict=True) if weight and table]
        lattices = [_required_lattice(table) for table in counted]
        if len(counted) == 1:
            return self.settings.with_table(counted[0].rows())
        # No scan is extrapolated on the lattice with the lowest top b. Of equals, the finest wins.
        smallest = min(lattices, key=lambda lattice: (_top_b(lattice), -lattice.squared_radius))
        step_b = _top_b(smallest) / smallest.squared_radius
        table = Lattice(np.eye(3), step_b, smallest.squared_radius).table()
        return self.settings.with_table(table.rows())

    def reconstruct(self, signal: Signal, response: Response | None) -> Image:
        lattice = _required_lattice(signal.table)
        values = scattered(signal.values @ lattice.folding(signal.table), signal.mask)
        brain, known = dense(signal.mask), dense(signal.known)
        return SpectrumImage(signal.grid, values, scalar_maps(signal), brain, known, lattice)

    def features(self, image: Image) -> Image:
        assert isinstance(image, SpectrumImage)
        return SpectrumImage(**vars(self._cropped(image.without_lesion())), lattice=image.lattice)

    def warp(self, image: Image, warp: Warp, *, reorient: bool = True) -> Image:
        assert isinstance(image, SpectrumImage)
        trend = self.settings.dsi.radial_trend
        return image.resampled(warp, self._lattice.q, radial_trend=trend, reorient=reorient)

    def series(self, image: Image) -> Array:
        return np.take(image.oriented, self._lattice.channels_of(self.table), axis=-1)

    def harmonics(self, image: Image) -> Image:
        filled = image.brain > 0
        odfs = scattered(quick_odfs(image.oriented[filled], self._lattice_of(image)), filled)
        return Image(image.grid, odfs, image.scalars, image.brain, image.known)

    def modelled(self, template: Image) -> tuple[Image, dict[str, Array]]:
        mask = template.mask
        odfs = dsi_odfs(template.oriented[mask], self._lattice, self.settings.recon.order)
        return replace(template, oriented=scattered(odfs, mask)), {}

    def describe_registration(self, order: int) -> str:
        mode = "free to deform" if self.has_q_map else "tied to the spatial map"
        return (
            "large deformation diffeomorphic metric mapping (Beg et al. 2005) in image space and "
            f"q-space (Hsu et al. 2012), with q-space {mode}"
        )

    def describe_reorientation(self) -> str:
        if self.has_q_map:
            return "by its q-space map"
        return super().describe_reorientation()

    def feature_odfs(self, features: Image) -> Image:
        return self.harmonics(features)

    def find_warp(self, moving: Image, fixed: Image, start: Warp, levels: Sequence[int]) -> Warp:
        assert isinstance(moving, SpectrumImage)
        return lddmm(moving, fixed, self._lattice_of(fixed), start, self.settings.dsi, levels)

    @cached_property
    def _lattice(self) -> Lattice:
        """The lattice of the output's gradient table."""
        with blaming("the gradient table for the output"):
            return _required_lattice(self.table)

    def _lattice_of(self, image: Image) -> Lattice:
        """Return an image's lattice: a scan's own, or the output's once it has been warped."""
        return image.lattice if isinstance(image, SpectrumImage) else self._lattice


def _required_lattice(table: GradientTable) -> Lattice:
    require_sampling(table, SpectrumMethod.name)
    lattice = lattice_of(table)
    assert lattice
    return lattice


def _top_b(lattice: Lattice) -> float:
    """Return the b-value at the lattice's edge, rounded so that scans of one protocol agree."""
    return round(lattice.reach**2, -1)
