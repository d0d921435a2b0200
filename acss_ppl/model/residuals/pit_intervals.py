"""A discrete or censored value has a whole interval of normal scores: its jump.

A point picked at random within it would make every statistic noisy. These are the expectations over
that pick (Czado, Gneiting and Held, 2009, for the distribution function).
"""

from __future__ import annotations

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array

GRID = np.linspace(-8, 8, 161)
"""The scores at which the distribution function is taken."""
_NARROW = 0.02
"""The middle of such a jump is as good as its mean, and the formulas would lose their digits."""
_PEAK = float(1 / np.sqrt(2 * np.pi))


class PitIntervals:
    """Of a stack of data sets. Each score is a standard normal truncated to [low, high]."""

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high
        # Reflected into the lower tail, where probabilities keep their precision.
        sign = np.copysign(np.ones((), low.dtype), -(low + high))
        a, b = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
        chance = special.ndtr(b) - special.ndtr(a)
        is_wide = (b - a > _NARROW) & (chance > 1e-30)
        at_a, at_b = _PEAK * np.exp(-a * a / 2), _PEAK * np.exp(-b * b / 2)
        weight = is_wide / np.maximum(chance, 1e-30)
        mean = np.where(is_wide, (at_a - at_b) * weight, (a + b) / 2)
        variance = 1 + (a * at_a - b * at_b) * weight - mean * mean
        self.mean: Array = sign * mean
        self.deviation: Array = np.sqrt(np.maximum(variance, 0)) * is_wide
        self.hidden_size: Array = 2 * (_PEAK - at_b) * weight * (b > 0)
        """E|z| less |Ez|, which is not zero only for a jump across zero."""

    def distribution(self, shift: Array | float = 0.0) -> Array:
        """For each data set, the expected share of its scores below each point of `GRID`."""
        low, high = (np.asarray(end + shift, float) for end in (self.low, self.high))
        count, size = low.shape
        start = special.ndtr(low)
        slope = 1 / np.maximum(special.ndtr(high) - start, 1e-7)
        rows = (GRID.size + 1) * np.arange(count)[:, None]
        first, last = (
            (np.clip(np.ceil((end - GRID[0]) / (GRID[1] - GRID[0])), 0, GRID.size) + rows)
            .astype(np.intp)
            .ravel()
            for end in (low, high)
        )

        def passed(cells: Array, weights: Array | None) -> Array:
            totals = np.bincount(cells, weights, count * (GRID.size + 1))
            return totals.reshape(count, -1).cumsum(axis=1)[:, :-1]

        # Within its jump, a value's share rises in a straight line from 0 to 1.
        slopes, starts = (
            passed(first, terms.ravel()) - passed(last, terms.ravel())
            for terms in (slope, slope * start)
        )
        shares = (passed(last, None) + slopes * special.ndtr(GRID) - starts) / size
        return np.maximum.accumulate(shares.clip(0, 1), axis=1)


def placed(low: Array, high: Array | None, shares: Array) -> Array:
    """One score in each jump, so far along its probability as `shares` says."""
    if high is None:
        return low
    sign = np.where(low + high > 0, -1.0, 1.0)
    a, b = special.ndtr(sign * low), special.ndtr(sign * high)
    return np.clip(sign * special.ndtri(a + shares * (b - a)), low, high)
