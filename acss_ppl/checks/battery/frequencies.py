"""Whether each category is as common as the model says."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import SHAPE, Check
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse


class Frequencies(Check):
    """Pearson's χ² for the categories' totals, for each category."""

    name = "frequencies"
    is_signed = True

    @classmethod
    def applies(cls, subject: CheckedResponse) -> bool:
        return subject.family.probabilities is not None

    def totals(self, evidence: ResponseResiduals) -> tuple[Array, Array]:
        """Of each data set, and as the fit expects."""
        shares = self.subject.family.probabilities
        if shares is None:
            raise ValueError("The statistic 'frequencies' is for categorical or ordinal data.")
        count = shares.shape[1]
        if self.subject.family.kind == "multinomial":
            seen = evidence.x.reshape(len(evidence.x), -1, count).sum(axis=1)
            return seen, evidence.fitted.reshape(len(evidence.fitted), -1, count).sum(axis=1)
        seen = np.array([np.bincount(row.astype(int), minlength=count) for row in evidence.x])
        return seen, evidence.probabilities.sum(axis=1)

    def measure(self, evidence: ResponseResiduals) -> Array:
        seen, expected = self.totals(evidence)
        return (seen - expected) / np.sqrt(np.maximum(expected, 1))

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        return np.mean(self.sizes(measures, summary) ** 2, axis=1)

    def where(self, evidence: ResponseResiduals) -> str:
        return f"category {self.worst(evidence) + self.subject.family.first_category}"

    @property
    def implies(self) -> Sequence[str]:
        return (*SHAPE, "dispersion", "calibration")

    def size(self, evidence: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        (seen, expected), worst = self.totals(evidence), self.worst(judged_on)
        return f"{seen[0, worst]:.0f} where {expected[0, worst]:.0f} are expected"

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        return "The categories are not as common as the model says. Give each its own intercept."

    def draw(self, canvas: Canvas) -> None:
        seen, expected = self.totals(canvas.evidence)
        categories = self.subject.family.first_category + np.arange(seen.shape[1])
        canvas.bars(categories, [seen - expected])
        canvas.whole_ticks()
        canvas.finish("category", "count less fitted count", "Categories")
