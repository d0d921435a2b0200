"""The aCSS conditional randomization test."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from scipy import linalg

from acss_ppl.arrays import Array, Seed, resolve_seed
from acss_ppl.errors import require_choice, require_positive, warn
from acss_ppl.estimators.map import MAP
from acss_ppl.estimators.mle import MLE
from acss_ppl.estimators.noise import NoiseSetting
from acss_ppl.estimators.penalized import Penalized
from acss_ppl.estimators.penalties import SCAD
from acss_ppl.estimators.problem import Estimator
from acss_ppl.generalized.linear import CoSufficient, GaussianACSS, KnownMean
from acss_ppl.generalized.method import Method, condition_quietly
from acss_ppl.likelihood.source import is_model
from acss_ppl.regression.covariates import read_covariates
from acss_ppl.regression.sparse import lasso, least_squares, square_root_lasso, universal_level
from acss_ppl.results.result import Result
from acss_ppl.samplers.run import SamplingOptions
from acss_ppl.statistics.statistic import Linear, Statistic
from acss_ppl.tables import Column, Table, read_column, read_table, require_aligned
from acss_ppl.tables.table import stacked
from acss_ppl.workflow.pipeline import Conditioned, condition_model, run_test

STATISTICS = ("projected", "distilled", "marginal", "convex")
_FEWEST_DEGREES_FOR_EXACT = 10


def crt(
    x: Any,
    y: Any,
    z: Any = None,
    *,
    estimator: Any = None,
    sigma: float | None = None,
    x_scale: float | None = None,
    statistic: str | Callable[[Array, Any, Any], float] = "projected",
    alternative: str = "two-sided",
    random_seed: Seed = None,
    noise: float | None = None,
    x_mean: Any = None,
    unlabelled: tuple[Any, Any] | None = None,
    groups: Sequence[Any] | None = None,
    intercept: bool = True,
    n_copies: int = 499,
    cores: int | None = None,
    progressbar: bool = True,
) -> Result:
    """Test that y and x are independent given z. It assumes a model for x given z, and none for y.

    Parameters
    ----------
    x
        A continuous column (linear model, normal errors), a binary one (logistic model), or a
        PyMC or Bambi model of x given z.
    y, z
        Arrays or data frames. Categorical columns of z become indicators.
    estimator
        By default "exact" (the conditional CRT) where the rows outnumber the columns, and Gaussian
        aCSS with "stepwise" otherwise. It may be any estimator that `GaussianACSS` takes;
        "least_squares", `MLE()` or `Penalized(...)` for ordinary aCSS; or a `Method`.
    sigma, noise
        The size of the perturbation, as in `GaussianACSS` or `condition`.
    x_scale
        ν, the standard deviation of x given z. None estimates it.
    statistic
        The covariance of x's residual with: y ("marginal"); y's lasso residual ("distilled"); that
        residual after y is projected off the columns that x's fit uses ("projected"); or the
        solution of the paper's convex program ("convex"). Or a function `(x, y, z) -> number`.
    x_mean
        The true mean of x given z. With `x_scale`, it gives the oracle CRT.
    unlabelled
        A pair (x, z) of further rows that have no y.

    Examples
    --------
    >>> import numpy as np, acss_ppl as acss
    >>> rng = np.random.default_rng(0)
    >>> z = rng.normal(size=(100, 3))
    >>> x = z[:, 0] + rng.normal(size=100)
    >>> acss.crt(x, x + rng.normal(size=100), z).pvalue < 1e-6
    True
    """
    if not callable(statistic):
        require_choice("statistic, if it is a name,", statistic, STATISTICS)
    Statistic(np.sum, alternative)
    if x_scale is not None:
        require_positive("x_scale", x_scale)
    setting = NoiseSetting(noise, sigma)
    options = SamplingOptions(n_copies, cores=cores)
    seed = resolve_seed(random_seed)
    n = len(y)
    table = read_table(np.zeros((n, 0)) if z is None else z, "z")
    require_aligned(x=None if is_model(x) else read_column(x, "x"), y=read_table(y, "y"), z=table)
    if is_model(x):
        if unlabelled is not None or x_mean is not None or x_scale is not None:
            raise ValueError(
                "With a model for x, unlabelled, x_mean and x_scale do not apply: "
                "the model says all."
            )
        covariates = read_covariates(table, intercept)
        design, intercept = covariates.matrix, covariates.intercept
        conditioned = _ordinary(x, estimator or MAP(), setting, seed)
        if len(conditioned.layout.blocks) > 1 or conditioned.layout.blocks[0].shape != (n,):
            raise ValueError(
                f"The model must observe one vector with {n} values, one for each row of y, "
                "and none missing."
            )
    else:
        values, table = (x, table) if unlabelled is None else _stacked(x, table, unlabelled)
        covariates = read_covariates(table, intercept)
        design, intercept = covariates.matrix, covariates.intercept
        column = _numbers(values, "x")
        if x_mean is not None:
            conditioned = condition_quietly(column, KnownMean(x_mean, x_scale), seed)
        else:
            conditioned = _given_z(
                column, table, design, intercept, estimator, setting, x_scale, groups, seed
            )

    if callable(statistic):
        function = statistic
        chosen = Statistic(lambda copy: function(copy[:n], y, z), alternative)
    else:
        weights = np.zeros(conditioned.layout.size)
        weights[:n] = weights_on_x(
            statistic, _numbers(y, "y"), design[:n], intercept, _fitted_columns(conditioned, n)
        )
        centre = conditioned.context().marginals.mean
        chosen = Statistic(Linear(weights, -float(weights @ centre)), alternative)
    chosen.name = statistic if isinstance(statistic, str) else Statistic(statistic, None).name
    result = run_test(conditioned, chosen, options, seed, progressbar)
    warn(result.warnings)
    return result


def _stacked(x: Any, z: Table, unlabelled: tuple[Any, Any]) -> tuple[Column, Table]:
    if not isinstance(unlabelled, tuple | list) or len(unlabelled) != 2:
        raise ValueError("unlabelled must be a pair (x, z) of further rows.")
    more_x = read_column(unlabelled[0], "the unlabelled x")
    more_z = read_table(unlabelled[1], "the unlabelled z")
    require_aligned(**{"the unlabelled x": more_x, "the unlabelled z": more_z})
    return stacked(read_column(x, "x"), more_x), z.followed_by(more_z)


def _numbers(values: Any, name: str) -> Array:
    column = read_column(values, name)
    codes, labels = column.categories()
    if len(labels) < 2:
        raise ValueError(f"{name} is constant, so there is nothing to test.")
    return codes.astype(float) if column.is_categorical and len(labels) == 2 else column.numbers()


def _ordinary(model: Any, estimator: Estimator, setting: NoiseSetting, seed: int) -> Conditioned:
    return condition_model(model, estimator, None, setting, seed)


def _given_z(
    x: Array,
    table: Any,
    design: Array,
    intercept: bool,
    estimator: Any,
    setting: NoiseSetting,
    x_scale: float | None,
    groups: Sequence[Any] | None,
    seed: int,
) -> Conditioned:
    n, d = design.shape
    if isinstance(estimator, Method):
        return condition_quietly(x, estimator, seed)
    if np.unique(x).size == 2:
        if x_scale is not None or not (estimator is None or isinstance(estimator, Estimator)):
            raise ValueError(
                "x is binary, so its model is logistic: leave out x_scale, and use MAP(), "
                "MLE() or Penalized(...) as the estimator."
            )
        default = MAP() if d <= n / 8 else Penalized(SCAD(0.4 * np.sqrt(n) * universal_level(d)))
        return _ordinary(
            _logistic_model(x == x.max(), _standardised(design, intercept), intercept),
            estimator or default,
            setting,
            seed,
        )
    is_plain = estimator is None and setting == NoiseSetting()
    if (isinstance(estimator, str) and estimator == "exact") or (
        is_plain and n - d - intercept >= max(_FEWEST_DEGREES_FOR_EXACT, n / 5)
    ):
        if setting != NoiseSetting():
            raise ValueError("The exact test adds no noise: leave out sigma and noise.")
        return condition_quietly(x, CoSufficient(table, x_scale=x_scale, intercept=intercept), seed)
    if isinstance(estimator, str) and estimator == "least_squares":
        estimator = MLE()
    if isinstance(estimator, Estimator):
        return _ordinary(_linear_model(x, design, intercept, x_scale), estimator, setting, seed)
    chosen = "stepwise" if estimator is None else estimator
    return condition_quietly(
        x,
        GaussianACSS(
            table,
            chosen,
            noise=setting.noise,
            sigma=setting.sigma,
            x_scale=x_scale,
            groups=groups,
            intercept=intercept,
        ),
        seed,
    )


def _standardised(values: Array, intercept: bool) -> Array:
    centred = values - intercept * values.mean(axis=0)
    return centred / np.maximum(np.sqrt(np.mean(centred**2, axis=0)), 1e-300)


def _logistic_model(x: Array, design: Array, intercept: bool) -> pm.Model:
    with pm.Model(model=None) as model:
        predictor = (
            pm.math.dot(design, pm.Normal("beta", 0, 2.5, shape=design.shape[1]))
            if design.size
            else 0
        )
        pm.Bernoulli(
            "x", logit_p=predictor + (pm.Normal("intercept", 0, 5) if intercept else 0), observed=x
        )
    return model


def _linear_model(x: Array, design: Array, intercept: bool, x_scale: float | None) -> pm.Model:
    with pm.Model(model=None) as model:
        mean = pm.math.dot(design, pm.Flat("beta", shape=design.shape[1])) if design.size else 0
        pm.Normal(
            "x",
            mean + (pm.Flat("intercept") if intercept else 0),
            x_scale or pm.HalfFlat("x_scale"),
            observed=x,
        )
    return model


def _fitted_columns(conditioned: Conditioned, n: int) -> Array:
    """What the estimator regressed x on, if that is known and leaves room."""
    columns = None if conditioned.target is None else conditioned.target.fitted_columns
    return columns[:n] if columns is not None and columns.shape[1] < n / 2 else np.zeros((n, 0))


def weights_on_x(
    statistic: str, y: Array, design: Array, intercept: bool, fitted_columns: Array
) -> Array:
    """The weights on x. They depend on y, z and the noisy fit alone, so any choice is valid."""
    y, z = _standardised(y, intercept), _standardised(design, intercept)
    if statistic == "marginal" or z.size == 0:
        return y / y.size
    if statistic == "convex":
        residual = y - z @ square_root_lasso(z, y)
        return residual / np.linalg.norm(residual)
    if statistic == "projected" and fitted_columns.size:
        # The fit's error lies mostly along its own columns, where these weights cannot see it.
        span = linalg.orth(fitted_columns)
        y, z = y - span @ (y @ span), z - span @ (span.T @ z)
    regression = least_squares if z.shape[1] < y.size / 2 else lasso
    return (y - z @ regression(z, y, np.arange(z.shape[1]))) / y.size
