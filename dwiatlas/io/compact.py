"""The compact form of images, warps and averages, in which a graph's nodes hand them on.

Each file is an uncompressed .npz with its digest in its name. It keeps only the brain's voxels, and
with them what NIfTI has no place for: further maps, missing data, and a record of the scan. The
format may change in any release.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np
from scipy import sparse

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import ANATOMY, Image, scattered
from dwiatlas.fields.q_map import QMap
from dwiatlas.fields.volume import Volume
from dwiatlas.fields.warp import Warp
from dwiatlas.io.digests import sealed
from dwiatlas.io.records import Record
from dwiatlas.recon import fibres, spectrum  # noqa: F401 (they define kinds of Image)
from dwiatlas.recon.response import Response
from dwiatlas.recon.signal import Signal
from dwiatlas.sphere.qspace import GradientTable
from dwiatlas.template.average import Average
from dwiatlas.template.sharpen import View

AnyRecord = TypeVar("AnyRecord", bound=Record)

_RECORDS = {kind.__name__: kind for kind in get_args(Record)}
_SPARSE_PARTS = "data", "indices", "indptr"
_VIEW_ARRAYS = "volumes", "values", "channels"


def is_compact(path: str | Path) -> bool:
    """Tell whether a file is in the compact form, by its name."""
    return Path(path).suffix == ".npz"


def save_arrays(path: Path, arrays: Mapping[str, Any], record: Record | None = None) -> str:
    """Write arrays and a record, and return the file's path, which has its digest in it."""
    if record:
        arrays = {"record": _encoded([type(record).__name__, vars(record)]), **arrays}
    np.savez(path.with_suffix(".npz"), **arrays)
    return str(sealed(path.with_suffix(".npz")))


def load_array(path: str, name: str) -> Array:
    """Read one array of a file, and nothing else."""
    with np.load(path) as file:
        return file[name]


def load_any_record(path: str) -> Record:
    """Read only a file's record, of whichever kind it is."""
    kind, fields = json.loads(load_array(path, "record").tobytes())
    return _RECORDS[kind](**fields)


def load_record(path: str, kind: type[AnyRecord]) -> AnyRecord:
    """Read only a file's record, which must be of this kind."""
    if not isinstance(record := load_any_record(path), kind):
        raise TypeError(f"{path}: it holds a {type(record).__name__}, not a {kind.__name__}")
    return record


def load_grid(path: str) -> Grid:
    """Read only the grid of an image, warp, signal or average."""
    with np.load(path) as file:
        return _grid(file)


def save_signal(path: Path, signal: Signal, record: Record) -> str:
    """Write a masked signal with its gradient table."""
    arrays = {"mask": signal.mask, "known": signal.known, "values": signal.values}
    if signal.lesion is not None:
        arrays["lesion"] = signal.lesion
    table = {"directions": signal.table.directions, "bvals": signal.table.bvals}
    return save_arrays(path, _of_grid(signal.grid) | table | arrays, record)


def load_signal(path: str) -> Signal:
    """Read what `save_signal` wrote."""
    with np.load(path) as file:
        table = GradientTable(file["directions"], file["bvals"])
        return Signal(
            _grid(file), table, file["mask"], file["known"], file["values"], file.get("lesion")
        )


def save_masked(path: Path, values: Array, mask: Array) -> str:
    """Write the values, (N, ...), of a mask's N voxels."""
    return save_arrays(path, {"values": dense(values), "mask": mask})


def load_masked(path: str) -> Array:
    """Read what `save_masked` wrote, as a volume that is zero outside the mask."""
    with np.load(path) as file:
        return scattered(file["values"], file["mask"])


def save_responses(path: Path, responses: Mapping[str, Response]) -> str:
    """Write tissue responses by the name of their scan."""
    plain = {
        scan: vars(response) | {"tissues": {k: v.tolist() for k, v in response.tissues.items()}}
        for scan, response in responses.items()
    }
    return save_arrays(path, {"responses": _encoded(plain)})


def load_responses(path: str) -> dict[str, Response]:
    """Read what `save_responses` wrote."""
    return {
        scan: Response(
            tuple(entry["bvals"]),
            {name: np.array(zonal) for name, zonal in entry["tissues"].items()},
            entry["echo_time"],
        )
        for scan, entry in json.loads(load_array(path, "responses").tobytes()).items()
    }


def save_image(
    path: Path, image: Image, record: Record | None = None, mirrored: Image | None = None
) -> str:
    """Write an `Image`, or any subclass of it; for a symmetric template, with its mirror image."""
    extra = _under("extra", image.extra_arrays()) | {"kind": type(image).__name__}
    if mirrored:
        extra |= _under("mirrored", _of_image(mirrored))
    return save_arrays(path, _of_image(image) | extra, record)


def load_image(path: str) -> Image:
    """Read what `save_image` wrote, as the same class; or the image of a saved average."""
    with np.load(path) as file:
        if "kind" not in file:
            return load_average(path).image()
        return _image_classes()[str(file["kind"])].restored(_image(file), _from("extra", file))


def load_with_mirror_image(path: str) -> list[Image]:
    """Read a warped scan, followed by its mirror image if that was saved with it."""
    with np.load(path) as file:
        mirrored = _from("mirrored", file)
    return [load_image(path), *([_image(mirrored)] if mirrored else [])]


def save_warp(path: Path, warp: Warp, **extra: Array) -> str:
    """Write a warp, with any `extra` arrays for `load_array`."""
    field = {name: v for name, v in (("field", warp.field), ("hint", warp.hint)) if v is not None}
    if q_map := warp.q_map:
        parts = {"reach": np.array(q_map.reach), "sources": q_map.sources}
        field |= _under("q", _of_grid(q_map.grid) | parts)
    return save_arrays(path, _of_grid(warp.grid) | {"affine": warp.affine} | field | extra)


def load_warp(path: str) -> Warp:
    """Read what `save_warp` wrote."""
    with np.load(path) as file:
        q = _from("q", file)
        q_map = QMap(_grid(q), float(q["reach"]), q["sources"]) if q else None
        return Warp(_grid(file), file["affine"], file.get("field"), file.get("hint"), q_map)


def save_average(path: Path, average: Average, record: Record) -> str:
    """Write an average's running sums, so that a scan can be taken out of it again."""
    filled = average.totals["brain"] > 0
    arrays = _of_grid(average.grid) | {"filled": filled}
    arrays |= _under("total", {name: total[filled] for name, total in average.totals.items()})
    arrays |= _under("weight", average.weights)
    if average.pivot is not None:
        arrays |= _under("pivot", _of_image(average.pivot))
    return save_arrays(path, arrays, record)


def load_average(path: str) -> Average:
    """Read what `save_average` wrote."""
    with np.load(path) as file:
        filled, pivot = file["filled"], _from("pivot", file)
        totals = {name: scattered(values, filled) for name, values in _from("total", file).items()}
        return Average(_grid(file), totals, _from("weight", file), _image(pivot) if pivot else None)


def save_view(path: Path, view: View) -> str:
    """Write a scan's view of the template."""
    arrays = {name: getattr(view.footprints, name) for name in (*_SPARSE_PARTS, "shape")}
    return save_arrays(path, arrays | {name: getattr(view, name) for name in _VIEW_ARRAYS})


def load_view(path: str) -> View:
    """Read what `save_view` wrote."""
    with np.load(path) as file:
        parts = tuple(file[name] for name in _SPARSE_PARTS)
        footprints = sparse.csr_array(parts, shape=tuple(file["shape"]))
        return View(footprints, *(file[name] for name in _VIEW_ARRAYS))


def _encoded(value: Any) -> Array:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def _image_classes(base: type[Image] = Image) -> dict[str, type[Image]]:
    """Return `Image` and its subclasses by name, so that a new method can bring its own."""
    classes = {base.__name__: base}
    for subclass in base.__subclasses__():
        classes |= _image_classes(subclass)
    return classes


def _of_grid(grid: Grid) -> dict[str, Array]:
    return {"shape": np.array(grid.shape), "grid": grid.affine, "unit": np.array(grid.unit)}


def _grid(arrays: Mapping[str, Array]) -> Grid:
    return Grid(tuple(arrays["shape"].tolist()), arrays["grid"], float(arrays["unit"]))


def _of_image(image: Image) -> dict[str, Array]:
    filled = image.brain > 0
    arrays = {"filled": filled, "known": image.known > 0}
    arrays |= {"oriented": image.oriented[filled], "brain": image.brain[filled]}
    scalars = {name: values[filled] for name, values in image.scalars.items()}
    for name, volume in image.anatomy.items():
        arrays |= _under(name, _of_grid(volume.grid) | {"values": volume.values})
    return _of_grid(image.grid) | arrays | _under("scalar", scalars)


def _image(arrays: Mapping[str, Array]) -> Image:
    filled, volumes = arrays["filled"], {name: _from(name, arrays) for name in ANATOMY}
    return Image(
        _grid(arrays),
        scattered(arrays["oriented"], filled),
        {name: scattered(values, filled) for name, values in _from("scalar", arrays).items()},
        scattered(arrays["brain"], filled),
        dense(arrays["known"]),
        anatomy={name: Volume(_grid(own), own["values"]) for name, own in volumes.items() if own},
    )


def _under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {f"{prefix}.{name}": values for name, values in arrays.items()}


def _from(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {key.partition(".")[2]: arrays[key] for key in arrays if key.startswith(f"{prefix}.")}
