"""`--method sh`: demons on the SH coefficients of FODs or ODFs, reoriented inside the loop."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.fields.image import ANATOMY, TISSUES, Image, Reorient, scattered
from dwiatlas.fields.warp import Warp
from dwiatlas.methods.protocol import Method, Rates, Reads
from dwiatlas.methods.selection import require_sampling
from dwiatlas.recon.models import reconstruct
from dwiatlas.recon.response import Response
from dwiatlas.recon.signal import Signal
from dwiatlas.registration.affine import align
from dwiatlas.registration.affine_costs import AffineCost, Hellinger, SquaredDifference
from dwiatlas.registration.channels import Channels
from dwiatlas.registration.demons import demons
from dwiatlas.sphere.harmonics import order_of, size_of
from dwiatlas.sphere.point_spread import reorient_fods, reorient_odfs
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.sphere.rotation import finite_strain
from dwiatlas.sphere.sampling import PRECOMPUTED, SHELLS

_MODEL_SENTENCES = {
    "csd": "Fibre orientation distributions were fitted by multi-tissue constrained spherical "
    "deconvolution (Jeurissen et al. 2014), with one set of responses for each protocol",
    "qball": "Orientation distributions were fitted by q-ball imaging (Descoteaux et al. 2007)",
    "csa": "Constant-solid-angle orientation distributions were fitted (Aganj et al. 2010)",
}
_LINEAR_FIT_EFFORT = 0.02  # The time of q-ball or CSA over that of CSD at order 8.


class HarmonicMethod(Method):
    """The method `sh`, and the base class of any method whose scans are SH images.

    The low SH orders and the isotropic tissues drive the registration.
    """

    name = "sh"
    samplings: ClassVar[tuple[str, ...]] = PRECOMPUTED, SHELLS
    preference = 1
    can_sharpen = True
    deblurs_template = True
    takes_harmonics = True
    reads: ClassVar[Reads] = {
        **Method.reads,
        "reconstruct": ("recon.model", "recon.order", "recon.smoothness"),
        "features": (
            "features.order",
            "features.tissue_weight",
            "features.anatomy_weight",
            "features.match_gain",
            "affine.metric",
        ),
        # All of `features`, since its weights are valid only together with its order.
        "align": ("features", "affine.metric", "affine.search"),
        "register": ("features", "demons", "recon.model", "resample.reorientation"),
        "warp": ("recon.model", "resample"),
        "series": ("recon.model", "resample.reorientation"),
        "harmonics": (),
        "modelled": (),
    }
    rates = Rates(reconstruct=45, register=14, warp=3, resample=9)
    references: ClassVar[Mapping[str, str]] = {
        "Aganj et al. 2010": (
            "Aganj I, Lenglet C, Sapiro G, Yacoub E, Ugurbil K, Harel N. Reconstruction of the "
            "orientation distribution function in single- and multiple-shell q-ball imaging within "
            "constant solid angle. Magnetic Resonance in Medicine 64, 554-566. "
            "doi:10.1002/mrm.22365"
        ),
        "Descoteaux et al. 2007": (
            "Descoteaux M, Angelino E, Fitzgibbons S, Deriche R. Regularized, fast, and robust "
            "analytical Q-ball imaging. Magnetic Resonance in Medicine 58, 497-510. "
            "doi:10.1002/mrm.21277"
        ),
        "Geng et al. 2011": (
            "Geng X, Ross TJ, Gu H, Shin W, Zhan W, Chao YP, Lin CP, Schuff N, Yang Y. "
            "Diffeomorphic image registration of diffusion MRI using spherical harmonics. IEEE "
            "Transactions on Medical Imaging 30. doi:10.1109/TMI.2010.2095027"
        ),
        "Jeurissen et al. 2014": (
            "Jeurissen B, Tournier JD, Dhollander T, Connelly A, Sijbers J. Multi-tissue "
            "constrained spherical deconvolution for improved analysis of multi-shell diffusion "
            "MRI data. NeuroImage 103, 411-426. doi:10.1016/j.neuroimage.2014.07.061"
        ),
        "Raffelt et al. 2012": (
            "Raffelt D, Tournier JD, Crozier S, Connelly A, Salvado O. Reorientation of fiber "
            "orientation distributions using apodized point spread functions. Magnetic Resonance "
            "in Medicine 67, 844-855. doi:10.1002/mrm.23058"
        ),
    }

    @property
    def levels(self) -> int:
        return len(self.settings.demons.levels)

    @property
    def needs_response(self) -> bool:
        return self.settings.recon.model == "csd"

    def settings_for(
        self, tables: Sequence[GradientTable | None], weights: Sequence[float]
    ) -> Settings:
        if self.settings.fbf.table:
            raise InputError(
                "a gradient table for the output (--gradients) needs --method fbf or dsi"
            )
        return self.settings

    def reconstruct(self, signal: Signal, response: Response | None) -> Image:
        require_sampling(signal.table, self.name)
        return reconstruct(signal, self.settings.recon, response)

    def features(self, image: Image) -> Image:
        chosen = self.settings.features
        image = replace(image, oriented=image.oriented[..., : size_of(chosen.order)])
        image = self._cropped(image.without_lesion(), list(self._scalar_weights()))
        if not chosen.anatomy_weight:
            image = replace(image, anatomy={})
        if not chosen.match_gain:
            return image
        gain = np.sqrt(np.square(image.oriented[..., 0][image.mask]).mean())
        scalars = {
            name: values if name in ANATOMY else values / gain
            for name, values in image.scalars.items()
        }
        return replace(image, oriented=image.oriented / gain, scalars=scalars)

    def align(
        self, moving: Image, fixed: Image, start: Array | None, *, rigid: bool = False
    ) -> Array:
        metric: type[AffineCost]
        if self.settings.affine.metric == "hellinger":
            channels, metric = (_unweighted(moving), _unweighted(fixed)), Hellinger
        else:
            channels, metric = self._channels(moving, fixed), SquaredDifference
        return align(
            *channels, metric, start=start, search=self.settings.affine.search, rigid=rigid
        )

    def register(self, moving: Image, fixed: Image, start: Warp, levels: Sequence[int]) -> Warp:
        # The affine's reorientation is the same at every iteration, so it is applied once here.
        filled = moving.brain > 0
        jacobians = np.broadcast_to(dense(start.affine[:3, :3]), (int(filled.sum()), 3, 3))
        reoriented = self.reorientation()(moving.oriented[filled], jacobians)
        moving = replace(moving, oriented=scattered(reoriented, filled))
        chosen, fods = self.settings.demons, self.settings.recon.model == "csd"
        channels = self._channels(moving, fixed, start)
        del moving, fixed, reoriented  # At 1.25 mm they take half a gigabyte.
        return demons(*channels, start, chosen, chosen.min_jacobian, levels, fods=fods)

    def warp(self, image: Image, warp: Warp, *, reorient: bool = True) -> Image:
        rule = self.reorientation() if reorient else None
        return image.warped(warp, rule, self.settings.resample.interpolation)

    def harmonics(self, image: Image) -> Image:
        return image

    def modelled(self, template: Image) -> tuple[Image, dict[str, Array]]:
        return template, {}

    def reconstruction_effort(self, channels: float) -> float:
        return (channels / size_of(8)) ** 2 if self.model == "csd" else _LINEAR_FIT_EFFORT

    def describe_reconstruction(self, order: int) -> str:
        return f"{_MODEL_SENTENCES[self.model]}, up to order {order}."

    def describe_registration(self, order: int) -> str:
        return (
            "diffeomorphic demons on the spherical harmonic coefficients up to order "
            f"{min(self.settings.features.order, order)} (Geng et al. 2011){self._anatomy_clause()}"
        )

    def describe_reorientation(self) -> str:
        if self.reorientation_name == "finite-strain":
            return "by the rotation in the warp's Jacobian"
        return "by the warp's Jacobian, with apodised point-spread functions (Raffelt et al. 2012)"

    def reorientation(self) -> Reorient:
        if self.reorientation_name == "finite-strain":
            return finite_strain
        return reorient_fods if self.settings.recon.model == "csd" else reorient_odfs

    def _anatomy_clause(self) -> str:
        guided = self.settings.features.anatomy_weight
        return ", with any T1- and T2-weighted images as further channels" if guided else ""

    def _scalar_weights(self) -> dict[str, float]:
        """Return the factor on each scalar map that guides the registration."""
        chosen = self.settings.features
        weights = dict.fromkeys(TISSUES, chosen.tissue_weight)
        weights |= dict.fromkeys(ANATOMY, chosen.anatomy_weight)
        return {name: weight for name, weight in weights.items() if weight}

    def _channels(
        self, moving: Image, fixed: Image, start: Warp | None = None
    ) -> tuple[Channels, Channels]:
        """Pack the SH orders and scalar maps that both images have, weighted for the cost.

        Where a T1 or T2 has finer detail than the scan, they are upsampled towards the grid of
        `start`.
        """
        chosen, factors = self.settings.features, self._scalar_weights()
        voxel_size = start.grid.voxel_size if start else np.inf
        moving, fixed = (image.with_anatomy_as_scalars(voxel_size) for image in (moving, fixed))
        size = min(moving.oriented.shape[3], fixed.oriented.shape[3])
        names = [name for name in factors if name in moving.scalars and name in fixed.scalars]
        source, target = (
            self._packed(image, size, [image.scalars[name] for name in names])
            for image in (moving, fixed)
        )
        orders = len(source.groups()) - len(names)
        weights = np.array([*chosen.weights[:orders], *(factors[name] for name in names)])
        gains = np.ones(len(weights))
        if chosen.match_gain:
            found, wanted = source.strengths(), target.strengths()
            gains = np.divide(wanted, found, out=gains, where=found > 1e-3 * wanted)
        return source.scaled(weights * gains), target.scaled(weights)

    def _packed(self, image: Image, size: int, scalars: Sequence[Array]) -> Channels:
        """Pack the first `size` oriented channels, followed by the scalar maps."""
        return Channels.of(image, order_of(size), scalars)


def _unweighted(image: Image) -> Channels:
    """Return the b=0 image as a channel. For a precomputed SH image, its order 0 stands in."""
    values = image.scalars.get("b0", image.oriented[..., 0])
    return Channels.of(replace(image, oriented=values[..., None]), 0, [])
