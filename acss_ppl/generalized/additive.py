"""aCSS for the null that a mean is a sum of smooth functions of single covariates."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import linalg

from acss_ppl.arrays import Array
from acss_ppl.density.laws import ClosedForm, CountsGivenNoisyCopy, NormalGivenNoisyCopy
from acss_ppl.errors import require_choice, require_count
from acss_ppl.estimators.noise import NoiseSetting
from acss_ppl.estimators.penalized import for_rows
from acss_ppl.estimators.penalties import MCP, Penalty
from acss_ppl.generalized.linear import OnCovariates, positive_scale, scale_without_noise
from acss_ppl.generalized.method import NoStableFit, Released
from acss_ppl.regression.sparse import universal_level
from acss_ppl.regression.splines import (
    FAMILIES,
    GlmLoss,
    averaged_mean,
    cumulants,
    fit_additive,
    spline_basis,
)
from acss_ppl.statistics.statistic import Linear
from acss_ppl.tables import as_frame

_DEFAULT_NOISE = 1.0
_EM_STEPS = 8
_RIDGE = 1.0
"""For counts: a standard normal prior on each coefficient, which keeps the fit finite."""


class Additive(OnCovariates):
    """Releases x plus normal noise, and fits penalised cubic splines to that noisy copy.

    Parameters
    ----------
    family
        "gaussian", "bernoulli" (logit link) or "poisson" (log link).
    penalty
        Applied to the root mean square of each covariate's function. For Gaussian data the
        response is standardised first. By default an MCP sized from the noisy copy.
    n_knots
        For each covariate, at its quantiles. By default about n^(1/4) + 2.
    noise, sigma
        `noise` is in standard deviations of one row (by default 1). `sigma` is the paper's: the
        noise's standard deviation is σν²/√n for Gaussian data and σ/√n otherwise.
    x_scale
        ν, for Gaussian data. By default it is estimated from the noisy copy.
    """

    def __init__(
        self,
        z: Any,
        family: str = "gaussian",
        *,
        penalty: Penalty | None = None,
        n_knots: int | None = None,
        noise: float | None = None,
        sigma: float | None = None,
        x_scale: float | None = None,
    ) -> None:
        require_choice("family", family, FAMILIES)
        if x_scale is not None and family != "gaussian":
            raise ValueError('x_scale applies only to family="gaussian".')
        if sigma is not None and x_scale is None and family == "gaussian":
            raise ValueError(
                "The paper's sigma is defined through ν: give x_scale too, or use noise."
            )
        if penalty is not None and not isinstance(penalty, Penalty):
            raise TypeError(f"penalty must be one such as acss_ppl.Lasso(lam); got {penalty!r}.")
        super().__init__(z, x_scale, intercept=True)
        n_knots = round(len(self.z) ** 0.25) + 2 if n_knots is None else n_knots
        require_count("n_knots", n_knots, 2)
        self.family, self._penalty, self._setting, self._frame = (
            family,
            penalty,
            NoiseSetting(noise, sigma),
            as_frame(z, "z"),
        )
        basis, covariate = spline_basis(self.z, n_knots)
        self._loss, self._group = GlmLoss(basis, family), self.groups[covariate]

    def interaction(self, first: Any, second: Any) -> Callable[..., float]:
        """A statistic for the product of two columns of z, less all that an additive model explains."""
        try:
            pair = self._frame[[first, second]].to_numpy(float)
        except (KeyError, ValueError) as error:
            raise ValueError(
                f"Name two numeric columns of z; it has {list(self._frame.columns)}."
            ) from error
        product, basis = (
            np.prod((pair - pair.mean(axis=0)) / pair.std(axis=0), axis=1),
            self._loss.basis,
        )
        if basis.shape[1] > len(basis) / 2:
            basis = basis[:, :1]  # Too many splines to remove them all.
        if self.family == "gaussian":
            return Linear(product - basis @ linalg.lstsq(basis, product)[0])

        @lru_cache(maxsize=1)
        def weights(fitted: bytes) -> Array:
            # The fit's error reaches each row in proportion to its variance among the copies.
            mean = np.frombuffer(fitted)
            variance, sigma = mean * (1 - mean * (self.family == "bernoulli")), self._sigma(mean)
            root = np.sqrt(variance / (variance + sigma**2))
            return product - basis @ linalg.lstsq(root[:, None] * basis, root * product)[0]

        def interaction(x: Array, fitted: Array) -> float:
            return float(weights(fitted.tobytes()) @ x)

        return interaction

    def release(self, x: Array, rng: np.random.Generator) -> Released:
        x = self.column(x)
        if self.family != "gaussian" and (
            np.any(x % 1) or x.min() < 0 or (self.family == "bernoulli" and x.max() > 1)
        ):
            raise ValueError(f"x has values outside the support of the {self.family} family.")
        sigma = self._sigma(x)
        return Released(x + sigma * rng.normal(size=x.size), sigma)

    def _sigma(self, x: Array) -> float:
        if self._setting.sigma is not None:
            return self._setting.sigma * (self.x_scale or 1.0) ** 2 / np.sqrt(x.size)
        return (self._setting.noise or _DEFAULT_NOISE) * self._row_scale(x)

    def _row_scale(self, x: Array) -> float:
        if self.family == "gaussian":
            return self.x_scale or positive_scale(self._fit_gaussian(x)[2], x)
        return 0.5 if self.family == "bernoulli" else float(np.sqrt(x.mean()))

    def estimate(self, released: Released) -> dict[str, Any]:
        noisy, sigma = released.values, released.note
        if self.family == "gaussian":
            mean, columns, variance = self._fit_gaussian(noisy)
            return {
                "mean": mean,
                "x_scale": self.x_scale or scale_without_noise(variance, sigma),
                "_columns": columns,
            }
        return self._fit_counts(noisy, sigma)

    def _fit_counts(self, noisy: Array, sigma: float) -> dict[str, Any]:
        """EM for the noisy copy's own likelihood. Values outside the support would saturate a plain fit."""
        is_binary = self.family == "bernoulli"
        variance = noisy.mean() * (1 - noisy.mean() * is_binary)
        if variance <= 0:
            raise NoStableFit(
                "The noise hides the few events in x, so the p-value is 1. Use less noise."
            )
        information = variance**2 / (variance + sigma**2)
        expected, theta = np.clip(noisy, 0, 1 if is_binary else None), None
        for _ in range(_EM_STEPS):
            theta = self._solve(expected, np.sqrt(information), information, _RIDGE, theta)
            mean = cumulants(self.family, self._loss.basis @ theta)[1]
            expected = CountsGivenNoisyCopy(mean, noisy, sigma, None, self.family).expected()
        assert theta is not None
        return {
            "mean": averaged_mean(self._loss, theta, sigma, _RIDGE),
            "_columns": self._loss.basis[:, theta != 0],
        }

    def _fit_gaussian(self, x: Array) -> tuple[Array, Array, float]:
        """The default penalty needs the errors' size, so the two are found in turn."""
        standardised, spread = (x - x.mean()) / x.std(), 1.0
        for _ in range(3 if self._penalty is None else 1):
            theta = self._solve(standardised, spread, 1.0, ridge=1e-6)
            mean, columns = self._loss.basis @ theta, self._loss.basis[:, theta != 0]
            spread = np.sqrt(np.sum((standardised - mean) ** 2) / max(x.size - columns.shape[1], 1))
        return x.mean() + x.std() * mean, columns, float((x.std() * spread) ** 2)

    def _solve(
        self, x: Array, spread: float, curvature: float, ridge: float, near: Array | None = None
    ) -> Array:
        basis, sizes = self._loss.basis, np.bincount(self._group)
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
            if self._penalty is None
            else for_rows(self._penalty, x.size)
        )
        point = fit_additive(self._loss, self._group, x, penalty, ridge, near)
        if point.weakest is not None:
            raise NoStableFit(
                "The additive fit is no strict second-order stationary point, "
                "so the p-value is 1. Use fewer knots or a stronger penalty."
            )
        return point.theta

    def conditional(self, released: Released, estimate: dict[str, Any]) -> ClosedForm:
        given = (estimate["mean"], released.values, released.note, estimate.get("_columns"))
        return (
            NormalGivenNoisyCopy(*given, estimate["x_scale"])
            if self.family == "gaussian"
            else CountsGivenNoisyCopy(*given, self.family)
        )
