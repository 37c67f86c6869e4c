"""The finished templates and reference images that a run is given."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.template import StoredTemplate
from dwiatlas.compute.arrays import dense
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError, blaming
from dwiatlas.fields.image import Image, known_voxels
from dwiatlas.io import Location
from dwiatlas.io.harmonics import require_harmonics
from dwiatlas.io.images import read_header, read_image, verify
from dwiatlas.methods import method_for
from dwiatlas.prepare.scalar import read_scalar
from dwiatlas.recon.foreground import foreground
from dwiatlas.recon.mask import harmonics_mask
from dwiatlas.recon.skull import has_dark_shell, may_be_fa


def read_template(location: Location) -> StoredTemplate:
    """Return the template of an atlas folder, or a lone SH or scalar image as a template."""
    path = Path(location).absolute()
    if path.is_dir():
        return Atlas(path).template_files
    if not (extra := read_header(path)[1]):
        return StoredTemplate(path, modality="scalar")
    require_harmonics(path, extra)
    return StoredTemplate(path)


@dataclass(frozen=True)
class Frame:
    """The images that give a new template its start, its voxel grid and its pose.

    Attributes
    ----------
    start : StoredTemplate, optional
        The first target of registration (``--start``).
    grid : Path, optional
        An image whose voxel grid the template takes (``--grid``).
    pose : Path, optional
        An image whose position and orientation the template takes (``--pose``).
    """

    start: StoredTemplate | None = None
    grid: Path | None = None
    pose: Path | None = None

    @classmethod
    def read(cls, start: Location | None, grid: Location | None, pose: Location | None) -> Self:
        """Open and check the files of the three options. An atlas folder gives its template."""
        grid_image, pose_image = _reference_image(grid), _reference_image(pose)
        return cls(None if start is None else read_template(start), grid_image, pose_image)

    @property
    def files(self) -> list[Path]:
        """The files whose content identifies the frame in a cache."""
        return [*(self.start.files if self.start else ()), *filter(None, (self.grid, self.pose))]

    def require_suited(self, settings: Settings) -> None:
        """Raise `InputError` if the method cannot start from `start`."""
        takes_scalars = method_for(settings).is_scalar
        if self.start and bool(self.start.modality) != takes_scalars:
            kind = "a scalar image" if self.start.modality else "an SH image"
            raise InputError(
                f"{self.start.image}: it is {kind}, which the method {settings.method} cannot "
                "start from; to take only its pose, use --pose"
            )
        if self.start and self.start.modality and not self.start.mask:
            _require_stripped(self.start.image)
        if self.start and method_for(settings).writes_series and not self.start.series:
            raise InputError(
                f"{self.start.image}: the method {settings.method} starts from an atlas folder "
                "that it built; to take only the pose of this one, use --pose"
            )

    def pose_image(self) -> Image | None:
        """Read the first volume of the image whose pose the template takes, if there is one."""
        path = self.pose or (self.start.image if self.start else None)
        if path is None:
            return None
        data, grid = read_image(path)
        first = dense(data.reshape(*grid.shape, -1)[..., :1])
        known = known_voxels(first)
        with blaming(path):
            mask = harmonics_mask(first, known, grid)
        return Image(grid, first, {}, dense(mask), dense(known))


def _require_stripped(path: Path) -> None:
    """Refuse a whole head as the first target, since brains would be stretched to its outline."""
    values, known, grid = read_scalar(path)
    with blaming(path):
        mask, was_masked = foreground(head := values[..., 0], known, grid)
        if not was_masked or (has_dark_shell(head, mask, grid) and not may_be_fa(head)):
            raise InputError(
                "it seems to have its skull, and the scans are brains; multiply it by its brain "
                "mask, or take only its pose with --pose"
            )


def _reference_image(location: Location | None) -> Path | None:
    """Return the image at a location, or the atlas's template there, and check its header."""
    if location is None:
        return None
    path = Path(location).absolute()
    if path.is_dir():
        path = Atlas(path).template_files.image
    verify(path)
    return path
