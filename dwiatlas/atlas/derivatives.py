"""Writing the files of an atlas folder."""

import json
import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dwiatlas import __version__
from dwiatlas.atlas.names import (
    BIDSIGNORE,
    BUILD_REPORT,
    CONFIG,
    DESCRIPTION,
    DESIGNS,
    EXPORTS,
    FINDINGS,
    FIXELS,
    HARMONISATION,
    NORMS,
    PROVENANCE,
    QC,
    REFERENCE,
    REPORT,
    AtlasNames,
    sharp_path,
    sidecar_path,
)
from dwiatlas.atlas.qc import write_qc
from dwiatlas.atlas.templateflow import export_template
from dwiatlas.cohort.scan import Scan
from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.compute.arrays import Array
from dwiatlas.configs.loading import FORMAT_VERSION, to_toml
from dwiatlas.fields.grid import Grid, rescaled
from dwiatlas.fields.image import Image
from dwiatlas.fields.q_map import QMap
from dwiatlas.fields.warp import Warp
from dwiatlas.io.affines import write_affine
from dwiatlas.io.gradients import write_dwi
from dwiatlas.io.harmonics import to_dipy
from dwiatlas.io.images import write_image
from dwiatlas.io.responses import RESPONSES, write_response
from dwiatlas.io.tensors import write_dtitk_tensors, write_fsl_tensors
from dwiatlas.io.transforms import write_itk_warp, write_mrtrix_warp
from dwiatlas.recon.response import Response
from dwiatlas.recon.tensor import entries_of
from dwiatlas.sphere.harmonics import order_of

_LIBRARIES = "dipy", "nibabel", "nipype", "numba", "numpy", "scipy"


@dataclass(frozen=True)
class Derivatives(AtlasNames):
    """A writer of an atlas folder's files, with their sidecars and exported copies."""

    def scan_mask(self, scan: Scan, image: Image) -> None:
        """Write the brain mask of a reconstructed scan."""
        self.write_map(self.scan_mask_path(scan), image.mask, image.grid)

    def scan_warps(
        self,
        scan: Scan | ScanId,
        warp: Warp,
        grid: Grid,
        inverse: Array,
        spaces: tuple[str, str] | None = None,
    ) -> tuple[Path, Path]:
        """Write both directions of a warp, for MRtrix3 and, with ``outputs.itk``, for ANTs.

        Parameters
        ----------
        scan : Scan or ScanId
            The scan whose name the files get.
        warp : Warp
            The map from the template's points to the moving image's.
        grid : Grid
            The moving image's grid.
        inverse : (X, Y, Z, 3) array
            For each voxel of `grid`, its world point in the template, in mm.
        spaces : tuple of str, optional
            The labels of the moving and the fixed space. By default, the scan's and the template's.

        Returns
        -------
        tuple of Path
            MRtrix3's warps: the one that brings images into the template, and its inverse.
        """
        forward, back = self.scan_warp_paths(scan, "mrtrix", spaces)
        positions = warp.positions()
        # MRtrix3 does not convert units, so positions are in those of the grid that is read from.
        self._write_warp(forward, positions / grid.unit, warp.grid, warp.q_map)
        self._write_warp(back, inverse / warp.grid.unit, grid, warp.inverse_q_map(grid))
        if self.settings.outputs.itk:
            itk_forward, itk_back = self.scan_warp_paths(scan, "itk", spaces)
            write_itk_warp(itk_forward, positions, warp.grid)
            write_itk_warp(itk_back, inverse, grid)
        return forward, back

    def scan_affine(self, scan: Scan, warp: Warp, grid: Grid) -> None:
        """Write the affine part of a warp, for ``mrtransform -linear``. `grid` is the scan's."""
        affine = rescaled(warp.affine, warp.grid.unit, 1 / grid.unit)
        write_affine(self.scan_affine_path(scan), affine)

    def scan_map(
        self, scan: Scan, name: str, values: Array, grid: Grid, **entities: str | None
    ) -> None:
        """Write a 3-D map of a scan in the template's space, at `scan_map_path`."""
        self.write_map(self.scan_map_path(scan, name, **entities), values, grid)

    def scan_valid_mask(self, scan: Scan, mask: Array, grid: Grid) -> None:
        """Write the mask of where a scan has data in the template's space."""
        sidecar = {"Type": "ROI"} | self._reference()
        self._write_mask(self.valid_mask_path(scan), mask, grid, sidecar)

    def subject_template(self, subject: Scan, image: Image, warp: Warp) -> None:
        """Write a subject's own template, its mask, and its warps to and from the atlas.

        `subject` is any of the subject's scans. `warp` maps the atlas's points to the subject's.
        """
        name, space = ScanId(subject.subject), self.subject_space
        mask = self.scan_mask_path(name, space=space)
        reference = self._reference(mask)
        self._write_scan(self.scan_image_path(name, space=space), image, reference)
        self._write_mask(mask, image.mask, image.grid, {"Type": "Brain"} | reference)
        inverse = warp.inverse_positions(image.grid.positions())
        self.scan_warps(name, warp, image.grid, inverse, (space, self.space))

    def native_scan(self, scan: Scan, image: Image) -> None:
        """Write a reconstructed scan on the grid that it was acquired on."""
        self._write_scan(self.native_image_path(scan), image, {})

    def warped_scan(self, scan: Scan | ScanId, image: Image, *, reoriented: bool = True) -> Path:
        """Write a scan in the template's space, and return its path."""
        sidecar = self._reference() | {"Interpolation": self.settings.resample.interpolation}
        if not self.modality:
            sidecar["Reorientation"] = self.settings.reorientation if reoriented else "none"
        path = self.scan_image_path(scan, desc=None if reoriented else "unoriented")
        self._write_scan(path, image, sidecar)
        return path

    def scan_response(self, scan: Scan, response: Response) -> None:
        """Write each tissue's response in MRtrix3's format, for white matter that is 1 at b=0."""
        for tissue in response.tissues:
            write_response(self.scan_response_path(scan, tissue), response, tissue)

    def template_dwi(self, image: Image) -> None:
        """Write the template's DWI series, if the method has one."""
        if self.table:
            self._write_scan(self.template_series(), image, self._reference())

    def template_tensors(self, tensors: Array, grid: Grid) -> None:
        """Write the mean tensors, (X, Y, Z, 3, 3) in world axes, for MRtrix3 and the exports."""
        path = self.template_map("tensor-tensor")
        self.write_map(path, entries_of(tensors), grid)
        for kind, write in (("fsl", write_fsl_tensors), ("dtitk", write_dtitk_tensors)):
            if copy := self.export_path(kind, path):
                write(copy, tensors, grid)

    def template(
        self, image: Image, maps: Mapping[str, Array], further: Mapping[str, Array] = {}
    ) -> None:
        """Write the template with its mask and its maps.

        Parameters
        ----------
        image : Image
            The SH or structural template. Its scalar maps are written too.
        maps : mapping of str to array
            More maps, by their names for `template_map`.
        further : mapping of str to array, optional
            The averages of the user's own maps.
        """
        for name, values in further.items():
            self.write_map(self.further_template_map(name), values, image.grid)
        reference = self._reference()
        self._write_image(self.template_image(), image, reference)
        for name, values in (image.scalars | dict(maps)).items():
            path = self.template_map(name)
            if name.endswith("-odf"):
                self._write_image(path, replace(image, oriented=values), reference)
            else:
                self.write_map(path, values, image.grid)
        self.template_brain(image, self.template_image())
        if "templateflow" in self.settings.outputs.export:
            export_template(self, image.grid)

    def template_brain(self, image: Image, path: Path) -> None:
        """Write the brain mask of the template whose image is at `path`."""
        sidecar = {"Type": "Brain"} | self._reference(path)
        self._write_mask(self.template_mask(), image.mask, image.grid, sidecar)

    def sharp_template(self, image: Image, maps: Mapping[str, Array]) -> Path:
        """Write the sharp template with its scalar maps and these `maps`, and return its path."""
        path = sharp_path(self.template_image())
        self._write_image(path, image, self._reference())
        for name, values in (image.scalars | dict(maps)).items():
            self.write_map(sharp_path(self.template_map(name)), values, image.grid)
        return path

    def study(self, qc: Sequence[Mapping[str, Any]], page: str) -> None:
        """Write the top-level files: ``qc.tsv``, the report, the settings and those for BIDS.

        `qc` holds a row for each scan, and `page` is the report's HTML.
        """
        self.description()
        (self.root / REPORT).write_text(page, "utf-8", "replace")
        write_qc(self.root / QC, qc, structural=bool(self.modality))

    def description(self) -> None:
        """Write the settings, and the files that make the folder a BIDS dataset."""
        description = {
            "Name": f"dwiatlas template {self.space}",
            "BIDSVersion": "1.11.0",
            "DatasetType": "derivative",
            "GeneratedBy": [
                {"Name": "dwiatlas", "Version": __version__, "FormatVersion": FORMAT_VERSION}
            ],
        }
        write_json(self.root / DESCRIPTION, description)
        (self.root / CONFIG).write_text(to_toml(self.settings), "utf-8")
        # BIDS has only drafts for these suffixes.
        ignored = ["*_xfm.*", f"*_{self.datatype}map.*"]
        ignored += [] if self.modality else ["*_response.txt"]
        ignored += [CONFIG, PROVENANCE, QC, REPORT, EXPORTS, FIXELS, DESIGNS]
        ignored += [HARMONISATION, BUILD_REPORT, FINDINGS, NORMS, REFERENCE, RESPONSES]
        (self.root / BIDSIGNORE).write_text("\n".join([*ignored, ""]), "utf-8")

    def provenance(self, sources: Mapping[str, Any], left_out: Mapping[str, str]) -> None:
        """Write ``provenance.json``. `Call.add_to` adds the command and the paths on publishing.

        Parameters
        ----------
        sources : mapping
            The SHA-256 of each scan's files, by the scan's name.
        left_out : mapping
            Why each scan that is not in the atlas was left out, by its name.
        """
        versions = {"dwiatlas": __version__, "python": platform.python_version()}
        versions |= {name: version(name) for name in _LIBRARIES}
        content = {"Versions": versions, "SHA256": sources, "LeftOut": left_out}
        write_json(self.root / PROVENANCE, content)

    def _reference(self, image: Path | None = None) -> dict[str, str]:
        """Return the sidecar entry that names an image's space, by default the template's."""
        # A template of FA has no SH image, so under that method the FA map stands for the space.
        own = self.template_map("fa") if self.settings.method == "fa" else self.template_image()
        path = (image or own).relative_to(self.root)
        return {"SpatialReference": f"bids::{path.as_posix()}"}

    def write_map(self, path: Path, data: Array, grid: Grid) -> None:
        """Write any image, and its exported copy."""
        for target in filter(None, (path, self.export_path("mif", path))):
            write_image(target, data, grid)

    def _write_warp(self, path: Path, positions: Array, grid: Grid, q_map: QMap | None) -> None:
        write_mrtrix_warp(path, positions, grid, q_map)
        if copy := self.export_path("mif", path):
            write_image(copy, positions, grid)

    def _write_mask(self, path: Path, mask: Array, grid: Grid, sidecar: Mapping[str, str]) -> None:
        self.write_map(path, mask, grid)
        write_json(sidecar_path(path), sidecar)

    def _write_scan(self, path: Path, image: Image, sidecar: Mapping[str, str]) -> None:
        """Write an image as the method stores its scans: as a DWI series, if it has a table."""
        if not self.table:
            self._write_image(path, image, sidecar)
            return
        series = self.method.series(image)
        for target in filter(None, (path, self.export_path("mif", path))):
            write_dwi(target, series, image.grid, self.table)
        write_json(sidecar_path(path), {"SkullStripped": True, **sidecar})

    def _write_image(self, path: Path, image: Image, sidecar: Mapping[str, str]) -> None:
        """Write an SH image, or in a structural atlas a 3-D image."""
        if self.modality:
            self.write_map(path, image.oriented[..., 0], image.grid)
            write_json(sidecar_path(path), {"SkullStripped": True, **sidecar})
            return
        self.write_map(path, image.oriented, image.grid)
        if copy := self.export_path("dipy", path):
            write_image(copy, to_dipy(image.oriented), image.grid)
        encoding = {
            "Type": "sh",
            "SphericalHarmonicBasis": "mrtrix3",
            "SphericalHarmonicDegree": order_of(image.oriented.shape[3]),
            "Reference": "xyz",
            "EncodingAxis": 3,
        }
        write_json(sidecar_path(path), {"OrientationEncoding": encoding, **sidecar})


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write a JSON file, and make its folder if need be."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content, indent=2) + "\n", "utf-8")
