"""Curves of times to an event. They read each time and whether it was censored, and no other limit."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.model.residuals.scores import LARGEST_SCORE

_TIMES_SHOWN = 60


def is_censored(residuals: ResponseResiduals) -> Array:
    """Mark the censored times, whose PIT intervals reach to the top of the distribution."""
    if (intervals := residuals.pit_intervals) is None:
        return np.zeros(residuals.x.shape, bool)
    # Scores are cut at `LARGEST_SCORE`. An exact value may lie there too, but its interval has no width.
    return (intervals.high > 0.8 * LARGEST_SCORE) & (intervals.high - intervals.low > 1)


def survivor_curves(times: Array, censored: Array, grid: Array) -> Array:
    """Return, for each data set, the share estimated to outlast each point of `grid`."""
    order = np.lexsort([censored, times], axis=1)
    times, censored = (np.take_along_axis(values, order, axis=1) for values in (times, censored))
    at_risk = np.arange(times.shape[1], 0, -1)
    curves = np.pad(
        np.cumprod(1 - ~censored / at_risk, axis=1), [(0, 0), (1, 0)], constant_values=1
    )
    return np.array(
        [
            curve[ordered.searchsorted(grid, "right")]
            for curve, ordered in zip(curves, times, strict=True)
        ]
    )


def curves_of(residuals: ResponseResiduals, rows: Array | slice) -> tuple[Array, Array]:
    """Return a grid of times, and each data set's Kaplan-Meier curve of these rows on it."""
    times = residuals.x[:, rows]
    censored = is_censored(residuals)[:, rows]
    # Up to where a twentieth are still followed, in the data and the copies alike.
    grid = np.linspace(times.min(), np.quantile(times, 0.95), _TIMES_SHOWN)
    return grid, survivor_curves(times, censored, grid)
