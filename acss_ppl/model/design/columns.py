"""The columns of a new term, as expressions with frozen knots and centres.

Each column is centred, and what it adds to the model has unit variance, so one prior suits all. Where the
model has a term's lower-order relatives, the term also leaves their coefficients their meaning:

    a curve f(x), beside x       f(x) − c·x, with c the mean of f′(x), so x's coefficient is the mean slope
    a product x·z, beside x, z   (x − x̄)(z − z̄), so x's coefficient is its slope at the average z

Neither changes which means the model can reach.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline, PPoly

from acss_ppl.base.arrays import Array
from acss_ppl.base.splines import DEGREE, cubic_basis, quantile_knots
from acss_ppl.model.design.design import Design
from acss_ppl.model.design.expressions import (
    Affine,
    Expression,
    Function,
    Lookup,
    NearestLevel,
    PiecewiseCubic,
    Power,
    Product,
    Value,
    indicator,
    shifted,
)
from acss_ppl.model.design.terms import (
    GROUP_MEAN,
    IDENTITY,
    INDICATORS,
    LOG,
    POWER,
    SEASON,
    SPLINE,
    Component,
    Term,
)
from acss_ppl.model.design.variables import Covariate, varies

_MAX_INDICATORS = 200
IsPresent = Callable[[Term], bool]
"""Tells whether the model, with all that is being added to it, has a term."""


def columns_of(term: Term, design: Design, is_present: IsPresent) -> list[Expression]:
    """Return a term's columns, without any grouping. Raise `ValueError` if the data cannot have it."""
    if not term.components:
        return [Affine(1.0)]
    line = None
    if len(term.components) == 1:
        (component,) = term.components
        has_line = is_present(Term((Component(component.variable),), term.parameter))
        columns = _literal_columns(component, design, has_line and not term.group)
        # Splines come centred and scaled.
        if component.function == SPLINE:
            return columns
        if has_line and not term.group and component.function in (LOG, POWER):
            line = design.values[component.variable]
    else:
        factors = [_factor(term, k, design, is_present) for k in range(len(term.components))]
        columns = [Product(parts) for parts in product(*factors)]
    is_factor = term.function == INDICATORS or (
        term.function == IDENTITY and design.by_name[term.variables[0]].is_factor
    )
    standardised: list[Expression] = []
    for column in columns:
        values = column(design.values)
        if varies(values):
            # However rare a level is, its indicator is scaled as one for half of the rows would be.
            scale = 0.5 if is_factor else float(_beyond(values, line).std())
            standardised.append(shifted(column, float(values.mean()), scale))
    if not standardised:
        raise ValueError(f"The term {term.formula!r} is the same in every row.")
    return standardised


def _beyond(columns: Array, line: Array | None) -> Array:
    """Return what columns have beyond a line. That is all that a curve adds, and so sets its scale."""
    if line is None or np.unique(line).size <= 2:
        return columns
    centred = (line - line.mean()).ravel()
    flat = columns.reshape(centred.size, -1)
    return flat - np.outer(centred, centred @ flat / (centred @ centred))


def _factor(term: Term, position: int, design: Design, is_present: IsPresent) -> list[Expression]:
    """Return one component's columns in a product. They are centred if the rest is a term too."""
    columns = _literal_columns(term.components[position], design, has_line=False)
    rest = term.components[:position] + term.components[position + 1 :]
    if not is_present(Term(rest, term.parameter)):
        return columns
    return [shifted(column, float(column(design.values).mean())) for column in columns]


def _literal_columns(component: Component, design: Design, has_line: bool) -> list[Expression]:
    """Return the columns of one factor of a term, such as `bs(x)` or `C(g)`, as expressions.

    `has_line` says that the model has the variable's line already, which matters to splines and curves.
    """
    variable = design.by_name[component.variable]
    x = Value(variable.name)
    function = component.function
    if function == INDICATORS or (function == IDENTITY and variable.is_factor):
        return _indicators(variable)
    if variable.is_factor and not (function == GROUP_MEAN and len(variable.labels) == 2):
        raise ValueError(
            f"The term {component.formula!r} needs numbers, and {variable.name!r} has labels."
        )
    if function == SPLINE:
        return _splines(variable, int(component.number), has_line)
    if function == SEASON:
        return _harmonics(component, variable)
    if function == GROUP_MEAN:
        grouping = design.by_name[component.within]
        means = grouping.as_grouping().means_of(variable.values)
        return [Lookup(codes_of(grouping), means)]
    if function == IDENTITY:
        return [x]
    return [_curve(component, variable, has_line)]


def codes_of(variable: Covariate) -> Expression:
    """Return the position of each entry's value among the variable's levels or distinct values."""
    if variable.is_factor:
        return Value(variable.name)
    return NearestLevel(Value(variable.name), np.unique(variable.values))


def _indicators(variable: Covariate) -> list[Expression]:
    """Return an indicator for each of a variable's levels or distinct values but the first."""
    grouping = variable.as_grouping()
    codes = np.unique(grouping.codes)
    if codes.size > _MAX_INDICATORS:
        raise ValueError(
            f"{variable.name!r} has {codes.size} distinct values, which are too many for a factor. "
            "Use group effects or a spline."
        )
    x = Value(variable.name)
    if variable.is_factor:
        return [indicator(x, code, len(grouping.labels)) for code in codes[1:]]
    # Between a number's levels the mean runs straight, so its slope is that of the neighbouring steps.
    levels = np.unique(variable.values)
    return [PiecewiseCubic.broken_line(x, levels, 1.0 * (codes == code)) for code in codes[1:]]


def _curve(component: Component, variable: Covariate, has_line: bool) -> Expression:
    """Return a logarithm or a power, less its mean slope if the model has the line."""
    x = Value(variable.name)
    values = variable.values
    exponent = component.number
    if component.function == POWER and exponent == 2 and has_line:
        return Power(shifted(x, float(values.mean())), 2)
    is_log = component.function == LOG
    curve = Function("log", shifted(x, -component.number)) if is_log else Power(x, exponent)
    with np.errstate(all="ignore"):
        is_defined = np.isfinite(curve({variable.name: values})).all()
        slope = np.mean(
            1 / (values + component.number) if is_log else exponent * values ** (exponent - 1)
        )
    if not is_defined:
        raise ValueError(
            f"The term {component.formula!r} is not defined in every row: the smallest "
            f"{variable.name!r} is {values.min():g}."
        )
    return (
        Affine(0.0, (1.0, -float(slope)), (curve, x)) if has_line and np.isfinite(slope) else curve
    )


def _harmonics(component: Component, time: Covariate) -> list[Expression]:
    """Return sin and cos of 2πk (t − min t) / period for each harmonic k, less any that is constant."""
    columns: list[Expression] = []
    for harmonic in range(1, component.harmonics + 1):
        period = component.number / harmonic
        angle = shifted(Value(time.name), float(time.values.min()), period / (2 * np.pi))
        waves = (Function(name, angle) for name in ("sin", "cos"))
        # At two steps a cycle the sine is zero throughout.
        columns += [wave for wave in waves if np.ptp(wave({time.name: time.values})) > 1e-6]
    return columns


def spline_basis(values: Array, degrees_of_freedom: int) -> Array:
    """Return the B-splines of `bs(x, df)` with the constant among them, of shape (n, df + 1)."""
    return cubic_basis(values, quantile_knots(values, degrees_of_freedom - 1))


def _splines(variable: Covariate, degrees_of_freedom: int, has_line: bool) -> list[Expression]:
    """Return centred, orthogonal splines from the smoothest on, the k-th with standard deviation 1/k.

    Equal priors on their coefficients then favour a smooth curve (Demmler and Reinsch, 1975). With
    `has_line` each has a mean slope of zero, and that deviation is of its part beyond the line.
    """
    values = variable.values.ravel()
    if variable.n_distinct <= DEGREE:
        raise ValueError(f"A spline of {variable.name!r} needs over {DEGREE} distinct values.")
    knots = quantile_knots(values, degrees_of_freedom - 1)
    padded = np.pad(knots, DEGREE, mode="edge")
    basis = cubic_basis(values, knots)
    constraints = [basis.mean(axis=0)]
    if has_line:
        slopes = BSpline(padded, np.eye(basis.shape[1]), DEGREE)(values, nu=1)
        constraints.append(slopes.mean(axis=0) * values.std())
    weights = linalg.null_space(np.array(constraints))
    added = _beyond(basis @ weights, values if has_line else None)
    _, sizes, rotation = np.linalg.svd(added / np.sqrt(values.size), full_matrices=False)
    is_identified = sizes > 1e-6 * sizes[0]
    weights = weights @ rotation[is_identified].T / sizes[is_identified]
    second_differences = np.diff(weights, n=2, axis=0)
    weights = weights @ np.linalg.eigh(second_differences.T @ second_differences)[1]
    # The sign of an eigenvector is arbitrary, and must not differ between machines.
    weights *= np.where(weights[-1] + 0.1 * weights[0] < 0, -1, 1)
    curves = (BSpline(padded, column / k, DEGREE) for k, column in enumerate(weights.T, 1))
    return [PiecewiseCubic.of(Value(variable.name), PPoly.from_spline(c)) for c in curves]
