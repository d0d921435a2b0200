"""Fits an additive model to a noisy copy of the data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import NoStableFit
from acss_ppl.conditioning.estimators.penalized import for_rows
from acss_ppl.conditioning.estimators.penalties import MCP, Penalty
from acss_ppl.independence.regression.sparse import universal_level
from acss_ppl.independence.regression.splines import GlmLoss, averaged_mean, cumulants, fit_additive

_EM_STEPS = 8
_RIDGE = 1.0
"""For counts: a standard normal prior on each coefficient, which keeps the fit finite."""


@dataclass(frozen=True)
class AdditiveRegression:
    loss: GlmLoss
    group: Array
    """The covariate of each spline."""
    penalty: Penalty | None

    def fit_counts(
        self, noisy: Array, sigma: float, expect: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """EM for the noisy copy's own likelihood. Values outside the support would saturate a plain fit.

        `expect` maps fitted means to the counts' means given the noisy copy. Returns the fitted means
        and the columns in use.
        """
        is_binary = self.loss.family == "bernoulli"
        variance = noisy.mean() * (1 - noisy.mean() * is_binary)
        if variance <= 0:
            raise NoStableFit(
                "The noise hides the few events in x, so the p-value is 1. Use less noise."
            )
        information = variance**2 / (variance + sigma**2)
        expected, theta = np.clip(noisy, 0, 1 if is_binary else None), None
        for _ in range(_EM_STEPS):
            theta = self._solve(expected, np.sqrt(information), information, _RIDGE, theta)
            mean = cumulants(self.loss.family, self.loss.basis @ theta)[1]
            expected = expect(mean)
        assert theta is not None
        return averaged_mean(self.loss, theta, sigma, _RIDGE), self.loss.basis[:, theta != 0]

    def fit_gaussian(self, x: Array) -> tuple[Array, Array, float]:
        """The default penalty needs the errors' size, so the two are found in turn."""
        standardised, spread = (x - x.mean()) / x.std(), 1.0
        for _ in range(3 if self.penalty is None else 1):
            theta = self._solve(standardised, spread, 1.0, ridge=1e-6)
            mean, columns = self.loss.basis @ theta, self.loss.basis[:, theta != 0]
            spread = np.sqrt(np.sum((standardised - mean) ** 2) / max(x.size - columns.shape[1], 1))
        return x.mean() + x.std() * mean, columns, float((x.std() * spread) ** 2)

    def _solve(
        self, x: Array, spread: float, curvature: float, ridge: float, near: Array | None = None
    ) -> Array:
        basis, sizes = self.loss.basis, np.bincount(self.group)
        # Dropping a real function biases the test, so where the rows can carry every spline the
        # penalty is far below the size of a useless group's score.
        caution = min(1.0, 2 * basis.shape[1] / x.size)
        lam = (
            caution
            * spread
            * np.sqrt(x.size)
            * (np.sqrt(sizes.max()) + universal_level(sizes.size))
        )
        penalty = (
            MCP(lam, scale=x.size * curvature)
            if self.penalty is None
            else for_rows(self.penalty, x.size)
        )
        point = fit_additive(self.loss, self.group, x, penalty, ridge, near)
        if point.weakest is not None:
            raise NoStableFit(
                "The additive fit is no strict second-order stationary point, "
                "so the p-value is 1. Use fewer knots or a stronger penalty."
            )
        return point.theta
