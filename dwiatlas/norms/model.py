"""The norm of one measure, and the z scores of a new scan or of a control that is left out.

A score is Student's t for one new observation (Crawford and Garthwaite 2006), turned into the z
with the same tail. So it allows for the uncertainty of the norm, which a few controls leave large.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from dwiatlas.compute.arrays import Array, dense

FEWEST_SUBJECTS = 5
"""With fewer, a mean would say too much about each."""

_LEAST_COVERAGE = 0.8  # The share of the controls that must have data at a place.
_RIDGE = 1e-9  # Age and sex may be confounded among those who have data.


@dataclass(frozen=True, eq=False)
class Norm:
    """A measure's norm at V places, which are voxels or fixels. It is NaN where there is none.

    Attributes
    ----------
    coefficients : (V, P) array
        For the P columns of a `Design`. The first is the mean at the middle age, between the sexes.
    sd : (V,) array
        The residuals' standard deviation.
    """

    coefficients: Array
    sd: Array

    def z(self, values: Array, row: Array, gram: Array) -> Array:
        """Score a new scan's `values`, (V,). The score is NaN where they are, or the norm is.

        `row` and `gram` are from the `Design`. A term that is NaN in the row is taken out of the
        model, with the result that a fit without it would have given.
        """
        known, subjects = np.isfinite(row), round(gram[0, 0])
        inverse = np.linalg.pinv(gram[np.ix_(known, known)])
        across, unknown = gram[np.ix_(known, ~known)], self.coefficients[:, ~known]
        expected = self.coefficients @ (gram[:, known] @ inverse @ row[known])
        unexplained = gram[np.ix_(~known, ~known)] - across.T @ inverse @ across
        squares = self.sd**2 * (subjects - len(row)) + (unknown @ unexplained * unknown).sum(1)
        freedom = subjects - int(known.sum())
        variance = squares / freedom * (1 + row[known] @ inverse @ row[known])
        return z_of((values - expected) / np.sqrt(variance), freedom)


class Fit:
    """A least-squares fit at each place, to the controls that have data there.

    It takes one scan at a time, so its memory does not grow with their number.

    Parameters
    ----------
    scans : iterable of (V,) arrays
        Each control's values, with NaN for missing data.
    matrix : (N, P) array
        Their design.
    """

    def __init__(self, scans: Iterable[Array], matrix: Array) -> None:
        grams = products = squares = np.zeros(())
        for values, row in zip(scans, matrix, strict=True):
            present, filled = np.isfinite(values), np.nan_to_num(values).astype(float)
            grams = grams + present[:, None, None] * np.outer(row, row)
            products, squares = products + filled[:, None] * row, squares + filled**2
        subjects, columns = matrix.shape
        self._inverses = np.linalg.inv(grams + _RIDGE * np.eye(columns))
        self._coefficients = np.einsum("vpq,vq->vp", self._inverses, products)
        self._squares = squares - (self._coefficients * products).sum(axis=1)
        self._freedom, self._usual_freedom = grams[:, 0, 0] - columns, subjects - columns
        is_covered = grams[:, 0, 0] >= max(_LEAST_COVERAGE * subjects, FEWEST_SUBJECTS)
        # Where all have one value, what is left is rounding.
        self._squares[~is_covered | (self._squares <= 1e-8 * squares)] = np.nan

    def norm(self) -> Norm:
        """Return the norm of all the controls."""
        sd = np.sqrt(self._squares / self._freedom)
        return Norm(dense(np.where(np.isnan(sd)[:, None], np.nan, self._coefficients)), dense(sd))

    def z_without(self, values: Array, row: Array) -> Array:
        """Score one of the controls against the norm of the others, without fitting again."""
        residuals = values - self._coefficients @ row
        kept = np.maximum(1 - self._inverses @ row @ row, 1e-6)  # One less the leverage.
        others = np.maximum(self._squares - residuals**2 / kept, 1e-12 * self._squares)
        t = residuals / np.sqrt(others / (self._freedom - 1) * kept)
        return z_of(t, self._usual_freedom - 1)


def z_of(t: Array, freedom: int) -> Array:
    """Turn Student's t into the standard normal score with the same tail. NaN stays NaN."""
    return dense(np.interp(np.arcsinh(t), *_table(freedom)))


@cache
def _table(freedom: int) -> tuple[Array, Array]:
    """Tabulate z against arcsinh(t), since the exact functions take a second for each image."""
    steps = np.linspace(-12, 12, 2401)
    tails = np.maximum(special.stdtr(freedom, -np.sinh(np.abs(steps))), 1e-300)
    return steps, -np.sign(steps) * special.ndtri(tails)
