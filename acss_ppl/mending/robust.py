"""The robust interval: the hull of the intervals of the final model and of its one-step expansions.

The final model's own interval ignores the search, and a model that passes may hide a weak fault. One of
those expansions is then the true model, or near it. Only those that the data contradict are left out, and
those that ask a new question by adding a variable to the mean.

For a quantity with gradients g in the fitted parameters and h in a term's coefficients b, one Newton step
moves it by aᵀb̂ and adds aᵀVa to its variance. Here a = h − Rᵀg, R is the regression of the parameters on
b, and V is b's covariance. The terms that are promising, or that set an end, are fitted in full.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.expansion.response import Response
from acss_ppl.mending.approximation import ApproximateFit
from acss_ppl.mending.effects import Linearized, gradient_in
from acss_ppl.mending.ranking import Candidate, Ranking
from acss_ppl.model.design.terms import AUTOREGRESSION, INDICATORS, LOG, SPLINE, Term
from acss_ppl.model.families import MEAN

Z = float(special.ndtri(0.975))
"""The half-width of a 95% normal interval, in standard deviations."""
_CONTRADICTED = -4.0
"""A gain in log evidence. Another family or link that loses more is ruled out by the data."""
_LEANING = -1.0
"""The gain of a term with one coefficient and a z-score of about 2."""
_MAX_REFITS = 8
"""The most full fits of candidates that set an end of an interval. Those for the focus are fitted even when
none are left.
"""
_MAX_PASSES = 3
"""The number of times that the candidates which set the ends are sought and fitted."""

Quantities = Callable[[ApproximateFit], Mapping[str, Linearized]]
"""Gives, by label, the quantities that have their meaning under a fit."""


@dataclass(frozen=True)
class Interval:
    """A quantity's normal 95% interval under one model."""

    estimate: float
    sd: float

    @property
    def low(self) -> float:
        """The lower end of the interval."""
        return self.estimate - Z * self.sd

    @property
    def high(self) -> float:
        """The upper end of the interval."""
        return self.estimate + Z * self.sd


def new_variables(
    terms: tuple[Term, ...], response: Response, beside: tuple[Term, ...] = ()
) -> list[str]:
    """Return the variables that terms bring to the mean, which neither the user's nor `beside` has there."""

    def in_the_mean(some: tuple[Term, ...]) -> list[str]:
        of_the_mean = (t for t in some if t.parameter == MEAN and t.function != AUTOREGRESSION)
        return [name for term in of_the_mean for name in term.variables]

    known = {
        *in_the_mean(tuple(model_term.term for model_term in response.design.terms)),
        *in_the_mean(beside),
    }
    return [name for name in dict.fromkeys(in_the_mean(terms)) if name not in known]


class Hull:
    """The quantities of one response under each one-step expansion of its final model.

    Attributes
    ----------
    final
        By label, each quantity under the final model itself.
    alternatives
        The same under each expansion that counts.
    """

    def __init__(
        self,
        ranking: Ranking,
        quantities: Quantities,
        keeps_meaning: Callable[[Candidate, str], bool],
        focus: str | None,
    ) -> None:
        current = ranking.current
        assert current is not None
        self._ranking = ranking
        self._current = current
        self._quantities = quantities
        self._keeps_meaning = keeps_meaning
        self._linearized = quantities(current)
        self.final = self._intervals(current, self._linearized)
        self.alternatives: dict[Candidate, dict[str, Interval]] = {}
        for candidate in dict.fromkeys([*ranking.fitted, *ranking.scored]):
            if self._counts(candidate):
                self.alternatives[candidate] = (
                    self._one_step(candidate) if candidate.fit is None else self._exact(candidate)
                )
        self._refit_the_ends(focus)

    def _counts(self, candidate: Candidate) -> bool:
        """Tell whether a candidate joins the hull: it adds no variable to the mean, and is plausible."""
        change = candidate.step.change
        numeric = self._ranking.numeric
        if new_variables(change.terms, numeric.user_predictors.response, numeric.expansion.terms):
            return False
        if candidate.score is not None:
            return True
        return candidate.fit is not None and (bool(change.terms) or candidate.gain > _CONTRADICTED)

    def _intervals(
        self, fitted: ApproximateFit, linearized: Mapping[str, Linearized]
    ) -> dict[str, Interval]:
        """Return the delta-method intervals at a fit, of the quantities that the final model has too."""
        known = (label for label in linearized if label in self._linearized)
        return {
            label: Interval(linearized[label].value, linearized[label].sd(fitted))
            for label in known
        }

    def _bears_on(self, candidate: Candidate, label: str) -> bool:
        """Tell whether a candidate counts for one quantity.

        A spline or a logarithm of an effect's own variable leaves its slope free where there are hardly
        any rows. So it counts only if the data lean towards it; the square always does.
        """
        term = candidate.step.main_term
        if term is None or term.parameter != MEAN or term.function not in (LOG, SPLINE, INDICATORS):
            return True
        is_in_the_same_variable = any(
            name in term.variables for name in self._linearized[label].variables
        )
        return not is_in_the_same_variable or candidate.gain > _LEANING

    def _exact(self, candidate: Candidate) -> dict[str, Interval]:
        """Return the intervals under a candidate that has been fitted in full."""
        assert candidate.fit is not None
        intervals = self._intervals(candidate.fit, self._quantities(candidate.fit))
        return {
            label: interval
            for label, interval in intervals.items()
            if self._bears_on(candidate, label)
        }

    def _one_step(self, candidate: Candidate) -> dict[str, Interval]:
        """Return the intervals under a candidate that has only a score, by the module's formula."""
        score = candidate.score
        numeric = self._current.numeric
        assert score is not None
        coordinates = numeric.rows.coordinates
        size = score.estimate.size
        intervals = {}
        for label, quantity in self._linearized.items():
            # Only an effect has `slopes`, and an effect always keeps its meaning.
            if not (quantity.slopes or self._keeps_meaning(candidate, label)):
                continue
            if not self._bears_on(candidate, label):
                continue
            direction = -quantity.gradient @ score.regression
            for values, slopes in quantity.slopes:
                blocks = score.blocks
                # The new columns move with the effect's variable, so they are made anew at this setting.
                if any(name in candidate.step.variables for name in quantity.variables):
                    blocks = []
                    for coefficients in score.coefficients:
                        first = score.slices[coefficients.name].start
                        blocks += numeric.blocks_for(coefficients, first, values)
                direction = direction + gradient_in(blocks, coordinates, slopes, size)
            variance = self.final[label].sd ** 2 + direction @ score.covariance @ direction
            if np.isfinite(variance):
                intervals[label] = Interval(
                    quantity.value + direction @ score.estimate, np.sqrt(variance)
                )
        return intervals

    def _refit_the_ends(self, focus: str | None) -> None:
        """Fit in full the candidates that set an end by one step, which may then pass it to another."""
        n_left = _MAX_REFITS
        for _ in range(_MAX_PASSES):
            reaches: dict[Candidate, float] = {}
            for label, final in self.final.items():
                for candidate, reach in self._setting_the_ends(label):
                    weight = np.inf if label == focus else reach / final.sd
                    reaches[candidate] = max(weight, reaches.get(candidate, 0))
            pending = sorted((c for c in reaches if c.fit is None), key=lambda c: -reaches[c])
            for candidate in pending:
                if n_left > 0 or np.isinf(reaches[candidate]):
                    n_left -= 1
                    if self._ranking.refit(candidate).fit is None:
                        del self.alternatives[candidate]
                    else:
                        self.alternatives[candidate] = self._exact(candidate)

    def _setting_the_ends(self, label: str) -> list[tuple[Candidate, float]]:
        """Return the candidates that reach farthest beyond each end of the final interval, and how far."""
        final = self.final[label]
        intervals = self._alternatives_for(label)
        below = {c: final.low - interval.low for c, interval in intervals.items()}
        above = {c: interval.high - final.high for c, interval in intervals.items()}
        farthest = (max(side.items(), key=lambda item: item[1]) for side in (below, above) if side)
        return [(candidate, reach) for candidate, reach in farthest if reach > 0]

    def _alternatives_for(self, label: str) -> dict[Candidate, Interval]:
        """Return one quantity's interval under each expansion that counts for it."""
        return {
            candidate: intervals[label]
            for candidate, intervals in self.alternatives.items()
            if label in intervals
        }

    def reach(self, label: str) -> tuple[float, float]:
        """Return how far the hull extends below and above the final model's own interval."""
        final = self.final[label]
        intervals = [final, *self._alternatives_for(label).values()]
        lowest = min(interval.low for interval in intervals)
        highest = max(interval.high for interval in intervals)
        return final.low - lowest, highest - final.high

    def shifts(self, label: str) -> dict[Candidate, Array]:
        """Return how far each expansion moves a quantity's estimate, its lower end and its upper end."""
        final = self.final[label]
        return {
            candidate: np.array(
                [other.estimate - final.estimate, other.low - final.low, other.high - final.high]
            )
            for candidate, other in self._alternatives_for(label).items()
        }
