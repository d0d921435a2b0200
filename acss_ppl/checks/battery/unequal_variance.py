"""Whether the scale follows a covariate, a factor, the fit or its own past."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import ZEROS
from acss_ppl.checks.projection import Projection, TestedTerm
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import FITTED, CheckedResponse, ScoreComponent
from acss_ppl.checks.timeline import Timeline
from acss_ppl.checks.words import figure, of_a_latent, ratio, spread_by, typical
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import FITTED_MEAN, LOG_FITTED_MEAN, term_of
from acss_ppl.model.families import SCALE

PREVIOUS = "the previous residuals' size"
"""The name of the term for runs of large residuals."""
_LAGS_OF_SIZE = 3
_CLEAR_Z_SCORE = 2.0
_MIN_SHARE_OF_A_SLOPE = 0.7
"""Of a curve's z-score. With less, the spread is not said to grow or to fall."""
_SHIFT_OF_A_LOG = 0.1
"""As a share of the mean size of a residual."""


class UnequalVariance(Projection):
    """The largest z-score of the residuals' sizes along a predictor's ranks, or along their square."""

    name = "unequal_variance"
    share = 1.4
    ylabel = "|residual|, and its local mean"
    looks_back = True
    """Whether it also looks for runs of large residuals in time."""

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the data have a spread, and a covariate or varying fitted values to look along."""
        has_predictors = bool(response.predictors(response.components[0].fitted))
        return has_predictors and response.family.kind != "categorical"

    def __init__(self, response: CheckedResponse) -> None:
        super().__init__(response)
        has_runs = self.looks_back and response.times is not None
        self.timeline = Timeline.of(response)[0] if has_runs else None
        if self.timeline is not None:
            self.tested_terms.append(
                TestedTerm((PREVIOUS,), self.components()[0], (self.n_columns,))
            )
            # The last column, for runs, counts only when it is positive.
            self.is_signed = np.arange(self.n_columns + 1) < self.n_columns

    def components(self) -> Sequence[ScoreComponent]:
        """Return one score component, in which all rows have the same weight."""
        return [ScoreComponent("", np.ones(self.response.size), self.response.fitted)]

    def known(self) -> Array:
        """Return no columns, since those of the mean do not fit the spread."""
        return self.response.known[:, :0]

    def shapes(self, values: Array, ranks: Callable[[], Array]) -> list[Array]:
        """Return a predictor's ranks, between −1 and 1, and their squares, as the two functions to test."""
        centred_ranks = ranks()
        return [centred_ranks, centred_ranks**2]

    def row_scores(self, residuals: ResponseResiduals, component: ScoreComponent) -> Array:
        """Return the standardised absolute residuals, of shape (data sets, n)."""
        return residuals.sizes

    def measure(self, residuals: ResponseResiduals) -> Array:
        """Return the z-scores of the residuals' sizes along each term, of shape (data sets, columns).

        Rows with times add a last column, for runs of large residuals: Σ rₖ √(pairsₖ / K) over the sizes'
        autocorrelations rₖ at the first K = `_LAGS_OF_SIZE` lags.
        """
        along = super().measure(residuals)
        if self.timeline is None:
            return along
        lagged = self.timeline.correlations(residuals.sizes, _LAGS_OF_SIZE)
        z = lagged @ np.sqrt(self.timeline.pairs[:_LAGS_OF_SIZE] / lagged.shape[1])
        return np.column_stack([along, z])

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """Return the residuals divided by a spread that follows the worst term, or their own recent sizes."""
        timeline = self.timeline
        if timeline is not None and self.worst_term(residuals).names == (PREVIOUS,):

            def rescaled(values: Array) -> Array:
                sizes = np.abs(values)
                past = sum(timeline.earlier(sizes, lag + 1) for lag in range(_LAGS_OF_SIZE))
                return values / (past / _LAGS_OF_SIZE + sizes.mean(axis=1, keepdims=True))

            return residuals.after(rescaled)
        onto = self.onto_the_worst(residuals)

        def standardized(values: Array) -> Array:
            # Fisher scoring for a spread that is log-linear in the shapes.
            for _ in range(4):
                sizes = np.abs(values)
                excess = sizes / np.maximum(sizes.mean(axis=1, keepdims=True), 1e-30) - 1
                values = values * np.exp(-np.clip(onto(excess), -1, 1))
            return values

        return residuals.after(standardized)

    @property
    def implies(self) -> Sequence[str]:
        """The flags on the number of zeros, which a changing spread can raise too."""
        return ZEROS

    def shown_scores(self, residuals: ResponseResiduals, component: ScoreComponent) -> Array:
        """Return the absolute residuals before centring, which a panel shows; shape (data sets, n)."""
        return residuals.magnitudes

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say how the spread follows the worst term: it grows, falls, changes, differs or comes in runs."""
        tested = self.worst_term(judged_on)
        (name,) = tested.names
        spread = f"The spread{of_a_latent(self.response)}"
        if name == PREVIOUS:
            return f"{spread} comes in runs: large values follow large ones"
        variable = self.worst_variable(judged_on)
        if variable is not None and variable.is_factor:
            return f"{spread} differs by {variable.name}"
        along = "the mean" if name == FITTED else name
        z_scores = self.measures_of(judged_on)[0]
        # A predictor's first term is its line, of `shape` 0, unless that was left untested.
        line = next(other for other in self.tested_terms if other.names == tested.names)
        slope = z_scores[line.columns[0]]
        is_slight = abs(slope) < _MIN_SHARE_OF_A_SLOPE * abs(z_scores[tested.columns[0]])
        # A few rows can turn round the two ratios that `size` quotes, and the words must agree with those.
        ratios = list(self._quoted_ratios(judged_on.unadjusted, tested)[0].values())
        if line.shape or is_slight or slope * (ratios[-1] - ratios[0]) < 0:
            return f"{spread} changes with {along}"
        return f"{spread} {'grows' if slope > 0 else 'falls'} with {along}"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give the spread over the model's along the worst term; for runs, the sizes'
        correlation at lag 1.
        """
        tested = self.worst_term(judged_on)
        if self.timeline is not None and tested.names == (PREVIOUS,):
            correlation = self.timeline.correlations(residuals.sizes)[0, 0]
            return f"The sizes of successive residuals have a correlation of {figure(correlation)}."
        return self.size_at(residuals, tested)[1]

    def _quoted_ratios(
        self, residuals: ResponseResiduals, tested: TestedTerm
    ) -> tuple[dict[int, float], Callable[..., str]]:
        """Return the spread over the model's where it is most wrong, and a function that names a point.

        The ratios are by position among the points of `means_along`, in rising order. There are two if
        the spread is clearly too small at one point and too large at another.
        """
        weights = tested.component.weights
        curves, point = self.means_along(residuals, tested, residuals.magnitudes, weights)
        ratios = curves[0] / typical(curves)
        z_scores = np.log(ratios) / (np.log(curves[1:] + 1e-300).std(axis=0) + 1e-300)
        # Among points that clearly differ from the model, the most extreme say most.
        is_clear = np.abs(z_scores) >= min(_CLEAR_Z_SCORE, np.nanmax(np.abs(z_scores)))
        lowest = int(np.where(is_clear, ratios, np.inf).argmin())
        highest = int(np.where(is_clear, ratios, -np.inf).argmax())
        worst = max(lowest, highest, key=lambda k: abs(np.log(ratios[k])))
        quoted = sorted([lowest, highest]) if ratios[lowest] < 1 < ratios[highest] else [worst]
        return {k: ratios[k] for k in quoted}, point

    def size_at(self, residuals: ResponseResiduals, tested: TestedTerm) -> tuple[int, str]:
        """Return the point along `tested` where the spread is most wrong, and a sentence with the ratios."""
        ratios, point = self._quoted_ratios(residuals, tested)
        first, *second = ratios
        contrast = "".join(f", and {ratio(ratios[k])} times {point(k, True)}" for k in second)
        sentence = (
            f"The residual SD is {ratio(ratios[first])} times the model's {point(first)}{contrast}."
        )
        return max(ratios, key=lambda k: abs(np.log(ratios[k]))), sentence

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest a model of volatility for runs, and else a scale that follows the worst term."""
        family = self.response.family
        name = self.worst_term(judged_on).names[0]
        if name == PREVIOUS:
            if "volatile" in family.traits:
                return "Try a longer memory for the variance."
            return "Try a GARCH or a stochastic volatility model."
        if name == FITTED and family.kind == "real" and "circular" not in family.traits:
            return "Try a log scale, or let the scale follow the mean."
        return spread_by(family, "the mean" if name == FITTED else "it")

    def draw(self, canvas: Canvas) -> None:
        """Draw the absolute residuals along the chosen term; for runs, the correlogram of their sizes."""
        if self.timeline is None or self.term_on(canvas).names != (PREVIOUS,):
            return super().draw(canvas)
        correlations = self.timeline.correlations(canvas.residuals.sizes)
        canvas.bars(1 + np.arange(correlations.shape[1]), [correlations])
        canvas.whole_ticks()
        canvas.finish("lag", "correlation of the residuals' sizes")

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose terms in the scale: of the fitted mean, or curves in the worst variable.

        The curves are ranked by their fit to the logs of the absolute residuals.
        """
        response = self.response
        tested = self.worst_term(judged_on)
        if tested.names == (FITTED,):
            return self._with_the_mean(judged_on)
        variable = self.worst_variable(judged_on)
        if variable is None:
            return []
        # A scale has a log link. The shift keeps the logs of residuals near zero from deciding the fit.
        magnitudes = judged_on.magnitudes[0].astype(float)
        logs = np.log(magnitudes + _SHIFT_OF_A_LOG * magnitudes.mean() + 1e-300)
        component = tested.component
        basis = self.fitted_basis(component)
        curves = remedies.ranked_curves(
            response, variable, SCALE, scores=logs, weights=component.weights, fitted_basis=basis
        )
        return remedies.new_terms(response, curves)

    def _with_the_mean(self, judged_on: ResponseResiduals) -> list[Expansion]:
        """Return a scale that follows the mean, and then the families whose spread does so anyway."""
        response = self.response
        has_one_sign = judged_on.fitted[0].min() > 0 or judged_on.fitted[0].max() < 0
        functions = [LOG_FITTED_MEAN, FITTED_MEAN] if has_one_sign else [FITTED_MEAN]
        choices = [(term_of("", function, parameter=SCALE),) for function in functions]
        expansions = remedies.new_terms(response, choices)
        if response.family.kind == "real":
            expansions += remedies.likeliest_families(judged_on, ("Gamma", "LogNormal"))
        return expansions
