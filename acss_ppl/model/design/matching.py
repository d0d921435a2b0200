"""Tells which columns are variables, and which are functions of other variables.

A model holds its predictors as columns of numbers. Each is matched, by its values alone, to the first of
these that fits it exactly:

1. an affine map of a variable, one level of a factor, or a factor's codes in another order;
2. a polynomial, logarithm, root or reciprocal of a variable, or a member of a smooth basis of one;
3. a product of two other columns;
4. one of a run of disjoint indicators, or of a set of B-splines, which together are one new variable.

A column that fits none is a variable of its own. No name has a say, except in which of two equivalent
columns is the variable.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np
from scipy import stats

from acss_ppl.base.arrays import Array
from acss_ppl.model.design.expressions import (
    Affine,
    Expression,
    Function,
    Lookup,
    PiecewiseCubic,
    Power,
    Product,
    Value,
    indicator,
    shifted,
)
from acss_ppl.model.design.terms import IDENTITY, LOG, OTHER, POWER, SPLINE, Component
from acss_ppl.model.design.variables import (
    UNNAMED,
    Covariate,
    are_one_grouping,
    unused_name,
    varies,
)

_EXACT = 1e-7
"""The largest error of an exact match, in standard deviations. It allows for a cube of calendar years."""
_N_ROWS_SCREENED = 300
_MAX_ROUGHNESS = 0.15
"""Of one column's ranks along another. It is about 2 for unrelated columns, and near 0 for a function."""
_MIN_VALUES_FOR_A_BASIS = 20
_MIN_BASIS_COLUMNS = 3
_MAX_INTERPOLATION_ERROR = 1e-4
"""The median, in standard deviations. Measured values are never so smooth along another column."""
_MIN_SPLINES = 5
_MAX_FACTORS_OF_PRODUCTS = 120
_MAX_LEVELS_IN_PRODUCTS = 12
_SKETCH_SIZE = 8
_MIN_OVERLAP_AVOIDED = 3
"""Unrelated indicators that should share this many rows share none once in twenty times."""


@dataclass(frozen=True, eq=False)
class Column:
    """A column that a model holds, as the variable that it would be if it matched no other."""

    covariate: Covariate
    array: str = ""
    """The name of the array that it is a column of, if that has several."""

    @property
    def values(self) -> Array:
        """The column's value for each entry of the response."""
        return self.covariate.values


@dataclass(frozen=True, eq=False)
class Match:
    """How a column is made of variables."""

    expression: Expression
    components: tuple[Component, ...] = ()
    """The kind of term that it is. A constant has none."""


@dataclass(eq=False)
class Dictionary:
    """Variables, and the columns that are known to be made of them."""

    covariates: dict[str, Covariate] = field(default_factory=dict)
    columns: list[tuple[Array, Match]] = field(default_factory=list)
    """Each known column's values and how it is made. No column is constant, or an affine map of another."""
    _by_fingerprint: dict[tuple[float, ...], int] = field(default_factory=dict)

    def copy(self) -> Dictionary:
        """Return a dictionary to which more can be added without changing this one."""
        return Dictionary(dict(self.covariates), list(self.columns), dict(self._by_fingerprint))

    def add_variable(self, covariate: Covariate) -> Covariate:
        """Add a variable, under another name if its own is taken, and return it as it was added."""
        covariate = replace(covariate, name=unused_name(covariate.name, self.covariates))
        self.covariates[covariate.name] = covariate
        itself = match_of(covariate)
        n_levels = len(covariate.labels)
        if not covariate.is_factor:
            self.add_column(covariate.values, itself)
        elif n_levels <= _MAX_FACTORS_OF_PRODUCTS:
            for code in range(n_levels):
                level = indicator(itself.expression, code, n_levels)
                self.add_column(1.0 * (covariate.values == code), Match(level, itself.components))
        return covariate

    def add_column(self, values: Array, match: Match) -> None:
        """Record how a column is made, unless it is constant or an affine map of it is known."""
        if varies(values) and (key := fingerprint(values)) not in self._by_fingerprint:
            self._by_fingerprint[key] = len(self.columns)
            self.columns.append((values, match))

    def affine_match(self, values: Array) -> Match | None:
        """Return `values` as a constant, or as an affine map of a known column."""
        if not varies(values):
            return Match(Affine(float(values.flat[0])))
        position = self._by_fingerprint.get(fingerprint(values))
        if position is None:
            return None
        known, match = self.columns[position]
        expression = exact_fit(values, [known], [match.expression])
        return None if expression is None else Match(expression, match.components)

    def relabelling_match(self, values: Array) -> Match | None:
        """Return `values` as a one-to-one function of a known factor."""
        for factor in self.covariates.values():
            if factor.is_factor and values.ndim == 1 and are_one_grouping(values, factor.values):
                table = factor.as_grouping().means_of(values.astype(float))
                return Match(Lookup(Value(factor.name), table), match_of(factor).components)
        return None

    def product_matches(self, targets: Sequence[Array]) -> dict[int, Match]:
        """Return, by position, the targets that are products of two known columns."""
        matches: dict[int, Match] = {}
        factors = self.factors_of_products()
        for target, first, second in _possible_products(targets, [f[0] for f in factors]):
            if target not in matches:
                product = _product_match(targets[target], factors[first], factors[second])
                matches |= {} if product is None else {target: product}
        return matches

    def factors_of_products(self) -> list[tuple[Array, Match]]:
        """Return the known columns that are tried as a product's factors."""

        def has_few_levels(match: Match) -> bool:
            names = (component.variable for component in match.components)
            return all(len(self.covariates[k].labels) <= _MAX_LEVELS_IN_PRODUCTS for k in names)

        usable = [known for known in self.columns if known[0].ndim == 1]
        return [known for known in usable if has_few_levels(known[1])][:_MAX_FACTORS_OF_PRODUCTS]


def match_of(covariate: Covariate) -> Match:
    """Return the match of a variable with itself."""
    return Match(Value(covariate.name), (Component(covariate.name, IDENTITY),))


def fingerprint(values: Array) -> tuple[float, ...]:
    """Return numbers that columns share if each is an affine map of the other."""
    centred = values.ravel() - values.mean()
    positions = np.arange(1, centred.size + 1)
    # Two fixed, irregular directions. Centring, the norm and `abs` remove shift, scale and sign.
    directions = np.modf(np.outer([0.7548776662, 0.5698402910], positions * (positions % 97)))[0]
    return (values.ndim, *np.abs(directions @ centred / np.linalg.norm(centred)).round(5))


def exact_fit(
    values: Array, columns: Sequence[Array], expressions: Sequence[Expression]
) -> Affine | None:
    """Return `values` as an intercept and a combination of `columns`, if that leaves no residual."""
    matrix = np.column_stack([column.ravel() for column in columns]).astype(float)
    spreads = matrix.std(axis=0)
    if not np.isfinite(spreads).all() or not spreads.all():
        return None
    means = matrix.mean(axis=0)
    centred = values.ravel() - values.mean()
    standardised = (matrix - means) / spreads
    weights = np.linalg.lstsq(standardised, centred)[0]
    if np.abs(centred - standardised @ weights).max() > _EXACT * centred.std():
        return None
    weights /= spreads
    return Affine(float(values.mean() - means @ weights), tuple(weights), tuple(expressions))


def function_match(values: Array, variable: Covariate, allows_roots: bool = True) -> Match | None:
    """Return `values` as a polynomial or a logarithm of a numeric variable, or else as a root of it.

    A form is tried only if the variable has more distinct values than the form has coefficients.
    """
    name = variable.name
    x = Value(name)
    z = shifted(x, variable.values.mean(), variable.values.std())
    forms: list[tuple[Component, Sequence[Expression]]] = [
        (Component(name, POWER, 2), [Power(x, 2)]),
        (Component(name, LOG), [Function("log", x)]),
        (Component(name, LOG, 1), [Function("log1p", x)]),
        *((Component(name, POWER, p), [Power(x, p)]) for p in (0.5, -1) if allows_roots),
        *(
            (Component(name, POWER, degree), [Power(z, k) for k in range(1, degree + 1)])
            for degree in (2, 3, 4)
        ),
    ]
    for component, expressions in forms:
        if variable.n_distinct > len(expressions) + 1:
            with np.errstate(all="ignore"):
                columns = [expression({name: variable.values}) for expression in expressions]
                fit = exact_fit(values, columns, expressions)
            if fit is not None:
                return Match(fit, (component,))
    return None


def smooth_match(values: Array, variable: Covariate, function: str = OTHER) -> Match:
    """Return the spline through a column that is known to be a function of a numeric variable."""
    curve = PiecewiseCubic.through(Value(variable.name), variable.values, values)
    return Match(curve, (Component(variable.name, function),))


def _is_smooth_in(values: Array, variable: Covariate) -> bool:
    """Tell whether every other distinct value of the variable predicts the column at the rest."""
    if variable.n_distinct < _MIN_VALUES_FOR_A_BASIS:
        return False
    x, first, codes = np.unique(variable.values, return_index=True, return_inverse=True)
    y = values[first]
    if np.abs(values - y[codes]).max() > _EXACT * values.std():
        return False
    errors = np.abs(PiecewiseCubic.through(Value(""), x[::2], y[::2])({"": x[1::2]}) - y[1::2])
    # A column that is mostly zero would pass by that alone.
    is_informative = y[1::2] != np.median(y)
    # A cubic spline's error grows as the fourth power of the gaps, so few values are allowed more.
    limit = _MAX_INTERPOLATION_ERROR * values.std() * max(1, (100 / x.size) ** 4)
    return bool(is_informative.sum() > 2 and np.median(errors[is_informative]) < limit)


def _possible_functions(columns: Sequence[Array]) -> Array:
    """Return a matrix whose entry (i, j) tells whether column j may be a function of column i."""
    rows = np.unique(np.linspace(0, len(columns[0]) - 1, _N_ROWS_SCREENED).astype(int))
    ranks = stats.rankdata(np.array([column[rows] for column in columns]), axis=1)
    totals = ranks.var(axis=1) * rows.size
    roughness = np.array([np.sum(np.diff(ranks[:, row.argsort()]) ** 2, axis=1) for row in ranks])
    return roughness <= max(_MAX_ROUGHNESS, 15 / rows.size) * totals


def _possible_products(
    targets: Sequence[Array], factors: Sequence[Array]
) -> Iterator[tuple[int, int, int]]:
    """Yield each (target, i, j) for which the target seems to lie in the span of 1, fᵢ, fⱼ and fᵢfⱼ.

    All columns are first projected on a few random directions, which keeps exact linear relations.
    """
    if len(factors) < 2 or not targets:
        return
    rows = np.unique(np.linspace(0, len(factors[0]) - 1, 10 * _N_ROWS_SCREENED).astype(int))
    sketch = np.random.default_rng(0).normal(size=(_SKETCH_SIZE, rows.size))
    sketch -= sketch.mean(axis=1, keepdims=True)
    standardised = np.array([(f[rows] - f.mean()) / f.std() for f in factors])
    first, second = np.triu_indices(len(factors), 1)
    singles = standardised @ sketch.T
    products = np.array([(standardised * weights) @ standardised.T for weights in sketch])
    spans = np.stack([singles[first], singles[second], products[:, first, second].T], axis=-1)
    bases = np.linalg.qr(spans, mode="complete")[0]
    sketched = np.array([(t[rows] - t.mean()) / t.std() for t in targets]) @ sketch.T
    sketched /= np.maximum(np.linalg.norm(sketched, axis=1, keepdims=True), 1e-300)
    # Of each orthonormal basis, the first two vectors span fᵢ and fⱼ, the third is what their product
    # adds, and the rest lie outside the span.
    coordinates = bases.swapaxes(1, 2)[:, 2:] @ sketched.T
    needs_the_product = np.abs(coordinates[:, 0]) > 1e-5
    lies_in_the_span = np.abs(coordinates[:, 1:]).max(axis=1) < 1e-6
    for target, pair in np.argwhere((needs_the_product & lies_in_the_span).T):
        yield int(target), int(first[pair]), int(second[pair])


def _product_match(
    values: Array, first: tuple[Array, Match], second: tuple[Array, Match]
) -> Match | None:
    """Return `values` as an exact combination of two known columns and their product, or None.

    `first` and `second` each pair a column's values with what it is. They must share no variable.
    """
    components = first[1].components + second[1].components
    if len({component.variable for component in components}) < len(components):
        return None
    columns = [column - column.mean() for column, _ in (first, second)]
    parts = tuple(shifted(match.expression, column.mean()) for column, match in (first, second))
    fit = exact_fit(values, [*columns, columns[0] * columns[1]], [*parts, Product(parts)])
    return None if fit is None else Match(fit, components)


def find_variables(columns: Sequence[Column], dictionary: Dictionary) -> list[Match]:
    """Match each column, and add to `dictionary` the variables that this takes."""
    return _Search(columns, dictionary).matches


class _Search:
    """The steps of `find_variables`. Each settles some of the columns that are still open."""

    def __init__(self, columns: Sequence[Column], dictionary: Dictionary) -> None:
        self._columns = columns
        self._dictionary = dictionary
        self._matches: dict[int, Match] = {}
        n_known = len(dictionary.covariates)
        self._settle_known(range(len(columns)))
        set_aside = self._products_among(self._open())
        self._add_indicator_factors([k for k in self._open() if k not in set_aside])
        self._add_variables([k for k in self._open() if k not in set_aside])
        self._settle_products()
        self._add_variables(self._open())
        self.matches = [self._matches[k] for k in range(len(columns))]
        self._restore_the_order(n_known)

    def _open(self) -> list[int]:
        """Return the unmatched columns, with those that the user named first."""
        positions = [k for k in range(len(self._columns)) if k not in self._matches]
        return sorted(positions, key=lambda k: self._columns[k].covariate.source == UNNAMED)

    def _settle(self, position: int, match: Match | None) -> bool:
        """Record what the column at `position` is, if there is a `match`, and tell whether there was."""
        if match is not None:
            self._matches[position] = match
            if not self._columns[position].covariate.is_factor:
                self._dictionary.add_column(self._columns[position].values, match)
        return match is not None

    def _settle_known(self, positions: Sequence[int]) -> None:
        """Match the columns at `positions` to known variables that they only relabel, shift or rescale."""
        for k in positions:
            covariate = self._columns[k].covariate
            match = (
                self._dictionary.relabelling_match(covariate.values)
                if covariate.is_factor
                else None
            )
            if match is None and len(covariate.labels) <= 2:
                match = self._dictionary.affine_match(covariate.values)
            self._settle(k, match)

    def _numeric(self, positions: Sequence[int]) -> list[int]:
        covariates = ((k, self._columns[k].covariate) for k in positions)
        # An attribute has a value for each alternative of a choice, and so two axes.
        return [k for k, c in covariates if not (c.is_factor or c.is_attribute)]

    def _products_among(self, positions: Sequence[int]) -> set[int]:
        """Return the columns that are products of known or open ones, which must not become variables.

        With ±1 coding each of three columns is the product of the other two, so the last is taken.
        """
        positions = self._numeric(positions)[:_MAX_FACTORS_OF_PRODUCTS]
        known = [values for values, _ in self._dictionary.factors_of_products()]
        targets = [self._columns[k].values for k in positions]
        factors = [*known, *targets]
        products: set[int] = set()
        needed: set[int] = set()
        triples = sorted(_possible_products(targets, factors), key=lambda t: (-t[0], t[2], t[1]))
        for target, first, second in triples:
            pair = {first - len(known), second - len(known)}
            is_a_factor_of_a_later_one = target in needed and max(pair) > target
            if not (target in products or pair & products or is_a_factor_of_a_later_one):
                products.add(target)
                needed |= pair
        return {positions[target] for target in products}

    def _settle_products(self) -> None:
        """Match the open columns that are products of two or three known ones."""
        for _ in range(2):  # The second round finds products of three.
            self._settle_known(self._open())
            positions = self._numeric(self._open())
            targets = [self._columns[k].values for k in positions]
            for target, match in self._dictionary.product_matches(targets).items():
                self._settle(positions[target], match)

    def _add_variables(self, positions: Sequence[int]) -> None:
        """Make each column a variable, unless it is a function of one."""
        known = [c for c in self._dictionary.covariates.values() if _can_have_functions(c)]
        curvable = [k for k in positions if _can_have_functions(self._columns[k].covariate)]
        candidates = [*known, *(self._columns[k].covariate for k in curvable)]
        position_of = {k: len(known) + i for i, k in enumerate(curvable)}
        may_explain = _possible_functions([c.values for c in candidates]) if curvable else None
        variables = dict(enumerate(known))

        def sources(k: int) -> list[int]:
            if may_explain is None or k not in position_of:
                return []
            return [
                int(i)
                for i in np.flatnonzero(may_explain[:, position_of[k]])
                if i != position_of[k]
            ]

        def is_function_of_another(k: int) -> bool:
            column = self._columns[k]
            is_named = column.covariate.source != UNNAMED
            others = [candidates[i] for i in sources(k)]
            others = [c for c in others if not (is_named and c.source == UNNAMED)]
            return any(self._function_of(column, c, allows_roots=False) for c in others)

        of_spline_bases = self._of_spline_bases(positions)
        deferred = []
        for k in sorted(positions, key=is_function_of_another):
            self._settle_known([k])
            for i in sources(k):
                if k not in self._matches and i in variables:
                    self._settle(k, self._function_of(self._columns[k], variables[i]))
            may_be_a_spline = k in of_spline_bases or _may_be_a_b_spline(self._columns[k])
            if k not in self._matches and may_be_a_spline:
                deferred.append(k)
            elif k not in self._matches:
                # The key -1 is never looked up: such a column can be the source of no function.
                variables[position_of.get(k, -1)] = self._add(k)
        self._add_spline_variables(deferred)

    def _of_spline_bases(self, positions: Sequence[int]) -> set[int]:
        """Return those of `positions` whose columns, with the others of their array, are B-splines.

        With few knots the middle splines are zero nowhere, so they can be known only beside the rest.
        Shares of a whole differ from splines in that they follow no single variable.
        """
        members = set()
        shares = (k for k in sorted(positions) if _is_a_share(self._columns[k]))
        for _, run in groupby(shares, key=lambda k: self._columns[k].array):
            of_the_array = list(run)
            columns = [self._columns[k].values for k in of_the_array]
            behind = _variable_behind(columns)
            if behind is not None and _possible_functions([behind, *columns])[0].all():
                members.update(of_the_array)
        return members

    def _add(self, position: int) -> Covariate:
        """Make the column at `position` a variable in its own right, and return that variable."""
        covariate = self._dictionary.add_variable(self._columns[position].covariate)
        self._matches[position] = match_of(covariate)
        return covariate

    def _function_of(
        self, column: Column, variable: Covariate, allows_roots: bool = True
    ) -> Match | None:
        """Return `column` as a simple function of `variable`, or as a column of a spline in it; else None."""
        match = function_match(column.values, variable, allows_roots)
        if match is not None or not self._may_be_of_a_basis(column):
            return match
        if not allows_roots and _may_be_a_b_spline(Column(variable, column.array)):
            return None
        is_smooth = _is_smooth_in(column.values, variable)
        return smooth_match(column.values, variable, SPLINE) if is_smooth else None

    def _may_be_of_a_basis(self, column: Column) -> bool:
        """Tell whether a column could belong to a basis: it is unnamed, has no effect alone, or is one of
        many.
        """
        if column.covariate.no_effect_because or column.covariate.source == UNNAMED:
            return True
        n_siblings = sum(other.array == column.array for other in self._columns)
        return bool(column.array) and n_siblings >= _MIN_BASIS_COLUMNS

    def _add_spline_variables(self, positions: Sequence[int]) -> None:
        """Make one variable of an array's B-splines, and a variable of each other column."""
        for array, run in groupby(sorted(positions), key=lambda k: self._columns[k].array):
            members = list(run)
            behind = _variable_behind([self._columns[k].values for k in members])
            if behind is None:
                for k in members:
                    self._settle_known([k])
                    if k not in self._matches:
                        self._add(k)
                continue
            reason = "the model holds only a spline basis of it, and not its values"
            variable = self._dictionary.add_variable(
                Covariate(
                    f"the variable behind {array}", behind, source=UNNAMED, no_effect_because=reason
                )
            )
            for k in members:
                self._settle(k, smooth_match(self._columns[k].values, variable, SPLINE))

    def _add_indicator_factors(self, positions: Sequence[int]) -> None:
        """Make a factor of each run of neighbouring two-valued columns that share no row."""
        runs: list[list[int]] = []
        covered = np.ones(1, bool)
        for k in sorted(self._numeric(positions)):
            column = self._columns[k]
            if column.covariate.n_distinct != 2:
                continue
            is_on = column.values == column.values.max()
            if runs and runs[-1][-1] == k - 1 and not np.any(covered & is_on):
                runs[-1].append(k)
                covered = covered | is_on
            else:
                runs.append([k])
                covered = is_on
        for run in runs:
            factor = _factor_of([self._columns[k] for k in run])
            if factor is not None:
                self._dictionary.add_variable(factor)
                self._settle_known(run)

    def _restore_the_order(self, n_known: int) -> None:
        """List the new variables as the model first uses them, so that no step's order shows."""
        covariates = self._dictionary.covariates
        names = list(covariates)
        used = (name for match in self.matches for name in match.expression.variables)
        order = dict.fromkeys([*names[:n_known], *used, *names])
        self._dictionary.covariates = {name: covariates[name] for name in order}


def _can_have_functions(covariate: Covariate) -> bool:
    """Tell whether other columns could be curves in this one: it is a number with over two values."""
    return not (covariate.is_factor or covariate.is_attribute) and covariate.n_distinct > 2


def _is_a_share(column: Column) -> bool:
    """Tell whether a column belongs to a matrix, and has more than two values, all between 0 and 1."""
    is_bounded = column.values.min() >= -1e-9 and column.values.max() <= 1 + 1e-9
    return bool(column.array and is_bounded and _can_have_functions(column.covariate))


def _may_be_a_b_spline(column: Column) -> bool:
    """Tell whether a column looks like a B-spline by itself: a share that is zero in over 2% of rows."""
    return _is_a_share(column) and bool(np.mean(np.abs(column.values) < 1e-12) > 0.02)


def _variable_behind(columns: Sequence[Array]) -> Array | None:
    """If the columns are B-splines, return a variable that rises with the one that they are of."""
    if len(columns) < _MIN_SPLINES - 1 or not are_b_splines(basis := np.column_stack(columns)):
        return None
    return (basis @ np.arange(1, len(columns) + 1)).round(10)


def are_b_splines(matrix: Array) -> bool:
    """Tell whether each row's weights are fractions, on a few neighbouring columns."""
    is_partial = (matrix > 1e-9) & (matrix < 1 - 1e-9)
    if matrix.min() < -1e-9 or matrix.sum(axis=1).max() > 1 + 1e-9:
        return False
    first = is_partial.argmax(axis=1)
    last = matrix.shape[1] - 1 - is_partial[:, ::-1].argmax(axis=1)
    has_fractions = is_partial.any(axis=1)
    # At most four cubic B-splines are non-zero at one point.
    return bool(has_fractions.mean() >= 0.5 and np.all((last - first)[has_fractions] < 4))


def _factor_of(columns: Sequence[Column]) -> Covariate | None:
    """Return the factor that disjoint indicators make, unless chance may have kept them apart."""
    is_on = np.array([column.values == column.values.max() for column in columns])
    counts = is_on.sum(axis=1)
    # The rows that each indicator would share with the earlier ones, if they were independent.
    overlap_avoided = counts[1:] @ counts.cumsum()[:-1] / is_on.shape[1]
    if overlap_avoided < _MIN_OVERLAP_AVOIDED:
        return None
    names = [column.covariate.name for column in columns]
    source = columns[0].covariate.source
    stem = os.path.commonprefix(names)  # noqa: RUF071
    if source == UNNAMED:
        name = f"the factor in {columns[0].array or 'the mean'}"
        labels = [str(k) for k in range(1, len(names) + 1)]
    else:
        name = stem.removesuffix("[T.").rstrip("_[.=: ") or " or ".join(names)
        labels = [label[len(stem) :].rstrip("]") or label for label in names]
    codes = np.arange(1, len(columns) + 1) @ is_on
    if codes.min() > 0:
        return Covariate(name, codes - 1, tuple(labels), source, tuple(names))
    return Covariate(name, codes, ("at its reference level", *labels), source, ("", *names))
