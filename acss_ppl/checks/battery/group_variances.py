"""Whether groups differ in their spread more than the model says."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.contrasts import BetweenGroups, Contrasts
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.checks.words import ratio, spread_by, typical


class GroupVariances(BetweenGroups):
    name = "group_variances"

    @classmethod
    def applies(cls, subject: CheckedResponse) -> bool:
        return bool(subject.groupings) and subject.family.kind != "categorical"

    def residuals(self, evidence: ResponseResiduals) -> list[Array]:
        return [evidence.sizes]

    def mended(self, evidence: ResponseResiduals) -> ResponseResiduals:
        matrix = self.contrasts[self.worst(evidence)].matrix

        def standardized(values: Array) -> Array:
            sizes = np.abs(values)
            overall = sizes.mean(axis=1, keepdims=True)
            return values / np.maximum((sizes @ matrix) @ matrix.T + 0.05 * overall, 1e-30)

        return evidence.after(standardized)

    def size(self, evidence: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        worst = self.worst_groups(judged_on)
        contrasts = self.contrasts[worst.position]
        group = worst.groups[0]
        sizes = contrasts(evidence.magnitudes)
        times = ratio(sizes[0, group] / typical(sizes)[group])
        return f"{times} times the model's spread in {contrasts.grouping} {contrasts.labels[group]}"

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        return f"The groups differ in their spread. {spread_by(self.subject.family, 'the group')}"

    def ylabel(self, contrasts: Contrasts) -> str:
        return "size of the residuals"
