"""The names of the files in an atlas folder. They are built here and nowhere else.

``docs/outputs.md`` lists them, and ``docs/structural.md`` those of a structural atlas.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from dwiatlas.cohort.scan import MODALITIES, Scan
from dwiatlas.cohort.scan_id import LABEL, ScanId
from dwiatlas.configs.settings import Settings
from dwiatlas.io.images import stem_of
from dwiatlas.methods import Method, method_for
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.template.scan_maps import TENSOR_MAPS

BIDSIGNORE = ".bidsignore"
BUILD_REPORT = "report_of_build.html"
CONFIG = "config.toml"
DESCRIPTION = "dataset_description.json"
DESIGNS = "designs"
EXPORTS = "exports"
FINDINGS = "findings.tsv"
FIXELS = "fixels"
NORMS = "norms"
PROFILES = "profiles.tsv"
PROVENANCE = "provenance.json"
QC = "qc.tsv"
REFERENCE = "reference.json"
REGIONS = "regions.tsv"
REPORT = "report.html"

HARMONISATION = "harmonisation"
JACOBIAN = "logjacobian"
"""The parameter of the maps that show a change of volume."""

# The `model-` entity of the maps that do not come from the SH model; None for no such entity.
_MODELS_OF_MAPS = dict.fromkeys(TENSOR_MAPS, "tensor") | dict.fromkeys(
    ["b0", "coverage", "t1", "t2"]
)
_MAP = re.compile(
    rf"(?:model-({LABEL})_)?param-({LABEL})(?:_desc-({LABEL}))?_(?:dwi|anat)map\.nii(?:\.gz)?"
)
_STRUCTURAL = {f"{suffix}.nii.gz": name for name, suffix in MODALITIES.items()}


@dataclass(frozen=True)
class AtlasNames:
    """The paths of an atlas folder's files, whether or not they exist.

    Attributes
    ----------
    root : Path
        The atlas folder, or the staging folder that holds its files until they are published.
    settings : Settings
        The atlas's settings. The names depend on ``outputs.name``, the method and the model.
    modality : str, optional
        The BIDS suffix of a structural atlas's scans, such as "T1w". None for diffusion.
    """

    root: Path
    settings: Settings
    modality: str | None = None

    @cached_property
    def method(self) -> Method:
        """The method that the settings choose."""
        return method_for(self.settings)

    @property
    def table(self) -> GradientTable | None:
        """The gradient table of the warped scans and the template, or None if they are not DWI."""
        return self.method.table

    @property
    def datatype(self) -> str:
        """The BIDS data type, which names the folder of each scan's files."""
        return "anat" if self.modality else "dwi"

    @property
    def space(self) -> str:
        """The label of the template's space, such as "group"."""
        return self.settings.outputs.name

    @property
    def native_space(self) -> str:
        """The label of a scan's own space."""
        return self.modality or "dwi"

    @property
    def subject_space(self) -> str:
        """The label of the space of a subject's own template."""
        return "individual" if self.space == "subject" else "subject"

    @property
    def mirrored_spaces(self) -> tuple[str, str]:
        """The labels of a scan's space and of the mirrored template's, for a symmetric atlas."""
        return self.native_space, f"{self.space}mirrored"

    # The template

    @property
    def template_folder(self) -> Path:
        """The folder that holds all files of the template."""
        return self.root / f"tpl-{self.space}" / self.datatype

    def template_image(self) -> Path:
        """Return the path of the template's SH image, or of its structural image."""
        return self._of_template(self._image_ending(series=False))

    def template_series(self) -> Path:
        """Return the path of the template's DWI series."""
        return self._of_template(self._image_ending(series=True))

    def template_mask(self) -> Path:
        """Return the path of the template's brain mask."""
        return self._of_template("desc-brain_mask.nii.gz")

    def template_map(self, name: str) -> Path:
        """Return the path of a map of the template.

        `name` is a parameter, such as "gfa", or a model and a parameter, such as "fbf-odf".
        """
        if self.modality and name in MODALITIES:
            return self._of_template(f"{MODALITIES[name]}.nii.gz")
        model, _, parameter = name.rpartition("-")
        source = model or _MODELS_OF_MAPS.get(name, self.settings.model)
        return self._of_template(self._map_ending(parameter, None if self.modality else source))

    def further_template_map(self, name: str) -> Path:
        """Return the path of the average of one of the user's own maps."""
        return self._of_template(self._map_ending(name))

    def template_map_name(self, path: Path) -> str | None:
        """Return the name of the template's map at this path, or None if it is not a map."""
        ending = path.name.removeprefix(self._of_template("").name)
        return _map_name(ending, ("tensor", self.settings.model))

    def template_warp(self, source: str, target: str, tool: str = "mrtrix") -> Path:
        """Return the path of a warp between two templates, such as a stratum's and its atlas's."""
        return self._of_template(_warp_ending(source, target, tool))

    # A scan, or a subject's own template

    def scan_image_path(
        self, scan: Scan | ScanId, *, space: str | None = None, desc: str | None = None
    ) -> Path:
        """Return the path of a scan's SH image, DWI series or structural image in a `space`.

        The default space is the template's.
        """
        ending = self._image_ending(series=self.method.writes_series, desc=desc)
        return self._of_scan(scan, f"space-{space or self.space}_{ending}")

    def native_image_path(self, scan: Scan | ScanId) -> Path:
        """Return the path of a reconstructed scan on the grid that it was acquired on."""
        series = self.method.writes_series
        desc = "brain" if self.modality else "recomposed" if series else None
        return self._of_scan(scan, self._image_ending(series=series, desc=desc))

    def scan_mask_path(self, scan: Scan | ScanId, *, space: str | None = None) -> Path:
        """Return the path of a scan's brain mask, by default in the scan's own space."""
        return self._of_scan(scan, _entities(space=space, desc="brain") + "mask.nii.gz")

    def valid_mask_path(self, scan: Scan | ScanId) -> Path:
        """Return the path of the mask of where a scan has data in the template's space."""
        return self._of_scan(scan, f"space-{self.space}_desc-valid_mask.nii.gz")

    def scan_warp_paths(
        self, scan: Scan | ScanId, tool: str = "mrtrix", spaces: tuple[str, str] | None = None
    ) -> tuple[Path, Path]:
        """Return the paths of a scan's forward warp and of its inverse.

        Parameters
        ----------
        scan : Scan or ScanId
            The scan whose name the files get.
        tool : {"mrtrix", "itk"}
            The warps' format.
        spaces : tuple of str, optional
            The labels of the moving and the fixed space. By default, the scan's and the template's.
        """
        source, target = spaces or (self.native_space, self.space)
        return (
            self._of_scan(scan, _warp_ending(source, target, tool)),
            self._of_scan(scan, _warp_ending(target, source, tool)),
        )

    def scan_affine_path(self, scan: Scan | ScanId) -> Path:
        """Return the path of the affine part of a scan's forward warp."""
        return self._of_scan(scan, _warp_ending(self.native_space, self.space, "affine", ".txt"))

    def scan_response_path(self, scan: Scan | ScanId, tissue: str) -> Path:
        """Return the path of a scan's response function for "wm", "gm" or "csf"."""
        return self._of_scan(scan, f"model-{self.settings.model}_param-{tissue}_response.txt")

    def scan_map_path(
        self, scan: Scan | ScanId, name: str, *, model: str | None = None, desc: str | None = None
    ) -> Path:
        """Return the path of a scan's 3-D map of the parameter `name`, in the template's space."""
        return self._of_scan(scan, f"space-{self.space}_{self._map_ending(name, model, desc)}")

    def stored_scan_maps(
        self, scan: ScanId, among: Iterable[Path] | None = None
    ) -> list[tuple[str, Path]]:
        """List the existing files that are named like a map of a scan in the template's space.

        Each comes with a short name, such as "fa", "wm_fraction" or "logjacobian_nonlinear". The
        files are sought in the scan's folder, or `among` these paths.
        """
        start = self._of_scan(scan, f"space-{self.space}_")
        found = start.parent.glob(f"{start.name}*") if among is None else among
        paths = sorted(path for path in found if str(path).startswith(str(start)))
        paths = [path for path in paths if "_desc-z_" not in path.name]  # Scores are no maps.
        names = [_map_name(path.name.removeprefix(start.name), ("tensor", "csd")) for path in paths]
        return [(name, path) for name, path in zip(names, paths, strict=True) if name]

    def statistical_maps(
        self, scan: ScanId, among: Iterable[Path] | None = None
    ) -> dict[str, Path]:
        """Return those of `stored_scan_maps` that are 3-D, and not the scan's SH images."""
        images = {self.scan_image_path(scan, desc=desc) for desc in (None, "unoriented")}
        return {
            name: path for name, path in self.stored_scan_maps(scan, among) if path not in images
        }

    def export_path(self, kind: str, path: Path) -> Path | None:
        """Return the path of a file's exported copy, or None if ``outputs.export`` lacks `kind`."""
        if kind not in self.settings.outputs.export:
            return None
        if kind == "templateflow":
            ending = path.name.removeprefix(f"tpl-{self.space}_")
            # TemplateFlow has no entities for a model and its parameter.
            ending = re.sub(r"(?:model-([a-z]+)_)?param-([a-z0-9]+)", _as_description, ending)
            return self.templateflow_description().with_name(f"tpl-{self.space}_res-01_{ending}")
        copy = self.root / EXPORTS / kind / path.relative_to(self.root)
        return copy.with_name(f"{stem_of(copy)}.mif") if kind == "mif" else copy

    def templateflow_description(self) -> Path:
        """Return the path of the description in the template's export for TemplateFlow."""
        return self.root / EXPORTS / f"templateflow/tpl-{self.space}/template_description.json"

    def _of_template(self, ending: str) -> Path:
        return self.template_folder / f"tpl-{self.space}_{ending}"

    def _of_scan(self, scan: Scan | ScanId, ending: str) -> Path:
        name = scan.id if isinstance(scan, Scan) else scan
        return self.root.joinpath(name.folder, self.datatype, f"{name}_{ending}")

    def _image_ending(self, *, series: bool, desc: str | None = None) -> str:
        if self.modality or series:
            return f"{_entities(desc=desc)}{self.native_space}.nii.gz"
        model = self.settings.model
        return self._map_ending("wm" if model == "csd" else "odf", model, desc)

    def _map_ending(self, name: str, model: str | None = None, desc: str | None = None) -> str:
        return f"{_entities(model=model, param=name, desc=desc)}{self.datatype}map.nii.gz"


def sidecar_path(image: Path) -> Path:
    """Return the path of an image's JSON sidecar."""
    return image.with_name(f"{stem_of(image)}.json")


def sharp_path(path: Path) -> Path:
    """Return the path of the sharp template's counterpart of one of the mean template's images."""
    entities, _, suffix = path.name.rpartition("_")
    return path.with_name(f"{entities}_desc-sharp_{suffix}")


def z_path(path: Path) -> Path:
    """Return the path of the z scores of a scan's map, or of its measure at the fixels."""
    if path.suffix == ".mif":
        return path.with_stem(f"{path.stem}_desc-z")
    # A name has one `desc`, so the map's own joins its parameter.
    return path.with_name(
        re.sub(rf"(_param-{LABEL})(?:_desc-({LABEL}))?", r"\1\2_desc-z", path.name)
    )


def standard_warp_names(template: str) -> list[str]:
    """Return the names of the warps that `measure` writes for a template with this label.

    They lead into the standard brain and then out of it, each for MRtrix3 and then for ANTs.
    """
    standard = "standard" if template != "standard" else "reference"
    return [
        f"tpl-{template}_{_warp_ending(source, target, tool)}"
        for source, target in ((template, standard), (standard, template))
        for tool in ("mrtrix", "itk")
    ]


def segmentation_names(template: str) -> list[str]:
    """Return the names of the files of `measure` with the labels on the template, and theirs."""
    return [f"tpl-{template}_dseg.nii.gz", f"tpl-{template}_dseg.tsv"]


def _entities(**values: str | None) -> str:
    return "".join(f"{key}-{value}_" for key, value in values.items() if value)


def _warp_ending(source: str, target: str, tool: str, extension: str = ".nii.gz") -> str:
    return f"from-{source}_to-{target}_mode-image_desc-{tool}_xfm{extension}"


def _map_name(ending: str, implied: tuple[str, ...]) -> str | None:
    """Return the short name of the map whose file name ends so, without an `implied` model."""
    if not (found := _MAP.fullmatch(ending)):
        return _STRUCTURAL.get(ending)
    model, parameter, desc = found.groups()
    return "_".join(filter(None, (None if model in implied else model, parameter, desc)))


def _as_description(found: re.Match[str]) -> str:
    """Turn ``model-tensor_param-fa`` into ``desc-tensorFa``, and ``param-b0`` into ``desc-b0``."""
    return f"desc-{found[1]}{found[2].capitalize()}" if found[1] else f"desc-{found[2]}"
