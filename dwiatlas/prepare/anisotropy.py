"""Reading a template that is an image of FA or of tensors, as other labs publish them."""

from pathlib import Path

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.errors import InputError, blaming
from dwiatlas.fields.image import Image, known_voxels
from dwiatlas.io.images import read_header, read_image
from dwiatlas.recon.foreground import foreground
from dwiatlas.recon.tensor import Tensors, matrices_of

# Where MRtrix3, FSL, and DIPY or ITK store xx, yy, zz, xy, xz and yz.
_LAYOUTS = (0, 1, 2, 3, 4, 5), (0, 3, 5, 1, 2, 4), (0, 2, 5, 1, 3, 4)
_LEAST_DEFINITE = 0.9  # Of real tensors, noise leaves this share positive definite.
_MOST_MEDIAN = 0.55  # A brain's median FA is a third of its highest, and its median T1 two thirds.


def holds_anisotropy(path: Path) -> bool:
    """Tell whether an image is one volume or holds tensors, and so is no SH image.

    Tensors are positive definite in only one order of their six volumes, and SH in none.
    """
    extra = read_header(path)[1]
    return not extra or (extra == (6,) and _tensors(read_image(path)[0]) is not None)


def read_anisotropy(path: Path) -> Image:
    """Read an image that `holds_anisotropy`. Its FA is both its channel and its map "fa".

    FA does not depend on the tensors' axes or their unit, so those need not be known.

    Raises
    ------
    InputError
        If it is no FA of a brain on a blank background.
    """
    data, grid = read_image(path)
    data = data.reshape(*grid.shape, -1)
    known_voxels(data)  # NaN stands for the background too.
    values = data[..., 0]
    if data.shape[3] > 1 and (tensors := _tensors(data)):
        values = np.zeros(grid.shape, np.float32)
        values[data.any(axis=-1)] = tensors.fa
    with blaming(path):
        mask, was_masked = foreground(values, np.ones(grid.shape, bool), grid)
        if not was_masked:
            raise InputError("its background is not blank; multiply it by its brain mask")
        lowest, median, highest = np.quantile(values[mask], [0.01, 0.5, 0.999])
        if lowest < -0.05 * highest or not 0 < median < _MOST_MEDIAN * highest:
            raise InputError(
                "it does not look like FA. A template is an image of FODs, of tensors or of FA; "
                "for another contrast, use `dwiatlas register --type scalar`"
            )
    # FSL's template is stored as whole numbers up to 10,000.
    scale = 10 ** np.ceil(np.log10(highest)) if highest > 2 else 1
    fa = dense((values / scale).clip(0, 1))
    return Image(grid, fa[..., None], {"fa": fa}, dense(mask), np.ones_like(fa))


def _tensors(data: Array) -> Tensors | None:
    """Read the voxels that are not blank as tensors, if any layout makes tensors of them."""
    entries = np.nan_to_num(data.reshape(-1, 6))
    entries = entries[entries.any(axis=1)].astype(float)
    for layout in _LAYOUTS if len(entries) else ():
        some = matrices_of(entries[:: 1 + len(entries) // 20_000][:, layout])
        if (np.linalg.eigvalsh(some)[:, 0] > 0).mean() > _LEAST_DEFINITE:
            return Tensors(matrices_of(entries[:, layout] / np.median(np.abs(entries[:, 0]))))
    return None
