"""Whether counts pile up on one value: a ceiling, a floor, or a code such as 99.

Let O and E be the observed and the expected number of rows at a value, and O′ and E′ those at the two
values on one side of it. Given O + O′, the number O is nearly binomial with chance E / (E + E′), and its
signed root deviance is a z score. A value's score is the smaller of those of its two sides. So only a
local peak of O / E counts, which a wrong mean or too small a variance does not make.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import RARE, SHAPE, Single
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.checks.words import apart, typical
from acss_ppl.model.design.expansion import Expansion

NEIGHBOURS = np.array([1, 2])
"""The distances of the values that make up one side."""
PSEUDO_COUNT = 0.5
"""Added to every expected number. Where the model expects no rows, all values then count alike."""
VALUES_SHOWN_ON_A_SIDE = 10


@dataclass(frozen=True)
class Peak:
    """A value of the counts, and how far it stands out from its neighbours."""

    value: int
    z_score: float


class Spike(Single):
    """The largest z score of any value but zero, which has a statistic of its own."""

    name = "spike"
    has_conditional_advice = True
    share = RARE

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the data are counts, with or without a number of trials."""
        return response.family.kind in ("count", "trials")

    def __init__(self, response: CheckedResponse) -> None:
        super().__init__(response)
        if not response.is_discrete:
            raise ValueError("The statistic 'spike' is for counts. Continuous data have 'ties'.")

    def _expected(self, wanted: Array) -> Array:
        """Return the number of rows that the fit expects at each value; zero if it is not known."""
        # Its two rows are the sorted values, and the number of rows that the fit expects at each.
        table = self.response.family.expected_frequencies
        return np.zeros(wanted.shape) if table is None else _look_up(table[0], table[1], wanted)

    def _highest_peak(self, counts: Array) -> Peak:
        """Return the value of one data set that stands out most from its neighbours."""
        values, observed = np.unique(counts, return_counts=True)
        expected = self._expected(values)
        z_scores = []
        for side in (-1, 1):
            neighbours = values[:, None] + side * NEIGHBOURS
            observed_beside = _look_up(values, observed, neighbours).sum(axis=1)
            expected_beside = self._expected(neighbours).sum(axis=1)
            chance = (expected + PSEUDO_COUNT) / (
                expected + expected_beside + PSEUDO_COUNT * (1 + NEIGHBOURS.size)
            )
            z_score = _binomial_z_score(observed, observed + observed_beside, chance)
            # Beyond the end of the support, as above a binomial's trials, there is nothing to compare.
            is_the_end = (expected >= 1) & (expected_beside == 0) & (observed_beside == 0)
            z_scores.append(np.where(is_the_end, np.inf, z_score))
        lesser = np.minimum(*z_scores)
        lesser[np.isinf(lesser) | (values == 0)] = -np.inf
        highest = int(lesser.argmax())
        return Peak(int(values[highest]), max(float(lesser[highest]), 0.0))

    def _value_of(self, residuals: ResponseResiduals) -> int:
        """Return the count on which the observed data pile up most."""
        return self._highest_peak(residuals.x[0]).value

    def value(self, residuals: ResponseResiduals) -> Array:
        """Return the z-score of each data set's highest local peak of observed over expected frequencies."""
        return np.array([self._highest_peak(counts).z_score for counts in residuals.x])

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        """Return the measure as it is, since no estimate predicts a local peak."""
        return measures[:, 0]

    def where(self, residuals: ResponseResiduals) -> str:
        """Name the count on which the data pile up."""
        return f"the value {self._value_of(residuals)}"

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say on which value the counts pile up, and whether it is a ceiling or a floor."""
        limit = self._limit(judged_on)
        return (
            f"The counts pile up at {f'a {limit} of ' if limit else ''}{self._value_of(judged_on)}"
        )

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give the percentage of rows at the piled-up value, beside a typical copy's."""
        percentages = 100 * np.mean(residuals.x == self._value_of(judged_on), axis=1)
        observed, expected = apart(percentages[0], float(typical(percentages)))
        return f"That value makes up {observed}% of the data, where {expected}% is expected."

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest censoring for a pile at a ceiling or a floor, and else a mixture or a missing value."""
        value = self._value_of(judged_on)
        limit = self._limit(judged_on)
        if limit == "ceiling":
            return (
                f"If it stands for {value} or more, try pm.Censored(..., upper={value}); if for a missing "
                "value, NaN."
            )
        if limit == "floor":
            return f"If it stands for {value} or less, try pm.Censored(..., lower={value})."
        return "Try a mixture with a mass on that value; or NaN, if it stands for a missing one."

    def draw(self, canvas: Canvas) -> None:
        """Draw the frequencies of the counts around the piled-up value, over the copies' band."""
        value = self._value_of(canvas.judged_on)
        counts = canvas.residuals.x
        lowest = max(value - VALUES_SHOWN_ON_A_SIDE, counts.min())
        shown = np.arange(lowest, min(value + VALUES_SHOWN_ON_A_SIDE, counts.max()) + 1)
        canvas.bars(shown, [np.column_stack([np.sum(counts == k, axis=1) for k in shown])])
        canvas.name(str(value), value, np.sum(counts[0] == value))
        canvas.whole_ticks()
        canvas.finish(self.response.name or "value", "number of values")

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """Return the residuals with a copy's in the data's rows at that value, and the rest centred."""
        is_at_the_value = residuals.x[0] == self._value_of(residuals)

        def imputed(values: Array) -> Array:
            values = values.copy()
            values[0] -= values[0] @ ~is_at_the_value / max(np.sum(~is_at_the_value), 1)
            values[0, is_at_the_value] = values[-1, is_at_the_value]
            return values

        return residuals.after(imputed)

    @property
    def implies(self) -> Sequence[str]:
        """The flags on shape, spread and heaping, which a pile on one value can raise too."""
        return (*SHAPE, "dispersion", "unequal_variance", "heaping")

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose the censored family if the pile is a ceiling or a floor, and else nothing."""
        return remedies.new_families(self.response, "Censored") if self._limit(judged_on) else []

    def _limit(self, judged_on: ResponseResiduals) -> str:
        """Return "ceiling" or "floor" if the pile is at an end of the data that the copies go beyond."""
        value = self._value_of(judged_on)
        counts = judged_on.x[0]
        copies = judged_on.x[1:]
        if value == counts.max() and copies.max() > value:
            return "ceiling"
        return "floor" if value == counts.min() and copies.min() < value else ""


def _look_up(values: Array, numbers: Array, wanted: Array) -> Array:
    """Return the number that goes with each wanted value, or zero. `values` are sorted."""
    places = np.minimum(values.searchsorted(wanted), values.size - 1)
    return np.where(values[places] == wanted, numbers[places], 0)


def _binomial_z_score(successes: Array, trials: Array, chance: Array) -> Array:
    """Return the signed root of the binomial deviance."""
    expected = trials * chance
    deviance = 2 * (
        special.rel_entr(successes, expected)
        + special.rel_entr(trials - successes, trials - expected)
    )
    return np.sign(successes - expected) * np.sqrt(np.maximum(deviance, 0))
