"""A Poisson regression with extra zeros: aCSS beside a real posterior predictive check."""

from __future__ import annotations

import logging
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from acss_ppl.arrays import Array, stream
from models import poisson
from validation.running import SEED, at_least, at_most, calibrated, remembered
from validation.tables import Rows

STATISTICS: dict[str, Any] = {"variance": poisson.statistic, "zeros": poisson.zeros}
N_REPLICATES, N_POSTERIORS = 1000, 200


def posterior_predictive(zeroed: float, count: int = N_POSTERIORS) -> Array:
    """Upper-tail p-values from `pm.sample`, on the first data sets that `calibrate` makes from SEED."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    pvalues = []
    with poisson.declare(poisson.simulate(np.random.default_rng(0))):
        step = pm.NUTS()
        for number in range(count):
            y = poisson.simulate(stream(SEED, f"data {number}"), zeroed)
            pm.set_data({"counts": y})
            trace = pm.sample(
                400,
                tune=200,
                chains=1,
                step=step,
                random_seed=number,
                progressbar=False,
                compute_convergence_checks=False,
            )
            draws = np.random.default_rng(number).poisson(
                np.exp(trace.posterior["beta"].values[0] @ poisson.Z.T)
            )
            pvalues.append(
                [
                    np.mean([function(draw) >= function(y) for draw in draws])
                    for function in STATISTICS.values()
                ]
            )
    return np.array(pvalues).T


def extra_zeros() -> Rows:
    rows = []
    for d, zeroed in ((3, 0.0), (3, 0.2), (10, 0.0), (10, 0.2)):
        z = poisson.design(d)
        simulator = partial(poisson.simulate, zeroed=zeroed, z=z)
        model = poisson.declare(simulator(np.random.default_rng(0)), z)
        study = calibrated(
            f"zeros {d} {zeroed}",
            model,
            STATISTICS,
            N_REPLICATES,
            simulator=simulator,
            alternative="greater",
            n_copies=199,
        )
        usual = (
            remembered(f"posterior {zeroed}", partial(posterior_predictive, zeroed))
            if d == 3
            else None
        )
        for k, (name, rate) in enumerate(zip(STATISTICS, study.rejection_rate(), strict=True)):
            if not zeroed:
                at_most(f"Poisson level, d = {d}, {name}", rate, 0.07, N_REPLICATES)
            elif d == 3:
                at_least(f"Poisson power, {name}", rate, 0.6, N_REPLICATES)
            row = {"d": d, "zeroed": f"{zeroed:g}", "statistic": name, "aCSS": rate}
            if usual is not None:
                row |= {
                    "aCSS, first 200": np.mean(study.pvalues[k, :N_POSTERIORS] <= 0.05),
                    "posterior predictive, same 200": np.mean(usual[k] <= 0.05),
                }
            rows.append(row)
    return rows
