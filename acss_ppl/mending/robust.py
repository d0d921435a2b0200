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

from acss_ppl.expansion.response import Response
from acss_ppl.mending.approximation import ApproximateFit
from acss_ppl.mending.effects import Linearized, gradient_in
from acss_ppl.mending.ranking import Candidate, Ranking
from acss_ppl.model.design.terms import AUTOREGRESSION, INDICATORS, LOG, SPLINE, Term
from acss_ppl.model.families import MEAN

Z = float(special.ndtri(0.975))
_CONTRADICTED = -4.0
"""A gain in log evidence. Another family or link that loses more is ruled out by the data."""
_LEANING = -1.0
"""The gain of a term with one coefficient and a z-score of about 2."""
_MAX_REFITS = 8
"""Of candidates that set an end of some interval, beyond those of the focus."""
_MAX_PASSES = 3

Quantities = Callable[[ApproximateFit], Mapping[str, Linearized]]
"""Gives, by label, the quantities that have their meaning under a fit."""


@dataclass(frozen=True)
class Interval:
    """A quantity under one model."""

    estimate: float
    sd: float

    @property
    def low(self) -> float:
        return self.estimate - Z * self.sd

    @property
    def high(self) -> float:
        return self.estimate + Z * self.sd


def new_variables(
    terms: tuple[Term, ...], response: Response, beside: tuple[Term, ...] = ()
) -> list[str]:
    """Return the variables that terms bring to the mean, which neither the user's nor `beside` has there."""

    def in_the_mean(some: tuple[Term, ...]) -> list[str]:
        of_the_mean = (t for t in some if t.parameter == MEAN and t.function != AUTOREGRESSION)
        return [name for term in of_the_mean for name in term.variables]

    known = {*in_the_mean(tuple(each.term for each in response.design.terms)), *in_the_mean(beside)}
    return [name for name in dict.fromkeys(in_the_mean(terms)) if name not in known]


class Hull:
    """The quantities of one response under each one-step expansion of its final model.

    Attributes
    ----------
    own
        By label, each quantity under the final model itself.
    others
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
        self.own = self._intervals(current, self._linearized)
        self.others: dict[Candidate, dict[str, Interval]] = {}
        for candidate in dict.fromkeys([*ranking.fitted, *ranking.scored]):
            if self._counts(candidate):
                self.others[candidate] = (
                    self._one_step(candidate) if candidate.fit is None else self._exact(candidate)
                )
        self._refit_the_ends(focus)

    def _counts(self, candidate: Candidate) -> bool:
        change = candidate.step.change
        expanded = self._ranking.expanded
        if new_variables(change.terms, expanded.own.response, expanded.expansion.terms):
            return False
        if candidate.score is not None:
            return True
        return candidate.fit is not None and (bool(change.terms) or candidate.gain > _CONTRADICTED)

    def _intervals(
        self, fitted: ApproximateFit, linearized: Mapping[str, Linearized]
    ) -> dict[str, Interval]:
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
        is_own = any(name in term.variables for name in self._linearized[label].variables)
        return not is_own or candidate.gain > _LEANING

    def _exact(self, candidate: Candidate) -> dict[str, Interval]:
        assert candidate.fit is not None
        intervals = self._intervals(candidate.fit, self._quantities(candidate.fit))
        return {
            label: each for label, each in intervals.items() if self._bears_on(candidate, label)
        }

    def _one_step(self, candidate: Candidate) -> dict[str, Interval]:
        score, expanded = candidate.score, self._current.expanded
        assert score is not None
        slots, size = expanded.rows.slots, score.estimate.size
        intervals = {}
        for label, quantity in self._linearized.items():
            if not (quantity.slopes or self._keeps_meaning(candidate, label)):
                continue
            if not self._bears_on(candidate, label):
                continue
            direction = -quantity.gradient @ score.regression
            for values, slopes in quantity.slopes:
                blocks = score.blocks
                if any(name in candidate.step.variables for name in quantity.variables):
                    blocks = [
                        block
                        for each in score.coefficients
                        for block in expanded.blocks_for(
                            each, score.places[each.name].start, values
                        )
                    ]
                direction = direction + gradient_in(blocks, slots, slopes, size)
            variance = self.own[label].sd ** 2 + direction @ score.covariance @ direction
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
            for label, own in self.own.items():
                for candidate, reach in self._setting_the_ends(label):
                    weight = np.inf if label == focus else reach / own.sd
                    reaches[candidate] = max(weight, reaches.get(candidate, 0))
            pending = sorted((c for c in reaches if c.fit is None), key=lambda c: -reaches[c])
            for candidate in pending:
                if n_left > 0 or np.isinf(reaches[candidate]):
                    n_left -= 1
                    if self._ranking.refit(candidate).fit is None:
                        del self.others[candidate]
                    else:
                        self.others[candidate] = self._exact(candidate)

    def _setting_the_ends(self, label: str) -> list[tuple[Candidate, float]]:
        """Return the candidates that reach farthest beyond each end of the final interval, and how far."""
        own = self.own[label]
        intervals = {c: each[label] for c, each in self.others.items() if label in each}
        below = {c: own.low - interval.low for c, interval in intervals.items()}
        above = {c: interval.high - own.high for c, interval in intervals.items()}
        farthest = (max(side.items(), key=lambda item: item[1]) for side in (below, above) if side)
        return [(candidate, reach) for candidate, reach in farthest if reach > 0]

    def reach(self, label: str) -> tuple[float, float]:
        """Return how far the hull extends below and above the final model's own interval."""
        own = self.own[label]
        intervals = [own, *(each[label] for each in self.others.values() if label in each)]
        return own.low - min(i.low for i in intervals), max(i.high for i in intervals) - own.high
