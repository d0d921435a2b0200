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
from acss_ppl.checks.words import figure, ratio, spread_by, typical
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import FITTED_MEAN, LOG_FITTED_MEAN, term_of
from acss_ppl.model.families import SCALE

PREVIOUS = "the previous residuals' size"
_LAGS_OF_SIZE = 3
_SHIFT_OF_A_LOG = 0.1
"""As a share of the mean size of a residual."""


class UnequalVariance(Projection):
    name = "unequal_variance"
    share = 1.4
    ylabel = "|residual|, and its local mean"
    looks_back = True
    """Whether it also looks for runs of large residuals in time."""

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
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
            self.is_signed = np.arange(self.n_columns + 1) < self.n_columns

    def components(self) -> Sequence[ScoreComponent]:
        return [ScoreComponent("", np.ones(self.response.size), self.response.fitted)]

    def known(self) -> Array:
        return self.response.known[:, :0]

    def shapes(self, values: Array, ranks: Callable[[], Array]) -> list[Array]:
        return [found := ranks(), found**2]

    def row_scores(self, residuals: ResponseResiduals, component: ScoreComponent) -> Array:
        return residuals.sizes

    def measure(self, residuals: ResponseResiduals) -> Array:
        along = super().measure(residuals)
        if self.timeline is None:
            return along
        lagged = self.timeline.correlations(residuals.sizes, _LAGS_OF_SIZE)
        z = lagged @ np.sqrt(self.timeline.pairs[:_LAGS_OF_SIZE] / lagged.shape[1])
        return np.column_stack([along, z])

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        timeline = self.timeline
        if timeline is not None and self.tested_terms[self.worst(residuals)].names == (PREVIOUS,):

            def calmed(values: Array) -> Array:
                sizes = np.abs(values)
                past = sum(timeline.earlier(sizes, lag + 1) for lag in range(_LAGS_OF_SIZE))
                return values / (past / _LAGS_OF_SIZE + sizes.mean(axis=1, keepdims=True))

            return residuals.after(calmed)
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
        return ZEROS

    def shown_scores(self, residuals: ResponseResiduals, component: ScoreComponent) -> Array:
        return residuals.magnitudes

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        tested = self.tested_terms[self.worst(judged_on)]
        if self.timeline is not None and tested.names == (PREVIOUS,):
            found = self.timeline.correlations(residuals.sizes)[0, 0]
            return f"{figure(found)} is the correlation of one residual's size with the next's"
        return self.size_at(residuals, tested)[1]

    def size_at(self, residuals: ResponseResiduals, tested: TestedTerm) -> tuple[int, str]:
        curves, spot = self.means_along(
            residuals, tested, residuals.magnitudes, tested.component.weights
        )
        ratios = curves[0] / typical(curves)
        k = int(
            np.abs(np.log(ratios) / (np.log(curves[1:] + 1e-300).std(axis=0) + 1e-300)).argmax()
        )
        return k, f"{ratio(ratios[k])} times the model's spread {spot(k)}"

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        family, name = self.response.family, self.tested_terms[self.worst(judged_on)].names[0]
        if name == PREVIOUS:
            if "volatile" in family.traits:
                return "Large residuals come in runs. Try a longer memory for the variance."
            return "Large residuals come in runs. Try a GARCH or a stochastic volatility model."
        if family.kind == "latent":
            return f"The spread of its values changes along {name}. Let their scale depend on it."
        if name == FITTED and family.kind == "real" and "circular" not in family.traits:
            return "The spread changes with the mean. Try a log scale, or let the scale follow the mean."
        return f"The spread changes along {name}. {spread_by(family, 'it')}"

    def draw(self, canvas: Canvas) -> None:
        if self.timeline is None or self.term_on(canvas).names != (PREVIOUS,):
            return super().draw(canvas)
        found = self.timeline.correlations(canvas.residuals.sizes)
        canvas.bars(1 + np.arange(found.shape[1]), [found])
        canvas.whole_ticks()
        canvas.finish("lag", "correlation of the residuals' sizes")

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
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
        curves = remedies.ranked_curves(response, variable, SCALE, logs, component.weights, basis)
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
