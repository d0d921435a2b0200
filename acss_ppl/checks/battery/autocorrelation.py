"""Whether residuals depend on earlier ones."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import ZEROS, Check, without
from acss_ppl.checks.ranks import distances
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.checks.timeline import Timeline
from acss_ppl.checks.words import apart, capitalized, the_residuals, typical
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import AUTOREGRESSION, LAG, SEASON, Component, Term, term_of

_SHARE_OF_LATER_LAGS = 0.72
"""The best of eleven later lags, times this, passes the first lag's 5% point as often as it does."""
_LONGEST_SHORT_LAG = 2
_MOST_LAGS_IN_A_MODEL = 4
"""So many lags beyond the clearest are proposed, since a series may have the first of them."""


class Autocorrelation(Check):
    """The clearest correlation at any lag, with its sign. Later lags count for less."""

    name = "autocorrelation"
    argument = "order"
    alternative = "two-sided"
    is_signed = True
    is_readable = is_of_dependence = True

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the rows have times, from the model or from `order=`."""
        return response.times is not None

    def __init__(self, response: CheckedResponse) -> None:
        super().__init__(response)
        self.timelines = Timeline.of(response)
        # The timeline and the lag of each column of the measures.
        self.lags = [(line, lag + 1) for line in self.timelines for lag in range(line.n_lags)]
        pairs = np.concatenate([line.pairs for line in self.timelines])
        self._shares = [1 if lag == 1 else _SHARE_OF_LATER_LAGS for _, lag in self.lags]
        self._precisions = np.sqrt(pairs / pairs[0])

    def correlations(self, residuals: ResponseResiduals) -> Array:
        """Return the correlations, of shape (data sets, `lags`)."""
        return np.mean(
            [
                np.hstack([line.correlations(values) for line in self.timelines])
                for values in residuals.signals
            ],
            axis=0,
        )

    def measure(self, residuals: ResponseResiduals) -> Array:
        """Return each lag's correlation r √(pairs / pairs at the first lag), of shape (data sets, lags).

        The factor gives lags with fewer pairs of rows the same standard error as the first.
        """
        return self.correlations(residuals) * self._precisions

    def adjusted(self, measures: Array, summary: Array | None) -> Array:
        """Return the measures as `Check` adjusts them, with every lag beyond the first weighted down."""
        return super().adjusted(measures, summary) * self._shares

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        """Return each data set's adjusted correlation of the largest size, with its sign."""
        weighted = self.adjusted(measures, summary)
        return weighted[np.arange(len(weighted)), np.abs(weighted).argmax(axis=1)]

    def z_score(self, residuals: ResponseResiduals) -> float:
        """Return how many standard deviations the data's largest absolute correlation exceeds the copies'."""
        # With its sign the statistic has two modes, and so a misleading spread.
        return float(distances(self.parts(residuals).max(axis=1), "greater")[0])

    def where(self, residuals: ResponseResiduals) -> str:
        """Name the lag of the clearest correlation, and the grouping within which it is taken."""
        line, lag = self.lags[self.worst(residuals)]
        return f"lag {lag} within {line.within}" if line.within else f"lag {lag}"

    def is_seasonal(self, residuals: ResponseResiduals) -> bool:
        """Tell whether the clearest lag is too long for a short autoregression to explain."""
        return self.lags[self.worst(residuals)][1] > _LONGEST_SHORT_LAG

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """Return the residuals less their regression on their own values at the clearest lag."""
        line, lag = self.lags[self.worst(residuals)]
        return residuals.after(lambda values: without(values, line.earlier(values, lag)))

    @property
    def implies(self) -> Sequence[str]:
        """The flags on the number of zeros, which dependence in time can raise too."""
        return ZEROS

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say at which lag the residuals `judged_on` are most correlated, and with which sign."""
        subject = capitalized(the_residuals(self.response))
        if self.response.family.time_axis is not None:
            subject = "The forecast errors"
        timeline, lag = self.lags[self.worst(judged_on)]
        within = f" within {timeline.within}" if timeline.within else ""
        sign = "" if self._are_alike(judged_on) else "negatively "
        return f"{subject} are {sign}correlated over time{within}, most at lag {lag}"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give the correlation of `residuals` beside the copies', at the lag that is worst in `judged_on`."""
        worst = self.worst(judged_on)
        values = self.correlations(residuals)[:, worst]
        observed, expected = apart(values[0], round(float(typical(values)), 2))
        lag = self.lags[worst][1]
        return f"The correlation at lag {lag} is {observed}, where {expected} is expected."

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest a process in time that suits the response: latent, a series, discrete or continuous."""
        family = self.response.family
        if family.kind == "latent" and not self.is_seasonal(judged_on):
            if self._are_alike(judged_on):
                return "Try a smoother process: a second-order walk, or a GP."
            return "Try a process that reverts to a mean, such as an AR, or more noise in the observations."
        if family.kind == "latent" or family.time_axis is not None:
            return "Give the series more lags, or a season."
        if self.response.is_discrete:
            return "Add a latent autoregressive process to the mean, or the earlier values as covariates."
        return "Try autoregressive errors."

    def draw(self, canvas: Canvas) -> None:
        """Draw the correlogram of the timeline with the clearest lag, over the copies' band."""
        line, _ = self.lags[self.worst(canvas.judged_on)]
        ends = np.cumsum([timeline.n_lags for timeline in self.timelines])[:-1]
        curves = np.split(self.correlations(canvas.residuals), ends, axis=1)
        canvas.bars(1 + np.arange(line.n_lags), curves, self.timelines.index(line))
        canvas.whole_ticks()
        canvas.finish(
            f"lag within {line.within}" if line.within else "lag", "correlation of residuals"
        )

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose autoregressive errors; and before them a season, if the clearest lag is a long one."""
        response = self.response
        time = response.design.time
        if time is None or response.family.kind == "latent":
            return []
        timeline, lag = self.lags[self.worst(judged_on)]
        if response.family.time_axis is not None:
            # Errors that are correlated at a lag which the series has call for its next one.
            lags = range(max(lag, 2), lag + _MOST_LAGS_IN_A_MODEL + 1)
            return remedies.new_terms(response, [(term_of("", LAG, k),) for k in lags])
        choices = [(Term((Component(time.name, AUTOREGRESSION, within=timeline.within),)),)]
        if self.is_seasonal(judged_on):
            # After half a period the residuals have turned their sign.
            n_steps = lag if self._are_alike(judged_on) else 2 * lag
            period = float(f"{n_steps * time.step:.6g}")
            choices.insert(0, (term_of(time.name, SEASON, period),))
        return remedies.new_terms(response, choices)

    def _are_alike(self, judged_on: ResponseResiduals) -> bool:
        """Tell whether the correlation at the worst lag is higher than in the copies."""
        values = self.measures_of(judged_on)[:, self.worst(judged_on)]
        return bool(values[0] > typical(values))
