"""Finding wrong gradient axes and wrong voxel sizes, by fibre coherence (Schilling et al. 2019).

A step along a voxel's main axis stays in the same tract, so it lands on a voxel with a similar
axis. With wrong gradient axes the step leaves the tract. The tensors need no refitting: a wrong
frame transforms them all alike, so only the direction of the step changes. A header with a wrong
voxel size on one axis bends the tracts and leaves the fibres, so a stretch of the steps undoes it.
"""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import scattered
from dwiatlas.fields.interpolation import inside, sample

_SEEDS = 4000
_ANISOTROPIC_FRACTION = 0.15  # Seeds come from this most anisotropic part of the mask.
_STEP_RADII = 0.15  # The step's length, in brain radii.
_LEAST_GAIN = 1.05  # A correction must raise the coherence by this factor to be reported.
_LEAST_DOUBTFUL_GAIN = 1.15  # The same, for a scan that has other faults.
# A rotation must raise the coherence by this factor, or only a slight angle is reported. A large
# angle that gains so little is due to chance.
_LEAST_ROTATION_GAIN = 1.02
_SLIGHT_DEGREES = 4.0
_NEAR_DEGREES = 15.0  # A rotation this near to a flip or a swap is put down to that.
_STRETCHES = 2 ** np.arange(-2, 2.01, 0.125)
_LEAST_STRETCH_GAIN = 1.04  # Sound scans gain up to 1.02, unless much of the brain is cut off.
_LEAST_T = 2.8  # Of a rotation or a stretch. In coarse or cropped scans, chance gives up to 2.4.
_UPPER = np.triu_indices(3)


@dataclass(frozen=True, eq=False)
class AxisError:
    """A flip or swap of the gradient axes that makes a scan's fibres more coherent.

    Attributes
    ----------
    name : str
        What the components should be, such as "-x,y,z".
    correction : ndarray, shape (3, 3)
        Takes the given directions to the right ones, in world axes.
    gain : float
        The coherence with the correction, divided by that without it.
    """

    name: str
    correction: Array
    gain: float


class Coherence:
    """A scan's fibre coherence, as a function of a change of its gradients' frame.

    Parameters
    ----------
    anisotropy : ndarray, shape (N, 3, 3)
        A traceless matrix in world axes for each voxel of the mask, such as `Tensors.anisotropy`.
        Larger matrices count for more.
    mask : ndarray of bool, shape (X, Y, Z)
        The N voxels.
    grid : Grid
        The grid of the mask.
    """

    def __init__(self, anisotropy: Array, mask: Array, grid: Grid) -> None:
        # A dim or a bright volume adds one false tensor to every voxel, which suits any frame.
        anisotropy = anisotropy - anisotropy.mean(axis=0)
        strength = np.einsum("nij,nij->n", anisotropy, anisotropy)
        seeds = np.flatnonzero(strength >= np.quantile(strength, 1 - _ANISOTROPIC_FRACTION))
        seeds = seeds[:: 1 + len(seeds) // _SEEDS]
        axes = np.linalg.eigh(anisotropy[seeds])[1][..., -1]
        self._steps = max(_STEP_RADII * grid.radius_of(mask), 1.5 * grid.voxel_size) * axes
        self._points, self.grid = grid.positions_of(mask)[seeds], grid
        self.voxels, self._region_mm = len(strength), grid.radius_of(mask) / 2
        self._field = scattered(anisotropy[:, *_UPPER], mask)
        # A probe's product with the upper triangle of a matrix A is u'A u, for the seed's axis u.
        self._probes = dense((axes[:, :, None] * axes[:, None] * (2 - np.eye(3)))[:, *_UPPER])

    def __call__(self, correction: Array) -> float:
        """Return the coherence once the directions are multiplied by a 3x3 matrix in world axes."""
        return float(self._agreements(self._ends(correction)).mean()) + 1e-30

    def gain(self, correction: Array, baseline: Array, known: Array) -> float:
        """Return the coherence with `correction`, over that with `baseline`.

        Only the steps count that land on `known` voxels, (X, Y, Z) of float, with both. Otherwise a
        slab would favour any correction that keeps the steps within it.
        """
        new, old = self._compared(correction, baseline, known).sum(axis=1)
        return float((new + 1e-30) / (old + 1e-30))

    def significance(self, correction: Array, baseline: Array, known: Array) -> float:
        """Return the t statistic of a `gain` over regions, since one tract alone can sway it."""
        cells = np.floor((self._points - self._points.mean(axis=0)) / self._region_mm)
        regions = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
        rises = np.bincount(regions, np.subtract(*self._compared(correction, baseline, known)))
        return float(rises.mean() * np.sqrt(len(rises)) / (rises.std() + 1e-30))

    def _compared(self, correction: Array, baseline: Array, known: Array) -> Array:
        """Return each seed's coherence with both, (2, seeds)."""
        ends = np.stack([self._ends(correction), self._ends(baseline)])
        landed = (inside(self.grid, ends) & (sample(known, self.grid, ends) > 0.99)).all(axis=0)
        return np.stack([(self._agreements(each) * landed).sum(axis=0) for each in ends])

    def _ends(self, correction: Array) -> Array:
        steps = self._steps @ correction.T
        return self._points + np.stack([steps, -steps])

    def _agreements(self, ends: Array) -> Array:
        return np.einsum("snc,nc->sn", sample(self._field, self.grid, ends), self._probes).clip(0)

    def refined(self, correction: Array) -> tuple[Rotation, float]:
        """Find the best further rotation after `correction`, and the coherence with both."""
        unit = self(correction)
        found = minimize(
            lambda v: -self(Rotation.from_rotvec(v, degrees=True).as_matrix() @ correction) / unit,
            np.zeros(3),
            method="Nelder-Mead",
            options={"initial_simplex": 8 * np.eye(4, 3, -1), "xatol": 0.5, "fatol": 1e-3},
        )
        return Rotation.from_rotvec(found.x, degrees=True), -found.fun * unit


def frame_errors(
    coherence: Coherence, frame: Array, *, doubtful: bool = False
) -> tuple[AxisError | None, float | None]:
    """Check whether a scan's gradient axes are flipped, swapped or rotated.

    Parameters
    ----------
    coherence : Coherence
    frame : ndarray, shape (3, 3)
        Its columns are the axes in which the gradient directions were written.
    doubtful : bool
        Whether the scan has other faults, so that it takes more to blame its axes.

    Returns
    -------
    wrong_axes : AxisError or None
        The best flip or swap, if it is clearly better than the axes as given.
    degrees : float or None
        The rotation that is left after it; None if the fibres do not show one.
    """
    corrections = {
        name: frame @ candidate @ np.linalg.inv(frame)
        for name, candidate in _candidate_corrections().items()
    }
    scores = {name: coherence(correction) for name, correction in corrections.items()}
    name = max(scores, key=scores.__getitem__)
    gain = scores[name] / scores["x,y,z"]
    if gain < (_LEAST_DOUBTFUL_GAIN if doubtful else _LEAST_GAIN):
        name = "x,y,z"
    further, best = coherence.refined(corrections[name])
    degrees = float(np.degrees(further.magnitude()))
    is_clear = best > _LEAST_ROTATION_GAIN * scores[name]
    if name == "x,y,z":
        everywhere = np.ones(coherence.grid.shape, np.float32)
        is_clear &= coherence.significance(further.as_matrix(), np.eye(3), everywhere) > _LEAST_T
        return None, degrees if is_clear or degrees < _SLIGHT_DEGREES else None
    if degrees < _NEAR_DEGREES or not is_clear:
        return AxisError(name, corrections[name], gain), None
    # A large rotation only resembles a swap. Since g and -g are alike, a mirror is a rotation too.
    whole = further.as_matrix() @ corrections[name]
    angle = Rotation.from_matrix(whole * np.sign(np.linalg.det(whole))).magnitude()
    return None, float(np.degrees(angle))


def spacing_error(
    coherence: Coherence, known: Array, wrong_axes: AxisError | None = None
) -> tuple[int, float] | None:
    """Check whether the header's voxel size is wrong along one axis.

    Parameters
    ----------
    coherence : Coherence
    known : ndarray of bool, shape (X, Y, Z)
        The voxels that have data.
    wrong_axes : AxisError, optional
        What to correct in the gradient axes first.

    Returns
    -------
    tuple of int and float, or None
        The voxel axis, and its size in the header over the size that makes the fibres follow their
        tracts best. None if the header's own is nearly as good, or a rotation is better.
    """
    axes, has_data = coherence.grid.affine[:3, :3], dense(known)
    correction = wrong_axes.correction if wrong_axes else np.eye(3)

    def stretched(axis: int, factor: float) -> tuple[Array, Array, Array]:
        # Of equal volume, since a shorter step is more coherent in any frame.
        stretch = np.diag(np.where(np.arange(3) == axis, factor, 1)) / np.cbrt(factor)
        return axes @ stretch @ np.linalg.inv(axes) @ correction, correction, has_data

    def gain(choice: tuple[int, float]) -> float:
        return coherence.gain(*stretched(*choice))

    if max(map(gain, product(range(3), (2 / 3, 3 / 2)))) < 1.02:
        return None
    best = max(product(range(3), _STRETCHES.tolist()), key=gain)
    by_rotation = coherence.refined(correction)[1] / coherence(correction)
    is_clear = coherence.significance(*stretched(*best)) > _LEAST_T
    return best if is_clear and gain(best) > max(_LEAST_STRETCH_GAIN, by_rotation) else None


def _candidate_corrections() -> dict[str, Array]:
    """Return the flips and swaps of three axes by name: 24, since g and -g are equivalent."""
    found = {}
    flips = [(1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1)]
    for order, signs in product(permutations(range(3)), flips):
        letters = ["xyz"[axis] for axis in order]
        name = ",".join(
            f"-{letter}" if sign < 0 else letter
            for letter, sign in zip(letters, signs, strict=True)
        )
        found[name] = np.eye(3)[list(order)] * np.array(signs)[:, None]
    return found
