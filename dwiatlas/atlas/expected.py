"""The names that a run will write in an atlas folder, for a check before the run starts.

Users keep files of their own in an atlas. `publish` refuses to replace one, but only after all the
work, so the same check is made first on the names that can be foreseen.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from dwiatlas.atlas.manifest import Manifest
from dwiatlas.atlas.names import (
    BIDSIGNORE,
    EXPORTS,
    JACOBIAN,
    AtlasNames,
    sharp_path,
    sidecar_path,
)
from dwiatlas.atlas.provenance import is_of_this_release
from dwiatlas.atlas.rebuilding import earlier_settings
from dwiatlas.cohort.covariates import covariate_files, overlaid
from dwiatlas.cohort.identifying import shareable
from dwiatlas.cohort.scan import Scan
from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.configs.settings import Settings
from dwiatlas.fields.image import TISSUES
from dwiatlas.io.gradients import gradient_files
from dwiatlas.io.transforms import q_map_file
from dwiatlas.prepare.checks import settings_for_cohort
from dwiatlas.template.scan_maps import TENSOR_MAPS

_ANY = "ANYPARAMETER"


def expected_names(folder: Path, scans: Sequence[Scan], settings: Settings) -> Iterator[str]:
    """Yield the names, relative to the output folder, that a run on these scans may write.

    Most follow from the scans and the settings. Which tissues and further maps there are depends on
    the data and the method, so the folder's earlier run is the guide to those. If that run had
    other settings, every existing file that has the form of such a map is included.
    """
    yield BIDSIGNORE  # A folder that has only hidden files counts as empty, so it may have this.
    covariates = overlaid({str(scan): scan.covariates for scan in scans})
    yield from covariate_files(shareable(covariates, settings)[0])
    if not (listed := Manifest.read(folder).files):
        return  # `require_ours` has found the folder empty.
    settings = settings_for_cohort(settings, scans)
    earlier = earlier_settings(folder) if is_of_this_release(folder) else None
    names = AtlasNames(Path(), settings, scans[0].modality)
    same_names = earlier is not None and _naming(earlier) == _naming(settings)
    same_outputs = same_names and earlier is not None and _switches(settings) <= _switches(earlier)
    tissues = [t for t in TISSUES if not same_names or names.template_map(t).as_posix() in listed]
    tissues = [] if names.modality else tissues

    paths = list(_template_paths(names, scans, tissues))
    if not same_names:
        maps = [names.template_map(f"{model}-{_ANY}") for model in _models(settings)]
        found = list(_like(folder, [*maps, names.further_template_map(_ANY)]))
        paths += [*found, *map(sidecar_path, found)]
    yield from (path.as_posix() for path in _with_exports(names, paths, "mif", "templateflow"))
    if "templateflow" in settings.outputs.export:
        yield names.templateflow_description().as_posix()
    counts = Counter(scan.subject for scan in scans)
    for scan in scans:
        paths = list(_scan_paths(names, scan, tissues, counts[scan.subject] > 1))
        if not same_outputs:
            models = None, *_models(settings)
            paths += _like(folder, [names.scan_map_path(scan, _ANY, model=m) for m in models])
        yield from (path.as_posix() for path in _with_exports(names, paths, "mif"))


def _template_paths(
    names: AtlasNames, scans: Sequence[Scan], tissues: Sequence[str]
) -> Iterator[Path]:
    maps = [*tissues, *{name for scan in scans for name in scan.contrasts}]
    maps += [] if names.modality else ["gfa", "colour"]
    if any(scan.is_dwi for scan in scans):
        maps += ["b0", *TENSOR_MAPS]
        yield (tensors := names.template_map("tensor-tensor"))
        yield from filter(None, (names.export_path(kind, tensors) for kind in ("fsl", "dtitk")))
    yield from _image(names, names.template_image(), is_series=False)
    if names.method.writes_series:
        yield from _image(names, names.template_series(), is_series=True)
    yield from (names.template_mask(), sidecar_path(names.template_mask()))
    spread = ["coverage", "variability", *([] if names.modality else ["gfanstd"])]
    yield from map(names.template_map, [*maps, *spread])
    yield from map(names.further_template_map, {name for scan in scans for name in scan.maps})
    if names.settings.template.sharpen:
        yield from _image(names, sharp_path(names.template_image()), is_series=False)
        yield from (sharp_path(names.template_map(name)) for name in maps)


def _scan_paths(
    names: AtlasNames, scan: Scan, tissues: Sequence[str], has_siblings: bool
) -> Iterator[Path]:
    wanted, is_series = names.settings.outputs, names.method.writes_series
    yield from (names.scan_mask_path(scan), names.scan_affine_path(scan))
    yield from (names.valid_mask_path(scan), sidecar_path(names.valid_mask_path(scan)))
    yield from _warps(names, scan, None)
    if names.settings.template.symmetric:
        yield from _warps(names, scan, names.mirrored_spaces)
    for is_wanted, path in (
        (wanted.warped, names.scan_image_path(scan)),
        (wanted.unoriented and not names.modality, names.scan_image_path(scan, desc="unoriented")),
        (wanted.native, names.native_image_path(scan)),
    ):
        yield from _image(names, path, is_series=is_series) if is_wanted else ()
    yield from (names.scan_map_path(scan, name) for name in scan.maps)
    if wanted.jacobian:
        parts = [None, "nonlinear", *(["within"] if has_siblings else [])]
        yield from (names.scan_map_path(scan, JACOBIAN, desc=part) for part in parts)
    if wanted.maps and scan.is_dwi:
        yield from (names.scan_map_path(scan, name, model="tensor") for name in TENSOR_MAPS)
    if not is_series and not names.modality and names.settings.model == "csd":
        for tissue in ("wm", *tissues):
            if scan.is_dwi:
                yield names.scan_response_path(scan, tissue)
            if wanted.maps and tissues:
                yield names.scan_map_path(scan, tissue, model="csd", desc="fraction")
    if has_siblings and wanted.subject_templates:
        subject, space = ScanId(scan.subject), names.subject_space
        mask = names.scan_mask_path(subject, space=space)
        yield from (mask, sidecar_path(mask))
        yield from _image(names, names.scan_image_path(subject, space=space), is_series=is_series)
        yield from _warps(names, subject, (space, names.space))
        yield from _warps(names, scan, ("session", space))


def _image(names: AtlasNames, path: Path, *, is_series: bool) -> Iterator[Path]:
    """Yield an SH image, a DWI series or a structural image, and the files that go with it."""
    yield from (path, sidecar_path(path))
    if is_series:
        yield from gradient_files(path)
    elif not names.modality and (copy := names.export_path("dipy", path)):
        yield copy


def _warps(
    names: AtlasNames, scan: Scan | ScanId, spaces: tuple[str, str] | None
) -> Iterator[Path]:
    yield from (warps := names.scan_warp_paths(scan, "mrtrix", spaces))
    if names.method.has_q_map:
        yield from map(q_map_file, warps)
    if names.settings.outputs.itk:
        yield from names.scan_warp_paths(scan, "itk", spaces)


def _with_exports(names: AtlasNames, paths: Sequence[Path], *kinds: str) -> Iterator[Path]:
    """Yield the paths, and their copies in the exports of these kinds."""
    yield from paths
    for kind in set(kinds) & set(names.settings.outputs.export):
        for path in (path for path in paths if path.parts[0] != EXPORTS):
            if path.name.endswith(".nii.gz") or kind == "templateflow":
                yield from filter(None, [names.export_path(kind, path)])


def _like(folder: Path, forms: Sequence[Path]) -> Iterator[Path]:
    """Yield the existing files whose names are those of `forms`, with any parameter for `_ANY`."""
    pattern = "|".join(re.escape(form.name).replace(_ANY, "[a-z0-9]+") for form in forms)
    for path in (folder / forms[0].parent).glob("*"):
        if re.fullmatch(pattern, path.name):
            yield path.relative_to(folder)


def _models(settings: Settings) -> tuple[str, ...]:
    return settings.model, settings.method, "tensor"


def _naming(settings: Settings) -> tuple[str, ...]:
    return settings.outputs.name, settings.method, settings.model


def _switches(settings: Settings) -> set[str]:
    """Return the names of the optional outputs that are switched on."""
    return {name for name, value in settings.outputs if value is True}
