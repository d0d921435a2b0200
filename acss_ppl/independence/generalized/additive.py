"""aCSS for the null that a mean is a sum of smooth functions of single covariates.

The model is g(E xᵢ) = β₀ + Σⱼ fⱼ(zᵢⱼ), for x of shape (n,) and z of shape (n, d). Each fⱼ is a cubic
spline with a group penalty. The paper perturbs the loss's gradient in the linear predictor, which is the
same as releasing the noisy copy x + σ ε (its section 4.2, and its appendix on generalized additive models).
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import linalg

from acss_ppl.base.aliases import TableLike
from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import require_choice, require_count
from acss_ppl.checks.statistic import Linear
from acss_ppl.conditioning.density.closed_forms import (
    ClosedForm,
    CountsGivenNoisyCopy,
    NormalGivenNoisyCopy,
)
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.penalties import Penalty
from acss_ppl.independence.generalized.linear import (
    OnCovariates,
    ReleasedWithFit,
    large_noise_warnings,
    positive_scale,
    with_noisy_fit,
)
from acss_ppl.independence.generalized.method import Released
from acss_ppl.independence.regression.additive import AdditiveRegression
from acss_ppl.independence.regression.means import MeanFit
from acss_ppl.independence.regression.splines import (
    FAMILIES,
    GlmLoss,
    default_n_knots,
    spline_basis,
)

_DEFAULT_NOISE = 1.0
"""In standard deviations of one row."""


class Additive(OnCovariates):
    """Releases x plus normal noise, and fits penalised cubic splines to that noisy copy.

    The null is that x's mean, on the scale of the link, is a sum of smooth functions of single columns of
    z. Pass the method to `condition_on`, or to `crt`.

    Parameters
    ----------
    z : array_like or data frame
        The covariates. Categories become indicators.
    family : {"gaussian", "bernoulli", "poisson"}, default "gaussian"
        The distribution of x, with the identity, the logit or the log as its link.
    penalty : Penalty, optional
        Applied to the root mean square of each covariate's function. For Gaussian data the
        response is standardised first. By default an MCP sized from the noisy copy.
    n_knots : int, optional
        The number of knots for each covariate, at its quantiles. By default about n^(1/4) + 2.
    noise : float, optional
        The noise's size, in standard deviations of one row; by default 1.
    sigma : float, optional
        The paper's σ, in place of `noise`: the noise's standard deviation is σν²/√n for Gaussian data,
        which then need `x_scale`, and σ/√n otherwise.
    x_scale : float, optional
        ν, the standard deviation of Gaussian data given z. By default it is drawn from its posterior.

    Examples
    --------
    >>> import numpy as np, acss_ppl as acss
    >>> rng = np.random.default_rng(0)
    >>> z = rng.normal(size=(200, 2))
    >>> x = np.sin(z[:, 0]) + z[:, 0] * z[:, 1] + rng.normal(size=200)
    >>> method = acss.Additive(z)
    >>> acss.condition_on(x, method, random_seed=1).test(method.interaction(0, 1)).pvalue < 0.001
    True
    """

    releases = "a noisy copy of x"

    def __init__(
        self,
        z: TableLike,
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
        n_knots = default_n_knots(len(self.z)) if n_knots is None else n_knots
        require_count("n_knots", n_knots, 2)
        self.family = family
        self._setting = NoiseSetting(noise, sigma)
        # The basis starts with a column of ones. `covariate` has the column of z for each of the others.
        basis, covariate = spline_basis(self.z, n_knots)
        self._regression = AdditiveRegression(
            GlmLoss(basis, family), self.groups[covariate], penalty
        )

    def interaction(self, first: Hashable, second: Hashable) -> Callable[..., float]:
        """Make a statistic that looks for the product of two columns of z.

        It is linear in x, and its weights are the product less all that an additive model explains.

        Parameters
        ----------
        first, second : hashable
            The names of two numeric columns of z, or their positions if z is an array.

        Returns
        -------
        callable
            A statistic for `Conditional.test`. For Gaussian data it is a `Linear`, which needs no copies.
        """
        columns = {column.name: column for column in self.table}
        if first not in columns or second not in columns:
            raise ValueError(f"Name two numeric columns of z; it has {list(columns)}.")
        pair = np.column_stack([columns[first].numbers(), columns[second].numbers()])
        product = np.prod((pair - pair.mean(axis=0)) / pair.std(axis=0), axis=1)
        basis = self._regression.loss.basis
        if basis.shape[1] > len(basis) / 2:
            basis = basis[:, :1]  # Too many splines to remove them all.
        if self.family == "gaussian":
            return Linear(product - basis @ linalg.lstsq(basis, product)[0])

        @lru_cache(maxsize=1)
        def weights(fitted: bytes) -> Array:
            # The fit's error reaches each row in proportion to its variance among the copies.
            mean = np.frombuffer(fitted)
            variance = mean * (1 - mean * (self.family == "bernoulli"))
            sigma = self._sigma(mean)
            root = np.sqrt(variance / (variance + sigma**2))
            return product - basis @ linalg.lstsq(root[:, None] * basis, root * product)[0]

        def interaction(x: Array, fitted: Array) -> float:
            return float(weights(fitted.tobytes()) @ x)

        return interaction

    def release(self, x: Array, rng: np.random.Generator) -> Released:
        """Return the noisy copy of x; for Gaussian data, with the mean that is fitted to it, and ν."""
        x = self.column(x)
        if self.family != "gaussian" and (
            np.any(x % 1) or x.min() < 0 or (self.family == "bernoulli" and x.max() > 1)
        ):
            raise ValueError(f"x has values outside the support of the {self.family} family.")
        sigma = self._sigma(x)
        noisy = x + sigma * rng.normal(size=x.size)
        if self.family != "gaussian":
            return Released(noisy, sigma)
        mean, columns, variance = self._regression.fit_gaussian(noisy)
        fit = MeanFit(mean, lambda: variance, columns)
        ratio = self._setting.noise or _DEFAULT_NOISE
        if self._setting.sigma is not None:
            ratio = sigma / self._row_scale(x)
        return replace(
            with_noisy_fit(x, noisy, sigma, fit, self.x_scale, rng),
            warnings=large_noise_warnings(ratio, self._regression.loss.basis),
        )

    def _sigma(self, x: Array) -> float:
        """Return the noise's standard deviation, in x's units."""
        if self._setting.sigma is not None:
            return self._setting.sigma * (self.x_scale or 1.0) ** 2 / np.sqrt(x.size)
        return (self._setting.noise or _DEFAULT_NOISE) * self._row_scale(x)

    def _row_scale(self, x: Array) -> float:
        """Return a typical row's standard deviation; for a Bernoulli, the largest that it can have."""
        if self.family == "gaussian":
            # `fit_gaussian` returns the residual variance last.
            return self.x_scale or positive_scale(self._regression.fit_gaussian(x)[2], x)
        return 0.5 if self.family == "bernoulli" else float(np.sqrt(x.mean()))

    def estimate(self, released: Released) -> dict[str, Any]:
        """Return the "mean" that is fitted to the noisy copy, and for Gaussian data "x_scale"."""
        if isinstance(released, ReleasedWithFit):  # Gaussian data, which `release` has fitted.
            return released.estimate()
        noisy = released.values
        sigma = released.note  # The noise's standard deviation.

        def expect(mean: Array) -> Array:
            return CountsGivenNoisyCopy(
                mean, noisy, sigma, columns=None, family=self.family
            ).expected()

        mean, columns = self._regression.fit_counts(noisy, sigma, expect)
        return {"mean": mean, "_columns": columns}

    def conditional(self, released: Released, estimate: dict[str, Any]) -> ClosedForm:
        """Return the distribution of x given its noisy copy, under which the rows are independent."""
        # The mean, the noisy copy, the noise's standard deviation, and the columns that the fit used.
        shared = (estimate["mean"], released.values, released.note, estimate.get("_columns"))
        if self.family == "gaussian":
            return NormalGivenNoisyCopy(*shared, estimate["x_scale"])
        return CountsGivenNoisyCopy(*shared, self.family)
