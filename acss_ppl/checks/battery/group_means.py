"""Whether groups differ in their means more than the model says."""

from __future__ import annotations

from collections.abc import Sequence

from acss_ppl.checks import remedies
from acss_ppl.checks.contrasts import BetweenGroups
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.words import of_a_latent
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import Term, term_of
from acss_ppl.model.design.variables import Grouping


class GroupMeans(BetweenGroups):
    """The mean square of the z-scores of the groups' mean residuals."""

    name = "group_means"
    is_of_dependence = True

    def groupings(self) -> Sequence[Grouping]:
        """Return the groupings with no effects, since a latent variable takes up the means of its own.

        If all have effects, all are returned, and the check `is_absorbed`.
        """
        return [
            grouping for grouping in self.response.groupings if not grouping.is_modelled
        ] or self.response.groupings

    @property
    def is_absorbed(self) -> bool:
        """Whether every grouping has effects in the model already, which take up its means."""
        return self.groupings()[0].is_modelled

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Name the grouping whose means differ most clearly in `judged_on`."""
        name = self.worst_contrasts(judged_on).grouping
        return f"The mean{of_a_latent(self.response)} differs by {name} more than the model allows"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Say how far the groups' means in `residuals` lie from their fit, for the worst grouping."""
        return self.spread_in_words(residuals, judged_on, "mean")

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest a random effect for the grouping that is worst in `judged_on`."""
        return f"Add a random effect by {self.worst_contrasts(judged_on).grouping}."

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose `(1 | g)` for the worst grouping g, and then g as a fixed factor."""
        name = self.worst_contrasts(judged_on).grouping
        return remedies.new_terms(self.response, [(Term(group=name),), (term_of(name),)])
