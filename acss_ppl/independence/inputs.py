"""What the columns x and y are: numbers, counts, two values, or categories."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import NoStableFit
from acss_ppl.base.tables import Column, Table, read_column, read_table, require_aligned
from acss_ppl.base.tables.table import stacked
from acss_ppl.independence.regression.covariates import Covariates
from acss_ppl.independence.regression.glm import NegativeBinomial, posterior_mode
from acss_ppl.independence.regression.selection import order_of_entry

MAX_CATEGORIES = 50
"""Each has its own regression, and its own direction in the statistic."""
ROWS_A_COLUMN = 8
"""With this many rows for each column, a regression for counts or categories can use them all."""
_LARGEST_COUNT = 1e9
"""Beyond it the log-likelihood of a count loses its digits, and whole numbers are as good as real."""
_MARGIN_FOR_COUNTS = 2.0
"""In log-likelihood. Where both models fit alike, the normal one has an exact test."""
_NEAR_ZERO = 0.25
"""Of the mean. Whole numbers that stay above it, like weights in pounds, are no counts for being
skewed; they are counts only if a log link fits their mean better."""
_PAIRS_WITH_AN_ORDER = ({"no", "yes"}, {"n", "y"}, {"false", "true"}, {"0", "1"})


def with_unlabelled(x: Column, z: Table, unlabelled: Any) -> tuple[Column, Table]:
    """Return x and z, followed by the further rows in the pair `unlabelled`."""
    if not isinstance(unlabelled, tuple | list) or len(unlabelled) != 2:
        raise ValueError("unlabelled must be a pair (x, z) of further rows.")
    more_x = read_column(unlabelled[0], "the unlabelled x")
    more_z = table_or_nothing(unlabelled[1], "the unlabelled z", len(more_x))
    require_aligned(**{"the unlabelled x": more_x, "the unlabelled z": more_z})
    return stacked(x, more_x), z.followed_by(more_z)


def table_or_nothing(z: Any, argument: str, n_rows: int, frame: Any = None) -> Table:
    """Read a table, or for None return one with `n_rows` rows and no columns. Errors name `argument`."""
    return Table(argument, (), n_rows) if z is None else read_table(z, argument, frame=frame)


def count_of_values(column: Column) -> int:
    """Return the number of a column's distinct values, or raise a `ValueError` if it is constant."""
    column.require_covariate()
    count = len(column.categories()[1])
    if count < 2:
        raise ValueError(f"{column.title} is constant, so there is nothing to test.")
    return count


def require_few_categories(column: Column) -> None:
    """Raise a `ValueError` if a column has more than `MAX_CATEGORIES` distinct values."""
    if (count := count_of_values(column)) > MAX_CATEGORIES:
        raise ValueError(
            f"{column.title} has {count} categories; at most {MAX_CATEGORIES} can be tested. "
            "Merge the rare ones."
        )


def as_responses(y: Column) -> Array:
    """Return y as columns of numbers, of shape (n, k).

    Numbers stay as they are, ordered categories become their codes, and other categories become an
    indicator for each but the first.
    """
    count = count_of_values(y)
    if not y.is_categorical:
        return y.numbers()[:, None]
    codes = y.categories()[0][:, None]
    if y.is_ordered:
        return codes.astype(float)
    require_few_categories(y)
    return (codes == np.arange(1, count)).astype(float)


def direction_warnings(column: Column, alternative: str) -> list[str]:
    """Return a warning if a one-sided test must guess which of two labels is the larger."""
    if alternative == "two-sided" or not column.is_categorical or column.is_ordered:
        return []
    labels = column.categories()[1]
    spelled = [str(label).strip().lower() for label in labels]
    if len(labels) != 2 or (set(spelled) in _PAIRS_WITH_AN_ORDER and spelled[0] < spelled[1]):
        return []
    return [
        f"{column.title} has no order, so this one-sided test takes {labels[1]!r} to be above "
        f"{labels[0]!r}. Give it as ordered categories, or as True and False."
    ]


def family_by_type(x: Column) -> str:
    """Return "binary", "ordered", "categorical" or "continuous", from the column's type and values."""
    count = count_of_values(x)
    if count == 2:
        return "binary"
    if x.is_categorical:
        return "ordered" if x.is_ordered else "categorical"
    return "continuous"


def values_for(x: Column, family: str) -> Array:
    """Return x as the numbers that a model of this family takes, or raise if it cannot be one."""
    count = count_of_values(x)
    if family == "binary" and count != 2:
        raise ValueError(f'family="binary" needs two values; {x.title} has {count}.')
    if family in ("binary", "categorical", "ordered"):
        require_few_categories(x)
        return (x.ranks() if family == "ordered" else x.categories()[0]).astype(float)
    if x.is_categorical and (count == 2 or x.is_ordered):
        return x.categories()[0].astype(float)
    values = x.numbers()
    if family == "count" and not could_be_counts(values):
        raise ValueError(
            f'family="count" needs whole numbers from 0 to {_LARGEST_COUNT:,.0f} in {x.title}.'
        )
    return values


def could_be_counts(values: Array) -> bool:
    """Return whether the values are whole numbers, neither negative nor huge."""
    return bool(values.min() >= 0 and values.max() <= _LARGEST_COUNT and not np.any(values % 1))


def fits_better_as_counts(x: Array, covariates: Covariates) -> bool:
    """Return whether a negative binomial regression fits x clearly better than a rounded normal one.

    Ages and scores are whole numbers too, so the values alone do not say.
    """
    if not could_be_counts(x):
        return False
    max_columns = x.size // ROWS_A_COLUMN
    if len(covariates.sources) > max_columns:
        centred = x - covariates.intercept * x.mean()
        covariates = covariates.only(order_of_entry(covariates.unit, centred, max_columns))
    # `basis` is orthonormal, and spans z and the intercept.
    residual = x - covariates.basis @ (x @ covariates.basis)
    if residual.std() < 1e-8 * x.std():
        return False
    # `unit` has columns of unit norm, and the priors are for unit mean square.
    columns = covariates.unit * np.sqrt(x.size)
    # No column gets the narrower, estimated prior.
    is_doubtful = np.zeros(columns.shape[1], bool)
    try:
        mode = posterior_mode(NegativeBinomial(columns, covariates.intercept), x, is_doubtful)
    except NoStableFit:
        return False
    assert isinstance(mode.regression, NegativeBinomial)
    if x.min() <= _NEAR_ZERO * x.mean():
        as_counts = mode.regression.log_likelihood(mode.theta, x)
    else:
        as_counts = _rounded_normal_fit(x - mode.regression.mean(mode.theta))
    return as_counts > _rounded_normal_fit(residual) + _MARGIN_FOR_COUNTS


def _rounded_normal_fit(residual: Array) -> float:
    """Return Σ log[Φ((½ − |r|) / s) − Φ((−½ − |r|) / s)]: the fit of whole numbers as rounded normals.

    Here s is the root mean square of the residuals r. Taking |r| keeps both terms in the lower tail.
    """
    scale = np.sqrt(np.mean(residual**2))
    upper = special.log_ndtr((0.5 - np.abs(residual)) / scale)
    lower = special.log_ndtr((-0.5 - np.abs(residual)) / scale)
    return float(np.sum(upper + np.log(-np.expm1(lower - upper))))
