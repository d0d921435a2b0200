"""Whether the share of zeros follows a covariate or a grouping, in a model that gives it a parameter."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.check import SHAPE
from acss_ppl.checks.projection import Projection
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import FITTED, CheckedResponse, ScoreComponent, yes_or_no
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import ZEROS


class ZeroShare(Projection):
    """The largest z-score for adding a predictor to the chance of a zero."""

    name = "zero_share"
    tests_groupings = True

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the model is zero-inflated or a hurdle, with a fitted chance of zero for each row."""
        return "inflated" in response.family.traits and response.family.zero_chances is not None

    def components(self) -> Sequence[ScoreComponent]:
        """Return the one score component, for the yes/no event that a row is zero."""
        if (chances := self.response.family.zero_chances) is None:
            raise ValueError("The statistic 'zero_share' is for zero-inflated and hurdle models.")
        return [yes_or_no("", chances, (0, 0))]

    def predictors(self, component: ScoreComponent) -> dict[str, Array]:
        """Return the response's predictors by name, without the fitted values."""
        return {k: v for k, v in self.response.predictors().items() if k != FITTED}

    def known(self) -> Array:
        """Return no columns, since those of the mean do not fit the chance of a zero."""
        return self.response.known[:, :0]

    def shapes(self, values: Array, ranks: Callable[[], Array]) -> list[Array]:
        """Return a predictor's ranks, between −1 and 1, and their squares, as the two functions to test."""
        centred_ranks = ranks()
        return [centred_ranks, centred_ranks**2]

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Name the predictor along which the share of zeros is most clearly wrong in `judged_on`."""
        return f"The share of zeros changes with {self.where(judged_on)}"

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest the predictor that `problem` names as a term in the chance of a zero."""
        return "Let the chance of a zero depend on it."

    @property
    def implies(self) -> Sequence[str]:
        """The flags on shape, spread and trend, which a wrong chance of zero can raise too."""
        return (*SHAPE, "dispersion", "unequal_variance", "trend", "varying_shape")

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose curves of the worst variable in `zeros`, in the order of their fit to the scores."""
        variable = self.worst_variable(judged_on)
        if variable is None:
            return []
        component = self.worst_term(judged_on).component
        scores = judged_on.of(component)[0].astype(float)
        basis = self.fitted_basis(component)
        curves = remedies.ranked_curves(
            self.response,
            variable,
            ZEROS,
            scores=scores,
            weights=component.weights,
            fitted_basis=basis,
        )
        return remedies.new_terms(self.response, curves)
