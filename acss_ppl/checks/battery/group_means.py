"""Whether groups differ in their means more than the model says."""

from __future__ import annotations

from collections.abc import Sequence

from acss_ppl.checks import remedies
from acss_ppl.checks.contrasts import BetweenGroups
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import Term, term_of
from acss_ppl.model.design.variables import Grouping


class GroupMeans(BetweenGroups):
    name = "group_means"
    is_of_dependence = True

    def groupings(self) -> Sequence[Grouping]:
        """A latent level takes up the means of its own groups."""
        return [
            each for each in self.response.groupings if not each.is_modelled
        ] or self.response.groupings

    @property
    def is_absorbed(self) -> bool:
        return self.groupings()[0].is_modelled

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        amount, contrasts = self.spread(residuals, judged_on)
        return (
            amount
            and f"{amount} is how far the mean of a typical {contrasts.grouping} lies from its fit"
        )

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        name = self.contrasts[self.worst(judged_on)].grouping
        return f"The groups differ in their means more than the model says. Try a group effect for {name}."

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        name = self.contrasts[self.worst(judged_on)].grouping
        return remedies.new_terms(self.response, [(Term(group=name),), (term_of(name),)])
