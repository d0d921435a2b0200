"""Finds the curves and products that a mean which is linear in z misses, and adds them to z.

A term that is left out shifts the z-score of the covariance of x and y by about t_x t_y / √n, where
t_x and t_y are the term's z-scores in the two regressions. That is small unless one of them is
large, so a term is added if it is clear in either: the double selection of Belloni, Chernozhukov and
Hansen (2014). A choice made from y cannot affect the level, since the test holds y fixed. A choice
made from x is a pre-test, whose effect validation/independence_defaults.py measures.

In `Covariates`, `unit` is z's design `matrix` with standardised columns, and `sources` has each one's
position in the user's table. `is_required` marks those that a remedy added, and `is_given` the user's
own, without splines. `Residuals.values` has shape (n, k), with a column for each response.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special, stats

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.errors import NoVerdict
from acss_ppl.independence.fixed import Fixed
from acss_ppl.independence.options import Options
from acss_ppl.independence.regression.covariates import Covariates
from acss_ppl.independence.regression.splines import (
    curvature_basis,
    default_n_knots,
    new_directions,
    single_index_slopes,
)
from acss_ppl.independence.residuals import Residuals, residuals_of_x, residuals_of_y

SELECTION_LEVEL = 0.01
"""The chance of a needless term, for each kind of term and for each of x and y."""
_NEARLY_AS_CLEAR = 0.7
"""Terms with this share of the best z-score are added with it. Weaker ones may be its echoes."""
_MARGIN_FOR_THE_INDEX = 1.2
"""A column is easier to read than y's fitted values, so their z-score must be this much larger."""
_TOLERABLE_SHIFT = 0.5
"""Of the test's z-score. It takes a two-sided level of 0.1 to 0.14."""
_TOLERABLE_SHARE = 0.25
"""A larger shift is harmless too if it is under this share of the z-score itself."""
_SHARED_LEVEL = 0.025
"""At which the other column must show a term that cannot be added, for the verdict to be withheld."""
_KNOT_MULTIPLES = (1, 2, 4)
"""A curve that remains after one spline gets the next, with this many times the intervals."""
_ROWS_A_WAVE = 20
_MAX_WAVES = 14
_N_SLOW_WAVES = 4
_MAX_COLUMNS_IN_PRODUCTS = 300
"""Screening all their pairs costs n × 300² operations."""
_N_PRODUCTS_TESTED = 16
"""In each round, the best by the screening score."""
_NUMBERS_A_BATCH = 1 << 21


@dataclass(frozen=True)
class MeanTerms:
    """The outcome of the search."""

    fixed: Fixed
    """With the terms among its covariates."""
    names: tuple[str, ...] = ()
    """Of the terms that were added, such as "a spline in column 'age'"."""
    warnings: tuple[str, ...] = ()
    """A `NoVerdict`, if x and y share a term that could not be added."""


@dataclass(frozen=True, eq=False)
class _Term:
    name: str
    source: int
    """The position in the table of the column that it is filed under."""
    values: Array
    """The product itself, or the variable of the spline; shape (n,)."""
    is_spline: bool
    z_score: float


@dataclass(frozen=True, eq=False)
class _Index:
    """y's linear predictor. A curve in it is what a link function makes."""

    fixed: Fixed
    slopes: Array
    """Of the standardised columns of z, by least squares."""

    @property
    def source(self) -> int:
        """The position in the table of the column with the largest slope."""
        return int(self.fixed.covariates.sources[np.abs(self.slopes).argmax()])

    @cached_property
    def values(self) -> Array:
        """The index in each row: the standardised columns of z times `slopes`."""
        return self.fixed.covariates.unit @ self.slopes

    @cached_property
    def refined(self) -> Array:
        """Its values after the slopes have been fitted together with the curve g.

        An error δ in the slopes leaves g′ δᵀz in both x and y, which no spline in the predictor removes.
        """
        covariates = self.fixed.covariates
        slopes = single_index_slopes(
            covariates.unit[: self.fixed.n_labelled],
            self.fixed.standardised[:, 0],
            self.slopes,
            ~covariates.is_required,
        )
        return covariates.unit @ slopes


def with_mean_terms(x: Array | None, family: str, fixed: Fixed, options: Options) -> MeanTerms:
    """Add to z each spline or product that is clear in x's residual or in y's.

    `x` holds the values of a column of that `family`. It is None where x's mean is not the library's
    to fit; y's terms then only keep the statistic's weights free of them.
    """
    if not fixed.covariates.sources.size:
        return MeanTerms(fixed)
    index = _linear_predictor_of_y(fixed)
    names: list[str] = []
    n_refinements: dict[str, int] = {}
    while True:
        of_x = [] if x is None else residuals_of_x(x, family, fixed.covariates)
        of_y = residuals_of_y(fixed)
        terms = _clear_terms([*of_x, *of_y], fixed.covariates, index)
        covariates = fixed.covariates
        best_added = 0.0
        for term in terms:
            if term.z_score < _NEARLY_AS_CLEAR * best_added:
                break
            if not _is_allowed(term, covariates, options):
                continue
            columns = _columns_for(term, covariates, family, n_refinements)
            if columns.size:
                covariates = covariates.with_terms(columns, term.source)
                names.append(term.name)
                best_added = max(best_added, term.z_score)
        # Nothing was added in this round.
        if covariates is fixed.covariates:
            warnings = _shared_term_warnings(terms, of_x, of_y, options)
            return MeanTerms(fixed, tuple(dict.fromkeys(names)), warnings)
        fixed = Fixed(fixed.responses, covariates)


def _is_allowed(term: _Term, covariates: Covariates, options: Options) -> bool:
    """Tell whether the user's `smooth` permits `term`.

    None allows all, and False none. True or names allow any product, but only the splines that they ask
    for.
    """
    if options.smooth is None:
        return True
    if not term.is_spline:
        return options.allows_terms
    return covariates.named_by(options.smooth)[term.source]


def _columns_for(
    term: _Term, covariates: Covariates, family: str, n_refinements: dict[str, int]
) -> Array:
    """Return the columns that the term adds; none if they would not fit in the room that is left.

    `n_refinements` counts the splines that each term has had, and is updated.
    """
    n_rows = len(term.values)
    max_columns = covariates.n_spare_columns(is_linear_model=family == "continuous")
    is_known = (covariates.sources == term.source) & covariates.is_required
    known = covariates.matrix[:, is_known]
    if not term.is_spline:
        # Centred factors make the product nearly orthogonal to them, whatever their origins.
        return new_directions(term.values[:, None], known)[:, :max_columns]
    for multiple in _KNOT_MULTIPLES[n_refinements.get(term.name, 0) :]:
        n_refinements[term.name] = n_refinements.get(term.name, 0) + 1
        n_knots = multiple * (default_n_knots(n_rows) - 1) + 1
        columns = new_directions(curvature_basis(term.values, n_knots), known)
        if columns.shape[1] > max_columns:
            columns = new_directions(curvature_basis(term.values, 2), known)
        if 0 < columns.shape[1] <= max_columns:
            return columns
    return np.zeros((n_rows, 0))


def _linear_predictor_of_y(fixed: Fixed) -> _Index | None:
    """Return y's least-squares fit; or None with so many columns that it is too noisy to use."""
    covariates = fixed.covariates
    if (
        not fixed.responses.size
        or not 2 <= len(covariates.sources) < fixed.labelled.degrees_of_freedom / 4
    ):
        return None
    design = np.column_stack([np.ones(len(covariates.matrix)), covariates.unit])
    slopes = np.linalg.lstsq(design[: fixed.n_labelled], fixed.standardised[:, 0])[0][1:]
    slopes *= ~covariates.is_required  # Lags and trends enter only as `row_terms` chose them.
    index = _Index(fixed, slopes)
    return index if np.ptp(index.values) else None


def _clear_terms(
    all_residuals: list[Residuals], covariates: Covariates, index: _Index | None
) -> list[_Term]:
    """Return the terms that are significant in any of the residuals, the clearest first."""
    if not all_residuals:
        return []
    terms = [*_curves(all_residuals, covariates), *_products(all_residuals, covariates)]
    terms.sort(key=lambda term: -term.z_score)
    if index is None:
        return terms
    z_score = _curve_scores(all_residuals, index.values[None])[0]
    to_beat = _MARGIN_FOR_THE_INDEX * terms[0].z_score if terms else 0.0
    # `_curve_scores` takes the best of three tests.
    if z_score <= max(_critical_z(3, all_residuals), to_beat):
        return terms
    # The other terms may be its echoes, so its score is raised until none is added along with it.
    z_score = max(z_score, 1.01 * to_beat / _NEARLY_AS_CLEAR)
    return [
        _Term(
            "a spline in y's linear predictor",
            source=index.source,
            values=index.refined,
            is_spline=True,
            z_score=z_score,
        ),
        *terms,
    ]


def _critical_z(n_candidates: int, all_residuals: list[Residuals]) -> float:
    """Return Bonferroni's threshold for z, over the candidates and over the categories of x or y."""
    n_series = sum(residuals.values.shape[1] for residuals in all_residuals)
    return float(-special.ndtri(SELECTION_LEVEL / n_candidates / max(n_series - 1, 1)))


def _curves(all_residuals: list[Residuals], covariates: Covariates) -> Iterator[_Term]:
    """Yield a spline term for each numeric column of z along which any of the residuals clearly curve."""
    is_numeric = np.array([not column.is_categorical for column in covariates.table])
    positions = np.flatnonzero(covariates.is_given & is_numeric[covariates.sources])
    if not positions.size:
        return
    z_scores = _curve_scores(all_residuals, covariates.unit[:, positions].T)
    # `_curve_scores` takes the best of three tests for each column.
    for k in np.flatnonzero(z_scores > _critical_z(3 * positions.size, all_residuals)):
        source = int(covariates.sources[positions[k]])
        name = f"a spline in column {covariates.table.names[source]!r}"
        yield _Term(
            name,
            source=source,
            values=covariates.matrix[:, positions[k]],
            is_spline=True,
            z_score=z_scores[k],
        )


def _curve_scores(all_residuals: list[Residuals], variables: Array) -> Array:
    """For each row of `variables`, the largest z-score of a square, a slow curve and a wiggle."""
    n_variables, n_rows = variables.shape
    n_waves = int(np.clip(n_rows // _ROWS_A_WAVE, _N_SLOW_WAVES, _MAX_WAVES))
    z_scores = np.empty(n_variables)
    for part in batches(n_variables, n_rows * (3 + n_waves), _NUMBERS_A_BATCH):
        shapes = _curve_shapes(variables[part], n_waves)
        # The first shape is the line, which is no part of the test.
        by_size = [residuals.nested_z_scores(shapes, n_given=1) for residuals in all_residuals]
        # Column j tests the first j + 1 shapes beyond the line: the square; the cube and the slow waves
        # too; all.
        z_scores[part] = np.max(by_size, axis=0)[:, [0, 1 + _N_SLOW_WAVES, -1]].max(axis=1)
    return z_scores


def _curve_shapes(variables: Array, n_waves: int) -> Array:
    """Return three powers, which follow a variable's far ends, and cosines of its ranks, which follow
    its bulk. `variables` has shape (m, n), and the result (m, 3 + n_waves, n).
    """
    line = variables - variables.mean(axis=1, keepdims=True)
    angles = np.pi * (stats.rankdata(variables, axis=1) - 0.5) / variables.shape[1]
    cosines = np.polynomial.chebyshev.chebvander(np.cos(angles), n_waves)[..., 1:]
    powers = np.stack([line, line * line, line * line * line], axis=1)
    return np.concatenate([powers, cosines.swapaxes(1, 2)], axis=1)


def _products(all_residuals: list[Residuals], covariates: Covariates) -> Iterator[_Term]:
    """Yield each product of two of z's columns that any of the residuals clearly follow.

    All pairs get a cheap score, and only the best `_N_PRODUCTS_TESTED` a full z-score. The critical value
    allows for all pairs. In a wide z the fitted columns are taken first.
    """
    positions = np.flatnonzero(covariates.is_given)
    if positions.size > _MAX_COLUMNS_IN_PRODUCTS:
        is_fitted = np.isin(positions, np.concatenate([r.columns for r in all_residuals]))
        fitted_first = np.concatenate([positions[is_fitted], positions[~is_fitted]])
        positions = fitted_first[:_MAX_COLUMNS_IN_PRODUCTS]
    sources = covariates.sources[positions]
    # Each pair once, and never two indicators of one factor.
    first, second = np.nonzero(sources[:, None] < sources)
    if not first.size:
        return
    columns = covariates.unit[:, positions]
    screening: Array = np.max([r.product_scores(columns) for r in all_residuals], axis=0)[
        first, second
    ]
    best = np.argsort(-screening, kind="stable")[:_N_PRODUCTS_TESTED]
    products = (columns[:, first[best]] * columns[:, second[best]]).T
    by_residuals = [residuals.nested_z_scores(products[:, None]) for residuals in all_residuals]
    z_scores = np.max(by_residuals, axis=0)[:, 0]
    names = covariates.table.names
    for k in np.flatnonzero(z_scores > _critical_z(first.size, all_residuals)):
        source = int(sources[first[best[k]]])
        name = f"the product of columns {names[source]!r} and {names[sources[second[best[k]]]]!r}"
        yield _Term(name, source=source, values=products[k], is_spline=False, z_score=z_scores[k])


def _shared_term_warnings(
    terms: list[_Term], of_x: list[Residuals], of_y: list[Residuals], options: Options
) -> tuple[str, ...]:
    """Withhold the verdict if one of the terms, none of which could be added, would mislead it."""
    for term in terms:
        shapes = term.values[None]
        if term.is_spline:
            shapes = _curve_shapes(shapes, _MAX_WAVES if term.values.size > 100 else 2)[0]
        if any(_would_mislead(shapes, x, y) for x in of_x for y in of_y):
            advice = (
                "No term that these rows can carry removes it. Use fewer columns, or give a PyMC model for x."
                if options.smooth is None
                else "Leave out smooth, so that it can be added."
            )
            reason = (
                f"x and y share a pattern that the model for x lacks: {term.name}. The test could "
                f"then reject although they are independent given z. {advice}"
            )
            return (NoVerdict(reason),)
    return ()


def _would_mislead(shapes: Array, of_x: Residuals, of_y: Residuals) -> bool:
    """Whether both residuals follow one combination of `shapes`, enough to shift the test."""
    n_rows = len(of_y.values)
    basis = of_y.basis_beyond_the_fit(shapes)
    x = of_x.values[:n_rows] / np.linalg.norm(of_x.values[:n_rows], axis=0)
    y = of_y.values / np.linalg.norm(of_y.values, axis=0)
    in_x = basis.T @ x
    in_y = basis.T @ y
    shifts = np.sqrt(n_rows) * np.abs(in_x.T @ in_y)
    # Each shift is a product: of one column's z-score along the other's pattern, and that
    # pattern's size. The smaller of the two z-scores must be significant.
    sizes = np.maximum.outer(np.linalg.norm(in_x, axis=0), np.linalg.norm(in_y, axis=0))
    is_shared = shifts > -special.ndtri(_SHARED_LEVEL / 2) * sizes
    z_scores = np.sqrt(n_rows) * np.abs(x.T @ y)
    tolerable = np.maximum(_TOLERABLE_SHIFT, _TOLERABLE_SHARE * z_scores)
    return bool(np.any(is_shared & (shifts > tolerable)))
