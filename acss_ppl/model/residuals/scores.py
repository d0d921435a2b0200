"""Normal scores, also called quantile residuals (Dunn and Smyth, 1996, *Randomized quantile residuals*).

A value y with the fitted distribution function F has the score z = Φ⁻¹(F(y)), which is standard normal
if the model is right. A discrete or censored value has a whole *PIT interval* of scores, from Φ⁻¹(F(y⁻))
to Φ⁻¹(F(y)); PIT is the probability integral transform. For m data sets of n entries, scores have shape
(m, n), and intervals have shape (2, m, n), with the lower ends first.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array

Scorer = Callable[[Array], Array]
"""It maps data sets, of shape (m, n), to their scores or their PIT intervals at the fit."""
ScorerAt = Callable[[Array, Array], Array]
"""The same at other parameters: it takes a θ for each data set, of shape (m, d), and the data sets."""

_SMALLEST_TAIL = 1e-15
"""A distribution function near one has no digits left beyond this, so both tails are cut there."""
LARGEST_SCORE = float(-special.ndtri(_SMALLEST_TAIL))
_FALSE_ALARM_RATE = 1e-6
"""How often a right distribution function may be judged wrong, and a rougher one be used instead."""
_NUMBERS_TO_JUDGE = 20_000
"""So many values show a distribution function that is wrong by 0.02."""


def spread(draws: Array) -> Array:
    """Return each column's standard deviation, with 1 / √draws for a column that never varied."""
    scale = draws.std(axis=0, ddof=1)
    return np.where(scale > 0, scale, 1 / np.sqrt(len(draws)))


def normal_quantile(share: Array) -> Array:
    """Return Φ⁻¹ of probabilities, kept within ±`LARGEST_SCORE`."""
    return special.ndtri(np.clip(share, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))


def scores_from_cdf(below: Array, up_to: Array) -> Array:
    """Return PIT intervals, of shape (2, ...), from `below` = F(y⁻) and `up_to` = F(y)."""
    return normal_quantile(np.stack([np.minimum(below, up_to), up_to]))


def scores_among(draws: Array) -> Scorer:
    """Return a scorer that gives PIT intervals from each value's rank among k `draws`, of shape (k, n).

    Ranks cannot tell a near outlier from a far one. So beyond the draws' range a score also grows, by the
    arcsinh of the standardised distance.
    """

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
    """Return as many of the simulated data sets as `is_uniform` needs."""
    return draws[: math.ceil(_NUMBERS_TO_JUDGE / draws.shape[1])]


def is_uniform(shares: Array) -> bool:
    """Return whether the values could be uniform on [0, 1]. Any NaN makes that false.

    By the Dvoretzky-Kiefer-Wolfowitz inequality, the empirical distribution function of N such values
    strays by more than √(log(2 / α) / 2N) with probability at most α.
    """
    ordered = np.sort(shares, axis=None)
    gap = np.abs(ordered - (np.arange(ordered.size) + 0.5) / ordered.size).max()
    return bool(gap < np.sqrt(np.log(2 / _FALSE_ALARM_RATE) / (2 * ordered.size)))


def zeros_among(draws: Array) -> Array | None:
    """Return each entry's estimated chance of being zero, or None if no draw has a zero.

    One pseudo-draw at the overall share keeps every chance positive.
    """
    shares = np.mean(draws == 0, axis=0)
    if not shares.any():
        return None
    return (len(draws) * shares + shares.mean()) / (len(draws) + 1)
