"""The residuals' whole distribution against the normal."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special, stats

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.panels import normal_quantiles
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.shape import OfShape
from acss_ppl.checks.words import apart, capitalized, figure, the_residuals, typical
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.residuals import pit_intervals
from acss_ppl.model.residuals.quantiles import LARGE

_GRID = np.linspace(-5, 5, 1001)
"""Where a large sample's distribution function is compared with the normal one."""
_COARSE = np.abs(pit_intervals.GRID) <= _GRID[-1]
"""Marks the points of that grid which lie within the range of `_GRID`."""
_SPREAD_OF_A_FITTED_MEAN = 0.7
"""In standard errors of a mean that nothing fits. Under this, the fit takes up over half its variance."""
_FEWEST_FOR_A_SPREAD = 10


def shapiro_wilk_weights(n: int) -> Array:
    """Return Royston's (1992) approximation: normal quantiles, with the outer two pairs corrected."""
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


def _anderson_darling_weights(grid: Array) -> Array:
    """Return ΔΦ / (Φ (1 − Φ)) at each grid point: the quadrature weights of A²."""
    normal = special.ndtr(grid)
    return np.gradient(normal) / (normal * (1 - normal))


def _anderson_darling(shares: Array, grid: Array, n: int) -> Array:
    """Return A² = n ∫ (F − Φ)² dΦ / (Φ (1 − Φ)) for each data set of n values.

    `shares` holds each one's distribution function F at the points of `grid`.
    """
    return n * (shares - special.ndtr(grid)) ** 2 @ _anderson_darling_weights(grid)


def _part_due_to_a_shift(shares: Array, grid: Array, n: int) -> Array:
    """Return the part of Anderson and Darling's A² that lies along a shift of all the residuals.

    A² is n ‖F − Φ‖² in the norm with weights dΦ / (Φ (1 − Φ)). A small shift moves F along the normal
    density φ, so that part is n ⟨F − Φ, φ⟩² / ‖φ‖².
    """
    weights = _anderson_darling_weights(grid)
    density = np.exp(-(grid**2) / 2)
    return n * ((shares - special.ndtr(grid)) @ (weights * density)) ** 2 / (weights @ density**2)


def _shares_below(residuals: ResponseResiduals) -> Array:
    """Return each data set's distribution function of its residuals, at `pit_intervals.GRID`."""
    if residuals.pit_intervals is not None:
        return residuals.distribution
    ordered = np.sort(residuals.scores, axis=1)
    return np.array([row.searchsorted(pit_intervals.GRID) for row in ordered]) / ordered.shape[1]


class Distribution(OfShape):
    """Anderson and Darling's; for a latent variable, one less Shapiro and Wilk's.

    Where fitted effects take up the residuals' mean, what is left of that mean is only the pull of the
    effects' prior. A refit may hold that prior at the posterior draw, so the pull changes with the seed
    and says nothing of the distribution's shape. Its part of the statistic is then left out.
    """

    name = "distribution"
    is_specific = False
    share = 0.3

    def measure(self, residuals: ResponseResiduals) -> Array:
        """Return the statistic; with fitted effects also its part due to a shift, and the mean's z score."""
        response = self.response
        if not response.has_fitted_effects or response.family.kind == "latent":
            return super().measure(residuals)
        shares = _shares_below(residuals)[:, _COARSE]
        grid = pit_intervals.GRID[_COARSE]
        if residuals.pit_intervals is None:
            whole = self.value(residuals)
        else:
            whole = _anderson_darling(shares, grid, response.size)
        scores = residuals.scores.astype(float)
        z_score = scores.sum(axis=1) / np.maximum(np.linalg.norm(scores, axis=1), 1e-30)
        return np.column_stack([whole, _part_due_to_a_shift(shares, grid, response.size), z_score])

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        """Return each data set's statistic, residualized on its estimates `summary`.

        Its part due to a shift is taken off if the fit takes up the residuals' mean. That shows in a small
        spread, over the data sets, of the mean's z-score.
        """
        if measures.shape[1] == 1 or len(measures) < _FEWEST_FOR_A_SPREAD:
            return super().conclude(measures[:, :1], summary)
        whole, due_to_a_shift, z_score = measures.T
        # The data count as any copy does in this choice, so the ranks stay exact.
        if stats.iqr(z_score, scale="normal") < _SPREAD_OF_A_FITTED_MEAN:
            whole = whole - due_to_a_shift
        return super().conclude(whole[:, None], summary)

    def value(self, residuals: ResponseResiduals) -> Array:
        """Return Anderson and Darling's A² of each data set's normal scores; for latent values, 1 − W.

        W is Shapiro and Wilk's statistic. A² is summed on a grid for discrete or censored data, and for
        large samples.
        """
        n = self.response.size
        if residuals.pit_intervals is not None:
            return _anderson_darling(
                residuals.distribution[:, _COARSE], pit_intervals.GRID[_COARSE], n
            )
        z = np.sort(residuals.scores, axis=1)
        if self.response.family.kind == "latent":
            # A latent variable's scores are standardised, so their sum of squares is n.
            return 1 - (z @ self._weights) ** 2 / n
        if n < LARGE:
            logs = special.log_ndtr(z) + special.log_ndtr(-z[:, ::-1])
            return -n - logs @ (2 * np.arange(n) + 1) / n
        grid = _GRID.astype(z.dtype)
        return _anderson_darling(np.array([row.searchsorted(grid) for row in z]) / n, _GRID, n)

    @cached_property
    def _weights(self) -> Array:
        return shapiro_wilk_weights(self.response.size)

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say that the residuals, or the latent values, do not have the distribution that they should."""
        if self.response.family.kind == "latent":
            return (
                f"{capitalized(the_residuals(self.response))} do not have the shape of their prior"
            )
        return "The residuals do not follow the model's distribution"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give the percentage of residuals below the point where the data's cdf is farthest
        from the copies'.
        """
        shares = _shares_below(residuals)
        usual = typical(shares)
        k = int(np.abs(shares[0] - usual).argmax())
        observed, expected = apart(100 * shares[0, k], 100 * float(usual[k]))
        limit = figure(pit_intervals.GRID[k].round(2))
        return f"The share of residuals below {limit} SD is {observed}%, where {expected}% is expected."

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest another prior for latent values, and another family for data."""
        return (
            "Try another prior for them."
            if self.response.family.kind == "latent"
            else "Try another family."
        )

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """For continuous data, propose other families in the order of their likelihood on `judged_on`."""
        if self.response.is_discrete or self.response.family.kind == "latent":
            return []
        names = ("StudentT", "SkewNormal", "Weibull", "Gamma", "LogNormal")
        return remedies.likeliest_families(judged_on, names)
