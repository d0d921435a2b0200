"""Coefficients that the data cannot tell apart. That is no misfit, so no p-value depends on it.

The variance inflation factor of a column is 1 / (1 − R²), with R² from its regression on the columns of
other variables. Its square root is how much wider the coefficient's interval is than it would be if the
column were uncorrelated with them. A variable's own curves and products are left out of that regression,
since their coefficients are not read one by one.
"""

from __future__ import annotations

import numpy as np

from acss_ppl.base.errors import listed
from acss_ppl.model.design.design import Design
from acss_ppl.model.design.terms import IDENTITY, LOG
from acss_ppl.model.design.variables import UNNAMED, varies

MAX_INFLATION = 10
"""The usual rule of thumb, at which an interval is over three times as wide."""
_UNIDENTIFIED = 1e8
"""An inflation factor above this counts as exact collinearity."""
_MAX_NAMED = 4


def inflation_factors(design: Design) -> dict[str, float]:
    """Return the variance inflation factor of each plain coefficient in the mean, by its name.

    It is empty with fewer than two columns, or with at least half as many as there are rows.
    """
    columns = []
    names = []
    owners = []
    for fitted in design.terms:
        if not (fitted.is_fitted_in_the_mean and fitted.term.function in (IDENTITY, LOG)):
            continue
        variable = design.by_name[fitted.term.variables[0]]
        # Only a variable's first term counts. Columns with three axes are a choice's attributes.
        is_first = variable.name not in owners
        for k, column in enumerate(
            fitted.columns.T if fitted.columns.ndim == 2 and is_first else ()
        ):
            coefficient = fitted.coefficients[k] if fitted.coefficients else ""
            # A level's inflation depends on the choice of a reference level, so it is not judged.
            is_judged = len(variable.labels) <= 2 and fitted.columns.shape[1] == 1
            # A factor with a column for every level loses the first, which the others determine.
            if varies(column) and not (k == 0 and fitted.columns.shape[1] == len(variable.labels)):
                columns.append((column - column.mean()) / column.std())
                names.append(
                    _name(coefficient, variable.name, variable.source) if is_judged else ""
                )
                owners.append(variable.name)
    if not 1 < len(columns) < design.size / 2:
        return {}
    # The ridge gives exactly collinear columns a finite factor, above `_UNIDENTIFIED`.
    correlations = np.corrcoef(columns) + np.eye(len(columns)) / (10 * _UNIDENTIFIED)
    factors = np.diag(np.linalg.inv(correlations))
    return {name: float(factor) for name, factor in zip(names, factors, strict=True) if name}


def _name(coefficient: str, variable: str, source: str) -> str:
    """Name a coefficient for a message, with its variable in brackets where that adds something."""
    if not coefficient or variable in coefficient:
        return coefficient or variable
    return coefficient if source == UNNAMED else f"{coefficient} ({variable})"


def collinearity_in_words(design: Design) -> str:
    """Return a sentence if some coefficients are collinear, and else the empty string."""
    inflated = {k: v for k, v in inflation_factors(design).items() if v > MAX_INFLATION}
    if not inflated:
        return ""
    worst = sorted(inflated, key=lambda name: -inflated[name])[:_MAX_NAMED]
    names = [name for name in inflated if name in worst]
    more = f" and {len(inflated) - len(names)} more" if len(inflated) > len(names) else ""
    subject = f"The coefficient{'s' if len(names) > 1 else ''} of {listed(names)}{more}"
    others = "" if len(names) > 1 else " from the others"
    largest = max(inflated.values())
    if largest > _UNIDENTIFIED:
        return f"{subject} cannot be told apart{others}: their columns are exactly collinear."
    return (
        f"{subject} can hardly be told apart{others}: collinearity makes an interval up to "
        f"{np.sqrt(largest):.0f} times as wide."
    )
