"""One linear model of a study's batches and of the covariates whose effects are to be kept.

It has a level for each batch, and is fitted by generalised least squares. A person's scans within
one batch are averaged, so they count once. Those in two batches are strongly correlated, so their
difference says much about the batches. All estimates are weighted sums of the scans, which can be
accumulated one scan at a time.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from dwiatlas.compute.arrays import Array
from dwiatlas.fixels.design import default_columns
from dwiatlas.fixels.model import Observation
from dwiatlas.fixels.terms import UnusableColumn, coded
from dwiatlas.template.strata import number_of

_SAME_PERSON = 0.8  # The correlation between one person's scans, as in studies of scan and rescan.
_LEAST_FREEDOM = 2
# If the kept columns explain more of a batch than this, its effect has over 20 times the variance.
_MOST_EXPLAINED = 0.95


class Inestimable(Exception):
    """The batches' effects cannot be estimated. The message says why."""


@dataclass(frozen=True)
class Kept:
    """One column of the design for a covariate: a quantity, or one `level` of a category.

    Attributes
    ----------
    column : str
    level : str or None
    mean, spread : float
        Of the column in the fit, which has both taken out.
    """

    column: str
    level: str | None
    mean: float
    spread: float

    def value(self, covariates: Mapping[str, str | None]) -> float:
        """Code a scan's covariates. One that is missing counts as the mean."""
        if (text := covariates.get(self.column)) is None:
            return 0.0
        raw = number_of(text) if self.level is None else text.casefold() == self.level.casefold()
        return float(np.nan_to_num((raw - self.mean) / self.spread))


@dataclass(frozen=True, eq=False)
class BatchDesign:
    """The design of N scans, with P columns: the batches, and then the kept ones.

    Attributes
    ----------
    batches : list of str
    kept : list of Kept
    matrix : (N, P) array
    estimator : (P, N) array
        Takes the scans' values to the coefficients. A scan that lacks a kept value has no weight.
    shares : (N,) array
        Each scan's share of its person's mean within its batch, and 0 if it has no weight.
    freedom : int
        The residuals' degrees of freedom.
    """

    batches: list[str]
    kept: list[Kept]
    matrix: Array
    estimator: Array
    shares: Array
    freedom: int
    _whitening: sparse.csr_array

    @classmethod
    def of(cls, scans: Sequence[Observation], keep: Sequence[str] | None = None) -> Self:
        """Make the design. By default it keeps the group, the age and the sex.

        Raises
        ------
        Inestimable
            If there are too few people, or a batch cannot be told from a kept column.
        """
        columns = default_columns(scans) if keep is None else keep
        used = [all(scan.covariates.get(c) is not None for c in columns) for scan in scans]
        fitted = [scan for scan, is_used in zip(scans, used, strict=True) if is_used]
        batches = sorted({scan.batch for scan in scans})
        if lost := sorted(set(batches) - {scan.batch for scan in fitted}):
            raise Inestimable(f"no scan of the batch {lost[0]} has all of {', '.join(columns)}")
        if not fitted:
            raise Inestimable("there are no scans")
        kept = [each for column in columns for each in _coded(column, fitted)]
        matrix = np.array([[s.batch == name for name in batches] for s in scans], float)
        values = np.array([[each.value(scan.covariates) for each in kept] for scan in scans])
        whitening, shares = _whitening(scans, used)
        kept, values = _independent(kept, values, whitening @ matrix, whitening)
        design = whitening @ (matrix := np.hstack([matrix, values]))
        if (freedom := design.shape[0] - design.shape[1]) < _LEAST_FREEDOM:
            raise Inestimable(f"{design.shape[0]} people are too few for {design.shape[1]} effects")
        estimator = np.linalg.pinv(design) @ whitening
        return cls(batches, kept, matrix, estimator, shares, freedom, whitening)

    @property
    def effects(self) -> Array:
        """The weights, (batches, N), that give each batch's distance from the middle of all."""
        levels = self.estimator[: len(self.batches)]
        return np.asarray(levels - levels.mean(axis=0))

    @property
    def effect_errors(self) -> Array:
        """The standard error of each of the `effects`, in standard deviations between people."""
        levels = np.linalg.pinv(self._whitening @ self.matrix)[: len(self.batches)]
        return np.asarray(np.linalg.norm(levels - levels.mean(axis=0), axis=1))

    def error(self, column: int) -> float:
        """Return one coefficient's standard error, in standard deviations between people."""
        return float(np.linalg.norm(np.linalg.pinv(self._whitening @ self.matrix)[column]))

    def deviation(self, values: Array) -> float:
        """Return the standard deviation between people of one value for each scan, (N,)."""
        residuals = self._whitening @ (values - self.matrix @ (self.estimator @ values))
        return float(np.sqrt(residuals @ residuals / self.freedom))

    def null_contrasts(self, most: int) -> Array:
        """Return weights, (up to `most`, N), whose sums hold only one person's variance."""
        design = self._whitening @ self.matrix
        drawn = np.random.default_rng(0).normal(size=(len(design), min(most, self.freedom)))
        basis = np.linalg.qr(drawn - design @ np.linalg.lstsq(design, drawn)[0])[0]
        return np.asarray(basis.T @ self._whitening)

    def batch_freedoms(self) -> Array:
        """Return what each batch's squared residuals, weighted by `shares`, add up to by chance."""
        leverages = np.einsum("np,pn->n", self.matrix, self.estimator)
        return np.asarray((self.shares - leverages).clip(0) @ self.matrix[:, : len(self.batches)])


def _coded(column: str, scans: Sequence[Observation]) -> list[Kept]:
    texts = [str(scan.covariates[column]) for scan in scans]
    if len(set(texts)) == 1:
        return []
    try:
        term = coded(column, texts)
    except UnusableColumn as cause:
        raise Inestimable(f"the column {column} cannot be kept, as {cause}") from None
    if term.scales:
        return [Kept(column, None, *term.scales[column])]
    levels = (name.removeprefix(f"{column}=") for name in term.names)
    return [Kept(column, level, texts.count(level) / len(texts), 1.0) for level in levels]


def _whitening(
    scans: Sequence[Observation], used: Sequence[bool]
) -> tuple[sparse.csr_array, Array]:
    """Return the matrix that makes the scans independent, (cells, N), and each scan's share.

    A cell is one person in one batch.
    """
    keys = [(scan.subject, scan.batch) for scan in scans]
    sizes = Counter(key for key, is_used in zip(keys, used, strict=True) if is_used)
    cells = {key: number for number, key in enumerate(sizes)}
    shares = np.array([is_used / max(sizes[k], 1) for k, is_used in zip(keys, used, strict=True)])
    rows = [cells.get(key, 0) for key in keys]
    means = sparse.csr_array((shares, (rows, range(len(keys)))), shape=(len(cells), len(keys)))
    people = np.unique([subject for subject, _ in cells], return_inverse=True)[1]
    members = sparse.csr_array((np.ones(len(cells)), (people, range(len(cells)))))
    counts = np.bincount(people)
    # The inverse square root of a covariance of 1 on the diagonal and _SAME_PERSON beside it.
    within, between = (1 - _SAME_PERSON) ** -0.5, (1 + (counts - 1) * _SAME_PERSON) ** -0.5
    shared = members.T @ sparse.diags_array((between - within) / counts) @ members
    return sparse.csr_array((within * sparse.eye_array(len(cells)) + shared) @ means), shares


def _independent(
    kept: list[Kept], values: Array, batches: Array, whitening: sparse.csr_array
) -> tuple[list[Kept], Array]:
    """Drop the kept columns that earlier ones imply, and refuse one that goes with the batches."""
    basis, taken = (whitening @ np.ones(len(values)))[:, None], list[int]()
    for index, column in enumerate((whitening @ values).T):
        rest = _rest(column, basis)
        if rest @ rest < 1e-8 * (column @ column):
            continue
        free = _rest(column, np.hstack([basis, batches]))
        if free @ free < (1 - _MOST_EXPLAINED) * (rest @ rest):
            raise Inestimable(f"the batches cannot be told from the column {kept[index].column}")
        basis, taken = np.column_stack([basis, column]), [*taken, index]
    return [kept[index] for index in taken], values[:, taken]


def _rest(column: Array, basis: Array) -> Array:
    return np.asarray(column - basis @ np.linalg.lstsq(basis, column)[0])
