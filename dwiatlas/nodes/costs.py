"""The time, memory and disk that a study will take, from its headers.

The rates are those of one core of the machine in docs/performance.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Self

from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.io.images import read_header
from dwiatlas.io.scan import Scan
from dwiatlas.sphere.harmonics import order_of, size_of
from dwiatlas.template.shape import default_voxel_size

_USUAL_BRAIN_SHARE = 0.3
_BOX_OVER_BRAIN = 3.3
_PROCESS_GB = 0.3
_TEMPLATE_VOXELS = 16**3, 700**3

# Microseconds for each brain voxel: of the scan to reconstruct it, and else of the template.
_RATES: dict[str, dict[str, float]] = {
    "sh": {"reconstruct": 130, "register": 14, "warp": 3, "resample": 9},
    "features": {"reconstruct": 130, "register": 8, "warp": 1.5, "resample": 6},
    "fbf": {"reconstruct": 50, "register": 50, "warp": 6, "resample": 20},
    "dsi": {"reconstruct": 10, "register": 130, "warp": 10, "resample": 30},
}
_PREPARE_RATE = 0.06  # For each value of the series.
_ALIGN_SECONDS, _STEP_SECONDS = 1.1, 0.03


@dataclass(frozen=True)
class Costs:
    """Of a cohort's largest scan for memory, and of its mean scan for time and disk."""

    settings: Settings
    values: float
    most_values: float
    volumes: float
    brain_voxels: float
    template_brain_voxels: float

    @classmethod
    def of(
        cls,
        scans: Sequence[Scan],
        settings: Settings,
        reference: Path | None = None,
        brain_mm3: float | None = None,
    ) -> Self:
        """`settings` must name a method. `reference` is an image on the template's grid."""
        headers = [read_header(scan.image) for scan in scans]
        grids, count = [grid for grid, _ in headers], len(headers)
        voxel_size = settings.template.voxel_size
        if reference:
            voxel_size = read_header(reference)[0].voxel_size
        if isinstance(voxel_size, str):
            voxel_size = default_voxel_size([grid.voxel_size for grid in grids])
        views = [prod(grid.shape) * grid.voxel_size**3 for grid in grids]
        voxels, (fewest, most) = max(views) / voxel_size**3, _TEMPLATE_VOXELS
        if settings.template.voxel_size != "auto" and not fewest <= voxels <= most:
            raise InputError(
                f"a voxel size of {voxel_size:g} mm gives a template of about {voxels:.2g} voxels; "
                f"{scans[0].image} has voxels of {grids[0].voxel_size:.3g} mm"
            )
        brain = brain_mm3 or _USUAL_BRAIN_SHARE * sum(views) / count
        values = [prod(grid.shape + extra) for grid, extra in headers]
        return cls(
            settings,
            sum(values) / count,
            max(values),
            sum(prod(extra) for _, extra in headers) / count,
            sum(brain / grid.voxel_size**3 for grid in grids) / count,
            brain / voxel_size**3,
        )

    @property
    def _channels(self) -> float:
        whole = size_of(self.settings.recon.order)
        return len(self.settings.fbf.table) or min(
            whole, size_of(order_of(int(1.5 * self.volumes)))
        )

    @property
    def mem_gb(self) -> float:
        """The peak of one process."""
        template = _BOX_OVER_BRAIN * self.template_brain_voxels * max(self._channels, 30)
        return round(_PROCESS_GB + 4 * max(2.2 * self.most_values, 3.5 * template) / 2**30, 2)

    def seconds(self, kind: str) -> float:
        """Of one phase, for one scan on one core."""
        rates, template = _RATES[self.settings.method], 1e-6 * self.template_brain_voxels
        fit = rates["reconstruct"] * 1e-6 * self.brain_voxels
        if self.settings.method in ("sh", "features"):
            fit *= (self._channels / size_of(8)) ** 2 if self.settings.model == "csd" else 0.02
        return _STEP_SECONDS + {
            "prepare": 1e-6 * _PREPARE_RATE * self.values + 4e-6 * self.brain_voxels,
            "reconstruct": fit,
            "align": _ALIGN_SECONDS * min(1, 0.3 + template / 0.1),
            "register": rates["register"] * template,
            "register coarsely": rates["register"] * template / 3,
            "warp": rates["warp"] * template,
            "resample": rates["resample"] * template,
            "gather": 0.25 * template,
        }.get(kind, 0.0)

    def disk_gb(self, scans: int) -> tuple[float, float]:
        """Of the work folder and of the atlas folder. The template takes as much as a scan."""
        wanted, template = self.settings.outputs, self.template_brain_voxels
        warp = 3 * _BOX_OVER_BRAIN * template
        warps = (warp + 3 * self.values / self.volumes) * (1 + wanted.itk)
        images = template * (wanted.warped + wanted.unoriented) + self.brain_voxels * wanted.native
        out = 0.85 * warps + 1.1 * self._channels * images
        own = self.brain_voxels * (self.volumes + self._channels + 22)
        work = out + own + warp * min(self.settings.template.rounds, 6) + template * self._channels
        return 4 * work * (scans + 1) / 2**30, 4 * out * (scans + 1) / 2**30
