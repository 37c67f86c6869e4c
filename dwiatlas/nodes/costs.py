"""The time, memory and disk that a study will take, from its headers.

The rates are those of one core of the machine in docs/performance.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path
from statistics import fmean, median_low
from typing import Self

from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.io.images import read_header
from dwiatlas.io.pieces import HELD_VALUES
from dwiatlas.methods import method_for
from dwiatlas.sphere.harmonics import order_of, size_of
from dwiatlas.template.shape import default_voxel_size

_BRAIN_FRACTION = 0.3  # Of a usual field of view.
_BOX_OVER_BRAIN = 3.3  # The template's voxels for each one of brain.
PROCESS_GB = 0.3  # Python and its libraries, before any data.
_TEMPLATE_VOXELS = 16**3, 700**3  # Outside this range, a given voxel size must be a mistake.

_PREPARE_RATE = 0.06  # Microseconds for each value of the series.
_ALIGN_SECONDS, STEP_SECONDS = 1.1, 0.03


@dataclass(frozen=True)
class Costs:
    """A forecast. Memory follows a cohort's largest scan; time and disk follow its mean scan.

    Attributes
    ----------
    settings : Settings
        The study's settings. Their method gives the rates.
    values, most_values : float
        Voxels times volumes, of the mean scan and of the largest.
    volumes, brain_voxels : float
        The mean scan's number of volumes, and of voxels in the brain.
    template_brain_voxels : float
        The template's number of voxels in the brain.
    """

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
        """Measure a cohort from its images' headers.

        Parameters
        ----------
        scans : sequence of Scan
            At least one.
        settings : Settings
            As `settings_for_cohort` gives them, with the method and the output's table chosen.
        reference : Path, optional
            An image on the template's grid, whose voxel size counts unless one is set.
        brain_mm3 : float, optional
            A brain's volume. By default it is guessed from the fields of view.

        Raises
        ------
        InputError
            If `template.voxel_size` would give an absurdly small or large template.
        """
        headers = [read_header(scan.image) for scan in scans]
        grids = _of_one_scale([grid for grid, _ in headers])
        voxel_size = settings.template.voxel_size
        if reference and voxel_size == "auto":
            voxel_size = read_header(reference)[0].voxel_size
        if isinstance(voxel_size, str):
            voxel_size = default_voxel_size([grid.voxel_size for grid in grids])
        volumes_mm3 = [prod(grid.shape) * grid.voxel_size**3 for grid in grids]
        voxels, (fewest, most) = max(volumes_mm3) / voxel_size**3, _TEMPLATE_VOXELS
        if settings.template.voxel_size != "auto" and not fewest <= voxels <= most:
            raise InputError(
                f"a voxel size of {voxel_size:g} mm gives a template of about {voxels:.2g} voxels; "
                f"{scans[0].image} has voxels of {grids[0].voxel_size:.3g} mm"
            )
        given = read_header(reference)[0] if reference else None
        if given and (size := prod(given.shape) * (given.voxel_size / voxel_size) ** 3) > most:
            raise InputError(
                f"{reference}: its field of view gives a template of about {size:.2g} voxels, past "
                f"the limit of {most:.2g}; give a coarser --voxel-size"
            )
        brain = brain_mm3 or _BRAIN_FRACTION * fmean(volumes_mm3)
        values = [prod(grid.shape + extra) for grid, extra in headers]
        return cls(
            settings,
            fmean(values),
            max(values),
            fmean(prod(extra) for _, extra in headers),
            fmean(brain / grid.voxel_size**3 for grid in grids),
            brain / voxel_size**3,
        )

    @classmethod
    def typical(cls, settings: Settings) -> Self:
        """Forecast for scans that do not exist yet, as for an adult's at 2 mm with 100 volumes."""
        values, brain_voxels = 110 * 110 * 72 * 100, 180_000
        return cls(settings, values, values, 100, brain_voxels, brain_voxels)

    @property
    def _channels(self) -> float:
        """The volumes of a warped scan: the rows of the output's table, or SH coefficients."""
        if self.settings.fbf.table:
            return len(self.settings.fbf.table)
        supported_order = order_of(int(1.5 * self.volumes))
        return size_of(min(self.settings.recon.order, supported_order))

    @property
    def mem_gb(self) -> float:
        """The peak memory of one process, in GiB."""
        template = _BOX_OVER_BRAIN * self.template_brain_voxels * max(self._channels, 30)
        # A small series is held whole. Of any, the brain's part is held twice.
        series = max(
            2.2 * min(self.most_values, HELD_VALUES), 2 * _BRAIN_FRACTION * self.most_values
        )
        return round(PROCESS_GB + 4 * max(series, 3.5 * template) / 2**30, 2)

    def seconds(self, kind: str) -> float:
        """Forecast the time of one kind of work, for one scan on one core.

        Parameters
        ----------
        kind : str
            "prepare", "reconstruct", "align", "register", "register coarsely", "warp", "resample"
            or "gather". Any other costs only the overhead of a step.
        """
        method = method_for(self.settings)
        rates, template = method.rates, 1e-6 * self.template_brain_voxels
        fit = rates.reconstruct * 1e-6 * self.brain_voxels
        fit *= method.reconstruction_effort(self._channels)
        return STEP_SECONDS + {
            "prepare": 1e-6 * _PREPARE_RATE * self.values + 4e-6 * self.brain_voxels,
            "reconstruct": fit,
            "align": _ALIGN_SECONDS * min(1, 0.3 + template / 0.1),
            "register": rates.register * template,
            "register coarsely": rates.register * template / 3,
            "warp": rates.warp * template,
            "resample": rates.resample * template,
            "gather": 0.25 * template,
        }.get(kind, 0.0)

    def disk_gb(self, scans: int) -> tuple[float, float]:
        """Forecast the sizes of the work and atlas folders for so many scans, in GiB."""
        # Each term counts one scan's float32 values. The template takes as much as a scan.
        wanted, template = self.settings.outputs, self.template_brain_voxels
        warp, inverse = 3 * _BOX_OVER_BRAIN * template, 3 * self.values / self.volumes
        warps = (warp + inverse) * (2 if wanted.itk else 1)
        image_voxels = template * sum([wanted.warped, wanted.unoriented])
        if wanted.native:
            image_voxels += self.brain_voxels
        out = 0.85 * warps + 1.1 * self._channels * image_voxels
        if wanted.maps:
            out += 7 * template  # The tensor's four, and three tissues.
        if wanted.jacobian:
            out += 2 * 0.85 * _BOX_OVER_BRAIN * template
        if wanted.fixels:
            out += 3 * 2 * template  # Three measures, at about two fixels a voxel.
        prepared = self.brain_voxels * (self.volumes + 2 * self._channels + 22)
        round_warps = warp * min(self.settings.template.rounds, 6)
        work = out + prepared + round_warps + template * self._channels
        return 4 * work * (scans + 1) / 2**30, 4 * out * (scans + 1) / 2**30


def _of_one_scale(grids: Sequence[Grid]) -> list[Grid]:
    """Drop each grid so unlike the others in its field of view that its scan will be left out."""
    volumes = [prod(grid.shape) * grid.voxel_size**3 for grid in grids]
    usual = median_low(volumes)
    return [g for g, mm3 in zip(grids, volumes, strict=True) if 1 / 30 < mm3 / usual < 30]
