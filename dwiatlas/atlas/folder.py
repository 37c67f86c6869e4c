"""Opening a stored atlas: its template, its settings and its scans."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from dwiatlas.atlas.manifest import Manifest
from dwiatlas.atlas.names import (
    CONFIG,
    FIXELS,
    HARMONISATION,
    QC,
    REFERENCE,
    AtlasNames,
    sidecar_path,
)
from dwiatlas.atlas.publish import require_finished
from dwiatlas.atlas.qc import number_in, read_cells, read_left_out, typed_row
from dwiatlas.atlas.template import StoredTemplate
from dwiatlas.cohort.covariates import Covariates, of_atlas
from dwiatlas.cohort.scan import MODALITIES, Scan
from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.configs.loading import load_settings
from dwiatlas.errors import InputError, blaming
from dwiatlas.fixels.measures import MEASURES
from dwiatlas.io import Location
from dwiatlas.io.annex import is_listed
from dwiatlas.io.images import read_header
from dwiatlas.io.tables import MISSING
from dwiatlas.methods import method_for
from dwiatlas.metrics.batches import batches_of, origins_of

_TARGET_MAPS = "csf", "gm", "b0", "t1", "t2", "coverage", "variability"


class Atlas:
    """A stored atlas: its template, its settings, and its scans with their files and measures.

    It opens the output of `build`, `add`, `compare` or `harmonise`, one stratum of `stratify`, or
    a reference, which has no scans; from any release. It gives the paths of images, which NiBabel
    can load, and never changes the folder.

    Parameters
    ----------
    folder : path
        The atlas folder.

    Attributes
    ----------
    folder : Path
        The atlas folder, as an absolute path.
    settings : Settings
        The settings that it was built with, from ``config.toml``.
    template : Path
        The template. It is an SH image; a DWI series with the methods "fbf" and "dsi"; or a 3-D
        image in a structural atlas. Each scan's `AtlasScan.warped` is of the same kind, unless the
        scans were added to an image of FA.
    mask : Path
        The template's brain mask.
    modality : str or None
        "T1w" or "T2w" for a structural atlas, and None for a diffusion atlas.

    Raises
    ------
    InputError
        If the folder is not a finished atlas, lacks a file of its template, or was written by a
        newer release.

    Examples
    --------
    >>> import dwiatlas
    >>> folder = dwiatlas.build("bids", "atlas", settings={"template.rounds": 0})
    >>> atlas = dwiatlas.Atlas(folder)
    >>> atlas.template.name
    'tpl-group_model-csd_param-wm_dwimap.nii.gz'
    >>> [scan.name for scan in atlas.scans if scan.qc["correlation"] > 0.5]
    ['sub-01', 'sub-02']
    >>> atlas.scan("sub-01").maps["fa"].name
    'sub-01_space-group_model-tensor_param-fa_dwimap.nii.gz'
    """

    def __init__(self, folder: Location) -> None:
        self.folder = Path(folder).resolve()
        require_finished(self.folder)
        self.settings = load_settings(config=self.folder / CONFIG)
        self.modality = self._find_modality()
        self.names = names = AtlasNames(self.folder, self.settings, self.modality)
        is_series = names.method.writes_series
        self.template = names.template_series() if is_series else names.template_image()
        self._is_fa = self.settings.method == "fa" and not self._has(self.template)
        self.template = names.template_map("fa") if self._is_fa else self.template
        self.mask = names.template_mask()
        needed = [self.mask, self.template, names.template_map("coverage")]
        needed += filter(self._has, [names.template_image(), names.template_map("variability")])
        for path in (*needed, self.folder / (REFERENCE if self.is_reference else QC)):
            if not path.is_file():
                raise InputError(f"{path}: this file of the atlas is missing")

    def __repr__(self) -> str:
        return f"Atlas({str(self.folder)!r})"

    @property
    def sh_template(self) -> Path | None:
        """The template's SH image, or None if it is structural or only of FA.

        It is `template` itself, or the fit to `template` if that is a DWI series.
        """
        return None if self.modality or self._is_fa else self.names.template_image()

    @cached_property
    def maps(self) -> dict[str, Path]:
        """The template's maps by name, such as "fa", "csf", "coverage" and "fa_sharp"."""
        files = self._template_folder_files()
        named = {self.names.template_map_name(path): path for path in files}
        image = self.names.template_image()
        return {name: path for name, path in named.items() if name and path != image}

    @cached_property
    def scans(self) -> list["AtlasScan"]:
        """The scans, in the order of ``qc.tsv``. It includes those with a weight of 0."""
        return [AtlasScan(self, name) for name in self._qc_cells]

    @cached_property
    def left_out(self) -> dict[str, str]:
        """Why each scan that has no part in the atlas was left out, by its name."""
        return {} if self.is_reference else read_left_out(self.folder / QC)

    @property
    def is_reference(self) -> bool:
        """Whether `reference` wrote it, to be shared."""
        return (self.folder / REFERENCE).exists() or REFERENCE in self._written

    @property
    def is_harmonised(self) -> bool:
        """Whether `harmonise` has removed the batches' effects from its scans."""
        return (self.folder / HARMONISATION).is_dir()

    def batches(self, covariates: Covariates) -> dict[str, str]:
        """Name each scan's batch. An older atlas stores none, so it is worked out there.

        :meta private:
        """
        stored = {scan.name: scan.qc.get("batch") for scan in self.scans}
        if all(stored.values()):
            return {name: str(batch) for name, batch in stored.items()}
        return batches_of(origins_of((scan.qc for scan in self.scans), covariates))

    def scan(self, name: str) -> "AtlasScan":
        """Return one scan.

        Parameters
        ----------
        name : str
            The scan's name, such as "sub-01" or "sub-01_ses-2".

        Returns
        -------
        AtlasScan
            The scan of that name.

        Raises
        ------
        InputError
            If the atlas has no such scan.
        """
        if name not in self._qc_cells:
            example = "".join(f"; its first is {first!r}" for first in list(self._qc_cells)[:1])
            raise InputError(f"{self.folder}: it has no scan {name!r}{example}")
        return AtlasScan(self, name)

    @cached_property
    def template_files(self) -> StoredTemplate:
        """The template's files as one record, which dwiatlas's own workflows take.

        :meta private:
        """
        image = self.template if self._is_fa else self.names.template_image()
        series = None if self.template == image else self.template
        wanted = *_TARGET_MAPS, *(["fa"] if self.settings.method == "fa" else [])
        paths = {name: self.names.template_map(name) for name in wanted}
        # A structural template has the name that the average of its contrast has in other atlases.
        maps = {name: path for name, path in paths.items() if path.is_file() and path != image}
        files = self._template_folder_files()
        return StoredTemplate(image, self.mask, series, maps, files, self.modality, self._is_fa)

    @cached_property
    def _qc_cells(self) -> dict[str, Mapping[str, str]]:
        rows = [] if self.is_reference else read_cells(self.folder / QC)
        return {cells["scan"]: cells for cells in rows}

    @cached_property
    def _covariates(self) -> dict[str, dict[str, float | str | None]]:
        """Each scan's covariates. A column holds numbers only if all of its values are numbers."""
        texts = of_atlas(self.folder, [scan.record for scan in self.scans])
        cells = [cell for row in texts.values() for cell in row.items() if cell[1] != MISSING]
        words = {column for column, text in cells if number_in(text) is None}
        return {
            scan: {
                column: None if text == MISSING else text if column in words else number_in(text)
                for column, text in row.items()
            }
            for scan, row in texts.items()
        }

    @cached_property
    def _written(self) -> frozenset[str]:
        return Manifest.read(self.folder).files

    def wrote(self, path: Path) -> bool:
        """Tell whether dwiatlas wrote a file. A copy that has lost its manifest cannot show it.

        :meta private:
        """
        return not self._written or path.relative_to(self.folder).as_posix() in self._written

    def _has(self, path: Path) -> bool:
        """Tell whether a file that not every atlas has is there, or should be."""
        return path.exists() or path.relative_to(self.folder).as_posix() in self._written

    def _template_folder_files(self) -> tuple[Path, ...]:
        found = self.names.template_folder.glob("tpl-*")
        return tuple(sorted(path for path in found if path.is_file()))

    def _find_modality(self) -> str | None:
        """Find the BIDS suffix of a structural atlas's scans, which its settings do not record."""
        if not method_for(self.settings).is_scalar:
            return None
        # A T1 template may have an average of T2 beside it, but only the template has a sidecar.
        for modality in MODALITIES.values():
            image = AtlasNames(self.folder, self.settings, modality).template_image()
            if sidecar_path(image).is_file():
                return modality
        raise InputError(f"{image.parent}: the atlas's template, or its .json, is missing")


class AtlasScan:
    """One scan of an `Atlas`, with its files, its covariates and its measures of quality.

    Get one from `Atlas.scans` or `Atlas.scan`. A file that the folder lacks is None: the settings
    may have switched it off, an older release may not have written it, and a stratum holds no
    scan's images.

    Parameters
    ----------
    atlas : Atlas
        The atlas that holds the scan.
    name : str
        The scan's name in ``qc.tsv``.

    Attributes
    ----------
    atlas : Atlas
        The atlas that holds the scan.
    name : str
        Its name, such as "sub-01_ses-2". This is also what ``str(scan)`` gives.
    subject : str
        Its subject's label, without "sub-".
    session : str or None
        Its session's label, without "ses-".
    """

    def __init__(self, atlas: Atlas, name: str) -> None:
        self.atlas, self.name, self.id = atlas, name, ScanId.parse(name)
        self.subject, self.session = self.id.subject, self.id.session

    def __repr__(self) -> str:
        return f"{self.atlas!r}.scan({self.name!r})"

    def __str__(self) -> str:
        return self.name

    @property
    def forward_warp(self) -> Path | None:
        """The MRtrix3 warp that brings the scan's images into the template."""
        return _existing(self.atlas.names.scan_warp_paths(self.id)[0])

    @property
    def inverse_warp(self) -> Path | None:
        """The MRtrix3 warp that brings the template's images onto the scan."""
        return _existing(self.atlas.names.scan_warp_paths(self.id)[1])

    @property
    def itk_forward_warp(self) -> Path | None:
        """The forward warp in the format of ITK and ANTs."""
        return _existing(self.atlas.names.scan_warp_paths(self.id, "itk")[0])

    @property
    def itk_inverse_warp(self) -> Path | None:
        """The inverse warp in the format of ITK and ANTs."""
        return _existing(self.atlas.names.scan_warp_paths(self.id, "itk")[1])

    @property
    def affine(self) -> Path | None:
        """The affine part of the forward warp, for ``mrtransform -linear``."""
        return _existing(self.atlas.names.scan_affine_path(self.id))

    @property
    def warped(self) -> Path | None:
        """The scan in the template's space, as an image of the same kind as `Atlas.template`."""
        return _existing(self.atlas.names.scan_image_path(self.id))

    @property
    def mask(self) -> Path | None:
        """The scan's brain mask, on the scan's own grid."""
        return _existing(self.atlas.names.scan_mask_path(self.id))

    @property
    def valid_mask(self) -> Path | None:
        """The mask, on the template's grid, of where the scan has brain, data and no lesion."""
        return _existing(self.atlas.names.valid_mask_path(self.id))

    @cached_property
    def maps(self) -> dict[str, Path]:
        """The scan's 3-D maps in the template's space, by name.

        The names are those of the columns of `measure`, such as "fa", "wm_fraction" and
        "logjacobian". Only the maps that dwiatlas wrote count, since a file that was put beside
        them may be from before a rebuild.
        """
        maps: dict[str, Path] = {}
        for name, path in self.atlas.names.stored_scan_maps(self.id):
            # An SH image is named like a map.
            is_volume = self.atlas.wrote(path) and not read_header(path)[1]
            if is_volume and (other := maps.setdefault(name, path)) != path:
                raise InputError(f"{path}: both it and {other.name} would be {name!r}")
        return maps

    @property
    def fixels(self) -> dict[str, Path]:
        """The scan's "fd", "log_fc" and "fdc" at the template's fixels, if it has them."""
        paths = {name: self.atlas.folder / FIXELS / name / f"{self}.mif" for name in MEASURES}
        return {name: path for name, path in paths.items() if is_listed(path)}

    @property
    def foreign_maps(self) -> list[Path]:
        """The files that are named like its `maps`, but that dwiatlas did not write.

        :meta private:
        """
        named = self.atlas.names.stored_scan_maps(self.id)
        return [path for _, path in named if not self.atlas.wrote(path)]

    @property
    def responses(self) -> dict[str, Path]:
        """The response functions that the scan was fitted with, for "wm", "gm" and "csf"."""
        paths = {t: self.atlas.names.scan_response_path(self.id, t) for t in ("wm", "gm", "csf")}
        return {tissue: path for tissue, path in paths.items() if is_listed(path)}

    @property
    def lost_responses(self) -> list[Path]:
        """The files of the responses that the scan was fitted with, and that are gone.

        :meta private:
        """
        atlas, tissues = self.atlas, ("wm", "csf", "gm") if self.atlas._written else ("wm", "csf")
        paths = [atlas.names.scan_response_path(self.id, tissue) for tissue in tissues]
        return [path for path in paths if atlas.wrote(path) and not is_listed(path)]

    @property
    def covariates(self) -> dict[str, float | str | None]:
        """The scan's values in the tables of participants and sessions, such as its age.

        A column gives floats if all of its values are numbers, and otherwise text. A missing value
        is None.
        """
        return self.atlas._covariates[self.name]

    @cached_property
    def qc(self) -> dict[str, Any]:
        """The scan's row of ``qc.tsv``, by column.

        Numbers are floats, counts are ints, "shells" is a tuple of b-values, and a missing value is
        None. An atlas of an older format has fewer columns.
        """
        with blaming(self.atlas.folder / QC):
            row = typed_row(self.qc_cells)
        # The labels are taken from the name, since a spreadsheet may have turned "01" into 1.
        return row | {"subject": self.subject, "session": self.session}

    @property
    def qc_cells(self) -> Mapping[str, str]:
        """The scan's row of ``qc.tsv``, as the text that is stored.

        :meta private:
        """
        return self.atlas._qc_cells[self.name]

    @property
    def record(self) -> Scan:
        """The scan's labels and given ids as a `Scan`, by which tables of covariates are matched.

        :meta private:
        """
        given = [self.qc_cells.get(f"given_{part}", MISSING) for part in ("subject", "session")]
        given_subject, given_session = (None if text == MISSING else text for text in given)
        return Scan(
            subject=self.subject, session=self.session, entities=self.id.entities,
            image=self.atlas.folder, given_subject=given_subject, given_session=given_session,
        )  # fmt: skip

    @property
    def weight(self) -> float:
        """The scan's share of the template. It is 0 if the scan was only registered to it."""
        if (weight := self.qc.get("weight")) is None:
            raise InputError(f"{self.atlas.folder / QC}: {self.name} has no weight")
        return float(weight)

    @property
    def flags(self) -> list[str]:
        """The names of the faults that quality control found, such as "motion" or "outlier"."""
        if flags := self.qc.get("flags"):
            return str(flags).split(",")
        return ["outlier"] if self.qc.get("outlier") else []  # Format 2 has only this column.


def _existing(path: Path) -> Path | None:
    return path if is_listed(path) else None
