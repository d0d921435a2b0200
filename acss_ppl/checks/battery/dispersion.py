"""Whether the data vary as much as the model says."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.checks.check import SHAPE
from acss_ppl.checks.ranks import distances
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, standardise
from acss_ppl.checks.shape import SKEWED, OfShape
from acss_ppl.checks.words import ratio, typical, wider_family


class Dispersion(OfShape):
    name = "dispersion"
    alternative = "two-sided"
    is_readable = True
    share = 1.5

    @classmethod
    def applies(cls, subject: CheckedResponse) -> bool:
        return subject.family.kind not in ("latent", "categorical")

    def value(self, evidence: ResponseResiduals) -> Array:
        residuals = evidence.pearson if self.subject.has_pearson else evidence.nodes
        if self.subject.family.has_fixed_variance:
            # A missing effect inflates large counts most. Equal weights would suit a constant inflation,
            # and the variances a gamma mixture's score; standard deviations serve both nearly as well.
            return row_dot(residuals**2, evidence.scale) / evidence.scale.sum(axis=1)
        return row_dot(residuals, residuals) / residuals.shape[1]

    def clearness(self, evidence: ResponseResiduals) -> float:
        if self.subject.family.kind not in SKEWED or not self.subject.has_pearson:
            return super().clearness(evidence)
        return float(distances(np.mean(evidence.scores**2, axis=1), self.alternative)[0])

    def mended(self, evidence: ResponseResiduals) -> ResponseResiduals:
        return evidence.after(standardise)

    @property
    def implies(self) -> Sequence[str]:
        return (*SHAPE, "unequal_variance") if self.subject.is_discrete else ()

    def size(self, evidence: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        residuals = evidence.pearson if self.subject.has_pearson else evidence.nodes
        variances = np.mean(np.square(residuals, dtype=float), axis=1)
        times = variances[0] / typical(variances)
        if self.subject.has_pearson:
            return f"{ratio(times)} times the model's variance"
        return f"{ratio(np.sqrt(times))} times the model's spread, in the bulk of the data"

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        family = self.subject.family
        if is_high:
            return f"The data vary more than the model allows. {wider_family(family)}"
        if family.kind == "count":
            return (
                "The data vary less than the model implies. Try a binomial, or a discrete Weibull."
            )
        return "Most of the data vary less than the model implies. Try a family with a scale of its own."
