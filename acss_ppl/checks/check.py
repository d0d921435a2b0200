"""The interface of every built-in statistic. Each statistic has a file of its own in `battery/`."""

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
"""This and the next two are names of statistics."""
SHAPE = (*ZEROS, "tails", "skew", "outliers", "distribution", "spike")
OF_SPREAD = ("dispersion", "unequal_variance", "group_variances")
MINOR = 0.5
"""The share in the joint test of a statistic that mostly repeats others. The study `loo-pit` measures
the powers that all the shares give."""
RARE = 0.15
"""The share of one that seeks a fault that is gross where it is one at all."""
_MOST_NAMED = 5


class Check:
    """A built-in statistic, prepared for one response.

    It `measure`s data sets in batches of any size, and then `conclude`s from all of them at once.

    The methods that explain a flag take residuals with the data in the first row, and copies after it.
    Their argument `judged_on` holds the residuals with any earlier flag's fault removed, and `is_high`
    says on which side of the copies the data lie.
    """

    name: ClassVar[str]
    """The label of its row in a report."""
    alternative: ClassVar[str] = "greater"
    """The side on which a value is extreme."""
    is_specific: ClassVar[bool] = True
    """A specific statistic names a cause. The others also react to what the specific ones find."""
    fewest_values: ClassVar[int] = 1
    """With fewer it is the same number for all data, up to round-off."""
    is_signed: Array | bool = False
    """Whether a measure counts by its size, on either side of zero: for all columns, or for each."""
    share: ClassVar[float] = 1.3
    """How much its p-value counts in the joint one."""
    is_readable: ClassVar[bool] = False
    """Whether its value means something to a reader, as a count does."""
    is_of_dependence: ClassVar[bool] = False
    """Whether it is about dependence between rows, which makes intervals too narrow."""
    has_conditional_advice: ClassVar[bool] = False
    """Whether its remedy depends on how the data were recorded, so that `advice` is always printed."""
    argument: ClassVar[str] = ""
    """The argument of the call, such as `groups`, that it is about."""
    is_silent: ClassVar[bool] = False
    """Whether it is zero unless it has found something, and then needs no mention."""

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether it belongs in the battery, from the fitted model and so never from the data."""
        return True

    def __init__(self, response: CheckedResponse) -> None:
        self.response = response

    def __call__(self, residuals: ResponseResiduals) -> Array:
        """Return the statistic of each data set."""
        return self.conclude(self.measures_of(residuals), residuals.arrays.summary)

    def measures_of(self, residuals: ResponseResiduals) -> Array:
        """Return what `measure` does, and keep it with the residuals for the next time."""
        return residuals.once(self, lambda: self.measure(residuals))

    def measure(self, residuals: ResponseResiduals) -> Array:
        """Return an array of shape (data sets, k), with a column for each way in which the fault may lie."""
        raise NotImplementedError

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        """Reduce the measures to one number for each data set.

        `summary` has a row of each data set's own estimates, on which the measures are regressed. With
        None they are taken as they are.
        """
        return self.sizes(measures, summary).max(axis=1, initial=0.0)

    def observed(self, measures: Array) -> float:
        """Return the data's value as users are shown it, which owes nothing to the copies."""
        return float(self.conclude(measures[:1], None)[0])

    def shown(self, residuals: ResponseResiduals) -> Array:
        """Return the statistic of each data set, shifted so that the data's is the `observed` one."""
        return as_observed(self(residuals), self.observed(self.measures_of(residuals)))

    def residualized(self, measures: Array, summary: Array | None) -> Array:
        """Return the measures, less what each data set's own estimates predict of them."""
        return residualized(measures.astype(float), summary, self.response.has_fitted_effects)

    def adjusted(self, measures: Array, summary: Array | None) -> Array:
        """Return the residualized measures; beside fitted effects, also with like centres and spreads."""
        steady = self.residualized(measures, summary)
        is_shrunk = summary is not None and self.response.has_fitted_effects
        return standardized(steady, self.is_signed) if is_shrunk else steady

    def sizes(self, measures: Array, summary: Array | None) -> Array:
        """Return the adjusted measures, as absolute values where either sign is a fault."""
        steady = self.adjusted(measures, summary)
        return np.where(self.is_signed, np.abs(steady), steady)

    def parts(self, residuals: ResponseResiduals) -> Array:
        """Return `sizes`: how clear the fault is in each part, such as a lag; shape (data sets, parts)."""
        summary = residuals.arrays.summary
        return residuals.once(
            (self, "parts"), lambda: self.sizes(self.measures_of(residuals), summary)
        )

    @property
    def is_empty(self) -> bool:
        """Whether it has nothing to look at."""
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
        """Return the column of `parts` in which the data's fault is clearest."""
        return int(self.parts(residuals)[0].argmax())

    def z_score(self, residuals: ResponseResiduals) -> float:
        """Return how many standard deviations the data lie from the copies."""
        return float(distances(self(residuals), self.alternative)[0])

    def can_be_a_cause(self, residuals: ResponseResiduals) -> bool:
        """Tell whether its flag may lead the report while another flag could."""
        return self.is_specific

    def where(self, residuals: ResponseResiduals) -> str:
        """Return the covariate, group, lag or rows behind the fault, for the table's column `where`."""
        return ""

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Return what is wrong, as a sentence with no full stop. It never starts with a user's name."""
        raise NotImplementedError

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Return a sentence on how large the fault is in `residuals`, where `judged_on` places it."""
        return ""

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Return what to try, in whole sentences. It is used where no expansion applies to the model."""
        raise NotImplementedError

    def draw(self, canvas: Canvas) -> None:
        """Draw the data's curve over the band of the copies."""
        raise NotImplementedError

    @property
    def panel(self) -> Panel | None:
        """The function that draws it, or None where a histogram of the statistic says most."""
        return None if self.is_empty else self.draw

    def view(self, judged_on: ResponseResiduals) -> object:
        """Return a key for what its panel shows. Flags with equal keys share one panel."""
        return self.panel

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """Return the residuals roughly as they would be if the model allowed for this fault."""
        return residuals

    @property
    def implies(self) -> Sequence[str]:
        """The flags that this fault raises in ways that `mended` cannot undo."""
        return ()

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Return the changes to the model that would mend its flag, the best first.

        The list is empty where `acss.expand` has no such change. It may hold some that this model cannot
        take.
        """
        return []

    def once_mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """Return what `mended` does, and keep it with the residuals for the next time."""
        return residuals.once((self, "mended"), lambda: self.mended(residuals))


class Single(Check):
    """A statistic with one measure."""

    def value(self, residuals: ResponseResiduals) -> Array:
        """Return that measure, for each data set."""
        raise NotImplementedError

    def measure(self, residuals: ResponseResiduals) -> Array:
        """Return `value` as the only column, of shape (data sets, 1)."""
        return self.value(residuals)[:, None]

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        """Return each data set's value with its sign, less what its estimates `summary` predict of it."""
        return self.residualized(measures, summary)[:, 0]


def some(unit: str, labels: Sequence[str]) -> str:
    """Return a phrase such as "rows 3, 17", or "rows 3, 5, 8, 13, 17 and 40 more"."""
    more = f" and {len(labels) - _MOST_NAMED} more" if len(labels) > _MOST_NAMED else ""
    heading = f"{unit}{'s' if len(labels) > 1 else ''} " if unit else ""
    return f"{heading}{', '.join(labels[:_MOST_NAMED])}{more}"


def without(values: Array, regressor: Array) -> Array:
    """Return each row of `values`, less its regression on the same row of `regressor`."""
    slope = np.sum(values * regressor, axis=1) / np.maximum(np.sum(regressor**2, axis=1), 1e-30)
    return values - slope[:, None] * regressor
