"""Fits an additive model to a noisy copy of the data.

The linear predictor is Bθ, where B, of shape (n, 1 + k), holds a column of ones and each covariate's
splines (see `splines.py`). The estimate minimises the GLM loss plus a penalty on the norm of each
covariate's coefficients, which can drop a covariate altogether.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import NoStableFit
from acss_ppl.conditioning.estimators.penalized import for_rows
from acss_ppl.conditioning.estimators.penalties import MCP, Penalty
from acss_ppl.independence.regression.sparse import universal_threshold
from acss_ppl.independence.regression.splines import GlmLoss, averaged_mean, cumulants, fit_additive

_EM_STEPS = 8
_RIDGE = 1.0
"""For counts: a standard normal prior on each coefficient, which keeps the fit finite."""
_GAUSSIAN_RIDGE = 1e-6
"""This only makes the minimum strict where splines of different covariates are collinear."""
_ROUNDS_FOR_THE_SCALE = 3


@dataclass(frozen=True)
class AdditiveRegression:
    """A spline basis with its family and its group penalty. With no penalty, an MCP is sized to the data."""

    loss: GlmLoss
    group: Array
    """The covariate of each spline."""
    penalty: Penalty | None

    def fit_counts(
        self, noisy: Array, sigma: float, expect: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """Fit noisy counts by EM, and return the fitted means and the columns of B that are in use.

        A plain fit would be saturated by values outside the support. `expect` is the E step: it maps
        fitted means to the counts' means given the noisy copy, whose noise has the deviation `sigma`.
        """
        is_binary = self.loss.family == "bernoulli"
        variance = noisy.mean() * (1 - noisy.mean() * is_binary)
        if variance <= 0:
            raise NoStableFit(
                "The noise hides the few events in x, so the p-value is 1. Use less noise."
            )
        # What one noisy row tells of its linear predictor.
        information = variance**2 / (variance + sigma**2)
        expected = np.clip(noisy, 0, 1 if is_binary else None)
        theta = None
        for _ in range(_EM_STEPS):
            theta = self._solve(expected, np.sqrt(information), information, _RIDGE, theta)
            _, mean, _ = cumulants(self.loss.family, self.loss.basis @ theta)
            expected = expect(mean)
        assert theta is not None
        return averaged_mean(self.loss, theta, sigma, _RIDGE), self.loss.basis[:, theta != 0]

    def fit_gaussian(self, x: Array) -> tuple[Array, Array, float]:
        """Return the fitted means, the columns of B that are in use, and the residual variance.

        The default penalty needs the errors' size, so the two are found in turn.
        """
        standardised = (x - x.mean()) / x.std()
        scale = 1.0
        for _ in range(_ROUNDS_FOR_THE_SCALE if self.penalty is None else 1):
            theta = self._solve(standardised, scale, 1.0, _GAUSSIAN_RIDGE)
            mean = self.loss.basis @ theta
            columns = self.loss.basis[:, theta != 0]
            scale = np.sqrt(np.sum((standardised - mean) ** 2) / max(x.size - columns.shape[1], 1))
        return x.mean() + x.std() * mean, columns, float((x.std() * scale) ** 2)

    def _solve(
        self, x: Array, scale: float, curvature: float, ridge: float, near: Array | None = None
    ) -> Array:
        """Return θ̂. `scale` is the deviation of one row's score, and `curvature` its information.

        `near` is an earlier solution to start from. It raises `NoStableFit` if θ̂ is no strict minimum.
        """
        if self.penalty is None:
            penalty: Penalty = MCP(
                self._default_penalty_size(x.size, scale), scale=x.size * curvature
            )
        else:
            penalty = for_rows(self.penalty, x.size)  # An unset `scale` becomes the number of rows.
        point = fit_additive(self.loss, self.group, x, penalty, ridge, near)
        # It is the direction in which the point fails to be a strict minimum.
        if point.weakest is not None:
            raise NoStableFit(
                "The additive fit is no strict second-order stationary point, "
                "so the p-value is 1. Use fewer knots or a stronger penalty."
            )
        return point.theta

    def _default_penalty_size(self, n_rows: int, scale: float) -> float:
        """Return λ: at most the largest norm that chance gives to the score of a useless covariate.

        Dropping a real function biases the test, so λ is far smaller where the rows can carry every spline.
        """
        sizes = np.bincount(self.group)
        share = min(1.0, 2 * self.loss.basis.shape[1] / n_rows)
        largest_by_chance = np.sqrt(sizes.max()) + universal_threshold(sizes.size)
        return share * scale * np.sqrt(n_rows) * largest_by_chance
