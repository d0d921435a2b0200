"""A Poisson regression with extra zeros: aCSS beside a real posterior predictive check."""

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
N_REPLICATES, N_POSTERIORS = 1000, 200


def data_set(zeroed: float, number: int) -> tuple[Array, Array]:
    """Counts and covariates. Both are new each time, since power varies much with the design."""
    rng = stream(SEED, f"data {number}")
    z = np.column_stack([np.ones(100), rng.normal(size=(100, 2))])
    return poisson.simulate(rng, zeroed, z), z


def posterior_predictive(data_sets: list[tuple[Array, Array]]) -> Array:
    """Upper-tail p-values from `pm.sample`: a row for each data set, a column for each statistic."""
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
            pvalues.append(
                [
                    np.mean([function(draw) >= function(y) for draw in draws])
                    for function in STATISTICS.values()
                ]
            )
    return np.array(pvalues)


def _acss_pvalues(zeroed: float, number: int) -> list[float]:
    conditional = acss.condition(poisson.declare(*data_set(zeroed, number)), random_seed=number)
    copies = conditional.sample(199, cores=1, random_seed=number, progressbar=False)
    return [copies.test(function, alternative="greater").pvalue for function in STATISTICS.values()]


def extra_zeros() -> Rows:
    rows = []
    for zeroed in (0.0, 0.2):
        ours = replicated(f"zeros {zeroed}", partial(_acss_pvalues, zeroed), N_REPLICATES)
        first = [data_set(zeroed, number) for number in range(few(N_POSTERIORS))]
        usual = remembered(f"posterior {zeroed}", partial(posterior_predictive, first))
        rejected = {
            "aCSS": ours <= 0.05,
            "aCSS, first 200": ours[:N_POSTERIORS] <= 0.05,
            "posterior predictive, same 200": usual <= 0.05,
        }
        for k, name in enumerate(STATISTICS):
            rates = {method: flags[:, k].mean() for method, flags in rejected.items()}
            if zeroed:
                at_least(f"Poisson power, {name}", rates["aCSS"], 0.6, N_REPLICATES)
            else:
                at_most(f"Poisson level, {name}", rates["aCSS"], LEVEL_LIMIT, N_REPLICATES)
            rows.append({"zeroed": f"{zeroed:g}", "statistic": name, **rates})
    return rows


STUDIES = {"zeros": extra_zeros}
