"""The files of a finished template, and reading them as a target of registration."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dwiatlas.compute.arrays import dense
from dwiatlas.errors import blaming
from dwiatlas.fields.image import Image, known_voxels
from dwiatlas.io.gradients import gradient_files, read_mrtrix
from dwiatlas.io.harmonics import read_harmonics
from dwiatlas.io.images import read_image, read_mask
from dwiatlas.prepare.scalar import read_scalar
from dwiatlas.recon.foreground import foreground
from dwiatlas.recon.mask import harmonics_mask
from dwiatlas.recon.signal import Signal


@dataclass(frozen=True)
class StoredTemplate:
    """The files of an atlas's template, or a lone image that serves as a template.

    It holds only paths, so it can be the input of an interface. Its methods read the voxels.

    Attributes
    ----------
    image : Path
        The SH image, in MRtrix3's basis, or the scalar image. A lone image has no other file.
    mask : Path, optional
        The brain mask.
    series : Path, optional
        The DWI series, if the atlas's method writes one.
    maps : dict of str to Path
        The scalar maps that are read with the image, such as "csf" and "coverage".
    folder_files : tuple of Path
        Every file of the template in its atlas folder.
    modality : str, optional
        As in `Scan`, if the template is a scalar image.
    is_fa : bool
        Whether `image` holds only the FA or the tensors of a diffusion template.
    """

    image: Path
    mask: Path | None = None
    series: Path | None = None
    maps: dict[str, Path] = field(default_factory=dict)
    folder_files: tuple[Path, ...] = ()
    modality: str | None = None
    is_fa: bool = False

    @property
    def files(self) -> list[Path]:
        """The files whose content identifies the template in a cache."""
        return list(self.folder_files or [self.image])

    @property
    def atlas_folder(self) -> Path | None:
        """The atlas folder that it lies in; None for a lone image."""
        return self.image.parents[2] if self.folder_files else None

    def rows(self) -> tuple[tuple[float, ...], ...]:
        """Read the series' gradient table as rows of x, y, z, b. It is empty without a series."""
        return read_mrtrix(gradient_files(self.series)[2]).rows() if self.series else ()

    def harmonics(self) -> Image:
        """Read the SH image up to order 8, or the scalar image, with its maps and its mask."""
        if self.modality or self.is_fa:
            data, known, grid = read_scalar(self.image)
            with blaming(self.image):
                mask, _ = foreground(data[..., 0], known, grid)
        else:
            data, grid = read_harmonics(self.image, "mrtrix", 8)
            known = known_voxels(data)
            with blaming(self.image):
                mask = harmonics_mask(data, known, grid)
        maps = {name: read_image(path)[0] for name, path in self.maps.items()}
        maps |= {"fa": data[..., 0]} if self.is_fa else {}
        brain = dense(mask)
        if self.mask:  # The rim, where only some scans have brain, was part of the target too.
            brain = np.maximum(dense(read_mask(self.mask, grid, self.image)), 0.2 * brain)
        return Image(grid, data, maps, brain, dense(known & (maps.get("coverage", 1) > 0)))

    def signal(self, harmonics: Image) -> Signal:
        """Read the DWI series, within the mask of the image from `harmonics`."""
        assert self.series
        (data, grid), mask = read_image(self.series), harmonics.mask
        table = read_mrtrix(gradient_files(self.series)[2])
        return Signal(grid, table, mask, harmonics.known > 0, data[mask])
