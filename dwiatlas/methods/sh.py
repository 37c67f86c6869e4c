"""`--method sh`: demons on the SH coefficients of FODs or ODFs, reoriented inside the loop."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import TISSUES, Image, Reorient, scattered
from dwiatlas.fields.warp import Warp
from dwiatlas.recon.models import reconstruct
from dwiatlas.recon.response import Response
from dwiatlas.recon.signal import Signal
from dwiatlas.registration.affine import align
from dwiatlas.registration.affine_costs import Hellinger, SquaredDifference
from dwiatlas.registration.channels import Channels
from dwiatlas.registration.demons import demons
from dwiatlas.sphere.harmonics import order_of, size_of
from dwiatlas.sphere.point_spread import reorient_fods, reorient_odfs
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.sphere.rotation import finite_strain
from dwiatlas.sphere.sampling import require_sampling
from dwiatlas.template.average import Average, Members, average


@dataclass(frozen=True)
class HarmonicMethod:
    settings: Settings

    @property
    def levels(self) -> int:
        return len(self.settings.demons.levels)

    @property
    def needs_response(self) -> bool:
        return self.settings.recon.model == "csd"

    @property
    def table(self) -> None:
        return None

    def settings_for(
        self, tables: Sequence[GradientTable | None], weights: Sequence[float]
    ) -> Settings:
        if self.settings.fbf.table:
            raise InputError(
                "a gradient table for the output (--gradients) needs --method fbf or dsi"
            )
        return self.settings

    def reconstruct(self, signal: Signal, response: Response | None) -> Image:
        require_sampling(signal.table, "sh")
        return reconstruct(signal, self.settings.recon, response)

    def features(self, image: Image) -> Image:
        chosen = self.settings.features
        names = [*TISSUES] * (chosen.tissue_weight > 0)
        names += ["b0"] * (self.settings.affine.metric == "hellinger")
        scalars = {name: image.scalars[name] for name in names if name in image.scalars}
        image = replace(
            image, oriented=image.oriented[..., : size_of(chosen.order)], scalars=scalars
        )
        image = image.cropped(0.25 * image.radius())
        if not chosen.match_gain:
            return image
        gain = np.sqrt(np.square(image.oriented[..., 0][image.mask]).mean())
        scalars = {name: values / gain for name, values in image.scalars.items()}
        return replace(image, oriented=image.oriented / gain, scalars=scalars)

    def align(self, moving: Image, fixed: Image, start: Array | None) -> Array:
        search = self.settings.affine.search
        if self.settings.affine.metric == "hellinger":
            return align(
                _unweighted(moving), _unweighted(fixed), Hellinger, start=start, search=search
            )
        return align(*self._channels(moving, fixed), SquaredDifference, start=start, search=search)

    def register(self, moving: Image, fixed: Image, start: Warp, levels: Sequence[int]) -> Warp:
        filled = moving.brain > 0
        jacobians = np.broadcast_to(dense(start.affine[:3, :3]), (int(filled.sum()), 3, 3))
        turned = self.reorientation()(moving.oriented[filled], jacobians)
        moving = replace(moving, oriented=scattered(turned, filled))
        chosen, fods = self.settings.demons, self.settings.recon.model == "csd"
        channels = self._channels(moving, fixed)
        return demons(*channels, start, chosen, chosen.min_jacobian, levels, fods=fods)

    def warp(self, image: Image, warp: Warp, *, reorient: bool = True) -> Image:
        rule = self.reorientation() if reorient else None
        return image.warped(warp, rule, self.settings.resample.interpolation)

    def average(self, members: Members, grid: Grid) -> Average:
        return average(members, grid, median=self.settings.template.average == "median")

    def series(self, image: Image) -> Array:
        return image.oriented

    def harmonics(self, image: Image) -> Image:
        return image

    def modelled(self, template: Image) -> tuple[Image, dict[str, Array]]:
        return template, {}

    def reorientation(self) -> Reorient:
        if self.settings.resample.reorientation == "finite-strain":
            return finite_strain
        return reorient_fods if self.settings.recon.model == "csd" else reorient_odfs

    def _channels(self, moving: Image, fixed: Image) -> tuple[Channels, Channels]:
        """What both images have, weighted."""
        chosen = self.settings.features
        size = min(moving.oriented.shape[3], fixed.oriented.shape[3])
        names = [name for name in TISSUES if name in moving.scalars and name in fixed.scalars]
        source, target = (
            self._packed(image, size, [image.scalars[name] for name in names])
            for image in (moving, fixed)
        )
        orders = len(source.groups()) - len(names)
        weights = np.array([*chosen.weights[:orders], *[chosen.tissue_weight] * len(names)])
        gains = np.ones(len(weights))
        if chosen.match_gain:
            own, wanted = source.strengths(), target.strengths()
            gains = np.divide(wanted, own, out=gains, where=own > 1e-3 * wanted)
        return source.scaled(weights * gains), target.scaled(weights)

    def _packed(self, image: Image, size: int, scalars: Sequence[Array]) -> Channels:
        return Channels.of(image, order_of(size), scalars)


def _unweighted(image: Image) -> Channels:
    """The b=0 image; for ready SH, which have none, order 0."""
    values = image.scalars.get("b0", image.oriented[..., 0])
    return Channels.of(replace(image, oriented=values[..., None]), 0, [])
