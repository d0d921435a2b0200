"""How alike two data sets are, measured on residuals: raw values correlate through the fitted mean."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.conditioning.density.target import Target
from acss_ppl.model.residuals.marginals import spread

_MOST_ENTRIES = 5_000
"""So many measure a resemblance to within 0.02."""


class Residuals:
    """Standardised residuals of the entries that move, with long tails drawn in."""

    def __init__(self, target: Target) -> None:
        moving = np.flatnonzero(target.moving)
        if moving.size > _MOST_ENTRIES:
            moving = np.sort(target.private_rng("entries").permutation(moving)[:_MOST_ENTRIES])
        self._moving = slice(None) if moving.size == target.moving.size else moving
        draws = target.reference[:, self._moving]
        low, self._centre, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
        self._scale = np.where(high > low, np.minimum(high - low, spread(draws)), spread(draws))

    def __call__(self, x: Array) -> Array:
        return np.arcsinh((x[..., self._moving] - self._centre) / self._scale)


def distance(a: Array, b: Array) -> Array:
    return np.mean((a - b) ** 2, axis=-1)


def memory_by_lag(chains: Array, lag: int) -> float:
    """1 if draws `lag` apart are the same, 0 if they are as unlike as different chains' draws."""
    worst = 0.0
    for values in (chains, np.abs(chains)):
        between = distance(values, np.roll(values, 1, axis=0)).mean()
        if between > 0:
            worst = max(worst, 1 - distance(values[:, lag:], values[:, :-lag]).mean() / between)
    return worst
