"""The residuals' whole distribution against the normal."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.checks.evidence import Evidence
from acss_ppl.checks.panels import normal_quantiles
from acss_ppl.checks.shape import OfShape
from acss_ppl.checks.words import apart, figure, typical
from acss_ppl.model.residuals import jumps
from acss_ppl.model.residuals.quantiles import LARGE

_GRID = np.linspace(-5, 5, 1001)
"""Where a large sample's distribution function is compared with the normal one."""


def shapiro_wilk_weights(n: int) -> Array:
    """Royston's (1992) approximation: normal quantiles, with the outer two pairs corrected."""
    weights = normal_quantiles(n)
    weights /= np.linalg.norm(weights)
    corrections = [
        [-2.706056, 4.434685, -2.071190, -0.147981, 0.221157, 0],
        [-3.582633, 5.682633, -1.752461, -0.293762, 0.042981, 0],
    ][: 1 + (n > 5)]
    for k, polynomial in enumerate(corrections):
        weights[-1 - k] += np.polyval(polynomial, n**-0.5)
        weights[k] = -weights[-1 - k]
    inner = slice(len(corrections), -len(corrections))
    left = 1 - 2 * np.sum(weights[: len(corrections)] ** 2)
    weights[inner] *= np.sqrt(left / np.sum(weights[inner] ** 2))
    return weights


def _anderson_darling(shares: Array, grid: Array, n: int) -> Array:
    normal = special.ndtr(grid)
    return n * (shares - normal) ** 2 @ (np.gradient(normal) / (normal * (1 - normal)))


class Distribution(OfShape):
    """Anderson and Darling's; for a latent level, one less Shapiro and Wilk's."""

    name = "distribution"
    is_specific = False
    share = 0.3

    def value(self, evidence: Evidence) -> Array:
        n = self.subject.size
        if evidence.jumps is not None:
            inside = np.abs(jumps.GRID) <= _GRID[-1]
            return _anderson_darling(evidence.distribution[:, inside], jumps.GRID[inside], n)
        z = np.sort(evidence.scores, axis=1)
        if self.subject.family.kind == "latent":
            return 1 - (z @ self._weights) ** 2 / n
        if n < LARGE:
            logs = special.log_ndtr(z) + special.log_ndtr(-z[:, ::-1])
            return -n - logs @ (2 * np.arange(n) + 1) / n
        grid = _GRID.astype(z.dtype)
        return _anderson_darling(np.array([row.searchsorted(grid) for row in z]) / n, _GRID, n)

    @cached_property
    def _weights(self) -> Array:
        return shapiro_wilk_weights(self.subject.size)

    def size(self, evidence: Evidence, judged_on: Evidence) -> str:
        if evidence.jumps is not None:
            shares = evidence.distribution
        else:
            ordered = np.sort(evidence.scores, axis=1)
            shares = np.array([row.searchsorted(jumps.GRID) for row in ordered]) / ordered.shape[1]
        gaps = shares[0] - typical(shares)
        k = int(np.abs(gaps).argmax())
        own, usual = apart(100 * shares[0, k], 100 * float(typical(shares)[k]))
        return (
            f"{own}% of the residuals lie below {figure(jumps.GRID[k].round(2))}, where "
            f"{usual}% are expected"
        )

    def advice(self, is_high: bool, judged_on: Evidence) -> str:
        if self.subject.family.kind == "latent":
            return "Its values do not have the shape of their prior."
        return "The residuals do not follow the model's distribution. Try another family."
