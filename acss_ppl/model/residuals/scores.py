"""Normal scores: the quantile of each value under the fitted model, on the normal scale."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array

Scorer = Callable[[Array], Array]
"""From data sets, one a row, to their scores; or to the two ends of their jumps, on a first axis."""
ScorerAt = Callable[[Array, Array], Array]
"""The same from a θ for each data set, and the data sets."""

_SMALLEST_TAIL = 1e-15
LARGEST_SCORE = float(-special.ndtri(_SMALLEST_TAIL))
_FALSE_ALARM_RATE = 1e-6
_NUMBERS_TO_JUDGE = 20_000
"""So many show a distribution function that is wrong by 0.02."""


def spread(draws: Array) -> Array:
    """Standard deviations, with a positive stand-in for an entry that never varied."""
    scale = draws.std(axis=0, ddof=1)
    return np.where(scale > 0, scale, 1 / np.sqrt(len(draws)))


def normal_quantile(share: Array) -> Array:
    return special.ndtri(np.clip(share, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))


def scores_from_cdf(below: Array, up_to: Array) -> Array:
    return normal_quantile(np.stack([np.minimum(below, up_to), up_to]))


def scores_among(draws: Array) -> Scorer:
    """From draws alone. Beyond the draws, scores grow with the standardised distance."""

    def score(x: Array) -> Array:
        below = np.zeros(x.shape, np.uint16)
        up_to = np.ones(x.shape, np.uint16)
        for draw in draws:
            below += draw < x
            up_to += draw <= x
        inside = scores_from_cdf(below / (len(draws) + 1), up_to / (len(draws) + 1))
        beyond = x - np.clip(x, draws.min(axis=0), draws.max(axis=0))
        return inside + np.arcsinh(beyond / spread(draws))

    return score


def enough_to_judge(draws: Array) -> Array:
    return draws[: -(-_NUMBERS_TO_JUDGE // draws.shape[1])]


def is_uniform(shares: Array) -> bool:
    """By the Dvoretzky-Kiefer-Wolfowitz bound. A NaN is not."""
    ordered = np.sort(shares, axis=None)
    gap = np.abs(ordered - (np.arange(ordered.size) + 0.5) / ordered.size).max()
    return bool(gap < np.sqrt(np.log(2 / _FALSE_ALARM_RATE) / (2 * ordered.size)))


def zeros_among(draws: Array) -> Array | None:
    """Each entry's share of zeros, if there are any."""
    shares = np.mean(draws == 0, axis=0)
    return (len(draws) * shares + shares.mean()) / (len(draws) + 1) if shares.any() else None
