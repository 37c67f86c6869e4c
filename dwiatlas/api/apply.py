"""`dwiatlas apply`."""

import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

from dwiatlas.api.in_memory import Gradients, ImageLike, arguments_as_files
from dwiatlas.api.options import (
    Location,
    chosen_cores,
    chosen_settings,
    table_rows,
)
from dwiatlas.atlas.ownership import in_the_way, require_replaceable, require_writable
from dwiatlas.compute.threads import thread_budget
from dwiatlas.engines.allocation import allotted_gb
from dwiatlas.engines.log import timed
from dwiatlas.errors import InputError
from dwiatlas.io import images, tracks
from dwiatlas.io.affines import MATRIX_FORMATS
from dwiatlas.io.gradients import gradient_files
from dwiatlas.io.transforms import q_map_file
from dwiatlas.prepare.checks import check_scans
from dwiatlas.recon.warp_maps import TENSOR_ENTRIES
from dwiatlas.stages.apply import Chain, warp_dwi, warp_image, warp_tracks
from dwiatlas.stages.chain import is_warp
from dwiatlas.stages.inputs import log_warnings
from dwiatlas.stages.step import Outputs

_OPTIONS = {
    "sh": {"reorient", "modulate", "sh_basis"},
    "dwi": {"gradients", "image_gradients"},
    "tensor": {"reorient", "tensor_layout"},
    "scalar": {"modulate"},
    "label": set(),
    "tracks": set(),
}
_LEAST_BYTES_PER_VOXEL = 40  # For the positions, the warp and its masks.


def apply(
    image: ImageLike,
    warp: ImageLike,
    out_file: Location,
    *,
    image_type: str,
    inverse: bool = False,
    then: ImageLike | Sequence[ImageLike | tuple[ImageLike, bool]] = (),
    reference: ImageLike | None = None,
    matrix_format: str | None = None,
    check_direction: bool = True,
    reorient: bool = True,
    modulate: bool = False,
    sh_basis: str | None = None,
    tensor_layout: str | None = None,
    gradients: Location | None = None,
    image_gradients: Gradients | None = None,
    settings: Mapping[str, Any] | None = None,
    correct_axes: bool | None = None,
    keep_flagged: bool | None = None,
    nprocs: int | None = None,
) -> Path:
    """Resample an image, or move streamlines, through transforms of ours, MRtrix3's or ANTs'.

    Parameters
    ----------
    image : path or NiBabel image
        For streamlines, a .tck or .trk file.
    warp : path or NiBabel image
        An MRtrix3 deformation or affine, or an ANTs displacement or affine. Streamlines take the
        transform of the opposite direction, or the same one with `inverse`.
    out_file : path
        The file to write. A DWI series gets its gradient files beside it.
    image_type : {"sh", "dwi", "tensor", "scalar", "label", "tracks"}
        The flag `--type`.
    inverse : bool
        Go the other way through `warp`.
    then : sequence, optional
        Further transforms, in the order in which the data go through them. All are composed, so
        an image is interpolated once. ``(transform, True)`` is the flag `--then-inverse`.
    reference : path or NiBabel image, optional
        An image on the output's grid; by default the last warp. An image needs it if the last
        transform is an affine or an inverse.
    matrix_format : {"mrtrix", "flirt"}, optional
        The convention of an affine whose file holds only numbers. FLIRT's is read if it is the only
        transform, and `image` and `reference` have the grids that it was made for.
    check_direction : bool
        False is the flag `--no-direction-check`, with which a direction or an order that seems
        wrong is not refused.
    reorient : bool
        Whether SH and tensors are reoriented.
    modulate : bool
        Scale FODs or scalars by the change of size, so that totals are kept.
    sh_basis : str, optional
        The basis of an SH image; by default "mrtrix". The output is always in MRtrix3's.
    tensor_layout : {"mrtrix", "fsl"}, optional
        By default "mrtrix".
    gradients : path, optional
        For DWI: a .b or .bvec file, the table of the output. By default it keeps its own.
    image_gradients : path, array or pair, optional
        For DWI: its own table, as `gradients` in `fit`. By default, the files beside it.
    correct_axes, keep_flagged : bool, optional
        Mend a DWI series' mirrored or swapped gradient axes, or use them as they are. Otherwise
        such a series is refused.
    settings, nprocs : optional
        As in `build`.

    Returns
    -------
    Path
        `out_file`.

    Raises
    ------
    InputError
        If a file or an option is wrong, if the warp plainly goes the wrong way, or if the output
        would replace an input, a read-only file, an atlas's own or another series' gradient files.

    Examples
    --------
    >>> import dwiatlas
    >>> pair = dwiatlas.register("dwi.nii.gz", "other.nii.gz", "pair", preset="fast")
    >>> apply("dwi.nii.gz", pair / "warp.nii.gz", "moved.nii.gz", image_type="dwi").name
    'moved.nii.gz'
    """
    given: dict[str, Any] = {"reorient": not reorient, "modulate": modulate, "sh_basis": sh_basis}
    given |= {"tensor_layout": tensor_layout, "gradients": gradients}
    _require_suited(image_type, given | {"image_gradients": image_gradients is not None})
    if matrix_format not in (None, *MATRIX_FORMATS):
        raise InputError(f"the matrix format must be {' or '.join(MATRIX_FORMATS)}")
    out = Path(out_file).absolute()
    with arguments_as_files() as arguments:
        scan = (
            arguments.scan(image, "image", None, image_gradients) if image_type == "dwi" else None
        )
        source = scan.image if scan else arguments.image(image, "image")
        field, grid_of = (
            arguments.image(warp, "warp"),
            arguments.optional_image(reference, "reference"),
        )
        further = [(arguments.image(t, f"then_{n}"), back) for n, (t, back) in _numbered(then)]
        last, is_inverse = further[-1] if further else (field, inverse)
        if not grid_of and image_type != "tracks" and (is_inverse or not is_warp(last)):
            what = "an affine" if not is_inverse else "--then-inverse" if further else "--inverse"
            raise InputError(f"{what} needs --reference, an image on the grid of the output")
        target, table = grid_of or last, Path(gradients or field).absolute()
        read = [source, field, *(path for path, _ in further), target, table]
        _require_safe(image_type, out, [*read, *(scan.files if scan else ())], arguments.originals)
        if image_type != "tracks":
            _require_room(source, target)
        rows = table_rows(gradients, images.read_header(target)[0]) if gradients else None
        shorthands = {"fbf.table": rows}
        faults = {"inputs.correct_axes": correct_axes, "inputs.keep_flagged": keep_flagged}
        chosen = chosen_settings(
            None, None, settings, {**shorthands, **faults, "recon.sh_basis": sh_basis}
        )
        chain = Chain([(field, inverse), *further], grid_of, matrix_format, check_direction)
        if scan:
            if not scan.is_dwi:
                raise InputError(f"{source}: there is no .b, or .bval and .bvec, beside it")
            check_scans([scan])
            write = partial(warp_dwi, settings=chosen, scan=scan, chain=chain)
        elif image_type == "tracks":
            write = partial(warp_tracks, path=source, chain=chain)
        else:
            write = partial(
                warp_image, settings=chosen, image=source, chain=chain, image_type=image_type,
                reorient=reorient, modulate=modulate, tensor_layout=tensor_layout or "mrtrix",
            )  # fmt: skip
        with thread_budget(chosen_cores(nprocs)):
            _write_whole(write, out, image_type)
    return out


def _numbered(then: Any) -> list[tuple[int, tuple[ImageLike, bool]]]:
    """List each further transform, with its place from 1 and whether it is inverted."""
    is_pair = isinstance(then, tuple) and len(then) == 2 and isinstance(then[1], bool)
    steps = then if isinstance(then, list | tuple) and not is_pair else [then]
    pairs = [step if isinstance(step, tuple | list) else (step, False) for step in steps]
    if any(len(pair) != 2 or not isinstance(pair[1], bool) for pair in pairs):
        raise InputError("each item of then is a transform, or (transform, True) for its inverse")
    return [(number, (step, back)) for number, (step, back) in enumerate(pairs, 1)]


def _write_whole(write: Callable[[Path], Outputs], out: Path, image_type: str) -> None:
    """Write in a hidden folder first, so that no file appears until all of them are complete."""
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".incoming-", dir=out.parent) as incoming:
        with timed("reading, warping and writing"):
            log_warnings(write(Path(incoming, out.name))["warnings"])
        _require_free_sidecars(image_type, out)
        for file in sorted(Path(incoming).iterdir()):
            file.replace(out.with_name(file.name))


def _require_suited(image_type: str, options: Mapping[str, Any]) -> None:
    if image_type not in _OPTIONS:
        raise InputError(
            f"the image type must be one of {', '.join(_OPTIONS)} (got {image_type!r})"
        )
    for name, value in options.items():
        if value and name not in _OPTIONS[image_type]:
            raise InputError(f"the option {name} does not apply to --type {image_type}")
    if options["tensor_layout"] not in (None, *TENSOR_ENTRIES):
        raise InputError(f"the tensor layout must be {' or '.join(TENSOR_ENTRIES)}")


def _require_safe(image_type: str, out: Path, inputs: list[Path], loaded: list[Path]) -> None:
    suffixes = tracks.SUFFIXES if image_type == "tracks" else images.SUFFIXES
    if not out.name.endswith(suffixes):
        raise InputError(f"{out}: the output must end in {' or '.join(suffixes)}")
    if missing := next((path for path in inputs if not path.is_file()), None):
        raise InputError(f"{missing}: no such file")
    written = [out, *_sidecars(image_type, out)]
    # An image's gradient files and a warp's q-space map are read with it.
    inputs = [*inputs, *loaded]
    inputs += [beside for path in inputs for beside in (*gradient_files(path), q_map_file(path))]
    for path in filter(Path.exists, inputs):
        if any(each.exists() and each.samefile(path) for each in written):
            raise InputError(f"{path}: this input would be overwritten; choose another output name")
    for path in written:
        require_replaceable(path)
    require_writable(out.parent)
    _require_free_sidecars(image_type, out)


def _require_room(image: Path, target: Path) -> None:
    """Refuse an output that could not fit in memory. `target` is the file that gives its grid."""
    shape, volumes = images.read_grid(target).shape, prod(images.read_header(image)[1])
    needed = prod(shape) * (_LEAST_BYTES_PER_VOXEL + 4 * volumes) / 2**30
    if needed > (at_hand := allotted_gb()):
        raise InputError(
            f"{target}: an output of its {shape} voxels needs over {needed:.0f} GB of memory, and "
            f"this process has {at_hand:.0f}; give a coarser --reference"
        )


def _sidecars(image_type: str, out: Path) -> tuple[Path, ...]:
    return gradient_files(out) if image_type == "dwi" and out.name.endswith(images.NIFTI) else ()


def _require_free_sidecars(image_type: str, out: Path) -> None:
    """Refuse to replace gradient files beside `out`, unless an earlier run wrote them.

    The user named only `out`. Such a run left the image with all three, and they serve no other
    image.
    """
    sidecars = _sidecars(image_type, out)
    namesakes = (out.with_name(images.stem_of(out) + suffix) for suffix in images.SUFFIXES)
    served = [path for path in namesakes if os.path.lexists(path)]
    is_repeat = served == [out] and all(path.is_file() for path in sidecars)
    if not is_repeat and (taken := list(filter(os.path.lexists, sidecars))):
        raise in_the_way(taken, "output name")
