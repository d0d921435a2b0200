"""Compares aCSS with a posterior predictive check, on a Poisson regression with extra zeros.

Both test the variance and the number of zeros, in the upper tail at 0.05. With no counts zeroed the
rejection rate is the Type I error, and with a fifth of them zeroed it is the power.
"""

from __future__ import annotations

import logging
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

import acss_ppl as acss
from acss_ppl.base.arrays import Array, stream
from models import poisson
from validation.running import LEVEL_LIMIT, SEED, at_least, at_most, few, remembered, replicated
from validation.tables import Rows

STATISTICS: dict[str, Any] = {"variance": poisson.statistic, "zeros": poisson.zeros}
N_REPLICATES = 1000
N_POSTERIORS = 200
"""The first so many data sets also get a posterior predictive check."""
MIN_POWER = 0.6


def data_set(zeroed: float, number: int) -> tuple[Array, Array]:
    """Simulate counts and covariates. Both are new each time, since power varies with the design."""
    rng = stream(SEED, f"data {number}")
    z = np.column_stack([np.ones(100), rng.normal(size=(100, 2))])
    return poisson.simulate(rng, zeroed, z), z


def _upper_tail(statistic: Any, y: Array, draws: Array) -> float:
    return float(np.mean([statistic(draw) >= statistic(y) for draw in draws]))


def posterior_predictive(data_sets: list[tuple[Array, Array]]) -> Array:
    """Return upper-tail p-values from `pm.sample`, of shape (data sets, statistics)."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    pvalues = []
    with poisson.declare(*data_sets[0]), np.errstate(over="ignore"):
        step = pm.NUTS()
        for number, (y, z) in enumerate(data_sets):
            pm.set_data({"counts": y, "z": z})
            trace = pm.sample(
                400,
                tune=200,
                chains=1,
                step=step,
                random_seed=number,
                progressbar=False,
                compute_convergence_checks=False,
            )
            rates = np.exp(trace.posterior["beta"].values[0] @ z.T)
            draws = np.random.default_rng(number).poisson(rates)
            pvalues.append([_upper_tail(function, y, draws) for function in STATISTICS.values()])
    return np.array(pvalues)


def _acss_pvalues(zeroed: float, number: int) -> list[float]:
    model = poisson.declare(*data_set(zeroed, number))
    conditional = acss.condition(model, random_seed=number)
    copies = conditional.sample(199, cores=1, random_seed=number, progressbar=False)
    return [copies.test(function, alternative="greater").pvalue for function in STATISTICS.values()]


def extra_zeros() -> Rows:
    """Measure the rejection rates of both methods, with and without extra zeros."""
    rows = []
    for zeroed in (0.0, 0.2):
        acss_pvalues = replicated(f"zeros {zeroed}", partial(_acss_pvalues, zeroed), N_REPLICATES)
        data_sets = [data_set(zeroed, number) for number in range(few(N_POSTERIORS))]
        predictive_pvalues = remembered(
            f"posterior {zeroed}", partial(posterior_predictive, data_sets)
        )
        rejected = {
            "aCSS": acss_pvalues <= 0.05,
            "aCSS, first 200": acss_pvalues[:N_POSTERIORS] <= 0.05,
            "posterior predictive, same 200": predictive_pvalues <= 0.05,
        }
        for k, name in enumerate(STATISTICS):
            rates = {method: flags[:, k].mean() for method, flags in rejected.items()}
            if zeroed:
                at_least(f"Poisson power, {name}", rates["aCSS"], MIN_POWER, N_REPLICATES)
            else:
                at_most(f"Poisson level, {name}", rates["aCSS"], LEVEL_LIMIT, N_REPLICATES)
            rows.append({"zeroed": f"{zeroed:g}", "statistic": name, **rates})
    return rows


STUDIES = {"zeros": extra_zeros}
