"""A scan's fibre density and cross-section at the template's fixels (Raffelt et al. 2017)."""

from dataclasses import replace

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.compute.jit import helper, kernel
from dwiatlas.compute.threads import parallel_for
from dwiatlas.compute.vectors import Vector, cofactors, dot, rows_of, times, transposed
from dwiatlas.fields.image import Image
from dwiatlas.fields.warp import Warp
from dwiatlas.fixels.segmentation import Fixels, row, segment
from dwiatlas.template.scan_maps import valid_voxels

MEASURES = "fd", "log_fc", "fdc"
"""Fibre density, the logarithm of the cross-section, and density times cross-section."""

_MATCH_COSINE = float(np.cos(np.radians(45)))  # The widest angle from a fixel to its lobe.
_PART_COSINE = float(np.cos(np.radians(30)))  # The widest to a further part of that lobe.


def measured(unoriented: Image, warp: Warp, template: Fixels, threshold: float) -> dict[str, Array]:
    """Measure one scan's fibre density and cross-section at the template's fixels.

    Its FODs are segmented before they are reoriented, since reorienting an FOD blurs its lobes and
    moves density between them. Only the lobes' directions are then turned.

    Parameters
    ----------
    unoriented : Image
        The scan's FODs, resampled through `warp` but not reoriented.
    warp : Warp
        From template points to scan points.
    template : Fixels
        On the warp's grid.
    threshold : float
        As in `segment`.

    Returns
    -------
    dict of (F,) arrays
        The `MEASURES`. All are NaN outside the scan's field of view or brain, and in its lesion.
    """
    valid = valid_voxels(unoriented) & (template.counts > 0)
    fixels, jacobians = template.within(valid), warp.jacobians(valid)
    lobes = segment(unoriented.oriented, valid, threshold)
    density = matched_densities(replace(lobes, counts=lobes.counts[valid]), jacobians, fixels)
    section = cross_sections(fixels, jacobians)
    values = np.full((len(MEASURES), len(template.densities)), np.nan, np.float32)
    values[:, template.each(valid)] = density, np.log(section), density * section
    return dict(zip(MEASURES, values, strict=True))


def cross_sections(fixels: Fixels, jacobians: Array) -> Array:
    """Compute det(J) / |J v|: a bundle's area in the scan, over that in the template.

    Parameters
    ----------
    fixels : Fixels
        The template's, of N voxels, with the directions v.
    jacobians : (N, 3, 3) array
        J, of the map from the template to the scan.

    Returns
    -------
    (F,) array
    """
    stretched = np.einsum("fij,fj->fi", fixels.each(jacobians), fixels.directions)
    volumes = (jacobians[:, 0] * np.cross(jacobians[:, 1], jacobians[:, 2])).sum(axis=1)
    return fixels.each(np.abs(volumes)) / np.linalg.norm(stretched, axis=1)


def matched_densities(lobes: Fixels, jacobians: Array, fixels: Fixels) -> Array:
    """Find a scan's density at each of the template's fixels.

    The lobes are turned into the template's frame. Each fixel takes the nearest one within 45
    degrees. Fixels that take the same lobe share it, in proportion to their densities in the
    template. Where the scan has a bundle in several parts, they are summed: a lobe that no fixel
    took is added to the nearest within 30 degrees.

    Parameters
    ----------
    lobes, fixels : Fixels
        The scan's, in its own frame, and the template's; both of the same N voxels.
    jacobians : (N, 3, 3) array
        Of the map from the template to the scan.

    Returns
    -------
    (F,) array
        0 for a fixel with no lobe near it.
    """
    out = np.zeros(len(fixels.densities), np.float32)
    lobe_edges, edges = (np.append(0, each.counts.cumsum()) for each in (lobes, fixels))
    parallel_for(
        _match, len(jacobians), lobe_edges, dense(lobes.directions), dense(lobes.densities),
        dense(jacobians), edges, dense(fixels.directions), dense(fixels.densities), out,
        grain=4096,
    )  # fmt: skip
    return out


@helper
def _nearest(axis: Vector, others: Array, least_cosine: float) -> int:
    """Return the index of the nearest of the `others`, or -1 if none is near enough."""
    nearest, best = -1, least_cosine
    for index in range(len(others)):
        cosine = abs(dot(axis, row(others, index)))
        if cosine > best:
            nearest, best = index, cosine
    return nearest


@kernel
def _match(
    start: int,
    stop: int,
    lobe_edges: Array,
    lobe_directions: Array,
    densities: Array,
    jacobians: Array,
    edges: Array,
    directions: Array,
    shares: Array,
    out: Array,
) -> None:
    """Write each fixel's density to `out`, (F,), by the rule of `matched_densities`.

    Voxel n has the fixels edges[n] to edges[n + 1] of `directions`, (F, 3), and likewise its lobes
    by `lobe_edges`. A lobe along u is turned to inv(J) u, for `jacobians`, (N, 3, 3). Fixel f
    gets shares[f] / claimed of its lobe, where claimed sums the shares of all that take that lobe.
    """
    most = 0
    for n in range(start, stop):
        most = max(most, lobe_edges[n + 1] - lobe_edges[n])
    turned, claimed = np.empty((most, 3), np.float32), np.empty(most, np.float64)
    for n in range(start, stop):
        first, count = lobe_edges[n], lobe_edges[n + 1] - lobe_edges[n]
        to_template = transposed(cofactors(rows_of(jacobians[n])))  # The inverse, but for a factor.
        for lobe in range(count):
            axis, claimed[lobe] = times(to_template, row(lobe_directions, first + lobe)), 0
            for k in range(3):
                turned[lobe, k] = axis[k] / np.sqrt(dot(axis, axis))
        for fixel in range(edges[n], edges[n + 1]):
            lobe = _nearest(row(directions, fixel), turned[:count], _MATCH_COSINE)
            if lobe >= 0:
                claimed[lobe] += shares[fixel]
        for fixel in range(edges[n], edges[n + 1]):
            lobe = _nearest(row(directions, fixel), turned[:count], _MATCH_COSINE)
            if lobe >= 0 and claimed[lobe]:
                out[fixel] = densities[first + lobe] * (shares[fixel] / claimed[lobe])
        for lobe in range(count):
            fixel = _nearest(row(turned, lobe), directions[edges[n] : edges[n + 1]], _PART_COSINE)
            if fixel >= 0 and not claimed[lobe]:
                out[edges[n] + fixel] += densities[first + lobe]
