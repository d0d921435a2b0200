"""Repeats the paper's studies of conditional independence, and lists all the studies of `crt`.

Its section 7.2 tests whether x and y are independent given z, at n = 50, d = 200 and level 0.1, by
Gaussian aCSS with several estimators of x's mean. A further study tests additive models for an
interaction.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import acss_ppl as acss
from acss_ppl.base.arrays import Array, stream
from acss_ppl.independence.regression.sparse import lasso
from acss_ppl.independence.statistics import weights_on_x
from models.independence import GROUPS, SIGMA, simulate, true_mean
from validation import independence_defaults, independence_rows, independence_rule
from validation.running import (
    LEVEL_COUNT,
    LEVEL_LIMIT,
    POWER_COUNT,
    SEED,
    at_least,
    at_most,
    replicated,
)
from validation.tables import Rows

EFFECTS = np.array([0, 0.2, 0.4, 0.6, 1.0])
SIGMAS = (0.3, 0.5, 0.7, 1.0, 1.5)
ESTIMATORS = {
    "lasso": "lasso",
    "SCAD": "scad",
    "MCP": "mcp",
    "group SCAD": "group_scad",
    "best subset": "best_subset",
}
COUNT = 400
LEVEL = 0.1


def rejection_rates(
    name: str, replicate: Callable[[int], Any], count: int, level: float = LEVEL
) -> Array:
    """Run the replicates, and return the share of their p-values that are at most `level`."""
    return np.mean(replicated(name, replicate, count) <= level, axis=0)


def _distilled(y: Array, z: Array) -> acss.Linear:
    """Return the distilled statistic for that y, which is linear in x."""
    return acss.Linear(weights_on_x("distilled", y, z, False, np.zeros((len(z), 0))))


def _pvalues(
    x: Array, z: Array, estimator: Any, sigma: float, statistics: list[acss.Linear], seed: int
) -> list[float]:
    method = acss.GaussianACSS(z, estimator, sigma=sigma, x_scale=1, groups=GROUPS, intercept=False)
    conditional = acss.condition_on(x, method, random_seed=seed)
    results = [conditional.test(statistic, alternative="greater") for statistic in statistics]
    # The study shows the paper's test also where the library withholds its p-value.
    nulls: list[Any] = [result.closed_form_null for result in results]
    return [null.sf(result.statistic) for null, result in zip(nulls, results, strict=True)]


def _debiased_lasso(x: Array, y: Array, z: Array, x_residual: Array) -> float:
    """Return the p-value of Zhang and Zhang's (2014) one-step estimate of x's coefficient."""
    both = np.column_stack([x, z])
    units = both.std(axis=0)
    coefficients = lasso(both / units, y, GROUPS) / units
    residual = y - both @ coefficients
    scale = np.sqrt(residual @ residual / max(len(y) - np.count_nonzero(coefficients), 1))
    score = coefficients[0] * (x_residual @ x) + x_residual @ residual
    return stats.norm.sf(score / (scale * np.linalg.norm(x_residual)))


def _oracle_crt(x: Array, z: Array, statistic: acss.Linear) -> float:
    """Return the p-value of the CRT that knows x's true distribution given z."""
    z_score = (x - true_mean(z)) @ statistic.weights / np.linalg.norm(statistic.weights)
    return stats.norm.sf(z_score)


def _power_replicate(number: int) -> list[list[float]]:
    """Return one replicate's p-values, of shape (methods, effects)."""
    x, ys, z = simulate(stream(SEED, f"data {number}"), EFFECTS)
    statistics = [_distilled(y, z) for y in ys]
    x_residual = x - z @ lasso(z, x, GROUPS)
    estimators = [*ESTIMATORS.values(), lambda z, noisy: true_mean(z)]
    by_acss = [_pvalues(x, z, estimator, SIGMA, statistics, number) for estimator in estimators]
    by_oracle = [_oracle_crt(x, z, statistic) for statistic in statistics]
    by_debiasing = [_debiased_lasso(x, y, z, x_residual) for y in ys]
    return [*by_acss, by_oracle, by_debiasing]


def _sigma_replicate(number: int) -> list[list[float]]:
    """Return one replicate's p-values under the null, of shape (estimators, σ's)."""
    x, y, z = simulate(stream(SEED, f"data {number}"))
    statistics = [_distilled(y, z)]
    return [
        [_pvalues(x, z, name, sigma, statistics, number)[0] for sigma in SIGMAS]
        for name in ("lasso", "mcp", "best_subset")
    ]


def power() -> Rows:
    """Tabulate each method's rejection rate at each effect β."""
    names = [*ESTIMATORS, "aCSS given the true θ", "oracle CRT", "debiased lasso"]
    measured = rejection_rates("crt power", _power_replicate, COUNT)
    return [
        {"β": name} | dict(zip(map("{:g}".format, EFFECTS), row, strict=True))
        for name, row in zip(names, measured, strict=True)
    ]


def level_by_sigma() -> Rows:
    """Tabulate the Type I error of three estimators at each size σ of the noise."""
    measured = rejection_rates("crt sigma", _sigma_replicate, COUNT)
    return [
        {"σ": name} | dict(zip(map("{:g}".format, SIGMAS), row, strict=True))
        for name, row in zip(("lasso", "MCP", "best subset"), measured, strict=True)
    ]


TRUE_PREDICTORS: dict[str, Callable[[Array], Array]] = {
    "smooth": lambda z: np.sin(2 * z[:, 0]) + 0.4 * z[:, 1] ** 2 - 0.5,
    "steep": lambda z: 1.2 * (z[:, 0] + z[:, 1]),
    "interaction": lambda z: TRUE_PREDICTORS["smooth"](z) + 0.4 * z[:, 0] * z[:, 1],
}


MIN_INTERACTION_POWER = 0.5


def additive_data(rng: np.random.Generator, family: str, truth: str) -> tuple[Array, Array]:
    """Simulate a response of that family, and its three covariates."""
    z = rng.uniform(-2, 2, (400, 3))
    predictor = TRUE_PREDICTORS[truth](z)
    if family == "gaussian":
        return rng.normal(predictor), z
    if family == "poisson":
        return rng.poisson(np.exp(predictor)), z
    return rng.binomial(1, 1 / (1 + np.exp(-predictor))), z


def additive_pvalue(family: str, truth: str, number: int) -> float:
    """Return one replicate's p-value for an interaction of the first two covariates."""
    x, z = additive_data(stream(SEED, f"data {number}"), family, truth)
    method = acss.Additive(z, family)
    conditional = acss.condition_on(x, method, random_seed=number)
    return conditional.test(method.interaction(0, 1), n_copies=199, random_seed=number).pvalue


def _additive_rate(family: str, truth: str) -> float:
    name = f"additive {family} {truth}"
    is_null = truth != "interaction"
    count = LEVEL_COUNT if is_null else POWER_COUNT
    rate = float(rejection_rates(name, partial(additive_pvalue, family, truth), count, 0.05))
    if is_null:
        return at_most(name, rate, LEVEL_LIMIT, count)
    return at_least(name, rate, MIN_INTERACTION_POWER, count)


def additive() -> Rows:
    """Measure the level at 0.05 under two additive truths, and the power under an interaction."""
    return [
        {"family": family} | {truth: _additive_rate(family, truth) for truth in TRUE_PREDICTORS}
        for family in ("gaussian", "bernoulli", "poisson")
    ]


STUDIES = {
    "crt-designs": independence_defaults.designs,
    "crt-families": independence_defaults.families,
    "crt-misfit": independence_defaults.misfit,
    "crt-alarms": independence_defaults.false_alarms,
    "crt-rows": independence_rows.rows,
    "crt-statistics": independence_defaults.statistics,
    "crt-scale": independence_defaults.scale,
    "crt-columns": independence_defaults.columns,
    "crt-rule": independence_rule.rule,
    "independence": power,
    "sigma": level_by_sigma,
    "additive": additive,
}
