"""Whether each category is as common as the model says."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import SHAPE, Check
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.checks.words import capitalized
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import THRESHOLDS, Term
from acss_ppl.model.families import MEAN


class Frequencies(Check):
    """Pearson's χ² for the categories' totals, over the number of categories."""

    name = "frequencies"
    is_signed = True

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the data fall in categories that have fitted chances."""
        return response.family.probabilities is not None

    def totals(self, residuals: ResponseResiduals) -> tuple[Array, Array]:
        """Return each data set's count of each category, and the counts that its fit expects."""
        shares = self.response.family.probabilities
        if shares is None:
            raise ValueError("The statistic 'frequencies' is for categorical or ordinal data.")
        count = shares.shape[1]
        if self.response.family.kind == "multinomial":
            seen = residuals.x.reshape(len(residuals.x), -1, count).sum(axis=1)
            return seen, residuals.fitted.reshape(len(residuals.fitted), -1, count).sum(axis=1)
        seen = np.array([np.bincount(row.astype(int), minlength=count) for row in residuals.x])
        return seen, residuals.probabilities.sum(axis=1)

    def measure(self, residuals: ResponseResiduals) -> Array:
        """Return (O − E) / √max(E, 1) for each category's total, of shape (data sets, categories)."""
        seen, expected = self.totals(residuals)
        return (seen - expected) / np.sqrt(np.maximum(expected, 1))

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        """Return each data set's mean squared adjusted measure: χ² over the number of categories."""
        return np.mean(self.sizes(measures, summary) ** 2, axis=1)

    def where(self, residuals: ResponseResiduals) -> str:
        """Name the category whose total is farthest from its fit, as the user numbers it."""
        return f"category {self.worst(residuals) + self.response.family.first_category}"

    @property
    def implies(self) -> Sequence[str]:
        """The flags on shape, dispersion and calibration, which wrong totals can raise too."""
        return (*SHAPE, "dispersion", "calibration")

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say that the categories' totals are off. The sentence is the same for any data."""
        return "The categories are not as common as the model says"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give the observed and the expected count of the category that is worst in `judged_on`."""
        seen, expected = self.totals(residuals)
        worst = self.worst(judged_on)
        category = capitalized(self.where(judged_on))
        return f"{category} occurs {seen[0, worst]:.0f} times, where {expected[0, worst]:.0f} are expected."

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest an intercept for each category, which would fit the totals."""
        return "Give each category its own intercept."

    def draw(self, canvas: Canvas) -> None:
        """Draw each category's count less its fitted count, over the copies' band."""
        seen, expected = self.totals(canvas.residuals)
        categories = self.response.family.first_category + np.arange(seen.shape[1])
        canvas.bars(categories, [seen - expected])
        canvas.whole_ticks()
        canvas.finish("category", "count less fitted count", "Categories")

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose constant terms: in the thresholds for ordinal data, and else in the mean."""
        parameter = THRESHOLDS if self.response.family.kind == "ordinal" else MEAN
        return remedies.new_terms(self.response, [(Term(parameter=parameter),)])
