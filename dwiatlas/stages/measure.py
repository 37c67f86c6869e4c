"""The steps of `measure`: registering the standard, carrying the labels, measuring each scan."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from dwiatlas.atlas.fixels import stored_fixels
from dwiatlas.atlas.folder import AtlasScan
from dwiatlas.atlas.names import JACOBIAN, segmentation_names
from dwiatlas.atlas.publish import STAGING
from dwiatlas.atlas.standard import read_contrasts, read_standard, write_warps
from dwiatlas.cohort.further_maps import read_map
from dwiatlas.compute.arrays import Array, dense
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError, blaming
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.fields.interpolation import inside, sample
from dwiatlas.fields.jacobian import determinants
from dwiatlas.fields.warp import Warp
from dwiatlas.io.annex import is_listed
from dwiatlas.io.compact import load_warp, save_arrays, save_warp
from dwiatlas.io.fixels import read_fixel_data
from dwiatlas.io.images import read_header, read_image, write_image
from dwiatlas.io.transforms import read_warp
from dwiatlas.metrics.regions import Regions
from dwiatlas.prepare.labels import Labels
from dwiatlas.registration.standard import match_standard
from dwiatlas.report.regions import label_pictures, standard_pictures
from dwiatlas.stages.analysis_files import AtlasFiles, load_regions, save_regions
from dwiatlas.stages.step import Outputs, staged_files, step
from dwiatlas.template.scan_maps import warped_map

_FIRST = "fa", "md", "ad", "rd", "wm_fraction", "gm_fraction", "csf_fraction"
_LEAST_CORRELATION = 0.75  # MNI152 on real atlases gives over 0.8, and noise can be warped to 0.6.


@dataclass(frozen=True)
class MeasuredFiles:
    """The files from which one scan of an atlas is measured.

    Attributes
    ----------
    warp, mask : Path
        Its forward warp for MRtrix3, and its brain mask on its own grid.
    valid_mask : Path or None
        Where it has data, on the template's grid. An older atlas has none.
    maps : dict of Path
        Its maps on the template's grid, by their column in the table.
    further : dict of Path
        Its maps from other tools, which are still in its own space.
    is_harmonised : bool
        Whether its `maps` have been freed of its batch's effect.
    fixels : dict of Path
        Its measures at the template's fixels, if it has any.
    """

    warp: Path
    mask: Path
    valid_mask: Path | None
    maps: dict[str, Path]
    further: dict[str, Path]
    is_harmonised: bool
    fixels: dict[str, Path]

    @classmethod
    def of(
        cls, scan: AtlasScan, grid: Grid, further: dict[str, Path], replaced: Collection[str]
    ) -> Self:
        """List a scan's files, and check their headers.

        `grid` is the template's. The atlas's maps of the names in `replaced` are left out, so that
        a column never mixes them with `further` ones.
        """
        names = scan.atlas.names
        warp, mask = names.scan_warp_paths(scan.id)[0], names.scan_mask_path(scan.id)
        for path in (warp, mask):
            if not is_listed(path):
                raise InputError(f"{path}: it is missing, so the scan cannot be measured")
        read_header(mask)
        for path in filter(None, (warp, scan.valid_mask, *scan.maps.values())):
            if not read_header(path)[0].matches(grid):
                raise InputError(f"{path}: it is not on the template's grid")
        if read_header(warp)[1] != (3,):
            raise InputError(f"{warp}: not an MRtrix3 deformation, of shape (X, Y, Z, 3)")
        if scan.valid_mask and read_header(scan.valid_mask)[1]:
            raise InputError(f"{scan.valid_mask}: a mask must have a single volume")
        maps = {name: path for name, path in scan.maps.items() if name not in replaced}
        return cls(
            warp, mask, scan.valid_mask, maps, further, scan.atlas.is_harmonised, scan.fixels
        )

    @property
    def columns(self) -> list[str]:
        """The names of all its maps."""
        return [*self.maps, *self.further]

    @property
    def files(self) -> list[Path]:
        """All of them, for the cache to hash."""
        maps = *self.maps.values(), *self.further.values(), *self.fixels.values()
        return list(filter(None, (self.warp, self.mask, self.valid_mask, *maps)))


def map_columns(scans: Iterable[MeasuredFiles]) -> list[str]:
    """Return the names of the maps that any scan has, in the order of the table's columns.

    The tensor's maps come first, and then the tissues', the user's and the Jacobians.
    """
    found = {column for scan in scans for column in scan.columns}
    others = sorted(found.difference(_FIRST), key=lambda name: (name.startswith(JACOBIAN), name))
    return [*(name for name in _FIRST if name in found), *others]


@step("warp", "files", "pictures", reads=None)
def register_standard(
    folder: Path, settings: Settings, atlas: AtlasFiles, standard: Path
) -> Outputs:
    """Register a standard brain to the template, and write the warps both ways.

    The output "warp" maps the template's points to the standard's.
    """
    opened = atlas.opened()
    template = read_contrasts(opened)
    brain = read_standard(standard, template)
    with blaming(standard):
        match = match_standard(template, brain, settings)
    if match.correlation < _LEAST_CORRELATION:
        raise InputError(
            f"{standard}: it matches the template poorly, with a correlation of "
            f"{match.correlation:.2f} where {_LEAST_CORRELATION} is needed. Give a whole T1, T2 or "
            "FA brain of this species; or bring the labels onto the template with another tool"
        )
    (folder / STAGING).mkdir(exist_ok=True)
    write_warps(folder / STAGING, opened.names.space, match.warp, brain.grid)
    return {
        "warp": save_warp(folder / "warp", match.warp, standard_unit=np.array(brain.grid.unit)),
        "files": staged_files(folder),
        "pictures": standard_pictures(template, brain, match),
    }


@step("regions", "offsets", "files", "pictures")
def carry_labels(folder: Path, atlas: AtlasFiles, labels: Path, warp: str | None = None) -> Outputs:
    """Bring labels onto the template, as partial volumes. Without `warp` they are in its space.

    The output "offsets" is for `names_by_side`, in the order of the labels. It is measured in the
    template, which is posed as the scans are.
    """
    opened, given = atlas.opened(), Labels.read(labels)
    template = read_contrasts(opened)
    to_labels = load_warp(warp) if warp else Warp(template.grid, np.eye(4))
    regions = Regions.of(given.values, given.grid, to_labels)
    image, _ = segmentation_names(opened.names.space)
    write_image(folder / STAGING / image, regions.segmentation(), regions.grid)
    if fixels := stored_fixels(opened):
        regions = regions.with_fixels(fixels.counts)
    return {
        "regions": [save_regions(folder / "regions", regions)],
        "offsets": regions.offsets(template).tolist(),
        "files": staged_files(folder),
        "pictures": label_pictures(template, given, to_labels),
    }


@step("figures")
def measure_scan(folder: Path, scan: MeasuredFiles, regions: Sequence[str]) -> Outputs:
    """Measure each region's volume and coverage in one scan, and the means of its maps there.

    The output is a file of arrays with a value for each row of all `regions`, or NaN where there is
    none: "sizes", (R, 2), holds the volume in ml and the coverage, "map.NAME" the means of a map,
    and "fixels.NAME" those of a measure at the fixels.
    """
    parts = list(map(load_regions, regions))
    grid = parts[0].grid
    # Volumes come from the warp. Unlike the log-Jacobian it is always stored, and has no holes.
    positions = read_image(scan.warp)[0] * np.float32(read_header(scan.mask)[0].unit)
    ratios = determinants(positions - grid.positions(), grid)
    if scan.is_harmonised and JACOBIAN in scan.maps:  # Its warp still holds the batch's effect.
        logarithms = read_image(scan.maps[JACOBIAN])[0]
        ratios = np.where(logarithms != 0, np.exp(logarithms), ratios)
    if scan.valid_mask:
        valid = read_image(scan.valid_mask)[0] > 0
    else:  # An older atlas has only the brain mask, on the scan's own grid.
        mask, native = read_image(scan.mask)
        valid = inside(native, positions) & (sample(dense(mask), native, positions) > 0.5)
    sizes = np.hstack([part.sizes(part.picked(ratios), part.picked(valid)) for part in parts])
    figures = {"sizes": sizes.T / [1000, 1]}
    for column, values in _maps_in_template(scan):
        # Weighting by the Jacobian gives the mean over the scan's own tissue. A log-Jacobian is
        # not weighted, since that would favour its own large values.
        volumes = values, valid, *([] if column.startswith(JACOBIAN) else [ratios])
        figures[f"map.{column}"] = np.hstack([p.means(*map(p.picked, volumes)) for p in parts])
    for column, path in scan.fixels.items():
        values = read_fixel_data(path, parts[0].fixels.shape[1])
        figures[f"fixels.{column}"] = np.hstack([part.fixel_means(values) for part in parts])
    return {"figures": save_arrays(folder / "figures", figures)}


def _maps_in_template(scan: MeasuredFiles) -> Iterator[tuple[str, Array]]:
    """Yield each of a scan's maps on the template's grid. Further ones are warped as in a build."""
    for column, path in scan.maps.items():
        yield column, read_image(path)[0]
    if scan.further:
        mask, grid = read_image(scan.mask)
        native = Image(grid, mask[..., None], {}, mask, np.ones_like(mask))
        warp, defined = read_warp(scan.warp, unit=grid.unit)
        for column, path in scan.further.items():
            yield column, warped_map(*read_map(path, native), warp, defined)
