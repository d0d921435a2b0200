"""Checks the one thing that `crt` assumes: its model of x given z.

`target` is the distribution of x's copies, and is None if the fit failed. `model.active` holds the
columns of z that were drawn for x, or is None if none were drawn. `fixed.chosen` holds those that y
picked. Both index z's design matrix, whose `sources` give each column's position in the user's table, and
whose `is_required` marks what a remedy added.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.errors import NoVerdict
from acss_ppl.checks.context import Context, Given
from acss_ppl.checks.ranks import joint_pvalue, rank
from acss_ppl.checks.statistic import NUMBERS_A_BATCH, Statistic
from acss_ppl.conditioning.density.target import Target
from acss_ppl.independence.fixed import Fixed
from acss_ppl.independence.inputs import could_be_counts
from acss_ppl.independence.model_for_x import DESCRIPTIONS, ModelForX, has_rows_for_exact, stand_ins
from acss_ppl.independence.neighbours import dependent_rows, is_sorted
from acss_ppl.independence.options import Options
from acss_ppl.independence.regression.glm import Logit
from acss_ppl.independence.regression.selection import drawn_for, largest_active_set
from acss_ppl.independence.regression.splines import curvature_basis
from acss_ppl.model.design.design import Design, ModelTerm
from acss_ppl.model.design.terms import Term
from acss_ppl.model.residuals.marginals import gaussian_marginals
from acss_ppl.results.result import Result

CHECK_LEVEL = 0.01
"""How often the battery finds a misfit in a right model."""
_LEAST_INFLATION = 1.1
"""Of the covariance's variance by a changing spread. Less takes a level of 0.05 to under 0.062."""
_NEARLY_FULL = 0.9
"""A drawn set this close to the largest allowed was probably cut short by it."""
_N_COPIES = 199
_N_COPIES_OF_MANY_ROWS = 99
"""The fewest that can reach CHECK_LEVEL."""
_MANY_ROWS = 10_000
_MOST_COLUMNS = 40
"""The battery's cost grows with them. Misfit matters along the columns on which y depends."""
_FEWEST_EFFECTIVE_ROWS = 10
"""A sum over this many rows is near normal whatever their shape, so the shape need not be checked."""
_NEARLY_AS_STRONG = 0.8
"""A column is easier to act on than the fitted values, so it is named if it shows this much."""
_N_FLIPS = 99
_CONFIRMED_BELOW = 0.05
_SHAPES = ("skew", "tails")


@dataclass(frozen=True)
class Misfit:
    """A fault of x's model that could mislead the statistic in use."""

    kind: str
    """The battery's name for it: "trend", "unequal_variance", "skew" or "tails"."""
    fault: str
    """A clause, such as "x's spread changes along column 'age'"."""
    message: str
    """The whole reason for giving no p-value, with advice."""


def has_dependent_rows(model: ModelForX, fixed: Fixed) -> bool:
    """Whether neighbouring rows are dependent in what z leaves of both x and y."""
    target = model.conditioned.target
    return target is not None and _Check(model, fixed, target).has_dependent_rows()


def find_misfit(
    model: ModelForX, fixed: Fixed, result: Result, options: Options, weights: Array | None
) -> Misfit | None:
    """Rank x among its copies on the battery's statistics that matter for the test in `result`.

    `weights` are those of a built-in statistic.

    It returns None if all is well, and also if there is nothing to check: the fit failed, or the model is
    a user's `Method`.
    """
    target = model.conditioned.target
    if target is None or model.family == "method":
        return None
    check = _Check(model, fixed, target)
    names = _what_matters(model, options.statistic, weights)
    is_a_covariance = weights is not None and options.statistic != "nonlinear"
    inflation_pvalue = 1.0
    if "unequal_variance" in names and is_a_covariance and model.family == "continuous":
        assert weights is not None
        inflation, inflation_pvalue = check.variance_inflation(weights)
        if inflation < _LEAST_INFLATION:
            names.remove("unequal_variance")
    values: dict[tuple[str, int], list[Array]] = {}
    for data_sets in _batches_of_data_sets(target, result) if names else ():
        for name in names:
            for view, residuals in enumerate(check.residuals(data_sets, name)):
                values.setdefault((name, view), []).append(check.of_all(name, residuals))
    misfit = _by_battery(check, values) if values else None
    if misfit is None and inflation_pvalue <= CHECK_LEVEL:
        fault = "x's spread is larger in the rows where y's is"
        return check.misfit("unequal_variance", None, inflation_pvalue, fault)
    return misfit


def weak_effect_warnings(
    model: ModelForX, fixed: Fixed, options: Options, has_safer_test: bool
) -> tuple[str, ...]:
    """Return a `NoVerdict` if x depends on more columns than the test can allow for.

    `has_safer_test` says that the caller will allow for many weak effects, so that they need no warning.
    """
    target = model.conditioned.target
    if target is None:
        return ()
    more_rows = "Use fewer columns, or more rows: unlabelled=(x, z) takes rows without y."
    check = _Check(model, fixed, target)
    if not fixed.responses.size and model.active is not None:
        reason = (
            "y could not be read as numbers or categories, so it chose no columns of z. A confounder "
            f"with a weak effect on x could then make the p-value far too small. {more_rows}"
        )
    elif check.needs_too_many_columns(options.x_scale):
        reason = (
            "x seems to depend on more columns of z than these rows can pick out (at most "
            f"{largest_active_set(fixed.covariates.degrees_of_freedom)}), so the p-value could be far too "
            f"small. {more_rows}"
        )
    elif not has_safer_test and (pvalue := check.pvalue_of_weak_effects()) <= CHECK_LEVEL:
        reason = (
            f"x seems to have many weak effects from the columns of z (p ≤ {pvalue:.2g}), beyond the "
            "few that could be picked out. If y shares them, the p-value could be far too small. "
            f"The default estimator and statistic allow for them. {more_rows}"
        )
    else:
        return ()
    return (NoVerdict(reason),)


def assumes_few_confounders(model: ModelForX, fixed: Fixed) -> bool:
    """Whether x's own regression had to leave columns out, or to shrink them away."""
    # These three are a user's model, a user's `Method`, and a known mean.
    is_ours = model.family not in ("model", "method", "oracle")
    is_wide = len(fixed.covariates.sources) >= fixed.covariates.degrees_of_freedom
    return is_ours and (
        is_wide or (model.active is not None and not has_rows_for_exact(fixed.covariates))
    )


def _curves_in(values: Array) -> Array:
    """Return a square and a cube of `values`, since dependence on the sorting column may be curved."""
    return curvature_basis(values, n_knots=2)


def _apart_from(values: Array, columns: Array) -> Array:
    """Return the residuals of `values` from least squares on `columns`."""
    return values - columns @ np.linalg.lstsq(columns, values)[0]


def _by_battery(check: _Check, values: dict[tuple[str, int], list[Array]]) -> Misfit | None:
    """Return the first misfit of the model for x if the battery's joint test rejects it, else None.

    `values` holds each statistic's values in batches, with the data's first, by its name and the number of
    the view of x. A trend must also be confirmed by sign flips.
    """
    rankings = {
        key: rank(np.concatenate(parts), Statistic(key[0], None).alternative)
        for key, parts in values.items()
    }
    joint = joint_pvalue(list(rankings.values()))
    if joint > CHECK_LEVEL:
        return None
    threshold = max(CHECK_LEVEL, min(ranking.pvalue for ranking in rankings.values()))
    flagged = [key for key, ranking in rankings.items() if ranking.pvalue <= threshold]
    # A missed curve also shows as spread and shape, so the causes are tried in that order.
    has_rival = any(name != "trend" for name, _ in flagged)
    level = CHECK_LEVEL if has_rival else _CONFIRMED_BELOW
    for name, view in flagged:
        if name != "trend" or check.confirms_trend(view, level):
            return check.misfit(name, check.locate(name, view), joint)
    return None


def _what_matters(model: ModelForX, statistic: object, weights: Array | None) -> list[str]:
    """Name the battery's statistics for the kinds of misfit that could mislead `crt`'s `statistic`.

    `weights` are its weights on x if it is linear in x, and else None.
    """
    is_a_sum = weights is not None and statistic != "nonlinear"
    # A user's own estimator may follow curves, and its copies are too narrow along what it fitted.
    # `is_linear` says that the mean is the library's own regression on z's columns.
    has_known_mean = model.is_linear or model.family != "continuous"
    # A covariance is misled only by a pattern that y shares, and `mean_terms` has dealt with those.
    names = ["trend"] if has_known_mean and not (is_a_sum and model.is_linear) else []
    if model.family in ("binary", "categorical", "ordered"):
        return names
    if not (is_a_sum and (statistic == "studentised" or model.family == "count")):
        names.append("unequal_variance")
    if weights is not None and is_a_sum:
        # (Σw²)² / Σw⁴ is the effective number of rows in the sum.
        squares = weights**2
        if np.all(squares.sum(axis=0) ** 2 >= _FEWEST_EFFECTIVE_ROWS * np.sum(squares**2, axis=0)):
            return names
    return [*names, *_SHAPES]


def _batches_of_data_sets(target: Target, result: Result) -> Iterator[Array]:
    """Yield batches of data sets for checking the model for x. The first starts with the observed x.

    The rest are new exact draws if the `target` has them, and else the copies in `result`.
    """
    rng = target.private_rng("check of the model")
    count = _N_COPIES if target.layout.size <= _MANY_ROWS else _N_COPIES_OF_MANY_ROWS
    if target.exact is None:
        count = min(count, len(result.null_distribution))
    for part in batches(count, target.layout.size, NUMBERS_A_BATCH):
        if target.exact is None:
            copies = result.copies.sample.values[part]
        else:
            copies = target.exact(rng, part.stop - part.start)
        yield copies if part.start else np.vstack([target.observed, copies])


@dataclass(frozen=True, eq=False)
class _Check:
    """Measures of how x departs from its model. Each takes its random numbers from a stream of its own."""

    model: ModelForX
    fixed: Fixed
    target: Target

    @cached_property
    def positions(self) -> list[int]:
        """The columns of the table to look along."""
        covariates = self.fixed.covariates
        limit = min(_MOST_COLUMNS, max(len(covariates.matrix) // 4, 1))
        if len(covariates.table.columns) <= limit:
            return list(range(len(covariates.table.columns)))
        active = np.zeros(0, int) if self.model.active is None else self.model.active
        by_interest = [
            *covariates.sources[covariates.is_required],
            *covariates.sources[active],
            *covariates.sources[self.fixed.chosen],
        ]
        return [int(position) for position in dict.fromkeys(by_interest)][:limit]

    def residuals(self, data_sets: Array, name: str) -> list[Array]:
        """Return the data sets' residuals for the statistic `name`: one array, or one for each category."""
        marginals = self.target.marginals
        draw = self.model.draw
        if self.model.family == "categorical":
            assert draw is not None and isinstance(draw.regression, Logit)
            chances = draw.regression.probabilities(draw.theta).T
            return [(data_sets == code) - chance for code, chance in enumerate(chances)]
        if self.model.family in ("binary", "ordered"):
            return [data_sets - marginals.mean]
        if self.model.family == "count" and name == "trend":
            return [(data_sets - marginals.mean) / marginals.scale]
        return [marginals.normal_scores(data_sets)]

    def has_dependent_rows(self) -> bool:
        """Return whether neighbouring rows are dependent in the residuals of both x and y."""
        fixed = self.fixed
        model = self.model
        n = fixed.n_labelled
        if not fixed.responses.size:
            return False
        z = fixed.labelled
        observed = self.target.observed
        is_wide = len(z.sources) > z.degrees_of_freedom / 2
        if is_wide and (model.active is not None or not has_rows_for_exact(z)):
            active = np.zeros(0, int) if model.active is None else model.active
            # So many columns would leave too little of a residual. `predictive` are those that clearly
            # predict y.
            z = z.only(np.union1d(active, fixed.predictive))
        of_x = np.vstack(self.residuals(observed[None], "trend")).T[:n]
        of_y = fixed.standardised
        basis = z.basis
        # Rows that were sorted by x or by y have an order that says nothing of their neighbours.
        x_is_sorted = is_sorted(observed[:n, None])
        y_is_sorted = is_sorted(fixed.responses)
        if x_is_sorted and not y_is_sorted:
            of_y = _apart_from(of_y, np.column_stack([basis, of_x, _curves_in(observed[:n])]))
        elif y_is_sorted and not x_is_sorted:
            of_x = _apart_from(of_x, np.column_stack([basis, of_y, _curves_in(of_y[:, 0])]))
        return dependent_rows(np.nan_to_num(of_x), of_y, basis)

    def variance_inflation(self, weights: Array) -> tuple[float, float]:
        """Return how much a changing spread inflates the covariance's variance, and a p-value.

        With r x's residual and w a column of `weights`, it is mean(r²w²) / (mean r² · mean w²). The
        residual is taken after w too, leaving out each row in turn, so that a true effect adds
        nothing. The p-value permutes the rows, and so holds for errors of any shape.
        """
        residual = (self.target.observed - self.target.marginals.mean)[: len(weights), None]
        unit = weights / np.maximum(np.linalg.norm(weights, axis=0), 1e-300)
        leverage = unit**2
        left_out = (residual - unit * (residual.T @ unit)) / np.maximum(1 - leverage, 1e-6)
        squares = left_out**2 / np.maximum(np.mean(left_out**2, axis=0), 1e-300)
        inflation = np.sum(squares * leverage, axis=0).max()
        if inflation < _LEAST_INFLATION:
            return inflation, 1.0
        rng = self.target.private_rng("permutations of the spread")
        by_chance = [
            np.sum(rng.permutation(squares) * leverage, axis=0).max() for _ in range(_N_COPIES)
        ]
        return inflation, rank(np.append(inflation, by_chance), "greater").pvalue

    def needs_too_many_columns(self, x_scale: float | None) -> bool:
        """Whether x's drawn set reached its limit. With few rows one draw can by chance, but not two."""
        covariates = self.fixed.covariates
        limit = _NEARLY_FULL * largest_active_set(covariates.degrees_of_freedom)
        if self.model.active is None or self.model.active.size < limit:
            return False
        rng = self.target.private_rng("second active set")
        # x on a scale that suits a linear regression: itself, log(1 + x), or its indicators.
        forms = stand_ins(self.target.observed, self.model.family)
        sizes = (drawn_for(values, covariates, rng, x_scale).size for values in forms)
        # A set with every column of z has left none out, however large it is.
        return any(limit <= size < len(covariates.sources) for size in sizes)

    def pvalue_of_weak_effects(self) -> float:
        """Test whether x's residual beyond its drawn columns leans on all the others at once."""
        model = self.model
        z = self.fixed.covariates
        rng = self.target.private_rng("weak effects")
        xs = np.array(stand_ins(self.target.observed, model.family))
        active = drawn_for(xs[0], z, rng) if model.active is None else model.active
        basis = z.only(active).basis

        def leaning(values: Array) -> Array:
            left = values - values @ basis @ basis.T
            return np.sum((left @ z.unit) ** 2, axis=1) / (np.sum(left**2, axis=1) + 1e-300)

        by_chance = leaning(rng.normal(size=(_N_COPIES, xs.shape[1])))
        return rank(np.append(leaning(xs).mean(), by_chance), "greater").pvalue

    def of_all(self, name: str, residuals: Array) -> Array:
        """Return a built-in statistic of each row of `residuals`, along all the columns looked at."""
        return Statistic(name, None)(residuals, self.target.layout, lambda: self._everywhere)

    def confirms_trend(self, view: int, level: float) -> bool:
        """Return whether a trend is significant at `level` among random flips of the residuals' signs.

        Wide or wild residuals at a column's ends also look like a trend, but keep that look when
        flipped. `view` picks one of the arrays that `residuals` returns.
        """
        if self.model.family not in ("continuous", "count", "oracle"):
            return True
        observed = self.residuals(self.target.observed[None], "trend")[view]
        rng = self.target.private_rng("signs")
        values = [self.of_all("trend", observed)]
        for part in batches(_N_FLIPS, observed.size, NUMBERS_A_BATCH):
            signs = rng.choice([-1, 1], (part.stop - part.start, observed.size))
            values.append(self.of_all("trend", signs * observed))
        return rank(np.concatenate(values), "greater").pvalue <= level

    @cached_property
    def _everywhere(self) -> Context:
        """The context in which the battery looks along all the chosen columns of z, and the fitted values."""
        return self._along(self.positions, with_fitted=True)

    def _along(self, positions: list[int], with_fitted: bool) -> Context:
        """Return the context in which a statistic looks along these columns, and perhaps the fit."""
        covariates = self.fixed.covariates
        n = self.target.layout.size
        is_used = np.isin(covariates.sources, positions)
        # A user's model may have left a column out, and a straight trend along it is then news.
        is_known = is_used if n > _MANY_ROWS else np.isin(covariates.sources, self.positions)
        known = covariates.matrix[:, is_known & self.model.is_linear]
        columns = covariates.matrix[:, is_used & ~covariates.is_curvature]
        if with_fitted:
            columns = np.column_stack([self.target.marginals.mean, columns])
        # The battery takes the `known` columns as fitted already, and the residuals as standard normal.
        design = Design(n, terms=(ModelTerm(Term(), known),))
        context = Context(self.target.layout, gaussian_marginals(np.zeros(n), np.ones(n)), design)
        return context.given(Given(covariates=columns))

    def locate(self, name: str, view: int) -> int | None:
        """Return the column along which the misfit is plainest; None for the fitted values or the shape."""
        if name in _SHAPES or not self.positions:
            return None
        observed = self.residuals(self.target.observed[None], name)[view]

        def strength(context: Context) -> float:
            return float(Statistic(name, None)(observed, self.target.layout, lambda: context)[0])

        strengths = [strength(self._along([k], with_fitted=False)) for k in self.positions]
        if max(strengths) < _NEARLY_AS_STRONG * strength(self._everywhere):
            return None
        return self.positions[int(np.argmax(strengths))]

    def location_phrase(self, position: int | None) -> str:
        """Return the words for a column of the table, or with None for the fitted values."""
        if position is None:
            return "its fitted values"
        return f"column {self.fixed.covariates.table.names[position]!r}"

    def misfit(self, name: str, position: int | None, pvalue: float, fault: str = "") -> Misfit:
        """Return the misfit that the statistic `name` found, with its message and advice."""
        family = self.model.family
        where = self.location_phrase(position)
        advice = "Transform x, give a PyMC model for it, or use the default statistic."
        if name == "trend":
            fault = f"x's mean follows a pattern along {where} that it misses"
            if not self.model.is_linear:
                advice = "Add that pattern to the model."
        elif name == "unequal_variance":
            fault = fault or f"x's spread changes along {where}"
            advice = 'Pass statistic="studentised", which allows for that, or transform x.'
        else:
            fault = "x's residuals are skewed, or have other tails than its model says"
            advice = (
                "This statistic is sensitive to that. Transform x, or give a PyMC model for it."
            )
        # Only the default estimator records its columns, and it has tried a model for counts already.
        has_a_named_estimator = self.model.columns is None
        if (
            family == "continuous"
            and has_a_named_estimator
            and could_be_counts(self.target.observed)
        ):
            advice += ' If x is a count, pass family="count" and no estimator.'
        message = (
            f"The model for x ({DESCRIPTIONS[family]}) does not fit: {fault} (p ≤ {pvalue:.2g}). "
            f"The test can then reject although x and y are independent given z. {advice}"
        )
        return Misfit(name, fault, message)
