"""`--method fa`: scans are fitted and reoriented as by `sh`, but only their FA is registered."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.fields.image import Image
from dwiatlas.fields.warp import Warp
from dwiatlas.methods.protocol import Rates, Reads
from dwiatlas.methods.scalar import ScalarMethod
from dwiatlas.methods.sh import HarmonicMethod
from dwiatlas.registration.scalar_level import ScalarSettings
from dwiatlas.sphere.sampling import SHELLS


class AnisotropyMethod(HarmonicMethod):
    """The method for a template that has no FODs, such as a published one of FA or of tensors."""

    name = "fa"
    samplings = (SHELLS,)
    preference = 60
    deblurs_template = False
    reads: ClassVar[Reads] = {
        **HarmonicMethod.reads,
        **{name: ScalarMethod.reads[name] for name in ("features", "align", "register")},
    }
    rates = Rates(reconstruct=45, register=10, warp=0.6, resample=9)
    references: ClassVar[Mapping[str, str]] = {
        **HarmonicMethod.references,
        **ScalarMethod.references,
    }

    @property
    def levels(self) -> int:
        return len(self.settings.section(ScalarSettings).levels)

    def features(self, image: Image) -> Image:
        return self._scalar.features(fa_image(image))

    def align(
        self, moving: Image, fixed: Image, start: Array | None, *, rigid: bool = False
    ) -> Array:
        return self._scalar.align(moving, fixed, start, rigid=rigid)

    def register(self, moving: Image, fixed: Image, start: Warp, levels: Sequence[int]) -> Warp:
        return self._scalar.register(moving, fixed, start, levels)

    def warp(self, image: Image, warp: Warp, *, reorient: bool = True) -> Image:
        return super().warp(image, warp, reorient=reorient and image.oriented.shape[3] > 1)

    def describe_registration(self, order: int) -> str:
        return f"{self._scalar.describe_registration(order)} between the FA maps"

    @property
    def _scalar(self) -> ScalarMethod:
        return ScalarMethod(self.settings)


def fa_image(image: Image) -> Image:
    """Make an image's FA its only channel, with a median of 1 as any scalar image has."""
    fa = image.scalars["fa"]
    scale = np.float32(np.median(fa[image.mask]))
    return replace(image, oriented=fa[..., None] / scale, anatomy={})
