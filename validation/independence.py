"""The paper's section 7.2: conditional independence at n = 50, d = 200, level 0.1."""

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
COUNT, LEVEL = 400, 0.1


def rates(name: str, replicate: Callable[[int], Any], count: int, level: float = LEVEL) -> Array:
    return np.mean(replicated(name, replicate, count) <= level, axis=0)


def _distilled(y: Array, z: Array) -> acss.Linear:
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
    """Zhang and Zhang's (2014) one-step estimate of x's coefficient."""
    both = np.column_stack([x, z])
    units = both.std(axis=0)
    coefficients = lasso(both / units, y, GROUPS) / units
    residual = y - both @ coefficients
    scale = np.sqrt(residual @ residual / max(len(y) - np.count_nonzero(coefficients), 1))
    score = coefficients[0] * (x_residual @ x) + x_residual @ residual
    return stats.norm.sf(score / (scale * np.linalg.norm(x_residual)))


def _power_replicate(number: int) -> list[list[float]]:
    x, ys, z = simulate(stream(SEED, f"data {number}"), EFFECTS)
    statistics, x_residual = [_distilled(y, z) for y in ys], x - z @ lasso(z, x, GROUPS)
    estimators = [*ESTIMATORS.values(), lambda z, noisy: true_mean(z)]
    return [
        *(_pvalues(x, z, estimator, SIGMA, statistics, number) for estimator in estimators),
        [
            stats.norm.sf((x - true_mean(z)) @ s.weights / np.linalg.norm(s.weights))
            for s in statistics
        ],
        [_debiased_lasso(x, y, z, x_residual) for y in ys],
    ]


def _sigma_replicate(number: int) -> list[list[float]]:
    x, y, z = simulate(stream(SEED, f"data {number}"))
    statistics = [_distilled(y, z)]
    return [
        [_pvalues(x, z, name, sigma, statistics, number)[0] for sigma in SIGMAS]
        for name in ("lasso", "mcp", "best_subset")
    ]


def power() -> Rows:
    names = [*ESTIMATORS, "aCSS given the true θ", "oracle CRT", "debiased lasso"]
    measured = rates("crt power", _power_replicate, COUNT)
    return [
        {"β": name} | dict(zip(map("{:g}".format, EFFECTS), row, strict=True))
        for name, row in zip(names, measured, strict=True)
    ]


def level_by_sigma() -> Rows:
    measured = rates("crt sigma", _sigma_replicate, COUNT)
    return [
        {"σ": name} | dict(zip(map("{:g}".format, SIGMAS), row, strict=True))
        for name, row in zip(("lasso", "MCP", "best subset"), measured, strict=True)
    ]


TRUTHS: dict[str, Callable[[Array], Array]] = {
    "smooth": lambda z: np.sin(2 * z[:, 0]) + 0.4 * z[:, 1] ** 2 - 0.5,
    "steep": lambda z: 1.2 * (z[:, 0] + z[:, 1]),
    "interaction": lambda z: TRUTHS["smooth"](z) + 0.4 * z[:, 0] * z[:, 1],
}


def additive_data(rng: np.random.Generator, family: str, truth: str) -> tuple[Array, Array]:
    z = rng.uniform(-2, 2, (400, 3))
    predictor = TRUTHS[truth](z)
    if family == "gaussian":
        return rng.normal(predictor), z
    return (
        rng.poisson(np.exp(predictor))
        if family == "poisson"
        else rng.binomial(1, 1 / (1 + np.exp(-predictor)))
    ), z


def additive_pvalue(family: str, truth: str, number: int) -> float:
    x, z = additive_data(stream(SEED, f"data {number}"), family, truth)
    method = acss.Additive(z, family)
    return (
        acss.condition_on(x, method, random_seed=number)
        .test(method.interaction(0, 1), n_copies=199, random_seed=number)
        .pvalue
    )


def additive() -> Rows:
    rows = []
    for family in ("gaussian", "bernoulli", "poisson"):
        row: dict[str, Any] = {"family": family}
        for truth in TRUTHS:
            name = f"additive {family} {truth}"
            is_null = truth != "interaction"
            count = LEVEL_COUNT if is_null else POWER_COUNT
            rate = float(rates(name, partial(additive_pvalue, family, truth), count, 0.05))
            row[truth] = (
                at_most(name, rate, LEVEL_LIMIT, count)
                if is_null
                else at_least(name, rate, 0.5, count)
            )
        rows.append(row)
    return rows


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
