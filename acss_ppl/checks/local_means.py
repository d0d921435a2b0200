"""Means of residuals at a few places along a predictor, for plots and for saying how large a fault is."""

from __future__ import annotations

import numpy as np
from scipy import stats

from acss_ppl.base.arrays import Array
from acss_ppl.checks.residuals import ranks_of

_MOST_KNOTS = 7
_MOST_FINE_KNOTS = 20
_ROWS_A_KNOT = 8
"""Local means at more places, or of fewer rows, would be too noisy to show a bend."""


class LocalMeans:
    """Weighted means at a few knots along a predictor. Calling it gives an array (data sets, knots).

    The predictor has one row, or a row for each data set. Entries of weight zero are left out.

    Results have a column for every possible knot. `is_filled` marks those that the data use, and `knots`
    holds the places of only those: so index a result by `is_filled` to match `knots`.
    """

    def __init__(self, along: Array, weights: Array, is_fine: bool = False) -> None:
        """Place the knots. If it `is_fine`, there are enough of them to show a wiggle."""
        self._most = _MOST_FINE_KNOTS if is_fine else _MOST_KNOTS
        self._used = np.flatnonzero(weights)
        along = along[:, self._used].astype(np.float32)
        self._weights = weights[self._used]
        # A predictor with few values has a knot at each. Otherwise the knots are evenly spaced in rank.
        levels = stats.rankdata(along, "dense", axis=1) - 1
        self.is_discrete = bool(levels.max() < _MOST_KNOTS)
        count = int(np.clip(self._used.size // _ROWS_A_KNOT, 4, self._most))
        position = levels if self.is_discrete else (ranks_of(along) + 1) / 2 * (count - 1)
        # Each entry is shared between the two knots about it.
        self._left = np.floor(position).astype(int)
        self._share = position - self._left
        totals = self.totals(np.ones((len(along), weights.size)))[0]
        self.is_filled = totals > 0
        spread_out = np.zeros((len(along), weights.size))
        spread_out[:, self._used] = along
        self.knots = self.totals(spread_out)[0, self.is_filled] / totals[self.is_filled]

    def totals(self, values: Array) -> Array:
        """Return the weighted sums of `values`, of shape (data sets, knots)."""
        weighted = values[:, self._used] * self._weights
        width = self._most + 1
        cells = (self._left + width * np.arange(len(values))[:, None]).ravel()
        left, right = (
            np.bincount(cells + step, (weighted * share).ravel(), width * len(values))
            for step, share in enumerate([1 - self._share, self._share])
        )
        return (left + right).reshape(len(values), width)

    def __call__(self, values: Array, scale: Array | float = 1.0) -> Array:
        """Return Σ w · values / Σ w · scale at each knot; zero where a knot is empty."""
        counts = self.totals(np.broadcast_to(scale, values.shape))
        return self.totals(values) / np.maximum(counts, 1e-300)
