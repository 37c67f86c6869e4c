"""A design matrix of full rank, with only the contrasts that its data can answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.fixels.terms import Term

_LEAST_NEW = 1e-4  # The fraction of a column that those before it must leave unexplained.
_NEGLIGIBLE = 1e-3  # Of a weight, since all columns are of the order of 1.


@dataclass(frozen=True)
class Observation:
    """What a design knows of one scan.

    Attributes
    ----------
    scan, subject, session : str
        Its name and its labels. Without a session, that is "".
    covariates : mapping
        Its text in each column, or None if that is missing. All scans have the same columns.
    batch : str
        Its batch. Scans are comparable only within one.
    """

    scan: str
    subject: str
    session: str
    covariates: Mapping[str, str | None]
    batch: str = ""


@dataclass(eq=False)
class Design:
    """A design matrix of full rank. It starts with an intercept for each block.

    Attributes
    ----------
    rows : list of Observation
    blocks : (N,) int array
        Each row's block, from 0. Rows may be exchanged only within one.
    intercepts : list of str
        The name of each block's column.
    left_out, unused : dict of str
        Why each of these scans is not in the design, and why each of these covariates is not
        tested, or not in full.
    terms : list of Term
        The further columns.
    used : list of str
        The covariates that are tested, or that make up the batch.
    """

    rows: list[Observation]
    blocks: Array
    intercepts: list[str]
    left_out: dict[str, str]
    terms: list[Term] = field(default_factory=list)
    used: list[str] = field(default_factory=list)
    unused: dict[str, str] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """The names of the matrix's columns."""
        return [*self.intercepts, *(name for term in self.terms for name in term.names)]

    @property
    def is_repeated(self) -> bool:
        """Whether a subject has several rows."""
        return len({row.subject for row in self.rows}) < len(self.rows)

    def matrix(self) -> Array:
        """Return the matrix, with a row for each scan and a column for each of `names`."""
        intercepts = self.blocks[:, None] == np.arange(len(self.intercepts))
        return np.hstack([intercepts.astype(float), *(term.values for term in self.terms)])

    def contrasts(self) -> dict[str, Array]:
        """Return each term's contrasts by name, with a weight for every column."""
        found: dict[str, Array] = {}
        before, width = len(self.intercepts), len(self.names)
        for term in self.terms:
            after = width - before - len(term.names)
            found |= {name: np.pad(own, (before, after)) for name, own in term.contrasts.items()}
            before += len(term.names)
        return found

    def fill(self, terms: Sequence[tuple[str, Term]]) -> None:
        """Give the design these terms, each with the name of its covariate.

        They are taken in order, for as long as a degree of freedom is left. A column that earlier
        ones explain is dropped. Its effect then lies in theirs, so every contrast that it touches
        is dropped too: those that stay are the estimable ones of the whole model.
        """
        taken, is_new = self._independent(terms)
        self.unused |= {name: "there are too few scans for it" for name, _ in terms[len(taken) :]}
        if not taken:
            return
        values = self._less_intercepts(np.hstack([term.values for _, term in taken]))
        # Each column of `ties` is a change of the weights that leaves the fit as it is.
        ties = -np.eye(len(is_new))[:, ~is_new]
        ties[is_new] = np.linalg.lstsq(values[:, is_new], values[:, ~is_new])[0]
        owners = np.repeat(np.arange(len(taken)), [len(term.names) for _, term in taken])
        for index, (name, term) in enumerate(taken):
            own, kept = owners == index, is_new[owners == index]
            spoilt = {c: np.abs(w @ ties[own]) > _NEGLIGIBLE for c, w in term.contrasts.items()}
            contrasts = {c: w[kept] for c, w in term.contrasts.items() if not spoilt[c].any()}
            names = [column for column, keep in zip(term.names, kept, strict=True) if keep]
            values = term.values[:, kept]
            self.terms.append(replace(term, names=names, values=values, contrasts=contrasts))
            self.used += [name] if contrasts else []
            if len(contrasts) < len(spoilt):
                tied = np.abs(ties[:, np.any(list(spoilt.values()), axis=0)]) > _NEGLIGIBLE
                others = dict.fromkeys(taken[n][0] for n in owners[tied.any(axis=1) & ~own])
                effect = "the effect of some of its levels" if contrasts else "its effect"
                self.unused[name] = (
                    f"{effect} cannot be told from that of {', '.join(others) or 'the subjects'}"
                )

    def _independent(
        self, terms: Sequence[tuple[str, Term]]
    ) -> tuple[list[tuple[str, Term]], Array]:
        """Return the terms that there is room for, and which of their columns add something."""
        basis, taken, is_new = np.empty((len(self.rows), 0)), [], []
        for name, term in terms:
            own = []
            for column, rest in zip(
                term.values.T, self._less_intercepts(term.values).T, strict=True
            ):
                rest = rest - basis @ (basis.T @ rest)
                own.append(np.linalg.norm(rest) > _LEAST_NEW * np.linalg.norm(column))
                if own[-1]:
                    basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            if len(self.intercepts) + basis.shape[1] >= len(self.rows):
                break
            taken.append((name, term))
            is_new += own
        return taken, np.array(is_new, bool)

    def _less_intercepts(self, values: Array) -> Array:
        sums = np.zeros((len(self.intercepts), values.shape[1]))
        np.add.at(sums, self.blocks, values)
        return values - (sums / np.bincount(self.blocks)[:, None])[self.blocks]
