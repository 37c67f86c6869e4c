"""`--method features`: demons on the energy of each SH order, which no rotation changes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import DemonsSettings, EnergySettings
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.image import Image
from dwiatlas.fields.warp import Warp
from dwiatlas.methods.protocol import Rates, Reads
from dwiatlas.methods.sh import HarmonicMethod
from dwiatlas.registration.channels import Channels
from dwiatlas.registration.demons import demons
from dwiatlas.sphere.harmonics import band, order_of

# The section `energy` does not store these, so to change one would change stored atlases' recipe.
_STEP_DEFAULTS = DemonsSettings(shear=0, bending=False, local_mean=0.5, gain=2, step_floor=0.1)


def _as_demons(energy: EnergySettings) -> DemonsSettings:
    """Convert the section `energy` to the settings of the demons' "smoothed" step.

    What that section lacks takes its default, and never the value that the user gave `demons`.
    """
    shared = EnergySettings.model_fields.keys() & DemonsSettings.model_fields.keys()
    own = {key: getattr(energy, key) for key in shared}
    return _STEP_DEFAULTS.model_copy(update=own)


class EnergyMethod(HarmonicMethod):
    """Scans are SH images, but their features need no reorientation."""

    name = "features"
    preference = 2
    reads: ClassVar[Reads] = {
        **HarmonicMethod.reads,
        "features": (*HarmonicMethod.reads["features"], "energy.root"),
        "register": ("features", "energy", "demons.min_jacobian"),
        "warp": (*HarmonicMethod.reads["warp"], "energy.finite_strain"),
        "series": (*HarmonicMethod.reads["series"], "energy.finite_strain"),
    }
    rates = Rates(reconstruct=45, register=10, warp=1.5, resample=6)
    references: ClassVar[Mapping[str, str]] = {
        **HarmonicMethod.references,
        "Bloy and Verma 2010": (
            "Bloy L, Verma R. Demons registration of high angular resolution diffusion images. "
            "IEEE International Symposium on Biomedical Imaging: From Nano to Macro"
        ),
    }

    @property
    def levels(self) -> int:
        return len(self.settings.energy.levels)

    @property
    def reorientation_name(self) -> str:
        if self.settings.energy.finite_strain:
            return "finite-strain"
        return super().reorientation_name

    def features(self, image: Image) -> Image:
        """Return the energy of each even SH order, or its square root."""
        image = super().features(image)
        orders = range(0, order_of(image.oriented.shape[3]) + 1, 2)
        energies = np.stack([squared_lengths(image.oriented[..., band(n)]) for n in orders], -1)
        return replace(image, oriented=np.sqrt(energies) if self.settings.energy.root else energies)

    def register(self, moving: Image, fixed: Image, start: Warp, levels: Sequence[int]) -> Warp:
        min_jacobian = self.settings.demons.min_jacobian
        channels = self._channels(moving, fixed, start)
        energy = self.settings.energy
        chosen = _as_demons(energy) if energy.step == "smoothed" else energy
        return demons(*channels, start, chosen, min_jacobian, levels)

    def warp(self, image: Image, warp: Warp, *, reorient: bool = True) -> Image:
        # Energies have five channels at most, and SH of order 2 have six. Only SH are reoriented.
        is_harmonics = order_of(image.oriented.shape[3]) > 0
        rule = self.reorientation() if reorient and is_harmonics else None
        return image.warped(warp, rule, self.settings.resample.interpolation)

    def describe_registration(self, order: int) -> str:
        return (
            "diffeomorphic demons on the energy of each spherical harmonic order up to "
            f"{min(self.settings.features.order, order)} (Bloy and Verma 2010)"
            f"{self._anatomy_clause()}"
        )

    def _packed(self, image: Image, size: int, scalars: Sequence[Array]) -> Channels:
        parts = [image.oriented[..., :size], *(dense(volume)[..., None] for volume in scalars)]
        return Channels.plain(image, parts)
