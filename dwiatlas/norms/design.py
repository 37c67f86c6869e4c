"""The linear model of age and sex that the norms are fitted by, at every voxel and fixel."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, pstdev
from typing import Self

import numpy as np

from dwiatlas.compute.arrays import Array

_SUBJECTS_PER_TERM = 10
_SUBJECTS_FOR_A_CURVE = 40
_FEWEST_ALIKE = 5  # The fewest people of each sex, and the fewest different ages.
_AGE_MARGIN = 1.15  # How many times older or younger than every control a new scan may be.


@dataclass(frozen=True)
class Person:
    """Someone's age in years, and their sex. Either may be unknown."""

    age: float | None = None
    sex: str | None = None


@dataclass(frozen=True)
class Design:
    """The columns of the model, and all that is kept of the controls' rows.

    Attributes
    ----------
    terms : list of str
        Any of "age", "age squared" and "sex". They follow the constant column.
    gram : list of lists
        X'X, of the controls' design matrix X.
    age_centre, age_scale : float
        An age enters as (age - centre) / scale.
    sexes : list of str
        The two that are coded as -0.5 and 0.5, if sex is a term.
    age_limits : list of float
        The youngest and the oldest that may be compared, if the controls' ages are known.
    """

    terms: list[str]
    gram: list[list[float]]
    age_centre: float
    age_scale: float
    sexes: list[str]
    age_limits: list[float]

    @classmethod
    def of(cls, controls: Sequence[Person]) -> Self:
        """Choose the terms that so many controls can support."""
        ages = [each.age for each in controls if each.age is not None]
        counts = Counter(each.sex for each in controls if each.sex).most_common(2)
        sexes = sorted(sex for sex, count in counts if count >= _FEWEST_ALIKE)
        has_age = len(ages) >= _SUBJECTS_PER_TERM and len(set(ages)) >= _FEWEST_ALIKE
        supported = {
            "age": has_age,
            "age squared": has_age and len(ages) >= _SUBJECTS_FOR_A_CURVE,
            "sex": len(sexes) == 2 and len(controls) >= _SUBJECTS_PER_TERM * (1 + has_age),
        }
        terms = [term for term, is_supported in supported.items() if is_supported]
        centre, scale = map(_rounded, (fmean(ages), pstdev(ages))) if has_age else (0.0, 1.0)
        limits = [min(ages) / _AGE_MARGIN, max(ages) * _AGE_MARGIN] if ages else []
        coding = centre, scale, sexes * ("sex" in terms), list(map(_rounded, limits))
        matrix = cls(terms, [], *coding).matrix(controls)
        return cls(terms, (matrix.T @ matrix).tolist(), *coding)

    @property
    def subjects(self) -> int:
        """The number of controls."""
        return round(self.gram[0][0])

    def row(self, person: Person) -> Array:
        """Code one person, (1 + terms,). What is not known of them is NaN."""
        age = math.nan if person.age is None else (person.age - self.age_centre) / self.age_scale
        sex = self.sexes.index(person.sex) - 0.5 if person.sex in self.sexes else math.nan
        coded = {"age": age, "age squared": age**2 - 1, "sex": sex}
        return np.array([1, *(coded[term] for term in self.terms)])

    def matrix(self, controls: Sequence[Person]) -> Array:
        """Code the controls, (N, 1 + terms). An unknown value counts as the middle one."""
        return np.nan_to_num(np.array(list(map(self.row, controls))))


def _rounded(value: float) -> float:
    """Keep two digits, so that no one person's age is stored."""
    return float(f"{value:.2g}")
