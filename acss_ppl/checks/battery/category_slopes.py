"""Whether a covariate moves one category, or one threshold, otherwise than the rest."""

from __future__ import annotations

from collections.abc import Sequence

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.projection import Projection
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, ScoreComponent
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import THRESHOLDS
from acss_ppl.model.families import MEAN, SCALE


class CategorySlopes(Projection):
    """A covariate's effect on each category, or each split of ordered ones, taken alone."""

    name = "category_slopes"
    tests_groupings = True

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the data are categorical or ordinal, so that each category has a fitted chance."""
        return response.family.probabilities is not None

    def components(self) -> Sequence[ScoreComponent]:
        """Return a yes/no score for each category, or for each split of ordered categories."""
        if self.response.family.probabilities is None:
            raise ValueError("The statistic 'category_slopes' is for categorical or ordinal data.")
        return self.response.category_components

    def known(self) -> Array:
        """Return no columns: a slope that all categories share does not fit that of any single one."""
        return self.response.known[:, :0]

    def predictors(self, component: ScoreComponent) -> dict[str, Array]:
        """Return the covariates by name, without the fitted values. They are the same for each category."""
        return self.response.covariates

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Name the covariate of the worst term, and say that its effect differs by threshold or category."""
        tested = self.worst_term(judged_on)
        if self.response.family.kind == "ordinal":
            return f"The effect of {tested.names[0]} is not the same at every threshold"
        category = tested.component.label or "the categories"
        return f"The model misses the effect of {tested.names[0]} on {category}"

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest thresholds that follow the covariate for ordinal data, and else a slope for
        each category.
        """
        if self.response.family.kind == "ordinal":
            return "Let the gaps between the thresholds depend on it, or treat the categories as unordered."
        return "Give each category its own slope."

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose the worst covariate in the thresholds or the scale if ordinal, and else in the mean."""
        variable = self.worst_variable(judged_on)
        if variable is None:
            return []
        response = self.response
        parameters = (THRESHOLDS, SCALE) if response.family.kind == "ordinal" else (MEAN,)
        choices = [remedies.plain_term(response, variable, parameter) for parameter in parameters]
        return remedies.new_terms(response, choices)
