"""How alike two data sets are. Raw values correlate through the fitted mean, so residuals are compared."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.conditioning.density.target import Target
from acss_ppl.model.residuals.marginals import spread

_MAX_ENTRIES = 5_000
"""So many measure a resemblance to within 0.02."""


class Residuals:
    """Maps data sets to asinh((x − median) / scale) at the entries that move.

    Each entry's median and scale come from draws at the fit. The asinh draws long tails in.
    """

    def __init__(self, target: Target) -> None:
        entries = np.flatnonzero(target.moving)
        if entries.size > _MAX_ENTRIES:
            entries = np.sort(target.private_rng("entries").permutation(entries)[:_MAX_ENTRIES])
        self._entries = slice(None) if entries.size == target.moving.size else entries
        draws = target.reference[:, self._entries]
        low, self._median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
        self._scale = np.where(high > low, np.minimum(high - low, spread(draws)), spread(draws))

    def __call__(self, x: Array) -> Array:
        """Return the residuals of data sets of shape (..., n)."""
        return np.arcsinh((x[..., self._entries] - self._median) / self._scale)


def distance(a: Array, b: Array) -> Array:
    """Return the mean squared difference along the last axis."""
    return np.mean((a - b) ** 2, axis=-1)


def autocorrelation(residuals: Array, lag: int) -> float:
    """Return the autocorrelation at `lag` of chains of residuals, of shape (chains, draws, n).

    It is one minus the distance between draws `lag` apart, over that between different chains. NUTS
    can flip signs and keep sizes, so it is also taken of the absolute values, and the larger counts.
    """
    largest = 0.0
    for values in (residuals, np.abs(residuals)):
        between = distance(values, np.roll(values, 1, axis=0)).mean()
        if between > 0:
            within = distance(values[:, lag:], values[:, :-lag]).mean()
            largest = max(largest, 1 - within / between)
    return largest
