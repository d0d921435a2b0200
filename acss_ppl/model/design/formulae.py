"""The variables of a Bambi formula, and how each of its columns is made of them.

Bambi's terms are typed already, by the library `formulae`. A term is a product of components, and each
component names the columns of the frame that it reads.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.model.design.expressions import Lookup, Product, Value
from acss_ppl.model.design.matching import (
    Dictionary,
    Match,
    function_match,
    match_of,
    smooth_match,
)
from acss_ppl.model.design.terms import OTHER, SPLINE
from acss_ppl.model.design.variables import Covariate, are_one_grouping, varies

_MAX_COLUMNS = 1000
"""Of one term. A wider product is not traced, and its columns are then matched like any constants."""


def columns_of_formulas(designs: Sequence[Any], frame: pd.DataFrame) -> Dictionary:
    """Return the variables and columns of the design matrices of a Bambi model's parameters.

    `designs` has one of formulae's `DesignMatrices` for each parameter with a formula. The first is
    that of the main formula, which has the response.
    """
    terms = []
    group_factors = []
    for design in designs:
        terms += list(design.common.terms.values()) if design.common is not None else []
        for term in design.group.terms.values() if design.group is not None else ():
            # In `(x | g)` the expression is x, and the factor is g.
            terms.append(term.expr)
            group_factors.append(term.factor)
    components = [c for term in [*terms, *group_factors] for c in getattr(term, "components", ())]
    dictionary = Dictionary()
    for name in dict.fromkeys(k for c in components for k in _names_in(c, frame)):
        uses = [c for c in components if name in c.var_names]
        covariate = _variable(name, frame[name], uses)
        if varies(covariate.values):
            dictionary.add_variable(covariate)
    for term in terms:
        # This records each component's own columns, so only products remain. An intercept has none.
        parts = [_matches(c, frame, dictionary) for c in getattr(term, "components", ())]
        if len(parts) > 1 and np.prod([len(part) for part in parts]) <= _MAX_COLUMNS:
            for factors in product(*parts):
                expression = Product(tuple(match.expression for _, match in factors))
                of_product = tuple(c for _, match in factors for c in match.components)
                column = np.prod([values for values, _ in factors], axis=0)
                # It skips a constant, and an affine map of a column that it has: the first match stays.
                dictionary.add_column(column, Match(expression, of_product))
    _add_trials(designs[0], frame, dictionary)
    return dictionary


def _names_in(component: Any, frame: pd.DataFrame) -> list[str]:
    """Return the frame's columns that a component reads, in the frame's order."""
    return [name for name in frame.columns if name in component.var_names]


def _variable(name: str, column: pd.Series, uses: Sequence[Any]) -> Covariate:
    """Return a column as a number, or as a factor if it is text or is only ever used as one."""
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float)
        if not all(_has_a_level_for_each_value(use, values) for use in uses):
            return Covariate(name, values)
    categories = pd.Categorical(column).remove_unused_categories()
    labels = list(map(str, categories.categories))
    # Bambi's reference level comes first, so that effects are its contrasts.
    shown = {str(level) for use in uses for level in _levels_with_columns(use)}
    order = sorted(range(len(labels)), key=lambda code: labels[code] in shown)
    codes = np.argsort(order)[categories.codes]
    return Covariate(name, codes, tuple(labels[code] for code in order))


def _levels_with_columns(component: Any) -> Sequence[Any]:
    contrasts = getattr(component, "contrast_matrix", None)
    return () if contrasts is None else contrasts.labels


def _matrix(component: Any, n_rows: int) -> Array:
    return np.asarray(component.value, float).reshape(n_rows, -1)


def _has_a_level_for_each_value(component: Any, values: Array) -> bool:
    """Tell whether a Bambi component is a factor that groups the rows just as `values` do."""
    if component.kind != "categoric":
        return False
    patterns = np.unique(_matrix(component, len(values)), axis=0, return_inverse=True)[1]
    return are_one_grouping(patterns.ravel(), values)


def _matches(
    component: Any, frame: pd.DataFrame, dictionary: Dictionary
) -> list[tuple[Array, Match]]:
    """Return each column of a component with how it is made, and add those to the dictionary.

    A column that cannot be traced becomes a variable of its own. The variables that it reads then get a
    `no_effect_because`, since the mean cannot be worked out at other values of them.
    """
    names = [name for name in _names_in(component, frame) if name in dictionary.covariates]
    matrix = _matrix(component, len(frame))
    if component.name.startswith("hsgp("):  # Its value is the variables themselves.
        return []
    matches = []
    for k, column in enumerate(matrix.T):
        match = _traced(column, names, matrix.shape[1], dictionary)
        if match is None:
            name = component.name if matrix.shape[1] == 1 else f"{component.name}[{k}]"
            match = match_of(dictionary.add_variable(Covariate(name, column, made_of=tuple(names))))
            reason = f"the mean also reads it through {component.name}"
            for used in names:
                untraced = replace(dictionary.covariates[used], no_effect_because=reason)
                dictionary.covariates[used] = untraced
        dictionary.add_column(column, match)
        matches.append((column, match))
    return matches


def _traced(
    column: Array, names: Sequence[str], n_columns: int, dictionary: Dictionary
) -> Match | None:
    """Return a column as a function of the variables that it reads, or None if it cannot be told."""
    if not varies(column):
        return dictionary.affine_match(column)
    if len(names) != 1:
        return dictionary.product_matches([column]).get(0) if names else None
    variable = dictionary.covariates[names[0]]
    grouping = variable.as_grouping()
    table = grouping.means_of(column)
    # A function of the variable has one value wherever the variable has.
    if not np.allclose(table[grouping.codes], column):
        return None
    if variable.is_factor:
        return Match(Lookup(Value(variable.name), table), match_of(variable).components)
    alone = Dictionary()
    alone.add_variable(variable)
    match = alone.affine_match(column) or function_match(column, variable)
    # A column of two or three values is a step, such as a threshold, and gets no spline.
    is_a_step = np.unique(column).size <= min(3, variable.n_distinct)
    if match is not None or is_a_step:
        return match
    return smooth_match(column, variable, SPLINE if n_columns > 1 else OTHER)


def _add_trials(design: Any, frame: pd.DataFrame, dictionary: Dictionary) -> None:
    """Add the column of trials in a response such as `p(successes, trials)`."""
    if design.response is None or design.response.kind != "proportion":
        return
    # Its two columns are the successes and the trials.
    trials = np.asarray(design.response.design_matrix)[:, 1]
    for name in frame.columns:
        is_new = name in design.response.term.term.var_names and name not in dictionary.covariates
        if is_new and varies(trials) and np.array_equal(frame[name], trials):
            dictionary.add_variable(Covariate(name, trials.astype(float)))
