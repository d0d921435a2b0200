"""`check` beside ArviZ's uniformity test of leave-one-out PIT values (POT-C)."""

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
SQUARE, SQUARE_POWER = "0.25z₁² left out", 0.57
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
    """Exact under a flat prior: the studentised deleted residuals have a t distribution."""
    hat = design @ np.linalg.pinv(design)
    residuals, left = y - hat @ y, 1 - np.diag(hat)
    degrees_of_freedom = N - DESIGN.shape[1] - 1
    variances = (residuals @ residuals - residuals**2 / left) / degrees_of_freedom
    return stats.t.cdf(residuals / np.sqrt(variances * left), degrees_of_freedom)


def poisson_pit(y: Array, rng: np.random.Generator) -> Array:
    """Randomised, from a normal approximation to each posterior that leaves one row out."""
    kept = 1 - np.eye(N)
    beta = np.zeros((N, DESIGN.shape[1]))
    beta[:, 0] = np.log(y.mean())
    for _ in range(12):
        rates = np.exp(beta @ DESIGN.T)
        covariances = np.linalg.inv(DESIGN.T * (kept * rates)[:, None] @ DESIGN)
        beta += np.einsum("kij,kj->ki", covariances, (kept * (y - rates)) @ DESIGN)
    deviations = np.sqrt(np.einsum("ki,kij,kj->k", DESIGN, covariances, DESIGN))
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    law = stats.poisson(np.exp(np.sum(DESIGN * beta, axis=1) + np.outer(nodes, deviations)))
    return weights / weights.sum() @ (law.cdf(y - 1) + rng.random(N) * law.pmf(y))


def _pvalues(scenario: Scenario, number: int) -> tuple[float, float]:
    from arviz_stats.base import array_stats

    y = scenario.data(number)
    pit = normal_pit(y) if y.dtype.kind == "f" else poisson_pit(y, stream(SEED, f"pit {number}"))
    theirs = array_stats.uniformity_test(pit, method="pot_c")[0]
    return scenario.report(number, N_COPIES).pvalue, float(theirs)


def _square_with_new_covariates(number: int) -> tuple[float, float]:
    from arviz_stats.base import array_stats

    z = stream(SEED, f"covariates {number}").normal(size=(N, 2))
    mean = 0.3 + 0.42 * z.sum(axis=1) + 0.25 * z[:, 0] ** 2
    scenario = Scenario(regression("normal", z), lambda rng: rng.normal(mean))
    pit = normal_pit(scenario.data(number), np.column_stack([np.ones(N), z]))
    theirs = array_stats.uniformity_test(pit, method="pot_c")[0]
    return scenario.report(number, N_COPIES).pvalue, float(theirs)


def _row(
    name: str, pvalues: Callable[[int], tuple[float, float]], least: float | None, count: int
) -> dict[str, Any]:
    ours, theirs = np.mean(in_blocks(f"loo {name}", pvalues, count) <= 0.05, axis=0)
    if least is None:
        at_most(f"level beside LOO-PIT, {name}", ours, LEVEL_LIMIT, count)
    else:
        at_least(f"power beside LOO-PIT, {name}", ours, least, count)
    return {"data": name, "replicates": count, "`check`": float(ours), "LOO-PIT": float(theirs)}


def beside_loo_pit() -> Rows:
    rows = [
        _row(
            name,
            partial(_pvalues, scenario),
            least,
            SQUARE_COUNT if name == SQUARE else POWER_COUNT,
        )
        for name, (scenario, least) in SCENARIOS.items()
    ]
    name = f"{SQUARE}, new covariates each time"
    return [*rows, _row(name, _square_with_new_covariates, SQUARE_POWER, SQUARE_COUNT)]
