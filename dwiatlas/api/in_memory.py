"""NiBabel images and gradient arrays as arguments. The stages take files, so they are saved."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import nibabel as nib
import numpy as np

from dwiatlas.cohort.scan import Scan
from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError
from dwiatlas.io import Location
from dwiatlas.io.gradients import gradient_files
from dwiatlas.io.images import NIFTI
from dwiatlas.stages.inputs import scan_of

ImageLike: TypeAlias = Location | nib.spatialimages.SpatialImage
"""A NIfTI or .mif file, or a NiBabel image."""
Gradients = Location | Array | tuple[Location | Array, Location | Array]
"""A .b or .bvec file; rows of x, y, z, b in scanner axes; or FSL's b-values and vectors."""


class Arguments:
    """Turns a call's arguments into files. Those that are not files yet go in `folder`.

    Attributes
    ----------
    originals : list of Path
        The files that the NiBabel images were loaded from.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.originals: list[Path] = []

    def image(self, image: ImageLike, name: str) -> Path:
        """Return the file of the argument called `name`."""
        if isinstance(image, str | PathLike):
            if not (path := Path(image).absolute()).is_file():
                raise InputError(f"{path}: no such file")
            return path
        if not isinstance(image, nib.spatialimages.SpatialImage):
            raise InputError(
                f"{name} must be a path or a NiBabel image (got {type(image).__name__})"
            )
        if image.affine is None:
            raise InputError(f"{name} has no affine, so left cannot be told from right")
        source = image.get_filename()
        self.originals += [Path(source).absolute()] if source else []
        if source and _is_unchanged(image, source):
            return Path(source).absolute()
        path = self._folder / f"{name}.nii"
        _save(image, path)
        # An image that was loaded and then changed keeps the gradients beside its file.
        beside = gradient_files(Path(source)) if source else ()
        for file, copy in zip(beside, gradient_files(path), strict=False):
            if file.is_file():
                shutil.copyfile(file, copy)
        return path

    def optional_image(self, image: ImageLike | None, name: str) -> Path | None:
        """Do as `image` does, for an argument that may be None."""
        return None if image is None else self.image(image, name)

    def scan(
        self, image: ImageLike, name: str, mask: ImageLike | None, gradients: Gradients | None
    ) -> Scan:
        """Describe an image. With `gradients`, or gradient files beside it, it is DWI."""
        path = self.image(image, name)
        files = {} if gradients is None else self._gradients(gradients, name)
        bval, bvec, grad = map(files.get, ("bval", "bvec", "grad"))
        return scan_of(path, self.optional_image(mask, f"{name}_mask"), bval, bvec, grad)

    def _gradients(self, gradients: Gradients, name: str) -> dict[str, Path]:
        if isinstance(gradients, str | PathLike):
            path = Path(gradients).absolute()
            if path.suffix in (".bval", ".bvec"):
                return {"bval": path.with_suffix(".bval"), "bvec": path.with_suffix(".bvec")}
            return {"grad": path}
        if isinstance(gradients, tuple | list) and len(gradients) == 2:
            return {
                "bval": self._numbers(gradients[0], f"{name}_gradients.bval"),
                "bvec": self._numbers(gradients[1], f"{name}_gradients.bvec"),
            }
        return {"grad": self._numbers(gradients, f"{name}_gradients.b")}

    def _numbers(self, values: Any, name: str) -> Path:
        if isinstance(values, str | PathLike):
            return Path(values).absolute()
        try:
            np.savetxt(self._folder / name, np.asarray(values, float), fmt="%.17g")
        except (TypeError, ValueError):
            raise InputError(
                f"{Path(name).stem} must be a file, rows of x, y, z, b, or a pair of b-values and "
                f"vectors (got {type(values).__name__})"
            ) from None
        return self._folder / name


@contextmanager
def arguments_as_files() -> Iterator[Arguments]:
    """Give an `Arguments` whose files last for the block. An error names each by its argument."""
    with TemporaryDirectory(prefix="dwiatlas-") as folder:
        try:
            yield Arguments(Path(folder))
        except InputError as error:
            raise InputError(str(error).replace(f"{folder}/", "the argument ")) from None


def _is_unchanged(image: Any, source: str) -> bool:
    """Tell whether the image is still just what `nibabel.load` would give for that NIfTI file."""
    if image.in_memory or not source.endswith(NIFTI) or not Path(source).is_file():
        return False
    stored = nib.load(source)
    return image.header == stored.header and np.array_equal(image.affine, stored.affine)


def _save(image: Any, path: Path) -> None:
    # Once `get_fdata` has been called, its array is the one that the user may have edited.
    was_read = nib.is_proxy(image.dataobj) and image.in_memory
    data = image._fdata_cache if was_read else np.asanyarray(image.dataobj)
    if data.dtype in (bool, np.float16):
        data = data.astype(np.float32)
    header = image.header if isinstance(image, nib.Nifti1Pair) else None
    # The array's own type, since the header's could round it.
    nib.Nifti1Image(data, image.affine, header, dtype=data.dtype).to_filename(path)
