"""Forms of generalized aCSS for x = μ(z) + ν ε, with standard normal errors ε.

Here x has shape (n,), and z has shape (n, d). The forms differ in what they release:

    GaussianACSS    the noisy copy x + σ ε′ (the paper's section 5)
    DataSplitting   a random share of the rows
    CoSufficient    the projection of x on the columns of z, and the norm of the rest
    KnownMean       nothing

The copies' distributions are in `conditioning/density/closed_forms.py`.

Each `release` returns `values` and a `note`. The note is σ, the mask of the released rows, or the norm.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from acss_ppl.base.aliases import GroupsLike, TableLike
from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import NoVerdict, require_positive
from acss_ppl.conditioning.density.closed_forms import (
    NormalGivenNoisyCopy,
    NormalGivenProjection,
    NormalOnSome,
)
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.penalized import group_numbers
from acss_ppl.independence.generalized.method import OnTable, Released
from acss_ppl.independence.inputs import ROWS_A_COLUMN
from acss_ppl.independence.regression.covariates import read_covariates
from acss_ppl.independence.regression.means import (
    MeanEstimator,
    MeanFit,
    fit_mean,
    require_mean_estimator,
)

DEFAULT_NOISE = 0.8
"""In units of ν. More noise gives the copies more room, and makes the fit to the noisy copy worse."""
LARGE_NOISE = 1.25
"""In units of ν. On the paper's design the best estimators' level at 0.1 is near 0.2 at 1, and
above 0.4 at 1.5."""


class ExactFunction(ValueError):
    """x has no variation left, given z."""


class OnCovariates(OnTable):
    """What the built-in methods share: the design `z`, each of its columns' group, and ν if it is known."""

    def __init__(
        self,
        z: TableLike | None,
        x_scale: float | None,
        intercept: bool,
        groups: GroupsLike | None = None,
    ) -> None:
        if x_scale is not None:
            require_positive("x_scale", x_scale)
        self.covariates = read_covariates(z, intercept)
        self.table = self.covariates.table
        self.warnings = self.covariates.warnings
        self.z = self.covariates.matrix
        self.intercept = self.covariates.intercept
        # The user's groups are of the table's columns. `sources` spreads them over the design's.
        self.groups = group_numbers(groups, len(self.table.columns))[self.covariates.sources]
        self.x_scale = x_scale

    def column(self, x: Array) -> Array:
        """Return x as floats, or raise a `ValueError` unless it varies and has a value for each row of z."""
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


@dataclass(frozen=True, kw_only=True)
class ReleasedWithFit(Released):
    """The mean is fitted to the released values alone. An unknown ν is drawn given x too."""

    mean: Array
    columns: Array | None
    scale: float

    def estimate(self) -> dict[str, Any]:
        """Return the estimate as the methods give it. `Conditional.theta_hat` leaves out "_columns"."""
        return {"mean": self.mean, "x_scale": self.scale, "_columns": self.columns}


def drawn_scale(variance: float, x: Array, rng: np.random.Generator) -> float:
    """Return one draw of ν from its posterior under the prior 1/ν: ν² = n · variance / χ²ₙ.

    `variance` estimates ν² on all of x. Given such a draw, x is a sample at it. Given an estimate it is not.
    """
    return positive_scale(variance, x) * float(np.sqrt(x.size / rng.chisquare(x.size)))


def with_noisy_fit(
    x: Array,
    noisy: Array,
    sigma: float,
    fit: MeanFit,
    x_scale: float | None,
    rng: np.random.Generator,
) -> ReleasedWithFit:
    """Return the noisy copy with its fit, and with ν, which is drawn unless `x_scale` gives it.

    Taking σ² from the noisy copy's variance would leave ν far too uncertain, so x's own residuals are used.
    """
    scale = x_scale
    if scale is None:
        # Residuals understate the errors of the fit. They do so by this factor on the noisy copy.
        optimism = fit.residual_variance() / max(np.mean((noisy - fit.mean) ** 2), 1e-300)
        scale = drawn_scale(min(optimism * np.mean((x - fit.mean) ** 2), noisy.var()), x, rng)
    return ReleasedWithFit(noisy, sigma, mean=fit.mean, columns=fit.columns, scale=scale)


def large_noise_warnings(ratio: float, design: Array) -> tuple[str, ...]:
    """Warn of noise that is `ratio` times ν, in a regression on the columns of `design`.

    With few columns a statistic can avoid them all, and the fit's error with them. With many it
    cannot, and there is no verdict.
    """
    if ratio <= LARGE_NOISE:
        return ()
    fact = f"The noise is large: {ratio:.2g} times the standard deviation of x given z."
    n_rows, n_columns = design.shape
    if n_columns <= n_rows / ROWS_A_COLUMN:
        return (f"{fact} Only a statistic that is orthogonal to the fit keeps its level then.",)
    consequence = "The fit to the noisy copy is then poor, and the p-value could be far too small."
    return (NoVerdict(f"{fact} {consequence} Use less noise."),)


def positive_scale(variance: float, x: Array) -> float:
    """Return √variance, or raise `ExactFunction` if it is only round-off beside the variance of x."""
    if not variance > 1e-20 * x.var():
        raise ExactFunction("x is an exact function of z, so nothing is left to test.")
    return float(np.sqrt(variance))


class GaussianACSS(OnCovariates):
    """Releases x plus normal noise, and fits the mean to that noisy copy alone.

    The model is x = μ(z) + ν ε, with standard normal errors. Any regression may estimate μ, since the
    copies depend on it only through its fitted values. Pass the method to `condition_on`, or to `crt`.

    Parameters
    ----------
    z : array_like or data frame
        The covariates. Categories become indicators.
    estimator : str, regressor or callable, default "stepwise"
        "stepwise", "lasso", "scad", "mcp", "group_lasso", "group_scad", "sparse_group_lasso",
        "best_subset", "dantzig" or "least_squares"; a scikit-learn regressor; or a function
        `(z, noisy) -> fitted means`. SCAD, MCP, the group penalties and the best subset need the
        `sparse` extra.
    noise : float, optional
        The noise's standard deviation as a multiple of ν; by default 0.8.
    sigma : float, optional
        The noise's standard deviation in x's units, in place of `noise`.
    x_scale : float, optional
        ν, the standard deviation of x given z. By default it is drawn from its posterior.
    groups : sequence, optional
        For the group estimators: a label for each column of z, or lists of positions.
    intercept : bool, default True
        Whether a named estimator fits an intercept.

    Examples
    --------
    >>> import numpy as np, acss_ppl as acss
    >>> rng = np.random.default_rng(0)
    >>> z = rng.normal(size=(100, 20))
    >>> x = z[:, 0] + rng.normal(size=100)
    >>> conditional = acss.condition_on(x, acss.GaussianACSS(z), random_seed=1)
    >>> conditional.sample(19, random_seed=2)["x"].shape
    (19, 100)
    """

    releases = "a noisy copy of x"

    def __init__(
        self,
        z: TableLike | None,
        estimator: MeanEstimator = "stepwise",
        *,
        noise: float | None = None,
        sigma: float | None = None,
        x_scale: float | None = None,
        groups: GroupsLike | None = None,
        intercept: bool = True,
    ) -> None:
        require_mean_estimator(estimator)
        super().__init__(z, x_scale, intercept, groups)
        self.estimator = estimator
        self._setting = NoiseSetting(noise, sigma)

    def release(self, x: Array, rng: np.random.Generator) -> ReleasedWithFit:
        """Return the noisy copy of x, with the mean that is fitted to it, and ν."""
        x = self.column(x)
        # A rough ν from x itself only sizes the noise; like H in ordinary aCSS, it is treated as fixed.
        rough_scale = self.x_scale or positive_scale(
            self._fit("stepwise", x).residual_variance(), x
        )
        noise = self._setting.noise or DEFAULT_NOISE
        sigma = self._setting.sigma or noise * rough_scale
        noisy = x + sigma * rng.normal(size=x.size)
        fit = self._fit(self.estimator, noisy)
        return replace(
            with_noisy_fit(x, noisy, sigma, fit, self.x_scale, rng),
            warnings=large_noise_warnings(
                sigma / rough_scale if self._setting.sigma else noise, self.z
            ),
        )

    def estimate(self, released: ReleasedWithFit) -> dict[str, Any]:
        """Return the fitted "mean" and "x_scale", which `release` has computed."""
        return released.estimate()

    def conditional(self, released: Released, estimate: dict[str, Any]) -> NormalGivenNoisyCopy:
        """Return the normal distribution of x given its noisy copy."""
        return NormalGivenNoisyCopy(
            mean=estimate["mean"],
            noisy=released.values,
            sigma=released.note,
            columns=estimate.get("_columns"),
            scale=estimate["x_scale"],
        )


class DataSplitting(OnCovariates):
    """Releases a random `share` of the rows, fits the mean to them, and redraws the others.

    Nothing offsets the fit's error, so the level holds only where that error is small. Pass the method
    to `condition_on`, or to `crt`.

    Parameters
    ----------
    z : array_like or data frame
        The covariates. Categories become indicators.
    estimator : str or regressor, default "stepwise"
        A name that `GaussianACSS` takes, or a scikit-learn regressor. A plain function will not do,
        since it cannot predict the other rows.
    share : float, default 0.8
        The share of the rows that are released, and that every copy keeps.
    x_scale : float, optional
        ν, the standard deviation of x given z. By default it is drawn from its posterior.
    groups : sequence, optional
        For the group estimators: a label for each column of z, or lists of positions.
    intercept : bool, default True
        Whether a named estimator fits an intercept.

    Examples
    --------
    >>> import numpy as np, acss_ppl as acss
    >>> rng = np.random.default_rng(0)
    >>> z = rng.normal(size=(100, 3))
    >>> x = z[:, 0] + rng.normal(size=100)
    >>> conditional = acss.condition_on(x, acss.DataSplitting(z), random_seed=1)
    >>> int(np.sum(conditional.sample(19, random_seed=2)["x"][0] == x))
    80
    """

    releases = "some of the rows"

    def __init__(
        self,
        z: TableLike | None,
        estimator: MeanEstimator = "stepwise",
        *,
        share: float = 0.8,
        x_scale: float | None = None,
        groups: GroupsLike | None = None,
        intercept: bool = True,
    ) -> None:
        require_mean_estimator(estimator)
        require_positive("share", share)
        super().__init__(z, x_scale, intercept, groups)
        self.estimator = estimator
        self._count = round(share * len(self.z))
        if not 2 < self._count < len(self.z):
            raise ValueError(
                f"share={share!r} must leave some of the {len(self.z)} rows on each side."
            )

    def release(self, x: Array, rng: np.random.Generator) -> ReleasedWithFit:
        """Return a random set of x's rows, with the mean that is fitted to them, and ν."""
        x = self.column(x)
        is_held = rng.permutation(x.size) < self._count
        fit = self._fit(self.estimator, x[is_held], is_held)
        scale = self.x_scale
        if scale is None:
            squares = self._count * fit.residual_variance() + np.sum((x - fit.mean)[~is_held] ** 2)
            scale = drawn_scale(squares / x.size, x, rng)
        return ReleasedWithFit(x[is_held], is_held, mean=fit.mean, columns=None, scale=scale)

    def estimate(self, released: ReleasedWithFit) -> dict[str, Any]:
        """Return the fitted "mean" and "x_scale", which `release` has computed."""
        return released.estimate()

    def conditional(self, released: Released, estimate: dict[str, Any]) -> NormalOnSome:
        """Return the distribution that keeps the released rows, and draws the others from the fit."""
        return NormalOnSome(
            estimate["mean"], estimate["x_scale"], is_held=released.note, held=released.values
        )


class CoSufficient(OnCovariates):
    """Exact co-sufficient sampling in a linear model: releases the sufficient statistic, with no noise.

    The model is x = zβ + ν ε, with standard normal errors. The copies share x's least-squares fit and,
    unless ν is known, its residual sum of squares. The test is exact, but z must have fewer columns than
    rows. Pass the method to `condition_on`, or to `crt`.

    Parameters
    ----------
    z : array_like or data frame
        The covariates. Categories become indicators.
    x_scale : float, optional
        ν, the standard deviation of x given z, if it is known.
    intercept : bool, default True
        Whether the model has an intercept.

    Examples
    --------
    >>> import numpy as np, acss_ppl as acss
    >>> rng = np.random.default_rng(0)
    >>> z = rng.normal(size=(30, 2))
    >>> x = z[:, 0] + rng.normal(size=30)
    >>> copies = acss.condition_on(x, acss.CoSufficient(z)).sample(19, random_seed=1)["x"]
    >>> np.allclose(copies @ z, x @ z)
    True
    """

    releases = "the sufficient statistic"

    def __init__(
        self, z: TableLike | None, *, x_scale: float | None = None, intercept: bool = True
    ) -> None:
        super().__init__(z, x_scale, intercept)
        self._basis = self.covariates.basis
        self._residual_degrees = len(self.z) - self._basis.shape[1]
        if self._residual_degrees < (2 if x_scale is None else 1):
            raise ValueError(
                f"The exact test has no degrees of freedom left: z has rank {self._basis.shape[1]} "
                f"for {len(self.z)} rows. Add unlabelled rows, or use a sparse estimator."
            )

    def release(self, x: Array, rng: np.random.Generator) -> Released:
        """Return the projection of x on z's columns, and the residuals' norm unless ν is known."""
        x = self.column(x)
        projection = self._basis @ (x @ self._basis)
        radius = None if self.x_scale else positive_scale(np.sum((x - projection) ** 2), x)
        return Released(projection, radius)

    def estimate(self, released: Released) -> dict[str, Any]:
        """Return the least-squares "mean", and "x_scale" as it is known or as the residuals estimate it."""
        return {
            "mean": released.values,
            "x_scale": self.x_scale or released.note / np.sqrt(self._residual_degrees),
        }

    def conditional(self, released: Released, estimate: dict[str, Any]) -> NormalGivenProjection:
        """Return the distribution of x given its projection, and given any norm that was released."""
        return NormalGivenProjection(
            released.values, self._basis, scale=estimate["x_scale"], radius=released.note
        )


class KnownMean:
    """Releases nothing: the mean and the scale are known. This is the oracle CRT."""

    releases = "nothing"

    def __init__(self, mean: Array, x_scale: float | None) -> None:
        if x_scale is None:
            raise ValueError("The oracle test needs x_scale as well as x_mean.")
        require_positive("x_scale", x_scale)
        self._known: dict[str, Any] = {"mean": mean, "x_scale": x_scale}

    def release(self, x: Array, rng: np.random.Generator) -> Released:
        """Return an empty set of rows."""
        if np.shape(self._known["mean"]) != x.shape:
            raise ValueError(f"x_mean must hold {x.size} finite values, one for each row.")
        return Released(np.zeros(0), np.zeros(x.size, bool))

    def estimate(self, released: Released) -> dict[str, Any]:
        """Return the known "mean" and "x_scale"."""
        return self._known

    def conditional(self, released: Released, estimate: dict[str, Any]) -> NormalOnSome:
        """Return the normal distribution of x itself."""
        return NormalOnSome(
            estimate["mean"], estimate["x_scale"], is_held=released.note, held=released.values
        )
