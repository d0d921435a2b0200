"""Ranks of a statistic among the copies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array

ALTERNATIVES = ("two-sided", "greater", "less")

_ROUNDING = 1e-11
"""Of a statistic's spread over plain draws. Where the fit fixes it at zero, only this much is left."""
_ABSORBED_BELOW = 0.33
"""At the default noise a statistic that the fit fixes keeps about a quarter of its spread."""
ABSORBED_BY_A_REFIT = 0.39
"""The refit then explains 85% of the variance, and what is left is mostly its own error."""
_FEWEST_TO_COMPARE_SPREADS = 30
"""With fewer values the 5% and 95% quantiles are the extremes, and too noisy to judge by."""
_NORMAL_90_PERCENT_RANGE = 3.29
_TAIL_SHARE = 0.2
_FEWEST_IN_A_TAIL = 5
"""The top fifth of most statistics is near exponential, and fewer values fix no scale."""


@dataclass(frozen=True, eq=False)
class Ranking:
    """One statistic on the data, which come first, and on the copies. `rank` makes one."""

    values: Array
    weights: Array
    """One for each of `values`. They sum to 1."""
    alternative: str
    plain: Array
    """Its values on plain draws from the fitted model; empty if there are none."""
    absorbed_below: float = _ABSORBED_BELOW
    """It is absorbed if the spread of `values` is under this share of that of `plain`."""

    @cached_property
    def pvalues(self) -> Array:
        """For each data set in turn, as if it were the observed one."""
        return pvalues_of_all(self.values, self.weights, self.alternative)

    @property
    def pvalue(self) -> float:
        """The data's p-value."""
        return float(self.pvalues[0])

    @property
    def monte_carlo_error(self) -> float:
        """The standard error of the p-value. With equal weights it is the binomial one."""
        weights = self.weights
        sides = ("greater", "less") if self.alternative == "two-sided" else (self.alternative,)
        tails = [
            self.values >= self.values[0] if side == "greater" else self.values <= self.values[0]
            for side in sides
        ]
        is_extreme = min(tails, key=lambda tail: weights @ tail)
        share = self.pvalue / len(sides)
        typical_weight = 1 / effective_size(weights)
        variance = share * (1 - share) * typical_weight
        if np.ptp(weights) > 0:
            variance = max(variance, weights**2 @ (is_extreme - weights @ is_extreme) ** 2)
            # A tail that drew no heavy copy looks both small and precise, so allow for one more.
            variance += (weights.max() - weights[0]) ** 2
        return float(len(sides) * np.sqrt(variance))

    @property
    def typical(self) -> float:
        """The weighted median of the values."""
        return float(np.quantile(self.values, 0.5, weights=self.weights, method="inverted_cdf"))

    @property
    def is_absorbed(self) -> bool:
        """Whether it varies far less given the fit than over plain draws from the fitted model."""
        if min(self.plain.size, effective_size(self.weights)) < _FEWEST_TO_COMPARE_SPREADS:
            return False
        ends = [0.05, 0.95]
        given_fit = np.quantile(self.values, ends, weights=self.weights, method="inverted_cdf")
        plain = np.quantile(self.plain, ends, method="inverted_cdf")
        # One value far from the rest shows that the fit does not fix the statistic after all.
        stays_close = np.ptp(self.values) < np.ptp(plain)
        return bool(stays_close and np.ptp(given_fit) < self.absorbed_below * np.ptp(plain))


def rank(
    values: Array, alternative: str, weights: Array | None = None, plain: Array | None = None
) -> Ranking:
    """Rank `values[0]` among `values`. Every test's p-value comes from here."""
    if not np.isfinite(values).all():
        raise ValueError("A statistic is not finite on the data or on a copy, so it has no rank.")
    weights = weights_of(np.zeros(values.size - 1)) if weights is None else weights
    plain = np.zeros(0) if plain is None else plain[np.isfinite(plain)]
    spread = np.ptp(np.quantile(plain, [0.25, 0.75])) if plain.size else 0.0
    values = _snapped(values, np.maximum(_round_off(values), _ROUNDING * spread))
    return Ranking(values, weights, alternative, plain)


def _round_off(values: Array) -> Array:
    """Return how far each value may lie from another, and still be the same number."""
    return 1e-12 * np.maximum(np.abs(values), np.median(np.abs(values)))


def _snapped(values: Array, tolerance: Array | float) -> Array:
    """Give each run of values that differ only by rounding the value of its earliest member."""
    order = np.argsort(values)
    run = np.empty(values.size, int)
    gaps = np.diff(values[order], prepend=-np.inf)
    run[order] = np.cumsum(gaps > np.broadcast_to(tolerance, values.shape)[order]) - 1
    # Earliest means first in `values`, so the data keep their own value.
    return values[np.unique(run, return_index=True)[1]][run]


def weights_of(log_weights: Array) -> Array:
    """Return the normalised weights of the data, whose log weight is zero, and then of the copies."""
    everything = np.concatenate([[0.0], log_weights])
    weights = np.exp(everything - everything.max())
    return weights / weights.sum()


def effective_size(weights: Array) -> float:
    """Return Kish's effective sample size, 1 / Σ w², of normalised weights."""
    return float(1 / np.sum(weights**2))


def pvalues_of_all(values: Array, weights: Array, alternative: str) -> Array:
    """Return, for each data set, the weight of those at least as extreme, itself included."""
    if alternative == "two-sided":
        sides = (pvalues_of_all(values, weights, side) for side in ("greater", "less"))
        return np.minimum(2 * np.minimum(*sides), 1.0)
    signed = -values if alternative == "greater" else values
    order = np.argsort(signed)
    # Values that differ only by rounding are ties, and a tie counts as extreme.
    reach = np.searchsorted(signed[order], signed + _round_off(values), side="right")
    # Counting in units of the largest weight keeps equal weights exact, so that 25 / 500 is 0.05.
    totals = np.cumsum(weights[order] / weights.max())
    return totals[reach - 1] / totals[-1]


def is_constant(values: Array) -> bool:
    """Tell whether the values are all the same, up to rounding."""
    return bool(np.ptp(values) <= 1e-12 * np.abs(values).max())


def distances(values: Array, alternative: str) -> Array:
    """Return how far each value lies towards the alternative, in robust standard deviations."""
    low, centre, high = np.quantile(values, [0.05, 0.5, 0.95])
    if is_constant(values):
        return np.zeros(values.size)
    scale = (
        values.std()
        if is_constant(np.array([low, high]))
        else (high - low) / _NORMAL_90_PERCENT_RANGE
    )
    signed = (values - centre) / scale
    return {"greater": signed, "less": -signed, "two-sided": np.abs(signed)}[alternative]


def surprises(ranking: Ranking) -> Array:
    """Return minus the log of each data set's p-value, which here has no floor.

    Ranks cannot tell a value just beyond the copies from one far beyond, so the largest values
    are placed on an exponential tail, fitted to the data and the copies alike.
    """
    sides = {"greater": [1], "less": [-1], "two-sided": [1, -1]}[ranking.alternative]
    by_side = [_upper_surprises(side * ranking.values, ranking.weights) for side in sides]
    return np.max(by_side, axis=0) - np.log(len(sides))


def _upper_surprises(values: Array, weights: Array) -> Array:
    """Return −log p for each of `values`, where p is the weighted share that is at least as large.

    Above a high order statistic u it is instead −log P(value > u) + (value − u) / λ, for an exponential
    tail whose mean excess λ is fitted to the top values. Whole numbers get a continuity correction of ½.
    """
    by_rank = -np.log(np.maximum(pvalues_of_all(values, weights, "greater"), 1e-300))
    if values.size < 2 * _FEWEST_IN_A_TAIL or is_constant(values):
        return by_rank
    count = max(_FEWEST_IN_A_TAIL, int(_TAIL_SHARE * values.size))
    top = np.sort(values)[-count - 1 :]
    # The largest counts as the second largest, so that a gross misfit does not stretch the tail.
    length = np.mean(np.minimum(top[1:], top[-2]) - top[0]) * count / (count - 1)
    steps = values - values.min()  # A shift that shows the data's own value must change nothing.
    is_whole = steps.max() > 0.5 and np.abs(steps - steps.round()).max() < 1e-9
    length = max(length, 0.5 if is_whole else 1e-3 * np.ptp(values))
    start = -np.log(max(weights[values > top[0]].sum(), weights.min(), 1e-300))
    excess = (values - top[0] - 0.5 * is_whole) / length
    return np.where(values > top[0], start + excess, by_rank)


def joint_pvalue(rankings: Sequence[Ranking], shares: Sequence[float] | None = None) -> float:
    """Rank the data's Σ share / p among the copies'. Every row is treated alike, so this is exact.

    The sum follows the smallest p-value, and gains where several statistics point one way.
    """
    return rank(joint_values(rankings, shares), "greater", rankings[0].weights).pvalue


def joint_values(rankings: Sequence[Ranking], shares: Sequence[float] | None = None) -> Array:
    """Return log Σ share / p for each data set."""
    log_shares = np.zeros(len(rankings)) if shares is None else np.log(shares)
    terms = np.array([surprises(ranking) for ranking in rankings]) + log_shares[:, None]
    return _snapped(np.logaddexp.reduce(terms, axis=0), 1e-9)
