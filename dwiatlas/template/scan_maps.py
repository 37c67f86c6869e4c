"""A scan's maps in the template, in the form that statistics need.

The template fades to 0 at the brain's edge, where only a part of a voxel is brain. That would pass
for a low FA or MD, so these maps hold the mean over the brain's part of each voxel.
"""

from collections.abc import Mapping

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.image import TISSUES, Image
from dwiatlas.fields.interpolation import inside, sample
from dwiatlas.fields.volume import Volume
from dwiatlas.fields.warp import Warp

TENSOR_MAPS = "fa", "md", "ad", "rd"

# Prefixes of the scalars under which further maps are averaged with the rest of a scan.
_SUM, _COUNT = "sum of ", "count of "


def valid_voxels(warped: Image) -> Array:
    """Mask the voxels where a warped scan has brain and data, and no lesion."""
    return warped.without_lesion().mask


def tensor_maps(warped: Image) -> dict[str, Array]:
    """Return those of `TENSOR_MAPS` that a warped scan has. They are 0 outside its brain."""
    per_brain = warped.mask / np.maximum(warped.brain, 0.5)
    return {
        name: (warped.scalars[name] * per_brain).clip(0, 1 if name == "fa" else None)
        for name in TENSOR_MAPS
        if name in warped.scalars
    }


def tissue_fractions(warped: Image) -> dict[str, Array]:
    """Compute each tissue's fraction of the summed order-0 amplitudes of a warped scan's CSD.

    Returns
    -------
    dict of (X, Y, Z) arrays
        "wm", and those of "gm" and "csf" that were fitted. It is empty if neither was.
    """
    amplitudes = {name: warped.scalars[name] for name in TISSUES if name in warped.scalars}
    if not amplitudes:
        return {}
    amplitudes["wm"] = warped.oriented[..., 0]
    amplitudes = {name: values.clip(min=0) * warped.mask for name, values in amplitudes.items()}
    total = np.maximum(np.sum(list(amplitudes.values()), axis=0), np.finfo("f4").tiny)
    return {name: values / total for name, values in amplitudes.items()}


def log_jacobians(warp: Warp, subject: Warp, within: Warp | None) -> dict[str | None, Array]:
    """Compute the logarithm of a scan's local volume over the template's, whole and in parts.

    Parameters
    ----------
    warp : Warp
        From the template to the scan.
    subject, within : Warp
        Its two parts: to the subject's own template, and from there to the scan. For a subject's
        only scan, `warp` itself and None.

    Returns
    -------
    dict of (X, Y, Z) arrays
        The key None holds the whole. "nonlinear" holds the whole less the subject's affine scale,
        which stands for head size and so is the same at each visit. "within" holds the part from
        the subject's template to the scan.
    """
    whole = np.log(warp.determinants())
    parts = {None: whole, "nonlinear": whole - np.float32(np.log(np.linalg.det(subject.affine)))}
    if within:
        parts["within"] = sample(np.log(within.determinants()), within.grid, subject.positions())
    return parts


def warped_map(values: Volume, has_data: Volume, warp: Warp, brain: Array) -> Array:
    """Resample a further map, from its own voxels that have data.

    Parameters
    ----------
    values, has_data : Volume
        The map, and 1 where it has data, as `read_map` returns them.
    warp : Warp
        From the template to the scan.
    brain : (X, Y, Z) bool array
        The scan's brain mask, in the template.

    Returns
    -------
    (X, Y, Z) array
        0 outside `brain`, and NaN within it where the map has no data.
    """
    points = warp.positions()[brain]
    size = warp.grid.voxel_size * np.cbrt(abs(np.linalg.det(warp.affine)))
    weight = has_data.at(points, size) * inside(values.grid, points)
    warped = np.zeros(brain.shape, np.float32)
    means = values.at(points, size) / np.maximum(weight, 0.25)
    warped[brain] = np.where(weight > 0.25, means, np.nan)
    return warped


def as_summands(maps: Mapping[str, Array], brain: Array) -> dict[str, Array]:
    """Turn results of `warped_map` into sums and counts, which average like any scalar map.

    `mean_maps` divides the one by the other afterwards.
    """
    sums = {_SUM + name: np.nan_to_num(values) for name, values in maps.items()}
    return sums | {_COUNT + name: dense(brain & ~np.isnan(v)) for name, v in maps.items()}


def mean_maps(scalars: Mapping[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Split an average's scalars into the further maps and the rest.

    Each voxel of a further map is the mean over the scans whose map has data there.
    """
    means = {}
    for name in (key.removeprefix(_SUM) for key in scalars if key.startswith(_SUM)):
        total, count = scalars[_SUM + name], scalars[_COUNT + name]
        means[name] = np.divide(total, count, out=np.zeros_like(total), where=count > 0)
    return means, {k: v for k, v in scalars.items() if not k.startswith((_SUM, _COUNT))}
