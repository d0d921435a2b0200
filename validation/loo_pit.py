"""Compares `check` with ArviZ's test that leave-one-out PIT values are uniform (POT-C).

Both are run at 0.05 on the same normal and Poisson regressions, true and misspecified. The PIT
values come from formulae, so no posterior is sampled.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from acss_ppl.base.arrays import Array, stream
from validation.running import LEVEL_LIMIT, POWER_COUNT, SEED, at_least, at_most, replicates_for
from validation.scenarios import Scenario, in_blocks, regression
from validation.tables import Rows

N_COPIES = 99
N = 100
SQUARE = "0.25z₁² left out"
SQUARE_POWER = 0.57
SQUARE_COUNT = replicates_for(SQUARE_POWER, SQUARE_POWER)
"""That power lies near its limit, so it takes more replicates to judge."""
Z = np.random.default_rng(0).normal(size=(N, 2))
DESIGN = np.column_stack([np.ones(N), Z])
ETA = 0.3 + 0.42 * Z.sum(axis=1)
RATE = np.exp(ETA)
_POISSON = partial(Scenario, regression("Poisson", Z))
_NORMAL = partial(Scenario, regression("normal", Z))

# With each, the least power that passes; None where the model is true.
SCENARIOS = {
    "Poisson, true": (_POISSON(lambda rng: rng.poisson(RATE)), None),
    "20% zeroed": (_POISSON(lambda rng: rng.poisson(RATE) * (rng.random(N) > 0.2)), 0.51),
    "λ times Gamma(4, 1/4)": (_POISSON(lambda rng: rng.poisson(RATE * rng.gamma(4, 0.25, N))), 0.4),
    "normal, true": (_NORMAL(lambda rng: rng.normal(ETA)), None),
    "t(4) errors": (_NORMAL(lambda rng: ETA + rng.standard_t(4, N)), 0.63),
    SQUARE: (_NORMAL(lambda rng: rng.normal(ETA + 0.25 * Z[:, 0] ** 2)), SQUARE_POWER),
    "sd exp(0.25z₁)": (_NORMAL(lambda rng: rng.normal(ETA, np.exp(0.25 * Z[:, 0]))), 0.46),
}


def normal_pit(y: Array, design: Array = DESIGN) -> Array:
    """Return the leave-one-out PIT values of a normal regression.

    They are exact under a flat prior: the studentised deleted residuals have a t distribution.
    """
    hat = design @ np.linalg.pinv(design)
    residuals = y - hat @ y
    one_minus_leverage = 1 - np.diag(hat)
    degrees_of_freedom = N - DESIGN.shape[1] - 1
    variances = (residuals @ residuals - residuals**2 / one_minus_leverage) / degrees_of_freedom
    return stats.t.cdf(residuals / np.sqrt(variances * one_minus_leverage), degrees_of_freedom)


def poisson_pit(y: Array, rng: np.random.Generator) -> Array:
    """Return the randomised leave-one-out PIT values of a Poisson regression.

    Newton's method fits the N data sets that each lack one row. Each row's predictive distribution
    is integrated over the normal approximation to that posterior, by Gauss-Hermite quadrature.
    """
    kept = 1 - np.eye(N)
    beta = np.zeros((N, DESIGN.shape[1]))
    beta[:, 0] = np.log(y.mean())
    for _ in range(12):
        rates = np.exp(beta @ DESIGN.T)
        covariances = np.linalg.inv(DESIGN.T * (kept * rates)[:, None] @ DESIGN)
        scores = (kept * (y - rates)) @ DESIGN
        beta += np.einsum("kij,kj->ki", covariances, scores)

    log_rate_mean = np.sum(DESIGN * beta, axis=1)
    log_rate_sd = np.sqrt(np.einsum("ki,kij,kj->k", DESIGN, covariances, DESIGN))
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    predictive = stats.poisson(np.exp(log_rate_mean + np.outer(nodes, log_rate_sd)))
    pit_at_nodes = predictive.cdf(y - 1) + rng.random(N) * predictive.pmf(y)
    return weights / weights.sum() @ pit_at_nodes


def _uniformity_pvalue(pit: Array) -> float:
    from arviz_stats.base import array_stats

    return float(array_stats.uniformity_test(pit, method="pot_c")[0])


def _pvalues(scenario: Scenario, number: int) -> tuple[float, float]:
    """Return one replicate's p-values: that of `check`, and that of the PIT values."""
    y = scenario.data(number)
    pit = normal_pit(y) if y.dtype.kind == "f" else poisson_pit(y, stream(SEED, f"pit {number}"))
    return scenario.report(number, N_COPIES).pvalue, _uniformity_pvalue(pit)


def _square_with_new_covariates(number: int) -> tuple[float, float]:
    z = stream(SEED, f"covariates {number}").normal(size=(N, 2))
    mean = 0.3 + 0.42 * z.sum(axis=1) + 0.25 * z[:, 0] ** 2
    scenario = Scenario(regression("normal", z), lambda rng: rng.normal(mean))
    pit = normal_pit(scenario.data(number), np.column_stack([np.ones(N), z]))
    return scenario.report(number, N_COPIES).pvalue, _uniformity_pvalue(pit)


def _row(
    name: str, pvalues: Callable[[int], tuple[float, float]], min_power: float | None, count: int
) -> dict[str, Any]:
    check_rate, pit_rate = np.mean(in_blocks(f"loo {name}", pvalues, count) <= 0.05, axis=0)
    if min_power is None:
        at_most(f"level beside LOO-PIT, {name}", check_rate, LEVEL_LIMIT, count)
    else:
        at_least(f"power beside LOO-PIT, {name}", check_rate, min_power, count)
    return {
        "data": name,
        "replicates": count,
        "`check`": float(check_rate),
        "LOO-PIT": float(pit_rate),
    }


def beside_loo_pit() -> Rows:
    """Tabulate both tests' rejection rates in each scenario."""
    rows = []
    for name, (scenario, min_power) in SCENARIOS.items():
        count = SQUARE_COUNT if name == SQUARE else POWER_COUNT
        rows.append(_row(name, partial(_pvalues, scenario), min_power, count))
    name = f"{SQUARE}, new covariates each time"
    return [*rows, _row(name, _square_with_new_covariates, SQUARE_POWER, SQUARE_COUNT)]
