"""Expectations over the PIT intervals of discrete and censored values.

Such a value has a whole interval [a, b] of normal scores. A point picked at random within it would make
every statistic noisy, so statistics take their expectation over that pick. The pick z is a standard
normal truncated to [a, b]. With P = Φ(b) − Φ(a),

    E z = (φ(a) − φ(b)) / P,
    E z² = 1 + (a φ(a) − b φ(b)) / P,
    Pr(z ≤ t) = (Φ(t) − Φ(a)) / P   for t in [a, b].

The last, averaged over a data set, is the non-randomised PIT of Czado, Gneiting and Held (2009),
*Predictive model assessment for count data*. Arrays have shape (m, n), for m data sets of n entries.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array

GRID = np.linspace(-8, 8, 161)
"""The scores at which the distribution function is taken."""
_NARROW = 0.02
"""The middle of such an interval is as good as its mean, and the formulas would lose their digits."""
_PEAK = float(1 / np.sqrt(2 * np.pi))
"""The standard normal density at zero."""


class PitIntervals:
    """Standard normals truncated to [low, high], and their moments.

    Attributes
    ----------
    mean, deviation
        The mean and the standard deviation of each.
    hidden_size
        E|z| − |E z|, which is positive only for an interval across zero.
    """

    def __init__(self, low: Array, high: Array) -> None:
        self.low = low
        self.high = high
        # Each interval is reflected into the lower tail, where probabilities keep their precision.
        sign = np.copysign(np.ones((), low.dtype), -(low + high))
        a = np.minimum(sign * low, sign * high)
        b = np.maximum(sign * low, sign * high)
        probability = special.ndtr(b) - special.ndtr(a)
        is_wide = (b - a > _NARROW) & (probability > 1e-30)
        density_a = _PEAK * np.exp(-a * a / 2)
        density_b = _PEAK * np.exp(-b * b / 2)
        weight = is_wide / np.maximum(probability, 1e-30)
        mean = np.where(is_wide, (density_a - density_b) * weight, (a + b) / 2)
        variance = 1 + (a * density_a - b * density_b) * weight - mean * mean
        self.mean: Array = sign * mean
        self.deviation: Array = np.sqrt(np.maximum(variance, 0)) * is_wide
        self.hidden_size: Array = 2 * (_PEAK - density_b) * weight * (b > 0)

    def distribution(self, shift: Array | float = 0.0) -> Array:
        """Return each data set's expected share of scores below each point of `GRID`, of shape (m, 161).

        `shift` is first added to both ends of every interval.
        """
        low = np.asarray(self.low + shift, float)
        high = np.asarray(self.high + shift, float)
        # Within its interval, a value's share is slope · (Φ(t) − Φ(a)); beyond it, the share is 1.
        cdf_at_low = special.ndtr(low)
        slope = 1 / np.maximum(special.ndtr(high) - cdf_at_low, 1e-7)
        begun = _RunningTotals(low)
        ended = _RunningTotals(high)
        slopes = begun.total(slope) - ended.total(slope)
        intercept = slope * cdf_at_low
        intercepts = begun.total(intercept) - ended.total(intercept)
        shares = (ended.total() + slopes * special.ndtr(GRID) - intercepts) / low.shape[1]
        return np.maximum.accumulate(shares.clip(0, 1), axis=1)


class _RunningTotals:
    """Sums over the entries whose `scores` are at most t, for each data set and each t in `GRID`."""

    def __init__(self, scores: Array) -> None:
        self._n_data_sets = len(scores)
        bins = np.clip(np.ceil((scores - GRID[0]) / (GRID[1] - GRID[0])), 0, GRID.size)
        # Each data set has bins of its own, so that one `bincount` serves them all.
        offsets = (GRID.size + 1) * np.arange(len(scores))[:, None]
        self._bins = (bins + offsets).astype(np.intp).ravel()

    def total(self, weights: Array | None = None) -> Array:
        """Return the sums of `weights`, or by default the counts, of shape (m, 161)."""
        flat = None if weights is None else weights.ravel()
        by_bin = np.bincount(self._bins, flat, self._n_data_sets * (GRID.size + 1))
        return by_bin.reshape(self._n_data_sets, -1).cumsum(axis=1)[:, :-1]


def placed(low: Array, high: Array | None, shares: Array) -> Array:
    """Return one score in each PIT interval, as far through its probability as `shares` says.

    With no `high` the scores are single points, and `low` is returned.
    """
    if high is None:
        return low
    sign = np.where(low + high > 0, -1.0, 1.0)
    at_low = special.ndtr(sign * low)
    at_high = special.ndtr(sign * high)
    return np.clip(sign * special.ndtri(at_low + shares * (at_high - at_low)), low, high)
