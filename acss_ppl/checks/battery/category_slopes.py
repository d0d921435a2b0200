"""Whether a covariate moves one category, or one threshold, otherwise than the rest."""

from __future__ import annotations

from collections.abc import Sequence

from acss_ppl.base.arrays import Array
from acss_ppl.checks.projection import Projection
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, ScoreComponent


class CategorySlopes(Projection):
    """A covariate's effect on each category, or each split of ordered ones, taken alone."""

    name = "category_slopes"
    tests_groupings = True

    @classmethod
    def applies(cls, subject: CheckedResponse) -> bool:
        return subject.family.probabilities is not None

    def channels(self) -> Sequence[ScoreComponent]:
        if self.subject.family.probabilities is None:
            raise ValueError("The statistic 'category_slopes' is for categorical or ordinal data.")
        return self.subject.category_channels

    def known(self) -> Array:
        return self.subject.known[:, :0]

    def predictors(self, channel: ScoreComponent) -> dict[str, Array]:
        return self.subject.covariates

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        if self.subject.family.kind == "ordinal":
            return (
                "Its effect is not the same at every threshold. Let the gaps between the thresholds "
                "depend on it, or treat the categories as unordered."
            )
        return "It moves this category otherwise than the model says. Give it its own slope."
