"""The steps of `stratify`, which makes strata from a finished atlas.

The scans' warps and warped images are regressed on a covariate, or averaged within a category. The
fitted image is then moved into the fitted shape. Nothing is registered.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy import ndimage

from dwiatlas.atlas.derivatives import Derivatives
from dwiatlas.atlas.folder import Atlas, AtlasScan
from dwiatlas.atlas.names import REPORT
from dwiatlas.atlas.publish import STAGING
from dwiatlas.atlas.strata import StratumFolder
from dwiatlas.atlas.warped import (
    further_map_names,
    read_mean,
    read_scan_warp,
    read_warped,
)
from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.image import ANATOMY, Image
from dwiatlas.fields.interpolation import sample
from dwiatlas.fields.volume import Volume
from dwiatlas.fields.warp import Warp
from dwiatlas.io.compact import load_array, save_arrays
from dwiatlas.io.digests import sha256_of
from dwiatlas.io.tables import write_table
from dwiatlas.methods import Method, method_for
from dwiatlas.recon.signal import Signal
from dwiatlas.report.strata import render_strata, stratum_pictures, stratum_warnings
from dwiatlas.stages.analysis_files import (
    AtlasFiles,
    load_reference,
    load_terms,
    save_reference,
    save_terms,
)
from dwiatlas.stages.step import Outputs, staged_files, step
from dwiatlas.template.regression import LocalLine, cross_validated_width
from dwiatlas.template.scan_maps import TENSOR_MAPS, warped_map
from dwiatlas.template.strata import Covariate, Stratum
from dwiatlas.template.stratum_image import StratumSums, parts_of, plausible_harmonics
from dwiatlas.template.stratum_shape import Shape, shape_features

TABLE = "strata.tsv"


@dataclass(frozen=True)
class StratumPlan:
    """A `Stratum` with only the scans that it rests on, as the input of a step.

    It holds plain numbers, since the cache knows a value by its `repr`, and an array's is rounded.

    Attributes
    ----------
    scans : list of str
        The scans' names.
    kernel, offsets, target
        Their weights, as in `LocalLine`.
    facts : dict
        The other attributes of the `Stratum`.
    """

    scans: list[str]
    kernel: list[float]
    offsets: list[float]
    target: float
    facts: dict[str, Any]

    @classmethod
    def of(cls, stratum: Stratum, scans: Sequence[str]) -> Self:
        """Describe a stratum whose weights are those of `scans`."""
        line, used = stratum.line, np.flatnonzero(stratum.line.kernel)
        facts = {name: value for name, value in vars(stratum).items() if name != "line"}
        kernel, offsets = line.kernel[used].tolist(), line.offsets[used].tolist()
        return cls([scans[n] for n in used.tolist()], kernel, offsets, line.target, facts)

    def stratum(self) -> Stratum:
        """Return the stratum, whose weights are now those of `scans`."""
        line = LocalLine(np.array(self.kernel), np.array(self.offsets), self.target)
        return Stratum(line=line, **self.facts)


@step("reference")
def read_template(folder: Path, atlas: AtlasFiles) -> Outputs:
    """Keep the little of the template that `read_scan` needs, which saves reading it each time."""
    mean = read_mean(atlas.opened())
    return {"reference": save_reference(folder / "reference", mean, _region(mean))}


@step("terms", "features")
def read_scan(folder: Path, atlas: AtlasFiles, name: str, gain: float, reference: str) -> Outputs:
    """Work out what one scan adds to the sums of any stratum, and the features of its shape.

    Parameters
    ----------
    atlas : AtlasFiles
        It must include the scan's `files_to_average`.
    name : str
        The scan's name.
    gain : float
        The scan's factor, from `averaging_gains`.
    reference : str
        From `read_template`.
    """
    scan, (mean, region) = AtlasScan(atlas.opened(), name), load_reference(reference)
    warp = read_scan_warp(scan)
    image = read_warped(scan, warp, mean, gain)
    parts = parts_of(image, _odfs(_method_of(scan.atlas), image), region)
    features = {"features": shape_features(warp, mean.mask)}
    return {
        "terms": save_terms(folder / "terms", Shape.of(warp, mean.mask), parts, image.known),
        "features": save_arrays(folder / "features", features),
    }


@step("plans")
def choose_width(
    column: str,
    values: Mapping[str, list[Any]],
    targets: Sequence[float],
    scans: Sequence[str],
    features: Sequence[str],
) -> Outputs:
    """Choose the width that best predicts the shapes of subjects left out, and plan the strata.

    Parameters
    ----------
    column, values
        The `Covariate`: its name, and its other attributes as lists.
    targets : sequence of float
        The number of each stratum.
    scans, features : sequence of str
        For each scan that has a value, its name and its file from `read_scan`.
    """
    covariate = Covariate(column, **{name: np.array(own) for name, own in values.items()})
    shapes = np.array([load_array(path, "features") for path in features])
    width = cross_validated_width(covariate.numbers, covariate.priors(), covariate.subjects, shapes)
    strata = (covariate.stratum_at(x, width, may_widen=True) for x in targets)
    return {"plans": [StratumPlan.of(stratum, scans) for stratum in strata]}


@step("files", "row", "warnings")
def make_stratum(
    folder: Path,
    atlas: AtlasFiles,
    plan: StratumPlan,
    terms: Sequence[str],
    input_warnings: Sequence[str],
) -> Outputs:
    """Make one stratum's template, and write its folder. One scan at a time is in memory.

    The output "row" is its row of ``strata.tsv``, with its "pictures" for the report.

    Parameters
    ----------
    atlas : AtlasFiles
        It must include ``qc.tsv`` and the responses, which are copied.
    plan : StratumPlan
        The stratum to make.
    terms : sequence of str
        The file from `read_scan` of each of its scans.
    input_warnings : sequence of str
        Warnings about the whole cohort, to show in its report.
    """
    whole, stratum = _Whole.read(atlas.opened()), plan.stratum()
    made = _finished(whole, stratum, *_summed(whole, stratum.line, terms))
    row = _write(folder / STAGING / stratum.name, whole, plan.scans, stratum, made, input_warnings)
    return {"files": staged_files(folder), "row": row, "warnings": stratum_warnings(stratum)}


@step("files")
def write_summary(
    folder: Path,
    atlas: AtlasFiles,
    sources: Sequence[Path],
    rows: Sequence[Mapping[str, Any]],
    input_warnings: Sequence[str],
    warnings: Sequence[str],
) -> Outputs:
    """Write the report and the table of all strata, and the checksums of the files `sources`."""
    (root := folder / STAGING).mkdir()
    (root / REPORT).write_text(
        render_strata(rows, [*input_warnings, *warnings]), "utf-8", "replace"
    )
    write_table(root / TABLE, [{k: v for k, v in row.items() if k != "pictures"} for row in rows])
    digests = {"other": {path.name: sha256_of(path) for path in sources}}
    Derivatives(root, atlas.opened().settings).provenance(digests, {})
    return {"files": staged_files(folder)}


@dataclass(frozen=True, eq=False)
class _Whole:
    """The atlas that is stratified, with its template in memory.

    `method` is from `_method_of`, and `region` from `_region`.
    """

    atlas: Atlas
    method: Method
    mean: Image
    region: Array

    @classmethod
    def read(cls, atlas: Atlas) -> Self:
        return cls(atlas, _method_of(atlas), mean := read_mean(atlas), _region(mean))


@dataclass(frozen=True, eq=False)
class _StratumTemplate:
    """A stratum's template, in its own shape.

    Attributes
    ----------
    mean : Image
        The image as `Method.warp` gives it, with the maps that the atlas averaged.
    spread, further : dict of (X, Y, Z) arrays
        Its coverage and variability, and the user's own maps.
    outward, inward : Warp
        The warps from `Shape.warps`.
    """

    mean: Image
    spread: dict[str, Array]
    further: dict[str, Array]
    outward: Warp
    inward: Warp


def _write(
    folder: Path,
    whole: _Whole,
    scans: Sequence[str],
    stratum: Stratum,
    made: _StratumTemplate,
    warnings: Sequence[str],
) -> dict[str, Any]:
    """Write a stratum's folder, and return its row of the table with its "pictures"."""
    out = StratumFolder(folder, whole.atlas)
    template = out.template(made.mean, made.spread, made.further)
    out.warps(made.outward, made.inward)
    facts = {
        "stratum": stratum.name,
        "column": stratum.column,
        "value": stratum.value,
        "subjects": stratum.subjects,
        "effective_subjects": stratum.effective_subjects,
        "scans": len(scans),
        "width": stratum.width,
        "brain_ml": int(template.mask.sum()) * template.grid.voxel_size**3 / 1000,
    }
    shown = facts | {"pictures": stratum_pictures(template, made.inward, whole.mean)}
    page = render_strata([shown], [*warnings, *stratum_warnings(stratum)])
    out.records(dict(zip(scans, stratum.line.weights.tolist(), strict=True)), facts, page)
    return shown


def _region(mean: Image) -> Array:
    """Mask the voxels where any scan has brain.

    It is dilated because pure fluid at the brain's edge has no FOD to show it.
    """
    return np.asarray(ndimage.binary_dilation(mean.mask | mean.oriented.any(axis=-1)))


def _method_of(atlas: Atlas) -> Method:
    """Return the atlas's method, with the gradient table of its template if that is DWI."""
    return method_for(atlas.settings.with_table(atlas.template_files.rows()))


def _summed(whole: _Whole, line: LocalLine, terms: Sequence[str]) -> tuple[Shape, StratumSums]:
    """Add up the scans' shapes and images, with their weights."""
    total, sums = Shape.zero(whole.mean.grid), StratumSums(whole.region)
    weighted = zip(terms, line.weights, line.kernel, line.offsets, strict=True)
    for path, weight, kernel, offset in weighted:
        shape, parts, known = load_terms(path)
        total.add(shape, weight)
        sums.add(parts, known, kernel, offset)
    return total, sums


def _odfs(method: Method, stored: Image) -> Array | None:
    """Return the SH coefficients by which a stored DWI series is compared. None if not DWI."""
    if not method.table:
        return None
    if not method.series_is_channels:
        stored = _refitted(method, replace(stored, brain=dense(stored.brain > 0)))
    return method.harmonics(stored).oriented


def _refitted(method: Method, stored: Image) -> Image:
    """Convert a stored DWI series to the form that the method warps."""
    assert method.table
    mask = stored.mask
    signal = Signal(stored.grid, method.table, mask, stored.known > 0, stored.oriented[mask])
    return replace(method.reconstruct(signal, None), scalars=stored.scalars)


def _finished(whole: _Whole, stratum: Stratum, shape: Shape, sums: StratumSums) -> _StratumTemplate:
    """Fit a stratum's image from its sums, and move it into the stratum's shape."""
    average, settings = whole.mean, whole.atlas.settings
    # The limit is squared, since a scan's warp may be composed of two that each keep to it.
    outward, inward = shape.warps(average.mask, settings.demons.min_jacobian**2)
    image = _with_all_maps(whole, sums.image(average, stratum.line.target))
    scalars = {name: values for name, values in image.scalars.items() if name != "coverage"}
    further = {name: scalars.pop(name) for name in further_map_names(whole.atlas)}
    mean = _moved(whole, replace(image, scalars=scalars), inward)
    # Interpolating the uncovered share, and not the covered one, keeps full coverage at exactly 1.
    coverage = (1 - sample(sums.uncovered, average.grid, inward.positions())).clip(0) * mean.known
    spread = {"coverage": coverage, "variability": mean.scalars.pop("variability")}
    for name, values in further.items():
        has_data = Volume(average.grid, dense(image.mask | (values != 0)))
        moved = warped_map(Volume(average.grid, values), has_data, inward, mean.mask)
        further[name] = np.nan_to_num(moved)
    return _StratumTemplate(mean, spread, further, outward, inward)


def _with_all_maps(whole: _Whole, fitted: Image) -> Image:
    """Fade the maps at the brain's edge as the atlas's do. Use the atlas's where scans lack one.

    Such a map still guides a registration. The tensor's are left out instead, since they would be
    read as the stratum's own values.
    """
    scalars = {"variability": fitted.scalars["variability"]}
    for name, stored in whole.mean.scalars.items():
        own = fitted.scalars.get(name, np.float32(np.nan))
        if name not in scalars and (name in fitted.scalars or name not in TENSOR_MAPS):
            faded = own if name in further_map_names(whole.atlas) else own * fitted.brain
            scalars[name] = np.where(np.isnan(faded), stored * fitted.known, faded)
    return replace(fitted, scalars=scalars)


def _moved(whole: _Whole, image: Image, inward: Warp) -> Image:
    """Resample and reorient an image, with values in range both before and after."""
    image = _in_range(whole, image)
    if whole.method.table:
        return _in_range(whole, whole.method.warp(_refitted(whole.method, image), inward))
    # The scans have been interpolated once already, and a second linear step would blur as much.
    sharper = method_for(whole.method.settings.changed({"resample.interpolation": "cubic"}))
    return _in_range(whole, sharper.warp(image, inward))


def _in_range(whole: _Whole, image: Image) -> Image:
    """Clip an image to its possible values. Negative weights and cubic interpolation overshoot."""
    scalars = {
        name: values if name in ANATOMY else values.clip(0, 1 if name == "fa" else None)
        for name, values in image.scalars.items()
    }
    image = replace(image, scalars=scalars)
    if not whole.method.table and not whole.atlas.modality:
        return plausible_harmonics(image)
    # An anatomical image may have negative values of its own.
    least = min(whole.mean.oriented.min(), 0) if whole.atlas.modality else 0
    return replace(image, oriented=image.oriented.clip(least))
