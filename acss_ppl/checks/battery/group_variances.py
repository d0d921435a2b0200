"""Whether groups differ in their spread more than the model says."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.contrasts import BetweenGroups, Contrasts
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.checks.words import of_a_latent, ratio, spread_by, typical
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import Term, term_of
from acss_ppl.model.families import SCALE


class GroupVariances(BetweenGroups):
    """Levene's statistic: the groups are compared in the sizes of their residuals."""

    name = "group_variances"

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the rows have groups, and the data have a spread, as unordered categories do not."""
        return bool(response.groupings) and response.family.kind != "categorical"

    def row_scores(self, residuals: ResponseResiduals) -> list[Array]:
        """Return the standardised absolute residuals, of shape (data sets, n), as the one score
        to compare.
        """
        return [residuals.sizes]

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """Return the residuals divided by their group's mean absolute value, in the worst grouping.

        A twentieth of the overall mean is added to each divisor, which keeps it away from zero.
        """
        matrix = self.worst_contrasts(residuals).matrix

        def standardized(values: Array) -> Array:
            sizes = np.abs(values)
            overall = sizes.mean(axis=1, keepdims=True)
            # A contrast is a group's indicator at unit length, so this product gives each entry its
            # group's mean.
            return values / np.maximum((sizes @ matrix) @ matrix.T + 0.05 * overall, 1e-30)

        return residuals.after(standardized)

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Name the grouping whose spreads differ most clearly in `judged_on`."""
        name = self.worst_contrasts(judged_on).grouping
        return f"The spread{of_a_latent(self.response)} differs by {name}"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give the size of the data's residuals over a typical copy's, in the worst group of `judged_on`."""
        worst = self.worst_groups(judged_on)
        contrasts = self.contrasts[worst.position]
        group = worst.groups[0]
        sizes = contrasts(residuals.magnitudes)
        times = ratio(sizes[0, group] / typical(sizes)[group])
        label = f"{contrasts.grouping} {contrasts.labels[group]}"
        return f"The residual SD is {times} times the model's in {label}."

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest how this family can have a spread for each group."""
        return spread_by(self.response.family, "the group")

    def ylabel(self, contrasts: Contrasts) -> str:
        """Return the label of the panel's vertical axis, which is the same for every grouping."""
        return "size of the residuals"

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose the worst grouping in the scale: as pooled effects, and then as a fixed factor."""
        name = self.worst_contrasts(judged_on).grouping
        choices = [(Term(parameter=SCALE, group=name),), (term_of(name, parameter=SCALE),)]
        return remedies.new_terms(self.response, choices)
