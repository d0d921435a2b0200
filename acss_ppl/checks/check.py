"""What every built-in statistic provides. Each has a file of its own in `battery/`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.canvas import Canvas, Panel
from acss_ppl.checks.ranks import distances
from acss_ppl.checks.residualizing import as_observed, residualized, standardized
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.model.design.expansion import Expansion

ZEROS = ("zeros", "few_zeros")
SHAPE = (*ZEROS, "tails", "skew", "outliers", "distribution", "spike")
OF_SPREAD = ("dispersion", "unequal_variance", "group_variances")
MINOR, RARE = 0.5, 0.15
"""Shares in the joint test: of a statistic that mostly repeats others, and of one that seeks a fault
that is gross where it is one at all. The study `loo-pit` measures the powers that all shares give."""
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
    share: ClassVar[float] = 1.3
    """How much its p-value counts in the joint one."""
    is_readable: ClassVar[bool] = False
    """Whether its value means something to a reader, as a count does."""
    is_of_dependence: ClassVar[bool] = False
    argument: ClassVar[str] = ""
    """The argument of the call, such as `groups`, that it is about."""
    is_silent: ClassVar[bool] = False
    """Whether it is zero unless it has found something, and then needs no mention."""

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Whether it belongs in the battery, judged from the fitted model and so never from the data."""
        return True

    def __init__(self, response: CheckedResponse) -> None:
        self.response = response

    def __call__(self, residuals: ResponseResiduals) -> Array:
        return self.conclude(self.measure(residuals), residuals.arrays.summary)

    def measure(self, residuals: ResponseResiduals) -> Array:
        """For each data set, a column for each place where the fault may lie."""
        raise NotImplementedError

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        """One number for each data set. `summary` is that of `ResidualArrays`."""
        return self.sizes(measures, summary).max(axis=1, initial=0.0)

    def observed(self, measures: Array) -> float:
        """The data's value as users are shown it, which owes nothing to the copies."""
        return float(self.conclude(measures[:1], None)[0])

    def shown(self, residuals: ResponseResiduals) -> Array:
        """Its values, shifted so that the data's is the `observed` one."""
        measures = self.measure(residuals)
        return as_observed(
            self.conclude(measures, residuals.arrays.summary), self.observed(measures)
        )

    def residualized(self, measures: Array, summary: Array | None) -> Array:
        return residualized(measures.astype(float), summary, self.response.has_fitted_effects)

    def adjusted(self, measures: Array, summary: Array | None) -> Array:
        steady = self.residualized(measures, summary)
        is_shrunk = summary is not None and self.response.has_fitted_effects
        return standardized(steady, self.is_signed) if is_shrunk else steady

    def sizes(self, measures: Array, summary: Array | None) -> Array:
        steady = self.adjusted(measures, summary)
        return np.where(self.is_signed, np.abs(steady), steady)

    def parts(self, residuals: ResponseResiduals) -> Array:
        """How clear the fault is at each place."""
        return self.sizes(self.measure(residuals), residuals.arrays.summary)

    @property
    def is_empty(self) -> bool:
        """Whether it has nowhere to look."""
        return False

    @property
    def is_absorbed(self) -> bool:
        """Whether the model's structure alone shows that the fit fixes it."""
        return False

    @property
    def skipped(self) -> list[str]:
        """The covariates that were too many to search."""
        return []

    def worst(self, residuals: ResponseResiduals) -> int:
        return int(self.parts(residuals)[0].argmax())

    def z_score(self, residuals: ResponseResiduals) -> float:
        """How many standard deviations the data lie from the copies."""
        return float(distances(self(residuals), self.alternative)[0])

    def can_be_a_cause(self, residuals: ResponseResiduals) -> bool:
        """Return whether its flag may lead the report while another flag could."""
        return self.is_specific

    def where(self, residuals: ResponseResiduals) -> str:
        return ""

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """How large the fault is, in a phrase that starts with its number. `judged_on` places it."""
        return ""

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """What it means, and what to try."""
        raise NotImplementedError

    def draw(self, canvas: Canvas) -> None:
        raise NotImplementedError

    @property
    def panel(self) -> Panel | None:
        """None where a histogram of the statistic says most."""
        return None if self.is_empty else self.draw

    def view(self, judged_on: ResponseResiduals) -> object:
        """What its panel shows. Flags with equal views share one."""
        return self.panel

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """Roughly as it would be if the model allowed for this fault."""
        return residuals

    @property
    def implies(self) -> Sequence[str]:
        """The flags that this fault raises in ways that `mended` cannot undo."""
        return ()

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Return the changes to the model that would mend its flag, the best first.

        `is_high` says on which side of the copies the data lie. The list is empty where `acss.expand`
        has no such change, and may hold some that this model cannot take.
        """
        return []


class Single(Check):
    """One that has a single place to look."""

    def value(self, residuals: ResponseResiduals) -> Array:
        raise NotImplementedError

    def measure(self, residuals: ResponseResiduals) -> Array:
        return self.value(residuals)[:, None]

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        return self.residualized(measures, summary)[:, 0]


def some(unit: str, labels: Sequence[str]) -> str:
    """Such as "rows 3, 17 and 40 more"."""
    more = f" and {len(labels) - _MOST_NAMED} more" if len(labels) > _MOST_NAMED else ""
    heading = f"{unit}{'s' if len(labels) > 1 else ''} " if unit else ""
    return f"{heading}{', '.join(labels[:_MOST_NAMED])}{more}"


def without(values: Array, regressor: Array) -> Array:
    """Each row of `values` less its regression on the same row of `regressor`."""
    slope = np.sum(values * regressor, axis=1) / np.maximum(np.sum(regressor**2, axis=1), 1e-30)
    return values - slope[:, None] * regressor
