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
    name = "varying_slopes"
    is_of_dependence = True

    def weights(self, used: Array, codes: Array) -> dict[str, Array]:
        found = {}
        for name, column in self.response.covariates.items():
            values = column[used]
            centred = values - (np.bincount(codes, values) / np.bincount(codes))[codes]
            found[name] = np.where(np.abs(centred) > 1e-9 * np.abs(values).max(), centred, 0)
        return found

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        amount, contrasts = self.spread(residuals, judged_on)
        return (
            amount
            and f"{amount} is how far the slope of a typical {contrasts.grouping} lies from its fit"
        )

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        return "A covariate's effect differs between groups. Try a random slope."

    def ylabel(self, contrasts: Contrasts) -> str:
        return f"slope on {contrasts.covariate}"

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        contrasts = self.contrasts[self.worst(judged_on)]
        variable = self.response.covariate_of[contrasts.covariate]
        common = Term((as_in_the_model(variable, self.response.design),))
        slopes = Term(common.components, group=contrasts.grouping, is_correlated=True)
        # A factor of several levels would need several slopes a group, so it gets products instead.
        products = Term((*common.components, Component(contrasts.grouping)))
        return remedies.new_terms(self.response, [(common, slopes), (common, products)])
