"""`--method fbf`: the DWI itself, as fibre basis functions, registered by geodesic shooting."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import blaming
from dwiatlas.fields.image import LESION, Image, scattered
from dwiatlas.fields.warp import Warp
from dwiatlas.methods.protocol import Rates, Reads
from dwiatlas.methods.selection import require_sampling
from dwiatlas.methods.series import SeriesMethod
from dwiatlas.methods.sh import HarmonicMethod
from dwiatlas.recon.fibres import FibreImage, fitted_fibres
from dwiatlas.recon.models import reconstruct, scalar_maps
from dwiatlas.recon.qball import funk_radon, qball_order
from dwiatlas.recon.response import Response, estimate_response
from dwiatlas.recon.signal import Signal
from dwiatlas.registration.dwi import shoot_dwi
from dwiatlas.sphere.common_table import as_shells, commonest_shells
from dwiatlas.sphere.fibre_odf import FibreOdf
from dwiatlas.sphere.fibre_volume import FibreVolume
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.sphere.sampling import LATTICE, SCATTERED, SHELLS
from dwiatlas.template.tensors import without_tensors


class FibreMethod(SeriesMethod):
    """Scans are weights of single-fibre signals, which can be recomposed on any gradient table."""

    name = "fbf"
    samplings = SHELLS, LATTICE, SCATTERED
    preference = 4
    reads: ClassVar[Reads] = {
        **SeriesMethod.reads,
        "reconstruct": ("fbf.table", "fbf.directions", "fbf.penalty"),
        "features": ("fbf.table", "fbf.compared_directions", "fbf.b0_weight", "affine.metric"),
        "align": (*HarmonicMethod.reads["align"], "fbf.table", "fbf.compared_directions"),
        "register": ("shooting", "demons.min_jacobian"),
        "warp": (),
        "series": ("fbf.table", "recon.model"),
        "harmonics": ("fbf.table",),
        "modelled": (
            *HarmonicMethod.reads["reconstruct"],
            "recon.response",
            "fbf.table",
            "fbf.directions",
            "fbf.penalty",
        ),
    }
    rates = Rates(reconstruct=30, register=22, warp=4, resample=16)
    references: ClassVar[Mapping[str, str]] = {
        "Yap and Shen 2012": (
            "Yap PT, Shen D. Spatial transformation of DWI data using non-negative sparse "
            "representation. IEEE Transactions on Medical Imaging 31, 2035-2049. "
            "doi:10.1109/TMI.2012.2204766"
        ),
        "Zhang et al. 2013": (
            "Zhang P, Niethammer M, Shen D, Yap PT. Large deformation diffeomorphic registration "
            "of diffusion-weighted images with explicit orientation optimization. Medical Image "
            "Computing and Computer-Assisted Intervention, Lecture Notes in Computer Science 8150, "
            "27-34. doi:10.1007/978-3-642-40763-5_4"
        ),
    }

    @property
    def levels(self) -> int:
        return len(self.settings.shooting.levels)

    def settings_for(
        self, tables: Sequence[GradientTable | None], weights: Sequence[float]
    ) -> Settings:
        """Choose the cohort's commonest shells as the output's table, unless one is given."""
        if self.settings.fbf.table:
            with blaming("the gradient table for the output"):
                self.table.require_weighting()
                require_sampling(self.table, HarmonicMethod.name)
            return self.settings
        series = [as_shells(table) for table in tables if table is not None]
        counted = [table for table, weight in zip(series, weights, strict=True) if weight]
        table = counted[0] if len(counted) == 1 else commonest_shells(series, weights)
        return self.settings.with_table(table.rows())

    def reconstruct(self, signal: Signal, response: Response | None) -> Image:
        volume = FibreVolume(signal.grid, signal.mask, fitted_fibres(signal, self.settings.fbf))
        return FibreImage.of(volume, self.table, signal.known, scalar_maps(signal))

    def features(self, image: Image) -> Image:
        """Synthesise the signal on a few directions of each shell, which is enough to compare."""
        assert isinstance(image, FibreImage)
        image = image.without_lesion()
        table, fibres = self._compared_table(), image.volume.fibres
        signal = fibres.signal(table)
        b0_weight = self.settings.fbf.b0_weight * np.sqrt(table.weighted.sum())
        fibres = fibres.scaled(1 / signal[:, 1:].mean(), b0_weight / signal[:, 0].mean())
        cropped = self._cropped(image, [LESION])
        volume = FibreVolume(cropped.grid, cropped.mask, fibres)
        features = FibreImage.of(volume, table, cropped.known, cropped.scalars)
        return replace(features, oriented=scattered(fibres.signal(table), cropped.mask))

    def warp(self, image: Image, warp: Warp, *, reorient: bool = True) -> Image:
        assert isinstance(image, FibreImage)
        if reorient:
            return image.recomposed(warp)
        identity = Warp(warp.grid, np.eye(4))
        return image.recomposed(warp, identity.jacobians)

    def harmonics(self, image: Image) -> Image:
        return _odfs(image, self.table)

    def modelled(self, template: Image) -> tuple[Image, dict[str, Array]]:
        """Fit `recon.model` to the atlas's DWI. The further maps are its fibre ODFs and peaks."""
        mask, table = template.mask, self.table
        signal = Signal(template.grid, table, mask, template.known > 0, template.oriented[mask])
        recon = self.settings.recon
        response = estimate_response(signal, recon.response) if recon.model == "csd" else None
        fitted = without_tensors(reconstruct(signal, recon, response))
        b = float(table.bvals[table.fullest_shell()].mean())
        odf = FibreOdf(fitted_fibres(signal, self.settings.fbf), b)
        maps = {
            "fbf-odf": scattered(odf.harmonics(recon.order), mask),
            "fbf-peaks": scattered(odf.peaks().reshape(-1, 9), mask),
        }
        return replace(fitted, scalars=fitted.scalars | template.scalars), maps

    def describe_reconstruction(self, order: int) -> str:
        return "The signal was decomposed into fibre basis functions (Yap and Shen 2012)."

    def describe_registration(self, order: int) -> str:
        return "geodesic shooting of the diffusion signal (Zhang et al. 2013)"

    def feature_odfs(self, features: Image) -> Image:
        return _odfs(features, self._compared_table())

    def find_warp(self, moving: Image, fixed: Image, start: Warp, levels: Sequence[int]) -> Warp:
        assert isinstance(moving, FibreImage)
        if self.settings.shooting.cost == "full":  # The others fill their own channels.
            moving = moving.bridged()
        return shoot_dwi(moving, fixed, start, self.settings.shooting, levels)

    def _compared_table(self) -> GradientTable:
        """Return the features' gradient table: the output's shells, with fewer directions."""
        count = self.settings.fbf.compared_directions
        return GradientTable.of_shells(dict.fromkeys(self.table.shell_bvals()[1:], count))


def _odfs(image: Image, table: GradientTable) -> Image:
    """Fit q-ball ODFs up to order 4 to the shell with the most directions."""
    filled = image.brain > 0
    odfs = funk_radon(
        image.oriented[filled][:, table.fullest_shell()], table, qball_order(table, 4), 0
    )
    return Image(
        image.grid, scattered(dense(odfs), filled), image.scalars, image.brain, image.known
    )
