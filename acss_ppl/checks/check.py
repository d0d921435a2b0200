"""What every built-in statistic provides."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.evidence import Evidence
from acss_ppl.checks.ranks import distances
from acss_ppl.checks.residualizing import as_observed, residualized, standardized
from acss_ppl.checks.subject import Subject

ZEROS = ("zeros", "few_zeros")
SHAPE = (*ZEROS, "tails", "skew", "outliers", "distribution")
_MOST_NAMED = 5


class Check:
    """A statistic prepared for one subject.

    It `measure`s data sets, in batches of any size, and then `conclude`s from all of them at once.
    Methods that explain a flag take a stack with the data in its first row, and copies after it.
    """

    name: ClassVar[str]
    alternative: ClassVar[str] = "greater"
    is_specific: ClassVar[bool] = True
    """A specific statistic names a cause. The others also react to what the specific ones find."""
    fewest_values: ClassVar[int] = 1
    """With fewer it is the same number for all data, up to round-off."""
    is_signed: Array | bool = False
    """Whether a part counts by its size, on either side of zero."""

    def __init__(self, subject: Subject) -> None:
        self.subject = subject

    def __call__(self, evidence: Evidence) -> Array:
        return self.conclude(self.measure(evidence), evidence.stack.summary)

    def measure(self, evidence: Evidence) -> Array:
        """For each data set, a column for each place where the fault may lie."""
        raise NotImplementedError

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        """One number for each data set. `summary` is that of `Stack`."""
        return self.sizes(measures, summary).max(axis=1, initial=0.0)

    def observed(self, measures: Array) -> float:
        """The data's value as users are shown it, which owes nothing to the copies."""
        return float(self.conclude(measures[:1], None)[0])

    def shown(self, evidence: Evidence) -> Array:
        """Its values, shifted so that the data's is the `observed` one."""
        measures = self.measure(evidence)
        return as_observed(self.conclude(measures, evidence.stack.summary), self.observed(measures))

    def residualized(self, measures: Array, summary: Array | None) -> Array:
        return residualized(measures.astype(float), summary, self.subject.has_fitted_effects)

    def adjusted(self, measures: Array, summary: Array | None) -> Array:
        steady = self.residualized(measures, summary)
        is_shrunk = summary is not None and self.subject.has_fitted_effects
        return standardized(steady, self.is_signed) if is_shrunk else steady

    def sizes(self, measures: Array, summary: Array | None) -> Array:
        steady = self.adjusted(measures, summary)
        return np.where(self.is_signed, np.abs(steady), steady)

    def parts(self, evidence: Evidence) -> Array:
        """How clear the fault is at each place."""
        return self.sizes(self.measure(evidence), evidence.stack.summary)

    @property
    def is_empty(self) -> bool:
        """Whether it has nowhere to look."""
        return False

    @property
    def skipped(self) -> list[str]:
        """The covariates that were too many to search."""
        return []

    def worst(self, evidence: Evidence) -> int:
        return int(self.parts(evidence)[0].argmax())

    def clearness(self, evidence: Evidence) -> float:
        """How many standard deviations the data lie from the copies."""
        return float(distances(self(evidence), self.alternative)[0])

    def where(self, evidence: Evidence) -> str:
        return ""

    def mended(self, evidence: Evidence) -> Evidence:
        """Roughly as it would be if the model allowed for this fault."""
        return evidence

    @property
    def implies(self) -> Sequence[str]:
        """The flags that this fault raises in ways that `mended` cannot undo."""
        return ()


class Single(Check):
    """One that has a single place to look."""

    def value(self, evidence: Evidence) -> Array:
        raise NotImplementedError

    def measure(self, evidence: Evidence) -> Array:
        return self.value(evidence)[:, None]

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        return self.residualized(measures, summary)[:, 0]


def some(unit: str, labels: Sequence[str]) -> str:
    """Such as "rows 3, 17 and 40 more"."""
    more = f" and {len(labels) - _MOST_NAMED} more" * (len(labels) > _MOST_NAMED)
    heading = f"{unit}{'s' * (len(labels) > 1)} " if unit else ""
    return f"{heading}{', '.join(labels[:_MOST_NAMED])}{more}"


def without(values: Array, regressor: Array) -> Array:
    """Each row of `values` less its regression on the same row of `regressor`."""
    slope = np.sum(values * regressor, axis=1) / np.maximum(np.sum(regressor**2, axis=1), 1e-30)
    return values - slope[:, None] * regressor
