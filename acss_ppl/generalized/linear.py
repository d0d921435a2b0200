"""Forms of generalized aCSS for x = mean(z) + normal errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from acss_ppl.arrays import Array
from acss_ppl.density.laws import NormalGivenNoisyCopy, NormalGivenProjection, NormalOnSome
from acss_ppl.errors import require_positive
from acss_ppl.estimators.noise import NoiseSetting
from acss_ppl.estimators.penalized import group_numbers
from acss_ppl.generalized.method import Released
from acss_ppl.regression.covariates import read_covariates
from acss_ppl.regression.means import MeanEstimator, MeanFit, fit_mean, require_mean_estimator

DEFAULT_NOISE = 0.8
_SMALLEST_SHARE_OF_VARIANCE = 0.1


class OnCovariates:
    def __init__(
        self,
        z: Any,
        x_scale: float | None,
        intercept: bool,
        groups: Sequence[Any] | Array | None = None,
    ) -> None:
        if x_scale is not None:
            require_positive("x_scale", x_scale)
        self.covariates = read_covariates(z, intercept)
        self.z = self.covariates.matrix
        self.intercept = self.covariates.intercept
        sources = self.covariates.sources
        self.groups = group_numbers(groups, np.unique(sources).size)[sources]
        self.x_scale = x_scale

    def column(self, x: Array) -> Array:
        if x.shape != self.z.shape[:1]:
            raise ValueError(
                f"x must be a vector with one value for each of the {len(self.z)} rows of z; "
                f"it has shape {x.shape}."
            )
        if np.ptp(x) == 0:
            raise ValueError("x is constant, so there is nothing to test.")
        return x.astype(float)

    def _fit(self, estimator: MeanEstimator, x: Array, rows: Array | None = None) -> MeanFit:
        return fit_mean(
            estimator, self.z, x, intercept=self.intercept, groups=self.groups, rows=rows
        )


def scale_without_noise(total_variance: float, sigma: float) -> float:
    """ν, from the residual variance ν² + σ² of the noisy copy."""
    return float(
        np.sqrt(max(total_variance - sigma**2, _SMALLEST_SHARE_OF_VARIANCE * total_variance))
    )


def positive_scale(variance: float, x: Array) -> float:
    if not variance > 1e-20 * x.var():
        raise ValueError("x is an exact function of z, so nothing is left to test.")
    return float(np.sqrt(variance))


class GaussianACSS(OnCovariates):
    """Releases x plus normal noise, and fits the mean to that noisy copy alone.

    Parameters
    ----------
    z
        Covariates: an array or a data frame. Categories become indicators.
    estimator
        "stepwise", "lasso", "scad", "mcp", "group_lasso", "group_scad", "sparse_group_lasso",
        "best_subset", "dantzig" or "least_squares"; a scikit-learn regressor; or a function
        `(z, noisy) -> fitted means`.
    noise, sigma
        The noise's standard deviation: `noise` times ν (by default 0.8), or `sigma` in x's units.
    x_scale
        ν, the standard deviation of x given z. By default it is estimated from the noisy copy.
    groups
        For the group estimators: a label for each column of z, or lists of positions.
    """

    def __init__(
        self,
        z: Any,
        estimator: MeanEstimator = "stepwise",
        *,
        noise: float | None = None,
        sigma: float | None = None,
        x_scale: float | None = None,
        groups: Sequence[Any] | Array | None = None,
        intercept: bool = True,
    ) -> None:
        require_mean_estimator(estimator)
        super().__init__(z, x_scale, intercept, groups)
        self.estimator, self._setting = estimator, NoiseSetting(noise, sigma)

    def release(self, x: Array, rng: np.random.Generator) -> Released:
        x, sigma = self.column(x), self._setting.sigma
        if sigma is None:
            # A rough ν from x itself only sizes the noise; like H in ordinary aCSS, it is treated as fixed.
            scale = self.x_scale or positive_scale(self._fit("stepwise", x).residual_variance(), x)
            sigma = (self._setting.noise or DEFAULT_NOISE) * scale
        return Released(x + sigma * rng.normal(size=x.size), sigma)

    def estimate(self, released: Released) -> dict[str, Any]:
        fit = self._fit(self.estimator, released.values)
        scale = self.x_scale or scale_without_noise(fit.residual_variance(), released.note)
        return {"mean": fit.mean, "x_scale": scale, "_columns": fit.columns}

    def conditional(self, released: Released, estimate: dict[str, Any]) -> NormalGivenNoisyCopy:
        return NormalGivenNoisyCopy(
            estimate["mean"],
            released.values,
            released.note,
            estimate.get("_columns"),
            estimate["x_scale"],
        )


class DataSplitting(OnCovariates):
    """Releases a random `share` of the rows, fits the mean to them, and redraws the others.

    Nothing offsets the fit's error, so the level holds only where that error is small.
    The other arguments are those of `GaussianACSS`.
    """

    def __init__(
        self,
        z: Any,
        estimator: MeanEstimator = "stepwise",
        *,
        share: float = 0.8,
        x_scale: float | None = None,
        groups: Sequence[Any] | Array | None = None,
        intercept: bool = True,
    ) -> None:
        require_mean_estimator(estimator)
        require_positive("share", share)
        super().__init__(z, x_scale, intercept, groups)
        self.estimator, self._count = estimator, round(share * len(self.z))
        if not 2 < self._count < len(self.z):
            raise ValueError(
                f"share={share!r} must leave some of the {len(self.z)} rows on each side."
            )

    def release(self, x: Array, rng: np.random.Generator) -> Released:
        is_held = rng.permutation(len(self.z)) < self._count
        return Released(self.column(x)[is_held], is_held)

    def estimate(self, released: Released) -> dict[str, Any]:
        fit = self._fit(self.estimator, released.values, released.note)
        return {
            "mean": fit.mean,
            "x_scale": self.x_scale or positive_scale(fit.residual_variance(), released.values),
        }

    def conditional(self, released: Released, estimate: dict[str, Any]) -> NormalOnSome:
        return NormalOnSome(estimate["mean"], estimate["x_scale"], released.note, released.values)


class CoSufficient(OnCovariates):
    """Exact co-sufficient sampling in a linear model: releases the sufficient statistic, with no noise."""

    def __init__(self, z: Any, *, x_scale: float | None = None, intercept: bool = True) -> None:
        super().__init__(z, x_scale, intercept)
        columns = np.column_stack(
            [
                np.ones((len(self.z), int(self.intercept))),
                self.z - self.intercept * self.z.mean(axis=0),
            ]
        )
        self._basis = (
            linalg.orth(columns / np.linalg.norm(columns, axis=0)) if columns.size else columns
        )
        self._freedom = len(self.z) - self._basis.shape[1]
        if self._freedom < (2 if x_scale is None else 1):
            raise ValueError(
                f"The exact test has no degrees of freedom left: z has rank {self._basis.shape[1]} "
                f"for {len(self.z)} rows. Add unlabelled rows, or use a sparse estimator."
            )

    def release(self, x: Array, rng: np.random.Generator) -> Released:
        x = self.column(x)
        projection = self._basis @ (x @ self._basis)
        return Released(
            projection, None if self.x_scale else positive_scale(np.sum((x - projection) ** 2), x)
        )

    def estimate(self, released: Released) -> dict[str, Any]:
        return {
            "mean": released.values,
            "x_scale": self.x_scale or released.note / np.sqrt(self._freedom),
        }

    def conditional(self, released: Released, estimate: dict[str, Any]) -> NormalGivenProjection:
        return NormalGivenProjection(
            released.values, self._basis, estimate["x_scale"], released.note
        )


class KnownMean:
    """Releases nothing: the mean and the scale are known. This is the oracle CRT."""

    def __init__(self, mean: Any, x_scale: float | None) -> None:
        if x_scale is None:
            raise ValueError("The oracle test needs x_scale as well as x_mean.")
        require_positive("x_scale", x_scale)
        self._known: dict[str, Any] = {"mean": np.asarray(mean, dtype=float), "x_scale": x_scale}

    def release(self, x: Array, rng: np.random.Generator) -> Released:
        if np.shape(self._known["mean"]) != x.shape or not np.isfinite(self._known["mean"]).all():
            raise ValueError(f"x_mean must hold {x.size} finite values, one for each row.")
        return Released(np.zeros(0), np.zeros(x.size, bool))

    def estimate(self, released: Released) -> dict[str, Any]:
        return self._known

    def conditional(self, released: Released, estimate: dict[str, Any]) -> NormalOnSome:
        return NormalOnSome(estimate["mean"], estimate["x_scale"], released.note, released.values)
