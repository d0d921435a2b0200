"""Whether the data vary as much as the model says."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.checks import remedies
from acss_ppl.checks.check import SHAPE
from acss_ppl.checks.ranks import distances
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, standardise
from acss_ppl.checks.shape import SKEWED, OfShape
from acss_ppl.checks.words import ratio, typical, wider_family
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import Term
from acss_ppl.model.families import SCALE


class Dispersion(OfShape):
    """The mean square of Pearson's residuals, or of the normal scores where there are none."""

    name = "dispersion"
    alternative = "two-sided"
    is_readable = True
    share = 1.5

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the response is observed, and is not a set of unordered categories."""
        return response.family.kind not in ("latent", "categorical")

    def value(self, residuals: ResponseResiduals) -> Array:
        """Return each data set's mean squared residual, which is near 1 under the model.

        Where the family fixes the variance, as a Poisson does, rows are weighted by their fitted standard
        deviations.
        """
        values = residuals.pearson if self.response.has_pearson else residuals.nodes
        if self.response.family.has_fixed_variance:
            # A missing effect inflates large counts most. Equal weights would suit a constant inflation,
            # and the variances a gamma mixture's score; standard deviations serve both nearly as well.
            return row_dot(values**2, residuals.scale) / residuals.scale.sum(axis=1)
        return row_dot(values, values) / values.shape[1]

    def z_score(self, residuals: ResponseResiduals) -> float:
        """Return how many standard deviations the data lie from the copies.

        For a skewed family it uses the mean squared normal score in place of the squared Pearson residuals.
        """
        if self.response.family.kind not in SKEWED or not self.response.has_pearson:
            return super().z_score(residuals)
        return float(distances(np.mean(residuals.scores**2, axis=1), self.alternative)[0])

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """Return the residuals with mean 0 and variance 1 in each data set."""
        return residuals.after(standardise)

    @property
    def implies(self) -> Sequence[str]:
        """For discrete data, the flags on shape and unequal variance, which rescaling cannot undo."""
        return (*SHAPE, "unequal_variance") if self.response.is_discrete else ()

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say that the data vary too much if `is_high`, and else too little."""
        return (
            "The data vary more than the model allows"
            if is_high
            else "The data vary less than the model implies"
        )

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give the data's variance over a typical copy's; with no Pearson residuals, the ratio of spreads."""
        values = residuals.pearson if self.response.has_pearson else residuals.nodes
        variances = np.mean(np.square(values, dtype=float), axis=1)
        times = variances[0] / typical(variances)
        if self.response.has_pearson:
            return f"The variance is {ratio(times)} times the model's."
        return f"The spread of the bulk of the data is {ratio(np.sqrt(times))} times the model's."

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest a wider family if the data vary too much (`is_high`), and else one that can be narrower."""
        family = self.response.family
        if is_high:
            return wider_family(family)
        if family.kind == "count":
            return "Try a binomial, or a Conway-Maxwell-Poisson."
        return "Try a family with a scale of its own."

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose families with another variance, and last a constant term in the scale."""
        response = self.response
        if response.family.kind == "positive":
            families = remedies.likeliest_families(judged_on, ("Weibull", "Gamma", "LogNormal"))
        elif is_high:
            families = remedies.overdispersed(response)
        else:
            is_a_count = response.family.kind == "count"
            families = remedies.new_families(response, "ConwayMaxwellPoisson") if is_a_count else []
        return [*families, Expansion(response.name, (Term(parameter=SCALE),))]
