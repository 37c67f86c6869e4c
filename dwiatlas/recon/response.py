"""Tissue response functions: estimated in each scan, then pooled over the scans of a protocol."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from dwiatlas.compute.arrays import Array
from dwiatlas.errors import InputError
from dwiatlas.recon.signal import Signal
from dwiatlas.recon.tensor import Tensors, fit_tensors
from dwiatlas.sphere.directions import distinct_axes
from dwiatlas.sphere.harmonics import MAX_ORDER, zonal_basis
from dwiatlas.sphere.qspace import same_shell

_SINGLE_FIBRE_FA = 0.7
_FEWEST_VOXELS = 10
_FREE_PROFILE_AXES = 28  # A shell with fewer directions gets a tensor-shaped response.


@dataclass(frozen=True, eq=False)
class Response:
    """The response function of each tissue.

    Attributes
    ----------
    bvals : tuple of float
        Each shell's b-value in s/mm^2, starting with 0.
    tissues : dict of str to ndarray
        Zonal SH coefficients, (shells, even orders), as in MRtrix3's response files. "wm" comes
        first. The others are isotropic, with one column: "csf", and "gm" for multi-shell data.
    echo_time : float or None
        The scan's echo time in seconds, if it is known.
    """

    bvals: tuple[float, ...]
    tissues: dict[str, Array]
    echo_time: float | None = None

    def suits(self, bvals: tuple[float, ...]) -> bool:
        """Tell whether these b-values, starting with 0, are the response's shells."""
        return len(bvals) == len(self.bvals) and all(map(same_shell, bvals, self.bvals))

    def same_protocol(self, other: "Response") -> bool:
        """Tell whether two responses have the same shells and, where both are known, echo time.

        The echo time matters because it sets how bright CSF is relative to tissue.
        """
        times = self.echo_time, other.echo_time
        if times[0] and times[1] and abs(np.log(times[0] / times[1])) > 0.1:
            return False
        return self.suits(other.bvals)


def estimate_response(signal: Signal, rule: str = "auto") -> Response:
    """Estimate each tissue's response function from a scan.

    Parameters
    ----------
    signal : Signal
        The normalised signal, on shells.
    rule : {"auto", "fa"}
        How to pick single-fibre voxels: by `single_fibre_voxels`, or as all with FA above 0.7.

    Returns
    -------
    Response
        White matter and CSF, and grey matter if there are two or more weighted shells.

    Raises
    ------
    InputError
        If the rule is "fa" and too few voxels pass it.
    """
    table, values = signal.table, signal.reliable_values()
    means, tensors = table.shell_means(values), fit_tensors(values, table)
    fa, md = tensors.fa, tensors.md
    if rule == "fa":
        fibres = np.flatnonzero(fa > _SINGLE_FIBRE_FA)
        if len(fibres) < _FEWEST_VOXELS:
            raise InputError(
                f"only {len(fibres)} voxels have FA > {_SINGLE_FIBRE_FA}; use recon.response=auto"
            )
    else:
        fibres = single_fibre_voxels(tensors, means)
    axes = tensors.main_axes(fibres)
    white = np.zeros((means.shape[1], MAX_ORDER // 2 + 1))
    white[0, 0] = means[fibres, 0].mean() * np.sqrt(4 * np.pi)
    for row, shell in enumerate(table.shells()[1:], 1):
        cosines, samples = axes @ table.directions[shell].T, values[fibres][:, shell]
        few_directions = distinct_axes(table.directions[shell]) < _FREE_PROFILE_AXES
        fit_profile = _tensor_profile if few_directions else _free_profile
        white[row] = fit_profile(cosines.ravel(), samples.ravel())

    isotropic = {}
    if means.shape[1] > 2:
        # Of the isotropic voxels that are not CSF, those of middling MD are the purest grey matter.
        candidates = np.flatnonzero((fa <= np.quantile(fa, 0.4)) & (md <= 1.5 * np.median(md)))
        if len(candidates):
            typical = np.quantile(md[candidates], 0.3)
            isotropic["gm"] = candidates[_highest(-np.abs(md[candidates] - typical), 0.2)]
    isotropic["csf"] = _highest(md * means[:, 0], 0.003)
    tissues = {
        name: means[voxels].mean(axis=0, dtype=float)[:, None] * np.sqrt(4 * np.pi)
        for name, voxels in isotropic.items()
    }
    return Response(tuple(table.shell_bvals()), {"wm": white, **tissues})


def single_fibre_voxels(tensors: Tensors, shell_means: Array) -> Array:
    """Return the indices of the 0.5% of voxels that look most like a single fibre.

    They are the most prolate and anisotropic. Voxels that are dark on the highest shell of
    `shell_means`, (N, shells), are marked down, since their shape may be noise.
    """
    strength = np.minimum(shell_means[:, -1], np.median(shell_means[:, -1]))
    return _highest(tensors.prolateness * strength * tensors.fa, 0.005)


def protocol_groups(responses: Mapping[str, Response]) -> list[list[str]]:
    """Group the names of the scans that share their shells and, where known, their echo time."""
    protocols: list[list[str]] = []
    # Scans of unknown echo time come last. As a group's first, one would let any other scan in.
    for scan in sorted(
        responses, key=lambda s: (not responses[s].echo_time, responses[s].bvals, s)
    ):
        response = responses[scan]
        match = next(
            (protocol for protocol in protocols if responses[protocol[0]].same_protocol(response)),
            None,
        )
        if match is None:
            protocols.append([scan])
        else:
            match.append(scan)
    return protocols


def pool_responses(
    responses: Mapping[str, Response], flagged: Collection[str] = ()
) -> dict[str, Response]:
    """Replace each scan's response by the mean over the scans of the same protocol.

    The `flagged` scans have no part in that mean, unless the protocol has no others.
    """
    pooled: dict[str, Response] = {}
    for scans in protocol_groups(responses):
        sound = [scan for scan in scans if scan not in flagged] or scans
        group = [responses[scan] for scan in sound]
        names = dict.fromkeys(name for each in group for name in each.tissues)
        tissues = {
            name: _mean_in_any_order([one.tissues[name] for one in group if name in one.tissues])
            for name in names
        }
        bvals = tuple(_mean_in_any_order([np.array(each.bvals) for each in group]).tolist())
        pooled |= dict.fromkeys(scans, Response(bvals, tissues, responses[scans[0]].echo_time))
    return pooled


def _mean_in_any_order(arrays: list[Array]) -> Array:
    """Average to the same last bit however the scans are named, since registration amplifies it."""
    return np.sort(arrays, axis=0).mean(axis=0)


def _free_profile(cosines: Array, samples: Array) -> Array:
    """Fit zonal SH coefficients to samples at these cosines from the fibre's axis."""
    return np.linalg.lstsq(zonal_basis(cosines, MAX_ORDER), samples, rcond=1e-6)[0]


def _tensor_profile(cosines: Array, samples: Array) -> Array:
    """Fit a exp(-k cos^2) to samples, and return its zonal SH coefficients.

    With few directions, `_free_profile` gets order 4 and up wrong.
    """

    def fitted(sharpness: float) -> tuple[float, float]:
        shape = np.exp(-sharpness * cosines**2)
        height = shape @ samples / (shape @ shape)
        return height, float(np.square(height * shape - samples).sum())

    sharpness = minimize_scalar(lambda k: fitted(k)[1], bounds=(0, 30), method="bounded").x
    nodes, weights = np.polynomial.legendre.leggauss(32)
    profile = fitted(sharpness)[0] * np.exp(-sharpness * nodes**2)
    return 2 * np.pi * (weights * profile) @ zonal_basis(nodes, MAX_ORDER)


def _highest(scores: Array, fraction: float) -> Array:
    """Return the indices of the top `fraction` of scores, and at least `_FEWEST_VOXELS` of them."""
    return np.argsort(-scores, kind="stable")[: max(_FEWEST_VOXELS, round(fraction * len(scores)))]
