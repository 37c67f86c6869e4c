"""The steps of `measure`: registering the standard, carrying the labels, measuring each scan."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from dwiatlas import __version__
from dwiatlas.atlas.derivatives import write_json
from dwiatlas.atlas.folder import AtlasScan
from dwiatlas.atlas.names import JACOBIAN, PROVENANCE, REPORT, region_file_names
from dwiatlas.atlas.publish import STAGING
from dwiatlas.atlas.region_table import SIZES, RegionTable, write_names
from dwiatlas.atlas.standard import read_contrasts, read_standard, write_warps
from dwiatlas.cohort.covariates import Covariates
from dwiatlas.cohort.further_maps import read_map
from dwiatlas.cohort.scan_id import ScanId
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
from dwiatlas.io.digests import sha256_of
from dwiatlas.io.images import read_header, read_image, write_image
from dwiatlas.io.transforms import read_warp
from dwiatlas.metrics.regions import Regions
from dwiatlas.prepare.labels import Labels
from dwiatlas.prepare.sides import names_by_side
from dwiatlas.registration.standard import match_standard
from dwiatlas.report.regions import label_pictures, render, standard_pictures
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
    """

    warp: Path
    mask: Path
    valid_mask: Path | None
    maps: dict[str, Path]
    further: dict[str, Path]
    is_harmonised: bool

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
        return cls(warp, mask, scan.valid_mask, maps, further, scan.atlas.is_harmonised)

    @property
    def columns(self) -> list[str]:
        """The names of all its maps."""
        return [*self.maps, *self.further]

    @property
    def files(self) -> list[Path]:
        """All of them, for the cache to hash."""
        maps = *self.maps.values(), *self.further.values()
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
    write_warps(_staging(folder), opened.names.space, match.warp, brain.grid)
    return {
        "warp": save_warp(folder / "warp", match.warp),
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
    _, image, _ = region_file_names(opened.names.space)
    write_image(_staging(folder) / image, regions.segmentation(), regions.grid)
    x = regions.picked(regions.grid.positions()[..., 0]) - template.centre()[0]
    return {
        "regions": save_regions(folder / "regions", regions),
        "offsets": (regions.means(x, np.ones_like(x)) / template.radius()).tolist(),
        "files": staged_files(folder),
        "pictures": label_pictures(template, given, to_labels),
    }


@step("figures")
def measure_scan(folder: Path, scan: MeasuredFiles, regions: str) -> Outputs:
    """Measure each region's volume and coverage in one scan, and the means of its maps there.

    The output is a file of arrays with a value for each region, or NaN where there is none:
    "sizes", (R, 2), holds the volume in ml and the coverage, and "map.NAME" the means of a map.
    """
    shares = load_regions(regions)
    grid = shares.grid
    # Volumes come from the warp. Unlike the log-Jacobian it is always stored, and has no holes.
    positions = read_image(scan.warp)[0] * np.float32(read_header(scan.mask)[0].unit)
    volume_ratios = shares.picked(determinants(positions - grid.positions(), grid))
    if scan.is_harmonised and JACOBIAN in scan.maps:  # Its warp still holds the batch's effect.
        logarithms = shares.picked(read_image(scan.maps[JACOBIAN])[0])
        volume_ratios = np.where(logarithms != 0, np.exp(logarithms), volume_ratios)
    if scan.valid_mask:
        valid = shares.picked(read_image(scan.valid_mask)[0]) > 0
    else:  # An older atlas has only the brain mask, on the scan's own grid.
        (mask, native), points = read_image(scan.mask), positions.reshape(-1, 3)[shares.voxels]
        valid = inside(native, points) & (sample(dense(mask), native, points) > 0.5)
    volumes, coverages = shares.sizes(volume_ratios, valid)
    figures = {"sizes": np.column_stack([volumes / 1000, coverages])}
    for column, values in _maps_in_template(scan):
        # Weighting by the Jacobian gives the mean over the scan's own tissue. A log-Jacobian is
        # not weighted, since that would favour its own large values.
        weights = valid if column.startswith(JACOBIAN) else valid * volume_ratios
        figures[f"map.{column}"] = shares.means(shares.picked(values), weights)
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


@dataclass(frozen=True)
class TableLayout:
    """What ``regions.tsv`` holds besides the measurements.

    Attributes
    ----------
    scans : list of str
        The scans' names, in the order of the rows.
    names : dict of int to str
        The name of every label, in rising order.
    maps : list of str
        From `map_columns`.
    covariates : dict
        Each scan's covariates as text, from `of_atlas`.
    quality : dict
        Each scan's batch and flags.
    sides : str or None
        What to do with names of the wrong side, as in `names_by_side`.
    """

    scans: list[str]
    names: dict[int, str]
    maps: list[str]
    covariates: Covariates
    quality: dict[str, tuple[str, str | None]]
    sides: str | None = None


@step("files", "warnings")
def write_results(
    folder: Path,
    space: str,
    given: Mapping[str, Path],
    input_warnings: Sequence[str],
    of_standard: Mapping[str, Any] = {},
    of_labels: Mapping[str, Any] = {},
    layout: TableLayout | None = None,
    regions: str | None = None,
    offsets: Sequence[float] = (),
    figures: Sequence[str] = (),
) -> Outputs:
    """Write the report and the provenance; and if there are labels, the table and their names.

    Parameters
    ----------
    space : str
        The template's label.
    given : mapping
        The user's files, by their argument: "standard", "labels" and "names".
    input_warnings : sequence of str
        Those of the checks. The output "warnings" leaves them out, as they were shown already.
    of_standard, of_labels : mapping
        The pictures from `register_standard` and `carry_labels`.
    layout, regions, offsets, figures : optional
        With labels: the table's layout, two outputs of `carry_labels`, and each scan's file from
        `measure_scan`.
    """
    staging, warnings, table = _staging(folder), list[str](), None
    if layout and regions:
        places = dict(zip(layout.names, offsets, strict=True))
        with blaming(given["labels"]):
            names, warnings = names_by_side(layout.names, places, layout.sides)
        layout = replace(layout, names=names)
        warnings += _lost_regions(load_regions(regions), names)
        table = _table(layout, figures)
        rows, _, lookup = region_file_names(space)
        table.write(staging / rows, layout.covariates, layout.quality)
        write_names(staging / lookup, layout.names)
    shown = {role: path.name for role, path in given.items()}
    page = render(space, shown, {**of_standard, **of_labels}, table, [*input_warnings, *warnings])
    (staging / REPORT).write_text(page, "utf-8", "replace")  # A file's name need not be Unicode.
    digests = {role: sha256_of(path) for role, path in given.items()}
    write_json(staging / PROVENANCE, {"Versions": {"dwiatlas": __version__}, "SHA256": digests})
    return {"files": staged_files(folder), "warnings": warnings}


def _table(layout: TableLayout, files: Sequence[str]) -> RegionTable:
    sizes = len(SIZES)
    figures = np.full((len(files), len(layout.names), sizes + len(layout.maps)), np.nan, np.float32)
    for own, path in zip(figures, files, strict=True):
        with np.load(path) as file:
            own[:, :sizes] = file["sizes"]
            for at, column in enumerate(layout.maps, sizes):
                own[:, at] = file.get(f"map.{column}", np.nan)
    return RegionTable(list(map(ScanId.parse, layout.scans)), layout.names, layout.maps, figures)


def _lost_regions(regions: Regions, names: Mapping[int, str]) -> list[str]:
    """Return a warning if some regions miss the template's grid."""
    if not (lost := regions.labels[regions.volumes == 0].tolist()):
        return []
    return [
        f"The template's grid misses {len(lost)} of the regions, such as {names[lost[0]]!r}: they "
        "lie beyond it, or are tiny. Their rows have n/a."
    ]


def _staging(folder: Path) -> Path:
    (folder / STAGING).mkdir(exist_ok=True)
    return folder / STAGING
