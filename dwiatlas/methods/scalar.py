"""`--method scalar`: demons on 3-D images, of one contrast or not, by local correlation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.fields.image import LESION, Image, scattered
from dwiatlas.fields.warp import Warp
from dwiatlas.methods.protocol import Method, Rates, Reads
from dwiatlas.recon.models import scalar_maps
from dwiatlas.recon.response import Response
from dwiatlas.recon.signal import Signal
from dwiatlas.registration.affine import align
from dwiatlas.registration.affine_costs import Hellinger
from dwiatlas.registration.channels import Channels
from dwiatlas.registration.heads import align_heads, is_whole_head, without_outline
from dwiatlas.registration.inner_affine import aligned_inside
from dwiatlas.registration.scalar_demons import scalar_demons
from dwiatlas.registration.scalar_level import ScalarSettings
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.sphere.sampling import LATTICE, SCALAR, SCATTERED, SHELLS

_MARGIN = 0.25  # Kept around the brain, in brain radii.
_METRICS = {
    "correlation": "local correlation",
    "mapped": "local correlation, with one image mapped to the other's contrast",
    "auto": "local correlation",
}


class ScalarMethod(Method):
    """A scan is one volume, held as an image's only channel.

    A DWI series gives its b=0 image. Its FA and MD come as scalar maps, to stand in for that.
    """

    name = "scalar"
    section = ScalarSettings
    samplings = SCALAR, SHELLS, LATTICE, SCATTERED
    preference = 50
    is_scalar = True
    can_sharpen = True
    reads: ClassVar[Reads] = {
        **Method.reads,
        "reconstruct": (),
        "features": (),
        "align": ("affine.search", "scalar.adaptive"),
        "register": ("scalar", "demons.min_jacobian"),
        "warp": ("resample.interpolation",),
        "series": (),
        "harmonics": (),
        "modelled": (),
    }
    rates = Rates(reconstruct=0.1, register=10, warp=0.6, resample=5)
    references: ClassVar[Mapping[str, str]] = {
        "Avants et al. 2008": (
            "Avants BB, Epstein CL, Grossman M, Gee JC. Symmetric diffeomorphic image registration "
            "with cross-correlation: evaluating automated labeling of elderly and "
            "neurodegenerative brain. Medical Image Analysis 12, 26-41. "
            "doi:10.1016/j.media.2007.06.004"
        ),
    }

    @property
    def levels(self) -> int:
        return len(self.settings.section(ScalarSettings).levels)

    @property
    def model(self) -> str:
        return "none"

    @property
    def reorientation_name(self) -> str:
        return "none"

    def settings_for(
        self, tables: Sequence[GradientTable | None], weights: Sequence[float]
    ) -> Settings:
        if self.settings.fbf.table:
            raise InputError("scalar images have no gradient table, so --gradients does not apply")
        return self.settings

    def reconstruct(self, signal: Signal, response: Response | None) -> Image:
        unweighted = scattered(signal.table.shell_means(signal.values)[:, :1], signal.mask)
        maps = {name: v for name, v in scalar_maps(signal).items() if name in ("fa", "md", LESION)}
        return Image(signal.grid, unweighted, maps, dense(signal.mask), dense(signal.known))

    def features(self, image: Image) -> Image:
        image = replace(image.without_lesion(), scalars={}).cropped(_MARGIN * image.radius())
        # The histograms start at 0, the background, but a CT or a map of z-scores goes below it.
        darkest = min(np.quantile(image.oriented[image.mask], 0.005), 0)
        return replace(image, oriented=dense(image.oriented - darkest * image.brain[..., None]))

    def align(
        self, moving: Image, fixed: Image, start: Array | None, *, rigid: bool = False
    ) -> Array:
        search = self.settings.affine.search
        if is_whole_head(moving) or is_whole_head(fixed):
            return align_heads(moving, fixed, start=start, search=search, rigid=rigid)
        source, target = (Channels.of(image, 0, []) for image in (moving, fixed))
        affine = align(source, target, Hellinger, start=start, search=search, rigid=rigid)
        if self.settings.section(ScalarSettings).adaptive:
            return aligned_inside(moving, fixed, affine, rigid=rigid)
        return affine

    def register(self, moving: Image, fixed: Image, start: Warp, levels: Sequence[int]) -> Warp:
        chosen, least = self.settings.section(ScalarSettings), self.settings.demons.min_jacobian
        if is_whole_head(moving) or is_whole_head(fixed):
            moving, fixed = without_outline(moving, fixed, start.affine)
        return scalar_demons(moving, fixed, start, chosen, least, levels)

    def warp(self, image: Image, warp: Warp, *, reorient: bool = True) -> Image:
        return image.warped(warp, None, self.settings.resample.interpolation)

    def harmonics(self, image: Image) -> Image:
        return image

    def modelled(self, template: Image) -> tuple[Image, dict[str, Array]]:
        return template, {}

    def describe_registration(self, order: int) -> str:
        chosen = self.settings.section(ScalarSettings)
        metric = _METRICS[chosen.metric]
        shape = ", and of shape if images of one contrast matched poorly" * chosen.adaptive
        return (
            "diffeomorphic demons with a symmetric force (after Avants et al. 2008) and a penalty "
            f"on change of volume{shape}, which maximised {metric}"
        )
