"""Too many zeros, and too few."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.battery.calibration import calibration_curve
from acss_ppl.checks.canvas import Panel
from acss_ppl.checks.check import SHAPE, Check
from acss_ppl.checks.evidence import Evidence
from acss_ppl.checks.panels import rootogram
from acss_ppl.checks.subject import Subject
from acss_ppl.checks.words import typical, wider_family

_FEWEST_INFLATED = 3
"""One or two zeros too many are extreme rows, which any wider family explains as well."""


class Zeros(Check):
    name = "zeros"
    is_readable = True
    share = 1.5

    @classmethod
    def applies(cls, subject: Subject) -> bool:
        can_be_zero = subject.is_discrete or subject.family.zero_chances is not None
        return can_be_zero and subject.family.kind not in ("ordinal", "categorical")

    def measure(self, evidence: Evidence) -> Array:
        """The count, and how far it exceeds what the data set's own fit expects."""
        count = np.count_nonzero(evidence.x == 0, axis=1).astype(float)
        expected = evidence.stack.zeros.get(self.subject.name, 0 * count)
        return np.column_stack([count, count - expected.reshape(count.size, -1).sum(axis=1)])

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        if summary is None:
            return measures[:, 1]
        if np.median(measures[:, 0]) == 0:  # Data sets with no zero differ only in their fits.
            return measures[:, 0]
        return self.residualized(measures[:, 1:], summary)[:, 0]

    def observed(self, measures: Array) -> float:
        return float(measures[0, 0])

    def _are_few(self, evidence: Evidence) -> bool:
        """Return whether the data have more zeros than the copies, but only one or two more."""
        counts = self.shown(evidence)
        return bool(0 < counts[0] - typical(counts) < _FEWEST_INFLATED - 0.5)

    def can_be_a_cause(self, evidence: Evidence) -> bool:
        return not self._are_few(evidence)

    def mended(self, evidence: Evidence) -> Evidence:
        counted = evidence.x != 0

        def among_the_rest(values: Array) -> Array:
            mean = np.sum(values * counted, axis=1) / np.maximum(counted.sum(axis=1), 1)
            return (values - mean[:, None]) * counted

        return evidence.after(among_the_rest)

    @property
    def implies(self) -> Sequence[str]:
        return (*SHAPE, "dispersion", "unequal_variance")

    def size(self, evidence: Evidence, judged_on: Evidence) -> str:
        counts = self.shown(evidence)
        zeros = "1 zero" if round(counts[0]) == 1 else f"{counts[0]:.0f} zeros"
        return f"{zeros} where {max(float(typical(counts)), 0):.0f} are expected"

    def advice(self, is_high: bool, judged_on: Evidence) -> str:
        family = self.subject.family
        if not is_high:
            return (
                "There are too few zeros. If a zero could not have been recorded, the data are "
                "truncated: try pm.Truncated(..., lower=1), or T[1, ] in Stan. Otherwise try a hurdle model."
            )
        if "inflated" in family.traits or "censored" in family.traits:
            return "There are too many zeros. Let their chance have covariates of its own."
        if family.kind == "multinomial":
            return f"There are too many zeros. {wider_family(family)}"
        if family.kind in ("count", "trials") and self._are_few(judged_on):
            return (
                "The model all but rules out a zero in these rows. So few zeros point to too small a "
                f"variance, not to zero inflation. {wider_family(family)}"
            )
        return "There are too many zeros. Try a zero-inflated or a hurdle model."

    @property
    def panel(self) -> Panel | None:
        if self.subject.category_channels[0].categories is not None:
            return calibration_curve
        return rootogram if self.subject.is_discrete else None


class FewZeros(Zeros):
    """Apart from `Zeros`, so that the search for the commoner fault keeps all its power."""

    name = "few_zeros"
    alternative = "less"
    share = 0.3

    @classmethod
    def applies(cls, subject: Subject) -> bool:
        return (
            subject.family.kind in ("count", "trials") and "survival" not in subject.family.traits
        )
