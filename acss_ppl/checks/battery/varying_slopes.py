"""Whether a covariate's effect differs between groups."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.contrasts import BetweenGroups, Contrasts
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.model.design.candidates import as_in_the_model
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import Component, Term


class VaryingSlopes(BetweenGroups):
    """The mean square of the z-scores of the residuals' slopes within the groups."""

    name = "varying_slopes"
    is_of_dependence = True

    def weights(self, used: Array, codes: Array) -> dict[str, Array]:
        """Return each covariate at the rows `used`, less its mean in each group of `codes`.

        Residuals summed with these weights give the groups' slopes. What is only round-off is set to zero.
        """
        by_covariate = {}
        for name, column in self.response.covariates.items():
            values = column[used]
            centred = values - (np.bincount(codes, values) / np.bincount(codes))[codes]
            by_covariate[name] = np.where(np.abs(centred) > 1e-9 * np.abs(values).max(), centred, 0)
        return by_covariate

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Name the covariate and the grouping whose slopes differ most clearly in `judged_on`."""
        contrasts = self.worst_contrasts(judged_on)
        on = f" on {self.response.name!r}" if self.response.family.kind == "latent" else ""
        return f"The effect of {contrasts.covariate}{on} differs by {contrasts.grouping}"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Say how far the groups' slopes in `residuals` lie from their fit, for the worst grouping."""
        return self.spread_in_words(residuals, judged_on, "slope")

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest a random slope, for the covariate and the grouping that `problem` names."""
        return "Try a random slope."

    def ylabel(self, contrasts: Contrasts) -> str:
        """Return the label of the panel's vertical axis, which names the covariate of the slopes."""
        return f"slope on {contrasts.covariate}"

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose a common slope with `(x | g)`, and then a common slope with the product `x:g`."""
        contrasts = self.worst_contrasts(judged_on)
        variable = self.response.covariate_of[contrasts.covariate]
        common = Term((as_in_the_model(variable, self.response.design),))
        slopes = Term(common.components, group=contrasts.grouping, is_correlated=True)
        # A factor of several levels would need several slopes a group, so it gets products instead.
        products = Term((*common.components, Component(contrasts.grouping)))
        return remedies.new_terms(self.response, [(common, slopes), (common, products)])
