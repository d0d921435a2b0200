"""The terms that a design could have. The battery scores them, and `mend` fits them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy import stats

from acss_ppl.base.splines import DEGREE
from acss_ppl.model.design.design import Design
from acss_ppl.model.design.reading import MAX_LEVELS
from acss_ppl.model.design.terms import (
    GROUP_MEAN,
    IDENTITY,
    INDICATORS,
    LOG,
    POWER,
    SPLINE,
    Component,
    Term,
    term_of,
)
from acss_ppl.model.design.variables import Covariate, Grouping, varies
from acss_ppl.model.families import MEAN

MAX_COVARIATES = 50
"""The best of more would be mostly chance."""
MAX_IN_PRODUCTS = 10
"""The first so many covariates make 45 pairs."""
MAX_WITH_SPLINES = 10
_ROWS_A_SPLINE_COLUMN = 20
_MAX_SPLINE_COLUMNS = 14
_ROWS_A_FINER_COLUMN = 8
_MAX_FINER_COLUMNS = 40
"""A spline's columns are limited by the rows and by a cap; more loosely for `finer_spline`."""
_SMALLER_SPLINES = (4, 6, 9)
_MAX_VALUES_OF_A_FACTOR = 8
"""A number with no more distinct values may be a dose or a grade, whose levels follow no curve."""
_MIN_RATIO_FOR_A_LOG = 2
"""Of the largest value to the smallest. Over less, a logarithm is a line or a square."""
_MIN_SKEW_FOR_A_LOG = 1


def searched(design: Design) -> list[Covariate]:
    """Return the covariates along which misfit is sought, in the order of the design.

    Constants are left out, and factors with too many levels. Only a factor has `labels`.
    """
    usable = [c for c in design.covariates if len(c.labels) <= MAX_LEVELS and varies(c.values)]
    return usable[:MAX_COVARIATES]


def largest_spline(covariate: Covariate, n_rows: int) -> int:
    """Return the degrees of freedom of the most flexible spline that is tried; 0 if none is."""
    size = min(covariate.n_distinct - 1, n_rows // _ROWS_A_SPLINE_COLUMN, _MAX_SPLINE_COLUMNS)
    return size if size > 2 and not covariate.is_factor else 0


def finer_spline(design: Design, covariate: Covariate, n_rows: int) -> Term:
    """Return a spline with twice the columns of the model's own curve, if the data are enough for that."""
    terms = (fitted for fitted in design.terms if covariate.name in fitted.term.variables)
    n_columns = sum(fitted.columns.shape[-1] for fitted in terms if fitted.term.parameter == MEAN)
    affordable = min(n_rows // _ROWS_A_FINER_COLUMN, covariate.n_distinct - 1, _MAX_FINER_COLUMNS)
    size = max(min(2 * n_columns, affordable), largest_spline(covariate, n_rows), DEGREE + 1)
    return term_of(covariate.name, SPLINE, size)


def has_a_useful_log(covariate: Covariate) -> bool:
    """Tell whether a numeric variable is positive, and spans enough for its logarithm to bend."""
    lowest = covariate.values.min()
    return bool(lowest > 0 and covariate.values.max() > _MIN_RATIO_FOR_A_LOG * lowest)


def curvature_terms(covariate: Covariate, parameter: str = MEAN) -> list[Term]:
    """Return the curves of one coefficient in a numeric variable, the monotone ones first."""
    if covariate.is_factor or covariate.n_distinct <= 2:
        return []
    name = covariate.name
    terms = []
    if has_a_useful_log(covariate):
        terms.append(term_of(name, LOG, parameter=parameter))
    elif covariate.values.min() == 0 and stats.skew(covariate.values, None) > _MIN_SKEW_FOR_A_LOG:
        # A tenth of a typical value, or 1 for counts, keeps the zeros near the rest.
        tenth = np.median(covariate.values[covariate.values > 0]) / 10
        shift = float(f"{tenth:.1g}") if np.any(covariate.values % 1) or tenth > 1 else 1
        terms.append(term_of(name, LOG, shift, parameter))
    return [*terms, term_of(name, POWER, 2, parameter)]


def splines(covariate: Covariate, n_rows: int, parameter: str = MEAN) -> list[Term]:
    """Return the flexible curves in a numeric variable, from the stiffest."""
    if not covariate.is_factor and 3 < covariate.n_distinct <= _MAX_VALUES_OF_A_FACTOR:
        return [term_of(covariate.name, INDICATORS, parameter=parameter)]
    largest = largest_spline(covariate, n_rows)
    sizes = [size for size in _SMALLER_SPLINES if size < largest] + [largest] * (largest > 0)
    return [term_of(covariate.name, SPLINE, size, parameter) for size in sizes]


def as_in_the_model(covariate: Covariate, design: Design) -> Component:
    """Return the variable itself, or its logarithm if that is how the mean has it."""
    functions = [term.function for term in design.terms_with(covariate.name)]
    is_logged = LOG in functions and IDENTITY not in functions and covariate.values.min() > 0
    return Component(covariate.name, LOG if is_logged else IDENTITY)


def products(design: Design) -> Iterator[Term]:
    """Yield the products of two of the first covariates.

    Attributes, which have a value for each alternative of a choice, take no part.
    """
    covariates = [c for c in searched(design) if not c.is_attribute][:MAX_IN_PRODUCTS]
    for pair in combinations(covariates, 2):
        yield Term(tuple(as_in_the_model(covariate, design) for covariate in pair))


def varying_within(covariates: Sequence[Covariate], grouping: Grouping) -> list[Covariate]:
    """Return the numbers and two-level factors that differ within groups.

    An attribute is left out: it has a value for each alternative of a choice, so no one value a row.
    """
    usable = (c for c in covariates if len(c.labels) <= 2 and not c.is_attribute)
    # A row in no group has the code -1.
    is_grouped = grouping.codes >= 0
    return [
        covariate
        for covariate in usable
        if not np.allclose(
            grouping.means_of(covariate.values)[grouping.codes][is_grouped],
            covariate.values[is_grouped],
            rtol=0,
            atol=1e-9 * np.ptp(covariate.values),
        )
    ]


def group_mean_terms(design: Design, grouping: Grouping) -> Iterator[Term]:
    """Yield Mundlak's terms: each group's mean of a covariate that differs within and between groups."""
    for covariate in varying_within(searched(design), grouping):
        if np.ptp(grouping.means_of(covariate.values)) > 1e-6 * np.ptp(covariate.values):
            yield Term((Component(covariate.name, GROUP_MEAN, within=grouping.name),))
