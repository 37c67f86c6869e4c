"""Aligning a T1 or T2, with or without its skull, to the diffusion scan of the same head."""

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.grid import moved
from dwiatlas.fields.image import Image
from dwiatlas.fields.morphology import eroded, filled, largest_part
from dwiatlas.fields.smoothing import smoothed
from dwiatlas.fields.volume import Volume
from dwiatlas.registration.affine import align
from dwiatlas.registration.affine_costs import Hellinger
from dwiatlas.registration.channels import Channels
from dwiatlas.sphere.harmonics import band

LEAST_LIKENESS = 0.4
"""Two people's brains, aligned rigidly, stay under this `likeness`."""

_HEAD = 0.1  # What is dimmer than this fraction of the image's brightest values is air.
_ABOVE_NECK = 2.2  # The distance from the top of the head to the neck, in brain radii.
_SURELY_ALIGNED = 0.6  # The likeness beyond which no other pose is sought.
_DETAIL = 0.15  # The width of the detail compared, in brain radii. Broader trends may be bias.


def rigid_map(anatomy: Volume, scan: Image) -> Array:
    """Find the rigid map from a scan's world to that of an anatomical image of the same head.

    Parameters
    ----------
    anatomy : Volume
        Of any contrast, in any pose.
    scan : Image
        An SH image. Its b=0 map is compared first, if it has one, and then its order 0.

    Returns
    -------
    (4, 4) array
        Exactly the identity if the search finds nothing of greater `likeness`.
    """
    moving, fibres = _head(anatomy, scan), scan.oriented[..., 0]
    unweighted = scan.scalars.get("b0", fibres)
    best = np.eye(4)
    score = likeness(anatomy, scan, best)
    # The headers are mostly right to a few millimetres, so the searches are seldom needed.
    attempts: list[tuple[Array, bool | str]] = [
        (unweighted, False), (unweighted, True), (fibres, "wide"),
    ]  # fmt: skip
    for reference, search in attempts:
        fixed = Channels.plain(scan, [reference[..., None]])
        found = align(moving, fixed, Hellinger, start=np.eye(4), search=search, rigid=True)
        if (its_score := likeness(anatomy, scan, found)) > score:
            best, score = found, its_score
        if score > _SURELY_ALIGNED:
            break
    return best


def likeness(anatomy: Volume, scan: Image, affine: Array) -> float:
    """Correlate an anatomical image's detail with the best mix of a scan's maps, in its brain.

    The result lies between 0 and 1. `affine` is as from `rigid_map`.
    """
    grid, radius = scan.grid, scan.radius()
    inner = scan.mask & eroded(scan.mask, grid, 1.01 * grid.voxel_size)
    maps = [scan.oriented[..., 0], np.sqrt(squared_lengths(scan.oriented[..., band(2)]))]
    maps += [scan.scalars[name] for name in ("b0", "csf", "gm") if name in scan.scalars]
    maps.append(anatomy.at(moved(affine, grid.positions()), grid.voxel_size))
    values, sigma = np.stack(maps, -1) * inner[..., None], _DETAIL * radius / grid.spacing
    local_mean = smoothed(values, sigma)[inner] / smoothed(dense(inner), sigma)[inner, None]
    detail = (values[inner] - local_mean).astype(float)
    predictors, seen = detail[:, :-1], detail[:, -1]
    predicted = predictors @ np.linalg.lstsq(predictors, seen, rcond=None)[0]
    return float(np.linalg.norm(predicted) / (np.linalg.norm(seen) + 1e-30))


def _head(anatomy: Volume, scan: Image) -> Channels:
    """Downsample an anatomical image for the search, and mask the head above the neck.

    The search starts from that mask's centre, which is then near the brain's.
    """
    size = scan.grid.spacing.min()
    grid = anatomy.grid.coarsened(np.maximum(size / anatomy.grid.spacing, 1))
    positions = grid.positions()
    values = anatomy.at(positions, size)
    head = filled(largest_part(values > _HEAD * np.quantile(values[values > 0], 0.99)))
    # A strong bias field would match the wrong pose's histogram as well as the right one's.
    sums = smoothed(np.stack([values * head, head], -1), 0.5 * scan.radius() / grid.spacing)
    values = values * (sums[..., 1] + 1e-3) / (sums[..., 0] + 1e-3 * values[head].mean())
    head &= positions[..., 2] > positions[head][:, 2].max() - _ABOVE_NECK * scan.radius()
    image = Image(grid, values[..., None], {}, dense(head), np.ones(grid.shape, np.float32))
    return Channels.plain(image, [image.oriented])
