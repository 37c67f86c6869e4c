"""The base class of the methods whose atlas is itself a DWI series."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

from dwiatlas.compute.arrays import Array
from dwiatlas.configs.settings import ResampleSettings
from dwiatlas.errors import InputError
from dwiatlas.fields.image import Image
from dwiatlas.fields.jacobian import unfolded
from dwiatlas.fields.warp import Warp
from dwiatlas.methods.protocol import Method
from dwiatlas.methods.sh import HarmonicMethod
from dwiatlas.sphere.qspace import GradientTable


class SeriesMethod(Method):
    """A method that resamples every scan's signal onto one gradient table, `fbf.table`.

    It aligns scans affinely by their ODFs, and removes any folds from the warps that it finds.
    """

    writes_series = True

    def check_settings(self) -> None:
        if self.settings.resample != ResampleSettings():
            raise ValueError(
                f"the method {self.name} always resamples linearly, with the whole Jacobian"
            )
        if self.settings.features.anatomy_weight:
            raise ValueError(
                f"features.anatomy_weight needs the method sh or features, and not {self.name}"
            )

    @property
    def table(self) -> GradientTable:
        if not self.settings.fbf.table:
            raise InputError(
                f"the method {self.name} needs the setting fbf.table, to resample scans onto"
            )
        return GradientTable.from_rows(self.settings.fbf.table)

    @property
    def reorientation_name(self) -> str:
        return "jacobian"

    def align(
        self, moving: Image, fixed: Image, start: Array | None, *, rigid: bool = False
    ) -> Array:
        odfs = self.feature_odfs(moving), self.feature_odfs(fixed)
        return HarmonicMethod(self.settings).align(*odfs, start, rigid=rigid)

    def register(self, moving: Image, fixed: Image, start: Warp, levels: Sequence[int]) -> Warp:
        warp = self.find_warp(moving, fixed, start, levels)
        field = unfolded(warp.displacement(), warp.grid, self.settings.demons.min_jacobian)
        return replace(warp, field=field)

    @abstractmethod
    def feature_odfs(self, features: Image) -> Image:
        """Return the ODFs of an image of features, as SH coefficients for the affine step."""

    @abstractmethod
    def find_warp(self, moving: Image, fixed: Image, start: Warp, levels: Sequence[int]) -> Warp:
        """Register two images as `register` does, but return a warp that may still fold."""
