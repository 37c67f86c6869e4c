"""Reading a person's age and sex from their covariates, however their table spells them."""

import math
from collections.abc import Mapping, Sequence

from dwiatlas.cohort.covariate_values import tidied
from dwiatlas.configs.covariate_names import AGE_UNITS, preference, role_of, words_of
from dwiatlas.io.tables import MISSING
from dwiatlas.norms.design import Person
from dwiatlas.template.strata import number_of


def person_of(covariates: Mapping[str, str], sexes: Sequence[str] = ()) -> Person:
    """Give the age in years and the sex, which is spelt as in `sexes` if it is one of those.

    Examples
    --------
    >>> person_of({"Age (months)": "30", "gender": "F"}, ["female", "male"])
    Person(age=2.5, sex='female')
    """
    known = sorted((name for name in covariates if covariates[name] != MISSING), key=preference)
    age = sex = None
    if column := next((name for name in known if role_of(name) == "age"), None):
        unit = next((AGE_UNITS[word] for word in words_of(column) if word in AGE_UNITS), 1.0)
        age = None if math.isnan(number := number_of(covariates[column])) else number * unit
    if column := next((name for name in known if role_of(name) == "sex"), None):
        *levels, own = tidied(column, [*sexes, covariates[column]])
        sex = sexes[levels.index(own)] if own in levels else own
    return Person(age, sex)
